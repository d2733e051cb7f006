"""Summarize a training table, so that `Auto`, the automatic model selection, knows what to try.

A table is a pandas DataFrame with one row per forecast. The response is the observed column, and
the raw forecast is the column with the weather model's own forecast of it. The columns that
identify a row are named `station`, `model` (the weather model), `init_time` (the start of its run),
`valid_time` (the time that is forecast) and `lead_hours` (their difference).

Several rows can share one observation, for example if they differ only in lead time. Counts of
observations count it once. An observation is *uninformative* if it lies on a bound of the response,
as the zero of a dry day does, or belongs to the most frequent class. The others, such as wet days
or frosts, are *informative* and limit how much a model can learn.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular, and the
user can set it with the option `response_type`. The *classes* are the categories of a binary,
ordinal or categorical response. A circular response is a *direction*, which is a compass direction
in degrees. A `ResponseCoding`, called `coding`, holds the type and the labels of any classes.

The *context* of a forecast consists of predictors that are derived from other rows, such as the
forecasts for other lead times or the latest errors. The *record* is the training table, seen as a
series of observations. The *leaderboard* is the table in which Auto reports each model's score.

The adaptive filter (the class `Adaptive`) is a Kalman filter that corrects each forecast by the
errors of recent forecasts. A spatial field is a regression term that is a smooth random function of
the stations' coordinates. The argument `model` is the `Auto` object, whose attributes are the
user's options. Of these, `predictors` and `exclude` name the columns that may and may not be used
to forecast the response, and `lower` and `upper` give its bounds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_count, format_list, warn
from bayespp.forecast.probabilities import displayed_classes
from bayespp.methods.adaptive.adaptive import Adaptive
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.screening import find_leaking_predictors, guess_raw_forecast
from bayespp.methods.context.with_context import WithContext
from bayespp.methods.nonparametric import ForecastCorrectionModel
from bayespp.methods.predictors import (
    DAY_OF_YEAR_FEATURE,
    find_excluded_columns,
    find_identifier_columns,
    select_calendar_features,
)
from bayespp.table.columns import find_column, get_column, is_categorical, numbers
from bayespp.table.folds import assign_interleaved_folds
from bayespp.table.independence import day_codes, row_times_in_seconds, time_step_codes
from bayespp.table.outliers import clip_outliers, has_point_mass_at, is_right_skewed
from bayespp.table.responses import ResponseCoding
from bayespp.table.roles import coordinate_columns, elevation_columns, run_and_valid_seconds
from bayespp.table.times import DAY

MEAN_YEAR = 365.2425 * DAY  # This is in seconds.
_WEEKS_PER_YEAR = 52

# With fewer informative observations than this, Auto tries only climatology and basic regressions
# on the raw forecast (ensemble model output statistics, or EMOS).
MIN_INFORMATIVE_OBSERVATIONS = 50
_MIN_LONG_RECORD = 500  # A record with fewer observations than this counts as short.

# With this many stations, some are withheld in validation, to show how a model does at a new one.
MIN_STATIONS_TO_WITHHOLD = 10

_MIN_POINT_MASS = 0.01  # The response has a point mass if this share of it is uninformative.
# A skewed response counts as intermittent, like rain, if this share of it lies on a bound. Its
# largest values are poorly sampled by fewer informative observations than the second number.
_MIN_INTERMITTENT_SHARE = 1 / 3
_MIN_OBSERVATIONS_OF_EXTREMES = 1000
_MAX_INCOMPLETE_SHARE = 0.02  # A regression may lose this share of rows to missing predictors.
_MIN_SPATIAL_STATIONS = 15  # This many stations are needed to estimate a spatial field.
# The adaptive filter is tried only if the table has this many days, or this many distinct times.
_MIN_FILTER_DAYS = 10
_MIN_FILTER_TIMES = 20
# A categorical column counts as an identifier, which merely labels rows and is useless as a
# predictor, if most rows have a value that occurs in only one of this many cross-validation folds.
_IDENTIFIER_FOLDS = 5
# The response's minimum or maximum may be a bound that the user did not give (with the options
# `lower` and `upper`) if it occurs in at least this share and this number of rows.
_MIN_BOUND_SHARE = 0.05
_MIN_BOUND_ROWS = 20


class ResponseProfile(NamedTuple):
    """The properties of the response that decide which distributions suit it.

    Attributes:
        coding: the type of the response, and its classes.
        lower: the lower bound, or −∞.
        upper: the upper bound, or ∞.
        uninformative_share: the share of the rows on a bound or in the most frequent class.
        is_skewed: whether the lower bound is 0 and the observations are skewed to the right.
    """

    coding: ResponseCoding
    lower: float
    upper: float
    uninformative_share: float
    is_skewed: bool

    @property
    def type_arguments(self) -> dict:
        """The keyword arguments that tell a model the type and the classes of this response."""
        if self.coding.type == "continuous":
            return {}
        return {"response_type": self.coding.type, "response_classes": self.coding.classes or None}

    @property
    def is_bounded(self) -> bool:
        """Whether at least one bound is finite."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def has_point_mass(self) -> bool:
        """Whether enough observations lie on a bound, or in one class, to need a point mass."""
        return self.uninformative_share >= _MIN_POINT_MASS

    @property
    def has_density(self) -> bool:
        """Whether the response is continuous and has no point mass, like a temperature."""
        return self.coding.type == "continuous" and not self.has_point_mass


