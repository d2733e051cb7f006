"""Build the grid geometry (dimensions, coordinates and projection) of a GRIB message.

A GRIB message holds one variable on one grid. The library ecCodes decodes it, and calls each named
item of its metadata a *key*, which is read here as `message[key]`. The keys give the first grid
point, the spacing or the last point, and a scanning mode. That mode (flag table 3.4 of GRIB 2, and
table 8 of GRIB 1) gives the direction of each axis, and says whether rows or columns are stored
consecutively. This module computes the axes from those keys, because the longitudes and latitudes
that ecCodes offers ignore the scanning mode on most types of grid. Rows that alternate in direction
are reversed when the values are decoded, so they need no care here.

The coordinates become xarray variables that follow the Climate and Forecast (CF) conventions, so
that the rest of the package can treat a GRIB grid like a NetCDF grid. A *grid mapping* is CF's
dictionary of the attributes that define a map projection or a rotated pole. A *reduced* grid has
different numbers of points in its rows of constant latitude.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.grib_projections import GribMessage, grib_grid_mapping
from bayespp.io.grids.projection import GridMapping, GridProjection, crs_from_grid_mapping
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE

if TYPE_CHECKING:
    from xarray import Variable

# The following are values of the ecCodes key `gridType`. "sh" stands for spherical harmonics, "ll"
# for a latitude-longitude grid and "gg" for a Gaussian grid.
_TYPES_WITHOUT_COORDINATES = ("sh", "unstructured_grid")
_REGULAR_TYPES = ("regular_ll", "regular_gg")
_REDUCED_GAUSSIAN_TYPES = ("reduced_gg", "reduced_rotated_gg")

_STAGGERING_BITS = 0b1111  # These bits of GRIB 2's scanning mode offset points by half a grid step.
_DECIMALS = 12  # Degrees are rounded to this many decimals, so that 50 - 0.1 is exactly 49.9.

# Files that are read together usually share one grid, so the most recent geometry is cached.
_latest_geometry: dict[str, GridGeometry | None] = {}


def message_geometry(message: GribMessage, grid_hash: str) -> GridGeometry | None:
    """Return the geometry of a message, or None for spherical harmonics or an unstructured grid.

    A `DataError` is raised if the grid's definition contradicts itself or is not supported.

    Args:
        message: the GRIB message.
        grid_hash: a hash of the message's grid definition, under which the result is cached.
    """
    geometry = _latest_geometry.get(grid_hash)
    if geometry is None:
        geometry = _build_geometry(message)
        _latest_geometry.clear()
        _latest_geometry[grid_hash] = geometry
    return geometry


def _build_geometry(message: GribMessage) -> GridGeometry | None:
    """Build the geometry of a message, or return None if its points have no coordinates."""
    grid_type = message["gridType"]
    if grid_type in _TYPES_WITHOUT_COORDINATES:
        return None
    if message["edition"] == 2 and message.get("scanningMode", 0) & _STAGGERING_BITS:
        raise _unsupported_grid(message, "its points are staggered")
    if grid_type in _REGULAR_TYPES:
        return _regular_geometry(message)
    mapping = grib_grid_mapping(message)
    if grid_type in _REDUCED_GAUSSIAN_TYPES:
        if _has_complete_rows(message):
            return _reduced_gaussian_geometry(message, mapping)
    elif mapping:
        return _projected_geometry(message, mapping)
    return _geometry_from_eccodes(message)


def _unsupported_grid(message: GribMessage, reason: str) -> DataError:
    """Return the error for a grid whose coordinates cannot be computed. `reason` explains why."""
    return DataError(
        f"The GRIB grid of type `{message['gridType']}` cannot be read, because {reason}. Convert "
        "the file to a regular grid, for example with CDO or wgrib2."
    )


def _contradictory_grid(message: GribMessage, keys: list[str]) -> DataError:
    """Return the error for a grid whose `keys` cannot all be right."""
    values = ", ".join(f"{key} = {message[key]:g}" for key in keys)
    return DataError(
        f"The definition of the GRIB grid contradicts itself ({values}), so its points cannot be "
        "located. Correct the key that is wrong, for example with the ecCodes command `grib_set`."
    )


def _sizes(message: GribMessage) -> dict[str, int]:
    """Return the sizes of the dimensions "x" and "y", in the order of storage."""
    if message["Nx"] * message["Ny"] != message["numberOfPoints"]:
        raise _contradictory_grid(message, ["Nx", "Ny", "numberOfPoints"])
    dims = "xy" if message.get("jPointsAreConsecutive") else "yx"
    return {dim: message[f"N{dim}"] for dim in dims}


def _scanning_directions(message: GribMessage) -> tuple[int, int]:
    """Return, for x and for y, 1 if the coordinate increases in storage and -1 if it decreases."""
    return -1 if message["iScansNegatively"] else 1, 1 if message["jScansPositively"] else -1


def _longitude_axis(message: GribMessage) -> np.ndarray:
    """Return the longitudes of the columns, which are monotonic even if they cross 0 or 180.

    They are spaced evenly between the first and the last point, because the key for the spacing
    (the increment) is optional, and GRIB 1 rounds it to a thousandth of a degree.
    """
    keys = ["longitudeOfFirstGridPointInDegrees", "longitudeOfLastGridPointInDegrees"]
    first, last = (message[key] for key in keys)
    direction, _ = _scanning_directions(message)
    width = round(direction * (last - first), _DECIMALS) % 360 or 360
    # The increment shows whether the grid spans more than 360 degrees, or runs in the opposite
    # direction to that of its scanning mode. ecCodes gives a negative number for an increment that
    # is missing.
    increment = message["iDirectionIncrementInDegrees"]

    def fits_increment(candidate_width: float) -> bool:
        return abs(candidate_width - increment * (message["Nx"] - 1)) < increment / 2

    if fits_increment(width + 360):
        width += 360
    elif width < 360 and fits_increment(360 - width) and not fits_increment(width):
        keys += ["iDirectionIncrementInDegrees", "Nx", "iScansNegatively"]
        raise _contradictory_grid(message, keys)
    lon = np.linspace(first, first + direction * width, message["Nx"])
    if lon.max() > 360 and lon.min() >= 180:
        lon -= 360
    elif lon.min() < -180:
        lon += 360
    return lon.round(_DECIMALS)


def _latitude_axis(message: GribMessage) -> np.ndarray:
    """Return the latitudes of the rows of a latitude-longitude or Gaussian grid."""
    keys = ["latitudeOfFirstGridPointInDegrees", "latitudeOfLastGridPointInDegrees"]
    first, last = (message[key] for key in keys)
    n_rows = message["Ny"]
    _, direction = _scanning_directions(message)
    if n_rows > 1 and direction * (last - first) <= 0:
        raise _contradictory_grid(message, [*keys, "jScansPositively"])
    if not message["gridType"].endswith("_gg"):
        return np.linspace(first, last, n_rows).round(_DECIMALS)

    from scipy.special import roots_legendre

    # The sines of the Gaussian latitudes are the roots of the Legendre polynomial of degree 2 N.
    latitudes = np.degrees(np.arcsin(roots_legendre(2 * message["N"])[0]))[::direction]
    latitudes = latitudes[np.abs(latitudes - first).argmin() :][:n_rows]
    if len(latitudes) < n_rows:
        raise _contradictory_grid(message, [*keys, "N", "Ny"])
    return latitudes


def _projection_axes(
    message: GribMessage, projection: GridProjection
) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y axes of a projected grid, in metres.

    The spacings of the points, which GRIB calls grid lengths, are taken to be distances in the
    plane of the projection, as ecCodes does.
    """
    if message["gridType"] == "transverse_mercator":
        first = message["X1"] / 100, message["Y1"] / 100  # These keys are in centimetres.
        keys = ["DiInMetres", "DjInMetres"]
    else:
        first = projection.transform(
            message["longitudeOfFirstGridPointInDegrees"],
            message["latitudeOfFirstGridPointInDegrees"],
        )
        keys = ["DxInMetres", "DyInMetres"]
    # GRIB's template 3.10, for Mercator grids, allows an orientation of up to 90 degrees. NOAA
    # stores a central longitude here instead.
    is_mercator = message["gridType"].startswith("mercator")
    if is_mercator and 0 < message["orientationOfTheGridInDegrees"] <= 90:
        raise _unsupported_grid(message, "its rows lie at an angle to the equator")
    axes = []
    for dim, start, direction, key in zip(
        "xy", first, _scanning_directions(message), keys, strict=True
    ):
        size = message[f"N{dim}"]
        if size > 1 and message[key] <= 0:
            raise _contradictory_grid(message, [f"N{dim}", key])
        axes.append(start + direction * message[key] * np.arange(size))
    return axes[0], axes[1]


