"""Select, derive and check the predictors of methods that can learn from any number of columns.

Forests, boosting and neural networks have two options, `predictors` and `exclude`, which hold
column names or glob patterns. This module finds the columns that they select, derives the *calendar
features* (the day of the year and the hour of the day), warns about values that did not occur in
training, and computes permutation importance.

A `table` is a pandas DataFrame in which each row holds the forecast of a weather model and any
matching observation. The argument `model` is a statistical model before fitting, which holds only
its options. Its *response* is the column of observations that it forecasts. A *level* is one of the
distinct values of a categorical predictor, such as a station's name. The messages also call it a
*label*, whereas the argument `labels` holds the names of categorical columns.

The *role columns* (`ROLES`) identify a forecast. They are `station`, `init_time`, `valid_time`,
`lead_hours`, `model` (the weather model) and `member` (of an ensemble). The user's own names for
such a column are its *aliases*, and `model._key_columns.roles` maps each role column to them.

A *direction* is a column of compass directions in degrees, and a response that is one has the
`response_type` "circular". Its *speed* is the matching column, such as `wind_speed` for
`wind_direction`. The *components* of a direction `x` are its sine and cosine, which are named
`sind(x)` and `cosd(x)` after the two `COMPONENT_FUNCTIONS`. `read_component` computes one of them,
and `direction_of_component` returns `x` for such a name, or None for any other name.
"""

from collections.abc import Callable, Container, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.model import Model
from bayespp.errors import SpecError, format_count, warn
from bayespp.runtime import map_with_progress
from bayespp.table.columns import get_column, is_categorical, match_columns, numbers
from bayespp.table.directions import (
    COMPONENT_FUNCTIONS,
    direction_of_component,
    find_speed_columns,
    read_component,
)
from bayespp.table.labels import factorize
from bayespp.table.members import member_columns, members_with_summaries
from bayespp.table.predictors import Predictors, choose_predictors
from bayespp.table.roles import ROLES
from bayespp.table.rows import time_column
from bayespp.table.times import DAY, HOUR, to_seconds, year_fraction

# These are the column names of the calendar features. They are stored when a fitted model is saved.
DAY_OF_YEAR_FEATURE = "day_of_year(time)"
HOUR_FEATURE = "hour(time)"
CALENDAR_PERIODS = {DAY_OF_YEAR_FEATURE: 365.25, HOUR_FEATURE: 24.0}

# The day of the year is used only if the training times span this many seconds. A shorter period
# lacks part of the annual cycle.
_MIN_SPAN_FOR_SEASONS = 330 * DAY
# With this many training stations, a model can estimate how much an unseen station may differ.
_MIN_STATIONS_TO_GENERALIZE = 5


def predictor_names(
    model: Model,
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str] | None,
    used: Sequence[str] = (),
) -> list[str]:
    """Return the names of the columns that a model uses as predictors.

    Args:
        model: the model, whose response is never a predictor.
        table: the table whose columns are selected.
        patterns: the model's `predictors` option. If it is None, all columns are selected except
            those that `reserved_names` returns and those that hold times.
        exclude: names or globs of columns that are never selected.
        used: columns that the model already uses, as its raw forecast (the weather model's own
            forecast of the response), in its regression formula or to assign cross-validation
            folds. They are selected only if `patterns` matches them.
    """
    reserved = reserved_names(model, table, used)
    return choose_predictors(table, patterns, exclude or (), model.response_column, reserved)


def pooled_predictor_names(
    model: Model,
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str] | None,
    used: Sequence[str],
    labels: Sequence[str] = ("station", "model"),
) -> list[str]:
    """Return the predictors of a model that is fitted to all stations and lead times together.

    They are the result of `predictor_names`, which describes all arguments but `labels`. The
    categorical columns named in `labels`, which by default are the station and the weather model,
    and the column `lead_hours` are added if the table has them and `exclude` does not match them.
    Columns with a datetime dtype are left out, even if `patterns` matches them.
    """
    excluded = find_excluded_columns(model, table, exclude)
    added = [name for name in (*labels, "lead_hours") if name in table and name not in excluded]
    names = dict.fromkeys([*predictor_names(model, table, patterns, exclude, used), *added])
    return [name for name in names if table[name].dtype.kind != "M"]  # "M" is datetime.


