"""Plan the fits of a leave-future-out validation (Bürkner, Gabry and Vehtari 2020).

Each row of the table is a forecast that is *issued* at its `init_time`, and whose observation is
made at its `valid_time` and *arrives* a fixed delay later. The issue times of the test rows are
divided into consecutive intervals of equal length, of which the first begins at the earliest of
these times. For each interval, a statistical model is fitted again, to all the rows whose
observation had arrived when the interval's first forecast was issued. No forecast can therefore
depend on an observation that arrived after its issue time. An interval's training rows and test
rows form a *fold*. A model that is fitted only once has a single interval of infinite length.

The messages mention four of the user's options. `observation_delay` is the delay with which a
model's observations arrive. `refit` is the length of an interval. `holdout` selects the test rows,
by a condition or as a fraction at the end of the table's period. A model's `roles` maps standard
column names, such as `valid_time`, to the user's own names for them.

A *run* is one execution of a weather model, which starts at `init_time`. `Adaptive`,
`SlidingWindow` and `Blend` are statistical models that keep learning after they are fitted. All
times are in seconds since 1970, and all masks have one entry per row of the table.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_count
from bayespp.table.durations import format_duration
from bayespp.table.roles import observation_cutoff, run_and_valid_seconds
from bayespp.table.times import DAY, HOUR, from_seconds, to_seconds


@dataclass(frozen=True, eq=False)
class RefitSchedule:
    """The times that determine when a model is fitted again, and to which rows.

    Attributes:
        issued: the issue time of each row, or NaN if it is missing.
        observed: the valid time of each row, or NaN if it is missing.
        is_test: a mask of the test rows of all intervals.
        seconds: the length of an interval, which may be infinite.
        delay: the time from the valid time of an observation until it arrives.
    """

    issued: np.ndarray
    observed: np.ndarray
    is_test: np.ndarray
    seconds: float
    delay: int

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, is_test: np.ndarray, seconds: float, delay: int
    ) -> "RefitSchedule":
        """Read the times of a table. Without `init_time`, a row is issued at its valid time."""
        if "valid_time" not in table or table["valid_time"].isna().all():
            raise DataError(
                "`refit` needs to know when each observation was made, but the table has no "
                "`valid_time`. Add that column, or both `init_time` and `lead_hours`. If it has "
                "another name, give that in the models' option `roles`."
            )
        observed = to_seconds(table["valid_time"])
        if "init_time" not in table:
            return cls(observed, observed, is_test, seconds, delay)
        # This raises an error if a test row lacks a time, has a negative lead time, or has a
        # `valid_time` that is not `init_time` plus `lead_hours`.
        run_and_valid_seconds(table[is_test])
        return cls(to_seconds(table["init_time"]), observed, is_test, seconds, delay)

    def without_earlier_runs(self) -> "RefitSchedule":
        """Drop the test rows that were issued before the earliest valid time of any test row."""
        is_test = self.is_test & (self.issued >= self.observed[self.is_test].min())
        if not is_test.any():
            raise SpecError(
                "No `init_time` lies in the test period, so no forecast is issued in it. Use "
                "`holdout` to select more days."
            )
        return replace(self, is_test=is_test)

    def folds_for_rows(self, learns_over_time: bool = False) -> list["RefitFold"]:
        """Return a fold for each interval that has test rows, in chronological order.

        `learns_over_time` is described in `RefitFold`.
        """
        issued = self.issued[self.is_test]
        # A row may use the observations that have arrived, except the one that it forecasts.
        cutoffs = observation_cutoff(issued, self.observed[self.is_test], self.delay)
        return self._make_folds(issued, cutoffs, learns_over_time)

    def folds_for_issue_times(self, issue_times: np.ndarray) -> list["RefitFold"]:
        """Return a fold for each interval that contains some of the given issue times.

        This is for `Blend` and the models that wrap it. `Blend` does not make one forecast for each
        row of the table. At each issue time, it instead combines the weather models' runs that are
        available by then into forecasts for later valid times.
        """
        return self._make_folds(issue_times, issue_times - self.delay, learns_over_time=True)

    def _make_folds(
        self, issued: np.ndarray, cutoffs: np.ndarray, learns_over_time: bool
    ) -> list["RefitFold"]:
        """Group forecasts by interval. `cutoffs` has the last observation time each may use."""
        interval = (issued - self.issued[self.is_test].min()) // self.seconds
        by_interval = pd.DataFrame({"issued": issued, "cutoff": cutoffs}).groupby(interval)
        limits = by_interval.agg(
            first=("issued", "min"), last=("issued", "max"), cutoff=("cutoff", "min")
        )
        folds = [
            RefitFold(self, first, last, cutoff, learns_over_time)
            for first, last, cutoff in limits.to_numpy()
        ]
        if not folds[0].train.any():
            raise SpecError(
                "With `refit` or `observation_delay`, the models are trained only on observations "
                "that have arrived, but there is none before the first test forecast, which is "
                f"issued at {folds[0].start_text}. Use `holdout` to select a later period."
            )
        return folds

    def describe(self, label: str) -> str:
        """Return sentences that describe the validation.

        `label` describes the test rows, as in "the last 20% of the period".
        """
        folds = self.folds_for_rows()
        n_train = format_count(int(folds[0].train.sum()), "row")
        if math.isinf(self.seconds):
            text = (
                f"The models were tested on a hold-out ({label}). They were trained on the "
                f"{n_train} that had been observed when its first forecast was issued, at "
                f"{folds[0].start_text}."
            )
        else:
            units = ("day", DAY), ("hour", HOUR), ("minute", 60), ("second", 1)
            unit, size = next((unit, size) for unit, size in units if self.seconds % size == 0)
            length = format_count(int(self.seconds // size), unit)
            text = (
                f"The models were tested by leave-future-out validation on a hold-out ({label}), "
                f"in {format_count(len(folds), 'interval')} of {length} from "
                f"{folds[0].start_text}. For each interval, they were fitted to all rows that had "
                f"been observed when its first forecast was issued, starting with {n_train}."
            )
        if self.delay:
            text += (
                f" A row counts as observed {format_duration(self.delay)} after its valid time, "
                "which is the longest `observation_delay` of the models."
            )
        if self.issued is self.observed:  # `from_table` uses one array if there is no `init_time`.
            text += (
                " The table has no `init_time`, so each forecast counts as issued just before its "
                "valid time."
            )
        return text


@dataclass(frozen=True, eq=False)
class RefitFold:
    """The rows with which a model is fitted and tested in one interval.

    The masks are computed on demand, because a large table may have thousands of intervals.

    Attributes:
        schedule: the times of the table's rows.
        first_issued: the time at which the interval's first forecast is issued.
        last_issued: the time at which its last forecast is issued.
        cutoff: the time of the latest observation that may be used for training.
        learns_over_time: whether the model also learns from the table that it forecasts, using for
            each row only the observations that arrive by its issue time, as `Adaptive`,
            `SlidingWindow` and `Blend` do.
    """

    schedule: RefitSchedule
    first_issued: float
    last_issued: float
    cutoff: float
    learns_over_time: bool

    @property
    def start_text(self) -> str:
        """The first issue time, as text."""
        return f"{from_seconds(np.array([self.first_issued]))[0]:%Y-%m-%d %H:%M} UTC"

    @property
    def train(self) -> np.ndarray:
        """A mask of the training rows."""
        return self.schedule.observed <= self.cutoff

    @property
    def scored(self) -> np.ndarray:
        """A mask of the test rows that are issued in this interval."""
        return self.schedule.is_test & self.contains(self.schedule.issued)

    @property
    def test(self) -> np.ndarray:
        """A mask of the rows that the fitted model is given to forecast.

        If `learns_over_time` is true, these are all the rows that were issued up to `last_issued`
        and observed after `cutoff`. In operational use, the model would learn from their
        observations as they arrived during the interval. Only the rows in `scored` are scored.
        """
        if not self.learns_over_time:
            return self.scored
        return (self.schedule.observed > self.cutoff) & (self.schedule.issued <= self.last_issued)

    def contains(self, issue_times: np.ndarray) -> np.ndarray:
        """Return whether each of the issue times belongs to this interval."""
        return (self.first_issued <= issue_times) & (issue_times <= self.last_issued)
