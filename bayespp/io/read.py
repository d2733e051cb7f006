"""The function `bayespp.read`, which turns data files of any supported format into one table.

A source is whatever the user passes as data: a path, a glob pattern, a folder, a table or Dataset
in memory, or a list of these. Each single file, table or Dataset in it is called a part. A source
is read in two steps, which fitting and the command line also call directly:

1. `open_source` lists the parts and finds out which of them are grids, that is, weather-model
   output at many spatial points. It returns an `OpenedInputs`, whose `grid` combines all the grids
   without loading their values, and whose `table_parts` are the other parts.
2. `read_opened_source` reads each part, renames its columns to their roles, parses its times and
   concatenates the results.

A role is bayespp's fixed name for a column that identifies a row's forecast: `station`, `init_time`
(the start of the weather model's run), `valid_time` (the time that is forecast), `lead_hours`
(their difference), `model` (the weather model) or `member` (of an ensemble). The argument `roles`
maps each role to the names that its column may have in the data.

A partition key is a folder in a file's path that is named `name=value`. It gives all rows of the
file that value in the column `name`. A `SourcePart` has the path or object as its `source`, and the
values of its partition keys as its `columns`. `ReadOptions` holds the arguments of `read` that
control how files are parsed. A `StationInterpolator` holds the locations of weather stations, and
interpolates a grid to them.

A class is one of the categories that a column can take, such as rain or snow, and its label is the
text or number that names it. `ReadOptions.classes` lists the labels that a statistical model
already knows, so that a label such as "NA" is not read as a missing value. Flags, or codes, are
numbers that stand for classes in a NetCDF or GRIB file. `declare_flags` stores their meanings in a
table's `attrs["flags"]`, by column name, and `declared_flags` returns them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.io.cf.stations import dataset_to_table
from bayespp.io.csv.column_types import replace_trace_and_missing_codes
from bayespp.io.grids.opening import OpenedInputs, open_grids
from bayespp.io.grids.stations import StationInterpolator
from bayespp.io.options import KnownClasses, ReadOptions, match_user_units, warn_of_unused_units
from bayespp.io.sources import (
    Source,
    SourcePart,
    list_parts,
    warn_if_unit_overridden,
    warn_of_absent_columns,
    warn_of_undeclared_units,
)
from bayespp.io.tables.formats import original_column_order, read_file, report_damaged_file
from bayespp.io.tables.layouts import convert_known_layout
from bayespp.table.arguments import as_single_number
from bayespp.table.clock_columns import is_hour_name
from bayespp.table.columns import as_numbers, find_column, warn_about_missing_codes
from bayespp.table.flags import declare_flags, declared_flags
from bayespp.table.header_units import split_brackets
from bayespp.table.join import join_observations
from bayespp.table.labels import factorize, format_label
from bayespp.table.normalize import from_arrow, is_arrow_table, normalize_table
from bayespp.table.roles import (
    ROLES,
    Roles,
    complete_times,
    find_role_columns,
    rename_role_columns,
    role_aliases,
)
from bayespp.table.rows import drop_duplicate_forecasts
from bayespp.table.statistic_periods import declare_periods, declared_periods
from bayespp.table.time_zones import warn_about_time_zone
from bayespp.table.units import (
    convert_units,
    declare_units,
    declared_units,
    is_unit,
    lead_in_hours,
    match_across_units,
)


def read(
    source: Source,
    *,
    observations: Source | None = None,
    observed: str | Sequence[str] | None = None,
    roles: Roles | None = None,
    missing: Sequence[float | str] | float | str = (),
    time_format: str | None = None,
    interval_label: Literal["start", "end"] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    table: str | None = None,
    units: Mapping[str, str] | None = None,
    trace: Mapping[str, float] | None = None,
    at: Source | None = None,
    interpolate: Literal["nearest", "bilinear"] = "nearest",
    variables: str | Sequence[str] = (),
    accumulated: Literal["steps", "totals"] | None = None,
) -> pd.DataFrame:
    """Read CSV, Parquet, Excel, R data, NetCDF, GRIB or Zarr files into one table.

    Args:
        source: a path, a glob pattern, a folder, a pandas, Polars or Arrow table, an xarray
            Dataset, or a list of these.
        observations: a second source, which is joined to the first on station and valid time.
        observed: the columns to take from `observations`. By default all are taken.
        roles: a mapping from roles to the column name or names that the files use, as in
            `{"valid_time": "date"}`. The roles are `station`, `init_time`, `valid_time`,
            `lead_hours`, `model` (the weather model) and `member`.
        missing: the numbers or texts that stand for a missing value, such as −9999 or "M".
        time_format: a pattern such as "%d/%m/%Y", or "unix" or "excel". It is needed only if the
            format of the times is ambiguous.
        interval_label: whether the start or the end of an interval, such as 10:00-11:00 or an
            "Hour Ending", becomes the row's time. By default the end is used, with a warning.
        decimal: the decimal mark, "." or ",". It is needed only if the numbers are ambiguous.
        encoding: the encoding of text files that are not in UTF-8, UTF-16 or Windows-1252.
        table: the name of the table to read if a file contains several: an Excel sheet, an R
            object, a file in a zip archive, or a time resolution such as "hourly" in a download
            from the weather service Open-Meteo.
        units: a mapping from column names or glob patterns to units, as in `{"m*": "K"}`. It
            overrides the units in the source's metadata and in column names such as `Load [MW]`,
            and does not convert any values.
        trace: a mapping from each number or text that marks a trace (an amount of precipitation
            that is too small to measure) to the amount that replaces it, as in `{"T": 0.05}`.
        at: the stations at which a grid is read, as a table or file with the columns `station`,
            `lat` and `lon`. By default every point of the grid is read.
        interpolate: how a grid's values are interpolated to the stations in `at`.
        variables: the names or glob patterns of the variables to read from a grid. By default all
            are read.
        accumulated: how to return a grid's running totals and running means, such as the
            precipitation since the start of the forecast: for the interval since the preceding lead
            time ("steps") or unchanged ("totals"). By default they are unchanged, and a warning is
            issued.

    Returns:
        A table in which the columns in `roles` are renamed to their roles, and times are in UTC.
        Any units are in `attrs["units"]`, and the meanings of any codes for classes are in
        `attrs["flags"]`. A grid gives one row for each time and each point or station. Its
        ensemble members become columns such as `t2m[0]`, next to `t2m_mean` and `t2m_sd`.

    Example:
        >>> import bayespp as bpp
        >>> import pandas as pd
        >>> raw = pd.DataFrame({"date": ["11.06.2021"], "lead_hours": [24], "obs": [-9999]})
        >>> table = bpp.read(raw, roles={"valid_time": "date"}, missing=-9999)
        >>> str(table.init_time[0]), float(table.obs[0])
        ('2021-06-10 00:00:00+00:00', nan)
    """
    if decimal not in (None, ".", ","):
        raise SpecError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    for name, value, example in ("units", units, '{"obs": "mm"}'), ("trace", trace, '{"T": 0.05}'):
        if not isinstance(value, Mapping | None):
            raise SpecError(f"`{name}` must be a dictionary such as {example}, not {value!r}.")
    options = ReadOptions(
        roles=roles,
        missing=[missing] if np.isscalar(missing) else list(missing),  # type: ignore[arg-type, list-item]
        # `format_label` converts a value to text, so that 1, 1.0 and "1" are the same marker.
        trace={
            format_label(marker): as_single_number(amount, "trace")
            for marker, amount in (trace or {}).items()
        },
        units=units or {},
        time_format=time_format,
        interval_label=interval_label,
        decimal=decimal,
        encoding=encoding,
        table=table,
        variables=[variables] if isinstance(variables, str) else list(variables),
        accumulated=accumulated,
    )
    observed_columns = [observed] if isinstance(observed, str) else observed
    stations = read_stations(at, interpolate, options)
    opened = open_source(source, options)
    result = read_with_observations(opened, observations, observed_columns, stations)
    warn_of_unused_units(result.columns, options)
    return result


def as_table(
    data: Source,
    roles: Roles | None = None,
    by: Sequence[str] = (),
    classes: KnownClasses | None = None,
) -> pd.DataFrame:
    """Convert the data argument of a public function to a DataFrame with NumPy dtypes.

    The input is not modified. Anything but a table in memory is read as by `read`. In a table in
    memory, index levels that are named after a role or a column of `by` become columns.

    Args:
        data: anything that `read` accepts as its `source`.
        roles: a mapping from each role to its name or names in the data.
        by: the columns that divide the rows into groups to be fitted separately. Rows of a file
            with the same station and times are not duplicates if they differ in one of these.
        classes: the labels of any columns whose classes are known, as in `ReadOptions`.
    """
    if is_arrow_table(data):
        data = from_arrow(data)
    if not isinstance(data, pd.DataFrame):
        return _read_source(data, ReadOptions(roles=roles, by=by, classes=classes or {}))
    role_names_in_data = [name for names in role_aliases(roles).values() for name in names]
    return normalize_table(data, index_columns={*ROLES, *role_names_in_data, *by})


def open_source(source: Source, options: ReadOptions) -> OpenedInputs:
    """List the parts of a source, and open those that are grids without loading their values."""
    return open_grids(list_parts(source, options.roles), options)


def open_observations(source: Source, options: ReadOptions) -> OpenedInputs:
    """Open a source of observations that will be joined to forecasts.

    The join renames an observed column `x` to `x_obs` if the forecasts also have a column `x`. A
    unit or classes that were given for `x_obs` therefore apply to `x` in this source. The option
    `variables` selects only among the forecasts, so it is ignored.
    """
    observation_units = {
        name.removesuffix("_obs"): unit
        for name, unit in options.units.items()
        if name.endswith("_obs")
    }
    units = {**options.units, **observation_units}
    classes = {name.removesuffix("_obs"): labels for name, labels in options.classes.items()}
    classes |= options.classes
    opened = open_source(source, replace(options, units=units, classes=classes, variables=()))
    if not opened.grid:
        return opened
    # The option `accumulated` may be meant for the forecasts alone, so this turns off the warning
    # that it had no effect on the grid of observations.
    return opened._replace(grid=replace(opened.grid, expects_accumulations=False))


def read_observation_tables(
    source: Source, options: ReadOptions, stations: StationInterpolator | None = None
) -> list[pd.DataFrame]:
    """Read a source of observations as one table per file, with the units in `attrs["units"]`."""
    tables, units = read_each_part(open_observations(source, options), stations)
    for table in tables:
        declare_units(table, units)
    return tables


def read_stations(
    source: Source | None, interpolate: str, options: ReadOptions
) -> StationInterpolator | None:
    """Read a table of stations, and return an object that interpolates a grid to them.

    `source` and `interpolate` are the arguments `at` and `interpolate` of `read`. If `source` is
    None, the result is None, and `interpolate` must have its default value.
    """
    if source is None:
        if interpolate != "nearest":
            raise SpecError(
                f"`interpolate` is {interpolate!r}, but there are no stations to interpolate to. "
                "Give the stations in `at`."
            )
        return None
    table = _read_source(source, replace(options, variables=(), table=None))
    return StationInterpolator.from_table(table, interpolate)


def read_with_observations(
    opened: OpenedInputs,
    observations: Source | None,
    observed: Sequence[str] | None,
    stations: StationInterpolator | None,
    optional: Sequence[str] = (),
) -> pd.DataFrame:
    """Read an opened source of forecasts, and join the observations to it if there are any.

    `observed` names the columns to take from the observations, and None takes all. If either
    source is a grid, it is interpolated to `stations`. If neither is, it is an error to give
    `stations`, or the options `variables` or `accumulated`. The `optional` columns, such as case
    weights, are taken too if the observations have them and the forecasts do not.
    """
    reject_options_without_grid(opened, observations, stations)
    table = read_opened_source(opened, stations)
    if observations is None:
        return table
    opened_observations = open_observations(observations, opened.read_options)
    observed_table = read_opened_source(opened_observations, stations)
    extra = [name for name in optional if not find_column(table.columns, name)]
    extra = [name for name in extra if find_column(observed_table.columns, name)]
    joined = join_observations(table, observed_table, observed and [*observed, *extra])
    observed_flags = {
        f"{name}_obs" if f"{name}_obs" in joined else name: meanings
        for name, meanings in declared_flags(observed_table).items()
    }
    declare_flags(joined, observed_flags | declared_flags(table))
    # This copies `attrs["periods"]`, which records the time span that each variable of a grid
    # covers, such as a sum over six hours.
    return declare_periods(joined, declared_periods(table))


def reject_options_without_grid(
    opened: OpenedInputs, observations: Source | None, stations: StationInterpolator | None
) -> None:
    """Raise an error if `at`, `variables` or `accumulated` is set, but neither source is a grid."""
    options = opened.read_options
    given = {"at": stations, "variables": options.variables, "accumulated": options.accumulated}
    if opened.grid or not any(given.values()):
        return
    if observations is None or not open_observations(observations, options).grid:
        reject_grid_options(**given)


def reject_grid_options(**grid_options: object) -> None:
    """Raise an error if any of the options is set. This is called when the data is not a grid."""
    for name, value in grid_options.items():
        if value:
            raise DataError(
                f"The option `{name}` is for a grid, but the data is a table of stations. "
                "Remove the option."
            )


def _read_source(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Open a source and read it into one table."""
    return read_parts(list_parts(source, options.roles), options)


