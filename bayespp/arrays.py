"""NumPy helpers for ragged arrays, and for finding the rows of a table that have equal values.

A ragged array is a sequence of segments of different lengths, such as the rows in each leaf of a
tree. It is stored as one flat array that holds the segments end to end, and an array of their
lengths.
"""

from typing import NamedTuple

import numpy as np

_SLICE_LENGTH = 2**16  # A few float64 arrays of this length fit in the processor's cache.


def starts_from_lengths(lengths: np.ndarray) -> np.ndarray:
    """Return the index at which each segment of a ragged array starts.

    For example, the lengths [2, 3, 1] give [0, 2, 5].
    """
    return np.cumsum(lengths) - lengths


def concatenate_ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate `np.arange(start, start + length)` for each start and length, without a loop.

    For example, the starts [10, 4] and the lengths [2, 3] give [10, 11, 4, 5, 6].
    """
    # Within each range, the values differ from their positions in the result by a constant.
    offsets = starts - starts_from_lengths(lengths)
    return np.repeat(offsets, lengths) + np.arange(lengths.sum())


def split_by_total(lengths: np.ndarray, total: int) -> list[np.ndarray]:
    """Split the segments of a ragged array into batches of about `total` elements.

    Batch k holds the segments that start between k × `total` and (k + 1) × `total`. A segment is
    never divided, so a batch can hold more than `total` elements. Empty batches are left out.

    Returns:
        The indices of the segments in each batch, which are consecutive.
    """
    if len(lengths) == 0:
        return []
    batch_numbers = starts_from_lengths(lengths) // total
    boundaries = np.flatnonzero(np.diff(batch_numbers)) + 1
    return np.split(np.arange(len(lengths)), boundaries)


def positions_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each distinct integer in `codes`, from the smallest integer up.

    `codes` holds one integer label per row, such as the number of its station. For example, the
    labels [7, 3, 7] give the arrays [1] and [0, 2].
    """
    if len(codes) == 0:
        return []
    order = np.argsort(codes, kind="stable")
    boundaries = np.flatnonzero(np.diff(codes[order])) + 1
    return np.split(order, boundaries)


class UniqueRows(NamedTuple):
    """The distinct rows of a table, numbered in lexicographic order.

    The attributes match the indices that `np.unique` returns with `axis=0`, `return_index=True` and
    `return_inverse=True`.

    Attributes:
        first: the index of the first occurrence of each distinct row, of shape (distinct rows,).
        inverse: the number of the distinct row that each row equals, of shape (rows,).
    """

    first: np.ndarray
    inverse: np.ndarray

    @classmethod
    def from_columns(cls, *columns: np.ndarray) -> "UniqueRows":
        """Find the distinct rows of the table with these columns, which must not contain NaN.

        This is several times as fast as `np.unique` along an axis.
        """
        order = np.lexsort(columns[::-1])  # `lexsort` sorts by its last array first.
        # In sorted order, a row is a first occurrence unless it equals the one before it.
        is_first = np.arange(len(order)) == 0
        for column in columns:
            sorted_column = column[order]
            is_first[1:] |= sorted_column[1:] != sorted_column[:-1]
        inverse = np.empty(len(order), dtype=int)
        inverse[order] = np.cumsum(is_first) - 1
        return cls(order[is_first], inverse)


def cache_sized_slices(length: int) -> list[slice]:
    """Return consecutive slices that cover an array of the given length.

    A calculation on a long array is faster when it is done one slice at a time, because its
    temporary arrays then stay in the processor's cache.
    """
    return [slice(start, start + _SLICE_LENGTH) for start in range(0, length, _SLICE_LENGTH)]
