"""Convert the user's tables and arrays to pandas and NumPy objects with a few uniform dtypes.

Every table and array that a user passes goes through this module once. *Normalizing* means this
conversion of dtypes, and does not rescale anything. The input may come from Python, NumPy, pandas,
xarray, Polars or Arrow. Afterwards, numbers are float64, int64 or bool in NumPy arrays. Masked and
null values are NaN, and so is the fill value that marks missing data in NetCDF files.

The module also removes the rounding errors that storage adds to decimal numbers. A measurement of
0.1 that was stored as float32 becomes 0.10000000149 when it is converted to float64, and would then
count as exceeding a threshold of 0.1. *Restoring the decimals* means replacing such a value by the
float64 nearest to the decimal number that was originally written, here 0.1. Two kinds of storage
cause these errors:

- Conversion to float32 or float16.
- *Packing*, in which a file stores each value as a 16-bit integer n. Unpacking computes
  n * scale + offset, and that arithmetic leaves errors in the last bits.

The rules depend on the dtype in which the values arrive. A float64 value may be an exact result
that must not change, so each one is tested separately, with a very small tolerance. A float32 has
too few digits for one value to show whether it was packed, so that is decided for the array as a
whole. A single Python float, such as a threshold, is assumed not to have been packed.
"""

import decimal
import json
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayespp.arrays import cache_sized_slices
from bayespp.errors import DataError, format_list

Container = Any  # An array or table of Polars, Arrow or xarray, which need not be installed.

_NETCDF_FILL = 9.969209968386869e36
# What `pandas.api.types.infer_dtype` calls an object column that holds only numbers.
_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal"}
_POWERS_OF_TEN = 10.0 ** np.arange(23)  # Higher powers are not exact in float64.

# These constants describe values that were packed into 16-bit integers.
_PACKED_DIGITS = 5  # The significant digits that such an integer holds.
_PACKED_DECIMALS = 6  # The most decimal places that `scale` is assumed to have.
_UNPACKING_ERROR = 2e-13  # A few rounding errors of float64 at an offset such as 273.15.
# A value smaller than this is rounded to `_PACKED_DIGITS` significant digits instead of to
# `_PACKED_DECIMALS` decimal places.
_SMALL_VALUE = 5e-5
_MIN_PACKED_VALUES = 8  # Fewer distinct values could look like packed ones by chance.


def is_arrow_table(data: object) -> bool:
    """Return whether `data` is a Polars LazyFrame or exports an Arrow stream, and is not pandas.

    This is true for the tables of Polars and Arrow, and also for their single columns.
    """
    is_lazy = type(data).__name__ == "LazyFrame" and hasattr(data, "collect")
    return not isinstance(data, pd.DataFrame) and (is_lazy or hasattr(data, "__arrow_c_stream__"))


def from_arrow(data: Container) -> pd.DataFrame:
    """Convert an Arrow-compatible table to pandas, with its columns' units in `attrs["units"]`."""
    import pyarrow

    source = pyarrow.table(data.collect() if type(data).__name__ == "LazyFrame" else data)
    columns = [_with_signed_indices(column) for column in source.columns]
    table = pyarrow.table(columns, source.column_names, metadata=source.schema.metadata).to_pandas()
    units = {
        field.name: field.metadata[b"units"].decode()
        for field in source.schema
        if b"units" in (field.metadata or {})
    }
    # Older versions of pyarrow do not restore the `attrs` that pandas stored.
    stored_attrs = (source.schema.metadata or {}).get(b"PANDAS_ATTRS")
    table.attrs = table.attrs or json.loads(stored_attrs or "{}")
    table.attrs["units"] = table.attrs.get("units", {}) | units
    return table


def _with_signed_indices(column: Container) -> Container:
    """Re-encode a categorical Arrow column if its indices are unsigned, which pandas rejects."""
    import pyarrow

    is_dictionary = pyarrow.types.is_dictionary(column.type)
    if is_dictionary and pyarrow.types.is_unsigned_integer(column.type.index_type):
        return pyarrow.chunked_array(
            [pyarrow.array(chunk.to_pylist()).dictionary_encode() for chunk in column.chunks],
            pyarrow.dictionary(pyarrow.int32(), pyarrow.string()),
        )
    return column


def reject_duplicate_names(names: pd.Index) -> None:
    """Raise an error if two columns have the same name."""
    if names.has_duplicates:
        duplicates = format_list(names[names.duplicated()])
        raise DataError(f"More than one column is called {duplicates}. Rename or drop one.")


