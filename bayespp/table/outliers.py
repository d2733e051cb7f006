"""Columns of numbers whose scale no single wild value may set."""

import numpy as np
import pandas as pd

from bayespp.errors import warn
from bayespp.table.columns import in_rows

_FENCE = 3.0
_WILD = 30.0  # spans; not even a downpour lies so far out
_LEAST_DISTINCT = 10


def fenced(values: np.ndarray, spans: float = _FENCE) -> np.ndarray:
    """Drawn in to some spans beyond nearly all distinct values, lest a wild one set a scale."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < _LEAST_DISTINCT:
        return values
    outer = max(len(distinct) // 100, 1)
    low = distinct[outer]
    high = distinct[-1 - outer]
    return values.clip(low - spans * (high - low), high + spans * (high - low))


def warn_of_wild(table: pd.DataFrame, name: str, values: np.ndarray) -> None:
    if (wild := np.abs(values - fenced(values, _WILD)) > 0).any():
        warn(
            f"`{name}` is far from all its other values {in_rows(table.index, wild)}, for example "
            f"{values[wild][0]:g}. If that is an error or a code, set it to missing."
        )


def varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))
