"""Recognize time zones in column headers, and convert European local times to UTC.

A time without a UTC offset is normally read as UTC, and a header that names another zone only
causes a warning, because abbreviations such as "CST" or "CET" do not say where and whether clocks
change. The exception is the intervals that ENTSO-E, the association of European grid operators,
publishes under a header such as "MTU (CET/CEST)". That pair of names identifies the rules.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import describe_rows, normalize_name

# ENTSO-E marks the times around a change of the clocks with these labels.
OFFSET_BY_LABEL = {
    "(UTC)": "+00:00",
    "(WET)": "+00:00",
    "(WEST)": "+01:00",
    "(CET)": "+01:00",
    "(CEST)": "+02:00",
    "(EET)": "+02:00",
    "(EEST)": "+03:00",
}

# Each of these regions has one city whose clocks stand for those of the whole region.
_ZONE_BY_REGION = {"W": "Europe/Lisbon", "C": "Europe/Brussels", "E": "Europe/Athens"}
# This matches an offset such as "UTC+2" or "+01:00", the word "local", an abbreviation such as
# "CET", "PDT" or the German "MESZ", or a name such as "Europe/Vienna".
_NON_UTC_ZONE = re.compile(
    r"(?<![a-z])(?:(?:utc|gmt) ?[-+] ?0?[1-9][\d:]*|[-+](?!00:00)\d\d:\d\d|local|me[s]?z"
    r"|(?:[cew]es?|[a-z][sd]|[ecmp]p|(?:a[cekw]|nz)[sd])t"
    r"|(?:africa|america|asia|australia|europe|pacific)/\w+)(?![a-z])",
    re.IGNORECASE,
)
_ZONE_SUFFIX = re.compile(
    rf"[\s_(\[]+(?:(?:{_NON_UTC_ZONE.pattern})(?:/[a-z]+)?|utc|gmt|z)[)\]]?$", re.IGNORECASE
)


def name_without_zone(name: str) -> str:
    """Normalize a column name, and drop a time zone at its end, as in "Time (UTC)"."""
    return normalize_name(_ZONE_SUFFIX.sub("", name))


def warn_about_time_zone(name: str, unit: str = "") -> None:
    """Warn if a time column's unit, or without one its name, mentions a zone other than UTC."""
    if zone := _NON_UTC_ZONE.search(unit or name):
        warn(
            f"The header says that `{name}` is in the time zone {zone[0]}, but a time without an "
            "offset of its own is read as UTC. Convert the times, or write them with their offset.",
            code="time_zone_in_header",
            columns=[name],
        )


def find_european_zone(header: str, labels: Iterable[str]) -> str | None:
    """Return the zone that a header with "CET/CEST" or a label such as "(CEST)" refers to."""
    matches = [re.search(r"\b([WCE])ET ?/ ?\1EST\b", header)]
    matches += [re.fullmatch(r"\(([WCE])ES?T\)", label) for label in labels]
    return next((_ZONE_BY_REGION[match[1]] for match in matches if match), None)


def local_intervals_to_utc(
    start: pd.Series, end: pd.Series, zone: str
) -> tuple[pd.Series, pd.Series]:
    """Convert the starts and ends of intervals from the clock times of a zone to UTC.

    The inputs are clock times that were parsed as if they were in UTC. An interval that starts in
    the hour that is skipped in spring gets missing times. One that starts in the hour that is
    repeated in autumn must occur twice, so that the order of the rows shows which is which.
    """
    local_start, local_end = start.dt.tz_localize(None), end.dt.tz_localize(None)
    is_descending = local_start.iloc[0] > local_start.iloc[-1]
    is_first = ~local_start.duplicated(keep="last" if is_descending else "first").to_numpy()
    as_ordered, as_reversed = (
        local_start.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
        for is_summer in (is_first, ~is_first)
    )
    occurrences = local_start.map(local_start.value_counts())
    is_unclear = (as_ordered.notna() & (as_ordered != as_reversed) & (occurrences != 2)).to_numpy()
    if is_unclear.any():
        raise DataError(
            f"`{start.name}` has a local time that occurs twice when the clocks go back, "
            f"{describe_rows(start.index, is_unclear)}, and the table does not show which one is "
            "meant. Export the data in UTC, or write the times with their offset."
        )
    utc_start = as_ordered.dt.tz_convert("UTC")
    utc_end = local_end.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    # An end that is skipped or repeated follows from the length. The clock makes the interval in
    # which it goes back, such as 02:45-02:00, look an hour too short.
    length = local_end - local_start
    length = length.mask(length <= np.timedelta64(0, "s"), length + np.timedelta64(1, "h"))
    utc_end = utc_end.dt.tz_convert("UTC").fillna(utc_start + length)
    return utc_start, utc_end.where(utc_start.notna())
