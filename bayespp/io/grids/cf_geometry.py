"""Decide whether an xarray Dataset is a grid, and find its horizontal coordinates.

Coordinates are recognized by the attributes of the Climate and Forecast (CF) conventions, or by
common names. A Dataset that is not a grid is read elsewhere, as a DataFrame of data at weather
stations.

The resulting `GridGeometry` holds the `sizes` of the horizontal dimensions, and the `variables`
that locate the points. It also records which of these variables are the longitude, the latitude,
the axes of a map projection, and the CF grid mapping (`mapping_name`), which defines the
projection.
"""

import re
from typing import TYPE_CHECKING

from bayespp.errors import collect_warnings
from bayespp.io.cf.roles import find_roles
from bayespp.io.cf.values import decode_numbers
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.table.roles import Roles

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# Reduced grids (whose rows differ in length) and unstructured grids list their points along one
# dimension, with one of these names.
_POINT_DIMENSIONS = {"values", "ncells", "cell", "cells", "rgrid"}
_X_STANDARD_NAMES = ("projection_x_coordinate", "grid_longitude")
_Y_STANDARD_NAMES = ("projection_y_coordinate", "grid_latitude")
# These attributes describe how the input file stores a variable, and do not apply to a copy.
_STORAGE_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")


def dataset_geometry(dataset: "Dataset", user_roles: Roles | None) -> GridGeometry | None:
    """Return the dimensions and horizontal coordinates of a Dataset, or None if it is not a grid.

    A Dataset is a grid if its horizontal coordinates span two dimensions, or one dimension with a
    name from `_POINT_DIMENSIONS`. It must have more than one point, and no station identifier,
    time, weather model or ensemble member may vary along those dimensions.

    Args:
        dataset: the Dataset to inspect.
        user_roles: the user's names for the variables that hold the station, the times, the
            weather model and the member, as in `{"valid_time": "date"}`. The keys are called roles.
    """
    import xarray

    lon = _find_geographic_coordinate(dataset, "longitude", "east", ("lon", "nav_lon", "xlong"))
    lat = _find_geographic_coordinate(dataset, "latitude", "north", ("lat", "nav_lat", "xlat"))
    mapping = _find_grid_mapping(dataset)
    x = _find_projection_axis(dataset, _X_STANDARD_NAMES, ("x", "rlon")) if mapping else ""
    y = _find_projection_axis(dataset, _Y_STANDARD_NAMES, ("y", "rlat")) if mapping else ""
    names: dict[str, str] = {}  # These are the keyword arguments of `GridGeometry` for coordinates.
    if lon and lat:
        names |= {"lon_name": lon, "lat_name": lat}
    if x and y:
        names |= {"x_name": x, "y_name": y}

    # The first variable that has all the horizontal dimensions determines their order.
    dims = {str(dim) for name in names.values() for dim in dataset.variables[name].dims}
    dims_of_data = (variable.dims for variable in dataset.data_vars.values())
    stored_dims = next((data_dims for data_dims in dims_of_data if dims <= set(data_dims)), ())
    sizes = {str(dim): dataset.sizes[dim] for dim in stored_dims if dim in dims}
    if not sizes or len(sizes) > 2 or max(sizes.values()) == 1:
        return None
    if _has_identifier_along(dataset, dims, user_roles):
        return None
    if len(dims) != 2 and not dims <= _POINT_DIMENSIONS:
        return None

    standard_attributes = {lon: LONGITUDE, lat: LATITUDE}  # The CF `standard_name` and `units`.
    variables = {}
    for name in names.values():
        coordinate = _decoded_copy(dataset.variables[name], name)
        coordinate.attrs |= standard_attributes.get(name, {})
        variables[name] = coordinate
        bounds = coordinate.attrs.pop("bounds", None)
        if bounds in dataset.variables:  # A reference to absent cell bounds is dropped.
            coordinate.attrs["bounds"] = bounds
            variables[bounds] = _decoded_copy(dataset.variables[bounds], bounds)
    if mapping:
        # A CF grid mapping is a scalar whose value is irrelevant. Only its attributes are used.
        variables[mapping] = xarray.Variable((), 0, dataset.variables[mapping].attrs).astype("i4")
        variables[mapping].attrs.pop("coordinates", None)
    return GridGeometry(sizes=sizes, variables=variables, mapping_name=mapping, **names)


def _find_geographic_coordinate(
    dataset: "Dataset", standard_name: str, direction: str, common_names: tuple[str, ...]
) -> str:
    """Return the name of the longitude or latitude variable, or "" if there is none.

    A variable qualifies by its name, its CF standard name or its unit, in that order of
    preference. It must be numeric and have one or two dimensions. Cell bounds and the axes of a
    projection never qualify.

    Args:
        dataset: the Dataset to search.
        standard_name: "longitude" or "latitude".
        direction: "east" or "north", as in the unit "degrees_east" or "degreeE".
        common_names: other names that the variable often has, in lower case.
    """
    bounds_names = {
        (variable.encoding | variable.attrs).get("bounds")
        for variable in dataset.variables.values()
    }
    unit_pattern = f"degrees?_?{direction[0]}({direction[1:]})?"
    preference = {}
    for name, variable in dataset.variables.items():
        declared_name = variable.attrs.get("standard_name")
        if variable.ndim not in (1, 2) or variable.dtype.kind not in "iuf":
            continue
        if name in bounds_names or declared_name in (*_X_STANDARD_NAMES, *_Y_STANDARD_NAMES):
            continue
        has_common_name = str(name).lower() in (standard_name, *common_names)
        has_standard_name = declared_name == standard_name
        has_unit = re.fullmatch(unit_pattern, str(variable.attrs.get("units")), re.IGNORECASE)
        if has_common_name or has_standard_name or has_unit:
            preference[str(name)] = has_common_name, has_standard_name
    return max(preference, key=preference.__getitem__, default="")


def _find_grid_mapping(dataset: "Dataset") -> str:
    """Return the name of the first variable whose attributes define a projection, or ""."""
    for name, variable in dataset.variables.items():
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(variable.attrs):
            return str(name)
    return ""


def _find_projection_axis(
    dataset: "Dataset", standard_names: tuple[str, ...], common_names: tuple[str, ...]
) -> str:
    """Return the name of the first one-dimensional variable with one of the names, or ""."""
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and (
            variable.attrs.get("standard_name") in standard_names or name in common_names
        ):
            return str(name)
    return ""


def _has_identifier_along(dataset: "Dataset", dims: set[str], user_roles: Roles | None) -> bool:
    """Return whether the station, a time, the weather model or the member varies along `dims`.

    `find_roles` maps each of these meanings, which are called roles, to the name of its variable.
    If one varies with the position, then the Dataset is a list of stations or a trajectory, such as
    the track of a ship.
    """
    with collect_warnings():  # The roles are found again, with warnings, when the data is read.
        roles = find_roles(dataset, user_roles)
    return any(dims & set(dataset[name].dims) for name in roles.values())


def _decoded_copy(variable: "Variable", name: str) -> "Variable":
    """Return a coordinate with its values unpacked in memory, and without storage attributes."""
    import xarray

    attributes = {
        key: value for key, value in variable.attrs.items() if key not in _STORAGE_ATTRIBUTES
    }
    if "bounds" in variable.encoding:
        attributes["bounds"] = variable.encoding["bounds"]
    values = decode_numbers(variable, name)  # This applies the CF packing and fill values.
    return xarray.Variable(variable.dims, values, attributes, {"_FillValue": None})
