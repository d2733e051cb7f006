"""Censoring and truncation of any base family."""

import math
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import elementwise
from bayespp.families.base import Family, log_tails
from bayespp.families.numerics import log1mexp
from bayespp.families.symmetric import StudentT, Symmetric, standardised


@dataclass(frozen=True)
class Bounded(Family):
    base: Family
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def shape_names(self) -> tuple[str, ...]:
        return self.base.shape_names

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.base.predictor_names

    @property
    def shape_width(self) -> float:
        return self.base.shape_width

    @property
    def is_custom(self) -> bool:
        return self.base.is_custom

    def shape_start(self, unit: np.ndarray) -> list[np.ndarray | float]:
        return self.base.shape_start(unit)

    def shape_values(self, *shapes: np.ndarray) -> list[np.ndarray]:
        return self.base.shape_values(*shapes)

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        return self.base.shape_predictors(*values)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        """Quadrature would cut off a heavy tail that no bound does."""
        if isinstance(self.base, StudentT) and not all(map(math.isfinite, self.support)):
            return elementwise(_mean_with_one_bound, self, *eta)
        return None

    def _outside(self, x: Array, below: float, inside: Array, above: float) -> Array:
        return jnp.where(x < self.lower, below, jnp.where(x >= self.upper, above, inside))


@dataclass(frozen=True)
class Censored(Bounded):
    """Y = min(max(X, l), u): the base's tails become point masses on the bounds.

    With c the observation moved into the bounds and B(x) = ∫ₓ (1 − F)², the CRPS is
    |y − c| + CRPS_base(c) − CRPS_base(l) + B(l) − B(u).

    >>> from bayespp.families.symmetric import Normal
    >>> float(Censored(Normal(), 0.0, math.inf).quantile(np.array(0.3), 0.0, 0.0))
    0.0
    """

    @property
    def point_masses(self) -> tuple[float, ...]:
        return tuple(bound for bound in self.support if math.isfinite(bound))

    @property
    def has_closed_crps(self) -> bool:
        return self.base.has_closed_crps

    def log_density(self, y: Array, *eta: Array) -> Array:
        value = self.base.log_density(y, *eta)
        for bound, log_tail in (
            (self.lower, self.base.log_cdf),
            (self.upper, self.base.log_survival),
        ):
            if math.isfinite(bound):
                value = jnp.where(y == bound, log_tail(jnp.full_like(y, bound), *eta), value)
        return value

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        return self._outside(x, -math.inf, self.base.log_cdf(x, *eta), 0.0)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        return self._outside(x, 0.0, self.base.log_survival(x, *eta), -math.inf)

    def crps(self, y: Array, *eta: Array) -> Array:
        if not self.has_closed_crps:
            return super().crps(y, *eta)
        inside = jnp.clip(y, self.lower, self.upper)
        if math.isfinite(self.lower):
            lower = jnp.full_like(y, self.lower)
            at_y, at_lower = self.base.crps(jnp.stack([inside, lower]), *eta)
            value = (at_y - at_lower) + self.base.area_above(lower, *eta)
        else:
            value = self.base.crps(inside, *eta)
        if math.isfinite(self.upper):
            value -= self.base.area_above(jnp.full_like(y, self.upper), *eta)
        return value + jnp.abs(y - inside)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        return np.clip(self.base.quantile(p, *eta), self.lower, self.upper)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        excess = self.base.mean_excess(self.lower, *eta) if self.upper == math.inf else None
        return super().mean(*eta) if excess is None else self.lower + excess


