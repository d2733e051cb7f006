"""Parse times that are written as text or numbers, in the many forms that files use.

The error messages mention `time_format`, which is an argument of `bayespp.read`. Its values are
described in `parse_times`.
"""

import re
from contextlib import suppress

import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import describe_rows
from bayespp.table.labels import format_label

UTC_DTYPE = pd.DatetimeTZDtype("us", "UTC")  # The dtype to which all times are converted.

_EXCEL_DAY_OF_1970 = 25569  # Excel counts days from the end of 1899.
_SECONDS_PER_DAY = 86400
_FORMAT_BY_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# This matches a date such as 11.06.2021. It captures the first number, the separator, the second
# number, the year and the rest of the text.
_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}),?(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{8}[T:_ ]\d")
# This captures the year, month and day of times such as "20240315:0010" and "20240315 10:00".
_COMPACT_DATE = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[T:_ ](?=\d\d)|(?=\d\d:\d\d$))")
# This matches the "24" of a time that ends in 24, 2400 or 24:00:00, or that has 24:00 anywhere.
_HOUR_24 = re.compile(
    r"24(?=(?:[:.h]?00){0,2}(?:\.0+)?h?\s*(?:Z|UTC|GMT|[-+]\d[\d:]*)?$)"
    r"|(?<![\d:])24(?=:00(?::00)?(?![:\d]))"
)
_MONTH_NAME = re.compile(r"(?i)(?=.*\d{4}).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")


def starts_with_date(text: str) -> bool:
    """Return whether text begins with a numeric date that has a four-digit year."""
    return bool(_YEAR_FIRST.match(text) or _YEAR_LAST.match(text))


def parse_times(values: pd.Series, time_format: str | None) -> pd.Series:
    """Parse a column of text or numbers as UTC times, or raise an error that names the rows.

    `time_format` is a `strptime` pattern, "unix" for seconds since 1970, or "excel" for Excel's day
    numbers. If it is None, or is a pattern that matches no value, the format is detected. Each
    distinct value is parsed only once.
    """
    if values.dtype.kind == "f" and time_format != "excel":
        # Floats as large as Unix times are rounded to whole seconds.
        values = values.where(values.abs() < 1e9, values.round())
    # `distinct_index` is each row's position in `distinct`, or −1 for a missing value.
    distinct_index, distinct = pd.factorize(values)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    parsed = None if time_format else _parse_iso_8601(distinct)
    if parsed is None:
        # `format_label` strips spaces, and writes a whole float such as 20040101.0 without ".0".
        texts = pd.Series([format_label(value) for value in distinct], dtype=object)
        parsed = parse_texts(texts, time_format, str(values.name)).astype(UTC_DTYPE)
    times = pd.Series(
        parsed.array.take(distinct_index, allow_fill=True), values.index, name=values.name
    )
    if parsed.hasnans:
        reject_unparsed_times(values, times)
    return times


def reject_unparsed_times(values: pd.Series, times: pd.Series) -> None:
    """Raise an error if a value that is not missing in `values` is NaT in its parsed `times`."""
    failed = (times.isna() & values.notna()).to_numpy()
    if failed.any():
        raise DataError(
            f"`{values.name}` has text that is not a time, such as "
            f"{format_label(values[failed].iloc[0])!r}, {describe_rows(values.index, failed)}. "
            "Correct it, or give `time_format`: a pattern such as '%d/%m/%y %H:%M', or 'unix' or "
            "'excel'."
        )


def parse_with_pattern(texts: pd.Series, pattern: str) -> pd.Series:
    """Parse texts with a `format` of `pandas.to_datetime`, and give NaT where that fails.

    Unlike pandas, this reads the hour 24 as the midnight at the end of the day. A pattern for a
    time interval, such as "%d/%m/%Y %H:%M-%H:%M", is shortened to the directives for the interval's
    start, because pandas does not allow a directive to repeat.
    """
    if repeated := re.match(r"(.*?(%\w)(?:.*?%\w)??)[^%]*(?=\2)", pattern):
        pattern = repeated[1]
    times = pd.to_datetime(texts, format=pattern, utc=True, errors="coerce").astype(UTC_DTYPE)
    failed = texts[times.isna()].dropna()
    if len(failed):
        day_starts = failed.map(lambda text: _HOUR_24.sub("00", text, count=1))
        day_starts = day_starts[day_starts != failed]
        parsed = pd.to_datetime(day_starts, format=pattern, utc=True, errors="coerce")
        times[day_starts.index] = (parsed + pd.Timedelta(days=1)).astype(UTC_DTYPE)
    return times


