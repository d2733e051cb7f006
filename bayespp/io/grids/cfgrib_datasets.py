"""Use the GRIB keys that cfgrib keeps in the attributes of an xarray Dataset.

cfgrib gives the longitude and latitude of each grid point, but no projection. It copies some keys
of ecCodes to attributes such as `GRIB_gridType`, from which part of that information is recovered.
"""

from typing import TYPE_CHECKING

from bayespp.errors import warn
from bayespp.io.grids.grib_projections import GribMessage, grib_grid_mapping
from bayespp.io.grids.projection import GridMapping

if TYPE_CHECKING:
    from xarray import Variable

# cfgrib does not keep the shape of the Earth, which hardly affects the directions of the axes.
_ANY_SPHERE = {"earthIsOblate": 0, "radius": 6_371_229.0}


def cfgrib_keys(variable: "Variable") -> GribMessage:
    """Return the ecCodes keys in the attributes of a variable, without their prefix."""
    return {
        key.removeprefix("GRIB_"): value
        for key, value in variable.attrs.items()
        if str(key).startswith("GRIB_")
    }


def axis_mapping_from_cfgrib(variable: "Variable") -> GridMapping | None:
    """Return a CF grid mapping with the axes of a variable's grid, or None if that is unknown.

    By default, cfgrib keeps the necessary keys only for Lambert conformal and rotated grids.
    """
    try:
        return grib_grid_mapping({**cfgrib_keys(variable), **_ANY_SPHERE})
    except KeyError:
        return None


def _is_misplaced(keys: GribMessage) -> bool:
    """Return whether cfgrib gives wrong coordinates to the grid that has these keys."""
    grid_type = keys.get("gridType")
    is_rotation_ignored = grid_type == "rotated_gg" or keys.get("angleOfRotationInDegrees")
    if keys.get("jPointsAreConsecutive") or is_rotation_ignored:
        return True
    if grid_type in ("lambert", "polar_stereographic", "mercator"):
        # These are always located as if they started in the south-west.
        return bool(keys.get("iScansNegatively") or not keys.get("jScansPositively", 1))
    if grid_type in ("regular_ll", "regular_gg"):
        # The longitudes are sorted, but the values are not. That is wrong if the rows run westward,
        # or if only their last point lies beyond 360 degrees, because ecCodes then wraps that one.
        first, last = (
            keys.get(f"longitudeOf{end}GridPointInDegrees", 0) for end in ("First", "Last")
        )
        is_last_wrapped = 0 < last <= keys.get("iDirectionIncrementInDegrees", 0) and first > last
        return bool(keys.get("iScansNegatively") or is_last_wrapped)
    return False


def warn_if_misplaced_by_cfgrib(variable: "Variable") -> None:
    """Warn if a variable comes from a grid whose scanning mode or rotation cfgrib ignores."""
    keys = cfgrib_keys(variable)
    if _is_misplaced(keys):
        warn(
            f"The Dataset comes from a GRIB grid of type `{keys.get('gridType')}`, whose points "
            "are stored in a way for which cfgrib gives wrong coordinates. Pass the path of the "
            "GRIB file instead of the Dataset.",
            code="cfgrib_wrong_coordinates",
        )
