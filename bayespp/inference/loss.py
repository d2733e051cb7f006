"""The loss of one row, and its derivatives in the linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from bayespp.errors import SpecError
from bayespp.families.base import Family

SCALE_FLOOR = 1e-6  # in units of a typical residual


@dataclass(frozen=True)
class Loss:
    """The negative log-likelihood, or the CRPS in units of a typical residual.

    A barrier keeps the scale of a perfect fit above `SCALE_FLOOR`. Elsewhere it is about 1e-12.
    """

    family: Family
    score: str = "ml"

    def value(self, y: Array, unit: Array, *eta: Array) -> Array:
        barrier = 0.5 * jnp.square(SCALE_FLOOR * unit * jnp.exp(-eta[1]))
        if self.score == "crps":
            return self.family.crps(y, *eta) / unit + barrier
        return barrier - self.family.log_density(y, *eta)

    def _value_and_slopes(self, y: Array, unit: Array, eta: Sequence[Array]) -> tuple[Array, ...]:
        value, pull_back = jax.vjp(lambda *eta: self.value(y, unit, *eta), *eta)
        return value, *pull_back(jnp.ones_like(value))

    def slopes(self, y: Array, unit: Array, *eta: Array) -> Array:
        """The value, then its derivative in each predictor."""
        return jnp.stack(self._value_and_slopes(y, unit, eta))

    def expansion(self, y: Array, unit: Array, *eta: Array) -> list[Array]:
        """The value, the K slopes, then the K × K second derivatives, row by row."""
        if not has_hessian(self):
            return self._expansion_by_differences(y, unit, eta)
        return self._exact_expansion(y, unit, eta)

    def _exact_expansion(self, y: Array, unit: Array, eta: Sequence[Array]) -> list[Array]:
        first, push = jax.linearize(lambda *eta: self._value_and_slopes(y, unit, eta), *eta)
        indices = range(len(eta))
        second = [push(*(jnp.full_like(eta[0], j == k) for j in indices))[1:] for k in indices]
        return [*first, *(value for row in second for value in row)]

    def _expansion_by_differences(self, y: Array, unit: Array, eta: Sequence[Array]) -> list[Array]:
        points = jnp.stack(eta)
        steps = jnp.full_like(points, 1e-5).at[0].multiply(jnp.exp(eta[1]))
        moves = jnp.einsum("jk,k...->jk...", jnp.eye(len(eta)), steps)
        around = jnp.concatenate([points[None], points + moves, points - moves])
        slopes = jax.vmap(lambda eta: self.slopes(y, unit, *eta))(around)
        up, down = jnp.split(slopes[1:, 1:], 2)
        second = (up - down) / (2 * steps[:, None])
        return [*slopes[0], *(value for row in second for value in row)]

    def packed_expansion(self, y: Array, unit: Array, *eta: Array) -> Array:
        return jnp.stack(self.expansion(y, unit, *eta))


@cache
def has_hessian(loss: Loss) -> bool:
    """Whether JAX can differentiate the loss twice. Only a user's family may not allow it."""
    if not loss.family.is_custom:
        return True
    point = jnp.ones(1)
    eta = [point] * (2 + len(loss.family.shape_names))
    try:
        jax.eval_shape(loss.slopes, point, point, *eta)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise SpecError(
            f"JAX cannot differentiate this family ({error}). Write its log density and CDF "
            "with `jax.numpy` functions of (y, location, scale, *shapes) that have derivatives."
        ) from error
    try:
        jax.eval_shape(loss._exact_expansion, point, point, eta)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
