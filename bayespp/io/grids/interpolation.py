"""Compute the weights that interpolate from the points of a grid to stations.

This module uses only coordinates, and reads no forecast values. A station is any location, such as
a weather station, to which values are interpolated. A grid cell is the quadrilateral between four
neighbouring grid points. The module finds the cell around each station and the bilinear weights of
the cell's four corners. How the cell is found depends on the type of grid:

- A rectilinear grid has two one-dimensional axes, in degrees or in a map projection.
- A reduced grid has rows of constant latitude, with different numbers of points.
- A curvilinear grid has two-dimensional arrays of longitude and latitude.
- An unstructured grid is an arbitrary list of points. It has no cells, and supports only
  nearest-neighbour interpolation.

A grid point is identified by its index in the flattened (row-major) grid. `LonLat` is a pair of
arrays of longitudes and latitudes, and its `unit_vectors` are the same points on the unit sphere. A
`GridGeometry` has the `shape` of the grid, and its `locations` converts point indices to a
`LonLat`. Its `variables` map the name of each coordinate to its xarray variable, and its
`coordinate_values` map the name to a NumPy array. `lon_name`, `lat_name`, `x_name` and `y_name` are
the names of the longitude, the latitude and the x and y axes of a map projection, or "" if the grid
lacks that coordinate. `coordinate_at` gives the values of a coordinate at some point indices, and
`sizes` maps the names of the horizontal dimensions to their lengths. Its `projection` is a pyproj
transformation from longitude and latitude to x and y.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.geometry import GridGeometry, LonLat

if TYPE_CHECKING:
    from scipy.spatial import KDTree

InterpolationMethod = Literal["nearest", "bilinear"]

_CORNER_OFFSETS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])  # The (row, column) of each corner.
_EDGE_TOLERANCE = 1e-4  # A station up to this many cell widths outside the grid counts as inside.
# A projection is used only if it reproduces the grid's x and y within this many cell widths.
_PROJECTION_TOLERANCE = 0.05
# Beyond this latitude, longitude and latitude are too distorted to serve as plane coordinates.
_POLAR_LATITUDE = 85
_NEWTON_ITERATIONS = 8  # A parallelogram needs one iteration, and grid cells are close to that.


class InterpolationWeights(NamedTuple):
    """The grid points from which each station is interpolated, and their weights.

    Attributes:
        points: the indices of the grid points, in the shape (stations, corners). There are four
            corners for bilinear interpolation, and one for the nearest neighbour.
        weights: the weights of those points, in the same shape.
        distance_outside: how far each station lies outside the grid, in cell widths. It is 0 for a
            station inside the grid.
    """

    points: np.ndarray
    weights: np.ndarray
    distance_outside: np.ndarray


class _AxisInterval(NamedTuple):
    """The intervals of a one-dimensional axis that contain the targets.

    A *target* is a station's coordinate along the axis, and an *interval* lies between two
    neighbouring values of the axis. A target beyond the end of the axis is assigned to the interval
    at that end.

    Attributes:
        indices: the indices of each interval's two ends in the grid's own order of the axis, which
            need not be sorted. The shape is (targets, 2).
        fraction: the position of each target in its interval, clipped to between 0 and 1.
        distance_outside: how far each target lies outside its interval, in interval widths.
    """

    indices: np.ndarray
    fraction: np.ndarray
    distance_outside: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Return the weights of the two ends for linear interpolation, as (targets, 2)."""
        return np.column_stack([1 - self.fraction, self.fraction])


def compute_weights(
    geometry: GridGeometry, stations: LonLat, method: InterpolationMethod
) -> InterpolationWeights:
    """Compute the interpolation weights of each station, which are NaN if it is outside the grid.

    The method "nearest" takes the corner of the enclosing cell that is closest on the sphere. It
    also accepts stations up to half a cell beyond the edge of the grid.
    """
    points, weights, distance_outside = _enclosing_cells(geometry, stations, method)
    is_covered = distance_outside <= _EDGE_TOLERANCE + (0.5 if method == "nearest" else 0)
    weights = np.where(is_covered[:, None], np.nan_to_num(weights), np.nan)
    cells = InterpolationWeights(points, weights, distance_outside)
    return keep_nearest_corner(geometry, stations, cells) if method == "nearest" else cells


def keep_nearest_corner(
    geometry: GridGeometry, stations: LonLat, cells: InterpolationWeights
) -> InterpolationWeights:
    """Give the whole weight of each station to the corner of its cell that is closest to it."""
    corner_vectors = geometry.locations(cells.points).unit_vectors
    cosines = (corner_vectors * stations.unit_vectors[:, None]).sum(axis=-1)
    points = np.take_along_axis(cells.points, cosines.argmax(axis=1)[:, None], axis=1)
    weights = np.where(np.isnan(cells.weights[:, :1]), np.nan, 1.0)
    return InterpolationWeights(points, weights, cells.distance_outside)