def read_parts(parts: Sequence[SourcePart], options: ReadOptions) -> pd.DataFrame:
    """Open the given parts of a source and read them into one table."""
    return read_opened_source(open_grids(parts, options), stations=None)


def read_opened_source(opened: OpenedInputs, stations: StationInterpolator | None) -> pd.DataFrame:
    """Read all parts of an opened source, concatenate them, and drop duplicate forecasts.

    A grid is interpolated to `stations`, or read at all its points if that is None. If two rows of
    forecasts agree in their role columns and in the columns of the option `by` (see `as_table`),
    the later one is dropped, or an error is raised if their other values differ. The table's
    `attrs` record the units of the columns, and the time span that each variable of a grid covers.
    """
    tables, units = read_each_part(opened, stations)
    flags = {name: item for table in tables for name, item in declared_flags(table).items()}
    table = drop_duplicate_forecasts(_concatenate(tables), opened.read_options.by)
    table.index = pd.RangeIndex(len(table))
    declare_units(table, units)
    declare_flags(table, flags)
    return declare_periods(table, opened.grid.periods if opened.grid else {})


def read_each_part(
    opened: OpenedInputs, stations: StationInterpolator | None
) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """Read each part of an opened source as a table, and return those and their columns' units.

    All gridded files together give the first table. Column names that differ only in case, spacing
    or the unit at their end take the spelling of the first part. Each column is converted to the
    unit of the first part that has a unit for it.
    """
    options = opened.read_options
    parts = []
    if opened.grid:
        # The grid's table becomes one more part. It has no partition keys, so both mappings that
        # describe them, `keys` and `columns`, are empty.
        parts.append(SourcePart(opened.grid.read_table(stations), keys={}, columns={}))
    parts += opened.table_parts
    tables: list[pd.DataFrame] = []
    units: dict[str, str] = {}
    columns_without_unit: set[str] = set()
    for part in parts:
        with part.add_path_to_errors():
            table, part_units = _read_part(part, options)
            if tables:
                # `find_column` returns the name that matches a given one, ignoring case and
                # spacing, or None.
                new_names = {name: find_column(tables[0].columns, name) or name for name in table}
                # This matches `Load [kW]`, for example, to an earlier part's `Load [MW]`.
                new_names |= match_across_units(table.columns, part_units, wanted=units)
                table = table.rename(columns=new_names)
                part_units = {new_names[name]: unit for name, unit in part_units.items()}
            for name, unit in part_units.items():
                if units.setdefault(name, unit) != unit:
                    table[name] = convert_units(
                        table[name].to_numpy(float), unit, units[name], name
                    )
        tables.append(table)
        columns_without_unit |= set(table.columns) - set(part_units)
    warn_of_undeclared_units(columns_without_unit & set(units))
    if not tables:
        raise DataError("The list of data sources is empty. Give at least one file or table.")
    return tables, units


