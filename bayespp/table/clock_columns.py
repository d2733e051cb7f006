"""Recognize the columns that could give the time of day of a column of dates.

Such a column is called a clock column. It is recognized by its name, such as "Hour Ending", or by
values such as "10:00". The module `time_of_day` decides whether to add it to the dates.

The argument `role` is the name of the column of dates: `init_time` for the start of the weather
model's run, or `valid_time` for the time that is forecast. The other columns that identify a row
are `lead_hours` (the time between the two), `station`, `model` (the weather model) and `member`
(the ensemble member). HHMM is a time of day written as one number, such as 1030 for 10:30.
"""

import re
from enum import IntEnum
from functools import lru_cache

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collect_warnings
from bayespp.table.clock_times import parse_clock_column
from bayespp.table.columns import columns_with_dtype, evenly_spaced
from bayespp.table.labels import format_label
from bayespp.table.time_parsing import starts_with_date
from bayespp.table.time_zones import name_without_zone
from bayespp.table.times import DAY, to_utc

HOUR_NAMES = (
    "hour", "hr", "hh", "time", "stunde", "uhrzeit", "zeit",
    "hhmm", "hrmn", "time_of_day", "hour_of_day", "heure", "hora", "uur",
)  # fmt: skip

_IDENTIFYING_COLUMNS = ("station", "init_time", "valid_time", "lead_hours", "model", "member")
# Numbers are taken for times of day only if those are at least this many seconds apart. Otherwise,
# identifiers such as 101, 102 and 103 would be read as HHMM.
_MIN_SPACING_SECONDS = 300
_SAMPLE_ROWS = 20  # This many rows show whether a column of text holds clock times.


class ClockKind(IntEnum):
    """The ways in which a column can give the time of day.

    If a table has several clock columns, the one whose kind has the lowest number is preferred.
    """

    HOUR = 1  # It has one of the `HOUR_NAMES`.
    END = 2  # It is named like the end of an interval, as "Hour Ending" and "To" are.
    START = 3  # It is named like the start of an interval, as "Hour Beginning" and "From" are.
    CLOCK_TEXT = 4  # It has another name, and values such as "10:00" or "10:00-11:00".
    HOUR_NUMBER = 5  # It holds numbers, and has a name such as "Delivery Hour".
    PERIOD_NUMBER = 6  # It numbers the intervals of a day from 1, as "Settlement Period" does.
    UNCLEAR = 7  # Its values could be times of day, but it may well mean something else.


# These are searched for in the lower-case words of a name, which are separated by single spaces.
_KIND_PATTERNS = {
    ClockKind.END: re.compile(r"\b(end(ing|e)?|hourending)\b|^(he|(time )?(to|until)|bis)$"),
    ClockKind.START: re.compile(
        r"\b(start(ing)?|(hour)?begin(n|ning)?|anfang)\b|^(hb|(time )?from|von)$"
    ),
    ClockKind.PERIOD_NUMBER: re.compile(
        r"period|interval|half hour|quarter hour|^(sp|ptu|isp|mtu)$"
    ),
    ClockKind.HOUR_NUMBER: re.compile(r"\b(hour|hr|hh|time|clock)\b|^h$"),
}
# Words that suggest the start of the weather model's run, and words that suggest the lead time.
_RUN_WORD = re.compile(r"\b(init\w*|run|issued?|cycle|base|reference|created|published)\b")
_LEAD_WORD = re.compile(r"\b(lead\w*|forecast|fc|fcst|step|horizon|ahead)\b")
# These names refer to the intervals of a day even if the table has only one row for each date.
_INTERVAL_NAME = re.compile(r"(hour|hr) ?(end|begin|start)\w*|he|hb|settlement ?period")
# This finds the format at the end of a name such as "Date (MM/DD/YYYY)" or "Time [hh:mm]".
_FORMAT_SUFFIX = re.compile(r"(?i)\s*[(\[][ymdhs:./-]{5,}[)\]]$")


@lru_cache(maxsize=4096)
def name_words(name: str) -> str:
    """Return the words of a name in lower case, so that "HourEnding (EST)" gives "hour ending"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    without_format = _FORMAT_SUFFIX.sub("", spaced)
    return " ".join(re.findall(r"[^\W_]+", name_without_zone(without_format)))


def is_hour_name(name: str) -> bool:
    """Return whether a column is named like a time of day."""
    return name_words(name).replace(" ", "_") in HOUR_NAMES


def is_interval_name(name: str) -> bool:
    """Return whether a name, such as "Hour Ending", always refers to the intervals of a day."""
    return bool(_INTERVAL_NAME.fullmatch(name_words(name)))


@lru_cache(maxsize=4096)
def _kind_by_name(name: str) -> ClockKind | None:
    """Return the `ClockKind` that a column's name suggests, if any."""
    if is_hour_name(name):
        return ClockKind.HOUR
    words = name_words(name)
    return next((kind for kind, pattern in _KIND_PATTERNS.items() if pattern.search(words)), None)


def find_clock_columns(table: pd.DataFrame, role: str) -> dict[str, ClockKind]:
    """Return the columns that could give the time of day of the dates in `table[role]`."""
    kinds = {}
    for name, dtype in zip(table.columns.tolist(), table.dtypes.tolist(), strict=True):
        # A table has many columns of floats, and they are rarely times. They are therefore examined
        # only if their name suggests a time. The NumPy dtype kinds "OimM" are objects, integers,
        # durations and datetimes.
        if name in _IDENTIFYING_COLUMNS or (dtype.kind not in "OimM" and not _kind_by_name(name)):
            continue
        if kind := _classify(table[name], table[role]):
            kinds[name] = kind
    return kinds


