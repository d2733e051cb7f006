"""The loss, gradient and Hessian of a batch of weighted regressions, tile by tile."""

import operator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.arrays import starts_of
from bayespp.compiled import AnyArray, Kernel
from bayespp.inference.likelihood import records
from bayespp.inference.likelihood.batch import Batch, slices
from bayespp.inference.likelihood.expansion import Evaluate, Expansion, unpack
from bayespp.inference.likelihood.loss import Derivatives, Loss, row_slopes
from bayespp.inference.likelihood.wide import WideProblem

TILES_A_CALL = 512  # as many rows as a forest's pack has, so that the two share a traced loss
WIDEST_FUSED = 8  # beyond this, matrix products beat one fused loop for each Hessian entry


class Tiles(NamedTuple):
    """The data of one compiled call. The axis of tiles may be absent."""

    x: AnyArray  # (tiles, columns, rows)
    y: AnyArray  # (tiles, rows)
    weights: AnyArray  # (tiles, rows)
    unit: AnyArray  # (tiles,)


def weighted_sums(loss: Loss, sizes: tuple[int, ...], tiles: Tiles, theta: Array) -> Array:
    """Each tile's packed expansion, at its own coefficients `theta` (tiles, columns)."""
    return sum_rows(weighted_terms(tile_derivatives(loss, sizes, tiles, theta), sizes, tiles))


def tile_derivatives(loss: Loss, sizes: tuple[int, ...], tiles: Tiles, theta: Array) -> Derivatives:
    """Taken on flat rows: JAX then traces them once for all kernels with so many rows."""
    eta = linear_predictors(sizes, tiles, theta)
    y, unit, *eta = jnp.broadcast_arrays(tiles.y, tiles.unit[..., None], *eta)
    flat = _derivatives(loss, y.ravel(), unit.ravel(), *(own.ravel() for own in eta))
    return jax.tree.map(lambda own: own.reshape(y.shape), flat)


def weighted_terms(by_row: Derivatives, sizes: tuple[int, ...], tiles: Tiles) -> list[Array]:
    """What each row adds to each entry of the packed expansion."""
    predictor = _predictor_of_columns(sizes)
    columns = [tiles.x[..., j, :] for j in range(sum(sizes))]
    gradient = [by_row.first[k] * column for k, column in zip(predictor, columns, strict=True)]
    hessian = [
        by_row.second[predictor[i]][predictor[j]] * columns[i] * columns[j]
        for i, j in zip(*np.tril_indices(len(columns)), strict=True)
    ]
    return [term * tiles.weights for term in (by_row.value, *gradient, *hessian)]


def _row_scores(loss: Loss, sizes: tuple[int, ...], tiles: Tiles, theta: Array) -> Array:
    eta = linear_predictors(sizes, tiles, theta)
    _, slopes = loss.value_and_slopes(tiles.y, tiles.unit[..., None], *eta)
    return weighted_scores(slopes, sizes, tiles)


def weighted_scores(slopes: list[Array], sizes: tuple[int, ...], tiles: Tiles) -> Array:
    """Each row's weighted gradient (tiles, columns, rows), or 0 where that is not finite."""
    weighted = [slope * tiles.weights for slope in slopes]
    scores = jnp.stack([weighted[k] for k in _predictor_of_columns(sizes)], axis=1) * tiles.x
    return jnp.where(jnp.isfinite(scores), scores, 0.0)


def sum_rows(terms: list[Array]) -> Array:
    """Each term's sum along its last axis, side by side."""
    return jnp.stack(sum_each(terms), axis=-1)


def sum_each(terms: list[Array]) -> list[Array]:
    """One reduction of them all is one loop, which compiles and runs far faster than one each."""
    zeros = [0.0] * len(terms)
    return jax.lax.reduce(terms, zeros, partial(jax.tree.map, operator.add), [terms[0].ndim - 1])


def _predictor_of_columns(sizes: tuple[int, ...]) -> np.ndarray:
    return np.repeat(np.arange(len(sizes)), sizes)


