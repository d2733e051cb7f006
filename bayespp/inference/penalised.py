"""Penalised fits whose smoothness is chosen by approximate marginal likelihood."""

from typing import NamedTuple

import numpy as np

from bayespp.inference.batch import Rows, Scaling, slices, standardise_rows
from bayespp.inference.expansion import Evaluate
from bayespp.inference.loss import LOCATION, LOG_SCALE, SCALE_FLOOR, Loss, row_derivatives
from bayespp.inference.newton import Solution, newton
from bayespp.inference.safeguard import Prior
from bayespp.inference.solver import Estimate, least_curvature, unit_information, vague_precision
from bayespp.inference.wide import WideProblem

_FIRST_SD = 0.1
_LEAST_SD = 1e-4
_MOST_SD = 1e3
_MOST_UPDATES = 200
_SETTLED_FREEDOM = 2e-3  # the change in each block's degrees of freedom that ends the updates
_LEAST_CURVATURE = 1e-3


class Standard(NamedTuple):
    """Rows in standard coefficients, where block j has the prior N(0, sd[j]²)."""

    rows: Rows
    scaling: Scaling
    unit: float
    block: np.ndarray  # (columns,): each column's penalised block, or −1

    @property
    def is_penalised(self) -> np.ndarray:
        return self.block >= 0

    def sum_by_block(self, values: np.ndarray) -> np.ndarray:
        """From (penalised columns,) to (blocks,)."""
        return np.bincount(self.block[self.is_penalised], values, self.block.max() + 1)

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """From (blocks,) to (penalised columns,)."""
        return values[self.block[self.is_penalised]]


class PenalisedFit(NamedTuple):
    estimate: Estimate  # of one problem
    sd: np.ndarray  # (blocks,), in standard coefficients
    freedom: np.ndarray  # (blocks,): effective degrees of freedom


def standardise_penalised(rows: Rows, penalised: list[slice], loss: Loss) -> Standard:
    """Standardise the free columns. Penalised ones are only scaled, which keeps their prior."""
    width = rows.x.shape[1]
    block = np.full(width, -1)
    for index, columns in enumerate(penalised):
        block[columns] = index
    is_free = block < 0
    free_sizes = tuple(int(is_free[part].sum()) for part in slices(rows.sizes))
    free = standardise_rows(Rows(rows.x[:, is_free], rows.y, free_sizes), loss.family)
    basis = np.diag(np.where(np.arange(width) < rows.sizes[LOCATION], free.unit, 1.0))
    basis[np.ix_(is_free, is_free)] = free.scaling.basis
    centre = np.zeros(width)
    centre[is_free] = free.scaling.centre
    x = rows.x * np.diag(basis)
    x[:, is_free] = rows.x[:, is_free] @ free.scaling.basis
    return Standard(rows._replace(x=x), Scaling(basis, centre), free.unit, block)


def fit_penalised(loss: Loss, problem: Standard) -> PenalisedFit:
    """Smoothness always comes from the likelihood. A CRPS fit then keeps it.

    The solution's `loss` is the negative log-likelihood in either case.
    """
    likelihood = Loss(loss.family)
    wide = WideProblem(problem.rows)
    fit = _choose_smoothness(likelihood, problem, wide, rescued=False)
    if not _has_optimum(fit.estimate, problem):
        fit = _choose_smoothness(likelihood, problem, wide, rescued=True)
    estimate = fit.estimate
    if loss.score != "ml":
        estimate = _refit_under(loss, problem, wide, estimate)
    at_optimum = wide.expand(likelihood, problem.unit, estimate.solution.coefficients[0])
    solution = estimate.solution._replace(loss=at_optimum.value)
    return fit._replace(estimate=estimate._replace(solution=solution))


def _has_optimum(estimate: Estimate, problem: Standard) -> bool:
    flattest = least_curvature(estimate.solution.hessian + estimate.precision, problem.rows.sizes)
    return bool(estimate.solution.converged[0] and flattest[0] > _LEAST_CURVATURE)


def _refit_under(loss: Loss, problem: Standard, wide: WideProblem, estimate: Estimate) -> Estimate:
    """Scale the penalty by the ratio of the two losses' curvatures, so it smooths as much."""
    theta = estimate.solution.coefficients[0]
    hessian = wide.expand(loss, problem.unit, theta).hessian[0]
    ratio = abs(np.trace(hessian) / np.trace(estimate.solution.hessian[0]))
    prior = Prior(problem.scaling.centre, estimate.precision * ratio)
    evaluate = wide.evaluator(loss, problem.unit)
    solution = _minimise(evaluate, theta, prior, tolerance=1e-8, max_iterations=200)
    return Estimate(solution, prior.precision, estimate.rescued)


