"""Places that are known by their coordinates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.table.columns import find_column
from bayespp.table.roles import ELEVATIONS, LATITUDES, LONGITUDES

_DECIMALS = 4  # of a degree, which is 11 m


def place_names(lon: np.ndarray, lat: np.ndarray) -> pd.Series:
    """Such as "21.25N 76.5E", whichever way the longitudes are counted."""
    import pyarrow
    import pyarrow.compute

    def named(degrees: np.ndarray, sides: str) -> "pyarrow.Array":
        codes, distinct = pd.factorize(degrees, use_na_sentinel=False)
        sizes = pyarrow.array(np.abs(distinct)).cast(pyarrow.string())
        letters = pyarrow.array(list(sides)).take((distinct < 0).astype(int))
        return pyarrow.compute.binary_join_element_wise(sizes, letters, "").take(codes)

    east = (180 - (180 - lon.round(_DECIMALS)) % 360).round(_DECIMALS)
    north = lat.round(_DECIMALS)
    joined = pyarrow.compute.binary_join_element_wise(named(north, "NS"), named(east, "EW"), " ")
    return joined.to_pandas()


def with_places_as_trained(
    table: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]
) -> pd.DataFrame:
    """With coordinates under the names that training had, and longitudes counted as there."""
    changes = {}
    units = dict(table.attrs.get("units") or {})
    for names in LONGITUDES, LATITUDES, ELEVATIONS:
        present = [own for name in names if (own := find_column(table.columns, name))]
        for trained in (
            filter(None, (find_column(ranges, name) for name in names)) if present else ()
        ):
            if not (own := find_column(table.columns, trained)):
                own = trained
                changes[own] = table[present[0]]
                units |= {own: units[present[0]]} if present[0] in units else {}
            values = changes.get(own, table.get(own))
            if names is LONGITUDES and values.dtype.kind in "if":
                changes |= _recounted(own, values, *ranges[trained])
    if changes:
        table = table.assign(**changes)
        table.attrs = {"units": units}
    return table


def _recounted(name: str, lon: pd.Series, low: float, high: float) -> dict[str, pd.Series]:
    """From 0 to 360 to ±180, or back, where that brings it nearer to the training's range."""
    middle = (low + high) / 2
    if 180 < high <= 360:
        turns = lon.between(-180, min(middle - 180, 0), inclusive="left").astype(int)
    else:
        turns = -lon.between(max(middle + 180, 180), 360, inclusive="right").astype(int)
    return {name: lon + 360 * turns} if turns.any() else {}
