"""Convert time columns to UTC, to seconds since 1970 and to fractions of the year."""

import numpy as np
import pandas as pd

from bayespp.arrays import cache_sized_slices
from bayespp.table.intervals import IntervalLabel, Intervals, parse_intervals
from bayespp.table.time_parsing import UTC_DTYPE, parse_times, starts_with_date
from bayespp.table.time_zones import warn_about_time_zone

HOUR = 3600  # Seconds.
DAY = 24 * HOUR

_SAMPLE_ROWS = 5  # This many values are examined to decide whether a text column holds dates.


def holds_times(values: pd.Series) -> bool:
    """Return whether a column holds times, durations, or text that begins with a date."""
    if values.dtype.kind in "mM":
        return True
    if pd.api.types.is_numeric_dtype(values):
        return False
    texts = [str(value) for value in values.dropna().head(_SAMPLE_ROWS)]
    return bool(texts) and all(map(starts_with_date, texts))


def to_utc(
    values: pd.Series,
    time_format: str | None = None,
    interval_label: IntervalLabel | None = None,
    header: str = "",
) -> pd.Series:
    """Return a column as UTC times, or raise an error. A time without a zone is taken to be in UTC.

    Args:
        values: datetimes, or text or numbers that represent times. Each value may also be a time
            interval with a start and an end, as text or as a pandas Interval.
        time_format: a `strptime` pattern, "unix" for seconds since 1970, or "excel" for Excel's day
            numbers. By default it is detected.
        interval_label: which end of a time interval is returned, "start" or "end". By default it is
            the later end, with a warning.
        header: the column's name in the user's data, which may mention a time zone. For text or
            numbers that are not intervals, a zone other than UTC in the name causes a warning.
    """
    if values.dtype == UTC_DTYPE:
        return values
    if pd.api.types.is_datetime64_any_dtype(values):
        return pd.to_datetime(values, utc=True).astype(UTC_DTYPE)
    name = header or str(values.name)
    if isinstance(values.dtype, pd.IntervalDtype):
        start, end = (
            pd.Series(ends, values.index) for ends in (values.array.left, values.array.right)
        )
        return Intervals(to_utc(start), to_utc(end)).label(name, interval_label)
    # This is the chosen end of each interval, or None if the column holds no intervals.
    interval_ends = parse_intervals(values, time_format, interval_label, name)
    if interval_ends is not None:
        return interval_ends
    warn_about_time_zone(header)
    return parse_times(values, time_format)


def round_to_seconds(times: pd.Series) -> pd.Series:
    """Round UTC times to whole seconds.

    Times that were stored as floats can be off by microseconds, and would then not match the same
    times in another table.
    """
    microseconds = times.array.asi8  # `UTC_DTYPE` counts microseconds since 1970.
    # Working on slices that fit in the processor's cache is faster than on the whole array.
    for chunk in cache_sized_slices(len(times)):
        part = microseconds[chunk]
        has_fraction = part // 10**6 * 10**6 != part  # This is much faster than `%`.
        if (has_fraction & (part != pd.NaT.value)).any():
            return times.dt.round("s").astype(UTC_DTYPE)
    return times


def to_seconds(times: pd.Series) -> np.ndarray:
    """Return times as seconds since 1970, as floats with NaN where the time is missing."""
    microseconds = to_utc(times).array.asi8
    seconds = microseconds / 10**6
    seconds[microseconds == pd.NaT.value] = np.nan
    return seconds


def from_seconds(seconds: np.ndarray) -> pd.DatetimeIndex:
    """Return the UTC times for seconds since 1970."""
    return pd.to_datetime(seconds, unit="s", utc=True).astype(UTC_DTYPE)


def year_fraction(times: pd.Series) -> np.ndarray:
    """Return the fraction of its calendar year that has passed at each time, in [0, 1).

    Each year is divided by its own length, so leap years do not shift the seasons.
    """
    instants = to_utc(times).to_numpy("datetime64[us]")
    non_missing = instants[~np.isnat(instants)]
    if not len(non_missing):
        return np.full(len(instants), np.nan)
    # NumPy is slow to convert times to years, so each time is looked up among the year starts.
    first, last = np.array([non_missing.min(), non_missing.max()], "datetime64[Y]")
    year_starts = np.arange(first, last + np.timedelta64(2, "Y")).astype("datetime64[us]")
    year = np.searchsorted(year_starts[1:-1], instants, side="right")
    return (instants - year_starts[year]) / np.diff(year_starts)[year]
