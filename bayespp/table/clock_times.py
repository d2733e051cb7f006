"""Parse times of day without a date, such as 6, 0600 or 6:00 AM, and ranges such as 10:00-11:00.

All results are in seconds since midnight. The text "10:00-11:00" can also be a time with the UTC
offset -11:00, and `are_ranges` tells the two meanings apart.
"""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from bayespp.table.labels import format_label

# These patterns have no capturing groups, so that they can be parts of larger patterns.
CLOCK_PATTERN = r"\d{1,2}(?::?\d\d){0,2}(?:\.\d+)?(?: ?[AaPp][Mm])?"
RANGE_SEPARATOR_PATTERN = r"\s*(?:--?|[–—/]|to|until|bis)\s*"

_HOUR = 3600
_DAY = 24 * _HOUR
# A spreadsheet stores 24:00 as a duration of one day, or as the date 1900-01-01. "HE" stands for
# "hour ending", and "Uhr" is German for "o'clock".
_CLOCK_TIME = re.compile(
    r"(?:HE ?|0 days |(?P<next_day>1 days?,? |1900-01-01T(?=00:00)))?"
    r"(?P<hour>\d{1,2})(?:[:h]?(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?)?\s*"
    r"(?:Z|UTC|h|Uhr|(?P<half_of_day>[AaPp])[Mm]|(?P<offset>[-+]\d\d):?(?P<offset_minutes>\d\d))?"
)
_CLOCK_RANGE = re.compile(
    rf"({CLOCK_PATTERN})({RANGE_SEPARATOR_PATTERN})({CLOCK_PATTERN})(?: ?(?:h|Uhr|Z|UTC))?"
)
# These are the hours by which the time zones of inhabited places are, or recently were, behind UTC.
_WESTERN_OFFSETS = {*range(12), 2.5, 3.5, 4.5, 9.5}


def parse_clock_time(text: str) -> float:
    """Return the seconds since midnight of a time from 00:00 to 24:00, or NaN for other text.

    A UTC offset is subtracted, so the result can be negative or exceed 24 hours.
    """
    match = _CLOCK_TIME.fullmatch(text)
    if match is None:
        return np.nan
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half_of_day"]:
        hour = hour % 12 + 12 * (match["half_of_day"] in "Pp")
    seconds = bool(match["next_day"]) * _DAY + hour * _HOUR + minute * 60 + second
    if minute >= 60 or second > 60 or seconds > _DAY:
        return np.nan
    if offset := match["offset"]:
        seconds -= int(offset) * _HOUR + int(offset[0] + match["offset_minutes"]) * 60
    return seconds


def parse_clock_column(values: pd.Series) -> np.ndarray:
    """Return the seconds since midnight of durations or times of day, with NaN for all else."""
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    indices, distinct = pd.factorize(values)
    # `format_label` strips spaces, and writes a whole float such as 6.0 without ".0".
    texts = [format_label(value) for value in distinct]
    digits = max((len(text) for text in texts if text.isdigit()), default=0)
    if digits > 4:  # These are HHMMSS, possibly without leading zeros.
        texts = [re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", text.zfill(6)) for text in texts]
    elif digits > 2:  # These are HHMM.
        texts = [text.zfill(4) for text in texts]
    # A missing value has the index -1, which selects the final NaN.
    return np.array([*map(parse_clock_time, texts), np.nan])[indices]


def parse_range_column(values: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the seconds since midnight at which ranges such as 10:00-11:00 start and end.

    A value that is not a range gives NaN. The result is None if the column holds no ranges.
    """
    indices, distinct = pd.factorize(values)
    matches = [_CLOCK_RANGE.fullmatch(format_label(value)) for value in distinct]
    ranges = [(match[1], match[2], match[3]) for match in matches if match]
    if not ranges or are_ranges(ranges) is False:
        return None
    # A final NaN is appended for the missing values, whose index is -1.
    starts, ends = (
        np.array(
            [parse_clock_time(match[group]) if match else np.nan for match in [*matches, None]]
        )
        for group in (1, 3)
    )
    return starts[indices], ends[indices]


def is_plainly_offset(start: str, end: str) -> bool:
    """Return whether the text `start-end` must have a UTC offset, whatever the other rows hold.

    The two ends of a range have the same number of colons. The text therefore has an offset if the
    numbers differ, as in "10:00:00-05:00" and "10:00-0500", provided that the hour of `end` is at
    most 12. No time zone is further behind UTC than that.
    """
    return start.count(":") != end.count(":") and end[:2] <= "12"


def are_ranges(texts: Iterable[tuple[str, str, str]]) -> bool | None:
    """Decide whether the texts of one column are ranges of time, or times with a UTC offset.

    Each text is given in three parts, such as ("10:00", "-", "11:00"). The end of a range changes
    with its start, whereas an offset stays the same all day and is that of a real time zone.

    Returns:
        True for ranges and False for offsets. None means that both interpretations are plausible,
        which happens only if all the texts are equal.
    """
    pairs = set()
    for start, separator, end in set(texts):
        if separator.lstrip() != "-" or not re.fullmatch(r"\d\d(:?\d\d)?", end):
            return True
        if not is_plainly_offset(start, end):
            pairs.add((parse_clock_time(start), parse_clock_time(end)))
    if not pairs:
        return False
    if any(end / _HOUR not in _WESTERN_OFFSETS for _, end in pairs):
        return True
    lengths = {(end - start) % _DAY for start, end in pairs}
    if len(pairs) > 1 and len(lengths) == 1 and 0 < min(lengths) <= _DAY / 2:
        return True
    ranges = sorted((start, end or _DAY) for start, end in pairs)  # An end at 00:00 means 24:00.
    runs_backwards = any(end <= start for start, end in ranges)
    overlaps = any(end > next_start for (_, end), (next_start, _) in pairwise(ranges))
    if runs_backwards or overlaps:
        return False
    return True if len(ranges) > 1 else None
