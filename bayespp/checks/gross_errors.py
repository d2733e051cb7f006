"""The check for gross errors: observations that are too wrong to be weather or measurement noise.

An observation is a gross error if it is the sum of all the others, if it is *isolated* (far from
all the others), if it is a negative value of an *amount* (a variable such as rain, which cannot be
negative and is often 0), or if it is far from its forecast (this distance is called its
*departure*). This module applies the first three rules, and `departures.py` the last. Each rule
ignores the values that an earlier one found. An extreme observation is no gross error if its
forecast is about as extreme.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. Its `response` names the column of observations, which are
called `y`. `set_missing` returns an array with NaN where a mask is true.

Some files write a special number in place of a missing observation. A *missing-value code* is one
of the most common such numbers, such as -9999, and has its own warning when a table is read. A
*fill value* is one that could also be a real value, such as 999 or 9999, and is detected here.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.departures import Departures, find_departures, is_amount_like
from bayespp.checks.findings import Finding
from bayespp.checks.statistics import group_counts, sort_without_nan
from bayespp.errors import format_list
from bayespp.table.columns import describe_rows
from bayespp.table.outliers import (
    FILL_VALUES,
    find_confirmed,
    find_temperature_unit_errors,
    is_fill_value,
    is_missing_code,
    set_missing,
)

# If at most this many rows hold a missing-value code, they are checked like any other number. If
# more do, that is evidently how the file marks missing observations, and they count as missing.
_MAX_CHECKED_MISSING_CODES = 3
_MIN_SUMMED_VALUES = 10  # Among fewer values, one can equal the sum of the others by chance.
# A gap is the distance between two consecutive sorted values. If more than this fraction of the
# values lie beyond a gap, they are taken to be a second mode of the distribution, and not errors.
_MAX_ISOLATED_SHARE = 0.1
# The width of a gap that isolates the values beyond it, as a multiple of the range of the values
# before it. Student's t with 3 degrees of freedom has a gap of `_GAP_RATIO` in one table in 1,000.
# The larger `_AMOUNT_GAP_RATIO` applies to amounts, and lognormal rain has such a gap about as
# often.
_GAP_RATIO = 8.0
_AMOUNT_GAP_RATIO = 25.0
# Wide gaps are common in small samples. If there are k + 1 distinct values before a gap, the
# required ratio is therefore multiplied by the k-th root of this number.
_SMALL_SAMPLE_FACTOR = 1e6
_MIN_ZERO_SHARE = 0.1  # An amount such as rain is exactly 0 in at least this share of the rows.
# In an amount, zeros are at least this many times as frequent as all negative values together, and
# as the most frequent positive value.
_MIN_ZERO_RATIO = 5


class GrossErrors(NamedTuple):
    """The gross errors of a table. Each mask has one entry per row.

    Attributes:
        rows: a mask of all gross errors.
        rows_by_reason: a mask for each rule, keyed by the words that describe its errors.
        departures: the result of comparing the observations with their forecast. Its `forecast`
            names the column that served as the forecast, or is None if the median was used. Its
            mask `bad_observations` marks the observations that are implausibly far from that.
    """

    rows: np.ndarray
    rows_by_reason: dict[str, np.ndarray]
    departures: Departures


def check_gross_errors(data: CheckedTable) -> list[Finding]:
    """Report all gross errors in one message, which gives the rows and values for each rule.

    A `Finding` holds a short name for the type of problem, the message, and the columns and rows
    concerned. The result has one `Finding`, or none if there are no gross errors.
    """
    errors = data.compute_once(detect_gross_errors)
    if data.response is None or not errors.rows.any():
        return []
    sentences = [
        f"`{data.response}` is {reason} {describe_rows(data.table.index, rows)}, where it is "
        f"{_format_values(data.table[data.response][rows])}."
        for reason, rows in errors.rows_by_reason.items()
        if rows.any()
    ]
    forecast, rows = errors.departures.forecast, errors.departures.bad_observations
    if forecast and rows.any():  # The forecast, and not the observation, may be the wrong value.
        sentences.append(f"There, `{forecast}` is {_format_values(data.table[forecast][rows])}.")
    # `gross_errors` is an option of the statistical model. Its default, "warn", gives this warning,
    # and "keep" trains on the same rows without it.
    sentences.append(
        'Correct these values, or set `gross_errors="omit"` to leave their rows out, or '
        '`gross_errors="keep"` if they are right.'
    )
    return [Finding("gross_error", " ".join(sentences), (data.response,), errors.rows)]


def _format_values(values: pd.Series) -> str:
    """List the first few distinct values, for a message."""
    return format_list(f"{float(value):g}" for value in values.unique())


def observations_without_gross_errors(data: CheckedTable) -> np.ndarray:
    """Return the observations with NaN for gross errors, which would mislead other checks."""
    return set_missing(data.observations, data.compute_once(detect_gross_errors).rows)


def detect_gross_errors(data: CheckedTable) -> GrossErrors:
    """Apply the four rules for gross errors to the response."""
    y = _observations_to_check(data)
    is_total = _find_row_of_totals(y)
    y = set_missing(y, is_total)
    is_isolated = find_isolated_values(y)
    if is_isolated.any():
        # `site_codes` has an integer label for each row's site (see `_find_unusual_sites`).
        is_isolated &= ~_find_unusual_sites(y, is_isolated, data.site_codes)
    remaining = set_missing(y, is_isolated)
    is_negative = _find_negative_amounts(remaining)
    departures = find_departures(data, set_missing(remaining, is_negative))
    is_suspect = is_isolated | departures.bad_observations
    # `best_column` names the column that served as the forecast. If none did, it names the column
    # that is most correlated with the observations.
    if departures.best_column and is_suspect.any():
        is_confirmed = _find_confirmed_observations(data, is_suspect, departures.best_column)
        is_isolated &= ~is_confirmed
        departures.bad_observations[is_confirmed] = False
    expected = f"what `{departures.forecast}` suggests" if departures.forecast else "its median"
    rows_by_reason = {
        "the sum of all its other values, as in a row of totals,": is_total,
        "far from all its other values": is_isolated,
        "negative, although it looks like an amount,": is_negative,
        f"implausibly far from {expected}": departures.bad_observations,
    }
    rows = is_total | is_isolated | is_negative | departures.bad_observations
    return GrossErrors(rows, rows_by_reason, departures)


def _find_confirmed_observations(
    data: CheckedTable, is_suspect: np.ndarray, forecast: str
) -> np.ndarray:
    """Return a mask of the suspect observations that the column `forecast` confirms.

    A forecast confirms an observation by being about as extreme. If several rows share the
    observation, such as those of different lead times, one confirmation counts for all of them.
    `data.cleaned_column` returns a column with NaN for infinities and missing-value codes.
    """
    is_confirmed = find_confirmed(data.observations, is_suspect, data.cleaned_column(forecast))
    if is_confirmed.any():
        rows = np.flatnonzero(is_suspect)
        hashes = data.observation_hashes(rows)  # Rows that share an observation have equal hashes.
        is_confirmed[rows] = np.isin(hashes, hashes[is_confirmed[rows]])
    return is_confirmed


def _observations_to_check(data: CheckedTable) -> np.ndarray:
    """Return the observations. Missing-value codes are NaN, unless there are only a few."""
    if data.response is None or not data.is_quantity:  # No class or direction is extreme.
        return np.full(len(data), np.nan)
    # This is the column as it was given, whereas `data.observations` has NaN for those codes.
    values = data.column(data.response)
    is_missing_value_code = is_missing_code(values)
    if 0 < np.count_nonzero(is_missing_value_code) <= _MAX_CHECKED_MISSING_CODES:
        return np.where(is_missing_value_code, values, data.observations)
    return data.observations


def _find_row_of_totals(y: np.ndarray) -> np.ndarray:
    """Return a mask of the one value, if any, that is the sum of all the others."""
    is_total = np.zeros(len(y), dtype=bool)
    largest = max(np.fmax.reduce(y, initial=0), np.fmin.reduce(y, initial=0), key=abs)
    # If one value is the sum of the others, then the sum of all values is twice that value.
    is_sum = math.isclose(2 * largest, y.sum(where=~np.isnan(y)), rel_tol=1e-4)
    if is_sum and np.count_nonzero(np.abs(y) > 0) >= _MIN_SUMMED_VALUES:
        is_total[np.argmax(y == largest)] = True
    return is_total


def find_isolated_values(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values of a vector that are far from all the others.

    These are the fill values, a few values that a wide gap separates from the majority, and a few
    that are in kelvins among degrees Celsius or the reverse.
    """
    ordered = sort_without_nan(values)
    if not len(ordered):
        return np.zeros(len(values), dtype=bool)
    limit = _limit_below_fill_values(ordered)
    ordered = ordered[ordered.searchsorted(-limit) : ordered.searchsorted(limit, side="right")]
    # `is_amount_like` tests whether most values lie near one end of their range, as for rain.
    gap_ratio = _AMOUNT_GAP_RATIO if is_amount_like(ordered) else _GAP_RATIO
    low = _last_value_before_gap(ordered[::-1], gap_ratio)
    high = _last_value_before_gap(ordered, gap_ratio)
    is_isolated = (values < low) | (values > high)
    return is_isolated | find_temperature_unit_errors(set_missing(values, is_isolated))


