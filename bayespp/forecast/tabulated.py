"""Compute the CDFs of distributions of which only the density or the probability mass is known.

There is one distribution for each row, where a row is one forecast. `tabulate` returns a *table*,
which holds each row's CDF at a grid of points, as a `TabulatedDistribution`. The steps are:

1. For a distribution of integers, the probabilities are summed upward from its lower bound, which
   is exact. The other steps are needed only if that bound is infinite, if the sum takes too many
   terms, or if the distribution is continuous.
2. The bounds, 0 and the most frequent past observations are the *candidates* for point masses. A
   candidate is a point mass if `log_density` there differs from its values on both sides.
3. A grid is placed where the rest of the probability lies. A coordinate t on the real line is
   mapped to the support by a sinh, an exponential or a logistic function, which removes
   singularities on the bounds. A wide grid of t is moved repeatedly to the quantiles that the
   previous grid implies.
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

# A function such as a log density or a CDF. Its argument and result have the shape (rows, points).
RowFunction = Callable[[np.ndarray], np.ndarray]

_TERMS_PER_CALL = 16  # The probabilities of this many integers are evaluated at a time.
_MAX_TERMS = 1024  # A distribution of integers is summed exactly if this many terms suffice.
# The first grid reaches t = ±670, near where `exp` overflows. The small shift keeps its points
# away from round values of x, at which there may be a point mass.
_FIRST_GRID = np.sinh(np.linspace(-7.2, 7.2, 96) + 0.0123)
# The normal score of x is Φ⁻¹(CDF(x)). A grid is moved to the points that have these scores.
_NORMAL_SCORES = np.linspace(-6.5, 6.5, 64)
_MAX_SCORE_GAP = 0.8  # A grid stops moving once adjacent normal scores differ by less than this.
_MAX_GRID_MOVES = 10
_SUBDIVISIONS = 8
_FINE_SUBDIVISIONS = 32
_TOTAL_TOLERANCE = 1e-3  # The total probability must be this close to 1.
_FINE_TOTAL_TOLERANCE = 1e-2  # This applies on the finer grid.
_MIXTURE_POINTS = 4096  # `mix_rows` aims to use about this many quantiles from all rows.


class ResponseSummary(NamedTuple):
    """Statistics of past observations, which set the first grid and the candidate point masses.

    Attributes:
        centre: their mean.
        spread: their standard deviation, or 1 if they are all equal.
        common_values: 0 and the two most frequent observed values, if those occur more than once.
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
        summary: the mean, the standard deviation and the most frequent values of past observations.
    """

    log_density: RowFunction
    lower: np.ndarray
    upper: np.ndarray
    is_discrete: bool
    summary: ResponseSummary

    def point_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates and their probabilities, each of shape (rows, candidates).

        The probability is 0 for a candidate that is not a point mass. For a distribution of
        integers, it is the excess over the probability of the neighbouring integer.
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
                # A distribution that is too wide to be summed exactly has nearly equal
                # probabilities at adjacent integers, so a large excess must be a point mass.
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
        """Return the first grid of t, clipped so that x cannot overflow if it is unbounded."""
        limit = np.log((1e15 if self.is_discrete else 1e80) / self.summary.spread)
        low = np.where(np.isfinite(self.lower), -np.inf, -limit)
        return np.clip(_FIRST_GRID, low, np.where(np.isfinite(self.upper), np.inf, limit))


@dataclass(frozen=True)
class TabulatedDistribution(Distribution):
    """A distribution whose CDF is linear between tabulated points.

    Attributes:
        points: the sorted values x, of shape (rows, points). At a point mass, the CDF jumps between
            two adjacent floating-point numbers.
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
        """Raise an error, because `RowDensities.log_density` is more accurate than the table."""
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
    """Tabulate each row's CDF without trying a finer grid.

    The second result is a mask of the rows whose total probability is close to 1. The CDFs of the
    other rows are not valid.
    """
    row_count = len(densities.lower)
    points, cumulative = np.zeros((2, row_count, 1))
    is_summed = np.zeros(row_count, dtype=bool)
    if densities.is_discrete and np.isfinite(densities.lower).all():
        points, cumulative, is_summed = _sum_probabilities(densities)
    if not is_summed.all():
        masses = densities.point_masses()
        t = _subdivide(_fit_grid_to_quantiles(densities, masses), _SUBDIVISIONS)
        new_points, new_cumulative = _integrate(densities, masses, t)
        points = _replace_rows(points, new_points, ~is_summed)
        cumulative = _replace_rows(cumulative, new_cumulative, ~is_summed)
    sums_to_one = np.abs(cumulative[:, -1:] - 1) < _TOTAL_TOLERANCE
    probabilities = cumulative / np.where(sums_to_one, cumulative[:, -1:], 1.0)
    return TabulatedDistribution(points, probabilities, densities.is_discrete), sums_to_one[:, 0]


