"""The past rows of a model that learns over time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import ranges
from bayespp.errors import warn
from bayespp.table.columns import (
    factorize,
    find_column,
    numbers,
    numbers_or_missing,
    warn_of_lost_zeros,
)
from bayespp.table.join import matched, observation_key
from bayespp.table.members import source_column
from bayespp.table.roles import ROLES, row_keys


class History(NamedTuple):
    """Some rows of a table. Groups that were fitted together share one, which is stored once."""

    shared: pd.DataFrame
    start: int
    stop: int

    @classmethod
    def of(cls, table: pd.DataFrame) -> "History":
        return cls(table.reset_index(drop=True), 0, len(table))

    @property
    def table(self) -> pd.DataFrame:
        return self.shared[self.start : self.stop]


def joined_history(parts: Iterable[History]) -> pd.DataFrame:
    """The rows of many groups, taken from each shared table in one step."""
    sharing: dict[int, list[History]] = {}
    for part in parts:
        sharing.setdefault(id(part.shared), []).append(part)
    tables = []
    for own in sharing.values():
        starts = np.array([part.start for part in own])
        lengths = np.array([part.stop for part in own]) - starts
        if lengths.any():
            tables.append(own[0].shared.take(ranges(starts, lengths)))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def check_stations(new: pd.DataFrame, old: pd.DataFrame) -> None:
    if "station" in new and "station" in old:
        warn_of_lost_zeros(factorize(new["station"]).levels, factorize(old["station"]).levels)


def merge_history(
    old: pd.DataFrame, new: pd.DataFrame, response: str, by: Sequence[str]
) -> pd.DataFrame:
    """The old rows that `new` does not repeat, then all of `new`.

    A repeated row keeps what it does not bring: its observation, members that came as rows, and
    whole columns. A table of observations alone fills them in by station and valid time.
    """
    if not new.columns.equals(old.columns):
        new = new.rename(columns=lambda name: find_column(old.columns, name) or name)
    name = find_column(old.columns, response) or find_column(new.columns, response) or response
    if not len(old):
        return new.assign(**({} if name in new else {name: np.nan})).reset_index(drop=True)
    check_stations(new, old)
    brings_forecasts = set(new.columns) & set(old.columns) - {name, *ROLES, *by}
    if "init_time" not in new and ("init_time" in old or not brings_forecasts):
        new = new.assign(**{name: numbers(new, name)})
        key = observation_key(old, new, by, name)
        arrived = matched(old, new, [name], key)[name]
        strays = int((~row_keys(new, key).isin(row_keys(old, key))).sum())
        warn("observations match no forecast that the model holds, and were not used.", rows=strays)
        return old.assign(**{name: arrived.fillna(old[name])})
    wanted = (find_column(old.columns, column) for column in (*ROLES, *by))
    key = [column for column in dict.fromkeys(wanted) if column and column in new]
    if not {"init_time", "valid_time"} & set(key):  # nothing tells a repeat from a new row
        return pd.concat([old, new], ignore_index=True)
    old_keys, new_keys = row_keys(old, key), row_keys(new, key)
    repeated = old_keys.isin(new_keys)
    if name not in new:
        new = new.assign(**{name: np.nan})
    if repeated.any():
        earlier = old.set_axis(old_keys)[repeated]
        new = _filled_in(
            new, earlier[~earlier.index.duplicated(keep=False)].reindex(new_keys), name
        )
    parts = [part for part in (old[~repeated], new) if len(part)]
    return pd.concat(parts, ignore_index=True)


def _filled_in(new: pd.DataFrame, earlier: pd.DataFrame, response: str) -> pd.DataFrame:
    """`earlier` has each new row's old values, or NaN."""
    members = [name for name in earlier if source_column(name) != name]
    filled = {}
    for name in response, *members:
        values = numbers_or_missing(new, name)
        filled[name] = np.where(np.isnan(values), numbers(earlier, name), values)
    is_partial = np.zeros(len(new), dtype=bool)
    for name in members:
        is_partial |= np.isnan(numbers_or_missing(new, name)) & ~np.isnan(filled[name])
    others = [
        name for name in new.select_dtypes("floating") if name in earlier and name not in filled
    ]
    differs = np.abs(new[others].to_numpy(float) - earlier[others].to_numpy(float)) > 0
    warn(
        "only some members came again, so the columns that are averaged over members now hold the "
        "mean of those alone. Send each case's members together.",
        rows=int((is_partial & differs.any(axis=1)).sum()),
    )
    absent = {name: earlier[name].array for name in earlier if name not in new}
    return new.assign(**absent | filled)