def _regular_geometry(message: GribMessage) -> GridGeometry:
    """Build the geometry of a grid whose axes are the longitude and the latitude."""
    lon = _longitude_axis(message)
    # The DataFrames that are made from a grid must not have longitudes above 360. Subtracting 360
    # can make the axis jump, as in 359, 360, 1. That is undone when a forecast is written to a file
    # with this grid.
    lon[lon > 360] -= 360
    names = {"x": "longitude", "y": "latitude"}
    return GridGeometry(
        sizes={names[dim]: size for dim, size in _sizes(message).items()},
        variables={
            "longitude": _cf_variable(("longitude",), lon, LONGITUDE),
            "latitude": _cf_variable(("latitude",), _latitude_axis(message), LATITUDE),
        },
        lon_name="longitude",
        lat_name="latitude",
    )


def _projected_geometry(message: GribMessage, mapping: GridMapping) -> GridGeometry:
    """Build the geometry of a projected or rotated grid, with the location of every point."""
    sizes = _sizes(message)
    crs = crs_from_grid_mapping(mapping)
    projection = GridProjection(crs)
    is_rotated = crs.is_geographic
    if is_rotated:
        x, y = _longitude_axis(message), _latitude_axis(message)
        x -= 360 * (x.mean() > 180)  # Rotated longitudes are customarily centred on 0.
    else:
        x, y = _projection_axes(message, projection)
    lon, lat = projection.invert(
        *np.meshgrid(x, y, indexing="ij" if next(iter(sizes)) == "x" else "xy")
    )
    # In a DataFrame, each grid point gets a name that is made from its coordinates. The range of
    # longitudes and the rounding follow ecCodes, so that the names are the same as when the file is
    # opened with cfgrib, the GRIB reader for xarray.
    if is_rotated:
        lon, lat = np.rint(1e6 * np.array([lon, lat]), dtype=np.float32).astype(float) / 1e6
        standard_names, unit = ("grid_longitude", "grid_latitude"), "degrees"
    else:
        lon, lat = lon.round(_DECIMALS) % 360, lat.round(_DECIMALS)
        standard_names, unit = ("projection_x_coordinate", "projection_y_coordinate"), "m"

    variables = _location_variables(tuple(sizes), lon, lat)
    variables["crs"] = _cf_variable((), np.array(0, "i4"), {**mapping, **crs.to_cf()})
    for dim, axis, standard_name in zip("xy", (x, y), standard_names, strict=True):
        attributes = {"standard_name": standard_name, "units": unit, "axis": dim.upper()}
        variables[dim] = _cf_variable((dim,), axis, attributes)
    return GridGeometry(
        sizes=sizes,
        variables=variables,
        lon_name="longitude",
        lat_name="latitude",
        x_name="x",
        y_name="y",
        mapping_name="crs",
    )


