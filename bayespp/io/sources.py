"""Expand a data source into single files and tables, and warn if their columns or units differ.

A source is whatever the user passes as data: a path, a glob pattern, a folder, a table or Dataset
in memory, or a list of these. Each single file, table or Dataset in it is called a part.

Folders named `name=value` (Hive-style partitioning) add a constant column to the files below them.
For example, every row of `archive/station=S01/data.parquet` gets "S01" in its column `station`.
Such a pair of a name and a value is called a partition key.

The `code` of a warning is the name by which users can turn it off.
"""

import glob
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Union
from urllib.parse import unquote

import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.io.csv.column_types import infer_column_types
from bayespp.io.storage.atomic import PathLike
from bayespp.table.roles import Roles, rename_role_columns
from bayespp.table.units import same_unit, warn_about_overridden_unit

if TYPE_CHECKING:
    import xarray

Source = Union[pd.DataFrame, "xarray.Dataset", PathLike, Sequence["Source"]]

# Programs that write Parquet leave these files, which contain no rows, next to the data.
_PARQUET_METADATA_FILES = ("_SUCCESS", "_metadata", "_common_metadata")
# Hive-style partitioning uses this text in a folder's name in place of a missing value.
_HIVE_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


class SourcePart(NamedTuple):
    """A single file, table or Dataset of a data source.

    Attributes:
        source: the path of the file, or the table or Dataset itself.
        keys: the partition keys, as a mapping from each name to its value as text.
        columns: the partition keys as constant columns to add to the part's rows. They are renamed
            according to `roles` (see `list_parts`), and the values of each column are parsed to one
            type for all parts of the source.
        dataset: the content of a NetCDF or Zarr file, if it has already been loaded.
    """

    source: Source
    keys: dict[str, str]
    columns: dict[str, object]
    dataset: "xarray.Dataset | None" = None

    @contextmanager
    def add_path_to_errors(self) -> Iterator[None]:
        """Prefix any `DataError` in the `with` block with the part's path, if it is a file."""
        try:
            yield
        except DataError as error:
            if isinstance(self.source, Path):
                raise DataError(f"{self.source}: {error}") from error
            raise


def list_parts(source: Source, roles: Roles | None) -> list[SourcePart]:
    """Return the parts of a source with their partition keys, without opening any file.

    `roles` maps bayespp's names for the columns that identify a row (`station`, `model`, `member`,
    `init_time`, `valid_time` and `lead_hours`) to the name or names that those columns have in the
    data. `rename_role_columns` replaces the latter with the former.
    """
    parts = _expand_source(source)
    keys = pd.DataFrame([part.keys for part in parts], dtype=object).fillna("")
    if keys.empty:
        return parts
    # The keys of all parts are parsed together, so that `month=09` and `month=10` get one type.
    # Each column becomes numbers, booleans or text, by the same rules as in a CSV file.
    parsed_keys = infer_column_types(
        rename_role_columns(keys, roles), separator=",", decimal=".", missing_strings=()
    )
    return [
        part._replace(columns=columns)
        for part, columns in zip(parts, parsed_keys.to_dict("records"), strict=True)
    ]


def _expand_source(source: Source) -> list[SourcePart]:
    """Expand lists, glob patterns and folders into parts whose `columns` are still empty.

    A `DataError` is raised if a folder, or the matches of a pattern, contain no data file.
    """
    if isinstance(source, list | tuple):
        return [part for item in source for part in _expand_source(item)]
    if not isinstance(source, str | os.PathLike):
        return [SourcePart(source, keys={}, columns={})]

    # Partition keys are taken only from the path components from the index `first_key` onwards.
    path = Path(source).expanduser()
    if path.is_dir():
        # If the path ends in `name=value` folders, as `archive/station=S01` does, they are
        # partition keys too.
        matches = [str(path)]
        key_folders = list(takewhile(lambda name: "=" in name, reversed(path.parts)))
        first_key = len(path.parts) - len(key_folders)
    else:
        matches = [] if path.exists() else sorted(glob.glob(str(path), recursive=True))
        if not matches:
            # This is a single file. If it does not exist, its reader raises the error.
            return [SourcePart(path, keys={}, columns={})]
        # For a pattern, the keys start at the first component that contains a wildcard.
        first_key = len(list(takewhile(lambda name: not glob.has_magic(name), path.parts)))

    # A pattern with `**` matches both a folder and its files, so duplicates must be removed.
    files = dict.fromkeys(file for match in matches for file in _list_data_files(Path(match)))
    if not files:
        raise DataError(f"No data files were found in {path}. Check the path.")
    return [
        SourcePart(file, keys=_parse_partition_keys(file.parts[first_key:-1]), columns={})
        for file in files
    ]


def _list_data_files(path: Path) -> list[Path]:
    """Return the data files at or below a path, in sorted order. A Zarr store counts as one file.

    Parquet metadata and GRIB index files (`.idx`) are skipped. Inside a folder, so are names that
    begin with a dot or an underscore.
    """
    if not path.is_dir() or is_zarr(path):
        return [] if path.name in _PARQUET_METADATA_FILES or path.suffix == ".idx" else [path]
    files = []
    for entry in sorted(path.iterdir()):
        if entry.name.startswith((".", "_")):
            continue
        # Symbolic links to folders are not followed, because they could form a cycle.
        if entry.is_file() or is_zarr(entry) or (entry.is_dir() and not entry.is_symlink()):
            files += _list_data_files(entry)
    return files


def _parse_partition_keys(folder_names: Sequence[str]) -> dict[str, str]:
    """Return the URL-decoded name and value of each folder that is named `name=value`.

    A missing value becomes an empty string.
    """
    pairs = (folder.split("=", 1) for folder in folder_names if "=" in folder)
    return {unquote(name): unquote(value).replace(_HIVE_MISSING_KEY, "") for name, value in pairs}


def is_zarr(path: Path) -> bool:
    """Return whether a path is a Zarr store, in version 2 or 3 of the format."""
    return path.is_dir() and any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def is_folder(source: object) -> bool:
    """Return whether a source is the path of a folder that is not a Zarr store."""
    if not isinstance(source, str | os.PathLike):
        return False
    return os.path.isdir(source) and not is_zarr(Path(source))


def warn_if_unit_overridden(
    part: SourcePart, name: str, declared_unit: str, user_unit: str
) -> None:
    """Warn if the user gave the column `name` another physical unit than it has in its file.

    `declared_unit` comes from the file's header or metadata, and is empty if there is none.
    `user_unit` comes from the option `units` of `bayespp.read`. Tables and Datasets in memory never
    cause this warning.
    """
    if declared_unit and isinstance(part.source, Path) and not same_unit(declared_unit, user_unit):
        warn_about_overridden_unit(name, declared_unit, user_unit)


def warn_of_undeclared_units(names: Collection[str]) -> None:
    """Warn that only some files have a unit for the columns `names`, unless `names` is empty."""
    if names:
        warn(
            f"Only some of the files declare the unit of {format_list(sorted(names))}. The other "
            "files are assumed to use the same unit. If they do not, read them separately and "
            "give their unit in `units`.",
            code="unit_declared_in_some_files",
            columns=sorted(names),
        )


def warn_of_absent_columns(names: Collection[str]) -> None:
    """Warn that some files lack the columns `names`, unless `names` is empty."""
    if names:
        warn(
            f"Some of the files lack these columns: {format_list(sorted(names))}. Their values are "
            "missing in the rows from those files.",
            code="column_absent_from_some_files",
            columns=sorted(names),
        )
