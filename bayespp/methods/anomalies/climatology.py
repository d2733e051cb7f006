"""Estimate climatologies, and use them to convert a table to standardized anomalies.

The climatology of a column is its mean and standard deviation as smooth functions of the
geographical position, the time of year and the hour. A standardized anomaly is (value − mean) /
standard deviation. The statistical model `Anomalies`, which fits another statistical model to such
anomalies, uses this module to transform the response, which is the observed column, and the weather
model's forecasts of it.

A climatology is fitted with `EMOS` (ensemble model output statistics), which here is simply a
normal regression with the formula `column ~ mean terms | log standard deviation terms`. In such a
formula, `cyclic` is a periodic spline, `factor` has a fixed effect for each distinct value of its
column, and `random` has a random effect for each. `spatial` is a *spatial field*, a smooth function
of longitude and latitude with `k` knots. If its argument `by` names a column, the term is the
product of the field and that column. Given a time column, `cyclic` is a function of the time of
year. An `EMOSFit` is the fitted regression.

A table is a pandas DataFrame with one row per forecast. `numbers` reads a column as floats, with
NaN for missing values. `find_column` looks up a column name, ignoring letter case and spacing, and
returns None if there is no match.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.formula.expressions import quote_name
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.methods.predictors import (
    CALENDAR_PERIODS,
    DAY_OF_YEAR_FEATURE,
    HOUR_FEATURE,
    add_calendar_features,
    select_calendar_features,
)
from bayespp.methods.regression.emos import EMOS, EMOSFit
from bayespp.table.columns import find_column, numbers
from bayespp.table.members import member_columns
from bayespp.table.roles import coordinate_columns, elevation_columns
from bayespp.table.rows import time_column

# These are the columns that `add_calendar_columns` adds.
CALENDAR_COLUMNS = ("season_cos", "season_sin", "hour_of_day")
# All members of a weather model's ensemble share the climatology of their mean, which is stored
# under this name.
MEMBERS_KEY = "(members)"
_WEIGHT_COLUMN = "(weights)"  # `fit_climatology` puts the case weights in this column.

_MIN_SPATIAL_LOCATIONS = 10  # This many distinct locations are needed to estimate a spatial field.
_MEAN_FIELD_KNOTS = 100  # The spatial field of the annual mean has this many knots.
_COARSE_FIELD_KNOTS = 30  # The fields of the seasonal cycle and the log sd have this many.
_MIN_SPLINE_HOURS = 5  # With fewer distinct hours of the day, each gets its own effect instead.


class ClimatologicalMoments(NamedTuple):
    """The climatological mean and standard deviation of one column, each of shape (rows,)."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class AnomalyTransform:
    """A fitted transformation of the response and its forecasts to standardized anomalies.

    Attributes:
        climatologies: the climatology of each column to transform, or of the ensemble members under
            `MEMBERS_KEY`. The first entry is that of the response.
        min_sds: a lower limit for the standard deviation of each climatology.
        members: the names or glob patterns of the columns that hold ensemble members.
        is_centered: whether the mean is subtracted. If not, values are only divided by the standard
            deviation, which preserves a lower bound of 0.
    """

    climatologies: Mapping[str, EMOSFit]
    min_sds: Mapping[str, float]
    members: tuple[str, ...]
    is_centered: bool

    def standardize(self, table: pd.DataFrame) -> tuple[pd.DataFrame, ClimatologicalMoments]:
        """Replace each column that has a climatology by its anomalies, if the table has it.

        If a column `x_mean` is transformed, then an ensemble spread `x_sd` is divided by the same
        standard deviation, unless it has a climatology of its own.

        Returns:
            The transformed table, and the moments that convert anomalies of the response back to
            its units. The mean is 0 if `is_centered` is false. The moments are NaN in rows that
            lack a value that the climatology's formula needs.
        """
        with_calendar = add_calendar_columns(table)
        anomalies = {}
        moments = []
        for name, climatology in self.climatologies.items():
            mean, sd = climatological_moments(climatology, with_calendar)
            sd = np.maximum(sd, self.min_sds[name])
            if not self.is_centered:
                mean = 0 * mean  # Unlike an array of zeros, this keeps any NaN.
            moments.append(ClimatologicalMoments(mean, sd))

            column_names = member_columns(table, self.members) if name == MEMBERS_KEY else [name]
            for column_name in column_names:
                if column := find_column(table.columns, column_name):
                    anomalies[column] = (numbers(table, column) - mean) / sd
            if name.endswith("_mean"):
                spread = find_column(table.columns, f"{name.removesuffix('_mean')}_sd")
                if spread:
                    anomalies.setdefault(spread, numbers(table, spread) / sd)
        return table.assign(**anomalies), moments[0]


