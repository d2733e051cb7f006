"""Newton's method for many problems at once, each to its own convergence."""

from typing import NamedTuple

import numpy as np

from bayespp.inference import records, safeguard
from bayespp.inference.expansion import Evaluate
from bayespp.inference.linear import solve_positive
from bayespp.inference.safeguard import Prior

_SHORTEST_STEP = 1e-13  # in standard coefficients


class Solution(NamedTuple):
    coefficients: np.ndarray  # (problems, columns)
    loss: np.ndarray  # (problems,), without the prior
    hessian: np.ndarray  # (problems, columns, columns), without the prior
    converged: np.ndarray  # (problems,)
    iterations: np.ndarray  # (problems,)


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
    search = safeguard.begin(np, start)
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
            outcome = safeguard.advance(
                np, current, at_trial, records.take(prior, active), solve_positive
            )
        records.put(search, active, outcome.search)
        moved = active[outcome.accepted]
        loss[moved] = at_trial.value[outcome.accepted]
        hessian[moved] = at_trial.hessian[outcome.accepted]
        converged[moved] = outcome.decrement[outcome.accepted] < tolerance
        iterations[active] += 1
        can_move = np.abs(outcome.search.step).max(1) > _SHORTEST_STEP
        active = active[can_move & ~converged[active]]
    theta = safeguard.finish(np, search, trusted=converged)
    return Solution(theta, loss, hessian, converged, iterations)
