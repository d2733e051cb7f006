"""A family that a user defines by its log density and CDF."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def point_masses(self) -> tuple[float, ...]:  # type: ignore[override]
        """The bounds, or 0, if the CDF jumps there by just what the log density says."""
        points = [x for x in dict.fromkeys([*self.bounds, 0.0]) if math.isfinite(x)]
        inside = [x for x in points if self.bounds[0] <= x <= self.bounds[1]]
        return tuple(x for x in inside if self._has_mass_at(x))

    def _has_mass_at(self, x: float) -> bool:
        starts = [start for _, start in self.shapes]
        with own_options(), jax.ensure_compile_time_eval():
            for location in x + 0.5, x - 0.5, 0.5:
                point, *parameters = (jnp.full(1, v) for v in (x, location, 1.0, *starts))
                before = point - 1e-12 * max(abs(x), 1)
                below = 0.0 if x == self.bounds[0] else self.user_cdf(before, *parameters)
                upto = 1.0 if x == self.bounds[1] else self.user_cdf(point, *parameters)
                stated = jnp.exp(self.user_log_density(point, *parameters))
                if ((stated > 1e-6) & jnp.isclose(upto - below, stated, rtol=1e-4)).all():
                    return True
        return False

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
        """The user's function need not be right, or even finite, on a bound or beyond."""
        low, high = self.bounds
        is_below = x < low if low in self.point_masses else x <= low
        inner = float(np.clip(1.0, low + min(1, (high - low) / 2), high - min(1, (high - low) / 2)))
        point = jnp.where(is_below | (x >= high), inner, x)
        inside = self.user_cdf(point, eta[0], *map(jnp.exp, eta[1:]))
        return jnp.where(is_below, 0.0, jnp.where(x >= high, 1.0, inside))

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return jnp.log(jnp.maximum(self._cdf(x, eta), 1e-150))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return jnp.log(jnp.maximum(1 - self._cdf(x, eta), 1e-150))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        x = np.clip(super().tail_quantile(log_p, upper, *eta), *self.bounds)
        for point in self.point_masses:  # bisection only comes close
            x = np.where(np.abs(x - point) < 1e-12 * (np.abs(eta[0]) + np.exp(eta[1])), point, x)
        return x

    def fingerprint(self) -> str:
        """Text that changes when the user's functions do."""
        arguments = [1.0] * (3 + len(self.shapes))
        with own_options():
            traces = [jax.make_jaxpr(f)(*arguments) for f in (self.user_log_density, self.user_cdf)]
        return repr((self.shapes, self.bounds, [(str(t), t.consts) for t in traces]))
