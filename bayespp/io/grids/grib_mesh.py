"""A GRIB message's mesh, with its projection as CF names it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespp.io.grids.mesh import Mesh, projection_to
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.runtime import optional

if TYPE_CHECKING:
    from pyproj import CRS
    from xarray import Variable

_PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
_last: dict[str, Mesh | None] = {}  # the files of an archive share their grid


def mesh_of(message: Mapping[str, Any], key: str) -> Mesh | None:
    """None for a field that has no points. `key` is a hash of the grid's description."""
    if (mesh := _last.get(key)) is None:
        mesh = _mesh(message)
        _last.clear()
        _last[key] = mesh
    return mesh


def _variable(dims: tuple[str, ...], values: np.ndarray, meaning: Mapping) -> "Variable":
    import xarray

    return xarray.Variable(dims, values, dict(meaning), {"_FillValue": None})


def _mesh(message: Mapping[str, Any]) -> Mesh | None:
    if message["gridType"] in ("sh", "unstructured_grid"):
        return None
    lon, lat = np.atleast_1d(message["longitudes"], message["latitudes"])
    sizes = {"y": message.get("Ny", 0), "x": message.get("Nx", 0)}
    if sizes["y"] * sizes["x"] != len(lon):
        sizes = {"values": len(lon)}
    elif message.get("jPointsAreConsecutive"):
        sizes = dict(reversed(sizes.items()))
    lon, lat = (own.reshape(*sizes.values()) for own in (lon, lat))
    dims = tuple(sizes)
    if message["gridType"] in ("regular_ll", "regular_gg") and len(dims) == 2:
        names = {"x": "longitude", "y": "latitude"}
        variables = {
            "longitude": _variable(("longitude",), lon.take(0, dims.index("y")), LONGITUDE),
            "latitude": _variable(("latitude",), lat.take(0, dims.index("x")), LATITUDE),
        }
        sizes = {names[dim]: size for dim, size in sizes.items()}
        return Mesh(sizes=sizes, variables=variables, lon="longitude", lat="latitude")
    variables = {
        "longitude": _variable(dims, lon, LONGITUDE),
        "latitude": _variable(dims, lat, LATITUDE),
    }
    crs = _crs(message) if len(dims) == 2 else None
    axes = _axes(crs, lon, lat, dims) if crs else {}
    names = {"x": "x", "y": "y", "mapping": "crs"} if axes else {}
    return Mesh(sizes=sizes, variables=variables | axes, lon="longitude", lat="latitude", **names)


def _crs(message: Mapping[str, Any]) -> "CRS | None":
    if message["gridType"] in _PROJECTED:
        return optional("pyproj", "A projected grid").CRS(message["projString"])
    if message["gridType"] != "rotated_ll":
        return None
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
        "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
    }
    return optional("pyproj", "A rotated grid").CRS.from_cf(pole)


def _axes(
    crs: "CRS", lon: np.ndarray, lat: np.ndarray, dims: tuple[str, ...]
) -> dict[str, "Variable"]:
    """None, unless the projection does put the points in straight rows."""
    if crs.is_geographic:
        meanings = {"x": "grid_longitude", "y": "grid_latitude"}
    else:
        meanings = {"x": "projection_x_coordinate", "y": "projection_y_coordinate"}
    axes = {"crs": _variable((), np.array(0, "i4"), crs.to_cf())}
    for dim, values in zip("xy", projection_to(crs).transform(lon, lat), strict=True):
        other = 1 - dims.index(dim)
        ticks = values.mean(axis=other)
        if not np.ptp(values, axis=other).max() < 0.05 * np.abs(np.diff(ticks)).min(initial=np.inf):
            return {}
        unit = "degrees" if crs.is_geographic else "m"
        meaning = {"standard_name": meanings[dim], "units": unit, "axis": dim.upper()}
        axes[dim] = _variable((dim,), ticks, meaning)
    return axes
