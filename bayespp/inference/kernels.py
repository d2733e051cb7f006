"""The loss, gradient and Hessian of weighted regressions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import elementwise, kernel, pad
from bayespp.arrays import starts_of
from bayespp.inference.batch import TILE, Batch, Rows, slices
from bayespp.inference.loss import Loss

TILES_A_CALL = 256
WIDEST_FUSED = 8  # beyond this, matrix products beat one fused loop for each Hessian entry

Expansion = tuple[np.ndarray, np.ndarray, np.ndarray]
Evaluate = Callable[[np.ndarray, np.ndarray], Expansion]  # (coefficients, problems)


def weighted_sums(
    loss: Loss, sizes: tuple[int, ...], x: Array, y: Array, weights: Array, unit: Array, theta: Array
) -> Array:
    """Sums along the last axis: the loss, the gradient, and the Hessian's lower triangle.

    The second last axis of `x`, and the last of `theta`, run over the columns.
    """
    owner = np.repeat(np.arange(len(sizes)), sizes)
    columns = [x[..., j, :] for j in range(len(owner))]
    terms = [column * theta[..., j, None] for j, column in enumerate(columns)]
    eta = [sum(terms[part], jnp.zeros_like(y)) for part in slices(sizes)]
    value, *derivatives = loss.expansion(y, unit[..., None], *eta)
    first, second = derivatives[: len(sizes)], derivatives[len(sizes) :]
    summands = [value, *(first[k] * column for k, column in zip(owner, columns, strict=True))]
    for i, j in zip(*np.tril_indices(len(owner)), strict=True):
        summands.append(second[owner[i] * len(sizes) + owner[j]] * columns[i] * columns[j])
    ones = jnp.ones(y.shape[-1])  # XLA's CPU backend multiplies faster than it reduces
    return jnp.stack([(summand * weights) @ ones for summand in summands], axis=-1)


_tile_sums = kernel(static=2)(weighted_sums)


def unpack(sums: np.ndarray, width: int) -> Expansion:
    hessian = np.empty((len(sums), width, width))
    lower = np.tril_indices(width)
    hessian[:, *lower] = hessian[:, *lower[::-1]] = sums[:, 1 + width :]
    return sums[:, 0], sums[:, 1 : 1 + width], hessian


def batch_evaluator(loss: Loss, batch: Batch) -> Evaluate:
    tiling, width = batch.tiling, batch.x.shape[1]

    def fused(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        counts = tiling.counts[problems]
        length = -(-counts.sum() // TILES_A_CALL) * TILES_A_CALL
        tiles = pad(tiling.tiles_of(problems), length).reshape(-1, TILES_A_CALL)
        owners = pad(np.repeat(np.arange(len(problems)), counts), length).reshape(tiles.shape)
        unit, arrays = batch.unit[problems], (batch.x, batch.y, tiling.weights)
        sums = [
            _tile_sums(loss, batch.sizes, *(a.take(some, 0) for a in arrays), unit[own], theta[own])
            for some, own in zip(tiles, owners, strict=True)
        ]
        return unpack(np.add.reduceat(np.vstack(sums)[: counts.sum()], starts_of(counts)), width)

    def one_by_one(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        results = [
            wide_evaluator(loss, *batch.problem(index), batch.unit[index])(own[None], problems)
            for index, own in zip(problems, theta, strict=True)
        ]
        value, gradient, hessian = map(np.concatenate, zip(*results, strict=True))
        return value, gradient, hessian

    return fused if width <= WIDEST_FUSED else one_by_one


def wide_evaluator(loss: Loss, rows: Rows, weights: np.ndarray | float, unit: float) -> Evaluate:
    """For one problem with many columns: derivatives by row, then matrix products."""
    parts, width = slices(rows.sizes), rows.x.shape[1]
    blocks = [_sparse_if_mostly_zero(rows.x[:, part]) for part in parts]

    def evaluate(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        eta = [block @ theta[0, part] for block, part in zip(blocks, parts, strict=True)]
        hessian = np.empty((width, width))
        with np.errstate(all="ignore"):  # a step too far is not finite, and is then shortened
            by_row = elementwise(Loss.packed_expansion, loss, rows.y, unit, *eta) * weights
            gradient = np.concatenate([by_row[1 + k] @ block for k, block in enumerate(blocks)])
            for i, j in zip(*np.tril_indices(len(parts)), strict=True):
                product = (blocks[i].T * by_row[1 + (i + 1) * len(parts) + j]) @ blocks[j]
                hessian[parts[i], parts[j]] = product.toarray() if hasattr(product, "nnz") else product
                hessian[parts[j], parts[i]] = hessian[parts[i], parts[j]].T
            return by_row[:1].sum(axis=1), gradient[None], hessian[None]

    return evaluate


def _sparse_if_mostly_zero(x: np.ndarray) -> Any:
    if x.shape[1] < 2 * TILE or np.count_nonzero(x) > 0.05 * x.size:
        return np.ascontiguousarray(x)
    from scipy.sparse import csr_array

    return csr_array(x)


def tile_scores(loss: Loss, batch: Batch, theta: np.ndarray) -> np.ndarray:
    """Each row's gradient of the loss, of shape (tiles, columns, TILE), unweighted."""
    owner = batch.tiling.owner
    eta = [np.einsum("tjs,tj->ts", batch.x[:, part], theta[owner, part]) for part in slices(batch.sizes)]
    slopes = elementwise(Loss.slopes, loss, batch.y, batch.unit[owner, None], *eta)[1:]
    return batch.x * np.repeat(slopes, batch.sizes, axis=0).transpose(1, 0, 2)
