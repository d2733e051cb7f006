"""Whitening of the score contributions within each node of a regression tree.

Every node holds a regression, which is fitted to the node's *rows*, or observations. A row's score
contribution, or score, is the gradient of its negative log-likelihood with respect to the
coefficients of that regression. Whitening transforms these vectors to mean 0 and identity
covariance within the node. A quadratic form tᵀV⁺t in a sum t of scores with covariance V then
becomes a sum of squares, where V⁺ is a generalized inverse. That simplifies both the statistical
tests that choose the variable to split on, and the search for a split point.

Many nodes are whitened at once. Their rows are arranged in *tiles*, each of which holds a fixed
number of rows of one node, and is padded with rows of weight 0. A `PaddedPack` describes the nodes
that one call of JAX-compiled code handles. It holds the `weights` of the rows (1, or 0 for padding)
and the node of each tile (`node_of_tile`), and its `sum_by_node` adds up the tiles of each node. In
compiled code, sums over the few coefficients are written as Python loops, because the JAX compiler
(XLA) merges them into one fast loop over the rows.

`sum_and_stack` sums each of several arrays over the rows of a tile, and stacks the sums along a new
last axis. `ArrayT` stands for either a NumPy or a JAX array.
"""

from functools import reduce
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import ArrayT, Kernel, gather
from bayespp.inference.likelihood.kernels import sum_and_stack, unpack_expansion
from bayespp.trees.packs import PaddedPack

# An eigenvalue does not count towards the rank if it is below this fraction of the largest one. A
# pivot of the Gaussian elimination is compared in the same way with the largest diagonal entry.
_RELATIVE_RANK_TOLERANCE = 1e-8
# This absolute limit applies as well, for matrices that are entirely 0 up to underflow.
_ABSOLUTE_RANK_TOLERANCE = 1e-200
# A variance computed as E[s²] − E[s]² has a rounding error of up to this fraction of E[s]².
_CANCELLATION_ERROR = 1e-12


class WhitenedScores(NamedTuple, Generic[ArrayT]):
    """The whitened score contributions of the nodes of one `PaddedPack`.

    Attributes:
        scores: the scores, of shape (tiles, coefficients, rows per tile). They are 0 on padding.
        rank: the rank of each node's score covariance. The array is padded, so it can have more
            entries than there are nodes.
    """

    scores: ArrayT
    rank: ArrayT


class InverseSquareRoot(NamedTuple, Generic[ArrayT]):
    """A whitening matrix for each of several symmetric matrices V.

    Attributes:
        matrix: W, of shape (..., n, n), for which WᵀW is a generalized inverse of V.
        rank: the rank of V, of shape (...).
    """

    matrix: ArrayT
    rank: ArrayT


def whiten_scores(
    scores: Array, pack: PaddedPack, min_information: Array | float = 0.0
) -> WhitenedScores[Array]:
    """Return W (s − m) for each score s, where m and W are its node's mean and whitening matrix.

    `scores` has shape (tiles, coefficients, rows per tile). Rows of weight 0 in `pack` are ignored.
    The scores for one coefficient are dropped, which lowers the rank, if their sum of squares in
    the node is below `min_information` after their mean and the scores for the earlier coefficients
    have been regressed out.

    This function is for use inside compiled code. Elsewhere, call `whiten_scores_compiled`.
    """
    n_coefficients = scores.shape[1]
    indices = range(n_coefficients)
    columns = [scores[:, j] * pack.weights for j in indices]
    pairs = [columns[i] * columns[j] for i, j in zip(*np.tril_indices(n_coefficients), strict=True)]
    # Each node gets one vector with its number of rows, the sums of its scores, and the lower
    # triangle of the sums of their products. `unpack_expansion` splits such a vector into a number,
    # a vector and a symmetric matrix. Its name comes from its use for the value, gradient and
    # Hessian in a Taylor expansion.
    sums = pack.sum_by_node(sum_and_stack([jnp.asarray(pack.weights), *columns, *pairs]))
    _, means, second_moments = unpack_expansion(sums / jnp.maximum(sums[:, :1], 1), n_coefficients)
    covariance = second_moments - means[:, None] * means[..., None]
    rounding_error = _CANCELLATION_ERROR * sum(means[:, j] ** 2 for j in indices)
    min_variance = min_information / jnp.maximum(sums[:, 0], 1)
    inverse_root = inverse_root_by_elimination(covariance, rounding_error + min_variance)

    # `gather` is indexing without bounds checks. Here it gives each tile the values of its node.
    tile_matrices = gather(inverse_root.matrix, pack.node_of_tile)
    tile_means = gather(means, pack.node_of_tile)
    centred = [columns[j] - tile_means[:, j, None] * pack.weights for j in indices]
    whitened = sum(tile_matrices[:, :, j, None] * centred[j][:, None] for j in indices)
    return WhitenedScores(jnp.asarray(whitened), inverse_root.rank)


