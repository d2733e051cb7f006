"""The generalised extreme value family."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bayespp.errors import DataError
from bayespp.families.base import Family
from bayespp.families.numerics import log1p_ratio
from bayespp.families.symmetric import standardised

_LEAST_SHAPE = 1e-7  # stands in for 0, where a formula divides by the shape
_LOWEST_GUMBEL = -300.0  # the square of exp(300) is still a float


@dataclass(frozen=True)
class GEV(Family):
    """F(z) = exp(−t), with t = (1 + ξ z)^(−1/ξ). The shape ξ lies between −1 and 1.

    A positive ξ gives a heavy upper tail and a least value, and a negative one a greatest value.

    >>> float(GEV().quantile(np.array(0.5), 0.0, 0.0, 0.0).round(4))
    0.3665
    """

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("shape",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return ("atanh_shape",)

    @property
    def shape_width(self) -> float:
        return 0.3

    def _gumbel(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """−log t, and whether x lies below and above the possible values."""
        shape = jnp.tanh(eta[2])
        z = standardised(x, *eta[:2])
        is_outside = shape * z <= -1
        z = jnp.where(is_outside, 0.0, z)
        gumbel = jnp.maximum(z * log1p_ratio(shape * z), _LOWEST_GUMBEL)
        return gumbel, is_outside & (shape > 0), is_outside & (shape < 0)

    def log_density(self, y: Array, *eta: Array) -> Array:
        gumbel, below, above = self._gumbel(y, eta)
        inside = -(1 + jnp.tanh(eta[2])) * gumbel - jnp.exp(-gumbel) - eta[1]
        return jnp.where(below | above, -jnp.inf, inside)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        gumbel, below, above = self._gumbel(x, eta)
        return jnp.where(below, -jnp.inf, jnp.where(above, 0.0, -jnp.exp(-gumbel)))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        gumbel, below, above = self._gumbel(x, eta)
        is_far = gumbel > 35  # there 1 − exp(−t) is t
        near = jnp.log(-jnp.expm1(-jnp.exp(-jnp.where(is_far, 0.0, gumbel))))
        return jnp.where(below, 0.0, jnp.where(above, -jnp.inf, jnp.where(is_far, -gumbel, near)))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            from_above = np.where(log_p < -35, log_p, np.log(-np.log1p(-np.exp(log_p))))
            gumbel = -np.where(upper, from_above, np.log(-log_p))
        return eta[0] + np.exp(eta[1]) * gumbel * scipy.special.exprel(np.tanh(eta[2]) * gumbel)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        shape = _away_from_zero(np.tanh(eta[2]))
        return eta[0] + np.exp(eta[1]) * np.expm1(scipy.special.gammaln(1 - shape)) / shape

    def mean_excess(self, x: float, *eta: np.ndarray) -> np.ndarray:
        shape = _away_from_zero(np.tanh(eta[2]))
        z = (x - eta[0]) * np.exp(-eta[1])
        with np.errstate(divide="ignore", over="ignore"):
            t = np.exp(-np.log1p(np.maximum(shape * z, -1)) / shape)
        partial = scipy.special.gamma(1 - shape) * scipy.special.gammainc(1 - shape, t)
        return np.exp(eta[1]) * (partial + (1 + shape * z) * np.expm1(-t)) / shape

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [0.0]  # the only shape that allows every value

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        return [np.tanh(shapes[0])]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        if (np.abs(values[0]) >= 1).any():
            raise DataError("`shape` must lie between −1 and 1. From 1 on, there is no mean.")
        return [np.arctanh(values[0])]


def _away_from_zero(shape: np.ndarray) -> np.ndarray:
    return np.where(np.abs(shape) < _LEAST_SHAPE, _LEAST_SHAPE, shape)
