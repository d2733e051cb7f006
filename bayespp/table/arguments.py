"""Validate and convert the arguments of public functions that are not tables.

These are numbers, arrays of observations, matrices of ensemble members, and row selections. Users
pass them as lists or as NumPy, pandas or xarray objects, and the last two may have row labels (an
index). They may also *declare* a physical unit, as a string in `attrs["units"]` or at the end of
the name of a Series, such as `Load [MW]`. Values are always paired with rows by position, and row
labels are used only to warn about a different order.

A table is a DataFrame of weather forecasts, and a row is one forecast, for one place and time.
In every function, `name` is the name of the user's argument, which is shown in messages. Invalid
data raises a `DataError`, and an invalid option, such as a probability above 1, raises a
`SpecError`. The `code` of a warning is the name by which users can turn it off.
"""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, warn
from bayespp.table.columns import warn_about_missing_codes
from bayespp.table.header_units import header_unit
from bayespp.table.normalize import to_float_array
from bayespp.table.units import convert_units, unit_still_applies

# A matrix should have one row per forecast, and one column per ensemble member or quantile. These
# are the dimension names by which its two axes are recognized.
_COLUMN_DIMENSIONS = {
    "member", "members", "number", "realization", "realisation", "ensemble", "ensemble_member",
    "ens", "scenario", "scenarios", "sample", "draw", "quantile", "percentile", "level",
}  # fmt: skip
_ROW_DIMENSIONS = {
    "row", "index", "time", "valid_time", "init_time", "date", "day", "step", "station", "case",
}  # fmt: skip


def as_floats(values: ArrayLike, name: str, units: str | None = None) -> np.ndarray:
    """Convert a scalar or any container to a float array, with NaN for missing values.

    If `units` is given and `values` declares a different unit, the numbers are converted to
    `units`. When bayespp writes a unit to `attrs`, it also records the range of the values. Values
    that have since moved far from that range are not converted, because the user has probably
    converted them already. Values such as -9999, which often stand for a missing value, cause a
    warning.
    """
    array = to_float_array(values)
    if array.ndim:
        warn_about_missing_codes(array.ravel(), name)
    declared_unit = _unit_attribute(values)
    if units and declared_unit and unit_still_applies(declared_unit, array.ravel()):
        return convert_units(array, declared_unit, units, name)
    return array


def _unit_attribute(values: object) -> str | None:
    """Return the unit that an object declares, or None, without checking it against the values."""
    units = getattr(values, "attrs", {}).get("units")
    if isinstance(units, str):
        return units
    if not isinstance(values, pd.Series):
        return None
    # A Series inherits the units of all columns of its DataFrame. Its name may also end in a unit,
    # as `Load [MW]` does, which `header_unit` extracts.
    recorded = units.get(values.name) if isinstance(units, Mapping) else None
    return recorded or header_unit(str(values.name)) or None


def declared_unit_of(values: ArrayLike) -> str | None:
    """Return the unit that a pandas or xarray object declares, or None if it declares none.

    The result is also None if the values have moved far from the range that bayespp recorded with
    the unit, because the user has then probably converted them.
    """
    unit = _unit_attribute(values)
    if unit and unit_still_applies(unit, to_float_array(values).ravel()):
        return str(unit)
    return None


def orient_rows_first(values: ArrayLike) -> ArrayLike:
    """Transpose a DataFrame or DataArray if its dimension names show that its rows are members.

    The result has one row per forecast, and one column per member or quantile. Anything that is
    not a matrix, or whose dimension names are absent or contradictory, is returned unchanged.
    """
    names = getattr(values, "dims", ())
    if isinstance(values, pd.DataFrame):
        names = values.index.name, values.columns.name
    if len(names) != 2:
        return values
    first, second = (str(name).lower() for name in names)
    looks_transposed = first in _COLUMN_DIMENSIONS or second in _ROW_DIMENSIONS
    looks_correct = first in _ROW_DIMENSIONS or second in _COLUMN_DIMENSIONS
    if looks_transposed and not looks_correct:
        return values.transpose()  # type: ignore[union-attr]
    return values


def as_matrix(values: ArrayLike, name: str) -> np.ndarray:
    """Return members or quantiles as floats of shape (rows, columns). A vector is a single row.

    Raise an error for infinite values, or for more than two dimensions.
    """
    matrix = as_floats(orient_rows_first(values), name)
    if matrix.ndim > 2:
        raise DataError(
            f"`{name}` must be a matrix with one row per forecast, but it has the shape "
            f"{matrix.shape}. Reshape it to two dimensions."
        )
    _reject_infinite(matrix, name)
    return np.atleast_2d(matrix)


