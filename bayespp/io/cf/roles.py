"""Decide which variables of an xarray Dataset identify the station, the times and the member.

When the Dataset is converted to a DataFrame, these variables become columns with the following
names, which are called roles: `station`, `model` (the weather model), `init_time` (the start of its
run), `lead_hours`, `valid_time` and `member` (of an ensemble). The user can assign roles with the
`roles` argument, which maps a role to one or more variable names and is called `user_roles` here.
The remaining roles are inferred from the attributes of the Climate and Forecast (CF) conventions
and from common variable names.

verif and EUPPBench, which are mentioned below, are a verification program and a benchmark data
set whose files have their own conventions. The `code` of a warning is its short, fixed name.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayespp.errors import warn
from bayespp.io.cf.layouts import is_verif_dataset, reforecast_years
from bayespp.table.roles import Roles, role_aliases

if TYPE_CHECKING:
    from xarray import Dataset

# `find_roles` returns the roles in this order, which becomes the order of the DataFrame's columns.
_ROLE_ORDER = ("station", "model", "init_time", "lead_hours", "valid_time", "member")
_ROLE_OF_STANDARD_NAME = {
    "forecast_reference_time": "init_time",
    "forecast_period": "lead_hours",
    "realization": "member",
    "time": "valid_time",
}
# Each list of variable names below is in order of preference.
_COMMON_NAMES = {
    "init_time": ("init_time", "forecast_reference_time", "reference_time", "reftime"),
    "lead_hours": ("lead_hours", "leadtime", "lead_time", "step", "forecast_period", "lead"),
    "member": ("member", "number", "realization", "ensemble_member"),
    "model": ("model",),
    "valid_time": ("valid_time", "time"),
}
# Variables with these generic names may hold either the stations' identifiers or just their indices
# within the file.
_GENERIC_STATION_VARIABLES = (
    "station",
    "station_id",
    "location",
    "site",
    "stations",
    "locations",
    "sites",
)
_STATION_ID_VARIABLES = (
    "met_office_site_id",  # This precedes `wmo_id`, which some Met Office sites do not have.
    "platform_id",
    "wmo_id",
    "wmo_station_id",
    "wigos_id",
    "site_id",
    "location_id",
    "stid",
    "icao",
    "icao_id",
)
_STATION_NAME_VARIABLES = ("station_name", "platform_name", "site_name", "location_name")
# These variables hold a station's index within one file, which may differ in another file.
STATION_INDEX_VARIABLES = ("spot_index", "station_index", "site_index")


def explicit_roles(dataset: "Dataset", user_roles: Roles | None) -> dict[str, str]:
    """Map each role to the variable that the user chose or that is named after the role.

    Unlike `find_roles`, this infers nothing from attributes or from common names.
    """
    named_after_role = {role: role for role in _ROLE_ORDER if role in dataset.variables}
    return named_after_role | _match_user_roles(dataset, user_roles)


def find_roles(dataset: "Dataset", user_roles: Roles | None) -> dict[str, str]:
    """Map each role that the Dataset has to the name of its variable.

    The user's choice takes precedence, followed by a variable that is named after the role, the CF
    `standard_name`, and the names in `_COMMON_NAMES`. The station has its own rules, which are in
    `_find_station`. A `percentile` coordinate serves as the member if there is no ensemble, and a
    variable called `time` may become the initialization time (see `_is_init_time`).

    A name in the result can also be a dimension without a coordinate. The indices along that
    dimension then become the values of the role's column.
    """
    chosen = _match_user_roles(dataset, user_roles)
    roles = {
        role: role
        for role in _COMMON_NAMES
        if role in dataset.variables and role not in chosen.values()
    }
    roles |= chosen
    if "station" not in roles and (station := _find_station(dataset)):
        roles["station"] = station

    def assign_if_unassigned(role: str, name: str) -> None:
        """Give the role to the variable, unless either of them is already assigned."""
        if name not in roles.values():
            roles.setdefault(role, name)

    for name, variable in dataset.variables.items():
        if role := _ROLE_OF_STANDARD_NAME.get(str(variable.attrs.get("standard_name"))):
            assign_if_unassigned(role, name)
    for role, names in _COMMON_NAMES.items():
        for name in names:
            if name in dataset.variables:
                assign_if_unassigned(role, name)
    # Indices along a dimension can label members and weather models, but never times or lead times.
    for role in "member", "model":
        for name in _COMMON_NAMES[role]:
            if name in dataset.sizes:
                assign_if_unassigned(role, name)

    # Forecasts that are given as percentiles are read as an ensemble with one member for each.
    has_members = "member" in roles and dataset[roles["member"]].size > 1
    if "percentile" in dataset.variables and not has_members and "member" not in chosen:
        roles["member"] = "percentile"

    # A variable called `time` was taken as the valid time above, unless another variable had that
    # role. In a Dataset that has lead times, it is usually the initialization time instead.
    is_time_inferred = "time" in dataset.variables and "time" not in chosen.values()
    if is_time_inferred and "lead_hours" in roles and "init_time" not in roles:
        if roles.get("valid_time") != "time":
            roles["init_time"] = "time"
        elif _is_init_time(dataset, roles["lead_hours"]):
            roles["init_time"] = roles.pop("valid_time")
    return {role: roles[role] for role in _ROLE_ORDER if role in roles}


def _match_user_roles(dataset: "Dataset", user_roles: Roles | None) -> dict[str, str]:
    """Map each role to the first of the user's names for it that is a variable or a dimension."""
    matches: dict[str, str] = {}
    # `role_aliases` maps each role to a tuple of names, even if the user gave a single name.
    for role, names in role_aliases(user_roles).items():
        for name in names:
            if name in dataset.variables or name in dataset.sizes:
                matches.setdefault(role, name)
    return matches