def _classify(values: pd.Series, dates: pd.Series) -> ClockKind | None:
    """Return a column's `ClockKind` from its name and some values, or None if it has none."""
    name = str(values.name)
    kind, words = _kind_by_name(name), name_words(name)
    refers_to_init_time = dates.name == "valid_time" and _RUN_WORD.search(words)
    rows = evenly_spaced(np.arange(len(values)), _SAMPLE_ROWS)
    texts = [format_label(value) for value in values.array[rows].tolist() if not pd.isna(value)]
    # A column that has dates of its own is never added to the dates, so it is at most `UNCLEAR`.
    if texts and starts_with_date(texts[0]):
        is_same_day = not refers_to_init_time and _fall_on_dates(
            values.iloc[rows], dates.iloc[rows]
        )
        return ClockKind.UNCLEAR if is_same_day else None
    if kind == ClockKind.HOUR:
        return kind
    if values.dtype.kind == "O" and sum(map(_resembles_clock_time, texts)) > len(texts) / 2:
        if refers_to_init_time or "lead" in words:
            return ClockKind.UNCLEAR
        return kind if kind in (ClockKind.END, ClockKind.START) else ClockKind.CLOCK_TEXT
    if refers_to_init_time or _LEAD_WORD.search(words):
        return None
    if values.dtype.kind == "m":
        return (kind or ClockKind.CLOCK_TEXT) if values.max() <= pd.Timedelta(days=1) else None
    numbers = [int(text) for text in texts if text.isdecimal()]
    if len(numbers) <= len(texts) / 2 or max(numbers) > 2400:  # 2400 is the largest HHMM.
        return None
    return kind or (ClockKind.UNCLEAR if _counts_through_day(values) else None)


def _resembles_clock_time(text: str) -> bool:
    """Return whether text has a time such as "10:00", "10h30", "6 PM", "HE01" or "10-11"."""
    return bool(re.search(r"\b\d\d?(?:[:h]\d\d| ?[AaPp][Mm]\b)|^HE ?\d|^\d\d? ?[-–] ?\d\d?$", text))


def _fall_on_dates(values: pd.Series, dates: pd.Series) -> bool:
    """Return whether values are times that lie within the day that begins at each date."""
    try:
        with collect_warnings():  # This discards any warnings from parsing.
            elapsed = to_utc(values) - dates
    except DataError:
        return False
    return bool(elapsed.between(pd.Timedelta(0), pd.Timedelta(days=1)).all())


def _counts_through_day(values: pd.Series) -> bool:
    """Return whether whole numbers are evenly spaced hours, HHMM or numbered intervals of a day.

    Numbers that cover only part of a day are accepted too, unless they start at 0 or 1, as station
    numbers often do.
    """
    distinct = pd.unique(np.asarray(values))
    if not 2 < len(distinct) <= DAY // _MIN_SPACING_SECONDS + 1:
        return False
    numbers = np.unique(pd.to_numeric(distinct, errors="coerce"))
    numbers = numbers[~np.isnan(numbers)]
    if 24 < numbers[-1] < 100:  # These are neither hours nor HHMM.
        return len(numbers) in (48, 96) and numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    # `parse_clock_column` converts hours or HHMM to seconds after midnight.
    spacings = np.diff(parse_clock_column(pd.Series(numbers)))
    if not (
        len(spacings) > 1
        and spacings[0] >= _MIN_SPACING_SECONDS
        and (spacings == spacings[0]).all()
    ):
        return False
    return bool(spacings[0] * len(numbers) == DAY or numbers[0] > 1)


def distinguishes_rows(table: pd.DataFrame, role: str, name: str) -> bool:
    """Return whether a table has duplicate rows that the clock column `name` tells apart.

    Here rows are duplicates if they agree in all the `_IDENTIFYING_COLUMNS` that the table has. A
    table without `station` may have another text column that identifies the stations, and so tells
    all duplicates apart. The result is then false, so that a time of sunrise at each station is not
    taken for the time of the row.
    """
    id_columns = [column for column in _IDENTIFYING_COLUMNS if column in table]
    if "init_time" in id_columns and "valid_time" in id_columns and "lead_hours" in id_columns:
        # The lead time would tell apart the rows of one date, although their times are still equal.
        id_columns.remove("lead_hours")
    n_duplicates = int(table.duplicated(id_columns).sum())
    if not n_duplicates:
        return False
    n_told_apart = n_duplicates - int(table.duplicated([*id_columns, name]).sum())
    # The column must tell most duplicates apart. Some duplicates remain if the rows also differ in
    # a column outside `id_columns`, so it is also enough if it gives most dates a second time of
    # day.
    if n_told_apart <= min(n_duplicates, len(table) - n_duplicates) / 2:
        return False
    if "station" in table:
        return True
    clock_columns = find_clock_columns(table, role)
    text_columns = [
        other
        for other in columns_with_dtype(table, "O")
        if other not in (*id_columns, *clock_columns)
    ]
    return not any(_identifies_stations(table, id_columns, other, name) for other in text_columns)


def _identifies_stations(
    table: pd.DataFrame, id_columns: list[str], name: str, clock_name: str
) -> bool:
    """Return whether the text column `name` seems to identify the stations.

    It must tell apart all rows that agree in `id_columns`, and have fewer distinct values than the
    clock column. A column that only renames the times, such as "morning" and "evening", has just as
    many.
    """
    has_fewer_values = table[name].nunique() < table[clock_name].nunique()
    return has_fewer_values and not table.duplicated([*id_columns, name]).any()
