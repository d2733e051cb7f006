"""Build the grid geometry (dimensions, coordinates and projection) of a GRIB message.

ecCodes computes the longitude and latitude of every point. This module arranges them as xarray
variables that follow the Climate and Forecast (CF) conventions, so that the rest of the package can
treat a GRIB grid like a NetCDF grid. The resulting `GridGeometry` holds the `sizes` of the
dimensions, these `variables`, and the names under which each coordinate is found among them
(`lon_name`, `lat_name`, `x_name` and `y_name`). Its `mapping_name` is the name of the CF grid
mapping, a variable whose attributes define the projection. `LATITUDE` and `LONGITUDE` are the CF
attributes of those two coordinates. `import_optional` imports a module, or raises an error that
says for what `purpose` it must be installed.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespp.io.grids.geometry import GridGeometry, transformer_to
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.runtime import import_optional

if TYPE_CHECKING:
    from pyproj import CRS
    from xarray import Variable

GribMessage = Mapping[str, Any]  # A cfgrib message, which maps ecCodes keys to their values.

# The following are values of the ecCodes key `gridType`. "sh" stands for spherical harmonics, "ll"
# for a latitude-longitude grid and "gg" for a Gaussian grid.
_TYPES_WITHOUT_COORDINATES = ("sh", "unstructured_grid")
_REGULAR_TYPES = ("regular_ll", "regular_gg")
_PROJECTED_TYPES = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")

# A row or column of projected points counts as straight if it deviates by less than this fraction
# of the smallest grid spacing.
_STRAIGHTNESS_TOLERANCE = 0.05

# Files that are read together usually share one grid, so the most recent geometry is cached.
_latest_geometry: dict[str, GridGeometry | None] = {}


def message_geometry(message: GribMessage, grid_hash: str) -> GridGeometry | None:
    """Return the geometry of a message, or None for a spectral field or an unstructured grid.

    Args:
        message: the GRIB message.
        grid_hash: a hash of the message's grid definition, which serves as the key of the cache.
    """
    geometry = _latest_geometry.get(grid_hash)
    if geometry is None:
        geometry = _build_geometry(message)
        _latest_geometry.clear()
        _latest_geometry[grid_hash] = geometry
    return geometry


def _build_geometry(message: GribMessage) -> GridGeometry | None:
    """Build the geometry of a message, or return None if its points have no coordinates.

    A regular grid gets one-dimensional longitudes and latitudes. Any other grid gets the longitude
    and latitude of each point, and also projection axes if its projection is supported.
    """
    if message["gridType"] in _TYPES_WITHOUT_COORDINATES:
        return None
    lon, lat = np.atleast_1d(message["longitudes"], message["latitudes"])
    sizes = {"y": message.get("Ny", 0), "x": message.get("Nx", 0)}
    if sizes["y"] * sizes["x"] != len(lon):  # The rows of a reduced grid differ in length.
        sizes = {"values": len(lon)}
    elif message.get("jPointsAreConsecutive"):  # The values are stored column by column.
        sizes = dict(reversed(sizes.items()))
    lon, lat = lon.reshape(*sizes.values()), lat.reshape(*sizes.values())
    dims = tuple(sizes)

    if message["gridType"] in _REGULAR_TYPES and len(dims) == 2:
        # All rows have the same longitudes and all columns the same latitudes, so the first is
        # used.
        variables = {
            "longitude": _cf_variable(("longitude",), lon.take(0, dims.index("y")), LONGITUDE),
            "latitude": _cf_variable(("latitude",), lat.take(0, dims.index("x")), LATITUDE),
        }
        dim_names = {"x": "longitude", "y": "latitude"}
        return GridGeometry(
            sizes={dim_names[dim]: size for dim, size in sizes.items()},
            variables=variables,
            lon_name="longitude",
            lat_name="latitude",
        )

    variables = {
        "longitude": _cf_variable(dims, lon, LONGITUDE),
        "latitude": _cf_variable(dims, lat, LATITUDE),
    }
    crs = _message_crs(message) if len(dims) == 2 else None
    projection = _projection_variables(crs, lon, lat, dims) if crs else {}
    names = {"x_name": "x", "y_name": "y", "mapping_name": "crs"} if projection else {}
    return GridGeometry(
        sizes=sizes,
        variables=variables | projection,
        lon_name="longitude",
        lat_name="latitude",
        **names,
    )


def _message_crs(message: GribMessage) -> "CRS | None":
    """Return the coordinate reference system of a projected or rotated grid, and otherwise None."""
    if message["gridType"] in _PROJECTED_TYPES:
        return import_optional("pyproj", purpose="A projected grid").CRS(message["projString"])
    if message["gridType"] != "rotated_ll":
        return None
    # GRIB gives the south pole of a rotated grid, whereas CF expects the north pole.
    grid_mapping = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
        "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
    }
    return import_optional("pyproj", purpose="A rotated grid").CRS.from_cf(grid_mapping)


def _projection_variables(
    crs: "CRS", lon: np.ndarray, lat: np.ndarray, dims: tuple[str, ...]
) -> dict[str, "Variable"]:
    """Return the grid mapping `crs` and the one-dimensional projection axes `x` and `y`.

    The axes are found by projecting all points and averaging over each row or column. The result
    is empty if the projected points do not form straight rows and columns, because the projection
    then does not describe the grid.

    Args:
        crs: the coordinate reference system.
        lon: the longitude of each point, as a two-dimensional array.
        lat: the latitude of each point, in the same shape.
        dims: the dimensions of those arrays, which are "x" and "y" in either order.
    """
    if crs.is_geographic:  # The grid has a rotated pole.
        standard_names = {"x": "grid_longitude", "y": "grid_latitude"}
        unit = "degrees"
    else:
        standard_names = {"x": "projection_x_coordinate", "y": "projection_y_coordinate"}
        unit = "m"
    variables = {"crs": _cf_variable((), np.array(0, "i4"), crs.to_cf())}
    # `transformer_to` gives the pyproj transformation from longitude and latitude to `crs`.
    x_and_y = transformer_to(crs).transform(lon, lat)
    for dim, projected in zip("xy", x_and_y, strict=True):
        other_axis = 1 - dims.index(dim)
        axis_values = projected.mean(axis=other_axis)
        deviation = np.ptp(projected, axis=other_axis).max()
        spacing = np.abs(np.diff(axis_values)).min(initial=np.inf)
        if not deviation < _STRAIGHTNESS_TOLERANCE * spacing:  # This also rejects NaN.
            return {}
        attributes = {"standard_name": standard_names[dim], "units": unit, "axis": dim.upper()}
        variables[dim] = _cf_variable((dim,), axis_values, attributes)
    return variables


def _cf_variable(dims: tuple[str, ...], values: np.ndarray, attributes: Mapping) -> "Variable":
    """Return an xarray variable without a fill value, which CF does not allow for coordinates."""
    import xarray

    return xarray.Variable(dims, values, dict(attributes), {"_FillValue": None})
