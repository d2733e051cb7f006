"""The `Grid` class, which presents a set of gridded variables as a table that is read in chunks.

This module uses these terms:

- A time key is a tuple of the weather model's name, the initialization time, the lead time and the
  valid time.
- The table of a grid is a DataFrame with one row for each time key and grid point, ordered by time
  key and then by point. A chunk is a range of consecutive rows of that table.
- A grid row is one index along the first horizontal dimension. It is not a row of the table.
- A variable's `sources` are its parts in the individual files, and its `members` are the labels of
  its ensemble members. A static variable, such as the terrain height, rarely or never changes, so
  its values are also used at the times for which none are stored.
- A period is the length of time over which a sum, mean or maximum is taken. A variable that is
  stored for several periods appears in the table once for each, as in "tp_1h" and "tp_6h". Its
  `requested_period` is "6h" if the caller asked for it as "tp_6h", and is otherwise empty.
- The summary columns of an ensemble `x` are its mean `x_mean` and standard deviation `x_sd`.
  `SUMMARY_SUFFIXES` holds these two suffixes.
- A loader is a function without arguments that reads an array of shape (members, time keys,
  points). A loader factory makes one for a source and for indices into the source's time keys.
"""

import fnmatch
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list, suggest_name, warn
from bayespp.io.cf.meanings import compass_unit
from bayespp.io.grids.accumulation import TableVariable, separate_periods
from bayespp.io.grids.chunks import ChunkRequest, GridChunk, VariableRequest
from bayespp.io.grids.geometry import GridGeometry, LonLat
from bayespp.io.grids.grid_variable import GridVariable, LoaderFactory
from bayespp.io.grids.periods import PERIOD_LABEL
from bayespp.io.grids.source_variable import (
    GRID_ELEVATION,
    MAX_VALUES_PER_READ,
    ArrayLoader,
    PointSelection,
    SourceVariable,
)
from bayespp.io.grids.stations import StationInterpolator
from bayespp.io.grids.time_keys import TimeKey, time_key_table
from bayespp.io.options import ReadOptions
from bayespp.runtime import progress_bar
from bayespp.table.columns import normalize_name
from bayespp.table.flags import declare_flags
from bayespp.table.members import SUMMARY_SUFFIXES, source_column
from bayespp.table.statistic_periods import Periods

_MAX_ROWS_PER_CHUNK = 2**20  # This limits the size of a chunk's table if it has few columns.
# Interpolation reads up to four grid points per station and makes temporary copies of them. Each
# interpolated value is therefore counted as this many values against `MAX_VALUES_PER_READ`, which
# limits the memory that one read may use.
_INTERPOLATION_OVERHEAD = 8
# This splits a column such as "tp_6h" or "tp_6h_mean" into the variable and the period.
_NAME_WITH_PERIOD = re.compile(f"(.+)_({PERIOD_LABEL})(?:{'|'.join(SUMMARY_SUFFIXES)})?")