def normalize_table(table: pd.DataFrame, index_columns: Collection[str] = ()) -> pd.DataFrame:
    """Return a shallow copy of a table with text column names and normalized columns.

    Levels of the index whose names are in `index_columns` are copied into columns, and the index
    loses its names. Duplicate column names are an error.
    """
    levels = [name for name in table.index.names if name in index_columns and name not in table]
    if levels:
        table = table.assign(**{name: table.index.get_level_values(name) for name in levels})
    if any(table.index.names):  # pandas rejects a name that is both a column and an index level.
        table = table.rename_axis([None] * table.index.nlevels)
    if not all(type(name) is str for name in table.columns.tolist()):
        table = table.rename(columns=str)
    reject_duplicate_names(table.columns)
    result = table.copy(deep=False)
    result.attrs = {}  # pandas would make a deep copy of them for each column.
    for name, values in list(result.items()):
        normalized = normalize_column(values)
        if normalized is not values:
            result[name] = normalized
    result.attrs = table.attrs
    return result


def normalize_column(values: pd.Series) -> pd.Series:
    """Convert a column of numbers or booleans to a NumPy dtype, and restore its decimals.

    If nothing changes, `values` itself is returned. Booleans with missing values become an object
    column, so that they stay True and False.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        column = _with_signed_indices(pyarrow.chunked_array(pyarrow.array(values.array)))
        return normalize_column(column.to_pandas().set_axis(values.index).rename(values.name))
    if isinstance(dtype, pd.SparseDtype):
        return normalize_column(values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind == "f":
        categories = pd.Index(restore_decimals(dtype.categories.to_numpy()))
        return values.cat.rename_categories(categories) if categories.is_unique else values
    array = None
    if not isinstance(dtype, np.dtype):
        array = _convert_nullable(values)
    elif dtype.kind == "O":
        array = _convert_objects(values)
    elif dtype.kind in "fiu":  # Floats, and signed or unsigned integers.
        original = values.to_numpy()
        normalized = _normalize_numbers(original)
        array = None if normalized is original else normalized
    if array is None:
        return values
    return pd.Series(array, values.index, dtype=array.dtype, name=values.name, copy=False)


def _convert_nullable(values: pd.Series) -> np.ndarray | None:
    """Convert a column with a pandas extension dtype, or return None if it can stay as it is."""
    dtype_kind = values.dtype.kind
    if dtype_kind == "f":
        return _normalize_numbers(values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan))
    if dtype_kind in "iub" and not values.hasnans:
        return _normalize_numbers(values.to_numpy(values.dtype.numpy_dtype))
    if dtype_kind in "iu":
        return values.to_numpy(float, na_value=np.nan)
    if dtype_kind == "b" or getattr(values.dtype, "na_value", None) is pd.NA:
        return values.to_numpy(object, na_value=np.nan)
    return None


def _convert_objects(values: pd.Series) -> np.ndarray | None:
    """Convert an object column of numbers, booleans or bytes, or return None for other objects."""
    content = pd.api.types.infer_dtype(values, skipna=True)
    if content == "integer" and not values.hasnans:
        return _normalize_numbers(np.array(values.tolist()))
    if content in _NUMBER_OBJECTS:
        return _normalize_numbers(_objects_to_floats(values.to_numpy()))
    if content == "boolean":
        return values.to_numpy(object, na_value=np.nan) if values.hasnans else values.to_numpy(bool)
    if content == "bytes":
        return values.str.decode("utf-8", "replace").to_numpy(object)
    return None


def _normalize_numbers(array: np.ndarray) -> np.ndarray:
    """Widen integers to int64 and floats to float64, with NaN for NetCDF's fill value.

    The floats' decimals are restored. An array of another dtype, or with integers that are too
    large for int64, is returned unchanged.
    """
    if array.dtype.kind in "iu":
        fits_int64 = array.dtype != np.uint64 or array.max(initial=0) < 2**63
        return array.astype(np.int64, copy=False) if fits_int64 else array
    if array.dtype.kind != "f":
        return array
    if array.dtype.itemsize > 8:
        array = array.astype(float)
    if array.dtype != np.float16 and _max_magnitude(array) > _NETCDF_FILL / 10:
        array = np.where(_is_netcdf_fill(array), np.nan, array)
    return restore_decimals(array)


def _is_netcdf_fill(values: np.ndarray | float) -> np.ndarray:
    """Return where values are within 0.1 % of ± the fill value, which text files often round."""
    return np.abs(np.abs(values) / _NETCDF_FILL - 1) < 1e-3


def _max_magnitude(array: np.ndarray) -> float:
    """Return the largest absolute value, ignoring NaN, without making a copy of the array."""
    highest = np.fmax.reduce(array, axis=None, initial=0)
    return float(max(highest, -np.fmin.reduce(array, axis=None, initial=0)))


def _objects_to_floats(objects: np.ndarray) -> np.ndarray:
    """Convert numbers and numeric text to floats. Raise TypeError or ValueError for all else."""

    def to_float(value: object) -> float:
        if value is None or value is pd.NA or value is np.ma.masked:
            return np.nan
        if isinstance(value, np.float32 | np.float16):
            return float(str(value))
        if isinstance(value, numbers.Real | decimal.Decimal | np.bool_ | str):
            return float(value)
        raise TypeError(f"{value!r} is not a number")

    return np.fromiter(map(to_float, objects.ravel()), float, objects.size).reshape(objects.shape)


def to_float_array(values: Container) -> np.ndarray:
    """Convert a number, list, array or table to float64 with the same shape, or raise an error."""
    if isinstance(values, float):
        return np.array(np.nan if _is_netcdf_fill(values) else restore_decimal(values))
    try:
        array = _to_numpy(values)
        if array.dtype.kind in "mMcV":  # Durations, times, complex numbers and records.
            raise TypeError(f"they have the type {array.dtype}")
        if array.dtype.kind in "OUS":  # Objects, text and bytes.
            array = _objects_to_floats(array.astype(object))
    except (TypeError, ValueError) as error:
        raise DataError(f"Expected numbers, but the values cannot be converted: {error}") from error
    return _normalize_numbers(array).astype(float, copy=False)


def _to_numpy(values: Container) -> np.ndarray:
    """Convert a number, list, array or table to a NumPy array, with NaN for masked or null values.

    A float32 array is either returned as float32 or has its decimals restored. It is never merely
    cast to float64, which would hide how it was stored.
    """
    if isinstance(values, np.ma.MaskedArray):
        dtype = values.dtype if values.dtype.kind == "f" else float
        return np.ma.filled(values.astype(dtype), np.nan)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return normalize_column(pd.Series(values)).to_numpy()
    if isinstance(values, pd.DataFrame):
        columns = [to_float_array(column) for _, column in values.items()]
        return np.column_stack(columns) if columns else np.empty((len(values), 0))
    if hasattr(values, "columns") and is_arrow_table(values):
        return _to_numpy(from_arrow(values))
    if hasattr(values, "to_pandas") and not hasattr(values, "dims"):  # A Polars or Arrow column.
        return _to_numpy(values.to_pandas())
    if isinstance(values, list | tuple):
        if any(hasattr(item, "__len__") and not isinstance(item, str) for item in values):
            return np.array([to_float_array(item) for item in values])
        return np.array(values, dtype=object)
    return np.asarray(values.as_py() if hasattr(values, "as_py") else values)


def restore_decimal(value: float) -> float:
    """Restore the decimals of one number that was stored as float32.

    The number is rounded to six significant digits if converting the rounded number to float32
    gives exactly `value`. Otherwise it is returned unchanged.
    """
    six_digits = float(f"{value:.6g}")
    was_float32 = abs(value) < 1e30 and float(np.float32(six_digits)) == value
    return six_digits if was_float32 else float(value)


def restore_decimals(values: np.ndarray) -> np.ndarray:
    """Convert floats of any dtype to float64, and remove the rounding errors of their storage.

    A float64 array in which nothing changes is returned itself, not copied.
    """
    if values.dtype == np.float16:
        return values.astype(str).astype(float)
    if values.dtype == np.float32:
        return _restore_float32(values.reshape(-1)).reshape(values.shape)
    flat = values.reshape(-1)
    result = flat
    # Working on slices that fit in the processor's cache is faster than on the whole array.
    for chunk in cache_sized_slices(len(flat)):
        positions, restored = _find_float64_replacements(flat[chunk])
        if len(positions):
            result = flat.copy() if result is flat else result
            result[chunk][positions] = restored
    return values if result is flat else result.reshape(values.shape)


@np.errstate(over="ignore", invalid="ignore")
def _find_float64_replacements(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the float64 values that need restoring, and their new values.

    Each value is tested separately, so the result never depends on the other values. A value is
    replaced by a decimal number in two cases:

    - It is within `_UNPACKING_ERROR` of a number with at most `_PACKED_DECIMALS` decimal places.
    - It is exactly the float32 nearest to a number with at most six significant digits.
    """
    rounded = values.round(_PACKED_DECIMALS)
    tolerance = np.full(len(values), _UNPACKING_ERROR)
    small = np.flatnonzero((np.abs(values) < _SMALL_VALUE) & (values != 0))
    if len(small):
        # A small value is rounded to significant digits, and its tolerance is relative. The
        # exception is a value with very few significant bits. That is what cancellation leaves when
        # n * scale + offset should be 0, so it keeps the absolute tolerance and may become 0.
        mantissas, _ = np.frexp(values[small])
        is_cancellation = mantissas * 2**4 % 1 == 0  # The mantissa has at most four bits.
        small = small[~is_cancellation]
        rounded[small] = round_significant(values[small], _PACKED_DIGITS)
        tolerance[small] *= np.abs(values[small])
    is_near_decimal = (rounded != values) & (np.abs(rounded - values) <= tolerance)
    is_float32 = values == values.astype(np.float32)
    if is_float32.any():  # Whole numbers are taken to be exact, and are not changed.
        is_float32 &= values != np.rint(values)
    positions = np.flatnonzero(is_near_decimal | is_float32)
    old = values[positions]
    if not len(old):
        return positions, old
    six_digits = round_significant(old, 6)
    new = np.where(six_digits.astype(np.float32) == old, six_digits, old)
    # Adding 0.0 turns -0.0 into 0.0.
    new = np.where(is_near_decimal[positions], rounded[positions] + 0.0, new)
    return positions[new != old], new[new != old]


