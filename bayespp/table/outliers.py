"""Find and limit extreme values in numeric columns, and describe the shape of their distribution.

The fences of a column are limits outside which a value counts as an outlier, like Tukey's fences.
They lie a multiple of the column's span beyond the 1 % and 99 % quantiles of its distinct values,
where the span is the distance between these quantiles. Counting each value once means that the many
zeros of rain do not make every wet day an outlier.

A missing-value code is a number in `MISSING_CODES`, such as -9999, that files commonly use for a
missing value, and that is never taken for a real value. A fill value, such as 9999, is used in the
same way but could also be real. An extreme outlier lies outside the fences at `IMPLAUSIBLE_SPANS`
spans, or is a temperature in kelvins among values in °C or the reverse. A value is implausible if
it is a missing-value code or an extreme outlier. An extreme forecast and an extreme observation in
the same row usually show that the weather really was extreme. They are then said to confirm each
other (see `find_confirmed`), and are not implausible.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.table.columns import (
    MISSING_CODES,
    equals_any,
    has_extreme_magnitude,
    normalize_name,
    numeric_column_batches,
)
from bayespp.table.roles import ELEVATIONS
from bayespp.table.units import KELVIN_OFFSET

IMPLAUSIBLE_SPANS = 30.0  # Not even a downpour lies this many spans beyond the other values.
_CLIPPING_SPANS = 3.0  # `clip_outliers` limits values to this many spans beyond the others.
_MIN_DISTINCT_VALUES = 10  # A column with fewer distinct values has no fences.
_SAMPLE_ROWS = 2000  # Extreme outliers are first sought with the fences of this many rows.
_LAND_ELEVATIONS = (-450.0, 8850.0)  # These are the Dead Sea's shore and Mount Everest, in metres.
_MAX_MAGNITUDE = 1e60  # Fourth powers of this can be summed without overflow.

# These could be real values, so they are treated as errors only if they are extreme outliers too.
FILL_VALUES = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 32768.0, 65535.0)
_HUGE = 1e15  # No weather variable is this large in any usual unit.
COPY_CORRELATION = 0.9999  # Two columns with a higher correlation are probably copies.
# Two extreme values can confirm each other if their distances from their columns' medians differ by
# at most this factor. A forecast of a downpour is often wrong by that much.
_MAX_DISTANCE_RATIO = 3.0
# This is the limit on that factor if each distance is divided by its column's span. It is larger,
# because the spans are themselves estimates.
_MAX_DISTANCE_RATIO_IN_SPANS = 10.0
# These limits, in °C, enclose the lowest and highest temperatures measured in air and on roads.
_AIR_TEMPERATURES = (-90.0, 70.0)
# A temperature in the wrong unit must, once converted, lie within this many degrees of the range of
# the other values.
_TEMPERATURE_MARGIN = 25.0
# If a larger share of a column seems to be in another unit, those values are not taken for errors.
_MAX_WRONG_UNIT_SHARE = 0.1


def training_ranges(
    table: pd.DataFrame, names: Sequence[str], response: str | None = None
) -> dict[str, tuple[float, float]]:
    """Return the minimum and maximum of each named column of the training data.

    Implausible values are ignored. `response` names the column of observations, and the other
    columns are predictors. If an extreme predictor and an extreme observation confirm each other,
    both are included in the ranges. A column is left out if it is not numeric, is constant or
    empty, or has an infinite value.
    """
    ranges = {}
    # The columns are read a few at a time, and `values` has the axes (columns, rows).
    for batch_names, values, *_ in numeric_column_batches(table, names):
        is_implausible = is_missing_code(values)
        cleaned = replace_invalid_with_nan(values)
        for name, rows in find_outliers(cleaned, batch_names).items():
            index = batch_names.index(name)
            # A predictor can be confirmed by the response, and the response by any predictor.
            others = [other for other in names if (other == response) != (name == response)]
            for batch in numeric_column_batches(table, others):
                for other_values in replace_invalid_with_nan(batch.values):
                    rows = rows & ~find_confirmed(cleaned[index], rows, other_values)
            is_implausible[index] |= rows
        minima, maxima = _extremes(set_missing(values, is_implausible))
        for name, low, high in zip(batch_names, minima.tolist(), maxima.tolist(), strict=True):
            if -np.inf < low < high < np.inf:
                ranges[name] = (low, high)
    return ranges


def find_implausible_rows(column: pd.Series, observed: np.ndarray | None = None) -> np.ndarray:
    """Return a mask of a column's implausible values, except those that `observed` confirms.

    `observed` holds the observation of each row, if the column is a predictor. The mask is all
    False unless the column holds floats or signed integers.
    """
    if column.dtype.kind not in "fi":
        return np.zeros(len(column), dtype=bool)
    values = column.to_numpy(float, na_value=np.nan)
    is_implausible, cleaned = is_missing_code(values), replace_invalid_with_nan(values)
    for rows in find_outliers(cleaned[None], [str(column.name)]).values():
        if observed is not None:
            rows = rows & ~find_confirmed(cleaned, rows, replace_invalid_with_nan(observed))
        is_implausible |= rows
    return is_implausible


def find_confirmed(values: np.ndarray, is_suspect: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return a mask of the suspect values that another column confirms, by being extreme too.

    One column is the observation and the other a forecast, in either order. One is measured and the
    other is computed, so both are hardly ever wrong in the same row. The other column confirms a
    value if it lies at least one span from its median, in the direction that their correlation
    implies, and the two distances from the medians are of similar size (see `_MAX_DISTANCE_RATIO`).
    A fill value or a temperature in the wrong unit is never confirmed and confirms nothing, because
    these errors often affect both columns of a row. Nor is anything confirmed if the absolute
    correlation exceeds `COPY_CORRELATION`.

    Args:
        values: floats without infinities or missing-value codes.
        is_suspect: a mask of the values that will count as outliers unless they are confirmed.
        other: the other column, in the same form as `values`.
    """
    is_confirmed = np.zeros(len(values), dtype=bool)
    if not is_suspect.any():
        return is_confirmed
    pair = np.array([values, other])  # The axes are (2, rows).
    # The spans and the correlation come from the rows that have both values and are not suspect.
    unsuspected = pair[:, ~is_suspect & ~np.isnan(values + other)]
    if unsuspected.shape[1] < _MIN_DISTINCT_VALUES:
        return is_confirmed
    lows, highs = _span_endpoints(unsuspected)
    spans = np.where(np.isfinite(lows), highs - lows, np.ptp(unsuspected, axis=1))
    distances = pair[:, is_suspect] - np.median(unsuspected, axis=1, keepdims=True)
    # A constant column, such as that of a rain gauge that is otherwise dry, has no correlation and
    # no span.
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(unsuspected)[0, 1]
        size, other_size = np.abs(distances) / spans[:, None]
        ratios = distances[1] / distances[0]
    if abs(correlation) > COPY_CORRELATION:
        return is_confirmed
    # A span that is estimated from a few showers is unreliable, so it is also enough for the
    # distances to be similar before they are divided by the spans.
    is_similar_in_units = (ratios >= 1 / _MAX_DISTANCE_RATIO) & (ratios <= _MAX_DISTANCE_RATIO)
    is_similar_in_spans = (other_size >= size / _MAX_DISTANCE_RATIO_IN_SPANS) & (
        (ratios < 0) == (correlation < 0)
    )
    is_confirmed[is_suspect] = (other_size >= 1) & (is_similar_in_units | is_similar_in_spans)
    for column in pair:
        is_confirmed &= ~is_fill_value(column) & ~find_temperature_unit_errors(column)
    return is_confirmed


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values whose magnitude is in `FILL_VALUES` or is at least `_HUGE`."""
    magnitudes = np.abs(values)
    return equals_any(magnitudes, FILL_VALUES) | (magnitudes >= _HUGE)


def is_in_other_temperature_unit(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return a mask of the values in kelvins if the range [low, high] is in °C, or the reverse.

    Such a value is only a few widths of the range away from it, so the fences do not catch it.
    """
    coldest, hottest = _AIR_TEMPERATURES
    if coldest <= low and high <= hottest:
        converted = values - KELVIN_OFFSET
    elif coldest <= low - KELVIN_OFFSET and high - KELVIN_OFFSET <= hottest:
        converted = values + KELVIN_OFFSET
    else:
        return np.zeros(len(values), dtype=bool)
    is_near = (converted >= low - _TEMPERATURE_MARGIN) & (converted <= high + _TEMPERATURE_MARGIN)
    return is_near & (np.maximum(low - values, values - high) > high - low)


