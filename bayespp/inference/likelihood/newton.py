"""Newton's method for many problems at once, each to its own convergence."""

from typing import NamedTuple

import numpy as np

from bayespp.compiled import own_options
from bayespp.inference.likelihood import records
from bayespp.inference.likelihood.expansion import Evaluate, Expansion
from bayespp.inference.likelihood.linear import solve_positive

LONGEST_STEP = 3.0  # in standard coefficients
LONGEST_FREE_STEP = 0.5
SHORTENING = 0.25
_SHORTEST_STEP = 1e-13
_ROUNDING = 1e-11  # a relative rise of the objective that does not count


class Prior(NamedTuple):
    """A normal prior. Without the axis of problems, it is shared by all."""

    centre: np.ndarray  # (problems, columns)
    precision: np.ndarray  # (problems, columns, columns)

    def for_each(self, problems: int) -> "Prior":
        width = self.centre.shape[-1]
        return Prior(
            np.broadcast_to(self.centre, (problems, width)),
            np.broadcast_to(self.precision, (problems, width, width)),
        )


class Solution(NamedTuple):
    coefficients: np.ndarray  # (problems, columns)
    loss: np.ndarray  # (problems,), without the prior
    hessian: np.ndarray  # (problems, columns, columns), without the prior
    converged: np.ndarray  # (problems,)
    iterations: np.ndarray  # (problems,)


class _Search(NamedTuple):
    """The best point so far, and the step to try from it."""

    theta: np.ndarray  # (problems, columns)
    objective: np.ndarray  # (problems,): loss + prior
    step: np.ndarray  # (problems, columns)

    @property
    def trial(self) -> np.ndarray:
        return self.theta + self.step


class _Outcome(NamedTuple):
    search: _Search
    accepted: np.ndarray  # (problems,)
    decrement: np.ndarray  # (problems,): twice the gain that Newton expects, where accepted


@own_options()
def newton(
    evaluate: Evaluate,
    problems: np.ndarray,
    start: np.ndarray,
    prior: Prior,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    """Minimise loss + prior. A problem leaves the batch when its Newton decrement is small."""
    count, width = start.shape
    prior = prior.for_each(count)
    search = _Search(start.copy(), np.full(count, np.inf), np.zeros_like(start))
    loss = np.full(count, np.inf)
    hessian = np.zeros((count, width, width))
    converged = np.zeros(count, dtype=bool)
    iterations = np.zeros(count, dtype=int)
    active = np.arange(count)
    for _ in range(max_iterations):
        if not len(active):
            break
        current = records.take(search, active)
        at_trial = evaluate(current.trial, problems[active])
        with np.errstate(invalid="ignore", over="ignore"):  # such a trial is turned down
            outcome = _advance(current, at_trial, records.take(prior, active))
        records.put(search, active, outcome.search)
        moved = active[outcome.accepted]
        loss[moved] = at_trial.value[outcome.accepted]
        hessian[moved] = at_trial.hessian[outcome.accepted]
        converged[moved] = outcome.decrement[outcome.accepted] < tolerance
        iterations[active] += 1
        can_move = np.abs(outcome.search.step).max(1) > _SHORTEST_STEP
        active = active[can_move & ~converged[active]]
    # The last step is free and squares the error. A long one, on flat ground, is not taken.
    takes_last = converged & (np.abs(search.step).max(1) < LONGEST_FREE_STEP)
    theta = np.where(takes_last[:, None], search.trial, search.theta)
    return Solution(theta, loss, hessian, converged, iterations)


def _advance(search: _Search, at_trial: Expansion[np.ndarray], prior: Prior) -> _Outcome:
    """Move to the trial point if it is finite and no worse. Otherwise shorten the step."""
    trial = search.trial
    offset = trial - prior.centre
    pull = np.einsum("bij,bj->bi", prior.precision, offset)
    objective = at_trial.value + 0.5 * (pull * offset).sum(1)
    is_finite = np.isfinite(objective + at_trial.gradient.sum(1) + at_trial.hessian.sum((1, 2)))
    accepted = is_finite & is_no_worse(objective, search.objective)

    slope = at_trial.gradient + pull
    direction = -solve_positive(at_trial.hessian + prior.precision, slope, accepted)
    length = np.abs(direction).max(1, keepdims=True)
    capped = direction * (LONGEST_STEP / np.maximum(length, LONGEST_STEP))

    following = _Search(
        theta=np.where(accepted[:, None], trial, search.theta),
        objective=np.where(accepted, objective, search.objective),
        step=np.where(accepted[:, None], capped, search.step * SHORTENING),
    )
    return _Outcome(following, accepted, decrement=-(slope * direction).sum(1))


def is_no_worse(objective: np.ndarray | float, lowest: np.ndarray | float) -> np.ndarray:
    return np.isfinite(objective) & (objective <= lowest + _ROUNDING * (1 + np.abs(objective)))
