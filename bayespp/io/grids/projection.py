"""Convert between longitude and latitude and the x and y axes of a projected or rotated grid.

The calculations are done by pyproj. This module adds the units of the grid's axes, which pyproj
lacks. `crs_from_grid_mapping` also corrects the cases in which `pyproj.CRS.from_cf` departs from
the Climate and Forecast (CF) conventions. A grid mapping is the set of CF attributes that defines a
projection, and a CRS (coordinate reference system) is pyproj's form of the same information.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespp.errors import DataError
from bayespp.io.cf.coordinates import is_in_radians
from bayespp.runtime import import_optional
from bayespp.table.units import convert_units, is_convertible

if TYPE_CHECKING:
    from pyproj import CRS
    from xarray import Variable

GridMapping = Mapping[str, Any]  # The attributes are strings, numbers or arrays of numbers.

# Either attribute defines the whole CRS in the standard format called well-known text (WKT).
_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")
_OFFSET_ATTRIBUTES = ("false_easting", "false_northing")
# Versions of CF differ in which of these names a projection uses. pyproj reads only one of them,
# and silently uses a default if that one is absent.
_SYNONYMOUS_ATTRIBUTES = (
    (
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
        "straight_vertical_longitude_from_pole",
    ),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)
_CONIC_PROJECTIONS = ("lambert_conformal_conic", "albers_conical_equal_area")
# The direction of north is measured between two points this many degrees of latitude (about 100 m)
# to the north and south of a location. That is short enough to ignore curvature, and long enough to
# ignore rounding.
_MERIDIAN_STEP = 1e-3


def import_pyproj() -> ModuleType:
    """Import pyproj, or raise an error that explains that projected and rotated grids need it."""
    return import_optional("pyproj", purpose="A projected or rotated grid")


class GridProjection:
    """The transformation between longitude and latitude, in degrees, and a grid's x and y.

    Args:
        crs: the coordinate reference system. It is geographic, which means that its x and y are
            angles, if the grid has a rotated pole.
        axis_units: the lengths of one unit of the grid's x and y, in the unit of `crs`.
        middle_x: the middle of the grid's x axis. Rotated longitudes are returned within 180
            degrees of it.
    """

    def __init__(
        self, crs: "CRS", axis_units: tuple[float, float] = (1.0, 1.0), middle_x: float = 0.0
    ) -> None:
        """Prepare the transformations between `crs` and geographic coordinates."""
        pyproj = import_pyproj()
        # A rotated-pole system is itself geographic, and its `source_crs` is the unrotated one.
        geographic = crs.source_crs or crs.geodetic_crs
        # Some national grids measure longitude from Paris or Rome instead of Greenwich.
        if geographic.prime_meridian.longitude:
            earth = geographic.ellipsoid
            geographic = pyproj.CRS(
                proj="longlat", a=earth.semi_major_metre, b=earth.semi_minor_metre
            )
        self.target_crs = crs
        self._axis_units = axis_units
        self._middle_x = middle_x
        self._transformer = pyproj.Transformer.from_crs(geographic, crs, always_xy=True)

    @classmethod
    def from_grid_mapping(
        cls, mapping: GridMapping, x: "Variable", y: "Variable"
    ) -> "GridProjection":
        """Build the projection of a CF grid mapping for the axes `x` and `y`, in their units."""
        axes_in_metres = _metres_per_unit(x, mapping), _metres_per_unit(y, mapping)
        crs = crs_from_grid_mapping(mapping, axes_in_metres)
        if crs.is_geographic:
            return cls(crs, middle_x=float(x.values.min() + x.values.max()) / 2)
        crs_unit = crs.axis_info[0].unit_conversion_factor  # This is its length in metres.
        x_unit, y_unit = ((metres or crs_unit) / crs_unit for metres in axes_in_metres)
        return cls(crs, (x_unit, y_unit))

    def transform(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of some locations."""
        x, y = self._transformer.transform(lon, lat)
        if self.target_crs.is_geographic:
            x = x + 360 * np.round((self._middle_x - x) / 360)
        return x / self._axis_units[0], y / self._axis_units[1]

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitudes and latitudes of some points, or NaN where they are undefined."""
        x, y = x * self._axis_units[0], y * self._axis_units[1]
        degrees = np.array(self._transformer.transform(x, y, direction="INVERSE"))
        lon, lat = np.where(np.isfinite(degrees), degrees, np.nan)
        return lon, lat

    @np.errstate(invalid="ignore")  # A location outside the projection gives NaN.
    def x_axis_angles(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the angle from east to the x axis at some locations, in radians anticlockwise.

        It equals the angle clockwise from the y axis to north, which is measured by projecting a
        short piece of the meridian. In a projection that does not preserve angles, such as an
        equal-area one, the two are only nearly equal.
        """
        north = self._transformer.transform(lon, np.minimum(lat + _MERIDIAN_STEP, 90))
        south = self._transformer.transform(lon, np.maximum(lat - _MERIDIAN_STEP, -90))
        dx, dy = np.subtract(north, south)
        if self.target_crs.is_geographic:  # A degree of rotated longitude is cos(y) degrees long.
            dx = ((dx + 180) % 360 - 180) * np.cos(np.radians((north[1] + south[1]) / 2))
        return np.arctan2(dx, dy)


