"""The loss, gradient and Hessian of weighted regressions with respect to their coefficients.

A distributional regression has several linear predictors (location, log scale and any shape
parameters). The design matrix holds their columns side by side, `sizes` gives the number of columns
of each, and `theta` is the vector of all coefficients. Each row is one observation. If it has the
weight w and the loss ℓ, and column i belongs to the linear predictor η[k(i)], then the chain rule
gives these sums over the rows:

    gradient[i] = Σ w · ∂ℓ/∂η[k(i)] · x[i]
    hessian[i, j] = Σ w · ∂²ℓ/∂η[k(i)]∂η[k(j)] · x[i] · x[j]

This module uses the following terms:

- A *problem* is one regression, and a *batch* is a set of problems that are solved together.
- A *tile* holds a fixed number of rows of one problem, padded with rows of weight 0. A batch's
  `tiling` holds the row weights, and records which consecutive tiles belong to each problem.
- A *kernel* is a function that JAX compiles. Its compiler, XLA, does so anew for every array shape,
  so each call receives the same number of tiles.
- The *expansion* of a loss is its second-order Taylor expansion: its value, gradient and Hessian.
  Its *packed* form is one array whose last axis holds the value, the gradient, and the lower
  triangle of the Hessian row by row. One array is faster to sum than three.

With few columns, a kernel computes all sums in a single loop over the rows. With many columns,
`WideProblem` uses matrix products instead.

A `Loss` computes ℓ, which is the negative log-likelihood or the continuous ranked probability score
(CRPS). The argument `unit` is the size of a typical residual in the problem. The CRPS is divided by
it, and a penalty keeps the distribution's scale above a tiny fraction of it. `loss.family` is the
parametric family of distributions of the observed variable, which is called the response.

The code writes η as `eta`, and "predictor" always means a linear predictor.
`predictor_slices(sizes)` gives the slice of columns of each linear predictor. `ArrayT` stands for
either a NumPy or a JAX array.
"""

import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import TYPE_CHECKING, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.arrays import starts_from_lengths
from bayespp.compiled import AnyArray, ArrayT, Kernel
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import (
    TILE_SIZE,
    RegressionBatch,
    RegressionData,
    predictor_slices,
)
from bayespp.inference.likelihood.loss import Loss, LossDerivatives, row_derivatives, row_gradients

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many columns, all sums are computed in one (fused) loop over the rows. With more
# columns, matrix products are faster.
MAX_FUSED_COLUMNS = 8
# Up to this many columns, the Hessian of a tile is no larger than its design matrix.
_MAX_TILE_PRODUCT_COLUMNS = TILE_SIZE
# The number of tiles in one call of a kernel. The decision trees in `bayespp.trees` evaluate the
# loss on the same number of rows per call, so that JAX traces its derivatives only once for both.
_TILES_PER_CALL = 512
# The columns of a linear predictor are stored as a sparse matrix if there are at least this many,
# and if at most this fraction of their entries is not 0.
_MIN_SPARSE_COLUMNS = 64
_MAX_SPARSE_DENSITY = 0.05


class TaylorExpansion(NamedTuple, Generic[ArrayT]):
    """The total loss of each problem, with its derivatives with respect to the coefficients.

    Attributes:
        value: the loss, of shape (problems,).
        gradient: its gradient, of shape (problems, columns).
        hessian: its Hessian, of shape (problems, columns, columns).
    """

    value: ArrayT
    gradient: ArrayT
    hessian: ArrayT


# A function that takes coefficients of shape (problems, columns) and the indices of the problems
# that they belong to, and returns the expansion of those problems' losses at those coefficients.
ExpansionFunction = Callable[[np.ndarray, np.ndarray], TaylorExpansion[np.ndarray]]


def packed_length(n_columns: int) -> int:
    """Return the length of the last axis of a packed expansion."""
    return 1 + n_columns + n_columns * (n_columns + 1) // 2


