"""The split variables, in the forms that growing needs."""

from typing import NamedTuple

import numpy as np


class Variables(NamedTuple):
    values: np.ndarray  # (rows, variables)
    centred: np.ndarray  # (rows, variables); 0 where missing
    missing: np.ndarray | None  # (rows, variables), or None if nothing is
    ranks: np.ndarray  # (variables, rows); equal values have equal ranks
    level_counts: np.ndarray  # (variables,); 0 for a number

    @classmethod
    def of(cls, z: np.ndarray, level_counts: np.ndarray) -> "Variables":
        z = np.ascontiguousarray(z)
        missing = np.isnan(z)
        order = np.argsort(z.T, axis=1)
        ordered = np.take_along_axis(z.T, order, axis=1)
        ranks = np.zeros(order.shape, dtype=np.int32)
        np.put_along_axis(ranks, order[:, 1:], np.cumsum(np.diff(ordered) != 0, axis=1), axis=1)
        median = ordered[np.arange(z.shape[1]), ((~missing).sum(axis=0) - 1) // 2]
        centred = np.where(missing, 0.0, z - median)
        return cls(z, centred, missing if missing.any() else None, ranks, level_counts)
