"""Write and read model files, which are zip archives of a JSON manifest and NumPy arrays.

A model file is a fitted statistical model that has been saved to disk. The fitted model, and each
object within it that derives from the class `Recorded`, is saved as a *record*. This consists of a
name for its type and its *fields*, which are the named values from which it can be rebuilt.

The *manifest* is the file `model.json` in the archive. It lists the records under the key
"objects", so that each comes after all those that it contains. A DataFrame with a default index and
distinct strings as column names is also stored in this list, with the type name "table". Under the
key "root", the manifest has the outermost value, which is the one that was passed to
`write_records`. The elements of arrays are stored next to the manifest, in one `.npy` file per
dtype. `bayespp.io.storage.encoding` describes how values are encoded.

Nothing is pickled, and the caller of `read_records` decides how to build each type of object.
Loading a file therefore cannot run code from it.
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
from bayespp.io.storage.atomic import PathLike, atomic_write
from bayespp.io.storage.encoding import Json, ValueDecoder, ValueEncoder
from bayespp.version import __version__

FORMAT_VERSION = 3

# These limits stop a small file from expanding until it exhausts the memory. bayespp does not
# compress model files, but they can still be read if another program has compressed them.
_MAX_MANIFEST_BYTES = 2**30
_MAX_COMPRESSION_RATIO = 50
_ALLOWED_EXTRA_BYTES = 2**24

# The fields of a record, by name. The types of their values depend on the object.
State = Mapping[str, Any]


class Record(NamedTuple):
    """The saved form of an object.

    Attributes:
        name: the name of the type of object to build when the file is loaded.
        fields: the values from which the object can be rebuilt.
    """

    name: str
    fields: State


class Recorded(ABC):
    """The base class of objects that can be saved in a model file."""

    @abstractmethod
    def _record(self) -> Record:
        """Return the record from which this object can be rebuilt. `_RecordEncoder` calls this."""


# A function that takes a file's format version and a record, and returns the record's object.
RecordBuilder = Callable[[int, Record], object]


class _RecordEncoder(ValueEncoder):
    """An encoder that stores each `Recorded` object or DataFrame once, however often it occurs.

    The base class provides `encode`, which converts any value to JSON, `encode_column`, which
    converts a Series, and `arrays`, which collects the encoded arrays by dtype. It calls
    `encode_reference` for every type that it cannot convert itself, and for DataFrames that have a
    default index and distinct strings as column names. Other DataFrames are written in full
    wherever they occur.

    Attributes:
        records: the encoded records, each of which comes after all those that it refers to.
    """

    def __init__(self) -> None:
        super().__init__()
        self.records: list[Json] = []
        self._positions_by_id: dict[int, int] = {}
        # Python may reuse the `id` of an object that has been freed, so all are kept alive.
        self._encoded_objects: list[object] = []

    def encode_reference(self, value: object) -> Json:
        """Add a value to `records` if it is new, and return `{"object": its index there}`."""
        if id(value) not in self._positions_by_id:
            encoded = self._encode_record(value)
            self._positions_by_id[id(value)] = len(self.records)
            self._encoded_objects.append(value)
            self.records.append(encoded)
        return {"object": self._positions_by_id[id(value)]}

    def _encode_record(self, value: object) -> Json:
        """Encode a `Recorded` object or a DataFrame as a record. Any other type is an error."""
        if isinstance(value, Recorded):
            record = value._record()
            fields = {name: self.encode(item) for name, item in record.fields.items()}
            return {"class": record.name, "fields": fields}
        if isinstance(value, pd.DataFrame):
            columns = {name: self.encode_column(values) for name, values in value.items()}
            # `ValueDecoder` turns a dictionary with the key "table" into a DataFrame.
            return {"class": "table", "fields": {"columns": {"table": columns}, "rows": len(value)}}
        raise SpecError(  # This is bayespp's exception for an invalid argument.
            f"A {type(value).__name__} cannot be saved, because a model file stores only data and "
            "no code. Store its content as numbers, text, arrays, tables or fitted models, or as "
            "lists and dictionaries of these."
        )


def digest(value: object) -> bytes:
    """Return a SHA-256 hash of everything that a model file would store for a value."""
    encoder = _RecordEncoder()
    hasher = hashlib.sha256(json.dumps([encoder.encode(value), encoder.records]).encode())
    for arrays in encoder.arrays.values():
        for array in arrays:
            hasher.update(array.tobytes())
    return hasher.digest()


def write_records(path: PathLike, root: object) -> None:
    """Write the value `root`, with everything that it contains, to a model file atomically."""
    encoder = _RecordEncoder()
    manifest = {
        "format": "bayespp",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "root": encoder.encode(root),
        "objects": encoder.records,
    }
    # A `ZipInfo` has a fixed default date, so equal models give identical files.
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(manifest, separators=(",", ":")))
        for dtype_name, arrays in encoder.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{dtype_name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.concatenate(arrays), allow_pickle=False)


def read_records(path: PathLike, build: RecordBuilder) -> object:
    """Read a model file and return the value that was saved in it.

    Args:
        path: the path of the model file.
        build: a function that is called with the format version and each record, and returns the
            record's object. Any records among the fields have already been replaced by objects.

    Raises:
        ModelFileError: if the file is not a model file, is damaged or has a newer format, or if
            `build` fails.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _read_manifest(archive)
                return _rebuild_root(manifest, _read_arrays(archive), build)
        except BayesppError as error:  # The messages of bayespp's own errors are full sentences.
            raise ModelFileError(f"The model file {path} cannot be loaded. {error}") from error
        except Exception as error:  # A damaged file can cause almost any type of exception.
            raise ModelFileError(
                f"{path} is not a bayespp model file, or it is truncated or damaged ({error}). "
                "Copy it again, or refit the model."
            ) from error


