"""Quantiles in the rank order of a raw ensemble."""

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.forecast.stack import Stack


def in_rank_order(stack: Stack, raw: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """Each row's quantiles at (i − ½)/m, for the m members that it has. `lots` break ties."""
    order = np.argsort(raw, axis=1)
    is_tied = (np.diff(np.take_along_axis(raw, order, axis=1), axis=1) == 0).any(axis=1)
    order[is_tied] = np.lexsort((lots[is_tied], raw[is_tied]), axis=1)
    sizes = np.count_nonzero(~np.isnan(raw), axis=1)
    result = np.full(raw.shape, np.nan)
    for rows in positions_by_code(sizes):
        if size := sizes[rows[0]]:
            quantiles = stack.take(rows).quantile((np.arange(size)[None] + 0.5) / size)
            result[rows[:, None], order[rows, :size]] = quantiles
    return result
