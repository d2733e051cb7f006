"""Translate the map projection in the metadata of a GRIB message to a CF grid mapping.

A message is one record of a GRIB file. The library ecCodes presents its metadata as named values,
which it calls keys. Those used here come from the grid definition templates of the World
Meteorological Organization's Manual on Codes. A grid mapping is the set of attributes that defines
a projection in appendix F of the Climate and Forecast (CF) conventions.

ecCodes describes some projections in its key `projString`. That key is not used, because it lacks
several types of grid, and gives the wrong scale to a GRIB 1 grid that is centred on the South Pole.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.projection import GridMapping, GridProjection, crs_from_grid_mapping

GribMessage = Mapping[str, Any]  # A cfgrib message, which maps ecCodes keys to their values.

# All the shapes of the Earth in GRIB 2 code table 3.2 have semi-axes in this range, in metres. A
# value outside it was left missing, or was given in the wrong unit.
_PLAUSIBLE_EARTH_AXES = (6.3e6, 6.4e6)


def grib_grid_mapping(message: GribMessage) -> GridMapping | None:
    """Return the grid mapping of a projected or rotated grid, or None for any other grid."""
    # A type that ends in "_lam" has the same projection as the type without that suffix. It only
    # adds the size of the border in which a limited-area weather model is coupled to a larger one.
    translate = _TRANSLATORS.get(str(message.get("gridType")).removesuffix("_lam"))
    return translate(message) if translate else None


def _earth_axes(message: GribMessage) -> dict[str, float]:
    """Return the attributes that give the shape of the Earth."""
    if message.get("earthIsOblate"):
        axes = message.get("earthMajorAxisInMetres", 0), message.get("earthMinorAxisInMetres", 0)
    else:
        axes = message["radius"], message["radius"]
    low, high = _PLAUSIBLE_EARTH_AXES
    if not all(low < axis < high for axis in axes):
        raise DataError(
            f"The GRIB file gives the Earth a radius of {axes[0]:g} m, so its projected points "
            "cannot be located. Set the key `shapeOfTheEarth` to the shape that the weather model "
            "uses, for example with the ecCodes command `grib_set`."
        )
    return {"semi_major_axis": float(axes[0]), "semi_minor_axis": float(axes[1])}


def _rotated_pole(message: GribMessage) -> GridMapping:
    """Return the grid mapping of a longitude-latitude grid whose poles have been moved."""
    # GRIB gives the southern pole of the grid, and an angle by which the grid is then turned
    # eastward about its own axis (see the notes of template 3.1). CF gives the northern pole, and
    # the rotated longitude of the true North Pole.
    return {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
        "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        "north_pole_grid_longitude": 0.0 - message.get("angleOfRotationInDegrees", 0.0),
    }


def _lambert_conformal(message: GribMessage) -> GridMapping:
    # In GRIB, LoV is the meridian that is parallel to the y axis, and LaD is the latitude at which
    # the grid spacing is given. The cone intersects the Earth at the latitudes Latin1 and Latin2.
    return {
        "grid_mapping_name": "lambert_conformal_conic",
        "longitude_of_central_meridian": message["LoVInDegrees"],
        "latitude_of_projection_origin": message["LaDInDegrees"],
        "standard_parallel": (message["Latin1InDegrees"], message["Latin2InDegrees"]),
        **_earth_axes(message),
    }


def _albers(message: GribMessage) -> GridMapping:
    return {**_lambert_conformal(message), "grid_mapping_name": "albers_conical_equal_area"}


def _polar_stereographic(message: GribMessage) -> GridMapping:
    # The South Pole is marked by a flag, or by the sign of the latitude, or by both.
    is_southern = message["southPoleOnProjectionPlane"] or message["LaDInDegrees"] < 0
    sign = -1.0 if is_southern else 1.0
    return {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": message["orientationOfTheGridInDegrees"],
        "latitude_of_projection_origin": sign * 90,
        "standard_parallel": sign * abs(message["LaDInDegrees"]),
        **_earth_axes(message),
    }


def _mercator(message: GribMessage) -> GridMapping:
    """Return the Mercator projection, with a central meridian that keeps x continuous."""
    mapping = {
        "grid_mapping_name": "mercator",
        "longitude_of_projection_origin": 0.0,
        "standard_parallel": message["LaDInDegrees"],
        **_earth_axes(message),
    }
    # GRIB gives no central meridian. The x coordinate jumps at the meridian opposite the central
    # one, so Greenwich is used unless the grid crosses 180°. In that case the grid's middle is
    # used. Projecting the point at 1° E on the equator gives the metres of x per degree of
    # longitude.
    metres_per_degree, _ = GridProjection(crs_from_grid_mapping(mapping)).transform(
        *np.array([1.0, 0.0])
    )
    # `DiInMetres` is the grid spacing along x, and `Nx` is the number of points along x. The flag
    # `iScansNegatively` is set if they run from east to west.
    half_width = message["DiInMetres"] * (message["Nx"] - 1) / metres_per_degree / 2
    direction = -1 if message["iScansNegatively"] else 1
    middle = message["longitudeOfFirstGridPointInDegrees"] + direction * half_width
    middle = (middle + 180) % 360 - 180
    if abs(middle) + half_width >= 180:
        mapping["longitude_of_projection_origin"] = middle
    return mapping


def _transverse_mercator(message: GribMessage) -> GridMapping:
    return {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": message["longitudeOfReferencePointInDegrees"],
        "latitude_of_projection_origin": message["latitudeOfReferencePointInDegrees"],
        "scale_factor_at_central_meridian": message["scaleFactorAtReferencePoint"],
        "false_easting": message["XRInMetres"],
        "false_northing": message["YRInMetres"],
        **_earth_axes(message),
    }


def _lambert_azimuthal(message: GribMessage) -> GridMapping:
    return {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": message["centralLongitudeInDegrees"],
        "latitude_of_projection_origin": message["standardParallelInDegrees"],
        **_earth_axes(message),
    }


# This gives the function that translates each value of the ecCodes key `gridType`.
_TRANSLATORS = {
    "rotated_ll": _rotated_pole,
    "rotated_gg": _rotated_pole,
    "reduced_rotated_gg": _rotated_pole,
    "lambert": _lambert_conformal,
    "albers": _albers,
    "polar_stereographic": _polar_stereographic,
    "mercator": _mercator,
    "transverse_mercator": _transverse_mercator,
    "lambert_azimuthal_equal_area": _lambert_azimuthal,
}
