"""Forecasts that are given as quantiles, fixed grids of quantile levels, and the pinball loss.

Methods such as quantile regression forests predict a set of quantiles for each row of a table. The
level of a quantile is its cumulative probability, such as 0.5 for the median.
`QuantileDistribution` interpolates and extrapolates the quantiles, so that probabilities and scores
can be computed. CRPS is the continuous ranked probability score, ∫ (F(x) − 1{x ≥ y})² dx.

In the shapes of arrays, each row is one forecast, and "points" is the number of values or quantile
levels at which each row is evaluated.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import SpecError
from bayespp.forecast.distribution import Distribution, count_below, take_per_row
from bayespp.table.arguments import as_floats

# The 199 levels 0.005, 0.01, ..., 0.995.
HALF_PERCENT_LEVELS = np.arange(1, 200) / 200
# Those levels and six more in each tail, which makes 211.
_TAIL_LEVELS = np.array([0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.003])
FINE_LEVELS = np.concatenate([_TAIL_LEVELS, HALF_PERCENT_LEVELS, 1 - _TAIL_LEVELS[::-1]])
# The levels 0.005, 0.015, ..., 0.995 in the shape (1, 100), for integrals by the midpoint rule.
MIDPOINT_LEVELS = (np.arange(100)[None] + 0.5) / 100

_MIN_LENGTH = 1e-150  # This replaces a distance of 0 in a denominator.
_MIN_POINT_MASS = 1e-12  # A smaller jump of the CDF is a rounding error.


def validate_levels(levels: ArrayLike) -> np.ndarray:
    """Return a user's quantile levels as a 1-D array, after checking that they are in (0, 1)."""
    values = np.atleast_1d(as_floats(levels, "levels"))
    if values.ndim != 1 or not ((values > 0) & (values < 1)).all():
        raise SpecError(
            "Quantile levels must be a number or a flat list of numbers strictly between 0 and 1, "
            f"such as 0.9, but got {values}."
        )
    return values


