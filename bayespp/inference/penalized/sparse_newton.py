"""Newton's method for one problem whose Hessian is an arrow."""

from typing import NamedTuple

import numpy as np

from bayespp.inference.likelihood.linear import positive_part
from bayespp.inference.likelihood.loss import Loss, RowDerivatives, row_derivatives
from bayespp.inference.likelihood.newton import (
    LONGEST_FREE_STEP,
    LONGEST_STEP,
    SHORTENING,
    is_no_worse,
)
from bayespp.inference.penalized.arrow import Arrow, Spread
from bayespp.inference.penalized.problem import Cases
from bayespp.inference.penalized.products import Products

_SHORTEST_STEP = 1e-13


class Penalty(NamedTuple):
    """A normal prior: ½ Σ precision (θ − centre)², and the like for some sums of coefficients."""

    centre: np.ndarray  # (columns,)
    precision: np.ndarray  # (columns,)
    directions: np.ndarray  # (sums, border): each times the root of its precision
    targets: np.ndarray  # (sums,): likewise

    def added_to(self, hessian: Arrow) -> Arrow:
        total = hessian.plus_diagonal(self.precision)
        return total._replace(border=total.border + self.directions.T @ self.directions)

    def misses(self, border: np.ndarray) -> np.ndarray:
        return self.directions @ border - self.targets

    def scaled(self, factor: float) -> "Penalty":
        root = np.sqrt(factor)
        return Penalty(
            self.centre, self.precision * factor, self.directions * root, self.targets * root
        )


class Solution(NamedTuple):
    theta: np.ndarray  # (columns,)
    hessian: Arrow  # without the penalty
    rows: RowDerivatives  # weighted
    converged: bool
    iterations: int


class Objective(NamedTuple):
    loss: Loss
    cases: Cases
    products: Products
    unit: np.ndarray | float

    def by_row(self, theta: np.ndarray) -> RowDerivatives:
        with np.errstate(all="ignore"):  # a step too far is not finite, and is then shortened
            eta = self.cases.matrix.each_predictor(theta)
            rows = row_derivatives(self.loss, self.cases.y, self.unit, eta)
            weights = self.cases.weights
            return rows if weights is None else RowDerivatives(*(own * weights for own in rows))


def minimise(
    objective: Objective, start: np.ndarray, penalty: Penalty, tolerance: float, iterations: int
) -> Solution:
    """The safeguards are those of the batched solver. The last step is taken without a look."""
    products = objective.products
    border = products.places.border
    best = Solution(start, Arrow.zeros(products.places), objective.by_row(start), False, 0)
    lowest = _penalised(best.rows, penalty, start, border)
    if not np.isfinite(lowest):
        return best
    for iteration in range(1, iterations + 1):
        theta = best.theta
        slope = products.gradient(best.rows.first) + penalty.precision * (theta - penalty.centre)
        slope[border] += penalty.misses(theta[border]) @ penalty.directions
        hessian = products.hessian(best.rows.second)
        step = -_curvature_inverse(hessian, best.rows, penalty, products).times(slope)
        best = Solution(theta, hessian, best.rows, bool(-slope @ step < tolerance), iteration)
        length = np.abs(step).max(initial=0)
        if best.converged:
            return best._replace(theta=theta + step * (length < LONGEST_FREE_STEP))
        if iteration == iterations:
            break
        step *= LONGEST_STEP / max(length, LONGEST_STEP)
        while True:
            rows = objective.by_row(theta + step)
            value = _penalised(rows, penalty, theta + step, border)
            if is_no_worse(value, lowest):
                break
            step *= SHORTENING
            if not np.abs(step).max() > _SHORTEST_STEP:
                return best
        best = best._replace(theta=theta + step, rows=rows)
        lowest = value
    return best


def _penalised(
    rows: RowDerivatives, penalty: Penalty, theta: np.ndarray, border: np.ndarray
) -> np.ndarray:
    """The objective; infinite where its derivatives are not finite."""
    with np.errstate(all="ignore"):
        if not np.isfinite(rows.first.sum() + rows.second.sum()):
            return np.array(np.inf)
        misses = penalty.misses(theta[border])
        return rows.value.sum() + 0.5 * (
            penalty.precision @ np.square(theta - penalty.centre) + misses @ misses
        )


def _curvature_inverse(
    hessian: Arrow, rows: RowDerivatives, penalty: Penalty, products: Products
) -> Spread:
    """Among many levels, flipping would leave some block nearly singular, and its step huge."""
    try:
        return penalty.added_to(hessian).inverse(flip=not hessian.places.levels.size)
    except np.linalg.LinAlgError:
        return penalty.added_to(sound_hessian(hessian, rows, products)).inverse(flip=True)


def sound_hessian(hessian: Arrow, rows: RowDerivatives, products: Products) -> Arrow:
    """The Hessian, changed so that it has no negative curvature.

    With levels, each row keeps only its positive curvature in each predictor by itself.
    """
    if not hessian.places.levels.size:
        return hessian._replace(border=positive_part(hessian.border))
    second = np.nan_to_num(rows.second, posinf=0, neginf=0)
    return products.hessian(np.maximum(second, 0) * np.eye(len(second))[..., None])