def _enclosing_cells(
    geometry: GridGeometry, stations: LonLat, method: InterpolationMethod
) -> InterpolationWeights:
    """Find the cell around each station and its bilinear weights, according to the grid's type.

    An unstructured grid gives the nearest point instead, and raises an error unless `method` is
    "nearest". No other type of grid uses `method` here.
    """
    if len(geometry.shape) == 1:
        grid_points = geometry.locations(np.arange(len(geometry)))
        # The points form rows if, on average, at least three of them share each latitude.
        if len(np.unique(grid_points.lat)) <= len(geometry) / 3:
            return _reduced_grid_weights(grid_points, stations)
        if method != "nearest":
            # Users choose `method` through an argument that is called `interpolate`.
            raise DataError(
                "Bilinear interpolation is not possible on this grid, because its points do not "
                'form rows. Use `interpolate="nearest"`.'
            )
        return _unstructured_grid_weights(grid_points, stations)

    lon_name, lat_name = geometry.lon_name, geometry.lat_name
    if lon_name and geometry.variables[lon_name].ndim == 1:
        lon_axis = geometry.coordinate_values[lon_name]
        lat_axis = geometry.coordinate_values[lat_name]
        intervals = {
            lon_name: _locate_longitudes(lon_axis, stations.lon),
            lat_name: _locate_latitudes(lat_axis, stations.lat, _circles_the_globe(lon_axis)),
        }
        return _rectilinear_grid_weights(geometry, intervals)

    x_name, y_name = geometry.x_name, geometry.y_name
    if x_name and _can_locate_by_projection(geometry):
        x, y = geometry.projection.transform(stations.lon, stations.lat)
        is_rotated_pole = getattr(geometry.projection.target_crs, "is_geographic", False)
        locate_x = _locate_longitudes if is_rotated_pole else _locate_on_axis
        intervals = {
            x_name: locate_x(geometry.coordinate_values[x_name], x),
            y_name: _locate_on_axis(geometry.coordinate_values[y_name], y),
        }
        return _rectilinear_grid_weights(geometry, intervals)
    return _curvilinear_grid_weights(geometry, stations)


def _can_locate_by_projection(geometry: GridGeometry) -> bool:
    """Return whether the grid's projection can be used to locate stations.

    If the grid also stores longitudes and latitudes, they take precedence. The projection is then
    used only if it can be built from the grid's metadata, and if it maps the longitude and latitude
    of the first and the last grid point to their x and y.
    """
    end_points = np.array([0, len(geometry) - 1])
    try:
        x, y = geometry.projection.transform(*geometry.locations(end_points))
    except DataError:
        if geometry.lon_name:
            return False
        raise
    if not geometry.lon_name:
        return True
    distances = np.hypot(
        x - geometry.coordinate_at(geometry.x_name, end_points),
        y - geometry.coordinate_at(geometry.y_name, end_points),
    )
    cell_width = np.abs(np.diff(geometry.coordinate_values[geometry.x_name])).max(initial=0)
    return bool((distances < _PROJECTION_TOLERANCE * cell_width).all())


def _locate_on_sorted_axis(
    sorted_axis: np.ndarray, original_indices: np.ndarray, targets: np.ndarray
) -> _AxisInterval:
    """Find the interval of a strictly increasing axis that contains each target.

    `original_indices` gives the index that each value of `sorted_axis` had before sorting.
    """
    if len(sorted_axis) == 1:
        distance_outside = np.where(np.isclose(targets, sorted_axis[0]), 0.0, np.inf)
        indices = np.full((len(targets), 2), original_indices[0])
        return _AxisInterval(indices, np.zeros(len(targets)), distance_outside)
    lower = np.clip(np.searchsorted(sorted_axis, targets, "right") - 1, 0, len(sorted_axis) - 2)
    fraction = (targets - sorted_axis[lower]) / (sorted_axis[lower + 1] - sorted_axis[lower])
    clipped = np.nan_to_num(fraction).clip(0, 1)
    indices = original_indices[np.column_stack([lower, lower + 1])]
    return _AxisInterval(indices, clipped, np.abs(fraction - clipped))


def _locate_on_axis(axis: np.ndarray, targets: np.ndarray) -> _AxisInterval:
    """Find the interval that contains each target, on an axis that is stored in any order."""
    sorted_axis, original_indices = np.unique(axis, return_index=True)
    return _locate_on_sorted_axis(sorted_axis, original_indices, targets)