def _has_complete_rows(message: GribMessage) -> bool:
    """Return whether each row of a reduced grid goes all the way round the globe."""
    row_lengths = np.atleast_1d(message["pl"])  # This key lists the number of points in each row.
    direction, _ = _scanning_directions(message)
    width = direction * (
        message["longitudeOfLastGridPointInDegrees"] - message["longitudeOfFirstGridPointInDegrees"]
    )
    gap_in_grid_spacings = (360 - width % 360) * row_lengths.max() / 360
    return row_lengths.sum() == message["numberOfPoints"] and round(gap_in_grid_spacings) == 1


def _reduced_gaussian_geometry(message: GribMessage, rotation: GridMapping | None) -> GridGeometry:
    """Build the geometry of a reduced Gaussian grid whose rows go all the way round the globe.

    `rotation` is the grid mapping of its rotated pole, if it has one.
    """
    row_lengths = np.atleast_1d(message["pl"])
    direction, _ = _scanning_directions(message)
    offsets = np.concatenate([np.arange(length) * 360 / length for length in row_lengths])
    lon = (message["longitudeOfFirstGridPointInDegrees"] + direction * offsets) % 360
    lat = np.repeat(_latitude_axis(message), row_lengths)
    if rotation:
        lon, lat = GridProjection(crs_from_grid_mapping(rotation)).invert(lon, lat)
    return GridGeometry(
        sizes={"values": len(lon)},
        variables=_location_variables(("values",), lon, lat),
        lon_name="longitude",
        lat_name="latitude",
        # This is used to find the compass directions of the rows, and is not written to files.
        axis_mapping=rotation,
    )


def _geometry_from_eccodes(message: GribMessage) -> GridGeometry:
    """Build the geometry of any other grid, such as a satellite view, from ecCodes' coordinates."""
    grid_type = message["gridType"]
    if "stretched" in grid_type or "rotated" in grid_type:
        raise _unsupported_grid(message, "ecCodes does not locate its points correctly")
    if grid_type == "reduced_gg" and message["scanningMode"]:
        raise _unsupported_grid(message, "it is regional and does not start in the north-west")
    if grid_type == "reduced_ll" and message["iScansNegatively"]:
        raise _unsupported_grid(message, "its rows differ in length and run westward")
    if (longitudes := message.get("longitudes")) is None:
        raise _unsupported_grid(message, "ecCodes cannot locate its points")
    lon, lat = np.atleast_1d(longitudes, message["latitudes"])
    has_equal_rows = message.get("Nx", 0) * message.get("Ny", 0) == len(lon)
    sizes = _sizes(message) if has_equal_rows else {"values": len(lon)}
    lon, lat = lon.reshape(*sizes.values()), lat.reshape(*sizes.values())
    return GridGeometry(
        sizes=sizes,
        variables=_location_variables(tuple(sizes), lon, lat),
        lon_name="longitude",
        lat_name="latitude",
    )


def _location_variables(
    dims: tuple[str, ...], lon: np.ndarray, lat: np.ndarray
) -> dict[str, "Variable"]:
    """Return the variables `longitude` and `latitude`, which have one value per grid point."""
    return {
        "longitude": _cf_variable(dims, lon, LONGITUDE),
        "latitude": _cf_variable(dims, lat, LATITUDE),
    }


def _cf_variable(dims: tuple[str, ...], values: np.ndarray, attributes: Mapping) -> "Variable":
    """Return an xarray variable without a fill value, which CF does not allow for coordinates."""
    import xarray

    return xarray.Variable(dims, values, dict(attributes), {"_FillValue": None})
