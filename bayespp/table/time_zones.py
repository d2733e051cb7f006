"""Recognize time zones in column headers, and convert European local times to UTC.

A header is the text at the top of a column. A time without a UTC offset is normally read as UTC,
and a header that names another zone only causes a warning, because an abbreviation such as "CST" or
"CET" does not determine the place, or whether daylight saving time applies. The exception is the
time intervals that ENTSO-E, the association of European electricity grid operators, publishes under
a header such as "MTU (CET/CEST)", where MTU stands for market time unit. That pair of abbreviations
determines both the UTC offsets and the dates on which the clocks change.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import describe_rows, normalize_name

# ENTSO-E appends these labels to the times around a change of the clocks, to show their UTC offset.
OFFSET_BY_LABEL = {
    "(UTC)": "+00:00",
    "(WET)": "+00:00",
    "(WEST)": "+01:00",
    "(CET)": "+01:00",
    "(CEST)": "+02:00",
    "(EET)": "+02:00",
    "(EEST)": "+03:00",
}

# Western, Central and Eastern European Time are each represented by the time zone of one city.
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
    """Drop a time zone from the end of a column name, as in "Time (UTC)".

    `normalize_name` then puts the name in lower case, and replaces spaces by underscores.
    """
    return normalize_name(_ZONE_SUFFIX.sub("", name))


def warn_about_time_zone(name: str, unit: str = "") -> None:
    """Warn if a time column's header mentions a time zone other than UTC.

    `unit` is the text that the file gives as the column's unit, which for times may be a time zone.
    It is searched if it is not empty, and otherwise `name` is.
    """
    if zone := _NON_UTC_ZONE.search(unit or name):
        warn(
            f"The header says that `{name}` is in the time zone {zone[0]}, but a time without an "
            "offset of its own is read as UTC. Convert the times, or write them with their offset.",
            code="time_zone_in_header",  # This identifies the type of warning.
            columns=[name],
        )


def find_european_zone(header: str, labels: Iterable[str]) -> str | None:
    """Return the name of the time zone that a column is in, such as "Europe/Brussels", or None.

    The zone is recognized from "WET/WEST", "CET/CEST" or "EET/EEST" in the header, or else from
    `labels`, the texts such as "(CEST)" that are appended to the column's times.
    """
    matches = [re.search(r"\b([WCE])ET ?/ ?\1EST\b", header)]
    matches += [re.fullmatch(r"\(([WCE])ES?T\)", label) for label in labels]
    return next((_ZONE_BY_REGION[match[1]] for match in matches if match), None)


def local_intervals_to_utc(
    start: pd.Series, end: pd.Series, zone: str
) -> tuple[pd.Series, pd.Series]:
    """Convert the starts and ends of intervals from the clock times of a zone to UTC.

    `start` and `end` are local clock times that were parsed as if they were in UTC, and `zone` is a
    name such as "Europe/Brussels". An interval that starts in the hour that is skipped in spring
    gets missing times. One that starts in the hour that is repeated in autumn must occur twice, so
    that the order of the rows shows which is summer time and which is winter time.
    """
    local_start, local_end = start.dt.tz_localize(None), end.dt.tz_localize(None)
    is_descending = local_start.iloc[0] > local_start.iloc[-1]
    is_first = ~local_start.duplicated(keep="last" if is_descending else "first").to_numpy()
    # `as_ordered` takes the first occurrence of a repeated time as summer time, and `as_reversed`
    # as winter time. They differ only in the hour that is repeated.
    as_ordered, as_reversed = (
        local_start.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
        for is_summer in (is_first, ~is_first)
    )
    occurrences = local_start.map(local_start.value_counts())
    is_ambiguous = (
        as_ordered.notna() & (as_ordered != as_reversed) & (occurrences != 2)
    ).to_numpy()
    if is_ambiguous.any():
        raise DataError(
            f"`{start.name}` has a local time that occurs twice when the clocks go back, "
            f"{describe_rows(start.index, is_ambiguous)}, and the table does not show which one is "
            "meant. Export the data in UTC, or write the times with their offset."
        )
    utc_start = as_ordered.dt.tz_convert("UTC")
    utc_end = local_end.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    # An end that lies in the skipped or the repeated hour is computed as the start plus the length.
    # In local time, the interval in which the clocks go back, such as 02:45-02:00, appears to be an
    # hour shorter than it is.
    length = local_end - local_start
    length = length.mask(length <= np.timedelta64(0, "s"), length + np.timedelta64(1, "h"))
    utc_end = utc_end.dt.tz_convert("UTC").fillna(utc_start + length)
    return utc_start, utc_end.where(utc_start.notna())
