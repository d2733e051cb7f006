"""The family of distributions that `bayespp.add_family` builds from a user's density and CDF.

A family is a parametric distribution of the observed variable Y, whose parameters a regression
predicts. The methods of `CustomFamily` override those of `Family`. They work element by element,
and `eta` holds the linear predictors of that regression: the location, the logarithm of the scale,
and the logarithms of any further parameters, which are called shapes. The user's functions receive
the scale and the shapes without the logarithm. A point mass is a single value that has a positive
probability.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import fixed_jax_config
from bayespp.families.base import Family
from bayespp.families.examination import FamilyProperties

# Smaller probabilities are replaced by this value before their logarithm is taken. Its square is
# still above 0 in float64, so that derivatives stay finite.
_MIN_PROBABILITY = 1e-150
_RELATIVE_TOLERANCE = 1e-12  # A relative distance from a point mass this small is negligible.


@dataclass(frozen=True)
class CustomFamily(Family):
    """A family that is defined by two JAX functions of `(y, location, scale, *shapes)`.

    Attributes:
        user_log_density: returns the log density, or the log probability at a point mass.
        user_cdf: returns P(Y ≤ y).
        shapes: the name and the starting value of each shape. Shapes are positive.
        properties: the bounds of Y, its point masses, whether it is an integer, and whether it is a
            count whose size is about exp(location). `add_family` determines these when it registers
            the two functions.
    """

    user_log_density: Callable[..., Array]
    user_cdf: Callable[..., Array]
    shapes: tuple[tuple[str, float], ...]
    properties: FamilyProperties

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values."""
        return self.properties.is_integer

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values with a positive probability. Only 0 and the finite bounds are considered."""
        return self.properties.point_masses

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible value."""
        return self.properties.bounds

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the parameters other than the location and the scale."""
        return tuple(name for name, _ in self.shapes)

    @property
    def is_custom(self) -> bool:
        """Whether the family runs a user's functions, which it does."""
        return True

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the shapes' entries of `eta` at which fitting starts, from the user's values.

        `residual_scale`, the size of a typical residual, is not needed for this.
        """
        # These entries, the shape predictors, are the logarithms of the shape parameters.
        return [math.log(initial) for _, initial in self.shapes]

    def to_location_units(self, y: np.ndarray) -> np.ndarray:
        """Convert observations to the units of the location, to get starting values for fitting.

        For counts with a logarithmic link, this is log(y + ½), which is finite for a count of 0.
        """
        return np.log(np.maximum(y, 0) + 0.5) if self.properties.has_log_link else y

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the user's log density, or log P(Y = y) at a point mass."""
        value = self.user_log_density(y, eta[0], *map(jnp.exp, eta[1:]))
        # If this family is censored or truncated, it is evaluated at the limits of censoring or
        # truncation, which may lie outside its support.
        is_impossible = (y < self.support[0]) | (y > self.support[1])
        if self.is_integer:
            is_impossible |= jnp.floor(y) != y
        return jnp.where(is_impossible, -jnp.inf, value)

    def _cdf(self, x: Array, eta: tuple[Array, ...]) -> Array:
        """Return the user's CDF within the support, 0 below it and 1 above it.

        The user's function need not be finite outside the support, or on a bound without a point
        mass. It is given an interior point there, so that no NaN enters the gradient.
        """
        lower, upper = self.support
        is_below = x < lower if self.is_integer or lower in self.point_masses else x <= lower
        margin = min(1, (upper - lower) / 2)
        interior_point = float(np.clip(1.0, lower + margin, upper - margin))
        safe_x = jnp.where(is_below | (x >= upper), interior_point, x)
        # The user's formula for a count need only be correct at the integers.
        safe_x = jnp.floor(safe_x) if self.is_integer else safe_x
        cdf = self.user_cdf(safe_x, eta[0], *map(jnp.exp, eta[1:]))
        return jnp.where(is_below, 0.0, jnp.where(x >= upper, 1.0, cdf))

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x), with the probability clipped below at `_MIN_PROBABILITY`."""
        return jnp.log(jnp.maximum(self._cdf(x, eta), _MIN_PROBABILITY))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x), with the probability clipped below at `_MIN_PROBABILITY`."""
        return jnp.log(jnp.maximum(1 - self._cdf(x, eta), _MIN_PROBABILITY))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        `upper` is a boolean mask that selects the upper tail. The base class uses bisection, which
        only comes close to a point mass. A result within a small tolerance of a point mass is
        therefore replaced by it.
        """
        x = np.clip(super().tail_quantile(log_p, upper, *eta), *self.support)
        for point in self.point_masses:
            tolerance = _RELATIVE_TOLERANCE * (np.abs(eta[0]) + np.exp(eta[1]))
            x = np.where(np.abs(x - point) < tolerance, point, x)
        return x

    def fingerprint(self) -> str:
        """Return a string that changes when the definition of the family changes.

        It includes the operations of the user's functions, as `jax.make_jaxpr` records them. When
        several regressions are fitted, the finished ones can be saved as checkpoints and reused
        after an interruption. This string prevents the reuse of checkpoints that were computed with
        another definition.
        """
        arguments = [1.0] * (3 + len(self.shapes))
        functions = self.user_log_density, self.user_cdf
        with fixed_jax_config():
            traces = [jax.make_jaxpr(function)(*arguments) for function in functions]
        return repr((self.shapes, self.support, [(str(trace), trace.consts) for trace in traces]))
