"""Encode Python values, NumPy arrays and DataFrames (tables) as JSON, and decode them again.

A model file is a fitted statistical model that has been saved to disk. This module converts the
values that the model consists of, and `bayespp.io.storage.records` writes the result to a zip
archive. The tags below are part of the file format, and must not change.

None, Booleans, integers, finite floats and strings are written as they are, and a tuple is written
as a JSON list. Every other value is a JSON object with a single key, its tag:

    float      NaN or an infinity, as text
    list       a list
    dict       a mapping whose keys are all strings
    pairs      any other mapping, as (key, value) pairs
    array      a numeric or Boolean array, as [dtype, offset, shape]
    times      a datetime64 or timedelta64 array, as [dtype, array of integers]
    items      an array of strings or objects, as [whether it has a string dtype, shape, items]
    moment     a single timestamp or duration of pandas or NumPy, as a column with one row
    iso        a date, time or datetime of the standard library, as [type, ISO 8601 text]
    period     a pandas Period, as [text, frequency]
    interval   a pandas Interval, as [left, right, closed]
    series     a Series, as [DataFrame with one column, name]
    table      a DataFrame with a default index and distinct string column names, as {name: column}
    labelled   any other DataFrame, with its index and column labels
    object     a shared object (see below), as its index in the file's list of shared objects

Shared objects are the DataFrames that have the tag `table`, and the instances of bayespp's own
classes, such as fitted models, which have no other tag. Each is stored only once, however often it
occurs. The `records` module keeps their list, and its subclass of `ValueEncoder` writes the tags
`object` and `table`. `ValueEncoder` itself writes all other tags, and `ValueDecoder` reads every
tag.

The elements of numeric arrays are not written to the JSON. All arrays of one dtype are concatenated
into one flat array, and the tag `array` gives an offset into it.

Some information is lost on saving:

- NumPy numbers become Python numbers, named tuples become tuples, mappings become dictionaries, and
  other array types, such as those of JAX, become NumPy arrays.
- pandas times that have a time zone are converted to UTC, with a precision of one microsecond.
- Columns of pandas' nullable numeric and Boolean dtypes become float64. Every kind of missing value
  in a text column becomes NaN, and an element whose type is not in `_SUPPORTED_ELEMENT_TYPES` is
  converted with `str`.
- The `attrs` of a DataFrame and the name of its column axis are dropped.
"""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.time_parsing import UTC_DTYPE  # pandas' dtype for UTC times in microseconds.

# Deeper nesting is refused when decoding, so that a damaged file cannot exhaust the call stack.
_MAX_NESTING_DEPTH = 32
_ISO_TYPES: dict[str, Any] = {
    "date": datetime.date,
    "time": datetime.time,
    "datetime": datetime.datetime,
}
# An element of a text or categorical column is converted with `str` unless its type is listed here.
_SUPPORTED_ELEMENT_TYPES = (
    bool, int, float, str, tuple, list, dict, np.number, np.ndarray, datetime.date, datetime.time,
    pd.Timedelta, pd.Interval, pd.Period,
)  # fmt: skip

Json = Any  # The structure of an encoded value depends on its tag.


