"""Identify, sort and deduplicate the rows of a table by their keys.

A row's *key* is its values in the columns that identify its forecast. An argument called `key`
lists those columns. They are normally the `by` columns and the columns with these fixed names,
which are called *roles*: `station`, `init_time` (the start of the weather model's run),
`valid_time`, `lead_hours`, `model` (the weather model) and `member` (of an ensemble). `ROLES` lists
all six, and `TIME_ROLES` the three that concern time. With the option `roles`, the user can give
these names to columns that are called otherwise.

The `by` columns are those in a statistical model's option `by`. The rows that share their values in
them form a *group*, and the model is fitted separately to each group.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, format_list, warn
from bayespp.table.columns import columns_with_dtype, describe_rows, find_column, normalize_name
from bayespp.table.labels import factorize
from bayespp.table.roles import ROLES, TIME_ROLES, coordinate_columns
from bayespp.table.times import to_seconds, to_utc

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 divided by the golden ratio.

_IDENTIFIER_ROLES = ("station", "model", "member")  # These hold names, even if stored as numbers.
_SORT_ROLES = ("station", "valid_time", "init_time", "model", "member")


def hash_rows(table: pd.DataFrame, names: Sequence[str]) -> pd.Index:
    """Return a 64-bit hash of each row's values in the named columns.

    `init_time` and `valid_time` are hashed as UTC times. Other values are hashed as text, so rows
    of two tables match even if one file stored a station as a number and the other as a string.
    """
    hashes = np.zeros(len(table), dtype=np.uint64)
    for name in names:
        if name in ("init_time", "valid_time"):
            hashes += to_utc(table[name]).array.asi8.view(np.uint64)
        else:
            # This gives the sorted distinct values as text, and each row's index among them. A
            # missing value has the index -1, which selects the appended "".
            indices, distinct = factorize(table[name])
            texts = np.array([*distinct, ""], dtype=object)
            hashes += pd.util.hash_array(texts, categorize=False)[indices]
        # Mix the bits after each column, so that swapping two columns' values changes the hash.
        hashes *= HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(32)
    return pd.Index(hashes, copy=False)


def describe_first_row(table: pd.DataFrame, mask: ArrayLike, key: Sequence[str]) -> str:
    """Describe the first row that `mask` selects by its key, as in "station A, lead_hours 24"."""
    return ", ".join(f"{name} {table[name][mask].iloc[0]}" for name in key)


def time_column(table: pd.DataFrame) -> str | None:
    """Return the first of `valid_time` and `init_time` that holds at least one time, or None."""
    names = (name for name in ("valid_time", "init_time") if name in table)
    return next((name for name in names if table[name].notna().any()), None)


def standard_order(
    table: pd.DataFrame, group_codes: np.ndarray | None = None, by: Sequence[str] = ()
) -> np.ndarray:
    """Return the row positions that sort a table by station, then time, then all other columns.

    A statistical model that is fitted to the sorted rows does not depend on their original order. A
    table without times is not sorted, because its order is the only record of what came first.

    Args:
        table: the table.
        group_codes: an integer label for each row's group. The table must already be sorted by
            these labels, and rows are reordered only within their group.
        by: the columns that define those groups, which need no sorting.
    """
    order = np.arange(len(table))
    if len(table) < 2 or time_column(table) is None:
        return order
    # Whether each row equals the next in all the columns that have been sorted so far.
    is_tied = np.ones(len(table) - 1, bool) if group_codes is None else np.diff(group_codes) == 0
    # The other columns are taken in the order of their names, ignoring case and spacing.
    other_names = sorted(set(table.columns) - set(_SORT_ROLES), key=normalize_name)
    for name in [*(role for role in _SORT_ROLES if role in table), *other_names]:
        if name in by:
            continue
        values = _sort_key(table[name])
        ordered = values[order]
        if (is_tied & (ordered[1:] < ordered[:-1])).any():
            # Sort by this column within each sequence of tied rows.
            tie_numbers = np.append(0, np.cumsum(~is_tied))
            order = order[np.lexsort((ordered, tie_numbers))]
            ordered = values[order]
        is_tied &= ordered[1:] == ordered[:-1]
        if not is_tied.any():
            break
    return order


def _sort_key(values: pd.Series) -> np.ndarray:
    """Return numbers by which a column of any dtype can be sorted.

    For text and for the columns `station`, `model` and `member`, they are each row's index among
    the sorted distinct values (`codes`).
    """
    if values.name in _IDENTIFIER_ROLES:
        return factorize(values).codes
    if pd.api.types.is_datetime64_any_dtype(values):
        floats = to_seconds(values)
    elif pd.api.types.is_numeric_dtype(values):
        floats = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        return factorize(values.astype(str).where(values.notna())).codes
    return np.where(np.isnan(floats), np.inf, floats)


def reorder_rows(table: pd.DataFrame, order: np.ndarray) -> pd.DataFrame:
    """Apply a permutation to a table's rows, without copying if they are already in order."""
    return table if (np.diff(order) > 0).all() else table.take(order)


