"""The one door for values: any container or dtype becomes plain NumPy or pandas.

Numbers are float64, int64 or bool. A value that is masked, null or NetCDF's fill is NaN.
"""

import decimal
import json
import numbers
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.table.blocks import number_blocks
from bayespp.table.decimals import as_decimal, as_decimals, need_no_change

_NETCDF_FILL = 9.969209968386869e36
_BELOW_FILL = 1e36
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}  # as pandas infers them

Foreign = Any  # a container of Polars, Arrow or xarray, which need not be installed


def is_foreign_table(data: object) -> bool:
    """Whether it is a table of Polars, Arrow or another library that speaks Arrow."""
    is_lazy = type(data).__name__ == "LazyFrame" and hasattr(data, "collect")
    return not isinstance(data, pd.DataFrame) and (is_lazy or hasattr(data, "__arrow_c_stream__"))


def from_arrow(data: Foreign) -> pd.DataFrame:
    """A foreign table as a DataFrame. The units in its fields' metadata go to `attrs`."""
    import pyarrow

    content = pyarrow.table(data.collect() if type(data).__name__ == "LazyFrame" else data)
    columns = [_from_view(column) for column in content.columns]
    table = pyarrow.table(
        columns, content.column_names, metadata=content.schema.metadata
    ).to_pandas()
    units = {
        field.name: field.metadata[b"units"].decode()
        for field in content.schema
        if b"units" in (field.metadata or {})
    }
    stored = (content.schema.metadata or {}).get(b"PANDAS_ATTRS")  # older versions restore none
    table.attrs = table.attrs or json.loads(stored or "{}")
    table.attrs["units"] = table.attrs.get("units", {}) | units
    return table


def _from_view(column: Foreign) -> Foreign:
    """Polars codes its categories in a way that pandas does not take."""
    import pyarrow

    if pyarrow.types.is_dictionary(column.type) and (
        pyarrow.types.is_unsigned_integer(column.type.index_type)
    ):
        return pyarrow.chunked_array(
            [pyarrow.array(chunk.to_pylist()).dictionary_encode() for chunk in column.chunks],
            pyarrow.dictionary(pyarrow.int32(), pyarrow.string()),
        )
    return column


def refuse_repeated_names(names: pd.Index) -> None:
    if names.has_duplicates:
        twice = names[names.duplicated()]
        raise DataError(f"More than one column is called {format_list(twice)}. Rename or drop one.")


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text names and plain columns. The caller's own is not changed."""
    if not all(type(name) is str for name in table.columns.tolist()):
        table = table.rename(columns=str)
    refuse_repeated_names(table.columns)
    result = table.copy(deep=False)
    result.attrs = {}  # pandas copies them at every step
    cleared = _plain_doubles(result)
    for name in result.columns.tolist():
        if name not in cleared and (plain := plain_column(values := result[name])) is not values:
            result[name] = plain
    result.attrs = table.attrs
    return result


def _plain_doubles(table: pd.DataFrame) -> set[str]:
    """The columns that a quick look at many finds plain already."""
    cleared: set[str] = set()
    is_double = [dtype == np.float64 for dtype in table.dtypes.tolist()]
    for block in number_blocks(table, compress(table.columns.tolist(), is_double)):
        largest = np.maximum(block.most, -block.least)
        is_plain = (largest < _BELOW_FILL) & need_no_change(block.values, largest)
        cleared.update(compress(block.names, is_plain))
    return cleared


