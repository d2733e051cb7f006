"""Give standard names to the role columns of a table, and complete its times.

A table is a DataFrame of weather forecasts. A role is one of the following standard column names,
and the columns with these names (the role columns) identify the forecast in each row:

- `station`: the name or number of the location.
- `init_time`: the start of the weather model's run, also called the run time.
- `valid_time`: the time that is forecast.
- `lead_hours`: the time between the two, also called the lead.
- `model`: the weather model, in a table that has several.
- `member`: the ensemble member, in a table with one row per member.

The user's table may have other names for them, which are called aliases here. The option `roles`
maps each role to its aliases. `find_column` matches names without regard to case or spacing, and
gives None for an absent one.

The *key columns* of a table are its role columns, and any columns in a statistical model's option
`by`, which divides the rows into groups that are fitted separately.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, suggest_name
from bayespp.table.clock_columns import HOUR_NAMES
from bayespp.table.columns import (
    as_numbers,
    describe_rows,
    find_column,
    normalize_name,
    select_columns,
)
from bayespp.table.date_parts import add_dates_from_parts
from bayespp.table.intervals import IntervalLabel
from bayespp.table.time_of_day import add_time_of_day
from bayespp.table.time_parsing import UTC_DTYPE
from bayespp.table.times import HOUR, round_to_seconds, to_seconds, to_utc

TIME_ROLES = ("init_time", "valid_time", "lead_hours")
ROLES = ("station", *TIME_ROLES, "model", "member")
# The column names that are recognised as a station's position.
LONGITUDES = ("lon", "longitude", "station_longitude")
LATITUDES = ("lat", "latitude", "station_latitude")
ELEVATIONS = ("elevation", "altitude", "elev", "alt", "station_elevation", "station_altitude")

_DURATION_TEXT = re.compile(r"\d+ days?,? \d+:\d\d:\d\d|\d+ days?|\d+:\d\d:\d\d|P[\dDTHMS]+")
# This finds a word such as "hour", "hh", "HE" (hour ending) or "HB" (hour beginning) in a column's
# lower-case name. Such a *column of hours* may hold the time of day for a separate column of dates.
_HOUR_WORD = re.compile(rf"hour|(?<![a-z])(?:{'|'.join(HOUR_NAMES)}|he|hb|period)(?![a-z])")
_TIME_TOLERANCE = 60  # Seconds by which the valid time may differ from run plus lead.

Roles = Mapping[str, str | Sequence[str]]  # For each role, one alias or several.


def role_aliases(roles: Roles | None) -> dict[str, tuple[str, ...]]:
    """Validate a user's `roles` argument, and return each role's aliases as a tuple."""
    for role in roles or {}:
        if role not in ROLES:
            raise SpecError(f"`{role}` is not a role. {suggest_name(role, ROLES)}")
    return {
        role: (names,) if isinstance(names, str) else tuple(names)
        for role, names in (roles or {}).items()
    }


class KeyColumns(NamedTuple):
    """A statistical model's two options that say which columns identify a row.

    Attributes:
        roles: the aliases of each role.
        by: the columns for each combination of whose values the model is fitted separately.
    """

    roles: Mapping[str, tuple[str, ...]] = {}
    by: tuple[str, ...] = ()

    @classmethod
    def merge(cls, parts: Iterable["KeyColumns"]) -> "KeyColumns":
        """Combine the `roles` and `by` of several models, keeping the earlier names first."""
        roles: dict[str, tuple[str, ...]] = {}
        by: tuple[str, ...] = ()
        for part in parts:
            by += part.by
            for role, names in part.roles.items():
                roles[role] = tuple(dict.fromkeys(roles.get(role, ()) + names))
        return cls(roles, tuple(dict.fromkeys(by)))

    @property
    def aliases(self) -> list[str]:
        """The aliases of all roles."""
        return [name for names in self.roles.values() for name in names]


def find_role_columns(columns: Collection[str], roles: Roles | None) -> dict[str, str]:
    """Map column names to their roles. An alias takes precedence over the standard name."""
    aliases = role_aliases(roles)
    role_of_column = {}
    for role in ROLES:
        matches = (find_column(columns, name) for name in (*aliases.get(role, ()), role))
        if column := next(filter(None, matches), None):
            role_of_column[column] = role
    return role_of_column


def rename_role_columns(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Return a shallow copy of the table in which the role columns have their standard names.

    A column that has a role's standard name is dropped if an alias takes its place.
    """
    role_of_column = find_role_columns(table.columns, roles)
    if all(column == role for column, role in role_of_column.items()):
        return table.copy(deep=False)
    displaced = [role for role in role_of_column.values() if role not in role_of_column]
    return table.drop(columns=displaced, errors="ignore").rename(columns=role_of_column)


