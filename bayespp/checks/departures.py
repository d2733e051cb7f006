"""Find the rows in which an observation and its forecast are implausibly far apart.

The checks for wrong observations and for wrong predictor values both use the result. Rows are
compared with others of the same site. A site is a station. If the statistical model is fitted
separately for each combination of values in some columns (its option `by`), a site is one station
with one such combination. The method is:

1. Take as the forecast the numeric column that is most strongly correlated with the observations
   `y`, and multiply it by the slope of their regression on it.
2. A row's departure is its observation minus that forecast, and its error is the absolute
   difference between the departure and the median departure of its site.
3. Divide each error by the largest of the median errors of its site, of its lead time and of the
   whole table. The results are the scaled errors. Flag those that exceed a limit which a table
   without wrong values would exceed only rarely.

An anomaly is a value minus the median of its site. The central range is the distance between the
10 % and 90 % quantiles of the observations' anomalies.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. Its `cleaned_column` returns a column with NaN in place of
infinite values and of numbers such as -9999 that mark a missing value. Its `site_codes` give each
row a non-negative integer that identifies its site. `Rows` is an array or slice of positions in the
table.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from bayespp.arrays import cache_sized_slices
from bayespp.checks.checked_table import ALL_ROWS, LARGE_TABLE_ROWS, CheckedTable, Rows
from bayespp.checks.statistics import (
    correlations,
    group_counts,
    group_medians,
    median,
    nearest_quantiles,
    ranks,
    sort_without_nan,
)
from bayespp.table.outliers import COPY_CORRELATION

_SAMPLE_ROWS = 400  # The forecast column and its slope are determined from this many rows.
_MIN_CORRELATION = 0.5  # A column with a lower rank correlation does not count as a forecast.
_MIN_ROWS = 10  # Fewer observations are not enough to estimate the median error.
_MIN_MEDIAN_ROWS = 5  # A site or lead time needs this many rows for its own median.
# The limit of step 3 is at least this many times the median error, which for normally
# distributed errors is 14 standard deviations.
_MIN_LIMIT = 21.0
_FALSE_ALARM_RATE = 1e-3  # The limit is set so that this share of correct tables exceed it.
# The largest error is implausible if it is this many times the second largest. For errors from
# Student's t with 3 degrees of freedom, that happens in one table in 500.
_ISOLATION_RATIO = 8.0
_SMALL_SAMPLE_FACTOR = 100.0  # With n observations, the limit is multiplied by 100^(1/n).
# Pairs (p, c) such that a share p of the absolute values of Student's t with 3 degrees of freedom
# exceed c times their median. For large c, that share is _T3_TAIL_CONSTANT / c^3.
_T3_QUANTILES = {0.1: 3.08, 0.05: 4.16, 0.01: 7.64}
_T3_TAIL_CONSTANT = 4.93
# If a larger share of the rows exceeds the limit, their values are assumed to be correct.
_MAX_FLAGGED_SHARE = 0.05
# Real weather extremes lie at most this many central ranges beyond the 0.1 % and 99.9 % quantiles.
_EXTREME_MARGIN = 0.6
# Tails are uneven if one is this many times as long as the other, as for rain but not for wind. The
# length of a tail is the distance from the median to the 10 % or the 90 % quantile.
_SKEW_RATIO = 2.5


class Departures(NamedTuple):
    """The result of comparing the observations with their forecast.

    Attributes:
        bad_observations: a mask of the rows with an implausible error that the observation causes.
        bad_forecasts: a mask of the rows with an implausible error that the forecast causes.
        forecast: the column that served as the forecast. It is None if no column is correlated
            strongly enough with the observations, in which case they were compared with the median
            of their site.
        ranked_columns: the numeric columns, starting with the one that is most strongly correlated
            with the observations.
    """

    bad_observations: np.ndarray
    bad_forecasts: np.ndarray
    forecast: str | None
    ranked_columns: list[str]

    @property
    def best_column(self) -> str | None:
        """The forecast, or else the column that is most correlated with the observations."""
        return self.forecast or next(iter(self.ranked_columns), None)


def find_departures(data: CheckedTable, y: np.ndarray) -> Departures:
    """Compare the observations `y` with the best forecast, and flag implausible differences.

    `y` is NaN where an observation is missing or the caller has already found it to be wrong.
    Nothing is flagged if there are too few observations, or if they are as strongly skewed as
    amounts of rain.
    """
    bad_observations, bad_forecasts = np.zeros((2, len(y)), dtype=bool)
    has_value = ~np.isnan(y)
    if np.count_nonzero(has_value) < _MIN_ROWS:
        return Departures(bad_observations, bad_forecasts, None, [])
    ranking, forecast, slope = _rank_forecasts(data, y, data.sample_rows(has_value, _SAMPLE_ROWS))
    departures = y
    if forecast is not None:
        departures = -slope * data.cleaned_column(forecast)
        departures += y  # Adding in place saves memory in a large table.
    rows = _select_rows(departures, data.site_codes) if len(y) > LARGE_TABLE_ROWS else ALL_ROWS
    flags = _flag_errors(data, rows, y[rows], departures[rows])
    if flags is not None:
        bad_observations[rows], bad_forecasts[rows] = flags
    return Departures(bad_observations, bad_forecasts, forecast, ranking)


def _rank_forecasts(
    data: CheckedTable, y: np.ndarray, rows: np.ndarray
) -> tuple[list[str], str | None, float]:
    """Order the numeric columns by the correlation of their anomalies with those of `y` in `rows`.

    A column's score is the absolute rank correlation times the square root of the share of rows
    with a value. A copy of the observations, such as one in another unit, has the same wrong values
    and so cannot reveal them. A column counts as a copy if its absolute correlation exceeds
    `COPY_CORRELATION`, and serves as the forecast only if no other column's score reaches
    `_MIN_CORRELATION`.

    Returns:
        The ordered names; the column that serves as the forecast, or None if every score is too
        low; and the slope of `y` on that column.
    """
    names = data.numeric_names
    if not names:
        return [], None, 0.0
    values = np.vstack([data.cleaned_columns(names, rows).T, y[rows]]).T  # (rows, columns + 1)
    sites = data.site_codes[rows]
    # Sites with only one or two rows in the sample are treated as one site, numbered 0.
    sites = np.where(np.bincount(sites)[sites] > 2, sites + 1, 0)
    anomalies = values - group_medians(values, sites)  # Each row gets the medians of its site.
    ranked = ranks(anomalies)
    has_value = ~np.isnan(anomalies[:, :-1])
    share_with_value = has_value.sum(axis=0) / len(rows)
    abs_correlations = np.abs(correlations(ranked[:, :-1], ranked[:, -1]))
    scores = abs_correlations * np.sqrt(share_with_value)
    order = (-scores).argsort(kind="stable")
    ranking = [names[column] for column in order]
    candidates = order[scores[order] >= _MIN_CORRELATION]
    if not len(candidates):
        return ranking, None, 0.0
    non_copies = candidates[abs_correlations[candidates] <= COPY_CORRELATION]
    best = non_copies[0] if len(non_copies) else candidates[0]
    forecast = _winsorize(anomalies[:, best][has_value[:, best]])
    observed = _winsorize(anomalies[:, -1][has_value[:, best]])
    variance = forecast @ forecast
    return ranking, names[best], float(forecast @ observed / variance) if variance > 0 else 0.0


def _winsorize(values: np.ndarray) -> np.ndarray:
    """Clip a vector to its 10 % and 90 % quantiles, and subtract the mean."""
    # `nearest_quantiles` picks elements of a sorted vector, without interpolating between them.
    low, high = nearest_quantiles(np.sort(values), 0.1, 0.9)
    clipped = values.clip(low, high)
    return clipped - clipped.mean()


def _select_rows(departures: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return the positions of the rows of a large table that need to be examined.

    Medians by site take too much time and memory on millions of rows, so errors from the sites'
    means are used to select the sites that may have an implausible error. The threshold is half of
    `_MIN_LIMIT`, because a large error shifts its site's mean toward itself. Sites with few rows
    are always selected. Evenly spaced other sites are added so that the selected rows also include
    errors of ordinary size.
    """
    counts, sums = np.zeros((2, sites.max() + 1))
    for chunk in cache_sized_slices(len(sites)):  # Short slices keep the temporary arrays small.
        has_value = ~np.isnan(departures[chunk])
        np.add.at(counts, sites[chunk], has_value.astype(float))
        np.add.at(sums, sites[chunk], np.where(has_value, departures[chunk], 0.0))
    means = sums / np.maximum(counts, 1)

    def errors(rows: slice) -> np.ndarray:
        return np.abs(departures[rows] - means[sites[rows]])

    stride = len(sites) // LARGE_TABLE_ROWS
    odd_stride = stride | 1  # An odd stride rarely matches a cycle such as the hour of the day.
    sample = slice(None, None, odd_stride)
    limit = _MIN_LIMIT / 2 * median(errors(sample))
    is_selected = (counts > 0) & (counts < _MIN_ROWS)
    for chunk in cache_sized_slices(len(sites)):
        is_selected[sites[chunk][errors(chunk) > limit]] = True
    if is_selected.any():
        is_selected[np.flatnonzero(counts)[::stride]] = True
    return np.flatnonzero(is_selected[sites])


