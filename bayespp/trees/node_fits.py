"""Fitting a level's nodes, and their whitened scores.

A forest needs its node fits only roughly, and needs thousands of them. So whole nodes are packed
into one compiled call that takes a few guarded Newton steps and goes on to the scores, with no
return to Python between. Single trees, and nodes too large for a call, use the general solver.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad
from bayespp.inference.batch import Batch
from bayespp.inference.kernels import (
    TILES_A_CALL,
    WIDEST_FUSED,
    row_scores,
    tile_scores,
    weighted_sums,
)
from bayespp.inference.loss import Loss, has_hessian
from bayespp.inference.newton import LONGEST_STEP, Prior
from bayespp.inference.solver import minimise
from bayespp.trees.association import whiten

_ROUGH_STEPS = 3


def _inverse_root(matrices: Array) -> tuple[Array, Array]:
    """W with WᵀW a generalised inverse, by Gram-Schmidt, and the rank. Negative pivots flip."""
    width, rank = matrices.shape[1], jnp.zeros(len(matrices), dtype=int)
    rows: list[Array] = []
    for j in range(width):
        row = jnp.eye(width)[j] - sum(
            ((earlier * matrices[:, j]).sum(1, keepdims=True) * earlier for earlier in rows),
            0 * matrices[:, j],
        )
        pivot = jnp.abs((row * matrices[:, j]).sum(1, keepdims=True))
        kept = pivot > 1e-8 * jnp.abs(matrices[:, j, j, None]) + 1e-200
        rows.append(row * kept / jnp.sqrt(jnp.where(kept, pivot, 1.0)))
        rank += kept[:, 0]
    return jnp.stack(rows, axis=1), rank


@kernel(static=2)
def _fit_and_score(
    loss: Loss,
    sizes: tuple[int, ...],
    tiles: tuple[Array, ...],
    owner: Array,
    theta: Array,
    prior: Prior,
) -> tuple[Any, ...]:
    x, y, weights, unit = tiles
    width = theta.shape[1]
    place = np.zeros((width, width), dtype=int)
    place[np.tril_indices(width)] = 1 + width + np.arange(width * (width + 1) // 2)

    def by_node(values: Array) -> Array:
        return jax.ops.segment_sum(values, owner, TILES_A_CALL, indices_are_sorted=True)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, move, best = state
        trial = theta + move
        sums = by_node(weighted_sums(loss, sizes, x, y, weights, unit, trial[owner]))
        pull = (trial - prior.centre) @ prior.precision
        objective = sums[:, :1] + 0.5 * (pull * (trial - prior.centre)).sum(1, keepdims=True)
        root = _inverse_root(sums[:, np.maximum(place, place.T)] + prior.precision)[0]
        direction = -(
            root * (root * (sums[:, 1 : 1 + width] + pull)[:, None]).sum(2, keepdims=True)
        ).sum(1)
        direction *= LONGEST_STEP / jnp.maximum(
            jnp.abs(direction).max(1, keepdims=True), LONGEST_STEP
        )
        better = (objective <= best + 1e-9) & jnp.isfinite(direction.sum(1, keepdims=True))
        return (
            jnp.where(better, trial, theta),
            jnp.where(better, direction, move / 4),
            jnp.where(better, objective, best),
        )

    theta, move, _ = jax.lax.fori_loop(
        0, _ROUGH_STEPS, step, (theta, 0 * theta, jnp.full((len(theta), 1), jnp.inf))
    )
    theta += move * (jnp.abs(move).max(1, keepdims=True) < 0.5)
    scores = row_scores(loss, sizes, x, y, weights, unit, theta[owner])
    ones = jnp.ones(y.shape[1])
    count = jnp.maximum(by_node(weights @ ones), 1)[:, None]
    scores = scores - (by_node(scores @ ones) / count)[owner, :, None] * weights[:, None]
    root, rank = _inverse_root(
        by_node((scores[:, :, None] * scores[:, None]) @ ones) / count[..., None]
    )
    return theta, sum(root[owner, :, j, None] * scores[:, None, j] for j in range(width)), rank


def _packs(counts: np.ndarray) -> list[slice]:
    """Consecutive nodes that fit into one call. Each has a tile, so tiles bound the nodes too."""
    ends, packs, first = np.cumsum(counts), [], 0
    while first < len(counts):
        last = np.searchsorted(ends, ends[first] - counts[first] + TILES_A_CALL, side="right")
        packs.append(slice(first, first := int(last)))
    return packs


def fit_nodes(
    loss: Loss, batch: Batch, start: np.ndarray, prior: Prior, exact: bool
) -> tuple[np.ndarray, ...]:
    """Each node's coefficients, its rows' whitened scores by tile, and the rank of those."""
    tiling = batch.tiling
    if (
        exact
        or tiling.counts.max() > TILES_A_CALL
        or start.shape[1] > WIDEST_FUSED
        or not has_hessian(loss)
    ):
        effort = (1e-9, 60) if exact else (1.0, _ROUGH_STEPS)
        theta = minimise(loss, batch, np.arange(len(start)), start, prior, *effort).coefficients
        return theta, *whiten(tile_scores(loss, batch, theta), tiling)
    packs, unit = _packs(tiling.counts), np.full(TILES_A_CALL, batch.unit[0])
    spans = [
        slice(tiling.starts[pack.start], tiling.starts[pack.start] + tiling.counts[pack].sum())
        for pack in packs
    ]

    def arguments(pack: slice, span: slice) -> tuple:
        tiles = (
            pad(batch.x[span], TILES_A_CALL),
            pad(batch.y[span], TILES_A_CALL),
            pad(tiling.weights[span], TILES_A_CALL, 0.0),
            unit,
        )
        owner = pad(tiling.owner[span] - pack.start, TILES_A_CALL, TILES_A_CALL)
        return loss, batch.sizes, tiles, owner, pad(start[pack], TILES_A_CALL), prior

    results = _fit_and_score.each(map(arguments, packs, spans))
    parts = [
        (
            theta[: pack.stop - pack.start],
            scores[: span.stop - span.start],
            rank[: pack.stop - pack.start],
        )
        for (theta, scores, rank), pack, span in zip(results, packs, spans, strict=True)
    ]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
