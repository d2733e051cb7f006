"""Significance tests and bootstrap samples for scores whose rows are not independent.

Each row is one forecast, such as for one station at one time, and has a score for each of the
forecasting methods that are being compared. The argument `keys` is a DataFrame of the columns that
identify the rows, such as `station`, `valid_time` and `lead_hours`.

The rows of one day share their weather, so their scores are correlated. The scores are therefore
summed within clusters of rows, which are usually days. The Diebold-Mariano test and the block
bootstrap then work on the series of cluster totals, and allow for its autocorrelation. A block is a
sequence of consecutive clusters that the bootstrap resamples together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from bayespp.errors import DataError
from bayespp.table.arguments import as_floats, as_whole_number, get_row_labels, warn_if_reordered
from bayespp.table.folds import block_codes as number_distinct_values
from bayespp.table.independence import day_codes, observation_codes, row_times_in_seconds
from bayespp.table.roles import complete_times
from bayespp.table.times import from_seconds

# If a table has no time columns, `bayespp.compare`, which scores several methods on held-out rows,
# adds a column with this name to `keys` as a substitute for the day. It is usually the row's
# position among the rows of its station. It is the same in every repeat of a cross-validation, so
# that the repeats do not count as independent evidence.
POSITION_COLUMN = "_position"

_N_RESAMPLES = 1000
_RESAMPLES_PER_BATCH = 50  # This many resamples are drawn at a time, to limit the memory.
_MIN_CLUSTERS = 10  # Fewer clusters give too few totals to estimate a variance.
_MIN_LENGTH_RATIO = 3  # A series must be at least this many times its block length or lags.


class Clustering(NamedTuple):
    """A division of the rows into clusters, within which the scores may be correlated.

    Attributes:
        cluster_ids: the cluster of each row, of the shape (rows,). Clusters are numbered from 0,
            and days are numbered in order.
        block_length: the number of consecutive clusters over which the totals may be correlated.
            The value 1 means that the clusters are independent.
    """

    cluster_ids: np.ndarray
    block_length: int

    def take(self, rows: np.ndarray) -> "Clustering":
        """Return the clustering of the rows at the given positions, renumbered from 0."""
        _, cluster_ids = np.unique(self.cluster_ids[rows], return_inverse=True)
        return Clustering(cluster_ids, self.block_length)


def find_clusterings(keys: pd.DataFrame, column: str | None = None) -> list[Clustering]:
    """Return the clusterings of the rows, under each of which a difference must be significant.

    The first clustering is by day. For n days, its block length is n^⅓ or the longest lead time in
    days, whichever is larger, although the lead time counts for at most n/4. `column` may name a
    column whose equal values mark dependent rows, such as the year. If it has at least ten distinct
    values, there is a second clustering with one independent cluster for each value.
    """
    if POSITION_COLUMN in keys:
        days = keys[POSITION_COLUMN].to_numpy()
    else:
        # `complete_times` derives an absent `valid_time` from `init_time` and `lead_hours`, and
        # `day_codes` gives each row the index of its day, from 0.
        days = day_codes(complete_times(keys))
    _, day_ids = np.unique(days, return_inverse=True)
    n_days = day_ids.max() + 1
    # Forecasts that look k days ahead overlap, so their errors are correlated over k days.
    lead_days = np.nan_to_num(keys["lead_hours"].max()) / 24 if "lead_hours" in keys else 0
    block_length = math.ceil(max(n_days ** (1 / 3), min(lead_days, n_days / 4)))
    clusterings = [Clustering(day_ids, block_length)]
    if column is not None:
        value_ids = number_distinct_values(keys, column)
        if value_ids.max() + 1 >= _MIN_CLUSTERS:
            clusterings.append(Clustering(value_ids, block_length=1))
    return clusterings


def identify_observations(keys: pd.DataFrame, observed: np.ndarray) -> np.ndarray:
    """Return an integer from 0 for each row, which is equal for rows with the same observation.

    Rows have the same observation if they forecast one station and valid time at different lead
    times, or in different repeats of a cross-validation. `observed` holds the observed values.
    """
    table = complete_times(keys).assign(_observed=observed)
    if POSITION_COLUMN not in table:
        # `observation_codes` numbers the distinct observations from 0. It uses the observed values,
        # in the column named by `response`, only if `keys` has no station or no valid time.
        return observation_codes(table, response="_observed")
    columns = [name for name in ("station", POSITION_COLUMN, "_observed") if name in table]
    return table.groupby(columns, dropna=False, observed=True).ngroup().to_numpy()


def add_time_from_index(keys: pd.DataFrame, indexes: Sequence[pd.Index | None]) -> pd.DataFrame:
    """Add the column `valid_time` to `keys` from the first of `indexes` that holds times.

    The index must have one entry for each row. If there is no such index, or if `keys` has times or
    `POSITION_COLUMN` already, `keys` is returned unchanged.
    """
    # `row_times_in_seconds` looks for times in a table's columns and then in its index. It returns
    # seconds since 1970, or None if it finds no times.
    if POSITION_COLUMN in keys or row_times_in_seconds(keys) is not None:
        return keys
    for index in indexes:
        if index is None or len(index) != len(keys):
            continue
        seconds = row_times_in_seconds(pd.DataFrame(index=index))
        if seconds is not None:
            return keys.assign(valid_time=from_seconds(seconds))
    return keys


def clustered_p_value(differences: np.ndarray, clusterings: Sequence[Clustering]) -> float:
    """Test whether the differences between two methods' scores have a mean of 0.

    The `differences`, of the shape (rows,), are summed within clusters, and the Diebold-Mariano
    test is applied to the totals. The result is the largest two-sided p-value over the clusterings,
    or NaN if any of them has fewer clusters than three times its block length.
    """
    p_values = []
    for cluster_ids, block_length in clusterings:
        totals = np.bincount(cluster_ids, weights=differences)
        # A block length of 1 stands for independent clusters, which need no lags.
        _, p_value = _test_zero_mean(totals, lags=0 if block_length == 1 else block_length)
        p_values.append(p_value)
    return float(np.max(p_values))


def bootstrap_totals(scores: np.ndarray, clustering: Clustering, seed: int) -> np.ndarray:
    """Resample the total score of each method with a circular block bootstrap of the clusters.

    For n clusters and the block length b, a resample is the sum of about n/b blocks of consecutive
    clusters, which start at random and wrap around at the end. All methods use the same blocks.

    Args:
        scores: the scores, of the shape (methods, rows).
        clustering: the clusters of the rows.
        seed: the seed of the random numbers.

    Returns:
        The resampled totals, of the shape (resamples, methods). They are spread further from their
        mean, so that their central 95% interval is not too narrow. If n < 3b, there is a single
        resample of NaN.
    """
    cluster_ids, block_length = clustering
    # `totals` has the shape (clusters, methods). So has `block_totals`, which holds the total of
    # the block that starts at each cluster.
    totals = np.column_stack([np.bincount(cluster_ids, weights=values) for values in scores])
    n_clusters = len(totals)
    if n_clusters < _MIN_LENGTH_RATIO * block_length:
        return np.full((1, len(scores)), np.nan)
    block_totals = np.asarray(sum(np.roll(totals, -shift, axis=0) for shift in range(block_length)))
    n_blocks = round(n_clusters / block_length)
    rng = np.random.default_rng(seed)
    batches = []
    for _ in range(_N_RESAMPLES // _RESAMPLES_PER_BATCH):
        starts = rng.integers(n_clusters, size=(_RESAMPLES_PER_BATCH, n_blocks))
        batches.append(block_totals[starts].sum(axis=1))
    resampled = np.vstack(batches)
    # With few blocks, the bootstrap distribution is too narrow. It is widened by the ratio of the
    # 97.5% quantiles of Student's t and the normal distribution, and by √(n / (n − b)).
    t_quantile = stdtrit(_degrees_of_freedom(n_clusters, lags=block_length - 1), 0.975)
    inflation = t_quantile / 1.96 * math.sqrt(n_clusters / (n_clusters - block_length))
    mean = resampled.mean(axis=0)
    return mean + inflation * (resampled - mean)


def diebold_mariano(
    first: ArrayLike, second: ArrayLike, lags: int | None = None
) -> tuple[float, float]:
    """Test whether two time series of scores have the same mean (Diebold and Mariano 1995).

    The statistic is the mean of the differences `first − second`, divided by its Newey-West
    standard error. It is compared with Student's t distribution. With `lags=0`, this is the paired
    t-test.

    Args:
        first: the scores of one method in time order, of the shape (n,).
        second: the scores of another method for the same times. Times at which either score is NaN
            are left out.
        lags: the number of time steps over which the differences may be correlated. The default is
            n^⅓, rounded up.

    Returns:
        The statistic, which is negative if `first` has the lower mean, and the two-sided p-value.
        Both are NaN if there are fewer than 3 scores, or fewer than 3 · `lags`.

    Example:
        >>> import bayespp as bpp
        >>> statistic, p_value = bpp.verify.diebold_mariano([1, 2, 1, 3], [2, 4, 2, 3], lags=0)
        >>> round(statistic, 2), round(p_value, 2)
        (-2.45, 0.09)
    """
    first_scores = as_floats(first, "first")
    second_scores = as_floats(second, "second")
    # One of the two may be a single number, which is broadcast.
    series_shapes = {first_scores.shape, second_scores.shape} - {()}
    if len(series_shapes) != 1 or max(first_scores.ndim, second_scores.ndim) != 1:
        raise DataError(
            "`first` and `second` must be one-dimensional series of scores with the same length, "
            f"but their shapes are {first_scores.shape} and {second_scores.shape}."
        )
    # This warns if both series have a pandas or xarray index, but in different orders.
    warn_if_reordered(get_row_labels(second), get_row_labels(first), "second")
    differences = first_scores - second_scores
    if lags is not None:
        lags = as_whole_number(lags, "lags", least=0)
    return _test_zero_mean(differences[~np.isnan(differences)], lags)


def _test_zero_mean(series: np.ndarray, lags: int | None) -> tuple[float, float]:
    """Return the t statistic and the two-sided p-value for the hypothesis that a mean is 0.

    With L lags and the centred series c of length n, the Newey-West variance of the mean is

        (Σₜ cₜ² + 2 Σₖ (1 − k / (L + 1)) Σₜ cₜ cₜ₋ₖ) / (n (n − L − 1)),

    where k runs from 1 to L. If `lags` is None, L is n^⅓, rounded up. Both results are NaN if n is
    less than 3 or less than 3L. A constant series has the p-value 1 if it is 0, and otherwise 0.
    """
    n = len(series)
    if lags is None:
        lags = math.ceil(n ** (1 / 3))
    if n < _MIN_LENGTH_RATIO * max(lags, 1):
        return math.nan, math.nan
    centred = series - series.mean()
    lag_terms = [
        2 * (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    ]
    variance = (centred @ centred + sum(lag_terms)) / (n * (n - lags - 1))
    if variance <= 0:  # The series is constant.
        return (0.0, 1.0) if series[0] == 0 else (math.copysign(math.inf, series[0]), 0.0)
    statistic = float(series.mean() / math.sqrt(variance))
    return statistic, float(2 * stdtr(_degrees_of_freedom(n, lags), -abs(statistic)))


def _degrees_of_freedom(n: int, lags: int) -> float:
    """Return the degrees of freedom of a Newey-West variance that is estimated from n values.

    The equivalent degrees of freedom of Bartlett's weights are about 1.5 n / (lags + 1). One is
    subtracted for the estimated mean.
    """
    return max(1.5 * n / (lags + 1) - 1, 1) if lags else n - 1
