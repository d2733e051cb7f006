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
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from bayespp.errors import collect_warnings, warn
from bayespp.io.cf.coordinates import (
    is_grid_mapping,
    is_in_radians,
    named_grid_mappings,
    radians_to_degrees,
)
from bayespp.io.cf.roles import find_roles
from bayespp.io.cf.values import decode_numbers
from bayespp.io.grids.cfgrib_datasets import axis_mapping_from_cfgrib, warn_if_misplaced_by_cfgrib
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.table.roles import Roles
from bayespp.table.units import is_convertible

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# Reduced grids (whose rows differ in length) and unstructured grids list their points along one
# dimension, with one of these names.
_POINT_DIMENSIONS = {"values", "ncells", "cell", "cells", "rgrid"}
_X_STANDARD_NAMES = ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude")
_Y_STANDARD_NAMES = ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude")
# These attributes describe how the input file stores a variable, and do not apply to a copy.
_STORAGE_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")


class DatasetGrid(NamedTuple):
    """The geometry of one grid in a Dataset, and the Dataset without the data of other grids."""

    dataset: "Dataset"
    geometry: GridGeometry


def find_grids(dataset: "Dataset", user_roles: Roles | None) -> list[DatasetGrid]:
    """Return the grids of a Dataset. The list is empty if the Dataset is not gridded.

    There are several grids if the data variables refer to different grid mappings in their
    attribute `grid_mapping` (CF section 5.6). A variable that refers to none belongs to the first
    grid whose dimensions it has.

    Args:
        dataset: the Dataset to inspect.
        user_roles: the user's names for the variables that hold the station, the times, the
            weather model and the ensemble member. It maps bayespp's name for each (`station`,
            `init_time`, `valid_time`, `lead_hours`, `model` or `member`), which is called its role,
            to the user's name, as in `{"valid_time": "date"}`.
    """
    names_by_mapping: dict[tuple[str, tuple[str, ...]], list[Hashable]] = {}
    for name, variable in dataset.data_vars.variables.items():
        if named := _named_mapping(dataset, variable):
            names_by_mapping.setdefault(named, []).append(name)
    if not names_by_mapping:
        geometry = _build_geometry(dataset, dataset.variables, _guess_mapping(dataset), user_roles)
        return [DatasetGrid(dataset, geometry)] if geometry else []

    grids = []
    unassigned = set(dataset.data_vars).difference(*names_by_mapping.values())
    for (mapping_name, coordinate_names), names in names_by_mapping.items():
        # Coordinates along other dimensions belong to another grid.
        dims = {dim for name in names for dim in dataset.variables[name].dims}
        candidates = {key: var for key, var in dataset.variables.items() if set(var.dims) <= dims}
        axes = {
            key: var
            for key, var in candidates.items()
            if key in coordinate_names or not coordinate_names
        }
        geometry = _build_geometry(dataset, candidates, _with_axes(mapping_name, axes), user_roles)
        if geometry is None:
            continue
        # These variables have the grid's dimensions. Those that belong to another grid are dropped.
        on_grid = {
            name
            for name in dataset.data_vars
            if set(geometry.sizes) <= set(dataset.variables[name].dims)
            and name not in geometry.variables
        }
        grids.append(DatasetGrid(dataset.drop_vars(on_grid - unassigned - set(names)), geometry))
        unassigned -= on_grid
    return grids


class _MappingAndAxes(NamedTuple):
    """The names of a grid mapping and of the axes to which it applies, or "" for absent ones."""

    name: str = ""
    x: str = ""
    y: str = ""


def _named_mapping(dataset: "Dataset", variable: "Variable") -> tuple[str, tuple[str, ...]] | None:
    """Return the grid mapping that a data variable refers to, and the coordinates it applies to.

    Both come from the variable's attribute `grid_mapping`. The form "crs: x y" gives the mapping
    `crs` with the coordinates `x` and `y`, and the form "crs" gives no coordinates.

    If there are several mappings, the one that applies to projection axes is preferred to one that
    only gives the geodetic datum of the longitude and latitude. The result is None if the variable
    refers to no mapping that exists in the Dataset.
    """
    mappings = [
        (name, tuple(sorted(coordinate_names)))
        for name, coordinate_names in named_grid_mappings(variable).items()
        if name in dataset.variables
    ]
    for name, coordinate_names in mappings:
        coordinates = {
            key: var for key, var in dataset.variables.items() if key in coordinate_names
        }
        if _with_axes(name, coordinates).x:
            return name, coordinate_names
    return mappings[0] if mappings else None


