"""A family that a user defines by its log density and CDF."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import own_options
from bayespp.families.base import Family


@dataclass(frozen=True)
class Custom(Family):
    """The user's functions take `(y, location, scale, *shapes)`, with positive shapes."""

    user_log_density: Callable[..., Array]
    user_cdf: Callable[..., Array]
    shapes: tuple[tuple[str, float], ...]
    bounds: tuple[float, float]

    @property
    def support(self) -> tuple[float, float]:
        return self.bounds

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    @property
    def is_custom(self) -> bool:
        return True

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return [math.log(start) for _, start in self.shapes]

    def log_density(self, y: Array, *eta: Array) -> Array:
        return self.user_log_density(y, eta[0], *map(jnp.exp, eta[1:]))

    def _cdf(self, x: Array, eta: tuple[Array, ...]) -> Array:
        return self.user_cdf(jnp.clip(x, *self.bounds), eta[0], *map(jnp.exp, eta[1:]))

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return jnp.log(jnp.maximum(self._cdf(x, eta), 1e-150))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return jnp.log(jnp.maximum(1 - self._cdf(x, eta), 1e-150))

    def fingerprint(self) -> str:
        """Text that changes when the user's functions do."""
        arguments = [1.0] * (3 + len(self.shapes))
        with own_options():
            traces = [jax.make_jaxpr(f)(*arguments) for f in (self.user_log_density, self.user_cdf)]
        return repr((self.shapes, self.bounds, [(str(t), t.consts) for t in traces]))