def _read_manifest(archive: zipfile.ZipFile) -> Json:
    """Return the parsed manifest, after checking the archive's size, format and version.

    The text of a `ValueError` is a clause, which `read_records` inserts into its own message.
    """
    if archive.getinfo("model.json").file_size > _MAX_MANIFEST_BYTES:
        raise ValueError(f"its model.json is over the limit of {_MAX_MANIFEST_BYTES:,} bytes")
    compressed_bytes = sum(entry.compress_size for entry in archive.infolist())
    uncompressed_bytes = sum(entry.file_size for entry in archive.infolist())
    if uncompressed_bytes > _ALLOWED_EXTRA_BYTES + _MAX_COMPRESSION_RATIO * compressed_bytes:
        raise ValueError(f"it decompresses to more than {_MAX_COMPRESSION_RATIO} times its size")
    manifest = json.loads(archive.read("model.json"))
    if manifest["format"] != "bayespp":
        raise ValueError("its model.json declares another format")
    if manifest["format_version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"It has format version {manifest['format_version']}, which is newer than version "
            f"{FORMAT_VERSION}, the latest that bayespp {__version__} can read. Upgrade bayespp."
        )
    return manifest


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """Return the flat array of each dtype in the archive, by the name of the dtype."""
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                array = np.lib.format.read_array(file, allow_pickle=False)
                file.read()  # `zipfile` verifies the checksum only at the end of an entry.
            arrays[name.removesuffix(".npy")] = array
    return arrays


def _rebuild_root(manifest: Json, arrays: dict[str, np.ndarray], build: RecordBuilder) -> object:
    """Build the object of each record in order, and then decode the value under "root"."""
    # The decoder converts JSON back to values. It takes the elements of arrays from `arrays`, and
    # replaces each `{"object": index}` by that entry of its list `objects`.
    decoder = ValueDecoder(arrays)
    for entry in manifest["objects"]:
        fields = {name: decoder.decode(value) for name, value in entry["fields"].items()}
        if entry["class"] == "table":
            # A table without columns can get its length only from the field "rows".
            table = fields["columns"]
            value = table if len(table.columns) else pd.DataFrame(index=range(fields["rows"]))
        else:
            value = build(manifest["format_version"], Record(entry["class"], fields))
        decoder.objects.append(value)  # Later records and the root refer to it by its index.
    return decoder.decode(manifest["root"])
