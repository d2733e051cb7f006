"""A compact design matrix for regressions with random effects and other penalized terms.

A dense design matrix would need one indicator column for each weather station, and would repeat the
same spline values in all rows that share a date. Here the matrix is split by columns into *parts*,
usually one for each term of the regression formula. A part stores only its distinct rows, in an
array called `basis`. A second array, `key`, gives for each row of the data (one observation) the
index of the stored row that applies to it.

A distributional regression has several linear predictors: the location, the log scale and any
shape parameters. Their coefficients are concatenated in a single vector, `theta`. In this module,
"predictor" always means such a linear predictor. `ArrayT` is either a NumPy or a JAX array.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayespp.compiled import ArrayT


class MatrixPart(NamedTuple):
    """Some columns X of a design matrix, where row i of X is `basis[key[i]] * multiplier[i]`.

    Attributes:
        columns: the indices of the part's columns in the whole design matrix, which are also the
            indices of its coefficients in `theta`.
        basis: the stored rows, of shape (stored rows, part columns). None means the identity
            matrix, so that X consists of the indicator columns of a categorical variable.
        key: the index into `basis` for each row of the data, of shape (rows,). None means that
            `basis` has one row for each row of the data, and so is X itself.
        multiplier: a number that multiplies each row, of shape (rows,). None means 1. It is always
            None if `key` is None.
    """

    columns: np.ndarray
    basis: np.ndarray | None
    key: np.ndarray | None = None
    multiplier: np.ndarray | None = None

    @classmethod
    def from_basis(cls, basis: np.ndarray, key: np.ndarray | None = None) -> "MatrixPart":
        """Return a part with the given stored rows, whose columns are numbered from 0."""
        return cls(np.arange(basis.shape[1]), basis, key)

    @property
    def key_count(self) -> int:
        """Return the number of values that `key` can take, which is the number of stored rows."""
        return len(self.columns if self.basis is None else self.basis)

    def matvec(self, theta: ArrayT) -> ArrayT:
        """Compute `X @ theta[columns]`, which is this part's contribution to a linear predictor.

        `theta` is a NumPy or JAX array of shape (all columns, ...), and the result has the shape
        (rows, ...).
        """
        values = theta[self.columns] if self.basis is None else self.basis @ theta[self.columns]
        if self.key is not None:
            values = values[self.key]
        return values if self.multiplier is None else (values.T * self.multiplier).T

    def rmatvec(self, values: np.ndarray) -> np.ndarray:
        """Compute `X.T @ values`, which maps the shape (rows,) to (part columns,)."""
        if self.multiplier is not None:
            values = values * self.multiplier
        if self.key is not None:
            values = np.bincount(self.key, values, self.key_count)
        return values if self.basis is None else values @ self.basis

    def scale_rows(self, factor: np.ndarray | float | None) -> "MatrixPart":
        """Return the part with its rows multiplied by a scalar or by an array of shape (rows,).

        A factor of None leaves the part as it is.
        """
        if factor is None:
            return self
        if self.basis is not None and (self.key is None or np.ndim(factor) == 0):
            return self._replace(basis=self.basis * np.reshape(factor, (-1, 1)))
        multiplier = np.ones_like(self.key, float) if self.multiplier is None else self.multiplier
        return self._replace(multiplier=multiplier * factor)

    def take(self, rows: np.ndarray) -> "MatrixPart":
        """Return the part for the rows of the data that have the given indices.

        Stored rows and indicator columns that none of those rows needs are dropped.
        """
        if self.key is None:
            used, key = rows, None
        else:
            used, key = np.unique(self.key[rows], return_inverse=True)
        multiplier = None if self.multiplier is None else self.multiplier[rows]
        if self.basis is None:
            return MatrixPart(self.columns[used], None, key, multiplier)
        return MatrixPart(self.columns, self.basis[used], key, multiplier)

    def select_columns(self, selection: slice | np.ndarray) -> "MatrixPart":
        """Select some of the part's columns, by a slice or a mask. Its `basis` must not be None."""
        assert self.basis is not None
        return self._replace(columns=self.columns[selection], basis=self.basis[:, selection])

    def to_dense(self) -> np.ndarray:
        """Return X as an ordinary array of shape (rows, part columns)."""
        if self.basis is not None and self.key is None:
            return self.basis
        width = len(self.columns)
        # Multiplying X by the identity matrix expands it.
        return self._replace(columns=np.arange(width)).matvec(np.eye(width))


def hstack_parts(parts: list[MatrixPart]) -> MatrixPart:
    """Join the columns of several parts into a single dense part, whose `key` is None."""
    if len(parts) == 1 and parts[0].key is None:
        return parts[0]
    columns = np.concatenate([part.columns for part in parts])
    return MatrixPart(columns, np.hstack([part.to_dense() for part in parts]))


class DesignMatrix(NamedTuple):
    """The design matrices and offsets of all linear predictors of a regression.

    Linear predictor j is `offsets[j]` plus the contributions of `parts[j]`. It is NaN in the rows
    in which one of its explanatory variables is missing.

    Attributes:
        parts: for each linear predictor, the parts that make up its columns.
        offsets: the amount that is added to each linear predictor without a coefficient, of shape
            (predictors, rows).
    """

    parts: tuple[tuple[MatrixPart, ...], ...]
    offsets: np.ndarray

    @property
    def rows(self) -> int:
        """Return the number of rows of the data."""
        return self.offsets.shape[1]

    def predictor(self, index: int, theta: ArrayT) -> ArrayT:
        """Compute one linear predictor of shape (rows, ...) for `theta` of shape (columns, ...)."""
        # Append axes of length 1, so that the offset broadcasts over any further axes of `theta`.
        offset = self.offsets[index].reshape(-1, *(1,) * (theta.ndim - 1))
        return reduce(add, (part.matvec(theta) for part in self.parts[index])) + offset

    def predictor_list(self, theta: ArrayT) -> list[ArrayT]:
        """Compute all linear predictors as a list of arrays. This also works inside JAX."""
        return [self.predictor(index, theta) for index in range(len(self.parts))]

    def predictors(self, theta: np.ndarray) -> np.ndarray:
        """Compute all linear predictors as one NumPy array of shape (predictors, rows, ...)."""
        return np.stack(self.predictor_list(theta))

    def take(self, rows: np.ndarray) -> "DesignMatrix":
        """Return the matrix of the rows with the given indices."""
        parts = tuple(
            tuple(part.take(rows) for part in predictor_parts) for predictor_parts in self.parts
        )
        return DesignMatrix(parts, self.offsets[:, rows])

    def with_columns(self, x: np.ndarray, predictor: np.ndarray, start: int) -> "DesignMatrix":
        """Return the matrix with additional dense columns.

        Args:
            x: the new columns, of shape (rows, new columns).
            predictor: for each new column, the index of the linear predictor that it belongs to.
            start: the index in `theta` of the first new coefficient. The others follow it.
        """
        columns = start + np.arange(len(predictor))
        parts = []
        for index, predictor_parts in enumerate(self.parts):
            belongs = predictor == index
            parts.append((*predictor_parts, MatrixPart(columns[belongs], x[:, belongs])))
        return self._replace(parts=tuple(parts))


def single_predictor_matrix(parts: list[MatrixPart], rows: int) -> DesignMatrix:
    """Return a design matrix that has a single linear predictor, with no offset."""
    return DesignMatrix((tuple(parts),), np.zeros((1, rows)))
