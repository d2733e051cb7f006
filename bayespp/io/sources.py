"""From paths, globs, folders and lists to single files, each with the keys in its path."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Union
from urllib.parse import unquote

import pandas as pd

from bayespp.errors import DataError
from bayespp.io.csv.cells import typed
from bayespp.io.storage.atomic import PathLike
from bayespp.table.roles import Roles, name_roles

if TYPE_CHECKING:
    import xarray

Source = Union[pd.DataFrame, "xarray.Dataset", PathLike, Sequence["Source"]]

_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")  # which writers of Parquet leave


class Part(NamedTuple):
    """One file or table."""

    source: Source
    keys: dict[str, str]  # from folders that are called `name=value`
    columns: dict[str, object]  # the same with their roles' names, and typed alike for all parts
    dataset: "xarray.Dataset | None" = None  # the file's, once it is seen to be no grid

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            if isinstance(self.source, Path):
                raise DataError(f"{self.source}: {error}") from error
            raise


def parts_of(source: Source, roles: Roles | None) -> list[Part]:
    found = _expand(source)
    keys = pd.DataFrame([part.keys for part in found], dtype=object).fillna("")
    if keys.empty:
        return found
    columns = typed(name_roles(keys, roles), ",", ".", ()).to_dict("records")
    return [part._replace(columns=own) for part, own in zip(found, columns, strict=True)]


def _expand(source: Source) -> list[Part]:
    if isinstance(source, list | tuple):
        return [part for item in source for part in _expand(item)]
    if not isinstance(source, str | os.PathLike):
        return [Part(source, {}, {})]
    path = Path(source).expanduser()
    matches = [] if path.exists() else sorted(glob.glob(str(path), recursive=True))
    fixed = len(list(takewhile(lambda step: not glob.has_magic(step), path.parts)))
    if path.is_dir():  # one partition of a folder keeps its keys
        fixed = len(path.parts) - len(list(takewhile(lambda step: "=" in step, path.parts[::-1])))
    elif not matches:
        return [Part(path, {}, {})]
    files = dict.fromkeys(
        file for match in matches or [str(path)] for file in _files_in(Path(match))
    )
    if not files:
        raise DataError(f"{path} holds no data files.")
    return [Part(file, _keys_in(file.parts[fixed:-1]), {}) for file in files]


def _files_in(path: Path) -> list[Path]:
    """A Zarr store counts as one. Beside GRIB there may be files that index it."""
    if not path.is_dir() or is_zarr(path):
        return [] if path.name in _MARKERS or path.suffix == ".idx" else [path]
    inner = (own for own in sorted(path.iterdir()) if not own.name.startswith((".", "_")))
    kept = (own for own in inner if own.is_file() or is_zarr(own) or _is_real_folder(own))
    return [file for own in kept for file in _files_in(own)]


def _is_real_folder(path: Path) -> bool:
    """A link could lead in a circle."""
    return path.is_dir() and not path.is_symlink()


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def is_folder(source: object) -> bool:
    """Whether it is a folder of data files."""
    is_path = isinstance(source, str | os.PathLike)
    return is_path and os.path.isdir(source) and not is_zarr(Path(source))  # type: ignore[arg-type]


def _keys_in(steps: Sequence[str]) -> dict[str, str]:
    pairs = (step.split("=", 1) for step in steps if "=" in step)
    return {
        unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, value in pairs
    }