def linear_predictors(sizes: tuple[int, ...], tiles: Tiles, theta: Array) -> list[Array]:
    """Each (tiles, rows), summed term by term so that XLA fuses them with the loss."""
    terms = [theta[..., j, None] * tiles.x[..., j, :] for j in range(sum(sizes))]
    return [reduce(operator.add, terms[part]) for part in slices(sizes)]


_derivatives = jax.jit(Loss.derivatives, static_argnums=0)
_tile_sums = Kernel(weighted_sums, static=2)
_tile_scores = Kernel(_row_scores, static=2)


def batch_evaluator(loss: Loss, batch: Batch) -> Evaluate:
    expand = _expand_fused if batch.width <= WIDEST_FUSED else _expand_one_by_one
    return partial(expand, loss, batch)


def _expand_fused(
    loss: Loss, batch: Batch, theta: np.ndarray, problems: np.ndarray
) -> Expansion[np.ndarray]:
    by_tile = _run_on_tiles(_tile_sums, loss, batch, theta, problems)
    by_problem = np.add.reduceat(by_tile, starts_of(batch.tiling.counts[problems]))
    return unpack(by_problem, batch.width)


def _expand_one_by_one(
    loss: Loss, batch: Batch, theta: np.ndarray, problems: np.ndarray
) -> Expansion[np.ndarray]:
    expansions = []
    for index, own_theta in zip(problems, theta, strict=True):
        own = batch.problem(index)
        problem = WideProblem(own.rows, own.weights)
        expansions.append(problem.expand(loss, batch.unit[index], own_theta))
    return records.concatenate(expansions)


def tile_scores(loss: Loss, batch: Batch, theta: np.ndarray) -> np.ndarray:
    """Each row's weighted gradient of the loss, of shape (tiles, columns, TILE)."""
    if batch.width <= WIDEST_FUSED:
        return _run_on_tiles(_tile_scores, loss, batch, theta, np.arange(len(theta)))
    owner = batch.tiling.owner
    eta = [
        np.einsum("tjs,tj->ts", batch.x[:, part], theta[owner, part])
        for part in slices(batch.sizes)
    ]
    slopes = row_slopes(loss, batch.y, batch.unit[owner, None], eta).first
    weighted = np.nan_to_num(slopes * batch.tiling.weights, posinf=0.0, neginf=0.0)
    return batch.x * np.repeat(weighted, batch.sizes, axis=0).transpose(1, 0, 2)


def _run_on_tiles(
    kernel: Kernel, loss: Loss, batch: Batch, theta: np.ndarray, problems: np.ndarray
) -> np.ndarray:
    """The kernel's result for each tile of some problems. The last tile fills up the last call."""
    tiling = batch.tiling
    tiles = tiling.tiles_of(problems)
    owner = np.repeat(np.arange(len(problems)), tiling.counts[problems])  # (tiles,)
    unit = batch.unit[problems]

    def arguments(start: int) -> tuple[Loss, tuple[int, ...], Tiles, np.ndarray]:
        slots = np.minimum(np.arange(start, start + TILES_A_CALL), len(tiles) - 1)
        is_full = start + TILES_A_CALL <= len(tiles)
        chosen = _as_slice_if_consecutive(tiles[slots]) if is_full else tiles[slots]
        own = owner[slots]
        data = Tiles(batch.x[chosen], batch.y[chosen], tiling.weights[chosen], unit[own])
        return loss, batch.sizes, data, theta[own]

    calls = map(arguments, range(0, len(tiles), TILES_A_CALL))
    return np.concatenate(kernel.each(calls))[: len(tiles)]


def _as_slice_if_consecutive(rising: np.ndarray) -> np.ndarray | slice:
    """A slice spares the copy."""
    is_consecutive = rising[-1] - rising[0] == len(rising) - 1
    return slice(rising[0], rising[-1] + 1) if is_consecutive else rising