def unpack_expansion(packed: ArrayT, n_columns: int) -> TaylorExpansion[ArrayT]:
    """Split an array of shape (problems, packed length) into value, gradient and full Hessian."""
    return TaylorExpansion(
        value=packed[:, 0],
        gradient=packed[:, 1 : 1 + n_columns],
        hessian=packed[:, _packed_hessian_indices(n_columns)],
    )


@cache
def _packed_hessian_indices(n_columns: int) -> np.ndarray:
    """Return the index of each Hessian entry in the packed form, of shape (columns, columns)."""
    lower = np.zeros((n_columns, n_columns), dtype=int)
    lower[np.tril_indices(n_columns)] = np.arange(1 + n_columns, packed_length(n_columns))
    # The upper triangle is 0, so the maximum mirrors the lower one into it.
    return np.maximum(lower, lower.T)


class TileData(NamedTuple):
    """The data that one call of a kernel receives. For a single tile, the first axis is absent.

    Attributes:
        x: the design matrix, of shape (tiles, columns, rows).
        y: the response, of shape (tiles, rows).
        weights: the row weights, of shape (tiles, rows).
        unit: the size of a typical residual in each tile's problem, of shape (tiles,), or one
            value for all tiles.
    """

    x: AnyArray
    y: AnyArray
    weights: AnyArray
    unit: AnyArray


# The functions from here to `sum_terms` run inside kernels. In all of them, `theta` holds separate
# coefficients for each tile, and has shape (tiles, columns).


def linear_predictors(sizes: tuple[int, ...], tiles: TileData, theta: Array) -> list[Array]:
    """Return the linear predictors, each of shape (tiles, rows)."""
    # Unlike a matrix product, an explicit sum lets XLA merge this into the loop for the loss.
    terms = [theta[..., j, None] * tiles.x[..., j, :] for j in range(sum(sizes))]
    zero = [jnp.zeros_like(terms[0])]  # This is the log scale of a family that has no scale.
    return [reduce(operator.add, terms[columns] or zero) for columns in predictor_slices(sizes)]


def tile_derivatives(
    loss: Loss, sizes: tuple[int, ...], tiles: TileData, theta: Array
) -> LossDerivatives:
    """Return each row's loss and its derivatives with respect to the linear predictors.

    The result has the attributes `value`, `first[k]` and `second[j][k]`, for predictors j and k.
    """
    eta = linear_predictors(sizes, tiles, theta)
    y, unit, *eta = jnp.broadcast_arrays(tiles.y, tiles.unit[..., None], *eta)
    # With flat inputs, JAX traces the derivatives only once for all kernels that have the same
    # total number of rows.
    flat_eta = (predictor.ravel() for predictor in eta)
    flat = _jitted_derivatives(loss, y.ravel(), unit.ravel(), *flat_eta)
    return jax.tree.map(lambda array: array.reshape(y.shape), flat)


def expansion_terms(
    derivatives: LossDerivatives, sizes: tuple[int, ...], tiles: TileData
) -> list[Array]:
    """Return what each row adds to the packed expansion, as one (tiles, rows) array per entry."""
    predictor = _predictor_of_column(sizes)
    columns = [tiles.x[..., j, :] for j in range(sum(sizes))]
    gradient = [derivatives.first[k] * column for k, column in zip(predictor, columns, strict=True)]
    hessian = [
        derivatives.second[predictor[i]][predictor[j]] * columns[i] * columns[j]
        for i, j in zip(*np.tril_indices(len(columns)), strict=True)
    ]
    return [term * tiles.weights for term in (derivatives.value, *gradient, *hessian)]


def packed_expansions(loss: Loss, sizes: tuple[int, ...], tiles: TileData, theta: Array) -> Array:
    """Return the packed expansion of each tile's loss, of shape (tiles, packed length)."""
    derivatives = tile_derivatives(loss, sizes, tiles, theta)
    return sum_and_stack(expansion_terms(derivatives, sizes, tiles))


