"""Select the training window of each forecast, for the schemes of Lang et al. (2020).

The `SlidingWindow` model fits a regression to a *window* of recent rows for each forecast. The
length of a window is measured in days, so gaps in the data leave it with fewer rows. The *classic*
scheme uses the most recent days. The *plus* scheme adds the same season of earlier years. The
*regularized* scheme has one window per day, and starts the optimization for each from the previous
day's regression coefficients. This module also uses the following terms:

- The *table* has one row per weather forecast, with the matching observation. A row's *valid time*
  is the time that it forecasts.
- A *target* is a row that is to be predicted. Its *cutoff* is the time of the last observation that
  it may use, which is the start of its weather model run minus the time that observations take to
  arrive. It always precedes the target's valid time.
- A *group* consists of the rows that share their values in the model's `by` columns, such as one
  station's, and is trained separately. Groups are numbered from 0, and a window never holds rows of
  two groups.
- The *timeline* is the list of rows that are available for training, sorted by group and then by
  valid time. The rows of one group in an interval of time are therefore a *range* of consecutive
  positions in it.

All times are in seconds since 1970.
"""

from typing import NamedTuple

import numpy as np

from bayespp.arrays import UniqueRows, concatenate_ranges, positions_by_code
from bayespp.inference.likelihood.batch import Tiling
from bayespp.table.times import DAY

NO_WINDOW = -1  # The window number of a target that has no window.
# A sort key is the integer group × spacing + time, so the keys of consecutive groups lie this many
# seconds apart. That is about 8,700 years, so the keys of two groups never overlap.
_GROUP_KEY_SPACING = 2**38
_DAYS_PER_YEAR = 365.25


