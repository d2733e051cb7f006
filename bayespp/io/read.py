"""`bayespp.read`: from the files that people have to one clean table."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.io.cf.stations import dataset_table
from bayespp.io.csv.cells import with_codes
from bayespp.io.file_units import (
    told_units,
    warn_if_relabelled,
    warn_of_undeclared,
    warn_of_unused_units,
)
from bayespp.io.grids.opening import Opened, open_grids
from bayespp.io.grids.stations import Stations
from bayespp.io.options import Reading
from bayespp.io.sources import Part, Source, parts_of
from bayespp.io.tables.formats import read_file, refusing_damage, written_columns
from bayespp.io.tables.layouts import from_known_layout
from bayespp.table.arguments import single_number
from bayespp.table.columns import (
    as_numbers,
    factorize,
    find_column,
    format_label,
    warn_of_missing_codes,
)
from bayespp.table.hours import is_hour_name, warn_of_zone
from bayespp.table.join import join_observations
from bayespp.table.plain import from_arrow, is_foreign_table, plain_table
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import ROLES, Roles, aliases, complete_times, name_roles, role_sources
from bayespp.table.units import (
    convert,
    declare,
    declared_units,
    is_unit,
    lead_in_hours,
)


def read(
    source: Source,
    *,
    observations: Source | None = None,
    observed: str | Sequence[str] | None = None,
    roles: Roles | None = None,
    missing: Sequence[float | str] | float | str = (),
    time_format: str | None = None,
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
    """Read CSV, Parquet, Excel, R data, NetCDF, GRIB or Zarr.

    Args:
        source: a path, a glob, a folder of Parquet, a table of pandas, Polars or Arrow, an
            xarray Dataset, or a list of them.
        observations: a second source, joined on station and valid time.
        observed: the columns to take from `observations`; by default all.
        roles: for each role, the files' own name or names, as in `{"valid_time": "date"}`.
        missing: codes that stand for a missing value, such as −9999 or "M".
        time_format: a pattern such as "%d/%m/%Y", or "unix" or "excel", if a file leaves it open.
        decimal: the decimal mark, "." or ",", if a file leaves it open.
        encoding: for text that is not UTF-8, UTF-16 or Windows-1252.
        table: the Excel sheet, R object, file in a zip or Open-Meteo step, if there are several.
        units: for names or globs of columns, their unit, as in `{"m*": "K"}`. It replaces any
            that the source declares, and converts nothing.
        trace: text that stands for a small amount, and that amount, as in `{"T": 0.05}`.
        at: for a grid, a table or file of `station`, `lat` and `lon`, at which it is read.
        interpolate: how the values at those stations are found.
        variables: names or globs of the grid's variables to read; by default all.
        accumulated: whether amounts that add up from the start of a grid's run become "steps", or
            stay "totals". By default they stay, with a warning.

    Returns:
        One table. Its role columns have their standard names, its times are in UTC, and any
        units are in `attrs["units"]`. A grid gives a row for each time and point or station, and
        its members are columns such as `t2m[0]`, beside `t2m_mean` and `t2m_sd`.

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
    for name, value in {"units": units, "trace": trace}.items():
        if not isinstance(value, Mapping | None):
            example = '{"obs": "mm"}' if name == "units" else '{"T": 0.05}'
            raise SpecError(f"`{name}` must be a dictionary, such as {example}; got {value!r}.")
    reading = Reading(
        roles=roles,
        missing=[missing] if np.isscalar(missing) else list(missing),  # type: ignore[arg-type, list-item]
        trace={
            format_label(code): single_number(amount, "trace")
            for code, amount in (trace or {}).items()
        },
        units=units or {},
        time_format=time_format,
        decimal=decimal,
        encoding=encoding,
        table=table,
        variables=[variables] if isinstance(variables, str) else list(variables),
        accumulated=accumulated,
    )
    wanted = [observed] if isinstance(observed, str) else observed
    stations = stations_in(at, interpolate, reading)
    result = read_with_observations(open_source(source, reading), observations, wanted, stations)
    warn_of_unused_units(result.columns, reading)
    return result


