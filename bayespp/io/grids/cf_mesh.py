"""Whether a Dataset is a grid, and its mesh."""

import re
from typing import TYPE_CHECKING

from bayespp.errors import collect_warnings
from bayespp.io.cf.roles import find_roles
from bayespp.io.cf.values import decoded_numbers
from bayespp.io.grids.mesh import Mesh
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.table.roles import Roles

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_LISTS = ("values", "ncells", "cell", "cells", "rgrid")  # dimensions of a grid's points
_X = ("projection_x_coordinate", "grid_longitude")
_Y = ("projection_y_coordinate", "grid_latitude")
_STORAGE = ("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates")


def mesh_in(dataset: "Dataset", own_names: Roles | None) -> Mesh | None:
    """None for stations."""
    lon = _degrees(dataset, "longitude", "east", ("lon", "nav_lon", "xlong"))
    lat = _degrees(dataset, "latitude", "north", ("lat", "nav_lat", "xlat"))
    mapping = next((str(n) for n, v in dataset.variables.items() if _is_mapping(v)), "")
    x = _axis(dataset, _X, ("x", "rlon")) if mapping else ""
    y = _axis(dataset, _Y, ("y", "rlat")) if mapping else ""
    names = {"lon": lon, "lat": lat} if lon and lat else {}
    names |= {"x": x, "y": y} if x and y else {}
    dims = {str(dim) for name in names.values() for dim in dataset.variables[name].dims}
    stored = next((v.dims for v in dataset.data_vars.values() if dims <= set(v.dims)), ())
    sizes = {str(dim): dataset.sizes[dim] for dim in stored if dim in dims}
    if not sizes or len(sizes) > 2 or max(sizes.values()) == 1:
        return None
    if _has_a_role(dataset, dims, own_names) or not (len(dims) == 2 or dims <= set(_LISTS)):
        return None
    meanings = {lon: LONGITUDE, lat: LATITUDE}
    variables = {}
    for name in names.values():
        variables[name] = own = _plain(dataset.variables[name], name)
        own.attrs |= meanings.get(name, {})
        if (bounds := own.attrs.pop("bounds", None)) in dataset.variables:
            own.attrs["bounds"] = bounds
            variables[bounds] = _plain(dataset.variables[bounds], bounds)
    if mapping:
        variables[mapping] = type(own)((), 0, dataset.variables[mapping].attrs).astype("i4")
        variables[mapping].attrs.pop("coordinates", None)
    return Mesh(sizes=sizes, variables=variables, mapping=mapping, **names)


def _is_mapping(variable: "Variable") -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(variable.attrs))


def _degrees(dataset: "Dataset", meaning: str, direction: str, usual: tuple[str, ...]) -> str:
    bounds = {(v.encoding | v.attrs).get("bounds") for v in dataset.variables.values()}
    found = {}  # with the strength of the evidence
    for name, variable in dataset.variables.items():
        said = variable.attrs.get("standard_name")
        if variable.ndim in (1, 2) and variable.dtype.kind in "iuf" and said not in (*_X, *_Y):
            unit = str(variable.attrs.get("units"))
            is_usual = str(name).lower() in (meaning, *usual)
            has_unit = re.fullmatch(f"degrees?_?{direction[0]}({direction[1:]})?", unit, re.I)
            if name not in bounds and (is_usual or has_unit or said == meaning):
                found[str(name)] = is_usual, said == meaning
    return max(found, key=found.__getitem__, default="")


def _axis(dataset: "Dataset", meanings: tuple[str, ...], usual: tuple[str, ...]) -> str:
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and (
            variable.attrs.get("standard_name") in meanings or name in usual
        ):
            return str(name)
    return ""


def _has_a_role(dataset: "Dataset", dims: set[str], own_names: Roles | None) -> bool:
    """Whether stations or times run along the dimensions, as those of a ship's track do."""
    with collect_warnings():
        roles = find_roles(dataset, own_names)
    return any(dims & set(dataset[name].dims) for name in roles.values())


def _plain(variable: "Variable", name: str) -> "Variable":
    import xarray

    attributes = {key: own for key, own in variable.attrs.items() if key not in _STORAGE}
    attributes |= {"bounds": variable.encoding["bounds"]} if "bounds" in variable.encoding else {}
    values = decoded_numbers(variable, name)
    return xarray.Variable(variable.dims, values, attributes, {"_FillValue": None})
