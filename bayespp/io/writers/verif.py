"""Write a table of forecasts in the NetCDF format of verif, a program for forecast verification.

verif stores each variable as a dense array with the dimensions `time` (the initialization time of
the weather model's run), `leadtime` and `location` (the station). A *cell* is one combination of
these three. The variables are `fcst` (here the forecast mean), `obs` (the observation), `x` (the
quantiles) and `cdf` (the probability of not exceeding each threshold).

The input table is a DataFrame with one forecast per row. Its column `init_time` is the start of the
weather model's run, and `lead_hours` is the time from then until `valid_time`, the time that is
forecast. Quantiles are in columns such as `q0.1`, for the level 0.1, and probabilities of exceeding
a threshold are in columns such as `p_gt_5`, for the threshold 5.

The argument `provenance` is a dictionary of strings that describes how the forecasts were made. It
may include the name of the forecast variable ("response") and its unit ("units").

The module `cf_dataset` supplies the attributes and coordinates, in the Climate and Forecast (CF)
conventions, that all of bayespp's forecast files share.
"""

import re
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers import cf_dataset
from bayespp.io.writers.column_names import QUANTILE_COLUMN, THRESHOLD_COLUMN, parse_column_names
from bayespp.io.writers.dataset_files import atomic_write_netcdf
from bayespp.table.columns import describe_rows, find_column, numbers
from bayespp.table.labels import format_label
from bayespp.table.normalize import normalize_table
from bayespp.table.roles import complete_times
from bayespp.table.times import to_seconds

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_DIMENSIONS = ("time", "leadtime", "location")
# Each of verif's location variables is taken from the first of these columns that the table has.
LOCATION_COLUMNS = {
    "lat": ("lat", "latitude", "station_latitude"),
    "lon": ("lon", "longitude", "station_longitude"),
    "altitude": ("altitude", "station_altitude", "alt", "elevation", "elev"),
}
_LOCATION_ATTRIBUTES = {
    "lat": cf_dataset.LATITUDE,
    "lon": cf_dataset.LONGITUDE,
    "altitude": {"standard_name": "surface_altitude", "units": "m"},
}
# Location numbers must be below this limit, because verif stores them as int32.
_LOCATION_NUMBER_LIMIT = 2**31
# Irregular times can make the dense arrays huge and almost empty. An error is raised if the number
# of cells exceeds both of these limits.
_MAX_CELLS = 10**7
_MAX_CELLS_PER_FORECAST = 100