def stations_in(at: Source | None, interpolate: str, reading: Reading) -> Stations | None:
    if at is None and interpolate != "nearest":
        raise SpecError("`interpolate` needs the stations. Give them in `at`.")
    if at is None:
        return None
    return Stations.of(read_all(at, replace(reading, variables=(), table=None)), interpolate)


def read_with_observations(
    opened: Opened,
    observations: Source | None,
    observed: Sequence[str] | None,
    stations: Stations | None,
) -> pd.DataFrame:
    """Whichever is a grid is read at the `stations`."""
    reading = opened.reading
    known = None if observations is None else open_observations(observations, reading)
    if not (opened.grid or (known and known.grid)):
        refuse_grid_options(
            at=stations, variables=reading.variables, accumulated=reading.accumulated
        )
    table = table_of(opened, stations)
    return table if known is None else join_observations(table, table_of(known, stations), observed)


def refuse_grid_options(**options: object) -> None:
    """For a source that is a table."""
    for name in filter(options.get, options):
        raise DataError(f"`{name}` is for a grid, and this is a table of stations. Drop it.")


def open_source(source: Source, reading: Reading) -> Opened:
    return open_grids(parts_of(source, reading.roles), reading)


def open_observations(source: Source, reading: Reading) -> Opened:
    own_units = {
        name.removesuffix("_obs"): unit
        for name, unit in reading.units.items()
        if name.endswith("_obs")
    }
    units = {**reading.units, **own_units}
    opened = open_source(source, replace(reading, units=units, variables=()))
    return opened._replace(grid=opened.grid and replace(opened.grid, may_lack_sums=True))


def as_table(data: Source, roles: Roles | None = None, by: Sequence[str] = ()) -> pd.DataFrame:
    """What a public call was given, as a plain DataFrame. The caller's own is not changed.

    In a file, the columns `by` may tell apart rows with the same station and times.
    """
    if is_foreign_table(data):
        data = from_arrow(data)
    if not isinstance(data, pd.DataFrame):
        return read_all(data, Reading(roles, by))
    names = {*ROLES, *(name for own in aliases(roles).values() for name in own), *by}
    if indexed := [name for name in data.index.names if name in names and name not in data]:
        data = data.assign(**{name: data.index.get_level_values(name) for name in indexed})
    if any(data.index.names):
        data = data.rename_axis([None] * data.index.nlevels)
    return plain_table(data)


def read_all(source: Source, reading: Reading) -> pd.DataFrame:
    return read_parts(parts_of(source, reading.roles), reading)


def read_parts(parts: Sequence[Part], reading: Reading) -> pd.DataFrame:
    return table_of(open_grids(parts, reading), None)


def table_of(opened: Opened, stations: Stations | None) -> pd.DataFrame:
    """One table, in the units of the first part that declares each column's."""
    reading = opened.reading
    parts = [Part(opened.grid.table(stations), {}, {})] if opened.grid else []
    parts += opened.others
    tables: list[pd.DataFrame] = []
    units: dict[str, str] = {}
    undeclared: set[str] = set()
    for part in parts:
        with part.named_in_errors():
            table, own_units = _read_one(part, reading)
            if tables:
                names = {name: find_column(tables[0].columns, name) or name for name in table}
                table = table.rename(columns=names)
                own_units = {names[name]: unit for name, unit in own_units.items()}
            for name, unit in own_units.items():
                if units.setdefault(name, unit) != unit:
                    table[name] = convert(table[name].to_numpy(float), unit, units[name], name)
        tables.append(table)
        undeclared |= set(table.columns) - set(own_units)
    warn_of_undeclared(undeclared & set(units))
    if not tables:
        raise DataError("No file was given to read.")
    table = without_repeated_forecasts(_stacked(tables), reading.by)
    table.index = pd.RangeIndex(len(table))
    declare(table, units)
    return table


