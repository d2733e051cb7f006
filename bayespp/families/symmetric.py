"""The symmetric location-scale families of distributions: normal, logistic and Student t.

The methods follow `bayespp.families.base.Family`, and work element by element. Their parameters
`eta` are the location, the logarithm of the scale, and any "shape predictors", which are further
parameters mapped to the real line. Only the t has one, for its degrees of freedom. `ArrayT` stands
for either a JAX array or a NumPy array.

The standardized variable is Z = (Y − location) / scale. The methods named `standard_...` describe
its distribution. The formulas use its density f, its survival function S(z) = P(Z > z), and two
integrals from z to ∞:

    A(z) = ∫ S    and    B(z) = ∫ S².

By symmetry, the continuous ranked probability score (CRPS) is scale · (B(z) + B(−z)). The CRPS of
the censored and truncated versions also follows from A and B (see `bayespp.families.bounded`).
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bayespp.compiled import ArrayT
from bayespp.errors import DataError
from bayespp.families import numerics
from bayespp.families.base import Family

_MIN_DF = 1.01  # Above 1 degree of freedom, the t has a mean.
_MAX_DF = 1001  # Without an upper limit, the estimate would diverge for normal data.
_INVERSE_DF_RANGE = 1e-3  # This is 1 / (_MAX_DF − _MIN_DF), rounded.
_MIN_SCIPY_LOG_P = -100  # SciPy's quantile function of the t is not used for a smaller log p.


def standardize(x: Array | float, location: Array, log_scale: Array) -> Array:
    """Return (x − location) / scale."""
    return (x - location) * jnp.exp(-log_scale)


@dataclass(frozen=True)
class SymmetricFamily(Family):
    """A location-scale family whose standardized variable Z is symmetric about 0.

    A subclass describes Z through four methods, whose `shapes` are the shape predictors. The normal
    and the logistic have none, so they ignore that argument.
    """

    @property
    def is_location_scale(self) -> bool:
        """True, because a + b · Y has the location a + b · location and the scale b · scale."""
        return True

    @abstractmethod
    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        """Return log f(z)."""

    @abstractmethod
    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        """Return log S(z)."""

    @abstractmethod
    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        """Return the z for which log P(Z ≤ z) equals `log_p`."""

    @abstractmethod
    def tail_integrals(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """Return log S, A / S and B / S² at z. The ratios stay finite where S underflows."""

    @property
    def has_closed_form_crps(self) -> bool:
        """True, because `crps` uses a formula instead of numerical integration."""
        return True

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at y."""
        return self.standard_log_density(standardize(y, *eta[:2]), *eta[2:]) - eta[1]

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x), which by symmetry is log S(−z)."""
        return self.standard_log_survival(-standardize(x, *eta[:2]), *eta[2:])

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        return self.standard_log_survival(standardize(x, *eta[:2]), *eta[2:])

    def squared_survival_integral(self, x: Array, *eta: Array) -> Array:
        """Return the integral of P(Y > s)² over s from x to ∞, which is scale · B(z)."""
        log_survival, _, b_ratio = self.tail_integrals(standardize(x, *eta[:2]), *eta[2:])
        return jnp.exp(eta[1] + 2 * log_survival) * b_ratio

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute scale · (B(z) + B(−z)), where z is the standardized observation."""
        residual_and_negative = jnp.stack([y - eta[0], eta[0] - y])
        # The location has been subtracted already, so the integrals use a location of 0.
        zero_location = 0 * eta[0]
        return self.squared_survival_integral(residual_and_negative, zero_location, *eta[1:]).sum(0)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        The tail is the upper one where `upper` is true, and the lower one elsewhere.
        """
        z = self.standard_quantile(log_p, *eta[2:])
        return eta[0] + np.exp(eta[1]) * np.where(upper, -z, z)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return the mean, which is the location."""
        return eta[0]