def write_verif(table: pd.DataFrame, provenance: Mapping[str, str], path: PathLike) -> None:
    """Write forecasts to a NetCDF file that verif can read.

    Args:
        table: the forecasts, with a column `mean` and at least two of the columns `init_time`,
            `lead_hours` and `valid_time`. It may also have `station`, quantiles, probabilities,
            observations (`obs`) and the coordinates in `LOCATION_COLUMNS`. Without `station`, all
            rows belong to location 1.
        provenance: the description of the forecasts, which is written as global attributes.
        path: the file to write. An existing file is replaced.
    """
    # Convert the columns to NumPy dtypes, and derive any absent time column from the other two.
    table = complete_times(normalize_table(table))
    dataset = _verif_dataset(table, provenance)
    with atomic_write_netcdf(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def _verif_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> "Dataset":
    """Convert a forecast table to a Dataset in verif's format. Cells without a row are NaN."""
    import xarray

    _check_required_columns(table)
    if "station" in table:
        station_names = table["station"].map(format_label)  # Both 24 and 24.0 become "24".
    else:
        station_names = pd.Series("1", table.index)
    locations = station_names.map(_location_numbers(set(station_names))).to_numpy(np.int32)
    # The attribute `levels` of this MultiIndex holds the sorted coordinates, and `codes` holds each
    # row's integer index along each dimension. `to_seconds` gives seconds since 1970.
    cells = pd.MultiIndex.from_arrays(
        [to_seconds(table["init_time"]), table["lead_hours"].to_numpy(float), locations],
        names=_DIMENSIONS,
    )
    _check_cells(cells, table)

    coords = _dimension_coordinates(cells) | _location_coordinates(table, locations)
    if (
        "station" in table
        and table["station"].dtype.kind in "iu"
        and np.array_equal(table["station"], locations)
    ):
        coords["location"].attrs["cf_role"] = "timeseries_id"
    else:
        # The location numbers differ from the values of `station`, so those are stored as well.
        names = station_names.groupby(locations).first().to_numpy(object)
        attributes = {"long_name": "station identifier", "cf_role": "timeseries_id"}
        coords["station_name"] = xarray.Variable("location", names, attributes)

    units = cf_dataset.unit_attributes(provenance.get("units", ""))  # Such as {"units": "degC"}.
    attributes = {"long_name": "forecast mean"} | units
    # `numbers` returns a column as floats, and raises an error if it is not numeric.
    variables = {"fcst": _dense_variable(numbers(table, "mean"), cells, attributes)}
    if "obs" in table:
        attributes = {"long_name": "observation"} | units
        variables["obs"] = _dense_variable(numbers(table, "obs"), cells, attributes)
    # `parse_column_names` maps each matching column to the quantile level or threshold in its name.
    if quantile_levels := parse_column_names(table, QUANTILE_COLUMN):
        coords["quantile"] = cf_dataset.quantile_coordinate(quantile_levels.values())
        attributes = {"long_name": "forecast quantiles"} | units
        quantiles = table[list(quantile_levels)].to_numpy(float)
        variables["x"] = _dense_variable(quantiles, cells, attributes, "quantile")
    if thresholds := parse_column_names(table, THRESHOLD_COLUMN):
        coords["threshold"] = cf_dataset.threshold_coordinate(thresholds.values(), units)
        attributes = {"long_name": "probability of at most the threshold", "units": "1"}
        cdf = 1 - table[list(thresholds)].to_numpy(float)
        variables["cdf"] = _dense_variable(cdf, cells, attributes, "threshold")
    # In verif's format, the global attribute `long_name` names the forecast variable.
    long_name = {"long_name": provenance["response"]} if "response" in provenance else {}
    attributes = cf_dataset.global_attributes({**long_name, **provenance})
    return xarray.Dataset(variables, coords, attributes)


def _dense_variable(
    values: np.ndarray, cells: pd.MultiIndex, attributes: Mapping[str, str], *extra_dims: str
) -> "Variable":
    """Scatter values of shape (rows, ...) into a variable of shape (time, leadtime, location, ...).

    `cells` gives the cell of each row, and `extra_dims` names the remaining axes of `values`.
    """
    import xarray

    dense = np.full((*cells.levshape, *values.shape[1:]), np.nan)
    dense[tuple(cells.codes)] = values
    return xarray.Variable((*_DIMENSIONS, *extra_dims), dense, attributes, {"zlib": True})


def _check_required_columns(table: pd.DataFrame) -> None:
    """Check that there are rows, and that none lacks its station, initialization or lead time."""
    if "init_time" not in table or "lead_hours" not in table:
        raise DataError(
            "A file for verif needs two of the columns `init_time`, `valid_time` and "
            "`lead_hours`. Add them to the data, or write another format."
        )
    if not len(table):
        raise DataError(
            "There are no forecasts to write, and verif cannot read an empty file. Check that the "
            "data has rows to forecast."
        )
    for name in "station", "init_time", "lead_hours":
        if name in table and (is_missing := table[name].isna().to_numpy()).any():
            raise DataError(
                f"The column `{name}` is missing {describe_rows(table.index, is_missing)}, but a "
                "file for verif needs it for every forecast. Drop those rows."
            )


def _check_cells(cells: pd.MultiIndex, table: pd.DataFrame) -> None:
    """Check that no two rows share a cell, and that the dense arrays are not huge and sparse."""
    is_duplicate = cells.duplicated(keep=False)
    if is_duplicate.any():
        raise DataError(
            "A file for verif holds one forecast for each station, run and lead time, but the "
            f"same combination occurs {describe_rows(table.index, is_duplicate)}. Write a "
            "separate file for each weather model, ensemble member or other subset of the rows."
        )
    cell_count = np.prod(cells.levshape, dtype=float)
    if cell_count > max(_MAX_CELLS, _MAX_CELLS_PER_FORECAST * len(table)):
        raise DataError(
            "A file for verif has a cell for every combination of run, lead time and station, "
            f"which would be {cell_count:,.0f} cells for only {len(table):,} forecasts. Round the "
            "times, or write fewer stations to each file."
        )


def _location_numbers(station_names: set[str]) -> dict[str, int]:
    """Assign each station the integer that identifies it in verif.

    verif matches the stations of different files by these numbers, so a number is derived from the
    station's name rather than from its position in the table. A name that consists of up to nine
    digits is read as an integer, and any other name gives its CRC-32 checksum. If another station
    already has that number, the next unused one is assigned.
    """
    preferred = {
        name: int(name) if re.fullmatch(r"[0-9]{1,9}", name) else zlib.crc32(name.encode())
        for name in station_names
    }
    # A name that is spelled exactly like its number is assigned first. If there are stations "3003"
    # and "03003", the number 3003 therefore goes to the former.
    by_priority = sorted(station_names, key=lambda name: (str(preferred[name]) != name, name))
    name_of_number: dict[int, str] = {}
    for name in by_priority:
        number = preferred[name] % _LOCATION_NUMBER_LIMIT
        while number in name_of_number:
            number = (number + 1) % _LOCATION_NUMBER_LIMIT
        name_of_number[number] = name
    return {name: number for number, name in name_of_number.items()}


def _dimension_coordinates(cells: pd.MultiIndex) -> dict[str, "Variable"]:
    """Return the coordinates `time`, `leadtime` and `location` of the MultiIndex `cells`."""
    time_units = {"units": cf_dataset.UNIX_SECONDS, "calendar": "standard"}
    # `KEY_ATTRIBUTES` maps a column name such as `init_time` to its CF standard name and any unit.
    attributes = {
        "time": cf_dataset.KEY_ATTRIBUTES["init_time"] | time_units,
        "leadtime": cf_dataset.KEY_ATTRIBUTES["lead_hours"],
        "location": {"long_name": "station number"},
    }
    return {
        dim: cf_dataset.dimension_coordinate(dim, values.to_numpy(), attributes[dim])
        for dim, values in zip(_DIMENSIONS, cells.levels, strict=True)
    }


def _location_coordinates(table: pd.DataFrame, locations: np.ndarray) -> dict[str, "Variable"]:
    """Return those of `lat`, `lon` and `altitude` that the table has, with one value per station.

    `locations` holds the location number of each row. It is an error if a coordinate changes within
    a station.
    """
    import xarray

    coords = {}
    for name, candidates in LOCATION_COLUMNS.items():
        # `find_column` tolerates differences of case and spacing, and gives None for no match.
        matches = (find_column(table.columns, candidate) for candidate in candidates)
        column = next(filter(None, matches), None)
        if column is None:
            continue
        by_station = pd.Series(numbers(table, column)).groupby(locations)
        is_inconsistent = by_station.transform("nunique").to_numpy() > 1
        if is_inconsistent.any():
            raise DataError(
                f"The column `{column}` changes within a station "
                f"{describe_rows(table.index, is_inconsistent)}, but a file for verif holds one "
                "value per station. Choose one value for each station, or drop the column."
            )
        values = by_station.first().to_numpy()
        coords[name] = xarray.Variable("location", values, _LOCATION_ATTRIBUTES[name])
    return coords
