"""Rain as two parts: whether it is dry, and how much falls if it is not."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bayespp.errors import DataError
from bayespp.families import numerics
from bayespp.families.base import Family


@dataclass(frozen=True)
class HurdleGamma(Family):
    """Y is 0 with the probability `dry`, and otherwise gamma with mean m and sd σ m.

    The location is log m. With p = `dry` and g half the mean distance between two such gammas,
    CRPS = p y + (1 − p) (CRPS_gamma(y) + p g − p m).

    >>> float(HurdleGamma().quantile(np.array(0.75), 0.0, 0.0, 0.0).round(4))
    0.6931
    """

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def point_masses(self) -> tuple[float, ...]:
        return (0.0,)

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("dry",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return ("logit_dry",)

    @property
    def has_closed_crps(self) -> bool:
        return True

    def _standard(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """The gamma's shape, x in units of its scale (1 where x is not positive), and log scale."""
        log_scale = eta[0] + 2 * eta[1]
        z = jnp.where(x > 0, x * jnp.exp(-log_scale), 1.0)
        return jnp.broadcast_to(jnp.exp(-2 * eta[1]), z.shape), z, log_scale

    def log_density(self, y: Array, *eta: Array) -> Array:
        shape, z, log_scale = self._standard(y, eta)
        wet = jax.nn.log_sigmoid(-eta[2]) + numerics.gamma_log_density(shape, z) - log_scale
        return jnp.where(y > 0, wet, jax.nn.log_sigmoid(eta[2]))

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        shape, z, _ = self._standard(x, eta)
        dry = jax.nn.log_sigmoid(eta[2])
        wet = jax.nn.log_sigmoid(-eta[2]) + numerics.gamma_log_cdf(shape, z)
        return jnp.where(
            x > 0, jnp.minimum(jnp.logaddexp(dry, wet), 0), jnp.where(x < 0, -jnp.inf, dry)
        )

    def log_survival(self, x: Array, *eta: Array) -> Array:
        shape, z, _ = self._standard(x, eta)
        beyond = jnp.where(x > 0, numerics.gamma_log_survival(shape, z), 0.0)
        return jnp.where(x < 0, 0.0, jax.nn.log_sigmoid(-eta[2]) + beyond)

    def crps(self, y: Array, *eta: Array) -> Array:
        shape, z, log_scale = self._standard(y, eta)
        half_gini = numerics.gamma_half_gini(shape)
        of_gamma = jnp.where(y > 0, numerics.gamma_crps(shape, z), shape - half_gini)
        dry = jax.nn.sigmoid(eta[2])
        wet = jnp.exp(log_scale) * (of_gamma + dry * (half_gini - shape))
        return jnp.where(y > 0, dry * y, -y) + jax.nn.sigmoid(-eta[2]) * wet

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        shape = np.exp(-2 * eta[1])
        p = np.exp(log_p)
        wet_part = np.where(upper, p, p - scipy.special.expit(eta[2]))
        if_wet = np.clip(wet_part / scipy.special.expit(-eta[2]), 0, 1)
        return np.exp(eta[0]) / shape * numerics.gamma_quantile(shape, if_wet, upper)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        return scipy.special.expit(-eta[2]) * np.exp(eta[0])

    def on_location_scale(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.where(y > 0, y, np.nan))

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [0.0]

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        return [scipy.special.expit(shapes[0])]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        if ((values[0] < 0) | (values[0] > 1)).any():
            raise DataError("`dry` is a probability, so it must lie between 0 and 1.")
        return [np.clip(scipy.special.logit(values[0]), -700, 700)]
