"""Make the out-of-sample forecasts from which `Auto` chooses its statistical models.

`Auto` is the forecasting method that selects and combines other methods automatically. A candidate
is one of the statistical models that it considers. Auto's option `effort` sets limits on the
computation, which an `EffortLevel` holds. A `TableProfile` summarizes the training table, for
example by its numbers of stations and of distinct observations.

The training table is a pandas DataFrame with one row per forecast. It is divided into validation
splits, each of which has training rows and held-out validation rows. A `Fold` holds one split as
the masks `train` and `test`. The splits imitate how a model is used. They are in *time order*
where possible, which means that later days are forecast from earlier ones. Some stations are
withheld from training to serve as *new* stations, which are those that the model has no training
rows for.

A trial fits one model to the training rows of one split, and forecasts the validation rows. That
forecast is stored as an array of the shape (rows, columns), whose columns are quantiles, or the
probabilities of classes or of compass sectors. A `ForecastFormat` creates and scores such arrays. A
candidate *fails* if any of its trials raises an error.

Basic EMOS (ensemble model output statistics) is a regression of the observation on the weather
model's forecast alone. CRPS is the continuous ranked probability score, for which lower is better.
A time step is a day, or in a table with only a few days, a single time. The response is the table's
observed column. Several rows can share one observation, for example if they forecast it at
different lead times. `time_step_codes` and `observation_codes` give each row the index, from 0, of
its time step or its observation. `numbers` reads a column as floats, with NaN for missing values.

The *type* of the response, `coding.type`, says whether it is continuous, a count, a class or a
direction. The *classes* are the categories of a binary, ordinal or categorical response. A
*direction* is a compass direction in degrees, and a *sector* is a range of directions. An *event*
is an observation other than the most frequent class or a count of 0.

The *context* of a forecast consists of predictors that are derived from other rows, such as the
forecasts for other lead times or the latest errors. The model `WithContext` adds them to a table.
The class `Context` and the argument `context` are unrelated, and hold the settings of a call.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.resampling import FailedTrial, Trial, try_trials
from bayespp.engine.training import inherit_fields
from bayespp.errors import DataError, collect_warnings, format_count, format_list, warn
from bayespp.forecast.forecast import Forecast
from bayespp.inference.case_weights import relative_weights
from bayespp.methods.auto.candidates import (
    CLIMATOLOGY,
    Candidate,
    EffortLevel,
    basic_emos,
    family_options,
    list_candidates,
)
from bayespp.methods.auto.context_trials import choose_context
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.reference import reference_climatology
from bayespp.methods.auto.table_profile import (
    MIN_STATIONS_TO_WITHHOLD,
    TableProfile,
    is_usual_outcome,
)
from bayespp.methods.context.with_context import WithContext
from bayespp.methods.nonparametric import NonparametricModel
from bayespp.table.columns import numbers
from bayespp.table.folds import Fold, assign_interleaved_folds
from bayespp.table.independence import (
    NO_TIME_CODE,
    day_codes,
    observation_codes,
    row_times_in_seconds,
    sampling_units,
    time_step_codes,
)
from bayespp.table.labels import factorize

# Splits in time order together hold out the end of the table's period. These are the fractions of
# it that are held out if there are 1, 2 or 3 splits.
_HELD_OUT_FRACTIONS = (0.25, 0.4, 0.5)
# Such splits never validate on the early rows, so a small table would give too few validation rows.
# Blocked cross-validation is used instead if the table has few observations (a *short record*), or
# fewer time steps than this.
_MIN_STEPS_FOR_TIME_ORDER = 8
_CROSS_VALIDATION_FOLDS = 5
# Forecasts of a rare event, such as frost, are ranked by chance if it occurs on fewer held-out days
# than this. The table is then cross-validated, with as many folds as it takes to reach this number.
_MIN_EVENT_DAYS = 20

_WITHHELD_STATION_STRIDE = 5  # Each split withholds every fifth station.
# A large table is reduced by dropping stations only if this many remain, which is enough to
# withhold several of them.
_MIN_SUBSAMPLED_STATIONS = 4 * MIN_STATIONS_TO_WITHHOLD


class ValidationPlan(NamedTuple):
    """The validation splits on which all candidates are compared.

    Attributes:
        table: the training table, or a subset of its rows if it is large.
        source_rows: the position of each of those rows in the whole training table.
        splits: the masks `train` and `test` of each split, over the rows of `table`. No row is in
            the `test` of two splits.
        is_new_station: for each row of `table`, whether it is a validation row at a station that is
            absent from the training rows of its split.
        description: sentences that describe the splits to the user.
    """

    table: pd.DataFrame
    source_rows: np.ndarray
    splits: list[Fold]
    is_new_station: np.ndarray
    description: str

    @property
    def validation_rows(self) -> np.ndarray:
        """The positions in `table` of the validation rows, one split after another."""
        return np.concatenate([np.flatnonzero(split.test) for split in self.splits])


@dataclass(frozen=True, eq=False)
class ValidationResults:
    """The candidates' forecasts of the validation rows, from which Auto chooses its model.

    Attributes:
        profile: the summary of the training table.
        table: the validation rows of all splits.
        row_weights: the case weight of each of those rows.
        is_new_station: whether each row's station was absent from the training rows of its split.
        candidates: all candidates that were tried, by name.
        forecasts: the forecasts of each candidate that has not failed, of shape (rows, columns).
        failures: the error message of each candidate that has failed.
        reference: the forecast of the climatology against which skill is measured, which follows
            the station, the season and the hour. It is None if the candidate climatology failed.
        decisions: sentences that tell the user about the table, the validation and Auto's choices
            so far.
    """

    profile: TableProfile
    table: pd.DataFrame
    row_weights: np.ndarray
    is_new_station: np.ndarray
    candidates: Mapping[str, Candidate]
    forecasts: Mapping[str, np.ndarray]
    failures: Mapping[str, str]
    reference: np.ndarray | None
    decisions: tuple[str, ...]

    @property
    def observed(self) -> np.ndarray:
        """The observation of each validation row."""
        return numbers(self.table, self.profile.response)

    @property
    def days(self) -> np.ndarray:
        """The index of each row's day, which is the unit that counts as an independent case.

        In a table with few days, the units are the distinct times. If such a table of classes,
        counts or directions was cross-validated by single observations, the units are those.
        """
        if _is_single_situation(self.profile):
            return sampling_units(self.table, self.profile.response)
        return time_step_codes(self.table)

    @property
    def is_known_station(self) -> np.ndarray:
        """A mask of the rows whose station occurs in the training rows of their split.

        If every row is at a new station, the mask selects all rows instead of none.
        """
        return ~self.is_new_station | self.is_new_station.all()

    @property
    def per_station_candidates(self) -> list[str]:
        """The candidates with a separate fit for each station, which cannot forecast a new one."""
        return [
            name
            for name, candidate in self.candidates.items()
            if not candidate.supports_new_stations
        ]

    def mean_crps(self, forecast: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        """Return the weighted mean CRPS of some rows, given the forecast of all the rows."""
        scores = self.profile.forecast_format.scores(forecast[rows], self.observed[rows])
        has_score = ~np.isnan(scores)  # A row has no score if no candidate could forecast it.
        if not has_score.any():
            return math.nan
        return float(np.average(scores[has_score], weights=self.row_weights[rows][has_score]))

    def drop_failed(self, name: str, reason: str) -> "ValidationResults":
        """Warn that a candidate failed with the message `reason`, and return results without it.

        Raises:
            DataError: if no other candidate remains.
        """
        forecasts = {other: values for other, values in self.forecasts.items() if other != name}
        if not forecasts:
            raise DataError(
                f"Auto could not fit any of its candidate models. The candidate `{name}` failed "
                f"with this error: {reason}"
            )
        warn(
            f"Auto continued without its candidate `{name}`, which failed with this error: "
            f"{reason}",
            code="candidate_failed",  # A user can silence the warning by this identifier.
        )
        return replace(self, forecasts=forecasts, failures={**self.failures, name: reason})


def validate_candidates(
    auto: NonparametricModel,
    profile: TableProfile,
    effort: EffortLevel,
    context: Context,
    may_use_context: bool,
) -> ValidationResults:
    """Choose a family of distributions and any context, and then run the trials of all candidates.

    The family is the one with which basic EMOS has the lowest mean CRPS.

    Args:
        auto: the Auto model. The candidates inherit its random seed, and its options for reading
            and checking a table. These give the names, types and units of columns, the ensemble
            members and the power to which they are raised, and the case weights.
        profile: the summary of the training table. It has that `table`, and sentences for the user
            in `decisions`.
        effort: the limits on the number of rows and splits, and on which candidates are tried.
        context: the settings of this call of `fit`. If it has a Dask client, the trials run there.
        may_use_context: whether predictors may be derived from other rows, such as those of other
            lead times. This is unrelated to the argument `context`.
    """
    plan = plan_validation(profile, effort)
    table = plan.table.take(plan.validation_rows)
    y = numbers(table, profile.response)
    row_weights = relative_weights(auto.row_weights(table))
    forecast_format = profile.forecast_format

    # These are the families that suit the type, the bounds and the skewness of the response.
    # `has_amount_forecast` says that the weather model forecasts a nonnegative amount, like rain.
    families = family_options(
        profile.response_profile, profile.has_amount_forecast, profile.is_small_sample
    )
    basic_emos_candidates = [basic_emos(profile, family) for family in families]
    basic_emos_outcomes = _run_candidates(
        auto, basic_emos_candidates, plan, forecast_format, context, "Trying families"
    )

    def mean_scores(outcomes: Sequence[np.ndarray | FailedTrial]) -> list[float]:
        """Return the mean score of each forecast over the rows that it covers."""
        return [
            np.inf
            if isinstance(outcome, FailedTrial)
            else pd.Series(row_weights * forecast_format.scores(outcome, y)).mean()
            for outcome in outcomes
        ]

    def score_regressions(regressions: Sequence[Candidate], rows: pd.DataFrame) -> list[float]:
        """Score models on the same splits, given the training table with additional columns."""
        wider = plan._replace(table=rows.take(plan.source_rows))
        return mean_scores(
            _run_candidates(auto, regressions, wider, forecast_format, context, "Trying context")
        )

    scores = mean_scores(basic_emos_outcomes)
    best = int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
    listed_scores = format_list(
        f"{score:.4g} for {family}" for family, score in zip(families, scores, strict=True)
    )
    family_decision = (
        f"The chosen family of distributions is {families[best]}, with which basic EMOS had the "
        f"lowest {forecast_format.score_name}. The scores were {listed_scores}."
    )
    if len(families) == 1:
        family_decision = f"The regressions use the family of distributions {families[0]}."

    # `allows_context` requires enough observations, and a numeric forecast that is no direction.
    if may_use_context and not profile.obstacle_to_context:
        # `inherit_fields` passes on Auto's options, such as the delay of the observations.
        model = WithContext(basic_emos_candidates[best].model, str(profile.forecast))
        # The new profile has the context that proved useful among its columns and predictors.
        profile = choose_context(
            inherit_fields(auto, model), profile, families[best], score_regressions
        )
        plan = plan._replace(table=profile.table.take(plan.source_rows))
    elif may_use_context:
        skipped = f"Context from other rows was not tried, because {profile.obstacle_to_context}."
        profile = profile._replace(decisions=[*profile.decisions, skipped])

    # `skip_decisions` are sentences that tell the user why some models are not tried.
    others, skip_decisions = list_candidates(auto, profile, families[best], effort)
    other_outcomes = _run_candidates(
        auto, others, plan, forecast_format, context, "Trying candidates"
    )
    candidates = {candidate.name: candidate for candidate in (basic_emos_candidates[best], *others)}
    outcomes = dict(zip(candidates, [basic_emos_outcomes[best], *other_outcomes], strict=True))
    forecasts = {
        name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, FailedTrial)
    }
    decisions = [*profile.decisions, plan.description, family_decision, *skip_decisions]
    reference = None
    if CLIMATOLOGY in forecasts:  # This candidate forecasts the distribution of all observations.
        rows = plan.source_rows[plan.validation_rows]
        reference, reference_decision = reference_climatology(
            profile, auto.row_weights(profile.table), rows, forecasts[CLIMATOLOGY]
        )
        decisions.append(reference_decision)
    results = ValidationResults(
        profile=profile,
        table=table,
        row_weights=row_weights,
        is_new_station=plan.is_new_station[plan.validation_rows],
        candidates=candidates,
        forecasts=_fill_missing_forecasts(forecasts),
        failures={},
        reference=reference,
        decisions=tuple(decisions),
    )
    for name, outcome in outcomes.items():
        if isinstance(outcome, FailedTrial):
            results = results.drop_failed(name, outcome.reason)
    return results


def plan_validation(profile: TableProfile, effort: EffortLevel) -> ValidationPlan:
    """Divide a training table into as many validation splits as `effort` allows.

    A large table is first subsampled. The splits follow the order of time if there are enough
    observations and time steps. Otherwise they are folds of a blocked cross-validation.
    """
    source_rows = np.flatnonzero(_subsample(profile, effort.max_search_rows))
    table = profile.table.take(source_rows)
    # `max_search_rows` limits the rows on which the candidates are compared, and
    # `validation_row_budget` limits the number of those rows times the number of splits.
    max_splits = max(effort.validation_row_budget // len(table), 1)
    steps = time_step_codes(table)
    # `row_times_in_seconds` returns None if the table has no times.
    has_enough_times = (
        row_times_in_seconds(table) is not None and steps.max() + 1 >= _MIN_STEPS_FOR_TIME_ORDER
    )
    splits = []
    if has_enough_times and not profile.is_short_record:
        splits = _expanding_window_splits(steps, min(max_splits, len(_HELD_OUT_FRACTIONS)))
    if splits and _suits_time_order(splits[0].train, table, profile):
        method = "by forecasting later days from the days before them"
    else:
        # Short blocks of consecutive days go to the folds in turn, so each fold has all seasons.
        folds = assign_interleaved_folds(table, profile.response, _CROSS_VALIDATION_FOLDS)
        n_splits = min(max_splits, folds.max() + 1)
        while n_splits <= folds.max() and not _has_enough_events(folds < n_splits, table, profile):
            n_splits += 1
        splits = [Fold(folds != fold, folds == fold) for fold in range(n_splits)]
        method = "by forecasting short blocks of the table from the rest of it"
    splits, is_new_station = _restrict_training_rows(splits, table, profile)

    n_validation_rows = sum(int(split.test.sum()) for split in splits)
    description = (
        f"The candidates were compared on {format_count(n_validation_rows, 'held-out row')}, "
        f"{method}."
    )
    if is_new_station.any():
        description += (
            f" Of these rows, {is_new_station.sum():,} were at stations that the candidates had "
            "not seen in training."
        )
    if len(table) < len(profile.table):
        description += (
            f" To save time, this comparison used only {len(table):,} rows of the table. The final "
            "model was fitted to all rows."
        )
    return ValidationPlan(table, source_rows, splits, is_new_station, description)


def _suits_time_order(is_early: np.ndarray, table: pd.DataFrame, profile: TableProfile) -> bool:
    """Return whether a model that learns from the early rows can be judged on the later ones.

    The table must span several days, because the last hours of a single weather situation say
    little about later ones. Both parts must also have enough events. Neither condition applies to
    a continuous response.
    """
    return not _is_single_situation(profile) and all(
        _has_enough_events(rows, table, profile) for rows in (is_early, ~is_early)
    )


def _is_single_situation(profile: TableProfile) -> bool:
    """Return whether a table of classes, counts or directions covers only a few days.

    Such a table can show only how well a model fills in other times and places of those days.
    """
    if profile.response_profile.coding.type == "continuous":
        return False
    # `day_codes` numbers the distinct days from 0.
    return bool(day_codes(profile.table).max() + 1 < _MIN_STEPS_FOR_TIME_ORDER)


def _has_enough_events(rows: np.ndarray, table: pd.DataFrame, profile: TableProfile) -> bool:
    """Return whether a mask of rows has events on `_MIN_EVENT_DAYS` days, or on half of its days.

    An event is any observation except the most frequent class or a count of 0, so a continuous
    response and a direction always have enough.
    """
    is_event = ~is_usual_outcome(numbers(table, profile.response), profile.response_profile.coding)
    if is_event.all():
        return True
    # The sampling units are days or, in a table with few times, single observations.
    days = sampling_units(table, profile.response)
    n_event_days = len(np.unique(days[rows & is_event]))
    return n_event_days >= min(_MIN_EVENT_DAYS, len(np.unique(days[rows])) / 2)


def _subsample(profile: TableProfile, max_rows: int) -> np.ndarray:
    """Return a mask that reduces the training table to roughly `max_rows` rows or fewer.

    If there are many stations, all rows of some of them are selected. Otherwise, short blocks of
    consecutive days are selected, spread over the table's whole period.
    """
    table = profile.table
    stride = math.ceil(len(table) / max_rows)
    if stride == 1:
        return np.ones(len(table), dtype=bool)
    if profile.n_stations >= _MIN_SUBSAMPLED_STATIONS * stride:
        # `codes` gives each row an integer label for its station, from 0.
        return factorize(table["station"]).codes % stride == 0
    return assign_interleaved_folds(table, profile.response, stride) == 0


def _expanding_window_splits(steps: np.ndarray, n_splits: int) -> list[Fold]:
    """Cut the last time steps into periods, and pair each with all earlier rows for training.

    `steps` numbers each row's time step from 0. A row without a time has the step `NO_TIME_CODE`,
    and is in no split. A period without rows gives no split.
    """
    fractions = np.linspace(1 - _HELD_OUT_FRACTIONS[n_splits - 1], 1, n_splits + 1)
    has_time = steps != NO_TIME_CODE
    # Each boundary lies halfway between that fraction of the time steps and that fraction of the
    # rows. The periods before and after it then have enough of each, even if the rows are spread
    # unevenly over time.
    boundaries = (fractions * (steps.max() + 1) + np.quantile(steps[has_time], fractions) + 1) / 2
    splits = [
        Fold(has_time & (steps < start), (steps >= start) & (steps < end))
        for start, end in pairwise(boundaries)
    ]
    return [split for split in splits if split.test.any()]


def _restrict_training_rows(
    splits: Sequence[Fold], table: pd.DataFrame, profile: TableProfile
) -> tuple[list[Fold], np.ndarray]:
    """Remove two kinds of rows from the training rows of each split.

    The first are the rows of the withheld stations, which differ between splits. The second are
    the rows that share their observation with a validation row, such as other lead times for it.

    Returns:
        The new splits, and a mask of the validation rows whose station is not in their split's
        training rows.
    """
    observations = observation_codes(table, profile.response)
    stations = factorize(table["station"]).codes if profile.n_stations > 1 else np.zeros(len(table))
    withholds_stations = stations.max() + 1 >= MIN_STATIONS_TO_WITHHOLD
    restricted = []
    is_new_station = np.zeros(len(table), dtype=bool)
    for index, (train, test) in enumerate(splits):
        if withholds_stations:
            train = train & (stations % _WITHHELD_STATION_STRIDE != index)
        split = Fold.purged(test, train, observations)  # This removes the second kind of row.
        restricted.append(split)
        is_new_station |= test & ~np.isin(stations, stations[split.train])
    return restricted, is_new_station


def _run_candidates(
    auto: Model,
    candidates: Sequence[Candidate],
    plan: ValidationPlan,
    forecast_format: ForecastFormat,
    context: Context,
    label: str,
) -> list[np.ndarray | FailedTrial]:
    """Run the trials of each candidate on all splits, under a progress bar with the text `label`.

    Returns:
        For each candidate, its forecast of shape (validation rows, columns), or its first failure.
    """
    models = [inherit_fields(auto, candidate.model) for candidate in candidates]
    trials = [Trial(model, plan.table, split) for model in models for split in plan.splits]
    # Warnings are discarded, since those that matter are issued again when the chosen model is
    # fitted to all rows.
    with collect_warnings():
        results = try_trials(trials, partial(_forecast_array, forecast_format), context, label)
    outcomes: list[np.ndarray | FailedTrial] = []
    for start in range(0, len(results), len(plan.splits)):
        by_split = results[start : start + len(plan.splits)]
        failures = [result for result in by_split if isinstance(result, FailedTrial)]
        outcomes.append(failures[0] if failures else np.vstack(by_split))
    return outcomes


def _forecast_array(
    forecast_format: ForecastFormat, trial: Trial, fit: Fit, forecast: Forecast
) -> np.ndarray:
    """Return a trial's forecast, of shape (rows, columns), with NaN in rows without a forecast.

    `try_trials` passes the last three arguments, and records any error as a `FailedTrial`.
    """
    values = forecast_format.to_array(forecast._distributions)
    if not np.isfinite(values[~forecast.missing]).all():
        columns = "quantiles" if forecast_format.has_quantiles else "probabilities"
        raise DataError(f"The model's forecasts of the held-out rows have non-finite {columns}.")
    return values


def _fill_missing_forecasts(forecasts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fill each row that a candidate could not forecast from the first candidate that could.

    All candidates can then be scored on the same rows. Basic EMOS comes first unless it failed.
    """
    fallback = np.array(np.nan)
    for values in forecasts.values():
        fallback = np.where(np.isnan(fallback), values, fallback)
    return {
        name: np.where(np.isnan(values), fallback, values) for name, values in forecasts.items()
    }
