"""Right-skewed families for amounts such as rain: the lognormal, shifted gamma and hurdle gamma.

Each class is a parametric family of distributions, whose methods work element by element. Their
arguments `eta` are the linear predictors of a regression, and can take any real value. `eta[0]` is
the location μ, and `eta[1]` is the logarithm of the scale σ. The two gamma families have a third
parameter, and `eta[2]`, which is called the shape predictor, is its logarithm or logit. In method
names such as `shape_values`, "shape" refers to this third parameter. It is distinct from the shape
k of the gamma distribution, which is derived from μ and σ.

CRPS is the continuous ranked probability score, ∫ (F(x) − 1{x ≥ y})² dx. The standard gamma is the
gamma distribution with a scale of 1. The `gamma_` functions in `numerics` are for the standard
gamma, and take its shape k as their first argument. `numerics.normal_log_survival(z)` is
log P(Z > z) for a standard normal Z. Each `tail_quantile` returns the point that has the
probability exp(`log_p`) below it, or above it where `upper` is true. `ArrayT` stands for either a
JAX array or a NumPy array.
"""

import math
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
from bayespp.families.symmetric import Normal

_NORMAL = Normal()
_MIN_POSITIVE = 1e-150  # This replaces 0 under a logarithm. Its square is above 0 in float64.
_MAX_LOGIT = 700  # This replaces an infinite logit. Its exponential is still finite in float64.


def _safe_log(x: Array) -> Array:
    """Return log x, with a finite result where x is 0 or negative."""
    return jnp.log(jnp.maximum(x, _MIN_POSITIVE))


@dataclass(frozen=True)
class LogNormal(Family):
    """The distribution of Y when log Y is normal with the mean μ and the standard deviation σ.

    >>> float(LogNormal().quantile(np.array(0.5), 0.0, 0.0))
    1.0
    """

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y."""
        return 0.0, math.inf

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether `crps` uses a formula instead of quadrature, which it does."""
        return True

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density, which is −∞ unless y is positive."""
        log_y = _safe_log(y)
        return jnp.where(y > 0, _NORMAL.log_density(log_y, *eta) - log_y, -jnp.inf)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        return jnp.where(x > 0, _NORMAL.log_cdf(_safe_log(x), *eta), -jnp.inf)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        return jnp.where(x > 0, _NORMAL.log_survival(_safe_log(x), *eta), 0.0)

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute y (2 Φ(z) − 1) − 2 exp(μ + σ²/2) (Φ(z − σ) − Φ(−σ/√2)).

        Here z = (log y − μ) / σ, and Φ is the standard normal CDF.
        """
        scale = jnp.exp(eta[1])
        z = (_safe_log(y) - eta[0]) / scale
        log_mean = eta[0] + scale**2 / 2
        cdf = jnp.exp(numerics.normal_log_survival(-z))
        partial_mean = jnp.exp(log_mean + numerics.normal_log_survival(scale - z))
        spread_term = jnp.exp(log_mean + numerics.normal_log_survival(scale / math.sqrt(2)))
        return y * (2 * cdf - 1) - 2 * (partial_mean - spread_term)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the exponential of the normal distribution's quantile."""
        return np.exp(_NORMAL.tail_quantile(log_p, upper, *eta))

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return exp(μ + σ²/2)."""
        return np.exp(eta[0] + np.exp(2 * eta[1]) / 2)

    def to_location_units(self, y: np.ndarray) -> np.ndarray:
        """Make observations comparable with μ, by taking their logarithm."""
        return np.log(y)


@dataclass(frozen=True)
class ShiftedGamma(Family):
    """The distribution of Y = origin − shift + G, where G is gamma and the shift is positive.

    G has the standard deviation σ and the mean σ · softplus((μ − origin + shift) / σ). Every μ
    therefore gives a valid gamma, and μ is the mean of Y whenever it is well above origin − shift,
    the minimum of Y. The shape predictor is log(shift). The methods here describe Y itself, but
    forecasts always use it censored at `origin`, which is usually 0. That is, the class `Censored`
    moves all the probability below `origin` onto it, where it becomes the probability of no rain.

    Attributes:
        origin: the point from which the shift is measured.

    >>> float(ShiftedGamma().quantile(np.array(0.5), 10.0, 0.0, 0.0).round(2))
    9.97
    """

    origin: float = 0.0

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the parameters other than the location and the scale."""
        return ("shift",)

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether `crps` uses a formula instead of quadrature, which it does."""
        return True

    def _gamma_parameters(
        self, eta: tuple[ArrayT, ...], xp: ModuleType = jnp
    ) -> tuple[ArrayT, ArrayT, ArrayT]:
        """Return the shape and scale of G and the minimum of Y, using `xp` (NumPy or JAX)."""
        sd = xp.exp(eta[1])
        minimum = self.origin - xp.exp(eta[2])
        # A gamma's mean divided by its sd is √k. The small constant keeps it above 0.
        sqrt_shape = xp.logaddexp((eta[0] - minimum) / sd, 0.0) + 1e-6
        return sqrt_shape**2, sd / sqrt_shape, minimum

    def _standardize(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Return the shape of G, (x − minimum of Y) / (scale of G), and the scale of G.

        The second result is clipped from below at `_MIN_POSITIVE`.
        """
        shape, scale, minimum = self._gamma_parameters(eta)
        shape, z = jnp.broadcast_arrays(shape, jnp.maximum((x - minimum) / scale, _MIN_POSITIVE))
        return shape, z, scale

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at y, which must be above the minimum of Y."""
        shape, z, scale = self._standardize(y, eta)
        return numerics.gamma_log_density(shape, z) - jnp.log(scale)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        shape, z, _ = self._standardize(x, eta)
        return numerics.gamma_log_cdf(shape, z)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        shape, z, _ = self._standardize(x, eta)
        return numerics.gamma_log_survival(shape, z)

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the CRPS as the standard gamma's CRPS times the scale of G."""
        shape, z, scale = self._standardize(y, eta)
        return scale * numerics.gamma_crps(shape, z)

    def squared_survival_integral(self, x: Array, *eta: Array) -> Array:
        """Return the integral of P(Y > s)² over s from x to ∞, which the censored CRPS needs."""
        shape, z, scale = self._standardize(x, eta)
        return scale * _gamma_squared_survival_integral(shape, z)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile of G plus the minimum of Y."""
        shape, scale, minimum = self._gamma_parameters(eta, np)
        return minimum + scale * numerics.gamma_quantile(shape, np.exp(log_p), upper)

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the log(shift) from which fitting starts.

        The initial shift is `residual_scale`, the size of a typical residual.
        """
        return [np.log(residual_scale)]


