"""A loss to second order in the coefficients, and its packed form.

Kernels give the packed form, since one array is quicker to add up by problem than three. Its
last axis holds the value, the gradient, and the Hessian's lower triangle row by row.
"""

from collections.abc import Callable
from functools import cache
from typing import Generic, NamedTuple

import numpy as np

from bayespp.compiled import ArrayT


class Expansion(NamedTuple, Generic[ArrayT]):
    value: ArrayT  # (problems,)
    gradient: ArrayT  # (problems, columns)
    hessian: ArrayT  # (problems, columns, columns)


# From coefficients (problems, columns), and the numbers of the problems that they belong to.
Evaluate = Callable[[np.ndarray, np.ndarray], Expansion[np.ndarray]]


def packed_length(width: int) -> int:
    return 1 + width + width * (width + 1) // 2


def unpack(packed: ArrayT, width: int) -> Expansion[ArrayT]:
    return Expansion(
        value=packed[:, 0],
        gradient=packed[:, 1 : 1 + width],
        hessian=packed[:, _hessian_places(width)],
    )


@cache
def _hessian_places(width: int) -> np.ndarray:
    """Where the packed form holds each entry of the Hessian: (columns, columns)."""
    lower = np.zeros((width, width), dtype=int)
    lower[np.tril_indices(width)] = np.arange(1 + width, packed_length(width))
    return np.maximum(lower, lower.T)
