"""The regularized window of Scheuerer (2014) and Lang et al. (2020): one BFGS step a day.

BFGS's first step follows the gradient, scaled by its initial inverse Hessian. The paper's is the
identity, so its result depends on the units: in °C the step corrects the bias almost fully and
moves the other coefficients by about a hundredth. We take those two rates in each window's
standard coefficients, which keeps that behaviour in any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, kernel, pad, padded_length
from bayespp.inference.likelihood.batch import TILE, Batch, Scaling, slices
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.solver import UNIT_INFORMATION
from bayespp.inference.likelihood.wide import WideProblem

_SLOW_RATE = 0.01
_FIRST_ITERATIONS = 10
_WORST_START = 100  # in mean loss, above that of least squares
_FARTHEST_FIRST = 10  # in standard coefficients, from least squares
_LARGEST_FALL = 100  # of the mean loss, that a step may aim for
_STEP_LENGTHS = 6  # how many the line search tries
_SHORTENING = 0.2
_SUFFICIENT_FALL = 1e-4  # Armijo's share of the fall that the slope promises
_DAYS_A_CALL = 128


class _Windows(NamedTuple):
    """Each day's training rows, padded to one length. A single day lacks the first axis."""

    x: AnyArray  # (days, rows, columns)
    y: AnyArray  # (days, rows)
    weights: AnyArray  # (days, rows), adding up to 1 a day
    unit: AnyArray  # (days,)
    metric: AnyArray  # (days, columns, columns): BFGS's initial inverse Hessian


def first_coefficients(loss: Loss, batch: Batch, scaling: Scaling) -> np.ndarray:
    """Ten BFGS iterations on the first window."""
    from scipy.optimize import minimize

    window = batch.problem(0)
    problem = WideProblem(window.rows, window.weights / window.weights.sum())
    scaling = Scaling(scaling.basis[0], scaling.centre[0])

    def value_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        found = problem.expand(loss, batch.unit[0], theta)
        if np.isfinite(found.value + found.gradient).all():
            return found.value[0], found.gradient[0]
        return 1e100, np.zeros_like(theta)

    start = _published_start(batch.sizes, scaling)
    at_start, _ = value_and_gradient(start)
    at_centre, _ = value_and_gradient(scaling.centre)
    if at_start > at_centre + _WORST_START:  # the regressor is not in the response's units
        start = scaling.centre
    options = {"maxiter": _FIRST_ITERATIONS}
    theta = minimize(value_and_gradient, start, jac=True, method="BFGS", options=options).x
    is_near = np.abs(theta - scaling.centre).max() < _FARTHEST_FIRST
    return scaling.basis @ (theta if is_near else scaling.centre)


def _published_start(sizes: tuple[int, ...], scaling: Scaling) -> np.ndarray:
    """β = (0, 1) and standardised γ = (0.1, 1), in standard coefficients."""
    start = scaling.centre.copy()
    beta = start[slices(sizes)[LOCATION]]  # views, so they write into `start`
    gamma = start[slices(sizes)[LOG_SCALE]]
    leading = slice(2)  # the intercept and the first regressor
    gamma[leading] += np.array([0.1, 1.0])[: len(gamma)]
    if len(beta) > 1 and not scaling.aliased[leading].any():
        beta[:] = 0
        beta[leading] = np.linalg.solve(scaling.basis[leading, leading], [0.0, 1.0])
    return start


def step_through(
    loss: Loss, raw: Batch, unit: np.ndarray, scaling: Scaling, theta: np.ndarray
) -> np.ndarray:
    """The coefficients after one step on each window of the batch in turn: (days, columns)."""
    metric = _metric(raw.sizes, scaling)
    paths = []
    for start in range(0, len(raw.tiling), _DAYS_A_CALL):
        days = np.arange(start, min(start + _DAYS_A_CALL, len(raw.tiling)))
        windows = _gather(raw, unit, metric, pad(days, _DAYS_A_CALL))
        path = _step_days(loss, raw.sizes, theta, windows)[: len(days)]
        paths.append(path)
        theta = path[-1]
    return np.vstack(paths)


def _metric(sizes: tuple[int, ...], scaling: Scaling) -> np.ndarray:
    """The two rates, carried from standard to raw coefficients: (days, columns, columns)."""
    rates = 1 / np.diag(UNIT_INFORMATION.diagonal(sizes)) * _SLOW_RATE
    rates[0] = 1.0  # the location's intercept, which corrects the bias
    return scaling.basis @ np.diag(rates) @ scaling.basis.transpose(0, 2, 1)


def _gather(raw: Batch, unit: np.ndarray, metric: np.ndarray, days: np.ndarray) -> _Windows:
    tiling = raw.tiling
    length = padded_length(int(tiling.counts.max()) * TILE)
    slots = np.arange(-(-length // TILE))
    is_real = slots < tiling.counts[days, None]  # (days, slots)
    tiles = tiling.starts[days, None] + slots * is_real
    weights = (tiling.weights[tiles] * is_real[..., None]).reshape(len(days), -1)
    return _Windows(
        x=raw.x[tiles].transpose(0, 1, 3, 2).reshape(len(days), -1, raw.width),
        y=raw.y[tiles].reshape(len(days), -1),
        weights=weights / weights.sum(1, keepdims=True),
        unit=unit[days],
        metric=metric[days],
    )


@kernel(static=2)
def _step_days(loss: Loss, sizes: tuple[int, ...], theta: Array, windows: _Windows) -> Array:
    def step(theta: Array, window: _Windows) -> tuple[Array, Array]:
        theta = _step_day(loss, sizes, theta, window)
        return theta, theta

    _, path = jax.lax.scan(step, theta, windows)
    return path


def _step_day(loss: Loss, sizes: tuple[int, ...], theta: Array, window: _Windows) -> Array:
    """The longest of a few steps down the gradient that lowers the loss enough, or none."""

    def objective(theta: Array) -> Array:
        eta = [jnp.matmul(window.x[:, part], theta[part]) for part in slices(sizes)]
        return jnp.matmul(window.weights, loss.value(window.y, window.unit, *eta))

    value, gradient = jax.value_and_grad(objective)(theta)
    direction = -window.metric @ gradient
    promised_fall = -(gradient @ direction)
    direction /= jnp.maximum(promised_fall / _LARGEST_FALL, 1.0) ** 0.5  # after a gross error
    lengths = _SHORTENING ** jnp.arange(_STEP_LENGTHS, dtype=float)
    trials = theta + lengths[:, None] * direction  # (lengths, columns)
    required = value + _SUFFICIENT_FALL * lengths * (gradient @ direction)
    is_enough = jax.vmap(objective)(trials) <= required
    return jnp.where(is_enough.any(), trials[is_enough.argmax()], theta)
