"""The check for gross errors: observations that are too wrong to be weather or measurement noise.

An observation is a gross error if it is the sum of all the others, if it is far from all the
others, if it is a negative value of an *amount* (a quantity such as rain, which cannot be negative
and is often 0), or if it is far from its forecast. This module applies the first three rules, and
`departures.py` the last. Each rule ignores the values that an earlier one found. An extreme
observation is no gross error if its forecast is about as extreme.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. Its `response` names the column of observations, which are
called `y`. Some files mark a missing observation with a number. The most common ones, such as
-9999, are called missing-value codes, and have their own warning when a table is read. Others, such
as 9999, are called fill values and are detected here. A site is a station or, if the statistical
model is fitted separately to groups of rows, one station within one group. `data.site_codes`
numbers the site of each row.

A value is *isolated* if it is a fill value, if a wide gap separates it from most other values, or
if it is in kelvins among degrees Celsius or the reverse. A *departure* is the difference between an
observation and its forecast. A `Finding` is a problem to report to the user, with a short name for
its cause, a message, and the columns and rows concerned. `set_missing` returns an array with NaN
where a mask is true.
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

# Up to this many missing-value codes are checked like any other number. If there are more, they are
# evidently how the file marks its gaps, and count as missing.
_MAX_RARE_CODES = 3
_MIN_SUMMED_VALUES = 10  # Among fewer values, one can equal the sum of the others by chance.
_MAX_ISOLATED_SHARE = 0.1  # A larger share of values beyond a gap is a second population.
# The width of a gap that isolates the values beyond it, as a multiple of the range of the values
# before it. Student's t with 3 degrees of freedom leaves such a gap in one table in 1,000, and
# lognormal rain leaves the wider gap for amounts about as often.
_GAP_RATIO = 8.0
_AMOUNT_GAP_RATIO = 25.0
_SMALL_SAMPLE_FACTOR = 1e6  # After only k distinct values, the ratio is multiplied by 1e6^(1/k).
_MIN_ZERO_SHARE = 0.1  # An amount such as rain is exactly 0 in at least this share of the rows.
# In an amount, zeros outnumber the negative values, and each positive value, by this factor.
_MIN_ZERO_RATIO = 5


class GrossErrors(NamedTuple):
    """The gross errors of a table. Each mask has one entry per row.

    Attributes:
        rows: a mask of all gross errors.
        rows_by_reason: a mask for each rule, keyed by the words that describe its errors.
        departures: the result of comparing the observations with their forecast. It names the
            column that served as the `forecast`, and has the mask `bad_observations`.
    """

    rows: np.ndarray
    rows_by_reason: dict[str, np.ndarray]
    departures: Departures


def check_gross_errors(data: CheckedTable) -> list[Finding]:
    """Report all gross errors in one finding, which gives the rows and values for each reason."""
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
    if forecast and rows.any():  # The user may find that the forecast is at fault after all.
        sentences.append(f"There, `{forecast}` is {_format_values(data.table[forecast][rows])}.")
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
    y = _observations_with_rare_codes(data)
    is_total = _find_row_of_totals(y)
    y = set_missing(y, is_total)
    is_isolated = find_isolated_values(y)
    if is_isolated.any():
        is_isolated &= ~_find_unusual_sites(y, is_isolated, data.site_codes)
    ordinary = set_missing(y, is_isolated)
    is_negative = _find_negative_amounts(ordinary)
    departures = find_departures(data, set_missing(ordinary, is_negative))
    is_suspect = is_isolated | departures.bad_observations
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
    """Return a mask of the suspect observations that a forecast confirms, at any lead time."""
    is_confirmed = find_confirmed(data.observations, is_suspect, data.cleaned_column(forecast))
    if is_confirmed.any():
        rows = np.flatnonzero(is_suspect)
        hashes = data.observation_hashes(rows)  # Rows that share an observation have equal hashes.
        is_confirmed[rows] = np.isin(hashes, hashes[is_confirmed[rows]])
    return is_confirmed


def _observations_with_rare_codes(data: CheckedTable) -> np.ndarray:
    """Return the observations. If only a few are missing-value codes, keep these as numbers."""
    if data.response is None:
        return data.observations
    # This is the column as it was given, whereas `data.observations` has NaN for every code.
    values = data.column(data.response)
    is_code = is_missing_code(values)
    if 0 < np.count_nonzero(is_code) <= _MAX_RARE_CODES:
        return np.where(is_code, values, data.observations)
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
    """Return a mask of a vector's fill values, and of a few beyond a wide gap or in kelvins."""
    ordered = sort_without_nan(values)
    if not len(ordered):
        return np.zeros(len(values), dtype=bool)
    limit = _limit_below_fill_values(ordered)
    ordered = ordered[ordered.searchsorted(-limit) : ordered.searchsorted(limit, side="right")]
    # `is_amount_like` tests whether the values are concentrated at one end, as those of rain are.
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
    is_ordinary = ~is_fill_value(magnitudes)
    if np.count_nonzero(is_ordinary) <= len(ordered) / 2:
        return np.inf
    return 2 * float(magnitudes.max(where=is_ordinary, initial=0))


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

    Such a site is a mountain top, or measures another variable. Its values are not errors.
    `is_isolated` is the result of `find_isolated_values`.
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
