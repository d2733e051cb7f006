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
