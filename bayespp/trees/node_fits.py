"""Fitting a level's nodes, and their whitened scores.

A forest needs its node fits only roughly, and needs thousands of them. So whole nodes are packed
into one compiled call that takes a few guarded Newton steps and goes on to the scores, with no
return to Python between. Single trees, and nodes too large for a call, use the general solver.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import ArrayT, kernel, pad
from bayespp.inference import records, safeguard
from bayespp.inference.batch import Batch, Tiling
from bayespp.inference.expansion import unpack
from bayespp.inference.kernels import (
    TILES_A_CALL,
    WIDEST_FUSED,
    Tiles,
    row_scores,
    tile_scores,
    weighted_sums,
)
from bayespp.inference.loss import Loss, has_hessian
from bayespp.inference.safeguard import Prior, Search
from bayespp.inference.solver import minimise
from bayespp.trees.whitening import COMPILED, gram_schmidt_root, whiten, whiten_tiles

ROUGH_STEPS = 3


class NodeFits(NamedTuple, Generic[ArrayT]):
    theta: ArrayT  # (nodes, columns)
    scores: ArrayT  # (tiles, columns, TILE), whitened
    rank: ArrayT  # (nodes,): of the scores


class _Pack(NamedTuple):
    """Consecutive nodes that fit into one call. Each has a tile, so tiles bound the nodes too."""

    nodes: slice
    tiles: slice


def fit_nodes(
    loss: Loss, batch: Batch, start: np.ndarray, prior: Prior, exact: bool
) -> NodeFits[np.ndarray]:
    if exact:
        return fit_by_solver(loss, batch, start, prior, tolerance=1e-9, max_iterations=60)
    is_small = batch.tiling.counts.max() <= TILES_A_CALL and batch.width <= WIDEST_FUSED
    if is_small and has_hessian(loss):
        return fit_in_packs(loss, batch, start, prior)
    return fit_by_solver(loss, batch, start, prior, tolerance=1.0, max_iterations=ROUGH_STEPS)


def fit_by_solver(
    loss: Loss, batch: Batch, start: np.ndarray, prior: Prior, tolerance: float, max_iterations: int
) -> NodeFits[np.ndarray]:
    nodes = np.arange(len(start))
    theta = minimise(loss, batch, nodes, start, prior, tolerance, max_iterations).coefficients
    whitened = whiten_tiles(tile_scores(loss, batch, theta), batch.tiling)
    return NodeFits(theta, whitened.scores, whitened.rank)


def fit_in_packs(loss: Loss, batch: Batch, start: np.ndarray, prior: Prior) -> NodeFits[np.ndarray]:
    packs = _packs(batch.tiling)
    calls = (
        (
            loss,
            batch.sizes,
            _padded_tiles(batch, pack),
            _padded_owner(batch.tiling, pack),
            pad(start[pack.nodes], TILES_A_CALL),
            prior,
        )
        for pack in packs
    )
    return records.concatenate(list(map(_without_padding, _fit_pack.each(calls), packs)))


def _packs(tiling: Tiling) -> list[_Pack]:
    ends = tiling.starts + tiling.counts
    packs = []
    first = 0
    while first < len(tiling):
        stop = int(np.searchsorted(ends, tiling.starts[first] + TILES_A_CALL, side="right"))
        packs.append(_Pack(slice(first, stop), slice(tiling.starts[first], ends[stop - 1])))
        first = stop
    return packs


def _padded_tiles(batch: Batch, pack: _Pack) -> Tiles:
    return Tiles(
        x=pad(batch.x[pack.tiles], TILES_A_CALL),
        y=pad(batch.y[pack.tiles], TILES_A_CALL),
        weights=pad(batch.tiling.weights[pack.tiles], TILES_A_CALL, 0.0),
        unit=np.full(TILES_A_CALL, batch.unit[0]),  # all nodes share the root's
    )


def _padded_owner(tiling: Tiling, pack: _Pack) -> np.ndarray:
    """Each tile's node within the pack. Padding gets one out of range, which sums leave out."""
    return pad(tiling.owner[pack.tiles] - pack.nodes.start, TILES_A_CALL, TILES_A_CALL)


def _without_padding(fits: NodeFits[np.ndarray], pack: _Pack) -> NodeFits[np.ndarray]:
    nodes = pack.nodes.stop - pack.nodes.start
    tiles = pack.tiles.stop - pack.tiles.start
    return NodeFits(fits.theta[:nodes], fits.scores[:tiles], fits.rank[:nodes])


@kernel(static=2)
def _fit_pack(
    loss: Loss, sizes: tuple[int, ...], tiles: Tiles, owner: Array, start: Array, prior: Prior
) -> NodeFits[Array]:
    def by_node(by_tile: Array) -> Array:
        return jax.ops.segment_sum(by_tile, owner, TILES_A_CALL, indices_are_sorted=True)

    def step(_: Array, search: Search[Array]) -> Search[Array]:
        sums = by_node(weighted_sums(loss, sizes, tiles, search.trial[owner]))
        return safeguard.advance(jnp, search, unpack(sums, sum(sizes)), prior, _solve).search

    search = jax.lax.fori_loop(0, ROUGH_STEPS, step, safeguard.begin(jnp, start))
    theta = safeguard.finish(jnp, search)
    scores = row_scores(loss, sizes, tiles, theta[owner])
    whitened = whiten(COMPILED, scores, jnp.asarray(tiles.weights), owner, by_node)
    return NodeFits(theta, whitened.scores, whitened.rank)


def _solve(matrices: Array, vectors: Array, wanted: Array) -> Array:
    """Solves the unwanted systems too, since a kernel's shapes are fixed."""
    root = gram_schmidt_root(matrices).matrix
    return (root * (root * vectors[:, None]).sum(2, keepdims=True)).sum(1)
