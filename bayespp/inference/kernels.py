"""The loss, gradient and Hessian of weighted regressions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.arrays import starts_of
from bayespp.compiled import Kernel, elementwise
from bayespp.inference.batch import TILE, Batch, Rows, slices
from bayespp.inference.loss import Loss

TILES_A_CALL = 256
WIDEST_FUSED = 8  # beyond this, matrix products beat one fused loop for each Hessian entry

Expansion = tuple[np.ndarray, np.ndarray, np.ndarray]
Evaluate = Callable[[np.ndarray, np.ndarray], Expansion]  # (coefficients, problems)


def _linear_predictors(sizes: tuple[int, ...], x: Array, theta: Array) -> list[Array]:
    """The second last axis of `x`, and the last of `theta`, run over the columns."""
    terms = [x[..., j, :] * theta[..., j, None] for j in range(sum(sizes))]
    return [sum(terms[part][1:], terms[part][0]) for part in slices(sizes)]


def weighted_sums(
    loss: Loss,
    sizes: tuple[int, ...],
    x: Array,
    y: Array,
    weights: Array,
    unit: Array,
    theta: Array,
) -> Array:
    """Sums along the last axis: the loss, the gradient, and the Hessian's lower triangle."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    columns = [x[..., j, :] for j in range(len(owner))]
    value, *derivatives = loss.expansion(y, unit[..., None], *_linear_predictors(sizes, x, theta))
    first, second = derivatives[: len(sizes)], derivatives[len(sizes) :]
    summands = [value, *(first[k] * column for k, column in zip(owner, columns, strict=True))]
    for i, j in zip(*np.tril_indices(len(owner)), strict=True):
        summands.append(second[owner[i] * len(sizes) + owner[j]] * columns[i] * columns[j])
    ones = jnp.ones(y.shape[-1])  # XLA's CPU backend multiplies faster than it reduces
    return jnp.stack([(summand * weights) @ ones for summand in summands], axis=-1)


def row_scores(
    loss: Loss,
    sizes: tuple[int, ...],
    x: Array,
    y: Array,
    weights: Array,
    unit: Array,
    theta: Array,
) -> Array:
    slopes = loss.slopes(y, unit[:, None], *_linear_predictors(sizes, x, theta))[1:] * weights
    scores = x * jnp.stack([slopes[k] for k in np.repeat(np.arange(len(sizes)), sizes)], axis=1)
    return jnp.where(jnp.isfinite(scores), scores, 0.0)


_tile_sums, _tile_scores = Kernel(weighted_sums, static=2), Kernel(row_scores, static=2)


def _by_tile(
    call: Kernel, loss: Loss, batch: Batch, theta: np.ndarray, problems: np.ndarray
) -> np.ndarray:
    """Run a tile kernel over the tiles of some problems, a fixed number of tiles a call."""
    tiling = batch.tiling
    tiles, counts = tiling.tiles_of(problems), tiling.counts[problems]
    slots = np.minimum(np.arange(-(-len(tiles) // TILES_A_CALL) * TILES_A_CALL), len(tiles) - 1)
    tiles, owners = tiles[slots], np.repeat(np.arange(len(problems)), counts)[slots]
    arrays, unit, theta = (
        (batch.x, batch.y, tiling.weights),
        batch.unit[problems][owners],
        theta[owners],
    )

    def arguments(at: int) -> tuple[Any, ...]:
        some = slice(at, at + TILES_A_CALL)
        in_order = (
            tiles[some][-1] - tiles[at] == TILES_A_CALL - 1 and at + TILES_A_CALL <= counts.sum()
        )
        chosen = slice(tiles[at], tiles[at] + TILES_A_CALL) if in_order else tiles[some]
        return loss, batch.sizes, *(array[chosen] for array in arrays), unit[some], theta[some]

    return np.concatenate(call.each(map(arguments, range(0, len(tiles), TILES_A_CALL))))[
        : counts.sum()
    ]


def unpack(sums: np.ndarray, width: int) -> Expansion:
    hessian = np.empty((len(sums), width, width))
    lower = np.tril_indices(width)
    hessian[:, *lower] = hessian[:, *lower[::-1]] = sums[:, 1 + width :]
    return sums[:, 0], sums[:, 1 : 1 + width], hessian


def batch_evaluator(loss: Loss, batch: Batch) -> Evaluate:
    tiling, width = batch.tiling, batch.x.shape[1]

    def fused(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        sums = _by_tile(_tile_sums, loss, batch, theta, problems)
        return unpack(np.add.reduceat(sums, starts_of(tiling.counts[problems])), width)

    def one_by_one(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        results = [
            wide_evaluator(loss, *batch.problem(index), batch.unit[index])(own[None], problems)
            for index, own in zip(problems, theta, strict=True)
        ]
        value, gradient, hessian = map(np.concatenate, zip(*results, strict=True))
        return value, gradient, hessian

    return fused if width <= WIDEST_FUSED else one_by_one


def wide_evaluator(
    loss: Loss, rows: Rows, weights: np.ndarray | float, unit: np.ndarray | float
) -> Evaluate:
    """For one problem with many columns: derivatives by row, then matrix products."""
    parts, width = slices(rows.sizes), rows.x.shape[1]
    blocks = [sparse_if_mostly_zero(rows.x[:, part]) for part in parts]

    def evaluate(theta: np.ndarray, problems: np.ndarray) -> Expansion:
        eta = [block @ theta[0, part] for block, part in zip(blocks, parts, strict=True)]
        hessian = np.empty((width, width))
        with np.errstate(all="ignore"):  # a step too far is not finite, and is then shortened
            by_row = elementwise(Loss.packed_expansion, loss, rows.y, unit, *eta) * weights
            gradient = np.concatenate([by_row[1 + k] @ block for k, block in enumerate(blocks)])
            for i, j in zip(*np.tril_indices(len(parts)), strict=True):
                product = (blocks[i].T * by_row[1 + (i + 1) * len(parts) + j]) @ blocks[j]
                hessian[parts[i], parts[j]] = (
                    product.toarray() if hasattr(product, "nnz") else product
                )
                hessian[parts[j], parts[i]] = hessian[parts[i], parts[j]].T
            return by_row[:1].sum(axis=1), gradient[None], hessian[None]

    return evaluate


def sparse_if_mostly_zero(x: np.ndarray) -> Any:
    if x.shape[1] < 2 * TILE or np.count_nonzero(x) > 0.05 * x.size:
        return np.ascontiguousarray(x)
    from scipy.sparse import csr_array

    return csr_array(x)


def tile_scores(loss: Loss, batch: Batch, theta: np.ndarray) -> np.ndarray:
    """Each row's weighted gradient of the loss, of shape (tiles, columns, TILE)."""
    if batch.x.shape[1] <= WIDEST_FUSED:
        return _by_tile(_tile_scores, loss, batch, theta, np.arange(len(theta)))
    owner = batch.tiling.owner
    eta = [
        np.einsum("tjs,tj->ts", batch.x[:, part], theta[owner, part])
        for part in slices(batch.sizes)
    ]
    slopes = elementwise(Loss.slopes, loss, batch.y, batch.unit[owner, None], *eta)[1:]
    slopes = np.nan_to_num(slopes * batch.tiling.weights, posinf=0.0, neginf=0.0)
    return batch.x * np.repeat(slopes, batch.sizes, axis=0).transpose(1, 0, 2)
