"""Candidates, tried on training rows that they have not seen, as the model will be used."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.resampling import FailedTrial, Trial, try_trials
from bayespp.errors import DataError, collect_warnings, format_count
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.methods.auto.candidates import Effort
from bayespp.methods.auto.survey import Survey
from bayespp.table.cases import UNPLACED, observation_codes, seconds_of, time_steps
from bayespp.table.folds import Fold, stretch_folds
from bayespp.table.labels import factorize

_LATE_SHARES = (0.25, 0.4, 0.5)  # of the record, with one, two and three splits
_LEAST_FOR_LATER = 500  # observations; a smaller table cannot spare its early ones
_LEAST_STEPS = 8
_FOLDS = 5
_LEAST_TO_HIDE = 10  # stations
_HIDDEN_EVERY = 5


class Design(NamedTuple):
    """The splits. No row is tested twice."""

    table: pd.DataFrame
    folds: list[Fold]
    is_new: np.ndarray  # whether a row is tested at a station that its training did not have
    note: str

    @classmethod
    def of(cls, survey: Survey, effort: Effort) -> "Design":
        table = _thinned(survey, effort.searched_rows)
        affordable = max(effort.trial_rows // len(table), 1)
        steps = time_steps(table)
        is_long = seconds_of(table) is not None and steps.max() + 1 >= _LEAST_STEPS
        if is_long and survey.observations >= _LEAST_FOR_LATER:
            folds = _later_days(steps, min(affordable, len(_LATE_SHARES)))
            how = "later days, each forecast from those before"
        else:
            dealt = stretch_folds(table, survey.response, _FOLDS)
            held = range(min(affordable, dealt.max() + 1))
            folds = [Fold(dealt != fold, dealt == fold) for fold in held]
            how = "stretches of the record, each forecast from the rest"
        observations = observation_codes(table, survey.response)
        stations = (
            factorize(table["station"]).codes if survey.stations > 1 else np.zeros(len(table))
        )
        is_new = np.zeros(len(table), dtype=bool)
        for at, (train, test) in enumerate(folds):
            if stations.max() + 1 >= _LEAST_TO_HIDE:
                train = train & (stations % _HIDDEN_EVERY != at)
            folds[at] = Fold.purged(test, train, observations)
            is_new |= test & ~np.isin(stations, stations[folds[at].train])
        tested = sum(int(fold.test.sum()) for fold in folds)
        note = f"Candidates were tried on {format_count(tested, 'row')} from {how}."
        if is_new.any():
            note += f" Of those, {is_new.sum():,} were at stations hidden from their training."
        if len(table) < len(survey.table):
            note += f" The trials used {len(table):,} of the rows, and the final fit all."
        return cls(table, folds, is_new, note)

    @property
    def tested(self) -> np.ndarray:
        """The rows, in the order of the trials' forecasts."""
        return np.concatenate([np.flatnonzero(fold.test) for fold in self.folds])


def _thinned(survey: Survey, most: int) -> pd.DataFrame:
    """Whole stations if there are many, and else runs of days from all over the record."""
    table = survey.table
    every = -(-len(table) // most)
    if every == 1:
        return table
    if survey.stations >= 4 * _LEAST_TO_HIDE * every:
        return table[factorize(table["station"]).codes % every == 0]
    return table[stretch_folds(table, survey.response, every) == 0]


def _later_days(steps: np.ndarray, splits: int) -> list[Fold]:
    shares = np.linspace(1 - _LATE_SHARES[splits - 1], 1, splits + 1)
    placed = steps != UNPLACED
    # Halfway between shares of the days and of the rows, so that neither side lacks either.
    edges = (shares * (steps.max() + 1) + np.quantile(steps[placed], shares) + 1) / 2
    folds = (
        Fold(placed & (steps < start), (steps >= start) & (steps < end))
        for start, end in pairwise(edges)
    )
    return [fold for fold in folds if fold.test.any()]


def _test_quantiles(trial: Trial, fit: Fit, forecast: Forecast) -> np.ndarray:
    """Keep only a trial's quantiles, of shape (test rows, levels)."""
    quantiles = forecast._stack.quantile(MIDPOINT_LEVELS)
    if not np.isfinite(quantiles[~forecast.missing]).all():
        raise DataError("Its forecasts are not finite.")
    return quantiles


def tried(
    models: Sequence[Model], design: Design, context: Context, label: str
) -> list[np.ndarray | str]:
    """Return each model's quantiles for the tested rows, or the reason why it has none."""
    trials = [Trial(model, design.table, fold) for model in models for fold in design.folds]
    with collect_warnings():  # The final fit issues the warnings that matter.
        results = try_trials(trials, _test_quantiles, context, label)
    outcomes: list[np.ndarray | str] = []
    for start in range(0, len(results), len(design.folds)):
        by_fold = results[start : start + len(design.folds)]
        reasons = [result.reason for result in by_fold if isinstance(result, FailedTrial)]
        outcomes.append(reasons[0] if reasons else np.vstack(by_fold))
    return outcomes
