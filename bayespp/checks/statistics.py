"""Ranks, correlations and grouped statistics for checking input data. NaN means missing.

These functions are written in NumPy because, on a few thousand rows, their equivalents in pandas
and SciPy spend most of their time on overhead. An argument `groups` holds a small non-negative
integer for each row, and the rows with the same integer form a group.
"""

import numpy as np


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank a vector, or each column of a (rows, columns) array, starting from 1.

    Tied values share their mean rank, and NaN stays NaN.
    """
    if not values.size:
        return np.empty(values.shape)
    row_count = len(values)
    columns = np.ascontiguousarray(values.T).reshape(-1, row_count)
    # The sorted columns are joined end to end, so that the ties of all are found at once.
    column_starts = np.arange(0, columns.size, row_count)
    order = (columns.argsort(axis=1) + column_starts[:, None]).ravel()
    ordered = columns.take(order)
    # A boundary is the start of a sequence of tied values, or the end of the last sequence.
    is_boundary = np.ones(len(ordered) + 1, dtype=bool)
    is_boundary[1:-1] = ordered[1:] != ordered[:-1]
    is_boundary[column_starts] = True
    (boundaries,) = is_boundary.nonzero()
    starts, stops = boundaries[:-1], boundaries[1:]
    joined_ranks = np.empty(columns.size)
    # Such a sequence has the ranks from start + 1 to stop, and each of its values gets their mean.
    joined_ranks[order] = ((starts + stops + 1) / 2).repeat(stops - starts)
    ranked = joined_ranks.reshape(columns.shape) - column_starts[:, None]
    ranked[np.isnan(columns)] = np.nan
    return ranked.T.reshape(values.shape)


def correlations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return Pearson's correlation of each column with a target, over the rows that have both.

    `columns` has axes (rows, columns), and `target` is a vector. The correlation is 0 where either
    is constant.
    """
    has_both = ~np.isnan(columns + target[:, None])
    counts = np.maximum(has_both.sum(axis=0), 1)

    def center(values: np.ndarray) -> np.ndarray:
        filled = np.where(has_both, values, 0.0)
        return (filled - filled.sum(axis=0) / counts) * has_both

    x, y = center(columns), center(target[:, None])
    norms = np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0))
    return (x * y).sum(axis=0) / np.where(norms > 0, norms, np.inf)


def sort_without_nan(values: np.ndarray) -> np.ndarray:
    """Return the values of a vector that are not NaN, in ascending order."""
    ordered = np.sort(values)
    return ordered[: ordered.searchsorted(np.nan)]  # NumPy sorts NaN last.


def nearest_quantiles(ordered: np.ndarray, *levels: float) -> list[float]:
    """Return a sorted vector's quantiles at the probabilities `levels`, without interpolation.

    Each is the element whose position is nearest to level × (length − 1).
    """
    return [float(ordered[round(level * (len(ordered) - 1))]) for level in levels]


def median(values: np.ndarray) -> float:
    """Return the median of a vector without its NaN, or NaN if no other value remains."""
    ordered = sort_without_nan(values)
    count = len(ordered)
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan


def group_medians(values: np.ndarray, groups: np.ndarray, min_count: int = 1) -> np.ndarray:
    """Return the median of each row's group, for a vector or a (rows, columns) array.

    A group with fewer than `min_count` non-missing values gets NaN. There must be at least one row.
    """
    sizes = np.bincount(groups)
    is_nonempty = sizes > 0
    stops = sizes.cumsum()[is_nonempty]
    starts = stops - sizes[is_nonempty]
    # NumPy sorts integers of up to 16 bits in linear time.
    order = groups.astype(np.min_scalar_type(len(sizes))).argsort(kind="stable")
    ordered = values.reshape(len(values), -1).T.take(order, axis=1)  # (columns, rows)
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        ordered[:, start:stop].sort()
    counts = np.add.reduceat(~np.isnan(ordered), starts, axis=1, dtype=int)  # (columns, groups)
    column = np.arange(len(ordered))[:, None]
    # NaN is sorted last in each group, so these are the positions of its two middle values.
    lower, upper = starts + (counts - 1) // 2, starts + counts // 2
    middles = (ordered[column, lower] + ordered[column, upper]) / 2
    medians = np.empty((len(ordered), len(sizes)))
    medians[:, is_nonempty] = np.where(counts >= min_count, middles, np.nan)
    return medians.take(groups, axis=1).T.reshape(values.shape)


def group_counts(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each group's number of values that are not NaN, indexed by the group's integer."""
    return np.bincount(groups[~np.isnan(values)], minlength=groups.max(initial=0) + 1)


def subtract_group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each value of a vector minus the mean of its group. No value may be NaN."""
    return values - np.bincount(groups, values)[groups] / np.bincount(groups)[groups]
