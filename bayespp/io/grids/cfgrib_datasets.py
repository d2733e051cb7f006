"""Use the GRIB keys that cfgrib keeps in the attributes of an xarray Dataset.

cfgrib is the package that opens GRIB files as xarray Datasets, by means of the library ecCodes. A
key is ecCodes's term for a named item of a GRIB message's metadata, such as `gridType`.

cfgrib gives the longitude and latitude of each grid point, but no map projection. It copies some
keys to attributes such as `GRIB_gridType`, from which the projection is recovered well enough to
give the directions of the grid's axes.
"""

from typing import TYPE_CHECKING

from bayespp.errors import warn
from bayespp.io.grids.grib_projections import GribMessage, grib_grid_mapping
from bayespp.io.grids.projection import GridMapping

if TYPE_CHECKING:
    from xarray import Variable

# cfgrib does not copy the keys for the shape of the Earth. That shape hardly affects the directions
# of a grid's axes, so a sphere is assumed.
_SPHERICAL_EARTH_KEYS = {"earthIsOblate": 0, "radius": 6_371_229.0}


def cfgrib_keys(variable: "Variable") -> GribMessage:
    """Return the ecCodes keys in the attributes of a variable, without their prefix."""
    return {
        key.removeprefix("GRIB_"): value
        for key, value in variable.attrs.items()
        if str(key).startswith("GRIB_")
    }


def axis_mapping_from_cfgrib(variable: "Variable") -> GridMapping | None:
    """Return a map projection that gives the directions of the x and y axes of a variable's grid.

    The result is a grid mapping, which is the dictionary of attributes that describes a projection
    in the Climate and Forecast (CF) conventions. It is None if a necessary key is missing. By
    default, cfgrib copies all the necessary keys only for Lambert conformal and rotated-pole grids.
    """
    try:
        return grib_grid_mapping({**cfgrib_keys(variable), **_SPHERICAL_EARTH_KEYS})
    except KeyError:
        return None


def _has_wrong_coordinates(keys: GribMessage) -> bool:
    """Return whether cfgrib gives wrong coordinates to the grid that has these keys.

    That happens if it ignores the rotation of the grid, or the order in which points are stored.
    """
    # In the names of keys, i runs along a row of the grid (x), and j along a column (y). In the
    # names of grid types, "ll" is a latitude-longitude grid and "gg" is a Gaussian grid.
    grid_type = keys.get("gridType")
    is_rotation_ignored = grid_type == "rotated_gg" or keys.get("angleOfRotationInDegrees")
    if keys.get("jPointsAreConsecutive") or is_rotation_ignored:
        return True
    if grid_type in ("lambert", "polar_stereographic", "mercator"):
        # cfgrib's coordinates for these grids always assume that the first point is in the
        # south-west.
        return bool(keys.get("iScansNegatively") or not keys.get("jScansPositively", 1))
    if grid_type in ("regular_ll", "regular_gg"):
        # cfgrib sorts the longitudes, but does not reorder the data values to match. That is wrong
        # if the rows run westward, or if only their last point lies beyond 360 degrees, because
        # ecCodes then subtracts 360 from that longitude alone.
        first, last = (
            keys.get(f"longitudeOf{end}GridPointInDegrees", 0) for end in ("First", "Last")
        )
        is_last_wrapped = 0 < last <= keys.get("iDirectionIncrementInDegrees", 0) and first > last
        return bool(keys.get("iScansNegatively") or is_last_wrapped)
    return False


def warn_if_misplaced_by_cfgrib(variable: "Variable") -> None:
    """Warn if cfgrib has given wrong longitudes or latitudes to a variable's grid points."""
    keys = cfgrib_keys(variable)
    if _has_wrong_coordinates(keys):
        warn(
            f"The Dataset comes from a GRIB grid of type `{keys.get('gridType')}`, whose points "
            "are stored in a way for which cfgrib gives wrong coordinates. Pass the path of the "
            "GRIB file instead of the Dataset.",
            code="cfgrib_wrong_coordinates",
        )
