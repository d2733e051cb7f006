"""The likelihood split rule: refit both sides of every candidate."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, kernel, pad
from bayespp.inference.likelihood.batch import Rows
from bayespp.inference.likelihood.expansion import Expansion, packed_length, unpack
from bayespp.inference.likelihood.kernels import Tiles, weighted_sums
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import Prior, newton

_SIDES_A_CALL = 64
_ROWS_A_CALL = 128


@kernel(static=2)
def _side_sums(loss: Loss, sizes: tuple[int, ...], tile: Tiles, theta: Array) -> Array:
    """All sides share the tile's rows. Only its weights and `theta` have an axis of sides."""

    def of_side(mask: AnyArray, own: Array) -> Array:
        return weighted_sums(loss, sizes, tile._replace(weights=mask), own)

    return jax.vmap(of_side)(tile.weights, theta)


def refit_gains(
    loss: Loss,
    rows: Rows,
    unit: float,
    start: np.ndarray,
    prior: Prior,
    candidates: int,
    goes_left: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The log-likelihood of the best fit to each candidate's two sides."""
    length = -(-len(rows.y) // _ROWS_A_CALL) * _ROWS_A_CALL
    x = pad(rows.x, length).T  # (columns, rows)
    y = pad(rows.y, length)
    width = len(x)

    def sums_of(sides: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The packed expansions of one call's sides. Left sides are numbered before right ones."""
        is_right, candidate = np.divmod(sides, candidates)
        masks = np.zeros((_SIDES_A_CALL, length))
        masks[:, : len(rows.y)] = goes_left(candidate) != is_right[:, None]
        sums = np.zeros((_SIDES_A_CALL, packed_length(width)))
        for first in range(0, length, _ROWS_A_CALL):
            some = slice(first, first + _ROWS_A_CALL)
            if masks[:, some].any():
                tile = Tiles(x[:, some], y[some], masks[:, some], np.array(unit))
                sums += _side_sums(loss, rows.sizes, tile, theta)
        return sums

    def evaluate(theta: np.ndarray, sides: np.ndarray) -> Expansion[np.ndarray]:
        parts = []
        for first in range(0, len(sides), _SIDES_A_CALL):
            some = slice(first, first + _SIDES_A_CALL)
            parts.append(sums_of(pad(sides[some], _SIDES_A_CALL), pad(theta[some], _SIDES_A_CALL)))
        return unpack(np.concatenate(parts)[: len(sides)], width)

    sides = np.arange(2 * candidates)
    starts = np.tile(start, (len(sides), 1))
    solution = newton(evaluate, sides, starts, prior, tolerance=1e-6, max_iterations=30)
    return -solution.loss.reshape(2, candidates).sum(axis=0)
