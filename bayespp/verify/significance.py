"""How sure a difference in scores is, when neighbouring rows share their weather."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from bayespp.table.times import DAY, to_seconds

_RESAMPLES = 1000


class Steps(NamedTuple):
    """Each row's step in time, and over how many steps the scores may depend on each other."""

    step: np.ndarray
    memory: int

    @classmethod
    def of(cls, keys: pd.DataFrame) -> "Steps":
        """Days, or else a station's rows. The memory is n^⅓ steps, or the lead if longer."""
        if "valid_time" not in keys or keys["valid_time"].isna().any():
            step = (
                keys.groupby(
                    [name for name in ("station", "repeat") if name in keys] or np.zeros(len(keys)),
                    dropna=False,
                    observed=True,
                )
                .cumcount()
                .to_numpy()
            )
            return cls(step, math.ceil((step.max() + 1) ** (1 / 3)))
        step = np.unique(to_seconds(keys["valid_time"]) // DAY, return_inverse=True)[1]
        days = step.max() + 1
        lead = np.nan_to_num(keys["lead_hours"].max()) / 24 if "lead_hours" in keys else 0
        return cls(step, math.ceil(max(days ** (1 / 3), min(lead, days / 4))))

    def take(self, rows: np.ndarray) -> "Steps":
        return Steps(np.unique(self.step[rows], return_inverse=True)[1], self.memory)


def resampled_totals(scores: np.ndarray, steps: Steps, seed: int) -> np.ndarray:
    """Each method's total score in circular block bootstrap samples: (resamples, methods)."""
    totals = np.column_stack([np.bincount(steps.step, own) for own in scores])
    length = len(totals)
    if length < 3 * steps.memory:
        return np.full((1, len(scores)), np.nan)
    blocks = sum(np.roll(totals, -shift, axis=0) for shift in range(steps.memory))
    rng = np.random.default_rng(seed)
    draws = (
        rng.integers(length, size=(50, round(length / steps.memory)))
        for _ in range(_RESAMPLES // 50)
    )
    resampled = np.vstack([np.asarray(blocks)[starts].sum(axis=1) for starts in draws])
    # With few blocks the bootstrap is too narrow; widen it as a t interval would be.
    widening = (
        stdtrit(_freedom(length, steps.memory - 1), 0.975)
        / 1.96
        * math.sqrt(length / (length - steps.memory))
    )
    return resampled.mean(axis=0) + widening * (resampled - resampled.mean(axis=0))


def _freedom(length: int, lags: int) -> float:
    """The degrees of freedom of a variance that is estimated with Bartlett's weights."""
    return max(1.5 * length / (lags + 1) - 1, 1) if lags else length - 1


def diebold_mariano(
    first: ArrayLike, second: ArrayLike, lags: int | None = None
) -> tuple[float, float]:
    """The statistic and two-sided p-value for equal mean scores (Diebold and Mariano 1995).

    The scores are in time order. With d their difference, the statistic is mean(d) over its
    Newey-West standard error with `lags` lags (n^⅓ by default). Negative favours `first`.

    >>> rng = np.random.default_rng(0)
    >>> diebold_mariano(rng.random(200), 0.2 + rng.random(200))[1] < 0.01
    True
    """
    difference = np.asarray(first, dtype=float) - np.asarray(second, dtype=float)
    difference = difference[~np.isnan(difference)]
    length = len(difference)
    lags = math.ceil(length ** (1 / 3)) if lags is None else lags
    if length < max(3 * lags, 3):
        return math.nan, math.nan
    centred = difference - difference.mean()
    products = [
        2 * (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    ]
    variance = (centred @ centred + sum(products)) / (length * (length - lags - 1))
    if variance <= 0:
        return (0.0, 1.0) if difference[0] == 0 else (math.copysign(math.inf, difference[0]), 0.0)
    statistic = float(difference.mean() / math.sqrt(variance))
    return statistic, float(2 * stdtr(_freedom(length, lags), -abs(statistic)))