def reserved_names(model: Model, table: pd.DataFrame, used: Sequence[str]) -> list[str]:
    """Return the names of the columns that are not predictors by default.

    They are the names in `used`, the role columns and their aliases, the case weights, the ensemble
    members, and the columns in the option `by`, which divide the table into separately fitted
    parts. The ensemble members are the columns in the option `members`, and any column such as
    `t2m[3]` (member 3 of the variable `t2m`) whose ensemble mean `t2m_mean` is in the table too.
    If the response is a direction, its speed is reserved as well.
    """
    # `members_with_summaries` finds the columns such as `t2m[3]`.
    reserved = [*used, *ROLES, *model._key_columns.by, *members_with_summaries(table)]
    if model.response_type == "circular":  # The observed speed is not known in advance either.
        reserved.extend(find_speed_columns(table.columns, [model.response_column]))
    if model._weight_column:
        reserved.append(model._weight_column)
    for aliases in model._key_columns.roles.values():
        reserved.extend(aliases)
    if model.members:
        reserved.extend(member_columns(table, model.members))
    return reserved


def find_excluded_columns(
    model: Model, table: pd.DataFrame, exclude: Sequence[str] | None
) -> set[str]:
    """Return the columns that `exclude` matches, and the role columns that they are aliases of.

    For example, if the column `site` is an alias of `station`, excluding it excludes `station` too.
    """
    # With `required=False`, a name or pattern that matches no column is not an error.
    excluded = set(match_columns(table, exclude or (), required=False))
    excluded_roles = {
        role
        for role, aliases in model._key_columns.roles.items()
        if excluded.intersection(match_columns(table, aliases, required=False))
    }
    return excluded | excluded_roles


def find_identifier_columns(
    table: pd.DataFrame, names: Sequence[str], folds: np.ndarray
) -> list[str]:
    """Return the categorical columns among `names` that act as identifiers, such as row names.

    A column counts as an identifier if most rows have a level that occurs in only one
    cross-validation fold. What is learned about such a level is of no use for other rows. `folds`
    gives the fold of each row.
    """

    def is_identifier(name: str) -> bool:
        """Return whether most rows have a level of this column that occurs in only one fold."""
        level_indices = factorize(table[name]).codes  # Rows with equal levels get the same integer.
        folds_with_level = pd.Series(folds).groupby(level_indices).transform("nunique")
        return bool((folds_with_level == 1).mean() > 0.5)

    categorical = [name for name in names if name in table and is_categorical(table[name])]
    return [name for name in categorical if is_identifier(name)]


def select_calendar_features(table: pd.DataFrame, excluded: Container[str]) -> list[str]:
    """Return the names of the calendar features that can be learned from a training table.

    There are none if the table has no times, or if its time column is in `excluded`. Otherwise the
    hour is always included, and the day of the year if the times span at least 330 days.
    """
    # This is `valid_time`, or else `init_time`, which is the start of the weather model's run.
    time = time_column(table)
    if time is None or time in excluded:
        return []
    seconds = to_seconds(table[time])
    if np.nanmax(seconds) - np.nanmin(seconds) >= _MIN_SPAN_FOR_SEASONS:
        return [HOUR_FEATURE, DAY_OF_YEAR_FEATURE]
    return [HOUR_FEATURE]


def add_calendar_features(table: pd.DataFrame, time: str, names: Sequence[str]) -> pd.DataFrame:
    """Return the table with a column for each calendar feature that is listed in `names`.

    The features are computed in UTC from the column that `time` names. The day of the year runs
    from 0 to 365.25, and the hour from 0 to 24. Other entries of `names` are ignored.
    """
    features = {}
    if DAY_OF_YEAR_FEATURE in names:
        fraction = year_fraction(get_column(table, time))
        features[DAY_OF_YEAR_FEATURE] = fraction * CALENDAR_PERIODS[DAY_OF_YEAR_FEATURE]
    if HOUR_FEATURE in names:
        features[HOUR_FEATURE] = to_seconds(get_column(table, time)) % DAY / HOUR
    return table.assign(**features)


def encode_if_periodic(name: str, values: np.ndarray) -> list[np.ndarray]:
    """Return the sine and cosine of a calendar feature, or else a list of just the values.

    The angle is 2π × value / period, so the end of a year or a day joins up with its beginning.
    """
    if name not in CALENDAR_PERIODS:
        return [values]
    angle = 2 * np.pi * values / CALENDAR_PERIODS[name]
    # Rounding makes sin(π) exactly 0, so that a constant column does not vary by rounding errors.
    return [np.sin(angle).round(12), np.cos(angle).round(12)]


def read_features(table: pd.DataFrame, name: str, directions: Container[str]) -> list[np.ndarray]:
    """Return the sine and cosine of a compass direction or a calendar feature, or else the column.

    Each array has the shape (rows,). `directions` names the columns that are directions.
    """
    if name in directions:
        return [read_component(table, function, name) for function in COMPONENT_FUNCTIONS]
    return encode_if_periodic(name, numbers(table, name))