def _is_init_time(dataset: "Dataset", lead_name: str) -> bool:
    """Return whether the variable `time` is the initialization time, rather than the valid time.

    It is the initialization time unless it varies with the lead time, or has the CF standard name
    "time" in a Dataset that is neither a verif file nor an EUPPBench reforecast (a run of a weather
    model for a past year).

    Selecting a single lead time from a Dataset must not change the meaning of `time`, so the same
    rules apply if the variable `lead_name` is a scalar. That case is ambiguous and gives a
    warning, except in a verif file, in an EUPPBench reforecast, or if the lead time is called
    `step`, as it is in EUPPBench.
    """
    time = dataset["time"]
    lead_dims = set(dataset[lead_name].dims)
    if lead_dims and lead_dims <= set(time.dims):
        return False  # Only a valid time changes with the lead time.
    # `reforecast_years` finds the `year` coordinate that only EUPPBench's reforecasts have.
    if is_verif_dataset(dataset) or reforecast_years(dataset) is not None:
        return True
    if time.attrs.get("standard_name") == "time":
        return False
    if not lead_dims and lead_name != "step":
        warn(
            "The variable `time` was read as the initialization time of the run, but it could "
            f"also be the valid time, because `{lead_name}` has only one value. State which it is "
            "with `roles`: {'init_time': 'time'} or {'valid_time': 'time'}.",
            code="ambiguous_time_variable",
            columns=["time"],
        )
    return True


def _find_station(dataset: "Dataset") -> str | None:
    """Return the name of the variable that identifies the stations, or None if there is none.

    The first choice is a variable whose CF attribute `cf_role` is "timeseries_id". Next come a
    variable with a generic name such as `station`, one that holds identifiers such as `wmo_id`, and
    one that holds the stations' names such as `station_name`. The last resort is each station's
    index in the file, which gives a warning. A variable with a generic name is passed over if it
    only holds such indices.
    """

    def with_attribute(key: str, value: str) -> list[str]:
        variables = dataset.variables.items()
        return [name for name, variable in variables if str(variable.attrs.get(key)) == value]

    def with_name(candidates: tuple[str, ...]) -> list[str]:
        return [
            name
            for candidate in candidates
            for name in dataset.variables
            if str(name).lower() == candidate
        ]

    if timeseries_ids := with_attribute("cf_role", "timeseries_id"):
        return timeseries_ids[0]
    generic = [
        name
        for name in with_name(_GENERIC_STATION_VARIABLES)
        if not is_index_variable(dataset, name)
    ]
    identifiers = with_attribute("standard_name", "platform_id") + with_name(_STATION_ID_VARIABLES)
    names = with_attribute("standard_name", "platform_name") + with_name(_STATION_NAME_VARIABLES)
    has_two_candidates = generic and identifiers and generic[0] not in (*identifiers, "station_id")
    # If the generic variable has integers, they may be indices that no longer start at 0 because
    # some stations were selected. The identifier would then be the better choice.
    if has_two_candidates and dataset[generic[0]].dtype.kind in "iu":
        warn(
            f"The variable `{generic[0]}` was used to identify the stations, but "
            f"`{identifiers[0]}` could also identify them. Choose one of them with `roles`, as in "
            f"{{'station': '{identifiers[0]}'}}.",
            code="ambiguous_station_variable",
            columns=[generic[0], identifiers[0]],
        )
    if candidates := generic + identifiers + names:
        return candidates[0]

    index_name = _find_station_index(dataset)
    if index_name is not None:
        warn(
            f"The stations are identified only by their position in `{index_name}`, which may "
            "differ between files. Use `roles` to name a variable that identifies them. If the "
            f"positions are the same in all files, pass {{'station': '{index_name}'}}.",
            code="stations_identified_by_position",
            columns=["station"],
        )
    return index_name


def _find_station_index(dataset: "Dataset") -> str | None:
    """Return the name of a dimension or variable that gives each station's index in the file."""
    for name in (*_GENERIC_STATION_VARIABLES, *STATION_INDEX_VARIABLES):
        if name in dataset.variables or name in dataset.sizes:
            return name
    # The count variable or index variable of a CF ragged array reveals the station dimension.
    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:
            return variable.dims[0]
        if "instance_dimension" in variable.attrs:
            station_dim = variable.attrs["instance_dimension"]
            return station_dim if station_dim in dataset.sizes else name
    return None


def is_index_variable(dataset: "Dataset", name: str) -> bool:
    """Return whether a variable holds the stations' positions in the file, and not identifiers.

    It must be numeric, and either be listed in `STATION_INDEX_VARIABLES` or count up from 0 by 1.
    """
    values = dataset[name].values
    if values.dtype.kind not in "iuf":
        return False
    if name in STATION_INDEX_VARIABLES:
        return True
    return np.array_equal(np.ravel(values), np.arange(values.size))
