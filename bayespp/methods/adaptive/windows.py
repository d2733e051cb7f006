"""Which past observations a forecast may train on. Windows count days, not rows."""

from typing import NamedTuple

import numpy as np

from bayespp.arrays import positions_by_code, ranges
from bayespp.table.times import DAY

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
        return self.order[ranges(self.starts[chosen].ravel(), self.lengths[chosen].ravel())]

    def hold(self, codes: np.ndarray, which: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Whether each target's window holds a row with the target's own code."""
        stride = len(self.order) + 1
        marks = np.sort(codes[self.order] * stride + np.arange(len(self.order)))
        found = np.zeros(len(targets), dtype=bool)
        first = codes[targets][which >= 0, None] * stride + self.starts[which[which >= 0]]
        last = first + self.lengths[which[which >= 0]]
        found[which >= 0] = (np.searchsorted(marks, last) > np.searchsorted(marks, first)).any(
            axis=1
        )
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
    ) -> tuple[Windows, np.ndarray]:
        """The distinct windows, and each target's. None reaches past its run."""
        run, valid = _moments(group, run), _moments(group, valid)
        starts, ends = [self._upto(run - days * DAY)], [self._upto(run)]
        oldest = valid - round(365.25 * years) * DAY
        for back in range(1, years + 1):
            middle = valid - round(365.25 * back) * DAY
            ends.append(np.minimum(self._upto(middle + days * DAY), starts[-1]))
            starts.append(
                np.minimum(self._upto(np.maximum(middle - days * DAY, oldest) - 1), ends[-1])
            )
        bounds, which = np.unique(np.column_stack([*starts, *ends]), axis=0, return_inverse=True)
        first, last = np.hsplit(bounds, 2)
        return Windows(self.order, first, last - first), which

    def daily(
        self, group: np.ndarray, run: np.ndarray, days: int, least: int
    ) -> tuple[Windows, list[np.ndarray], np.ndarray]:
        """A window at each day's first observation; each group's chain of them; each target's.

        A target takes the last window that ended in the `days` before its run, or −1.
        """
        day = (
            self.group.astype(np.int64) * _GROUP_SPAN
            + (self.moments - self.group * _GROUP_SPAN) // DAY
        )
        steps = np.unique(day, return_index=True)[1]
        starts, ends = self._upto(self.moments[steps] - days * DAY), self._upto(self.moments[steps])
        enough = ends - starts >= least
        steps, starts, ends = steps[enough], starts[enough], ends[enough]
        run = _moments(group, run)
        which = np.searchsorted(self.moments[steps], run, side="right") - 1
        recent = np.append(self.moments[steps], -(2**60))[which] > run - days * DAY
        windows = Windows(self.order, starts[:, None], (ends - starts)[:, None])
        return windows, positions_by_code(self.group[steps]), np.where(recent, which, -1)
