"""Standardize the errors of forecasts, and sort them into time series for a Kalman filter.

The `Adaptive` model adjusts the forecasts of another statistical model, its *base model*, by
predicting that model's next errors from its recent ones. This module prepares the input of the
Kalman filter in `bayespp.inference.error_filter`. It uses the following terms:

- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is available, the matching observation.
- A *run* is one start of the weather model, at the row's `init_time`.
- The *spread* of a forecast is its root mean square deviation from its median.
- The *response* `y` is the observed column. It is *bounded* if it has a lower or an upper limit, as
  rain does. That is decided for each group, and a *bounded row* is a row of such a group.
- A *group* consists of the rows that share their values in the columns of the base model's `by`
  option. The base model is fitted to each group separately.
- A row's *case weight* is the number of times that it counts in training.
- A *series* is the set of rows that share one Kalman filter. They have the same station, weather
  model, ensemble member, lead time, group and time of day of the run.
- A *place* is a station, together with the weather model, ensemble member and weather variable if
  the table has several. Unlike a series, it includes all lead times and all runs.
- A `Stack` holds one forecast distribution for each row of a table. Its methods `cdf`, `mass` (the
  probability of exactly a value) and `quantile` take and return arrays with one row per forecast
  and one column per value. They give NaN for a row that has no forecast. Its method `take` selects
  rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespp.arrays import positions_by_code
from bayespp.forecast.bounds import RowBounds, looks_like_rain
from bayespp.forecast.stack import Stack
from bayespp.inference.error_filter import (
    ErrorHistory,
    FilterParameters,
    ForecastSeries,
    PredictedErrors,
    predict_errors,
)
from bayespp.methods.adaptive.identifiers import IDENTIFIERS
from bayespp.table.columns import get_column
from bayespp.table.labels import group_rows
from bayespp.table.roles import ROLES, coordinate_columns, observation_cutoff, run_and_valid_seconds
from bayespp.table.rows import hash_rows
from bayespp.table.times import DAY

# This is Gauss–Hermite quadrature for the standard normal density. Its middle node is 0.
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# Normal scores are clipped to this size, because a CDF of exactly 0 or 1 gives an infinite one.
_MAX_NORMAL_SCORE = 8.0
# A forecast counts as non-negative if its quantile at this probability is not below 0.
_LOWER_TAIL_PROBABILITY = np.array([[1e-4]])
# `IDENTIFIERS` are the columns `station`, `model` (the weather model) and `member`.
_SERIES_COLUMNS = (*IDENTIFIERS, "lead_hours")


class StandardizedErrors(NamedTuple):
    """The errors of forecasts, on a scale where those of a calibrated forecast have a size near 1.

    For an unbounded response, the error of an observation y is (y − median) / spread. For a bounded
    one, it is the normal score Φ⁻¹(F(y)), where F is the forecast's CDF and Φ is the standard
    normal CDF. If y lies on a point mass, such as zero rain, then F jumps at y, and the normal
    score is only known to lie in an interval.

    Each array has the shape (rows,). The attribute names are written to the file when a fitted
    model is saved, so they must not change.

    Attributes:
        low: the lower end of the error's interval. It is NaN if the row has no observation, no
            forecast, or a spread of 0.
        high: the upper end, which equals `low` unless the observation lies on a point mass.
        spread: the spread of the forecast, or 1 in a bounded row.
        bounded: whether the response is bounded.
    """

    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray
    bounded: np.ndarray

    @classmethod
    def missing(cls, bounded: np.ndarray) -> "StandardizedErrors":
        """Return errors of NaN and spreads of 1, with one row for each element of `bounded`."""
        n_rows = len(bounded)
        return cls(np.full(n_rows, np.nan), np.full(n_rows, np.nan), np.ones(n_rows), bounded)


def hash_groups(table: pd.DataFrame, by: Sequence[str]) -> pd.Index:
    """Return a hash of each row's values in the `by` columns, which identifies its group."""
    return hash_rows(table, _column_names(table, by))


