"""Read one chunk of a grid, and convert its values to a table.

A grid is equivalent to a table (a DataFrame) with one row for each time and grid point, ordered by
time and then by point. A time here is one combination of weather model, initialization time and
lead time. A chunk is a range of consecutive rows that is small enough to hold in memory. The class
`Grid`, which holds all the gridded variables, describes how to read a chunk in a `ChunkRequest`,
which can be sent to a Dask worker. Its method `read` gives `ChunkValues`, from which the table is
built.

`LonLat` is a pair of arrays of longitudes and latitudes, and its `take` selects points by index.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.grids.geometry import LonLat
from bayespp.io.grids.source_variable import GRID_ELEVATION, ArrayLoader
from bayespp.io.tables.formats import report_damaged_file
from bayespp.table.members import PRECOMPUTED_SUFFIXES, SUMMARY_SUFFIXES, compute_member_statistics
from bayespp.table.normalize import restore_decimals
from bayespp.table.places import place_names
from bayespp.table.statistic_periods import Periods, declare_periods


class GridChunk(NamedTuple):
    """The extent of a chunk, which is either all points at some times, or some points at one time.

    Attributes:
        times: a slice of the grid's list of times.
        grid_rows: a slice along the first horizontal dimension, not of the table's rows. A chunk
            always spans the whole of the second dimension, if there is one.
    """

    times: slice
    grid_rows: slice


class VariableRequest(NamedTuple):
    """The instructions for reading one variable of a chunk and naming its columns.

    Attributes:
        name: the name of the variable.
        columns: one column name per ensemble member, such as "t2m[0]".
        unit: the physical unit of the values, or "" if it is unknown.
        summary_suffixes: "_mean" to add a column with the ensemble mean, and "_sd" to add one with
            the ensemble standard deviation. It may have both or neither.
        load: a function that reads the values, in the shape (members, times, points).
        full_turn: for a compass direction, the size of a full circle in its unit. Otherwise None.
    """

    name: str
    columns: Sequence[str]
    unit: str
    summary_suffixes: Sequence[str]
    load: ArrayLoader
    full_turn: float | None


class ChunkRequest(NamedTuple):
    """Everything that is needed to read a chunk, in this process or on a Dask worker.

    Attributes:
        times: a table with one row per time. It has the columns `model` (the weather model),
            `init_time` (the start of its run), `valid_time` and `lead_hours`, as far as the files
            provide them.
        locations: the longitudes and latitudes of the chunk's grid points. If the grid is
            interpolated to stations, this is instead a table with one row per station.
        n_points: the number of grid points or stations.
        variables: the variables to read.
        periods: for the name of each variable that is aggregated over an interval of time, texts
            that describe the aggregation, such as "accum over 6h" for a sum over six hours.
        first_row: the index of the chunk's first row in the table of the whole grid.
    """

    times: pd.DataFrame
    locations: LonLat | pd.DataFrame
    n_points: int
    variables: Sequence[VariableRequest]
    periods: Periods
    first_row: int = 0

    def read(self) -> "ChunkValues":
        """Read the values of all the variables."""
        with report_damaged_file():  # This turns an error from a corrupt file into a DataError.
            arrays = {
                variable.name: variable.load().reshape(len(variable.columns), -1)
                for variable in self.variables
            }
        return ChunkValues(self, arrays)


class ChunkValues(NamedTuple):
    """The values of a chunk, after they have been read into memory.

    Attributes:
        request: the request that was read.
        arrays: for the name of each variable, its values in the shape (members, table rows).
    """

    request: ChunkRequest
    arrays: dict[str, np.ndarray]

    @property
    def n_rows(self) -> int:
        """Return the number of rows in the chunk's table."""
        return len(self.request.times) * self.request.n_points

    def to_table(self, rows: slice = slice(None), include_members: bool = True) -> pd.DataFrame:
        """Return the chunk as a table, with the units of its columns in `attrs["units"]`.

        The columns are the station, the times, the coordinates and the variables, in that order.
        A grid point is treated as a station with a name such as "47.5N 8E".

        Args:
            rows: a range of consecutive rows, counted from the start of the chunk.
            include_members: whether each ensemble member gets a column. If not, the members of a
                variable `x` are replaced by the columns `x[mean]`, `x[sd]`, `x[min]` and `x[max]`,
                which is much faster for a large ensemble.
        """
        request = self.request
        span = range(self.n_rows)[rows]
        time_indices, point_indices = np.divmod(np.arange(span.start, span.stop), request.n_points)
        index = pd.RangeIndex(request.first_row + span.start, request.first_row + span.stop)
        locations = request.locations.take(point_indices)
        is_at_grid_points = isinstance(locations, LonLat)
        stations = (
            _grid_points_as_stations(locations) if isinstance(locations, LonLat) else locations
        )
        stations = stations.set_axis(index)
        frames = [
            stations[["station"]],
            request.times.take(time_indices).set_axis(index),
            stations.drop(columns="station"),
        ]
        units: dict[str, str] = {}
        for variable in request.variables:
            values = self.arrays[variable.name][:, rows]
            columns = _variable_columns(variable, values, include_members)
            # A statistical model that was fitted at stations may use `elevation` as a predictor. At
            # a grid point, the terrain height of the weather model (`GRID_ELEVATION`) serves as
            # that column, unless the grid has a variable called `elevation`.
            is_terrain = variable.name == GRID_ELEVATION
            if is_terrain and is_at_grid_points and "elevation" not in self.arrays:
                columns["elevation"] = columns[GRID_ELEVATION]
            frames.append(pd.DataFrame(columns, index))
            if variable.unit:
                units |= dict.fromkeys(columns, variable.unit)
        table = pd.concat(frames, axis=1)
        table.attrs["units"] = units
        return declare_periods(table, request.periods)  # This stores them in `attrs["periods"]`.


