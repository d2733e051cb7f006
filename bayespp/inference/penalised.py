"""Penalised fits whose smoothness is chosen by approximate marginal likelihood."""

from typing import NamedTuple

import numpy as np

from bayespp.compiled import elementwise
from bayespp.inference.batch import Rows, Scaling, slices, standardise_rows
from bayespp.inference.kernels import sparse_if_mostly_zero, wide_evaluator
from bayespp.inference.loss import SCALE_FLOOR, Loss
from bayespp.inference.newton import Prior, Solution, newton
from bayespp.inference.solver import Estimate, unit_information, vague_precision

_ONLY = np.zeros(1, dtype=int)
_SD_RANGE = 1e-4, 1e3


class Standard(NamedTuple):
    """Rows in standard coefficients, where block j has the prior N(0, sd[j]²)."""

    rows: Rows
    scaling: Scaling
    unit: float
    block: np.ndarray  # each column's penalised block, or −1


def standardise_penalised(rows: Rows, penalised: list[slice], loss: Loss) -> Standard:
    width = rows.x.shape[1]
    block = np.full(width, -1)
    for index, columns in enumerate(penalised):
        block[columns] = index
    free = block < 0
    sizes = tuple(int(free[part].sum()) for part in slices(rows.sizes))
    _, own, unit = standardise_rows(Rows(rows.x[:, free], rows.y, sizes), loss.family)
    basis = np.diag(np.where(np.arange(width) < rows.sizes[0], unit, 1.0))
    basis[np.ix_(free, free)] = own.basis
    centre = np.zeros(width)
    centre[free] = own.centre
    x = rows.x * np.diag(basis)
    x[:, free] = rows.x[:, free] @ own.basis
    return Standard(rows._replace(x=x), Scaling(basis, centre), unit, block)


def fit_penalised(loss: Loss, problem: Standard) -> tuple[Estimate, np.ndarray, np.ndarray]:
    """The estimate, and each block's standard deviation and effective degrees of freedom.

    Smoothness always comes from the likelihood. A CRPS fit then keeps it.
    """
    for rescued in False, True:
        base = vague_precision(problem.rows.sizes) + np.diag(problem.scaling.aliased * 1.0)
        base += rescued * unit_information(problem.rows.sizes)
        solution, precision, sd, freedom = _choose_smoothness(Loss(loss.family), problem, base)
        regular = sum(problem.rows.sizes[:2])
        flattest = np.linalg.eigvalsh((solution.hessian[0] + precision)[:regular, :regular])[0]
        if solution.converged[0] and flattest > 1e-3:
            break
    if loss.score != "ml":
        evaluate = wide_evaluator(loss, problem.rows, 1.0, problem.unit)
        curvature = evaluate(solution.coefficients, _ONLY)[2]
        precision = precision * abs(np.trace(curvature[0]) / np.trace(solution.hessian[0]))
        prior = Prior(problem.scaling.centre, precision)
        solution = newton(evaluate, _ONLY, solution.coefficients, prior, 1e-8, 200)
    plain = wide_evaluator(Loss(loss.family), problem.rows, 1.0, problem.unit)
    solution = solution._replace(loss=plain(solution.coefficients, _ONLY)[0])
    return Estimate(solution, precision[None], np.array([rescued])), sd, freedom


def _choose_smoothness(
    loss: Loss, problem: Standard, base: np.ndarray
) -> tuple[Solution, np.ndarray, np.ndarray, np.ndarray]:
    """Fellner-Schall updates: a block's variance is its sum of squares over its freedom.

    Left alone, a flexible location passes through some rows, their scale collapses, and the
    variances run away. So, as in REML, each row's squared residual gains the variance of its
    fitted location; the loss's scale floor has just that form.
    """
    rows, penalised = problem.rows, problem.block >= 0
    block, location = problem.block[penalised], slices(rows.sizes)[0]
    sd = np.full(problem.block.max() + 1, 0.1)
    floor, x = np.full(len(rows.y), problem.unit), sparse_if_mostly_zero(rows.x[:, location])
    evaluate = wide_evaluator(loss, rows, 1.0, floor)
    theta, freedom = problem.scaling.centre[None], np.full_like(sd, np.inf)
    for _ in range(200):
        precision = base.copy()
        precision[penalised, penalised] = sd[block] ** -2
        prior = Prior(problem.scaling.centre, precision)
        solution = newton(evaluate, _ONLY, theta, prior, 1e-2, 3)
        theta, before = solution.coefficients, freedom
        spread = covariance(solution.hessian[0], precision)
        freedom = np.bincount(block, 1 - np.diag(spread)[penalised] / sd[block] ** 2, len(sd))
        if np.abs(freedom - before).max(initial=0) < 2e-3 and solution.converged[0]:
            break
        squares = np.bincount(block, theta[0, penalised] ** 2, len(sd))
        sd = np.clip(np.sqrt(squares / np.maximum(freedom, 1e-12)), *_SD_RANGE)
        eta = rows.predictors(theta[0])
        curvature = elementwise(Loss.packed_expansion, loss, rows.y, 0.0, *eta)[1 + len(eta)]
        share = np.clip(np.nan_to_num(curvature * np.exp(2 * eta[1])), 0, 1)  # less, if censored
        variance = np.maximum((x * (x @ spread[location, location])).sum(axis=1), 0)
        floor[:] = np.hypot(problem.unit, np.sqrt(share * variance) / SCALE_FLOOR)
    return newton(evaluate, _ONLY, theta, prior, 1e-8, 100), precision, sd, freedom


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
