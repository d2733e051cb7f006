"""Split the rows of a table into folds for cross-validation.

Several rows can forecast the same observation, which is the observed value at one station and
one valid time. A statistical model that was trained on one of those rows must not be tested on
another, so the folds here never separate them into training and test rows. The docstrings use these
terms:

- A *time step* is a day or, in a table with fewer than 20 days, a single time. `time_step_codes`
  numbers the time steps from 0 in chronological order, and returns the number for each row. A row
  whose time is missing gets `NO_TIME_CODE`.
- A *block* is a set of rows that all go to the same fold. It is either the rows of one time step,
  or the rows that have one value in a column chosen by the user, such as a year or a station.
- To *purge* a fold is to remove the training rows that share an observation with a test row.

The argument `response` is always the name of the column that holds the observed values. A row's
time is its `valid_time`, or else its `init_time`, or else comes from another column of times.
"""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import describe_rows, get_column
from bayespp.table.independence import (
    NO_TIME_CODE,
    observation_codes,
    row_times_in_seconds,
    sampling_units,
    time_step_codes,
)
from bayespp.table.labels import factorize
from bayespp.table.rows import standard_order
from bayespp.table.times import DAY, holds_times, to_seconds

NO_FOLD = -1  # The fold number of a row that was not used in training.

# If purging removes more than this fraction of a fold's training rows, the blocks are assigned
# again so that each fold tests consecutive blocks.
_MAX_PURGED_FRACTION = 0.5
# These two set the length of the periods in `assign_interleaved_folds`.
_MIN_PERIODS_PER_FOLD = 4
_PERIOD_STEPS = 10  # The number of time steps in a period, unless that gives too few periods.


class FoldMasks(Protocol):
    """Any object that selects training and test rows, whether it stores the masks or not."""

    @property
    def train(self) -> np.ndarray:
        """A boolean mask of the training rows, of shape (rows,)."""

    @property
    def test(self) -> np.ndarray:
        """A boolean mask of the test rows, of shape (rows,)."""


class Fold(NamedTuple):
    """One split of a table into training and test rows. A row can be in neither set."""

    train: np.ndarray  # A boolean mask of shape (rows,).
    test: np.ndarray  # A boolean mask of shape (rows,).

    @classmethod
    def purged(cls, test: np.ndarray, others: np.ndarray, observations: np.ndarray) -> "Fold":
        """Build a fold whose training rows share no observation with its test rows.

        Args:
            test: a mask of the test rows.
            others: a mask of the rows that are candidates for training.
            observations: an integer per row, which is equal for rows with the same observation.
        """
        is_tested = np.bincount(observations, weights=test) > 0  # One entry per observation.
        return cls(others & ~is_tested[observations], test)


class CrossValidationFolds(NamedTuple):
    """All the folds of one cross-validation."""

    each: list[Fold]  # The training and test rows of each fold.
    is_contiguous: bool  # Whether each fold tests consecutive blocks, rather than scattered ones.


def block_codes(table: pd.DataFrame, block: str) -> np.ndarray:
    """Number the sorted distinct values of the column `block` from 0, and return each row's number.

    Raise an error if any value is missing.
    """
    values = get_column(table, block)
    is_missing = values.isna().to_numpy()
    if is_missing.any():
        raise DataError(
            f"The block column `{block}` is missing {describe_rows(table.index, is_missing)}. "
            "Fill in those values, or drop the rows."
        )
    if holds_times(values):
        return np.unique(to_seconds(values), return_inverse=True)[1]
    if pd.api.types.is_numeric_dtype(values):
        return np.unique(values.to_numpy(), return_inverse=True)[1]
    return factorize(values).codes  # Unlike pandas, this numbers the values in sorted order.


def make_folds(
    table: pd.DataFrame,
    response: str,
    folds: int,
    block: str | None,
    rng: np.random.Generator | None = None,
) -> CrossValidationFolds:
    """Split a table into purged folds. Rows whose time is missing are left out of all of them.

    Without `block`, each fold tests one contiguous period. Otherwise block i goes to the fold i mod
    `folds`, after any shuffling by `rng`. Neighbouring blocks may share observations, however, as
    successive runs of a weather model do. If purging would then remove over half of the training
    rows of any fold, each fold tests consecutive blocks instead. Raise an error if a fold still has
    no training rows.

    Args:
        table: the table.
        response: the column of observed values.
        folds: the number of folds.
        block: the column whose values define the blocks, or None to use the time steps.
        rng: a generator that randomizes the assignment of blocks, as in `assign_folds`.
    """
    # Rows that forecast the same observation get the same integer.
    observations = observation_codes(table, response)
    has_time = time_step_codes(table) != NO_TIME_CODE

    def split(contiguous: bool) -> CrossValidationFolds:
        """Assign the blocks to folds, and purge each fold."""
        fold_of_row = assign_folds(table, folds, block, rng, contiguous)
        test_masks = (has_time & (fold_of_row == number) for number in range(folds))
        purged = [Fold.purged(test, has_time & ~test, observations) for test in test_masks]
        return CrossValidationFolds(purged, contiguous)

    def is_mostly_purged(fold: Fold) -> bool:
        return fold.train.sum() < (1 - _MAX_PURGED_FRACTION) * (has_time & ~fold.test).sum()

    result = split(contiguous=block is None)
    if block is not None and any(map(is_mostly_purged, result.each)):
        result = split(contiguous=True)
    if not all(fold.train.any() for fold in result.each):
        raise DataError(
            f"Rows with different values of `{block or 'valid_time'}` forecast the same "
            "observations, so no row is left to train on once the observations of a fold are held "
            "out. Set `block` to a column of times or stations instead."
        )
    return result


