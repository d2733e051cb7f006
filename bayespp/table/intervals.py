"""Parse time intervals, such as "2024-03-15 10:00-11:00", and replace each by its start or end.

Tables of energy production or demand often give the interval that a row covers. bayespp needs one
instant per row, which is called the *label* of the interval. The default label is the end, because
weather models and rain gauges report an accumulation at the end of its period. The option
`interval_label` of `bayespp.read` chooses "start" or "end". Without it, a warning reports that the
end was used.

An *offset* is a difference from UTC. The main difficulty is that a text such as
"2024-03-15 04:00-05:00" can be either an interval or a single time with the offset -05:00.
"""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.clock_times import (
    CLOCK_PATTERN,
    RANGE_SEPARATOR_PATTERN,
    are_ranges,
    is_plainly_offset,
)
from bayespp.table.columns import describe_rows, evenly_spaced
from bayespp.table.labels import format_label
from bayespp.table.time_parsing import (
    UTC_DTYPE,
    parse_texts,
    parse_with_pattern,
    reject_unparsed_times,
)
from bayespp.table.time_zones import (
    OFFSET_BY_LABEL,
    find_european_zone,
    local_intervals_to_utc,
    warn_about_time_zone,
)

IntervalLabel = Literal["start", "end"]

_SAMPLE_ROWS = 30  # A column is examined in full only if one of this many rows is an interval.
_DATE = (
    r"(?:\d{4}[./ -](?:\d{1,2}|[A-Za-z]{3,9})[./ -]\d{1,2}|\d{8}"
    r"|(?:[A-Za-z]{3,9},? )?(?:\d{1,2}[./ -] ?(?:\d{1,2}|[A-Za-z]{3,9})[./ -]"
    r"|[A-Za-z]{3,9}\.? \d{1,2},?) ?(?:\d\d){1,2})"
)
# `OFFSET_BY_LABEL` maps abbreviations of time zones, such as "(CET)", to offsets such as "+01:00".
# Its name, like that of `format_label`, does not refer to the label of an interval.
_ZONE = r"Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|" + "|".join(map(re.escape, OFFSET_BY_LABEL))
# The start of an interval is a `date` and an optional time of day (`clock`), with a `gap` such as
# "T" or a space between them. After a `separator` such as "-" or "to" comes the end. It is a
# `duration` in ISO 8601, a date with an optional time (`end`), or a time of day on the start's date
# (`end_clock`). The start may be followed by a time `zone`, and the end by an `end_zone`.
_INTERVAL = re.compile(
    rf"(?P<date>{_DATE})(?:(?P<gap>[T:_]|,? +|(?<=\d{{8}}))(?P<clock>{CLOCK_PATTERN}))?"
    rf"(?: ?(?P<zone>{_ZONE}))??(?P<separator>{RANGE_SEPARATOR_PATTERN})"
    r"(?:(?P<duration>P(?=.*\d)(?:\d+W|(?:\d+D)?(?:T(?:\d+H)?(?:\d+M)?(?:\d+S)?)?))"
    rf"|(?P<end>{_DATE}(?:(?:[T:_]|,? +|(?<=\d{{8}})){CLOCK_PATTERN})?)"
    rf"|(?(clock)T?(?P<end_clock>{CLOCK_PATTERN})|(?!)))"
    rf"(?: ?(?:h|Uhr))?(?: ?(?P<end_zone>{_ZONE}))?"
)
_ONE_DAY = np.timedelta64(1, "D")


class Intervals(NamedTuple):
    """The times at which the interval of each row starts and ends."""

    start: pd.Series
    end: pd.Series

    def label(self, name: str, choice: IntervalLabel | None, remark: str = "") -> pd.Series:
        """Return the starts or the ends, as chosen. If `choice` is None, warn and return the ends.

        `choice` is the user's `interval_label`. `name` is the column that gave the intervals, and
        `remark` is a sentence that is added to the warning.
        """
        if choice is None:
            warn_about_label(name, "end", remark)
        return self.start if choice == "start" else self.end


def warn_about_label(name: str, label: IntervalLabel, remark: str = "") -> None:
    """Warn that each interval in the column `name` was replaced by its start or by its end."""
    warn(
        f"`{name}` refers to intervals of time, and each row was given the {label} of its "
        f"interval. {remark + ' ' if remark else ''}Forecasts and observations must be labelled "
        'alike. To choose, read the data with `interval_label="start"` or `"end"`.',
        code="interval_label",
        columns=[name],
    )