def _limit_below_fill_values(ordered: np.ndarray) -> float:
    """Return the magnitude above which the elements of a sorted vector are fill values.

    A pressure can really be 999, so a fill value must be over twice as large as any other value.
    The limit is infinite if no element is large enough, or if at least half look like fill values.
    """
    if max(-ordered[0], ordered[-1]) < min(FILL_VALUES):
        return np.inf
    magnitudes = np.abs(ordered)
    is_not_fill = ~is_fill_value(magnitudes)
    if np.count_nonzero(is_not_fill) <= len(ordered) / 2:
        return np.inf
    return 2 * float(magnitudes.max(where=is_not_fill, initial=0))


def _last_value_before_gap(ordered: np.ndarray, gap_ratio: float) -> float:
    """Return the last element of a sorted vector that no wide gap separates from the majority.

    The vector may be ascending or descending. The gap after an element is compared with that
    element's distance from the one that lies 5 % of the way through the vector. Only the last 10 %
    of the elements are searched, and the last element is returned if there is no wide gap.
    """
    count = len(ordered)
    first = max(count - 1 - max(1, int(_MAX_ISOLATED_SHARE * count)), 0)
    values, next_values = ordered[first:-1], ordered[first + 1 :]
    gaps = np.abs(next_values - values)
    ranges = np.abs(values - ordered[int(_MAX_ISOLATED_SHARE / 2 * (count - 1))])
    for index in np.flatnonzero((ranges > 0) & (gaps > gap_ratio * ranges)):
        distinct_before = np.count_nonzero(np.diff(ordered[: first + index + 1]))
        if gaps[index] > gap_ratio * _SMALL_SAMPLE_FACTOR ** (1 / distinct_before) * ranges[index]:
            return float(values[index])
    return float(ordered[-1])


