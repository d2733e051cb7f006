"""How a comparison cuts a table into training and test rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.prediction import Times, parse_issue_times
from bayespp.errors import SpecError, format_count, warn
from bayespp.table.arguments import probability, whole_number
from bayespp.table.cases import UNPLACED, observation_codes, time_steps
from bayespp.table.columns import get_column
from bayespp.table.folds import Fold, make_folds
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.selection import rows_where
from bayespp.table.times import DAY, from_seconds

_DEFAULT_HOLDOUT = 0.25
_DEFAULT_FOLDS = 5
_PURGED = " Rows that share an observation with a test row were not trained on."


class Split(NamedTuple):
    repeat: int  # from 1
    train: np.ndarray  # masks over the table
    test: np.ndarray


class Splits(NamedTuple):
    description: str
    each: list[Split]


@dataclass(frozen=True)
class Plan:
    """The arguments of `compare` that choose the test rows."""

    response: str
    holdout: str | float | None
    block: str | None
    folds: int | None
    repeats: int
    seed: int

    @property
    def is_holdout(self) -> bool:
        return self.block is None and self.folds is None

    @property
    def _share(self) -> float:
        return _DEFAULT_HOLDOUT if self.holdout is None else probability(self.holdout, "holdout")

    def by_runs(self, table: pd.DataFrame) -> "Plan":
        """Issued forecasts reach far past the last run, so a fraction counts the runs' time."""
        if not self.is_holdout or isinstance(self.holdout, str):
            return self
        runs, _ = run_and_valid_seconds(table)
        share = self._share
        start = from_seconds(np.array([runs.max() - share * np.ptp(runs)]))[0]
        return replace(self, holdout=f"valid_time >= {start:%Y-%m-%d}")

    def splits(self, table: pd.DataFrame) -> Splits:
        """No split trains on an observation that it tests."""
        warn(
            "without a time, so left out of both training and testing.",
            rows=int((time_steps(table) == UNPLACED).sum()),
        )
        return self._holdout(table) if self.is_holdout else self._cross_validation(table)

    def _holdout(self, table: pd.DataFrame) -> Splits:
        if self.repeats != 1:
            raise SpecError("`repeats` is for cross-validation. Give `block` or `folds` too.")
        steps = time_steps(table)
        if isinstance(self.holdout, str):
            words = self.holdout
            chosen = rows_where(table, self.holdout)
        else:
            words = f"the last {self._share:.0%}"
            chosen = steps >= (1 - self._share) * (steps.max(initial=0) + 1)
        test = chosen & (steps != UNPLACED)
        others = ~chosen & (steps != UNPLACED)
        if not others.any() or not test.any():
            raise SpecError(f"The hold-out ({words}) must leave both training and test rows.")
        fold = Fold.purged(test, others, observation_codes(table, self.response))
        if not fold.train.any():
            raise SpecError(
                f"The hold-out ({words}) tests every observation that the other rows have, so none "
                "is left to train on. Hold out times or stations instead."
            )
        text = f"Hold-out: {words}, after training on the other {format_count(int(fold.train.sum()), 'row')}."
        return Splits(
            text + _PURGED * bool((others & ~fold.train).any()), [Split(1, fold.train, fold.test)]
        )

    def _cross_validation(self, table: pd.DataFrame) -> Splits:
        if self.holdout is not None:
            raise SpecError("Give either `holdout`, or `block` and `folds`.")
        folds = self.folds
        if folds is None:
            folds = min(_DEFAULT_FOLDS, max(get_column(table, str(self.block)).nunique(), 2))
        whole_number(folds, "folds", least=2)
        rng = np.random.default_rng(self.seed)
        each = []
        for repeat in range(whole_number(self.repeats, "repeats")):
            made = make_folds(table, self.response, folds, self.block, rng if repeat else None)
            each += [Split(repeat + 1, fold.train, fold.test) for fold in made.each]
        times = f"{self.repeats} × " if self.repeats > 1 else ""
        blocks = "stretches of time"
        if self.block is not None:
            blocks = f"stretches of {self.block}" if made.in_runs else self.block
        text = f"{times}{folds}-fold cross-validation, blocked by {blocks}."
        placed = np.any([fold.test for fold in made.each], axis=0)
        is_purged = any((placed & ~fold.test & ~fold.train).any() for fold in made.each)
        return Splits(text + _PURGED * is_purged, each)


def issue_times_in(test: pd.DataFrame, given: Times | None) -> pd.DatetimeIndex:
    """The given times within the test period; by default the first run of each day in it."""
    runs, valid = run_and_valid_seconds(test)
    if given is None:
        runs = np.unique(runs[runs >= valid.min()])
        times = runs[np.unique(runs // DAY, return_index=True)[1]]
    else:
        times = parse_issue_times(given)
        times = times[(valid.min() <= times) & (times < valid.max())]
    if not len(times):
        start, end = from_seconds(np.array([valid.min(), valid.max()]))
        raise SpecError(
            f"No issue time lies in the test period, {start} to {end}. Hold out more days."
        )
    return from_seconds(times)
