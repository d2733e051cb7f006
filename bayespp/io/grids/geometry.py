"""The geometry of a grid: its dimensions, and the location of each of its points.

The readers of GRIB and of CF (Climate and Forecast conventions) files both produce a
`GridGeometry`. It is used to compare grids, to interpolate to stations, and to give a written
forecast the same coordinates as its input.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.runtime import import_optional
from bayespp.table.normalize import restore_decimals
from bayespp.table.places import place_names
from bayespp.table.units import convert_units, is_convertible

if TYPE_CHECKING:
    from pyproj import CRS, Transformer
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

    A point is identified by its index in the flattened (row-major) array of a field, which holds
    one value per grid point. A grid has longitudes and latitudes, or the axes of a map projection,
    or both. Each attribute that ends in `_name` is a key of `variables`, or is empty if the grid
    has no such variable.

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
    """

    sizes: Mapping[str, int]
    variables: Mapping[str, "Variable"]
    lon_name: str = ""
    lat_name: str = ""
    x_name: str = ""
    y_name: str = ""
    mapping_name: str = ""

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
        """Return the shape of one field on this grid."""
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
        stored as the float32 0.1 becomes 0.1 rather than 0.10000000149. Projection axes that have a
        unit of length are converted to metres.
        """
        names = filter(None, (self.lon_name, self.lat_name, self.x_name, self.y_name))
        values = {
            name: restore_decimals(self.variables[name].values.astype(float)) for name in names
        }
        for name in filter(None, (self.x_name, self.y_name)):
            unit = str(self.variables[name].attrs.get("units", ""))
            if is_convertible(unit, "m"):
                # `wanted` is the unit to convert to, and `name` identifies the variable.
                values[name] = convert_units(values[name], unit, wanted="m", name=name)
        return values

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
        degrees = np.array(self.projection.transform(x, y, direction="INVERSE"))
        return LonLat(*np.where(np.isfinite(degrees), degrees, np.nan))

    @cached_property
    def projection(self) -> "Transformer":
        """Return the transformation from longitude and latitude to the grid's x and y.

        A `DataError` is raised if the grid mapping does not define a valid projection.
        """
        # If pyproj is not installed, the error message says that `purpose` needs it.
        pyproj = import_optional("pyproj", purpose="A projected grid")
        try:
            return transformer_to(pyproj.CRS.from_cf(self.variables[self.mapping_name].attrs))
        except (pyproj.exceptions.ProjError, KeyError) as error:
            raise DataError(
                f"The projection in the grid mapping `{self.mapping_name}` cannot be read "
                f"({error}). Correct its attributes, or add the coordinates `lat` and `lon` of "
                "every grid point."
            ) from error


def transformer_to(crs: "CRS") -> "Transformer":
    """Return the transformation from longitude and latitude to a coordinate reference system."""
    pyproj = import_optional("pyproj", purpose="A projected grid")
    # A rotated-pole system is itself geographic, and its `source_crs` has the true coordinates.
    return pyproj.Transformer.from_crs(crs.source_crs or crs.geodetic_crs, crs, always_xy=True)
