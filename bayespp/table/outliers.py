"""Columns of numbers whose scale no single wild value may set."""

import numpy as np

WILD_SPANS = 30.0  # not even a downpour lies so far out
_FENCE = 3.0
_LEAST_DISTINCT = 10


def fences(values: np.ndarray, spans: float = _FENCE) -> tuple[float, float]:
    """So many spans beyond nearly all distinct values."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < _LEAST_DISTINCT:
        return -np.inf, np.inf
    outer = max(len(distinct) // 100, 1)
    low = distinct[outer]
    high = distinct[-1 - outer]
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
