"""How a comparison cuts a table into training and test rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.issuing import Times, issue_seconds
from bayespp.errors import SpecError, count
from bayespp.table.columns import column
from bayespp.table.folds import assign_folds, time_order
from bayespp.table.order import time_column
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.selection import rows_where
from bayespp.table.times import DAY, from_seconds

_DEFAULT_HOLDOUT = 0.25
_DEFAULT_FOLDS = 5


class Split(NamedTuple):
    repeat: int  # from 1
    test: np.ndarray  # a mask over the table


class Splits(NamedTuple):
    description: str
    each: list[Split]


@dataclass(frozen=True)
class Plan:
    """The arguments of `compare` that choose the test rows."""

    holdout: str | float | None
    block: str | None
    folds: int | None
    repeats: int
    seed: int

    @property
    def is_holdout(self) -> bool:
        return self.block is None and self.folds is None

    def by_runs(self, table: pd.DataFrame) -> "Plan":
        """Issued forecasts reach far past the last run, so a fraction counts the runs' time."""
        if not self.is_holdout or isinstance(self.holdout, str):
            return self
        runs, _ = run_and_valid_seconds(table)
        share = _DEFAULT_HOLDOUT if self.holdout is None else self.holdout
        start = from_seconds(np.array([runs.max() - share * np.ptp(runs)]))[0]
        return replace(self, holdout=f"valid_time >= {start:%Y-%m-%d}")

    def splits(self, table: pd.DataFrame) -> Splits:
        return self._holdout(table) if self.is_holdout else self._cross_validation(table)

    def _holdout(self, table: pd.DataFrame) -> Splits:
        if self.repeats != 1:
            raise SpecError("`repeats` is for cross-validation. Give `block` or `folds` too.")
        if isinstance(self.holdout, str):
            words = self.holdout
            test = rows_where(table, self.holdout)
        else:
            share = _DEFAULT_HOLDOUT if self.holdout is None else self.holdout
            words = f"the last {share:.0%}"
            test = _last(table, share)
        if test.all() or not test.any():
            raise SpecError(f"The hold-out ({words}) must leave both training and test rows.")
        others = count(int((~test).sum()), "row")
        return Splits(f"Hold-out: {words}, after training on the other {others}.", [Split(1, test)])

    def _cross_validation(self, table: pd.DataFrame) -> Splits:
        if self.holdout is not None:
            raise SpecError("Give either `holdout`, or `block` and `folds`.")
        folds = self.folds
        if folds is None:
            folds = min(_DEFAULT_FOLDS, max(column(table, str(self.block)).nunique(), 2))
        if folds < 2 or self.repeats < 1:
            raise SpecError("Cross-validation needs at least 2 `folds` and 1 of `repeats`.")
        rng = np.random.default_rng(self.seed)
        each = []
        for repeat in range(self.repeats):
            fold = assign_folds(table, folds, self.block, rng if repeat else None)
            each += [Split(repeat + 1, fold == held) for held in range(folds)]
        times = f"{self.repeats} × " if self.repeats > 1 else ""
        blocks = self.block or "stretches of time"
        return Splits(f"{times}{folds}-fold cross-validation, blocked by {blocks}.", each)


def _last(table: pd.DataFrame, share: float) -> np.ndarray:
    order = time_order(table)
    if time_column(table) is None and "station" in table:
        order = table.groupby("station", dropna=False, observed=True).cumcount().to_numpy()
    return order >= (1 - share) * (order.max(initial=0) + 1)


def issue_times_in(test: pd.DataFrame, given: Times | None) -> pd.DatetimeIndex:
    """The given times within the test period; by default the first run of each day in it."""
    runs, valid = run_and_valid_seconds(test)
    if given is None:
        runs = np.unique(runs[runs >= valid.min()])
        times = runs[np.unique(runs // DAY, return_index=True)[1]]
    else:
        times = issue_seconds(given)
        times = times[(valid.min() <= times) & (times < valid.max())]
    if not len(times):
        start, end = from_seconds(np.array([valid.min(), valid.max()]))
        raise SpecError(
            f"No issue time lies in the test period, {start} to {end}. Hold out more days."
        )
    return from_seconds(times)
