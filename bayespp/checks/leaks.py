"""The check for target leakage: predictors that were computed from the observation.

Such a predictor is not known when a forecast is made, and it makes a model look better than it is.
This module handles observations that are continuous or are counts. `typed_leaks.py` handles those
that are categories or compass directions.

The check looks for relations that are too exact for a real forecast. A predictor leaks if it

- is a copy or any other monotone function of the observation, such as a flag (a column with two
  values) for exceeding a threshold, or a class such as light, moderate or heavy rain;
- is a station anomaly, that is, the observation minus a constant for each station;
- is computed from a forecast's error, as a bias, an absolute error or a verification score is; or
- is one of several predictors of which the observation is an exact linear combination.

A leak is missed if noise was added to it, or if the relation holds in only some rows. So are
anomalies that are rounded, standardized or relative to a seasonal climate, a class that contains
both the lowest and the highest observations, and flags for the sign or size of an error. Another
observation of the same time, such as the day's minimum, cannot be distinguished from a good
forecast.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. `data.cleaned_columns` returns columns with NaN in place of
infinite values and of numbers such as -9999 that mark a missing value.

The check uses a sample of rows. Throughout, `rows` holds their positions in the table, and `y`
their observations (from the response column), none of which is missing. `x` holds one predictor,
or several with axes (rows, columns), and may contain NaN unless a docstring rules that out.

A site is a station. If the statistical model is fitted separately for each value of some columns
(its option `by`), a site is one station with one combination of those values. The lead time is how
far ahead a forecast looks, so rows with different lead times can share one observation. A
"forecast" whose error is examined is a numeric column that predicts the observation, such as a
weather model's temperature. Its error is the observation minus that column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import detect_gross_errors, observations_without_gross_errors
from bayespp.checks.statistics import correlations, ranks, subtract_group_means
from bayespp.errors import format_list

_SAMPLE_ROWS = 1000
# A relation counts as exact if its residuals are below this many standard deviations. This allows
# for rounding to float32.
_TOLERANCE = 1e-4
# A copy is an exact linear function of `y`, of rounded `y`, or of the square root or log of |y|.
_MIN_COPIED_VALUES = 5  # A copy must agree with this many distinct observations.
# In fewer rows than this, a good forecast may by chance equal the rounded observations, or differ
# from the observations only by a constant at each site.
_MIN_EXACT_ROWS = 20
# A column counts as a monotone function only if it sorts this many rows in the same order as `y`.
# Even noise of 1 % of the standard deviation would swap about 15 pairs of them.
_MIN_ORDERED_ROWS = 100
# A flag is taken to mark where `y` exceeds a threshold only if there are this many observations,
# and the gap between the observations with one value and those with the other is at most this many
# standard deviations.
_MIN_THRESHOLD_ROWS = 30
_MAX_THRESHOLD_GAP = 0.3
_MIN_CLASS_ROWS = 8  # A monotone function needs this many rows without its most common value.
_MAX_CLASSES = 12  # A column with more distinct values is not treated as a set of classes.
# The site and the hour of the day determine a column if they leave less than this share of the
# variance of its ranks unexplained.
_MAX_UNEXPLAINED_SHARE = 0.35
# A column is tried in a linear combination only if it has values in this share of the rows.
_MIN_NON_MISSING_SHARE = 0.8
_MIN_ROWS = 10  # The minimum number of errors of each sign, and of residual degrees of freedom.

# The search for predictors that were computed from a forecast's error uses this many rows. It tries
# as the forecast each of the `_MAX_FORECASTS` columns that are most correlated with `y`.
_ERROR_SAMPLE_ROWS = 300
_MAX_FORECASTS = 6
_MIN_SD_RATIO = 0.2  # A forecast of `y` has at least this share of the standard deviation of `y`.
# These are the values that measures of error take when a forecast is right: the difference from the
# observation is 0, the forecast's CDF at the observation is 0.5, and the ratio of the two is 1.
_NEUTRAL_VALUES = np.array([0.0, 0.5, 1.0])
# The remaining thresholds are rank correlations. A score is a measure of the size of a forecast's
# error, such as the continuous ranked probability score.
_DUPLICATE_CORRELATION = 0.97  # Above this, a column merely repeats another.
# An increasing function of the absolute error has a correlation of 1 with it, apart from rounding.
_EXACT_CORRELATION = 0.998
_SCORE_CORRELATION = 0.95  # A score reaches this with the absolute error. Ensemble spread does not.
_UNRELATED_CORRELATION = 0.6  # A score stays below this with the forecast and the signed error.


class Leak(NamedTuple):
    """Predictors that reveal the observation.

    Attributes:
        columns: one predictor, or several of which the observation is a linear combination.
        evidence: a sentence, without its full stop, that explains how they reveal it.
    """

    columns: Sequence[str]
    evidence: str


def describe_leaks(leaks: Sequence[Leak]) -> list[Finding]:
    """Return a finding for each leak.

    A `Finding` holds the name of the problem, the message for the user and the affected columns.
    """
    # In the message, `exclude` is the model's option that lists columns not to use as predictors,
    # and the formula is a regression's list of terms, such as `obs ~ ens_mean`.
    findings = []
    for columns, evidence in leaks:
        subject = "it is" if len(columns) == 1 else "one of these columns is"
        message = (
            f"{evidence}. If {subject} not known when the forecast is made, the model will look "
            "better than it is. In that case, name the column in `exclude` or remove it from the "
            "formula."
        )
        findings.append(Finding("leak", message, tuple(columns)))
    return findings


def detect_leaks(data: CheckedTable) -> list[Leak]:
    """Search for all four kinds of leak. A predictor is part of at most one leak.

    Rows with an implausible observation (a gross error) or a lead time of 0 are not used.
    """
    if data.response is None or not data.predictors:
        return []
    observations = observations_without_gross_errors(data)
    rows = sample_observed_rows(data, observations, _SAMPLE_ROWS)
    if len(rows) < _MIN_COPIED_VALUES:
        return []
    y = observations[rows]
    # The dtype kinds "fiub" are floats, integers and booleans, and "O" is text or categories.
    numeric = sorted(name for name in data.predictors if data.dtypes[name].kind in "fiub")
    texts = [name for name in data.predictors if data.dtypes[name].kind == "O"]
    names = [*numeric, *texts]
    classes = [_encode_classes(data.table[name].take(rows), y) for name in texts]
    # Stacking the transposes keeps each column contiguous in memory, which is faster.
    x = np.vstack([data.cleaned_columns(numeric, rows).T, *classes]).T

    reasons = {
        name: f"follows the error of `{forecast}`, so it was computed from `{data.response}`"
        for name, forecast in _find_error_functions(data, numeric, rows, y).items()
        if not is_fixed_by_site_and_hour(data, rows, x[:, names.index(name)])
    }
    for column in _find_monotone_candidates(data, rows, x, y):
        has_value = ~np.isnan(x[:, column])
        column_rows, column_x, column_y = rows[has_value], x[has_value, column], y[has_value]
        name = names[column]
        if name in numeric and _is_copy(column_x, column_y):
            reasons[name] = f"is a copy of `{data.response}`, perhaps converted or transformed"
        elif name in numeric and _is_station_anomaly(data, column_rows, column_x, column_y):
            reasons[name] = f"is a copy of `{data.response}`, but for a constant at each station"
        elif _is_monotone_function(data, column_rows, column_x, column_y):
            reasons[name] = f"rises or falls with `{data.response}` without exception"
    leaks = [Leak([name], f"`{name}` {reason}") for name, reason in sorted(reasons.items())]

    remaining = [column for column, name in enumerate(numeric) if name not in reasons]
    summed = [numeric[remaining[index]] for index in _find_linear_combination(x[:, remaining], y)]
    if summed:
        listed = format_list((f"`{name}`" for name in summed), 10)
        leaks.append(Leak(summed, f"`{data.response}` is an exact linear combination of {listed}"))
    return leaks


def sample_observed_rows(data: CheckedTable, observations: np.ndarray, size: int) -> np.ndarray:
    """Return the positions of at most `size` rows with an observation and a lead time above 0."""
    is_included = ~np.isnan(observations)
    if "lead_hours" in data:  # At a lead time of 0, the observation may really be known.
        is_included &= data.column("lead_hours") != 0
    return data.sample_rows(is_included, size)


def _count_distinct(values: np.ndarray) -> int:
    """Return the number of distinct values."""
    return len(np.unique(values))


def _count_outside_mode(values: np.ndarray) -> int:
    """Count the values that differ from the most common one.

    Repeated values, such as the zeros of dry days, fit almost any relation and prove nothing.
    """
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))


def _has_station(data: CheckedTable, rows: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that have a station. It is all true if there is no such column."""
    # `station_codes` numbers the station of each row, with 0 for a missing one.
    return (data.station_codes[rows] > 0) | ("station" not in data)


