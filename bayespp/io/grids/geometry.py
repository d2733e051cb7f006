"""The geometry of a grid: its dimensions, and the location of each of its points.

The readers of GRIB and of CF (Climate and Forecast conventions) files both produce a
`GridGeometry`. It is used to compare grids, to interpolate to stations, and to give a forecast file
the same coordinates as the input files.

Two terms come from CF. A *grid mapping* is a variable whose attributes define a map projection. The
*cell bounds* of a coordinate are its values at the edges of the area around each grid point.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.errors import BayesppError, DataError
from bayespp.io.cf.coordinates import RANGE_ATTRIBUTES
from bayespp.io.grids.projection import (
    GridMapping,
    GridProjection,
    import_pyproj,
    offsets_in_axis_units,
)
from bayespp.table.normalize import restore_decimals
from bayespp.table.places import place_names

if TYPE_CHECKING:
    from xarray import Variable

# Points that are closer than this fraction of the Earth's radius (100 m) count as the same point.
# GRIB 1 rounds coordinates to thousandths of a degree, which is about that distance.
_SAME_POINT_DISTANCE = 1.6e-5
_COMPARED_POINTS = 101  # Two grids are compared at this many evenly spaced point indices.


class LonLat(NamedTuple):
    """The longitudes and latitudes of some locations, in degrees, as two arrays of one shape."""

    lon: np.ndarray
    lat: np.ndarray

    def take(self, indices: np.ndarray | slice) -> "LonLat":
        """Return the locations at the given indices."""
        return LonLat(self.lon[indices], self.lat[indices])

    @property
    def unit_vectors(self) -> np.ndarray:
        """Return the Cartesian coordinates on the unit sphere, along a new last axis of size 3."""
        lon, lat = np.radians(self.lon), np.radians(self.lat)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridGeometry:
    """The dimensions and the horizontal coordinates of a grid.

    A point is identified by its index in the flattened (row-major) form of an array that holds one
    value per grid point. A grid has longitudes and latitudes, or the axes of a map projection, or
    both. Each attribute that ends in `_name` is a key of `variables`, or is empty if the grid has
    no such variable.

    Attributes:
        sizes: the size of each horizontal dimension, in the order of storage. A reduced grid (whose
            rows differ in length) or an unstructured grid has one dimension, and any other grid has
            two.
        variables: the coordinates, their cell bounds and the grid mapping, as xarray variables.
        lon_name: the name of the longitude.
        lat_name: the name of the latitude.
        x_name: the name of the projection's x axis.
        y_name: the name of the projection's y axis.
        mapping_name: the name of the CF grid mapping, whose attributes define the projection.
        axis_mapping: for a grid from GRIB that has no coordinates x and y, the attributes of a grid
            mapping from which the compass directions of its rows and columns can be computed, or
            None. It is not written to output files.
    """

    sizes: Mapping[str, int]
    variables: Mapping[str, "Variable"]
    lon_name: str = ""
    lat_name: str = ""
    x_name: str = ""
    y_name: str = ""
    mapping_name: str = ""
    axis_mapping: GridMapping | None = None

    def __len__(self) -> int:
        """Return the number of grid points."""
        return math.prod(self.shape)

    def __str__(self) -> str:
        """Describe the grid by its shape and first point, as in "3 × 4 points from 52N 1W"."""
        # `place_names` formats each pair of a longitude and a latitude as text, such as "52N 1W".
        (first_point,) = place_names(*self.locations(np.zeros(1, dtype=int)))
        return f"{' × '.join(map(str, self.shape))} points from {first_point}"

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of an array that holds one value per grid point."""
        return tuple(self.sizes.values())

    def has_same_points(self, other: "GridGeometry") -> bool:
        """Return whether two grids have the same points in the same order, up to rounding.

        Only the shapes and a sample of the points are compared.
        """
        if self is other:
            return True
        if self.shape != other.shape:
            return False
        distances = np.linalg.norm(self._sampled_vectors - other._sampled_vectors, axis=-1)
        return bool(distances.max() <= self._distance_tolerance)

    @cached_property
    def _sampled_vectors(self) -> np.ndarray:
        """Return the unit vectors of a sample of points, and of the point that follows each.

        The shape is (2, sampled points, 3). The successor of each sampled point is included because
        the sample alone may lie on the diagonal of a square grid, and would then not distinguish
        the grid from its transpose. Missing coordinates become zeros.
        """
        points = np.linspace(0, len(self) - 1, _COMPARED_POINTS).astype(int)
        pairs = np.stack([points, (points + 1) % len(self)])
        return np.nan_to_num(self.locations(pairs).unit_vectors)

    @cached_property
    def _distance_tolerance(self) -> float:
        """Return the distance on the unit sphere within which two points count as the same.

        It is at most a quarter of the grid spacing, so that a very fine grid is not confused with
        a shifted copy of itself.
        """
        points, following_points = self._sampled_vectors
        spacings = np.linalg.norm(following_points - points, axis=-1)
        spacings = spacings[spacings > 1e-9]  # All the points of a row at a pole coincide.
        if not len(spacings):
            return _SAME_POINT_DISTANCE
        return min(_SAME_POINT_DISTANCE, float(np.median(spacings)) / 4)

    @cached_property
    def coordinate_values(self) -> dict[str, np.ndarray]:
        """Return the values of each coordinate by its name, as float64.

        `restore_decimals` removes the rounding error of single precision, so that a value that was
        stored as the float32 0.1 becomes 0.1 rather than 0.10000000149.
        """
        names = filter(None, (self.lon_name, self.lat_name, self.x_name, self.y_name))
        return {name: restore_decimals(self.variables[name].values.astype(float)) for name in names}

    def coordinate_at(self, name: str, points: np.ndarray) -> np.ndarray:
        """Return the values of the coordinate `name` at an array of point indices."""
        index_by_dim = dict(zip(self.sizes, np.unravel_index(points, self.shape), strict=True))
        index = tuple(index_by_dim[str(dim)] for dim in self.variables[name].dims)
        return self.coordinate_values[name][index]

    def locations(self, points: np.ndarray) -> LonLat:
        """Return the longitudes and latitudes at an array of point indices.

        If the grid does not store them, they are computed by inverting the projection, and are
        NaN where the inverse is not defined.
        """
        if self.lon_name:
            lon = self.coordinate_at(self.lon_name, points)
            lat = self.coordinate_at(self.lat_name, points)
            return LonLat(lon, lat)
        x = self.coordinate_at(self.x_name, points)
        y = self.coordinate_at(self.y_name, points)
        return LonLat(*self.projection.invert(x, y))

    @cached_property
    def projection(self) -> GridProjection:
        """Return the transformation from longitude and latitude to the grid's x and y.

        A `DataError` is raised if the grid mapping does not define a valid projection.
        """
        with self.report_invalid_mapping():
            return GridProjection.from_grid_mapping(
                self.variables[self.mapping_name].attrs,
                self.variables[self.x_name],
                self.variables[self.y_name],
            )

    @contextlib.contextmanager
    def report_invalid_mapping(self) -> Iterator[None]:
        """Turn the errors of reading the grid mapping in the `with` block into a `DataError`."""
        pyproj = import_pyproj()
        try:
            yield
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
            raise DataError(
                f"The projection in the grid mapping `{self.mapping_name}` cannot be read "
                f"({error}). Correct its attributes, or add the coordinates `lat` and `lon` of "
                "every grid point."
            ) from error

    def output_variables(self) -> dict[str, "Variable"]:
        """Return the `variables` in the form that the CF conventions require of a written file.

        A one-dimensional coordinate of longitudes that jumps by 360 degrees is made monotonic (CF
        section 1.3), together with its cell bounds. The false easting and northing, which are the
        constants that the projection adds to x and y, are converted to the units of those axes.
        """
        variables = dict(self.variables)
        is_x_in_degrees = self.x_name and (
            str(variables[self.x_name].attrs.get("units")).lower().startswith("deg")
            or variables[self.x_name].attrs.get("standard_name") == "grid_longitude"
        )
        for name in self.lon_name, self.x_name if is_x_in_degrees else "":
            if name and variables[name].ndim == 1 and len(self.shape) == 2:
                variables |= _unwrap_longitudes(variables, name)
        if self.x_name:
            mapping, x, y = (variables[n] for n in (self.mapping_name, self.x_name, self.y_name))
            # A grid mapping that cannot be read is copied as it is.
            with contextlib.suppress(BayesppError), self.report_invalid_mapping():
                offsets = offsets_in_axis_units(mapping.attrs, x, y)
                variables[self.mapping_name] = mapping.copy()
                variables[self.mapping_name].attrs |= offsets
        return variables


