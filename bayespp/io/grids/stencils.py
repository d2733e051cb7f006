"""The grid points around a station, and their weights."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.mesh import Mesh, Places

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Interpolation = Literal["nearest", "bilinear"]

_ROUNDING = 1e-4  # of a cell
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_POLAR = 85  # degrees, beyond which longitude and latitude are no plane


class Stencil(NamedTuple):
    points: np.ndarray  # (stations, corners)
    weights: np.ndarray  # likewise
    beyond: np.ndarray  # (stations,): how far off the grid each is, in cells


class _Between(NamedTuple):
    """Where values lie on an axis."""

    ends: np.ndarray  # (values, 2): the positions of the ticks on either side
    share: np.ndarray  # of the second
    beyond: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.column_stack([1 - self.share, self.share])


def stencil_for(mesh: Mesh, stations: Places, how: Interpolation) -> Stencil:
    """A station off the grid has the weight NaN. `nearest` reaches half a cell past the edge."""
    points, weights, beyond = _around(mesh, stations, how)
    if how == "nearest":
        closeness = (mesh.places(points).vectors * stations.vectors[:, None]).sum(axis=-1)
        points = np.take_along_axis(points, closeness.argmax(axis=1)[:, None], axis=1)
        weights = np.ones(points.shape)
    is_on = beyond <= _ROUNDING + 0.5 * (how == "nearest")
    return Stencil(points, np.where(is_on[:, None], weights, np.nan), beyond)


def _around(mesh: Mesh, stations: Places, how: Interpolation) -> Stencil:
    if len(mesh.shape) == 1:
        every = mesh.places(np.arange(len(mesh)))
        is_reduced = len(np.unique(every.lat)) <= len(mesh) / 3
        return _in_rows(every, stations) if is_reduced else _scattered(every, stations, how)
    if mesh.lon and mesh.variables[mesh.lon].ndim == 1:
        across = _on_circle(mesh.numbers[mesh.lon], stations.lon)
        is_global = _on_circle(mesh.numbers[mesh.lon], np.arange(360.0)).beyond.max() == 0
        up = _on_meridian(mesh.numbers[mesh.lat], stations.lat, is_global)
        return _on_axes(mesh, {mesh.lon: across, mesh.lat: up})
    if mesh.x and _is_true_to_projection(mesh):
        x, y = mesh.projection.transform(stations.lon, stations.lat)
        is_rotated = getattr(mesh.projection.target_crs, "is_geographic", False)
        across = (_on_circle if is_rotated else _on_line)(mesh.numbers[mesh.x], x)
        return _on_axes(mesh, {mesh.x: across, mesh.y: _on_line(mesh.numbers[mesh.y], y)})
    return _on_curves(mesh, stations)


def _is_true_to_projection(mesh: Mesh) -> bool:
    """Where a file's latitudes and its projection disagree, the latitudes count."""
    corners = np.array([0, len(mesh) - 1])
    try:
        x, y = mesh.projection.transform(*mesh.places(corners))
    except DataError:
        if mesh.lon:
            return False
        raise
    misses = np.hypot(x - mesh.at(mesh.x, corners), y - mesh.at(mesh.y, corners))
    cell = np.abs(np.diff(mesh.numbers[mesh.x])).max(initial=0)
    return not mesh.lon or bool((misses < 0.05 * cell).all())


def _between(ticks: np.ndarray, positions: np.ndarray, x: np.ndarray) -> _Between:
    """The `ticks` rise, and are stored at the `positions`."""
    if len(ticks) == 1:
        beyond = np.where(np.isclose(x, ticks[0]), 0.0, np.inf)
        return _Between(np.full((len(x), 2), positions[0]), np.zeros(len(x)), beyond)
    low = np.clip(np.searchsorted(ticks, x, "right") - 1, 0, len(ticks) - 2)
    share = (x - ticks[low]) / (ticks[low + 1] - ticks[low])
    inside = np.nan_to_num(share).clip(0, 1)
    return _Between(positions[np.column_stack([low, low + 1])], inside, np.abs(share - inside))


def _on_line(axis: np.ndarray, x: np.ndarray) -> _Between:
    return _between(*np.unique(axis, return_index=True), x)


def _on_circle(axis: np.ndarray, lon: np.ndarray) -> _Between:
    """The axis is cut open at its widest gap, unless it goes all the way round."""
    ticks, positions = np.unique(axis % 360, return_index=True)
    gaps = np.diff(ticks, prepend=ticks[-1] - 360)
    ticks, positions = (np.roll(own, -gaps.argmax()) for own in (ticks, positions))
    ticks[ticks < ticks[0]] += 360
    if len(ticks) > 2 and gaps.max() < 1.5 * np.median(gaps):
        ticks, positions = np.append(ticks, ticks[0] + 360), np.append(positions, positions[0])
    turns = np.round(((ticks[0] + ticks[-1]) / 2 - lon) / 360)
    return _between(ticks, positions, lon + 360 * turns)