def extend_inclusive_ends(intervals: Intervals) -> Intervals:
    """Move an end such as that of 10:00-10:59 or 10:00:00-10:14:59 to the next interval's start."""
    start, end = intervals
    seconds = (end - start).dt.total_seconds()
    shortfall = -seconds % (15 * 60)  # Such intervals are meant to be multiples of 15 minutes.
    extension = pd.to_timedelta(shortfall.where(shortfall.isin([1, 60]), 0), unit="s")
    return Intervals(start, (end + extension).astype(UTC_DTYPE))


def parse_intervals(
    values: pd.Series, time_format: str | None, choice: IntervalLabel | None, header: str
) -> pd.Series | None:
    """Return the UTC time that labels each interval, or None if the column holds no intervals.

    Args:
        values: a column of any dtype. A value that is a single time, and not an interval, is used
            as the label.
        time_format: a `strptime` pattern for the start and for the end, or None to detect it.
        choice: the user's `interval_label`, which is "start", "end" or None.
        header: the column's name in the user's data, which may mention a time zone.
    """
    if values.dtype.kind != "O":
        return None
    # `format_label` converts any value to a string without surrounding whitespace.
    sample = values.iloc[evenly_spaced(np.arange(len(values)), _SAMPLE_ROWS)].dropna()
    sample = sample if len(sample) else values.dropna().head(_SAMPLE_ROWS)
    if not any(_could_be_interval(format_label(value)) for value in sample):
        return None
    positions, distinct = pd.factorize(values)
    texts = pd.Series([format_label(value) for value in distinct], dtype=object)
    if time_format and parse_with_pattern(texts, time_format).notna().all():
        return None  # The user's pattern describes single times, for example with "%z".
    matches = [_INTERVAL.fullmatch(text) for text in texts]
    if not _are_intervals([match for match in matches if match], choice, header):
        return None

    parts = pd.DataFrame(
        _split(match) if match else _IntervalText(text, text)
        for match, text in zip(matches, texts, strict=True)
    )
    intervals = _parse_starts_and_ends(parts, time_format, header)
    start, end = (
        pd.Series(times.array.take(positions, allow_fill=True), values.index, name=values.name)
        for times in intervals
    )
    reject_unparsed_times(values, end.where(start.notna()))
    # A time without an offset may be a local time. A missing value has the position -1 in
    # `distinct`, which selects the False that is appended.
    is_local = np.append(parts["offset"] == "", False)[positions]
    zone_texts = {match[key] or "" for match in matches if match for key in ("zone", "end_zone")}
    # This recognizes a time zone from "CET/CEST" in the header, or from a text such as "(CEST)".
    zone, remark = find_european_zone(header, zone_texts), ""
    if zone and is_local.any():
        utc_start, utc_end = local_intervals_to_utc(start[is_local], end[is_local], zone)
        start[is_local], end[is_local] = utc_start.array, utc_end.array
        remark = f"The times were converted to UTC from the local time of {zone}."
    elif is_local.any():
        warn_about_time_zone(header)
    if (is_reversed := (end < start).to_numpy()).any():
        raise DataError(
            f"`{header}` has an interval that ends before it starts, such as "
            f"{values[is_reversed].iloc[0]!r}, {describe_rows(values.index, is_reversed)}. Correct "
            "it. If the clocks went back, write the times in UTC or with their offset."
        )
    return extend_inclusive_ends(Intervals(start, end)).label(header, choice, remark)


def _could_be_interval(text: str) -> bool:
    """Return whether a text could be an interval, and is not clearly a time with an offset."""
    match = _INTERVAL.fullmatch(text)
    if match and _could_be_offset(match) and match["separator"].lstrip() == "-":
        # The end is certainly an offset if its hour is at most 12 and it is written with a
        # different number of colons than the start, as in "2024-03-15 10:00:00-05:00".
        return not is_plainly_offset(match["clock"], match["end_clock"])
    return match is not None


def _could_be_offset(match: re.Match[str]) -> bool:
    """Return whether the end of a matched interval is only a time of day, with no time zone."""
    return bool(match["end_clock"]) and not (match["zone"] or match["end_zone"])


