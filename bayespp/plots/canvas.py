"""Values at places, drawn as a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.spatial import KDTree

from bayespp.errors import DataError
from bayespp.io.grids.mesh import Places
from bayespp.plots.style import as_map, in_one_piece, panels, title
from bayespp.table.roles import coordinates

_PIXELS = 500
_LEAST_GRID = 16  # points
_PROBED = 2000


def places_in(table: pd.DataFrame) -> Places | None:
    """Each row's place, which may be NaN. None if no row has one."""
    if not (names := coordinates(table)):
        return None
    lon, lat = (pd.to_numeric(table[name], errors="coerce").to_numpy(float) for name in names)
    return Places(lon, lat) if np.isfinite(lon + lat).any() else None


class Canvas:
    """A grid of any kind is drawn as pixels that take their nearest point; stations as dots."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        self.known = np.isfinite(lon + lat)
        if not self.known.any():
            raise DataError("No row has both a longitude and a latitude, so there is no map.")
        self.places = Places(in_one_piece(lon[self.known]), lat[self.known])
        self.nearest: np.ndarray | None = None  # (rows, columns); −1 off the grid
        if self.known.sum() < _LEAST_GRID:
            return
        tree = KDTree(self.places.vectors, balanced_tree=False)
        probes = tree.data[:: tree.n // _PROBED + 1]
        first, second, fourth = tree.query(probes, k=[2, 3, 5])[0].T  # the nearest is the probe
        if np.mean(first > 0.98 * second) < 0.4:
            return  # on a grid, the two nearest neighbours are equally far
        cell = np.quantile(fourth, 0.6)
        half = np.degrees(cell) / 2
        lon, lat = self.places
        self.xs = np.linspace(lon.min() - half, lon.max() + half, _PIXELS)
        self.ys = np.linspace(max(lat.min() - half, -90), min(lat.max() + half, 90), _PIXELS)
        pixels = Places(*np.meshgrid(self.xs, self.ys))
        distance, nearest = tree.query(pixels.vectors, distance_upper_bound=cell)
        self.nearest = np.where(distance < 0.8 * cell, nearest, -1)

    @property
    def is_grid(self) -> bool:
        return self.nearest is not None

    def figure(self, count: int) -> tuple[Figure, list[Axes]]:
        lon, lat = self.places
        width = np.ptp(lon) * max(np.cos(np.radians(lat.mean())), 0.2)
        tallness = np.clip((np.ptp(lat) + 1e-9) / (width + 1e-9), 0.4, 1.4)
        columns = 2 if count == 4 or tallness < 0.6 else 3
        inches = 3.9 if columns == 2 else 2.7
        return panels(count, columns, size=(inches + 1.2, inches * tallness + 0.7))

    def draw(
        self, ax: Axes, values: np.ndarray, heading: str, bar: dict | None = None, **colours: Any
    ) -> None:
        """`bar` has options for the colour bar."""
        values = values[self.known]
        if self.nearest is None:
            size = np.clip(6000 / len(values), 4, 45)
            drawn = ax.scatter(*self.places, size, values, edgecolors="0.35", lw=0.3, **colours)
        else:
            image = np.append(values, np.nan)[self.nearest]
            extent = self.xs[0], self.xs[-1], self.ys[0], self.ys[-1]
            drawn = ax.imshow(image, origin="lower", extent=extent, **colours)
        ax.set_facecolor("0.92")
        as_map(ax, self.places.lat, "Longitude", "Latitude")
        ax.figure.colorbar(drawn, shrink=0.85, **(bar or {})).ax.tick_params(labelsize=9)
        title(ax, heading)

    def draw_skill(self, ax: Axes, skills: pd.DataFrame, name: str, heading: str) -> None:
        """One column, on a scale that suits them all but for their outliers."""
        reach = np.fmax(skills.abs().quantile(0.95).max(), 1e-9).clip(max=1)
        bar = {"format": PercentFormatter(1), "extend": "both"}
        self.draw(ax, skills[name].to_numpy(), heading, bar, cmap="RdBu", vmin=-reach, vmax=reach)
