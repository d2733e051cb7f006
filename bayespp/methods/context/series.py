"""Look up values in many irregular time series at once, without a loop over the series.

Each series has a label, which is an integer from 0. Times are whole seconds since 1970. A label and
a time are packed into one integer that sorts by label and then by time, so that one binary search
finds a time within any series. An *entry* is one value of a series, with its time, and a *window*
is an interval of time. All arrays are one-dimensional.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

# The lowest bits of a packed integer hold the time, which may lie 544 years on either side of 1970.
_TIME_BITS = 35
_TIME_OFFSET = 2 ** (_TIME_BITS - 1)
# Sums are computed in integer multiples of this. They are then exact, so that a value outside a
# window cannot change the sum within it, not even by a rounding error.
_SUM_RESOLUTION = 2.0**-24


def combine_labels(*columns: np.ndarray) -> np.ndarray:
    """Return labels from 0 that are equal wherever all of the integer `columns` are equal."""
    labels = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels


def _pack(labels: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return integers that sort by label, and then by time."""
    return (labels.astype(np.int64) << _TIME_BITS) + (times.astype(np.int64) + _TIME_OFFSET)


class TimeSeriesSet(NamedTuple):
    """The entries of many time series, sorted by label and time.

    Attributes:
        keys: the packed label and time of each entry.
        times: the time of each entry.
        values: the value of each entry.
    """

    keys: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def from_entries(
        cls, labels: np.ndarray, times: np.ndarray, values: np.ndarray
    ) -> "TimeSeriesSet":
        """Sort the entries, and drop those whose value is NaN.

        A first entry that belongs to no series is added, so that every search has a result.
        """
        rows = np.flatnonzero(~np.isnan(values))
        keys = _pack(labels[rows], times[rows])
        order = np.argsort(keys, kind="stable")
        rows = rows[order]
        return cls(np.r_[-1, keys[order]], np.r_[0, times[rows]], np.r_[0.0, values[rows]])

    def _last_positions(self, labels: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the position of the last entry that does not sort after each label and time."""
        return np.searchsorted(self.keys, _pack(labels, times), side="right") - 1

    def _entries(self, positions: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and values at `positions`, or NaN where the label is another."""
        is_same_series = self.keys[positions] >> _TIME_BITS == labels
        return (
            np.where(is_same_series, self.times[positions], np.nan),
            np.where(is_same_series, self.values[positions], np.nan),
        )

    def latest(self, labels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the time and value of the last entry at or before each time, or NaN for both."""
        return self._entries(self._last_positions(labels, times), labels)

    def interpolate(self, labels: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate linearly within a series, and repeat its first or last value beyond its ends.

        The result is NaN for a series without entries.
        """
        before = self._last_positions(labels, times)
        start, start_value = self._entries(before, labels)
        end, end_value = self._entries(np.minimum(before + 1, len(self.keys) - 1), labels)
        fraction = (times - start) / np.maximum(end - start, 1)
        between = start_value + fraction * (end_value - start_value)
        return np.select([np.isnan(start), np.isnan(end)], [end_value, start_value], between)

    def window_sums(
        self, labels: np.ndarray, after: np.ndarray, until: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum and the number of the values whose time t has `after` < t ≤ `until`.

        `scale` is the typical size of a difference between two values, which sets the precision.
        """
        unit = scale * _SUM_RESOLUTION
        multiples = np.clip(np.round(self.values / unit), -(2.0**52), 2.0**52).astype(np.int64)
        # The cumulative sum may overflow, but the difference of two of its entries is still right.
        totals = np.cumsum(multiples)
        first, last = self._last_positions(labels, after), self._last_positions(labels, until)
        return (totals[last] - totals[first]) * unit, last - first

    def window_means(
        self, labels: np.ndarray, after: np.ndarray, until: np.ndarray, scale: float
    ) -> np.ndarray:
        """Return the mean of the values that `window_sums` adds, or NaN if there are none."""
        sums, counts = self.window_sums(labels, after, until, scale)
        return sums / np.where(counts > 0, counts, np.nan)
