"""Distributions given by values: ensemble members, or quantiles."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayespp.forecast.distribution import Distribution, count_below, pick

_TAIL = np.array([0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.003])
PERCENT_HALVES = np.arange(1, 200) / 200
FINE_LEVELS = np.concatenate([_TAIL, PERCENT_HALVES, 1 - _TAIL[::-1]])
_TINY = 1e-150  # stands for a length of 0, so that it can divide


@dataclass(frozen=True)
class Ensemble(Distribution):
    """Equal mass on each member. Rows are sorted, with any missing members last."""

    members: np.ndarray  # (rows, members)
    lower: float = -math.inf  # of the response, where that is known

    def __len__(self) -> int:
        return len(self.members)

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, math.inf

    def take(self, rows: np.ndarray) -> "Ensemble":
        return replace(self, members=self.members[rows])

    @property
    def _size(self) -> np.ndarray:
        return np.isfinite(self.members).sum(axis=1, keepdims=True)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return count_below(self.members, x, inclusive=True) / self._size

    def survival(self, x: np.ndarray) -> np.ndarray:
        return (self._size - count_below(self.members, x, inclusive=True)) / self._size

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
        errors = self.members - y
        size = self._size
        signs = 2 * np.arange(errors.shape[1]) - size + 1
        spread = np.nansum(signs * errors, axis=1, keepdims=True) / (size * partners)
        return np.nansum(np.abs(errors), axis=1, keepdims=True) / size - spread

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self._crps(y, self._size)

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        return self._crps(y, np.where(self._size > 1, self._size - 1, np.nan))


class _Tail(NamedTuple):
    """The exponential part beyond the first or the last quantile."""

    direction: int  # −1 or 1
    start: np.ndarray  # (rows, 1)
    probability: float
    decay: np.ndarray  # (rows, 1): the length over which the density falls by e
    bound: float

    def probability_beyond(self, x: np.ndarray) -> np.ndarray:
        return self.probability * np.exp(-np.abs(x - self.start) / self.decay)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.log(self.probability / self.decay) - np.abs(x - self.start) / self.decay

    def offset(self, beyond: np.ndarray) -> np.ndarray:
        """From the start to the point with this probability beyond it; 0 outside the tail."""
        decay = np.where(self.decay > _TINY, self.decay, 0)
        return self.direction * decay * np.maximum(np.log(self.probability / beyond), 0)

    @property
    def room(self) -> np.ndarray:
        """From the start to the bound, in lengths of decay."""
        return np.abs(self.bound - self.start) / self.decay


class _Tails(NamedTuple):
    lower: _Tail
    upper: _Tail


class _Segment(NamedTuple):
    """The straight piece of the CDF between two quantiles. Each array is (rows, points)."""

    start: np.ndarray
    level: np.ndarray  # at the start
    density: np.ndarray


@dataclass(frozen=True)
class Quantiles(Distribution):
    """A CDF that is straight between quantiles, with exponential tails.

    Each tail continues the density of the last interval (Quiñonero-Candela et al., as used by
    Kirkwood et al. 2021). Tied quantiles are a point mass; so is a tail's part beyond a bound.
    """

    levels: np.ndarray  # (levels,), rising
    values: np.ndarray  # (rows, levels)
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

    def _tail(self, direction: int, probability: float, bound: float) -> _Tail:
        outermost = 0 if direction < 0 else len(self.levels) - 1
        inner = outermost - direction
        start = self.values[:, [outermost]]
        slope = (start - self.values[:, [inner]]) / (self.levels[outermost] - self.levels[inner])
        decay = np.maximum(probability * slope, _TINY)
        return _Tail(direction, start, probability, decay, bound)

    def _tails(self) -> _Tails:
        return _Tails(
            lower=self._tail(direction=-1, probability=self.levels[0], bound=self.lower),
            upper=self._tail(direction=1, probability=1 - self.levels[-1], bound=self.upper),
        )

    def _segment(self, found: np.ndarray) -> _Segment:
        """The one that ends at the quantile numbered `found`."""
        left = np.clip(found - 1, 0, len(self.levels) - 2)
        start = pick(self.values, left)
        width = np.maximum(pick(self.values, left + 1) - start, _TINY)
        return _Segment(start, level=self.levels[left], density=np.diff(self.levels)[left] / width)

    def _cdf(self, x: np.ndarray, inclusive: bool) -> np.ndarray:
        found = count_below(self.values, x, inclusive)
        segment = self._segment(found)
        between = segment.level + segment.density * (x - segment.start)
        tails = self._tails()
        below = tails.lower.probability_beyond(x)
        above = tails.upper.probability_beyond(x)
        if inclusive:  # a tail of no length is a point mass
            above = np.where(self.values[:, -1:] == self.values[:, -2:-1], 0.0, above)
            outside = [x < self.lower, x >= self.upper]
        else:
            below = np.where(self.values[:, :1] == self.values[:, 1:2], 0.0, below)
            outside = [x <= self.lower, x > self.upper]
        cases = [*outside, found == 0, found == len(self.levels)]
        return np.select(cases, [0.0, 1.0, below, 1 - above], between)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._cdf(x, inclusive=True)

    def mass(self, x: np.ndarray) -> np.ndarray:
        jump = self._cdf(x, inclusive=True) - self._cdf(x, inclusive=False)
        return np.where(jump > 1e-12, jump, 0.0)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        found = count_below(self.values, x, inclusive=True)
        mass = self.mass(x)
        tails = self._tails()
        below = tails.lower.log_density(x)
        above = tails.upper.log_density(x)
        cases = [
            (x < self.lower) | (x > self.upper),
            mass > 0,
            found == 0,
            found == len(self.levels),
        ]
        choices = [-np.inf, np.log(np.maximum(mass, 1e-300)), below, above]
        result = np.select(cases, choices, np.log(self._segment(found).density))
        return np.where(result < -1e100, -np.inf, result)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        position = np.interp(p, self.levels, np.arange(len(self.levels)))
        left = np.minimum(position.astype(int), len(self.levels) - 2)
        start = pick(self.values, left)
        x = start + (position - left) * (pick(self.values, left + 1) - start)
        tails = self._tails()
        x = x + tails.lower.offset(p) + tails.upper.offset(1 - p)
        return np.clip(x, self.lower, self.upper)

    def knots(self) -> np.ndarray:
        steps = 2.0 ** np.arange(6)
        in_tails = [tail.start + tail.direction * tail.decay * steps for tail in self._tails()]
        return np.clip(np.hstack([self.values, *in_tails]), self.lower, self.upper)

    def mean(self) -> np.ndarray:
        total = (self.values[:, 1:] + self.values[:, :-1]) / 2 @ np.diff(self.levels)[:, None]
        for tail in self._tails():
            tail_mean = tail.start - tail.direction * tail.decay * np.expm1(-tail.room)
            total += tail.probability * tail_mean
        return total

    def crps(self, y: np.ndarray) -> np.ndarray:
        inside = np.clip(y, self.lower, self.upper)
        # Each segment rises from (a, p) to (b, q), and y splits it at the level r.
        a = self.values[:, :-1]
        b = self.values[:, 1:]
        p = self.levels[:-1]
        q = self.levels[1:]
        split = np.clip(inside, a, b)
        r = p + (q - p) * (split - a) / np.maximum(b - a, _TINY)
        below = (split - a) * (p * p + p * r + r * r)
        above = (b - split) * ((1 - r) ** 2 + (1 - r) * (1 - q) + (1 - q) ** 2)
        total = (below + above).sum(axis=1, keepdims=True) / 3 + np.abs(y - inside)
        for tail in self._tails():
            beyond = np.maximum(tail.direction * (inside - tail.start), 0)
            total += beyond + 2 * tail.probability * tail.decay * np.expm1(-beyond / tail.decay)
            total -= tail.probability**2 * tail.decay / 2 * np.expm1(-2 * tail.room)
        return total
