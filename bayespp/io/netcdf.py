"""Station NetCDF as a table: CF time series, and the layouts of `verif` and EUPPBench."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import DataError, some
from bayespp.io.output import quantile_name, threshold_name
from bayespp.runtime import optional
from bayespp.table.roles import Roles, aliases

_STANDARD_NAMES = {
    "forecast_reference_time": "init_time",
    "forecast_period": "lead_hours",
    "realization": "member",
    "time": "valid_time",
}
_USUAL_NAMES = {
    "station": ("station", "station_id", "location", "station_name", "site", "stations"),
    "init_time": ("init_time", "forecast_reference_time", "reference_time", "reftime"),
    "lead_hours": ("lead_hours", "leadtime", "lead_time", "step", "forecast_period", "lead"),
    "member": ("member", "number", "realization", "ensemble_member"),
    "model": ("model",),
    "valid_time": ("valid_time", "time"),
}
_HOURS = {"h": 1.0, "d": 24.0, "m": 1 / 60, "s": 1 / 3600}  # by the unit's first letter


def open_dataset(path: Path) -> Any:
    import xarray

    with path.open("rb") as file:
        is_classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if not is_classic:
        optional("netCDF4", "Reading NetCDF-4")
    return xarray.load_dataset(
        path, engine="scipy" if is_classic else "netcdf4", decode_timedelta=False
    )


def dataset_table(dataset: Any, own_names: Roles | None) -> pd.DataFrame:
    """One row for each station, time, lead and member. Units go to `table.attrs["units"]`."""
    dataset = _spread_levels(_unpack_ragged(dataset))
    roles = _find_roles(dataset, own_names)
    axes = list(dict.fromkeys(dim for name in roles.values() for dim in dataset[name].dims))
    dataset = dataset.squeeze(
        [d for d, size in dataset.sizes.items() if size == 1 and d not in axes], drop=True
    )
    axes = axes or list(dataset.sizes)[:1]
    fitting = [name for name, v in dataset.variables.items() if v.dims and set(v.dims) <= set(axes)]
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.data_vars.items():
        if (
            name not in bounds
            and (extra := set(variable.dims) - set(axes))
            and len(extra) < variable.ndim
        ):
            raise DataError(
                f"`{name}` has the dimension {some(extra)}, which is no station, time, lead or "
                "member. Name it in `roles`, or select along it with xarray and pass the Dataset."
            )
    sizes = {axis: dataset.sizes[axis] for axis in axes}
    others = [name for name in fitting if name not in roles.values() and name not in axes]
    columns = {}
    for column, name in [*roles.items(), *((name, name) for name in others)]:
        variable = dataset[name].variable
        values = _values(variable, column if name in roles.values() else "")
        columns[str(column)] = (
            variable.copy(data=values).set_dims(sizes).transpose(*axes).values.ravel()
        )
    table = pd.DataFrame(columns)
    for role in {"init_time", "valid_time"} & set(roles):  # the padding of uneven records
        table = table[table[role].notna()]
    units = {
        str(name): dataset[name].attrs["units"] for name in others if "units" in dataset[name].attrs
    }
    if "units" in dataset.attrs:
        units = dict.fromkeys(("obs", "fcst"), dataset.attrs["units"]) | units
    table.attrs["units"] = units
    return table.reset_index(drop=True)


def _find_roles(dataset: Any, own_names: Roles | None) -> dict[str, str]:
    found = {role: role for role in _USUAL_NAMES if role in dataset.variables and role != "station"}
    for own, names in aliases(own_names).items():
        for name in set(names) & {*dataset.variables, *dataset.sizes}:
            found[own] = name
    for name, variable in dataset.variables.items():
        if variable.attrs.get("cf_role") == "timeseries_id":
            found.setdefault("station", name)
        elif (
            role := _STANDARD_NAMES.get(variable.attrs.get("standard_name"))
        ) and name not in found.values():
            found.setdefault(role, name)
    for names in dataset.variables, dataset.sizes:
        for role, usual in _USUAL_NAMES.items():
            for name in usual:
                if name in names and name not in found.values():
                    found.setdefault(role, name)
    if "lead_hours" in found and "init_time" not in found and "time" in dataset.variables:
        # Beside a lead dimension, a bare `time` is the run's.
        is_valid = (
            dataset["time"].attrs.get("standard_name") == "time" and "leadtime" not in dataset.sizes
        )
        if found.get("valid_time") != "time":
            found["init_time"] = "time"
        elif not is_valid and not set(dataset[found["lead_hours"]].dims) <= set(
            dataset["time"].dims
        ):
            found["init_time"] = found.pop("valid_time")
    order = ("station", "model", "init_time", "lead_hours", "valid_time", "member")
    return {role: found[role] for role in order if role in found}


def _values(variable: Any, role: str) -> np.ndarray:
    values = variable.values
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "O":
        return np.vectorize(
            lambda v: v.decode(errors="replace") if isinstance(v, bytes) else v, "O"
        )(values)
    if values.dtype.kind in "iuf":
        units = str(variable.attrs.get("units", "")).strip().lower()
        if role == "lead_hours" and units:
            if units[0] not in _HOURS or units.startswith(("mo", "mil", "mic", "ms")):
                raise DataError(f"The lead time has the unit {units!r}. Give it in hours.")
            return np.round(values * _HOURS[units[0]], 9)
        if role in ("init_time", "valid_time") and " since " in units:
            import xarray

            return xarray.decode_cf(xarray.Dataset({"decoded": variable}))["decoded"].values
    return values


def _unpack_ragged(dataset: Any) -> Any:
    """Give each observation of a CF ragged array its station's variables."""
    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:
            stations, samples = variable.dims[0], variable.attrs["sample_dimension"]
            owner = np.repeat(np.arange(variable.size), variable.values.astype(int))
        elif "instance_dimension" in variable.attrs:
            stations, samples = variable.attrs["instance_dimension"], variable.dims[0]
            owner = variable.values.astype(int)
        else:
            continue
        return dataset.drop_vars(name).isel(
            {stations: type(variable)(samples, owner).to_base_variable()}
        )
    return dataset


def _spread_levels(dataset: Any) -> Any:
    """Quantiles and threshold probabilities, ours or verif's, become one column each."""
    spread = {}
    for name, dimension in (
        ("x", "quantile"),
        ("quantiles", "quantile"),
        ("cdf", "threshold"),
        ("exceedance", "threshold"),
    ):
        if name in dataset and dimension in dataset[name].dims:
            for at, level in enumerate(dataset[dimension].values):
                part = dataset[name].isel({dimension: at}, drop=True)
                column = (quantile_name if dimension == "quantile" else threshold_name)(
                    float(str(level))
                )
                spread[column] = 1 - part.where(part < 1e30) if name == "cdf" else part
            dataset = dataset.drop_vars(name)
    if "leadtime" in dataset.sizes:  # verif's `pit` is computed from the observation
        dataset = dataset.drop_vars("pit", errors="ignore")
    return dataset.assign(spread)
