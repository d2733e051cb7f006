"""Split a table into training and test rows, for a hold-out or a blocked cross-validation.

Each row of the table is a forecast for one station, from the run of a weather model that started at
`init_time`, for a `valid_time`. The response is the column of observations. Rows from different
runs can forecast the same station and valid time, and so share one observation. Every split is
therefore *purged*, which means that rows that share an observation with a test row are removed from
its training rows. A hold-out can also have a `RefitSchedule`, by which the models are fitted again
at regular intervals of the test period. That is called leave-future-out validation. A model's
option `observation_delay` says how long observations take to *arrive*, that is, to become
available. If it is set, a hold-out of the final period always has a schedule, with a single fit by
default, so that training uses only what had arrived by the first test run.

Most statistical models give one forecast for each row. The model `Blend` instead works like a
forecast service: at each of a series of issue times, it combines all the runs that are available by
then into one forecast for the following days. The same applies to a model that combines several
`Blend` models.

A `Fold` is a pair of boolean masks, `train` and `test`, and `make_folds` returns the purged folds
of one cross-validation. `SpecError` is the error for an invalid argument. `run_and_valid_seconds`
returns the `init_time` and the `valid_time` of each row in seconds since 1970, `from_seconds`
converts such values back to times, and `DAY` is one day in seconds. `Times` is one time or a list
of times.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.prediction import Times, parse_issue_times
from bayespp.errors import SpecError, format_count, warn
from bayespp.table.arguments import as_probability, as_whole_number
from bayespp.table.columns import get_column
from bayespp.table.durations import Duration, parse_duration
from bayespp.table.folds import Fold, make_folds
from bayespp.table.independence import NO_TIME_CODE, observation_codes, time_step_codes
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.selection import rows_where
from bayespp.table.times import DAY, from_seconds, to_seconds
from bayespp.verify.refitting import RefitSchedule

_DEFAULT_HOLDOUT = 0.25
_DEFAULT_FOLDS = 5
_PURGE_SENTENCE = " Rows that share an observation with a test row were not used for training."


class TrainTestSplit(NamedTuple):
    """One division of a table into training and test rows. A row can be in neither set.

    Attributes:
        repeat: the repeat of the cross-validation that the split belongs to, counted from 1.
        train: a boolean mask of the training rows, which with a `schedule` are those of the first
            fit.
        test: a boolean mask of the test rows.
        schedule: the times at which the models are fitted, or None if they are fitted once, without
            regard to when the observations arrive.
    """

    repeat: int
    train: np.ndarray
    test: np.ndarray
    schedule: RefitSchedule | None = None

    @property
    def forecast_rows(self) -> np.ndarray:
        """A boolean mask of the rows to forecast with a model that gives one forecast per row.

        These are the `test` rows, except that a `schedule` leaves out those of runs that started
        before the test period if a `Blend` is among the models.
        """
        return self.schedule.is_test if self.schedule else self.test

    @property
    def last_test(self) -> np.ndarray:
        """A boolean mask of the test rows that are forecast after the models were last fitted."""
        # `folds_for_rows` has one entry for each interval between refits. Its mask `train` selects
        # the rows that the models are fitted to, and `scored` the test rows that they forecast.
        return self.schedule.folds_for_rows()[-1].scored if self.schedule else self.test


class ValidationDesign(NamedTuple):
    """All the splits of a table, with sentences that describe them to the user."""

    description: str
    splits: list[TrainTestSplit]


@dataclass(frozen=True)
class Splitter:
    """A rule for splitting tables, with which `bayespp.compare` scores several statistical models.

    It gives a cross-validation if `block` or `folds` is set, and otherwise a single hold-out.

    Attributes:
        response: the name of the column of observations.
        holdout: a condition that selects the test rows, such as "year >= 2009", or the fraction of
            the table's time span, at its end, that is tested. None stands for 0.25.
        block: the name of a column. Rows with the same value in it form a block, which stays in one
            fold. If it is None, the folds are consecutive periods of time.
        folds: the number of folds. None stands for 5, or fewer if `block` has fewer values.
        repeats: the number of times that the cross-validation is run.
        seed: the seed for the folds of the second and later repeats, which are random.
        refit: the interval at which the models are fitted again during a hold-out, such as "30D",
            or None to fit them once.
        has_issue_times: whether a `Blend` is among the models.
        delay: the number of seconds from the valid time of an observation until it arrives, or None
            if no model has the option `observation_delay`.
    """

    response: str
    holdout: str | float | None
    block: str | None
    folds: int | None
    repeats: int
    seed: int
    refit: Duration | None = None
    has_issue_times: bool = False
    delay: int | None = None

    def __post_init__(self) -> None:
        """Reject an invalid `refit` before any data is read."""
        if self.refit is None:
            return
        parse_duration(self.refit, "refit")
        if not self._is_holdout or self.repeats != 1:
            raise SpecError(
                "`refit` cannot be combined with `block`, `folds` or `repeats`, because a "
                "cross-validation trains on later observations. Leave those out, and choose the "
                "test period with `holdout`."
            )

    @property
    def _is_holdout(self) -> bool:
        """Whether this is a single hold-out, and not a cross-validation."""
        return self.block is None and self.folds is None

    @property
    def _test_fraction(self) -> float:
        """The fraction of the time span to test. `holdout` must not be a condition."""
        return _DEFAULT_HOLDOUT if self.holdout is None else as_probability(self.holdout, "holdout")

    def with_fraction_of_run_period(self, table: pd.DataFrame) -> "Splitter":
        """Return a splitter that measures a hold-out fraction over the range of `init_time`.

        This is for `Blend`. Valid times can extend far beyond the start of the last run, so the
        last fraction of their range may contain no run at which to issue a forecast. The fraction
        is therefore converted to a date between the first and the last `init_time`, and the rows
        whose `valid_time` is on or after that date are tested. A splitter whose `holdout` is a
        condition, or that cross-validates, is returned unchanged.
        """
        if not self._is_holdout or isinstance(self.holdout, str):
            return self
        run_seconds, _ = run_and_valid_seconds(table)
        start_seconds = run_seconds.max() - self._test_fraction * np.ptp(run_seconds)
        start = from_seconds(np.array([start_seconds]))[0]
        return replace(self, holdout=f"valid_time >= {start:%Y-%m-%d}")

    def split(self, table: pd.DataFrame) -> ValidationDesign:
        """Return the splits of a table. If it has times, rows that lack one are left out."""
        # `time_step_codes` numbers the days in order, or the distinct times if there are fewer than
        # 20 days. A row without a time gets `NO_TIME_CODE`. `warn` adds the count `rows` to its
        # message, and issues nothing if that is 0. Its `code` is the name by which users can turn
        # the warning off.
        warn(
            "These rows have no time, so they were left out of both training and testing. Fill in "
            "their times to use them.",
            rows=int((time_step_codes(table) == NO_TIME_CODE).sum()),
            code="rows_without_time_excluded",
        )
        return self._split_holdout(table) if self._is_holdout else self._split_into_folds(table)

    def _split_holdout(self, table: pd.DataFrame) -> ValidationDesign:
        """Return the single split that tests the rows selected by `holdout`."""
        if self.repeats != 1:
            raise SpecError(
                f"`repeats` is {self.repeats!r}, but only a cross-validation can be repeated. Give "
                "`block` or `folds` too, or leave out `repeats`."
            )
        # This is the index of each row's day, or of its time if the table has fewer than 20 days.
        time_indices = time_step_codes(table)
        has_time = time_indices != NO_TIME_CODE
        if isinstance(self.holdout, str):
            label = self.holdout
            is_selected = rows_where(table, self.holdout)  # This is a boolean mask.
        else:
            label = f"the last {self._test_fraction:.0%} of the period"
            n_times = time_indices.max(initial=0) + 1
            is_selected = time_indices >= (1 - self._test_fraction) * n_times
        test = is_selected & has_time
        remaining = ~is_selected & has_time
        if not remaining.any() or not test.any():
            raise SpecError(
                f"The hold-out ({label}) must leave both training and test rows, but it selects "
                f"{test.sum():,} of {format_count(int(has_time.sum()), 'row')}. Change `holdout`."
            )
        if self.refit is not None or (self.delay is not None and _is_final_period(table, test)):
            # No purging is needed, because a test row is forecast by a model that was trained only
            # on observations from before its valid time.
            seconds = math.inf if self.refit is None else parse_duration(self.refit, "refit")
            schedule = RefitSchedule.from_table(table, test, seconds, self.delay or 0)
            if self.has_issue_times:
                # A `Blend` issues forecasts only within the test period, so the other models need
                # not be fitted for the runs before it, whose rows would not be scored.
                schedule = schedule.without_earlier_runs()
            split = TrainTestSplit(1, schedule.folds_for_rows()[0].train, test, schedule)
            return ValidationDesign(schedule.describe(label), [split])
        # Rows that forecast the same observation get the same integer.
        observation_ids = observation_codes(table, self.response)
        fold = Fold.purged(test, remaining, observation_ids)
        if not fold.train.any():
            raise SpecError(
                f"Every row outside the hold-out ({label}) shares its observation with a test row, "
                "so none is left to train on. Use `holdout` to select times or stations instead."
            )
        n_train = format_count(int(fold.train.sum()), "row")
        description = f"The models were trained on {n_train} and tested on a hold-out ({label})."
        if (remaining & ~fold.train).any():
            description += _PURGE_SENTENCE
        return ValidationDesign(description, [TrainTestSplit(1, fold.train, fold.test)])

    def _split_into_folds(self, table: pd.DataFrame) -> ValidationDesign:
        """Return one split for each fold of each repeat of the cross-validation."""
        if self.holdout is not None:
            raise SpecError(
                "`holdout` cannot be combined with `block` or `folds`. Give `holdout` for a single "
                "split, or the others for a cross-validation."
            )
        n_folds = self.folds
        if n_folds is None:
            n_blocks = get_column(table, str(self.block)).nunique()
            n_folds = min(_DEFAULT_FOLDS, max(n_blocks, 2))
        as_whole_number(n_folds, "folds", least=2)  # This raises an error for an invalid value.
        rng = np.random.default_rng(self.seed)
        splits = []
        for repeat in range(as_whole_number(self.repeats, "repeats")):
            # The first repeat gets no random generator, so it assigns the blocks to the folds in
            # turn: with k folds, block i goes to fold i mod k. If purging would then remove most
            # training rows, each fold tests consecutive blocks instead.
            folds, has_consecutive_blocks = make_folds(
                table, self.response, n_folds, self.block, rng if repeat else None
            )
            splits += [TrainTestSplit(repeat + 1, fold.train, fold.test) for fold in folds]

        if self.block is None:
            blocks = "consecutive periods of time"
        elif has_consecutive_blocks:
            blocks = f"consecutive values of {self.block}"
        else:
            blocks = self.block
        multiplier = f"{self.repeats} × " if self.repeats > 1 else ""
        description = (
            f"The models were tested by {multiplier}{n_folds}-fold cross-validation, blocked by "
            f"{blocks}."
        )
        # A row that some fold tests, but that another neither tests nor trains on, was purged.
        is_ever_tested = np.any([fold.test for fold in folds], axis=0)
        if any((is_ever_tested & ~fold.test & ~fold.train).any() for fold in folds):
            description += _PURGE_SENTENCE
        return ValidationDesign(description, splits)


def _is_final_period(table: pd.DataFrame, test: np.ndarray) -> bool:
    """Return whether the test rows are later than all others, in valid time or in `init_time`.

    This is false without valid times, because it is then unknown when an observation arrives.
    """
    if "valid_time" not in table or table["valid_time"][test].isna().any():
        return False
    for name in "valid_time", "init_time":
        if name in table:
            seconds = to_seconds(table[name])
            if np.fmax.reduce(seconds[~test]) < np.fmin.reduce(seconds[test]):
                return True
    return False


def select_issue_times(test_rows: pd.DataFrame, requested: Times | None) -> pd.DatetimeIndex:
    """Return the times in the test period at which a `Blend` issues its forecasts.

    The test period is the range of the rows' valid times. If no times are `requested`, a forecast
    is issued at the earliest `init_time` of each day. Requested times outside the period are
    dropped, and an error is raised if no issue time remains. The user requests times with the
    argument `issue_times` of `bayespp.compare`.
    """
    run_seconds, valid_seconds = run_and_valid_seconds(test_rows)
    start, end = valid_seconds.min(), valid_seconds.max()
    if requested is None:
        runs = np.unique(run_seconds[run_seconds >= start])
        _, first_of_each_day = np.unique(runs // DAY, return_index=True)
        issue_seconds = runs[first_of_each_day]
    else:
        issue_seconds = parse_issue_times(requested)
        issue_seconds = issue_seconds[(start <= issue_seconds) & (issue_seconds < end)]
    if not len(issue_seconds):
        start_time, end_time = from_seconds(np.array([start, end]))
        raise SpecError(
            f"No issue time lies in the test period, which is from {start_time} to {end_time}. "
            "Hold out more days, or give `issue_times` within that period."
        )
    return from_seconds(issue_seconds)
