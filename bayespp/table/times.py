"""Times as people write them, turned to UTC."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from bayespp.arrays import chunks
from bayespp.errors import DataError
from bayespp.table.columns import codes_of, describe_rows, format_label

HOUR = 3600
DAY = 24 * HOUR
UTC = pd.DatetimeTZDtype("us", "UTC")

_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}),?(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{8}T\d")
_MONTH_NAME = re.compile(r"(?i)(?=.*\d{4}).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")


def holds_times(values: pd.Series) -> bool:
    """Whether a column holds times, or text that begins with a date."""
    if pd.api.types.is_datetime64_any_dtype(values) or pd.api.types.is_timedelta64_dtype(values):
        return True
    if pd.api.types.is_numeric_dtype(values):
        return False
    first = [str(value) for value in values.dropna().head(5)]
    return bool(first) and all(_YEAR_FIRST.match(t) or _YEAR_LAST.match(t) for t in first)


def to_utc(values: pd.Series, time_format: str | None = None) -> pd.Series:
    """A column as UTC times. Times without a zone are taken to be UTC."""
    if values.dtype == UTC:
        return values
    if pd.api.types.is_datetime64_any_dtype(values):
        return pd.to_datetime(values, utc=True).astype(UTC)
    if values.dtype.kind == "f" and time_format != "excel":
        values = values.where(values.abs() < 1e9, values.round())  # Unix seconds
    codes, distinct = codes_of(values)
    parsed = None if time_format else _strictly_iso(distinct)
    if parsed is None:
        texts = pd.Series([format_label(value) for value in distinct], dtype=object)
        parsed = _parse(texts, time_format, str(values.name)).astype(UTC)
    result = pd.Series(parsed.array.take(codes, allow_fill=True), values.index, name=values.name)
    if parsed.hasnans:
        failed = (result.isna() & values.notna()).to_numpy()
        raise DataError(
            f"`{values.name}` has text that is not a time, such as "
            f"{format_label(values[failed].iloc[0])!r}, {describe_rows(values.index, failed)}. Correct it, or "
            "give `time_format`: a pattern such as '%d/%m/%y %H:%M', or 'unix' or 'excel'."
        )
    return result


def _strictly_iso(texts: pd.Index) -> pd.Series | None:
    """The quick way, if all are in ISO form, and all or none have a zone."""
    import pyarrow

    if pd.api.types.infer_dtype(texts) == "string":
        for zone in None, "UTC":
            with suppress(pyarrow.ArrowInvalid):
                times = pyarrow.array(texts).cast(pyarrow.timestamp("us", zone))
                return pd.to_datetime(times.to_pandas(), utc=True).astype(UTC)
    return None


def whole_seconds(times: pd.Series) -> pd.Series:
    """Times that passed through floating point lie a hair off, and would miss their partners."""
    microseconds = times.array.asi8
    for some in chunks(len(times)):
        own = microseconds[some]
        if ((own // 10**6 * 10**6 != own) & (own != pd.NaT.value)).any():  # `%` is far slower
            return times.dt.round("s").astype(UTC)
    return times


def _parse(texts: pd.Series, time_format: str | None, name: str) -> pd.Series:
    if time_format in ("unix", "excel"):
        counts = pd.to_numeric(texts, errors="coerce")
        elapsed = counts if time_format == "unix" else ((counts - 25569) * DAY).round()
        return pd.to_datetime(elapsed, unit="s", utc=True, errors="coerce")
    if time_format:
        parsed = pd.to_datetime(texts, format=time_format, utc=True, errors="coerce")
        # A second file in the same call may use an unambiguous form.
        return parsed if parsed.notna().any() else _parse(texts, None, name)
    if len(texts) and texts.str.fullmatch(r"\d{8,14}").all():
        pattern = _COMPACT.get(len(texts[0]))
        if pattern and texts.str.match("1[89]|2[01]").all() and texts.str.len().nunique() == 1:
            return pd.to_datetime(texts, format=pattern, utc=True, errors="coerce")
        return _parse(texts.where(texts.str.fullmatch(r"\d{9,10}")), "unix", name)
    # "UTC+2" means two hours ahead to people, and two behind to the general parser.
    texts = texts.str.replace(r"\s*\b(UTC|GMT)\b(?=[-+]|$)", "", regex=True)
    texts = _year_first(texts, name)
    dated = texts.map(lambda text: bool(_YEAR_FIRST.match(text) or _MONTH_NAME.match(text)))
    named_zone = texts.str.contains(r"\d\s*(?![AP]M$)[A-Z]{2,5}$")
    texts = texts.where(dated.astype(bool) & ~named_zone)
    zoned = texts.str.contains(r":\d\d.*(?:Z|[-+]\d)", na=False)
    result = pd.Series(pd.NaT, texts.index, dtype=UTC)
    for part in texts[zoned], texts[~zoned]:  # together, plain times would inherit an offset
        parsed = pd.to_datetime(part, format="ISO8601", utc=True, errors="coerce")
        if parsed.isna().any():
            parsed = pd.to_datetime(part, format="mixed", utc=True, errors="coerce")
        result[part.index] = parsed.astype(UTC)
    return result


def _year_first(texts: pd.Series, name: str) -> pd.Series:
    """Rewrite dates that end with the year. Dots mean day first; otherwise the values decide."""
    parts = texts.str.extract("^" + _YEAR_LAST.pattern).dropna()
    if parts.empty:
        return texts
    first, second = parts[0].astype(int), parts[2].astype(int)
    day_first = (first > 12).any() or ((parts[1] == ".").all() and (second <= 12).all())
    if not day_first and (second <= 12).all() and (first != second).any():
        raise DataError(
            f"In `{name}`, day and month could be swapped (as in {texts[parts.index[0]]!r}). "
            "Give `time_format`, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y'."
        )
    day, month = (first, second) if day_first else (second, first)
    iso = parts[3] + "-" + month.map("{:02d}".format) + "-" + day.map("{:02d}".format) + parts[4]
    rewritten = iso.where(month <= 12, "")
    return rewritten.reindex(texts.index).fillna(texts)


def to_seconds(times: pd.Series) -> np.ndarray:
    """Seconds since 1970, as floats with NaN where the time is missing."""
    microseconds = to_utc(times).array.asi8
    seconds = microseconds / 10**6
    seconds[microseconds == pd.NaT.value] = np.nan
    return seconds


def from_seconds(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s", utc=True).astype(UTC)


def year_fraction(times: pd.Series) -> np.ndarray:
    """The part of its calendar year that each time has passed, so leap years shift nothing."""
    moments = to_utc(times).to_numpy("datetime64[us]")
    known = moments[~np.isnat(moments)]
    if not len(known):
        return np.full(len(moments), np.nan)
    # NumPy is slow to turn times to years, so each is looked up among a few new years.
    first, last = np.array([known.min(), known.max()], "datetime64[Y]")
    new_years = np.arange(first, last + np.timedelta64(2, "Y")).astype("datetime64[us]")
    year = np.searchsorted(new_years[1:-1], moments, side="right")
    return (moments - new_years[year]) / np.diff(new_years)[year]