def _restore_float32(values: np.ndarray) -> np.ndarray:
    """Convert a flat float32 array to float64, and restore its decimals.

    If the whole array looks like unpacked 16-bit integers, the rounding errors of unpacking are
    removed. Otherwise each value becomes the decimal number with the fewest digits that
    converts to the same float32.
    """
    as_float64 = values.astype(float)
    # If the packing had no offset, each error is proportional to its own value. If it had one, the
    # errors are proportional to the largest value. Both tolerances are between one and two times
    # the precision of float32.
    if _are_near_packed_values(as_float64, np.abs(as_float64), tolerance=1.5e-7):
        return round_significant(as_float64, _PACKED_DIGITS)
    largest = _max_magnitude(as_float64)
    if _are_near_packed_values(
        as_float64, np.broadcast_to(largest, as_float64.shape), tolerance=2e-7
    ):
        rounded = round_significant(as_float64, _PACKED_DIGITS, largest) + 0.0
        distinct = len(np.unique(rounded))
        if distinct >= _MIN_PACKED_VALUES and distinct == len(np.unique(as_float64)):
            return rounded
    for chunk in cache_sized_slices(len(as_float64)):
        as_float64[chunk] = _shortest_decimals(as_float64[chunk])
    return as_float64


@np.errstate(invalid="ignore")
def _are_near_packed_values(values: np.ndarray, magnitudes: np.ndarray, tolerance: float) -> bool:
    """Return whether all values are close to decimal numbers that a 16-bit integer can represent.

    Each value is rounded to as many decimal places as its entry in `magnitudes` would have with
    `_PACKED_DIGITS` significant digits. It is close if that changes it by at most `tolerance` times
    this entry.
    """
    # Most arrays are not packed, which their first few values show.
    for chunk in slice(64), *cache_sized_slices(len(values)):
        rounded = round_significant(values[chunk], _PACKED_DIGITS, magnitudes[chunk])
        if (np.abs(rounded - values[chunk]) > tolerance * magnitudes[chunk]).any():
            return False
    return True


