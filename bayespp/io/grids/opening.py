"""Open a list of files or xarray Datasets, and combine the gridded ones into one `Grid`.

This is the entry point for reading grids. A `Grid` is a set of gridded variables whose values are
read on demand, whereas a variable's grid is the horizontal arrangement of its points. Inputs that
are not gridded are returned, to be read as tables (DataFrames).

Each input is a `SourcePart`, called a part here. Its `source` is the path of one file, or one
object in memory. Its `columns` hold the values from any folders named `name=value` in the file's
path, so that a file below `model=gfs/` has `{"model": "gfs"}`. A gridded input yields source
variables (`SourceVariable`), each of which is one variable on one vertical level in that input. A
source variable's `time_keys` lists the combinations of weather model, initialization time, lead
time and valid time for which it has values, and its `members` are the labels of its ensemble
members.

`ReadOptions` holds the user's arguments of `bayespp.read`. Those used here are `variables` (the
variables to keep), `units` (a unit for each pattern of variable names), and `roles` (a mapping such
as `{"valid_time": "date"}`, with the user's names for the coordinates of the times, the weather
model and the member). A run is one forecast of a weather model from one starting time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bayespp.errors import DataError
from bayespp.io.cf.stations import is_dataset_file, open_lazily
from bayespp.io.grids.cf_geometry import DatasetGrid, find_grids
from bayespp.io.grids.cf_variables import dataset_source_variables
from bayespp.io.grids.grib import grib_source_variables, is_grib
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.grid_variable import combine_sources
from bayespp.io.grids.rotation import rotate_vectors
from bayespp.io.grids.source_variable import SourceVariable, TrackedFile
from bayespp.io.options import ReadOptions, match_user_units
from bayespp.io.sources import SourcePart, warn_if_unit_overridden
from bayespp.io.tables.formats import report_damaged_file
from bayespp.runtime import progress_bar
from bayespp.table.responses import is_compass_unit


class OpenedInputs(NamedTuple):
    """The inputs of one call to `read` or `predict`, divided into a grid and tables.

    Attributes:
        grid: the combination of all gridded inputs, or None if there are none.
        table_parts: the inputs that are not grids, and are still to be read as tables.
        read_options: the user's options for reading.
    """

    grid: Grid | None
    table_parts: list[SourcePart]
    read_options: ReadOptions


def open_grids(parts: Sequence[SourcePart], options: ReadOptions) -> OpenedInputs:
    """Open the inputs, and combine the gridded ones without reading their values.

    Each file may hold any subset of the runs, lead times, members, variables and vertical levels.
    It is an error if there are gridded inputs but none of them has a numeric variable.
    """
    variables: list[SourceVariable] = []
    table_parts = []
    with progress_bar(len(parts), "Opening files") as advance:
        for part in parts:
            with part.add_path_to_errors():  # Any error message then begins with the file's path.
                contents = _open_part(part, options)
            if isinstance(contents, SourcePart):
                table_parts.append(contents)
            else:
                for variable in _apply_user_units(contents, part, options):
                    variables.append(_apply_folder_labels(variable, part))
            advance(1)
    if len(table_parts) == len(parts):
        return OpenedInputs(None, table_parts, options)
    if not variables:
        raise DataError(
            "The gridded input has no numeric variable on its grid. Check that the files, or your "
            "selection from the Dataset, include the variables that you need."
        )
    # `rotate_vectors` makes vector components, such as those of the wind, point east and north
    # instead of along the grid's axes. `combine_sources` then joins the source variables that hold
    # the same weather variable on the same vertical level.
    grid = Grid(combine_sources(rotate_vectors(variables, options)), options)
    if options.variables:
        grid = grid.select_variables(options.variables)
    return OpenedInputs(grid, table_parts, options)


def _open_part(part: SourcePart, options: ReadOptions) -> list[SourceVariable] | SourcePart:
    """Return the source variables of a gridded input, or the input itself if it is not a grid.

    A NetCDF file or Zarr store that is not a grid is returned with its Dataset loaded, so that it
    need not be opened again.
    """
    source = part.source
    # xarray objects are recognized with `hasattr`, because xarray is an optional dependency.
    if hasattr(source, "to_dataset") and getattr(source, "name", None):  # A named DataArray.
        source = source.to_dataset()
    if hasattr(source, "data_vars"):  # A Dataset.
        grids = find_grids(source, options.roles)
        return _list_variables(grids, options, file=None) if grids else part

    if not isinstance(source, Path) or not (source.is_file() or source.is_dir()):
        return part
    if not is_dataset_file(source):  # It is neither NetCDF nor Zarr.
        return list(grib_source_variables(source)) if is_grib(source) else part
    with report_damaged_file():  # This turns unexpected exceptions into a `DataError`.
        dataset = open_lazily(source)  # This gives an xarray Dataset whose values are not loaded.
    with dataset:
        grids = find_grids(dataset, options.roles)
        if not grids:
            with report_damaged_file():
                return part._replace(dataset=dataset.load())
        # The values are read later by reopening the file, after a check that it has not changed.
        return _list_variables(grids, options, TrackedFile.from_path(source))


def _list_variables(
    grids: Sequence[DatasetGrid], options: ReadOptions, file: TrackedFile | None
) -> list[SourceVariable]:
    """Return the source variables on all the grids of one Dataset.

    `file` is the file that the Dataset came from, or None for a Dataset in memory. Each of `grids`
    pairs the variables on one grid with the positions of its points (its geometry).
    """
    return [
        variable
        for dataset, geometry in grids
        for variable in dataset_source_variables(dataset, geometry, options.roles, file)
    ]


def _apply_user_units(
    variables: Sequence[SourceVariable], part: SourcePart, options: ReadOptions
) -> Iterator[SourceVariable]:
    """Replace the input's units by those in the user's `units` option. No value is converted.

    The user may name a variable with or without its vertical level, as "t_850" or "t". Both are in
    its `names`. There is a warning if the file's metadata has a different unit.
    """
    # This gives a (name, unit) pair for each name that matches a pattern in `options.units`.
    user_units = match_user_units(
        (name for variable in variables for name in variable.names), options
    )
    for variable in variables:
        for name, unit in user_units:
            if name in variable.names:
                warn_if_unit_overridden(part, variable.name, variable.unit, unit)
                is_direction = variable.is_direction or is_compass_unit(unit)
                variable = replace(variable, unit=unit, is_direction=is_direction)
        yield variable


def _apply_folder_labels(variable: SourceVariable, part: SourcePart) -> SourceVariable:
    """Set a variable's weather model and member from folders `model=NAME` and `member=NAME`.

    A folder `member=NAME` applies only to a variable that has a single member.
    """
    if "model" in part.columns:
        model = str(part.columns["model"])
        time_keys = [key._replace(model=model) for key in variable.time_keys]
        variable = replace(variable, time_keys=time_keys)
    if "member" in part.columns and len(variable.members) == 1:
        members = (str(part.columns["member"]),)
        # The folder shows that this is a member of an ensemble, not a deterministic forecast.
        variable = replace(variable, members=members, may_be_deterministic=False)
    return variable
