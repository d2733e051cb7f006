"""The likelihood split rule: refit both sides of every candidate."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad
from bayespp.inference.batch import Rows
from bayespp.inference.kernels import Expansion, unpack, weighted_sums
from bayespp.inference.loss import Loss
from bayespp.inference.newton import Prior, newton

_SIDES, _ROWS = 64, 128  # in one compiled call


@kernel(static=2)
def _side_sums(
    loss: Loss, sizes: tuple[int, ...], x: Array, y: Array, unit: Array, masks: Array, theta: Array
) -> Array:
    """All candidates share the rows, and differ in their mask and coefficients."""
    return jax.vmap(lambda mask, own: weighted_sums(loss, sizes, x, y, mask, unit, own))(
        masks, theta
    )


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
    length = -(-len(rows.y) // _ROWS) * _ROWS
    x, y, width = pad(rows.x, length).T, pad(rows.y, length), rows.x.shape[1]

    def evaluate(theta: np.ndarray, sides: np.ndarray) -> Expansion:
        sums = np.zeros((len(sides) + _SIDES, 1 + width + width * (width + 1) // 2))
        for at in range(0, len(sides), _SIDES):
            is_right, candidate = np.divmod(pad(sides[at : at + _SIDES], _SIDES), candidates)
            masks = np.zeros((_SIDES, length))
            masks[:, : len(rows.y)] = goes_left(candidate) != is_right[:, None]
            own = pad(theta[at : at + _SIDES], _SIDES)
            for part in (slice(first, first + _ROWS) for first in range(0, length, _ROWS)):
                if masks[:, part].any():
                    block = x[:, part], y[part], np.array(unit), masks[:, part], own
                    sums[at : at + _SIDES] += _side_sums(loss, rows.sizes, *block)
        return unpack(sums[: len(sides)], width)

    sides = np.arange(2 * candidates)
    solution = newton(evaluate, sides, np.tile(start, (len(sides), 1)), prior, 1e-6, 30)
    return -solution.loss.reshape(2, candidates).sum(axis=0)
