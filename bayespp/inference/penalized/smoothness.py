"""Penalised fits whose smoothness is chosen by approximate marginal likelihood."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayespp.compiled import own_options
from bayespp.families.base import Family
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, SCALE_FLOOR, Loss
from bayespp.inference.likelihood.solver import VAGUE, least_off_the_masses, rescue_information
from bayespp.inference.penalized.arrow import Arrow, Spread
from bayespp.inference.penalized.problem import Cases, Standard
from bayespp.inference.penalized.products import Products, places_in
from bayespp.inference.penalized.sparse_newton import (
    Objective,
    Penalty,
    Solution,
    minimise,
    sound_hessian,
)

_FIRST_SD = 0.1
_LEAST_SD = 1e-4
_MOST_SD = 1e3
_MOST_UPDATES = 200
_MOST_SCORING = 25  # updates; should the longer steps swing about, the safe ones then settle
_MOST_CHANGE = 30.0  # of a variance, in one of the longer steps
_SETTLED_FREEDOM = 2e-3  # the change in each block's degrees of freedom that ends the updates
_SETTLED_SHARE = 2e-4  # and more, for a block that has many
_MOST_VARIANCE = 1e3  # of a standard coefficient that the data determine


class PenalisedFit(NamedTuple):
    """In standard coefficients."""

    solution: Solution
    penalty: Penalty
    spread: Spread  # by Laplace's approximation, given the sds
    sd: np.ndarray  # (blocks,)
    freedom: np.ndarray  # (blocks,): effective degrees of freedom
    rescued: bool = False  # the data alone had no finite optimum


def likelihood_of(family: Family, problem: Standard) -> Objective:
    matrix = problem.cases.matrix
    products = Products(matrix, places_in(matrix, len(problem.block)))
    return Objective(Loss(family), problem.cases, products, problem.unit)


def free_penalty(problem: Standard, objective: Objective, precision: np.ndarray) -> Penalty:
    """On the unpenalised columns alone. An aliased one is held at 0."""
    own = np.where(problem.is_penalised, 0.0, precision) + problem.units.aliased
    return Penalty(
        problem.centre, own, np.empty((0, len(objective.products.places.border))), np.empty(0)
    )


def fit_penalised(
    likelihood: Objective, problem: Standard, sd: np.ndarray | None = None
) -> PenalisedFit:
    """Without a finite optimum, it is fitted again under a prior that is worth one row."""
    sd = np.full(problem.blocks, _FIRST_SD) if sd is None else sd
    vague = VAGUE.by_predictor(problem.predictor)
    family = likelihood.loss.family
    y = problem.cases.y
    coefficients = ((problem.predictor <= LOG_SCALE) & ~problem.is_penalised).sum()
    off_the_masses = np.isin(y, family.point_masses, invert=True).sum()
    if off_the_masses >= least_off_the_masses(family) * coefficients:
        penalty = free_penalty(problem, likelihood, vague)
        fit = choose_smoothness(likelihood, problem, penalty, problem.centre, sd)
        regular = problem.predictor[fit.spread.places.border] <= LOG_SCALE  # shapes may be flat
        if fit.solution.converged and (np.diag(fit.spread.border)[regular] < _MOST_VARIANCE).all():
            return fit
    firmer = vague + rescue_information(family).by_predictor(problem.predictor)
    penalty = free_penalty(problem, likelihood, firmer)
    fit = choose_smoothness(likelihood, problem, penalty, problem.centre, sd)
    return fit._replace(rescued=True)


@own_options()
def choose_smoothness(
    likelihood: Objective, problem: Standard, free: Penalty, theta: np.ndarray, sd: np.ndarray
) -> PenalisedFit:
    """Alternate a few Newton steps with an update of the blocks' sds, until both settle."""
    objective = likelihood
    freedom = np.full_like(sd, np.inf)
    penalty = free
    for update in range(_MOST_UPDATES if problem.blocks else 0):
        penalty = free._replace(precision=free.precision + problem.precision(sd))
        rough = minimise(objective, theta, penalty, tolerance=1e-2, iterations=3)
        theta = rough.theta
        entries = _laplace(rough, penalty, objective.products).entries()
        previous = freedom
        shares = _shares_removed(problem, entries, sd)
        freedom = problem.sum_by_block(shares)
        change = np.abs(freedom - previous)
        if rough.converged and (change < _SETTLED_FREEDOM + _SETTLED_SHARE * freedom).all():
            break
        gain = _scoring_gain(problem, entries, shares) if update < _MOST_SCORING else 1.0
        sd = _next_sd(problem, theta, freedom, sd, gain)
        objective = objective._replace(unit=_widened_units(likelihood, rough, entries))
    solution = minimise(objective, theta, penalty, tolerance=1e-8, iterations=100)
    return PenalisedFit(
        solution, penalty, _laplace(solution, penalty, objective.products), sd, freedom
    )


