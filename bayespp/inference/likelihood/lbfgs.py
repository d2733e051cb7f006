"""The L-BFGS optimizer, for user-defined distributions whose loss JAX cannot differentiate twice.

Regressions are normally fitted by Newton's method, a batch at a time. A batch is a set of
regressions whose design matrices have the same columns, and a problem is one of those regressions.
Each row of a design matrix belongs to one observation. This module is the slower alternative that
needs only gradients. It solves the problems one after another with the L-BFGS implementation of
Optax.

A regression has several linear predictors (location, log scale and any shape parameters). `sizes`
gives the number of columns of each, and `theta` is the vector of all coefficients.
`predictor_slices(sizes)` gives the slice of columns of each linear predictor. The values of the
linear predictors are called `eta`.

The loss of a row is its negative log-likelihood or its continuous ranked probability score. A prior
has the mean `centre` and the inverse covariance `precision`. `@kernel(static=n)` applies `jax.jit`
with the first n arguments static, and converts the results to NumPy. `pad` extends the first axis
of an array with a given value, or else with copies of its first row.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, kernel, pad, padded_length
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import RegressionBatch, predictor_slices
from bayespp.inference.likelihood.kernels import batch_evaluator
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import BatchPrior, BatchSolution

if TYPE_CHECKING:
    from optax import OptState

_MAX_ITERATIONS = 300
# The optimizer stops when no entry of the gradient of the mean loss exceeds this in absolute value.
_GRADIENT_TOLERANCE = 1e-7
# A result after `_MAX_ITERATIONS` still counts as converged if it meets this looser tolerance.
_CONVERGENCE_TOLERANCE = 100 * _GRADIENT_TOLERANCE


class _PaddedProblem(NamedTuple):
    """The data of one problem, padded with rows of weight 0.

    Attributes:
        x: the design matrix, of shape (rows, columns).
        y: the response, of shape (rows,).
        weights: the row weights, of shape (rows,).
        unit: the size of a typical residual, as a scalar. The continuous ranked probability score
            is divided by it, and the loss penalizes a scale parameter that is a tiny fraction of
            it.
    """

    x: AnyArray
    y: AnyArray
    weights: AnyArray
    unit: AnyArray


class _LbfgsIterate(NamedTuple):
    """The point that the optimizer has reached.

    Attributes:
        theta: the coefficients, of shape (columns,).
        gradient_norm: the largest absolute entry of the gradient at `theta`.
        iterations: the number of iterations so far.
    """

    theta: Array
    gradient_norm: Array
    iterations: Array


def minimize_lbfgs(
    loss: Loss, batch: RegressionBatch, problems: np.ndarray, start: np.ndarray, prior: BatchPrior
) -> BatchSolution:
    """Minimize the loss plus the negative log density of a normal prior, for each problem.

    Args:
        loss: the loss function. Its method `value` gives the loss of each row.
        batch: the data of all problems.
        problems: the indices of the problems to solve.
        start: their starting coefficients, of shape (len(problems), columns). A coefficient that
            does not end up finite is reset to its starting value.
        prior: the prior on their coefficients.

    Returns:
        The solutions, with Hessians that are approximated by finite differences. Any NaN in a
        Hessian is replaced by 0.
    """
    prior = prior.broadcast(len(problems))  # Each problem gets its own copy of a shared prior.
    # This gives one `_LbfgsIterate`, in which each array has a leading axis for the problems.
    final = array_tuples.stack(
        [
            _minimize_problem(
                loss, batch.sizes, _pad_problem(batch, index), start[i], prior.take(i)
            )
            for i, index in enumerate(problems)
        ]
    )
    theta = np.where(np.isfinite(final.theta), final.theta, start)
    # This computes the value, gradient and Hessian of each problem's loss, without the prior.
    at_optimum = batch_evaluator(loss, batch)(theta, problems)
    return BatchSolution(
        coefficients=theta,
        loss=at_optimum.value,
        hessian=np.nan_to_num(at_optimum.hessian),
        converged=final.gradient_norm < _CONVERGENCE_TOLERANCE,
        iterations=final.iterations,
    )


def _pad_problem(batch: RegressionBatch, index: int) -> _PaddedProblem:
    """Extract one problem, and round its number of rows up so that JAX seldom compiles anew."""
    # This gives the problem's design matrix `x` and response `y`, and the weights of its rows.
    data, weights = batch.problem(index)
    length = padded_length(len(weights))
    return _PaddedProblem(
        x=pad(data.x, length),
        y=pad(data.y, length),
        weights=pad(weights, length, fill=0.0),
        unit=batch.unit[index],
    )


@kernel(static=2)
def _minimize_problem(
    loss: Loss, sizes: tuple[int, ...], problem: _PaddedProblem, start: Array, prior: BatchPrior
) -> _LbfgsIterate:
    """Run L-BFGS on one problem in a compiled loop, and return the last iterate."""
    import optax

    def objective(theta: Array) -> Array:
        """Return (loss + negative log prior) / total weight, or infinity where that is NaN."""
        eta = [
            jnp.matmul(problem.x[:, columns], theta[columns]) for columns in predictor_slices(sizes)
        ]
        deviation = theta - prior.centre
        penalty = deviation @ prior.precision @ deviation / 2
        total = problem.weights @ loss.value(problem.y, problem.unit, *eta) + penalty
        return jnp.where(jnp.isnan(total), jnp.inf, total / problem.weights.sum())

    optimizer = optax.lbfgs()
    value_and_gradient = optax.value_and_grad_from_state(objective)

    def should_continue(carry: tuple[_LbfgsIterate, "OptState"]) -> Array:
        """Return whether the gradient is still too large and iterations remain."""
        iterate, _ = carry
        has_large_gradient = iterate.gradient_norm > _GRADIENT_TOLERANCE
        return has_large_gradient & (iterate.iterations < _MAX_ITERATIONS)

    def step(carry: tuple[_LbfgsIterate, "OptState"]) -> tuple[_LbfgsIterate, "OptState"]:
        """Take one L-BFGS step, including its line search."""
        iterate, state = carry
        value, gradient = value_and_gradient(iterate.theta, state=state)
        update, state = optimizer.update(
            gradient, state, iterate.theta, value=value, grad=gradient, value_fn=objective
        )
        # The line search leaves the gradient at the new point in the optimizer's state.
        gradient_norm = jnp.abs(optax.tree.get(state, "grad")).max()
        return _LbfgsIterate(iterate.theta + update, gradient_norm, iterate.iterations + 1), state

    initial = _LbfgsIterate(start, gradient_norm=jnp.array(jnp.inf), iterations=jnp.array(0))
    final, _ = jax.lax.while_loop(should_continue, step, (initial, optimizer.init(start)))
    return final
