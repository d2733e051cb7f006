"""The split variables, in the forms that growing needs."""

from typing import NamedTuple

import numpy as np
from jax import Array

from bayespp.compiled import resident


class Variables(NamedTuple):
    """The JAX arrays are tables of (rows, variables) made `resident`."""

    values: np.ndarray  # (variables, rows), so that one variable stays in the cache
    level_counts: np.ndarray  # (variables,); 0 for a number
    centred: Array  # 0 where missing
    ranks: np.ndarray  # (variables, rows); equal values have equal ranks
    missing: Array | None  # 1 or 0; None if nothing is
    unusual: np.ndarray  # (variables,): how many values are not the median

    @classmethod
    def of(cls, z: np.ndarray, level_counts: np.ndarray) -> "Variables":
        values = np.ascontiguousarray(z.T)
        missing = np.isnan(z)
        order = np.argsort(values, axis=1)
        ordered = np.take_along_axis(values, order, axis=1)
        ranks = np.zeros(order.shape, dtype=np.int32)
        np.put_along_axis(ranks, order[:, 1:], np.cumsum(np.diff(ordered) != 0, axis=1), axis=1)
        median = ordered[np.arange(z.shape[1]), ((~missing).sum(axis=0) - 1) // 2]
        centred = np.where(missing, 0.0, z - median)
        return cls(
            values=values,
            level_counts=level_counts,
            centred=resident(centred),
            ranks=ranks,
            missing=resident(missing.astype(float)) if missing.any() else None,
            unusual=np.count_nonzero(centred, axis=0),
        )

    @property
    def width(self) -> int:
        return len(self.level_counts)

    @property
    def rows(self) -> int:
        return self.values.shape[1]

    def at(self, rows: np.ndarray, variables: np.ndarray | int) -> np.ndarray:
        return self.values.take(variables * self.rows + rows)