def refit_under(
    loss: Loss, likelihood: Objective, problem: Standard, fit: PenalisedFit
) -> PenalisedFit:
    """Scale the penalty by the ratio of the two losses' curvatures, so that it smooths as much.

    Penalised terms keep the likelihood's covariance, since a sandwich has no place for a prior.
    """
    objective = likelihood._replace(loss=loss, cases=_allowing_for_freedom(problem, fit))
    products = objective.products
    theta = fit.solution.theta
    ratio = abs(products.hessian(objective.by_row(theta).second).trace / fit.solution.hessian.trace)
    penalty = fit.penalty.scaled(ratio)
    solution = minimise(objective, theta, penalty, tolerance=1e-8, iterations=200)
    if problem.blocks:
        return fit._replace(solution=solution)
    slopes = solution.rows.first
    weights = objective.cases.weights
    filling = products.hessian(slopes[:, None] * (slopes if weights is None else slopes / weights))
    bread = _laplace(solution, penalty, products).border
    return fit._replace(solution=solution, spread=Spread.dense(bread @ filling.border @ bread))


def _allowing_for_freedom(problem: Standard, fit: PenalisedFit) -> Cases:
    """As in REML: the residuals of a flexible location are smaller than the scale."""
    cases = problem.cases
    in_location = problem.sum_by_block(problem.predictor == LOCATION) > 0
    rows = len(cases.y) if cases.weights is None else cases.weights.sum()
    offsets = cases.matrix.offsets.copy()
    offsets[LOG_SCALE] += 0.5 * np.log(max(1 - fit.freedom[in_location].sum() / rows, 1 / rows))
    return cases._replace(matrix=cases.matrix._replace(offsets=offsets))


def _laplace(solution: Solution, penalty: Penalty, products: Products) -> Spread:
    """The observed information of a weak direction can be negative; it then counts as none."""
    hessian = solution.hessian
    with suppress(np.linalg.LinAlgError):
        if not hessian.places.levels.size:
            np.linalg.cholesky(penalty.scaled(0.5).added_to(hessian).border)
        return penalty.added_to(hessian).inverse()
    return penalty.added_to(sound_hessian(hessian, solution.rows, products)).inverse(flip=True)


def _shares_removed(problem: Standard, entries: Arrow, sd: np.ndarray) -> np.ndarray:
    """Of each column's prior variance, by the data. A block's add up to its degrees of freedom."""
    return np.maximum(1 - entries.diagonal * problem.precision(sd), -1)


def _scoring_gain(problem: Standard, entries: Arrow, shares: np.ndarray) -> np.ndarray:
    """How much longer Fisher scoring's step is than Fellner and Schall's, for each block.

    Theirs crawls where many levels differ little. It stays for the border, whose columns are
    too correlated for their shares alone to give the information.
    """
    in_border = (problem.block[entries.places.border, None] == np.arange(problem.blocks)).any(0)
    gain = problem.sum_by_block(shares) / np.maximum(problem.sum_by_block(shares**2), 1e-300)
    return np.where(in_border, 1.0, np.maximum(gain, 1))


def _next_sd(
    problem: Standard,
    theta: np.ndarray,
    freedom: np.ndarray,
    sd: np.ndarray,
    gain: np.ndarray | float,
) -> np.ndarray:
    """By Fellner and Schall, a block's variance is its sum of squares over its freedom."""
    old = sd**2
    plain = problem.sum_by_block(theta**2) / np.maximum(freedom, 1e-12)
    lowest = np.minimum(plain, old / _MOST_CHANGE)
    highest = np.maximum(plain, old * _MOST_CHANGE)
    variance = np.clip(plain + (gain - 1) * (plain - old), lowest, highest)
    return np.clip(np.sqrt(variance), _LEAST_SD, _MOST_SD)


def _widened_units(likelihood: Objective, solution: Solution, entries: Arrow) -> np.ndarray:
    """A `unit` for each row that adds its fitted location's variance to its squared residual.

    Left alone, a flexible location passes through some rows, their scale collapses, and the sds
    run away. REML adds this variance against that; the loss's scale barrier has just its form.
    """
    cases = likelihood.cases
    curvature = solution.rows.second[LOCATION, LOCATION]
    curvature = curvature if cases.weights is None else curvature / cases.weights
    squared_scale = np.exp(2 * cases.matrix.predictor(LOG_SCALE, solution.theta))
    share = np.clip(np.nan_to_num(curvature * squared_scale), 0, 1)  # < 1 if censored
    variance = likelihood.products.variance(LOCATION, entries)
    return np.sqrt(np.square(likelihood.unit) + share * variance / SCALE_FLOOR**2)
