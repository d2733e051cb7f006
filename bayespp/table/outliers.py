"""Columns of numbers whose scale no single wild value may set."""

import numpy as np

from bayespp.arrays import starts_of

WILD_SPANS = 30.0  # not even a downpour lies so far out
_FENCE = 3.0
_LEAST_DISTINCT = 10


def fences(values: np.ndarray, spans: float = _FENCE) -> tuple[float, float]:
    """So many spans beyond nearly all distinct values."""
    (low,), (high,) = fences_of_each(values.reshape(1, -1), spans)
    return low, high


def fences_of_each(
    columns: np.ndarray, spans: float, unseen: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The `fences` of (columns, rows). A column with few distinct values has none.

    With `unseen` further rows, the narrowest that they could be; NaN if these rows cannot tell.
    """
    ordered = np.sort(columns, axis=1)
    is_new = ~np.isnan(ordered)
    is_new[:, 1:] &= ordered[:, 1:] != ordered[:, :-1]
    distinct = ordered[is_new]  # one column after another
    counts = np.count_nonzero(is_new, axis=1)
    first = starts_of(counts)
    outer = np.maximum((counts + unseen) // 100, 1)
    has_fences = counts + unseen >= _LEAST_DISTINCT
    is_known = has_fences & (counts > 2 * outer)
    high = np.where(has_fences, np.nan, np.inf)
    low = -high
    low[is_known] = distinct[(first + outer)[is_known]]
    high[is_known] = distinct[(first + counts - 1 - outer)[is_known]]
    return low - spans * (high - low), high + spans * (high - low)


def fenced(values: np.ndarray) -> np.ndarray:
    """Drawn in to the fences, lest a wild value set a scale."""
    return values.clip(*fences(values))


def varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def is_skewed(values: np.ndarray) -> bool:
    """Far to the right, as rain is."""
    return bool(np.mean((values - values.mean()) ** 3) > values.std() ** 3)


def piles_up_at(values: np.ndarray, end: float) -> bool:
    """Whether the least or greatest value is far commoner than the next, as rounding is not."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or end not in (distinct[0], distinct[-1]):
        return False
    on_end, next_to_it, *_ = counts if end == distinct[0] else counts[::-1]
    return bool(on_end >= 2 * next_to_it + 2)