def _concatenate(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the rows of several tables, and warn if their columns differ."""
    all_columns = set().union(*tables)
    shared_columns = set(tables[0]).intersection(*tables)
    warn_of_absent_columns(all_columns - shared_columns)
    nonempty = [table for table in tables if len(table)] or tables[:1]
    if len(nonempty) == 1:
        return nonempty[0].set_axis(pd.RangeIndex(len(nonempty[0])))
    table = pd.concat(nonempty, ignore_index=True)
    for name, values in table.items():
        # An identifier such as "09" is read as text, while 10 in another file is read as a number.
        # A column that mixes the two types becomes text. Booleans are read as 0 and 1 from a file
        # in which some are missing, so a mixture of those types becomes numbers.
        if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
            is_numeric = all(part[name].dtype.kind in "bif" for part in nonempty if name in part)
            table[name] = (
                values.astype(float) if is_numeric else values.map(format_label, na_action="ignore")
            )
    return table


def _read_part(part: SourcePart, options: ReadOptions) -> tuple[pd.DataFrame, dict[str, str]]:
    """Read one part, and return its table and the units of its numeric columns.

    The table has its columns renamed to their roles, parsed times, a lead time in hours, NaN for
    missing values, and a column for each partition key.
    """
    table = _load_part(part, options)
    if any(not isinstance(name, str) or name != name.strip() for name in table):
        table = table.rename(columns=lambda name: str(name).strip())
    # `normalize_table` converts to NumPy dtypes. `convert_known_layout` then translates the columns
    # of tables from the Met Office's system IMPROVER and the verification program verif.
    table = convert_known_layout(normalize_table(table), options.roles)
    table = replace_trace_and_missing_codes(table, options)
    column_roles = find_role_columns(table.columns, options.roles)  # This maps names to roles.
    time_columns = [name for name, role in column_roles.items() if role.endswith("_time")]
    _warn_of_time_zones(table, time_columns)

    units = declared_units(table)  # These come from `attrs["units"]` and from the column names.
    flags = declared_flags(table)
    table.attrs = {}
    for name, user_unit in match_user_units(table.columns, options):
        warn_if_unit_overridden(part, name, units.get(name, ""), user_unit)
        units[name] = user_unit
    # The result lists no units for role columns. Only that of a numeric lead time is needed.
    for name, role in column_roles.items():
        unit = units.pop(name, "") or options.units.get(role) or _unit_in_column_name(name)
        if role == "lead_hours" and unit and _is_numeric(table[name]):
            table[name] = lead_in_hours(as_numbers(table[name]), unit)

    table = rename_role_columns(table, options.roles)
    if part.columns:  # These are the partition keys, with their values.
        table = _restore_column_order(table.assign(**part.columns), part.source, options.roles)
    table = _clean_values(table, options)
    # `complete_times` parses the times. From any two of `init_time`, `valid_time` and `lead_hours`,
    # it derives the third.
    table = complete_times(
        table, options.time_format, options.roles, column_roles, options.interval_label
    )
    numeric_units = {
        name: unit for name, unit in units.items() if name in table and _is_numeric(table[name])
    }
    return declare_flags(table, flags), numeric_units


def _is_numeric(values: pd.Series) -> bool:
    """Return whether a column holds signed integers or floats."""
    return values.dtype.kind in "if"


def _load_part(part: SourcePart, options: ReadOptions) -> pd.DataFrame:
    """Return the content of a part as a DataFrame, using the reader for its type."""
    if part.dataset is not None:  # This is a NetCDF or Zarr file that has already been loaded.
        with report_damaged_file():
            return dataset_to_table(part.dataset, options.roles)
    source = part.source
    if isinstance(source, Path):
        return read_file(source, options)
    if isinstance(source, pd.DataFrame) or is_arrow_table(source):
        return as_table(source, options.roles)
    if hasattr(source, "data_vars"):  # This recognizes a Dataset without importing xarray.
        return dataset_to_table(source, options.roles)
    raise DataError(
        "The data must be a pandas, Polars or Arrow table, an xarray Dataset or a path, but it has "
        f"the type {type(source).__module__}.{type(source).__name__}."
    )


def _warn_of_time_zones(table: pd.DataFrame, time_columns: Sequence[str]) -> None:
    """Warn if a file's header names a time zone other than UTC, since times are still read as UTC.

    Such a time zone appears as the unit of a column in `attrs["units"]`. This function checks the
    time columns that are not yet parsed, and any separate column that holds the hour of the day.
    """
    if not time_columns:
        return
    units = table.attrs.get("units", {})
    for name in time_columns:
        if table[name].dtype.kind != "M" and units.get(name):  # "M" is the kind of datetimes.
            warn_about_time_zone(name, units[name])
    for name in filter(is_hour_name, units):
        warn_about_time_zone(name, units[name])


def _unit_in_column_name(name: str) -> str:
    """Return the unit at the end of a role column's name, such as "lead (min)", or "" if none.

    In other columns' names, a short text in brackets is often not a unit: "min" may mean a minimum,
    for example. The meaning of a role column is fixed, so here every valid unit is accepted.
    """
    _, text = split_brackets(name)
    return text if is_unit(text) else ""


def _restore_column_order(table: pd.DataFrame, source: Source, roles: Roles | None) -> pd.DataFrame:
    """Move partition keys back to the positions that they had before pandas partitioned the table.

    The order matters because a random forest samples its predictors by position, and would give
    other results. The table is returned unchanged unless its file records every column's position.
    """
    original_names = original_column_order(source) if isinstance(source, Path) else []
    standard_names = rename_role_columns(pd.DataFrame(columns=original_names), roles).columns
    order = [name for name in standard_names if name in table]
    return table[order] if len(order) == len(table.columns) else table


def _clean_values(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Strip spaces from `station`, `model` and `member`, and turn `options.missing` into NaN.

    The table is modified in place. A warning is issued if a column has a number that commonly
    stands for a missing value, such as −9999, and that the user has not listed in `missing`.
    """
    for name, values in table.items():
        holds_objects = values.dtype.kind == "O"  # This includes strings and categoricals.
        if name in ("station", "model", "member") and holds_objects:
            # `labels` are the distinct values as stripped strings, and `label_indices` holds each
            # row's position in them.
            label_indices, labels = factorize(values)
            is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
            # The column is rebuilt as text if it is categorical, or if stripping changed a value.
            if is_categorical or not set(labels) >= set(values.dropna().unique()):
                table[name] = pd.Index(labels).array.take(label_indices, allow_fill=True)
        elif _is_numeric(values) and name not in ROLES:
            original = values.to_numpy(dtype=float, na_value=np.nan)
            masked = options.mask_missing_codes(original)
            if masked is not original:
                table[name] = masked
            warn_about_missing_codes(masked, name)
    return table