def score_contributions(
    first_derivatives: list[Array], sizes: tuple[int, ...], tiles: TileData
) -> Array:
    """Return each row's term of the gradient, of shape (tiles, columns, rows).

    "Score" has its statistical meaning of a gradient here, and does not refer to a forecast score.
    `first_derivatives` are those of the loss with respect to each linear predictor. Terms that are
    not finite are set to 0.
    """
    weighted = [derivative * tiles.weights for derivative in first_derivatives]
    scores = jnp.stack([weighted[k] for k in _predictor_of_column(sizes)], axis=1) * tiles.x
    return jnp.where(jnp.isfinite(scores), scores, 0.0)


def _score_contributions_at(
    loss: Loss, sizes: tuple[int, ...], tiles: TileData, theta: Array
) -> Array:
    """Return the `score_contributions` at the coefficients `theta`."""
    eta = linear_predictors(sizes, tiles, theta)
    _, first_derivatives = loss.value_and_gradient(tiles.y, tiles.unit[..., None], *eta)
    return score_contributions(first_derivatives, sizes, tiles)


def sum_and_stack(terms: list[Array]) -> Array:
    """Sum each array along its last axis, and stack the sums along a new last axis."""
    return jnp.stack(sum_terms(terms), axis=-1)


def sum_terms(terms: list[Array]) -> list[Array]:
    """Sum each of several arrays of equal shape along its last axis.

    XLA turns this joint reduction into one loop, which compiles and runs much faster than a
    separate loop for each array.
    """
    zeros = [0.0] * len(terms)
    return jax.lax.reduce(terms, zeros, partial(jax.tree.map, operator.add), [terms[0].ndim - 1])


def _predictor_of_column(sizes: tuple[int, ...]) -> np.ndarray:
    """Return the index of the linear predictor that each column belongs to."""
    return np.repeat(np.arange(len(sizes)), sizes)


_jitted_derivatives = jax.jit(Loss.derivatives, static_argnums=0)
# `Kernel(f, static=n)` applies `jax.jit` to `f`, with the first n arguments static.
_expansion_kernel = Kernel(packed_expansions, static=2)
_score_kernel = Kernel(_score_contributions_at, static=2)


def batch_evaluator(loss: Loss, batch: RegressionBatch) -> ExpansionFunction:
    """Return a function that computes the loss, gradient and Hessian of problems in the batch."""
    if batch.n_columns <= MAX_FUSED_COLUMNS:
        return partial(_expansions_by_kernel, loss, batch)
    # `has_link_scale` is true if the response is a category, a count or a compass direction. The
    # families for categories and compass directions have so many linear predictors that even a few
    # regressors give too many columns for the kernel. A random forest with a regression in each
    # node solves thousands of such problems with a few rows each.
    if loss.family.has_link_scale and batch.n_columns <= _MAX_TILE_PRODUCT_COLUMNS:
        return partial(_expansions_by_tile_products, loss, batch)
    return partial(_expansions_by_matrix_products, loss, batch)


def _expansions_by_kernel(
    loss: Loss, batch: RegressionBatch, theta: np.ndarray, problems: np.ndarray
) -> TaylorExpansion[np.ndarray]:
    """Compute the expansion of every tile in compiled code, and sum the tiles of each problem."""
    by_tile = _run_on_tiles(_expansion_kernel, loss, batch, theta, problems)
    # `starts_from_lengths` gives the position in `by_tile` of each problem's first tile.
    by_problem = np.add.reduceat(by_tile, starts_from_lengths(batch.tiling.tile_counts[problems]))
    return unpack_expansion(by_problem, batch.n_columns)