def _locate_longitudes(axis: np.ndarray, lon: np.ndarray) -> _AxisInterval:
    """Find the interval that contains each longitude, treating longitudes as periodic.

    The widest gap between neighbouring longitudes of the axis is taken to be outside the grid. If
    that gap is less than 1.5 times the median gap, the grid is global and has a cell there too.
    """
    sorted_axis, original_indices = np.unique(axis % 360, return_index=True)
    gaps = np.diff(sorted_axis, prepend=sorted_axis[-1] - 360)
    # Start the axis after the widest gap, and let it increase beyond 360 degrees.
    sorted_axis = np.roll(sorted_axis, -gaps.argmax())
    original_indices = np.roll(original_indices, -gaps.argmax())
    sorted_axis[sorted_axis < sorted_axis[0]] += 360
    if len(sorted_axis) > 2 and gaps.max() < 1.5 * np.median(gaps):
        sorted_axis = np.append(sorted_axis, sorted_axis[0] + 360)
        original_indices = np.append(original_indices, original_indices[0])
    # Shift each target by whole turns, to within 180 degrees of the middle of the axis.
    turns = np.round(((sorted_axis[0] + sorted_axis[-1]) / 2 - lon) / 360)
    return _locate_on_sorted_axis(sorted_axis, original_indices, lon + 360 * turns)


def _circles_the_globe(lon_axis: np.ndarray) -> bool:
    """Return whether an axis of longitudes covers every whole degree of longitude."""
    return _locate_longitudes(lon_axis, np.arange(360.0)).distance_outside.max() == 0


def _locate_latitudes(axis: np.ndarray, lat: np.ndarray, is_global: bool) -> _AxisInterval:
    """Find the interval that contains each latitude.

    If the grid covers all longitudes (`is_global`) and ends within one grid spacing of a pole,
    then latitudes between its last row and that pole are moved onto the last row.
    """
    spacing = np.diff(np.unique(axis)).max(initial=0)
    if is_global and axis.max() + spacing >= 90:
        lat = np.minimum(lat, axis.max())
    if is_global and axis.min() - spacing <= -90:
        lat = np.maximum(lat, axis.min())
    return _locate_on_axis(axis, lat)


def _rectilinear_grid_weights(
    geometry: GridGeometry, intervals: dict[str, _AxisInterval]
) -> InterpolationWeights:
    """Multiply the linear weights along two axes. `intervals` is keyed by coordinate name."""
    by_dim = {geometry.variables[name].dims[0]: interval for name, interval in intervals.items()}
    rows, columns = (by_dim[dim] for dim in geometry.sizes)
    row_end, column_end = _CORNER_OFFSETS.T  # Which end (0 or 1) of each interval a corner is at.
    return InterpolationWeights(
        points=rows.indices[:, row_end] * geometry.shape[1] + columns.indices[:, column_end],
        weights=rows.weights[:, row_end] * columns.weights[:, column_end],
        distance_outside=np.maximum(rows.distance_outside, columns.distance_outside),
    )


def _reduced_grid_weights(grid_points: LonLat, stations: LonLat) -> InterpolationWeights:
    """Interpolate in longitude along the two rows around each station, and then between them."""
    row_latitudes, row_of_point = np.unique(grid_points.lat, return_inverse=True)
    # Sort the points by row, and cut the result where each row ends.
    points_by_row = np.split(
        np.argsort(row_of_point, kind="stable"), np.cumsum(np.bincount(row_of_point))[:-1]
    )
    is_global = _circles_the_globe(grid_points.lon[points_by_row[0]])
    rows = _locate_latitudes(row_latitudes, stations.lat, is_global)

    points = np.empty((*rows.indices.shape, 2), dtype=int)  # (stations, 2 rows, 2 points per row)
    weights = np.empty(points.shape)
    distance_along_row = np.empty(rows.indices.shape)
    for row in np.unique(rows.indices):
        # `row_end` is 0 if this is the station's southern row, and 1 if it is the northern row.
        station, row_end = np.nonzero(rows.indices == row)
        columns = _locate_longitudes(grid_points.lon[points_by_row[row]], stations.lon[station])
        points[station, row_end] = points_by_row[row][columns.indices]
        weights[station, row_end] = columns.weights * rows.weights[station, row_end, None]
        distance_along_row[station, row_end] = columns.distance_outside
    # It does not matter if a station lies beyond the end of a row whose weight is 0.
    distance_in_longitude = np.where(rows.weights > 0, distance_along_row, 0).max(axis=1)
    distance_outside = np.maximum(distance_in_longitude, rows.distance_outside)
    return InterpolationWeights(points.reshape(-1, 4), weights.reshape(-1, 4), distance_outside)


def _build_kd_tree(locations: LonLat) -> "KDTree":
    """Build a k-d tree of unit vectors. Missing coordinates are put at the Earth's centre."""
    from scipy.spatial import KDTree

    return KDTree(np.nan_to_num(locations.unit_vectors), balanced_tree=False)


