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
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import fixed_jax_config
from bayespp.families.base import Family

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
        bounds: the lower and upper bounds of the support.
    """

    user_log_density: Callable[..., Array]
    user_cdf: Callable[..., Array]
    shapes: tuple[tuple[str, float], ...]
    bounds: tuple[float, float]

    @cached_property
    def point_masses(self) -> tuple[float, ...]:  # type: ignore[override]
        """The values with positive probability. Only the finite bounds and 0 are examined."""
        lower, upper = self.bounds
        candidates = dict.fromkeys([lower, upper, 0.0])
        return tuple(
            x for x in candidates if math.isfinite(x) and lower <= x <= upper and self._has_mass(x)
        )

    def _has_mass(self, x: float) -> bool:
        """Return whether the CDF jumps at x by the probability that the log density gives there.

        The test uses a scale of 1 and the starting values of the shapes. It tries three
        locations, because the jump may be negligible, or the location invalid, at some of them.
        """
        initial_shapes = [initial for _, initial in self.shapes]
        # `fixed_jax_config` switches JAX to float64. `ensure_compile_time_eval` gives concrete
        # results even if this is first called while JAX traces a function.
        with fixed_jax_config(), jax.ensure_compile_time_eval():
            for location in x + 0.5, x - 0.5, 0.5:
                point = jnp.full(1, x)
                parameters = [jnp.full(1, value) for value in (location, 1.0, *initial_shapes)]
                just_below = point - _RELATIVE_TOLERANCE * max(abs(x), 1)
                cdf_below = 0.0 if x == self.bounds[0] else self.user_cdf(just_below, *parameters)
                cdf_at_x = 1.0 if x == self.bounds[1] else self.user_cdf(point, *parameters)
                mass = jnp.exp(self.user_log_density(point, *parameters))
                # A negligible mass would match the absence of a jump, so it does not count.
                if ((mass > 1e-6) & jnp.isclose(cdf_at_x - cdf_below, mass, rtol=1e-4)).all():
                    return True
        return False

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds that the user gave."""
        return self.bounds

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
        return [math.log(initial) for _, initial in self.shapes]

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the user's log density, or log P(Y = y) at a point mass."""
        return self.user_log_density(y, eta[0], *map(jnp.exp, eta[1:]))

    def _cdf(self, x: Array, eta: tuple[Array, ...]) -> Array:
        """Return the user's CDF within the support, 0 below it and 1 above it.

        The user's function need not be finite outside the support, or on a bound without a point
        mass. It is given an interior point there, so that no NaN enters the gradient.
        """
        lower, upper = self.bounds
        is_below = x < lower if lower in self.point_masses else x <= lower
        margin = min(1, (upper - lower) / 2)
        interior_point = float(np.clip(1.0, lower + margin, upper - margin))
        safe_x = jnp.where(is_below | (x >= upper), interior_point, x)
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
        x = np.clip(super().tail_quantile(log_p, upper, *eta), *self.bounds)
        for point in self.point_masses:
            tolerance = _RELATIVE_TOLERANCE * (np.abs(eta[0]) + np.exp(eta[1]))
            x = np.where(np.abs(x - point) < tolerance, point, x)
        return x

    def fingerprint(self) -> str:
        """Return a string that changes when the definition of the family changes.

        It includes the operations of the user's functions, as `jax.make_jaxpr` records them.
        Training can save the regressions that it has finished, and reuse them after an
        interruption. This string prevents it from reusing results that were computed with another
        definition.
        """
        arguments = [1.0] * (3 + len(self.shapes))
        functions = self.user_log_density, self.user_cdf
        with fixed_jax_config():
            traces = [jax.make_jaxpr(function)(*arguments) for function in functions]
        return repr((self.shapes, self.bounds, [(str(trace), trace.consts) for trace in traces]))
