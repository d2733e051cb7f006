"""The loss of one observation, and its derivatives with respect to the linear predictors.

The loss is the negative log-likelihood or the continuous ranked probability score, and the
regressions of bayespp minimize a weighted sum of it. The *family*, which is the parametric family
of distributions for the response `y`, has one linear predictor for each parameter: the location,
the log scale, and then any shape parameters. `eta` is the sequence of these linear predictors, and
the axis "predictors" of an array runs over them. The argument `unit` is not the name of a physical
unit. It is the size of a typical residual, in the same units as the location parameter. A *row* is
one observation.

The methods of `Loss` work element by element on JAX arrays, for use in compiled code.
`row_gradients` and `row_derivatives` evaluate them on NumPy arrays of any length, by way of
`elementwise`, which divides the arrays into pieces of a fixed length so that JAX need not compile
again for each length.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, elementwise, fixed_jax_config
from bayespp.errors import SpecError
from bayespp.families.base import Family
from bayespp.families.threshold_weighted import TailWeighting

# The positions of the first two linear predictors. Those of any shape parameters follow.
LOCATION = 0
LOG_SCALE = 1
# The penalty `scale_barrier` keeps the scale above about this fraction of a typical residual.
SCALE_FLOOR = 1e-6
# The step size of central differences. It is near the cube root of the precision of float64.
_DIFFERENCE_STEP = 1e-5


class LossDerivatives(NamedTuple):
    """The loss and its derivatives as JAX arrays, each with one element per observation.

    Attributes:
        value: the loss.
        first: `first[k]` is the derivative with respect to linear predictor k.
        second: `second[j][k]` is the second derivative with respect to linear predictors j and k.
    """

    value: Array
    first: list[Array]
    second: list[list[Array]]


class RowGradients(NamedTuple):
    """The loss and its first derivatives as NumPy arrays.

    Attributes:
        value: the loss, of shape (..., rows).
        first: its derivatives, of shape (predictors, ..., rows).
    """

    value: np.ndarray
    first: np.ndarray


class RowDerivatives(NamedTuple):
    """The loss and its first and second derivatives as NumPy arrays.

    Attributes:
        value: the loss, of shape (rows,).
        first: its first derivatives, of shape (predictors, rows).
        second: its second derivatives, of shape (predictors, predictors, rows).
    """

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True)
class Loss:
    """The loss of an observation under a family of distributions.

    Attributes:
        family: the response distribution.
        score: "ml" for the negative log-likelihood, or "crps" for the continuous ranked
            probability score divided by `unit`. `scale_barrier` is added to either.
        tails: the weight function that makes the score "crps" a threshold-weighted one, or None.
    """

    family: Family
    score: str = "ml"
    tails: TailWeighting | None = None

    def value(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        """Return the loss of each observation."""
        y = jnp.asarray(y)
        barrier = scale_barrier(unit, eta[LOG_SCALE])
        if self.score == "crps" and self.tails:
            return self.tails.crps(self.family, y, *eta) / unit + barrier
        if self.score == "crps":
            return self.family.crps(y, *eta) / unit + barrier
        return barrier - self.family.log_density(y, *eta)

    def value_and_gradient(
        self, y: AnyArray, unit: AnyArray, *eta: Array
    ) -> tuple[Array, list[Array]]:
        """Return the loss, and its derivative with respect to each linear predictor."""
        value, pullback = jax.vjp(lambda *eta: self.value(y, unit, *eta), *eta)
        return value, list(pullback(jnp.ones_like(value)))

    def derivatives(self, y: AnyArray, unit: AnyArray, *eta: Array) -> LossDerivatives:
        """Return the loss with its first and second derivatives.

        The second derivatives are finite differences if JAX cannot differentiate the loss twice.
        """
        if has_hessian(self):
            return _exact_derivatives(self, y, unit, eta)
        return _finite_difference_derivatives(self, y, unit, eta)

    def stacked_gradient(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        """Return the results of `value_and_gradient`, stacked along a new first axis."""
        value, first = self.value_and_gradient(y, unit, *eta)
        return jnp.stack([value, *first])

    def stacked_derivatives(self, y: AnyArray, unit: AnyArray, *eta: Array) -> Array:
        """Return the results of `derivatives`, stacked along a new first axis.

        The order is the value, the first derivatives, and the flattened matrix of second
        derivatives.
        """
        derivatives = self.derivatives(y, unit, *eta)
        second = [entry for row in derivatives.second for entry in row]
        return jnp.stack([derivatives.value, *derivatives.first, *second])


def scale_barrier(unit: AnyArray, log_scale: Array) -> Array:
    """Return the penalty (SCALE_FLOOR · unit / scale)² / 2.

    It keeps the scale from falling to 0 if a regression has no residual error. Ordinarily the scale
    is close to `unit`, and the penalty is about 1e-12.
    """
    return 0.5 * jnp.square(SCALE_FLOOR * unit * jnp.exp(-log_scale))


def row_gradients(
    loss: Loss, y: np.ndarray, unit: np.ndarray | float, eta: Iterable[np.ndarray]
) -> RowGradients:
    """Compute each row's loss and first derivatives from NumPy arrays that broadcast together."""
    stacked = elementwise(Loss.stacked_gradient, loss, y, unit, *eta)
    return RowGradients(value=stacked[0], first=stacked[1:])


