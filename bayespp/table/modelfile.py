"""Model files: a zip of `model.json` and one flat NumPy array for each element type.

The JSON lists objects in the order in which they can be rebuilt. Each names a registered
dataclass and gives its fields, so loading can construct nothing else and runs no code.
The stored names and the field names are the format: renaming one needs a migration.
"""

import dataclasses
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayespp.atomic import PathLike, replacing
from bayespp.errors import BayesppError, ModelFileError
from bayespp.table.columns import factorise
from bayespp.table.times import UTC
from bayespp.version import __version__

FORMAT_VERSION = 1
MAX_MANIFEST_BYTES = 2**30
MAX_DEPTH = 32
_ELEMENT_TYPES = ("bool", "int32", "int64", "float64")

Class = TypeVar("Class", bound=type)
_classes: dict[str, type] = {}
_stored_names: dict[type, str] = {}


def storable(name: str) -> Callable[[Class], Class]:
    """Allow a dataclass in model files, under a name that never changes."""

    def register(cls: Class) -> Class:
        _classes[name], _stored_names[cls] = cls, name
        return cls

    return register


class _Encoder:
    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.positions: dict[int, int] = {}
        self.arrays: dict[str, list[np.ndarray]] = {}
        self.lengths: dict[str, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, pd.DataFrame):
            return {"table": {name: self._column(values) for name, values in value.items()}}
        if id(value) not in self.positions:  # groups share their model: store it once
            names = [field.name for field in dataclasses.fields(value)]
            fields = {name: self.encode(getattr(value, name)) for name in names}
            self.positions[id(value)] = len(self.objects)
            self.objects.append({"class": _stored_names[type(value)], "fields": fields})
        return {"object": self.positions[id(value)]}

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        kind = array.dtype.name
        if kind not in _ELEMENT_TYPES:
            kind = "float64" if array.dtype.kind == "f" else "int64"
        start = self.lengths.get(kind, 0)
        self.arrays.setdefault(kind, []).append(array.astype(kind, copy=False).ravel())
        self.lengths[kind] = start + array.size
        return {"array": [kind, start, list(array.shape)]}

    def _column(self, values: pd.Series) -> list[Any]:
        if pd.api.types.is_datetime64_any_dtype(values):
            moments = pd.to_datetime(values, utc=True).astype(UTC).dt.tz_localize(None)
            return ["time", self._array(moments.to_numpy().view(np.int64))]
        if values.dtype == object:
            values = values.infer_objects()
        if pd.api.types.is_numeric_dtype(values):
            plain = isinstance(values.dtype, np.dtype)
            array = values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan)
            return ["number", self._array(array)]
        codes, levels = factorise(values)
        kind = "category" if isinstance(values.dtype, pd.CategoricalDtype) else "text"
        return [kind, self._array(codes.astype(np.int32)), levels]


class _Decoder:
    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays
        self.objects: list[Any] = []

    def decode(self, value: Any, depth: int = 0) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if isinstance(value, list):
            return tuple(self.decode(item, depth + 1) for item in value)
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "array":
                kind, start, shape = content
                return self.arrays[kind][start : start + math.prod(shape)].reshape(shape)
            case "object":
                return self.objects[content]
            case "float":
                return float(content)
            case "dict":
                return {key: self.decode(item, depth + 1) for key, item in content.items()}
            case "table":
                return pd.DataFrame({name: self._column(*spec) for name, spec in content.items()})
        raise ValueError(f"unknown entry {tag!r}")

    def _column(self, kind: str, array: Any, levels: list[str] | None = None) -> Any:
        values = self.decode(array)
        if kind == "number":
            return values
        if kind == "time":
            return pd.DatetimeIndex(values.view("datetime64[us]"), tz="UTC")
        categories = pd.Categorical.from_codes(values, levels)
        return categories if kind == "category" else np.asarray(categories, dtype=object)


def write_model(path: PathLike, root: Any) -> None:
    encoder = _Encoder()
    manifest = {
        "format": "bayespp",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "root": encoder.encode(root),
        "objects": encoder.objects,
    }
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(manifest, separators=(",", ":")))
        for kind, parts in encoder.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{kind}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.concatenate(parts), allow_pickle=False)


def read_model(path: PathLike) -> Any:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except ModelFileError:
            raise
        except BayesppError as error:
            raise ModelFileError(f"{path} cannot be loaded. {error}") from error
        except Exception as error:  # a damaged file can fail in any way, and all mean the same
            raise ModelFileError(
                f"{path} is not a bayespp model file, or it is truncated or damaged ({error}). "
                "Copy it again, or refit the model."
            ) from error


def _read(archive: zipfile.ZipFile, path: PathLike) -> Any:
    if archive.getinfo("model.json").file_size > MAX_MANIFEST_BYTES:
        raise ValueError(f"its description is over the limit of {MAX_MANIFEST_BYTES:,} bytes")
    entries = archive.infolist()
    if sum(e.file_size for e in entries) > 2**24 + 50 * sum(e.compress_size for e in entries):
        raise ValueError("it unpacks to over 50 times its size")
    manifest = json.loads(archive.read("model.json"))
    if manifest["format"] != "bayespp":
        raise ValueError("it has another format")
    if manifest["format_version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has format version {manifest['format_version']}, which is newer than the "
            f"{FORMAT_VERSION} that bayespp {__version__} reads. Upgrade bayespp."
        )
    arrays = {}
    for kind in _ELEMENT_TYPES:
        if f"{kind}.npy" in archive.namelist():
            with archive.open(f"{kind}.npy") as file:
                arrays[kind] = np.lib.format.read_array(file, allow_pickle=False)
                file.read()  # the checksum is tested at the end of the entry
    decoder = _Decoder(arrays)
    for entry in manifest["objects"]:
        if entry["class"] not in _classes:
            raise ModelFileError(
                f"{path} holds a `{entry['class']}`, which bayespp {__version__} does not know. "
                "If a newer version wrote it, upgrade bayespp."
            )
        fields = {name: decoder.decode(value) for name, value in entry["fields"].items()}
        decoder.objects.append(_classes[entry["class"]](**fields))
    return decoder.decode(manifest["root"])
