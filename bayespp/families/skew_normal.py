"""The skew normal family of distributions, parameterized by its mean and standard deviation.

The standard skew normal Z has the density f(z) = 2 φ(z) Φ(α z), where φ and Φ are the density and
CDF of the standard normal. Azzalini's parameter α is called `skew` here, which is not the same as
the skewness (the third standardized moment). The forecast variable Y is a shifted and scaled Z.

The methods implement `bayespp.families.base.Family`, and work element by element. Their parameters
are `eta = (mean, log standard deviation, shape predictor)`, which are the linear predictors of a
regression. The shape predictor is α transformed by a link function, so that it can take any real
value. `_skew_from_predictor` maps it back to α.

`normal_log_survival(z)` is log(1 − Φ(z)), and the normal's hazard is φ(z) / (1 − Φ(z)). `ArrayT`
stands for either a JAX array or a NumPy array.
"""

import math
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bayespp.compiled import ArrayT, elementwise
from bayespp.errors import DataError
from bayespp.families.base import Family
from bayespp.families.numerics import (
    LOG_SQRT_2PI,
    log1mexp,
    normal_log_survival,
    normal_log_survival_and_hazard,
)

_MAX_SKEW = 300.0  # This is the largest |α| that a user may give.

# sinh(asinh(x / ε) / 3) is a smooth substitute for a cube root. It is proportional to ∛x for
# |x| ≫ ε, but it is linear for |x| ≪ ε, where the cube root has an infinite slope.
_CUBE_ROOT_EPSILON = 1e-3
_CUBE_ROOT_AT_ONE = math.sinh(math.asinh(1 / _CUBE_ROOT_EPSILON) / 3)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_LOG_DECAY = 32.0  # A tail is integrated until its density has decayed by the factor exp(−32).

_MAX_NEWTON_STEPS = 60
# Quantiles have converged when no Newton step exceeds this many standard deviations.
_NEWTON_TOLERANCE = 1e-9


def _mean_over_sd(skew: ArrayT | float) -> ArrayT | float:
    """Return E[Z] / sd(Z) for the standard skew normal, which is α / √(π/2 + (π/2 − 1) α²)."""
    return skew / (math.pi / 2 + (math.pi / 2 - 1) * skew * skew) ** 0.5


# The margin of 1 % gives `_MAX_SKEW` itself a finite shape predictor.
_MAX_MEAN_OVER_SD = _mean_over_sd(1.01 * _MAX_SKEW)


