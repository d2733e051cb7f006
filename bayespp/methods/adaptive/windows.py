"""Which past observations a forecast may train on. Windows count days, not rows."""

from typing import NamedTuple

import numpy as np

from bayespp.arrays import UniqueRows, concatenate_ranges, positions_by_code
from bayespp.table.times import DAY

NO_WINDOW = -1
_GROUP_SPAN = 2**38  # seconds; more than any two times lie apart


class Windows(NamedTuple):
    """Each window is a few stretches of `order`."""

    order: np.ndarray
    starts: np.ndarray  # (windows, stretches)
    lengths: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.lengths.sum(axis=1)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        return self.order[
            concatenate_ranges(self.starts[chosen].ravel(), self.lengths[chosen].ravel())
        ]


class Choice(NamedTuple):
    """The distinct windows, and which one each row to predict uses."""

    windows: Windows
    window: np.ndarray  # (targets,): its number, or `NO_WINDOW`
    chains: list[np.ndarray]  # if windows build on each other: each group's, in time order

    def holds_own(self, codes: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Whether each target's window holds a row with the target's own code."""
        order = self.windows.order
        stride = len(order) + 1
        marks = np.sort(codes[order] * stride + np.arange(len(order)))
        has_window = self.window != NO_WINDOW
        own = self.window[has_window]
        first = codes[targets][has_window, None] * stride + self.windows.starts[own]
        last = first + self.windows.lengths[own]  # (targets, stretches)
        found = np.zeros(len(targets), dtype=bool)
        found[has_window] = (np.searchsorted(marks, last) > np.searchsorted(marks, first)).any(1)
        return found


def _moments(group: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    return group.astype(np.int64) * _GROUP_SPAN + np.round(seconds).astype(np.int64)


class Timeline(NamedTuple):
    """The observed rows, ordered by group and then by valid time."""

    order: np.ndarray
    group: np.ndarray
    moments: np.ndarray

    @classmethod
    def of(cls, known: np.ndarray, group: np.ndarray, valid: np.ndarray) -> "Timeline":
        moments = _moments(group[known], valid[known])
        order = np.argsort(moments, kind="stable")
        return cls(known[order], group[known][order], moments[order])

    def _upto(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.moments, moments, side="right")

    def around(
        self, group: np.ndarray, run: np.ndarray, valid: np.ndarray, days: int, years: int
    ) -> Choice:
        """The `days` before each run, and around its date in earlier `years`, up to the run."""
        run = _moments(group, run)
        valid = _moments(group, valid)
        starts = [self._upto(run - days * DAY)]
        ends = [self._upto(run)]
        oldest = valid - round(365.25 * years) * DAY
        for back in range(1, years + 1):
            middle = valid - round(365.25 * back) * DAY
            end = np.minimum(self._upto(middle + days * DAY), starts[-1])
            starts.append(np.minimum(self._upto(np.maximum(middle - days * DAY, oldest) - 1), end))
            ends.append(end)
        windows = UniqueRows.from_columns(*starts, *ends)
        first = np.column_stack(starts)[windows.first]
        last = np.column_stack(ends)[windows.first]
        return Choice(Windows(self.order, first, last - first), windows.inverse, chains=[])

    def daily(self, group: np.ndarray, run: np.ndarray, days: int, least: int) -> Choice:
        """A window at each day's first observation, if it has at least `least` rows.

        A target takes the last one that ended in the `days` before its run.
        """
        offset = self.group.astype(np.int64) * _GROUP_SPAN
        firsts = np.unique(offset + (self.moments - offset) // DAY, return_index=True)[1]
        starts = self._upto(self.moments[firsts] - days * DAY)
        lengths = self._upto(self.moments[firsts]) - starts
        enough = lengths >= least
        ended = self.moments[firsts[enough]]
        run = _moments(group, run)
        latest = np.searchsorted(ended, run, side="right") - 1
        is_recent = latest >= np.searchsorted(ended, run - days * DAY, side="right")
        return Choice(
            Windows(self.order, starts[enough, None], lengths[enough, None]),
            np.where(is_recent, latest, NO_WINDOW),
            chains=positions_by_code(self.group[firsts[enough]]),
        )