@dataclass(frozen=True)
class Truncated(Bounded):
    """The base given that it lies between l and u: f(y) / (F(u) − F(l)).

    With s = S/S(l), a = A/S(l) and b = B/S(l)² (see `symmetric`), (1 − s(u))² · CRPS is
    c − l − 2(a(l) − a(c)) + b(l) − b(u) − 2 s(u)(a(c) − a(u)) + s(u)² (u − c).

    >>> from bayespp.families.symmetric import Normal
    >>> wind = Truncated(Normal(), 0.0, math.inf)
    >>> float(elementwise(Truncated.crps, wind, 0.1, -6.0, 0.0).round(7))
    0.0310597
    """

    @property
    def has_closed_crps(self) -> bool:
        return isinstance(self.base, Symmetric)

    def _log_between(
        self, low: Array | float, high: Array | float, eta: tuple[Array, ...]
    ) -> Array:
        """log P(low < X ≤ high), from whichever tail keeps its digits."""
        if isinstance(high, float) and high == math.inf:
            return self.base.log_survival(low + 0 * eta[0], *eta)
        if isinstance(low, float) and low == -math.inf:
            return self.base.log_cdf(high + 0 * eta[0], *eta)
        ends = jnp.stack(jnp.broadcast_arrays(low, high, eta[0])[:2])
        below, above = self.base.log_cdf(ends, *eta), self.base.log_survival(ends, *eta)
        use_upper = above[0] < below[1]
        larger = jnp.where(use_upper, above[0], below[1])
        smaller = jnp.where(use_upper, above[1], below[0])
        is_empty = ~(smaller < larger)  # its logarithm has no derivative
        gap = jnp.where(is_empty, -1.0, smaller - larger)
        return jnp.where(is_empty, -jnp.inf, larger + log1mexp(gap))

    def log_density(self, y: Array, *eta: Array) -> Array:
        return self.base.log_density(y, *eta) - self._log_between(self.lower, self.upper, eta)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        inside = self._log_between(self.lower, x, eta) - self._log_between(*self.support, eta)
        return self._outside(x, -math.inf, jnp.minimum(inside, 0.0), 0.0)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        inside = self._log_between(x, self.upper, eta) - self._log_between(*self.support, eta)
        return self._outside(x, 0.0, jnp.minimum(inside, 0.0), -math.inf)

    def crps(self, y: Array, *eta: Array) -> Array:
        if not isinstance(self.base, Symmetric):
            return super().crps(y, *eta)
        inside = jnp.clip(y, self.lower, self.upper)
        z = standardised(inside, *eta[:2])
        ends = [standardised(end, *eta[:2]) + 0 * z for end in self.support if math.isfinite(end)]
        # Mirror the problem so that the mass lies in the upper tail, where S is accurate.
        if len(ends) == 1:
            points = jnp.stack([ends[0], z]) * (1 if math.isfinite(self.lower) else -1)
        else:
            points = jnp.stack([ends[0], z, ends[1]])
            points = jnp.where(ends[0] + ends[1] < 0, -points[::-1], points)
        log_survival, excess, squared = self.base.tail_areas(points, *eta[2:])
        s = jnp.exp(log_survival - log_survival[0])
        a, b = s * excess, s * s * squared
        value = points[1] - points[0] - 2 * (a[0] - a[1]) + b[0]
        if len(ends) == 2:
            value += s[2] ** 2 * (points[2] - points[1]) - b[2] - 2 * s[2] * (a[1] - a[2])
            value /= (1 - s[2]) ** 2
        return jnp.exp(eta[1]) * value + jnp.abs(y - inside)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        unbounded = {-math.inf: (-np.inf, 0.0), math.inf: (0.0, -np.inf)}
        low, high = (
            unbounded.get(end) or elementwise(log_tails, self.base, end, *eta)
            for end in self.support
        )
        below, above = (np.logaddexp(np.log1p(-p) + low[i], np.log(p) + high[i]) for i in (0, 1))
        x = self.base.tail_quantile(np.minimum(below, above), above < below, *eta)
        return np.clip(x, self.lower, self.upper)


def _mean_with_one_bound(family: Bounded, *eta: Array) -> Array:
    side, bound = (1, family.lower) if math.isfinite(family.lower) else (-1, family.upper)
    z = side * standardised(bound, *eta[:2])
    log_inside, excess, _ = cast(Symmetric, family.base).tail_areas(z, *eta[2:])
    share = jnp.exp(log_inside) if isinstance(family, Censored) else 1.0
    return bound + side * share * jnp.exp(eta[1]) * excess