def _variable_columns(
    variable: VariableRequest, values: np.ndarray, include_members: bool
) -> dict[str, np.ndarray]:
    """Return the columns of one variable by name, from values of shape (members, rows).

    A variable with one member gives one column. An ensemble `x` gives either its members or the
    four columns `x[mean]`, `x[sd]`, `x[min]` and `x[max]`, from which a statistical model can
    forecast without the members. In both cases, the columns `x_mean` and `x_sd`, which a user can
    name as predictors, are added if their suffixes are in `variable.summary_suffixes`.
    `restore_decimals` converts values to float64 such that a float32 0.1 stays 0.1. It is not
    applied to members that are left out.
    """
    if len(values) == 1:
        return {variable.name: restore_decimals(values[0])}
    if include_members:
        values = restore_decimals(np.ascontiguousarray(values))
    # The statistics are the mean, standard deviation, minimum and maximum, in that order.
    if variable.full_turn is None:
        statistics = compute_member_statistics(list(values), values.shape[1])
    else:
        statistics = _direction_statistics(values, variable.full_turn)
    if include_members:
        columns = dict(zip(variable.columns, values, strict=True))
    else:
        # `PRECOMPUTED_SUFFIXES` are "[mean]", "[sd]", "[min]" and "[max]". If a table has these
        # columns, a statistical model uses them instead of computing them from the members.
        names = [variable.name + suffix for suffix in PRECOMPUTED_SUFFIXES]
        columns = dict(zip(names, statistics, strict=True))
    # `SUMMARY_SUFFIXES` are "_mean" and "_sd", so they pair with the first two statistics.
    statistic_by_suffix = dict(zip(SUMMARY_SUFFIXES, statistics, strict=False))
    for suffix in variable.summary_suffixes:
        columns[variable.name + suffix] = statistic_by_suffix[suffix]
    return columns


def _direction_statistics(values: np.ndarray, full_turn: float) -> list[np.ndarray]:
    """Return the mean, standard deviation, minimum and maximum of directions (members, rows).

    The mean is the direction of the sum of the members' unit vectors. The other statistics describe
    the members' signed angles from the mean, which are at most half a circle. The minimum and the
    maximum are therefore the members that lie farthest anticlockwise and clockwise from it.
    """
    radians_per_unit = 2 * np.pi / full_turn
    total = np.nansum(np.exp(1j * radians_per_unit * values), axis=0)
    # Vectors that cancel have no mean direction, so a member is taken instead of north.
    first_member = values[np.isnan(values).argmin(axis=0), np.arange(values.shape[1])]
    mean = np.where(np.abs(total) > 1e-6, np.angle(total) / radians_per_unit, first_member)
    departures = (values - mean + full_turn / 2) % full_turn - full_turn / 2
    _, sd, low, high = compute_member_statistics(list(departures), values.shape[1])
    # Rounding must not turn north into a tiny negative number, which would wrap around to 360°.
    mean, low, high = ((mean + shift).round(10) % full_turn for shift in (0, low, high))
    return [mean, sd, low, high]


def _grid_points_as_stations(points: LonLat) -> pd.DataFrame:
    """Return a table of `station`, `lat` and `lon` that names each point by its coordinates."""
    return pd.DataFrame({"station": place_names(*points), "lat": points.lat, "lon": points.lon})