def _parse_iso_8601(texts: pd.Index) -> pd.Series | None:
    """Parse texts with PyArrow, which is fast. Return None unless all are ISO 8601 times."""
    import pyarrow

    if pd.api.types.infer_dtype(texts) == "string":
        for time_zone in None, "UTC":  # Either all values have a UTC offset, or none has.
            with suppress(pyarrow.ArrowInvalid):
                times = pyarrow.array(texts).cast(pyarrow.timestamp("us", time_zone))
                return pd.to_datetime(times.to_pandas(), utc=True).astype(UTC_DTYPE)
    return None


def parse_texts(texts: pd.Series, time_format: str | None, name: str) -> pd.Series:
    """Parse texts as UTC times, with NaT for each that is not a time.

    `time_format` is as for `parse_times`, and `name` is the column's name for error messages.
    """
    if time_format in ("unix", "excel"):
        elapsed = pd.to_numeric(texts, errors="coerce")
        if time_format == "excel":
            elapsed = ((elapsed - _EXCEL_DAY_OF_1970) * _SECONDS_PER_DAY).round()
        return pd.to_datetime(elapsed, unit="s", utc=True, errors="coerce")
    if time_format:
        parsed = parse_with_pattern(texts, time_format)
        # The pattern may be meant for another of the files being read, so fall back to detection.
        return parsed if parsed.notna().any() else parse_texts(texts, None, name)
    if len(texts) and texts.str.fullmatch(r"\d{8,14}").all():
        return _parse_digits(texts, name)
    return _parse_written_dates(texts, name)


def _parse_digits(texts: pd.Series, name: str) -> pd.Series:
    """Parse texts of digits alone, as dates such as 2004010100 or else as Unix seconds.

    Unix seconds must have nine or ten digits. Any other text gives NaT.
    """
    pattern = _FORMAT_BY_DIGITS.get(len(texts[0]))
    starts_with_year = texts.str.match("1[89]|2[01]").all()  # The years are 1800 to 2199.
    if pattern and starts_with_year and texts.str.len().nunique() == 1:
        return parse_with_pattern(texts, pattern)
    return parse_texts(texts.where(texts.str.fullmatch(r"\d{9,10}")), "unix", name)


def _parse_written_dates(texts: pd.Series, name: str) -> pd.Series:
    """Parse dates with separators or month names, and an optional time of day and UTC offset.

    A time that ends in a zone name other than UTC or GMT gives NaT, because such names are
    ambiguous.
    """
    # "UTC+2" usually means two hours ahead of UTC, but pandas reads it as two hours behind.
    texts = texts.str.replace(r"\s*\b(UTC|GMT)\b(?=[-+]|$)", "", regex=True)
    texts = _move_year_to_front(texts.str.replace(_COMPACT_DATE, r"\1-\2-\3T", regex=True), name)
    has_date = texts.map(lambda text: bool(_YEAR_FIRST.match(text) or _MONTH_NAME.match(text)))
    has_zone_name = texts.str.contains(r"\d\s*(?![AP]M$)[A-Z]{2,5}$")
    texts = texts.where(has_date.astype(bool) & ~has_zone_name)
    has_offset = texts.str.contains(r"[:T]\d\d.*(?:Z|[-+]\d)", na=False)
    times = pd.Series(pd.NaT, texts.index, dtype=UTC_DTYPE)
    # Times with and without a UTC offset are parsed separately, because pandas would otherwise
    # apply the offset of one time to those that have none.
    for part in texts[has_offset], texts[~has_offset]:
        parsed = parse_with_pattern(part, "ISO8601")
        if parsed.isna().any():
            parsed = parse_with_pattern(part, "mixed")
        times[part.index] = parsed
    return times


def _move_year_to_front(texts: pd.Series, name: str) -> pd.Series:
    """Rewrite dates that end with the year, such as 11.06.2021, in ISO order.

    All the dates are assumed to have the same order, so a number above 12 in any of them shows
    which position is the day. If there is no such number, dots mean that the day comes first. With
    any other separator the order is then ambiguous, which is an error unless the day equals the
    month in every date.
    """
    parts = texts.str.extract("^" + _YEAR_LAST.pattern).dropna()
    if parts.empty:
        return texts
    first, separator, second = parts[0].astype(int), parts[1], parts[2].astype(int)
    is_day_first = (first > 12).any() or ((separator == ".").all() and (second <= 12).all())
    if not is_day_first and (second <= 12).all() and (first != second).any():
        raise DataError(
            f"In `{name}`, day and month could be swapped (as in {texts[parts.index[0]]!r}). "
            "Give `time_format`, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y'."
        )
    day, month = (first, second) if is_day_first else (second, first)
    iso = parts[3] + "-" + month.map("{:02d}".format) + "-" + day.map("{:02d}".format) + parts[4]
    return iso.where(month <= 12, "").reindex(texts.index).fillna(texts)