def _metres_per_unit(axis: "Variable", mapping: GridMapping) -> float | None:
    """Return the length of an axis's unit in metres, or None if it has no unit or is in degrees."""
    unit = str(axis.attrs.get("units", "")).strip()
    is_geographic = str(mapping.get("grid_mapping_name")).endswith("latitude_longitude")
    if not unit or is_geographic or unit.lower().startswith("deg"):
        return None
    if is_in_radians(axis):  # The axes of a geostationary satellite are its scanning angles.
        return float(mapping["perspective_point_height"])
    if not is_convertible(unit, "m"):
        raise DataError(
            f"The projection axis `{axis.dims[0]}` has the unit {unit!r}, which is not a known "
            "unit of length. Set its attribute `units` to one such as 'm' or 'km'."
        )
    return convert_units(np.ones(1), unit, wanted="m", name=str(axis.dims[0])).item()


def crs_from_grid_mapping(
    mapping: GridMapping, axes_in_metres: tuple[float | None, float | None] = (None, None)
) -> "CRS":
    """Return the horizontal coordinate reference system that a CF grid mapping defines.

    A WKT definition takes precedence over the other attributes, and has its own unit of length.
    Without one, the system is in metres.

    Args:
        mapping: the attributes of the grid mapping.
        axes_in_metres: the length in metres of one unit of x and of y, or None for 1 m. CF gives
            the false easting and northing in these units (appendix F, table F.1).
    """
    attributes = dict(mapping)
    for name, metres in zip(_OFFSET_ATTRIBUTES, axes_in_metres, strict=True):
        attributes[name] = float(np.ravel(mapping.get(name, 0))[0]) * (metres or 1)
    for synonyms in _SYNONYMOUS_ATTRIBUTES:
        for name in mapping.keys() & set(synonyms):
            attributes = dict.fromkeys(synonyms, mapping[name]) | attributes

    projection, parallel = mapping.get("grid_mapping_name"), mapping.get("standard_parallel")
    if parallel is not None and np.size(parallel) == 1 and "," not in str(parallel):
        parallel = float(np.ravel(parallel)[0])
        origin = float(attributes.setdefault("latitude_of_projection_origin", parallel))
        if projection in _CONIC_PROJECTIONS:
            # Given one standard parallel, pyproj would ignore the latitude of the origin, or add
            # the equator as the second standard parallel.
            attributes["standard_parallel"] = parallel, parallel
        elif projection == "polar_stereographic":
            # pyproj would take the hemisphere from the parallel, which often lacks its sign.
            attributes["standard_parallel"] = -abs(parallel) if origin < 0 else parallel
    if "semi_major_axis" in mapping and "semi_minor_axis" not in mapping:
        attributes.setdefault("inverse_flattening", 0.0)  # The Earth is then a sphere.
    if "prime_meridian_name" not in mapping:
        # pyproj would otherwise search its database for Greenwich, which takes 0.3 seconds.
        attributes.setdefault("longitude_of_prime_meridian", 0.0)

    crs = import_pyproj().CRS.from_cf(attributes)
    # A compound CRS adds a vertical coordinate, and a bound CRS adds a shift to another datum.
    # Neither affects the projection itself.
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return crs.source_crs if crs.is_bound else crs


def offsets_in_axis_units(mapping: GridMapping, x: "Variable", y: "Variable") -> dict[str, float]:
    """Return the false easting and northing of a grid mapping's WKT, in the units of the axes.

    A grid mapping that has both WKT and the attributes `false_easting` and `false_northing` often
    gives these in the unit of the WKT, although CF requires that of the axes. The result is empty
    if the grid mapping has no WKT, or neither of those attributes.
    """
    if not mapping.keys() & set(_WKT_ATTRIBUTES) or not mapping.keys() & set(_OFFSET_ATTRIBUTES):
        return {}
    projection = GridProjection.from_grid_mapping(mapping, x, y)
    offsets = projection.target_crs.to_cf()
    return {
        name: offsets[name] / unit
        for name, unit in zip(_OFFSET_ATTRIBUTES, projection._axis_units, strict=True)
        if name in offsets
    }
