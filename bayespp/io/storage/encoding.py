"""Plain values, arrays and tables as JSON, with all numbers in one flat array for each type."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.times import UTC

MAX_DEPTH = 32
_ISO_TYPES: dict[str, Any] = {
    "date": datetime.date,
    "time": datetime.time,
    "datetime": datetime.datetime,
}
_CELL_TYPES = (
    bool, int, float, str, tuple, list, dict, np.number, np.ndarray, datetime.date, datetime.time,
    pd.Timedelta, pd.Interval, pd.Period,
)  # fmt: skip

Json = Any  # its shape depends on its tag


class Encoder(ABC):
    """JSON's lists are tuples. Any other container is an object with one key, its tag."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = {}
        self._lengths: dict[str, int] = {}

    @abstractmethod
    def reference(self, value: object) -> Json:
        """For tables and all other values that are stored once, however often they occur."""

    def encode(self, value: object) -> Json:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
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
            return {"moment": self.column(pd.Series([value]))}
        if type(value) in (datetime.date, datetime.time, datetime.datetime):
            return {"iso": [type(value).__name__, value.isoformat()]}  # type: ignore[attr-defined]
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode((value.left, value.right, value.closed))}
        if isinstance(value, pd.Series):
            return {"series": [self.encode(value.to_frame("")), self.encode(value.name)]}
        if isinstance(value, pd.DataFrame) and not _is_plain(value):
            return {"labelled": self._labelled(value)}
        if isinstance(value, np.ma.MaskedArray):
            raise SpecError("A masked array cannot be saved. Fill it, as in `.filled(np.nan)`.")
        if hasattr(value, "__array__") and not isinstance(value, pd.DataFrame | pd.Index):
            return self._array(np.asarray(value))
        return self.reference(value)

    def _array(self, array: np.ndarray) -> Json:
        if array.dtype.kind in "mM":
            return {"times": [array.dtype.name, self._array(array.astype(np.int64))]}
        if array.dtype.kind not in "biuf":
            items = self.encode(tuple(array.ravel().tolist()))
            return {"items": [array.dtype.kind == "U", list(array.shape), items]}
        name = array.dtype.name
        start = self._lengths.get(name, 0)
        self.arrays.setdefault(name, []).append(array.astype(name, copy=False).ravel())
        self._lengths[name] = start + array.size
        return {"array": [name, start, list(array.shape)]}

    def _labelled(self, table: pd.DataFrame) -> Json:
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        return {
            "columns": [self.column(values) for _, values in table.items()],
            "names": self.encode(tuple(table.columns)),
            "index": [self.column(pd.Series(level)) for level in levels],
            "index_names": self.encode(tuple(table.index.names)),
        }

    def column(self, values: pd.Series) -> Json:
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            moments = values.astype(UTC).dt.tz_localize(None).to_numpy()
            return ["time", self._array(moments.view(np.int64))]
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes = self._array(values.cat.codes.to_numpy(np.int32))
            return ["category", codes, self._levels(values.cat.categories), values.cat.ordered]
        if values.dtype == object:
            values = values.infer_objects()
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
            return ["number", self._array(values.to_numpy())]
        if pd.api.types.is_numeric_dtype(values):
            return ["number", self._array(values.to_numpy(float, na_value=np.nan))]
        try:
            codes, levels = pd.factorize(values)
        except TypeError:  # the cells hold lists or arrays
            codes = np.arange(len(values))
            levels = values
        return ["text", self._array(codes.astype(np.int32)), self._levels(levels)]

    def _levels(self, levels: pd.Index) -> Json:
        """A table may hold any object, such as a path. Those become text."""
        return [
            self.encode(level if isinstance(level, _CELL_TYPES) else str(level)) for level in levels
        ]


def _is_plain(table: pd.DataFrame) -> bool:
    is_numbered = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    return is_numbered and table.columns.is_unique and all(isinstance(n, str) for n in table)


class Decoder:
    """`objects` are the values that references lead to, in the order of their numbers."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.objects: list[object] = []

    def decode(self, value: Json, depth: int = 0) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if isinstance(value, list):
            return tuple(self.decode(item, depth + 1) for item in value)
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "array":
                name, start, shape = content
                return self.arrays[name][start : start + math.prod(shape)].reshape(shape)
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
                name, counts = self.decode(content, depth + 1)
                return counts.astype(name)
            case "items":
                is_text, shape, items = self.decode(content, depth + 1)
                array = np.fromiter(items, dtype=object).reshape(shape)
                return array.astype(str) if is_text else array
            case "moment":
                return pd.Series(self._column(*content)).iloc[0]
            case "iso":
                return _ISO_TYPES[content[0]].fromisoformat(content[1])
            case "period":
                return pd.Period(*content)
            case "interval":
                return pd.Interval(*self.decode(content, depth + 1))
            case "table":
                return pd.DataFrame({name: self._column(*own) for name, own in content.items()})
            case "labelled":
                return self._labelled(content)
            case "series":
                table, name = self.decode(content, depth + 1)
                return table.iloc[:, 0].rename(name)
        raise ValueError(f"unknown entry {tag!r}")

    def _labelled(self, content: Json) -> pd.DataFrame:
        levels = [self._column(*own) for own in content["index"]]
        index = pd.MultiIndex.from_arrays(levels, names=self.decode(content["index_names"]))
        columns = dict(enumerate(self._column(*own) for own in content["columns"]))
        table = pd.DataFrame(columns, pd.RangeIndex(len(index)))
        table = table.set_axis(index if len(levels) > 1 else index.get_level_values(0))
        return table.set_axis(pd.Index(list(self.decode(content["names"]))), axis=1)

    def _column(
        self, kind: str, array: Json, levels: Json = None, ordered: bool = False
    ) -> np.ndarray | pd.Categorical:
        values = self.decode(array)
        if kind == "number":
            return values
        if kind == "time":
            return pd.DatetimeIndex(values.view("datetime64[us]"), tz="UTC").array
        if kind == "category":
            return pd.Categorical.from_codes(values, list(self.decode(levels)), ordered)
        return np.fromiter([*self.decode(levels), np.nan], dtype=object)[values]