def _guess_mapping(dataset: "Dataset") -> _MappingAndAxes:
    """Choose a grid mapping for a Dataset in which no data variable refers to one that exists.

    The first map projection is taken or, if there is none, the first grid mapping. A warning is
    issued if the Dataset has x and y axes, whose position on the Earth depends on this choice, and
    if it either has several projections or refers to a grid mapping that it does not contain.
    """
    mappings = {str(name): var for name, var in dataset.variables.items() if is_grid_mapping(var)}
    projections = [
        name
        for name, variable in mappings.items()
        if variable.attrs.get("grid_mapping_name") != "latitude_longitude"
    ]
    if not mappings:
        return _MappingAndAxes()
    mapping = _with_axes((projections or list(mappings))[0], dataset.variables)
    refers_to_absent_mapping = any(map(named_grid_mappings, dataset.data_vars.variables.values()))
    if mapping.x and (len(projections) > 1 or refers_to_absent_mapping):
        warn(
            f"The grid mapping `{mapping.name}` was used to locate the grid, although no variable "
            "refers to it. Name the right one in the attribute `grid_mapping` of each variable.",
            code="grid_mapping_guessed",
        )
    return mapping


def _with_axes(mapping_name: str, candidates: Mapping[Hashable, "Variable"]) -> _MappingAndAxes:
    """Pair a grid mapping with the x and y axes among the variables `candidates`, if both exist."""
    x = _find_projection_axis(candidates, _X_STANDARD_NAMES, ("x", "rlon"), "X")
    y = _find_projection_axis(candidates, _Y_STANDARD_NAMES, ("y", "rlat"), "Y")
    return _MappingAndAxes(mapping_name, x, y) if x and y else _MappingAndAxes(mapping_name)


def _build_geometry(
    dataset: "Dataset",
    candidates: Mapping[Hashable, "Variable"],
    mapping: _MappingAndAxes,
    user_roles: Roles | None,
) -> GridGeometry | None:
    """Return the dimensions and horizontal coordinates of a Dataset, or None if it is not a grid.

    A Dataset is a grid if its horizontal coordinates span two dimensions, or one dimension with a
    name from `_POINT_DIMENSIONS`. It must have more than one point, and no station identifier,
    time, weather model or ensemble member may vary along those dimensions. The longitude and
    latitude are sought among the variables in `candidates`. `user_roles` is as in `find_grids`.
    """
    import xarray

    lon = _find_geographic_coordinate(candidates, "longitude", "east", ("lon", "nav_lon", "xlong"))
    lat = _find_geographic_coordinate(candidates, "latitude", "north", ("lat", "nav_lat", "xlat"))
    names: dict[str, str] = {}  # These are the keyword arguments of `GridGeometry` for coordinates.
    if lon and lat:
        names |= {"lon_name": lon, "lat_name": lat}
    if mapping.x:
        names |= {"x_name": mapping.x, "y_name": mapping.y}

    # The first variable that has all the horizontal dimensions determines their order.
    dims = {str(dim) for name in names.values() for dim in dataset.variables[name].dims}
    data_variables = dataset.data_vars.variables.values()
    first = next((variable for variable in data_variables if dims <= set(variable.dims)), None)
    if first is None:
        return None
    sizes = {str(dim): dataset.sizes[dim] for dim in first.dims if dim in dims}
    if not sizes or len(sizes) > 2 or max(sizes.values()) == 1:
        return None
    if _has_identifier_along(dataset, dims, user_roles):
        return None
    if len(dims) != 2 and not dims <= _POINT_DIMENSIONS:
        return None

    variables: dict[str, Variable] = {}
    mapping_attributes = dataset.variables[mapping.name].attrs if mapping.name else {}
    # The axes of a geostationary satellite are angles too, but its projection expects radians.
    is_satellite_view = mapping_attributes.get("grid_mapping_name") == "geostationary"
    for name in names.values():
        standard_attributes = {lon: LONGITUDE, lat: LATITUDE}.get(name, {})
        keep_radians = is_satellite_view and not standard_attributes
        variables |= _copy_coordinate(dataset, name, standard_attributes, keep_radians)
    if mapping.name:
        # A CF grid mapping is a scalar whose value is irrelevant. Only its attributes are used.
        variables[mapping.name] = xarray.Variable((), 0, mapping_attributes).astype("i4")
        variables[mapping.name].attrs.pop("coordinates", None)
    # cfgrib, with which xarray opens GRIB files, gives wrong coordinates for some types of grid.
    warn_if_misplaced_by_cfgrib(first)
    return GridGeometry(
        sizes=sizes,
        variables=variables,
        mapping_name=mapping.name,
        # A grid from cfgrib has no x and y axes. `axis_mapping` is a grid mapping that only gives
        # the directions of the grid's rows and columns, if the variable's GRIB attributes determine
        # them.
        axis_mapping=axis_mapping_from_cfgrib(first),
        **names,
    )