def _flag_errors(
    data: CheckedTable, rows: Rows, y: np.ndarray, departures: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return masks of the bad observations and the bad forecasts, or None if there can be none.

    `y`, `departures` and both masks have one entry for each of the table's `rows`. The result is
    None if there are too few rows, if no error exceeds the central range or `_MIN_LIMIT` times the
    median error, or if the observations are as strongly skewed as amounts of rain. A mask that
    would select more than `_MAX_FLAGGED_SHARE` of the rows is set to False throughout.
    """
    if len(y) < _MIN_ROWS:
        return None
    sites = data.site_codes[rows]
    errors = np.abs(_subtract_site_medians(departures, sites))
    # An error is 0 in the row that has its site's median departure, or because the values were
    # rounded. Such errors are left out, because they would lower the median error.
    is_positive = errors > 0
    positive_errors = errors[is_positive]
    if len(positive_errors) < _MIN_ROWS - 1:
        return None
    median_error = median(positive_errors)
    if positive_errors.max() <= _MIN_LIMIT * median_error:
        return None

    anomalies = _subtract_site_medians(y, sites)
    ordered_y, ordered_anomalies = sort_without_nan(y), sort_without_nan(anomalies)
    if is_amount_like(ordered_y) and _has_uneven_tails(ordered_anomalies):
        return None  # A downpour can be any distance from its forecast.
    low, high = nearest_quantiles(ordered_anomalies, 0.1, 0.9)
    central_range = high - low
    # However good the forecast usually is, a smaller error may be real weather.
    is_large = errors > central_range
    if central_range == 0 or not is_large.any():
        return None

    nonzero_errors = np.where(is_positive, errors, np.nan)
    # Each pair of a lead time and a weather model (the column `model`) is identified by an integer.
    lead_ids = data.group_codes(["lead_hours", "model"], rows)
    scaled = nonzero_errors / np.fmax(
        median_error, _local_median_errors(nonzero_errors, departures, sites, lead_ids)
    )
    # Rows that share an observation, such as forecasts at several lead times, have the same hash.
    # Count the distinct observations, and extrapolate to the whole table.
    hashes = np.sort(data.observation_hashes(rows)[is_positive])
    distinct_count = 1 + np.count_nonzero(hashes[1:] != hashes[:-1])
    limit = _error_limit(sort_without_nan(scaled), round(distinct_count * len(data) / len(y)))
    # An error is attributed to the forecast if it is much larger than the observation's anomaly.
    is_due_to_forecast = errors >= 2 * np.abs(anomalies) + 2 * central_range
    is_due_to_observation = is_large & ~is_due_to_forecast
    max_flagged = max(1, _MAX_FLAGGED_SHARE * len(ordered_y))
    bad_forecasts = _unless_common(is_due_to_forecast & (scaled > limit), max_flagged)
    bad_observations = _unless_common(is_due_to_observation & (scaled > limit), max_flagged)
    if bad_observations.any():
        # Some observations have now been found to be wrong, so half of the limit is enough for
        # values that also lie far outside the other observations.
        lowest, highest = np.quantile(ordered_y, [0.001, 0.999])
        is_extreme = np.fmax(lowest - y, y - highest) > _EXTREME_MARGIN * central_range
        exceeds_half_limit = errors > limit / 2 * median(errors)
        bad_observations |= is_due_to_observation & is_extreme & exceeds_half_limit
    return bad_observations, bad_forecasts


def _unless_common(mask: np.ndarray, max_count: float) -> np.ndarray:
    """Return the mask, or one that is all False if it selects more than `max_count` rows."""
    return mask & (np.count_nonzero(mask) <= max_count)


def _subtract_site_medians(values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Subtract the median of each site, or the overall median at sites with few values."""
    medians = group_medians(values, sites, _MIN_MEDIAN_ROWS)
    if np.isnan(medians).any():
        medians[np.isnan(medians)] = median(values)
    return values - medians


def _local_median_errors(
    errors: np.ndarray, departures: np.ndarray, sites: np.ndarray, lead_ids: np.ndarray
) -> np.ndarray:
    """Return the median error of each row's site or lead time, whichever is larger.

    `lead_ids` has an integer for each row, which identifies its pair of a lead time and a weather
    model. The result is NaN if neither the site nor the lead time has enough errors for a median.
    """
    min_count = _MIN_MEDIAN_ROWS - 1  # The row with a site's median departure has no error.
    medians = np.fmax(
        group_medians(errors, sites, min_count), group_medians(errors, lead_ids, min_count)
    )
    # The bias of a site is its median departure. It could not be removed at a site with few rows,
    # so compare the errors there with departures from which no site's bias has been removed.
    has_bias = (group_counts(departures, sites) < _MIN_MEDIAN_ROWS)[sites]
    if has_bias.any():
        medians[has_bias] = np.fmax(
            medians[has_bias], median(np.abs(departures - median(departures)))
        )
    return medians


def _error_limit(scaled: np.ndarray, count: int) -> float:
    """Return the largest plausible scaled error, which is a multiple of a median error.

    Errors are assumed to have the tails of Student's t with 3 degrees of freedom, unless a Poisson
    test shows that they have significantly fewer large values. Then they are taken as exponential.

    Args:
        scaled: the scaled errors, in ascending order.
        count: the number of distinct observations in the table.
    """
    for expected_share, threshold in _T3_QUANTILES.items():
        share = np.mean(scaled > threshold)
        p_value = pdtr(share * count, expected_share * count)  # This is the Poisson CDF.
        if share < expected_share / 2 and p_value < _FALSE_ALARM_RATE:
            # An exponential error exceeds c medians with probability 2^-c. That overstates most
            # light tails, so a nominal false alarm rate of 1 % is enough.
            return max(_MIN_LIMIT, float(np.log2(count / 0.01)))
    t_limit = np.cbrt(_T3_TAIL_CONSTANT * count / _FALSE_ALARM_RATE)
    # An error far larger than all others is implausible too. Rows that share an observation count
    # only once in finding the second largest error.
    second_largest = scaled[int((1 - 1 / count) * (len(scaled) - 1))]
    limit = min(t_limit, max(_MIN_LIMIT, _ISOLATION_RATIO * second_largest))
    return float(limit * _SMALL_SAMPLE_FACTOR ** (1 / count))


def is_amount_like(ordered: np.ndarray) -> bool:
    """Return whether sorted values are concentrated at one end, as rain and visibility are.

    They are if the median equals the 10 % or the 90 % quantile. They also are if the tails are
    uneven, and the 10 % quantile lies between 0 and half of the 90 % quantile.
    """
    low, middle, high = nearest_quantiles(ordered, 0.1, 0.5, 0.9)
    return middle in (low, high) or (0 <= low <= high / 2 and _has_uneven_tails(ordered))


def _has_uneven_tails(ordered: np.ndarray) -> bool:
    """Return whether the 10 % and 90 % quantiles lie at very unequal distances from the median."""
    low, middle, high = nearest_quantiles(ordered, 0.1, 0.5, 0.9)
    shorter, longer = sorted([middle - low, high - middle])
    return longer >= _SKEW_RATIO * shorter
