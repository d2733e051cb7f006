"""Indexing and joining for named tuples whose fields are arrays with a common first axis.

Such a tuple describes several items, and each field has one entry per item along its first axis.
Every function here applies one NumPy operation to each field and returns a tuple of the same type.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

ArrayTupleT = TypeVar("ArrayTupleT", bound=tuple)


def take(arrays: ArrayTupleT, index: np.ndarray | slice | int) -> ArrayTupleT:
    """Index the first axis of every field with positions, a Boolean mask, a slice or an integer."""
    if isinstance(index, np.ndarray) and index.ndim == 1:
        # `ndarray.take` is much faster than indexing with an array.
        positions = np.flatnonzero(index) if index.dtype == bool else index
        return type(arrays)(*(field.take(positions, axis=0) for field in arrays))
    return type(arrays)(*(field[index] for field in arrays))


def concatenate(tuples: Sequence[ArrayTupleT], axis: int = 0) -> ArrayTupleT:
    """Join the corresponding fields of several tuples along an existing axis."""
    fields = zip(*tuples, strict=True)
    return type(tuples[0])(*(np.concatenate(arrays, axis) for arrays in fields))


def stack(tuples: Sequence[ArrayTupleT]) -> ArrayTupleT:
    """Join the corresponding fields of several tuples along a new first axis."""
    fields = zip(*tuples, strict=True)
    return type(tuples[0])(*(np.stack(arrays) for arrays in fields))