@dataclass(frozen=True)
class HurdleGamma(Family):
    """A distribution that is 0 (dry) with the probability `dry`, and is otherwise gamma (wet).

    The gamma has the mean m = exp(μ) and the standard deviation σ m, so its shape is 1 / σ² and
    its scale is m σ². The shape predictor is logit(`dry`).

    >>> float(HurdleGamma().quantile(np.array(0.75), 0.0, 0.0, 0.0).round(4))
    0.6931
    """

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y."""
        return 0.0, math.inf

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values that have a positive probability."""
        return (0.0,)

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the parameters other than the location and the scale."""
        return ("dry",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The name of `eta[2]`, by which a regression labels its coefficients and their priors."""
        return ("logit_dry",)

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether `crps` uses a formula instead of quadrature, which it does."""
        return True

    def _standardize(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Return the gamma's shape, x divided by the gamma's scale, and the log of that scale.

        Where x is not positive, the second result is a placeholder of 1 that keeps gradients
        finite. The callers discard what they compute from it.
        """
        log_scale = eta[0] + 2 * eta[1]
        z = jnp.where(x > 0, x * jnp.exp(-log_scale), 1.0)
        return jnp.broadcast_to(jnp.exp(-2 * eta[1]), z.shape), z, log_scale

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log(`dry`) at 0, and log(1 − `dry`) plus the gamma's log density above 0."""
        shape, z, log_scale = self._standardize(y, eta)
        log_wet = jax.nn.log_sigmoid(-eta[2]) + numerics.gamma_log_density(shape, z) - log_scale
        return jnp.where(y > 0, log_wet, jax.nn.log_sigmoid(eta[2]))

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log(`dry` + (1 − `dry`) F(x)) for x ≥ 0, where F is the gamma's CDF."""
        shape, z, _ = self._standardize(x, eta)
        log_dry = jax.nn.log_sigmoid(eta[2])
        log_wet = jax.nn.log_sigmoid(-eta[2]) + numerics.gamma_log_cdf(shape, z)
        is_wet = x > 0
        log_total = jnp.minimum(jnp.logaddexp(log_dry, log_wet), 0)
        return jnp.where(is_wet, log_total, jnp.where(x < 0, -jnp.inf, log_dry))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log((1 − `dry`) (1 − F(x))) for x ≥ 0, where F is the gamma's CDF."""
        shape, z, _ = self._standardize(x, eta)
        log_survival_if_wet = jnp.where(x > 0, numerics.gamma_log_survival(shape, z), 0.0)
        return jnp.where(x < 0, 0.0, jax.nn.log_sigmoid(-eta[2]) + log_survival_if_wet)

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute p y + (1 − p) (CRPS_gamma(y) + p (g − m)) for y ≥ 0, and CRPS(0) − y for y < 0.

        Here p is `dry`, and g is half the mean absolute difference of two draws from the gamma.
        """
        shape, z, log_scale = self._standardize(y, eta)
        # These two terms are for the standard gamma, whose mean is `shape`.
        half_difference = numerics.gamma_half_mean_difference(shape)
        gamma_crps = jnp.where(y > 0, numerics.gamma_crps(shape, z), shape - half_difference)
        dry = jax.nn.sigmoid(eta[2])
        wet_term = jnp.exp(log_scale) * (gamma_crps + dry * (half_difference - shape))
        return jnp.where(y > 0, dry * y, -y) + jax.nn.sigmoid(-eta[2]) * wet_term

    def squared_survival_integral(self, x: Array, *eta: Array) -> Array:
        """Return the integral of P(Y > s)² over s from x to ∞, for x > 0."""
        shape, z, log_scale = self._standardize(x, eta)
        wet = jax.nn.sigmoid(-eta[2])
        return wet**2 * jnp.exp(log_scale) * _gamma_squared_survival_integral(shape, z)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the gamma's quantile, after conditioning the tail probability on Y > 0."""
        shape = np.exp(-2 * eta[1])
        p = np.exp(log_p)
        p_and_wet = np.where(upper, p, p - scipy.special.expit(eta[2]))
        p_given_wet = np.clip(p_and_wet / scipy.special.expit(-eta[2]), 0, 1)
        return np.exp(eta[0]) / shape * numerics.gamma_quantile(shape, p_given_wet, upper)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return (1 − `dry`) m."""
        return scipy.special.expit(-eta[2]) * np.exp(eta[0])

    def to_location_units(self, y: np.ndarray) -> np.ndarray:
        """Make observations comparable with μ, by returning log y if y > 0, and NaN otherwise."""
        return np.log(np.where(y > 0, y, np.nan))

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the logit(`dry`) from which fitting starts, which corresponds to one half.

        `residual_scale`, the size of a typical residual, is not needed for this.
        """
        return [0.0]

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert the shape predictor to the probability `dry`."""
        return [scipy.special.expit(predictors[0])]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Check the probability `dry` and convert it to the shape predictor."""
        dry = values[0]
        is_invalid = (dry < 0) | (dry > 1)
        if is_invalid.any():
            raise DataError(
                "The parameter `dry` is a probability and must lie between 0 and 1, but it has "
                f"the value {dry[is_invalid][0]:g}."
            )
        return [np.clip(scipy.special.logit(dry), -_MAX_LOGIT, _MAX_LOGIT)]


def _gamma_squared_survival_integral(shape: Array, z: Array) -> Array:
    """Integrate the square of the standard gamma's survival function from z > 0 to ∞.

    With the shape k and the survival function Sₖ, the integral is

        k Sₖ(z) (2 Sₖ₊₁(z) − Sₖ(z)) − z Sₖ(z)² − ½ E|Z − Z′| S₂ₖ(2z),

    where Z and Z′ are independent draws from the distribution.
    """
    shapes = jnp.stack([shape, shape + 1, 2 * shape])
    points = jnp.stack([z, z, 2 * z])
    s_k, s_k_plus_1, s_2k = jnp.exp(numerics.gamma_log_survival(shapes, points))
    first_terms = shape * s_k * (2 * s_k_plus_1 - s_k) - z * s_k**2
    return first_terms - numerics.gamma_half_mean_difference(shape) * s_2k