def warn_of_uneven(names: Collection[str]) -> None:
    if names:
        warn(
            f"Not every file has {format_list(sorted(names))}; the values are missing for the others."
        )


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    warn_of_uneven(set().union(*tables) - set(tables[0]).intersection(*tables))
    first, *others = [table for table in tables if len(table)] or tables[:1]
    if not others:
        return first.set_axis(pd.RangeIndex(len(first)))
    table = pd.concat([first, *others], ignore_index=True)
    for name, values in table.items():
        if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
            table[name] = values.map(
                format_label, na_action="ignore"
            )  # 09 in one file, 10 in another
    return table


def _read_one(part: Part, reading: Reading) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and its units."""
    table = _table_in(part, reading)
    if any(not isinstance(name, str) or name != name.strip() for name in table):
        table = table.rename(columns=lambda name: str(name).strip())
    table = with_codes(from_known_layout(plain_table(table), reading.roles), reading)
    roles = role_sources(table.columns, reading.roles)
    _warn_of_zones(table, [name for name, role in roles.items() if role.endswith("_time")])
    units = declared_units(table)
    table.attrs = {}
    for name, told in told_units(table.columns, reading):
        warn_if_relabelled(part, name, units.get(name, ""), told)
        units[name] = told
    for name, role in roles.items():
        unit = units.pop(name, "") or reading.units.get(role) or _unit_in(name)
        if role == "lead_hours" and unit and table[name].dtype.kind in "if":
            table[name] = lead_in_hours(as_numbers(table[name]), unit)
    table = name_roles(table, reading.roles)
    if part.columns:
        table = _in_written_order(table.assign(**part.columns), part.source, reading.roles)
    table = complete_times(_cleaned(table, reading), reading.time_format, reading.roles)
    return table, {
        n: unit for n, unit in units.items() if n in table and table[n].dtype.kind in "if"
    }


def _warn_of_zones(table: pd.DataFrame, times: Sequence[str]) -> None:
    units = table.attrs.get("units", {})
    for name in times:
        if table[name].dtype.kind != "M":
            warn_of_zone(name, units.get(name, ""))
    for name in filter(is_hour_name, units) if times else ():
        warn_of_zone(name, units[name])


def _unit_in(header: str) -> str:
    """As in `lead (min)`."""
    match = re.fullmatch(r".*[(\[](.+)[)\]]", header)
    return match[1] if match and is_unit(match[1]) else ""


def _table_in(part: Part, reading: Reading) -> pd.DataFrame:
    if part.dataset is not None:
        with refusing_damage():
            return dataset_table(part.dataset, reading.roles)
    source = part.source
    if isinstance(source, Path):
        return read_file(source, reading)
    if isinstance(source, pd.DataFrame) or is_foreign_table(source):
        return as_table(source, reading.roles)
    if hasattr(source, "data_vars"):
        return dataset_table(source, reading.roles)
    raise DataError(
        "Expected a table of pandas, Polars or Arrow, an xarray Dataset or a path, not "
        f"{type(source).__module__}.{type(source).__name__}."
    )


def _in_written_order(table: pd.DataFrame, source: Source, roles: Roles | None) -> pd.DataFrame:
    """Put a folder's keys back where they stood, since forests number their predictors."""
    written = written_columns(source) if isinstance(source, Path) else []
    names = [name for name in name_roles(pd.DataFrame(columns=written), roles) if name in table]
    return table[names] if len(names) == len(table.columns) else table


def _cleaned(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Trim identifiers, and turn the codes for missing values into NaN."""
    for name, values in table.items():
        if name in ("station", "model", "member") and values.dtype.kind == "O":
            positions, levels = factorize(values)
            is_coded = isinstance(values.dtype, pd.CategoricalDtype)
            if is_coded or not set(levels) >= set(values.dropna().unique()):
                table[name] = pd.Index(levels).array.take(positions, allow_fill=True)
        elif values.dtype.kind in "if" and name not in ROLES:
            array = values.to_numpy(dtype=float, na_value=np.nan)
            if (known := reading.without_codes(array)) is not array:
                table[name] = known
            warn_of_missing_codes(known, name)
    return table