def row_derivatives(
    loss: Loss, y: np.ndarray, unit: np.ndarray | float, eta: Sequence[np.ndarray] | np.ndarray
) -> RowDerivatives:
    """Compute each row's loss and its first and second derivatives from NumPy arrays.

    `y` has shape (rows,), and `eta` has shape (predictors, rows).
    """
    n_predictors = len(eta)
    stacked = elementwise(Loss.stacked_derivatives, loss, y, unit, *eta)
    return RowDerivatives(
        value=stacked[0],
        first=stacked[1 : 1 + n_predictors],
        second=stacked[1 + n_predictors :].reshape(n_predictors, n_predictors, len(y)),
    )


def _exact_derivatives(
    loss: Loss, y: AnyArray, unit: AnyArray, eta: Sequence[Array]
) -> LossDerivatives:
    """Differentiate the gradient in forward mode, once for each linear predictor."""
    (value, first), pushforward = jax.linearize(
        lambda *eta: loss.value_and_gradient(y, unit, *eta), *eta
    )
    second = []
    for j in range(len(eta)):
        # The direction is 1 for predictor j, and 0 for the others.
        direction = [jnp.full_like(eta[LOCATION], k == j) for k in range(len(eta))]
        _, gradient_change = pushforward(*direction)
        second.append(gradient_change)
    return LossDerivatives(value, first, second)


def _finite_difference_derivatives(
    loss: Loss, y: AnyArray, unit: AnyArray, eta: Sequence[Array]
) -> LossDerivatives:
    """Approximate the second derivatives by central differences of the exact gradient.

    The step size for the location is proportional to the scale parameter, so that the accuracy does
    not depend on the physical units of the response.
    """
    centre = jnp.stack(eta)  # (predictors, ...)
    steps = jnp.full_like(centre, _DIFFERENCE_STEP).at[LOCATION].multiply(jnp.exp(eta[LOG_SCALE]))
    # `shifts[j]` has the shape of `centre`, and is 0 except for predictor j.
    shifts = jnp.einsum("jk,k...->jk...", jnp.eye(len(eta)), steps)
    # All points go through one call, so that JAX traces the family's functions only once.
    points = jnp.concatenate([centre[None], centre + shifts, centre - shifts])
    values, gradients = jax.vmap(lambda eta: loss.value_and_gradient(y, unit, *eta))(points)
    at_centre, above, below = jnp.split(jnp.stack(gradients, axis=1), [1, 1 + len(eta)])
    second = (above - below) / (2 * steps[:, None])
    return LossDerivatives(values[0], list(at_centre[0]), [list(row) for row in second])


@cache
@fixed_jax_config()  # This sets the JAX options that the families rely on, such as float64.
def has_hessian(loss: Loss) -> bool:
    """Return whether JAX can differentiate the loss twice, as it can for all built-in families.

    Raises:
        SpecError: JAX cannot differentiate a user-defined family even once.
    """
    # A custom family is one whose density and CDF the user has written.
    if not loss.family.is_custom:
        return True
    # The functions are only traced, so the values of `y`, `unit` and `eta` do not matter.
    placeholder = jnp.ones(1)
    # There is one linear predictor each for the location, the log scale and every shape parameter.
    eta = [placeholder] * (2 + len(loss.family.shape_names))
    try:
        jax.eval_shape(loss.stacked_gradient, placeholder, placeholder, *eta)
    except SpecError:
        raise  # This is a `ValueError` too, but it already explains the problem.
    except (NotImplementedError, TypeError, ValueError) as error:
        raise SpecError(
            f"JAX cannot differentiate the custom distribution given as `family` ({error}). "
            "Write its log density and CDF as functions of (y, location, scale, *shapes), using "
            "only `jax.numpy` operations that have derivatives."
        ) from error
    try:
        jax.eval_shape(
            lambda y, eta: _exact_derivatives(loss, y, unit=y, eta=eta), placeholder, eta
        )
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