def pair_with_observations(
    matrix: ArrayLike, y: ArrayLike, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Validate a matrix of ensemble members or scenarios, and its observations `y`.

    A scenario is one joint sample of all the rows, and takes one column, as a member does. Raise an
    error if the shapes do not match or a value is infinite, and warn if the row labels are in
    different orders.

    Returns:
        The matrix, of shape (rows, columns), and the observations, of shape (rows,). If both
        declare a unit, the observations are converted to that of the matrix.
    """
    values = as_floats(orient_rows_first(matrix), name)
    observed = as_floats(y, "y", declared_unit_of(matrix))
    if values.ndim != 2 or observed.shape != values.shape[:1]:
        raise DataError(
            f"`{name}` has the shape {values.shape} and `y` has the shape {observed.shape}. Give "
            f"`{name}` of shape (rows, {name}), and one observation per row in `y`."
        )
    _reject_infinite(values, name)
    _reject_infinite(observed, "y")
    warn_if_reordered(get_row_labels(y), get_row_labels(matrix), "y")
    return values, observed


def _reject_infinite(values: np.ndarray, name: str) -> None:
    """Raise an error if any of the values is infinite."""
    if np.isinf(values).any():
        raise DataError(f"`{name}` contains infinite values. Correct them or set them to missing.")


def get_row_labels(values: object) -> pd.Index | None:
    """Return the row labels of a pandas or xarray object, or None if it has none."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return orient_rows_first(values).index  # type: ignore[union-attr, return-value]
    if getattr(values, "dims", ()) and hasattr(values, "indexes"):
        row_dimension = orient_rows_first(values).dims[0]  # type: ignore[arg-type, union-attr]
        return values.indexes.get(row_dimension)
    return None


def warn_if_reordered(labels: pd.Index | None, expected: pd.Index | None, name: str) -> None:
    """Warn if an argument's row labels suggest that pairing its values by position is wrong.

    `labels` are those of the argument, and `expected` those of the rows that it is paired with.
    Labels that cannot be compared, because they differ in number or type, cause no warning.
    """
    if labels is None or expected is None or len(labels) != len(expected):
        return
    if labels.nlevels != expected.nlevels or labels.equals(expected):
        return
    if isinstance(labels, pd.DatetimeIndex) and isinstance(expected, pd.DatetimeIndex):
        labels, expected = pd.to_datetime(labels, utc=True), pd.to_datetime(expected, utc=True)
    elif labels.dtype.kind != expected.dtype.kind:
        return
    is_shared = labels.isin(expected)
    has_moved_label = (labels != expected)[is_shared].any()
    # The default index 0, 1, 2, ... usually comes from `reset_index` and identifies nothing. It is
    # evidence of a wrong order only if the other index is a permutation of it.
    default_index = pd.RangeIndex(len(labels))
    has_default_index = labels.equals(default_index) or expected.equals(default_index)
    if has_moved_label and (is_shared.all() or not has_default_index):
        warn(
            f"The row labels of `{name}` are in another order than those of the rows that it is "
            "paired with, but values are paired by position and not by label. Put both in the "
            "same order, or pass `.to_numpy()` if the positions are already right.",
            code="labels_out_of_order",
        )


def is_mask(values: ArrayLike) -> bool:
    """Return whether all values that are not missing are booleans."""
    return pd.api.types.infer_dtype(np.asarray(values).ravel(), skipna=True) == "boolean"


def as_row_positions(rows: ArrayLike | slice, length: int) -> np.ndarray:
    """Return the positions that a boolean mask, a slice or integers select among `length` rows.

    A missing value in a mask counts as False.
    """
    if not isinstance(rows, slice) and is_mask(rows):
        return np.arange(length)[as_floats(rows, "the mask") == 1]
    return np.atleast_1d(np.arange(length)[rows])  # type: ignore[index]


def as_probability(value: ArrayLike, name: str) -> float:
    """Return `value` as a float, after checking that it lies strictly between 0 and 1."""
    number = to_float_array(value)
    if number.ndim or not 0 < number < 1:
        raise SpecError(
            f"`{name}` must be a number strictly between 0 and 1, such as 0.9, but it is {value!r}."
        )
    return float(number)


def as_whole_number(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int, after checking that it is an integer of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise SpecError(
            f"`{name}` must be a whole number of at least {least}, but it is {value!r}."
        )
    return int(value)


def as_single_number(value: ArrayLike, name: str, units: str | None = None) -> float:
    """Return `value` as one float, which may be infinite but not missing.

    If `value` declares a unit, it is converted to `units`.
    """
    number = as_floats(value, name, units)
    if number.size != 1 or np.isnan(number).any():
        raise SpecError(f"`{name}` must be one number that is not missing, but it is {value!r}.")
    return number.item()


def as_number_list(values: ArrayLike, name: str, units: str | None = None) -> list[float]:
    """Return one number or a sequence of numbers as a list of floats, none of which is missing.

    If `values` declares a unit, the numbers are converted to `units`.
    """
    array = np.atleast_1d(as_floats(values, name, units))
    if array.ndim > 1 or np.isnan(array).any():
        raise SpecError(
            f"`{name}` must be a list of numbers without missing values, but it is {values!r}."
        )
    return array.tolist()
