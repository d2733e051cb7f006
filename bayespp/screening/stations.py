"""Stations whose place changes within a table."""

import numpy as np
import pandas as pd

from bayespp.errors import format_count, format_list
from bayespp.screening.finding import Finding
from bayespp.screening.values import floats, group_codes, without_codes
from bayespp.table.columns import describe_rows, format_label, natural_order
from bayespp.table.roles import coordinates, elevations

_RESURVEY_METRES = 50.0  # a third of a kelvin, at the usual lapse rate
_RESURVEY_DEGREES = 0.02  # about 2 km, and more than rounding to minutes of arc
_ROUNDING_DEGREES = 0.0501  # where one of the positions is given in tenths


def find_moved_stations(table: pd.DataFrame) -> list[Finding]:
    heights = elevations(table)
    names = [*coordinates(table), *heights]
    if "station" not in table or not names:
        return []
    sites = group_codes(table, ["station", "model"])  # each model may give its own grid point
    changed = {}
    for name in names:
        by_site = pd.Series(without_codes(floats(table[name]))).groupby(sites)
        low = by_site.min().to_numpy()
        high = by_site.max().to_numpy()
        moved = high - low > _RESURVEY_METRES if name in heights else _is_far(low, high)
        if moved.any() and (rows := moved[sites] & table["station"].notna().to_numpy()).any():
            changed[f"`{name}`"] = rows
    if not changed:
        return []
    rows = np.any(list(changed.values()), axis=0)
    stations = sorted(map(format_label, table["station"][rows].unique()), key=natural_order)
    message = (
        f"{format_count(len(stations), 'station')} ({format_list(stations)}) moved: {format_list(changed)} changed "
        f"{describe_rows(table.index, rows)}. What is learnt at one site may not hold at the next. Give "
        "each site its own `station`, or correct the values."
    )
    return [Finding("moved station", message, rows)]


def _is_far(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For degrees, where −10 and 350 are the same."""
    distance = np.abs((high - low + 180) % 360 - 180)
    in_tenths = (np.round(low, 1) == low) | (np.round(high, 1) == high)
    return distance > np.where(in_tenths, _ROUNDING_DEGREES, _RESURVEY_DEGREES)