@dataclass(frozen=True, eq=False)
class Grid:
    """A set of gridded variables whose values are read only when they are needed.

    Attributes:
        variables: the variables, each combined from all the files.
        read_options: the user's arguments of `bayespp.read`. They include the numbers that stand
            for missing values, and `accumulated`, which chooses between leaving running totals
            (sums since the initialization time, as for precipitation) unchanged ("totals") and
            converting them to the amounts between consecutive lead times ("steps").
        needed_columns: the columns that the caller needs, as names that `normalize_name` has put in
            lower case, with one underscore for each run of spaces or underscores. Summary columns,
            and columns for a particular period such as "tp_6h", are left out unless they are among
            these. The default produces all columns.
        selected_times: the time keys to use. The default uses all of them.
        expects_accumulations: whether to warn if the option `accumulated` is "steps" but no
            variable is a running total or a mean since the initialization time. It is False if the
            grid holds observed values, such as an analysis, because the option may have been meant
            only for the forecasts.
    """

    variables: Sequence[GridVariable]
    read_options: ReadOptions
    needed_columns: Collection[str] | None = None
    selected_times: Sequence[TimeKey] | None = None
    expects_accumulations: bool = True

    @cached_property
    def time_keys(self) -> Sequence[TimeKey]:
        """Return the time keys in the order of the table's rows.

        The time keys of a single xarray Dataset stay in their stored order. Those of GRIB files, or
        of several inputs, are sorted. Those of static variables are used only if all variables are
        static.
        """
        if self.selected_times is not None:
            return self.selected_times
        time_dependent = [variable for variable in self.variables if not variable.is_static]
        variables = time_dependent or self.variables
        sources = [source for variable in variables for source in variable.sources]
        keys = list(dict.fromkeys(key for source in sources for key in source.time_keys))
        # The sources from one xarray Dataset share one list of time keys. `time_coordinates`
        # describes how the Dataset stores its times, and is empty for a source from GRIB.
        is_one_dataset = all(
            source.time_keys is sources[0].time_keys and source.time_coordinates
            for source in sources
        )
        if is_one_dataset:
            return keys
        # The time keys are compared as tuples, in which a missing element (None) sorts last.
        return sorted(keys, key=lambda key: [(value is None, value) for value in key])

    @cached_property
    def geometry(self) -> GridGeometry:
        """Return the shape of the grid and the longitudes and latitudes of its points.

        Raises:
            DataError: the variables are not all on the same grid.
        """
        examples: list[SourceVariable] = []  # The last source that was seen on each distinct grid.
        for variable in self.variables:
            for source in variable.sources:
                examples = [
                    other
                    for other in examples
                    if not other.geometry.has_same_points(source.geometry)
                ]
                examples.append(source)
        if len(examples) > 1:
            # The message refers to two arguments of `bayespp.read`: `variables` names the variables
            # to read, and `at` gives the stations and their coordinates.
            grids = format_list(f"`{source.name}` on {source.geometry}" for source in examples)
            raise DataError(
                f"The input is on several grids: {grids}. Select the files or the `variables` of "
                "one grid, store all of them with their points in the same order, or interpolate "
                "them to stations with the argument `at` of `bayespp.read`."
            )
        return examples[0].geometry

    @property
    def n_rows(self) -> int:
        """Return the number of rows in the table of the grid."""
        return len(self.time_keys) * len(self.geometry)  # A geometry's length counts its points.

    @property
    def periods(self) -> Periods:
        """Return texts that describe each variable's statistic over time, by the variable's name.

        An example is "accum over 6h" for a sum over six hours. A variable is left out if its period
        could not be determined.
        """
        variables = self._table_variables
        return {item.variable.name: item.descriptions for item in variables if item.descriptions}

    @property
    def _values_per_row(self) -> int:
        """Return the number of values that are read for one row of the table."""
        return max(sum(len(item.variable.members) for item in self._table_variables), 1)

    def select_variables(self, patterns: Sequence[str]) -> "Grid":
        """Return a grid with only the terrain height and the variables that match glob patterns.

        A variable can also be selected with its vertical level, as in "t_850" for "t" at 850 hPa,
        or with one period, as in "tp_6h". It is an error if a pattern matches nothing.
        """
        names = [variable.name for variable in self.variables]
        selected = [GRID_ELEVATION]  # This is the name of the weather model's terrain height.
        for pattern in patterns:
            if matches := fnmatch.filter(names, pattern):
                selected += matches
                continue
            found = self._find_variables({normalize_name(pattern)})
            if not any(variable.name == pattern for variable in found):
                raise DataError(
                    f"The grid has no variable `{pattern}`. {suggest_name(pattern, names)}"
                )
            # `separate_periods` returns an empty list if the requested period is not available.
            if found[0].requested_period and not separate_periods(found[0], "totals"):
                raise DataError(
                    f"The grid has no values of `{pattern}`, because that period is not stored "
                    "and cannot be derived from those that are. Include further lead times, or "
                    "leave the period out of the name to see which ones are available."
                )
            selected.append(pattern)
        return replace(self.select_columns(selected), needed_columns=None)

    def select_columns(self, columns: Collection[str]) -> "Grid":
        """Return a grid that reads only what is needed to produce the given table columns.

        A variable is selected if a column is the variable itself, one of its members or one of its
        summary columns. It takes the name that the column uses, so that "t" becomes "t_850" if the
        column includes the vertical level. Columns that the grid cannot produce are ignored.

        If only static variables are selected, the result still has all the time keys of this grid.
        If no column matches a variable, all variables are selected.
        """
        # `source_column` removes the label of a member, so that "t2m[3]" becomes "t2m".
        needed = {normalize_name(source_column(name)) for name in columns}
        if "elevation" in needed:  # At a grid point, the terrain height supplies this column.
            needed.add(GRID_ELEVATION)
        variables = self._find_variables(needed)
        if all(variable.is_static for variable in variables):
            variables = variables or list(self.variables)
            return replace(self, variables=variables, selected_times=self.time_keys)
        return replace(self, variables=variables, needed_columns=needed)

    def _find_variables(self, needed: Collection[str]) -> list[GridVariable]:
        """Return the variables that supply the columns `needed`, renamed as in those columns.

        The names in `needed` must have passed through `normalize_name`.
        """
        stored_names = {normalize_name(variable.name) for variable in self.variables}
        matches = filter(None, map(_NAME_WITH_PERIOD.fullmatch, needed))
        periods = sorted({(match[1], match[2]) for match in matches})
        variables = []
        for variable in self.variables:
            # The aliases are longer names that include the vertical level, such as "t_850".
            for name in variable.name, *variable.aliases:
                if _is_needed(name, needed):
                    variables.append(variable.rename(name))
                variables += [
                    replace(variable.rename(f"{name}_{period}"), requested_period=period)
                    for stem, period in periods
                    if stem == normalize_name(name) and f"{stem}_{period}" not in stored_names
                ]
        return variables

    def chunks(self) -> list[GridChunk]:
        """Divide the table into chunks, in the order of its rows.

        A chunk holds all points of as many time keys as the limits on its size allow. If one time
        key has too many points, they are divided by grid rows. Each chunk is given as a slice of
        the time keys (`times`) and a slice of the `grid_rows`.

        The division depends only on the data, so that results do not vary with the number of
        threads or workers.
        """
        n_times, n_points = len(self.time_keys), len(self.geometry)
        n_grid_rows = self.geometry.shape[0]
        max_table_rows = min(MAX_VALUES_PER_READ // self._values_per_row, _MAX_ROWS_PER_CHUNK)
        times_per_chunk = max_table_rows // n_points
        if times_per_chunk > 0:
            return [
                GridChunk(slice(start, start + times_per_chunk), slice(0, n_grid_rows))
                for start in range(0, n_times, times_per_chunk)
            ]
        chunks_per_time = math.ceil(n_points / max_table_rows)
        grid_rows_per_chunk = max(math.ceil(n_grid_rows / chunks_per_time), 1)
        return [
            GridChunk(
                slice(time, time + 1), slice(start, min(start + grid_rows_per_chunk, n_grid_rows))
            )
            for time in range(n_times)
            for start in range(0, n_grid_rows, grid_rows_per_chunk)
        ]

    def table_rows(self, chunk: GridChunk) -> slice:
        """Return the range of rows that a chunk occupies in the table of the whole grid."""
        n_points = len(self.geometry)
        points_per_grid_row = n_points // self.geometry.shape[0]
        last_time = chunk.times.start + len(self.time_keys[chunk.times]) - 1
        return slice(
            chunk.times.start * n_points + chunk.grid_rows.start * points_per_grid_row,
            last_time * n_points + chunk.grid_rows.stop * points_per_grid_row,
        )

    def request_chunk(self, chunk: GridChunk) -> ChunkRequest:
        """Return the instructions for reading a chunk, which can be sent to a Dask worker.

        They include a loader for each variable. The result's method `read` calls these loaders.
        """
        geometry = self.geometry
        points_per_grid_row = len(geometry) // geometry.shape[0]
        points = np.arange(
            chunk.grid_rows.start * points_per_grid_row, chunk.grid_rows.stop * points_per_grid_row
        )
        # The points to read form a rectangle, given by one slice per horizontal dimension.
        selection = PointSelection((chunk.grid_rows, *(slice(None) for _ in geometry.shape[1:])))

        def loader_factory(source: SourceVariable, time_indices: np.ndarray) -> ArrayLoader:
            # `reader` is the object that reads this source's file format.
            load = source.reader.make_loader(time_indices, selection)
            return partial(_load_and_mask_missing, self.read_options, load)

        time_keys = self.time_keys[chunk.times]
        request = self._build_request(time_keys, geometry.locations(points), loader_factory)
        # `first_row` is the position of the chunk in the table of the whole grid.
        return request._replace(first_row=self.table_rows(chunk).start)

    def read_table(self, stations: StationInterpolator | None) -> pd.DataFrame:
        """Read the whole grid as a table, with the units of its columns in `attrs["units"]`.

        The table has one row for each time key and grid point. If `stations` is given, the grid is
        interpolated to the stations in `stations.table`, and the result has one row for each time
        key and station. A variable that is named like a column of that table gets the prefix
        "grid_".
        """
        requests: Iterator[ChunkRequest]
        if stations is None:
            requests = map(self.request_chunk, self.chunks())
            n_rows, station_units = self.n_rows, {}
        else:
            requests = self._avoid_column_names(stations.table)._station_requests(stations)
            n_rows, station_units = len(self.time_keys) * len(stations.table), stations.units
        tables = []
        with progress_bar(n_rows, "Reading the grid") as advance:
            for request in requests:
                tables.append(request.read().to_table())
                advance(len(tables[-1]))
        units = station_units | tables[0].attrs["units"]
        for table in tables:
            table.attrs = {}
        table = pd.concat(tables, ignore_index=True)
        table.attrs["units"] = units
        # If a variable's numbers stand for categories, its `flags` map each number to its meaning.
        # `declare_flags` stores these mappings in `attrs["flags"]`.
        flags = {variable.name: variable.sources[0].flags for variable in self.variables}
        return declare_flags(
            table, {name: item for name, item in flags.items() if item is not None}
        )

    def dummy_table(self, columns: Collection[str]) -> pd.DataFrame:
        """Return one row that has all the columns of the grid, with zeros for the variables.

        No values are read. If `columns` refers to a variable with its vertical level, as in
        "t_850", the table has that name as well.
        """
        names = [*columns, *(variable.name for variable in self.variables)]
        # The setting "totals" skips the detection of running totals, which would read values.
        options = replace(self.read_options, accumulated="totals")
        grid = Grid(self.select_columns(names).variables, options)
        first_point = self.variables[0].sources[0].geometry.locations(np.zeros(1, dtype=int))

        def loader_factory(source: SourceVariable, time_indices: np.ndarray) -> ArrayLoader:
            return partial(np.zeros, (len(source.members), len(time_indices), 1))

        request = grid._build_request(self.time_keys[:1], first_point, loader_factory)
        return request.read().to_table()

    def _avoid_column_names(self, table: pd.DataFrame) -> "Grid":
        """Prefix the name of each variable with "grid_" until it is not a column of `table`."""
        if not any(variable.name in table for variable in self.variables):
            return self
        variables = [
            variable.rename(f"grid_{variable.name}") if variable.name in table else variable
            for variable in self.variables
        ]
        return replace(self, variables=variables)._avoid_column_names(table)

    def _station_requests(self, stations: StationInterpolator) -> Iterator[ChunkRequest]:
        """Yield requests that interpolate to all stations, each for a range of the time keys."""
        loader_factory = partial(stations.make_loader, self.read_options)
        values_per_time = _INTERPOLATION_OVERHEAD * self._values_per_row * len(stations.table)
        times_per_request = max(MAX_VALUES_PER_READ // values_per_time, 1)
        for start in range(0, len(self.time_keys), times_per_request):
            time_keys = self.time_keys[start : start + times_per_request]
            yield self._build_request(time_keys, stations.table, loader_factory)

    def _build_request(
        self,
        time_keys: Sequence[TimeKey],
        locations: LonLat | pd.DataFrame,
        loader_factory: LoaderFactory,
    ) -> ChunkRequest:
        """Build the instructions for reading all variables at some time keys.

        `locations` holds the grid points, or the table of stations, at which the loaders return
        values.
        """
        n_points = len(locations.lon if isinstance(locations, LonLat) else locations)
        requests = []
        for table_variable in self._table_variables:
            variable = table_variable.variable
            load = table_variable.make_loader(time_keys, n_points, loader_factory)
            suffixes = [
                suffix for suffix in SUMMARY_SUFFIXES if self._needs_summary(variable, suffix)
            ]
            # For a compass direction, this is a full circle in its unit, such as 360 degrees. It is
            # None for any other variable.
            full_turn = variable.sources[0].full_turn
            # In the table, a unit such as "degree_true" is all that marks a direction.
            unit = compass_unit(variable.unit) if full_turn else variable.unit
            requests.append(
                VariableRequest(variable.name, variable.columns, unit, suffixes, load, full_turn)
            )
        # `time_key_table` gives a DataFrame with one row for each time key.
        return ChunkRequest(time_key_table(time_keys), locations, n_points, requests, self.periods)

    def _needs_summary(self, variable: GridVariable, suffix: str) -> bool:
        """Return whether to compute the summary column of a variable that has the given suffix.

        It is not computed if the files already supply a variable of that name.
        """
        name = variable.name + suffix
        if len(variable.members) <= 1 or any(other.name == name for other in self.variables):
            return False
        return self.needed_columns is None or normalize_name(name) in self.needed_columns

    @cached_property
    def _table_variables(self) -> list[TableVariable]:
        """Return the variables as they appear in the table, with one entry for each period.

        Running totals and means are converted if the option `accumulated` is "steps". The attribute
        `is_deaccumulated` marks the entries for which that was done.

        This issues the warnings about running totals, once and only for the selected variables.
        """
        accumulated = self.read_options.accumulated
        if accumulated not in (None, "steps", "totals"):
            raise SpecError(f"`accumulated` must be 'steps' or 'totals', not {accumulated!r}.")
        names = [variable.name for variable in self.variables]
        result = []
        for variable in self.variables:
            separated = separate_periods(variable, accumulated)
            same_name = [item for item in separated if item.variable.name == variable.name]
            result += same_name
            # Entries with a period in their name, such as "tp_6h", are not added if the caller
            # needs particular columns, because it has then requested each of them by name.
            if not same_name or self.needed_columns is None:
                result += [item for item in separated if item.variable.name not in names]
        has_effect = any(item.is_deaccumulated or item.variable.requested_period for item in result)
        if accumulated == "steps" and self.expects_accumulations and not has_effect:
            warn(
                "The option `accumulated` had no effect, because none of the variables "
                f"{format_list(names)} is a running total or mean that can be converted to steps. "
                "You can leave it out.",
                code="no_accumulated_variable",
                columns=names,
            )
        return result


def _is_needed(name: str, needed: Collection[str]) -> bool:
    """Return whether `needed` has the normalized name of a variable or of a summary column."""
    return any(normalize_name(name + suffix) in needed for suffix in ("", *SUMMARY_SUFFIXES))


def _load_and_mask_missing(options: ReadOptions, load: ArrayLoader) -> np.ndarray:
    """Call a loader, and put NaN for the numbers that the user marked as missing, such as -9999."""
    return options.mask_missing_codes(load())
