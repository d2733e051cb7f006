"""One order for a table's rows, whatever the order in which they came."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.table.columns import factorize, normalize_name
from bayespp.table.times import to_seconds

_LABELS = ("station", "model", "member")
_LEADING = ("station", "valid_time", "init_time", "model", "member")


def time_column(table: pd.DataFrame) -> str | None:
    """The column that places the rows in time, if there is one."""
    times = (name for name in ("valid_time", "init_time") if name in table)
    return next((name for name in times if table[name].notna().any()), None)


def standard_order(
    table: pd.DataFrame, group: np.ndarray | None = None, by: Sequence[str] = ()
) -> np.ndarray:
    """Row positions by station and time, and then by all other values.

    Rows stay within their `group`, which the columns `by` make, and whose codes must not fall.
    A table without times keeps its order, which is then all that says what came first.
    """
    order = np.arange(len(table))
    if len(table) < 2 or time_column(table) is None:
        return order
    tied = np.ones(len(table) - 1, dtype=bool) if group is None else np.diff(group) == 0
    others = sorted(set(table.columns) - set(_LEADING), key=normalize_name)
    for name in [*(name for name in _LEADING if name in table), *others]:
        if name in by:
            continue
        values = _sortable(table[name])
        key = values[order]
        if (tied & (key[1:] < key[:-1])).any():
            stretch = np.append(0, np.cumsum(~tied))
            order = order[np.lexsort((key, stretch))]
            key = values[order]
        tied &= key[1:] == key[:-1]
        if not tied.any():
            break
    return order


def in_order(table: pd.DataFrame, order: np.ndarray) -> pd.DataFrame:
    """`table.take(order)` for an order of all rows, without the copy if that changes nothing."""
    return table if (np.diff(order) > 0).all() else table.take(order)


def _sortable(values: pd.Series) -> np.ndarray:
    if values.name in _LABELS:
        return factorize(values).codes
    if pd.api.types.is_datetime64_any_dtype(values):
        numbers = to_seconds(values)
    elif pd.api.types.is_numeric_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        return factorize(values.astype(str).where(values.notna())).codes
    return np.where(np.isnan(numbers), np.inf, numbers)
