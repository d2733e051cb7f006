"""The one weighted fit behind EMOS, windows, nodes and forest neighbourhoods."""

from typing import NamedTuple

import numpy as np

from bayespp.families.base import USUAL_SHAPE_WIDTH, Family
from bayespp.inference.likelihood import records
from bayespp.inference.likelihood.batch import Batch, Scaling, slices
from bayespp.inference.likelihood.kernels import batch_evaluator
from bayespp.inference.likelihood.lbfgs import lbfgs
from bayespp.inference.likelihood.loss import LOG_SCALE, Loss, has_hessian
from bayespp.inference.likelihood.newton import Prior, Solution, newton

BATCH_ROWS = 2**17  # callers cut their work to about this, so that it stays in the cache
_LEAST_INFORMATION = 0.01  # in rows
_FARTHEST_LOG_SCALE = 6.0
_ITERATIONS = 60
_RESCUE_ITERATIONS = 200


class Estimate(NamedTuple):
    solution: Solution
    precision: np.ndarray  # (problems, columns, columns), of the prior that was used
    rescued: np.ndarray  # (problems,): the data alone had no finite optimum


class ByKind(NamedTuple):
    """A number for the standard coefficients of each kind of predictor."""

    location: float
    log_scale: float
    shape: float

    def by_predictor(self, predictor: np.ndarray) -> np.ndarray:
        return np.array(self)[np.minimum(predictor, len(self) - 1)]

    def diagonal(self, sizes: tuple[int, ...]) -> np.ndarray:
        return np.diag(self.by_predictor(np.repeat(np.arange(len(sizes)), sizes)))


# About what one row says.
UNIT_INFORMATION = ByKind(location=1.0, log_scale=2.0, shape=1.0)
# Too weak to move a regular fit. Shapes get more, since data often leave them free.
VAGUE = ByKind(location=1e-8, log_scale=1e-8, shape=1e-3)


def rescue_information(family: Family) -> ByKind:
    """A shape with a narrow prior is one that can end the distribution, so it is held firmer."""
    return UNIT_INFORMATION._replace(shape=(USUAL_SHAPE_WIDTH / family.shape_width) ** 2)


def least_off_the_masses(family: Family) -> int:
    """Rows for each coefficient. More are needed if those on a mass say nothing of the location."""
    return 3 if np.isnan(family.on_location_scale(np.array(family.point_masses))).any() else 1


def least_curvature(curvature: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Each problem's flattest direction in location and scale. Shapes may well be flat."""
    regular = slices(sizes)[LOG_SCALE].stop
    return np.linalg.eigvalsh(curvature[:, :regular, :regular]).min(axis=1)


def minimise(
    loss: Loss,
    batch: Batch,
    problems: np.ndarray,
    start: np.ndarray,
    prior: Prior,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    if not has_hessian(loss):
        return lbfgs(loss, batch, problems, start, prior)
    return newton(batch_evaluator(loss, batch), problems, start, prior, tolerance, max_iterations)


def solve(
    loss: Loss,
    batch: Batch,
    scaling: Scaling,
    start: np.ndarray | None = None,
    precision: np.ndarray | float = 0.0,
    tolerance: float = 1e-8,
) -> Estimate:
    """Fit every problem of a standardised batch. Any prior is centred on `scaling.centre`.

    A problem with no finite optimum is fitted again under a prior with the information of one row.
    """
    count = len(batch.tiling)
    on_aliased = scaling.aliased[..., None] * np.eye(batch.width)
    prior = Prior(scaling.centre, VAGUE.diagonal(batch.sizes) + precision + on_aliased)
    prior = prior.for_each(count)
    start = prior.centre if start is None else start
    solution = minimise(loss, batch, np.arange(count), start, prior, tolerance, _ITERATIONS)
    rescued = _has_run_off(solution, prior, batch.sizes) | _is_too_censored(loss, batch, scaling)
    used = np.array(prior.precision)
    if rescued.any():
        used[rescued] += rescue_information(loss.family).diagonal(batch.sizes)
        firmer = Prior(prior.centre[rescued], used[rescued])
        problems = np.flatnonzero(rescued)
        again = minimise(
            loss, batch, problems, firmer.centre, firmer, tolerance, _RESCUE_ITERATIONS
        )
        records.put(solution, rescued, again)
    return Estimate(solution, used, rescued)


def _has_run_off(solution: Solution, prior: Prior, sizes: tuple[int, ...]) -> np.ndarray:
    """The signs of an optimum at infinity, which a dry or constant record has."""
    is_flat = least_curvature(solution.hessian + prior.precision, sizes) < _LEAST_INFORMATION
    scale_drift = (solution.coefficients - prior.centre)[:, slices(sizes)[LOG_SCALE]]
    has_collapsed = np.linalg.norm(scale_drift, axis=1) > _FARTHEST_LOG_SCALE
    return ~solution.converged | is_flat | has_collapsed


def _is_too_censored(loss: Loss, batch: Batch, scaling: Scaling) -> np.ndarray:
    """Whether a problem has too few uncensored rows for its coefficients of location and scale."""
    masses = loss.family.point_masses
    if not masses:
        return np.zeros(len(batch.tiling), dtype=bool)
    uncensored = batch.tiling.weights * ~np.isin(batch.y, masses)  # (tiles, TILE)
    coefficients = slices(batch.sizes)[LOG_SCALE].stop - scaling.aliased.sum(axis=-1)
    return (
        batch.tiling.total(uncensored.sum(axis=1))
        < least_off_the_masses(loss.family) * coefficients
    )
