"""CF times and leads, to whole seconds."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.cf.values import is_default_fill
from bayespp.table.times import DAY, HOUR
from bayespp.table.units import lead_in_hours

if TYPE_CHECKING:
    from xarray import Variable

_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*", re.IGNORECASE)
_UNCLEAR_ZONE = re.compile(r":\d\d(\.\d*)?\s+((?!UTC$|GMT$)[A-Z]{3,4}|0?[1-9]\d?:?\d*)$")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MINUTE = 60
_MANY = 1e9  # of a unit, so that even nanoseconds come to a whole second


def has_time_units(variable: "Variable") -> bool:
    return bool(_SINCE.fullmatch(str(variable.attrs.get("units", ""))))


def decoded_times(variable: "Variable", name: str) -> np.ndarray:
    """Text, and numbers without a unit, are left for the table's own parser."""
    values = variable.values
    settings = variable.encoding | variable.attrs
    since = _SINCE.fullmatch(str(settings.get("units", "")))
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar"):
        return _from_cftime(values, name)
    if values.dtype == np.float32 and not since:
        return _whole_seconds(values.astype(float), _spacing(values), name)
    if not since or values.dtype.kind not in "iufM":
        return values
    calendar = str(settings.get("calendar", "standard")).lower()
    if values.dtype.kind != "M":
        _check_calendar(calendar, name)
        step = _seconds_in(since[1], name)
        seconds = _whole_seconds(values.astype(float) * step, _spacing(values) * step, name)
        return _after(since[2], seconds, calendar, name)
    stored = np.dtype(settings.get("dtype", float))
    if stored.itemsize > 4 or calendar not in _REAL_CALENDARS or np.isnat(values).all():
        return values
    # xarray has decoded a narrow type, taking its rounding and its default fill at face value.
    step = _seconds_in(since[1], name)
    start = _after(since[2], np.zeros(()), calendar, name)
    seconds = (values.astype(start.dtype) - start) / np.timedelta64(1, "s")
    if stored.kind != "f":
        is_fill = is_default_fill(seconds / step, stored)
        return np.where(is_fill, np.datetime64("NaT", "s"), values)
    singles = (seconds / step).astype(np.float32)
    if (np.abs(singles.astype(float) * step - seconds) > 1e-3).any():  # changed since decoding
        return values
    return _after(since[2], _whole_seconds(seconds, _spacing(singles) * step, name), calendar, name)


def decoded_hours(variable: "Variable", name: str) -> np.ndarray:
    values = variable.values
    if values.dtype.kind not in "iuf":
        return values
    unit = str(variable.attrs.get("units", "")).strip() or "hours"
    seconds = lead_in_hours(values.astype(float), unit) * HOUR
    return _whole_seconds(seconds, _spacing(values) * _seconds_in(unit, name), name) / HOUR


def _seconds_in(unit: str, name: str) -> float:
    try:
        return float(np.rint(lead_in_hours(np.array(_MANY), unit) * HOUR)) / _MANY
    except DataError as error:
        raise DataError(
            f"`{name}` counts in {unit!r}, which has no fixed length. Give it in days, hours, "
            "minutes or seconds."
        ) from error


def _spacing(values: np.ndarray) -> float:
    """The gap between neighbouring numbers of this type, at the largest value."""
    if values.dtype.kind != "f":
        return 0.0
    return float(np.spacing(np.fmax.reduce(np.abs(values), axis=None, initial=0)))


def _whole_seconds(seconds: np.ndarray, spacing: float, name: str) -> np.ndarray:
    """Where the type cannot tell seconds apart, all the times must be round ones."""
    if not spacing > 1:
        return np.rint(seconds)
    for grid in _MINUTE, 15 * _MINUTE, HOUR, DAY:
        rounded = np.rint(seconds / grid) * grid
        tolerance = spacing / 2 + 0.5 if grid == _MINUTE else 1e-3
        if grid >= 2 * spacing and not (np.abs(rounded - seconds) > tolerance).any():
            return rounded
    raise DataError(
        f"`{name}` is stored in a type that is exact only to {spacing:.3g} seconds or so, which "
        "cannot tell its times. Store it as float64 or integers, or from a nearer reference date."
    )


def _after(reference: str, seconds: np.ndarray, calendar: str, name: str) -> np.ndarray:
    import xarray

    times = np.full(np.shape(seconds), np.datetime64("NaT", "us"))
    known = ~np.isnan(seconds)
    if not known.any():
        return times
    if _UNCLEAR_ZONE.search(reference):
        raise DataError(
            f"`{name}` counts from {reference!r}, whose time zone is unclear. Write it in `units` "
            "as an offset with a sign, such as +01:00."
        )
    attributes = {"units": f"seconds since {reference}", "calendar": calendar}
    counts = xarray.Dataset({"time": ("n", seconds[known].astype(np.int64), attributes)})
    try:
        found = xarray.decode_cf(counts)["time"].values
    except (ValueError, OverflowError) as error:
        raise DataError(
            f"`{name}` cannot be read as times since {reference!r}. Correct its `units`, or "
            "declare its `_FillValue`."
        ) from error
    times[known] = _from_cftime(found, name) if found.dtype.kind == "O" else found
    return times


def _from_cftime(dates: np.ndarray, name: str) -> np.ndarray:
    _check_calendar(dates.flat[0].calendar, name)
    codes, distinct = pd.factorize(dates.ravel())
    texts = [date.change_calendar("proleptic_gregorian").isoformat() for date in distinct]
    return np.array([*texts, "NaT"], "datetime64[us]")[codes].reshape(dates.shape)


def _check_calendar(calendar: str, name: str) -> None:
    if calendar not in _REAL_CALENDARS:
        raise DataError(
            f"`{name}` has the calendar {calendar!r}, whose dates are not those of observations. "
            "Convert it with xarray's `convert_calendar('standard')`, and pass the Dataset."
        )