def _unwrap_longitudes(variables: Mapping[str, "Variable"], name: str) -> dict[str, "Variable"]:
    """Shift the axis `name` and its cell bounds by multiples of 360°, to make it monotonic.

    For example, 350, 355, 0, 5 becomes -10, -5, 0, 5, and 170, 180, -170 becomes 170, 180, 190.
    The result holds the changed variables, of which there are none if the axis is monotonic
    already.
    """
    axis = variables[name]
    lon = restore_decimals(axis.values.astype(float))
    differences = np.diff(lon)
    if (differences > 0).all() or (differences < 0).all():
        return {}
    lon = np.unwrap(lon, period=360)
    if lon.max() >= 360 and lon.min() >= 180:
        lon -= 360
    elif lon.min() < -180:
        lon += 360
    changed = {name: axis.copy(data=lon.round(10))}
    if bounds_name := axis.attrs.get("bounds"):
        bounds = variables[bounds_name].transpose(*axis.dims, ...)
        values = restore_decimals(bounds.values.astype(float))
        values = values + 360 * np.rint((lon[:, None] - values) / 360)
        changed[bounds_name] = bounds.copy(data=values.round(10))
    # The attributes `valid_range`, `valid_min`, `valid_max` and `actual_range` may be wrong for the
    # shifted values.
    for variable in changed.values():
        for key in RANGE_ATTRIBUTES:
            variable.attrs.pop(key, None)
    return changed
