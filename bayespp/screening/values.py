"""A table's numbers and groups, taken without complaint."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.table.blocks import stacked
from bayespp.table.columns import SUSPECT_CODES, codes_of, equals_any, find_column, may_be_code

_LARGEST = 1e60  # so that sums of fourth powers stay finite


def floats(values: pd.Series) -> np.ndarray:
    """With NaN for text and for infinite values. It may be the table's own array."""
    if values.dtype.kind in "mM":
        return np.full(len(values), np.nan)
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return _finite(values.to_numpy(float, na_value=np.nan))


def _finite(values: np.ndarray) -> np.ndarray:
    least = np.fmin.reduce(values, axis=None, initial=0)
    if max(-least, np.fmax.reduce(values, axis=None, initial=0)) <= _LARGEST:
        return values
    clipped = np.clip(values, -_LARGEST, _LARGEST)
    clipped[np.isinf(values)] = np.nan
    return clipped


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Where a value is one of the codes, such as −9999, that have a warning of their own."""
    is_code = may_be_code(values)
    if is_code.any():
        is_code[is_code] = equals_any(values[is_code], SUSPECT_CODES)
    return is_code


def without_codes(values: np.ndarray) -> np.ndarray:
    return without(values, is_missing_code(values))


def without(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """NaN in the mask; not a copy, if that is empty."""
    return np.where(mask, np.nan, values) if mask.any() else values


def matrix(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Columns of numbers as (rows, columns), with NaN for all that is no measurement."""
    return without_codes(_finite(stacked(table, names).T))


def group_codes(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """A code from 0 for each combination of those of the columns that the table has."""
    codes = None
    for name in dict.fromkeys(filter(None, (find_column(table.columns, name) for name in names))):
        values = table[name]
        own, levels = pd.factorize(values) if values.dtype == "category" else codes_of(values)
        if codes is not None or own.min(initial=0) < 0:
            own = pd.factorize(
                own if codes is None else codes * np.int64(len(levels) + 1) + own + 1
            )[0]
        codes = own
    return np.zeros(len(table), dtype=np.int64) if codes is None else codes