class ValueEncoder(ABC):
    """An encoder that converts values to JSON and collects the elements of their arrays.

    Attributes:
        arrays: for each dtype name, the flattened arrays that have been encoded so far, in order.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = {}
        self._next_offsets: dict[str, int] = {}

    @abstractmethod
    def encode_reference(self, value: object) -> Json:
        """Add a value to the list of shared objects, and return an `object` tag that refers to it.

        `encode` calls this for DataFrames that need the tag `table`, and for any type that has no
        other tag. The implementation must raise an error for a value that cannot be saved.
        """

    def encode(self, value: object) -> Json:
        """Return the JSON form of a value, as listed in the module's docstring."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":  # Boolean, number or str.
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, list):
            return {"list": [self.encode(item) for item in value]}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) for key in value):
                return {"dict": {key: self.encode(item) for key, item in value.items()}}
            return {"pairs": self.encode(tuple(value.items()))}
        if isinstance(value, pd.Timestamp | pd.Timedelta | np.datetime64 | np.timedelta64):
            return {"moment": self.encode_column(pd.Series([value]))}
        if type(value) in (datetime.date, datetime.time, datetime.datetime):
            return {"iso": [type(value).__name__, value.isoformat()]}  # type: ignore[attr-defined]
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode((value.left, value.right, value.closed))}
        if isinstance(value, pd.Series):
            return {"series": [self.encode(value.to_frame("")), self.encode(value.name)]}
        if isinstance(value, pd.DataFrame) and not _has_default_labels(value):
            return {"labelled": self._encode_labelled_table(value)}
        if isinstance(value, np.ma.MaskedArray):
            raise SpecError(  # bayespp raises this class for invalid arguments.
                "A masked array cannot be saved in a model file. Convert it to an ordinary array "
                "first, for example with `.filled(np.nan)`."
            )
        if hasattr(value, "__array__") and not isinstance(value, pd.DataFrame | pd.Index):
            return self._encode_array(np.asarray(value))
        return self.encode_reference(value)

    def _encode_array(self, array: np.ndarray) -> Json:
        """Encode an array with the tag `times`, `items` or `array`, depending on its dtype."""
        if array.dtype.kind in "mM":  # Durations or times.
            return {"times": [array.dtype.name, self._encode_array(array.astype(np.int64))]}
        if array.dtype.kind not in "biuf":  # Neither Booleans nor real numbers.
            items = self.encode(tuple(array.ravel().tolist()))
            return {"items": [array.dtype.kind == "U", list(array.shape), items]}
        dtype_name = array.dtype.name
        offset = self._next_offsets.get(dtype_name, 0)
        # Casting to the dtype's name converts the array to the machine's byte order.
        self.arrays.setdefault(dtype_name, []).append(array.astype(dtype_name, copy=False).ravel())
        self._next_offsets[dtype_name] = offset + array.size
        return {"array": [dtype_name, offset, list(array.shape)]}

    def _encode_labelled_table(self, table: pd.DataFrame) -> Json:
        """Encode a DataFrame together with its column labels and its index or MultiIndex."""
        index_levels = map(table.index.get_level_values, range(table.index.nlevels))
        return {
            "columns": [self.encode_column(values) for _, values in table.items()],
            "names": self.encode(tuple(table.columns)),
            "index": [self.encode_column(pd.Series(level)) for level in index_levels],
            "index_names": self.encode(tuple(table.index.names)),
        }

    def encode_column(self, values: pd.Series) -> Json:
        """Encode the values of a Series, without its index, in one of four forms.

        - ["time", microseconds since 1970 in UTC] is for times that have a time zone.
        - ["category", codes, categories, whether they are ordered] is for a categorical column.
        - ["number", array] is for numbers, Booleans, durations and times without a time zone.
        - ["text", codes, distinct values] is for anything else.

        As in pandas, the codes are the index of each row's value among the categories or distinct
        values, and are −1 for a missing value.
        """
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            utc_times = values.astype(UTC_DTYPE).dt.tz_localize(None).to_numpy()
            return ["time", self._encode_array(utc_times.view(np.int64))]
        if isinstance(values.dtype, pd.CategoricalDtype):
            encoded_codes = self._encode_array(values.cat.codes.to_numpy(np.int32))
            categories = self._encode_elements(values.cat.categories)
            return ["category", encoded_codes, categories, values.cat.ordered]
        if values.dtype == object:
            values = values.infer_objects()
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
            return ["number", self._encode_array(values.to_numpy())]
        if pd.api.types.is_numeric_dtype(values):
            return ["number", self._encode_array(values.to_numpy(float, na_value=np.nan))]
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:  # Lists and arrays are not hashable, so every row's value is stored.
            codes, distinct = np.arange(len(values)), values
        return ["text", self._encode_array(codes.astype(np.int32)), self._encode_elements(distinct)]

    def _encode_elements(self, elements: pd.Index | pd.Series) -> Json:
        """Encode elements one by one. One of an unsupported type, such as a path, becomes text."""
        return [
            self.encode(element if isinstance(element, _SUPPORTED_ELEMENT_TYPES) else str(element))
            for element in elements
        ]


