"""A forecast table in the NetCDF layout of the program `verif`."""

import re
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.storage.atomic import PathLike, replacing
from bayespp.io.writers import cf_dataset
from bayespp.io.writers.levels import QUANTILE, THRESHOLD, numbered_columns
from bayespp.runtime import optional
from bayespp.table.columns import describe_rows, find_column, format_label, numbers
from bayespp.table.plain import plain_table
from bayespp.table.roles import complete_times
from bayespp.table.times import to_seconds

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_GRID = ("time", "leadtime", "location")
PLACE_COLUMNS = {
    "lat": ("lat", "latitude", "station_latitude"),
    "lon": ("lon", "longitude", "station_longitude"),
    "altitude": ("altitude", "station_altitude", "alt", "elevation", "elev"),
}
_PLACE_ATTRIBUTES = {
    "lat": cf_dataset.LATITUDE,
    "lon": cf_dataset.LONGITUDE,
    "altitude": {"standard_name": "surface_altitude", "units": "m"},
}
_LOCATION_NUMBERS = 2**31  # verif holds them as int32
_SMALL_GRID = 10**7
_MOST_CELLS_A_ROW = 100


def write_verif(table: pd.DataFrame, provenance: Mapping[str, str], path: PathLike) -> None:
    """Write `Forecast.to_frame`, with any `obs` and coordinates. The mean becomes `fcst`."""
    optional("netCDF4", "Writing NetCDF")
    dataset = _verif_dataset(complete_times(plain_table(table)), provenance)
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def _verif_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> "Dataset":
    import xarray

    _check_keys(table)
    names = (
        table["station"].map(format_label) if "station" in table else pd.Series("1", table.index)
    )
    location_numbers = _location_numbers(set(names))
    locations = names.map(location_numbers).to_numpy(np.int32)
    keys = [to_seconds(table["init_time"]), table["lead_hours"].to_numpy(float), locations]
    grid = pd.MultiIndex.from_arrays(keys, names=_GRID)
    _check_grid(grid, table)
    ticks = dict(zip(_GRID, (level.to_numpy() for level in grid.levels), strict=True))

    def on_grid(values: np.ndarray, meaning: Mapping[str, str], *extra: str) -> "Variable":
        cube = np.full((*grid.levshape, *values.shape[1:]), np.nan)
        cube[tuple(grid.codes)] = values
        return xarray.Variable((*_GRID, *extra), cube, meaning, {"zlib": True})

    units = cf_dataset.unit_attributes(provenance.get("units", ""))
    axes = {
        "time": cf_dataset.KEY_ATTRIBUTES["init_time"]
        | {"units": cf_dataset.UNIX_SECONDS, "calendar": "standard"},
        "leadtime": cf_dataset.KEY_ATTRIBUTES["lead_hours"],
        "location": {"long_name": "station number"},
    }
    coordinates = {name: cf_dataset.axis(name, ticks[name], axes[name]) for name in _GRID}
    coordinates |= _places(table, locations)
    if (
        "station" in table
        and table["station"].dtype.kind in "iu"
        and (np.array_equal(table["station"], locations))
    ):
        coordinates["location"].attrs["cf_role"] = "timeseries_id"
    else:
        texts = names.groupby(locations).first().to_numpy(object)
        meaning = {"long_name": "station identifier", "cf_role": "timeseries_id"}
        coordinates["station_name"] = xarray.Variable("location", texts, meaning)
    variables = {"fcst": on_grid(numbers(table, "mean"), {"long_name": "forecast mean"} | units)}
    if "obs" in table:
        variables["obs"] = on_grid(numbers(table, "obs"), {"long_name": "observation"} | units)
    if levels := numbered_columns(table, QUANTILE):
        coordinates["quantile"] = cf_dataset.quantile_axis(levels.values())
        meaning = {"long_name": "forecast quantiles"} | units
        variables["x"] = on_grid(table[list(levels)].to_numpy(float), meaning, "quantile")
    if thresholds := numbered_columns(table, THRESHOLD):
        coordinates["threshold"] = cf_dataset.threshold_axis(thresholds.values(), units)
        meaning = {"long_name": "probability of at most the threshold", "units": "1"}
        variables["cdf"] = on_grid(
            1 - table[list(thresholds)].to_numpy(float), meaning, "threshold"
        )
    subject = {"long_name": provenance["response"]} if "response" in provenance else {}
    return xarray.Dataset(variables, coordinates, cf_dataset.heading({**subject, **provenance}))


def _check_keys(table: pd.DataFrame) -> None:
    if "init_time" not in table or "lead_hours" not in table:
        raise DataError(
            "verif's layout needs two of `init_time`, `valid_time` and `lead_hours`. Add them to "
            "the data, or write another format."
        )
    if not len(table):
        raise DataError("There are no forecasts, and verif cannot read an empty file.")
    for key in "station", "init_time", "lead_hours":
        if key in table and (absent := table[key].isna().to_numpy()).any():
            raise DataError(
                f"`{key}` is missing {describe_rows(table.index, absent)}, so verif's layout has no "
                "place for them. Drop those rows."
            )


def _check_grid(grid: pd.MultiIndex, table: pd.DataFrame) -> None:
    if (shared := grid.duplicated(keep=False)).any():
        raise DataError(
            "verif's layout holds one forecast for each station, run and lead, but there are "
            f"several {describe_rows(table.index, shared)}. Write a file for each model, member or group."
        )
    cells = np.prod(grid.levshape, dtype=float)
    if cells > max(_SMALL_GRID, _MOST_CELLS_A_ROW * len(table)):
        raise DataError(
            f"verif's grid of runs, leads and stations would have {cells:,.0f} cells for "
            f"{len(table):,} forecasts. Round the times, or write fewer stations a file."
        )


def _location_numbers(names: set[str]) -> dict[str, int]:
    """verif matches files by these, so each follows from its name and not from its position."""
    wanted = {
        name: int(name) if re.fullmatch(r"[0-9]{1,9}", name) else zlib.crc32(name.encode())
        for name in names
    }
    owners: dict[int, str] = {}
    for name in sorted(names, key=lambda name: (str(wanted[name]) != name, name)):
        number = wanted[name] % _LOCATION_NUMBERS
        while number in owners:
            number = (number + 1) % _LOCATION_NUMBERS
        owners[number] = name
    return {name: number for number, name in owners.items()}


def _places(table: pd.DataFrame, locations: np.ndarray) -> dict[str, "Variable"]:
    import xarray

    found = {}
    for name, usual in PLACE_COLUMNS.items():
        if column := next(filter(None, (find_column(table.columns, own) for own in usual)), None):
            by_station = pd.Series(numbers(table, column)).groupby(locations)
            if (moves := by_station.transform("nunique").to_numpy() > 1).any():
                raise DataError(
                    f"`{column}` changes within a station {describe_rows(table.index, moves)}, and "
                    "verif's layout holds one value a station. Choose one, or drop the column."
                )
            values = by_station.first().to_numpy()
            found[name] = xarray.Variable("location", values, _PLACE_ATTRIBUTES[name])
    return found
