"""Open NetCDF files and Zarr stores, and convert a Dataset of station data to a table.

The table is a DataFrame with one row for each station, time, lead time and ensemble member. The
columns that identify a row have fixed names, which are called roles: `station`, `model` (the
weather model), `init_time` (the start of its run), `lead_hours`, `valid_time` and `member`. The
argument `user_roles` is the user's mapping from roles to variable names. In error messages it has
its public name, `roles`. The row dimensions are the dimensions of the Dataset that are flattened to
form the rows.

All the time series representations of the Climate and Forecast (CF) conventions are supported:
orthogonal, incomplete and ragged arrays. `bayespp.io.cf.layouts` has the extra rules for files from
the verification program verif, and for the reforecasts (runs of a weather model for past years) of
the EUPPBench data set.

A *class* is one of the categories that a variable can take, such as rain or snow, and its *label*
is the name or number by which the user knows it. In CF, numbers that stand for classes are called
*flags*, and the attribute `flag_meanings` says what each stands for. A *direction* is a compass
direction, such as that of the wind. In a table, only its unit marks it as one.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.io.cf import layouts
from bayespp.io.cf.coordinates import is_in_radians, radians_to_degrees
from bayespp.io.cf.meanings import compass_unit, is_direction, read_flag_meanings
from bayespp.io.cf.roles import (
    STATION_INDEX_VARIABLES,
    explicit_roles,
    find_roles,
    is_index_variable,
)
from bayespp.io.cf.times import decode_lead_hours, decode_times, has_time_units
from bayespp.io.cf.values import decode_numbers, decode_strings
from bayespp.io.grids.components import warn_about_components_at_stations
from bayespp.io.sources import is_zarr
from bayespp.io.writers.cf_dataset import (
    BOOLEAN_FLAG_MEANINGS,
    LATITUDE,
    LONGITUDE,
    ORIGINAL_NAME,
    is_forecast_dataset,
    summary_variable,
    variable_unit,
)
from bayespp.io.writers.response_metadata import written_classes
from bayespp.runtime import import_optional
from bayespp.table.flags import declare_flags
from bayespp.table.roles import LATITUDES, LONGITUDES, ROLES, Roles

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# These options stop xarray from decoding numbers and times, because `decode_numbers` and
# `decode_times` do that with smaller rounding errors.
_NO_DECODING = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
# The first four bytes of a file give its format. SciPy can read the classic and 64-bit offset
# formats. The 64-bit data format and NetCDF-4, which is HDF5, need the netCDF4 package.
_SCIPY_SIGNATURES = (b"CDF\x01", b"CDF\x02")
_NETCDF4_SIGNATURES = (b"CDF\x05", b"\x89HDF")
# The Met Office writes "None" in place of the identifier of a station that has none.
_MISSING_STATION_LABELS = ("", "None")


def is_dataset_file(path: Path) -> bool:
    """Return whether a path is a Zarr store or a NetCDF file."""
    return is_zarr(path) or _read_signature(path) in (*_SCIPY_SIGNATURES, *_NETCDF4_SIGNATURES)


def _read_signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def open_lazily(path: Path) -> "Dataset":
    """Open a NetCDF file or a Zarr store without loading or decoding its numbers."""
    import xarray
    from xarray import backends

    # xarray's `engine` is given as a class, because a name makes it import every installed backend.
    if is_zarr(path):
        # If the package is absent, `import_optional` raises an error with installation advice.
        import_optional("zarr", purpose="Reading Zarr")
        options: dict = {"engine": backends.ZarrBackendEntrypoint, "consolidated": False}
    elif _read_signature(path) in _SCIPY_SIGNATURES:
        options = {"engine": backends.ScipyBackendEntrypoint}
    else:
        import_optional("netCDF4", purpose="Reading NetCDF-4")
        options = {"engine": backends.NetCDF4BackendEntrypoint}
    dataset = xarray.open_dataset(path, cache=False, **options, **_NO_DECODING)
    if not is_zarr(path):
        return dataset
    # A Zarr store lists its arrays in an order that changes from one reading to the next.
    names = sorted(map(str, dataset.variables))
    roles = [role for role in ROLES if role in names]
    ordered = dataset[roles + [name for name in names if name not in roles]]
    ordered.set_close(dataset.close)
    return ordered


def dataset_to_table(dataset: "Dataset", user_roles: Roles | None) -> pd.DataFrame:
    """Convert a Dataset to a table with one row for each station, time, lead time and member.

    The result is the same whether or not xarray has decoded the Dataset. The units of the columns
    are stored as a dictionary in `table.attrs["units"]`. Rows without a time or a station are
    dropped, and so are variables that hold only a running index of the stations. A file of
    forecasts that bayespp wrote is restored by `_restore_forecast_table` instead.
    """
    # Vector components from a map projection, such as the wind's, may not point east and north.
    warn_about_components_at_stations(dataset)
    dataset = _decode_dataset(dataset)
    if is_forecast_dataset(dataset):  # It was written by bayespp.
        return _restore_forecast_table(dataset, user_roles)
    if layouts.is_verif_dataset(dataset):
        # This masks verif's missing values, drops its scores and names its member dimension.
        dataset = layouts.normalize_verif(dataset)
    # Each quantile level and each threshold gets its own variable, such as `q0.1` for the 0.1
    # quantile and `p_gt_5` for the probability of exceeding 5.
    dataset = layouts.split_level_variables(dataset)

    roles = find_roles(dataset, user_roles)  # This maps each role to the name of its variable.
    # If a role belongs to a dimension without a coordinate, it gets the values 0, 1, 2 and so on.
    index_coordinates = {
        name: np.arange(dataset.sizes[name]) for name in roles.values() if name not in dataset
    }
    dataset = _expand_ragged_array(dataset.assign_coords(index_coordinates), roles)

    # `identifiers` maps each column that identifies a row to the name of its variable. Its order
    # determines the order of the rows.
    identifiers = dict(roles)
    is_reforecast = (
        roles.get("init_time") == "time" and layouts.reforecast_years(dataset) is not None
    )
    if is_reforecast:
        # Reforecasts have an extra dimension `year`, which selects the past year of the run. A
        # union of dictionaries keeps the order in which keys first appear, so `year` comes directly
        # after the initialization time.
        leading = {role: roles[role] for role in ("station", "model", "init_time") if role in roles}
        identifiers = leading | {"year": "year"} | roles
    row_dims = list(
        dict.fromkeys(dim for name in identifiers.values() for dim in dataset[name].dims)
    )
    dataset = dataset.squeeze(
        [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in row_dims]
    )
    # If no role has a dimension, the Dataset's first remaining dimension gives the rows.
    row_dims = row_dims or list(dataset.sizes)[:1]

    # `STATION_INDEX_VARIABLES` are names such as `spot_index`, which only number the stations.
    excluded = (*identifiers, *identifiers.values(), *STATION_INDEX_VARIABLES)
    value_names = [name for name in _column_variables(dataset, row_dims) if name not in excluded]
    table = _flatten(dataset, identifiers | {name: name for name in value_names}, row_dims)
    data_columns = _data_columns(dataset, value_names, roles.get("station"))
    table = _drop_padding(table, data_columns)
    if is_reforecast:
        # `init_time` is so far a reference date, and `year` runs from 1 (20 years before it) to 20
        # (one year before it). This combines them into the actual start of each run.
        table = layouts.assign_reforecast_times(table, data_columns)
    table = table.reset_index(drop=True)

    units = _units_by_name(dataset, value_names)
    flags = {}
    for name in value_names:
        attributes, unit = dataset.variables[name].attrs, units.get(name, "")
        descriptions = (str(attributes.get(key, "")) for key in ("standard_name", "long_name"))
        if is_direction(str(name), unit, *descriptions):
            units[name] = compass_unit(unit)  # This is a unit such as "degree_true".
        if meanings := read_flag_meanings(attributes):
            flags[name] = meanings
    table.attrs["units"] = units
    declare_flags(table, flags)  # This stores the meanings of the flags in `attrs["flags"]`.
    if "units" in dataset.attrs:
        # verif gives the unit of its observations and forecasts in a global attribute.
        default_units = dict.fromkeys(("obs", "fcst"), dataset.attrs["units"])
        table.attrs["units"] = default_units | table.attrs["units"]
    return table


def _decode_dataset(dataset: "Dataset") -> "Dataset":
    """Return a Dataset whose numbers are decoded, and whose bytes are converted to strings.

    Fill values become NaN, and `scale_factor` and `add_offset` are applied. CF variables that hold
    the bounds of a coordinate or describe a map projection are dropped. Longitudes and latitudes
    are converted to degrees. Times are decoded later, after the roles have been assigned.
    """
    import xarray

    stacked_dims = [
        dim for dim in dataset.sizes if isinstance(dataset.indexes.get(dim), pd.MultiIndex)
    ]
    dataset = dataset.reset_index(stacked_dims)
    # In an undecoded Dataset, xarray still has to join character arrays and find the coordinates.
    if any(
        variable.dtype == "S1" or "coordinates" in variable.attrs
        for variable in dataset.variables.values()
    ):
        dataset = xarray.decode_cf(dataset, **_NO_DECODING)
    bounds_names = {
        (variable.encoding | variable.attrs).get("bounds")
        for variable in dataset.variables.values()
    }
    variables = {}
    for name, variable in dataset.variables.items():
        if name in bounds_names or "grid_mapping_name" in variable.attrs:
            continue
        values = variable.values
        if values.dtype.kind in "iuf":  # Integers or floats.
            values = decode_numbers(variable, str(name))
        elif values.dtype.kind in "SO":  # Bytes or Python objects.
            values = decode_strings(values)
        decoded = xarray.Variable(variable.dims, values, variable.attrs, variable.encoding)
        variables[name] = _location_in_degrees(decoded, str(name))
    coords = {name: variables.pop(name) for name in dataset.coords if name in variables}
    return xarray.Dataset(variables, coords, dataset.attrs)


def _location_in_degrees(variable: "Variable", name: str) -> "Variable":
    """Convert a longitude or latitude from radians to degrees. Other variables are unchanged."""
    if is_in_radians(variable):
        # `common_names` are the names that such a variable often has, such as "lon" or "lat".
        for attributes, common_names in (LONGITUDE, LONGITUDES), (LATITUDE, LATITUDES):
            has_standard_name = variable.attrs.get("standard_name") == attributes["standard_name"]
            if has_standard_name or name.lower() in common_names:
                return radians_to_degrees(variable, attributes["units"])
    return variable


def _restore_forecast_table(dataset: "Dataset", user_roles: Roles | None) -> pd.DataFrame:
    """Convert a forecast Dataset that bayespp wrote back to the table that it came from.

    A variable has a role only if its name is that of the role or is given in `user_roles`, and no
    rows are dropped. The original column names, the boolean columns and the missing strings are
    restored.
    """
    # Each quantile level, each threshold and each class gets its own variable.
    dataset = layouts.split_class_probabilities(layouts.split_level_variables(dataset))
    # `explicit_roles` maps roles to variables without guessing from other names or attributes.
    role_of = {name: role for role, name in explicit_roles(dataset, user_roles).items()}
    # `summary_variable` returns "mean" or "most_likely", which have one value per forecast.
    row_dims = list(dataset[summary_variable(dataset)].dims)
    # The identifying columns, which are coordinates, come first. The `most_likely` class and the
    # probability of each class, as in `p_eq_snow`, follow the other results. `reason`, which
    # explains why a forecast is missing, comes last.
    names = sorted(
        _column_variables(dataset, row_dims),
        key=lambda name: (
            name not in dataset.coords,
            name == "reason",
            name in dataset.data_vars and name.startswith("p_eq_"),
            name in dataset.data_vars and name == "most_likely",
        ),
    )
    # If a column's name was not valid in CF, it was stored in the attribute `ORIGINAL_NAME`.
    columns = {
        role_of.get(name, dataset[name].attrs.get(ORIGINAL_NAME, name)): name for name in names
    }
    table = _flatten(dataset, columns, row_dims)
    # `coding.classes` lists the labels of the forecast's classes, if it has any. The method
    # `labels` converts the numbers that stand for them in the file back to those labels.
    coding = written_classes(dataset.attrs)
    for column, name in columns.items():
        is_key = name in dataset.coords  # A key is a column that identifies the row.
        if name == "most_likely" and coding.classes:  # It was written as numbers.
            table[column] = pd.Series(coding.labels(table[column].to_numpy(float))).infer_objects()
        # A Boolean column was written as 0 and 1, with the CF flag meanings "false true".
        elif is_key and dataset[name].attrs.get("flag_meanings") == BOOLEAN_FLAG_MEANINGS:
            table[column] = table[column].astype(float).map({0.0: False, 1.0: True})
        elif name != "reason" and table[column].dtype.kind == "O":
            table[column] = table[column].mask(table[column] == "")
    data_names = [name for name in names if name in dataset.data_vars]
    table.attrs["units"] = _units_by_name(dataset, data_names)
    return table


def _column_variables(dataset: "Dataset", row_dims: Sequence[str]) -> list[str]:
    """Return the variables that have one value per row, other than the dimension coordinates.

    A data variable that has only other dimensions is left out with a warning. One that has both
    row dimensions and other dimensions, such as a pressure level, is an error.
    """
    for name, variable in dataset.data_vars.items():
        extra_dims = [dim for dim in variable.dims if dim not in row_dims]
        if not extra_dims:
            continue
        problem = (
            f"The variable `{name}` has the dimension {format_list(extra_dims)}, which is not a "
            "station, time, lead time or ensemble member"
        )
        remedy = (
            "Name that dimension in `roles`, or select along it with xarray and pass the Dataset."
        )
        if len(extra_dims) < variable.ndim:
            raise DataError(f"{problem}. {remedy}")
        warn(
            f"{problem}, so the variable was left out. {remedy}",
            code="variable_with_unknown_dimension",
            columns=[str(name)],
        )
    return [
        name
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= set(row_dims) and name not in row_dims
    ]


def _data_columns(dataset: "Dataset", names: Sequence[str], station: str | None) -> list[str]:
    """Return the variables among `names` that hold forecasts or observations.

    Coordinates and scalars are excluded. So are properties of a station, such as its elevation,
    unless no other variable would remain. `station` names the variable that identifies the
    stations.
    """
    station_dims = set() if station is None else set(dataset[station].dims)
    arrays = [name for name in names if name in dataset.data_vars and dataset[name].ndim]
    return [name for name in arrays if set(dataset[name].dims) != station_dims] or arrays


def _flatten(
    dataset: "Dataset", columns: Mapping[str, str], row_dims: Sequence[str]
) -> pd.DataFrame:
    """Build a table by broadcasting variables over the row dimensions.

    `columns` maps the name of each column to the name of its variable.
    """
    import xarray

    sizes = {dim: dataset.sizes[dim] for dim in row_dims}
    flattened = {}
    for column, name in columns.items():
        variable = dataset.variables[name]
        decoded = xarray.Variable(variable.dims, _column_values(variable, name, column))
        flattened[str(column)] = decoded.set_dims(sizes).transpose(*row_dims).values.ravel()
    return pd.DataFrame(flattened)


def _column_values(variable: "Variable", name: str, column: str) -> np.ndarray:
    """Return the values of the variable `name`, with times and durations decoded for `column`.

    The values are unchanged unless `column` is `init_time`, `valid_time` or `lead_hours`, or the
    variable holds times or durations. In addition, a file may give percentiles of the forecast in
    place of ensemble members. Their percentages become quantile levels between 0 and 1.
    """
    if column in ("init_time", "valid_time"):
        return decode_times(variable, name)
    if column == "lead_hours":
        return decode_lead_hours(variable, name)
    if column == "member" and name == "percentile":
        return layouts.percentile_levels(variable)
    if has_time_units(variable):
        try:
            return decode_times(variable, name)
        except DataError:
            # This variable has no role, so it should not stop the file from being read.
            return variable.values
    # xarray marks the durations that it writes with a `dtype` attribute.
    if str(variable.attrs.get("dtype")).startswith("timedelta"):
        durations = pd.to_timedelta(variable.values.ravel(), variable.attrs["units"])
        return durations.to_numpy().reshape(variable.shape)
    return variable.values


def _units_by_name(dataset: "Dataset", names: Sequence[str]) -> dict[str, str]:
    """Return the unit of each of the named variables whose attributes give one."""
    return {str(name): unit for name in names if (unit := variable_unit(dataset.variables[name]))}


def _drop_padding(table: pd.DataFrame, data_columns: Sequence[str]) -> pd.DataFrame:
    """Drop the rows that have no time or no station, with a warning if they hold data.

    A row holds data if it has a number in any of `data_columns`. The dropped rows normally pad time
    series of unequal length, or reserve space for more stations.
    """
    has_data = table[list(data_columns)].select_dtypes("number").notna().any(axis=1)
    times = table.filter(["init_time", "valid_time"])
    is_padding = times.isna().any(axis=1)
    warn(
        "Rows of the NetCDF data that have values but no time were left out. Fill in their times "
        "if you need them.",
        rows=int((is_padding & has_data).sum()),  # `warn` issues nothing if this is 0.
        code="netcdf_rows_without_time",
        columns=list(times),
    )
    if "station" in table:
        station = table["station"]
        blank_labels = [
            label for label in station.unique() if str(label).strip() in _MISSING_STATION_LABELS
        ]
        has_no_station = station.isna() | station.isin(blank_labels)
        warn(
            "Rows of the NetCDF data that have values but no station identifier were left out. "
            "Use `roles` to name a variable that identifies every station.",
            rows=int((has_no_station & has_data & ~is_padding).sum()),
            code="netcdf_rows_without_station",
            columns=["station"],
        )
        is_padding |= has_no_station
    if not is_padding.any():
        return table
    table = table[~is_padding]
    # Integer identifiers were converted to floats if any of them was missing.
    has_float_stations = "station" in table and table["station"].dtype.kind == "f"
    if has_float_stations and (table["station"] % 1 == 0).all():
        return table.astype({"station": np.int64})
    return table


def _expand_ragged_array(dataset: "Dataset", roles: Mapping[str, str]) -> "Dataset":
    """Repeat the station variables of a CF ragged array along its sample dimension.

    A ragged array stores the time series of all stations along one sample dimension. In the
    contiguous representation, a count variable gives the number of samples of each station. In
    the indexed representation, an index variable gives the station of each sample. Samples that
    belong to no station are dropped. A Dataset that is not ragged is returned unchanged.
    """
    import xarray

    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:  # A count variable.
            station_dim = variable.dims[0]
            sample_dim = variable.attrs["sample_dimension"]
            counts = np.nan_to_num(variable.values).astype(int)
            is_valid = (counts >= 0).all() and counts.sum() <= dataset.sizes.get(sample_dim, 0)
            station_of_sample = np.repeat(np.arange(variable.size), counts if is_valid else 0)
            used_samples = np.arange(len(station_of_sample))
        elif variable.attrs.get("instance_dimension") in dataset.sizes:  # An index variable.
            station_dim = variable.attrs["instance_dimension"]
            sample_dim = variable.dims[0]
            used_samples = np.flatnonzero(~np.isnan(variable.values))
            station_of_sample = variable.values[used_samples].astype(int)
            station_count = dataset.sizes[station_dim]
            is_valid = ((station_of_sample >= 0) & (station_of_sample < station_count)).all()
        else:
            continue
        if not is_valid:
            raise DataError(
                f"The variable `{name}` of the ragged array points outside the dimension "
                f"`{station_dim}` or `{sample_dim}`. If one of its values marks unused space, "
                "declare that value as its `_FillValue`."
            )
        # The count or index variable is no longer needed. Nor is a coordinate that only numbers the
        # stations, unless it is what identifies them.
        redundant = [name]
        if station_dim not in roles.values() and is_index_variable(dataset, station_dim):
            redundant.append(station_dim)
        dataset = dataset.drop_vars(redundant, errors="ignore").isel({sample_dim: used_samples})
        indexer = xarray.Variable(sample_dim, station_of_sample)
        return dataset.isel({station_dim: indexer}, missing_dims="ignore")
    return dataset
