"""Many columns of numbers at once, since pandas is slow to hand them out one by one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_CELLS = 2**18  # in a block; a longer column is one alone, and is not copied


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


def number_blocks(table: pd.DataFrame, names: Iterable[str]) -> Iterator[Block]:
    """Of the named columns that hold floats or integers."""
    kinds = dict(zip(table.columns.tolist(), (own.kind for own in table.dtypes), strict=True))
    numeric = [name for name in dict.fromkeys(names) if kinds[name] in "fi"]
    width = max(_CELLS // max(len(table), 1), 1)
    for first in range(0, len(numeric), width):
        some = numeric[first : first + width]
        values = table[some].to_numpy(float).T
        least = np.fmin.reduce(values, axis=1, initial=np.inf)
        yield Block(some, values, least, np.fmax.reduce(values, axis=1, initial=-np.inf))
