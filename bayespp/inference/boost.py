"""Non-cyclic gradient boosting of location and scale (Messner et al. 2017).

The fit to all rows and the fits to the folds advance together, one kernel call an iteration.
A *side* is one of the two predictors that learners add to: the location or the log scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespp.compiled import own_options
from bayespp.inference.learners import Contest, Learner
from bayespp.inference.likelihood.batch import Rows, slices
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss, row_slopes
from bayespp.runtime import progress

_SIDES = (LOCATION, LOG_SCALE)
_MAIN = 0  # the fit to all rows
_LEAST_INFORMATION = 1e-2  # of one row, in standard coefficients


class Weighting(NamedTuple):
    """Each fit's rows. One can be neither trained on nor held out."""

    weights: np.ndarray  # (fits, rows)
    held_out: np.ndarray  # (fits, rows)


class Path(NamedTuple):
    """The iterations of the fit to all rows, up to the best stopping point."""

    theta: np.ndarray  # (the formula's columns,)
    effects: np.ndarray  # (sides, all the learners' columns)
    chosen: np.ndarray  # (iterations, 2): side and learner
    gains: np.ndarray  # (iterations,)
    held_out: np.ndarray  # the mean loss after 0, 1, … iterations, also past the stop

    @classmethod
    def without_steps(cls, theta: np.ndarray, learners: Sequence[Learner]) -> "Path":
        effects = np.zeros((len(_SIDES), sum(len(learner.penalty) for learner in learners)))
        return cls(theta, effects, np.empty((0, 2), dtype=int), np.empty(0), np.empty(0))


class _Step(NamedTuple):
    """One iteration of the fit to all rows. One that was turned down changes nothing."""

    side: int
    learner: int
    theta_change: np.ndarray | float = 0.0  # (the formula's columns,)
    effect_change: np.ndarray | float = 0.0  # (the learner's columns,)
    gain: float = 0.0


@own_options()
def boost(
    loss: Loss,
    rows: Rows,
    unit: float,
    theta: np.ndarray,
    learners: Sequence[Learner],
    weighting: Weighting,
    iterations: int,
    rate: float,
    patience: int | None,
) -> Path:
    """`theta` is (fits, columns); the first is the fit to all rows.

    Each iteration moves the formula's own coefficients a little, and adds the one learner, in
    the location or in the log scale, that lowers the loss most.
    """
    weights, is_held_out = weighting
    contest = Contest(learners, weights)
    fits = _Fits(loss, rows, unit, theta, weights, rate)
    held_out_count = is_held_out.sum()
    risks = [fits.by_row.value[is_held_out].sum()]
    steps: list[_Step] = []
    with progress(iterations, "Boosting") as advance:
        while len(steps) < iterations:
            steps.append(fits.step(contest))
            risks.append(fits.by_row.value[is_held_out].sum())
            advance(1)
            if patience and held_out_count and len(steps) - np.argmin(risks) >= patience:
                break
    if not held_out_count:
        return _add_up(theta[_MAIN], steps, contest, held_out=np.empty(0))
    kept = steps[: np.argmin(risks)]
    return _add_up(theta[_MAIN], kept, contest, held_out=np.array(risks) / held_out_count)


def _add_up(start: np.ndarray, steps: list[_Step], contest: Contest, held_out: np.ndarray) -> Path:
    theta = start.copy()
    effects = np.zeros((len(_SIDES), len(contest.basis)))
    for step in steps:
        theta += step.theta_change
        effects[step.side, contest.spans[step.learner]] += step.effect_change
    chosen = np.array([(step.side, step.learner) for step in steps], dtype=int).reshape(-1, 2)
    gains = np.array([step.gain for step in steps])
    return Path(theta, effects, chosen, gains, held_out)


class _Fits:
    """Where each fit stands: its predictors, its rows' losses and slopes, and its rate."""

    def __init__(
        self,
        loss: Loss,
        rows: Rows,
        unit: float,
        theta: np.ndarray,
        weights: np.ndarray,
        rate: float,
    ) -> None:
        self.loss = loss
        self.y = rows.y
        self.unit = unit
        self.weights = weights  # (fits, rows)
        self.total_weights = weights.sum(axis=1)  # (fits,)
        parts = slices(rows.sizes)
        self.matrices = [rows.x[:, part] for part in parts]  # each (rows, its columns)
        self.mean_squares = np.ones(len(parts))  # (predictors,): of their standardised columns
        self.mean_squares[LOCATION] = unit**2
        self.eta = self._predictors([theta[:, part] for part in parts])  # (predictors, fits, rows)
        self.by_row = row_slopes(loss, rows.y, unit, self.eta)
        self.rates = np.full(len(weights), rate)  # (fits,)

    def step(self, contest: Contest) -> _Step:
        """Advance every fit, and report the step of the fit to all rows."""
        descent = self._descent()
        moves = self._formula_moves(descent)
        winners = contest.winners(descent[: len(_SIDES)])
        sides, gains = self._take_better_side(self._trials(moves, winners.fitted))
        side = sides[_MAIN]
        learner = winners.learner[side, _MAIN]
        if gains[_MAIN] <= 0:
            return _Step(side, learner)
        return _Step(
            side,
            learner,
            theta_change=np.concatenate([move[_MAIN] for move in moves]),
            effect_change=winners.coefficients[side, _MAIN],
            gain=gains[_MAIN],
        )

    def _predictors(self, coefficients: list[np.ndarray]) -> np.ndarray:
        return np.stack([own @ x.T for own, x in zip(coefficients, self.matrices, strict=True)])

    def _descent(self) -> np.ndarray:
        """Each row's weighted share of a Fisher scoring step: (predictors, fits, rows)."""
        slopes = self.by_row.first
        information = (slopes**2 * self.weights).sum(axis=2) / self.total_weights
        information = np.maximum(information, _LEAST_INFORMATION / self.mean_squares[:, None])
        return -slopes * self.weights * (self.rates / information)[..., None]

    def _formula_moves(self, descent: np.ndarray) -> list[np.ndarray]:
        """Least squares on each predictor's orthogonal columns: each (fits, its columns)."""
        return [
            own @ x / (self.total_weights[:, None] * mean_square)
            for own, x, mean_square in zip(descent, self.matrices, self.mean_squares, strict=True)
        ]

    def _trials(self, moves: list[np.ndarray], fitted: np.ndarray) -> np.ndarray:
        """The formula's move plus one side's learner: (predictors, sides, fits, rows)."""
        moved = self.eta + self._predictors(moves)
        trials = np.stack([moved] * len(_SIDES), axis=1)
        for side in _SIDES:
            trials[side, side] += fitted[side]
        return trials

    def _take_better_side(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each fit's better side and its gain. A fit with no gain stays, and halves its rate."""
        at_trials = row_slopes(self.loss, self.y, self.unit, trials)
        gains = ((self.by_row.value - at_trials.value) * self.weights).sum(axis=2)  # (sides, fits)
        gains = np.nan_to_num(gains, nan=-np.inf)
        sides = gains.argmax(axis=0)
        best_gains = gains.max(axis=0)
        moving = np.flatnonzero(best_gains > 0)
        self.eta[:, moving] = trials[:, sides[moving], moving]
        self.by_row.value[moving] = at_trials.value[sides[moving], moving]
        self.by_row.first[:, moving] = at_trials.first[:, sides[moving], moving]
        self.rates[best_gains <= 0] /= 2
        return sides, best_gains