def _skew_from_predictor(predictor: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Map the shape predictor to α, using the array library `xp` (NumPy or JAX).

    The predictor is approximately atanh of the skewness. The Fisher information for α is zero at
    α = 0, whereas that for the skewness is not. The skewness is proportional to the cube of
    E[Z] / sd(Z), so this takes a cube root and then inverts `_mean_over_sd`.
    """
    cube_root = xp.sinh(xp.arcsinh(xp.tanh(predictor) / _CUBE_ROOT_EPSILON) / 3) / _CUBE_ROOT_AT_ONE
    ratio = _MAX_MEAN_OVER_SD * cube_root
    return ratio * xp.sqrt(math.pi / 2 / (1 - (math.pi / 2 - 1) * ratio * ratio))


def _standard_log_density(z: Array, skew: Array) -> Array:
    """Return log f(z) = log 2 + log φ(z) + log Φ(α z)."""
    return math.log(2) - 0.5 * z * z - LOG_SQRT_2PI + normal_log_survival(-skew * z)


def _log_light_tail(distance: Array, skew: Array) -> Array:
    """Compute log P(Z < −distance) by Gauss-Legendre quadrature, for distance ≥ 0 and α ≥ 0.

    For α ≥ 0, this left tail is lighter (less probable) than the right one. The length of the
    interval of integration comes from a parabola that lies above log f, with the same slope at the
    start of the tail.
    """
    _, normal_hazard = normal_log_survival_and_hazard(skew * distance)
    slope = distance + skew * normal_hazard
    min_curvature = 1 + 2 / math.pi * skew * skew
    length = 2 * _LOG_DECAY / (slope + jnp.sqrt(slope * slope + 2 * _LOG_DECAY * min_curvature))
    log_density_at_start = _standard_log_density(-distance, skew)

    def add_node(index: Array, total: Array) -> Array:
        """Add one node's term, with the density divided by its value at the start of the tail."""
        point = distance + length * (jnp.asarray(_NODES)[index] + 1) / 2
        log_ratio = jnp.minimum(_standard_log_density(-point, skew) - log_density_at_start, 0.0)
        return total + jnp.asarray(_WEIGHTS)[index] * jnp.exp(log_ratio)

    total = jax.lax.fori_loop(0, len(_NODES), add_node, jnp.zeros_like(log_density_at_start))
    return log_density_at_start + jnp.log(total * length / 2)


@jax.custom_jvp
def _standard_log_cdf(z: Array, skew: Array) -> Array:
    """Compute log P(Z ≤ z).

    The two tails beyond ±z add up to 2 Φ(−|z|) for every α. Only the lighter tail is therefore
    integrated, and the heavier one follows by subtraction.
    """
    log_light = _log_light_tail(jnp.abs(z), jnp.abs(skew))
    log_both = math.log(2) + normal_log_survival(jnp.abs(z))
    is_in_light_tail = z * skew <= 0
    # `log1mexp(x)` is log(1 − exp(x)), which needs a negative x to be finite.
    log_heavy = log_both + log1mexp(jnp.minimum(log_light - log_both, -1e-300))
    # This is log P(Z < z) for a negative z, and log P(Z > z) for a positive one.
    log_beyond_z = jnp.where(is_in_light_tail, log_light, log_heavy)
    value_at_zero = jnp.where(skew >= 0, log_light, log1mexp(log_light))
    return jnp.where(z < 0, log_beyond_z, jnp.where(z == 0, value_at_zero, log1mexp(log_beyond_z)))


@_standard_log_cdf.defjvp
def _standard_log_cdf_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate log F by ∂F/∂z = f(z) and ∂F/∂α = −exp(−z² (1 + α²) / 2) / (π (1 + α²))."""
    z, skew = primals
    z_tangent, skew_tangent = tangents
    value = _standard_log_cdf(z, skew)
    one_plus_square = 1 + skew * skew
    skew_derivative = -jnp.exp(-0.5 * z * z * one_plus_square - value) / (math.pi * one_plus_square)
    z_derivative = jnp.exp(_standard_log_density(z, skew) - value)
    return value, z_derivative * z_tangent + skew_derivative * skew_tangent


@dataclass(frozen=True)
class SkewNormal(Family):
    """The skew normal distribution, with its mean as location and standard deviation as scale.

    >>> float(SkewNormal().quantile(np.array(0.975), 0.0, 0.0, 0.0).round(2))
    1.96
    """

    @property
    def is_location_scale(self) -> bool:
        """Whether this is a location-scale family, which it is."""
        return True

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The name under which users give α."""
        return ("skew",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The shape predictor's name in the priors and the coefficients of a regression."""
        return ("atanh_skewness",)

    def _standardize(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Return three arrays: the value z of Z that corresponds to x, α, and log(dx/dz)."""
        skew = _skew_from_predictor(eta[2])
        ratio = _mean_over_sd(skew)
        log_jacobian = eta[1] + 0.5 * jnp.log1p(ratio * ratio)
        z = (x - eta[0] + ratio * jnp.exp(eta[1])) * jnp.exp(-log_jacobian)
        return z, jnp.broadcast_to(skew, z.shape), log_jacobian

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at y."""
        z, skew, log_jacobian = self._standardize(y, eta)
        return _standard_log_density(z, skew) - log_jacobian

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        z, skew, _ = self._standardize(x, eta)
        return _standard_log_cdf(z, skew)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x), using the fact that −Z is skew normal with the parameter −α."""
        z, skew, _ = self._standardize(x, eta)
        return _standard_log_cdf(-z, -skew)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        The tail is the upper one where `upper` is true. It is then reflected into a lower tail.
        Newton's method starts at the normal's quantile. It converges from any start, because the
        log CDF is concave.
        """
        sign = np.where(upper, -1.0, 1.0)
        x = scipy.special.ndtri_exp(log_p)
        for _ in range(_MAX_NEWTON_STEPS):
            # `elementwise` compiles `_newton_step`, and calls it with the other arguments.
            step = elementwise(_newton_step, self, x, log_p, sign * eta[2])
            x = x + step
            if not (np.abs(step) > _NEWTON_TOLERANCE).any():
                break
        return eta[0] + np.exp(eta[1]) * sign * x

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return the mean, which is the location parameter."""
        return eta[0]

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the optimizer's starting value for the shape predictor.

        It gives a slight skewness, because the likelihood is flat at exactly 0. `residual_scale`,
        the size of a typical residual, is not needed for this.
        """
        return [0.1]

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert the shape predictor to α."""
        return [_skew_from_predictor(predictors[0], np)]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Check α and convert it to the shape predictor, by inverting `_skew_from_predictor`."""
        skew = values[0]
        is_invalid = np.abs(skew) > _MAX_SKEW
        if is_invalid.any():
            raise DataError(
                f"The parameter `skew` must lie between −{_MAX_SKEW:g} and {_MAX_SKEW:g}, but it "
                f"has the value {skew[is_invalid][0]:g}."
            )
        cube_root = _mean_over_sd(skew) / _MAX_MEAN_OVER_SD * _CUBE_ROOT_AT_ONE
        return [np.arctanh(_CUBE_ROOT_EPSILON * np.sinh(3 * np.arcsinh(cube_root)))]


def _newton_step(family: SkewNormal, x: Array, log_p: Array, shape_predictor: Array) -> Array:
    """Return the Newton step towards log F(x) = `log_p`, for a mean of 0 and an sd of 1."""
    eta = (0 * x, 0 * x, shape_predictor)
    log_cdf = family.log_cdf(x, *eta)
    return (log_p - log_cdf) * jnp.exp(log_cdf - family.log_density(x, *eta))