def drop_duplicate_forecasts(table: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """Drop exact duplicates with a warning, and raise an error for conflicting rows.

    Rows conflict if they have the same key but different values. `find_duplicate_forecasts`
    describes the tables and rows that are exempt.
    """
    return _drop_with_warning(table, find_duplicate_forecasts(table, by))


def find_duplicate_forecasts(table: pd.DataFrame, by: Sequence[str]) -> np.ndarray:
    """Return a mask of the rows that repeat an earlier row, and raise an error for conflicts.

    Rows conflict if they have the same key but different values. Without all of `init_time`,
    `valid_time` and `lead_hours`, it cannot be determined which rows are the same forecast, so none
    counts as a duplicate. Nor does a row whose valid time is missing.
    """
    is_duplicate = np.zeros(len(table), dtype=bool)
    if not all(role in table for role in TIME_ROLES):
        return is_duplicate
    key = [role for role in ROLES if role in table]
    # `find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
    key += filter(None, (find_column(table.columns, name) for name in by))
    if "station" not in table:
        # Any text ("O") or integer ("i") column, or the longitude and latitude, could identify the
        # station instead.
        key += columns_with_dtype(table, "Oi") + coordinate_columns(table)
    key = list(dict.fromkeys(key))
    has_time = table["valid_time"].notna().to_numpy()
    is_duplicate[has_time] = find_duplicates(table if has_time.all() else table[has_time], key)
    return is_duplicate


def drop_duplicates(table: pd.DataFrame, key: Sequence[str]) -> pd.DataFrame:
    """Drop exact duplicates with a warning, and raise an error if rows with equal keys differ."""
    return _drop_with_warning(table, find_duplicates(table, key))


def _drop_with_warning(table: pd.DataFrame, is_duplicate: np.ndarray) -> pd.DataFrame:
    """Drop the duplicate rows, with a warning that gives their number unless there are none."""
    warn(
        "These are exact duplicates of other rows, and were dropped.",
        rows=int(is_duplicate.sum()),
        code="duplicate_rows",
    )
    return table[~is_duplicate] if is_duplicate.any() else table


def find_duplicates(table: pd.DataFrame, key: Sequence[str]) -> np.ndarray:
    """Return a mask of the rows that repeat an earlier row exactly.

    Raise an error if rows agree in the columns `key` but differ in any other.
    """
    is_duplicate = np.zeros(len(table), dtype=bool)
    hashes = hash_rows(table, key)
    # Usually all keys are distinct. Sorting shows that faster than a hash table does.
    if np.diff(np.sort(hashes.to_numpy())).all():
        return is_duplicate
    shares_key = hashes.duplicated(keep=False)
    candidates = table[shares_key].drop(columns=list(key)).assign(_key=hashes[shares_key])
    is_duplicate[shares_key] = candidates.duplicated()
    conflicts = hashes[~is_duplicate].duplicated(keep=False)
    if conflicts.any():
        table, hashes = table[~is_duplicate], hashes[~is_duplicate]
        first_conflict = table[hashes == hashes[conflicts][0]].drop(columns=list(key))
        differing = first_conflict.columns[first_conflict.nunique(dropna=False) > 1]
        remedy = "Keep one row of each, or name the column that tells them apart in `roles` or `by`"
        if "station" in key and table["station"][conflicts].hasnans:
            remedy = "Fill in `station` where it is missing, or drop those rows"
        raise DataError(
            f"The table has conflicting values {describe_rows(table.index, conflicts)}. The first "
            f"of these rows share {describe_first_row(table, conflicts, key)}, but differ in "
            f"{format_list(f'`{name}`' for name in differing)}. {remedy}."
        )
    return is_duplicate
