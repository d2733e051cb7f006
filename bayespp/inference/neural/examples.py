"""What networks learn from, and how."""

from typing import NamedTuple

import numpy as np

STEPS_A_CALL = 25


class Examples(NamedTuple):
    """Each array's first axes are the rows."""

    numbers: np.ndarray  # (rows, numbers), float32
    codes: np.ndarray  # (rows, factors), int32
    start: np.ndarray  # (rows, predictors), of the linear fit
    y: np.ndarray
    fold: np.ndarray

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples._make(array.take(rows, axis=0) for array in self)


class Plan(NamedTuple):
    networks: int
    folds: int  # network k holds out fold k, counted in a circle
    hidden: tuple[int, ...]
    batch: int
    rounds: int
    calls_a_round: int
    rate: float  # at its peak
    decay: float
    dropout: float  # of the inputs

    @property
    def steps_a_round(self) -> int:
        return self.calls_a_round * STEPS_A_CALL

    def rates(self, first_step: int) -> np.ndarray:
        """For one call: a short warm-up, and then half a cosine."""
        steps = first_step + np.arange(STEPS_A_CALL)
        warmth = np.minimum((steps + 1) / STEPS_A_CALL, 1)
        cosine = np.cos(np.pi * steps / (self.rounds * self.steps_a_round))
        return (self.rate * warmth * (1 + cosine) / 2).astype(np.float32)
