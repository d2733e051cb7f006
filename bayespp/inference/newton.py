"""Safeguarded Newton steps for many problems at once."""

from typing import NamedTuple

import numpy as np

from bayespp.inference.kernels import Evaluate

LONGEST_STEP = 3.0  # in standard coefficients


class Prior(NamedTuple):
    """A normal prior. Each array has one entry a problem, or is shared by all."""

    centre: np.ndarray
    precision: np.ndarray


class Solution(NamedTuple):
    coefficients: np.ndarray
    loss: np.ndarray  # without the prior, like the Hessian
    hessian: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


def newton(
    evaluate: Evaluate,
    problems: np.ndarray,
    start: np.ndarray,
    prior: Prior,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Minimise loss + prior. A problem leaves the batch when its Newton decrement is small.

    A step that raises the objective, or makes it not finite, is shortened and tried again.
    """
    count, width = start.shape
    centre = np.broadcast_to(prior.centre, start.shape)
    precision = np.broadcast_to(prior.precision, (count, width, width))
    theta, step = start.copy(), np.zeros_like(start)
    best, loss = np.full((2, count), np.inf)
    hessian = np.zeros((count, width, width))
    converged, iterations = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    active = np.arange(count)
    for _ in range(max_iterations):
        if not len(active):
            break
        trial = theta[active] + step[active]
        value, gradient, curvature = evaluate(trial, problems[active])
        iterations[active] += 1
        offset = trial - centre[active]
        pull = np.einsum("bij,bj->bi", precision[active], offset)
        with np.errstate(invalid="ignore", over="ignore"):
            objective = value + 0.5 * (pull * offset).sum(1)
            finite = np.isfinite(objective + gradient.sum(1) + curvature.sum((1, 2)))
            better = finite & (objective - 1e-11 * (1 + np.abs(objective)) <= best[active])
        step[active[~better]] *= 0.25
        moved, slope = active[better], (gradient + pull)[better]
        theta[moved], best[moved] = trial[better], objective[better]
        loss[moved], hessian[moved] = value[better], curvature[better]
        direction = -_solve_positive(curvature[better] + precision[moved], slope)
        longest = np.abs(direction).max(1, keepdims=True)
        step[moved] = direction * (LONGEST_STEP / np.maximum(longest, LONGEST_STEP))
        converged[moved] = -(slope * direction).sum(1) < tolerance
        active = active[~converged[active] & (np.abs(step[active]).max(1) > 1e-13)]
    # The last step is free and squares the error. A long one, on flat ground, is not trusted.
    polish = converged & (np.abs(step).max(1) < 0.5)
    theta[polish] += step[polish]
    return Solution(theta, loss, hessian, converged, iterations)


def _solve_positive(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve with each matrix; where one is not positive definite, flip its eigenvalues."""
    solution, positive = (_eliminate if vectors.shape[1] <= 8 else _cholesky)(matrices, vectors)
    if not positive.all():
        values, axes = np.linalg.eigh(matrices[~positive])
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(1, keepdims=True) + 1e-30)
        along = np.einsum("bij,bi->bj", axes, vectors[~positive]) / values
        solution[~positive] = np.einsum("bij,bj->bi", axes, along)
    return solution


def _eliminate(matrices: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan across the batch: for tiny matrices, far quicker than LAPACK one by one."""
    system = np.concatenate([matrices, vectors[..., None]], axis=2).transpose(1, 2, 0).copy()
    positive = np.ones(len(vectors), dtype=bool)
    for j in range(len(system)):
        positive &= system[j, j] > 1e-12 * np.abs(matrices[:, j, j])
        row = system[j] * positive / np.where(positive, system[j, j], 1.0)
        system -= system[:, j, None] * row
        system[j] = row
    return system[:, -1].T, positive


def _cholesky(matrices: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg.lapack import dposv

    solution, positive = np.empty_like(vectors), np.empty(len(vectors), dtype=bool)
    for index, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        _, solution[index], failure = dposv(matrix, vector)
        positive[index] = failure == 0
    return solution, positive
