"""The expansion of one problem with many columns: derivatives by row, then matrix products."""

from typing import TYPE_CHECKING

import numpy as np

from bayespp.inference.likelihood.batch import Rows, slices
from bayespp.inference.likelihood.expansion import Expansion
from bayespp.inference.likelihood.loss import Loss, row_derivatives

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NARROWEST_SPARSE = 64  # columns
_DENSEST_SPARSE = 0.05  # the share of entries that are not 0


class WideProblem:
    """Rows, with each predictor's columns laid out for quick products."""

    def __init__(self, rows: Rows, weights: np.ndarray | float = 1.0) -> None:
        self.y = rows.y
        self.weights = weights
        self.parts = slices(rows.sizes)
        self.matrices = [_sparse_if_mostly_zero(rows.x[:, part]) for part in self.parts]

    def expand(
        self, loss: Loss, unit: np.ndarray | float, theta: np.ndarray
    ) -> Expansion[np.ndarray]:
        """The expansion at `theta` (columns,), as a batch of one problem."""
        eta = [x @ theta[part] for x, part in zip(self.matrices, self.parts, strict=True)]
        with np.errstate(all="ignore"):  # a step too far is not finite, and is then shortened
            by_row = row_derivatives(loss, self.y, unit, eta)
            value = (by_row.value * self.weights).sum(keepdims=True)
            return Expansion(
                value, self._gradient(by_row.first)[None], self._hessian(by_row.second)[None]
            )

    def _gradient(self, first: np.ndarray) -> np.ndarray:
        weighted = first * self.weights  # (predictors, rows)
        return np.concatenate([own @ x for own, x in zip(weighted, self.matrices, strict=True)])

    def _hessian(self, second: np.ndarray) -> np.ndarray:
        width = self.parts[-1].stop
        hessian = np.empty((width, width))
        for i, j in zip(*np.tril_indices(len(self.parts)), strict=True):
            product = (self.matrices[i].T * (second[i, j] * self.weights)) @ self.matrices[j]
            block = product if isinstance(product, np.ndarray) else product.toarray()
            hessian[self.parts[i], self.parts[j]] = block
            hessian[self.parts[j], self.parts[i]] = block.T
        return hessian


def _sparse_if_mostly_zero(x: np.ndarray) -> "np.ndarray | csr_array":
    if x.shape[1] < _NARROWEST_SPARSE or np.count_nonzero(x) > _DENSEST_SPARSE * x.size:
        return np.ascontiguousarray(x)
    from scipy.sparse import csr_array

    return csr_array(x)