def _has_default_labels(table: pd.DataFrame) -> bool:
    """Return whether a table has the default unnamed index and distinct string column names."""
    has_default_index = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    return (
        has_default_index
        and table.columns.is_unique
        and all(isinstance(name, str) for name in table)
    )


class ValueDecoder:
    """A decoder that rebuilds the values that a `ValueEncoder` has encoded.

    Attributes:
        arrays: for each dtype name, the flat array that holds the elements of all its arrays.
        objects: the shared objects, which `object` tags refer to by index. The list starts empty.
            The caller must append each object before it decodes anything that refers to it.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.objects: list[object] = []

    def decode(self, value: Json, depth: int = 0) -> Any:
        """Return the value that a piece of JSON encodes. `depth` counts the recursive calls.

        Damaged input raises a `ValueError` or some other exception. `records.read_records` catches
        it, and quotes its text in parentheses in an error that names the file and suggests a fix.
        """
        if depth > _MAX_NESTING_DEPTH:
            raise ValueError(
                f"the saved values are nested more than {_MAX_NESTING_DEPTH} levels deep"
            )
        if isinstance(value, list):
            return tuple(self.decode(item, depth + 1) for item in value)
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "array":
                dtype_name, offset, shape = content
                return self.arrays[dtype_name][offset : offset + math.prod(shape)].reshape(shape)
            case "object":
                return self.objects[content]
            case "float":
                return float(content)
            case "dict":
                return {key: self.decode(item, depth + 1) for key, item in content.items()}
            case "pairs":
                return dict(self.decode(content, depth + 1))
            case "list":
                return list(self.decode(content, depth + 1))
            case "times":
                dtype_name, integers = self.decode(content, depth + 1)
                return integers.astype(dtype_name)
            case "items":
                has_string_dtype, shape, items = self.decode(content, depth + 1)
                array = np.fromiter(items, dtype=object).reshape(shape)
                return array.astype(str) if has_string_dtype else array
            case "moment":
                return pd.Series(self._decode_column(*content)).iloc[0]
            case "iso":
                type_name, text = content
                return _ISO_TYPES[type_name].fromisoformat(text)
            case "period":
                return pd.Period(*content)
            case "interval":
                return pd.Interval(*self.decode(content, depth + 1))
            case "table":
                return pd.DataFrame(
                    {name: self._decode_column(*column) for name, column in content.items()}
                )
            case "labelled":
                return self._decode_labelled_table(content)
            case "series":
                table, name = self.decode(content, depth + 1)
                return table.iloc[:, 0].rename(name)
        raise ValueError(f"a saved value has the unknown tag {tag!r}")

    def _decode_labelled_table(self, content: Json) -> pd.DataFrame:
        """Rebuild a DataFrame together with its index and column labels."""
        index_levels = [self._decode_column(*level) for level in content["index"]]
        index = pd.MultiIndex.from_arrays(index_levels, names=self.decode(content["index_names"]))
        # The columns are numbered at first, because their labels need not be distinct.
        columns = dict(enumerate(self._decode_column(*column) for column in content["columns"]))
        table = pd.DataFrame(columns, pd.RangeIndex(len(index)))
        table = table.set_axis(index if len(index_levels) > 1 else index.get_level_values(0))
        return table.set_axis(pd.Index(list(self.decode(content["names"]))), axis=1)

    def _decode_column(
        self, form: str, array: Json, distinct: Json = None, ordered: bool = False
    ) -> np.ndarray | pd.Categorical:
        """Rebuild a column. The arguments are the items of the list from `encode_column`."""
        values = self.decode(array)
        if form == "number":
            return values
        if form == "time":
            return pd.DatetimeIndex(values.view("datetime64[us]"), tz="UTC").array
        if form == "category":
            return pd.Categorical.from_codes(values, list(self.decode(distinct)), ordered)
        # A missing value has the index −1, which selects the NaN appended to the distinct values.
        return np.fromiter([*self.decode(distinct), np.nan], dtype=object)[values]
