"""The split variables of a decision tree, in the forms that growing the tree needs.

A split variable is a column on which the nodes of a tree can be split. It is either numeric or
categorical. Each row is one training observation. The levels (categories) of a categorical variable
are stored as the numbers 0, 1, 2 and so on, and missing values are NaN. The medians and ranks below
are computed once, and are shared by all trees of a forest.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from bayespp.compiled import device_lookup_table


class SplitVariables(NamedTuple):
    """The values of the split variables in all training rows.

    The attributes `centred` and `missing` are read by JAX-compiled code. Each is a matrix of shape
    (rows, variables) that `device_lookup_table` has flattened row by row, padded with zeros and
    copied to a JAX array. The padding rounds the length up, because JAX compiles anew for every
    different length.

    Attributes:
        values: the values, of shape (variables, rows). This order keeps the values of one variable
            together in the processor's cache.
        level_counts: the number of levels of each variable, or 0 for a numeric variable.
        centred: a JAX array of the values minus each variable's median, with 0 for missing values.
            For an even number of values, the lower of the middle two is used (the lower median).
        ranks: the rank of each value among the distinct values of its variable, of shape
            (variables, rows). Ranks start at 0, and missing values rank above all others.
        missing: a JAX array with 1 for missing values and 0 for the others, or None if no value
            is missing.
        off_median_counts: the number of non-missing values of each variable that differ from its
            median. It is small for a variable that seldom changes, such as a rarely true boolean.
    """

    values: np.ndarray
    level_counts: np.ndarray
    centred: Array
    ranks: np.ndarray
    missing: Array | None
    off_median_counts: np.ndarray

    @classmethod
    def from_matrix(cls, z: np.ndarray, level_counts: np.ndarray) -> "SplitVariables":
        """Compute the attributes from `z`, the matrix of values of shape (rows, variables)."""
        values = np.ascontiguousarray(z.T)
        is_missing = np.isnan(z)
        order = np.argsort(values, axis=1)  # NaN sorts last.
        sorted_values = np.take_along_axis(values, order, axis=1)
        # The smallest value has rank 0, and the rank increases wherever the sorted values change.
        ranks = np.zeros(order.shape, dtype=np.int32)
        later_ranks = np.cumsum(np.diff(sorted_values) != 0, axis=1)
        np.put_along_axis(ranks, order[:, 1:], later_ranks, axis=1)
        # The lower median is always one of the values, so many centred values can be exactly 0.
        n_non_missing = (~is_missing).sum(axis=0)
        median = sorted_values[np.arange(z.shape[1]), (n_non_missing - 1) // 2]
        centred = np.where(is_missing, 0.0, z - median)
        return cls(
            values=values,
            level_counts=level_counts,
            centred=device_lookup_table(centred),
            ranks=ranks,
            missing=device_lookup_table(is_missing.astype(float)) if is_missing.any() else None,
            off_median_counts=np.count_nonzero(centred, axis=0),
        )

    @property
    def n_variables(self) -> int:
        """Return the number of split variables."""
        return len(self.level_counts)

    @property
    def n_rows(self) -> int:
        """Return the number of training rows."""
        return self.values.shape[1]

    def lookup(self, rows: np.ndarray, variables: np.ndarray | int) -> np.ndarray:
        """Return `values[variables, rows]`, for indices that broadcast together."""
        # Taking from the flattened array is faster than indexing two axes.
        return self.values.take(variables * self.n_rows + rows)
