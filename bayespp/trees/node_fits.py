"""The regression in each node of a model-based tree, and its score contributions.

Model-based recursive partitioning fits a regression to a node's observations (its *rows*), and
chooses a split from the score contributions, which are the gradients of the rows' losses (negative
log-likelihoods) with respect to the coefficients `theta`. This module returns them whitened, that
is, with mean 0 and identity covariance in each node. A random forest must fit thousands of nodes,
but only to rank their possible splits, so it can use one Newton step from the parent's
coefficients. Significance tests of a split need coefficients that have converged.

This module uses the following terms:

- A *pack* is a group of nodes that one call of compiled code handles. Their rows are arranged in
  *tiles*, which are arrays of a fixed length that hold rows of one node, padded with rows of weight
  0. For each tile, a pack has the indices of its training `rows`, their `weights` (1, or 0 for
  padding) and its node (`node_of_tile`). `lengths` gives each node's number of rows. Its attribute
  `padded` is the same pack with extra tiles of weight 0, which give it a fixed shape.
- The regression has one linear predictor for each parameter of the response's distribution
  (location, log scale and any shape parameters). `sizes` gives the number of columns that each has
  in the design matrix, and there is one coefficient per column.
- The columns of the design matrix are *standardized*: they are orthonormal over all training rows,
  and the location's linear predictor is measured in multiples of `unit`, which is the size of a
  typical residual.
- A *Taylor expansion* holds the value, the gradient and the Hessian of each node's total loss.

`@kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the results to
NumPy. The `start` method of such a function returns at once, while JAX computes in the background.
`gather(a, i)` is `a[i]` without bounds checks. `pad` extends the first axis of an array with copies
of its first row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, device_lookup_table, gather, kernel, pad
from bayespp.inference.likelihood.batch import RegressionBatch, RegressionData, Tiling
from bayespp.inference.likelihood.kernels import (
    MAX_FUSED_COLUMNS,
    TaylorExpansion,
    TileData,
    batch_score_contributions,
    expansion_terms,
    linear_predictors,
    score_contributions,
    sum_and_stack,
    tile_derivatives,
    unpack_expansion,
)
from bayespp.inference.likelihood.loss import Loss, has_hessian
from bayespp.inference.likelihood.newton import BatchPrior
from bayespp.inference.likelihood.solver import minimize_batch
from bayespp.trees.packs import NODES_PER_PACK, NodePack, PaddedPack
from bayespp.trees.whitening import (
    WhitenedScores,
    inverse_root_by_elimination,
    whiten_scores,
    whiten_scores_compiled,
)

# The maximum Euclidean length of the single Newton step, in standardized coefficients. It is short
# because nothing checks that the step lowers the loss.
_MAX_STEP = 1.0


class NodeFits(NamedTuple):
    """The fitted regressions of the nodes in a pack.

    The attributes can be JAX arrays that are still being computed in the background.

    Attributes:
        theta: the coefficients, of shape (nodes, columns). The first axis may be padded beyond the
            number of nodes.
        whitened: the whitened score contributions at those coefficients.
    """

    theta: AnyArray
    whitened: WhitenedScores


@dataclass(frozen=True)
class NodeModel:
    """The regression that is fitted in every node.

    The fitting methods take a pack and starting coefficients of shape (nodes, columns).

    Attributes:
        loss: the loss of one row.
        rows: the standardized design matrix `x` and the response `y` of all training rows, together
            with `sizes`.
        unit: the size of a typical residual.
        prior: the normal prior on the coefficients, with the mean `centre` and the inverse
            covariance `precision`. It is the same in every node.
        min_information: the sum of squares below which a node's score contributions for one
            coefficient are ignored, after those for the earlier coefficients have been regressed
            out. If the response has a category that never occurs in the node, the contributions for
            that category's coefficients are tiny, and depend only on the regressors. Whitening
            would magnify them into false evidence for a split.
    """

    loss: Loss
    rows: RegressionData
    unit: float
    prior: BatchPrior
    min_information: float = 0.0

    @cached_property
    def _flat_data(self) -> Array:
        """Return the matrix [x | y], flattened row by row and copied once into a JAX array."""
        return device_lookup_table(np.column_stack([self.rows.x, self.rows.y]))

    def fit_exactly(self, pack: NodePack, start: np.ndarray) -> NodeFits:
        """Fit every node of the pack to convergence."""
        return self.fit_by_solver(pack, start, tolerance=1e-9, max_iterations=60)

    def fit_approximately(self, pack: NodePack, start: np.ndarray) -> NodeFits:
        """Start one Newton step in every node of the pack, and return without waiting for it.

        The compiled step needs at most `MAX_FUSED_COLUMNS` columns, and a loss that JAX can
        differentiate twice. Otherwise this runs a few iterations of the general solver
        `minimize_batch`, which optimizes many regressions at once, and waits for them.
        """
        if self.rows.x.shape[1] > MAX_FUSED_COLUMNS or not has_hessian(self.loss):
            return self.fit_by_solver(pack, start, tolerance=1.0, max_iterations=3)
        return _fit_by_one_step.start(
            self.loss,
            self.rows.sizes,
            self._flat_data,
            self.unit,
            pack.padded,
            pad(start, NODES_PER_PACK),
            self.prior,
            self.min_information,
        )

    def fit_by_solver(
        self, pack: NodePack, start: np.ndarray, tolerance: float, max_iterations: int
    ) -> NodeFits:
        """Fit every node of the pack with `minimize_batch`, and wait for the result."""
        # The solver uses tiles of another size, so the nodes' rows are copied into a
        # `RegressionBatch`, and the `Tiling` lists the rows in each of its tiles. `untile` converts
        # values that are arranged in those tiles to one value per row, without the padding.
        tiling = Tiling.from_lengths(pack.lengths, pack.rows[pack.weights > 0])
        batch = RegressionBatch.gather(self.rows, tiling, self.unit)
        nodes = np.arange(len(pack))
        theta = minimize_batch(
            self.loss, batch, nodes, start, self.prior, tolerance, max_iterations
        ).coefficients
        # These are the score contributions before whitening, of shape (rows, columns).
        row_scores = tiling.untile(batch_score_contributions(self.loss, batch, theta))
        padded = pack.padded  # This adds tiles of weight 0, to give the pack a fixed shape.
        scores = np.zeros((*padded.rows.shape, batch.n_columns))  # (tiles, rows per tile, columns)
        scores[padded.weights > 0] = row_scores
        return NodeFits(theta, whiten_scores_compiled(scores.mT, padded, self.min_information))


@kernel(static=2)
def _fit_by_one_step(
    loss: Loss,
    sizes: tuple[int, ...],
    flat_data: Array,
    unit: Array,
    pack: PaddedPack,
    start: Array,
    prior: BatchPrior,
    min_information: Array,
) -> NodeFits:
    """Take one Newton step from `start` in each node, and whiten the scores after that step.

    `flat_data` is the matrix [x | y] of all training rows, flattened row by row. `start` has shape
    (NODES_PER_PACK, columns).
    """
    n_columns = sum(sizes)
    row_offsets = pack.rows * (n_columns + 1)
    # `x` has the shape (tiles, columns, rows per tile).
    tiles = TileData(
        x=gather(flat_data, row_offsets[:, None] + np.arange(n_columns)[:, None]),
        y=gather(flat_data, row_offsets + n_columns),
        weights=pack.weights,
        unit=unit,
    )

    # These are the `first` and `second` derivatives of each row's loss with respect to the linear
    # predictors.
    derivatives = tile_derivatives(loss, sizes, tiles, gather(start, pack.node_of_tile))
    # `expansion_terms` lists what each row adds to the loss and to each entry of its gradient and
    # Hessian. The step does not need the loss, so the row weights are summed in its place.
    # `sum_and_stack` sums each term over the rows of a tile, and `unpack_expansion` separates the
    # sums into the value, the gradient and the Hessian.
    _, *derivative_terms = expansion_terms(derivatives, sizes, tiles)
    sums = pack.sum_by_node(sum_and_stack([jnp.asarray(pack.weights), *derivative_terms]))
    step = _newton_step(unpack_expansion(sums, n_columns), start - prior.centre, prior.precision)

    # The first derivatives after the step are extrapolated linearly from those before it, so that
    # the loss is compiled and evaluated only once.
    predictor_changes = linear_predictors(sizes, tiles, gather(step, pack.node_of_tile))
    first_after_step = [
        sum(map(jnp.multiply, second, predictor_changes), start=first)
        for first, second in zip(derivatives.first, derivatives.second, strict=True)
    ]
    scores = score_contributions(first_after_step, sizes, tiles)
    return NodeFits(start + step, whiten_scores(scores, pack, min_information))


def _newton_step(expansion: TaylorExpansion[Array], deviation: Array, precision: AnyArray) -> Array:
    """Return each node's Newton step −H⁻¹g, limited in length, of shape (nodes, columns).

    The gradient g and the Hessian H are those of the loss plus the negative log prior. If the step
    is not finite, it is replaced by one that moves the coefficients halfway to the prior's mean.

    Args:
        expansion: the gradient and Hessian of each node's loss at its current coefficients.
        deviation: the current coefficients minus the prior's mean, of shape (nodes, columns).
        precision: the prior's precision, of shape (columns, columns).
    """
    # The matrix products are written as sums, which JAX compiles into one loop over the nodes.
    columns = range(deviation.shape[1])
    gradient = expansion.gradient + sum(deviation[:, j, None] * precision[j] for j in columns)
    # This is the inverse Cholesky factor W of the Hessian, so that H⁻¹ = WᵀW.
    factor = inverse_root_by_elimination(expansion.hessian + precision).matrix
    whitened_gradient = jnp.asarray(sum(factor[:, :, j] * gradient[:, j, None] for j in columns))
    step = -jnp.asarray(sum(factor[:, j] * whitened_gradient[:, j, None] for j in columns))
    length = jnp.sqrt(sum(jnp.square(step[:, j, None]) for j in columns))
    return jnp.where(
        jnp.isfinite(length), step * jnp.minimum(_MAX_STEP / length, 1), -deviation / 2
    )
