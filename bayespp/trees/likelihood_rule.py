"""The likelihood split rule of model-based recursive partitioning.

Model-based recursive partitioning grows a tree with a regression in every node. Each *row* of a
node is one observation. Once the split variable of a node is chosen, this rule rates each candidate
split by refitting the node's regression on both of its sides, and adding the two maximized
log-likelihoods. Its cost grows with the square of the number of rows, so it is used only if the
user sets the option `split_rule="likelihood"`.

With n candidate splits there are 2n regressions, which are called *sides*. Sides 0 to n − 1 are the
left sides of the candidates, and sides n to 2n − 1 are their right sides. All sides use the node's
rows, and differ only in their weights, which are 1 for the rows on that side and 0 for the others.

The *loss* of a row is its negative log-likelihood. The *packed* form of a summed loss is one vector
that holds its value, its gradient and the lower triangle of its Hessian, and `unpack_expansion`
separates these into a `TaylorExpansion`. `pad` extends the first axis of an array with copies of
its first row. `@kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts
the results to NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, kernel, pad
from bayespp.inference.likelihood.kernels import (
    TaylorExpansion,
    TileData,
    packed_expansions,
    packed_length,
    unpack_expansion,
)
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import minimize_newton
from bayespp.trees.node_fits import NodeModel

# JAX compiles a function anew for every array shape, so each call is padded to these sizes.
_SIDES_PER_CALL = 64
_ROWS_PER_CALL = 128


@dataclass(frozen=True)
class LikelihoodRule:
    """A rule that rates the candidate splits of some nodes by refitting both sides.

    Attributes:
        model: the regression that is fitted in every node. It holds the design matrix and the
            response of all training rows (`rows`), the size of a typical residual (`unit`), the
            loss and the normal prior on the coefficients.
        theta: the fitted coefficients of the nodes, of shape (nodes, columns). The fits to the
            sides of a node start from them.
    """

    model: NodeModel
    theta: np.ndarray

    def log_likelihoods(
        self,
        node: int,
        rows: np.ndarray,
        n_candidates: int,
        goes_left: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Return the total log-likelihood of the two refitted sides of each candidate split.

        Args:
            node: the index of the node in `theta`.
            rows: the indices of the node's training rows.
            n_candidates: the number of candidate splits.
            goes_left: a function that takes indices of candidates, and returns a mask of shape
                (indices, rows) of the rows that each sends left. The masks of all candidates
                together could be too large to hold in memory.
        """
        model = self.model
        data = model.rows.take(rows)
        n_rows, n_columns = data.x.shape
        n_padded = -(-n_rows // _ROWS_PER_CALL) * _ROWS_PER_CALL  # This rounds up.
        x = pad(data.x, n_padded).T  # (columns, rows)
        y = pad(data.y, n_padded)
        unit = np.array(model.unit)

        def sum_over_rows(sides: np.ndarray, theta: np.ndarray) -> np.ndarray:
            """Return `_expand_sides` for one block of sides, summed over all blocks of rows."""
            is_right, candidates = np.divmod(sides, n_candidates)
            weights = np.zeros((_SIDES_PER_CALL, n_padded))
            # A left side gets the rows that go left, and a right side gets the other rows.
            weights[:, :n_rows] = goes_left(candidates) != is_right[:, None]
            sums = np.zeros((_SIDES_PER_CALL, packed_length(n_columns)))
            for first_row in range(0, n_padded, _ROWS_PER_CALL):
                block = slice(first_row, first_row + _ROWS_PER_CALL)
                if weights[:, block].any():
                    # `TileData` is a named tuple of the arrays of one block (tile) of rows, and
                    # `data.sizes` is the number of columns of each linear predictor.
                    arrays = TileData(
                        x=x[:, block], y=y[block], weights=weights[:, block], unit=unit
                    )
                    sums += _expand_sides(model.loss, data.sizes, arrays, theta)
            return sums

        def evaluate(theta: np.ndarray, sides: np.ndarray) -> TaylorExpansion[np.ndarray]:
            """Return the loss, gradient and Hessian of each side at its coefficients."""
            sums = []
            for first_side in range(0, len(sides), _SIDES_PER_CALL):
                block = slice(first_side, first_side + _SIDES_PER_CALL)
                padded_sides = pad(sides[block], _SIDES_PER_CALL)
                sums.append(sum_over_rows(padded_sides, pad(theta[block], _SIDES_PER_CALL)))
            return unpack_expansion(np.concatenate(sums)[: len(sides)], n_columns)

        all_sides = np.arange(2 * n_candidates)
        start = np.tile(self.theta[node], (len(all_sides), 1))
        # Newton's method fits all sides together, and tells `evaluate` which of them to compute.
        solution = minimize_newton(
            evaluate, all_sides, start, model.prior, tolerance=1e-6, max_iterations=30
        )
        # `solution.loss` is the negative log-likelihood of each side, without the prior.
        return -solution.loss.reshape(2, n_candidates).sum(axis=0)


@kernel(static=2)
def _expand_sides(loss: Loss, sizes: tuple[int, ...], block: TileData, theta: Array) -> Array:
    """Compute the loss, gradient and Hessian of several sides on one block of rows.

    Args:
        loss: the loss of one row.
        sizes: the number of columns of each linear predictor (location, log scale and any shapes).
        block: the data of a fixed number of rows, which all sides share. Only its weights, of shape
            (sides, rows), differ between the sides.
        theta: the coefficients, of shape (sides, columns).

    Returns:
        The packed form of each side's loss, of shape (sides, packed length).
    """

    def expand_side(weights: AnyArray, coefficients: Array) -> Array:
        # This sums the weighted losses of the rows and their derivatives, in packed form.
        return packed_expansions(loss, sizes, block._replace(weights=weights), coefficients)

    return jax.vmap(expand_side)(block.weights, theta)
