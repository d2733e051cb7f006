"""Correlate short blocks of a time series of observations with a forecast at several lags.

The argument `series` holds the observations of a DataFrame of weather forecasts as one time series
per station. Its arrays `times` (in seconds) and `observed` hold the stations one after another, and
`series.bounds` gives the index at which each station starts, followed by the total length. An
*entry* is a position in these arrays, and so stands for one station at one valid time.

A *block* is a few consecutive days of one station's series, at regular time steps. Arrays of blocks
have the axes (time steps, blocks), with NaN for missing values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespp.checks.series import ObservationSeries, segment_bounds
from bayespp.checks.statistics import nearest_quantiles
from bayespp.table.columns import evenly_spaced
from bayespp.table.times import DAY, HOUR

# A block lasts about as long as a weather system takes to pass, so that the forecast's bias is
# nearly constant within it. It is longer if that is needed for `_MIN_BLOCK_STEPS` time steps.
_BLOCK_DURATION = 4 * DAY
_MIN_BLOCK_STEPS = 10
_MIN_PAIRS = 5  # A correlation of fewer pairs of observation and forecast means nothing.
_SAMPLE_ENTRIES = 2000  # The time step is estimated from this many intervals.
# Blocks are processed several at a time, with about this many values, which fit in the CPU's cache.
_VALUES_PER_ITERATION = 2**15


class Blocks(NamedTuple):
    """The blocks of all series, one series after another and each in order of time.

    Attributes:
        step: the time step in seconds.
        stations: the index of each block's station, counting from 0 in the order of `series`.
        entries: the entry at each time step of each block, or -1 if there is none.
        observed: the observation at each time step of each block.
    """

    step: float
    stations: np.ndarray
    entries: np.ndarray
    observed: np.ndarray

    @property
    def size(self) -> int:
        """The number of blocks."""
        return len(self.stations)

    def select(self, numbers: np.ndarray) -> "Blocks":
        """Return the blocks whose indices are in `numbers`."""
        return Blocks(
            self.step, self.stations[numbers], self.entries[:, numbers], self.observed[:, numbers]
        )

    def forecasts(self, series: ObservationSeries, name: str) -> np.ndarray:
        """Return the DataFrame's forecast column `name`, with the axes (time steps, blocks).

        If several lead times forecast an entry, the shortest one that has a value is used.
        """
        values = series.forecasts(name, np.maximum(self.entries.ravel(), 0))
        return np.where(self.entries >= 0, values.reshape(self.entries.shape), np.nan)


def arrange_blocks(series: ObservationSeries) -> Blocks | None:
    """Cut the series into blocks, and leave out those with fewer than `_MIN_PAIRS` entries.

    The result is None if no block remains, if there are fewer than `_MIN_BLOCK_STEPS` intervals
    between entries, or if the time step exceeds a day.

    The time step is the lower quartile of the intervals between entries, so that occasional missing
    times do not affect it. It is rounded to whole hours, and is at least one hour. If several
    entries fall on one time step, only the first is used.
    """
    times = series.times
    # `evenly_spaced(a, n)` selects at most n elements of `a`, at regular distances.
    intervals = evenly_spaced(times[1:], _SAMPLE_ENTRIES) - evenly_spaced(
        times[:-1], _SAMPLE_ENTRIES
    )
    intervals = np.sort(intervals[intervals > 0])
    if len(intervals) < _MIN_BLOCK_STEPS:
        return None
    step = float(max(round(nearest_quantiles(intervals, 0.25)[0] / HOUR), 1) * HOUR)
    if step > DAY:
        return None
    length = max(int(_BLOCK_DURATION // step), _MIN_BLOCK_STEPS)
    steps = ((times - times.min()) / step + 0.5).astype(int)
    block_numbers = steps // length
    is_new_block = block_numbers[1:] != block_numbers[:-1]
    is_new_block[series.bounds[1:-1] - 1] = True
    bounds = segment_bounds(is_new_block)  # The first entry of each block, then the total length.
    sizes = bounds[1:] - bounds[:-1]
    # Leaving out the blocks with too few entries also limits the memory for sparse data.
    has_enough_entries = sizes >= _MIN_PAIRS
    count = np.count_nonzero(has_enough_entries)
    if not count:
        return None
    is_used = has_enough_entries.repeat(sizes)
    is_used[1:] &= is_new_block | (steps[1:] != steps[:-1])
    # These are the positions of the entries in a flattened array of shape (time steps, blocks).
    positions = (steps - block_numbers * length) * count + (has_enough_entries.cumsum() - 1).repeat(
        sizes
    )
    entries = np.full((length, count), -1)
    entries.ravel()[positions[is_used]] = np.flatnonzero(is_used)
    observed = np.where(entries >= 0, series.observed[entries], np.nan)
    stations = series.bounds.searchsorted(bounds[:-1][has_enough_entries], side="right") - 1
    return Blocks(step, stations, entries, observed)


def lagged_correlations(
    y: np.ndarray, x: np.ndarray, lags: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of y[t] with x[t − lag] in each block, and its number of pairs.

    `y` and `x` have the axes (time steps, blocks), and the lags are in time steps. Both results
    have the axes (lags, blocks). The correlation is 0 if there are fewer than `_MIN_PAIRS` pairs in
    which neither value is missing, or if y or x is constant.
    """
    length, count = y.shape
    correlations, pairs = np.empty((2, len(lags), count))
    blocks_per_iteration = _VALUES_PER_ITERATION // length
    for start in range(0, count, blocks_per_iteration):
        selection = np.s_[:, start : start + blocks_per_iteration]
        y_powers, x_powers = _powers(y[selection]), _powers(x[selection])
        # sums[i, j] is the sum of yⁱ xʲ over the time steps that have both values.
        sums = np.empty((3, 3, len(lags), y_powers.shape[2]))
        for index, lag in enumerate(lags):
            y_part = y_powers[:, max(lag, 0) : length + min(lag, 0)]
            x_part = x_powers[:, max(-lag, 0) : length + min(-lag, 0)]
            sums[:, :, index] = np.einsum("itb,jtb->ijb", y_part, x_part)
        n = sums[0, 0]
        # The covariance and the variances have a factor n², which cancels in the correlation.
        covariance = n * sums[1, 1] - sums[1, 0] * sums[0, 1]
        y_variance, x_variance = n * sums[2, 0] - sums[1, 0] ** 2, n * sums[0, 2] - sums[0, 1] ** 2
        # A variance that is tiny compared with the sum of squares is only rounding error.
        is_valid = (y_variance > 1e-9 * sums[2, 0]) & (x_variance > 1e-9 * sums[0, 2])
        is_valid &= n >= _MIN_PAIRS
        norms = np.sqrt(np.where(is_valid, y_variance * x_variance, np.inf))
        correlations[selection] = covariance / norms
        pairs[selection] = n
    return correlations, pairs


def _powers(values: np.ndarray) -> np.ndarray:
    """Stack the powers 0, 1 and 2 of blocks of values, with zeros where a value is missing.

    Each block's minimum is subtracted first, so that sums of squares lose no precision.
    """
    powers = np.empty((3, *values.shape))
    powers[0] = ~np.isnan(values)
    np.fmax(values - np.fmin.reduce(values, axis=0), 0.0, out=powers[1])
    np.square(powers[1], out=powers[2])
    return powers
