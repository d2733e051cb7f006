"""Distributions made from others."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from bayespp.families.transform import Transform
from bayespp.forecast.distribution import KNOT_LEVELS, Distribution


@dataclass(frozen=True)
class Derived(Distribution):
    inner: Distribution

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: np.ndarray) -> "Derived":
        return replace(self, inner=self.inner.take(rows))

    @property
    def chunk_rows(self) -> int:  # type: ignore[override]
        return self.inner.chunk_rows

    @property
    def largest_log_scale(self) -> float:
        return self.inner.largest_log_scale


@dataclass(frozen=True)
class BackTransformed(Derived):
    """The response in its own units. Under a power, what lies below 0 is a point mass at 0."""

    transform: Transform

    @property
    def support(self) -> tuple[float, float]:
        low, high = (
            float(f"{end:.13g}") for end in self.transform.backward(np.array(self.inner.support))
        )
        return low, high

    def _backward(self, z: np.ndarray) -> np.ndarray:
        """Rounding must not move a point mass off its bound."""
        on_bounds = [z == end for end in self.inner.support]
        return np.select(on_bounds, self.support, self.transform.backward(z))

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return np.clip(self.transform.forward(x), -1e100, 1e100)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < self.transform.least, 0.0, self.inner.cdf(self._forward(x)))

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < self.transform.least, 1.0, self.inner.survival(self._forward(x)))

    def mass(self, x: np.ndarray) -> np.ndarray:
        return np.where(x <= self.transform.least, self.cdf(x), self.inner.mass(self._forward(x)))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        mass = self.mass(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = self.inner.log_density(self._forward(x)) + self.transform.log_slope(x)
            return np.where((mass > 0) | (x <= self.transform.least), np.log(mass), density)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self._backward(self.inner.quantile(p))

    def draw(self, u: np.ndarray) -> np.ndarray:
        return self._backward(self.inner.draw(u))

    def knots(self) -> np.ndarray:
        """More knots lead down to the least value, where the CDF rises infinitely steeply."""
        least = self.transform.least
        knots = np.minimum(self.transform.backward(self.inner.knots()), 1e100)
        second = np.sort(np.where(knots > least, knots, knots.max(axis=1, keepdims=True)))[:, 1:2]
        return np.hstack([knots, least + (second - least) * 5.0 ** -np.arange(1, 6)])


@dataclass(frozen=True)
class _Moved(Derived):
    shift: np.ndarray  # (rows, 1)
    factor: np.ndarray

    def take(self, rows: np.ndarray) -> "_Moved":
        return type(self)(self.inner.take(rows), self.shift[rows], self.factor[rows])


@dataclass(frozen=True)
class Affine(_Moved):
    """`shift + factor · Y`."""

    def _undo(self, x: np.ndarray) -> np.ndarray:
        return (x - self.shift) / self.factor

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self.inner.cdf(self._undo(x))

    def survival(self, x: np.ndarray) -> np.ndarray:
        return self.inner.survival(self._undo(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.inner.mass(self._undo(x))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self.inner.log_density(self._undo(x)) - np.log(self.factor) * (self.mass(x) == 0)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.shift + self.factor * self.inner.quantile(p)

    def draw(self, u: np.ndarray) -> np.ndarray:
        return self.shift + self.factor * self.inner.draw(u)

    def knots(self) -> np.ndarray:
        return self.shift + self.factor * self.inner.knots()

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self.factor * self.inner.crps(self._undo(y))

    def mean(self) -> np.ndarray:
        return self.shift + self.factor * self.inner.mean()


@dataclass(frozen=True)
class Scaled(Affine):
    """Without a shift, so that a bound at 0 stays."""

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.inner.support[0] >= 0 else -math.inf, math.inf


@dataclass(frozen=True)
class Tilted(_Moved):
    """The normal score Φ⁻¹(F(Y)) gets a new mean and sd. Bounds and point masses stay in place."""

    @property
    def support(self) -> tuple[float, float]:
        return self.inner.support

    def _tilt(self, p: np.ndarray) -> np.ndarray:
        return ndtr((ndtri(np.clip(p, 0, 1)) - self.shift) / self.factor)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._tilt(self.inner.cdf(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        upto = self.inner.cdf(x)
        return self._tilt(upto) - self._tilt(upto - self.inner.mass(x))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        # On a bound without mass the score is infinite, and with it the change; so it is capped.
        z = np.clip(ndtri(self.inner.cdf(x)), -5, 5)
        mass = self.mass(x)
        change = (z**2 - ((z - self.shift) / self.factor) ** 2) / 2 - np.log(self.factor)
        return np.where(
            mass > 0, np.log(np.maximum(mass, 1e-300)), self.inner.log_density(x) + change
        )

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.inner.quantile(ndtr(np.clip(self.shift + self.factor * ndtri(p), -8, 8)))

    def knots(self) -> np.ndarray:
        return np.hstack([self.inner.knots(), self.quantile(KNOT_LEVELS)])


@dataclass(frozen=True)
class Mixture(Distribution):
    """F = Σ wᵢ Fᵢ."""

    components: tuple[Distribution, ...]
    weights: np.ndarray

    chunk_rows = 256

    def __len__(self) -> int:
        return len(self.components[0])

    def take(self, rows: np.ndarray) -> "Mixture":
        return replace(self, components=tuple(part.take(rows) for part in self.components))

    @property
    def support(self) -> tuple[float, float]:
        return joint_support(self.components)

    def _average(self, values: list[np.ndarray]) -> np.ndarray:
        return np.tensordot(self.weights, values, axes=1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._average([part.cdf(x) for part in self.components]), 1.0)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._average([part.survival(x) for part in self.components]), 1.0)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._average([part.mass(x) for part in self.components])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        logs = [part.log_density(x) for part in self.components]
        mass = self.mass(x)
        with np.errstate(divide="ignore"):
            density = logsumexp(logs, axis=0, b=self.weights[:, None, None])
            return np.where(mass > 0, np.log(mass), density)

    def knots(self) -> np.ndarray:
        return np.hstack([part.knots() for part in self.components])

    def mean(self) -> np.ndarray:
        return self._average([part.mean() for part in self.components])


def joint_support(parts: tuple[Distribution, ...]) -> tuple[float, float]:
    lows, highs = zip(*[part.support for part in parts] or [(-math.inf, math.inf)], strict=True)
    return min(lows), max(highs)