class TableProfile(NamedTuple):
    """The facts about a training table that decide which models Auto tries.

    Attributes:
        table: the rows that have an observation, and a raw forecast if there is such a column.
        response: the name of the observed column.
        forecast: the name of the raw forecast, or None if the table has none.
        response_profile: the bounds and the shape of the response.
        weights: the name of the column of case weights, or None.
        n_observations: the number of distinct observations in `table`.
        excluded: the columns that are left out because they were computed from the observation, or
            because they merely identify rows.
        predictors: the other columns that the options `predictors` and `exclude` select, apart from
            the raw forecast, times and constant columns. By default, they include none of the
            columns that identify a row, such as `station`.
        factors: the columns whose values may each have a coefficient of their own. These are the
            categorical predictors, and `station`, `model` and `lead_hours` if they vary.
        directions: the columns other than the response that hold compass directions.
        n_stations: the number of stations, or 1 if `station` is not among the factors.
        spatial_columns: the longitude, the latitude and possibly the elevation, for a spatial
            field. The list is empty if there are too few stations, or unless the longitude and the
            latitude are numeric predictors without missing values.
        has_season: whether the time of year can be used as a predictor.
        allows_adaptive_filter: whether the table has the times and the observations that `Adaptive`
            needs (see `_explain_unusable_filter`).
        decisions: sentences that report these facts to the user.
        context: the model that derives predictors from other rows, such as the latest errors, or
            None if there are none. Its columns are in `table` and among the `predictors`.
    """

    table: pd.DataFrame
    response: str
    forecast: str | None
    response_profile: ResponseProfile
    weights: str | None
    n_observations: int
    excluded: list[str]
    predictors: list[str]
    factors: list[str]
    directions: list[str]
    n_stations: int
    spatial_columns: list[str]
    has_season: bool
    allows_adaptive_filter: bool
    decisions: list[str]
    context: WithContext | None = None

    @property
    def forecast_format(self) -> ForecastFormat:
        """The form in which Auto stores and scores the forecasts of held-out rows."""
        response = self.response_profile
        # A continuous forecast is stored as quantiles, with additional ones far out in the tails.
        has_tails = response.coding.type == "continuous"
        return ForecastFormat(response.coding, response.lower, response.upper, has_tails)

    @property
    def obstacle_to_context(self) -> str:
        """A clause that says why predictors from other rows cannot be tried, or "" if they can."""
        if not self.has_numeric_forecast or self.forecast in self.directions:
            return "it needs a raw forecast that is a number other than a direction"
        if self.is_short_record or self.is_small_sample:
            return "there are too few observations"
        return "" if "init_time" in self.table else "the table has no `init_time`"

    @property
    def context_columns(self) -> list[str]:
        """The predictors that are derived from other rows."""
        # `_column_names` lists the columns that the `WithContext` model adds to a table.
        names = self.context._column_names if self.context else ()
        return [name for name in self.predictors if name in names]

    @property
    def n_informative(self) -> float:
        """The estimated number of informative observations, such as wet days."""
        return self.n_observations * (1 - self.response_profile.uninformative_share)

    @property
    def is_short_record(self) -> bool:
        """Whether there are too few observations to validate on the end of the record alone."""
        return self.n_observations < _MIN_LONG_RECORD

    @property
    def is_small_sample(self) -> bool:
        """Whether the informative observations suffice only for climatology and basic EMOS."""
        return self.n_informative < MIN_INFORMATIVE_OBSERVATIONS

    @property
    def has_few_events(self) -> bool:
        """Whether the sample is small, and the response has a point mass, as rain or frost has."""
        return self.is_small_sample and self.response_profile.has_point_mass

    @property
    def risks_extrapolation(self) -> bool:
        """Whether the response is like rain, and a wetter season may be missing from the table.

        A regression can then forecast implausible amounts, which its validation does not reveal.
        """
        response = self.response_profile
        return (
            response.is_skewed
            and response.uninformative_share >= _MIN_INTERMITTENT_SHARE
            and self.n_informative < _MIN_OBSERVATIONS_OF_EXTREMES
            and share_of_year(self.table) < 1
            and not self.has_season
        )

    @property
    def has_amount_forecast(self) -> bool:
        """Whether the raw forecast is never negative, and is skewed or forecasts a count."""
        if not self.has_numeric_forecast or self.forecast in self.directions:
            return False
        values = clip_outliers(numbers(self.table, str(self.forecast)))
        is_count = self.response_profile.coding.type == "count"
        # Weather files store rounded values, so a forecast of 0 can be slightly negative.
        return values.min() >= -0.01 * values.std() and (is_count or is_right_skewed(values))

    @property
    def has_numeric_forecast(self) -> bool:
        """Whether there is a raw forecast, and it is not the label of a class."""
        return self.forecast is not None and not is_categorical(self.table[self.forecast])

    @property
    def regression_predictors(self) -> list[str]:
        """The numeric predictors that a regression can use together without losing many rows.

        A regression drops each row with a missing predictor. Predictors are therefore added in
        order of their number of missing values, as long as the share of rows with a missing value
        stays within `_MAX_INCOMPLETE_SHARE`.
        """
        numeric = [name for name in self.predictors if name not in self.factors]
        is_missing = self.table[numeric].isna()
        is_incomplete = np.zeros(len(is_missing), dtype=bool)
        accepted = set()
        for name in is_missing.sum().sort_values(kind="stable").index:
            would_be_incomplete = is_incomplete | is_missing[name].to_numpy()
            if would_be_incomplete.mean() <= _MAX_INCOMPLETE_SHARE:
                is_incomplete = would_be_incomplete
                accepted.add(name)
        return [name for name in self.predictors if name in accepted]