def pinball_loss(error: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Return the pinball loss (1{error > 0} − level) · error of a quantile at the given level.

    The error is the quantile minus the observation. Twice the integral of this loss over all
    levels is the CRPS.
    """
    return error * pinball_slope(error, level)


def pinball_slope(error: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Return the derivative of `pinball_loss` with respect to the quantile."""
    return (error > 0) - level


class _ExponentialTail(NamedTuple):
    """The part of a distribution below its first quantile or above its last one.

    Attributes:
        direction: −1 for the lower tail, and 1 for the upper tail.
        start: the outermost quantile, of the shape (rows, 1).
        probability: the probability beyond `start`.
        scale: the distance over which the density falls by a factor of e, of the shape (rows, 1).
            A scale of 0, which makes the tail a point mass, is stored as `_MIN_LENGTH`.
        bound: the variable's lower bound for the lower tail, and its upper bound for the upper
            tail. It may be infinite.
    """

    direction: int
    start: np.ndarray
    probability: float
    scale: np.ndarray
    bound: float

    def probability_beyond(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of lying further out than a point x in the tail."""
        return self.probability * np.exp(-np.abs(x - self.start) / self.scale)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density at a point x in the tail."""
        return np.log(self.probability / self.scale) - np.abs(x - self.start) / self.scale

    def quantile_offset(self, probability_beyond: np.ndarray) -> np.ndarray:
        """Return the signed distance from `start` to the point with this probability beyond it.

        The result is 0 if that point is not in the tail.
        """
        scale = np.where(self.scale > _MIN_LENGTH, self.scale, 0)
        return self.direction * scale * np.maximum(np.log(self.probability / probability_beyond), 0)

    @property
    def scaled_distance_to_bound(self) -> np.ndarray:
        """The distance from `start` to `bound`, divided by `scale`."""
        return np.abs(self.bound - self.start) / self.scale


class _CdfSegment(NamedTuple):
    """The linear part of a CDF between two quantiles. Each array has the shape (rows, points).

    Attributes:
        start: the lower of the two quantiles.
        level: the value of the CDF at `start`.
        density: the slope of the CDF.
    """

    start: np.ndarray
    level: np.ndarray
    density: np.ndarray


@dataclass(frozen=True)
class QuantileDistribution(Distribution):
    """A distribution whose CDF is linear between given quantiles, and has exponential tails.

    Each tail starts with the density between the two outermost quantiles at its end. This is the
    construction of Quiñonero-Candela et al., which Kirkwood et al. (2021) also use. Equal quantiles
    form a point mass, and the part of a tail beyond a bound forms a point mass on that bound. The
    methods take values x or quantile levels p of the shape (rows, points), and return that shape.

    Attributes:
        levels: at least two increasing levels, of the shape (levels,).
        values: the quantiles, of the shape (rows, levels). They are sorted and within the bounds.
        lower: the lower bound of the variable.
        upper: the upper bound of the variable.
    """

    levels: np.ndarray
    values: np.ndarray
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def from_unsorted(
        cls, levels: np.ndarray, values: np.ndarray, bounds: tuple[float, float]
    ) -> "QuantileDistribution":
        """Create the distribution from quantiles that may be out of order or beyond `bounds`."""
        return cls(levels, np.clip(np.sort(values, axis=1), *bounds), *bounds)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "QuantileDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, values=self.values[rows])

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of the variable."""
        return self.lower, self.upper

    def _tail(self, direction: int, probability: float, bound: float) -> _ExponentialTail:
        """Return one tail, with the scale that makes the density continuous where it starts."""
        outer = 0 if direction < 0 else len(self.levels) - 1
        inner = outer - direction  # This is the neighbouring quantile, towards the centre.
        start = self.values[:, [outer]]
        level_difference = self.levels[outer] - self.levels[inner]
        inverse_density = (start - self.values[:, [inner]]) / level_difference
        scale = np.maximum(probability * inverse_density, _MIN_LENGTH)
        return _ExponentialTail(direction, start, probability, scale, bound)

    def _tails(self) -> tuple[_ExponentialTail, _ExponentialTail]:
        """Return the lower tail and the upper tail."""
        return (
            self._tail(direction=-1, probability=self.levels[0], bound=self.lower),
            self._tail(direction=1, probability=1 - self.levels[-1], bound=self.upper),
        )

    def _segment(self, n_below: np.ndarray) -> _CdfSegment:
        """Return the linear part of the CDF in which each point lies, or else the nearest one.

        `n_below` is the number of quantiles below each point.
        """
        left = np.clip(n_below - 1, 0, len(self.levels) - 2)
        # `take_per_row` is `np.take_along_axis` along the second axis.
        start = take_per_row(self.values, left)
        width = np.maximum(take_per_row(self.values, left + 1) - start, _MIN_LENGTH)
        return _CdfSegment(start, self.levels[left], density=np.diff(self.levels)[left] / width)

    def _probability_below(self, x: np.ndarray, inclusive: bool) -> np.ndarray:
        """Return P(Y ≤ x) if `inclusive` is true, and otherwise P(Y < x)."""
        n_below = count_below(self.values, x, inclusive)  # This counts the quantiles below x.
        segment = self._segment(n_below)
        interpolated = segment.level + segment.density * (x - segment.start)
        lower_tail, upper_tail = self._tails()
        below = lower_tail.probability_beyond(x)
        above = upper_tail.probability_beyond(x)
        # If the two outermost quantiles are equal, their tail is a point mass with nothing beyond.
        if inclusive:
            above = np.where(self.values[:, -1:] == self.values[:, -2:-1], 0.0, above)
            outside_bounds = [x < self.lower, x >= self.upper]
        else:
            below = np.where(self.values[:, :1] == self.values[:, 1:2], 0.0, below)
            outside_bounds = [x <= self.lower, x > self.upper]
        conditions = [*outside_bounds, n_below == 0, n_below == len(self.levels)]
        return np.select(conditions, [0.0, 1.0, below, 1 - above], interpolated)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return self._probability_below(x, inclusive=True)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is the jump of the CDF at x."""
        jump = self.cdf(x) - self._probability_below(x, inclusive=False)
        return np.where(jump > _MIN_POINT_MASS, jump, 0.0)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, or log P(Y = x) at a point mass."""
        n_below = count_below(self.values, x, inclusive=True)
        mass = self.mass(x)
        lower_tail, upper_tail = self._tails()
        conditions = [
            (x < self.lower) | (x > self.upper),
            mass > 0,
            n_below == 0,
            n_below == len(self.levels),
        ]
        choices = [
            -np.inf,
            np.log(np.maximum(mass, 1e-300)),
            lower_tail.log_density(x),
            upper_tail.log_density(x),
        ]
        result = np.select(conditions, choices, np.log(self._segment(n_below).density))
        # Beyond a tail of scale 0, dividing by `_MIN_LENGTH` gives a huge value in place of −∞.
        return np.where(result < -1e100, -np.inf, result)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Interpolate linearly between the given quantiles, and use the tails beyond them."""
        fractional_index = np.interp(p, self.levels, np.arange(len(self.levels)))
        left = np.minimum(fractional_index.astype(int), len(self.levels) - 2)
        start = take_per_row(self.values, left)
        x = start + (fractional_index - left) * (take_per_row(self.values, left + 1) - start)
        lower_tail, upper_tail = self._tails()
        x = x + lower_tail.quantile_offset(p) + upper_tail.quantile_offset(1 - p)
        return np.clip(x, self.lower, self.upper)

    def knots(self) -> np.ndarray:
        """Return points between which the CDF is smooth, for numerical integration.

        They are the quantiles, and points in each tail at 1, 2, 4, ..., 32 times its scale.
        """
        multiples = 2.0 ** np.arange(6)
        in_tails = [tail.start + tail.direction * tail.scale * multiples for tail in self._tails()]
        return np.clip(np.hstack([self.values, *in_tails]), self.lower, self.upper)

    def mean(self) -> np.ndarray:
        """Return the exact mean, of the shape (rows, 1).

        It is the probability-weighted sum of the midpoints between neighbouring quantiles and of
        the tails' means. A tail's mean lies scale · (1 − exp(−d)) beyond its start, where d is
        `scaled_distance_to_bound`.
        """
        midpoints = (self.values[:, 1:] + self.values[:, :-1]) / 2
        total = midpoints @ np.diff(self.levels)[:, None]
        for tail in self._tails():
            # `expm1` is negative here, so subtracting the offset moves away from the centre.
            offset = tail.direction * tail.scale * np.expm1(-tail.scaled_distance_to_bound)
            total += tail.probability * (tail.start - offset)
        return total

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the exact CRPS. The observations y and the result have the shape (rows, 1).

        Between two neighbouring quantiles a and b, the CDF rises from p to q. Let c be y clipped to
        this segment, and r the CDF at c. The segment then contributes

            ((c − a) (p² + p r + r²) + (b − c) ((1 − r)² + (1 − r) (1 − q) + (1 − q)²)) / 3.

        Suppose that a tail has the probability P, the scale s and the scaled distance d to its
        bound, and that y lies a distance e ≥ 0 beyond its start (e is 0 if y is not in the tail).
        The tail then contributes

            e − 2 P s (1 − exp(−e / s)) + P² s (1 − exp(−2 d)) / 2.

        An observation outside the bounds is clipped to them, and its distance from them is added.
        """
        clipped = np.clip(y, self.lower, self.upper)
        a, b = self.values[:, :-1], self.values[:, 1:]
        p, q = self.levels[:-1], self.levels[1:]
        c = np.clip(clipped, a, b)
        r = p + (q - p) * (c - a) / np.maximum(b - a, _MIN_LENGTH)
        below = (c - a) * (p * p + p * r + r * r)
        above = (b - c) * ((1 - r) ** 2 + (1 - r) * (1 - q) + (1 - q) ** 2)
        total = (below + above).sum(axis=1, keepdims=True) / 3 + np.abs(y - clipped)
        for tail in self._tails():
            excess = np.maximum(tail.direction * (clipped - tail.start), 0)
            distance = tail.scaled_distance_to_bound
            total += excess + 2 * tail.probability * tail.scale * np.expm1(-excess / tail.scale)
            total -= tail.probability**2 * tail.scale / 2 * np.expm1(-2 * distance)
        return total
