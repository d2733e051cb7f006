"""Ragged arrays, whose items lie one after another; and ways to group or cut rows."""

from typing import NamedTuple

import numpy as np


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Several `arange`s, joined."""
    return np.repeat(starts - starts_of(lengths), lengths) + np.arange(lengths.sum())


def split_by_total(lengths: np.ndarray, total: int) -> list[np.ndarray]:
    """Consecutive runs of items whose lengths add up to about `total`."""
    cuts = np.flatnonzero(np.diff(starts_of(lengths) // total)) + 1
    return np.split(np.arange(len(lengths)), cuts) if len(lengths) else []


def positions_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct code, in the codes' order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


class Distinct(NamedTuple):
    """The distinct combinations of some keys, in rising order."""

    first: np.ndarray  # (combinations,): the first row of each
    of_row: np.ndarray  # (rows,): the combination of each

    @classmethod
    def of(cls, *keys: np.ndarray) -> "Distinct":
        """Several times as fast as `np.unique` along an axis. No key may be NaN."""
        order = np.lexsort(keys[::-1])
        is_first = np.arange(len(order)) == 0
        for key in keys:
            ordered = key[order]
            is_first[1:] |= ordered[1:] != ordered[:-1]
        of_row = np.empty(len(order), dtype=int)
        of_row[order] = np.cumsum(is_first) - 1
        return cls(order[is_first], of_row)


def chunks(length: int) -> list[slice]:
    """Stretches of a long array, so that what is computed from each stays in the cache."""
    return [slice(start, start + 2**16) for start in range(0, length, 2**16)]
