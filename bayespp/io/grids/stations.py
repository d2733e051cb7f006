"""Interpolate gridded variables to stations, as requested by `bayespp.read(grid, at=...)`.

This module validates the table (DataFrame) of weather stations that is given as `at`, reads only
the grid points around them, and applies the weights that `interpolation.py` computes.

A `SourceVariable`, the argument `source` below, is one weather variable on one vertical level in
one file. Its `time_keys` list the combinations of weather model, initialization time, lead time and
valid time for which it has values, and the argument `time_indices` selects from that list. Its
`geometry` gives the shape and the locations of its grid.
Its `reader` makes loaders, which are functions without arguments that read an array of shape
(ensemble members, times, grid points). The *corners* of a station are the grid points from which it
is interpolated: the four around its grid cell, or only the nearest one. `ReadOptions` holds the
user's arguments of `bayespp.read`, and `LonLat` is a pair of arrays of longitudes and latitudes.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError, SpecError, format_count, format_list, warn
from bayespp.io.grids.geometry import GridGeometry, LonLat
from bayespp.io.grids.interpolation import (
    InterpolationMethod,
    InterpolationWeights,
    compute_weights,
    keep_nearest_corner,
)
from bayespp.io.grids.source_variable import (
    MAX_VALUES_PER_READ,
    ArrayLoader,
    PointSelection,
    SourceVariable,
)
from bayespp.io.options import ReadOptions
from bayespp.table.columns import describe_rows, numbers, warn_about_missing_codes
from bayespp.table.roles import ROLES, coordinate_columns, elevation_columns
from bayespp.table.units import declared_units


@dataclass(frozen=True, eq=False)
class StationInterpolator:
    """A set of stations, and the method by which grids are interpolated to them.

    Attributes:
        table: one row per station, with `station`, its coordinates and any further columns.
        units: the physical unit of each column that has one in `attrs["units"]` of the user's
            table.
        method: "nearest" or "bilinear".
    """

    table: pd.DataFrame
    units: dict[str, str]
    method: InterpolationMethod
    _weights_cache: dict[GridGeometry, InterpolationWeights] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: pd.DataFrame, method: str) -> "StationInterpolator":
        """Validate the user's table of stations, and reduce it to one row per station.

        If a station is repeated, or there is a column for a time, a weather model or an ensemble
        member, the table is taken to hold observations. Only the station, its coordinates and its
        elevation are then kept. Any other table keeps all its columns. Every station must have
        exactly one valid pair of coordinates.
        """
        if method not in ("nearest", "bilinear"):
            raise SpecError(f"`interpolate` must be 'nearest' or 'bilinear', not {method!r}.")
        # `coordinate_columns` returns the names of the longitude and latitude columns, or an empty
        # list unless the table has both. `elevation_columns` returns the names of any columns with
        # the station's elevation.
        if "station" not in table or not coordinate_columns(table) or not len(table):
            raise DataError(
                "The table `at` needs at least one row and the columns `station`, `lat` and "
                f"`lon`, but it has {format_count(len(table), 'row')} and the columns "
                f"{format_list(table.columns, limit=8)}. If the station column has another name, "
                "give that name in `roles`."
            )
        units = declared_units(table)  # These come from `table.attrs["units"]`.
        lon_name, lat_name = coordinate_columns(table)
        identifying_columns = ["station", lon_name, lat_name]
        # `ROLES` holds the column names `station`, `init_time`, `valid_time`, `lead_hours`, `model`
        # and `member`. Columns that the user mapped to these names with the argument `roles` of
        # `bayespp.read` have already been renamed.
        has_time_model_or_member = len(table.columns.intersection(ROLES)) > 1
        if table["station"].duplicated().any() or has_time_model_or_member:
            table = table[[*identifying_columns, *elevation_columns(table)[:1]]]
        table = table.drop_duplicates(identifying_columns)
        table.attrs = {}
        for name, limit in (lon_name, 360), (lat_name, 90):
            # `numbers` returns a column as floats, and raises an error if it is not numeric.
            is_invalid = ~(np.abs(numbers(table, name)) <= limit) | table["station"].isna()
            if is_invalid.any():
                raise DataError(
                    f"Each row of the table `at` needs a `station` and a `{name}` within ±{limit} "
                    "degrees, but one of them is missing or out of range "
                    f"{describe_rows(table.index, is_invalid)}. Correct or drop those rows."
                )
        ambiguous = table["station"][table["station"].duplicated()].unique()
        if len(ambiguous):
            raise DataError(
                "The table `at` gives more than one location for these stations: "
                f"{format_list(ambiguous)}. Keep one pair of coordinates for each station."
            )
        return cls(
            table.reset_index(drop=True), units, "bilinear" if method == "bilinear" else "nearest"
        )

    def make_loader(
        self, options: ReadOptions, source: SourceVariable, time_indices: np.ndarray
    ) -> ArrayLoader:
        """Return a function without arguments that reads and interpolates the variable."""
        return partial(self._interpolate, options, source, time_indices)

    @cached_property
    def _locations(self) -> LonLat:
        """Return the longitudes and latitudes of the stations."""
        return LonLat(*(numbers(self.table, name) for name in coordinate_columns(self.table)))

    def _weights_for(self, geometry: GridGeometry) -> InterpolationWeights:
        """Return the interpolation weights for a grid, and warn once about stations outside it."""
        for cached_geometry, weights in self._weights_cache.items():
            if cached_geometry.has_same_points(geometry):
                return weights
        weights = compute_weights(geometry, self._locations, self.method)
        self._weights_cache[geometry] = weights
        # The weights have the shape (stations, corners), and are NaN for a station outside the
        # grid.
        outside = self.table["station"][np.isnan(weights.weights[:, 0])]
        if len(outside):
            warn(
                f"The gridded values are missing for {format_count(len(outside), 'station')} "
                f"outside the grid: {format_list(outside)}. Check the coordinates in `at`, or "
                "drop those rows.",
                code="station_outside_grid",
            )
        return weights

    def _interpolate(
        self, options: ReadOptions, source: SourceVariable, time_indices: np.ndarray
    ) -> np.ndarray:
        """Return the values of the variable at the stations, as (members, times, stations).

        The bilinear value is v₀ + Σᵢ wᵢ (vᵢ − v₀), where vᵢ are the values at the corners of the
        surrounding grid cell that have a positive weight wᵢ, and v₀ is the first of them. This
        equals Σᵢ wᵢ vᵢ, but gives exactly v₀ if all the vᵢ are equal. A compass direction is
        interpolated the short way round. A categorical variable, such as the type of precipitation,
        takes the value of the nearest corner. The result is NaN outside the grid, and where the
        value is missing at a corner with a positive weight.
        """
        interpolation = self._weights_for(source.geometry)
        if source.is_categorical and self.method == "bilinear":
            interpolation = keep_nearest_corner(source.geometry, self._locations, interpolation)
        corner_points, weights, _ = interpolation
        is_used = weights > 0  # (stations, corners)
        # The following index arrays have one entry for each station and corner with a weight > 0.
        station_indices, corner_indices = np.nonzero(is_used)
        points, value_indices = np.unique(corner_points[is_used], return_inverse=True)

        # Missing codes are numbers that stand for a missing value. Those that the user listed in
        # `options` become NaN first, since they cannot be recognized once averaged. A common one
        # such as -9999 gives a warning if it is not listed.
        values = options.mask_missing_codes(_read_points(source, time_indices, points))
        warn_about_missing_codes(values.ravel(), source.name)
        result = np.full((*values.shape[:2], len(is_used)), np.nan, values.dtype)
        if self.method == "nearest" or source.is_categorical:
            result[..., station_indices] = values[..., value_indices]
            return result
        if not len(station_indices):
            return result

        # `station_indices` is sorted, so the entries of each station are consecutive. These are the
        # positions at which each station's entries begin, and `reduceat` sums from one to the next.
        first_entries = np.flatnonzero(np.diff(station_indices, prepend=-1))
        inside_stations = station_indices[first_entries]
        n_corners = is_used.sum(axis=1)[inside_stations]
        corner_values = values[..., value_indices]

        def weighted_sum(terms: np.ndarray) -> np.ndarray:
            weighted = terms * weights[station_indices, corner_indices]
            return np.add.reduceat(weighted, first_entries, axis=-1)

        # `full_turn` is 360 or 2π for a direction in degrees or radians, and otherwise None.
        if turn := source.full_turn:
            # Each direction is shifted by whole turns to within half a turn of the weighted
            # circular mean of the station's corners.
            mean_vector = weighted_sum(np.exp(2j * np.pi / turn * corner_values))
            centres = np.repeat(np.angle(mean_vector) * turn / (2 * np.pi), n_corners, axis=-1)
            corner_values = corner_values + turn * np.round((centres - corner_values) / turn)
        first_values = corner_values[..., first_entries].astype(float)
        differences = corner_values - np.repeat(first_values, n_corners, axis=-1)
        interpolated = first_values + weighted_sum(differences)
        result = result.astype(float)
        # Rounding must not turn north into a tiny negative number, which would become a full turn.
        result[..., inside_stations] = interpolated.round(10) % turn if turn else interpolated
        return result


def _read_points(
    source: SourceVariable, time_indices: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Read a variable at some grid points, as (members, times, points).

    `points` are indices into the flattened grid. A file may store its grid in rectangular chunks.
    For each chunk, only the bounding box of the points that lie in it is read.
    """
    shape = source.geometry.shape
    chunk_shape = source.reader.storage_chunk_shape or shape  # None means that there is one chunk.
    grid_indices = np.array(np.unravel_index(points, shape))  # (dimensions, points)
    # Each chunk gets an integer identifier. These need only be distinct, so the shape of the grid
    # can be used in place of the number of chunks along each dimension.
    chunk_ids = np.ravel_multi_index(tuple(grid_indices // np.array(chunk_shape)[:, None]), shape)
    values = np.zeros((len(source.members), len(time_indices), len(points)), np.float32)
    # For each chunk, `positions_by_code` gives the positions in `points` of those that lie in it.
    for positions in positions_by_code(chunk_ids):
        point_indices = grid_indices[:, positions]
        box_start, box_stop = point_indices.min(axis=1), point_indices.max(axis=1) + 1
        box_shape = box_stop - box_start
        # The reader loads the `box`, and keeps the points at `indices` of the flattened box.
        selection = PointSelection(
            box=tuple(map(slice, box_start.tolist(), box_stop.tolist())),
            indices=np.ravel_multi_index(
                tuple(point_indices - box_start[:, None]), tuple(box_shape)
            ),
        )
        values_per_time = len(source.members) * int(np.prod(box_shape))
        # `MAX_VALUES_PER_READ` limits the memory that one read may use.
        times_per_read = max(MAX_VALUES_PER_READ // values_per_time, 1)
        for start in range(0, len(time_indices), times_per_read):
            times = slice(start, start + times_per_read)
            load = source.reader.make_loader(time_indices[times], selection)
            loaded = load()
            # The result stays in single precision unless the file has double precision.
            values = values.astype(np.result_type(values, loaded), copy=False)
            values[:, times, positions] = loaded
    return values