class TrainingWindows(NamedTuple):
    """A set of windows, each of which consists of one or more disjoint ranges of the timeline.

    Attributes:
        timeline_rows: the position in the table of each row of the timeline.
        starts: the position in the timeline at which each range starts, of shape (windows, ranges).
        lengths: the number of rows in each range, of shape (windows, ranges).
    """

    timeline_rows: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each window."""
        return self.lengths.sum(axis=1)

    def table_rows(self, window_numbers: np.ndarray) -> np.ndarray:
        """Return the positions in the table of the given windows' rows, window after window."""
        starts = self.starts[window_numbers].ravel()
        lengths = self.lengths[window_numbers].ravel()
        # `concatenate_ranges` joins `arange(start, start + length)` for all the ranges.
        return self.timeline_rows[concatenate_ranges(starts, lengths)]

    def tile(self, window_numbers: np.ndarray, weights: np.ndarray | None) -> Tiling:
        """Return the rows of some windows as a `Tiling`, so that they can be fitted together.

        A `Tiling` holds the row positions and weights of each window, padded to fixed array sizes.
        `weights` has the case weight of each row of the table, or is None if each counts once.
        """
        rows = self.table_rows(window_numbers)
        row_weights = None if weights is None else weights[rows]
        return Tiling.from_lengths(self.sizes[window_numbers], rows, row_weights)

    def count_days(self, day: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        """Return the number of days on which each window has a row for which `is_counted` is true.

        Both arguments have one value per row of the timeline. `day` numbers the calendar days, and
        never decreases. A day that is divided between two ranges of a window counts twice.
        """
        positions = np.flatnonzero(is_counted)
        if not len(positions):
            return np.zeros(len(self.starts), dtype=int)
        day_ranks = np.cumsum(np.diff(day[positions], prepend=day[positions[0]]) != 0)
        # These are the first and the last counted row of each range, as indices into `positions`.
        first = np.searchsorted(positions, self.starts)
        last = np.searchsorted(positions, self.starts + self.lengths) - 1
        days = day_ranks[last] - day_ranks.take(first, mode="clip") + 1
        return np.where(last >= first, days, 0).sum(axis=1)

    def _reduce_ranges(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce `values`, of shape (timeline rows, columns), over each range of each window.

        The result has the shape (columns, ranges, windows). It is arbitrary for an empty range.
        """
        # `reduceat` reduces the rows between each index and the next, so every second result
        # belongs to a range. The others cover the gaps between ranges. Those gaps are short, and so
        # quick to reduce, because the indices list the first range of every window before the
        # second range of any.
        indices = np.stack([self.starts.T, (self.starts + self.lengths).T], axis=-1).ravel()
        # A range can stop at the end of the timeline, and `reduceat` needs a row at every index.
        columns = np.pad(values, ((0, 1), (0, 0))).T.copy()
        reduced = operation.reduceat(columns, indices, axis=1)[:, ::2]
        return reduced.reshape(len(columns), *self.starts.T.shape)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values`, which has one entry per row of the timeline, per window."""
        # Differences of a cumulative sum would lose small values, such as the case weights of old
        # rows, that follow large ones.
        (totals,) = self._reduce_ranges(np.add, values.astype(float)[:, None])
        return totals.sum(axis=0, where=self.lengths.T > 0)

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the minimum and the maximum of each column of `values` in each window.

        `values` has one row per row of the timeline, and both results are (windows, columns).
        """
        has_rows = self.lengths.T > 0
        low = self._reduce_ranges(np.minimum, values)
        high = self._reduce_ranges(np.maximum, values)
        return (
            low.min(axis=1, where=has_rows, initial=np.inf).T,
            high.max(axis=1, where=has_rows, initial=-np.inf).T,
        )


class WindowAssignment(NamedTuple):
    """The distinct windows that must be fitted, and the one that each target uses.

    Attributes:
        windows: the windows.
        window_of_target: the number of each target's window, which is its position in the arrays of
            `windows`, or `NO_WINDOW`.
        sequences: the numbers of each group's windows in time order. The regularized scheme needs
            them, because it starts each window from the coefficients of the previous one. For the
            other schemes, the list is empty.
    """

    windows: TrainingWindows
    window_of_target: np.ndarray
    sequences: list[np.ndarray]

    def take(self, targets: np.ndarray) -> "WindowAssignment":
        """Select some targets by position, and drop the windows that none of them uses.

        Each of the selected targets must have a window.
        """
        numbers, window_of_target = np.unique(self.window_of_target[targets], return_inverse=True)
        rows, starts, lengths = self.windows
        windows = TrainingWindows(rows, starts[numbers], lengths[numbers])
        return WindowAssignment(windows, window_of_target, sequences=[])

    def contains_target_level(self, level_codes: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return whether each target's window has a row in the same category as the target.

        The categories are the levels of one categorical variable. The result is false for a target
        without a window.

        Args:
            level_codes: an integer label for the category of each row of the table.
            targets: the position of each target in the table.
        """
        # Each row of the timeline gets the number label × stride + position, where `stride` exceeds
        # every position. After sorting, the rows of one category in one range are adjacent, so a
        # binary search can count them.
        timeline_rows = self.windows.timeline_rows
        stride = len(timeline_rows) + 1
        numbers = np.sort(level_codes[timeline_rows] * stride + np.arange(len(timeline_rows)))

        has_window = self.window_of_target != NO_WINDOW
        window_numbers = self.window_of_target[has_window]
        target_levels = level_codes[targets][has_window, None]
        starts = target_levels * stride + self.windows.starts[window_numbers]
        stops = starts + self.windows.lengths[window_numbers]  # (targets, ranges)
        counts = np.searchsorted(numbers, stops) - np.searchsorted(numbers, starts)
        contains_level = np.zeros(len(targets), dtype=bool)
        contains_level[has_window] = (counts > 0).any(axis=1)
        return contains_level


def _sort_keys(group: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Combine group numbers and times into integers that sort by group and then by time.

    Adding a number of seconds to a key gives the key of a later time in the same group.
    """
    return group.astype(np.int64) * _GROUP_KEY_SPACING + np.round(seconds).astype(np.int64)


class Timeline(NamedTuple):
    """The rows that are available for training, sorted by group and then by valid time.

    Attributes:
        rows: the position of each row in the table.
        group: the group number of each row.
        keys: the sort key of each row, which `_sort_keys` makes from its group and valid time.
    """

    rows: np.ndarray
    group: np.ndarray
    keys: np.ndarray

    @classmethod
    def from_rows(cls, rows: np.ndarray, group: np.ndarray, valid_time: np.ndarray) -> "Timeline":
        """Sort the rows at the given positions. `group` and `valid_time` cover the whole table."""
        keys = _sort_keys(group[rows], valid_time[rows])
        order = np.argsort(keys, kind="stable")
        return cls(rows[order], group[rows][order], keys[order])

    @property
    def days(self) -> np.ndarray:
        """An integer label for each row's combination of group and date, in increasing order."""
        group_offsets = self.group.astype(np.int64) * _GROUP_KEY_SPACING
        return group_offsets + (self.keys - group_offsets) // DAY

    def _position_after(self, keys: np.ndarray) -> np.ndarray:
        """Return, for each of `keys`, the timeline position of the first row with a larger key."""
        return np.searchsorted(self.keys, keys, side="right")

    def sliding_windows(
        self, group: np.ndarray, cutoff: np.ndarray, valid_time: np.ndarray, days: int, years: int
    ) -> WindowAssignment:
        """Return the windows of the classic scheme, or of the "plus" scheme if `years` is not 0.

        A classic window holds the valid times in (cutoff − days, cutoff]. The "plus" scheme adds
        the `days` days before and after the target's valid date in each earlier year, but reaches
        no further back than `years` years before the target's valid time. Targets whose windows
        have the same ranges share one window.

        Args:
            group: the group number of each target.
            cutoff: the cutoff of each target.
            valid_time: the valid time of each target.
            days: the length of the classic window.
            years: the number of earlier years to include.
        """
        cutoff_keys = _sort_keys(group, cutoff)
        valid_keys = _sort_keys(group, valid_time)
        starts = [self._position_after(cutoff_keys - days * DAY)]
        stops = [self._position_after(cutoff_keys)]
        oldest_keys = valid_keys - round(_DAYS_PER_YEAR * years) * DAY
        for years_back in range(1, years + 1):
            anniversary = valid_keys - round(_DAYS_PER_YEAR * years_back) * DAY
            # Each range stops where the more recent one starts, so that no row is included twice
            # and none lies after the cutoff.
            stop = np.minimum(self._position_after(anniversary + days * DAY), starts[-1])
            first_keys = np.maximum(anniversary - days * DAY, oldest_keys)
            # Subtracting one second includes a row that lies exactly at the start of the range.
            start = self._position_after(first_keys - 1)
            starts.append(np.minimum(start, stop))
            stops.append(stop)
        # `first` and `inverse` are like the `return_index` and `return_inverse` of `np.unique`.
        distinct = UniqueRows.from_columns(*starts, *stops)
        distinct_starts = np.column_stack(starts)[distinct.first]
        distinct_stops = np.column_stack(stops)[distinct.first]
        windows = TrainingWindows(self.rows, distinct_starts, distinct_stops - distinct_starts)
        return WindowAssignment(windows, distinct.inverse, sequences=[])

    def daily_windows(
        self, group: np.ndarray, cutoff: np.ndarray, days: int, min_rows: int
    ) -> WindowAssignment:
        """Return the windows of the regularized scheme, which has one per group and calendar day.

        A day's window holds the `days` days up to and including that day's first valid time. A
        target uses the last window that ended in (cutoff − days, cutoff], if there is one.

        Args:
            group: the group number of each target.
            cutoff: the cutoff of each target.
            days: the length of a window.
            min_rows: windows with fewer rows than this are left out.
        """
        _, first_of_day = np.unique(self.days, return_index=True)
        starts = self._position_after(self.keys[first_of_day] - days * DAY)
        lengths = self._position_after(self.keys[first_of_day]) - starts
        has_enough_rows = lengths >= min_rows
        end_keys = self.keys[first_of_day[has_enough_rows]]

        cutoff_keys = _sort_keys(group, cutoff)
        latest_window = np.searchsorted(end_keys, cutoff_keys, side="right") - 1
        # The latest window is used only if it ended less than `days` days before the cutoff. That
        # also rules out a window of the preceding group, whose sort keys are far smaller.
        first_recent_window = np.searchsorted(end_keys, cutoff_keys - days * DAY, side="right")
        # The windows are sorted by time, so collecting their numbers by group gives the sequences.
        return WindowAssignment(
            TrainingWindows(
                self.rows, starts[has_enough_rows, None], lengths[has_enough_rows, None]
            ),
            np.where(latest_window >= first_recent_window, latest_window, NO_WINDOW),
            sequences=positions_by_code(self.group[first_of_day[has_enough_rows]]),
        )