def add_calendar_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Add the cosine and sine of the time of year, and the hour, for a climatology's formula.

    They are derived from `valid_time`, the time that is forecast, or else from `init_time`, the
    start of the weather model's run. A table with neither column is returned unchanged.
    """
    time_columns = [name for name in ("valid_time", "init_time") if name in table]
    if not time_columns:
        return table
    # `time_column` returns the first of the two that has any times, or None if all times are
    # missing. The formula needs the columns even then.
    time = time_column(table) or time_columns[0]
    # This adds the day of the year and the hour of the day, in columns that the two constants name.
    calendar = add_calendar_features(table[[time]], time, [DAY_OF_YEAR_FEATURE, HOUR_FEATURE])
    # The period of the day of the year is 365.25.
    angle = 2 * np.pi * calendar[DAY_OF_YEAR_FEATURE] / CALENDAR_PERIODS[DAY_OF_YEAR_FEATURE]
    return table.assign(
        season_cos=np.cos(angle), season_sin=np.sin(angle), hour_of_day=calendar[HOUR_FEATURE]
    )


def default_climatology_terms(table: pd.DataFrame) -> str:
    """Return the right-hand side of a climatology's formula, with the terms that suit a table.

    The mean and the standard deviation both get a seasonal cycle if the table spans at least 330
    days, and a daily cycle if it has several hours of the day. With at least
    `_MIN_SPATIAL_LOCATIONS` locations, both get a spatial field. The mean then also has linear
    effects of elevation and latitude, and a seasonal cycle that varies in space. Without a spatial
    field, both get a random effect of the column `station` if it has several values.
    """
    time = time_column(table)  # This is "valid_time", "init_time" or None.
    shared_terms = []
    excluded_columns = ()
    # `select_calendar_features` returns which of the hour and the day of the year can be used as
    # predictors. It includes the day of the year only if the times span at least 330 days.
    has_season = DAY_OF_YEAR_FEATURE in select_calendar_features(table, excluded_columns)
    if has_season:
        shared_terms.append(f"cyclic({time})")
    n_hours = (
        add_calendar_features(table[[time]], time, [HOUR_FEATURE])[HOUR_FEATURE].nunique()
        if time
        else 0
    )
    if n_hours >= _MIN_SPLINE_HOURS:
        shared_terms.append("cyclic(hour_of_day, period=24)")
    elif n_hours > 1:
        shared_terms.append("factor(hour_of_day)")

    mean_terms = []
    sd_terms = []
    # `coordinate_columns` and `elevation_columns` find columns by common names, such as `lon`,
    # `lat` and `altitude`. The former returns the longitude and the latitude, or an empty list.
    coordinates = coordinate_columns(table)
    if coordinates and len(table[coordinates].drop_duplicates()) >= _MIN_SPATIAL_LOCATIONS:
        # `quote_name` quotes a column name if a formula needs that, for example for a space in it.
        longitude, latitude = map(quote_name, coordinates)
        elevations = [name for name in elevation_columns(table) if table[name].nunique() > 1]
        if elevations:
            mean_terms.append(quote_name(elevations[0]))
        mean_terms += [latitude, f"spatial({longitude}, {latitude}, k={_MEAN_FIELD_KNOTS})"]
        coarse_arguments = f"{longitude}, {latitude}, k={_COARSE_FIELD_KNOTS}"
        sd_terms.append(f"spatial({coarse_arguments})")
        if has_season:
            mean_terms += [
                f"spatial({coarse_arguments}, by={harmonic})"
                for harmonic in ("season_cos", "season_sin")
            ]
    elif "station" in table and table["station"].nunique() > 1:
        shared_terms.append("random(station)")

    mean_formula = " + ".join([*shared_terms, *mean_terms]) or "1"
    sd_formula = " + ".join([*shared_terms, *sd_terms]) or "1"
    return f"{mean_formula} | {sd_formula}"


def fit_climatology(column: str, terms: str, table: pd.DataFrame, weights: np.ndarray) -> EMOSFit:
    """Fit the regression `column ~ terms` to a table that already has the `CALENDAR_COLUMNS`.

    `weights` holds the positive case weight of each row. The fitted regression's copy of the
    training rows is dropped, because it is not needed for forecasting.
    """
    # `shared_errors` would allow for correlation between the errors of rows on the same or
    # consecutive days. It would triple the cost, and only the point estimates are used here.
    model = EMOS(f"{quote_name(column)} ~ {terms}", shared_errors=False)
    if (weights != 1).any():
        model = replace(model, weights=_WEIGHT_COLUMN)
        table = table.assign(**{_WEIGHT_COLUMN: weights})
    # Unlike `fit`, `fit_within` does not convert the table's times and dtypes or check its values
    # again. An empty `Context` means that no Dask cluster and no checkpoint folder is used.
    fit = model.fit_within(table, Context())
    return replace(cast(EMOSFit, fit), training=None)


def climatological_moments(climatology: EMOSFit, table: pd.DataFrame) -> ClimatologicalMoments:
    """Evaluate a climatology at its estimated coefficients, for a table with `CALENDAR_COLUMNS`."""
    shape_parameter_count = 0  # The normal distribution has only a location and a scale.
    # `design` builds the design matrix of the formula, and `theta` holds the coefficients.
    design_matrix = climatology.design.full_matrix(table, shape_parameter_count)
    coefficients = climatology.theta
    # The linear predictors have the shape (2, rows): the mean, and the log standard deviation.
    linear_predictors = design_matrix.predictors(coefficients)
    return ClimatologicalMoments(linear_predictors[LOCATION], np.exp(linear_predictors[LOG_SCALE]))
