"""L-BFGS, for a user's family that JAX cannot differentiate twice."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, kernel, pad, padded_length
from bayespp.inference.likelihood import records
from bayespp.inference.likelihood.batch import Batch, slices
from bayespp.inference.likelihood.kernels import batch_evaluator
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import Prior, Solution

if TYPE_CHECKING:
    from optax import OptState

MAX_ITERATIONS = 300
_TOLERANCE = 1e-7  # on the gradient of the mean loss
_GOOD_ENOUGH = 100 * _TOLERANCE  # still counts as converged


class _Problem(NamedTuple):
    x: AnyArray  # (rows, columns)
    y: AnyArray  # (rows,)
    weights: AnyArray  # (rows,)
    unit: AnyArray  # ()


class _Point(NamedTuple):
    theta: Array  # (columns,)
    steepest_slope: Array
    iterations: Array


class _Search(NamedTuple):
    point: _Point
    memory: "OptState"


def lbfgs(
    loss: Loss, batch: Batch, problems: np.ndarray, start: np.ndarray, prior: Prior
) -> Solution:
    """Minimise loss + prior, one problem after another."""
    prior = prior.for_each(len(problems))
    ends = records.stack(
        [
            _minimise(loss, batch.sizes, _padded(batch, index), start[at], records.take(prior, at))
            for at, index in enumerate(problems)
        ]
    )
    theta = np.where(np.isfinite(ends.theta), ends.theta, start)
    at_end = batch_evaluator(loss, batch)(theta, problems)
    return Solution(
        coefficients=theta,
        loss=at_end.value,
        hessian=np.nan_to_num(at_end.hessian),
        converged=ends.steepest_slope < _GOOD_ENOUGH,
        iterations=ends.iterations,
    )


def _padded(batch: Batch, index: int) -> _Problem:
    own = batch.problem(index)
    length = padded_length(len(own.weights))
    return _Problem(
        x=pad(own.rows.x, length),
        y=pad(own.rows.y, length),
        weights=pad(own.weights, length, 0.0),
        unit=batch.unit[index],
    )


@kernel(static=2)
def _minimise(
    loss: Loss, sizes: tuple[int, ...], problem: _Problem, start: Array, prior: Prior
) -> _Point:
    import optax

    def objective(theta: Array) -> Array:
        eta = [jnp.matmul(problem.x[:, part], theta[part]) for part in slices(sizes)]
        offset = theta - prior.centre
        penalty = offset @ prior.precision @ offset / 2
        total = problem.weights @ loss.value(problem.y, problem.unit, *eta) + penalty
        return jnp.where(jnp.isnan(total), jnp.inf, total / problem.weights.sum())

    optimiser = optax.lbfgs()
    value_and_gradient = optax.value_and_grad_from_state(objective)

    def goes_on(search: _Search) -> Array:
        point = search.point
        return (point.steepest_slope > _TOLERANCE) & (point.iterations < MAX_ITERATIONS)

    def step(search: _Search) -> _Search:
        theta = search.point.theta
        value, gradient = value_and_gradient(theta, state=search.memory)
        move, memory = optimiser.update(
            gradient, search.memory, theta, value=value, grad=gradient, value_fn=objective
        )
        steepest_slope = jnp.abs(optax.tree.get(memory, "grad")).max()
        return _Search(_Point(theta + move, steepest_slope, search.point.iterations + 1), memory)

    first = _Point(start, steepest_slope=jnp.array(jnp.inf), iterations=jnp.array(0))
    return jax.lax.while_loop(goes_on, step, _Search(first, optimiser.init(start))).point