def warn_about_unseen_values(name: str, levels: Sequence[str], rows: np.ndarray) -> None:
    """Warn that a predictor has a missing value or a level that did not occur in training.

    The predictor `station` causes no warning if training had at least five stations
    (`_MIN_STATIONS_TO_GENERALIZE`), which is enough to show how they differ.

    Args:
        name: the name of the predictor.
        levels: its levels in training, which are empty for a numeric predictor.
        rows: a mask of the affected rows. No warning is issued if there are none.
    """
    # `warn` reports the number of `rows`. Its `code` is the name by which a user can turn the
    # warning off.
    n_rows = int(rows.sum())
    if name.startswith("cosd("):  # The sine of a direction, `sind(x)`, has the same missing rows.
        return
    name = direction_of_component(name) or name
    if not levels:
        warn(
            f"`{name}` is missing, although it had no missing values in training. The forecast "
            "assumes a typical value, and may be overconfident. Supply the values, or train on "
            "data in which some of them are missing too.",
            rows=n_rows,
            code="unexpected_missing_predictor",
            columns=[name],
        )
    elif name != "station":
        warn(
            f"`{name}` is missing or has a level that did not occur in training, so the forecast "
            "makes no use of this predictor. Check the labels, or train on data that includes "
            "them.",
            rows=n_rows,
            code="unseen_level",
            columns=[name],
        )
    elif len(levels) < _MIN_STATIONS_TO_GENERALIZE:
        warn(
            "`station` is missing or new, and the training data had only "
            f"{format_count(len(levels), 'station')}, which is too few to show how stations "
            "differ. The forecast may be biased and overconfident. Include the station's rows in "
            "the training data.",
            rows=n_rows,
            code="unseen_station",
            columns=[name],
        )


def checked_predictor_matrix(
    predictors: Predictors, table: pd.DataFrame, training_matrix: np.ndarray | None = None
) -> np.ndarray:
    """Return the predictors of the rows to forecast, and warn about values unseen in training.

    A level that did not occur in training causes a warning whether or not `training_matrix` is
    given. The exception is the predictor `station`, which causes no warning at all if training had
    five or more stations.

    Args:
        predictors: the names of the predictors, and the levels that each had in training. Its
            method `matrix` converts a table to numbers.
        table: the rows to forecast.
        training_matrix: the predictors of the training rows. If it is given, missing values cause a
            warning in a predictor that had none there.

    Returns:
        A matrix of shape (rows, predictors), in which each level is replaced by its index in
        `predictors.levels`. Both missing values and levels that did not occur in training are NaN.
    """
    matrix = predictors.matrix(table)
    for j in np.flatnonzero(np.isnan(matrix).any(axis=0)).tolist():
        name, levels = predictors.names[j], predictors.levels[j]
        was_never_missing = (
            training_matrix is not None and not np.isnan(training_matrix[:, j]).any()
        )
        # A NaN in the matrix stands for an unseen level if the table has a value in that row.
        # `factorize` numbers the levels from 0, and gives a missing value a negative number.
        has_value = factorize(get_column(table, name)).codes >= 0 if levels else False
        is_unseen = np.isnan(matrix[:, j]) & (has_value | was_never_missing)
        warn_about_unseen_values(name, levels, is_unseen)
    return matrix


def compute_permutation_importance(
    crps_increase: Callable[[str, np.random.Generator], float],
    names: Sequence[str],
    repeats: int,
    seed: int,
) -> pd.Series:
    """Return the mean increase in the score that shuffling each predictor causes, largest first.

    The score is the continuous ranked probability score (CRPS), for which lower is better.

    Args:
        crps_increase: a function that shuffles the named predictor once with the given generator,
            and returns the resulting increase in the mean CRPS.
        names: the names of the predictors.
        repeats: the number of times that each predictor is shuffled.
        seed: the seed of the shuffles.
    """
    if repeats < 1:
        raise SpecError(
            "`repeats` is the number of times that each predictor is shuffled. It must be at least "
            f"1, but it is {repeats}."
        )

    def run_shuffle(index: int) -> float:
        """Return the result of one shuffle. The repeats of a predictor have consecutive indices."""
        # Each shuffle has a separate generator, so the result does not depend on the threads.
        return crps_increase(names[index // repeats], np.random.default_rng([seed, index]))

    increases = map_with_progress(run_shuffle, range(len(names) * repeats), "Shuffling predictors")
    means = np.reshape(increases, (-1, repeats)).mean(axis=1)
    return pd.Series(means, list(names), name="crps_rise").sort_values(ascending=False)
