"""Distributions given by values: ensemble members, or quantiles."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayespp.forecast.distribution import Distribution, count_below, pick

_TAIL = np.array([0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.003])
FINE_LEVELS = np.concatenate([_TAIL, np.arange(1, 200) / 200, 1 - _TAIL[::-1]])


@dataclass(frozen=True)
class Ensemble(Distribution):
    """Equal mass on each member. Rows are sorted, with any missing members last."""

    members: np.ndarray

    def __len__(self) -> int:
        return len(self.members)

    def take(self, rows: np.ndarray) -> "Ensemble":
        return Ensemble(self.members[rows])

    @property
    def _size(self) -> np.ndarray:
        return np.isfinite(self.members).sum(axis=1, keepdims=True)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return count_below(self.members, x, inclusive=True) / self._size

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self.cdf(x) - count_below(self.members, x) / self._size

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.mass(x))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return pick(self.members, np.maximum(np.ceil(p * self._size - 1e-9).astype(int) - 1, 0))

    def knots(self) -> np.ndarray:
        return np.fmax.accumulate(self.members, axis=1)

    def mean(self) -> np.ndarray:
        return np.nanmean(self.members, axis=1, keepdims=True)

    def _crps(self, y: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """E|X − y| − ½ E|X − X′|, where each member has `partners` to be paired with."""
        errors, size = self.members - y, self._size
        signs = 2 * np.arange(errors.shape[1]) - size + 1
        spread = np.nansum(signs * errors, axis=1, keepdims=True) / (size * partners)
        return np.nansum(np.abs(errors), axis=1, keepdims=True) / size - spread

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self._crps(y, self._size)

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        return self._crps(y, np.where(self._size > 1, self._size - 1, np.nan))


@dataclass(frozen=True)
class Quantiles(Distribution):
    """A CDF that is straight between quantiles, with exponential tails.

    Each tail continues the density of the last interval (Quiñonero-Candela et al., as used by
    Kirkwood et al. 2021). Tied quantiles are a point mass; so is a tail's part beyond a bound.
    """

    levels: np.ndarray
    values: np.ndarray
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def repaired(
        cls, levels: np.ndarray, values: np.ndarray, bounds: tuple[float, float]
    ) -> "Quantiles":
        """Sort quantiles that cross, and move them into the bounds."""
        return cls(levels, np.clip(np.sort(values, axis=1), *bounds), *bounds)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Quantiles":
        return replace(self, values=self.values[rows])

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def _tails(self) -> list[tuple[int, np.ndarray, float, np.ndarray]]:
        """For each tail: its direction, start, probability and length of decay."""
        tails = []
        for sign, end, inner, p in (-1, 0, 1, self.levels[0]), (1, -1, -2, 1 - self.levels[-1]):
            start = self.values[:, [end]]
            slope = (start - self.values[:, [inner]]) / (self.levels[end] - self.levels[inner])
            tails.append((sign, start, p, np.maximum(p * slope, 1e-150)))
        return tails

    def _segment(self, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, its level and the density of the interval that ends at `found`."""
        left = np.clip(found - 1, 0, len(self.levels) - 2)
        start = pick(self.values, left)
        width = np.maximum(pick(self.values, left + 1) - start, 1e-150)
        return start, self.levels[left], np.diff(self.levels)[left] / width

    def _cdf(self, x: np.ndarray, inclusive: bool) -> np.ndarray:
        found = count_below(self.values, x, inclusive)
        start, level, density = self._segment(found)
        below, above = (p * np.exp(-np.abs(x - end) / decay) for _, end, p, decay in self._tails())
        if inclusive:  # a tail of no length is a point mass
            above = np.where(self.values[:, -1:] == self.values[:, -2:-1], 0.0, above)
            outside = [x < self.lower, x >= self.upper]
        else:
            below = np.where(self.values[:, :1] == self.values[:, 1:2], 0.0, below)
            outside = [x <= self.lower, x > self.upper]
        cases = [*outside, found == 0, found == len(self.levels)]
        return np.select(cases, [0.0, 1.0, below, 1 - above], level + density * (x - start))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._cdf(x, inclusive=True)

    def mass(self, x: np.ndarray) -> np.ndarray:
        jump = self._cdf(x, inclusive=True) - self._cdf(x, inclusive=False)
        return np.where(jump > 1e-12, jump, 0.0)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        found, mass = count_below(self.values, x, inclusive=True), self.mass(x)
        below, above = (np.log(p / d) - np.abs(x - end) / d for _, end, p, d in self._tails())
        cases = [
            (x < self.lower) | (x > self.upper),
            mass > 0,
            found == 0,
            found == len(self.levels),
        ]
        choices = [-np.inf, np.log(np.maximum(mass, 1e-300)), below, above]
        result = np.select(cases, choices, np.log(self._segment(found)[2]))
        return np.where(result < -1e100, -np.inf, result)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        position = np.interp(p, self.levels, np.arange(len(self.levels)))
        left = np.minimum(position.astype(int), len(self.levels) - 2)
        start = pick(self.values, left)
        x = start + (position - left) * (pick(self.values, left + 1) - start)
        for (sign, _, tail, decay), beyond in zip(self._tails(), (p, 1 - p), strict=True):
            x = x + sign * np.where(decay > 1e-150, decay, 0) * np.maximum(np.log(tail / beyond), 0)
        return np.clip(x, self.lower, self.upper)

    def knots(self) -> np.ndarray:
        steps = 2.0 ** np.arange(6)
        tails = [end + sign * decay * steps for sign, end, _, decay in self._tails()]
        return np.clip(np.hstack([self.values, *tails]), self.lower, self.upper)

    def mean(self) -> np.ndarray:
        total = (self.values[:, 1:] + self.values[:, :-1]) / 2 @ np.diff(self.levels)[:, None]
        for (sign, end, p, decay), bound in zip(self._tails(), self.support, strict=True):
            total += p * (end - sign * decay * np.expm1(-np.abs(bound - end) / decay))
        return total

    def crps(self, y: np.ndarray) -> np.ndarray:
        inside = np.clip(y, self.lower, self.upper)
        a, b = self.values[:, :-1], self.values[:, 1:]
        p, q = self.levels[:-1], self.levels[1:]
        split = np.clip(inside, a, b)
        r = p + (q - p) * (split - a) / np.maximum(b - a, 1e-150)
        below = (split - a) * (p * p + p * r + r * r)
        above = (b - split) * ((1 - r) ** 2 + (1 - r) * (1 - q) + (1 - q) ** 2)
        total = (below + above).sum(axis=1, keepdims=True) / 3 + np.abs(y - inside)
        for (sign, end, tail, decay), bound in zip(self._tails(), self.support, strict=True):
            beyond = np.maximum(sign * (inside - end), 0)
            total += beyond + 2 * tail * decay * np.expm1(-beyond / decay)
            total -= tail**2 * decay / 2 * np.expm1(-2 * np.abs(bound - end) / decay)
        return total
