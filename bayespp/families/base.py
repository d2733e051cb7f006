"""What every family provides.

A family's parameters are its linear predictors `eta`: location, log scale, then any shapes on
the whole real line. JAX methods work element by element. Quantiles are NumPy.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import elementwise
from bayespp.errors import DataError

USUAL_SHAPE_WIDTH = 1.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response. Hashable, so that compiled code is kept for each."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def point_masses(self) -> tuple[float, ...]:
        return ()

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ()

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The shapes' linear predictors, as priors and coefficients are named."""
        return tuple(f"log_{name}" for name in self.shape_names)

    @property
    def shape_width(self) -> float:
        """The sd of the default prior of the shapes' predictors."""
        return USUAL_SHAPE_WIDTH

    @property
    def has_closed_crps(self) -> bool:
        return False

    @property
    def is_custom(self) -> bool:
        return False

    @abstractmethod
    def log_density(self, y: Array, *eta: Array) -> Array:
        """The log density, or the log probability at a point mass, for y in the support."""

    @abstractmethod
    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """log P(Y ≤ x)."""

    @abstractmethod
    def log_survival(self, x: Array, *eta: Array) -> Array:
        """log P(Y > x)."""

    def crps(self, y: Array, *eta: Array) -> Array:
        """∫ (F(x) − 1{x ≥ y})² dx, by quadrature on x = location + scale · sinh(t)."""
        location, scale = eta[0], jnp.exp(eta[1])
        inside = jnp.clip(y, *self.support)
        split = jnp.arcsinh((inside - location) / scale)
        reach = jnp.maximum(jnp.abs(split), 6.0) + 1.0
        ends = [
            jnp.clip(jnp.arcsinh((bound - location) / scale), -reach, reach)
            if math.isfinite(bound)
            else math.copysign(1, bound) * reach
            for bound in self.support
        ]
        total = jnp.abs(y - inside)
        nodes, weights = (v.reshape((-1,) + (1,) * split.ndim) for v in (_NODES, _WEIGHTS))
        for end, log_tail in zip(ends, (self.log_cdf, self.log_survival), strict=True):
            t = split + (end - split) * (nodes + 1) / 2
            squared = jnp.exp(2 * log_tail(location + scale * jnp.sinh(t), *eta))
            total += scale * jnp.abs(end - split) / 2 * (weights * squared * jnp.cosh(t)).sum(0)
        return total

    def area_above(self, x: Array, *eta: Array) -> Array:
        """∫ (1 − F)² from x upwards. With `crps`, it gives the censored CRPS in closed form."""
        raise NotImplementedError

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """The point with probability exp(log_p) below it, or above it where `upper`."""
        high = np.full(np.broadcast(log_p, *eta).shape, 30.0)
        low = -high
        for _ in range(56):
            middle = (low + high) / 2
            x = eta[0] + np.exp(eta[1]) * np.sinh(middle)
            below, above = elementwise(log_tails, self, x, *eta)
            short = np.where(upper, above > log_p, below < log_p)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return eta[0] + np.exp(eta[1]) * np.sinh(high)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        return self.tail_quantile(np.log(np.minimum(p, 1 - p)), p > 0.5, *eta)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        """The mean, where it has a closed form."""
        return None

    def mean_excess(self, x: float, *eta: np.ndarray) -> np.ndarray | None:
        """E max(Y − x, 0), where it has a closed form."""
        return None

    def on_location_scale(self, y: np.ndarray) -> np.ndarray:
        """The response in the units of the location; NaN where it says nothing of that."""
        return y

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        """Starting values of the shape predictors, given the size of a typical residual."""
        return []

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        """The shapes as users know them."""
        return [np.exp(shape) for shape in shapes]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `shape_values`."""
        for name, value in zip(self.shape_names, values, strict=True):
            if (value <= 0).any():
                raise DataError(f"`{name}` must be above 0.")
        return [np.log(value) for value in values]


def log_tails(family: Family, x: Array, *eta: Array) -> Array:
    return jnp.stack([family.log_cdf(x, *eta), family.log_survival(x, *eta)])
