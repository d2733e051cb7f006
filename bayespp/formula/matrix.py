"""A design matrix in parts, so that a term of many levels is never a column for each."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayespp.compiled import ArrayT


class Part(NamedTuple):
    """Some columns. Row i is `basis[key[i]] * multiplier[i]`."""

    places: np.ndarray  # (columns,): where its coefficients stand among all
    basis: np.ndarray | None  # (keys, columns); None has a column for each key
    key: np.ndarray | None = None  # (rows,); None gives each row its own
    multiplier: np.ndarray | None = None  # (rows,); None without a key

    @classmethod
    def of(cls, basis: np.ndarray, key: np.ndarray | None = None) -> "Part":
        return cls(np.arange(basis.shape[1]), basis, key)

    @property
    def keys(self) -> int:
        return len(self.places if self.basis is None else self.basis)

    def apply(self, theta: ArrayT) -> ArrayT:
        """From coefficients (all columns, …) to its share of a predictor, (rows, …)."""
        values = theta[self.places] if self.basis is None else self.basis @ theta[self.places]
        values = values if self.key is None else values[self.key]
        return values if self.multiplier is None else (values.T * self.multiplier).T

    def collect(self, by_row: np.ndarray) -> np.ndarray:
        """The transpose of `apply`: from (rows,) to (columns,)."""
        by_row = by_row if self.multiplier is None else by_row * self.multiplier
        by_key = by_row if self.key is None else np.bincount(self.key, by_row, self.keys)
        return by_key if self.basis is None else by_key @ self.basis

    def times(self, factor: np.ndarray | float) -> "Part":
        """With each row multiplied."""
        if self.basis is not None and (self.key is None or np.ndim(factor) == 0):
            return self._replace(basis=self.basis * np.reshape(factor, (-1, 1)))
        own = np.ones_like(self.key, float) if self.multiplier is None else self.multiplier
        return self._replace(multiplier=own * factor)

    def take(self, rows: np.ndarray) -> "Part":
        """It keeps only the keys that those rows have."""
        kept, key = (
            (rows, None) if self.key is None else np.unique(self.key[rows], return_inverse=True)
        )
        multiplier = None if self.multiplier is None else self.multiplier[rows]
        if self.basis is None:
            return Part(self.places[kept], None, key, multiplier)
        return Part(self.places, self.basis[kept], key, multiplier)

    def select(self, columns: slice) -> "Part":
        assert self.basis is not None
        return self._replace(places=self.places[columns], basis=self.basis[:, columns])

    def dense(self) -> np.ndarray:
        """Of shape (rows, columns)."""
        if self.basis is not None and self.key is None:
            return self.basis
        width = len(self.places)
        return self._replace(places=np.arange(width)).apply(np.eye(width))


def side_by_side(parts: list[Part]) -> Part:
    """One dense part."""
    if len(parts) == 1 and parts[0].key is None:
        return parts[0]
    places = np.concatenate([part.places for part in parts])
    return Part(places, np.hstack([part.dense() for part in parts]))


class Matrix(NamedTuple):
    """The parts of each linear predictor. A row that misses a regressor gives NaN."""

    parts: tuple[tuple[Part, ...], ...]
    offsets: np.ndarray  # (predictors, rows)

    @property
    def rows(self) -> int:
        return self.offsets.shape[1]

    def predictor(self, index: int, theta: ArrayT) -> ArrayT:
        """From coefficients (columns, …) to an array of (rows, …)."""
        offset = self.offsets[index].reshape(-1, *(1,) * (theta.ndim - 1))
        return reduce(add, (part.apply(theta) for part in self.parts[index])) + offset

    def each_predictor(self, theta: ArrayT) -> list[ArrayT]:
        return [self.predictor(index, theta) for index in range(len(self.parts))]

    def predictors(self, theta: np.ndarray) -> np.ndarray:
        """Of shape (predictors, rows, …)."""
        return np.stack(self.each_predictor(theta))

    def take(self, rows: np.ndarray) -> "Matrix":
        parts = tuple(tuple(part.take(rows) for part in own) for own in self.parts)
        return Matrix(parts, self.offsets[:, rows])

    def with_columns(self, x: np.ndarray, owner: np.ndarray, start: int) -> "Matrix":
        """More columns, each in the predictor `owner`, whose coefficients follow from `start`."""
        places = start + np.arange(len(owner))
        parts = tuple(
            (*own, Part(places[owner == index], x[:, owner == index]))
            for index, own in enumerate(self.parts)
        )
        return self._replace(parts=parts)


def alone(parts: list[Part], rows: int) -> Matrix:
    """The matrix of a single predictor."""
    return Matrix((tuple(parts),), np.zeros((1, rows)))
