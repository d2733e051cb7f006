"""The role columns: which station, run, time, model and member a row belongs to."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, suggest_name
from bayespp.table.blocks import selected
from bayespp.table.columns import as_numbers, describe_rows, factorize, find_column
from bayespp.table.hours import add_hours
from bayespp.table.times import HOUR, to_seconds, to_utc, whole_seconds

TIMES = ("init_time", "valid_time", "lead_hours")
ROLES = ("station", *TIMES, "model", "member")
LONGITUDES = ("lon", "longitude", "station_longitude")
LATITUDES = ("lat", "latitude", "station_latitude")
ELEVATIONS = ("elevation", "altitude", "elev", "alt", "station_elevation", "station_altitude")

MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with well-spread bits
_DURATION = re.compile(r"\d+ days?,? \d+:\d\d:\d\d|\d+ days?|\d+:\d\d:\d\d|P[\dDTHMS]+")

Roles = Mapping[str, str | Sequence[str]]


def aliases(roles: Roles | None) -> dict[str, tuple[str, ...]]:
    """For each role, the other names that its column may have."""
    for role in roles or {}:
        if role not in ROLES:
            raise SpecError(f"`{role}` is not a role. {suggest_name(role, ROLES)}")
    return {
        role: (names,) if isinstance(names, str) else tuple(names)
        for role, names in (roles or {}).items()
    }


class Naming(NamedTuple):
    """How a model and the models within it read a table."""

    roles: Mapping[str, tuple[str, ...]] = {}  # each role's other names
    by: tuple[str, ...] = ()  # the columns that make groups

    @classmethod
    def merged(cls, namings: Iterable["Naming"]) -> "Naming":
        """All the names, the earlier ones first."""
        roles: dict[str, tuple[str, ...]] = {}
        by: tuple[str, ...] = ()
        for naming in namings:
            by += naming.by
            for role, names in naming.roles.items():
                roles[role] = tuple(dict.fromkeys(roles.get(role, ()) + names))
        return cls(roles, tuple(dict.fromkeys(by)))


def role_sources(columns: Collection[str], roles: Roles | None) -> dict[str, str]:
    """The role of each column that plays one."""
    names = aliases(roles)
    found = {}
    for role in ROLES:
        candidates = (find_column(columns, name) for name in (*names.get(role, ()), role))
        if source := next(filter(None, candidates), None):
            found[source] = role
    return found


def name_roles(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Rename the columns that play a role."""
    renamed = role_sources(table.columns, roles)
    if all(source == role for source, role in renamed.items()):
        return table.copy(deep=False)
    replaced = [role for source, role in renamed.items() if source != role and role not in renamed]
    return table.drop(columns=replaced, errors="ignore").rename(columns=renamed)


def with_default_roles(
    table: pd.DataFrame, defaults: Mapping[str, str], roles: Roles | None
) -> pd.DataFrame:
    """Rename a layout's columns to their roles, unless the column or the role is taken."""
    taken = role_sources(table.columns, roles)
    free = {
        source: role
        for role, source in defaults.items()
        if source in table and source not in taken and role not in taken.values()
    }
    renamed = table.rename(columns=free)
    if "date" in free:
        renamed = add_hours(renamed, free["date"], "date", None)
    return renamed


