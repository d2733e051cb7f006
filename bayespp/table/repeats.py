"""Rows that repeat each other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.blocks import columns_of_kind
from bayespp.table.columns import describe_rows, factorize, find_column, runs_of
from bayespp.table.roles import ROLES, TIMES, coordinates, first_of, row_keys
from bayespp.table.times import UTC


def without_repeated_forecasts(table: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """A station has one row for each run, lead, model, member and group."""
    return _without(table, repeats_in(table, by))


def repeats_in(table: pd.DataFrame, by: Sequence[str]) -> np.ndarray:
    """A mask. Without the three times, nothing says which rows are the same forecast."""
    repeats = np.zeros(len(table), dtype=bool)
    if not all(role in table for role in TIMES):
        return repeats
    key = [role for role in ROLES if role in table]
    key += filter(None, (find_column(table.columns, name) for name in by))
    if "station" not in table:  # the station may go by another name, or by its place
        key += columns_of_kind(table, "Oi")
        key += coordinates(table)
    key = list(dict.fromkeys(key))
    timed = table["valid_time"].notna().to_numpy()
    if timed.all():
        return _exact_repeats(table, key)
    repeats[timed] = _exact_repeats(table[timed], key)
    return repeats


def drop_repeats(table: pd.DataFrame, key: Sequence[str]) -> pd.DataFrame:
    return _without(table, _exact_repeats(table, key))


def _without(table: pd.DataFrame, repeats: np.ndarray) -> pd.DataFrame:
    warn("exact duplicates of other rows were dropped.", rows=int(repeats.sum()))
    return table[~repeats] if repeats.any() else table


def _exact_repeats(table: pd.DataFrame, key: Sequence[str]) -> np.ndarray:
    """A mask of the rows that repeat an earlier one. Rows of one key that disagree are refused."""
    repeat = np.zeros(len(table), dtype=bool)
    if _runs_through_time(table, key):
        return repeat
    ids = row_keys(table, key)
    if np.diff(np.sort(ids.to_numpy())).all():  # sorting is quicker than a hash table
        return repeat
    shared = ids.duplicated(keep=False)
    repeat[shared] = table[shared].drop(columns=list(key)).assign(_id=ids[shared]).duplicated()
    if (conflict := ids[~repeat].duplicated(keep=False)).any():
        table = table[~repeat]
        remedy = "Keep one row of each, or name the column that tells them apart in `roles` or `by`"
        if "station" in key and table["station"][conflict].hasnans:
            remedy = "Fill in `station` where it is missing, or drop those rows"
        raise DataError(
            f"Duplicate keys have conflicting values {describe_rows(table.index, conflict)}, first for "
            f"{first_of(table, conflict, key)}. {remedy}."
        )
    return repeat


def _runs_through_time(table: pd.DataFrame, key: Sequence[str]) -> bool:
    """Whether the rows come station by station, each in rising time, and so cannot repeat."""
    if not {"station", "valid_time"} <= set(key) or table["valid_time"].dtype != UTC:
        return False
    if (runs := runs_of([table["station"]])) is None:
        return False
    times = table["valid_time"].array.asi8
    is_later = times[1:] > times[:-1]
    is_later[runs.starts[1:] - 1] = True
    _, stations = factorize(table["station"].take(runs.starts))
    return len(stations) == len(runs.starts) and bool(is_later.all())
