"""Find the direction in which the x axis of a grid points, at each of the grid's points.

The direction is given as the angle from east to the x axis, in radians anticlockwise. The y axis is
a quarter turn further anticlockwise. A point is identified by its index in the flattened grid, and
a `GridGeometry` gives the `locations` (longitudes and latitudes) of points from their indices.
A *row* of the grid is a line of points along its x axis.
"""

from functools import cached_property

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.projection import GridProjection, crs_from_grid_mapping
from bayespp.io.grids.source_variable import PointSelection

# An angle below this, in radians, changes a wind of 100 m/s by less than 0.001 m/s.
_NEGLIGIBLE_ANGLE = 1e-5
_SAMPLED_POINTS = 101  # This many points are used to judge `is_aligned` for a whole grid.


class GridOrientation:
    """The directions of a grid's axes, which are computed when they are first needed.

    They come from the grid's map projection if it has one, and otherwise from the locations of
    neighbouring points.

    Args:
        geometry: the dimensions and coordinates of the grid.
    """

    def __init__(self, geometry: GridGeometry) -> None:
        self.geometry = geometry

    @cached_property
    def is_known(self) -> bool:
        """Return whether the angles can be computed, from a projection or from the grid's rows."""
        shape = self.geometry.shape
        return self._projection is not None or (len(shape) == 2 and shape[self._x_position] > 1)

    @cached_property
    def is_aligned(self) -> bool:
        """Return whether the axes point east and north everywhere, so winds need no rotation."""
        geometry = self.geometry
        # `variables` holds the grid's coordinates as xarray variables. An attribute such as
        # `lon_name` is a key of it, or is empty if the grid has no such coordinate.
        lon = geometry.variables.get(geometry.lon_name)
        # A longitude that varies along only one of two dimensions is itself an axis of the grid.
        if lon is not None and lon.ndim < len(geometry.shape):
            return True
        if not self.is_known:
            return False
        points = np.linspace(0, len(geometry) - 1, _SAMPLED_POINTS).astype(int)
        return bool((np.abs(self._compute_angles(points)) < _NEGLIGIBLE_ANGLE).all())

    def angles_at(self, selection: PointSelection) -> np.ndarray:
        """Return the angle at each selected point. This requires that `is_known` is true.

        `selection.box` has one slice per dimension of the grid, and `selection.indices` selects
        points from the flattened rectangle that those slices cut out.
        """
        shape = self.geometry.shape
        box = np.ix_(
            *(np.arange(size)[part] for size, part in zip(shape, selection.box, strict=True))
        )
        points = np.ravel_multi_index(box, shape).reshape(-1)[selection.indices]
        uncached = points[np.isnan(self._angles[points])]
        if len(uncached):
            self._angles[uncached] = self._compute_angles(uncached)
        return self._angles[points]

    @cached_property
    def _angles(self) -> np.ndarray:
        """Return the cache of the angles of all points. Each is NaN until it is computed."""
        return np.full(len(self.geometry), np.nan)

    @cached_property
    def _projection(self) -> GridProjection | None:
        """Return the map projection that defines the grid's axes, or None if none is valid."""
        geometry = self.geometry
        # A grid mapping is the set of attributes that defines a projection in the Climate and
        # Forecast (CF) conventions. They belong to the variable named `mapping_name`. A grid from a
        # GRIB file may have them in `axis_mapping` instead.
        variable = geometry.variables.get(geometry.mapping_name)
        mapping = geometry.axis_mapping if variable is None else variable.attrs
        if not mapping:
            return None
        try:
            with geometry.report_invalid_mapping():  # This raises `DataError` if they are invalid.
                crs = crs_from_grid_mapping(mapping)
                # If the grid has longitudes and latitudes, a geographic coordinate system without a
                # rotated pole gives only their geodetic datum, and not the directions of the grid's
                # axes. pyproj calls a system with a rotated pole "derived".
                if geometry.lon_name and crs.is_geographic and not crs.is_derived:
                    return None
                return GridProjection(crs)
        except DataError:
            return None

    @cached_property
    def _x_position(self) -> int:
        """Return the position of the x axis among the grid's dimensions, by default the last."""
        geometry = self.geometry
        x_dim = geometry.variables[geometry.x_name].dims[0] if geometry.x_name else "x"
        dims = list(geometry.sizes)
        return dims.index(x_dim) if x_dim in dims else len(dims) - 1

    def _compute_angles(self, points: np.ndarray) -> np.ndarray:
        """Compute the angles at some points."""
        if self._projection is not None:
            return self._projection.x_axis_angles(*self.geometry.locations(points))
        return self._angles_from_neighbours(points)

    def _angles_from_neighbours(self, points: np.ndarray) -> np.ndarray:
        """Compute the angles from the locations of three consecutive points in each one's row.

        The x axis is the tangent of the parabola through those points. It is taken to increase
        along the row, unless the grid has a projection coordinate (`geometry.x_name`) that
        decreases.
        """
        geometry = self.geometry
        n_columns = geometry.shape[self._x_position]
        stride = geometry.shape[1] if self._x_position == 0 else 1
        column = np.unravel_index(points, geometry.shape)[self._x_position]
        # The three points are centred on the point itself, except at the ends of a row.
        middle = column.clip(1, n_columns - 2) if n_columns > 2 else column
        # The `unit_vectors` are Cartesian coordinates on the unit sphere, of shape (points, 3).
        before, centre, after = (
            geometry.locations(
                points + stride * ((middle + offset).clip(0, n_columns - 1) - column)
            ).unit_vectors
            for offset in (-1, 0, 1)
        )
        tangent = (after - before) / 2 + (column - middle)[:, None] * (after - 2 * centre + before)
        if geometry.x_name and np.diff(geometry.coordinate_values[geometry.x_name])[0] < 0:
            tangent = -tangent

        lon, lat = np.radians(geometry.locations(points))
        dx, dy, dz = tangent.T
        eastward = dy * np.cos(lon) - dx * np.sin(lon)
        northward = dz * np.cos(lat) - (dx * np.cos(lon) + dy * np.sin(lon)) * np.sin(lat)
        return np.arctan2(northward, eastward)
