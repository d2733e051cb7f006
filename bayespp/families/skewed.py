"""The lognormal and shifted gamma families."""

import math
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import ArrayT
from bayespp.families import numerics
from bayespp.families.base import Family
from bayespp.families.symmetric import Normal

_NORMAL = Normal()
_TINY = 1e-150  # stands in for 0 under a logarithm; its square is still a float


@dataclass(frozen=True)
class LogNormal(Family):
    """log Y is normal with location μ and scale σ.

    With z = (log y − μ)/σ, CRPS = y (2Φ(z) − 1) − 2 exp(μ + σ²/2) (Φ(z − σ) − Φ(−σ/√2)).

    >>> float(LogNormal().quantile(np.array(0.5), 0.0, 0.0))
    1.0
    """

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def has_closed_crps(self) -> bool:
        return True

    def log_density(self, y: Array, *eta: Array) -> Array:
        log_y = jnp.log(jnp.maximum(y, _TINY))
        return jnp.where(y > 0, _NORMAL.log_density(log_y, *eta) - log_y, -jnp.inf)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return jnp.where(x > 0, _NORMAL.log_cdf(jnp.log(jnp.maximum(x, _TINY)), *eta), -jnp.inf)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return jnp.where(x > 0, _NORMAL.log_survival(jnp.log(jnp.maximum(x, _TINY)), *eta), 0.0)

    def crps(self, y: Array, *eta: Array) -> Array:
        scale = jnp.exp(eta[1])
        z = (jnp.log(jnp.maximum(y, _TINY)) - eta[0]) / scale
        log_mean = eta[0] + scale**2 / 2
        below = jnp.exp(numerics.normal_log_survival(-z))
        partial = jnp.exp(log_mean + numerics.normal_log_survival(scale - z))
        pair = jnp.exp(log_mean + numerics.normal_log_survival(scale / math.sqrt(2)))
        return y * (2 * below - 1) - 2 * (partial - pair)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        return np.exp(_NORMAL.tail_quantile(log_p, upper, *eta))

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        return np.exp(eta[0] + np.exp(2 * eta[1]) / 2)

    def on_location_scale(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)


@dataclass(frozen=True)
class ShiftedGamma(Family):
    """Y = origin − shift + G, where G is gamma with standard deviation σ, the scale.

    G has the mean σ · softplus((location − origin + shift)/σ). The location is thus the mean of
    Y wherever that is well above the least value, and every location gives a valid gamma.
    For the standard gamma of shape k, with Fₖ = 1 − Sₖ and c = k Beta(½, k + ½)/π,
    CRPS(x) = x (2Fₖ − 1) − k (2Fₖ₊₁ − 1) − c and ∫ₓ Sₖ² = k Sₖ (2Sₖ₊₁ − Sₖ) − x Sₖ² − c S₂ₖ(2x).

    >>> float(ShiftedGamma().quantile(np.array(0.5), 10.0, 0.0, 0.0).round(2))
    9.97
    """

    origin: float = 0.0

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("shift",)

    @property
    def has_closed_crps(self) -> bool:
        return True

    def _gamma(
        self, eta: tuple[ArrayT, ...], xp: ModuleType = jnp
    ) -> tuple[ArrayT, ArrayT, ArrayT]:
        """The gamma's shape, scale and least value."""
        sd = xp.exp(eta[1])
        least = self.origin - xp.exp(eta[2])
        root_shape = xp.logaddexp((eta[0] - least) / sd, 0.0) + 1e-6
        return root_shape**2, sd / root_shape, least

    def _standard(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        shape, scale, least = self._gamma(eta)
        shape, z = jnp.broadcast_arrays(shape, jnp.maximum((x - least) / scale, _TINY))
        return shape, z, scale

    def log_density(self, y: Array, *eta: Array) -> Array:
        shape, z, scale = self._standard(y, eta)
        return numerics.gamma_log_density(shape, z) - jnp.log(scale)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return numerics.gamma_log_cdf(*self._standard(x, eta)[:2])

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return numerics.gamma_log_survival(*self._standard(x, eta)[:2])

    def crps(self, y: Array, *eta: Array) -> Array:
        shape, z, scale = self._standard(y, eta)
        return scale * numerics.gamma_crps(shape, z)

    def area_above(self, x: Array, *eta: Array) -> Array:
        shape, z, scale = self._standard(x, eta)
        shapes, points = jnp.stack([shape, shape + 1, 2 * shape]), jnp.stack([z, z, 2 * z])
        above, next_above, paired = jnp.exp(numerics.gamma_log_survival(shapes, points))
        area = shape * above * (2 * next_above - above) - z * above**2
        return scale * (area - numerics.gamma_half_gini(shape) * paired)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        shape, scale, least = self._gamma(eta, np)
        return least + scale * numerics.gamma_quantile(shape, np.exp(log_p), upper)

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [np.log(unit)]
