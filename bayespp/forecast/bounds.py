"""The bounds of a response, and distributions held within them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.forecast.derived import Derived
from bayespp.forecast.stack import Piece, Stack

_LEAST_DRY_SHARE = 0.05
_MOST_NEGATIVE = 0.05  # for each dry row


def looks_like_rain(observed: np.ndarray) -> bool:
    """Whether many of the observations are exactly 0, and none is below but for a few errors."""
    known = observed[~np.isnan(observed)]
    dry = np.count_nonzero(known == 0)
    return bool(
        dry and dry >= _LEAST_DRY_SHARE * len(known) and (known < 0).sum() <= _MOST_NEGATIVE * dry
    )


class RowBounds(NamedTuple):
    lower: np.ndarray  # (rows,)
    upper: np.ndarray

    @classmethod
    def of(cls, *stacks: Stack) -> "RowBounds":
        """The narrowest that any of the stacks has for each row."""
        supports = np.stack([_supports(stack) for stack in stacks])  # (stacks, rows, ends)
        lowers, uppers = np.moveaxis(supports, -1, 0)
        return cls(lowers.max(axis=0), uppers.min(axis=0))

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def alike(self) -> list[np.ndarray]:
        """The rows of each distinct pair of bounds."""
        lower, upper = (np.unique(ends, return_inverse=True)[1] for ends in self)
        return positions_by_code(lower * (upper.max(initial=0) + 1) + upper)


def _supports(stack: Stack) -> np.ndarray:
    supports = np.tile([-np.inf, np.inf], (len(stack.parts), 1))
    for index in np.unique(stack.part):
        if not isinstance(part := stack.parts[index], str):
            supports[index] = part.support
    return supports[stack.part]


def within_shared_bounds(stacks: Sequence[Stack], stated: tuple[float, float]) -> list[Stack]:
    """Forecasts of one response, each held within the `stated` bounds and any that one knows."""
    lower, upper = stated
    known = RowBounds.of(*stacks)
    bounds = RowBounds(np.maximum(known.lower, lower), np.minimum(known.upper, upper))
    return [_within(stack, bounds) for stack in stacks]


def _within(stack: Stack, bounds: RowBounds) -> Stack:
    own = RowBounds.of(stack)
    wider = ((own.lower < bounds.lower) | (own.upper > bounds.upper)) & stack.present
    pieces: list[Piece] = [(np.arange(len(stack)), stack)]
    for alike in bounds.alike():
        if len(rows := alike[wider[alike]]):
            clipped = Clipped(stack.take(rows), bounds.lower[rows[0]], bounds.upper[rows[0]])
            pieces.append((rows, clipped))
    return Stack.of(len(stack), pieces)


@dataclass(frozen=True)
class Clipped(Derived):
    """What lies beyond a bound is a point mass on it."""

    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return float(self.lower), float(self.upper)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.select([x < self.lower, x >= self.upper], [0.0, 1.0], self.inner.cdf(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        upto = self.inner.cdf(x)
        own = self.inner.mass(x)
        cases = [(x < self.lower) | (x > self.upper), x == self.lower, x == self.upper]
        return np.select(cases, [0.0, upto, 1 - upto + own], own)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            on_or_beyond = np.log(self.mass(x))
        inside = (x > self.lower) & (x < self.upper)
        return np.where(inside, self.inner.log_density(x), on_or_beyond)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.clip(self.inner.quantile(p), self.lower, self.upper)

    def knots(self) -> np.ndarray:
        return np.clip(self.inner.knots(), self.lower, self.upper)
