"""Decode the times and lead times of a NetCDF variable, rounded to whole seconds.

The Climate and Forecast (CF) conventions store a time as a number, with units such as "hours since
2021-01-01". The date in these units is called the reference time. It need not be the start of a
weather model's run. A number in floating point is rarely exact, but forecasts are matched to
observations by equal times. The functions here therefore round each time, and raise an error if the
dtype in the file has too little precision to determine it. In all of them, `name` is the name of
the variable and is used only in messages.
"""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.cf.values import is_default_fill
from bayespp.table.times import DAY, HOUR  # These are durations in seconds.
from bayespp.table.units import lead_in_hours

if TYPE_CHECKING:
    from xarray import Variable

# The two capturing groups are the unit and the reference time.
_TIME_UNITS = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*", re.IGNORECASE)
# This matches a reference time that ends in the abbreviation of a time zone other than UTC or GMT,
# or in a non-zero offset without a sign.
_AMBIGUOUS_TIME_ZONE = re.compile(r":\d\d(\.\d*)?\s+((?!UTC$|GMT$)[A-Z]{3,4}|0?[1-9]\d?:?\d*)$")
_GREGORIAN_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MINUTE = 60  # This is in seconds.
# Times that differ by no more than this many seconds count as equal.
_TOLERANCE_SECONDS = 1e-3


def has_time_units(variable: "Variable") -> bool:
    """Return whether the `units` attribute has the form "<unit> since <reference time>"."""
    return bool(_TIME_UNITS.fullmatch(str(variable.attrs.get("units", ""))))


def decode_times(variable: "Variable", name: str) -> np.ndarray:
    """Return the values of a time variable as datetime64, whether or not xarray has decoded them.

    Strings, and numbers without CF time units, are not converted to times. They are parsed later,
    like the times in a CSV file. If such numbers are float32, they are treated as seconds and
    rounded here.
    """
    values = variable.values
    # When xarray decodes a variable, it moves the attributes that it used to the encoding.
    attributes = variable.encoding | variable.attrs
    units_match = _TIME_UNITS.fullmatch(str(attributes.get("units", "")))
    is_cftime = values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar")
    if is_cftime:
        return _cftime_to_datetime64(values, name)
    if values.dtype == np.float32 and not units_match:
        # The numbers may be Unix times, which float32 holds only to about two minutes.
        return _round_seconds(values.astype(float), _float_resolution(values), name)
    if not units_match or values.dtype.kind not in "iufM":  # Neither numbers nor datetime64.
        return values
    unit, reference = units_match.groups()
    calendar = str(attributes.get("calendar", "standard")).lower()
    if values.dtype.kind == "M":  # xarray has already decoded the times.
        stored_dtype = np.dtype(attributes.get("dtype", float))
        return _correct_decoded_times(values, stored_dtype, unit, reference, calendar, name)
    _check_calendar(calendar, name)
    unit_seconds = _seconds_per_unit(unit, name)
    resolution = _float_resolution(values) * unit_seconds
    seconds = _round_seconds(values.astype(float) * unit_seconds, resolution, name)
    return _add_seconds(reference, seconds, calendar, name)


def _correct_decoded_times(
    times: np.ndarray, stored_dtype: np.dtype, unit: str, reference: str, calendar: str, name: str
) -> np.ndarray:
    """Repair times that xarray has decoded, if their dtype in the file has at most 32 bits.

    That dtype is `stored_dtype`. xarray keeps the rounding errors of float32, and decodes NetCDF's
    default fill value for integers as if it were a time. This function recovers the numbers in the
    file, so that it can round float32 times and replace fill values by NaT. Other times are
    returned unchanged.
    """
    if stored_dtype.itemsize > 4 or calendar not in _GREGORIAN_CALENDARS or np.isnat(times).all():
        return times
    unit_seconds = _seconds_per_unit(unit, name)
    reference_time = _add_seconds(reference, np.zeros(()), calendar, name)
    seconds = (times.astype(reference_time.dtype) - reference_time) / np.timedelta64(1, "s")
    if stored_dtype.kind != "f":
        # The default fill value is what NetCDF puts in elements that were never written.
        is_fill = is_default_fill(seconds / unit_seconds, stored_dtype)
        return np.where(is_fill, np.datetime64("NaT", "s"), times)
    stored = (seconds / unit_seconds).astype(np.float32)
    if (np.abs(stored.astype(float) * unit_seconds - seconds) > _TOLERANCE_SECONDS).any():
        # These times cannot have come from float32, so the user has changed them since decoding.
        return times
    rounded = _round_seconds(seconds, _float_resolution(stored) * unit_seconds, name)
    return _add_seconds(reference, rounded, calendar, name)