def _unstructured_grid_weights(grid_points: LonLat, stations: LonLat) -> InterpolationWeights:
    """Give the weight 1 to the grid point that is nearest to each station.

    The cell width at a grid point is estimated as the distance to its third nearest neighbour. A
    station counts as inside the grid if it is within half that width of the point.
    """
    tree = _build_kd_tree(grid_points)
    distance, nearest = tree.query(stations.unit_vectors)
    # The nearest of the four results is the grid point itself.
    neighbour_distances, _ = tree.query(tree.data[nearest], min(4, tree.n))
    cell_width = neighbour_distances.reshape(len(nearest), -1)[:, -1]
    distance_outside = np.maximum(distance / cell_width - 0.5, 0)
    return InterpolationWeights(nearest[:, None], np.ones((len(nearest), 1)), distance_outside)


def _curvilinear_grid_weights(geometry: GridGeometry, stations: LonLat) -> InterpolationWeights:
    """Compute bilinear weights in the quadrilateral cell that contains each station.

    The candidates are the four cells that touch the nearest grid point. If none of them contains
    the station, the one with the smallest `distance_outside` is used.
    """
    grid_points = geometry.locations(np.arange(len(geometry)))
    _, nearest_points = _build_kd_tree(grid_points).query(stations.unit_vectors)
    nearest = np.column_stack(np.unravel_index(nearest_points, geometry.shape))  # (stations, 2)
    last_index = np.array(geometry.shape) - 1
    # Each candidate cell is identified by its corner with the lowest row and column. `corners` then
    # has the shape (stations, cells, corners, 2), and `@` turns each (row, column) into an index.
    first_corners = (nearest[:, None] - _CORNER_OFFSETS).clip(0, np.maximum(last_index - 1, 0))
    corners = np.minimum(first_corners[:, :, None] + _CORNER_OFFSETS, last_index)
    points = corners @ [geometry.shape[1], 1]  # (stations, cells, corners)

    planar_corners = _project_around_stations(grid_points.take(points), stations)
    fractions = _invert_bilinear_map(planar_corners)  # (stations, cells, 2)
    clipped = np.nan_to_num(fractions).clip(0, 1)
    distance_outside = np.nan_to_num(np.abs(fractions - clipped).max(axis=-1), nan=np.inf)
    best = np.arange(len(points)), distance_outside.argmin(axis=1)
    best_fractions = clipped[best][:, None]  # (stations, 1, 2)
    # Along each axis, a corner with the offset 1 has the weight f, and one with 0 has 1 − f.
    weights = np.where(_CORNER_OFFSETS, best_fractions, 1 - best_fractions).prod(axis=-1)
    return InterpolationWeights(points[best], weights, distance_outside[best])


def _project_around_stations(corners: LonLat, stations: LonLat) -> np.ndarray:
    """Return the corners as complex numbers, in a plane that has their station at the origin.

    `corners` and the result have the shape (stations, cells, corners). The real and imaginary
    parts are the differences in longitude and latitude. Near a pole, an azimuthal equidistant
    projection centred on the pole is used instead.
    """
    lon, lat = stations.lon[:, None, None], stations.lat[:, None, None]
    east = (corners.lon - lon + 180) % 360 - 180
    polar = (90 - np.abs(corners.lat)) * np.exp(1j * np.radians(east)) - (90 - np.abs(lat))
    return np.where(np.abs(lat) > _POLAR_LATITUDE, polar, east + 1j * (corners.lat - lat))


def _invert_bilinear_map(corners: np.ndarray) -> np.ndarray:
    """Return the fractional row and column at which the point 0 + 0i lies in each cell.

    The last axis of `corners` holds the complex numbers p00, p01, p10 and p11, where the digits
    are the row and the column. Newton's method solves

        p00 + r (p10 − p00) + c (p01 − p00) + r c (p11 − p10 − p01 + p00) = 0

    for the real numbers r and c, which form the last axis of the result. Both are between 0 and 1
    if that point is inside the quadrilateral cell, and are not finite if the cell is degenerate.
    """
    p00, p01, p10, p11 = np.moveaxis(corners, -1, 0)
    cross_term = p11 - p10 - p01 + p00
    row = column = np.full(p00.shape, 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_ITERATIONS):
            row_derivative = p10 - p00 + column * cross_term
            column_derivative = p01 - p00 + row * cross_term
            residual = p00 + row * row_derivative + column * (p01 - p00)
            # This is Cramer's rule. The determinant of two plane vectors is Im(conj(a) b).
            determinant = (row_derivative.conj() * column_derivative).imag
            row = row - (residual.conj() * column_derivative).imag / determinant
            column = column - (row_derivative.conj() * residual).imag / determinant
    return np.stack([row, column], axis=-1)