def assign_folds(
    table: pd.DataFrame,
    folds: int,
    block: str | None,
    rng: np.random.Generator | None = None,
    contiguous: bool = False,
) -> np.ndarray:
    """Return each row's fold number, such that all rows of a block have the same number.

    Raise an error if there are fewer blocks than folds. A row without a time step gets `NO_FOLD` if
    `contiguous` is true, and an arbitrary fold otherwise.

    Args:
        table: the table.
        folds: the number of folds.
        block: the column whose values define the blocks, or None to use the time steps.
        rng: a generator that shuffles the blocks or, if `contiguous` is true, shifts them
            cyclically by a random amount. With None, the blocks stay in sorted order.
        contiguous: whether each fold gets consecutive blocks. Otherwise block i goes to the fold
            i mod `folds`.
    """
    block_of_row = time_step_codes(table) if block is None else block_codes(table, block)
    block_count = int(block_of_row.max(initial=-1)) + 1
    if block_count < folds:
        raise DataError(
            f"Cross-validation in {folds} folds needs at least {folds} distinct values of "
            f"`{block or 'valid_time'}`, but the table has {block_count}. Use fewer folds, or "
            "another column for `block`."
        )
    if not contiguous:
        positions = block_of_row if rng is None else rng.permutation(block_count)[block_of_row]
        return positions % folds
    shift = 0 if rng is None else rng.integers(block_count)
    positions = (block_of_row + shift) % block_count
    return np.where(block_of_row == NO_TIME_CODE, NO_FOLD, positions * folds // block_count)


def assign_interleaved_folds(table: pd.DataFrame, response: str, folds: int) -> np.ndarray:
    """Cut the table into short periods, assign them to folds in turn, and return each row's fold.

    Every fold therefore covers all seasons, while most neighbouring days, which are correlated,
    stay in the same fold. A period consists of consecutive *sampling units*. A sampling unit is the
    rows of one time step or, if there are no times or fewer than 20 time steps, the rows that share
    one observation. Every fold gets some rows unless the table has fewer sampling units than folds.
    """
    unit_of_row = sampling_units(table, response)  # The sampling units are numbered from 0.
    first_step_of_unit = pd.Series(time_step_codes(table)).groupby(unit_of_row).min().to_numpy()
    rank_of_unit = np.argsort(np.argsort(first_step_of_unit, kind="stable"))
    step_count = len(np.unique(first_step_of_unit))
    period_count = max(folds * _MIN_PERIODS_PER_FOLD, step_count // _PERIOD_STEPS)
    units_per_period = max(len(rank_of_unit) // period_count, 1)
    return rank_of_unit[unit_of_row] // units_per_period % folds


def recover_training_folds(
    table: pd.DataFrame, used: np.ndarray, response: str, folds: int
) -> np.ndarray:
    """Return the fold that `assign_interleaved_folds` gave to each row during training.

    Before a statistical model is trained, its rows are sorted by station and time, with
    `standard_order`. That is repeated here, so the rows of `table` may be in another order than
    they were then.

    Args:
        table: the training table.
        used: a mask of the rows that training used. The other rows get `NO_FOLD`.
        response: the column of observed values.
        folds: the number of folds.
    """
    order = standard_order(table)
    used_rows = order[used[order]]
    fold_of_row = np.full(len(table), NO_FOLD)
    if len(used_rows):
        fold_of_row[used_rows] = assign_interleaved_folds(table.take(used_rows), response, folds)
    return fold_of_row


def out_of_fold_mask(held: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Choose which fitted models predict each row, when each was trained without one fold.

    A row is predicted by the models that were trained without its fold. If there are none, as for a
    row that was not used in training and has `NO_FOLD`, it is predicted by all of them.

    Args:
        held: the fold that was held out from each model's training, of shape (models,).
        folds: the fold of each row, of shape (rows,).

    Returns:
        A boolean mask of shape (models, rows).
    """
    is_held_out = folds == held[:, None]
    return is_held_out | ~is_held_out.any(axis=0)


def extend_folds_by_time(
    table: pd.DataFrame, sample: pd.DataFrame, folds: np.ndarray
) -> np.ndarray | None:
    """Assign the rows of a table to folds by time, following the folds of the table `sample`.

    Each row takes the fold of the sample's latest day that is not after its own, or of the
    sample's first day if there is no such day. If some day of the sample has rows in several folds,
    exact times are compared instead of days.

    Args:
        table: the rows to assign.
        sample: rows from the same period that have already been assigned to folds.
        folds: the fold of each row of `sample`.

    Returns:
        The fold of each row of `table`. The result is None if either table has no times, or if the
        time does not determine the fold in the sample.
    """
    seconds = row_times_in_seconds(table)
    sample_seconds = row_times_in_seconds(sample)
    if seconds is None or sample_seconds is None:
        return None
    for resolution in DAY, 1:  # In seconds.
        folds_by_time = pd.Series(folds).groupby(sample_seconds // resolution)
        fold_of_time = folds_by_time.min()
        if fold_of_time.equals(folds_by_time.max()):
            latest = np.searchsorted(fold_of_time.index, seconds // resolution, side="right") - 1
            return fold_of_time.to_numpy()[np.maximum(latest, 0)]
    return None