def _expansions_by_tile_products(
    loss: Loss, batch: RegressionBatch, theta: np.ndarray, problems: np.ndarray
) -> TaylorExpansion[np.ndarray]:
    """Compute the expansions of all problems together, by small matrix products in each tile."""
    tiling, slices = batch.tiling, predictor_slices(batch.sizes)
    predictor = _predictor_of_column(batch.sizes)
    tiles, tile_counts = tiling.tiles_of(problems), tiling.tile_counts[problems]
    theta_rows = np.repeat(np.arange(len(problems)), tile_counts)

    def expand(start: int) -> TaylorExpansion[np.ndarray]:
        """Return the expansion of each of up to `_TILES_PER_CALL` tiles."""
        chunk = slice(start, start + _TILES_PER_CALL)
        x, y, weights = (array[tiles[chunk]] for array in (batch.x, batch.y, tiling.weights))
        coefficients = theta[theta_rows[chunk]]
        eta = [
            np.einsum("tjs,tj->ts", x[:, part], coefficients[:, part]).ravel() for part in slices
        ]
        unit = np.repeat(batch.unit[problems[theta_rows[chunk]]], TILE_SIZE)
        value, first, second = (
            array.reshape(*array.shape[:-1], *y.shape) * weights
            for array in row_derivatives(loss, y.ravel(), unit, eta)
        )
        # Each linear predictor gives the rows of the Hessian that belong to its columns.
        hessian_rows = [
            x[:, part] @ (second[k, predictor].swapaxes(0, 1) * x).mT
            for k, part in enumerate(slices)
        ]
        gradient = np.vecdot(first[predictor].swapaxes(0, 1), x)
        return TaylorExpansion(value.sum(axis=1), gradient, np.concatenate(hessian_rows, axis=1))

    with np.errstate(all="ignore"):  # The optimizer rejects coefficients that cause an overflow.
        by_tile = array_tuples.concatenate(list(map(expand, range(0, len(tiles), _TILES_PER_CALL))))
        starts = starts_from_lengths(tile_counts)
        return TaylorExpansion(*(np.add.reduceat(array, starts) for array in by_tile))


def _expansions_by_matrix_products(
    loss: Loss, batch: RegressionBatch, theta: np.ndarray, problems: np.ndarray
) -> TaylorExpansion[np.ndarray]:
    """Compute the expansions of problems with many columns, one problem after another."""
    expansions = []
    for index, coefficients in zip(problems, theta, strict=True):
        # `data` holds the design matrix `x`, the response `y` and the `sizes` of one problem.
        data, weights = batch.problem(index)
        expansions.append(WideProblem(data, weights).expand(loss, batch.unit[index], coefficients))
    # This joins the values, the gradients and the Hessians along the axis of problems.
    return array_tuples.concatenate(expansions)


def batch_score_contributions(loss: Loss, batch: RegressionBatch, theta: np.ndarray) -> np.ndarray:
    """Return each row's term of the gradient of its problem, of shape (tiles, columns, rows).

    `theta` has shape (problems, columns), and covers all problems of the batch. Derivatives that
    are not finite are set to 0.
    """
    if batch.n_columns <= MAX_FUSED_COLUMNS:
        return _run_on_tiles(_score_kernel, loss, batch, theta, np.arange(len(theta)))
    problem_of_tile = batch.tiling.problem_of_tile
    eta = [
        np.einsum("tjs,tj->ts", batch.x[:, columns], theta[problem_of_tile, columns])
        for columns in predictor_slices(batch.sizes)
    ]
    # `row_gradients` evaluates the loss and its `first` derivatives on NumPy arrays.
    first_derivatives = row_gradients(loss, batch.y, batch.unit[problem_of_tile, None], eta).first
    weighted = np.nan_to_num(first_derivatives * batch.tiling.weights, posinf=0.0, neginf=0.0)
    return batch.x * np.repeat(weighted, batch.sizes, axis=0).transpose(1, 0, 2)


