"""How sure a difference in scores is, when neighbouring rows share their weather."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from bayespp.errors import DataError
from bayespp.table.arguments import check_order, floats_of, labels_of, whole_number
from bayespp.table.cases import day_codes, observation_codes, seconds_of
from bayespp.table.folds import block_codes
from bayespp.table.roles import complete_times
from bayespp.table.times import from_seconds

POSITION = "_position"  # of a row in a table without times, the same in every repeat
_RESAMPLES = 1000
_RESAMPLES_AT_ONCE = 50  # bounds the memory
_LEAST_BLOCKS = 10


class Steps(NamedTuple):
    """Each row's step in time, and over how many steps the scores may depend on each other."""

    step: np.ndarray  # (rows,), numbered from 0
    memory: int

    @classmethod
    def of(cls, keys: pd.DataFrame, block: str | None = None) -> list["Steps"]:
        """The ways in which rows hang together. A difference must be sure in each.

        Rows of one day always do, for n^⅓ days or the lead if that is longer. So do those of
        one value of `block`, if there are enough values to judge by.
        """
        days = keys[POSITION].to_numpy() if POSITION in keys else day_codes(complete_times(keys))
        _, step = np.unique(days, return_inverse=True)
        length = step.max() + 1
        lead_days = np.nan_to_num(keys["lead_hours"].max()) / 24 if "lead_hours" in keys else 0
        ways = [cls(step, memory=math.ceil(max(length ** (1 / 3), min(lead_days, length / 4))))]
        if block is not None and (blocks := block_codes(keys, block)).max() + 1 >= _LEAST_BLOCKS:
            ways.append(cls(blocks, memory=1))
        return ways

    def take(self, rows: np.ndarray) -> "Steps":
        _, step = np.unique(self.step[rows], return_inverse=True)
        return Steps(step, self.memory)


def observations_among(keys: pd.DataFrame, observed: np.ndarray) -> np.ndarray:
    """Each scored row's observation, numbered from 0. Its leads and its repeats share it."""
    table = complete_times(keys).assign(_observed=observed)
    if POSITION not in table:
        return observation_codes(table, "_observed")
    key = [name for name in ("station", POSITION, "_observed") if name in table]
    return table.groupby(key, dropna=False, observed=True).ngroup().to_numpy()


def with_labelled_time(keys: pd.DataFrame, labels: Sequence[pd.Index | None]) -> pd.DataFrame:
    """Keys without any time take it from the first of the rows' labels that has one."""
    if POSITION in keys or seconds_of(keys) is not None:
        return keys
    for own in labels:
        if own is None or len(own) != len(keys):
            continue
        if (seconds := seconds_of(pd.DataFrame(index=own))) is not None:
            return keys.assign(valid_time=from_seconds(seconds))
    return keys


def p_value_of(difference: np.ndarray, ways: Sequence[Steps]) -> float:
    """The largest of the Diebold-Mariano tests of the rows' differences, added up in each step."""
    tests = [
        _test(np.bincount(steps.step, difference), 0 if steps.memory == 1 else steps.memory)
        for steps in ways
    ]
    return float(np.max([p_value for _, p_value in tests]))


def resampled_totals(scores: np.ndarray, steps: Steps, seed: int) -> np.ndarray:
    """Totals of `scores` (methods, rows) in circular block bootstraps: (resamples, methods)."""
    totals = np.column_stack([np.bincount(steps.step, own) for own in scores])  # (steps, methods)
    length = len(totals)
    if length < 3 * steps.memory:
        return np.full((1, len(scores)), np.nan)
    blocks = sum(np.roll(totals, -shift, axis=0) for shift in range(steps.memory))
    rng = np.random.default_rng(seed)
    draws = (
        rng.integers(length, size=(_RESAMPLES_AT_ONCE, round(length / steps.memory)))
        for _ in range(_RESAMPLES // _RESAMPLES_AT_ONCE)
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
    """Test whether two series of scores have the same mean (Diebold and Mariano 1995).

    With d their difference, the statistic is mean(d) over its Newey-West standard error.

    Args:
        first: one method's scores in time order, of shape (n,).
        second: the other's for the same times. Times where either is NaN are left out.
        lags: over how many steps d may be correlated; n^⅓, rounded up, by default.

    Returns:
        The statistic, which is negative if `first` is lower, and the two-sided p-value. Both are
        NaN with fewer than 3 scores, or fewer than 3 · `lags`.

    Example:
        >>> import bayespp as bpp
        >>> statistic, p_value = bpp.verify.diebold_mariano([1, 2, 1, 3], [2, 4, 2, 3], lags=0)
        >>> round(statistic, 2), round(p_value, 2)
        (-2.45, 0.09)
    """
    ours = floats_of(first, "first")
    theirs = floats_of(second, "second")
    if max(ours.ndim, theirs.ndim) != 1 or (ours.ndim == theirs.ndim and len(ours) != len(theirs)):
        raise DataError(
            f"Give two series of one length, not shapes {ours.shape} and {theirs.shape}."
        )
    check_order(labels_of(second), labels_of(first), "second")
    difference = ours - theirs
    lags = None if lags is None else whole_number(lags, "lags", least=0)
    return _test(difference[~np.isnan(difference)], lags)


def _test(difference: np.ndarray, lags: int | None) -> tuple[float, float]:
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
