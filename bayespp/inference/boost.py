"""Non-cyclic gradient boosting of location and scale (Messner et al. 2017).

The fit to all rows and the fits to the folds advance together, one kernel call an iteration.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.compiled import elementwise
from bayespp.inference.batch import Rows, slices
from bayespp.inference.loss import Loss
from bayespp.runtime import progress


class Learner(NamedTuple):
    columns: np.ndarray
    penalty: np.ndarray  # a ridge on each column


class Path(NamedTuple):
    """The iterations of the fit to all rows, up to the best stopping point."""

    theta: np.ndarray
    effects: np.ndarray  # (2, all the learners' columns)
    chosen: np.ndarray  # (iterations, 2): predictor and learner
    gains: np.ndarray
    held_out: np.ndarray  # the mean loss after 0, 1, … iterations, also past the stop


def ridge_for(columns: np.ndarray, penalised: np.ndarray, freedom: float) -> np.ndarray:
    """The ridge that leaves `freedom` degrees of freedom, so that all learners compete fairly."""
    sizes = np.linalg.svd(columns[:, penalised], compute_uv=False) ** 2
    if not sizes.sum():
        return penalised * 1.0
    ridges = sizes.max() * np.logspace(-8, 4, 200)
    reached = (sizes / (sizes + ridges[:, None])).sum(axis=1) + (~penalised).sum()
    return penalised * np.exp(np.interp(-freedom, -reached, np.log(ridges)))


class _Smoothers:
    """Each learner's penalised least squares, under each fit's row weights."""

    def __init__(self, learners: Sequence[Learner], weights: np.ndarray) -> None:
        self.basis = np.ascontiguousarray(np.hstack([learner.columns for learner in learners]).T)
        widths = np.array([len(learner.penalty) for learner in learners])
        self.spans = [
            slice(start, start + width)
            for start, width in zip(starts_of(widths), widths, strict=True)
        ]
        self.inverses, gains = [], []
        for columns, penalty in learners:
            gram = np.stack([(columns.T * own) @ columns for own in weights])
            inverse = np.linalg.inv(gram + np.diag(penalty * weights.mean() + 1e-8 * len(columns)))
            self.inverses.append(inverse)
            gains.append(2 * inverse - inverse @ gram @ inverse)
        self.families = []  # learners of one width are judged in one product
        for width in np.unique(widths):
            members = np.flatnonzero(widths == width)
            columns = starts_of(widths)[members, None] + np.arange(width)
            self.families.append((members, columns, np.stack([gains[j] for j in members], axis=1)))

    def best(self, weighted: np.ndarray) -> tuple[np.ndarray, list[list[np.ndarray]], np.ndarray]:
        """For gradients (2, fits, rows): the best learners, their coefficients and their fits."""
        products = (weighted.reshape(-1, weighted.shape[2]) @ self.basis.T).reshape(
            *weighted.shape[:2], -1
        )
        explained = np.empty((*weighted.shape[:2], len(self.spans)))
        for members, columns, forms in self.families:
            own = products[:, :, columns].transpose(1, 2, 0, 3)
            explained[:, :, members] = np.einsum("fmkw,fmkw->kfm", own @ forms, own)
        winners, fitted = explained.argmax(axis=2), np.empty_like(weighted)
        coefficients: list[list[np.ndarray]] = [[], []]
        for (k, fit), j in np.ndenumerate(winners):
            coefficients[k].append(self.inverses[j][fit] @ products[k, fit, self.spans[j]])
            fitted[k, fit] = coefficients[k][fit] @ self.basis[self.spans[j]]
        return winners, coefficients, fitted


def boost(
    loss: Loss,
    rows: Rows,
    unit: float,
    theta: np.ndarray,
    learners: Sequence[Learner],
    weights: np.ndarray,
    iterations: int,
    rate: float,
    patience: int | None,
) -> Path:
    """`weights` and `theta` have one row a fit, the first being the fit to all rows.

    Each iteration moves the formula's own coefficients a little, and adds the one learner, in
    the location or in the log scale, that lowers the loss most.
    """
    smoothers, parts, fits = (
        _Smoothers(learners, weights),
        slices(rows.sizes),
        np.arange(len(weights)),
    )
    totals, held = weights.sum(axis=1), weights == 0
    eta = np.stack([theta[:, part] @ rows.x[:, part].T for part in parts])
    state = elementwise(Loss.slopes, loss, rows.y, unit, *eta)
    rates, risks = np.full(len(weights), rate), [state[0][held].sum()]
    steps: list[tuple] = []
    scales = np.array([unit**2, *[1.0] * (len(parts) - 1)])  # the mean squares of the columns
    with progress(iterations, "Boosting") as advance:
        while len(steps) < iterations:
            information = np.maximum(
                (state[1:] ** 2 * weights).sum(axis=2) / totals, 1e-2 / scales[:, None]
            )
            descent = -state[1:] * weights * (rates / information)[..., None]
            winners, coefficients, fitted = smoothers.best(descent[:2])
            moves = [
                own @ rows.x[:, part] / (totals[:, None] * s)
                for own, part, s in zip(descent, parts, scales, strict=True)
            ]
            trials = np.stack(
                [eta + [move @ rows.x[:, part].T for move, part in zip(moves, parts, strict=True)]]
                * 2,
                axis=1,
            )
            trials[[0, 1], [0, 1]] += fitted
            results = elementwise(Loss.slopes, loss, rows.y, unit, *trials)
            gains = np.nan_to_num(((state[0] - results[0]) * weights).sum(axis=2), nan=-np.inf)
            side = gains.argmax(axis=0)
            better = gains[side, fits] > 0
            eta[:, better], state[:, better] = (
                trials[:, side, fits][:, better],
                results[:, side, fits][:, better],
            )
            rates[~better] /= 2
            k = side[0]
            update = np.hstack(moves)[0], coefficients[k][0], gains[k, 0]
            steps.append(
                (
                    k,
                    winners[k, 0],
                    *(value if better[0] else 0 * np.nan_to_num(value) for value in update),
                )
            )
            risks.append(state[0][held].sum())
            advance(1)
            if patience and held.any() and len(steps) - np.argmin(risks) >= patience:
                break
    kept = steps[: np.argmin(risks)] if held.any() else steps
    theta, effects = theta[0].copy(), np.zeros((2, len(smoothers.basis)))
    for k, j, move, added, _ in kept:
        theta += move
        effects[k, smoothers.spans[j]] += added
    chosen = np.array([step[:2] for step in kept], dtype=int).reshape(-1, 2)
    held_out = np.array(risks) / held.sum() if held.any() else np.empty(0)
    return Path(theta, effects, chosen, np.array([step[4] for step in kept]), held_out)
