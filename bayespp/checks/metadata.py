"""Checks of the columns that give the position of a weather station and the time of a forecast.

The columns that identify a forecast are named `station`, `model` (the weather model), `member`,
`init_time`, `valid_time` and `lead_hours`. With the option `roles`, a user specifies which of their
own columns stands for each of these. The lead time is the time from the start of a weather model's
run (`init_time`) to the time that it forecasts (`valid_time`).

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. The checks return `Finding` objects. Each of those
describes a likely fault by a short name for its type, a message, and the columns and rows that it
affects.
"""

import re

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.errors import format_count, format_list
from bayespp.table.columns import describe_rows, normalize_name
from bayespp.table.labels import format_label, natural_order
from bayespp.table.roles import ELEVATIONS, LATITUDES, coordinate_columns, elevation_columns

# These are the recognized column names for a latitude and an elevation. Longitudes are not listed,
# because they are checked only if the table also has a latitude.
_POSITION_NAMES = {*LATITUDES, *ELEVATIONS}
# A station has moved if its elevation or a coordinate changes by more than these amounts.
_MAX_METRES = 50.0  # At the usual lapse rate, this change of height is a third of a kelvin.
_MAX_DEGREES = 0.02  # This is about 2 km, and more than rounding to minutes of arc can explain.
_MAX_ROUNDED_DEGREES = 0.0501  # This applies if one of the two values is a multiple of 0.1 degrees.
_LEAD_NAME = re.compile(
    r"lead.*|step.*|fhr|fhour|horizon.*|forecast_(period|hour|step)s?", re.IGNORECASE
)


def check_moved_stations(data: CheckedTable) -> list[Finding]:
    """Report the stations whose latitude, longitude or elevation changes within the table."""
    column_names = map(normalize_name, data.dtypes)  # This ignores letter case and spacing.
    if "station" not in data or _POSITION_NAMES.isdisjoint(column_names):
        return []
    elevation_names = elevation_columns(data.table)
    # Each weather model may give the position of its own nearest grid point, so `groups` has an
    # integer label for each row's combination of station and weather model. `station_codes` is such
    # a label for the station alone.
    groups = data.group_codes(["station", "model"]) if "model" in data else data.station_codes
    changed_names = []
    rows = np.zeros(len(data), dtype=bool)
    for name in [*coordinate_columns(data.table), *elevation_names]:
        # `cleaned_column` returns floats, with NaN for infinities and placeholders such as -9999.
        low, high = _group_extremes(data.cleaned_column(name), groups)
        has_moved = high - low > _MAX_METRES if name in elevation_names else _are_apart(low, high)
        if has_moved.any():
            moved_rows = has_moved[groups] & (data.station_codes > 0)  # 0 is a missing station.
            changed_names += [name] if moved_rows.any() else []
            rows |= moved_rows
    if not changed_names:
        return []
    # The station names are converted to text, and those that are integers are sorted by value.
    stations = sorted(map(format_label, data.table["station"][rows].unique()), key=natural_order)
    message = (
        f"{format_count(len(stations), 'station')} ({format_list(stations)}) moved: "
        f"{format_list(f'`{name}`' for name in changed_names)} changed "
        f"{describe_rows(data.table.index, rows)}. What a model learns at one place may not hold "
        "at the next. Give each place its own `station`, or correct the values."
    )
    return [Finding("moved_station", message, tuple(changed_names), rows)]


def _group_extremes(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimum and maximum of the values for each integer label in `groups`.

    Both are NaN for a label that has no values other than NaN.
    """
    low, high = np.full((2, groups.max(initial=0) + 1), np.nan)
    np.fmin.at(low, groups, values)
    np.fmax.at(high, groups, values)
    return low, high


def _are_apart(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return whether two latitudes or longitudes differ by enough to count as a station's move.

    They are in degrees, and are compared modulo 360, so -10 equals 350.
    """
    distance = np.abs((high - low + 180) % 360 - 180)
    is_rounded = (np.round(low, 1) == low) | (np.round(high, 1) == high)
    return distance > np.where(is_rounded, _MAX_ROUNDED_DEGREES, _MAX_DEGREES)


def check_unnamed_lead(data: CheckedTable) -> list[Finding]:
    """Report the first column whose name matches `_LEAD_NAME`, but which is not `lead_hours`.

    The check applies only if the table has `init_time` but no `valid_time`, which would have been
    computed if the table had `lead_hours`. Constant columns are ignored.
    """
    if "init_time" not in data or "valid_time" in data:
        return []
    for name in data.table.columns:
        if _LEAD_NAME.fullmatch(name) and data.table[name].nunique() > 1:
            message = (
                f"`{name}` looks like the lead time, but is not named in `roles`. Without it, "
                "the forecasts that share an observation cannot be identified, so scores look "
                f'better than they are. Pass `roles={{"lead_hours": "{name}"}}`.'
            )
            return [Finding("unnamed_lead", message, (name,))]
    return []
