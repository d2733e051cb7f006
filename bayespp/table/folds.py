"""Blocks of rows that share their weather, and cross-validation folds made of them."""

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import column, factorise, in_rows
from bayespp.table.order import time_column
from bayespp.table.times import holds_times, to_seconds


def block_codes(table: pd.DataFrame, block: str) -> np.ndarray:
    """Each row's block, numbered in the order of the column's values."""
    values = column(table, block)
    if (missing := values.isna().to_numpy()).any():
        raise DataError(f"`{block}` is missing {in_rows(table.index, missing)}. Fill or drop them.")
    if holds_times(values):
        return np.unique(to_seconds(values), return_inverse=True)[1]
    if pd.api.types.is_numeric_dtype(values):
        return np.unique(values.to_numpy(), return_inverse=True)[1]
    return factorise(values)[0]


def time_order(table: pd.DataFrame) -> np.ndarray:
    """Each row's rank in time, or its position in a table without times."""
    time = time_column(table)
    return np.arange(len(table)) if time is None else block_codes(table, time)


def assign_folds(
    table: pd.DataFrame, folds: int, block: str | None, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Each row's fold.

    The values of `block` are dealt out in turn, or at random if `rng` is given. Without `block`
    the folds are stretches of time, which `rng` moves along.
    """
    codes = time_order(table) if block is None else block_codes(table, block)
    blocks = int(codes.max(initial=-1)) + 1
    if blocks < folds:
        raise DataError(
            f"{folds} folds need at least {folds} distinct values of `{block or 'valid_time'}`, "
            f"but there are {blocks}. Use fewer folds, or another column for `block`."
        )
    if block is None:
        return (codes + (0 if rng is None else rng.integers(blocks))) % blocks * folds // blocks
    return (codes if rng is None else rng.permutation(blocks)[codes]) % folds
