"""A large table or archive as consecutive pieces, of which one is in memory at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bayespp.io.sources import Part, parts_of
from bayespp.io.tables.archive import Archive
from bayespp.io.tables.formats import parquet_batches, parquet_extent

MOST_CELLS = 2**25  # of a table that is taken whole
PIECE_CELLS = 2**22


class Pieces(NamedTuple):
    read: Callable[[], Iterator[pd.DataFrame]]  # each call starts again
    rows: int  # before any are left out
    columns: int


def pieces_of(data: object) -> Pieces | None:
    """None for what is small, and for files that are not all Parquet."""
    if isinstance(data, pd.DataFrame):
        pieces = Pieces(partial(_slices, data), *data.shape)
    elif isinstance(data, Archive):
        parts = parts_of(data.folder, data.reading.roles)
        extents = [own for part in parts if (own := parquet_extent(Path(str(part.source))))]
        if len(extents) < len(parts):
            return None
        rows = sum(own.rows for own in extents)
        pieces = Pieces(partial(_read, data, parts), rows, max(own.columns for own in extents))
    else:
        return None
    return pieces if pieces.rows * pieces.columns > MOST_CELLS else None


def _slices(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    step = PIECE_CELLS // len(table.columns) + 1
    return (table.iloc[start : start + step] for start in range(0, len(table), step))


def _read(archive: Archive, parts: Sequence[Part]) -> Iterator[pd.DataFrame]:
    """Small files are joined, and large ones cut."""
    waiting: list[Part] = []
    cells = 0
    for part in parts:
        for table in parquet_batches(Path(str(part.source)), PIECE_CELLS):
            waiting.append(part._replace(source=table))
            cells += table.size
            if cells >= PIECE_CELLS / 2:
                yield archive.read(waiting)
                waiting = []
                cells = 0
    if waiting:
        yield archive.read(waiting)
