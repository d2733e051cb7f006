"""Compute the CDFs of distributions of which only the density or the probability mass is known.

There is one distribution for each row, where a row is one forecast. `tabulate` returns their CDFs
as a table, and `TabulatedDistribution` derives quantiles and scores from it. The steps are:

1. A distribution of integers is summed upward from its lower bound, which is exact. The other steps
   are needed only if that takes too many terms, or if the distribution is continuous.
2. Point masses are found where the density at a candidate value differs from that on both sides.
3. The rest of the probability is located. The support is mapped to the real line by a sinh, an
   exponential or a logistic function of a coordinate t, which removes singularities on the bounds.
   A wide grid of t is moved repeatedly to the quantiles that the previous grid implies.
4. That grid is subdivided, and the density is integrated by the trapezoidal rule. The CDF is then
   typically accurate to 1e-4. If the total probability is not 1, a finer grid is tried, and an
   error is raised if that fails too.

The table of a row does not depend on the other rows. Values x have the shape (rows, points).
`count_below` is a `np.searchsorted` in each row, and `take_per_row` indexes each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, ndtr, ndtri

from bayespp.errors import DataError
from bayespp.forecast.distribution import Distribution, count_below, take_per_row

RowFunction = Callable[[np.ndarray], np.ndarray]  # This maps values x to results of their shape.

_TERMS_PER_BLOCK = 16
_MAX_TERMS = 1024  # A distribution of integers is summed exactly if this many terms suffice.
# The first grid reaches t = ±670, near the limit of `exp`. The shift keeps it off round numbers.
_FIRST_GRID = np.sinh(np.linspace(-7.2, 7.2, 96) + 0.0123)
_NORMAL_SCORES = np.linspace(-6.5, 6.5, 64)  # Later grids lie at the quantiles with these scores.
_MAX_SCORE_GAP = 0.8  # A grid is good enough if its normal scores are at most this far apart.
_MAX_GRID_MOVES = 10
_SUBDIVISIONS = 8
_FINE_SUBDIVISIONS = 32
_TOTAL_TOLERANCE = 1e-3  # The total probability must be this close to 1.
_LAST_TOTAL_TOLERANCE = 1e-2  # This applies on the finer grid.
_MIXTURE_POINTS = 4096  # `mix_rows` aims for a table of this size.


class ResponseSummary(NamedTuple):
    """Facts about past observations, which tell `tabulate` where to start searching.

    Attributes:
        centre: their mean.
        spread: their standard deviation, or 1 if they are all equal.
        common_values: 0 and the values that were repeated most often, which may be point masses.
    """

    centre: float
    spread: float
    common_values: tuple[float, ...]

    @classmethod
    def from_observations(cls, y: np.ndarray) -> "ResponseSummary":
        """Summarize finite observations."""
        values, counts = np.unique(y, return_counts=True)
        most_frequent = np.argsort(-counts, kind="stable")[:2]
        repeated = values[most_frequent[counts[most_frequent] > 1]]
        return cls(float(y.mean()), float(y.std()) or 1.0, (0.0, *repeated.tolist()))


class RowDensities(NamedTuple):
    """The distributions that are to be tabulated.

    Attributes:
        log_density: the log density, or the log probability of an integer or of a point mass.
        lower: the lower bound of each row, of shape (rows, 1). It may be infinite.
        upper: the upper bound.
        is_discrete: whether the distributions are of integers.
        summary: facts about past observations.
    """

    log_density: RowFunction
    lower: np.ndarray
    upper: np.ndarray
    is_discrete: bool
    summary: ResponseSummary

    def point_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return candidate positions and their masses, mostly 0, each of shape (rows, candidates).

        For integers, the mass is the excess over the probability of the neighbouring integer.
        """
        common = np.tile(self.summary.common_values, (len(self.lower), 1))
        points = np.hstack([self.lower, self.upper, common])
        points = np.sort(np.where(np.isfinite(points), points, 0.0), axis=1)
        is_first = np.diff(points, axis=1, prepend=-np.inf) > 0
        step = 1.0 if self.is_discrete else 1e-9 * (np.abs(points) + self.summary.spread)
        values = self.log_density(np.hstack([points - step, points, points + step]))
        before, at, after = np.split(values, 3, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.is_discrete:
                excess = np.exp(at) - np.exp(np.where(points < self.upper, after, before))
                # A smooth mass function changes slowly wherever it is not summed exactly.
                return points, np.where(is_first & (excess > 0.5 * np.exp(at)), excess, 0.0)
            jumps = (np.abs(at - before) > 1e-3) & (np.abs(at - after) > 1e-3) & (at <= 0)
            return points, np.where(is_first & jumps, np.exp(at), 0.0)

    def from_coordinate(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map t to x inside the support, and return x and log(dx/dt).

        An integer n is treated as the interval from n to n + 1.
        """
        centre, spread, _ = self.summary
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        lower = np.where(has_lower, self.lower, 0.0)
        upper = np.where(has_upper, self.upper + self.is_discrete, 0.0)
        cases = [has_lower & has_upper, has_lower, has_upper]
        with np.errstate(all="ignore"):
            bounded = lower + (upper - lower) * expit(t)
            maps = [bounded, lower + spread * np.exp(t), upper - spread * np.exp(-t)]
            log_slope = np.log(upper - lower) + log_expit(t) + log_expit(-t)
            log_slopes = [log_slope, np.log(spread) + t, np.log(spread) - t]
            return (
                np.select(cases, maps, centre + spread * np.sinh(t)),
                np.select(cases, log_slopes, np.log(spread / 2) + np.logaddexp(t, -t)),
            )

    def first_grid(self) -> np.ndarray:
        """Return values of t that cover the support, without overflowing an infinite end."""
        limit = np.log((1e15 if self.is_discrete else 1e80) / self.summary.spread)
        low = np.where(np.isfinite(self.lower), -np.inf, -limit)
        return np.clip(_FIRST_GRID, low, np.where(np.isfinite(self.upper), np.inf, limit))


@dataclass(frozen=True)
class TabulatedDistribution(Distribution):
    """A distribution whose CDF is linear between tabulated points.

    Attributes:
        points: the sorted values x, of shape (rows, points). A point mass is a step between two
            adjacent floating-point numbers.
        probabilities: the CDF at those values, which rises from 0 to 1.
        is_discrete: whether the distribution is one of integers. The CDF is then interpolated at
            the integer part of x.
    """

    points: np.ndarray
    probabilities: np.ndarray
    is_discrete: bool

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: np.ndarray) -> "TabulatedDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, points=self.points[rows], probabilities=self.probabilities[rows])

    def with_rows(self, rows: np.ndarray, new: "TabulatedDistribution") -> "TabulatedDistribution":
        """Return a copy in which the rows at the given positions are those of `new`."""
        width = max(self.points.shape[1], new.points.shape[1])
        points, probabilities = _widen(self.points, width), _widen(self.probabilities, width)
        points[rows] = _widen(new.points, width)
        probabilities[rows] = _widen(new.probabilities, width)
        return replace(self, points=points, probabilities=probabilities)

    def mix_rows(self, weights: np.ndarray) -> "TabulatedDistribution":
        """Return the mixture of all rows as a single row. The weights must add up to 1."""
        scores = np.linspace(-6, 6, max(_MIXTURE_POINTS // len(self), 13))
        quantiles = np.unique(self.quantile(ndtr(scores)[None]))
        # A quantile may be a point mass, whose jump needs a point on either side.
        before = quantiles - 1 if self.is_discrete else np.nextafter(quantiles, -np.inf)
        points = np.union1d(before, quantiles)
        cumulative = np.zeros(len(points))
        for weight, xs, ys in zip(weights, self.points, self.probabilities, strict=True):
            cumulative += weight * np.interp(points, xs, ys)
        probabilities = (cumulative - cumulative[0]) / (cumulative[-1] - cumulative[0])
        return replace(self, points=points[None], probabilities=probabilities[None])

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values."""
        return self.is_discrete

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        x = np.floor(x) if self.is_discrete else x
        return _interpolate(self.points, self.probabilities, x, takes_last=True)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return the jump of the CDF at x."""
        return self.cdf(x) - self.cdf(np.nextafter(x, -np.inf))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Raise an error, because the density that was tabulated is more accurate."""
        raise NotImplementedError

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the smallest x for which the CDF is at least p."""
        p = p * (1 - 1e-13)  # This keeps a rounding error from selecting the next integer.
        x = _interpolate(self.probabilities, self.points, p, takes_last=False)
        # Within a jump of the CDF, the interpolated value can lie below the position of the jump.
        above = np.floor(x) + 1 if self.is_discrete else np.nextafter(x, np.inf)
        x = np.floor(x) if self.is_discrete else x
        return np.where(self.cdf(x) >= p, x, above)

    def knots(self) -> np.ndarray:
        """Return the tabulated points, between which the CDF is smooth."""
        return self.points


def _interpolate(xs: np.ndarray, ys: np.ndarray, x: np.ndarray, takes_last: bool) -> np.ndarray:
    """Interpolate linearly in each row, with constant values beyond the ends of the sorted `xs`.

    If several of the `xs` equal x, `takes_last` decides between the last and the first of them.
    """
    count = count_below(xs, x, inclusive=takes_last)
    left, right = np.maximum(count - 1, 0), np.minimum(count, xs.shape[1] - 1)
    x_left, y_left = take_per_row(xs, left), take_per_row(ys, left)
    width = take_per_row(xs, right) - x_left
    with np.errstate(over="ignore"):
        fraction = np.clip((x - x_left) / np.where(width > 0, width, 1.0), 0, 1)
    return y_left + fraction * (take_per_row(ys, right) - y_left)


def tabulate_quickly(densities: RowDensities) -> tuple[TabulatedDistribution, np.ndarray]:
    """Tabulate each row's CDF without trying a finer grid, and return where that succeeded."""
    row_count = len(densities.lower)
    points, cumulative = np.zeros((2, row_count, 1))
    is_summed = np.zeros(row_count, dtype=bool)
    if densities.is_discrete and np.isfinite(densities.lower).all():
        points, cumulative, is_summed = _sum_probabilities(densities)
    if not is_summed.all():
        masses = densities.point_masses()
        t = _subdivide(_locate(densities, masses), _SUBDIVISIONS)
        new_points, new_cumulative = _integrate(densities, masses, t)
        points = _replace_rows(points, new_points, ~is_summed)
        cumulative = _replace_rows(cumulative, new_cumulative, ~is_summed)
    is_right = np.abs(cumulative[:, -1:] - 1) < _TOTAL_TOLERANCE
    probabilities = cumulative / np.where(is_right, cumulative[:, -1:], 1.0)
    return TabulatedDistribution(points, probabilities, densities.is_discrete), is_right[:, 0]


def tabulate(densities: RowDensities, cdf: RowFunction | None = None) -> TabulatedDistribution:
    """Tabulate the CDF of each row.

    Args:
        densities: the distributions.
        cdf: their exact CDF, if it is known. It can be far slower than the density, so it is used
            only if the first integration fails.

    Raises:
        DataError: the total probability of a row is not 1.
    """
    table, is_right = tabulate_quickly(densities)
    if is_right.all():
        return table
    masses = densities.point_masses()
    # The first grid may reveal a narrow mode that was overlooked.
    t = np.sort(np.hstack([_locate(densities, masses), densities.first_grid()]))
    subdivisions = _FINE_SUBDIVISIONS if cdf is None else _SUBDIVISIONS
    points, cumulative = _integrate(densities, masses, _subdivide(t, subdivisions))
    if cdf is not None:
        cumulative = np.maximum.accumulate(cdf(points), axis=1)
        cumulative[:, 0] = 0
    totals = np.where(is_right, 1.0, cumulative[:, -1])[:, None]
    is_wrong = ~(np.abs(totals - 1) < _LAST_TOTAL_TOLERANCE)
    if is_wrong.any():
        raise DataError(
            f"The probabilities of a forecast distribution add up to {totals[is_wrong][0]:.3g} "
            "instead of 1. Make sure that its `log_prob` is normalized and that its `support` is "
            "right. A point mass must lie at 0, on a bound of the support, or at the most common "
            "observation, and `log_prob` must give its log probability."
        )
    finer = replace(table, points=points, probabilities=cumulative / totals)
    return table.with_rows(np.flatnonzero(~is_right), finer.take(np.flatnonzero(~is_right)))


def _subdivide(t: np.ndarray, parts: int) -> np.ndarray:
    """Divide each interval of a sorted grid of shape (rows, points) into equal parts."""
    steps = np.diff(t)[..., None] * np.arange(parts) / parts
    return np.hstack([(t[:, :-1, None] + steps).reshape(len(t), -1), t[:, -1:]])


def _widen(table: np.ndarray, width: int) -> np.ndarray:
    """Repeat the last column of a table until it has at least the given width."""
    return np.pad(table, ((0, 0), (0, max(width - table.shape[1], 0))), "edge")


def _replace_rows(old: np.ndarray, new: np.ndarray, is_replaced: np.ndarray) -> np.ndarray:
    """Take some rows from `new`, after widening either table by repeating its last column."""
    return np.where(is_replaced[:, None], _widen(new, old.shape[1]), _widen(old, new.shape[1]))


def _sum_probabilities(densities: RowDensities) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return integers from below the lower bound, the CDF there, and whether each row is done."""
    lower = densities.lower
    points, terms = [lower - 1], [np.zeros_like(lower)]
    total = np.zeros(len(lower))
    is_done = np.zeros(len(lower), dtype=bool)
    for start in range(0, _MAX_TERMS, _TERMS_PER_BLOCK):
        x = lower + start + np.arange(_TERMS_PER_BLOCK)
        terms.append(np.where(is_done[:, None], 0.0, np.exp(densities.log_density(x))))
        points.append(np.where(is_done[:, None], points[-1][:, -1:], x))
        total += terms[-1].sum(axis=1)
        is_exhausted = (total > 1 - 1e-6) & (terms[-1][:, -1] < 1e-13)
        is_done |= is_exhausted | (x[:, -1] >= densities.upper[:, 0])
        if is_done.all():
            break
    is_done |= total > 1 - 1e-6
    return np.hstack(points), np.hstack(terms).cumsum(axis=1), is_done


def _smooth_log_density(
    densities: RowDensities, masses: tuple[np.ndarray, np.ndarray], x: np.ndarray
) -> np.ndarray:
    """Return the log density without the point masses, or the log probability of integers x."""
    points, mass = masses
    if not densities.is_discrete:
        is_inside = (x > densities.lower) & (x < densities.upper)  # Rounding can reach a bound.
        values = densities.log_density(x)
        return np.where(is_inside & (values < np.inf), values, -np.inf)
    on_mass = ((x[..., None] == points[:, None]) & (mass[:, None] > 0)).any(axis=-1)
    return densities.log_density(x + on_mass * np.where(x < densities.upper, 1, -1))


def _trapezoids(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the integral of the values from the first t to each t, by the trapezoidal rule."""
    areas = np.diff(t) * (values[:, 1:] + values[:, :-1]) / 2
    return np.pad(areas.cumsum(axis=1), ((0, 0), (1, 0)))


def _locate(densities: RowDensities, masses: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return values of t near the quantiles at `_NORMAL_SCORES`, not counting point masses."""
    t = densities.first_grid()
    is_done = np.zeros(len(t), dtype=bool)
    for _ in range(_MAX_GRID_MOVES):
        x, log_slope = densities.from_coordinate(t)
        x = np.minimum(np.floor(x), densities.upper) if densities.is_discrete else x
        log_values = _smooth_log_density(densities, masses, x) + log_slope
        # Dividing by the largest value lets the grid approach a peak at which it has no point yet.
        largest = np.maximum(log_values.max(axis=1, keepdims=True), -1e300)
        cumulative = _trapezoids(np.exp(log_values - largest), t)
        fractions = cumulative / np.maximum(cumulative[:, -1:], 1e-300)
        scores = np.clip(ndtri(fractions), _NORMAL_SCORES[0], _NORMAL_SCORES[-1])
        # Many points can have an extreme score. The innermost of them become the new ends.
        moved = np.hstack(
            [
                _interpolate(scores, t, _NORMAL_SCORES[None, :-1], takes_last=True),
                _interpolate(scores, t, _NORMAL_SCORES[None, -1:], takes_last=False),
            ]
        )
        t = np.where(is_done[:, None], t[:, : moved.shape[1]], moved)
        is_done |= np.diff(scores).max(axis=1) < _MAX_SCORE_GAP
        if is_done.all():
            break
    return t


def _integrate(
    densities: RowDensities, masses: tuple[np.ndarray, np.ndarray], t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted points x and the probability up to each, from a fine grid of t."""
    x, log_slope = densities.from_coordinate(t)
    points, mass = masses
    if densities.is_discrete:
        x = np.minimum(np.floor(x), densities.upper)
        terms = np.exp(_smooth_log_density(densities, masses, x))
        # This sums a function that is linear between the points, and is exact for adjacent ones.
        cumulative = _trapezoids(terms, x) + (terms + terms[:, :1]) / 2
        x, cumulative = np.hstack([x[:, :1] - 1, x]), np.pad(cumulative, ((0, 0), (1, 0)))
        before = points - 1
    else:
        cumulative = _trapezoids(np.exp(_smooth_log_density(densities, masses, x) + log_slope), t)
        before = np.nextafter(points, -np.inf)
    # A candidate without mass is moved to the first point, where it changes nothing.
    steps = [np.where(mass > 0, values, x[:, :1]) for values in (before, points)]
    merged = np.sort(np.hstack([x, *steps]))
    jumps = ((merged[..., None] >= points[:, None]) * mass[:, None]).sum(axis=-1)
    return merged, _interpolate(x, cumulative, merged, takes_last=True) + jumps
