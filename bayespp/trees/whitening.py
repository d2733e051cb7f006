"""Giving each node's scores mean 0 and unit covariance, in NumPy or inside a kernel."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import ArrayT
from bayespp.inference.batch import Tiling
from bayespp.inference.kernels import sum_rows

_LEAST_SHARE = 1e-8  # of the variance, below which a direction does not count
_LEAST_VARIANCE = 1e-200


class Whitened(NamedTuple, Generic[ArrayT]):
    scores: ArrayT  # (tiles, columns, TILE); 0 on padding
    rank: ArrayT  # (nodes,)


class InverseRoot(NamedTuple, Generic[ArrayT]):
    """W with WᵀW a generalised inverse of V, and the rank of V."""

    matrix: ArrayT  # (…, columns, columns)
    rank: ArrayT  # (…)


class Algebra(NamedTuple, Generic[ArrayT]):
    """Operations on many tiny matrices, for which NumPy and XLA each have their own quick way."""

    xp: ModuleType
    row_products: Callable[[ArrayT, ArrayT], ArrayT]  # a bᵀ, tile by tile
    matmul: Callable[[ArrayT, ArrayT], ArrayT]  # a b, tile by tile
    inverse_root: Callable[[ArrayT], InverseRoot[ArrayT]]


def whiten(
    algebra: Algebra[ArrayT],
    scores: ArrayT,
    weights: ArrayT,
    owner: ArrayT,
    by_node: Callable[[ArrayT], ArrayT],
) -> Whitened[ArrayT]:
    """`weights` (tiles, TILE) are 1, or 0 on padding. `by_node` adds tiles up by their `owner`."""
    xp = algebra.xp
    sizes = xp.maximum(by_node(weights @ xp.ones(weights.shape[1])), 1)[:, None, None]
    mean = by_node(algebra.row_products(scores, weights[:, None])) / sizes  # (nodes, columns, 1)
    centred = (scores - mean[owner]) * weights[:, None]
    covariance = by_node(algebra.row_products(centred, centred)) / sizes
    root = algebra.inverse_root(covariance)
    return Whitened(algebra.matmul(root.matrix[owner], centred), root.rank)


def whiten_tiles(scores: np.ndarray, tiling: Tiling) -> Whitened[np.ndarray]:
    """`whiten` in NumPy."""
    return whiten(NUMPY, scores, tiling.weights, tiling.owner, tiling.total)


def eigen_root(covariance: np.ndarray) -> InverseRoot[np.ndarray]:
    values, axes = np.linalg.eigh(covariance)
    kept = values > np.maximum(_LEAST_SHARE * values.max(-1, keepdims=True), _LEAST_VARIANCE)
    factors = kept / np.sqrt(np.where(kept, values, 1))
    return InverseRoot(np.swapaxes(axes, -1, -2) * factors[..., None], kept.sum(-1))


def gram_schmidt_root(matrices: Array) -> InverseRoot[Array]:
    """Unrolled over the columns, so that XLA runs along the nodes. Negative pivots flip."""
    count, width, _ = matrices.shape
    rank = jnp.zeros(count, dtype=int)
    rows: list[Array] = []  # each (nodes, columns)
    for j in range(width):
        column = matrices[:, j]
        overlaps = ((earlier * column).sum(1, keepdims=True) * earlier for earlier in rows)
        # `0 * column` and plain zeros round differently under XLA, and seeded trees follow that.
        row = jnp.eye(width)[j] - sum(overlaps, 0 * column)
        pivot = jnp.abs((row * column).sum(1, keepdims=True))
        kept = pivot > _LEAST_SHARE * jnp.abs(matrices[:, j, j, None]) + _LEAST_VARIANCE
        rows.append(row * kept / jnp.sqrt(jnp.where(kept, pivot, 1.0)))
        rank += kept[:, 0]
    return InverseRoot(jnp.stack(rows, axis=1), rank)


def _fused_row_products(a: Array, b: Array) -> Array:
    return sum_rows(a[:, :, None] * b[:, None])


def _fused_matmul(a: Array, b: Array) -> Array:
    return reduce(operator.add, (a[:, :, j, None] * b[:, None, j] for j in range(b.shape[1])))


NUMPY: Algebra[np.ndarray] = Algebra(np, partial(np.einsum, "tis,tjs->tij"), np.matmul, eigen_root)
COMPILED: Algebra[Array] = Algebra(jnp, _fused_row_products, _fused_matmul, gram_schmidt_root)
