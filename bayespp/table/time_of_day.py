"""Combine a column of dates with a separate column of hours, as many station files have them.

The dates are in a column with one of two standard names, called its role: `init_time` for the start
of the weather model's run, or `valid_time` for the time that is forecast. `lead_hours` is the time
between the two.

Column names are compared after `normalize_name`, which puts them in lower case with underscores for
spaces. `find_column` looks up a name in that way. The `code` of a warning is a short name for its
type. `HOUR` is the number of seconds in an hour.
"""

import re

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import as_numbers, describe_rows, find_column, normalize_name
from bayespp.table.labels import format_label
from bayespp.table.times import HOUR, to_utc

HOUR_NAMES = ("hour", "hr", "hh", "time", "stunde", "uhrzeit", "zeit")  # In English and German.

_DATE_NAME = re.compile(r"(.*_)?(date|datum|day)")  # The group is a prefix such as "init_".
_MINUTE_NAMES = ("minute", "minutes", "min", "mn", "mi", "mm")
# This matches an offset such as "UTC+2" or "+01:00", the word "local", an abbreviation such as
# "CET", "PDT" or the German "MESZ", or a name such as "Europe/Vienna".
_NON_UTC_ZONE = re.compile(
    r"(?<![a-z])(?:(?:utc|gmt) ?[-+] ?0?[1-9][\d:]*|[-+](?!00:00)\d\d:\d\d|local|me[s]?z"
    r"|(?:[cew]es?|[a-z][sd]|(?:a[cekw]|nz)[sd])t|(?:africa|america|asia|australia|europe|pacific)/\w+)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_ZONE_SUFFIX = re.compile(rf"[\s_(\[]+(?:{_NON_UTC_ZONE.pattern}|utc|gmt|z)[)\]]?$", re.IGNORECASE)
# The groups are the hour, the minute, the second, and the A or P of AM or PM.
_CLOCK_TIME = re.compile(r"(\d{1,2})(?::?(\d\d)(?::(\d\d))?)?\s*(?:Z|UTC|h|([AaPp])[Mm])?")


def _name_without_zone(name: str) -> str:
    """Normalize a column name, and drop a time zone at its end, as in "Time (UTC)"."""
    return normalize_name(_ZONE_SUFFIX.sub("", name))


def is_hour_name(name: str) -> bool:
    """Return whether a column is named like a time of day."""
    return _name_without_zone(name) in HOUR_NAMES


def warn_about_time_zone(name: str, unit: str = "") -> None:
    """Warn if a time column's name or unit mentions a time zone other than UTC."""
    if zone := _NON_UTC_ZONE.search(f"{name} {unit}"):
        warn(
            f"The header says that `{name}` is in the time zone {zone[0]}, but a time without an "
            "offset of its own is read as UTC. Convert the times, or write them with their offset.",
            code="time_zone_in_header",
            columns=[name],
        )


def add_time_of_day(
    table: pd.DataFrame, role: str, original_name: str, time_format: str | None
) -> pd.DataFrame:
    """Add a column of hours to the dates in `table[role]`, if the table has one that belongs there.

    A column of minutes is added too. The table is returned unchanged, sometimes with a warning, if
    the dates already have a time of day, if the hours could be lead times, or if none of them is a
    time of day. It is also unchanged if nothing in the column names ties the hours to the dates,
    and the hours do not tell repeated rows apart. An error is raised if only some of the hours are
    times of day.

    Args:
        table: the table. Its column of hours is kept.
        role: "init_time" for the start of the weather model's run, or "valid_time".
        original_name: the name that the column `role` had in the user's table.
        time_format: the format of the dates, if they are still text.
    """
    # The hours of "run_date" are sought as "run_hour" and the like. If the name does not end in a
    # word for a date, the prefix is "init_" or "valid_".
    date_name = _DATE_NAME.fullmatch(normalize_name(original_name))
    prefix = (date_name[1] or "") if date_name else role.removesuffix("time")
    hour_name = _find_hour_column(table, role, prefix)
    if hour_name is None:
        return table
    dates = to_utc(table[role], time_format)
    if (dates.dropna() != dates.dropna().dt.floor("D")).any():
        if date_name and dates.dt.time.nunique() == 1 and table[hour_name].nunique() > 1:
            reason = f"`{original_name}` has a time of day or an offset, so `{hour_name}`"
            _warn_unused(f"{reason} was not added to it.", hour_name)
        return table
    if role == "init_time" and "lead_hours" not in table and is_hour_name(hour_name):
        if _distinguishes_rows(table, role, hour_name):
            _warn_unused(
                f"`{hour_name}` may be the run's hour or the lead, so it was not used. Call it "
                f"`{prefix or 'init_'}hour`, or give it the role `lead_hours`.",
                hour_name,
            )
        return table
    # Hours whose name does not tie them to the dates are used only if they tell rows apart.
    belongs_by_name = date_name or normalize_name(hour_name).startswith(prefix)
    if not belongs_by_name and not _distinguishes_rows(table, role, hour_name):
        return table
    seconds = _seconds_since_midnight(table[hour_name])
    is_unreadable = np.isnan(seconds) & dates.notna().to_numpy()
    if is_unreadable.any():
        if is_unreadable.all():
            _warn_unused(
                f"`{hour_name}` is not a time of day, so it was not added to `{original_name}`.",
                hour_name,
            )
            return table
        raise DataError(
            f"`{hour_name}` gives the hour of `{original_name}`, but is not a time of day "
            f"{describe_rows(table.index, is_unreadable)}. Correct those values, or rename the "
            "column if it means something else."
        )
    warn_about_time_zone(hour_name)
    minute_name = _find_minute_column(table, hour_name)
    if minute_name and not (seconds % HOUR > 0).any():
        seconds = seconds + 60 * as_numbers(table[minute_name])
    return table.assign(**{role: dates + pd.to_timedelta(seconds, unit="s")})


def _warn_unused(message: str, hour_name: str) -> None:
    """Warn that the column `hour_name` was not added to the dates."""
    warn(message, code="unused_hour_column", columns=[hour_name])


def _find_hour_column(table: pd.DataFrame, role: str, prefix: str) -> str | None:
    """Return the column that is named like the hour of `role`, or None if there is none.

    The name is `prefix` followed by a word for the hour. That word alone counts too, unless the
    table has both `init_time` and `valid_time`. If the prefix is empty, "init_hour" or "valid_hour"
    is sought first. A column of full timestamps gives None.
    """
    if prefix:
        candidates = [prefix + name for name in HOUR_NAMES]
    else:
        candidates = [role.removesuffix("time") + "hour"]
    if "init_time" not in table or "valid_time" not in table:  # A bare "hour" is unambiguous.
        candidates += HOUR_NAMES
    columns = {_name_without_zone(name): name for name in reversed(table.columns.tolist())}
    for name in map(columns.get, candidates):
        if name not in (None, "init_time", "valid_time"):
            return None if table[name].dtype.kind == "M" else name
    return None


def _find_minute_column(table: pd.DataFrame, hour_name: str) -> str | None:
    """Return the column of minutes, if there is one.

    Names such as `min` and `mm` could also mean a minimum or a month, so they count only in the
    column right after the hour.
    """
    for name in table.columns[table.columns.get_loc(hour_name) + 1 :][:1]:
        if normalize_name(name) in _MINUTE_NAMES and table[name].isin(range(60)).all():
            return name
    return find_column(table.columns, "minute")


def _distinguishes_rows(table: pd.DataFrame, role: str, name: str) -> bool:
    """Return whether the column `name` tells apart most of the rows that are otherwise repeats.

    Rows are repeats if they agree in date, station, lead time, weather model and ensemble member.
    """
    key = [role, *(key for key in ("station", "lead_hours", "model", "member") if key in table)]
    return table.duplicated([*key, name]).sum() < table.duplicated(key).sum() / 2


def _seconds_since_midnight(hours: pd.Series) -> np.ndarray:
    """Convert durations, or clock times such as 6, 06, 0600 or 6:00 AM, with NaN for all else."""
    if hours.dtype.kind == "m":
        return hours.dt.total_seconds().to_numpy()
    codes, distinct = pd.factorize(hours)
    # `format_label` strips spaces, and writes a whole float such as 6.0 without ".0".
    texts = [format_label(value) for value in distinct]
    if any(text.isdigit() and len(text) > 2 for text in texts):  # HHMM, without leading zeros.
        texts = [text.zfill(4) for text in texts]
    # The code -1 of a missing value selects the final NaN.
    return np.array([*map(_parse_clock_time, texts), np.nan])[codes]


def _parse_clock_time(text: str) -> float:
    """Return the seconds since midnight of one clock time, or NaN if it is not one."""
    match = _CLOCK_TIME.fullmatch(text)
    if match is None:
        return np.nan
    *parts, half_of_day = match.groups()
    hour, minute, second = (int(part or 0) for part in parts)
    if half_of_day:
        hour = hour % 12 + 12 * (half_of_day in "Pp")
    seconds = hour * HOUR + minute * 60 + second
    return seconds if minute < 60 and seconds <= 24 * HOUR else np.nan