def with_aliases(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Give role columns their own names too, for formulas, conditions and groups that use them."""
    copies = {
        name: table[role].astype("category") if role == "station" else table[role]
        for role, names in aliases(roles).items()
        for name in names
        if role in table and find_column(table.columns, name) is None
    }
    return table.assign(**copies) if copies else table


def complete_times(
    table: pd.DataFrame, time_format: str | None = None, roles: Roles | None = None
) -> pd.DataFrame:
    """Parse the time columns, to whole seconds, and derive the third from any two."""
    table = table.copy(deep=False)
    for role in "init_time", "valid_time":
        if role in table:
            table[role] = whole_seconds(to_utc(table[role], time_format))
            for own_name in (*aliases(roles).get(role, ()), role):
                table = add_hours(table, role, own_name, time_format)
    if "lead_hours" in table and table["lead_hours"].dtype != np.int64:
        table["lead_hours"] = _hours(table["lead_hours"])
    absent = [role for role in TIMES if role not in table]
    if absent == ["lead_hours"]:
        table["lead_hours"] = _hours(table["valid_time"] - table["init_time"])
    elif absent == ["init_time"]:
        table["init_time"] = to_utc(table["valid_time"] - _lead(table))
    elif absent == ["valid_time"]:
        table["valid_time"] = to_utc(table["init_time"] + _lead(table))
    elif not absent and table["valid_time"].hasnans:
        table["valid_time"] = table["valid_time"].fillna(to_utc(table["init_time"] + _lead(table)))
    return table


def _lead(table: pd.DataFrame) -> pd.TimedeltaIndex:
    return pd.to_timedelta(np.round(as_numbers(table["lead_hours"]) * HOUR), unit="s")


def _hours(lead: pd.Series) -> np.ndarray:
    """From numbers, durations, or durations as pandas writes them; whole numbers if all are."""
    if lead.dtype.kind == "O" and all(_DURATION.fullmatch(str(v)) for v in lead.dropna().unique()):
        lead = pd.to_timedelta(lead.astype(object))
    hours = as_numbers(lead / pd.Timedelta(hours=1) if lead.dtype.kind == "m" else lead)
    hours = np.rint(hours * HOUR) / HOUR
    return hours.astype(np.int64) if np.all(hours == np.round(hours)) else hours


def keys_of(table: pd.DataFrame, extra: Sequence[str] = ()) -> pd.DataFrame:
    names = [*ROLES, *(find_column(table.columns, name) for name in extra)]
    present = [name for name in dict.fromkeys(names) if name and name in table]
    return selected(table, present).reset_index(drop=True)


def coordinates(table: pd.DataFrame) -> list[str]:
    """The longitude and latitude columns, if there are both."""
    for names in zip(LONGITUDES, LATITUDES, strict=True):
        found = [own for name in names if (own := find_column(table.columns, name))]
        if len(found) == 2:
            return found
    return []


def elevations(table: pd.DataFrame) -> list[str]:
    """The columns that hold the station's height."""
    return list(filter(None, (find_column(table.columns, name) for name in ELEVATIONS)))


def run_and_valid_seconds(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The two times, checked, for the methods whose honesty rests on them."""
    if any(role not in table for role in TIMES):
        raise DataError(
            "This model learns over time, so it needs two of `init_time`, `valid_time` and "
            "`lead_hours`. If the columns have other names, map them with `roles`."
        )
    run, valid = to_seconds(table["init_time"]), to_seconds(table["valid_time"])
    if (unknown := np.isnan(run + valid)).any():
        raise DataError(
            f"A time is missing {describe_rows(table.index, unknown)}. Fill or drop them."
        )
    if (wrong := np.abs(valid - run - as_numbers(table["lead_hours"]) * HOUR) > 60).any():
        raise DataError(
            f"`valid_time` is not `init_time` + `lead_hours` {describe_rows(table.index, wrong)}. "
            "Drop the column that is wrong; the other two give it."
        )
    if (backwards := valid < run).any():
        raise DataError(
            f"The lead is negative {describe_rows(table.index, backwards)}. Are the two times swapped?"
        )
    return run, valid


def known_until(run: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The last second whose observations a forecast may use: its run's, but never its own."""
    return np.minimum(run, valid - 1)


def row_keys(table: pd.DataFrame, names: Sequence[str]) -> pd.Index:
    """A 64-bit hash a row, equal between tables whatever types their files gave the columns."""
    keys = np.zeros(len(table), dtype=np.uint64)
    for name in names:
        if name in ("init_time", "valid_time"):
            own = to_utc(table[name]).array.asi8.view(np.uint64)
        else:
            codes, levels = factorize(table[name])
            texts = np.array([*levels, ""], dtype=object)
            own = pd.util.hash_array(texts, categorize=False)[codes]
        keys += own
        keys *= MIXER
        keys ^= keys >> np.uint64(32)
    return pd.Index(keys, copy=False)


def first_of(table: pd.DataFrame, rows: ArrayLike, key: Sequence[str]) -> str:
    """Words for the first row in a mask, by its values of the `key`."""
    return ", ".join(f"{name} {table[name][rows].iloc[0]}" for name in key)