def profile_table(model: ForecastCorrectionModel, table: pd.DataFrame) -> TableProfile:
    """Summarize a training table.

    A warning is issued if a predictor seems to have been computed from the observation, or if the
    response seems to have a bound that the user did not give.

    Args:
        model: the Auto model, whose options name the response, the raw forecast, the predictors and
            the bounds. If its option `members` names the columns of an ensemble's members, the
            default raw forecast is their mean.
        table: the training table.
    """
    # `get_column` ignores letter case and spacing, so this gives the table's own spelling.
    response = str(get_column(table, model.response_column).name)
    coding = model._response
    directions = [name for name in table if find_column(model._directions, name)]
    observed = model._observations(table)
    # These are the user's bounds, with a lower bound of 0 added if the user gave none and the
    # response has many zeros and hardly any negative values, as rain does.
    bounds = model._bounds(observed)
    table = table[~np.isnan(observed)]

    # `ens_mean` is the column with the mean of the ensemble's members.
    forecast = model.forecast or ("ens_mean" if model.members else None)
    if forecast:
        forecast = str(get_column(table, forecast).name)
    predictors, excluded, column_decisions = _screen_predictors(model, table, response, forecast)
    if forecast is None:
        forecast, explanation = guess_raw_forecast(table, response, predictors, coding, directions)
        predictors = [name for name in predictors if name != forecast]
        column_decisions.append(explanation)
    if forecast:
        # A weather model may forecast a class, such as the type of precipitation, by its label.
        is_label = coding.has_classes and is_categorical(table[forecast])
        table = table[table[forecast].notna() if is_label else ~np.isnan(numbers(table, forecast))]

    n_observations = model._count_observations(table)
    y = numbers(table, response)  # This is the column as an array of floats.
    response_profile = _profile_response(y, coding, *bounds)
    if coding.type == "continuous":
        _warn_about_undeclared_bounds(y, response_profile, response)

    # The option `exclude` has names or glob patterns of columns that must not be predictors.
    excluded_by_user = find_excluded_columns(model, table, model.exclude)
    identifying_columns = [name for name in ("station", "model", "lead_hours") if name in table]
    factors = [
        name
        for name in identifying_columns
        if name not in excluded_by_user and table[name].nunique() > 1
    ]
    factors += [
        name
        for name in predictors
        if name not in identifying_columns and is_categorical(table[name])
    ]
    n_stations = table["station"].nunique() if "station" in factors else 1
    has_spatial_field = n_stations >= _MIN_SPATIAL_STATIONS
    # The day of the year is selected only if the times span nearly a year and are not excluded.
    has_season = "valid_time" in table and DAY_OF_YEAR_FEATURE in select_calendar_features(
        table, excluded_by_user
    )
    n_informative = n_observations * (1 - response_profile.uninformative_share)
    filter_obstacle = _explain_unusable_filter(table, response_profile, n_informative)

    # `_requirements.bounds` holds the bounds exactly as the user gave them.
    are_bounds_given = bounds == model._requirements.bounds
    decisions = [
        f"The table has {format_count(n_observations, 'observation')} in "
        f"{format_count(len(table), 'training row')}, with {format_count(n_stations, 'station')} "
        f"and {format_count(len(predictors), 'additional predictor')}.",
        _describe_response(response, response_profile, are_bounds_given),
        *column_decisions,
        _describe_season(has_season),
    ]
    if filter_obstacle:
        decisions.append(
            f"Forecasts are not corrected for recent errors, because {filter_obstacle}."
        )
    return TableProfile(
        table=table,
        response=response,
        forecast=forecast,
        response_profile=response_profile,
        weights=model.weights,
        n_observations=n_observations,
        excluded=excluded,
        predictors=predictors,
        factors=factors,
        directions=directions,
        n_stations=n_stations,
        spatial_columns=_spatial_columns(table, predictors) if has_spatial_field else [],
        has_season=has_season,
        allows_adaptive_filter=not filter_obstacle,
        decisions=decisions,
    )


