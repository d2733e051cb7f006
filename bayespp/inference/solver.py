"""The one weighted fit behind EMOS, windows, nodes and forest neighbourhoods."""

from typing import NamedTuple

import numpy as np

from bayespp.inference.batch import Batch, Scaling
from bayespp.inference.kernels import batch_evaluator
from bayespp.inference.lbfgs import lbfgs
from bayespp.inference.loss import Loss, has_hessian
from bayespp.inference.newton import Prior, Solution, newton

BATCH_ROWS = 2**17  # callers cut their work to about this, so that it stays in the cache
_LEAST_INFORMATION = 0.01  # in rows
_FARTHEST_LOG_SCALE = 6.0


class Estimate(NamedTuple):
    solution: Solution
    precision: np.ndarray  # of the prior that was used
    rescued: np.ndarray  # the data alone had no finite optimum


def unit_information(sizes: tuple[int, ...]) -> np.ndarray:
    """About what one row says of the standard coefficients."""
    return np.diag(np.repeat([1.0, 2.0, *[1.0] * (len(sizes) - 2)], sizes))


def vague_precision(sizes: tuple[int, ...]) -> np.ndarray:
    """Too weak to move a regular fit. Shapes get more, since data often leave them free."""
    return np.diag(np.repeat([1e-8, 1e-8, *[1e-3] * (len(sizes) - 2)], sizes))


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

    A dry or constant record has its optimum at infinity. It shows as a fit that does not
    converge, is flat in some direction, has a collapsed scale, or has fewer uncensored rows than
    coefficients. Such a problem is fitted again under a prior with the information of one row.
    """
    count, width = len(batch.tiling), batch.x.shape[1]
    centre = np.broadcast_to(scaling.centre, (count, width))
    used = vague_precision(batch.sizes) + precision + scaling.aliased[..., None] * np.eye(width)
    used = np.array(np.broadcast_to(used, (count, width, width)))
    start = centre if start is None else start
    solution = minimise(loss, batch, np.arange(count), start, Prior(centre, used), tolerance, 60)
    ends = np.cumsum(batch.sizes)
    flattest = np.linalg.eigvalsh((solution.hessian + used)[:, : ends[1], : ends[1]])[:, 0]
    drift = np.linalg.norm((solution.coefficients - centre)[:, ends[0] : ends[1]], axis=1)
    rescued = ~solution.converged | (flattest < _LEAST_INFORMATION) | (drift > _FARTHEST_LOG_SCALE)
    if masses := loss.family.point_masses:
        uncensored = batch.tiling.weights * ~np.isin(batch.y, masses)
        rescued |= batch.tiling.total(uncensored.sum(axis=1)) < ends[1] - scaling.aliased.sum(
            axis=-1
        )
    if rescued.any():
        used[rescued] += unit_information(batch.sizes)
        prior = Prior(centre[rescued], used[rescued])
        again = minimise(loss, batch, np.flatnonzero(rescued), prior.centre, prior, tolerance, 200)
        for whole, part in zip(solution, again, strict=True):
            whole[rescued] = part
    return Estimate(solution, used, rescued)
