"""Name locations by their coordinates, and match a table's coordinates to those used in training.

Data providers differ in what they call the longitude, latitude and elevation, and in whether
longitudes run from -180 to 180 or from 0 to 360. The functions here remove both differences.

A table is a DataFrame of weather forecasts, and the training table is the one to which a
statistical model was fitted. `LONGITUDES`, `LATITUDES` and `ELEVATIONS` list the column names that
are recognized for each, such as `lon` and `longitude`. `find_column` looks up a name regardless of
case and spacing, and gives None if it is absent.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.table.columns import find_column
from bayespp.table.roles import ELEVATIONS, LATITUDES, LONGITUDES

_DECIMALS = 4  # The coordinates in a name are rounded to 0.0001 degrees, which is at most 11 m.


def place_names(lon: np.ndarray, lat: np.ndarray) -> pd.Series:
    """Return a name such as "21.25N 76.5E" for each pair of coordinates, given in degrees.

    A location gets the same name whether its longitude is given as -10 or as 350. The text is built
    with PyArrow for speed, because a weather model's grid can have millions of points.
    """
    import pyarrow
    import pyarrow.compute

    def format_degrees(degrees: np.ndarray, hemispheres: str) -> "pyarrow.Array":
        """Format degrees as in "76.5E". `hemispheres` has the letters for + and −, as in "EW"."""
        indices, distinct = pd.factorize(degrees, use_na_sentinel=False)
        magnitudes = pyarrow.array(np.abs(distinct)).cast(pyarrow.string())
        letters = pyarrow.array(list(hemispheres)).take((distinct < 0).astype(int))
        return pyarrow.compute.binary_join_element_wise(magnitudes, letters, "").take(indices)

    wrapped_lon = 180 - (180 - lon.round(_DECIMALS)) % 360  # This lies in (-180, 180].
    lon_text = format_degrees(wrapped_lon.round(_DECIMALS), "EW")
    lat_text = format_degrees(lat.round(_DECIMALS), "NS")
    return pyarrow.compute.binary_join_element_wise(lat_text, lon_text, " ").to_pandas()


def match_training_coordinates(
    table: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]
) -> pd.DataFrame:
    """Give a table's coordinates the column names and the range of longitudes used in training.

    If training used `lon` and the table has only `longitude`, for example, that column is copied
    to `lon` together with its unit. Longitudes are converted between the ranges -180 to 180 and 0
    to 360. The input is not modified.

    Args:
        table: the table to predict. Its `attrs["units"]`, if present, maps column names to units.
        ranges: the minimum and maximum of each numeric column in training.
    """
    new_columns = {}
    units = dict(table.attrs.get("units") or {})
    for synonyms in LONGITUDES, LATITUDES, ELEVATIONS:
        found_name = next(
            filter(None, (find_column(table.columns, name) for name in synonyms)), None
        )
        if found_name is None:
            continue
        for training_name in filter(None, (find_column(ranges, name) for name in synonyms)):
            column = find_column(table.columns, training_name)
            values = table[column or found_name]
            if column is None:
                column = training_name
                new_columns[column] = values
                if found_name in units:
                    units[column] = units[found_name]
            if synonyms is LONGITUDES and values.dtype.kind in "if":
                shifts = _longitude_shifts(values, *ranges[training_name])
                if shifts.any():
                    new_columns[column] = values + shifts
    if new_columns:
        table = table.assign(**new_columns)
        table.attrs = {"units": units}
    return table


def _longitude_shifts(lon: pd.Series, low: float, high: float) -> pd.Series:
    """Return what to add to each longitude (0, 360 or -360) to match those used in training.

    The training longitudes ran from `low` to `high`. A longitude is shifted only if that brings it
    closer to the middle of this range.
    """
    middle = (low + high) / 2
    if 180 < high <= 360:  # Training used longitudes from 0 to 360.
        return 360 * lon.between(-180, min(middle - 180, 0), inclusive="left").astype(int)
    return -360 * lon.between(max(middle + 180, 180), 360, inclusive="right").astype(int)