def _screen_predictors(
    model: ForecastCorrectionModel, table: pd.DataFrame, response: str, forecast: str | None
) -> tuple[list[str], list[str], list[str]]:
    """Drop the predictors that were computed from the observation, identify rows or are constant.

    Returns:
        The remaining predictors, the columns that were dropped for the first two reasons, and
        sentences that explain those to the user.
    """
    names = [
        name
        for name in model._predictor_names(table)  # This applies `predictors` and `exclude`.
        if name != forecast and table[name].dtype.kind != "M"  # A glob may match a time column.
    ]
    # This raises an error if there are too few observations, which would make the screening
    # meaningless.
    model._count_observations(table)
    # A leak is a predictor that seems to have been computed from the observation.
    leaks, explanations = find_leaking_predictors(table, response, forecast, names, model._response)
    # Short periods of consecutive days are assigned to the folds in turn.
    folds = assign_interleaved_folds(table, response, _IDENTIFIER_FOLDS)
    identifier_names = find_identifier_columns(table, names, folds)
    if identifier_names:
        explanations.append(
            "The following columns were left out, because their values rarely recur, so they look "
            f"like identifiers: {format_list(f'`{name}`' for name in identifier_names)}."
        )
    excluded = [*leaks, *identifier_names]
    remaining = [name for name in names if name not in excluded and table[name].nunique() > 1]
    return remaining, excluded, explanations


def _profile_response(
    y: np.ndarray, coding: ResponseCoding, lower: float, upper: float
) -> ResponseProfile:
    """Summarize the observations `y`, which have no missing values, given their type and bounds."""
    if coding.type != "continuous":
        share = float(is_usual_outcome(y, coding).mean())
        return ResponseProfile(coding, lower, upper, share, is_skewed=False)
    censored_share = float(np.mean((y <= lower) | (y >= upper)))
    is_skewed = lower == 0 and is_right_skewed(clip_outliers(y))
    return ResponseProfile(coding, lower, upper, censored_share, is_skewed)


def share_of_year(table: pd.DataFrame) -> float:
    """Return the share of the weeks of the year in which a table has rows, or 1 without times."""
    seconds = row_times_in_seconds(table)
    if seconds is None:
        return 1.0
    weeks = seconds[~np.isnan(seconds)] / MEAN_YEAR % 1 * _WEEKS_PER_YEAR
    return len(np.unique(weeks.astype(int))) / _WEEKS_PER_YEAR


def is_usual_outcome(y: np.ndarray, coding: ResponseCoding) -> np.ndarray:
    """Return a mask of the observations that are in the most frequent class, or a count of 0."""
    if coding.has_classes:
        # This is the index, from 0, of each observation's class.
        positions = coding.positions(y).astype(int)
        return positions == np.bincount(positions).argmax()
    return (y == 0) & (coding.type == "count")


