"""The container of model files: a zip of `model.json` and plain NumPy arrays.

The JSON lists records, each a name and some values, in the order in which they can be rebuilt.
What a name means is up to the reader, so a file can run no code.
"""

import hashlib
import json
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import BayesppError, ModelFileError, SpecError
from bayespp.io.storage.atomic import PathLike, replacing
from bayespp.io.storage.encoding import Decoder, Encoder, Json
from bayespp.version import __version__

FORMAT_VERSION = 2
MAX_MANIFEST_BYTES = 2**30

State = Mapping[str, Any]  # each method knows the types of its own values


class Record(NamedTuple):
    name: str
    fields: State


class Recorded(ABC):
    """Something that a file holds as a record."""

    @abstractmethod
    def _record(self) -> Record: ...


Builder = Callable[[int, Record], object]  # from the format version and a record, its object


class _RecordEncoder(Encoder):
    def __init__(self) -> None:
        super().__init__()
        self.records: list[Json] = []
        self._positions: dict[int, int] = {}
        self._seen: list[object] = []  # an id is unique only while its object lives

    def reference(self, value: object) -> Json:
        if id(value) not in self._positions:
            entry = self._entry(value)
            self._positions[id(value)] = len(self.records)
            self._seen.append(value)
            self.records.append(entry)
        return {"object": self._positions[id(value)]}

    def _entry(self, value: object) -> Json:
        if isinstance(value, Recorded):
            record = value._record()
            fields = {name: self.encode(item) for name, item in record.fields.items()}
            return {"class": record.name, "fields": fields}
        if isinstance(value, pd.DataFrame):
            columns = {name: self.column(values) for name, values in value.items()}
            return {"class": "table", "fields": {"columns": {"table": columns}, "rows": len(value)}}
        raise SpecError(
            f"A {type(value).__name__} cannot be saved, because a model file holds no code. Give "
            "its content as numbers, text, arrays, tables, fits, or lists and dictionaries of them."
        )


def digest(value: object) -> bytes:
    """A hash of all that a file would hold of a value."""
    encoder = _RecordEncoder()
    result = hashlib.sha256(json.dumps([encoder.encode(value), encoder.records]).encode())
    for parts in encoder.arrays.values():
        for part in parts:
            result.update(part.tobytes())
    return result.digest()


def write_records(path: PathLike, root: object) -> None:
    encoder = _RecordEncoder()
    manifest = {
        "format": "bayespp",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "root": encoder.encode(root),
        "objects": encoder.records,
    }
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(manifest, separators=(",", ":")))
        for name, parts in encoder.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.concatenate(parts), allow_pickle=False)


def read_records(path: PathLike, build: Builder) -> object:
    """The root. `build` gets each record with the records within it already built."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _manifest(archive)
                return _rebuilt(manifest, _arrays(archive), build)
        except BayesppError as error:
            raise ModelFileError(f"{path} cannot be loaded. {error}") from error
        except Exception as error:  # a damaged file can fail in any way, and all mean the same
            raise ModelFileError(
                f"{path} is not a bayespp model file, or it is truncated or damaged ({error}). "
                "Copy it again, or refit the model."
            ) from error


def _manifest(archive: zipfile.ZipFile) -> Json:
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
            f"It has format version {manifest['format_version']}, which is newer than the "
            f"{FORMAT_VERSION} that bayespp {__version__} reads. Upgrade bayespp."
        )
    return manifest


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                array = np.lib.format.read_array(file, allow_pickle=False)
                file.read()  # the checksum is tested at the end of the entry
            arrays[name.removesuffix(".npy")] = array
    return arrays


def _rebuilt(manifest: Json, arrays: dict[str, np.ndarray], build: Builder) -> object:
    decoder = Decoder(arrays)
    for entry in manifest["objects"]:
        fields = {name: decoder.decode(value) for name, value in entry["fields"].items()}
        if entry["class"] == "table":
            table = fields["columns"]
            value = table if len(table.columns) else pd.DataFrame(index=range(fields["rows"]))
        else:
            value = build(manifest["format_version"], Record(entry["class"], fields))
        decoder.objects.append(value)
    return decoder.decode(manifest["root"])