def plain_column(values: pd.Series) -> pd.Series:
    """The column itself, if it is plain already. Truth values with gaps stay truth values."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        own = _from_view(pyarrow.chunked_array(pyarrow.array(values.array))).to_pandas()
        return plain_column(own.set_axis(values.index).rename(values.name))
    if isinstance(dtype, pd.SparseDtype):
        return plain_column(values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind == "f":
        levels = pd.Index(as_decimals(dtype.categories.to_numpy()))
        return values.cat.rename_categories(levels) if levels.is_unique else values
    if not isinstance(dtype, np.dtype):
        array = _from_nullable(values)
    elif dtype.kind in "fiu":
        array = _plain_numbers(given := values.to_numpy())
        array = None if array is given else array
    else:
        array = _from_objects(values) if dtype.kind == "O" else None
    if array is None:
        return values
    return pd.Series(array, values.index, dtype=array.dtype, name=values.name, copy=False)


def _from_nullable(values: pd.Series) -> np.ndarray | None:
    kind = values.dtype.kind
    if kind == "f":
        return _plain_numbers(values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan))
    if kind in "iub" and not values.hasnans:
        return _plain_numbers(values.to_numpy(values.dtype.numpy_dtype))
    if kind in "iu":
        return values.to_numpy(float, na_value=np.nan)
    if kind == "b" or getattr(values.dtype, "na_value", None) is pd.NA:
        return values.to_numpy(object, na_value=np.nan)
    return None


def _from_objects(values: pd.Series) -> np.ndarray | None:
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "integer" and not values.hasnans:
        return _plain_numbers(np.array(values.tolist()))
    if kind in _NUMBER_KINDS:
        return _plain_numbers(_objects_as_floats(values.to_numpy()))
    if kind == "boolean":
        return values.to_numpy(object, na_value=np.nan) if values.hasnans else values.to_numpy(bool)
    if kind == "bytes":
        return values.str.decode("utf-8", "replace").to_numpy(object)
    return None


def _plain_numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "iu":
        fits = array.dtype != np.uint64 or array.max(initial=0) < 2**63
        return array.astype(np.int64, copy=False) if fits else array
    if array.dtype.kind != "f":
        return array
    if array.dtype.itemsize > 8:
        array = array.astype(float)
    if array.dtype != np.float16 and _may_hold_fill(array):
        array = np.where(_is_fill(array), np.nan, array)
    return as_decimals(array)


def _is_fill(values: np.ndarray | float) -> np.ndarray:
    return np.abs(np.abs(values) / _NETCDF_FILL - 1) < 1e-3


def _may_hold_fill(array: np.ndarray) -> bool:
    highest = np.fmax.reduce(array, axis=None, initial=0)
    return bool(max(highest, -np.fmin.reduce(array, axis=None, initial=0)) > _BELOW_FILL)


def _objects_as_floats(objects: np.ndarray) -> np.ndarray:
    def number(value: object) -> float:
        if value is None or value is pd.NA or value is np.ma.masked:
            return np.nan
        if isinstance(value, np.float32 | np.float16):
            return float(str(value))
        if isinstance(value, numbers.Real | decimal.Decimal | np.bool_ | str):
            return float(value)
        raise TypeError(f"{value!r} is not a number")

    return np.fromiter(map(number, objects.ravel()), float, objects.size).reshape(objects.shape)


def plain_floats(values: Foreign) -> np.ndarray:
    """Numbers from any container, in its own shape."""
    if isinstance(values, float):
        return np.array(np.nan if _is_fill(values) else as_decimal(values))
    try:
        array = _as_array(values)
        if array.dtype.kind in "mMcV":
            raise TypeError(f"they have the type {array.dtype}")
        if array.dtype.kind in "OUS":
            array = _objects_as_floats(array.astype(object))
    except (TypeError, ValueError) as error:
        raise DataError(f"Expected numbers, but: {error}") from error
    return _plain_numbers(array).astype(float, copy=False)


def _as_array(values: Foreign) -> np.ndarray:
    """With NaN for what is masked or null, and floats still in their own width."""
    if isinstance(values, np.ma.MaskedArray):
        kind = values.dtype if values.dtype.kind == "f" else float
        return np.ma.filled(values.astype(kind), np.nan)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return plain_column(pd.Series(values)).to_numpy()
    if isinstance(values, pd.DataFrame):
        columns = [plain_floats(column) for _, column in values.items()]
        return np.column_stack(columns) if columns else np.empty((len(values), 0))
    if hasattr(values, "columns") and is_foreign_table(values):
        return _as_array(from_arrow(values))
    if hasattr(values, "to_pandas") and not hasattr(values, "dims"):
        return _as_array(values.to_pandas())  # one column of Polars or Arrow
    if isinstance(values, list | tuple):
        if any(hasattr(item, "__len__") and not isinstance(item, str) for item in values):
            return np.array([plain_floats(item) for item in values])
        return np.array(values, dtype=object)
    return np.asarray(values.as_py() if hasattr(values, "as_py") else values)
