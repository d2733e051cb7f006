"""Draw values at given longitudes and latitudes as a map.

The maps use ordinary matplotlib Axes, without a projection or coastlines. A `LonLat` object is a
pair of arrays of longitudes and latitudes in degrees.

`Panels` provides the subplots (panels) of a new or of the user's figure. `wrap_text` breaks text
into lines that fit a width in inches. A skill score is the fraction by which a forecast's error is
smaller than that of another forecast with which it is compared.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.ticker import PercentFormatter
from scipy.spatial import KDTree

from bayespp.errors import DataError
from bayespp.io.grids.geometry import LonLat
from bayespp.plots.common import set_panel_title, wrap_text
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.roles import coordinate_columns

_IMAGE_SIZE = 500  # A grid is resampled to an image with this many pixels along each side.
_MIN_GRID_POINTS = 16  # Fewer points than this are always drawn as dots.
_MAX_SAMPLE_POINTS = 2000  # At most this many points are examined to recognize a grid.
_OUTSIDE_GRID = -1


def row_locations(table: pd.DataFrame) -> LonLat | None:
    """Return the longitude and latitude of each row, or None if no row has both.

    A coordinate that is missing or is not a number becomes NaN.
    """
    # This finds the columns `lon` and `lat`, `longitude` and `latitude`, or `station_longitude` and
    # `station_latitude`. The list is empty if the table has none of these pairs.
    names = coordinate_columns(table)
    if not names:
        return None
    lon, lat = (pd.to_numeric(table[name], errors="coerce").to_numpy(float) for name in names)
    return LonLat(lon, lat) if np.isfinite(lon + lat).any() else None


def unwrap_longitudes(lon: np.ndarray) -> np.ndarray:
    """Shift longitudes by multiples of 360 degrees so that they span the smallest range.

    The edge of the map then lies in the widest gap between the points, and a region that crosses
    the date line is not split. For example, 179 and −179 become 179 and 181.
    """
    ordered = np.sort(lon % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[np.argmax(gaps)]
    # Each point's eastward distance is added to the western edge, which is put in [−180, 180).
    return (lon % 360 - west) % 360 + (west - 360 if west >= 180 else west)


def format_map_axes(ax: Axes, lat: np.ndarray) -> None:
    """Label the axes of a map, and scale them so that distances are equal in both directions."""
    ax.locator_params(nbins=5)
    ax.set_aspect(1 / _longitude_scale(lat))
    ax.set_xlabel("Longitude (°E)", fontsize=9)
    ax.set_ylabel("Latitude (°N)", fontsize=9)


def _longitude_scale(lat: np.ndarray) -> float:
    """Return the length of a degree of longitude at the mean latitude, in degrees of latitude."""
    # The lower limit stops a map near a pole from becoming extremely narrow.
    return max(np.cos(np.radians(lat.mean())), 0.2)


class MapCanvas:
    """A fixed set of points for which several maps can be drawn, each with one value per point.

    If the points form a grid, in any projection, the values are drawn as an image in which each
    pixel takes the value of the nearest point. Otherwise, as for weather stations, each point is
    drawn as a dot.

    Args:
        lon: the longitude of each point, in degrees.
        lat: the latitude of each point. Points with a missing coordinate are not drawn, and it is
            an error if that leaves none.
    """

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        """Decide whether the points form a grid, and if so, assign the pixels to points."""
        self._has_location = np.isfinite(lon + lat)
        if not self._has_location.any():
            raise DataError(
                "A map cannot be drawn, because no row has both a longitude and a latitude. Fill "
                "in the coordinates."
            )
        self._lon = unwrap_longitudes(lon[self._has_location])
        self._lat = lat[self._has_location]
        # For a grid, this holds the index of each pixel's nearest point, with the axes (lat, lon).
        self._pixel_points: np.ndarray | None = None
        if len(self._lon) < _MIN_GRID_POINTS:
            return
        # The points become unit vectors in three dimensions, so that a short distance between two
        # of them is approximately their angle in radians.
        tree = KDTree(LonLat(self._lon, self._lat).unit_vectors, balanced_tree=False)
        spacing = _grid_spacing(tree)
        if spacing is None:
            return
        margin = np.degrees(spacing) / 2
        west, east = self._lon.min() - margin, self._lon.max() + margin
        south, north = max(self._lat.min() - margin, -90), min(self._lat.max() + margin, 90)
        self._extent = west, east, south, north
        pixel_lon, pixel_lat = np.meshgrid(
            np.linspace(west, east, _IMAGE_SIZE), np.linspace(south, north, _IMAGE_SIZE)
        )
        pixels = LonLat(pixel_lon, pixel_lat).unit_vectors
        distance, nearest = tree.query(pixels, distance_upper_bound=spacing)
        # The corners of a square cell are 0.71 times the spacing from its centre, so a pixel that
        # is clearly farther than that from every point lies outside the grid.
        self._pixel_points = np.where(distance < 0.8 * spacing, nearest, _OUTSIDE_GRID)

    @property
    def is_grid(self) -> bool:
        """Return whether the points form a grid, and are therefore drawn as an image."""
        return self._pixel_points is not None

    def create_panels(self, count: int, ax: AxesLike | None = None) -> Panels:
        """Return `count` panels whose shape suits the region, or those that `ax` provides."""
        width = np.ptp(self._lon) * _longitude_scale(self._lat)
        height_ratio = np.clip((np.ptp(self._lat) + 1e-9) / (width + 1e-9), 0.4, 1.4)
        columns = 2 if count == 4 or height_ratio < 0.6 else 3
        inches = 3.9 if columns == 2 else 2.7
        # The extra space is for the colour bar, the title and the axis labels.
        return Panels(count, columns, size=(inches + 1.4, inches * height_ratio + 0.7), ax=ax)

    def draw_values(
        self,
        ax: Axes,
        values: np.ndarray,
        title: str,
        label: str,
        colorbar_options: dict | None = None,
        **colour_options: Any,
    ) -> Colorbar:
        """Draw one value per point as a map, and return its colour bar.

        Args:
            ax: the panel to draw in.
            values: one value for each point that was passed to the constructor.
            title: the title of the panel.
            label: the name and unit of the values, for the colour bar.
            colorbar_options: keyword arguments for `Figure.colorbar`.
            **colour_options: matplotlib's `cmap`, `norm`, `vmin` and `vmax`.
        """
        values = values[self._has_location]
        if self._pixel_points is None:
            size = np.clip(6000 / len(values), 4, 45)
            mappable = ax.scatter(
                self._lon, self._lat, size, values, edgecolors="0.35", lw=0.3, **colour_options
            )
        else:
            # Pixels outside the grid have the index −1, which selects the appended NaN.
            image = np.append(values, [np.nan])[self._pixel_points]
            mappable = ax.imshow(image, origin="lower", extent=self._extent, **colour_options)
        ax.set_facecolor("0.92")
        format_map_axes(ax, self._lat)
        colorbar = ax.figure.colorbar(mappable, shrink=0.85, **(colorbar_options or {}))
        colorbar.ax.tick_params(labelsize=9)
        colorbar.set_label(wrap_text(label, 2.0), fontsize=9)
        set_panel_title(ax, title)
        return colorbar

    def draw_skill(self, ax: Axes, skills: pd.DataFrame, name: str, title: str, label: str) -> None:
        """Draw the column `name` of a table of skill scores, which has one row per point.

        Each column holds the skill of one forecasting method. The colour scale is centred on zero
        and is the same for every column of the table. Its limit is the largest of the columns' 0.95
        quantiles of absolute skill, but at most 100%. `label` names the skill on the colour bar.
        """
        limit = np.fmax(skills.abs().quantile(0.95).max(), 1e-9).clip(max=1)
        colorbar_options = {"format": PercentFormatter(1), "extend": "both"}
        values = skills[name].to_numpy()
        self.draw_values(
            ax, values, title, label, colorbar_options, cmap="RdBu", vmin=-limit, vmax=limit
        )


def _grid_spacing(tree: KDTree) -> float | None:
    """Estimate the distance between adjacent points of a grid. Return None for scattered points.

    A grid point usually has two nearest neighbours that are equally far away, which is rare among
    stations. The points count as a grid if those two distances agree to within 2% for at least 40%
    of the points that are examined. `tree` holds the points as unit vectors, so the result is
    approximately an angle in radians.
    """
    sample = tree.data[:: tree.n // _MAX_SAMPLE_POINTS + 1]
    # These are the distances to the first, second and fourth neighbour. The closest match of each
    # point is the point itself, so k=2 is its first neighbour.
    first, second, fourth = tree.query(sample, k=[2, 3, 5])[0].T
    if np.mean(first > 0.98 * second) < 0.4:
        return None
    # The fourth neighbour gives the longer side of a cell that is not square. A quantile near the
    # median ignores the points on the edge of the grid, whose neighbours are farther away.
    return np.quantile(fourth, 0.6)