def tabulate(densities: RowDensities, cdf: RowFunction | None = None) -> TabulatedDistribution:
    """Tabulate the CDF of each row.

    Args:
        densities: the distributions.
        cdf: their exact CDF, if it is known. It can be far slower than the density, so it is used
            only if the first integration fails.

    Raises:
        DataError: the total probability of a row is not 1.
    """
    table, sums_to_one = tabulate_quickly(densities)
    if sums_to_one.all():
        return table
    masses = densities.point_masses()
    # The points of the first grid are added, in case the moved grid has missed a narrow mode.
    t = np.sort(np.hstack([_fit_grid_to_quantiles(densities, masses), densities.first_grid()]))
    subdivisions = _FINE_SUBDIVISIONS if cdf is None else _SUBDIVISIONS
    points, cumulative = _integrate(densities, masses, _subdivide(t, subdivisions))
    if cdf is not None:
        cumulative = np.maximum.accumulate(cdf(points), axis=1)
        cumulative[:, 0] = 0
    totals = np.where(sums_to_one, 1.0, cumulative[:, -1])[:, None]
    has_failed = ~(np.abs(totals - 1) < _FINE_TOTAL_TOLERANCE)
    if has_failed.any():
        # The message is for a user who wrote a NumPyro distribution. Its method `log_prob` supplies
        # the log density, and its attribute `support` supplies the bounds.
        raise DataError(
            f"The probabilities of a forecast distribution add up to {totals[has_failed][0]:.3g} "
            "instead of 1. Make sure that its `log_prob` is normalized and that its `support` is "
            "right. A point mass must lie at 0, on a bound of the support, or at the most common "
            "observation, and `log_prob` must give its log probability."
        )
    finer = replace(table, points=points, probabilities=cumulative / totals)
    return table.with_rows(np.flatnonzero(~sums_to_one), finer.take(np.flatnonzero(~sums_to_one)))


def _subdivide(t: np.ndarray, parts: int) -> np.ndarray:
    """Divide each interval of a sorted grid of shape (rows, points) into equal parts."""
    steps = np.diff(t)[..., None] * np.arange(parts) / parts
    return np.hstack([(t[:, :-1, None] + steps).reshape(len(t), -1), t[:, -1:]])


def _widen(matrix: np.ndarray, width: int) -> np.ndarray:
    """Repeat the last column of a matrix until it has at least the given width."""
    return np.pad(matrix, ((0, 0), (0, max(width - matrix.shape[1], 0))), "edge")


def _replace_rows(old: np.ndarray, new: np.ndarray, is_replaced: np.ndarray) -> np.ndarray:
    """Take the rows in `is_replaced` from `new` and the others from `old`, at a common width."""
    return np.where(is_replaced[:, None], _widen(new, old.shape[1]), _widen(old, new.shape[1]))


def _sum_probabilities(densities: RowDensities) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the probabilities of consecutive integers, starting one below the lower bound.

    Returns:
        The integers, the CDF at them, and a mask of the rows whose sum reached the upper bound or a
        total of nearly 1.
    """
    lower = densities.lower
    points, terms = [lower - 1], [np.zeros_like(lower)]
    total = np.zeros(len(lower))
    is_done = np.zeros(len(lower), dtype=bool)
    for start in range(0, _MAX_TERMS, _TERMS_PER_CALL):
        x = lower + start + np.arange(_TERMS_PER_CALL)
        terms.append(np.where(is_done[:, None], 0.0, np.exp(densities.log_density(x))))
        points.append(np.where(is_done[:, None], points[-1][:, -1:], x))
        total += terms[-1].sum(axis=1)
        has_negligible_tail = (total > 1 - 1e-6) & (terms[-1][:, -1] < 1e-13)
        is_done |= has_negligible_tail | (x[:, -1] >= densities.upper[:, 0])
        if is_done.all():
            break
    is_done |= total > 1 - 1e-6
    return np.hstack(points), np.hstack(terms).cumsum(axis=1), is_done


def _smooth_log_density(
    densities: RowDensities, masses: tuple[np.ndarray, np.ndarray], x: np.ndarray
) -> np.ndarray:
    """Return the log density without the point masses, or the log probability of integers x.

    `masses` is the result of `RowDensities.point_masses`. An integer that is a point mass gets the
    log probability of its neighbour.
    """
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


def _fit_grid_to_quantiles(
    densities: RowDensities, masses: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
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
        # Many points can have a clipped score. The innermost of them become the ends of the grid.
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
    around_jumps = [np.where(mass > 0, values, x[:, :1]) for values in (before, points)]
    merged = np.sort(np.hstack([x, *around_jumps]))
    jumps = ((merged[..., None] >= points[:, None]) * mass[:, None]).sum(axis=-1)
    return merged, _interpolate(x, cumulative, merged, takes_last=True) + jumps