# `Kernel` applies `jax.jit`, and converts the results to NumPy.
whiten_scores_compiled = Kernel(whiten_scores)


def inverse_root_by_elimination(
    matrices: Array, rounding_error: Array | float = 0.0
) -> InverseSquareRoot[Array]:
    """Compute the inverse Cholesky factors of many small symmetric matrices, in compiled code.

    Gaussian elimination on [V | I], with each pivot row divided by the square root of its pivot,
    leaves the inverse factor in the right half. A negligible pivot gives a row of zeros and lowers
    the rank. A negative pivot is scaled by its absolute value, so that WᵀW is positive semidefinite
    even if V is not.

    Args:
        matrices: the matrices V, of shape (matrices, n, n).
        rounding_error: the error in the entries of each matrix. It is added to the threshold below
            which a pivot is negligible.
    """
    n_matrices, n, _ = matrices.shape
    max_diagonal = reduce(jnp.maximum, (jnp.abs(matrices[:, j, j]) for j in range(n)))
    min_pivot = _RELATIVE_RANK_TOLERANCE * max_diagonal + rounding_error + _ABSOLUTE_RANK_TOLERANCE

    def eliminate(system: Array, j: Array) -> tuple[Array, Array]:
        """Eliminate with pivot j, and return the reduced system and row j of W."""
        row = system[j]  # (2n, matrices)
        row = row * jnp.where(jnp.abs(row[j]) > min_pivot, jax.lax.rsqrt(jnp.abs(row[j])), 0)
        return system - (row[:n] * jnp.sign(row[j]))[:, None] * row, row[n:]

    identity = jnp.broadcast_to(jnp.eye(n)[..., None], (n, n, n_matrices))
    # The axis that indexes the matrices goes last, because XLA vectorizes along the last axis.
    system = jnp.hstack([matrices.transpose(1, 2, 0), identity])
    _, root_rows = jax.lax.scan(eliminate, system, jnp.arange(n))
    inverse_root = root_rows.transpose(2, 0, 1)
    return InverseSquareRoot(inverse_root, rank=(inverse_root != 0).any(2).sum(1))


def inverse_root_by_eigendecomposition(covariance: np.ndarray) -> InverseSquareRoot[np.ndarray]:
    """Return W = Λ^(−1/2) Uᵀ for covariance matrices U Λ Uᵀ of shape (..., n, n), using NumPy.

    The rows of W that belong to negligible eigenvalues are 0.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    relative_limit = _RELATIVE_RANK_TOLERANCE * eigenvalues.max(-1, keepdims=True)
    is_nonzero = eigenvalues > np.maximum(relative_limit, _ABSOLUTE_RANK_TOLERANCE)
    factors = is_nonzero / np.sqrt(np.where(is_nonzero, eigenvalues, 1))
    matrix = np.swapaxes(eigenvectors, -1, -2) * factors[..., None]
    return InverseSquareRoot(matrix, rank=is_nonzero.sum(-1))
