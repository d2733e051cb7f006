"""Checks of the numbers that users pass beside a table: their labels, units and ranges."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, warn
from bayespp.table.columns import warn_about_missing_codes
from bayespp.table.normalize import to_float_array
from bayespp.table.units import convert, still_holds

_COLUMN_DIMENSIONS = {
    "member", "members", "number", "realization", "realisation", "ensemble", "ensemble_member",
    "ens", "scenario", "scenarios", "sample", "draw", "quantile", "percentile", "level",
}  # fmt: skip
_ROW_DIMENSIONS = {
    "row", "index", "time", "valid_time", "init_time", "date", "day", "step", "station", "case",
}  # fmt: skip


def floats_of(values: ArrayLike, name: str, units: str | None = None) -> np.ndarray:
    """Values in any container. If they declare other units than `units`, they are converted."""
    array = to_float_array(values)
    if array.ndim:
        warn_about_missing_codes(array.ravel(), name)
    own = _declared(values)
    if units and own and still_holds(own, array.ravel()):
        return convert(array, own, units, name)
    return array


def _declared(values: object) -> str | None:
    units = getattr(values, "attrs", {}).get("units")
    if isinstance(units, Mapping):  # a column has its table's
        return units.get(values.name) if isinstance(values, pd.Series) else None
    return units if isinstance(units, str) else None


def units_of(values: ArrayLike) -> str | None:
    own = _declared(values)
    return str(own) if own and still_holds(own, to_float_array(values).ravel()) else None


def rows_first(values: ArrayLike) -> ArrayLike:
    """A matrix with named dimensions, turned so that its members or quantiles are columns."""
    names = getattr(values, "dims", ())
    if isinstance(values, pd.DataFrame):
        names = values.index.name, values.columns.name
    dimensions = [str(name).lower() for name in names]
    if len(dimensions) != 2:
        return values
    first, second = dimensions
    is_turned = first in _COLUMN_DIMENSIONS or second in _ROW_DIMENSIONS
    if is_turned and second not in _COLUMN_DIMENSIONS and first not in _ROW_DIMENSIONS:
        return values.transpose()  # type: ignore[union-attr]
    return values


def matrix_of(values: ArrayLike, name: str) -> np.ndarray:
    """Of shape (rows, columns)."""
    matrix = floats_of(rows_first(values), name)
    if matrix.ndim > 2 or np.isinf(matrix).any():
        raise DataError(f"`{name}` must be a matrix with one row a case and no infinite value.")
    return np.atleast_2d(matrix)


def paired(matrix: ArrayLike, y: ArrayLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Members or scenarios of shape (rows, columns), and their observations in the same units."""
    values = floats_of(rows_first(matrix), name)
    observed = floats_of(y, "y", units_of(matrix))
    if values.ndim != 2 or observed.shape != values.shape[:1]:
        raise DataError(f"Give {name} of shape (rows, {name}) and one observation a row.")
    if np.isinf(values).any() or np.isinf(observed).any():
        raise DataError(
            f"`y` or `{name}` is infinite in places. Correct that or set it to missing."
        )
    check_order(labels_of(y), labels_of(matrix), "y")
    return values, observed


def labels_of(values: object) -> pd.Index | None:
    """The labels of the rows, if the container has any."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return rows_first(values).index  # type: ignore[union-attr, return-value]
    dimensions = getattr(values, "dims", ())
    if dimensions and hasattr(values, "indexes"):
        return values.indexes.get(rows_first(values).dims[0])  # type: ignore[arg-type, union-attr]
    return None


def check_order(labels: pd.Index | None, expected: pd.Index | None, name: str) -> None:
    """Values are paired with rows by position. Warn if their labels say otherwise."""
    if labels is None or expected is None or len(labels) != len(expected):
        return
    if labels.nlevels != expected.nlevels or labels.equals(expected):
        return
    if isinstance(labels, pd.DatetimeIndex) and isinstance(expected, pd.DatetimeIndex):
        labels, expected = (pd.to_datetime(own, utc=True) for own in (labels, expected))
    elif labels.dtype.kind != expected.dtype.kind:
        return
    is_shared = labels.isin(expected)
    # Fresh numbers from 0 say nothing, unless the other side has just those in another order.
    numbered = pd.RangeIndex(len(labels))
    is_fresh = labels.equals(numbered) or expected.equals(numbered)
    if (labels != expected)[is_shared].any() and (is_shared.all() or not is_fresh):
        warn(
            f"The labels of `{name}` are in another order than the rows that it goes with, but "
            "values are paired by position. Put it in the same order, or pass `.to_numpy()` if "
            "the positions are right."
        )


def is_mask(values: ArrayLike) -> bool:
    return pd.api.types.infer_dtype(np.asarray(values).ravel(), skipna=True) == "boolean"


def positions_of(rows: ArrayLike | slice, length: int) -> np.ndarray:
    """The rows that a mask, a slice or positions select. A gap in a mask selects nothing."""
    if not isinstance(rows, slice) and is_mask(rows):
        return np.arange(length)[floats_of(rows, "the mask") == 1]
    return np.atleast_1d(np.arange(length)[rows])  # type: ignore[index]


def probability(value: ArrayLike, name: str) -> float:
    """A single number strictly between 0 and 1."""
    number = to_float_array(value)
    if number.ndim or not 0 < number < 1:
        raise SpecError(f"`{name}` must lie between 0 and 1, such as 0.9; got {value!r}.")
    return float(number)


def whole_number(value: object, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise SpecError(f"`{name}` must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def single_number(value: ArrayLike, name: str, units: str | None = None) -> float:
    """It may be infinite, but not missing."""
    number = floats_of(value, name, units)
    if number.size != 1 or np.isnan(number).any():
        raise SpecError(f"`{name}` must be one number; got {value!r}.")
    return number.item()


def several_numbers(values: ArrayLike, name: str, units: str | None = None) -> list[float]:
    found = np.atleast_1d(floats_of(values, name, units))
    if found.ndim > 1 or np.isnan(found).any():
        raise SpecError(f"`{name}` must be a list of numbers; got {values!r}.")
    return found.tolist()
