"""Combine a column of dates with a separate column that gives the time of day.

Station files have columns such as `date` and `hour`. Energy data have "Hour Ending", ranges such as
"10:00-11:00", a start and an end, or numbered periods. Such a column is called a clock column here.
It is added to the dates in two cases:

- Its name shows that it belongs to them, as `run_hour` belongs to `run_date`.
- Several rows agree in the date, station, lead time, weather model and ensemble member, and differ
  in the clock column. `distinguishes_rows` tests this. If such a column cannot be used, there is a
  warning or an error.

The argument `role` is the name that bayespp has given to the column of dates: `init_time` for the
start of the weather model's run, or `valid_time` for the time that is forecast. `lead_hours` is the
time between the two. The argument `kinds` maps the name of each possible clock column to its
`ClockKind`, which is the way in which it gives the time. In order of preference, the kinds are:

- `ClockKind.HOUR`, a column with one of the `HOUR_NAMES`, such as `hour` or `time`.
- `END` and `START`, the end and the start of an interval, as in "Hour Ending" and "From".
- `CLOCK_TEXT`, a column with another name and values such as "10:00".
- `HOUR_NUMBER`, a column of numbers with a name such as "Delivery Hour".
- `PERIOD_NUMBER`, which numbers the intervals of a day from 1.
- `UNCLEAR`, a column that may give the time of day, but in none of these ways.

The messages name two arguments with which a user reads a table. `roles` says which column of the
user's table is the station, the valid time and so on. `interval_label` chooses whether a row that
covers an interval is *labelled* by, that is, given the time of, its "start" or its "end".

The `code` of a warning is its short, fixed name. The constants `HOUR` and `DAY` are in seconds.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.table.clock_columns import (
    HOUR_NAMES,
    ClockKind,
    distinguishes_rows,
    find_clock_columns,
    is_hour_name,
    is_interval_name,
    name_words,
)
from bayespp.table.clock_times import parse_clock_column, parse_range_column
from bayespp.table.columns import as_numbers, describe_rows, evenly_spaced, find_column
from bayespp.table.intervals import (
    IntervalLabel,
    Intervals,
    extend_inclusive_ends,
    warn_about_label,
)
from bayespp.table.time_zones import warn_about_time_zone
from bayespp.table.times import DAY, HOUR, to_utc

# These patterns are matched against the result of `name_words`, which is a column name in lower
# case with spaces between its words. The first group of `_DATE_NAME` is a prefix such as "init ".
_DATE_NAME = re.compile(r"(.* )?(date|datum|day|yyyymmdd)")
_ENDPOINT_NAME = re.compile(
    r"((time|interval|period) )?(start|end|from|to)( time)?|von|bis|anfang|ende"
)
_MINUTE_NAMES = ("minute", "minutes", "min", "mn", "mi", "mm")
_SECOND_NAMES = ("second", "seconds", "sec", "ss")
# Electricity markets divide the day into numbered trading periods of one of these lengths.
_PERIOD_SECONDS = (HOUR, HOUR // 2, HOUR // 4, HOUR // 12)
_SAMPLE_ROWS = 100  # This many rows are examined to decide whether a column holds only dates.


def add_time_of_day(
    table: pd.DataFrame,
    role: str,
    date_names: Sequence[str],
    interval_label: IntervalLabel | None = None,
    may_be_complete: bool = False,
) -> pd.DataFrame:
    """Add the time of day to the dates in `table[role]`, if the table has it in other columns.

    Args:
        table: the table, in which the column `role` already holds datetimes. Its clock columns
            remain in the result.
        role: "init_time" or "valid_time".
        date_names: the names that the column `role` may have had in the user's table.
        interval_label: whether a row that covers an interval gets the time of its "start" or its
            "end", or None if the user has not chosen.
        may_be_complete: whether an earlier call may already have added the time of day. A date
            plus 24:00 looks like a date without a time, and must not move by another day.
    """
    dates = table[role]
    # Dates in a local time zone have up to two times of day once they are converted to UTC, one in
    # summer and one in winter. A column with more than two therefore already includes the time of
    # day.
    if len(_times_of_day(evenly_spaced(dates.array.asi8, _SAMPLE_ROWS))) > 2:
        return table
    # If the table also has `valid_time`, a clock column for `init_time` is found only by its name.
    needs_name_match = role == "init_time" and "valid_time" in table
    kinds = {} if needs_name_match else find_clock_columns(table, role)
    name_match = _find_clock_column_by_name(table, role, date_names, kinds)
    name = name_match or _choose_clock_column(table, role, kinds)
    if name is None or not _can_be_added(table, role, name, name_match is not None):
        return table
    times = _combine(table, role, name, kinds, interval_label, may_be_complete)
    if times is None:
        return table
    warn_about_time_zone(name)  # This warns if the name mentions a time zone other than UTC.
    is_unambiguous = kinds.get(name) == ClockKind.HOUR and role == _only_time_role(table)
    if not (name_match or is_unambiguous):
        warn(
            f"The rows of a date repeat and differ in `{name}`, so that column was taken as the "
            f"time of day of `{role}`. Call it `{_hour_name(role)}` to confirm this, and to have "
            "it used in a table with one row per date too.",
            code="assumed_hour_column",
            columns=[name],
        )
    table = table.assign(**{role: times})
    for other in kinds:
        if other != name and distinguishes_rows(table, role, other):
            _warn_unused(f"Rows with the same `{name}` differ in `{other}`", other, role)
    return table


def _times_of_day(microseconds: np.ndarray) -> np.ndarray:
    """Return the distinct times of day among times in microseconds since 1970."""
    return pd.unique(microseconds[microseconds != pd.NaT.value] % (DAY * 10**6))


def _only_time_role(table: pd.DataFrame) -> str | None:
    """Return `init_time` or `valid_time` if the table has just one of them, and otherwise None."""
    roles = [role for role in ("init_time", "valid_time") if role in table]
    return roles[0] if len(roles) == 1 else None


def _hour_name(role: str) -> str:
    """Return `init_hour` or `valid_hour`, the name that marks a column as the hour of `role`."""
    return role.removesuffix("time") + "hour"


def _warn_unused(reason: str, name: str, role: str) -> None:
    """Warn that the column `name` was not added to the dates, for the given reason."""
    warn(
        f"{reason}, so `{name}` was not added to `{role}`. If it gives the time of day, put the "
        f"hours or clock times in a column `{_hour_name(role)}`, beside dates without a time.",
        code="unused_hour_column",
        columns=[name],
    )


def _find_clock_column_by_name(
    table: pd.DataFrame, role: str, date_names: Sequence[str], kinds: Mapping[str, ClockKind]
) -> str | None:
    """Return the clock column whose name shows that it belongs to the dates, if there is one.

    `init_hour` belongs to `init_time`, and `run_hour` to dates that were called `run_date`. `hour`
    without a prefix belongs to dates with a name such as `date`, if the table has only one of
    `init_time` and `valid_time`. A name such as "Hour Ending", or a pair such as "From" and "To",
    belongs to `valid_time`.
    """
    matches = [_DATE_NAME.fullmatch(name_words(name)) for name in date_names]
    prefixes = [match[1] for match in matches if match and match[1]]
    prefixes.append(role.removesuffix("_time") + " ")
    if any(matches) and _only_time_role(table):
        prefixes.append("")
    columns = {name_words(name): name for name in reversed(table.columns.tolist())}
    for prefix in prefixes:
        for hour_name in HOUR_NAMES:
            name = columns.get(prefix + hour_name.replace("_", " "))
            if name not in (None, "init_time", "valid_time") and table[name].dtype.kind != "M":
                return name
    if role != "valid_time":
        return None
    # `is_interval_name` accepts "Hour Ending", "Hour Beginning", "Hour Starting", "HE", "HB" and
    # "Settlement Period", in several spellings.
    names = list(filter(is_interval_name, kinds))
    endpoints = [name for name in kinds if _ENDPOINT_NAME.fullmatch(name_words(name))]
    if {kinds[name] for name in endpoints} == {ClockKind.START, ClockKind.END}:
        names += endpoints
    return min(names, key=kinds.__getitem__, default=None)


def _choose_clock_column(
    table: pd.DataFrame, role: str, kinds: Mapping[str, ClockKind]
) -> str | None:
    """Return the clock column that distinguishes rows with the same date, if there is one."""
    candidates = [name for name in kinds if distinguishes_rows(table, role, name)]
    if not candidates:
        return None
    best_kind = min(kinds[name] for name in candidates)
    best = [name for name in candidates if kinds[name] == best_kind]
    if best_kind == ClockKind.UNCLEAR:
        reason = f"The rows of a date repeat and differ in `{best[0]}`, whose meaning is unclear"
        _warn_unused(reason, best[0], role)
        return None
    if len(best) > 1 and best_kind != ClockKind.HOUR:
        raise DataError(
            f"`{role}` has dates whose rows repeat, and each of the columns "
            f"{format_list(f'`{name}`' for name in best)} could give their time of day. Call the "
            f"right one `{_hour_name(role)}`. If the rows are different stations, name the station "
            "column in `roles`."
        )
    return best[0]


def _can_be_added(table: pd.DataFrame, role: str, name: str, is_found_by_name: bool) -> bool:
    """Return whether the column `name` can be added to the dates.

    It cannot if the dates already have a time of day, or if it might be the lead time. A warning or
    an error then reports a column that seems to be needed. `is_found_by_name` is true if
    `_find_clock_column_by_name` selected the column.
    """
    times_of_day = _times_of_day(table[role].array.asi8)
    if times_of_day.any():
        reason = f"`{role}` has a time of day or a UTC offset already"
        if is_found_by_name and distinguishes_rows(table, role, name):
            raise DataError(
                f"The rows of a date repeat and differ in `{name}`, but {reason}. Write the dates "
                "without a time or zone, or give the date and the time together in one column."
            )
        if not is_found_by_name or (len(times_of_day) == 1 and table[name].nunique() > 1):
            _warn_unused(reason, name, role)
        return False
    # A prefix, as in `init_hour`, shows that the column gives the hour at which the run started.
    has_prefix = is_found_by_name and not is_hour_name(name)
    if role == "init_time" and "lead_hours" not in table and not has_prefix:
        if distinguishes_rows(table, role, name):
            warn(
                f"`{name}` may be the run's hour or the lead time, so it was not used. Call it "
                "`init_hour`, or give it the role `lead_hours`.",
                code="unused_hour_column",
                columns=[name],
            )
        return False
    return True


def _combine(
    table: pd.DataFrame,
    role: str,
    name: str,
    kinds: Mapping[str, ClockKind],
    interval_label: IntervalLabel | None,
    may_be_complete: bool,
) -> pd.Series | None:
    """Return the dates plus the clock column `name`, or None if they are to be left unchanged."""
    dates, kind = table[role], kinds.get(name, ClockKind.HOUR)
    start, end = _read_clock_column(table, role, name, kinds)
    # `written` is the time that appears in the column, which is the start of the interval for a
    # column such as "Hour Beginning", and otherwise the end. It is used unless `interval_label`
    # selects the other one.
    is_start = kind == ClockKind.START and parse_range_column(table[name]) is None
    written = start if is_start else end
    if not _are_times_of_day(table, role, name, written):
        return None
    if may_be_complete and (written[dates.notna()] == DAY).all():
        return None
    start_times, end_times = (
        to_utc(dates + pd.to_timedelta(seconds, unit="s")) for seconds in (start, end)
    )
    if not np.isnan(end - start).all() and not (is_start and interval_label is None):
        remark = ""
        if kind == ClockKind.PERIOD_NUMBER:
            minutes = np.nanmax(end - start) / 60
            remark = f"The periods were taken to last {minutes:g} minutes, from midnight in UTC."
            _warn_about_summer_time(name, dates)
        # An interval such as 10:00-10:59 is extended to 11:00. `intervals.label` then returns the
        # starts or the ends, as `interval_label` selects. If that is None, it issues a warning that
        # includes `remark`.
        intervals = extend_inclusive_ends(Intervals(start_times, end_times))
        return intervals.label(name, interval_label, remark)
    label: IntervalLabel = "start" if is_start else "end"
    if kind in (ClockKind.START, ClockKind.END) and interval_label != label:
        if interval_label is not None:
            raise DataError(
                f"`{name}` gives the {label} of each interval but not its length, so the rows "
                f"cannot be labelled by the {interval_label}. Add a column `{interval_label}`, or "
                "leave out `interval_label`."
            )
        warn_about_label(name, label)  # This tells the user which end of the intervals was used.
    return start_times if is_start else end_times


def _warn_about_summer_time(name: str, dates: pd.Series) -> None:
    """Warn if settlement periods fall in British Summer Time, when their day starts at 23:00 UTC.

    Settlement periods are the numbered half hours of the British electricity market.
    """
    if is_interval_name(name):
        local_hours = to_utc(dates).dt.tz_convert("Europe/London").dt.hour
        warn(
            f"The periods in `{name}` were counted from midnight in UTC. British settlement "
            "periods count from local midnight, which is an hour earlier on these dates. If that "
            "applies, give the times in UTC instead.",
            rows=int((local_hours == 1).sum()),
            code="time_zone_in_header",
            columns=[name],
        )


def _read_clock_column(
    table: pd.DataFrame, role: str, name: str, kinds: Mapping[str, ClockKind]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds since midnight at which each row's interval starts and ends.

    A start or end that the table does not give is NaN. A time of day that is not part of an
    interval is returned as the end.
    """
    values, kind = table[name], kinds.get(name)
    if kind == ClockKind.PERIOD_NUMBER and values.dtype.kind != "m":
        return _read_period_numbers(values)
    if ranges := parse_range_column(values):
        start, end = ranges
        return start, np.where(end <= start, end + DAY, np.where(np.isnan(start), np.nan, end))
    seconds = _add_minutes(parse_clock_column(values), table, name)
    is_hourly = is_interval_name(name) and not (seconds % HOUR > 0).any()
    length = HOUR if is_hourly else np.nan
    if kind == ClockKind.START:
        return seconds, seconds + length
    if kind != ClockKind.END:
        return np.full(len(table), np.nan), seconds
    starts = [other for other in kinds if kinds[other] == ClockKind.START]
    if len(starts) == 1:
        start = parse_clock_column(table[starts[0]])
        return start, np.where(seconds <= start, seconds + DAY, seconds)
    if _days_end_with_zero(table[role], seconds):
        seconds = np.where(seconds == 0, DAY, seconds)
    return seconds - length, seconds