def _run_on_tiles(
    tile_kernel: Kernel, loss: Loss, batch: RegressionBatch, theta: np.ndarray, problems: np.ndarray
) -> np.ndarray:
    """Run a kernel on all tiles of the given problems, and return its result for each tile.

    `problems` is in increasing order, and `theta` has one row for each of its entries.
    """
    tiling = batch.tiling
    tiles = tiling.tiles_of(problems)
    theta_row_of_tile = np.repeat(np.arange(len(problems)), tiling.tile_counts[problems])
    unit = batch.unit[problems]

    def call_arguments(start: int) -> tuple[Loss, tuple[int, ...], TileData, np.ndarray]:
        """Return the arguments of one call. The last call is padded by repeating the last tile."""
        positions = np.minimum(np.arange(start, start + _TILES_PER_CALL), len(tiles) - 1)
        is_full = start + _TILES_PER_CALL <= len(tiles)
        index = _as_slice_if_consecutive(tiles[positions]) if is_full else tiles[positions]
        theta_rows = theta_row_of_tile[positions]
        data = TileData(batch.x[index], batch.y[index], tiling.weights[index], unit[theta_rows])
        return loss, batch.sizes, data, theta[theta_rows]

    calls = map(call_arguments, range(0, len(tiles), _TILES_PER_CALL))
    # `each` calls the kernel once per tuple of arguments, and returns the list of results.
    return np.concatenate(tile_kernel.each(calls))[: len(tiles)]


def _as_slice_if_consecutive(indices: np.ndarray) -> np.ndarray | slice:
    """Replace strictly increasing indices by a slice if they have no gaps, to avoid a copy."""
    is_consecutive = indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_consecutive else indices


class WideProblem:
    """One problem with many columns, whose gradient and Hessian are computed by matrix products.

    Attributes:
        y: the response, of shape (rows,).
        weights: the row weights, of shape (rows,), or one weight for all rows.
        column_slices: the columns of each linear predictor.
        matrices: the dense or sparse design matrix of each linear predictor.
    """

    def __init__(self, data: RegressionData, weights: np.ndarray | float = 1.0) -> None:
        self.y = data.y
        self.weights = weights
        self.column_slices = predictor_slices(data.sizes)
        self.matrices = [
            _sparse_if_mostly_zero(data.x[:, columns]) for columns in self.column_slices
        ]

    def expand(
        self, loss: Loss, unit: np.ndarray | float, theta: np.ndarray
    ) -> TaylorExpansion[np.ndarray]:
        """Return the expansion (loss, gradient and Hessian), each with a first axis of length 1.

        `theta` has shape (columns,), and `unit` is the size of a typical residual.
        """
        eta = [
            x @ theta[columns] for x, columns in zip(self.matrices, self.column_slices, strict=True)
        ]
        # If the optimizer tries coefficients that are too extreme, the results are not finite, and
        # it rejects those coefficients.
        with np.errstate(all="ignore"):
            derivatives = row_derivatives(loss, self.y, unit, eta)
            return TaylorExpansion(
                value=(derivatives.value * self.weights).sum(keepdims=True),
                gradient=self._gradient(derivatives.first)[None],
                hessian=self._hessian(derivatives.second)[None],
            )

    def _gradient(self, first: np.ndarray) -> np.ndarray:
        """Compute the gradient from first derivatives of shape (predictors, rows)."""
        weighted = first * self.weights
        return np.concatenate(
            [derivative @ x for derivative, x in zip(weighted, self.matrices, strict=True)]
        )

    def _hessian(self, second: np.ndarray) -> np.ndarray:
        """Compute the Hessian from second derivatives of shape (predictors, predictors, rows)."""
        slices = self.column_slices
        n_columns = slices[-1].stop
        hessian = np.empty((n_columns, n_columns))
        for i, j in zip(*np.tril_indices(len(slices)), strict=True):
            product = (self.matrices[i].T * (second[i, j] * self.weights)) @ self.matrices[j]
            block = product if isinstance(product, np.ndarray) else product.toarray()
            hessian[slices[i], slices[j]] = block
            hessian[slices[j], slices[i]] = block.T
        return hessian


def _sparse_if_mostly_zero(x: np.ndarray) -> "np.ndarray | csr_array":
    """Return `x` as a sparse matrix if it has many columns and is mostly 0, or else as dense."""
    if x.shape[1] < _MIN_SPARSE_COLUMNS or np.count_nonzero(x) > _MAX_SPARSE_DENSITY * x.size:
        return np.ascontiguousarray(x)
    from scipy.sparse import csr_array

    return csr_array(x)
