"""The skew normal family, by its mean and standard deviation."""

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
from bayespp.families.numerics import LOG_ROOT_2PI, log1mexp, normal_log_survival, normal_tail

MOST_SKEW = 300.0
_ROUNDING = 1e-3  # the skewness below which its cube root is made straight
_ROOT_AT_ONE = math.sinh(math.asinh(1 / _ROUNDING) / 3)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_MOST_STEPS = 60
_DEPTH = 32.0  # a tail is integrated until its density has fallen by exp(−32)


def _offset(skew: ArrayT | float) -> ArrayT | float:
    """The mean's distance from the mode of the underlying normal, in standard deviations."""
    return skew / (math.pi / 2 + (math.pi / 2 - 1) * skew * skew) ** 0.5


_MOST_OFFSET = _offset(1.01 * MOST_SKEW)


def _skew(predictor: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """The predictor is about atanh of the skewness, in which the likelihood is regular at 0."""
    root = xp.sinh(xp.arcsinh(xp.tanh(predictor) / _ROUNDING) / 3) / _ROOT_AT_ONE
    offset = _MOST_OFFSET * root
    return offset * xp.sqrt(math.pi / 2 / (1 - (math.pi / 2 - 1) * offset * offset))


def _log_density(z: Array, skew: Array) -> Array:
    return math.log(2) - 0.5 * z * z - LOG_ROOT_2PI + normal_log_survival(-skew * z)


def _log_thin_tail(distance: Array, skew: Array) -> Array:
    """log P(Z < −distance), for a distance and a skew that are not negative, by quadrature."""
    rate = distance + skew * normal_tail(skew * distance)[1]
    curvature = 1 + 2 / math.pi * skew * skew
    reach = 2 * _DEPTH / (rate + jnp.sqrt(rate * rate + 2 * _DEPTH * curvature))
    first = _log_density(-distance, skew)

    def add(node: Array, total: Array) -> Array:
        point = distance + reach * (jnp.asarray(_NODES)[node] + 1) / 2
        fall = jnp.minimum(_log_density(-point, skew) - first, 0.0)
        return total + jnp.asarray(_WEIGHTS)[node] * jnp.exp(fall)

    total = jax.lax.fori_loop(0, len(_NODES), add, jnp.zeros_like(first))
    return first + jnp.log(total * reach / 2)


@jax.custom_jvp
def _log_cdf(z: Array, skew: Array) -> Array:
    thin = _log_thin_tail(jnp.abs(z), jnp.abs(skew))
    both = math.log(2) + normal_log_survival(jnp.abs(z))  # the tails beyond ±z add up to this
    beyond = jnp.where(z * skew <= 0, thin, both + log1mexp(jnp.minimum(thin - both, -1e-300)))
    at_zero = jnp.where(skew >= 0, thin, log1mexp(thin))
    return jnp.where(z < 0, beyond, jnp.where(z == 0, at_zero, log1mexp(beyond)))


@_log_cdf.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    z, skew = primals
    along_z, along_skew = tangents
    value = _log_cdf(z, skew)
    widening = 1 + skew * skew
    by_skew = -jnp.exp(-0.5 * z * z * widening - value) / (math.pi * widening)
    return value, jnp.exp(_log_density(z, skew) - value) * along_z + by_skew * along_skew


@dataclass(frozen=True)
class SkewNormal(Family):
    """f(z) = 2 φ(z) Φ(α z), moved and scaled so that the location is its mean and the scale its sd.

    >>> float(SkewNormal().quantile(np.array(0.975), 0.0, 0.0, 0.0).round(2))
    1.96
    """

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("skew",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return ("atanh_skewness",)

    def _standard(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """z, α, and the logarithm of dx/dz."""
        skew = _skew(eta[2])
        offset = _offset(skew)
        log_width = eta[1] + 0.5 * jnp.log1p(offset * offset)
        z = (x - eta[0] + offset * jnp.exp(eta[1])) * jnp.exp(-log_width)
        return z, jnp.broadcast_to(skew, z.shape), log_width

    def log_density(self, y: Array, *eta: Array) -> Array:
        z, skew, log_width = self._standard(y, eta)
        return _log_density(z, skew) - log_width

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        z, skew, _ = self._standard(x, eta)
        return _log_cdf(z, skew)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        z, skew, _ = self._standard(x, eta)
        return _log_cdf(-z, -skew)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Newton's method converges from anywhere, since a tail's logarithm is concave."""
        side = np.where(upper, -1.0, 1.0)
        z = scipy.special.ndtri_exp(log_p)
        for _ in range(_MOST_STEPS):
            step = elementwise(_newton_step, self, z, log_p, side * eta[2])
            z = z + step
            if not (np.abs(step) > 1e-9).any():
                break
        return eta[0] + np.exp(eta[1]) * side * z

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        return eta[0]

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [0.1]  # at exactly 0 the likelihood is flat

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        return [_skew(shapes[0], np)]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        if (np.abs(values[0]) > MOST_SKEW).any():
            raise DataError(f"`skew` must lie between −{MOST_SKEW:g} and {MOST_SKEW:g}.")
        root = _offset(values[0]) / _MOST_OFFSET * _ROOT_AT_ONE
        return [np.arctanh(_ROUNDING * np.sinh(3 * np.arcsinh(root)))]


def _newton_step(family: SkewNormal, z: Array, log_p: Array, shape: Array) -> Array:
    eta = (0 * z, 0 * z, shape)
    log_cdf = family.log_cdf(z, *eta)
    return (log_p - log_cdf) * jnp.exp(log_cdf - family.log_density(z, *eta))
