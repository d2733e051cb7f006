"""Fitting a pack's nodes, and their scores.

A forest needs its node fits only roughly, and needs thousands of them. So one compiled call
gathers the rows, takes one Newton step from the parent's fit and gives the whitened scores. Single
trees, and long formulas, use the general solver.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, gather, kernel, pad, resident
from bayespp.inference.likelihood.batch import Batch, Rows, Tiling
from bayespp.inference.likelihood.expansion import Expansion, unpack
from bayespp.inference.likelihood.kernels import (
    WIDEST_FUSED,
    Tiles,
    linear_predictors,
    sum_rows,
    tile_derivatives,
    tile_scores,
    weighted_scores,
    weighted_terms,
)
from bayespp.inference.likelihood.loss import Loss, has_hessian
from bayespp.inference.likelihood.newton import Prior
from bayespp.inference.likelihood.solver import minimise
from bayespp.trees.packs import NODES, Pack, Slots
from bayespp.trees.whitening import Whitened, root_by_elimination, whiten, whitened

_LONGEST_STEP = 1.0  # in standard coefficients; short, since nothing checks where it lands


class NodeFits(NamedTuple):
    """They may still be on their way: see `finished`."""

    theta: AnyArray  # (nodes or more, columns)
    whitened: Whitened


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
            return self.fit_by_solver(pack, start, tolerance=1.0, max_iterations=3)
        return _fit_pack.start(
            self.loss,
            self.rows.sizes,
            self._table,
            self.unit,
            pack.slots,
            pad(start, NODES),
            self.prior,
        )

    def fit_by_solver(
        self, pack: Pack, start: np.ndarray, tolerance: float, max_iterations: int
    ) -> NodeFits:
        rows = pack.rows[pack.weights > 0]
        batch = Batch.gather(self.rows, Tiling.of(pack.lengths, rows), self.unit)
        nodes = np.arange(len(pack))
        solution = minimise(self.loss, batch, nodes, start, self.prior, tolerance, max_iterations)
        scores = np.zeros((*pack.slots.rows.shape, batch.width))
        scores[pack.slots.weights > 0] = batch.tiling.by_row(
            tile_scores(self.loss, batch, solution.coefficients)
        )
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
) -> NodeFits:
    width = sum(sizes)
    first_cells = slots.rows * (width + 1)
    tiles = Tiles(
        x=gather(table, first_cells[:, None] + np.arange(width)[:, None]),
        y=gather(table, first_cells + width),
        weights=slots.weights,
        unit=unit,
    )

    by_row = tile_derivatives(loss, sizes, tiles, gather(start, slots.owner))
    _, *terms = weighted_terms(by_row, sizes, tiles)
    at_start = unpack(slots.by_node(sum_rows([jnp.asarray(slots.weights), *terms])), width)
    step = _newton_step(at_start, start - prior.centre, prior.precision)

    # The slopes after the step, to first order, so that the loss is compiled and run only once.
    moves = linear_predictors(sizes, tiles, gather(step, slots.owner))
    slopes = [
        sum(map(jnp.multiply, curvatures, moves), start=slope)
        for slope, curvatures in zip(by_row.first, by_row.second, strict=True)
    ]
    return NodeFits(start + step, whitened(weighted_scores(slopes, sizes, tiles), slots))


def _newton_step(at_start: Expansion[Array], offset: Array, precision: AnyArray) -> Array:
    """From `offset` off the prior's centre. Where the loss has no slope, it goes half way back."""
    columns = range(offset.shape[1])  # unrolled, so that XLA makes one loop of each product
    slope = at_start.gradient + sum(offset[:, j, None] * precision[j] for j in columns)
    root = root_by_elimination(at_start.hessian + precision).matrix
    half = jnp.asarray(sum(root[:, :, j] * slope[:, j, None] for j in columns))
    step = -jnp.asarray(sum(root[:, j] * half[:, j, None] for j in columns))
    length = jnp.sqrt(sum(jnp.square(step[:, j, None]) for j in columns))
    return jnp.where(
        jnp.isfinite(length), step * jnp.minimum(_LONGEST_STEP / length, 1), -offset / 2
    )