def _warn_about_undeclared_bounds(y: np.ndarray, profile: ResponseProfile, response: str) -> None:
    """Warn if many observations equal their minimum or maximum, but no such bound was given."""
    min_count = max(_MIN_BOUND_SHARE * len(y), _MIN_BOUND_ROWS)
    ends = ("lower", profile.lower, y.min(), "below"), ("upper", profile.upper, y.max(), "above")
    for argument, bound, extreme, direction in ends:
        is_common = np.count_nonzero(y == extreme) >= min_count
        # `has_point_mass_at` tests whether the value is too common, compared with the nearest other
        # value, to be due to rounding.
        if is_common and has_point_mass_at(y, extreme) and math.isinf(bound):
            warn(
                f"Many values of `{response}` are exactly {extreme:g}, and none is {direction} it. "
                f"If this value is a bound of the variable, give it as `{argument}`.",
                code="undeclared_bound",
                columns=[response],
            )


def _spatial_columns(table: pd.DataFrame, predictors: Sequence[str]) -> list[str]:
    """Return the longitude, the latitude and at most one elevation column.

    Each must be a numeric predictor without missing values. The result is empty unless both the
    longitude and the latitude are.
    """

    def is_complete_numeric_predictor(name: str) -> bool:
        return name in predictors and not is_categorical(table[name]) and table[name].notna().all()

    coordinates = [
        name for name in coordinate_columns(table) if is_complete_numeric_predictor(name)
    ]
    if len(coordinates) != 2:
        return []
    elevations = [name for name in elevation_columns(table) if is_complete_numeric_predictor(name)]
    return coordinates + elevations[:1]


def _explain_unusable_filter(
    table: pd.DataFrame, response: ResponseProfile, n_informative: float
) -> str:
    """Return a clause that says why the adaptive filter cannot be tried, or "" if it can be."""
    # `_response_types` lists the types of response that the filter supports.
    if response.coding.type not in Adaptive._response_types:
        return f"this is not available for a {response.coding.type} response"
    try:
        run_and_valid_seconds(table)  # This fails unless each row has consistent times.
    except DataError:
        return (
            "this needs two of the columns `init_time`, `valid_time` and `lead_hours`, with "
            "complete and consistent values"
        )
    # `time_step_codes` numbers the days from 0, or the distinct times if there are only a few days.
    n_days, n_times = day_codes(table).max() + 1, time_step_codes(table).max() + 1
    if n_days < _MIN_FILTER_DAYS and n_times < _MIN_FILTER_TIMES:
        return f"the table has fewer than {_MIN_FILTER_DAYS} days"
    # For a variable such as temperature, the filter is useful enough to be used without evidence.
    if not response.has_density and n_informative < MIN_INFORMATIVE_OBSERVATIONS:
        return "there are too few observations to tell whether this would help"
    return ""


def _describe_response(response: str, profile: ResponseProfile, are_bounds_given: bool) -> str:
    """Tell the user which bounds the response has, where they come from, and if it is skewed."""
    if profile.coding.type != "continuous":
        return _describe_response_type(response, profile.coding)
    if not profile.is_bounded:
        return (
            f"`{response}` is treated as unbounded. If it has bounds, give them as `lower` or "
            "`upper`."
        )
    bounds = {"at least": profile.lower, "at most": profile.upper}
    limits = [f"{words} {bound:g}" for words, bound in bounds.items() if math.isfinite(bound)]
    origin = "as was specified" if are_bounds_given else "judging by its many zeros"
    description = (
        f"`{response}` is {' and '.join(limits)}, {origin}, and "
        f"{profile.uninformative_share:.0%} of its values lie on a bound."
    )
    if profile.is_skewed:
        description += " It is skewed, so models of its square root were tried as well."
    return description


def _describe_response_type(response: str, coding: ResponseCoding) -> str:
    """Tell the user the type of a response that is not continuous, and how forecasts are scored."""
    if coding.has_classes:
        kind = f"{coding.type}, with the classes {format_list(displayed_classes(coding), 12)}"
    else:
        kind = "a count" if coding.type == "count" else "circular, which is a direction in degrees"
    score = ForecastFormat(coding).score_name
    return (
        f"`{response}` is {kind}. Forecasts are compared by the {score}, which is the column "
        "`crps` of the leaderboard. If the type is wrong, set `response_type`."
    )


def _describe_season(has_season: bool) -> str:
    """Tell the user whether the time of year is a predictor, and why."""
    if has_season:
        return "The table spans about a year or more, so the time of year is used as a predictor."
    return (
        "The time of year is not used as a predictor, because this needs a `valid_time` column "
        "that spans about a year and is not in `exclude`."
    )
