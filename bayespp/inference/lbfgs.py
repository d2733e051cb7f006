"""L-BFGS, for a user's family that JAX cannot differentiate twice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad, padded_length
from bayespp.inference.batch import Batch, slices
from bayespp.inference.kernels import batch_evaluator
from bayespp.inference.loss import Loss
from bayespp.inference.newton import Prior, Solution

MAX_ITERATIONS = 300
_TOLERANCE = 1e-7  # on the gradient of the mean loss


@kernel(static=2)
def _minimise(
    loss: Loss, sizes: tuple[int, ...], data: tuple[Array, ...], start: Array, prior: Any
) -> tuple[Any, ...]:
    import optax

    x, y, weights, unit = data

    def objective(theta: Array) -> Array:
        eta = [x[:, part] @ theta[part] for part in slices(sizes)]
        offset = theta - prior.centre
        total = weights @ loss.value(y, unit, *eta) + offset @ prior.precision @ offset / 2
        return jnp.where(jnp.isnan(total), jnp.inf, total / weights.sum())

    optimiser = optax.lbfgs()
    value_and_gradient = optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, state, _, count = carry
        value, gradient = value_and_gradient(theta, state=state)
        move, state = optimiser.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=objective
        )
        return theta + move, state, jnp.abs(optax.tree.get(state, "grad")).max(), count + 1

    theta, _, slope, count = jax.lax.while_loop(
        lambda carry: (carry[2] > _TOLERANCE) & (carry[3] < MAX_ITERATIONS),
        step,
        (start, optimiser.init(start), jnp.array(jnp.inf), 0),
    )
    return theta, slope < 100 * _TOLERANCE, count


def lbfgs(
    loss: Loss, batch: Batch, problems: np.ndarray, start: np.ndarray, prior: Prior
) -> Solution:
    centre = np.broadcast_to(prior.centre, start.shape)
    precision = np.broadcast_to(prior.precision, (*start.shape, start.shape[1]))
    results = []
    for at, index in enumerate(problems):
        rows, weights = batch.problem(index)
        length = padded_length(len(weights))
        data = (
            pad(rows.x, length),
            pad(rows.y, length),
            pad(weights, length, 0.0),
            batch.unit[index],
        )
        results.append(
            _minimise(loss, batch.sizes, data, start[at], Prior(centre[at], precision[at]))
        )
    theta, converged, iterations = map(np.array, zip(*results, strict=True))
    theta = np.where(np.isfinite(theta), theta, start)
    value, _, hessian = batch_evaluator(loss, batch)(theta, problems)
    return Solution(theta, value, np.nan_to_num(hessian), converged, iterations)