def _find_monotone_candidates(
    data: CheckedTable, rows: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Return the positions of the columns that only rise, or only fall, with `y` in each site.

    A copy, a station anomaly and a monotone function all meet this condition. It rules out nearly
    all other columns at once, and so saves testing each of them.
    """
    sites = data.site_codes[rows]  # These are integers that identify each row's site.
    order = np.lexsort((y, sites))
    lower, upper = order[:-1], order[1:]
    is_pair = (sites[lower] == sites[upper]) & (y[lower] < y[upper])
    is_pair &= _has_station(data, rows[lower])
    differences = x.T.take(upper[is_pair], axis=1) - x.T.take(lower[is_pair], axis=1)
    return np.flatnonzero(~((differences > 0).any(axis=1) & (differences < 0).any(axis=1)))


def _encode_classes(labels: pd.Series, y: np.ndarray) -> np.ndarray:
    """Replace each label by the mean observation of its rows, which puts the labels in order.

    The result is all NaN if there are more than `_MAX_CLASSES` different labels.
    """
    indices, distinct_labels = pd.factorize(labels)
    if len(distinct_labels) > _MAX_CLASSES:
        return np.full(len(y), np.nan)
    means = np.bincount(indices + 1, y)[1:] / np.bincount(indices + 1)[1:]
    return np.append(means, [np.nan])[indices]  # A missing label has the index -1.


def _is_linear(x: np.ndarray, target: np.ndarray) -> bool:
    """Return whether `x` is an exact linear function of `target`. Only `target` may have NaN."""
    if _count_distinct(x[~np.isnan(target)]) < _MIN_COPIED_VALUES:
        return False
    return bool(1 - correlations(x[:, None], target)[0] ** 2 < _TOLERANCE**2)


def _is_copy(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether `x` is linear in `y`, in rounded `y`, or in the square root or log of |y|.

    `x` must not contain NaN.
    """
    size = np.abs(y)
    transforms = [y, np.sqrt(size), np.log1p(size), np.log(np.where(size > 0, size, np.nan))]
    if _count_outside_mode(y) >= _MIN_EXACT_ROWS:
        transforms += [y.round(decimals) for decimals in range(3)]
    return any(_is_linear(x, transform) for transform in transforms)


def _is_station_anomaly(data: CheckedTable, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether `x`, which has no NaN, is linear in `y` with an intercept for each site."""
    has_station = _has_station(data, rows)
    sites, x, y = data.site_codes[rows[has_station]], x[has_station], y[has_station]
    if _count_outside_mode(y) - _count_distinct(sites) < _MIN_EXACT_ROWS:
        return False
    return _is_linear(subtract_group_means(x, sites), subtract_group_means(y, sites))


def _is_monotone_function(
    data: CheckedTable, rows: np.ndarray, x: np.ndarray, y: np.ndarray
) -> bool:
    """Return whether `x` only rises or only falls with `y`, in too many rows to be due to chance.

    `x` must not contain NaN. Rows with the same `y` may have any `x`, because the observation may
    be rounded.
    """
    # Rows that share an observation have the same hash, and only one of them is used.
    _, distinct = np.unique(data.observation_hashes(rows), return_index=True)
    rows, x, y = rows[distinct], x[distinct], y[distinct]
    if _count_outside_mode(x) < _MIN_CLASS_ROWS:
        return False
    if _count_distinct(x) == 2:
        # A flag marks a threshold if the observations with its two values lie close together
        # without overlapping. If they lie far apart, it marks two climates, such as those of a
        # valley and a summit.
        first, second = y[x == x.min()], y[x == x.max()]
        gap = max(first.min() - second.max(), second.min() - first.max())
        is_ordered = len(y) >= _MIN_THRESHOLD_ROWS and 0 < gap <= _MAX_THRESHOLD_GAP * y.std()
    else:
        is_ordered = _count_outside_mode(y) >= _MIN_ORDERED_ROWS and any(
            (np.diff(signed[np.lexsort((signed, y))]) >= 0).all() for signed in (x, -x)
        )
    return bool(is_ordered) and not is_fixed_by_site_and_hour(data, rows, x)


def is_fixed_by_site_and_hour(data: CheckedTable, rows: np.ndarray, x: np.ndarray) -> bool:
    """Return whether a column with few values mostly depends on the site and the hour of the day.

    Such a column is known in advance, even if it separates the observations as perfectly as a flag
    for daylight separates irradiances.
    """
    has_value = ~np.isnan(x)
    rows, x = rows[has_value], x[has_value]
    # Each combination of a site and an hour of the day gets its own integer.
    site_hours = data.site_codes[rows].astype(int) * 24
    if "valid_time" in data:
        site_hours += data.table["valid_time"].take(rows).dt.hour.fillna(0).to_numpy(int)
    degrees_of_freedom = len(x) - _count_distinct(site_hours)
    if degrees_of_freedom < _MIN_ROWS or _count_distinct(x) > _MAX_CLASSES:
        return False
    ranked = ranks(x)
    residuals = subtract_group_means(ranked, pd.factorize(site_hours)[0])
    return bool(residuals @ residuals / degrees_of_freedom < _MAX_UNEXPLAINED_SHARE * ranked.var())


def _find_error_functions(
    data: CheckedTable, predictors: list[str], rows: np.ndarray, y: np.ndarray
) -> dict[str, str]:
    """Map each predictor that was computed from a forecast's error to the name of that forecast.

    The forecast may be any numeric column, whether the model uses it or not.
    """
    # The check for implausible observations has already compared `y` with each numeric column, and
    # `compute_once` returns its cached result. The attribute `departures` describes that
    # comparison, and its `ranked_columns` lists the columns in order of their correlation with `y`,
    # starting with the best.
    forecasts = data.compute_once(detect_gross_errors).departures.ranked_columns[:_MAX_FORECASTS]
    if not forecasts or not predictors:
        return {}
    names = list(dict.fromkeys([*forecasts, *predictors]))
    x, y = data.cleaned_columns(names, rows[:_ERROR_SAMPLE_ROWS]), y[:_ERROR_SAMPLE_ROWS]
    min_sd = _MIN_SD_RATIO * y.std()
    candidates = []
    for forecast in range(len(forecasts)):
        error = y - x[:, forecast]
        if _has_both_signs(error) and x[~np.isnan(error), forecast].std() >= min_sd:
            columns = _find_error_sign_functions(x, error) + _find_absolute_error_functions(
                x, forecast, error
            )
            candidates += [(column, forecast) for column in columns]
    # A forecast must rise with `y`. If b = y - a, then also a = y - b, and of two such columns the
    # one with the higher rank correlation with `y` is taken as the forecast.
    correlation_with_y = {forecast: _spearman(x[:, forecast], y) for _, forecast in candidates}
    candidates = [pair for pair in candidates if correlation_with_y[pair[1]] > 0]
    candidates.sort(key=lambda pair: -correlation_with_y[pair[1]])
    # This maps the position in `x` of each leaking column to the position of its forecast.
    forecast_of_leak: dict[int, int] = {}
    for column, forecast in candidates:
        values = x[:, column]
        # A column that is highly correlated with the forecast or with `y` is just another forecast.
        similarity = max(abs(_spearman(values, x[:, forecast])), abs(_spearman(values, y)))
        has_enough_errors = _has_both_signs((y - x[:, forecast])[~np.isnan(values)])
        if (
            forecast not in forecast_of_leak
            and similarity < _DUPLICATE_CORRELATION
            and has_enough_errors
        ):
            forecast_of_leak.setdefault(column, forecast)
    return {
        names[column]: names[forecast]
        for column, forecast in forecast_of_leak.items()
        if names[column] in predictors
    }


def _spearman(first: np.ndarray, second: np.ndarray) -> float:
    """Return Spearman's rank correlation of two vectors."""
    return float(correlations(ranks(first)[:, None], ranks(second))[0])


def _has_both_signs(error: np.ndarray) -> bool:
    """Return whether at least `_MIN_ROWS` errors are positive, and as many are negative."""
    return bool(min(np.count_nonzero(error > 0), np.count_nonzero(error < 0)) >= _MIN_ROWS)


def _find_error_sign_functions(x: np.ndarray, error: np.ndarray) -> list[int]:
    """Return the columns that reveal the sign of `error`, by lying above or below a fixed value.

    For some value v in `_NEUTRAL_VALUES`, such a column is ≥ v wherever the error is positive, and
    ≤ v wherever it is negative, or the reverse. A column that is constant for either sign of the
    error is not returned, because it may be a legitimate indicator, such as one for the days after
    an upgrade of the weather model that reversed the sign of its bias. No column is
    returned if no error is near 0, because the sign then separates two kinds of situation, such as
    day and night, that may be known in advance.
    """
    positive, negative = x.T.compress(error > 0, axis=1), x.T.compress(error < 0, axis=1)
    minima = np.array([np.fmin.reduce(positive, axis=1), np.fmin.reduce(negative, axis=1)])
    maxima = np.array([np.fmax.reduce(positive, axis=1), np.fmax.reduce(negative, axis=1)])
    neutral = _NEUTRAL_VALUES[:, None, None]  # The axes are (neutral values, signs, columns).
    # Reversing `maxima` pairs the maximum for each sign of the error with the other's minimum.
    is_separated = ((maxima[::-1] <= neutral) & (neutral <= minima)).any(axis=(0, 1))
    columns = np.flatnonzero(is_separated & (maxima > minima).all(axis=0))
    if len(columns) and np.nanmin(np.abs(error)) > np.nanmedian(np.abs(error)) / 4:
        return []
    return columns.tolist()


def _find_absolute_error_functions(x: np.ndarray, forecast: int, error: np.ndarray) -> list[int]:
    """Return the columns whose rank correlation with the absolute `error` is suspiciously high.

    `error` is the error of the column of `x` at the position `forecast`. On dry days the absolute
    error equals the forecast, so a column can be correlated with it without leaking. The
    correlation must therefore be almost perfect, or else the column must be only weakly correlated
    with both the forecast and the signed error.
    """
    size = np.abs(error)
    # Ranking every column is slow, so first pair each smaller error with a larger one. A column
    # with a rank correlation near 1 rises with the error in far more than nine of ten pairs.
    order = size.argsort()[: np.count_nonzero(~np.isnan(size))]
    half = len(order) // 2
    differences = x.T.take(order[-half:], axis=1) - x.T.take(order[:half], axis=1)
    columns = []
    for column in np.flatnonzero(
        (differences > 0).sum(axis=1) > 9 * (differences < 0).sum(axis=1)
    ).tolist():
        values = x[:, column]
        with_absolute_error = _spearman(values, size)
        if with_absolute_error > _SCORE_CORRELATION:
            with_signed_error = abs(_spearman(values, error))
            with_forecast = abs(_spearman(values, x[:, forecast]))
            is_exact = (
                with_absolute_error > _EXACT_CORRELATION
                and with_signed_error < _DUPLICATE_CORRELATION
            )
            if is_exact or max(with_signed_error, with_forecast) < _UNRELATED_CORRELATION:
                columns.append(column)
    return columns


def _find_linear_combination(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the columns of which `y` is an exact linear combination. There are usually none."""
    no_columns = np.zeros(0, dtype=int)
    is_missing = np.isnan(x)
    columns = np.flatnonzero(is_missing.sum(axis=0) <= (1 - _MIN_NON_MISSING_SHARE) * len(y))
    is_complete = ~is_missing[:, columns].any(axis=1)
    x, y = x.T[columns].compress(is_complete, axis=1).T, y[is_complete]
    # Any `y` is a linear combination of as many columns as it has distinct values.
    max_terms = _count_distinct(y) - _MIN_ROWS
    if max_terms < 2 or not len(columns):
        return no_columns
    design, target = _normalize(x), _normalize(y)
    products = design.T @ target
    # If there are many columns, only those that are most correlated with `y` are tried.
    strongest = (-np.abs(products)).argsort(kind="stable")[: max(max_terms, len(y) // 4)]
    design = design[:, strongest]
    # The tiny ridge penalty keeps the equations solvable when columns are collinear.
    gram = design.T @ design + 1e-10 * np.eye(len(strongest))
    weights = np.linalg.solve(gram, products[strongest])
    is_needed = np.abs(weights) > 10 * _TOLERANCE
    if np.linalg.norm(target - design @ weights) < _TOLERANCE and is_needed.sum() <= max_terms:
        return np.sort(columns[strongest[is_needed]])
    return no_columns


def _normalize(values: np.ndarray) -> np.ndarray:
    """Center each column and scale it to unit length, unless it is constant."""
    centered = values - values.sum(axis=0) / len(values)
    lengths = np.sqrt((centered * centered).sum(axis=0))
    return centered / np.where(lengths > 0, lengths, 1.0)
