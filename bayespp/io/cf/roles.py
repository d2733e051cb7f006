"""Which variable of a Dataset is the station, the run, the lead, the time and the member."""

from typing import TYPE_CHECKING

import numpy as np

from bayespp.errors import warn
from bayespp.io.cf.layouts import is_verif, reforecast_years
from bayespp.table.roles import Roles, aliases

if TYPE_CHECKING:
    from xarray import Dataset

_ORDER = ("station", "model", "init_time", "lead_hours", "valid_time", "member")
_STANDARD_NAMES = {
    "forecast_reference_time": "init_time",
    "forecast_period": "lead_hours",
    "realization": "member",
    "time": "valid_time",
}
_USUAL_NAMES = {
    "init_time": ("init_time", "forecast_reference_time", "reference_time", "reftime"),
    "lead_hours": ("lead_hours", "leadtime", "lead_time", "step", "forecast_period", "lead"),
    "member": ("member", "number", "realization", "ensemble_member"),
    "model": ("model",),
    "valid_time": ("valid_time", "time"),
}
# Not every site of the Met Office has a WMO number, so its own comes first.
_IDENTIFIERS = (
    *("met_office_site_id", "platform_id", "wmo_id", "wmo_station_id", "wigos_id"),
    *("site_id", "location_id", "stid", "icao", "icao_id"),
)
_NAMES = ("station_name", "platform_name", "site_name", "location_name")
_PLACES = ("station", "station_id", "location", "site", "stations", "locations", "sites")
POSITIONS = ("spot_index", "station_index", "site_index")


def named_roles(dataset: "Dataset", own_names: Roles | None) -> dict[str, str]:
    """The variables that the user has named, or that have a role's own name."""
    found = {role: role for role in _ORDER if role in dataset.variables}
    return found | _chosen(dataset, own_names)


def find_roles(dataset: "Dataset", own_names: Roles | None) -> dict[str, str]:
    """For each role a variable, or else a dimension that stands for positions."""
    chosen = _chosen(dataset, own_names)
    found = {r: r for r in _USUAL_NAMES if r in dataset.variables and r not in chosen.values()}
    found |= chosen
    if "station" not in found and (station := _station(dataset)):
        found["station"] = station
    for name, variable in dataset.variables.items():
        role = _STANDARD_NAMES.get(str(variable.attrs.get("standard_name")))
        if role and name not in found.values():
            found.setdefault(role, name)
    for role, usual in _USUAL_NAMES.items():
        for name in usual:
            if name in dataset.variables and name not in found.values():
                found.setdefault(role, name)
    for role in "member", "model":  # a position is never a time or a lead
        for name in _USUAL_NAMES[role]:
            if name in dataset.sizes and name not in found.values():
                found.setdefault(role, name)
    has_members = "member" in found and dataset[found["member"]].size > 1
    if "percentile" in dataset.variables and not has_members and "member" not in chosen:
        found["member"] = "percentile"
    is_open = "time" in dataset.variables and "time" not in chosen.values()
    if is_open and "lead_hours" in found and "init_time" not in found:
        if found.get("valid_time") != "time":
            found["init_time"] = "time"
        elif _is_time_the_run(dataset, found["lead_hours"]):
            found["init_time"] = found.pop("valid_time")
    return {role: found[role] for role in _ORDER if role in found}


def _chosen(dataset: "Dataset", own_names: Roles | None) -> dict[str, str]:
    return {
        role: name
        for role, names in aliases(own_names).items()
        for name in reversed(names)
        if name in dataset.variables or name in dataset.sizes
    }


def _is_time_the_run(dataset: "Dataset", lead: str) -> bool:
    """Beside a lead, a bare `time` is the run's, and it stays so when one lead is selected."""
    time = dataset["time"]
    lead_dims = set(dataset[lead].dims)
    if lead_dims and lead_dims <= set(time.dims):
        return False
    if is_verif(dataset) or reforecast_years(dataset) is not None:
        return True
    if time.attrs.get("standard_name") == "time":
        return False
    if not lead_dims and lead != "step":
        warn(
            f"`time` is taken as the run's time, as it would be beside several of `{lead}`. Say "
            "which it is in `roles`: {'init_time': 'time'} or {'valid_time': 'time'}."
        )
    return True


def _station(dataset: "Dataset") -> str | None:
    def marked(attribute: str, value: str) -> list[str]:
        return [n for n, v in dataset.variables.items() if str(v.attrs.get(attribute)) == value]

    def present(names: tuple[str, ...]) -> list[str]:
        return [own for name in names for own in dataset.variables if str(own).lower() == name]

    if declared := marked("cf_role", "timeseries_id"):
        return declared[0]
    identifiers = marked("standard_name", "platform_id") + present(_IDENTIFIERS)
    names = marked("standard_name", "platform_name") + present(_NAMES)
    places = [name for name in present(_PLACES) if not is_position(dataset, name)]
    if places and identifiers and places[0] not in (*identifiers, "station_id"):
        if dataset[places[0]].dtype.kind in "iu":  # it may be a selection from positions
            warn(
                f"`{places[0]}` is taken as the station, though `{identifiers[0]}` names stations "
                "too. Say which one does in `roles`."
            )
        return places[0]
    if labels := places + identifiers + names:
        return labels[0]
    positions = [n for n in (*_PLACES, *POSITIONS) if n in dataset.variables or n in dataset.sizes]
    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:
            positions.append(variable.dims[0])
        elif "instance_dimension" in variable.attrs:
            stations = variable.attrs["instance_dimension"]
            positions.append(stations if stations in dataset.sizes else name)
    if not positions:
        return None
    warn(
        f"The stations are known only by their position in `{positions[0]}`, which may differ "
        "between files. Name the variable that identifies them in `roles`; if the positions do, "
        f"give {{'station': '{positions[0]}'}}."
    )
    return positions[0]


def is_position(dataset: "Dataset", name: str) -> bool:
    values = dataset[name].values
    if values.dtype.kind not in "iuf":
        return False
    return name in POSITIONS or np.array_equal(np.ravel(values), np.arange(values.size))