def apply_default_roles(
    table: pd.DataFrame, defaults: Mapping[str, str], roles: Roles | None
) -> pd.DataFrame:
    """Give standard names to the role columns in a file from a recognized program or provider.

    `defaults` maps each role to the name that this program or data provider uses for it. A role or
    column that is already assigned, by the user's `roles` or by its standard name, is left alone.
    If a renamed column was called `date`, any separate column of hours is added to its values.
    """
    taken = find_role_columns(table.columns, roles)
    role_of_column = {
        column: role
        for role, column in defaults.items()
        if column in table and column not in taken and role not in taken.values()
    }
    renamed = table.rename(columns=role_of_column)
    if "date" in role_of_column:
        role = role_of_column["date"]
        renamed = add_time_of_day(renamed.assign(**{role: to_utc(renamed[role])}), role, ["date"])
    return renamed


def add_alias_columns(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Copy each role column to its aliases, so that a model can refer to it by either name.

    A copy of `station` is made categorical, so that numeric identifiers are not taken for numbers.
    """
    copies = {
        alias: table[role].astype("category") if role == "station" else table[role]
        for role, aliases in role_aliases(roles).items()
        for alias in aliases
        if role in table and find_column(table.columns, alias) is None
    }
    return table.assign(**copies) if copies else table


def complete_times(
    table: pd.DataFrame,
    time_format: str | None = None,
    roles: Roles | None = None,
    column_roles: Mapping[str, str] | None = None,
    interval_label: IntervalLabel | None = None,
) -> pd.DataFrame:
    """Parse `init_time`, `valid_time` and `lead_hours`, and derive the third from any two.

    Times are converted to UTC and rounded to seconds. Those that are spread over several columns
    are put together. If all three roles are present, missing valid times are filled in.

    Args:
        table: a table whose role columns have their standard names.
        time_format: the format of the times, or None to detect it.
        roles: the user's aliases. They help to find a column of hours whose name resembles that of
            the column of dates.
        column_roles: the result of `find_role_columns` before the columns were renamed. Their
            original names may mention a time zone.
        interval_label: whether an interval such as 10:00-11:00 is replaced by its "start" or its
            "end", or None if the user has not chosen.
    """
    table = table.copy(deep=False)
    if _has_parsed_times(table):
        for role in "init_time", "valid_time":
            table[role] = round_to_seconds(table[role])
    else:
        headers = {role: name for name, role in (column_roles or {}).items()}
        table = _parse_times(table, time_format, role_aliases(roles), headers, interval_label)
    if "lead_hours" in table and table["lead_hours"].dtype != np.int64:
        table["lead_hours"] = _to_hours(table["lead_hours"])
    absent = [role for role in TIME_ROLES if role not in table]
    if absent == ["lead_hours"]:
        table["lead_hours"] = _to_hours(table["valid_time"] - table["init_time"])
    elif absent == ["init_time"]:
        table["init_time"] = to_utc(table["valid_time"] - _lead_durations(table))
    elif absent == ["valid_time"]:
        table["valid_time"] = to_utc(table["init_time"] + _lead_durations(table))
    elif not absent and table["valid_time"].hasnans:
        derived = to_utc(table["init_time"] + _lead_durations(table))
        table["valid_time"] = table["valid_time"].fillna(derived)
    return table


def _has_parsed_times(table: pd.DataFrame) -> bool:
    """Return whether a table has all three time columns, in UTC, and no column of hours to add.

    That is usual for a table from `bayespp.read`. Many names count as a possible column of hours,
    because if one were overlooked, the rows of each date would be refused as conflicting
    duplicates.
    """
    if not all(role in table for role in TIME_ROLES):
        return False
    other_names = (normalize_name(name) for name in table.columns.tolist() if name not in ROLES)
    is_utc = table["init_time"].dtype == UTC_DTYPE and table["valid_time"].dtype == UTC_DTYPE
    return is_utc and not any(map(_HOUR_WORD.search, other_names))


def _parse_times(
    table: pd.DataFrame,
    time_format: str | None,
    aliases: Mapping[str, Sequence[str]],
    headers: Mapping[str, str],
    interval_label: IntervalLabel | None,
) -> pd.DataFrame:
    """Convert the run and valid times to UTC, using any separate year, month, day or hour columns.

    `headers` has each role's name in the user's table. The rest is as for `complete_times`.
    """
    # This builds dates from columns such as `init_year`, `init_month` and `init_day`.
    # `part_prefixes` maps each role that was built in this way to the prefix, such as "init_".
    table, part_prefixes = add_dates_from_parts(table, aliases)
    for role in "init_time", "valid_time":
        if role not in table:
            continue
        is_from_parts = role in part_prefixes
        # Times that are already in UTC may have had their time of day added by an earlier call.
        may_be_complete = table[role].dtype == UTC_DTYPE and not is_from_parts
        times = to_utc(table[role], time_format, interval_label, headers.get(role, ""))
        table[role] = round_to_seconds(times)
        names = [part_prefixes[role] + "date"] if is_from_parts else aliases.get(role, ())
        table = add_time_of_day(table, role, names, interval_label, may_be_complete)
    return table


def _lead_durations(table: pd.DataFrame) -> pd.TimedeltaIndex:
    """Return `lead_hours` as durations, rounded to whole seconds."""
    return pd.to_timedelta(np.round(as_numbers(table["lead_hours"]) * HOUR), unit="s")


def _to_hours(lead: pd.Series) -> np.ndarray:
    """Convert numbers, durations or their text to hours: integers if all are whole, else floats."""
    is_text = lead.dtype.kind == "O"
    if is_text and all(_DURATION_TEXT.fullmatch(str(value)) for value in lead.dropna().unique()):
        lead = pd.to_timedelta(lead.astype(object))
    hours = as_numbers(lead / pd.Timedelta(hours=1) if lead.dtype.kind == "m" else lead)
    hours = np.rint(hours * HOUR) / HOUR
    return hours.astype(np.int64) if np.all(hours == np.round(hours)) else hours


def select_keys(table: pd.DataFrame, extra: Sequence[str] = ()) -> pd.DataFrame:
    """Return the table's role columns and any of the `extra` columns, indexed from 0."""
    names = [*ROLES, *(find_column(table.columns, name) for name in extra)]
    present = [name for name in dict.fromkeys(names) if name and name in table]
    return select_columns(table, present).reset_index(drop=True)


def coordinate_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the longitude and latitude columns, or no names unless it has both."""
    for pair in zip(LONGITUDES, LATITUDES, strict=True):
        present = [column for name in pair if (column := find_column(table.columns, name))]
        if len(present) == 2:
            return present
    return []


def elevation_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the columns that hold the station's elevation."""
    return list(filter(None, (find_column(table.columns, name) for name in ELEVATIONS)))


def require_roles(table: pd.DataFrame, roles: Sequence[str], model_name: str) -> None:
    """Raise an error if a table lacks any of the role columns that a statistical model needs."""
    for role in roles:
        if role not in table:
            needed = f"the column `{role}`"
            if role in TIME_ROLES and set(TIME_ROLES) <= set(roles):
                needed = "two of `init_time`, `valid_time` and `lead_hours`"
            raise DataError(
                f"{model_name} needs {needed}, which the table lacks. If the table uses other "
                "names, map them with `roles`."
            )


def run_and_valid_seconds(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's run time and valid time in seconds since 1970, after checking them.

    A statistical model that learns over time, by updating itself from recent observations, relies
    on these to avoid using the future.

    Raise an error if a time is missing, the three time columns disagree, or a lead is negative.
    """
    require_roles(table, TIME_ROLES, "A model that learns over time, as `Auto` usually does,")
    run, valid = to_seconds(table["init_time"]), to_seconds(table["valid_time"])
    is_missing = np.isnan(run + valid)
    if is_missing.any():
        raise DataError(
            f"A time is missing {describe_rows(table.index, is_missing)}. Fill in `init_time` and "
            "`valid_time`, or drop those rows."
        )
    disagrees = np.abs(valid - run - as_numbers(table["lead_hours"]) * HOUR) > _TIME_TOLERANCE
    if disagrees.any():
        where = describe_rows(table.index, disagrees)
        raise DataError(
            f"`valid_time` is not `init_time` + `lead_hours` {where}. Drop the column that is "
            "wrong; it is then derived from the other two."
        )
    if (valid < run).any():
        raise DataError(
            f"The lead is negative {describe_rows(table.index, valid < run)}. Check whether "
            "`init_time` and `valid_time` are swapped."
        )
    return run, valid


def observation_cutoff(
    run: np.ndarray, valid: np.ndarray, delay: float | np.ndarray = 0
) -> np.ndarray:
    """Return the time of the latest observation that each forecast may use.

    All times are in seconds since 1970. The result is the run time minus the `delay` with which
    observations arrive. At lead 0 it is at least one second before the run, because a forecast must
    not use the observation that it predicts.
    """
    return np.minimum(run - delay, valid - 1)
