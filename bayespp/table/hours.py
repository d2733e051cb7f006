"""Times that are split into a column of dates and one of hours."""

import re

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import (
    as_numbers,
    describe_rows,
    find_column,
    format_label,
    normalize_name,
)
from bayespp.table.times import HOUR, to_utc

_DATE = re.compile(r"(.*_)?(date|datum|day)")
_HOUR_NAMES = ("hour", "hr", "hh", "time", "stunde", "uhrzeit", "zeit")
_MINUTE_NAMES = ("minute", "minutes", "min", "mn", "mi", "mm")
_OTHER_ZONE = re.compile(
    r"(?<![a-z])(?:(?:utc|gmt) ?[-+] ?0?[1-9][\d:]*|[-+](?!00:00)\d\d:\d\d|local|me[s]?z"
    r"|(?:[cew]es?|[a-z][sd]|(?:a[cekw]|nz)[sd])t|(?:africa|america|asia|australia|europe|pacific)/\w+)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_ZONE_SUFFIX = re.compile(rf"[\s_(\[]+(?:{_OTHER_ZONE.pattern}|utc|gmt|z)[)\]]?$", re.IGNORECASE)
_CLOCK = re.compile(r"(\d{1,2})(?::?(\d\d)(?::(\d\d))?)?\s*(?:Z|UTC|h|([AaPp])[Mm])?")


def _without_zone(name: str) -> str:
    return normalize_name(_ZONE_SUFFIX.sub("", name))


def is_hour_name(name: str) -> bool:
    return _without_zone(name) in _HOUR_NAMES


def warn_of_zone(name: str, unit: str = "") -> None:
    if zone := _OTHER_ZONE.search(f"{name} {unit}"):
        warn(
            f"The header puts `{name}` in {zone[0]}, but a time without an offset of its own "
            "is read as UTC. Convert the times, or write them with their offset."
        )


def add_hours(
    table: pd.DataFrame, role: str, own_name: str, time_format: str | None
) -> pd.DataFrame:
    """`own_name` is what the column of `role` was called. The column of hours stays."""
    date = _DATE.fullmatch(normalize_name(own_name))
    prefix = (date[1] or "") if date else role.removesuffix("time")
    is_only_time = "init_time" not in table or "valid_time" not in table
    names = [prefix + name for name in _HOUR_NAMES if prefix]
    names += [] if prefix else [role.removesuffix("time") + "hour"]
    names += _HOUR_NAMES if is_only_time else ()
    columns = {_without_zone(own): own for own in reversed(table.columns.tolist())}
    found = map(columns.get, names)
    name = next((own for own in found if own not in (None, "init_time", "valid_time")), None)
    if name is None or table[name].dtype.kind == "M":
        return table
    dates = to_utc(table[role], time_format)
    if (dates.dropna() != dates.dropna().dt.floor("D")).any():
        if date and dates.dt.time.nunique() == 1 and table[name].nunique() > 1:
            warn(f"`{own_name}` has a time of day or an offset, so `{name}` was not added to it.")
        return table
    if role == "init_time" and "lead_hours" not in table and is_hour_name(name):
        if _tells_rows_apart(table, role, name):
            warn(
                f"`{name}` may be the run's hour or the lead, so it was not used. Call it "
                f"`{prefix or 'init_'}hour`, or give it the role `lead_hours`."
            )
        return table
    if (
        not date
        and not normalize_name(name).startswith(prefix)
        and not _tells_rows_apart(table, role, name)
    ):
        return table
    seconds = _seconds(table[name])
    if (unread := np.isnan(seconds) & dates.notna().to_numpy()).any():
        if unread.all():
            warn(f"`{name}` is no time of day, so it was not added to `{own_name}`.")
            return table
        raise DataError(
            f"`{name}` gives the hour of `{own_name}`, but is no time of day "
            f"{describe_rows(table.index, unread)}. Correct it; or rename it, if it is something else."
        )
    warn_of_zone(name)
    if minutes := _minute_column(table, name):
        seconds = seconds + 60 * as_numbers(table[minutes]) * (not (seconds % HOUR > 0).any())
    return table.assign(**{role: dates + pd.to_timedelta(seconds, unit="s")})


def _minute_column(table: pd.DataFrame, hour: str) -> str | None:
    """`min` and `mm` may be a minimum or a month, so they must follow the hour."""
    following = table.columns[table.columns.get_loc(hour) + 1 :][:1]
    for name in following:
        if normalize_name(name) in _MINUTE_NAMES and table[name].isin(range(60)).all():
            return name
    return find_column(table.columns, "minute")


def _tells_rows_apart(table: pd.DataFrame, role: str, name: str) -> bool:
    key = [role, *(own for own in ("station", "lead_hours", "model", "member") if own in table)]
    return table.duplicated([*key, name]).sum() < table.duplicated(key).sum() / 2


def _seconds(hours: pd.Series) -> np.ndarray:
    """Since midnight, from 6, 06, 0600 or 06:00. Anything else is NaN."""
    if hours.dtype.kind == "m":
        return hours.dt.total_seconds().to_numpy()
    codes, distinct = pd.factorize(hours)

    def seconds(text: str) -> float:
        if (match := _CLOCK.fullmatch(text.zfill(4) if has_minutes else text)) is None:
            return np.nan
        *parts, half = match.groups()
        hour, minute, second = (int(part or 0) for part in parts)
        hour = hour % 12 + 12 * (half in "Pp") if half else hour
        total = hour * HOUR + minute * 60 + second
        return total if minute < 60 and total <= 24 * HOUR else np.nan

    texts = [format_label(value) for value in distinct]
    has_minutes = any(text.isdigit() and len(text) > 2 for text in texts)
    return np.array([*map(seconds, texts), np.nan])[codes]