@dataclass(frozen=True)
class Normal(SymmetricFamily):
    """The normal distribution, with f(z) = exp(−z²/2) / √(2π).

    >>> float(Normal().quantile(np.array(0.975), 0.0, 0.0).round(2))
    1.96
    """

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        """Return log f(z)."""
        return -0.5 * z * z - numerics.LOG_SQRT_2PI

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        """Return log S(z)."""
        return numerics.normal_log_survival(z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        """Return the z for which log P(Z ≤ z) equals `log_p`."""
        return scipy.special.ndtri_exp(log_p)

    def tail_integrals(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """Return log S, A / S and B / S² from A = f − z S and B = 2 f S − z S² − S(√2 z) / √π."""
        points = jnp.stack([z, math.sqrt(2) * z])
        log_survival, hazard = numerics.normal_log_survival_and_hazard(points)
        # This is S(√2 z) / S(z)². Far in the upper tail, its logarithm is a difference of large
        # numbers, so it is computed from the hazards f / S there.
        is_far = z > 5
        ratio = jnp.where(
            is_far,
            math.sqrt(2 * math.pi) * hazard[0] ** 2 / jnp.where(is_far, hazard[1], 1.0),
            jnp.exp(jnp.where(is_far, 0.0, log_survival[1] - 2 * log_survival[0])),
        )
        return log_survival[0], hazard[0] - z, 2 * hazard[0] - z - ratio / math.sqrt(math.pi)


@dataclass(frozen=True)
class Logistic(SymmetricFamily):
    """The logistic distribution, with S(z) = 1 / (1 + exp(z)).

    >>> float(Logistic().quantile(np.array(0.75), 0.0, 0.0).round(3))
    1.099
    """

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        """Return log f(z)."""
        return -z - 2 * jax.nn.softplus(-z)

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        """Return log S(z)."""
        return -jax.nn.softplus(z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        """Return the z for which log P(Z ≤ z) equals `log_p`."""
        return log_p - np.log(-np.expm1(log_p))

    def tail_integrals(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """Return log S, A / S and B / S² from A = −log(1 − S) and B = A − S."""
        s = jax.nn.sigmoid(-z)
        # A − S loses digits far in the upper tail, so the Taylor series of B / S² is used there.
        is_far = z > 7
        safe_s = jnp.where(is_far, 1.0, s)
        series = 1 / 2 + s * (1 / 3 + s * (1 / 4 + s * (1 / 5 + s / 6)))
        b_ratio = jnp.where(is_far, series, (jax.nn.softplus(-z) - safe_s) / safe_s**2)
        return -jax.nn.softplus(z), 1 + s * b_ratio, b_ratio


def _df_from_predictor(predictor: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Map the t's shape predictor to its degrees of freedom, using `xp` (NumPy or JAX).

    The result is about 1 + exp(predictor), but it levels off at `_MIN_DF` and `_MAX_DF`.
    """
    return _MIN_DF + 1 / (xp.exp(-predictor) + _INVERSE_DF_RANGE)


@dataclass(frozen=True)
class StudentT(SymmetricFamily):
    """Student's t distribution, with f(z) ∝ (1 + z²/ν)^(−(ν + 1)/2) and the parameter ν = `df`.

    >>> float(StudentT().shape_values(np.array(0.0))[0].round(2))
    2.01
    """

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the parameters other than the location and the scale."""
        return ("df",)

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        """Return log f(z)."""
        return numerics.t_log_density(_df_from_predictor(shapes[0]), z)

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        """Return log S(z)."""
        return numerics.t_log_survival(_df_from_predictor(shapes[0]), z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        """Return the z for which log P(Z ≤ z) equals `log_p`."""
        return scipy.special.stdtrit(_df_from_predictor(shapes[0], np), np.exp(log_p))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        It comes from SciPy, unless some `log_p` is below `_MIN_SCIPY_LOG_P`. All quantiles are then
        found by bisection, which `Family.tail_quantile` implements.
        """
        if (log_p < _MIN_SCIPY_LOG_P).any():
            return Family.tail_quantile(self, log_p, upper, *eta)
        return super().tail_quantile(log_p, upper, *eta)

    def tail_integrals(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """Return log S, A / S and B / S².

        With g = f (ν + z²) / (ν − 1), and S₂ the survival function for 2ν − 1 degrees of freedom,

            A = g − z S,
            B = 2 g S − z S² − c S₂(z √(2 − 1/ν)),
            c = 2 √ν Beta(½, ν − ½) / ((ν − 1) Beta(½, ν/2)²).
        """
        df, z = jnp.broadcast_arrays(_df_from_predictor(shapes[0]), z)
        log_s, log_s2 = numerics.t_log_survival(
            jnp.stack([df, 2 * df - 1]), jnp.stack([z, z * jnp.sqrt(2 - 1 / df)])
        )
        g_over_s = jnp.exp(numerics.t_log_density(df, z) - log_s) * (df + z * z) / (df - 1)
        # `log_beta_half(a)` is log Beta(½, a).
        log_beta_ratio = numerics.log_beta_half(df - 0.5) - 2 * numerics.log_beta_half(df / 2)
        last_term = 2 * jnp.sqrt(df) / (df - 1) * jnp.exp(log_beta_ratio + log_s2 - 2 * log_s)
        return log_s, g_over_s - z, 2 * g_over_s - z - last_term

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the shape predictor at which fitting starts, for about 10 degrees of freedom.

        `residual_scale`, the size of a typical residual, is not needed for this.
        """
        return [math.log(9.0)]

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert the shape predictor to the degrees of freedom."""
        return [_df_from_predictor(predictors[0], np)]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Check the degrees of freedom and convert them to the shape predictor."""
        df = values[0]
        is_invalid = (df <= _MIN_DF) | (df > _MAX_DF)
        if is_invalid.any():
            raise DataError(
                f"The parameter `df` must be above {_MIN_DF} and at most {_MAX_DF}, but it has the "
                f"value {df[is_invalid][0]:g}. For a larger `df`, use the family `normal`."
            )
        return [-np.log(1 / (df - _MIN_DF) - _INVERSE_DF_RANGE)]
