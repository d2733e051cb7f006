"""The normal, logistic and Student t families.

With S the survival function of the standard variable, each supplies A(z) = ∫ S and B(z) = ∫ S²
from z upwards, as the ratios A/S and B/S², which stay finite where S underflows. The CRPS
is scale · (B(z) + B(−z)), and the censored and truncated forms follow from the same two.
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


def standardised(x: Array | float, location: Array, log_scale: Array) -> Array:
    return (x - location) * jnp.exp(-log_scale)


@dataclass(frozen=True)
class Symmetric(Family):
    """A location-scale family whose standard variable is symmetric about zero."""

    @abstractmethod
    def standard_log_density(self, z: Array, *shapes: Array) -> Array: ...

    @abstractmethod
    def standard_log_survival(self, z: Array, *shapes: Array) -> Array: ...

    @abstractmethod
    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def tail_areas(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """log S, A/S and B/S² at z."""

    @property
    def has_closed_crps(self) -> bool:
        return True

    def log_density(self, y: Array, *eta: Array) -> Array:
        return self.standard_log_density(standardised(y, *eta[:2]), *eta[2:]) - eta[1]

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return self.standard_log_survival(-standardised(x, *eta[:2]), *eta[2:])

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return self.standard_log_survival(standardised(x, *eta[:2]), *eta[2:])

    def area_above(self, x: Array, *eta: Array) -> Array:
        log_survival, _, squared = self.tail_areas(standardised(x, *eta[:2]), *eta[2:])
        return jnp.exp(eta[1] + 2 * log_survival) * squared

    def crps(self, y: Array, *eta: Array) -> Array:
        return self.area_above(jnp.stack([y - eta[0], eta[0] - y]), 0 * eta[0], *eta[1:]).sum(0)

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        z = self.standard_quantile(log_p, *eta[2:])
        return eta[0] + np.exp(eta[1]) * np.where(upper, -z, z)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        return eta[0]


@dataclass(frozen=True)
class Normal(Symmetric):
    """f(z) = exp(−z²/2) / √(2π). B(z) = −z S² + 2 f S − S(√2 z) / √π.

    >>> float(Normal().quantile(np.array(0.975), 0.0, 0.0).round(2))
    1.96
    """

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        return -0.5 * z * z - numerics.LOG_ROOT_2PI

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        return numerics.normal_log_survival(z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        return scipy.special.ndtri_exp(log_p)

    def tail_areas(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        log_survival, hazard = numerics.normal_tail(jnp.stack([z, math.sqrt(2) * z]))
        high = z > 5  # S(√2 z) / S² is best taken from hazards there, and from logs below
        ratio = jnp.where(
            high,
            math.sqrt(2 * math.pi) * hazard[0] ** 2 / jnp.where(high, hazard[1], 1.0),
            jnp.exp(jnp.where(high, 0.0, log_survival[1] - 2 * log_survival[0])),
        )
        return log_survival[0], hazard[0] - z, 2 * hazard[0] - z - ratio / math.sqrt(math.pi)


@dataclass(frozen=True)
class Logistic(Symmetric):
    """S(z) = 1 / (1 + exp(z)). A(z) = −log(1 − S) and B = A − S.

    >>> float(Logistic().quantile(np.array(0.75), 0.0, 0.0).round(3))
    1.099
    """

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        return -z - 2 * jax.nn.softplus(-z)

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        return -jax.nn.softplus(z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        return log_p - np.log(-np.expm1(log_p))

    def tail_areas(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        s = jax.nn.sigmoid(-z)
        far = z > 7  # A − S cancels there; its series in S does not
        near_s = jnp.where(far, 1.0, s)
        series = 1 / 2 + s * (1 / 3 + s * (1 / 4 + s * (1 / 5 + s / 6)))
        squared = jnp.where(far, series, (jax.nn.softplus(-z) - near_s) / near_s**2)
        return -jax.nn.softplus(z), 1 + s * squared, squared


def _degrees_of_freedom(shape: ArrayT, xp: ModuleType = jnp) -> ArrayT:
    """Between 1.01 and 1001: the mean exists, and normal data cannot send it to infinity."""
    return 1.01 + 1 / (xp.exp(-shape) + 1e-3)


@dataclass(frozen=True)
class StudentT(Symmetric):
    """f(z) ∝ (1 + z²/ν)^−(ν+1)/2, with ν estimated.

    With g = f (ν + z²)/(ν − 1), A = g − z S and B = −z S² + 2 g S − c S₂ᵥ₋₁(z √(2 − 1/ν)), where
    c = 2 √ν Beta(½, ν − ½) / ((ν − 1) Beta(½, ν/2)²).

    >>> float(StudentT().shape_values(np.array(0.0))[0].round(2))
    2.01
    """

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("df",)

    def standard_log_density(self, z: Array, *shapes: Array) -> Array:
        return numerics.t_log_density(_degrees_of_freedom(shapes[0]), z)

    def standard_log_survival(self, z: Array, *shapes: Array) -> Array:
        return numerics.t_log_survival(_degrees_of_freedom(shapes[0]), z)

    def standard_quantile(self, log_p: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        return scipy.special.stdtrit(*self.shape_values(*shapes), np.exp(log_p))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        if (log_p < -100).any():  # beyond the reach of SciPy's inverse
            return Family.tail_quantile(self, log_p, upper, *eta)
        return super().tail_quantile(log_p, upper, *eta)

    def tail_areas(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        df, z = jnp.broadcast_arrays(_degrees_of_freedom(shapes[0]), z)
        log_survival, log_paired = numerics.t_log_survival(
            jnp.stack([df, 2 * df - 1]), jnp.stack([z, z * jnp.sqrt(2 - 1 / df)])
        )
        g = jnp.exp(numerics.t_log_density(df, z) - log_survival) * (df + z * z) / (df - 1)
        log_betas = numerics.log_beta_half(df - 0.5) - 2 * numerics.log_beta_half(df / 2)
        paired = 2 * jnp.sqrt(df) / (df - 1) * jnp.exp(log_betas + log_paired - 2 * log_survival)
        return log_survival, g - z, 2 * g - z - paired

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [math.log(9.0)]

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        return [_degrees_of_freedom(shapes[0], np)]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        if ((values[0] <= 1.01) | (values[0] > 1001)).any():
            raise DataError("`df` must lie above 1.01 and at most at 1001. Beyond, use `normal`.")
        return [-np.log(1 / (values[0] - 1.01) - 1e-3)]