def _are_intervals(matches: list[re.Match[str]], choice: IntervalLabel | None, name: str) -> bool:
    """Decide whether the matched texts of a column are intervals, or times with UTC offsets.

    If every row has the same time of day, such as 04:00-05:00, both readings are plausible. The
    texts are then intervals if the user gave `interval_label` (`choice`), or if the hour of the end
    is at most one after that of the start and they lack the "T" of ISO 8601. Otherwise they are
    times with offsets. Without `choice`, a warning reports the reading, unless both the hours and
    the "T" indicate an offset.
    """
    if not all(map(_could_be_offset, matches)):
        return True
    # This is True for intervals, False for offsets, and None if both readings are plausible.
    are_intervals = are_ranges(
        (match["clock"], match["separator"], match["end_clock"]) for match in matches
    )
    if are_intervals is not None:
        return are_intervals
    example = matches[0]
    start_hour, end_hour = (
        int(example[group].split(":")[0][:2]) for group in ("clock", "end_clock")
    )
    is_short, is_iso = (end_hour - start_hour) % 24 <= 1, example["gap"] == "T"
    is_interval = choice is not None or (is_short and not is_iso)
    if choice is None and (is_short or not is_iso):
        warn(
            f"In `{name}`, {example[0]!r} could be an interval or a time with a UTC offset, and it "
            f"was read as the {'former' if is_interval else 'latter'}. To decide, read the data "
            "with `interval_label` for intervals, or with a `time_format` that ends in '%z'.",
            code="interval_or_offset",
            columns=[name],
        )
    return is_interval


class _IntervalText(NamedTuple):
    """The start and end of an interval as texts that can each be parsed as a single time."""

    start: str
    end: str
    offset: str = ""  # The UTC offset of the start, if the text has one.
    end_offset: str = ""
    duration: str | None = None  # If there is a duration, `end` repeats `start`.
    has_end_date: bool = True  # If not, `end` has the date of `start`.


def _split(match: re.Match[str]) -> _IntervalText:
    """Split a matched interval. An offset that is written only once applies to start and end."""
    date = match["date"] + (match["gap"] or "")
    start = date + (match["clock"] or "")
    end = date + match["end_clock"] if match["end_clock"] else match["end"] or start
    zone, end_zone = match["zone"] or match["end_zone"], match["end_zone"] or match["zone"]
    offset, end_offset = (OFFSET_BY_LABEL.get(text, text or "") for text in (zone, end_zone))
    return _IntervalText(start, end, offset, end_offset, match["duration"], not match["end_clock"])


def _parse_starts_and_ends(parts: pd.DataFrame, time_format: str | None, name: str) -> Intervals:
    """Parse a table whose columns are the fields of `_IntervalText`, with NaT for invalid text."""
    # The starts and ends are parsed together, so that they agree on the order of day and month.
    texts = pd.concat([parts["start"], parts["end"]], ignore_index=True).astype(object)
    pattern = time_format and time_format.replace("%z", "").strip()
    times = parse_texts(texts, pattern, name).astype(UTC_DTYPE)
    start, end = times[: len(parts)], times[len(parts) :].reset_index(drop=True)
    # An interval that ends at midnight is often written with the date on which it started.
    is_midnight = (end == start.dt.floor("D")) & (end < start)
    crosses_midnight = ~parts["has_end_date"] & (end <= start)
    # If the offsets differ, the end looks earlier because daylight saving time ended.
    crosses_midnight &= parts["offset"] == parts["end_offset"]
    end = end.mask(is_midnight | crosses_midnight, end + _ONE_DAY)
    durations = {text: pd.Timedelta(text) for text in parts["duration"].dropna().unique()}
    if durations:
        end += pd.to_timedelta(parts["duration"].map(durations)).fillna(pd.Timedelta(0))
    return Intervals(
        start - _parse_offsets(parts["offset"]), end - _parse_offsets(parts["end_offset"])
    )


def _parse_offsets(offsets: pd.Series) -> pd.Series:
    """Convert texts such as "+01:00", "UTC-05", "Z" or "" to the durations ahead of UTC."""
    minutes = dict.fromkeys(offsets.unique(), 0)
    for text in minutes:
        if match := re.search(r"([-+])(\d\d):?(\d\d)?", text):
            minutes[text] = int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0))
    return pd.to_timedelta(offsets.map(minutes).astype(int), unit="min").dt.as_unit("us")