def _on_meridian(axis: np.ndarray, lat: np.ndarray, is_global: bool) -> _Between:
    """A global grid's last row serves the cap between it and the pole."""
    step = np.diff(np.unique(axis)).max(initial=0)
    if is_global and axis.max() + step >= 90:
        lat = np.minimum(lat, axis.max())
    if is_global and axis.min() - step <= -90:
        lat = np.maximum(lat, axis.min())
    return _on_line(axis, lat)


def _on_axes(mesh: Mesh, axes: dict[str, _Between]) -> Stencil:
    by_dimension = {mesh.variables[name].dims[0]: own for name, own in axes.items()}
    rows, columns = (by_dimension[dim] for dim in mesh.sizes)
    first, second = _CORNERS.T
    return Stencil(
        points=rows.ends[:, first] * mesh.shape[1] + columns.ends[:, second],
        weights=rows.weights[:, first] * columns.weights[:, second],
        beyond=np.maximum(rows.beyond, columns.beyond),
    )


def _in_rows(every: Places, stations: Places) -> Stencil:
    """For a reduced grid: along each of two rows, and then between them."""
    latitudes, row_of = np.unique(every.lat, return_inverse=True)
    order = np.argsort(row_of, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(row_of))[:-1])
    is_global = _on_circle(every.lon[rows[0]], np.arange(360.0)).beyond.max() == 0
    up = _on_meridian(latitudes, stations.lat, is_global)
    points = np.empty((*up.ends.shape, 2), dtype=int)  # (stations, rows, ends)
    weights = np.empty(points.shape)
    beyond = np.empty(up.ends.shape)
    for row in np.unique(up.ends):
        station, side = np.nonzero(up.ends == row)
        across = _on_circle(every.lon[rows[row]], stations.lon[station])
        points[station, side] = rows[row][across.ends]
        weights[station, side] = across.weights * up.weights[station, side, None]
        beyond[station, side] = across.beyond
    farthest = np.maximum(np.where(up.weights > 0, beyond, 0).max(axis=1), up.beyond)
    return Stencil(points.reshape(-1, 4), weights.reshape(-1, 4), farthest)


def _tree_of(every: Places) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(np.nan_to_num(every.vectors), balanced_tree=False)


def _scattered(every: Places, stations: Places, how: Interpolation) -> Stencil:
    if how != "nearest":
        raise DataError('The points of this grid form no rows. Use `interpolate="nearest"`.')
    tree = _tree_of(every)
    distance, nearest = tree.query(stations.vectors)
    spacing = tree.query(tree.data[nearest], min(4, tree.n))[0].reshape(len(nearest), -1)[:, -1]
    beyond = np.maximum(distance / spacing - 0.5, 0)
    return Stencil(nearest[:, None], np.ones((len(nearest), 1)), beyond)


def _on_curves(mesh: Mesh, stations: Places) -> Stencil:
    """Of the four cells that touch the nearest point, the one that holds the station."""
    every = mesh.places(np.arange(len(mesh)))
    nearest = np.column_stack(
        np.unravel_index(_tree_of(every).query(stations.vectors)[1], mesh.shape)
    )
    last = np.array(mesh.shape) - 1
    cells = (nearest[:, None] - _CORNERS).clip(0, np.maximum(last - 1, 0))
    corners = np.minimum(cells[:, :, None] + _CORNERS, last)  # (stations, cells, corners, 2)
    points = corners @ [mesh.shape[1], 1]
    shares = _shares(_in_plane(every.take(points), stations))  # (stations, cells, 2)
    inside = np.nan_to_num(shares).clip(0, 1)
    beyond = np.nan_to_num(np.abs(shares - inside).max(axis=-1), nan=np.inf)
    best = np.arange(len(points)), beyond.argmin(axis=1)
    weights = np.where(_CORNERS, inside[best][:, None], 1 - inside[best][:, None]).prod(axis=-1)
    return Stencil(points[best], weights, beyond[best])


def _in_plane(corners: Places, stations: Places) -> np.ndarray:
    """Complex numbers, with each station at 0."""
    lon, lat = (own[:, None, None] for own in stations)
    east = (corners.lon - lon + 180) % 360 - 180
    from_pole = (90 - np.abs(corners.lat)) * np.exp(1j * np.radians(east)) - (90 - np.abs(lat))
    return np.where(np.abs(lat) > _POLAR, from_pole, east + 1j * (corners.lat - lat))


def _shares(corners: np.ndarray) -> np.ndarray:
    """By Newton's method, where 0 lies along each side of a quadrilateral."""
    origin, across, up, far = np.moveaxis(corners, -1, 0)
    twist = far - up - across + origin
    row = column = np.full(origin.shape, 0.5)
    with np.errstate(all="ignore"):
        for _ in range(8):
            by_row = up - origin + column * twist
            by_column = across - origin + row * twist
            miss = origin + row * by_row + column * (across - origin)
            area = (by_row.conj() * by_column).imag
            row = row - (miss.conj() * by_column).imag / area
            column = column - (by_row.conj() * miss).imag / area
    return np.stack([row, column], axis=-1)
