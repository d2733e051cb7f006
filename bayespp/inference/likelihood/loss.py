"""The loss of one row, and its derivatives in the linear predictors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, elementwise, own_options
from bayespp.errors import SpecError
from bayespp.families.base import Family

LOCATION = 0  # the order of the linear predictors; any shapes follow
LOG_SCALE = 1
SCALE_FLOOR = 1e-6  # in units of a typical residual
_DIFFERENCE_STEP = 1e-5


class Derivatives(NamedTuple):
    """Inside a kernel. The lists run over the predictors, and each array over the rows."""

    value: Array
    first: list[Array]
    second: list[list[Array]]


class RowSlopes(NamedTuple):
    value: np.ndarray  # (…, rows)
    first: np.ndarray  # (predictors, …, rows)


class RowDerivatives(NamedTuple):
    value: np.ndarray  # (rows,)
    first: np.ndarray  # (predictors, rows)
    second: np.ndarray  # (predictors, predictors, rows)


@dataclass(frozen=True)
class Loss:
    """The negative log-likelihood, or the CRPS in units of a typical residual.

    A barrier keeps the scale of a perfect fit above `SCALE_FLOOR`. Elsewhere it is about 1e-12.
    """

    family: Family
    score: str = "ml"

    def value(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        y = jnp.asarray(y)
        barrier = scale_barrier(unit, eta[LOG_SCALE])
        if self.score == "crps":
            return self.family.crps(y, *eta) / unit + barrier
        return barrier - self.family.log_density(y, *eta)

    def value_and_slopes(
        self, y: AnyArray, unit: AnyArray, *eta: Array
    ) -> tuple[Array, list[Array]]:
        value, pull_back = jax.vjp(lambda *eta: self.value(y, unit, *eta), *eta)
        return value, list(pull_back(jnp.ones_like(value)))

    def derivatives(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Derivatives:
        if has_hessian(self):
            return _exact_derivatives(self, y, unit, eta)
        return _derivatives_by_differences(self, y, unit, eta)

    def slopes(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        """`value_and_slopes` in the one array that `elementwise` needs. See `row_slopes`."""
        value, first = self.value_and_slopes(y, unit, *eta)
        return jnp.stack([value, *first])

    def packed_expansion(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        """`derivatives` in the one array that `elementwise` needs. See `row_derivatives`."""
        found = self.derivatives(y, unit, *eta)
        second = [entry for row in found.second for entry in row]
        return jnp.stack([found.value, *found.first, *second])


def scale_barrier(unit: AnyArray, log_scale: Array) -> Array:
    return 0.5 * jnp.square(SCALE_FLOOR * unit * jnp.exp(-log_scale))


def row_slopes(
    loss: Loss, y: np.ndarray, unit: np.ndarray | float, eta: Iterable[np.ndarray]
) -> RowSlopes:
    """Each row's loss and slopes, from NumPy arrays that broadcast."""
    packed = elementwise(Loss.slopes, loss, y, unit, *eta)
    return RowSlopes(value=packed[0], first=packed[1:])


def row_derivatives(
    loss: Loss, y: np.ndarray, unit: np.ndarray | float, eta: Sequence[np.ndarray] | np.ndarray
) -> RowDerivatives:
    """Each row's loss, slopes and curvatures, from NumPy arrays."""
    count = len(eta)
    packed = elementwise(Loss.packed_expansion, loss, y, unit, *eta)
    return RowDerivatives(
        value=packed[0],
        first=packed[1 : 1 + count],
        second=packed[1 + count :].reshape(count, count, len(y)),
    )


def _exact_derivatives(
    loss: Loss, y: AnyArray, unit: AnyArray, eta: Sequence[Array]
) -> Derivatives:
    (value, first), push = jax.linearize(lambda *eta: loss.value_and_slopes(y, unit, *eta), *eta)
    second = []
    for moved in range(len(eta)):
        direction = [jnp.full_like(eta[LOCATION], k == moved) for k in range(len(eta))]
        _, change_of_slopes = push(*direction)
        second.append(change_of_slopes)
    return Derivatives(value, first, second)


def _derivatives_by_differences(
    loss: Loss, y: AnyArray, unit: AnyArray, eta: Sequence[Array]
) -> Derivatives:
    """Central differences of the exact slopes. The location's step follows the scale."""
    centre = jnp.stack(eta)  # (predictors, …)
    steps = jnp.full_like(centre, _DIFFERENCE_STEP).at[LOCATION].multiply(jnp.exp(eta[LOG_SCALE]))
    moves = jnp.einsum("jk,k...->jk...", jnp.eye(len(eta)), steps)  # (moved, predictors, …)
    # One call for all points, so that the family is traced once.
    points = jnp.concatenate([centre[None], centre + moves, centre - moves])
    values, slopes = jax.vmap(lambda eta: loss.value_and_slopes(y, unit, *eta))(points)
    at_centre, above, below = jnp.split(jnp.stack(slopes, axis=1), [1, 1 + len(eta)])
    second = (above - below) / (2 * steps[:, None])
    return Derivatives(values[0], list(at_centre[0]), [list(row) for row in second])


@cache
@own_options()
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
        jax.eval_shape(lambda y, eta: _exact_derivatives(loss, y, y, eta), point, eta)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
