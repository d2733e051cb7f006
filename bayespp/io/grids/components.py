"""Recognize the components of winds and other vectors that are given along a grid's axes.

On a projected or rotated grid, the x and y axes do not point east and north. In a GRIB message, the
flag `uvRelativeToGrid` shows whether vectors are given along those axes. In a NetCDF variable, the
standard name from the Climate and Forecast (CF) conventions shows it. This module reads that
metadata, and the module `rotation` rotates the values.

A `GribMessage` is a mapping from the keys of the GRIB library ecCodes to their values. A suffix, as
in "derivedForecast:int", selects the type of the value. cfgrib, which opens GRIB files in xarray,
copies some of these keys to a variable's attributes, and `cfgrib_keys` returns them.

A wind direction is never treated as a component along the grid's axes. GRIB's flag applies to
"u- and v-components of vector quantities" (flag table 3.3), and both GRIB and CF measure directions
from true north.
"""

import re
from typing import TYPE_CHECKING, NamedTuple

from bayespp.errors import warn
from bayespp.io.cf.coordinates import named_grid_mappings
from bayespp.io.grids.cfgrib_datasets import cfgrib_keys
from bayespp.io.grids.grib_projections import GribMessage

if TYPE_CHECKING:
    from xarray import Dataset

# On these types of GRIB grid, the axes run east and north, so `uvRelativeToGrid` makes no
# difference.
_ALIGNED_GRID_TYPE = re.compile(r"(regular|reduced)_(ll|gg)|mercator(_lam)?|healpix")
_GRID_RELATIVE_BIT = 0b1000  # This is `uvRelativeToGrid` within `resolutionAndComponentFlags`.

# These are the discipline, category and number of the u-components in GRIB 2 code table 4.2. The
# v-component always has the next number.
_U_COMPONENT_CODES = {
    (0, 2, 2): "wind",
    (0, 2, 15): "vertical shear",
    (0, 2, 17): "momentum flux",
    (0, 2, 23): "gust",
    (0, 2, 27): "storm motion",
    (0, 2, 41): "geostrophic wind",
    (0, 2, 52): "wind stress",
    (0, 2, 56): "neutral wind",
    (10, 0, 21): "Stokes drift",
    (10, 1, 2): "current",
    (10, 2, 4): "ice drift",
}
# Other parameters (GRIB's term for physical variables), including those of GRIB 1, are recognized
# by their description in ecCodes, such as "10 metre U wind component". The description of the
# u-component of a gust has the word "eastward" instead.
_AXIS_IN_DESCRIPTION = re.compile(r"\b[uvxy](?=[- ]comp| wind)|(east|north)ward(?= wind gust)")
_NOT_A_VECTOR = re.compile(r"latitude|longitude|variance|deviation\)|rms|significance")
# This matches standard names such as "x_wind", "sea_water_y_velocity" and "grid_eastward_wind".
_AXIS_IN_STANDARD_NAME = re.compile(
    r"(?:^|(?<=_))(?:[xy]|grid_(?:east|north)ward)"
    r"(?=_(?:wind|velocity|sea_water_velocity|stress|transport|displacement))"
)

# A statistic of a component can be rotated only if it is linear, as a mean is and a maximum is not.
# These values of `stepType` (the statistic over time) and `derivedForecast` (the statistic over the
# members of an ensemble, code table 4.7) are linear. The codes 0, 1 and 6 are means of members.
_LINEAR_STEP_TYPE = re.compile(r"instant|avg.*|accum|diff")
_LINEAR_DERIVED_FORECASTS = (None, 0, 1, 6)
_NONLINEAR_DATA_TYPES = ("es", "ep")  # These are an ensemble's spread and an event's probability.
_LINEAR_CELL_METHODS = {"mean", "sum"}
_QUANTILE_COORDINATES = {"percentile", "quantile"}

# Each of these texts completes the warning of `warn_not_rotated` with a reason and a remedy.
_NONLINEAR_STATISTIC = (
    "it is a statistic, such as a spread or a maximum, of a single component. Compute the "
    "statistic from the ensemble members or the time steps instead."
)
_FLAG_NOT_KEPT = (
    "cfgrib has not kept the flag that says whether this is needed. Pass the path of the GRIB file "
    "instead of the Dataset."
)
_NO_LONGER_A_GRID = (
    "the Dataset is no longer a grid. Pass the whole grid, and give the stations in `at`."
)


class GridComponent(NamedTuple):
    """The description of a variable as one component of a vector along the axes of its grid.

    Attributes:
        axis: "x" or "y".
        quantity: a text that identifies the vector. It has a name such as "wind", and may also have
            the statistic (such as a mean over time) and the type of vertical level. It is the same
            for both components, so that they can be paired.
        obstacle: the reason why the values cannot be rotated, or "" if they can.
    """

    axis: str
    quantity: str
    obstacle: str = ""


def grib_component(message: GribMessage) -> GridComponent | None:
    """Return the component that a GRIB message holds, or None if it needs no rotation."""
    # ecCodes does not define the key `uvRelativeToGrid` for every type of grid.
    is_flagged = message.get("resolutionAndComponentFlags", 0) & _GRID_RELATIVE_BIT
    return _flagged_component(message) if is_flagged else None


