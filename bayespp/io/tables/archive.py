"""A folder of Parquet files, read a few groups at a time."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bayespp.errors import warn
from bayespp.io.options import Reading
from bayespp.io.read import read_parts
from bayespp.io.sources import Part, parts_of
from bayespp.io.storage.atomic import PathLike
from bayespp.table.columns import find_column, natural_order
from bayespp.table.roles import aliases, with_aliases
from bayespp.table.selection import rows_where

_BYTES_A_TASK = 2**23


@dataclass(frozen=True)
class Selection:
    """The files of some whole groups."""

    keys: list[dict[str, str]]
    parts: list[list[Part]]
    archive: "Archive"

    def read(self) -> pd.DataFrame:
        return self.archive.read([part for parts in self.parts for part in parts])

    def select(self, partitions: Sequence[int]) -> "Selection":
        keys = [self.keys[at] for at in partitions]
        return replace(self, keys=keys, parts=[self.parts[at] for at in partitions])

    def fingerprint(self) -> bytes:
        """From the files' content: sizes and dates can stay the same when the data does not."""
        digest = hashlib.sha256(repr((self.archive.reading, self.archive.conditions)).encode())
        for part in (part for parts in self.parts for part in parts):
            with Path(str(part.source)).open("rb") as file:
                digest.update(repr(part.columns).encode())
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.digest()


@dataclass(frozen=True)
class Archive:
    folder: PathLike
    reading: Reading
    conditions: Sequence[str] = ()

    def read(self, parts: Sequence[Part] | None = None) -> pd.DataFrame:
        table = read_parts(parts or parts_of(self.folder, self.reading.roles), self.reading)
        for condition in self.conditions:
            table = table[rows_where(with_aliases(table, self.reading.roles), condition)]
        return table

    def partitions(self, by: Sequence[str], most: int) -> list[Selection]:
        """Selections of up to `most` partitions. No group of `by` is split between two.

        There are none if the folder is not partitioned by any of those columns.
        """
        other_names = aliases(self.reading.roles)
        groups: dict[tuple, list[Part]] = {}
        for part in parts_of(Path(self.folder).absolute(), self.reading.roles):
            keys = part.keys
            found = {
                name: find_column(keys, own)
                for name in by
                for own in (name, *other_names.get(name, ()))
                if find_column(keys, own)
            }
            groups.setdefault(
                tuple((name, keys[own].strip()) for name, own in found.items() if own), []
            ).append(part)
        if len({tuple(name for name, _ in key) for key in groups}) > 1 or () in groups:
            warn(
                f"{self.folder} is not partitioned by any of {', '.join(by)}, so it is read whole."
            )
            return []
        selections: list[Selection] = []
        size = 0
        for key in sorted(groups, key=lambda key: [natural_order(value) for _, value in key]):
            if not selections or len(selections[-1].keys) >= most or size > _BYTES_A_TASK:
                selections.append(Selection([], [], self))
                size = 0
            selections[-1].keys.append(dict(key))
            selections[-1].parts.append(groups[key])
            size += sum(Path(str(part.source)).stat().st_size for part in groups[key])
        return selections
