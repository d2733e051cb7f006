"""Named tuples of arrays that share their first axis, handled as one table."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)


def take(record: Record, index: np.ndarray | slice | int) -> Record:
    if isinstance(index, np.ndarray) and index.ndim == 1:  # `take` is far quicker than indexing
        rows = np.flatnonzero(index) if index.dtype == bool else index
        return type(record)(*(field.take(rows, axis=0) for field in record))
    return type(record)(*(field[index] for field in record))


def put(record: Record, index: np.ndarray, values: Record) -> None:
    for field, new in zip(record, values, strict=True):
        field[index] = new


def concatenate(records: Sequence[Record], axis: int = 0) -> Record:
    fields = zip(*records, strict=True)
    return type(records[0])(*(np.concatenate(parts, axis) for parts in fields))


def stack(records: Sequence[Record]) -> Record:
    fields = zip(*records, strict=True)
    return type(records[0])(*(np.stack(parts) for parts in fields))