def _days_end_with_zero(dates: pd.Series, seconds: np.ndarray) -> bool:
    """Return whether the times of each date run upwards and then end with 00:00, meaning 24:00."""
    rows = pd.DataFrame({"date": dates.array, "seconds": seconds}).dropna().drop_duplicates()
    changes = rows["seconds"].replace(0, DAY).groupby(rows["date"]).diff().dropna()
    # After a time before noon, 00:00 is more likely to be the next row in descending order.
    changes_to_zero = changes[rows["seconds"] == 0]
    return bool(len(changes_to_zero) and (changes > 0).all() and (changes_to_zero <= DAY / 2).all())


def _read_period_numbers(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and end of periods that are numbered from 1, in seconds since midnight.

    The length of a period follows from the highest number, allowing for days of 23 and 25 hours.
    The results are NaN if none of `_PERIOD_SECONDS` fits, if a number is below 1, and for a period
    that would end after 24:00. A column named "Settlement Period" counts half hours, as in Great
    Britain, unless its numbers are too high for that.
    """
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    highest = np.nanmax(numbers)
    lengths = [length for length in _PERIOD_SECONDS if abs(highest * length - DAY) <= HOUR]
    if is_interval_name(str(values.name)) and highest <= 50:
        lengths = [HOUR // 2]
    end = numbers * (lengths[0] if lengths and np.nanmin(numbers) >= 1 else np.nan)
    end[end > DAY] = np.nan
    return end - end / numbers, end


def _add_minutes(seconds: np.ndarray, table: pd.DataFrame, hour_name: str) -> np.ndarray:
    """Add the table's columns of minutes and seconds to whole hours.

    `seconds` holds the times from the column `hour_name`, in seconds since midnight. Names such as
    `min` and `mm` could also mean a minimum or a month, so they are accepted only for the column
    right after the hour.
    """
    previous = hour_name
    for names, unit in (_MINUTE_NAMES, 60), (_SECOND_NAMES, 1):
        following = table.columns[table.columns.get_loc(previous) + 1 :][:1]
        name = next((name for name in following if name_words(name) in names), None)
        if name is None or not pd.to_numeric(table[name], errors="coerce").isin(range(60)).all():
            name = find_column(table.columns, names[0])
        if name is None or (seconds % (60 * unit) > 0).any():
            break
        seconds, previous = seconds + unit * as_numbers(table[name]), name
    return seconds


def _are_times_of_day(table: pd.DataFrame, role: str, name: str, seconds: np.ndarray) -> bool:
    """Return whether every date has a time of day.

    If none has, a warning is issued. If only some have, an error is raised. `seconds` are those
    that were read from the column `name`, with NaN where that failed.
    """
    has_date = table[role].notna().to_numpy()
    is_unreadable = np.isnan(seconds) & has_date
    if not is_unreadable.any():
        return True
    if is_unreadable[has_date].all():
        _warn_unused(f"`{name}` does not hold times of day", name, role)
        return False
    raise DataError(
        f"`{name}` gives the hour of `{role}`, but is not a time of day "
        f"{describe_rows(table.index, is_unreadable)}. Correct those values, or rename the column "
        "if it means something else. If a day has 25 hours because the clocks went back, convert "
        "the times to UTC."
    )
