"""The likelihood split rule of model-based recursive partitioning.

Model-based recursive partitioning grows a tree with a regression in every node. Each *row* of a
node is one observation. Once the predictor on which a node will be split is chosen, this rule rates
each candidate split by refitting the node's regression in both child nodes that the split would
create, and adding the two maximized log-likelihoods. Its cost grows with the square of the number
of rows, so it is used only if the user sets the option `split_rule="likelihood"`.

With n candidate splits there are 2n children. Children 0 to n − 1 are the left children of the
candidates, and children n to 2n − 1 are their right children. The regressions of all children use
the node's rows, and differ only in their weights, which are 1 for the child's rows and 0 otherwise.

The *loss* of a row is its negative log-likelihood. A `TaylorExpansion` holds the value, gradient
and Hessian of a summed loss with respect to the coefficients `theta`. Its *packed* form is a single
vector of the value, the gradient and the lower triangle of the Hessian, which `unpack_expansion`
separates again. `pad` extends the first axis of an array with copies of its first row.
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

# JAX compiles a function anew for every array shape, so each call gets a batch of exactly this many
# children and a block of exactly this many rows, padded if necessary.
_CHILDREN_PER_CALL = 64
_ROWS_PER_CALL = 128


@dataclass(frozen=True)
class LikelihoodRule:
    """A rule that rates a node's candidate splits by refitting the regression in both children.

    Attributes:
        model: the regression that is fitted in every node. It holds the design matrix and the
            response of all training rows (`rows`), the size of a typical residual (`unit`), the
            loss function and the normal prior on the coefficients.
        theta: the fitted coefficients of the nodes, of shape (nodes, columns of the design matrix).
            They are the starting values for the regressions of each node's children.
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
        """Return the total log-likelihood of the two refitted children of each candidate split.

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

        def sum_over_rows(children: np.ndarray, theta: np.ndarray) -> np.ndarray:
            """Return the packed Taylor expansion of each child's loss, summed over its rows."""
            is_right, candidates = np.divmod(children, n_candidates)
            weights = np.zeros((_CHILDREN_PER_CALL, n_padded))
            # A left child gets the rows that go left, and a right child gets the other rows.
            weights[:, :n_rows] = goes_left(candidates) != is_right[:, None]
            sums = np.zeros((_CHILDREN_PER_CALL, packed_length(n_columns)))
            for first_row in range(0, n_padded, _ROWS_PER_CALL):
                block = slice(first_row, first_row + _ROWS_PER_CALL)
                if weights[:, block].any():
                    # `TileData` is a named tuple of the arrays of one block of rows, and
                    # `data.sizes` has the number of columns of `x` for each distribution parameter.
                    arrays = TileData(
                        x=x[:, block], y=y[block], weights=weights[:, block], unit=unit
                    )
                    sums += _packed_child_expansions(model.loss, data.sizes, arrays, theta)
            return sums

        def evaluate(theta: np.ndarray, children: np.ndarray) -> TaylorExpansion[np.ndarray]:
            """Return the loss, gradient and Hessian of each child at its coefficients."""
            sums = []
            for first_child in range(0, len(children), _CHILDREN_PER_CALL):
                batch = slice(first_child, first_child + _CHILDREN_PER_CALL)
                padded_children = pad(children[batch], _CHILDREN_PER_CALL)
                sums.append(sum_over_rows(padded_children, pad(theta[batch], _CHILDREN_PER_CALL)))
            return unpack_expansion(np.concatenate(sums)[: len(children)], n_columns)

        all_children = np.arange(2 * n_candidates)
        start = np.tile(self.theta[node], (len(all_children), 1))
        # Newton's method fits all children together. It calls `evaluate` with the coefficients and
        # the indices of the children that have not yet converged.
        solution = minimize_newton(
            evaluate, all_children, start, model.prior, tolerance=1e-6, max_iterations=30
        )
        # `solution.loss` is the negative log-likelihood of each child, without the prior.
        return -solution.loss.reshape(2, n_candidates).sum(axis=0)


# `kernel` applies `jax.jit` with the first two arguments static, and converts the result to NumPy.
@kernel(static=2)
def _packed_child_expansions(
    loss: Loss, sizes: tuple[int, ...], block: TileData, theta: Array
) -> Array:
    """Compute the loss, gradient and Hessian of several children on one block of rows.

    Args:
        loss: the loss function, which is applied to each row.
        sizes: the number of columns of the design matrix that belong to each parameter of the
            distribution (the location, the log scale and any shape parameters).
        block: the data of a fixed number of rows, which all children share. Only its weights, of
            shape (children, rows), differ between the children.
        theta: the coefficients, of shape (children, columns).

    Returns:
        The packed Taylor expansion of each child's loss, of shape (children, packed length).
    """

    def child_expansion(weights: AnyArray, coefficients: Array) -> Array:
        # This sums the weighted losses of the rows and their derivatives, in packed form.
        return packed_expansions(loss, sizes, block._replace(weights=weights), coefficients)

    return jax.vmap(child_expansion)(block.weights, theta)
