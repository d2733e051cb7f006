"""Rows that repeat each other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import in_rows, lookup
from bayespp.table.roles import ROLES, TIMES, coordinates, row_keys


def without_repeated_forecasts(table: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """A station has one row for each run, lead, model, member and group.

    Without the three times nothing says which rows are the same forecast, and all are kept.
    """
    if not all(role in table for role in TIMES):
        return table
    key = [role for role in ROLES if role in table]
    key += filter(None, (lookup(table.columns, name) for name in by))
    if "station" not in table:  # the station may go by another name, or by its place
        key += [name for name, dtype in table.dtypes.items() if dtype.kind in "Oi"]
        key += coordinates(table)
    key = list(dict.fromkeys(key))
    timed = table["valid_time"].notna().to_numpy()
    if row_keys(table, key)[timed].is_unique:
        return table
    kept = np.ones(len(table), dtype=bool)
    kept[timed] = ~_exact_repeats(table[timed], key)
    return table[kept]


def drop_repeats(table: pd.DataFrame, key: Sequence[str]) -> pd.DataFrame:
    repeats = _exact_repeats(table, key)
    return table[~repeats] if repeats.any() else table


def _exact_repeats(table: pd.DataFrame, key: Sequence[str]) -> np.ndarray:
    """A mask of the rows to drop, with a warning. Rows of one key that disagree are refused."""
    ids = row_keys(table, key)
    shared = ids.duplicated(keep=False)
    repeat = np.zeros(len(table), dtype=bool)
    if not shared.any():
        return repeat
    repeat[shared] = table[shared].drop(columns=list(key)).assign(_id=ids[shared]).duplicated()
    if (conflict := ids[~repeat].duplicated(keep=False)).any():
        table = table[~repeat]
        example = ", ".join(f"{name} {table[name][conflict].iloc[0]}" for name in key)
        raise DataError(
            f"Duplicate keys have conflicting values {in_rows(table.index, conflict)}, first for "
            f"{example}. Keep one row of each, or name the column that tells them apart in `roles` "
            "or `by`."
        )
    warn("exact duplicates of other rows were dropped.", rows=int(repeat.sum()))
    return repeat
