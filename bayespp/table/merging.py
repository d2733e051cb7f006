"""Merge forecast rows that arrived at different times into one table.

A table is a pandas DataFrame with one row per forecast. The columns that identify the forecast have
standard names, which are listed in `ROLES`: `station`, `init_time` (the start of the weather
model's run), `valid_time`, `lead_hours`, `model` (the weather model) and `member` (of an ensemble).
`by` names the columns whose values divide the rows into groups that are fitted separately. A row's
*key* is its values in the columns that `forecast_key` returns, and `hash_rows` gives rows the same
integer if they have the same key.

A row of the later table, `new`, replaces the values of the row with the same key in the earlier
table, `old`. However, an absent column or a *blank* value (a missing value, or text without any
visible character) erases nothing.

A user may give an ensemble forecast as one row per member. Those rows have usually been combined
into one before this module is called, with a column for each member, such as `t2m[3]` for member 3
of `t2m`. `source_column` turns that name back into `t2m`. `find_column` looks up a name regardless
of case and spacing, and gives None if it is absent.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import warn
from bayespp.table.columns import columns_with_dtype, find_column, numbers_or_missing
from bayespp.table.labels import factorize, is_blank, warn_about_lost_zeros
from bayespp.table.members import source_column
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows


def concat_rows(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables, keeping a column categorical even if the tables' categories differ."""
    result = pd.concat(tables, ignore_index=True)
    for name, dtype in tables[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and result[name].dtype.kind != "O":
            result[name] = result[name].astype("category")
    return result


def check_station_names(new: pd.DataFrame, old: pd.DataFrame) -> None:
    """Warn if a station name in `new` differs from one in `old` only in its leading zeros."""
    if "station" in new and "station" in old:
        # `factorize(column).levels` lists the column's distinct values, as text.
        warn_about_lost_zeros(factorize(new["station"]).levels, factorize(old["station"]).levels)


def with_names_of(table: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Rename a table's columns to those of `reference`, where only case or spacing differs."""
    if table.columns.equals(reference.columns):
        return table
    return table.rename(columns=lambda name: find_column(reference.columns, name) or name)


def forecast_key(old: pd.DataFrame, new: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """Return the columns on which the rows of two tables are matched.

    These are the columns in `ROLES` and `by` that both tables have. The result is empty unless the
    tables share `init_time` or `valid_time`. If `old` has no `station`, its longitude and latitude
    are used. If either table then has duplicate keys, the text and integer columns that the tables
    share are added.
    """
    names = [find_column(old.columns, name) for name in (*ROLES, *by)]
    if "station" not in old:
        names += coordinate_columns(old)
    key = [name for name in dict.fromkeys(names) if name and name in new]
    if not {"init_time", "valid_time"} & set(key):
        return []
    if "station" not in old and any(hash_rows(rows, key).has_duplicates for rows in (old, new)):
        # Some column of text ("O") or integers ("i") must name the stations.
        key += [name for name in columns_with_dtype(old, "Oi") if name in new and name not in key]
    return key


def replace_rows(
    old: pd.DataFrame, new: pd.DataFrame, response: str, by: Sequence[str]
) -> pd.DataFrame:
    """Return the old rows whose keys `new` does not repeat, followed by all rows of `new`.

    A row whose key is in both tables keeps its old values wherever the new one is blank or lacks
    the column. The result always has the column `response`, which holds the observations.
    """
    new = with_names_of(new, old)
    name = find_column(old.columns, response) or find_column(new.columns, response) or response
    if name not in new:
        new = new.assign(**{name: np.nan})
    if not len(old):
        return new.reset_index(drop=True)
    check_station_names(new, old)
    if not (key := forecast_key(old, new, by)):  # Without times, rows cannot be matched.
        return concat_rows([old, new])
    old_hashes, new_hashes = hash_rows(old, key), hash_rows(new, key)
    is_repeated = old_hashes.isin(new_hashes)
    if is_repeated.any():
        # `previous` gets the old values of each row of `new`. They are NaN if `old` has no row with
        # that key, or has several.
        previous = old.set_axis(old_hashes)[is_repeated]
        previous = previous[~previous.index.duplicated(keep=False)].reindex(new_hashes)
        _warn_about_partial_members(new, previous, name)
        new = _fill_blanks(new, previous.set_axis(new.index))
    return concat_rows([part for part in (old[~is_repeated], new) if len(part)])


def merge_in_order(
    tables: Sequence[pd.DataFrame], response: str, by: Sequence[str]
) -> pd.DataFrame:
    """Merge one or more tables, so that each replaces rows of the earlier ones.

    They are merged in halves, so that thousands of files do not take quadratic time.
    """
    if len(tables) == 1:
        return tables[0]
    middle = len(tables) // 2
    earlier = merge_in_order(tables[:middle], response, by)
    return replace_rows(earlier, merge_in_order(tables[middle:], response, by), response, by)


def _fill_blanks(new: pd.DataFrame, previous: pd.DataFrame) -> pd.DataFrame:
    """Fill the blank values and absent columns of `new` from the same rows of `previous`."""
    filled = {}
    for name, old_values in previous.items():
        if name not in new:
            filled[name] = old_values.array
            continue
        values = new[name]
        is_gap = is_blank(values) & old_values.notna().to_numpy()
        if not is_gap.any():
            continue
        if values.dtype.kind in "fiub" and old_values.dtype.kind in "fiub":  # Numbers or booleans.
            filled[name] = np.where(is_gap, old_values.to_numpy(float), values.to_numpy(float))
            continue
        merged = pd.Series(np.where(is_gap, old_values.astype(object), values.astype(object)))
        is_category = isinstance(old_values.dtype, pd.CategoricalDtype)
        filled[name] = (merged.astype("category") if is_category else merged.infer_objects()).array
    return new.assign(**filled)


def _warn_about_partial_members(new: pd.DataFrame, previous: pd.DataFrame, response: str) -> None:
    """Warn if rows that lack some ensemble members change a mean over the members.

    When the members' rows were combined into one, each numeric column that was not split into one
    column per member became a mean over those rows. `previous` has the old values of each row of
    `new`, or NaN if the earlier table has no row with that key.
    """
    members = [name for name in previous.select_dtypes("number") if source_column(name) != name]
    lacks_members = np.zeros(len(new), dtype=bool)
    has_members = np.zeros(len(new), dtype=bool)
    for name in members:
        is_missing = np.isnan(numbers_or_missing(new, name))
        lacks_members |= is_missing & previous[name].notna().to_numpy()
        has_members |= ~is_missing
    if not (is_partial := lacks_members & has_members).any():
        return
    floats = [name for name in new.select_dtypes("floating") if name in previous]
    means = [name for name in floats if name not in (response, *members)]
    has_changed = np.abs(new[means].to_numpy(float) - previous[means].to_numpy(float)) > 0
    warn(  # No warning is issued if the count of rows is 0.
        "Only some ensemble members were given again, so the columns that are averaged over "
        "members now hold the mean of those alone. Send all members of a forecast together.",
        rows=int((is_partial & has_changed.any(axis=1)).sum()),
        code="partial_members",  # Users can turn the warning off by this name.
    )