def _find_geographic_coordinate(
    candidates: Mapping[Hashable, "Variable"],
    standard_name: str,
    direction: str,
    common_names: tuple[str, ...],
) -> str:
    """Return the name of the longitude or latitude variable, or "" if there is none.

    A variable qualifies by its name, its CF standard name or its unit, in that order of
    preference. It must be numeric and have one or two dimensions. Cell bounds and the axes of a
    projection never qualify.

    Args:
        candidates: the variables to search, by name.
        standard_name: "longitude" or "latitude".
        direction: "east" or "north", as in the unit "degrees_east" or "degreeE".
        common_names: other names that the variable often has, in lower case.
    """
    bounds_names = {
        (variable.encoding | variable.attrs).get("bounds") for variable in candidates.values()
    }
    unit_pattern = f"degrees?_?{direction[0]}({direction[1:]})?"
    preference = {}
    for name, variable in candidates.items():
        cf_name = variable.attrs.get("standard_name")
        if variable.ndim not in (1, 2) or variable.dtype.kind not in "iuf":
            continue
        if name in bounds_names or cf_name in (*_X_STANDARD_NAMES, *_Y_STANDARD_NAMES):
            continue
        has_common_name = str(name).lower() in (standard_name, *common_names)
        has_standard_name = cf_name == standard_name
        has_unit = re.fullmatch(unit_pattern, str(variable.attrs.get("units")), re.IGNORECASE)
        # Files often give the axes of a rotated grid the unit of a true longitude or latitude.
        if has_common_name or has_standard_name or (has_unit and name not in ("rlon", "rlat")):
            preference[str(name)] = has_common_name, has_standard_name
    return max(preference, key=preference.__getitem__, default="")


def _find_projection_axis(
    candidates: Mapping[Hashable, "Variable"],
    standard_names: tuple[str, ...],
    common_names: tuple[str, ...],
    axis_letter: str,
) -> str:
    """Return the name of the first one-dimensional variable that is a projection's axis, or "".

    A variable qualifies if its CF attribute `standard_name` is in `standard_names`, or if its name
    is in `common_names`. Failing that, one qualifies if its attribute `axis` is `axis_letter` and
    its unit is a length.
    """
    axes = {
        str(name): variable.attrs for name, variable in candidates.items() if variable.ndim == 1
    }
    for name, attributes in axes.items():
        if attributes.get("standard_name") in standard_names or name in common_names:
            return name
    for name, attributes in axes.items():
        if attributes.get("axis") == axis_letter and is_convertible(
            str(attributes.get("units", "")), "m"
        ):
            return name
    return ""


def _has_identifier_along(dataset: "Dataset", dims: set[str], user_roles: Roles | None) -> bool:
    """Return whether the station, a time, the weather model or the member varies along `dims`.

    `find_roles` returns the name of the variable that holds each of these, where the member is that
    of an ensemble. If one varies with the position, then the Dataset is a list of stations or a
    trajectory, such as the track of a ship.
    """
    # The warnings are discarded, because `find_roles` issues them again when the data is read.
    with collect_warnings():
        roles = find_roles(dataset, user_roles)
    return any(dims & set(dataset[name].dims) for name in roles.values())


def _copy_coordinate(
    dataset: "Dataset", name: str, standard_attributes: Mapping[str, str], keep_radians: bool
) -> dict[str, "Variable"]:
    """Return the `_decoded_copy` of the coordinate `name` and of its cell bounds, if it has any.

    The coordinate gets the `standard_attributes`, which are the CF attributes of a longitude or a
    latitude, and are empty for a projection's axis. Radians become degrees, unless `keep_radians`.
    """
    copies = {name: _decoded_copy(dataset.variables[name], name)}
    bounds = copies[name].attrs.pop("bounds", None)
    if bounds in dataset.variables:  # A reference to absent cell bounds is dropped.
        copies[name].attrs["bounds"] = bounds
        copies[bounds] = _decoded_copy(dataset.variables[bounds], bounds)
    if is_in_radians(copies[name]) and not keep_radians:
        unit = standard_attributes.get("units", "degrees")
        copies = {key: radians_to_degrees(variable, unit) for key, variable in copies.items()}
        for variable in copies.values():
            variable.encoding["_FillValue"] = None
    copies[name].attrs |= standard_attributes
    return copies


def _decoded_copy(variable: "Variable", name: str) -> "Variable":
    """Return a coordinate with its values loaded and decoded, and without `_STORAGE_ATTRIBUTES`."""
    import xarray

    attributes = {
        key: value for key, value in variable.attrs.items() if key not in _STORAGE_ATTRIBUTES
    }
    if "bounds" in variable.encoding:
        attributes["bounds"] = variable.encoding["bounds"]
    # This applies `scale_factor` and `add_offset`, and replaces fill values by NaN.
    values = decode_numbers(variable, name)
    return xarray.Variable(variable.dims, values, attributes, {"_FillValue": None})
