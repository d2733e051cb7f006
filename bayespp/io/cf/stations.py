"""Station NetCDF as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.io.cf import layouts
from bayespp.io.cf.roles import POSITIONS, find_roles, is_position, named_roles
from bayespp.io.cf.times import decoded_hours, decoded_times, has_time_units
from bayespp.io.cf.values import decoded_numbers, decoded_texts
from bayespp.io.sources import is_zarr
from bayespp.io.writers.cf_dataset import (
    ORIGINAL_NAME,
    TRUTH_MEANINGS,
    is_forecast_dataset,
    unit_of,
)
from bayespp.runtime import optional
from bayespp.table.roles import Roles

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_AS_STORED = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_CLASSIC = (b"CDF\x01", b"CDF\x02")
_NO_STATION = ("", "None")  # the Met Office writes the latter for a site without a number


def is_dataset_file(path: Path) -> bool:
    return is_zarr(path) or _signature(path) in (*_CLASSIC, b"CDF\x05", b"\x89HDF")


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def open_lazily(path: Path) -> "Dataset":
    """NetCDF or Zarr. The numbers stay as they are stored; `dataset_table` decodes them."""
    import xarray
    from xarray import backends  # an engine's name would load every engine that is installed

    if is_zarr(path):
        optional("zarr", "Reading Zarr")
        engine: dict = {"engine": backends.ZarrBackendEntrypoint, "consolidated": False}
    elif _signature(path) in _CLASSIC:
        engine = {"engine": backends.ScipyBackendEntrypoint}
    else:
        optional("netCDF4", "Reading NetCDF-4")
        engine = {"engine": backends.NetCDF4BackendEntrypoint}
    return xarray.open_dataset(path, cache=False, **engine, **_AS_STORED)


def dataset_table(dataset: "Dataset", own_names: Roles | None) -> pd.DataFrame:
    """One row for each station, time, lead and member. Units go to `table.attrs["units"]`."""
    dataset = _decoded(dataset)
    if is_forecast_dataset(dataset):
        return _forecast_table(dataset, own_names)
    if layouts.is_verif(dataset):
        dataset = layouts.from_verif(dataset)
    dataset = layouts.spread_levels(dataset)
    roles = find_roles(dataset, own_names)
    positions = {n: np.arange(dataset.sizes[n]) for n in roles.values() if n not in dataset}
    dataset = _unpack_ragged(dataset.assign_coords(positions), roles)
    keys = dict(roles)
    is_reforecast = (
        roles.get("init_time") == "time" and layouts.reforecast_years(dataset) is not None
    )
    if is_reforecast:
        run = {role: roles[role] for role in ("station", "model", "init_time") if role in roles}
        keys = run | {"year": "year"} | roles
    axes = list(dict.fromkeys(dim for name in keys.values() for dim in dataset[name].dims))
    dataset = dataset.squeeze(
        [d for d, size in dataset.sizes.items() if size == 1 and d not in axes]
    )
    axes = axes or list(dataset.sizes)[:1]
    others = [n for n in _on_axes(dataset, axes) if n not in (*keys, *keys.values(), *POSITIONS)]
    table = _flattened(dataset, keys | {name: name for name in others}, axes)
    station_dims = set(dataset[roles["station"]].dims) if "station" in roles else set()
    fields = [name for name in others if name in dataset.data_vars and dataset[name].ndim]
    measured = [name for name in fields if set(dataset[name].dims) != station_dims] or fields
    table = _without_padding(table, measured)
    if is_reforecast:
        table = layouts.date_reforecasts(table, measured)
    table = table.reset_index(drop=True)
    table.attrs["units"] = _units(dataset, others)
    if "units" in dataset.attrs:
        overall = dict.fromkeys(("obs", "fcst"), dataset.attrs["units"])
        table.attrs["units"] = overall | table.attrs["units"]
    return table


def _decoded(dataset: "Dataset") -> "Dataset":
    """With plain texts and numbers, and without the variables that only describe others."""
    import xarray

    stacked = [d for d in dataset.sizes if isinstance(dataset.indexes.get(d), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    if any(v.dtype == "S1" or "coordinates" in v.attrs for v in dataset.variables.values()):
        dataset = xarray.decode_cf(dataset, **_AS_STORED)
    bounds = {(v.encoding | v.attrs).get("bounds") for v in dataset.variables.values()}
    variables = {}
    for name, variable in dataset.variables.items():
        if name in bounds or "grid_mapping_name" in variable.attrs:
            continue
        values = variable.values
        if values.dtype.kind in "iuf":
            values = decoded_numbers(variable, str(name))
        elif values.dtype.kind in "SO":
            values = decoded_texts(values)
        variables[name] = xarray.Variable(variable.dims, values, variable.attrs, variable.encoding)
    coordinates = {name: variables.pop(name) for name in dataset.coords if name in variables}
    return xarray.Dataset(variables, coordinates, dataset.attrs)


def _forecast_table(dataset: "Dataset", own_names: Roles | None) -> pd.DataFrame:
    """Our own output holds a table already, so no name is guessed at and no row is padding."""
    dataset = layouts.spread_levels(dataset)
    role_of = {name: role for role, name in named_roles(dataset, own_names).items()}
    axes = list(dataset["mean"].dims)
    names = sorted(_on_axes(dataset, axes), key=lambda n: (n not in dataset.coords, n == "reason"))
    columns = {
        role_of.get(name, dataset[name].attrs.get(ORIGINAL_NAME, name)): name for name in names
    }
    table = _flattened(dataset, columns, axes)
    for column, name in columns.items():
        if dataset[name].attrs.get("flag_meanings") == TRUTH_MEANINGS:
            table[column] = table[column].astype(float).map({0.0: False, 1.0: True})
        elif name != "reason" and table[column].dtype.kind == "O":
            table[column] = table[column].mask(table[column] == "")
    table.attrs["units"] = _units(dataset, [name for name in names if name in dataset.data_vars])
    return table


def _on_axes(dataset: "Dataset", axes: Sequence[str]) -> list[str]:
    """The variables that have one value a row."""
    for name, variable in dataset.data_vars.items():
        extra = [dim for dim in variable.dims if dim not in axes]
        problem = f"`{name}` has the dimension {format_list(extra)}, which is no station, time, lead or member"
        remedy = "Name it in `roles`, or select along it with xarray and pass the Dataset."
        if 0 < len(extra) < variable.ndim:
            raise DataError(f"{problem}. {remedy}")
        if extra:
            warn(f"{problem}, so it was left out. {remedy}")
    return [n for n, v in dataset.variables.items() if set(v.dims) <= set(axes) and n not in axes]


def _flattened(dataset: "Dataset", columns: Mapping[str, str], axes: Sequence[str]) -> pd.DataFrame:
    import xarray

    sizes = {axis: dataset.sizes[axis] for axis in axes}
    flat = {}
    for column, name in columns.items():
        variable = dataset.variables[name]
        values = xarray.Variable(variable.dims, _column_values(variable, name, column))
        flat[str(column)] = values.set_dims(sizes).transpose(*axes).values.ravel()
    return pd.DataFrame(flat)


def _column_values(variable: "Variable", name: str, column: str) -> np.ndarray:
    if column in ("init_time", "valid_time"):
        return decoded_times(variable, name)
    if column == "lead_hours":
        return decoded_hours(variable, name)
    if column == "member" and name == "percentile":
        return layouts.percentile_levels(variable)
    if has_time_units(variable):
        try:
            return decoded_times(variable, name)
        except DataError:  # a time that plays no role can stay a count
            return variable.values
    if str(variable.attrs.get("dtype")).startswith("timedelta"):  # as xarray marks durations
        durations = pd.to_timedelta(variable.values.ravel(), variable.attrs["units"])
        return durations.to_numpy().reshape(variable.shape)
    return variable.values


def _units(dataset: "Dataset", names: Sequence[str]) -> dict[str, str]:
    return {str(name): unit for name in names if (unit := unit_of(dataset.variables[name]))}


def _without_padding(table: pd.DataFrame, measured: Sequence[str]) -> pd.DataFrame:
    """Drop the filling of uneven records, and the space reserved for more stations."""
    has_data = table[list(measured)].select_dtypes("number").notna().any(axis=1)
    padding = table.filter(["init_time", "valid_time"]).isna().any(axis=1)
    warn("have values but no time, and were left out.", rows=int((padding & has_data).sum()))
    if "station" in table:
        station = table["station"]
        blanks = [name for name in station.unique() if str(name).strip() in _NO_STATION]
        unnamed = station.isna() | station.isin(blanks)
        warn(
            "have values but no station identifier, and were left out. Name a variable that "
            "identifies every station in `roles`.",
            rows=int((unnamed & has_data & ~padding).sum()),
        )
        padding |= unnamed
    if not padding.any():
        return table
    table = table[~padding]
    has_gaps = "station" in table and table["station"].dtype.kind == "f"
    if has_gaps and (table["station"] % 1 == 0).all():
        return table.astype({"station": np.int64})
    return table


def _unpack_ragged(dataset: "Dataset", roles: Mapping[str, str]) -> "Dataset":
    """Give each sample of a CF ragged array its station's variables. Unused space is dropped."""
    import xarray

    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:
            stations = variable.dims[0]
            samples = variable.attrs["sample_dimension"]
            counts = np.nan_to_num(variable.values).astype(int)
            is_sound = (counts >= 0).all() and counts.sum() <= dataset.sizes.get(samples, 0)
            owner = np.repeat(np.arange(variable.size), counts if is_sound else 0)
            used = np.arange(len(owner))
        elif variable.attrs.get("instance_dimension") in dataset.sizes:
            stations = variable.attrs["instance_dimension"]
            samples = variable.dims[0]
            used = np.flatnonzero(~np.isnan(variable.values))
            owner = variable.values[used].astype(int)
            is_sound = ((owner >= 0) & (owner < dataset.sizes[stations])).all()
        else:
            continue
        if not is_sound:
            raise DataError(
                f"`{name}` points outside `{stations}` or `{samples}`. If it marks unused space, "
                "declare that value as its `_FillValue`."
            )
        is_spare = stations not in roles.values() and is_position(dataset, stations)
        dataset = dataset.drop_vars([name, stations] if is_spare else name, errors="ignore")
        owners = {stations: xarray.Variable(samples, owner)}
        return dataset.isel({samples: used}).isel(owners, missing_dims="ignore")
    return dataset
