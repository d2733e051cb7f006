"""The regularized window of Scheuerer (2014) and Lang et al. (2020): one BFGS step a day.

BFGS's first step follows the gradient, scaled by its initial inverse Hessian. The paper's is the
identity, so its result depends on the units: in °C the step corrects the bias almost fully and
moves the other coefficients by about a hundredth. We take those two rates in each window's
standard coefficients, which keeps that behaviour in any units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad, padded_length
from bayespp.inference.batch import TILE, Batch, Scaling, slices
from bayespp.inference.kernels import wide_evaluator
from bayespp.inference.loss import Loss
from bayespp.inference.solver import unit_information

_SLOW_RATE = 0.01
_FIRST_ITERATIONS = 10
_DAYS_A_CALL = 128


def first_coefficients(loss: Loss, batch: Batch, scaling: Scaling) -> np.ndarray:
    """Ten BFGS iterations on the first window, from β = (0, 1) and standardised γ = (0.1, 1)."""
    from scipy.optimize import minimize

    rows, weights = batch.problem(0)
    evaluate = wide_evaluator(loss, rows, weights / weights.sum(), batch.unit[0])

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = evaluate(theta[None], np.zeros(1, dtype=int))
        return (
            (value[0], gradient[0]) if np.isfinite(value + gradient).all() else (1e100, 0 * theta)
        )

    (location, scale), basis, centre = slices(batch.sizes)[:2], scaling.basis[0], scaling.centre[0]
    start = centre.copy()
    start[scale][:2] += np.array([0.1, 1.0])[: batch.sizes[1]]
    if batch.sizes[0] > 1 and not scaling.aliased[0, :2].any():
        start[location] = 0
        start[:2] = np.linalg.solve(basis[:2, :2], [0.0, 1.0])
    if (
        objective(start)[0] > objective(centre)[0] + 100
    ):  # the regressor is not in the response's units
        start = centre
    result = minimize(
        objective, start, jac=True, method="BFGS", options={"maxiter": _FIRST_ITERATIONS}
    )
    return basis @ (result.x if np.abs(result.x - centre).max() < 10 else centre)


@kernel(static=2)
def _step_days(loss: Loss, sizes: tuple[int, ...], theta: Array, days: tuple[Array, ...]) -> Array:
    lengths = 0.2 ** jnp.arange(6.0)

    def step(theta: Array, day: tuple[Array, ...]) -> tuple[Array, Array]:
        x, y, weights, unit, metric = day

        def objective(theta: Array) -> Array:
            return weights @ loss.value(
                y, unit, *(x[:, part] @ theta[part] for part in slices(sizes))
            )

        value, gradient = jax.value_and_grad(objective)(theta)
        direction = -metric @ gradient
        direction /= jnp.maximum(-(gradient @ direction) / 100, 1.0) ** 0.5  # after a gross error
        trials = theta + lengths[:, None] * direction
        enough = jax.vmap(objective)(trials) <= value + 1e-4 * lengths * (gradient @ direction)
        theta = jnp.where(enough.any(), trials[enough.argmax()], theta)
        return theta, theta

    return jax.lax.scan(step, theta, days)[1]


def step_through(
    loss: Loss, raw: Batch, unit: np.ndarray, scaling: Scaling, theta: np.ndarray
) -> np.ndarray:
    """The coefficients after one step on each window of the batch in turn."""
    rates = np.diag(1 / np.diag(unit_information(raw.sizes))) * _SLOW_RATE
    rates[0, 0] = 1.0
    metric = scaling.basis @ rates @ scaling.basis.transpose(0, 2, 1)
    tiling, path = raw.tiling, []
    slots = np.arange(-(-padded_length(int(tiling.counts.max()) * TILE) // TILE))
    for at in range(0, len(tiling), _DAYS_A_CALL):
        days = pad(np.arange(at, min(at + _DAYS_A_CALL, len(tiling))), _DAYS_A_CALL)
        is_real = slots < tiling.counts[days, None]
        tiles = tiling.starts[days, None] + slots * is_real
        weights = (tiling.weights[tiles] * is_real[..., None]).reshape(len(days), -1)
        x = raw.x[tiles].transpose(0, 1, 3, 2).reshape(*weights.shape, -1)
        inputs = x, raw.y[tiles].reshape(weights.shape), weights / weights.sum(1, keepdims=True)
        path.append(
            _step_days(loss, raw.sizes, theta, (*inputs, unit[days], metric[days]))[
                : len(tiling) - at
            ]
        )
        theta = path[-1][-1]
    return np.vstack(path)