def _find_unusual_sites(y: np.ndarray, is_isolated: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return a mask of the rows of the sites whose values are mostly isolated, yet vary.

    A *site* is a station. If the statistical model is fitted separately for each value of some
    columns (its option `by`), the same station is a different site for each value. A site with
    mostly isolated values may be on a mountain top, or measure another variable, so its values are
    not errors.

    `is_isolated` is the result of `find_isolated_values`, and `sites` has an integer label for each
    row's site.
    """
    counts = group_counts(y, sites)  # The number of observations at each site.
    isolated = pd.Series(y[is_isolated]).groupby(sites[is_isolated]).agg(["size", "nunique"])
    is_unusual = (isolated["size"] > counts[isolated.index] / 2) & (isolated["nunique"] > 1)
    return np.isin(sites, isolated.index[is_unusual])


def _find_negative_amounts(y: np.ndarray) -> np.ndarray:
    """Return a mask of the few negative values of a variable that has many exact zeros."""
    is_negative = y < 0
    negatives, zeros = np.count_nonzero(is_negative), np.count_nonzero(y == 0)
    min_zeros = max(_MIN_ZERO_SHARE * np.count_nonzero(~np.isnan(y)), _MIN_ZERO_RATIO * negatives)
    if not negatives or zeros < min_zeros:
        return np.zeros(len(y), dtype=bool)
    # A temperature in whole degrees is often 0 too, but then 1 is about as common as 0.
    _, counts = np.unique(y[y > 0], return_counts=True)
    return is_negative & (zeros > _MIN_ZERO_RATIO * counts.max(initial=0))
