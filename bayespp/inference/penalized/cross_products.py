"""Compute gradients, Hessians and prediction variances from a compact design matrix.

The design matrix belongs to a regression, and has one row per observation and one column per
coefficient. The loss of a row is, for example, its negative log-likelihood. A factor is a
categorical variable, such as the station, and its levels are its distinct values.

A `DesignMatrix` is stored as sets of columns, called *parts*. `matrix.parts[j]` lists the parts of
linear predictor j, such as the location or the log scale, and `part.columns` has the indices of a
part's coefficients. Row i of a part is `basis[key[i]] * multiplier[i]`. The array `basis` stores
each distinct row once, and a row's *key* is its index in `basis`, from 0 to `key_count` − 1. The
optional `multiplier` has one number per row, such as the variable of a random slope. If `key` is
None, the part is dense, and `basis` has all its rows. If `basis` is None, the part consists of the
indicator columns of a factor, and a row's key is the index of its level.

The Hessian Xᵀ W X is computed one pair of parts at a time, where the diagonal of W has one weight
per row. The weights are first summed over the rows that have the same keys, so the cost is linear
in the numbers of rows and of levels.

The result is a block arrowhead matrix, [[D, C], [Cᵀ, B]]. D is block diagonal, with one block for
each level of one factor. A block belongs to the random effects of that level, such as its intercept
and its slope. The distinct times of a random walk or an autoregression also count as the levels of
a factor. All other coefficients are said to lie in the *border*, and have the dense matrix B. An
`ArrowheadMatrix` stores D as `blocks`, of shape (levels, effects, effects), C as `cross`, of shape
(levels, effects, border), and B as `border`. `ArrowheadColumns` records which coefficients belong
to the blocks and which to the border.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayespp.formula.matrix import DesignMatrix, MatrixPart
from bayespp.inference.penalized.arrowhead import NO_LEVELS, ArrowheadColumns, ArrowheadMatrix


def partition_columns(matrix: DesignMatrix, width: int) -> ArrowheadColumns:
    """Divide the `width` columns of a design matrix between the diagonal blocks and the border.

    The blocks hold all random effects of one factor, or all random walks and autoregressions over
    one set of times. The one with the most levels or times is chosen, and the others go in the
    border.
    """
    indicator_parts = [part for parts in matrix.parts for part in parts if part.basis is None]
    if not indicator_parts:
        return ArrowheadColumns.from_levels(NO_LEVELS, width)  # All columns lie in the border.
    columns_by_key: dict[bytes, list[np.ndarray]] = {}
    for part in indicator_parts:
        key = np.asarray(part.key, dtype=np.int64).tobytes()
        columns_by_key.setdefault(key, []).append(part.columns)
    candidates = map(np.column_stack, columns_by_key.values())
    return ArrowheadColumns.from_levels(max(candidates, key=len), width)


class _LocatedPart(NamedTuple):
    """A part of the design matrix, with its linear predictor and its position in the Hessian.

    Attributes:
        predictor: the index of the linear predictor that the part belongs to.
        part: the part itself.
        effect: the part's index within each diagonal block, or None if it lies in the border.
    """

    predictor: int
    part: MatrixPart
    effect: int | None

    @property
    def priority(self) -> tuple[bool, bool, bool, int]:
        """Return a tuple that is greater if summing by this part's key first saves more work.

        From highest to lowest, the order is: parts in the diagonal blocks, other indicator columns,
        other parts with a key, and dense parts. Ties are decided in favour of the part with more
        columns.
        """
        part = self.part
        return self.effect is not None, part.basis is None, part.key is not None, len(part.columns)


class _PartPair:
    """Two parts X and Z, with the indices that are needed to compute Xᵀ W Z repeatedly.

    Attributes:
        left: the part X, which is the one with the higher priority. So if Z lies in the blocks, or
            has a key, then the same is true of X.
        right: the part Z.
        is_same_part: whether X and Z are the same part.
    """

    def __init__(self, one: _LocatedPart, other: _LocatedPart, columns: ArrowheadColumns) -> None:
        """Order the two parts by priority, and group the rows by their keys."""
        self.left, self.right = sorted([one, other], key=lambda item: item.priority, reverse=True)
        self.is_same_part = one is other
        left = self.left.part
        right = self.right.part
        # `border_positions` converts the indices of coefficients to indices within the border, so
        # the results are used only for a part that lies there. They broadcast to index a submatrix.
        self._left_positions = columns.border_positions(left.columns)[:, None]
        self._right_positions = columns.border_positions(right.columns)

        # If both parts have keys, and are not both in the diagonal blocks, the rows are grouped by
        # their combination of a left and a right key. `_combination` then gives the index of each
        # row's combination, and the two key arrays have one entry for each combination that occurs.
        # Otherwise they have one entry for each row.
        self._combination: np.ndarray | None = None
        self._left_key = left.key
        self._right_key = right.key
        if left.key is not None and right.key is not None and self.right.effect is None:
            # Encode both keys as one integer, find the distinct integers, and decode them.
            self._combination, encoded = pd.factorize(
                left.key * right.key_count + right.key, sort=True
            )
            self._left_key, self._right_key = np.divmod(encoded, right.key_count)
            # The combinations are sorted by the left key, as the entries of a CSR sparse matrix are
            # by their row.
            self._csr_indptr = np.searchsorted(self._left_key, np.arange(left.key_count + 1))

    def _apply_multipliers(self, values: np.ndarray) -> np.ndarray:
        """Multiply an array of shape (rows,) by the multipliers of both parts."""
        for multiplier in self.left.part.multiplier, self.right.part.multiplier:
            if multiplier is not None:
                values = values * multiplier
        return values

    def write_product(self, weights: np.ndarray, hessian: ArrowheadMatrix) -> None:
        """Write Xᵀ diag(weights) Z and its transpose into `hessian`, given one weight per row."""
        weights = self._apply_multipliers(weights)
        left_effect = self.left.effect
        right_effect = self.right.effect
        if right_effect is not None:
            # Both parts are indicators of the same factor, so the product is diagonal.
            sums = np.bincount(self._left_key, weights, len(hessian.blocks))  # type: ignore[arg-type]
            hessian.blocks[:, left_effect, right_effect] = sums
            hessian.blocks[:, right_effect, left_effect] = sums
        elif left_effect is not None:
            hessian.cross[:, left_effect, self._right_positions] = self._dense_product(weights)
        else:
            product = self._dense_product(weights)
            hessian.border[self._left_positions, self._right_positions] = product
            hessian.border[self._right_positions, self._left_positions] = product

    def _dense_product(self, weights: np.ndarray) -> np.ndarray:
        """Return Xᵀ diag(weights) Z, for weights that already include the multipliers."""
        left = self.left.part
        right = self.right.part
        if left.key is None:
            return (left.basis.T * weights) @ right.basis  # type: ignore[union-attr]
        # The product is left.basisᵀ S right.basis. The entry (j, k) of the sparse matrix S sums the
        # weights of the rows whose left key is j and whose right key is k.
        if self._combination is None:
            # The right part is dense, so column k of S holds only the weight of row k.
            rows = len(weights)
            sums = csr_array((weights, left.key, np.arange(rows + 1)), (rows, left.key_count)).T
        else:
            combination_sums = np.bincount(self._combination, weights)
            sums = csr_array(
                (combination_sums, self._right_key, self._csr_indptr),
                (left.key_count, right.key_count),
            )
        by_left_key = sums.toarray() if right.basis is None else sums @ right.basis
        return by_left_key if left.basis is None else left.basis.T @ by_left_key

    def row_covariance(self, covariance: ArrowheadMatrix) -> np.ndarray:
        """Return each row's covariance of the two parts' contributions to the linear predictor.

        This is the diagonal of X V Zᵀ, where V is the submatrix of `covariance` that links the
        coefficients of X with those of Z.
        """
        left_effect = self.left.effect
        right_effect = self.right.effect
        if right_effect is not None:
            values = covariance.blocks[:, left_effect, right_effect][self._left_key]
            if covariance.links is not None:
                # A row that lies between two training times of a random walk or an autoregression
                # is interpolated from them, with one part for each. `links` holds the covariances
                # between the coefficients of consecutive times.
                left_key, right_key = np.asarray(self._left_key), np.asarray(self._right_key)
                is_earlier, is_later = left_key < right_key, left_key > right_key
                values[is_earlier] = covariance.links[
                    left_key[is_earlier], left_effect, right_effect
                ]
                values[is_later] = covariance.links[right_key[is_later], right_effect, left_effect]
            return self._apply_multipliers(values)
        if left_effect is not None:
            submatrix = covariance.cross[:, left_effect, self._right_positions]
        else:
            submatrix = covariance.border[self._left_positions, self._right_positions]
        left_basis = self.left.part.basis
        right_basis = self.right.part.basis
        by_left_key = submatrix if left_basis is None else left_basis @ submatrix
        if right_basis is None:
            values = by_left_key[self._left_key, self._right_key]
        else:
            left_rows = _take_rows(by_left_key, self._left_key)
            right_rows = _take_rows(right_basis, self._right_key)
            values = np.einsum("ij,ij->i", left_rows, right_rows)
        return self._apply_multipliers(_take_rows(values, self._combination))


def _take_rows(values: np.ndarray, indices: np.ndarray | None) -> np.ndarray:
    """Return `values[indices]`, or all values if `indices` is None."""
    return values if indices is None else values.take(indices, axis=0)


class CrossProducts:
    """The products of a design matrix with itself that are needed to fit a penalized regression.

    The indices for every pair of parts are computed once, and reused in each Newton iteration.
    Below, Xⱼ is the design matrix of linear predictor j, such as the location or the log scale.

    Attributes:
        matrix: the design matrix.
        columns: the partition of its columns into the border and the diagonal blocks.
    """

    def __init__(self, matrix: DesignMatrix, columns: ArrowheadColumns) -> None:
        self.matrix = matrix
        self.columns = columns
        # `effect_index` gives a part's index within each diagonal block, or None in the border.
        located = [
            _LocatedPart(predictor, part, columns.effect_index(part.columns))
            for predictor, parts in enumerate(matrix.parts)
            for part in parts
            if len(part.columns)
        ]
        self._pairs = [
            _PartPair(one, other, columns)
            for one, other in combinations_with_replacement(located, 2)
        ]

    def gradient(self, first_derivatives: np.ndarray) -> np.ndarray:
        """Return the gradient Σⱼ Xⱼᵀ gⱼ with respect to the coefficients, of shape (columns,).

        The argument g holds the derivatives of each row's loss with respect to the linear
        predictors, and has the shape (predictors, rows).
        """
        gradient = np.zeros(self.columns.width)
        for parts, derivatives in zip(self.matrix.parts, first_derivatives, strict=True):
            for part in parts:
                gradient[part.columns] = part.rmatvec(derivatives)  # This is Xᵀ g for the part.
        return gradient

    def hessian(self, second_derivatives: np.ndarray) -> ArrowheadMatrix:
        """Return the Hessian Σⱼₖ Xⱼᵀ diag(hⱼₖ) Xₖ with respect to the coefficients.

        The argument h holds the second derivatives of each row's loss with respect to the linear
        predictors, and has the shape (predictors, predictors, rows).
        """
        hessian = ArrowheadMatrix.zeros(self.columns)
        for pair in self._pairs:
            weights = second_derivatives[pair.left.predictor, pair.right.predictor]
            pair.write_product(weights, hessian)
        return hessian

    def variance(self, predictor: int, covariance: ArrowheadMatrix) -> np.ndarray:
        """Return the variance of linear predictor j in each row, which is diag(Xⱼ V Xⱼᵀ).

        Args:
            predictor: the index j.
            covariance: the entries of the coefficients' covariance V that lie in the diagonal
                blocks, between consecutive times of a random walk or an autoregression, or in the
                rows and columns of the border. The other entries do not affect the result.
        """
        variance = np.zeros(self.matrix.rows)
        for pair in self._pairs:
            if pair.left.predictor == pair.right.predictor == predictor:
                variance += (1 if pair.is_same_part else 2) * pair.row_covariance(covariance)
        return np.maximum(variance, 0)
