"""Read data that may be too large for memory, some of its rows at a time.

An archive is a folder of data files, usually Parquet. It may be partitioned, which means that its
subfolders are named `name=value` and hold the rows that have that value, as in `station=S01`. The
name and value are called a partition key. There are two ways to avoid reading all of it at once:

- A statistical model is fitted separately to each group of rows that share their values in the
  columns of its `by` option. A partition is the set of files that share the values of these columns
  in their partition keys. A batch (`PartitionBatch`) holds a few partitions, so that one parallel
  worker can read and fit those groups without reading the others.
- The statistical model `Network`, which trains neural networks, reads chunks, which are
  DataFrames of consecutive rows, from a `ChunkedTable`. This also works for a large DataFrame.

`ReadOptions` holds the user's settings for parsing files. Its `roles` maps bayespp's column names
`station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member` to the names that the files
use instead, which are called aliases.

A part (`SourcePart`) describes one file: `source` is its path or a DataFrame of its loaded rows,
`keys` maps the names of its partition keys to their values as text, and `columns` has the same
values parsed, to be added to its rows as constant columns. `list_parts` lists the parts of a
folder, and `read_parts` reads some of them into one DataFrame.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bayespp.errors import warn
from bayespp.io.options import ReadOptions
from bayespp.io.read import read_parts
from bayespp.io.sources import SourcePart, list_parts
from bayespp.io.storage.atomic import PathLike
from bayespp.io.tables.formats import read_parquet_batches, read_parquet_shape
from bayespp.table.columns import find_column
from bayespp.table.labels import natural_order
from bayespp.table.roles import add_alias_columns, role_aliases
from bayespp.table.selection import rows_where

# A table with more cells (rows × columns) than this is read in chunks. As float64, it is 256 MiB.
MAX_UNCHUNKED_CELLS = 2**25
# This is the approximate number of cells in a chunk. As float64, it is 32 MiB.
CHUNK_CELLS = 2**22
# No further partition is added to a batch once its files are larger than this (8 MiB on disk).
_MAX_BATCH_BYTES = 2**23

# A partition is identified by the (name, value) pairs of its keys.
_PartitionId = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Archive:
    """A folder of data files that has not been read yet.

    Attributes:
        folder: the path of the folder.
        options: the options with which its files are read.
        conditions: filters such as "valid_time < 2020". Only rows that meet all of them are
            returned.
    """

    folder: PathLike
    options: ReadOptions
    conditions: Sequence[str] = ()

    def read(self, parts: Sequence[SourcePart] | None = None) -> pd.DataFrame:
        """Read the given parts, or else the whole folder, and filter the rows by `conditions`."""
        table = read_parts(parts or list_parts(self.folder, self.options.roles), self.options)
        for condition in self.conditions:
            # `rows_where` evaluates the condition as a Boolean mask. `add_alias_columns` lets the
            # condition refer to a column by bayespp's name or by an alias.
            table = table[rows_where(add_alias_columns(table, self.options.roles), condition)]
        return table

    def batch_partitions(self, by: Sequence[str], max_partitions: int) -> list["PartitionBatch"]:
        """Divide the files into batches, so that each group of rows lies in a single batch.

        Files count as one partition if they agree in the partition keys that are among the
        grouping columns `by`. The partitions are sorted by these keys, with integers in numerical
        order. Each batch has up to `max_partitions` of them, or fewer if their files are large.

        If the files have no such key, or do not all have the same key names, a warning is issued
        and the result is empty. The caller must then read the whole archive.
        """
        partitions: dict[_PartitionId, list[SourcePart]] = {}
        for part in list_parts(Path(self.folder).absolute(), self.options.roles):
            partitions.setdefault(self._partition_id(part, by), []).append(part)
        key_names = {tuple(name for name, _ in keys) for keys in partitions}
        has_file_without_keys = () in partitions
        if len(key_names) > 1 or has_file_without_keys:
            warn(
                f"The folder {self.folder} is not partitioned consistently by any of the `by` "
                f"columns ({', '.join(by)}), so all of it is read into memory at once. To use "
                "less memory, partition it by one of these columns.",
                code="folder_not_partitioned",
                columns=by,
            )
            return []

        batches: list[PartitionBatch] = []
        batch_bytes = 0
        for keys in sorted(partitions, key=lambda keys: [natural_order(text) for _, text in keys]):
            if (
                not batches
                or len(batches[-1].keys) >= max_partitions
                or batch_bytes > _MAX_BATCH_BYTES
            ):
                batches.append(PartitionBatch(keys=[], files=[], archive=self))
                batch_bytes = 0
            batches[-1].keys.append(dict(keys))
            batches[-1].files.append(partitions[keys])
            batch_bytes += sum(_path_of(part).stat().st_size for part in partitions[keys])
        return batches

    def _partition_id(self, part: SourcePart, by: Sequence[str]) -> _PartitionId:
        """Return the name and value of each column of `by` that is a partition key of a file."""
        aliases = role_aliases(self.options.roles)
        values = {}
        for name in by:
            for candidate in (name, *aliases.get(name, ())):
                # `find_column` tolerates differences in case and spacing.
                if key_name := find_column(part.keys, candidate):
                    values[name] = part.keys[key_name].strip()
        return tuple(values.items())


@dataclass(frozen=True)
class PartitionBatch:
    """The files of a few whole partitions of an archive, which one worker reads together.

    Attributes:
        keys: for each partition, a mapping from the names of its keys to their values.
        files: for each partition, its files.
        archive: the archive that the partitions belong to.
    """

    keys: list[dict[str, str]]
    files: list[list[SourcePart]]
    archive: Archive

    def read(self) -> pd.DataFrame:
        """Read all the partitions into one table."""
        return self.archive.read(self._all_files())

    def select(self, positions: Sequence[int]) -> "PartitionBatch":
        """Return a batch with only the partitions at the given positions."""
        return replace(
            self,
            keys=[self.keys[position] for position in positions],
            files=[self.files[position] for position in positions],
        )

    def fingerprint(self) -> bytes:
        """Return a SHA-256 hash of the archive's settings, the partition keys and the files.

        The settings are `options` and `conditions`. If the hash is unchanged, the fitted models
        that an interrupted run saved for this batch can be reused. The files' content is hashed,
        because data can change while its size and date do not.
        """
        hasher = hashlib.sha256(repr((self.archive.options, self.archive.conditions)).encode())
        for part in self._all_files():
            with _path_of(part).open("rb") as file:
                hasher.update(repr(part.columns).encode())
                hasher.update(hashlib.file_digest(file, "sha256").digest())
        return hasher.digest()

    def _all_files(self) -> list[SourcePart]:
        """Return the files of all the partitions as one list."""
        return [part for partition in self.files for part in partition]


class ChunkedTable(NamedTuple):
    """A large table that is read as consecutive chunks of rows, one chunk at a time.

    Attributes:
        read: a function that returns a new iterator over the chunks each time it is called.
        rows: the total number of rows, before an archive's `conditions` are applied or duplicate
            rows are dropped.
        columns: the number of columns. For an archive, it is the largest number in any file.
    """

    read: Callable[[], Iterator[pd.DataFrame]]
    rows: int
    columns: int


def split_into_chunks(data: object) -> ChunkedTable | None:
    """Return a large DataFrame or `Archive` as chunks, or None if it should be read at once.

    The result is None for a table of at most `MAX_UNCHUNKED_CELLS` cells, for an archive with a
    file that is not valid Parquet, and for any other type of data.
    """
    if isinstance(data, pd.DataFrame):
        chunked = ChunkedTable(partial(_dataframe_chunks, data), *data.shape)
    elif isinstance(data, Archive):
        parts = list_parts(data.folder, data.options.roles)
        shapes = [shape for part in parts if (shape := read_parquet_shape(_path_of(part)))]
        if len(shapes) < len(parts):
            return None
        chunked = ChunkedTable(
            read=partial(_archive_chunks, data, parts),
            rows=sum(shape.rows for shape in shapes),
            columns=max(shape.columns for shape in shapes),
        )
    else:
        return None
    return chunked if chunked.rows * chunked.columns > MAX_UNCHUNKED_CELLS else None


def _dataframe_chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Return an iterator over slices of a DataFrame that have about `CHUNK_CELLS` cells each."""
    chunk_rows = CHUNK_CELLS // len(table.columns) + 1
    return (table.iloc[start : start + chunk_rows] for start in range(0, len(table), chunk_rows))


def _archive_chunks(archive: Archive, parts: Sequence[SourcePart]) -> Iterator[pd.DataFrame]:
    """Yield the rows of Parquet files in chunks, splitting large files and joining small ones."""
    pending: list[SourcePart] = []
    pending_cells = 0
    for part in parts:
        # This reads the file as DataFrames of about `CHUNK_CELLS` cells. Despite the function's
        # name, they are unrelated to a `PartitionBatch`.
        for table in read_parquet_batches(_path_of(part), CHUNK_CELLS):
            pending.append(part._replace(source=table))
            pending_cells += table.size
            if pending_cells >= CHUNK_CELLS / 2:
                yield archive.read(pending)
                pending = []
                pending_cells = 0
    if pending:
        yield archive.read(pending)


def _path_of(part: SourcePart) -> Path:
    """Return the path of a part whose `source` is a path and not a DataFrame."""
    return Path(str(part.source))
