"""Many columns of numbers at once, since pandas is slow to hand them out one by one."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_CELLS = 2**18  # in a block; a longer column is one alone, and is not copied
_FEW_COLUMNS = 16  # so many are quicker to take one by one


class Block(NamedTuple):
    names: list[str]
    values: np.ndarray  # (columns, rows), as floats
    least: np.ndarray  # (columns,); ∞ if it has no value
    most: np.ndarray  # (columns,); −∞ likewise

    def sample(self, rows: int) -> np.ndarray:
        return spaced(self.values, rows)


def spaced(values: np.ndarray, most: int) -> np.ndarray:
    """So many at most, from all along the last axis. An odd stride keeps clear of most cycles."""
    return values[..., :: values.shape[-1] // most + 1 | 1]


def columns_of_kind(table: pd.DataFrame, kinds: str) -> list[str]:
    """Those whose type has one of NumPy's letters `kinds`."""
    columns = zip(table.columns.tolist(), table.dtypes.tolist(), strict=True)
    return [name for name, dtype in columns if dtype.kind in kinds]


def selected(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """`table[names]`, without the index of names that pandas builds for that."""
    place = {name: at for at, name in enumerate(table.columns.tolist())}
    return table.take([place[name] for name in names], axis=1)


def stacked(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Columns of numbers as floats (columns, rows). They may be the table's own."""
    if not 0 < len(names) <= _FEW_COLUMNS:
        return selected(table, names).to_numpy(float).T
    columns = [table[name].to_numpy(float) for name in names]
    return np.array(columns) if len(columns) > 1 else columns[0][None]


def number_blocks(table: pd.DataFrame, names: Iterable[str]) -> Iterator[Block]:
    """Of the named columns that hold floats or integers."""
    of_numbers = set(columns_of_kind(table, "fi"))
    numeric = [name for name in dict.fromkeys(names) if name in of_numbers]
    width = max(_CELLS // max(len(table), 1), 1)
    for first in range(0, len(numeric), width):
        some = numeric[first : first + width]
        values = stacked(table, some)
        least = np.fmin.reduce(values, axis=1, initial=np.inf)
        yield Block(some, values, least, np.fmax.reduce(values, axis=1, initial=-np.inf))
