"""One safeguarded Newton step for many problems, in NumPy or inside a kernel.

`xp` is `numpy` or `jax.numpy`. The caller owns the loop and the linear solve.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple

import numpy as np

from bayespp.compiled import ArrayT
from bayespp.inference.expansion import Expansion

LONGEST_STEP = 3.0  # in standard coefficients
LONGEST_FREE_STEP = 0.5
SHORTENING = 0.25
_ROUNDING = 1e-11  # a relative rise of the objective that does not count

# From matrices, vectors, and a mask of the problems whose solutions will be used.
Solve = Callable[[ArrayT, ArrayT, ArrayT], ArrayT]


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


class Search(NamedTuple, Generic[ArrayT]):
    """The best point so far, and the step to try from it."""

    theta: ArrayT  # (problems, columns)
    objective: ArrayT  # (problems,): loss + prior
    step: ArrayT  # (problems, columns)

    @property
    def trial(self) -> ArrayT:
        return self.theta + self.step


class Outcome(NamedTuple, Generic[ArrayT]):
    search: Search[ArrayT]
    accepted: ArrayT  # (problems,)
    decrement: ArrayT  # (problems,): twice the gain that Newton expects, where accepted


def begin(xp: ModuleType, start: ArrayT) -> Search[ArrayT]:
    return Search(start.copy(), xp.full(len(start), xp.inf), xp.zeros_like(start))


def advance(
    xp: ModuleType,
    search: Search[ArrayT],
    at_trial: Expansion[ArrayT],
    prior: Prior,
    solve: Solve[ArrayT],
) -> Outcome[ArrayT]:
    """Move to the trial point if it is finite and no worse. Otherwise shorten the step."""
    trial = search.trial
    offset = trial - prior.centre
    pull = _pull(xp, prior, offset)
    objective = at_trial.value + 0.5 * (pull * offset).sum(1)
    is_finite = xp.isfinite(objective + at_trial.gradient.sum(1) + at_trial.hessian.sum((1, 2)))
    accepted = is_finite & is_no_worse(xp, objective, search.objective)

    slope = at_trial.gradient + pull
    direction = -solve(at_trial.hessian + prior.precision, slope, accepted)
    length = xp.abs(direction).max(1, keepdims=True)
    capped = direction * (LONGEST_STEP / xp.maximum(length, LONGEST_STEP))

    following = Search(
        theta=xp.where(accepted[:, None], trial, search.theta),
        objective=xp.where(accepted, objective, search.objective),
        step=xp.where(accepted[:, None], capped, search.step * SHORTENING),
    )
    return Outcome(following, accepted, decrement=-(slope * direction).sum(1))


def is_no_worse(xp: ModuleType, objective: ArrayT, lowest: ArrayT | float) -> ArrayT:
    return xp.isfinite(objective) & (objective <= lowest + _ROUNDING * (1 + xp.abs(objective)))


def finish(xp: ModuleType, search: Search[ArrayT], trusted: ArrayT | bool = True) -> ArrayT:
    """The last step is free and squares the error. A long one, on flat ground, is not taken."""
    is_taken = trusted & (xp.abs(search.step).max(1) < LONGEST_FREE_STEP)
    return xp.where(is_taken[:, None], search.trial, search.theta)


def _pull(xp: ModuleType, prior: Prior, offset: ArrayT) -> ArrayT:
    """The gradient of the prior's penalty, at `offset` (problems, columns) from its centre."""
    is_shared = prior.precision.ndim == 2
    if is_shared:
        return offset @ prior.precision
    return xp.einsum("bij,bj->bi", prior.precision, offset)
