"""Fitting a pack's nodes, and their scores.

A forest needs its node fits only roughly, and needs thousands of them. So one compiled call
gathers the rows, takes guarded Newton steps and gives the whitened scores. Single trees, and long
formulas, use the general solver.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import gather, kernel, pad, resident
from bayespp.inference import safeguard
from bayespp.inference.batch import Batch, Rows, Tiling
from bayespp.inference.expansion import unpack
from bayespp.inference.kernels import WIDEST_FUSED, Tiles, row_scores, tile_scores, weighted_sums
from bayespp.inference.loss import Loss, has_hessian
from bayespp.inference.safeguard import Prior, Search
from bayespp.inference.solver import minimise
from bayespp.trees.packs import NODES, Pack, Slots
from bayespp.trees.whitening import Whitened, root_by_elimination, whiten, whitened

ROUGH_STEPS = 2


class NodeFits(NamedTuple):
    theta: np.ndarray  # (nodes, columns)
    whitened: Whitened[np.ndarray]


@dataclass(frozen=True)
class NodeModel:
    """The regression in each node. `rows` are standardised."""

    loss: Loss
    rows: Rows
    unit: float
    prior: Prior

    @cached_property
    def _table(self) -> Array:
        return resident(np.column_stack([self.rows.x, self.rows.y]))

    def fit_exactly(self, pack: Pack, start: np.ndarray) -> NodeFits:
        return self.fit_by_solver(pack, start, tolerance=1e-9, max_iterations=60)

    def fit_roughly(self, pack: Pack, start: np.ndarray) -> NodeFits:
        if self.rows.x.shape[1] > WIDEST_FUSED or not has_hessian(self.loss):
            return self.fit_by_solver(pack, start, tolerance=1.0, max_iterations=ROUGH_STEPS + 1)
        theta, scores = _fit_pack(
            self.loss,
            self.rows.sizes,
            self._table,
            self.unit,
            pack.slots,
            pad(start, NODES),
            self.prior,
        )
        return NodeFits(theta[: len(pack)], scores)

    def fit_by_solver(
        self, pack: Pack, start: np.ndarray, tolerance: float, max_iterations: int
    ) -> NodeFits:
        is_real = pack.weights > 0
        batch = Batch.gather(self.rows, Tiling.of(pack.lengths, pack.rows[is_real]), self.unit)
        nodes = np.arange(len(pack))
        solution = minimise(self.loss, batch, nodes, start, self.prior, tolerance, max_iterations)
        scores = np.zeros((*is_real.shape, batch.width))
        scores[is_real] = batch.tiling.by_row(tile_scores(self.loss, batch, solution.coefficients))
        return NodeFits(solution.coefficients, whiten(scores.mT, pack.slots))


@kernel(static=2)
def _fit_pack(
    loss: Loss,
    sizes: tuple[int, ...],
    table: Array,
    unit: Array,
    slots: Slots,
    start: Array,
    prior: Prior,
) -> tuple[Array, Whitened[Array]]:
    width = sum(sizes)
    first_cells = slots.rows * (width + 1)
    tiles = Tiles(
        x=gather(table, first_cells[:, None] + np.arange(width)[:, None]),
        y=gather(table, first_cells + width),
        weights=slots.weights,
        unit=unit,
    )

    def step(_: Array, search: Search[Array]) -> Search[Array]:
        sums = slots.by_node(weighted_sums(loss, sizes, tiles, gather(search.trial, slots.owner)))
        return safeguard.advance(jnp, search, unpack(sums, width), prior, _solve).search

    search = jax.lax.fori_loop(0, ROUGH_STEPS, step, safeguard.begin(jnp, start))
    theta = safeguard.finish(jnp, search)
    return theta, whitened(row_scores(loss, sizes, tiles, gather(theta, slots.owner)), slots)


def _solve(matrices: Array, vectors: Array, wanted: Array) -> Array:
    """Solves the unwanted systems too, since a kernel's shapes are fixed."""
    root = root_by_elimination(matrices).matrix
    columns = range(vectors.shape[1])  # unrolled, so that XLA makes one loop of it
    half = sum(root[:, :, j] * vectors[:, j, None] for j in columns)
    return jnp.asarray(sum(root[:, j] * jnp.asarray(half)[:, j, None] for j in columns))