def decode_lead_hours(variable: "Variable", name: str) -> np.ndarray:
    """Convert numeric lead times to hours, rounded to whole seconds.

    Numbers without `units` are taken to be hours. Values that are not numbers, such as
    timedelta64, are returned unchanged.
    """
    values = variable.values
    if values.dtype.kind not in "iuf":
        return values
    unit = str(variable.attrs.get("units", "")).strip() or "hours"
    # `lead_in_hours` converts durations from the given unit to hours.
    seconds = lead_in_hours(values.astype(float), unit) * HOUR
    resolution = _float_resolution(values) * _seconds_per_unit(unit, name)
    return _round_seconds(seconds, resolution, name) / HOUR


def _seconds_per_unit(unit: str, name: str) -> float:
    """Return the length of a unit of time, such as "days", in seconds."""
    # `lead_in_hours` rounds a duration to whole seconds, which would turn one millisecond into 0.
    # A billion units last at least a second, even if they are nanoseconds.
    unit_count = 1e9
    try:
        return float(np.rint(lead_in_hours(np.array(unit_count), unit) * HOUR)) / unit_count
    except DataError as error:
        raise DataError(
            f"The variable `{name}` has the time unit {unit!r}, which is unknown or has no fixed "
            "length. Convert it to days, hours, minutes or seconds."
        ) from error


def _float_resolution(values: np.ndarray) -> float:
    """Return the gap between adjacent floats at the largest absolute value, or 0 for integers."""
    if values.dtype.kind != "f":
        return 0.0
    return float(np.spacing(np.fmax.reduce(np.abs(values), axis=None, initial=0)))


def _round_seconds(seconds: np.ndarray, resolution: float, name: str) -> np.ndarray:
    """Round to whole seconds, given the gap in seconds between adjacent values of the file's dtype.

    If this `resolution` is coarser than one second, the times are accepted in only two cases.
    Either all are whole minutes to within the rounding error, or all are exact multiples of 15
    minutes, an hour or a day. That interval must also be at least twice the resolution, because the
    multiples could otherwise be a result of the rounding. Any other times raise a `DataError`.
    """
    if not resolution > 1:  # The resolution is NaN if a value is infinite.
        return np.rint(seconds)
    for interval in _MINUTE, 15 * _MINUTE, HOUR, DAY:
        rounded = np.rint(seconds / interval) * interval
        # The rounding error is half the resolution, and half a second is allowed in addition.
        tolerance = resolution / 2 + 0.5 if interval == _MINUTE else _TOLERANCE_SECONDS
        if interval >= 2 * resolution and not (np.abs(rounded - seconds) > tolerance).any():
            return rounded
    raise DataError(
        f"The variable `{name}` is stored in a type with a resolution of about {resolution:.3g} "
        "seconds, which is too coarse to determine its times. Store it as float64 or as integers, "
        "or use a more recent reference date in its `units`."
    )


def _add_seconds(reference: str, seconds: np.ndarray, calendar: str, name: str) -> np.ndarray:
    """Return the times that lie `seconds` after a CF reference time. NaN becomes NaT.

    It is an error if the reference time has an ambiguous time zone, or cannot be decoded.
    """
    import xarray

    times = np.full(np.shape(seconds), np.datetime64("NaT", "us"))
    has_value = ~np.isnan(seconds)
    if not has_value.any():
        return times
    if _AMBIGUOUS_TIME_ZONE.search(reference):
        raise DataError(
            f"The variable `{name}` has the reference time {reference!r}, whose time zone is "
            "ambiguous. In its `units`, write the zone as an offset with a sign, such as +01:00."
        )
    attributes = {"units": f"seconds since {reference}", "calendar": calendar}
    encoded = xarray.Dataset({"time": ("n", seconds[has_value].astype(np.int64), attributes)})
    try:
        decoded = xarray.decode_cf(encoded)["time"].values
    except (ValueError, OverflowError) as error:
        raise DataError(
            f"The variable `{name}` cannot be read as times since {reference!r}. Correct its "
            "`units`, or declare the value that marks missing times as its `_FillValue`."
        ) from error
    # xarray falls back on cftime objects for dates that it cannot decode to datetime64.
    is_cftime = decoded.dtype.kind == "O"
    times[has_value] = _cftime_to_datetime64(decoded, name) if is_cftime else decoded
    return times


def _cftime_to_datetime64(dates: np.ndarray, name: str) -> np.ndarray:
    """Convert an array of cftime dates in a Gregorian calendar to datetime64."""
    _check_calendar(dates.flat[0].calendar, name)
    indices, distinct = pd.factorize(dates.ravel())
    iso_dates = [date.change_calendar("proleptic_gregorian").isoformat() for date in distinct]
    # A missing date has the index −1, which selects the NaT at the end.
    return np.array([*iso_dates, "NaT"], "datetime64[us]")[indices].reshape(dates.shape)


def _check_calendar(calendar: str, name: str) -> None:
    """Raise an error for a calendar that is not Gregorian, such as `360_day`."""
    if calendar not in _GREGORIAN_CALENDARS:
        raise DataError(
            f"The variable `{name}` has the calendar {calendar!r}, whose dates cannot be matched "
            "to the dates of observations. Convert it with xarray's "
            "`convert_calendar('standard')`, and pass the Dataset."
        )
