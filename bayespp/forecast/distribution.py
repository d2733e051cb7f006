"""What every kind of distribution provides, with numerical defaults.

Points and levels are matrices with one row a case. Nothing here checks input or knows of
missing rows: `Forecast` and `Stack` do that.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from bayespp.errors import SpecError

KNOT_LEVELS = ndtr(np.linspace(-7, 7, 21))[None]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Distribution(ABC):
    chunk_rows = 2048  # how many rows to work on at once

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> "Distribution": ...

    @abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def mass(self, x: np.ndarray) -> np.ndarray:
        """P(Y = x)."""

    @abstractmethod
    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density; at a point mass, the log probability."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def largest_log_scale(self) -> float:
        """Of any row, where that is a parameter at hand; and otherwise −∞."""
        return -math.inf

    def knots(self) -> np.ndarray:
        """Points that span the distribution, between which the CDF is smooth."""
        return self.quantile(KNOT_LEVELS)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(x)

    def pit(self, y: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The CDF, less this share of any jump at y."""
        return np.clip(self.cdf(y) - share * self.mass(y), 0, 1)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Invert the CDF by the Illinois method on normal scores, where it is nearly straight."""
        p = np.broadcast_to(p, (len(self), p.shape[1]))
        knots = np.sort(self.knots(), axis=1)
        at_knots = np.maximum.accumulate(self.cdf(knots), axis=1)
        right = np.minimum(count_below(at_knots, p - 1e-14), knots.shape[1] - 1)
        left = np.maximum(right - 1, 0)

        def miss(cdf: np.ndarray) -> np.ndarray:
            return ndtri(np.clip(cdf, 1e-300, 1 - 1e-16)) - ndtri(p)

        a = pick(knots, left)
        b = pick(knots, right)
        miss_a = miss(pick(at_knots, left))
        miss_b = miss(pick(at_knots - self.mass(knots), right))
        done = (miss_b <= 0) | (miss_a >= 0)  # on a point mass, or beyond the knots
        for _ in range(60):
            if done.all():
                break
            x = np.where(done, b, b - miss_b * (b - a) / np.where(done, 1, miss_b - miss_a))
            miss_x = miss(self.cdf(x))
            crossed = miss_x * miss_b < 0
            a = np.where(crossed, b, a)
            miss_a = np.where(crossed, miss_b, miss_a / 2)
            done |= (np.abs(miss_x) < 1e-8) | (x == b)
            b, miss_b = x, miss_x
        return b

    def draw(self, u: np.ndarray) -> np.ndarray:
        """Turn uniform numbers into samples."""
        return self.quantile(u)

    def _integrate(
        self, integrand: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> np.ndarray:
        points = np.sort(points, axis=1)
        half = np.diff(points, axis=1) / 2
        x = points[:, :-1, None] + half[..., None] * (_NODES + 1)
        values = integrand(x.reshape(len(self), -1)).reshape(x.shape)
        return (values @ _WEIGHTS * half).sum(axis=1, keepdims=True)

    def weighted_crps(self, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """∫ (F(x) − 1{x ≥ y})² dx from `low` to `high`."""
        points = np.clip(np.hstack([self.knots(), y]), low, high)
        return self._integrate(lambda x: (self.cdf(x) - (x >= y)) ** 2, points)

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self.weighted_crps(y, np.array(-np.inf), np.array(np.inf))

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        raise SpecError("The fair CRPS is for ensembles only. Drop `fair=True`.")

    def mean(self) -> np.ndarray:
        median = self.quantile(np.array([[0.5]]))
        points = np.hstack([self.knots(), median])
        return median + self._integrate(lambda x: self.survival(x) - (x < median), points)


def pick(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, positions, axis=1)


def count_below(ordered: np.ndarray, x: np.ndarray, inclusive: bool = False) -> np.ndarray:
    """`searchsorted` in each row. NaN counts as larger than everything."""
    size = ordered.shape[1]
    found = np.zeros((len(ordered), x.shape[1]), dtype=np.intp)
    for step in 2 ** np.arange(size.bit_length())[::-1]:
        value = pick(ordered, np.minimum(found + step, size) - 1)
        found += step * ((found + step <= size) & (value <= x if inclusive else value < x))
    return found