def _choose_smoothness(
    loss: Loss, problem: Standard, wide: WideProblem, rescued: bool
) -> PenalisedFit:
    """Alternate a few Newton steps with an update of the blocks' sds, until both settle."""
    theta = problem.scaling.centre
    sd = np.full(problem.block.max() + 1, _FIRST_SD)
    freedom = np.full_like(sd, np.inf)
    evaluate = wide.evaluator(loss, problem.unit)
    unpenalised = _unpenalised_precision(problem, rescued)
    for _ in range(_MOST_UPDATES):
        prior = _prior(problem, unpenalised, sd)
        rough = _minimise(evaluate, theta, prior, tolerance=1e-2, max_iterations=3)
        theta = rough.coefficients[0]
        spread = covariance(rough.hessian[0], prior.precision)
        previous = freedom
        freedom = _effective_freedom(problem, spread, sd)
        if rough.converged[0] and np.abs(freedom - previous).max(initial=0) < _SETTLED_FREEDOM:
            break
        sd = _fellner_schall(problem, theta, freedom)
        evaluate = wide.evaluator(loss, _widened_units(loss, problem, wide, theta, spread))
    solution = _minimise(evaluate, theta, prior, tolerance=1e-8, max_iterations=100)
    return PenalisedFit(Estimate(solution, prior.precision[None], np.array([rescued])), sd, freedom)


def _minimise(
    evaluate: Evaluate, start: np.ndarray, prior: Prior, tolerance: float, max_iterations: int
) -> Solution:
    """`newton` on a batch of one problem."""
    return newton(evaluate, np.arange(1), start[None], prior, tolerance, max_iterations)


def _unpenalised_precision(problem: Standard, rescued: bool) -> np.ndarray:
    precision = vague_precision(problem.rows.sizes) + np.diag(problem.scaling.aliased * 1.0)
    return precision + unit_information(problem.rows.sizes) if rescued else precision


def _prior(problem: Standard, unpenalised: np.ndarray, sd: np.ndarray) -> Prior:
    precision = unpenalised.copy()
    precision[problem.is_penalised, problem.is_penalised] = problem.by_column(sd) ** -2
    return Prior(problem.scaling.centre, precision)


def _effective_freedom(problem: Standard, spread: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """By block, the sum of the shares of prior variance that the data remove."""
    remaining = np.diag(spread)[problem.is_penalised] / problem.by_column(sd) ** 2
    return problem.sum_by_block(1 - remaining)


def _fellner_schall(problem: Standard, theta: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The next sds: a block's variance is its sum of squares over its freedom."""
    squares = problem.sum_by_block(theta[problem.is_penalised] ** 2)
    return np.clip(np.sqrt(squares / np.maximum(freedom, 1e-12)), _LEAST_SD, _MOST_SD)


def _widened_units(
    loss: Loss, problem: Standard, wide: WideProblem, theta: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """A `unit` for each row that adds its fitted location's variance to its squared residual.

    Left alone, a flexible location passes through some rows, their scale collapses, and the sds
    run away. REML adds this variance against that; the loss's scale barrier has just its form.
    """
    eta = problem.rows.predictors(theta)
    curvature = row_derivatives(loss, problem.rows.y, 0.0, eta).second[LOCATION, LOCATION]
    share = np.clip(np.nan_to_num(curvature * np.exp(2 * eta[LOG_SCALE])), 0, 1)  # < 1 if censored
    x = wide.matrices[LOCATION]
    columns = wide.parts[LOCATION]
    variance = np.maximum((x * (x @ spread[columns, columns])).sum(axis=1), 0)  # (rows,)
    return np.hypot(problem.unit, np.sqrt(share * variance) / SCALE_FLOOR)


def positive_part(hessian: np.ndarray) -> np.ndarray:
    """The nearest matrix with no negative curvature."""
    values, axes = np.linalg.eigh(hessian)
    return (axes * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def covariance(hessian: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The observed information of a weak direction can be negative; it then counts as none."""
    try:
        np.linalg.cholesky(hessian + 0.5 * precision)
    except np.linalg.LinAlgError:
        is_sound = np.linalg.eigvalsh(hessian + 0.5 * precision)[..., :1, None] > 0
        hessian = np.where(is_sound, hessian, positive_part(hessian))
    return np.linalg.inv(hessian + precision)