def find_temperature_unit_errors(values: np.ndarray) -> np.ndarray:
    """Return a mask of the few values of a vector that are in kelvins among °C, or the reverse."""
    is_high, is_low = values > KELVIN_OFFSET / 2, values <= KELVIN_OFFSET / 2
    counts = np.count_nonzero(is_high), np.count_nonzero(is_low)
    if 0 < min(counts) <= _MAX_WRONG_UNIT_SHARE * sum(counts):
        majority = values[is_high if counts[0] > counts[1] else is_low]
        low, high = majority.min(), majority.max()
        is_wrong = is_in_other_temperature_unit(values, low, high)
        # Temperatures are roughly symmetric, while rain and wind have their median near one end.
        if is_wrong.any() and abs(np.median(majority) - (low + high) / 2) < (high - low) / 4:
            return is_wrong
    return np.zeros(len(values), dtype=bool)


def find_outliers(columns: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Find the extreme outliers of several columns.

    Sorting a long column is slow, so only the columns that reach beyond the fences of a sample of
    their rows are examined in full. The sample can change the answer: if its fences are wider than
    those of the whole column, or it has too few distinct values, an outlier can be missed.

    In a column whose name is in `ELEVATIONS`, such as "elevation" or "altitude", a value within
    `_LAND_ELEVATIONS` is never an outlier, because one station may be on a summit.

    Args:
        columns: floats without infinities or missing-value codes, with axes (columns, rows).
        names: the name of each column.

    Returns:
        A mask of the rows with an extreme outlier, by column name. Columns without one are omitted.
    """
    # `| 1` makes the stride odd, so that it does not pick the same hour of every day.
    stride = (columns.shape[1] // _SAMPLE_ROWS + 1) | 1
    lows, highs = _fences(columns[:, ::stride], IMPLAUSIBLE_SPANS)
    minima, maxima = _extremes(columns)
    coldest, hottest = _AIR_TEMPERATURES
    may_mix_units = (minima <= hottest) & (maxima >= KELVIN_OFFSET + coldest)
    may_mix_units &= (minima >= coldest) & (maxima <= KELVIN_OFFSET + hottest)
    is_beyond = (minima < lows) | (maxima > highs)
    outliers = {}
    for index in np.flatnonzero(is_beyond | may_mix_units).tolist():
        values = columns[index]
        is_outlier = find_temperature_unit_errors(values)
        if is_beyond[index]:
            low, high = _fences(values[None], IMPLAUSIBLE_SPANS)
            is_outlier |= (values < low) | (values > high)
        # `normalize_name` puts a name in lower case, with underscores for spaces. The names in
        # `ELEVATIONS` have that form.
        if normalize_name(names[index]) in ELEVATIONS:
            is_outlier &= (values < _LAND_ELEVATIONS[0]) | (values > _LAND_ELEVATIONS[1])
        if is_outlier.any():
            outliers[names[index]] = is_outlier
    return outliers


def clip_outliers(values: np.ndarray) -> np.ndarray:
    """Clip values to the fences at `_CLIPPING_SPANS` spans, to limit the influence of outliers."""
    (low,), (high,) = _fences(values.reshape(1, -1), _CLIPPING_SPANS)
    return values.clip(low, high)


def _fences(columns: np.ndarray, spans: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper fence of each column of an array with axes (columns, rows).

    NaN is ignored. The fences of a column with few distinct values are infinite.
    """
    low, high = _span_endpoints(columns)
    margin = spans * (high - low)
    return low - margin, high + margin


def _span_endpoints(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the 1 % and 99 % quantiles of each column's distinct values.

    They are −∞ and ∞ for a column with fewer than `_MIN_DISTINCT_VALUES` distinct values.
    """
    ordered = np.sort(columns, axis=1)
    is_first_occurrence = ~np.isnan(ordered)
    is_first_occurrence[:, 1:] &= ordered[:, 1:] != ordered[:, :-1]
    # This joins the distinct values of all columns end to end.
    distinct = ordered[is_first_occurrence]
    counts = is_first_occurrence.sum(axis=1)
    stops = counts.cumsum()
    starts = stops - counts
    trimmed = np.maximum(counts // 100, 1)  # Skip 1 % at each end, and at least one value.
    has_fences = counts >= _MIN_DISTINCT_VALUES
    low, high = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    low[has_fences] = distinct[(starts + trimmed)[has_fences]]
    high[has_fences] = distinct[(stops - 1 - trimmed)[has_fences]]
    return low, high


def _extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima and maxima along the last axis, or inf and -inf if all values are NaN."""
    minima = np.fmin.reduce(values, axis=-1, initial=np.inf)
    return minima, np.fmax.reduce(values, axis=-1, initial=-np.inf)


def replace_invalid_with_nan(values: np.ndarray) -> np.ndarray:
    """Return numbers as floats, with NaN for infinite values and missing-value codes.

    Values beyond ±`_MAX_MAGNITUDE` are clipped so that arithmetic on them cannot overflow. The
    result is the array itself if nothing needs to change.
    """
    values = values.astype(float, copy=False)
    # This cheap test for values below -900 or above 9e19 finds every infinite value, missing-value
    # code and value that must be clipped.
    if not has_extreme_magnitude(values).any():
        return values
    is_invalid = np.isinf(values) | is_missing_code(values)
    return set_missing(values.clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE), is_invalid)


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are missing-value codes."""
    is_code = has_extreme_magnitude(values)  # Every code is below -900 or above 9e19.
    if is_code.any():
        is_code[is_code] = equals_any(values[is_code], MISSING_CODES)
    return is_code


def without_codes(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN in place of missing-value codes."""
    return set_missing(values, is_missing_code(values))


def set_missing(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a copy with NaN where `mask` is true, or the array itself if it never is."""
    return np.where(mask, np.nan, values) if mask.any() else values


def varies(values: np.ndarray) -> bool:
    """Return whether a vector has at least two different values apart from NaN."""
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def is_right_skewed(values: np.ndarray) -> bool:
    """Return whether the skewness of a vector exceeds 1, as that of rain does."""
    return bool(np.mean((values - values.mean()) ** 3) > values.std() ** 3)


def has_point_mass_at(values: np.ndarray, bound: float) -> bool:
    """Return whether `bound` is the minimum or maximum of a vector, and is unusually common.

    The vector must have at least three distinct values. If the value nearest to `bound` occurs n
    times, `bound` must occur at least 2n + 2 times, which rounding alone would not explain.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or bound not in (distinct[0], distinct[-1]):
        return False
    count_at_bound, count_of_neighbor = counts[:2] if bound == distinct[0] else counts[::-1][:2]
    return bool(count_at_bound >= 2 * count_of_neighbor + 2)