def _column_names(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Return the table's spelling of column names, which may differ in case or spacing."""
    return [str(get_column(table, name).name) for name in names]


def find_bounded_rows(
    table: pd.DataFrame, by: Sequence[str], hindcast: Stack, y: np.ndarray
) -> np.ndarray:
    """Return a mask of the training rows whose group has a bounded response.

    A group is bounded if any of its forecasts has a bounded support. The base model `RawEnsemble`,
    which returns the weather model's ensemble unchanged, never gives forecasts with one, even for
    rain. A group is therefore also bounded if many of its observations are exactly 0 and hardly any
    is negative (`looks_like_rain`), and none of its forecasts extends below 0.

    Args:
        table: the training table.
        by: the columns that define the groups.
        hindcast: the base model's forecast for each training row.
        y: the observation of each training row.
    """
    # `RowBounds` holds the lower and upper end of the support of each row's forecast.
    has_bounded_support = RowBounds.from_stacks(hindcast).is_bounded
    bounded = np.zeros(len(table), dtype=bool)
    for rows in group_rows(table, by).values():
        if has_bounded_support[rows].any():
            bounded[rows] = True
        elif looks_like_rain(y[rows]):
            lowest_quantiles = hindcast.take(rows).quantile(_LOWER_TAIL_PROBABILITY)
            bounded[rows] = not (lowest_quantiles < 0).any()
    return bounded


def standardize_errors(
    forecast: Stack, y: np.ndarray, bounded: np.ndarray
) -> tuple[StandardizedErrors, np.ndarray]:
    """Compare each row's forecast with its observation `y`, which may be NaN.

    Returns:
        The errors, and the median of each forecast. The median is NaN in the `bounded` rows, which
        do not need it because their forecasts are adjusted on the scale of normal scores.
    """
    errors = StandardizedErrors.missing(bounded)
    medians = np.full(len(y), np.nan)
    if bounded.any():
        rows = np.flatnonzero(bounded)
        errors.low[rows], errors.high[rows] = _normal_score_interval(forecast.take(rows), y[rows])
    if not bounded.all():
        rows = np.flatnonzero(~bounded)
        medians[rows], spread = _median_and_spread(forecast.take(rows))
        errors.spread[rows] = spread
        errors.low[rows] = (y[rows] - medians[rows]) / np.where(spread > 0, spread, np.nan)
        errors.high[rows] = errors.low[rows]
    return errors, medians


def _normal_score_interval(forecast: Stack, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Φ⁻¹(P(Y < y)) and Φ⁻¹(P(Y ≤ y)) for each row, or NaN where `y` is missing."""
    values = np.nan_to_num(y[:, None])  # A missing `y` is evaluated at 0, and then set to NaN.
    cdf = np.where(np.isnan(y), np.nan, forecast.cdf(values)[:, 0])
    point_mass = forecast.mass(values)[:, 0]
    return _normal_score(cdf - point_mass), _normal_score(cdf)


def _normal_score(probability: np.ndarray) -> np.ndarray:
    """Return the standard normal quantile of a probability, clipped to a finite range."""
    return np.clip(ndtri(np.clip(probability, 0, 1)), -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)


def _median_and_spread(forecast: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and the spread of each row's forecast.

    With the quantile function Q and a standard normal Z, the squared spread is the expectation of
    (Q(Φ(Z)) − median)². The quadrature needs only five quantiles. It is exact for a normal
    forecast, and finite even for a forecast whose variance is not.
    """
    quantiles = forecast.quantile(ndtr(_QUADRATURE_NODES)[None])  # (rows, nodes)
    median = quantiles[:, len(_QUADRATURE_NODES) // 2]
    squares = np.square(quantiles - median[:, None])
    return median, np.sqrt(squares @ _QUADRATURE_WEIGHTS / _QUADRATURE_WEIGHTS.sum())


def make_error_table(
    table: pd.DataFrame,
    by: Sequence[str],
    y: np.ndarray,
    weights: np.ndarray,
    errors: StandardizedErrors,
    delay: int,
) -> pd.DataFrame:
    """Label the error of each row of `table` with its series, its place and its times.

    `delay` is the number of seconds after its valid time at which an observation arrives.

    Returns:
        A table with a column for each array of `errors`, and the following columns. Times are in
        days since 1970.

        - `series`: a hash that identifies the row's series.
        - `place`: a hash that is shared by all lead times and runs of one station, weather model
          and ensemble member. It also covers any `by` columns other than the times, because they
          may distinguish weather variables.
        - `cutoff_day`: the time of the last observation that the row's forecast may use. It is the
          start of the run minus the delay, and always precedes the valid time.
        - `day`: the valid time.
        - `y`: the observation.
        - `weight`: the case weight, which is NaN if the user has given none for this row.
    """
    # These are the start of the run and the time that is forecast, in seconds since 1970.
    init_time, valid_time = run_and_valid_seconds(table)
    names = [name for name in _SERIES_COLUMNS if name in table] + _column_names(table, by)
    names = list(dict.fromkeys(names))
    series_columns = table[names].assign(_run_time_of_day=init_time % DAY)
    # `ROLES` are the `IDENTIFIERS` and the time columns, such as `lead_hours`.
    place_names = [name for name in names if name in IDENTIFIERS or name not in ROLES]
    if "station" not in table:
        place_names += coordinate_columns(table)  # These are the longitude and the latitude.
    return pd.DataFrame(
        {
            "series": hash_rows(series_columns, [*names, "_run_time_of_day"]),
            "place": hash_rows(table, place_names),
            "cutoff_day": observation_cutoff(init_time, valid_time, delay) / DAY,
            "day": valid_time / DAY,
            "y": y,
            "weight": weights,
            **errors._asdict(),
        }
    )


def filter_errors(
    parameters: FilterParameters, observed: pd.DataFrame, new: pd.DataFrame
) -> PredictedErrors:
    """Predict the mean and the standard deviation of each standardized error in `new`.

    `observed` comes from `merge_observed_errors`. `new` comes from `make_error_table`, and has the
    rows that are to be forecast.

    A row is predicted from the errors of its series in `observed` that are valid by its
    `cutoff_day`. If there are none, or if the row's spread is 0 or NaN, it gets a mean of 0 and a
    standard deviation of 1, which leave its forecast unchanged. `parameters` holds the parameters
    of the Kalman filter. The result has the arrays `mean` and `sd`, with one value per row of
    `new`.
    """
    errors_by_series = _split_into_series(observed)
    series = new["series"].to_numpy()
    cutoff_day = new["cutoff_day"].to_numpy()
    day = new["day"].to_numpy()
    spread = new["spread"].to_numpy()

    rows_with_spread = np.flatnonzero(spread > 0)
    rows_by_series = []
    filter_inputs = []
    # `positions_by_code` lists the positions of each distinct value, so each pass of the loop
    # handles the rows of one series. A `ForecastSeries` joins its past errors with the times and
    # spreads of the rows to predict.
    for positions in positions_by_code(series[rows_with_spread]):
        rows = rows_with_spread[positions]
        observed_errors = errors_by_series.get(series[rows[0]])
        if observed_errors is not None:
            rows_by_series.append(rows)
            filter_inputs.append(
                ForecastSeries(observed_errors, cutoff_day[rows], day[rows], spread[rows])
            )

    result = PredictedErrors(mean=np.zeros(len(new)), sd=np.ones(len(new)))
    predictions = predict_errors(parameters, filter_inputs)
    for rows, predicted in zip(rows_by_series, predictions, strict=True):
        result.mean[rows], result.sd[rows] = predicted
    return result


def _reconcile_weights(
    training: pd.DataFrame, new: pd.DataFrame, matching_columns: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give one case weight to all rows, in both tables, that agree in `matching_columns`.

    It is the last of their weights that is not NaN, with `new` coming after `training`, or 1 if all
    are NaN. Rows whose weight is then 0 are dropped.
    """
    if training["weight"].isna().all() and new["weight"].isna().all():
        return training.assign(weight=1.0), new.assign(weight=1.0)
    both = pd.concat([training, new], ignore_index=True)
    weights = (
        both.groupby(list(matching_columns))["weight"].transform("last").fillna(1.0).to_numpy()
    )
    training = training.assign(weight=weights[: len(training)])
    new = new.assign(weight=weights[len(training) :])
    return training[training["weight"] > 0], new[new["weight"] > 0]


def merge_observed_errors(training: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the known errors of both tables, sorted by valid time and then by run.

    The tables come from `make_error_table`. If both have a row for the same series and valid time,
    the training error is used, because a base model such as a random forest computes it from the
    trees that did not see that row (out of bag). It is replaced only if the observation differs,
    which means that the observation has been revised. Rows without an error or with the weight 0
    are dropped.
    """

    def hash_columns(errors: pd.DataFrame, *names: str) -> pd.Series:
        """Return one hash per row, which is equal for rows that agree in the named columns."""
        return pd.util.hash_pandas_object(errors[list(names)], index=False)

    row_id = ("series", "day")  # Rows that agree in these columns describe the same forecast.
    training, new = _reconcile_weights(training, new, row_id)
    training = training.dropna(subset="low")
    new = new.dropna(subset="low").drop_duplicates()
    is_repeated = hash_columns(new, *row_id, "y").isin(hash_columns(training, *row_id, "y"))
    new = new[~is_repeated]
    is_revised = hash_columns(training, *row_id).isin(hash_columns(new, *row_id))
    # Sorting ties by `series` and `low` makes the result independent of the order of the rows.
    merged = pd.concat([training[~is_revised], new])
    return merged.sort_values(["day", "cutoff_day", "series", "low"])


def _split_into_series(observed: pd.DataFrame) -> dict[int, ErrorHistory]:
    """Map the hash of each series to its errors, keeping their order."""
    series = observed["series"].to_numpy()
    # `ErrorHistory` is a named tuple of the columns `day`, `spread`, `low`, `high` and `weight`.
    columns = [observed[name].to_numpy(float) for name in ErrorHistory._fields]
    return {
        series[rows[0]]: ErrorHistory(*(values[rows] for values in columns))
        for rows in positions_by_code(series)
    }
