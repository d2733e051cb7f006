"""Training and test rows that share no observation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.cases import (
    UNPLACED,
    observation_codes,
    sampling_units,
    seconds_of,
    time_steps,
)
from bayespp.table.columns import describe_rows, get_column
from bayespp.table.labels import factorize
from bayespp.table.rows import standard_order
from bayespp.table.times import DAY, holds_times, to_seconds

NO_FOLD = -1  # of a row that no training saw
_MOST_PURGED = 0.5  # of the training rows, before blocks are dealt in runs instead
_STRETCHES_A_FOLD = 4
_LONGEST_STRETCH = 10  # in days


class Fold(NamedTuple):
    """Masks over a table. A row can be in neither."""

    train: np.ndarray
    test: np.ndarray

    @classmethod
    def purged(cls, test: np.ndarray, others: np.ndarray, observations: np.ndarray) -> "Fold":
        """It trains on those of the `others` whose observation is not tested."""
        is_tested = np.bincount(observations, test) > 0
        return cls(others & ~is_tested[observations], test)


class Folds(NamedTuple):
    each: list[Fold]
    in_runs: bool  # whether each fold's blocks follow one another


def block_codes(table: pd.DataFrame, block: str) -> np.ndarray:
    """Each row's block, numbered in the order of the column's values."""
    values = get_column(table, block)
    if (missing := values.isna().to_numpy()).any():
        raise DataError(
            f"`{block}` is missing {describe_rows(table.index, missing)}. Fill or drop them."
        )
    if holds_times(values):
        return np.unique(to_seconds(values), return_inverse=True)[1]
    if pd.api.types.is_numeric_dtype(values):
        return np.unique(values.to_numpy(), return_inverse=True)[1]
    return factorize(values).codes


def make_folds(
    table: pd.DataFrame,
    response: str,
    folds: int,
    block: str | None,
    rng: np.random.Generator | None = None,
) -> Folds:
    """Folds of the values of `block`, or stretches of time.

    Neighbouring blocks may share observations, as the runs of a weather model do. If dealing
    them out in turn would then leave little to train on, each fold gets a run of them.
    """
    observations = observation_codes(table, response)
    placed = time_steps(table) != UNPLACED

    def dealt(in_runs: bool) -> Folds:
        fold = assign_folds(table, folds, block, rng, in_runs)
        tests = (placed & (fold == held) for held in range(folds))
        return Folds([Fold.purged(test, placed & ~test, observations) for test in tests], in_runs)

    result = dealt(in_runs=block is None)
    if block is not None and any(
        fold.train.sum() < (1 - _MOST_PURGED) * (placed & ~fold.test).sum() for fold in result.each
    ):
        result = dealt(in_runs=True)
    if not all(fold.train.any() for fold in result.each):
        raise DataError(
            f"The values of `{block or 'valid_time'}` share their observations, so none is left "
            "to train on once a fold's are held out. Make the blocks of times or stations instead."
        )
    return result


def assign_folds(
    table: pd.DataFrame,
    folds: int,
    block: str | None,
    rng: np.random.Generator | None = None,
    in_runs: bool = False,
) -> np.ndarray:
    """Each row's fold. `rng` deals the blocks at random, or moves their runs along."""
    codes = time_steps(table) if block is None else block_codes(table, block)
    blocks = int(codes.max(initial=-1)) + 1
    if blocks < folds:
        raise DataError(
            f"{folds} folds need at least {folds} distinct values of `{block or 'valid_time'}`, "
            f"but there are {blocks}. Use fewer folds, or another column for `block`."
        )
    if not in_runs:
        return (codes if rng is None else rng.permutation(blocks)[codes]) % folds
    moved = (codes + (0 if rng is None else rng.integers(blocks))) % blocks
    return np.where(codes == UNPLACED, UNPLACED, moved * folds // blocks)


def stretch_folds(table: pd.DataFrame, response: str, folds: int) -> np.ndarray:
    """Each row's fold. Short stretches of time are dealt in turn, so each sees all seasons.

    There are fewer folds than asked for only if there are fewer observations.
    """
    units = sampling_units(table, response)
    first_step = pd.Series(time_steps(table)).groupby(units).min().to_numpy()
    rank = np.argsort(np.argsort(first_step, kind="stable"))
    days = len(np.unique(first_step))
    length = len(rank) // max(folds * _STRETCHES_A_FOLD, days // _LONGEST_STRETCH)
    return rank[units] // max(length, 1) % folds


def dealt_again(table: pd.DataFrame, used: np.ndarray, response: str, folds: int) -> np.ndarray:
    """The `stretch_folds` that a training table's `used` rows had, in whatever order it is now."""
    order = standard_order(table)
    rows = order[used[order]]
    dealt = np.full(len(table), NO_FOLD)
    if len(rows):
        dealt[rows] = stretch_folds(table.take(rows), response, folds)
    return dealt


def held_out_by(held: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(learners, rows): each row goes to those that `held` out its fold; if none did, to all."""
    chosen = folds == held[:, None]
    return chosen | ~chosen.any(axis=0)


def folds_like(table: pd.DataFrame, sample: pd.DataFrame, folds: np.ndarray) -> np.ndarray | None:
    """Each row's fold, from the `folds` of a sample of the same days; None if times do not tell."""
    seconds = seconds_of(table)
    known = seconds_of(sample)
    if seconds is None or known is None:
        return None
    for step in DAY, 1:
        by_time = pd.Series(folds).groupby(known // step)
        if (fold := by_time.min()).equals(by_time.max()):
            before = np.searchsorted(fold.index, seconds // step, side="right") - 1
            return fold.to_numpy()[np.maximum(before, 0)]
    return None