def _shortest_decimals(values: np.ndarray) -> np.ndarray:
    """Round each value to the fewest digits, from six to nine, that give the same float32."""
    result = values.copy()
    remaining = np.flatnonzero(np.isfinite(values))
    for digits in range(6, 10):
        rounded = round_significant(values[remaining], digits)
        with np.errstate(over="ignore"):
            is_same = rounded.astype(np.float32) == values[remaining]
        result[remaining[is_same]] = rounded[is_same]
        remaining = remaining[~is_same]
    return result


def round_significant(
    values: np.ndarray, digits: int, magnitude: float | np.ndarray | None = None
) -> np.ndarray:
    """Round values to `digits` significant digits.

    If `magnitude` is given, the digits are counted from its leading digit instead of each value's
    own. With three digits and a magnitude of 20, for example, 1.234 becomes 1.2. Values so large or
    small that the rounding would not be exact are returned unchanged.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        decimal_places = (
            digits - 1 - np.floor(np.log10(np.abs(values) if magnitude is None else magnitude))
        )
        is_exact = np.abs(decimal_places) < len(_POWERS_OF_TEN)
        power = _POWERS_OF_TEN[np.abs(np.where(is_exact, decimal_places, 0)).astype(int)]
        rounded = np.where(
            decimal_places >= 0, np.rint(values * power) / power, np.rint(values / power) * power
        )
    return np.where(is_exact, rounded, values)