def dataset_component(dataset: "Dataset", name: str) -> GridComponent | None:
    """Return the component that the variable `name` holds, or None if it needs no rotation."""
    variable = dataset.variables[name]
    standard_name = str(variable.attrs.get("standard_name")).strip()
    keys = cfgrib_keys(variable)
    component = _split_axis(_AXIS_IN_STANDARD_NAME, standard_name)
    # cfgrib gives the standard name "eastward_wind" even to a component along the grid's x axis, so
    # only the flag `uvRelativeToGrid` distinguishes the two.
    if component is None and "gridType" in keys and keys.get("uvRelativeToGrid") != 0:
        component = _flagged_component(keys)
        if component and "uvRelativeToGrid" not in keys:
            component = component._replace(obstacle=_FLAG_NOT_KEPT)
    if component is None:
        return None
    # The CF attribute `cell_methods` lists the statistics that were applied to the values. In
    # "area: time: maximum (interval: 1 hour)", the statistic is "maximum". "point" means none.
    cell_methods = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    methods = set(re.findall(r":\s*(\w+)\b(?!\s*:)", cell_methods)) - {"point"}
    is_linear = (
        methods <= _LINEAR_CELL_METHODS | ({"maximum"} if _is_gust(component) else set())
        and _QUANTILE_COORDINATES.isdisjoint([*variable.dims, *dataset[name].coords])
        # A standard name with a space, such as "x_wind standard_error", denotes a property of the
        # component and not the component itself.
        and not re.search(" |^probability_", standard_name)
    )
    return GridComponent(
        component.axis,
        quantity=" ".join([component.quantity, *sorted(methods)]),
        obstacle=component.obstacle if is_linear else _NONLINEAR_STATISTIC,
    )


def warn_not_rotated(name: str, obstacle: str) -> None:
    """Warn that a variable was not rotated. `obstacle` gives the reason and the remedy."""
    warn(
        f"The variable `{name}` was not rotated from the axes of the weather model's grid to east "
        f"and north, because {obstacle}",
        code="vector_not_rotated",
        columns=[name],
    )


def warn_about_components_at_stations(dataset: "Dataset") -> None:
    """Warn if a Dataset of stations holds components that were taken from a projected grid.

    This happens if the user selects some points of such a grid with xarray.
    """
    for name, variable in dataset.data_vars.variables.items():
        if dataset_component(dataset, str(name)) is None:
            continue
        # A CF grid mapping is a variable whose attributes describe the map projection.
        mappings = named_grid_mappings(variable).keys() & dataset.variables.keys()
        projections = {dataset[mapping].attrs.get("grid_mapping_name") for mapping in mappings}
        if cfgrib_keys(variable) or projections - {"latitude_longitude", "mercator"}:
            warn_not_rotated(str(name), _NO_LONGER_A_GRID)


def _flagged_component(keys: GribMessage) -> GridComponent | None:
    """Return the component that a GRIB message holds, assuming that `uvRelativeToGrid` is set.

    The result is None if the parameter is not a component, or if the axes point east and north.
    """
    if _ALIGNED_GRID_TYPE.fullmatch(str(keys.get("gridType"))):
        return None
    component = _component_of_parameter(keys)
    if component is None:
        return None
    step_type = str(keys.get("stepType", "instant"))
    derived_forecast = keys.get("derivedForecast:int")
    # The components of a maximum gust are those of the strongest wind, so they do form a vector.
    is_linear_in_time = bool(_LINEAR_STEP_TYPE.fullmatch(step_type)) or (
        step_type == "max" and _is_gust(component)
    )
    is_linear_in_members = (
        derived_forecast in _LINEAR_DERIVED_FORECASTS
        and keys.get("dataType") not in _NONLINEAR_DATA_TYPES
        and keys.get("percentileValue:int") is None
        and keys.get("probabilityType:int") is None
    )
    is_ensemble_mean = derived_forecast is not None or keys.get("dataType") == "em"
    details = keys.get("typeOfLevel"), step_type, derived_forecast, is_ensemble_mean
    return GridComponent(
        component.axis,
        quantity=f"{component.quantity} {details}",
        obstacle="" if is_linear_in_time and is_linear_in_members else _NONLINEAR_STATISTIC,
    )


def _component_of_parameter(keys: GribMessage) -> GridComponent | None:
    """Return the component that a GRIB parameter stands for, or None if it is not one."""
    number = keys.get("parameterNumber:int")
    if number is not None and keys.get("edition") == 2:
        category = keys["discipline:int"], keys["parameterCategory:int"]
        for axis, u_number in ("x", number), ("y", number - 1):
            if quantity := _U_COMPONENT_CODES.get((*category, u_number)):
                return GridComponent(axis, quantity)
    description = str(keys.get("name")).lower()
    if _NOT_A_VECTOR.search(description):
        return None
    return _split_axis(_AXIS_IN_DESCRIPTION, description)


def _split_axis(pattern: re.Pattern[str], text: str) -> GridComponent | None:
    """Return the component whose axis `pattern` finds in a name, or None if it finds none.

    The rest of the name becomes the component's `quantity`.
    """
    match = pattern.search(text)
    if match is None:
        return None
    axis = "x" if match[0] in ("u", "x") or "east" in match[0] else "y"
    return GridComponent(axis, pattern.sub("", text))


def _is_gust(component: GridComponent) -> bool:
    return "gust" in component.quantity
