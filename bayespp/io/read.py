"""`bayespp.read`: from the files that people have to one clean table."""

import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union
from urllib.parse import unquote

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, some, warn
from bayespp.io.atomic import PathLike
from bayespp.io.cells import typed
from bayespp.io.formats import read_file, written_columns
from bayespp.io.netcdf import dataset_table
from bayespp.table.columns import (
    equals_any,
    factorise,
    lookup,
    warn_of_missing_codes,
)
from bayespp.table.join import join_observations
from bayespp.table.plain import from_arrow, is_foreign_table, plain_table
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import ROLES, Roles, aliases, complete_times, name_roles
from bayespp.table.units import declare, declared_units

if TYPE_CHECKING:
    import xarray

Source = Union[pd.DataFrame, "xarray.Dataset", PathLike, Sequence["Source"]]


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
) -> pd.DataFrame:
    """Read CSV, Parquet, Excel, R data or station NetCDF.

    Args:
        source: a path, a glob, a folder of Parquet, a DataFrame, an xarray Dataset, or a list.
        observations: a second source, joined on station and valid time.
        observed: the columns to take from `observations`; by default all.
        roles: for each role, the files' own name or names, as in `{"valid_time": "date"}`.
        missing: codes that stand for a missing value, such as −9999 or "M".
        time_format: a pattern such as "%d/%m/%Y", or "unix" or "excel", if a file leaves it open.
        decimal: the decimal mark, "." or ",", if a file leaves it open.
        encoding: for text that is not UTF-8, UTF-16 or Windows-1252.
        table: the Excel sheet or R object, if there are several.

    Returns:
        One table. Its role columns have their standard names, and its times are in UTC.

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
    codes = [missing] if isinstance(missing, str | int | float) else list(missing)
    options = {"roles": roles, "missing": codes, "time_format": time_format}
    options |= {"decimal": decimal, "encoding": encoding, "table": table}
    result = read_all(source, options)
    if observations is not None:
        wanted = [observed] if isinstance(observed, str) else observed
        result = join_observations(result, read_all(observations, options), wanted)
    return result


def as_table(data: Source, roles: Roles | None = None, by: Sequence[str] = ()) -> pd.DataFrame:
    """What a public call was given, as a plain DataFrame. The caller's own is not changed.

    In a file, the columns `by` may tell apart rows with the same station and times.
    """
    if is_foreign_table(data):
        data = from_arrow(data)
    if not isinstance(data, pd.DataFrame):
        return read_all(data, {"roles": roles, "by": by})
    names = {*ROLES, *(name for own in aliases(roles).values() for name in own), *by}
    if indexed := [name for name in data.index.names if name in names and name not in data]:
        data = data.assign(**{name: data.index.get_level_values(name) for name in indexed})
    if any(data.index.names):
        data = data.rename_axis([None] * data.index.nlevels)
    return plain_table(data)


def parquet_parts(folder: Path) -> list[tuple[Path, dict[str, str]]]:
    """The files of a Parquet folder, each with the `name=value` keys in its path."""
    parts = []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        if path.is_file() and not any(step.startswith((".", "_")) for step in steps):
            pairs = (step.split("=", 1) for step in steps[:-1] if "=" in step)
            parts.append(
                (
                    path,
                    {
                        unquote(k): unquote(v).replace("__HIVE_DEFAULT_PARTITION__", "")
                        for k, v in pairs
                    },
                )
            )
    if not parts:
        raise DataError(f"The folder {folder} holds no data files.")
    return parts


def _expand(source: Source) -> list[tuple[Source, dict[str, str]]]:
    """Single sources, each with the columns that its place in a folder gives it."""
    if isinstance(source, list | tuple):
        return [part for item in source for part in _expand(item)]
    if not isinstance(source, str | os.PathLike):
        return [(source, {})]
    path = Path(source).expanduser()
    if path.is_dir():
        return list(parquet_parts(path))
    matches = [] if path.exists() else sorted(glob.glob(str(path)))
    return _expand(matches) if matches else [(path, {})]


def read_all(source: Source, options: Mapping[str, Any]) -> pd.DataFrame:
    return read_parts(_expand(source), options)


def read_parts(
    parts: Sequence[tuple[Source, dict[str, str]]], options: Mapping[str, Any]
) -> pd.DataFrame:
    tables: list[pd.DataFrame] = []
    units: dict[str, str] = {}
    for source, keys in parts:
        try:
            table = _read_one(source, keys, options)
        except DataError as error:
            raise DataError(
                f"{source}: {error}" if isinstance(source, Path) else str(error)
            ) from error
        if tables:
            table = table.rename(columns=lambda name: lookup(tables[0].columns, name) or name)
        for name, unit in declared_units(table).items():
            if units.setdefault(name, unit) != unit:
                raise DataError(
                    f"`{name}` is in {units[name]} in one file and {unit} in another. Convert one."
                )
        table.attrs = {}
        tables.append(table)
    if not tables:
        raise DataError("No file was given to read.")
    if uneven := set().union(*tables) - set(tables[0]).intersection(*tables):
        warn(f"Not every file has {some(sorted(uneven))}; the values are missing for the others.")
    table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    table = without_repeated_forecasts(table, options.get("by", ())).reset_index(drop=True)
    declare(table, units)
    return table


def _read_one(source: Source, keys: dict[str, str], options: Mapping[str, Any]) -> pd.DataFrame:
    separator = None
    if isinstance(source, Path):
        table, separator = read_file(source, options)
    elif isinstance(source, pd.DataFrame) or is_foreign_table(source):
        table = as_table(source, options.get("roles"))
    elif hasattr(source, "data_vars"):
        table = dataset_table(source, options.get("roles"))
    else:
        raise DataError(
            "Expected a table of pandas, Polars or Arrow, an xarray Dataset or a path, not "
            f"{type(source).__module__}.{type(source).__name__}."
        )
    roles, codes = options.get("roles"), options.get("missing", ())
    table = name_roles(plain_table(table.rename(columns=lambda name: str(name).strip())), roles)
    if separator is not None:
        blanks = [code.lower() for code in codes if isinstance(code, str)]
        table = typed(table, separator, options.get("decimal"), blanks)
    if keys:
        for name, value in typed(
            name_roles(pd.DataFrame([keys], dtype=object), roles), ",", ".", ()
        ).items():
            table[name] = value.iloc[0]
        table = _in_written_order(table, source, roles)
    return complete_times(_cleaned(plain_table(table), codes), options.get("time_format"))


def _in_written_order(table: pd.DataFrame, source: Source, roles: Roles | None) -> pd.DataFrame:
    """Put a folder's keys back where they stood, since forests number their predictors."""
    written = written_columns(source) if isinstance(source, Path) else []
    names = [name for name in name_roles(pd.DataFrame(columns=written), roles) if name in table]
    return table[names] if len(names) == len(table.columns) else table


def _cleaned(table: pd.DataFrame, codes: Sequence[float | str]) -> pd.DataFrame:
    """Trim identifiers, and turn the codes for missing values into NaN."""
    declared = [
        number for code in codes if not np.isnan(number := pd.to_numeric(code, errors="coerce"))
    ]
    for name, values in table.items():
        if name in ("station", "model", "member") and values.dtype.kind == "O":
            positions, levels = factorise(values)
            if not set(levels) >= set(values.dropna().unique()) or isinstance(
                values.dtype, pd.CategoricalDtype
            ):
                table[name] = np.array([*levels, None], dtype=object)[positions]
        elif values.dtype.kind in "if" and name not in ROLES:
            array = values.to_numpy(dtype=float, na_value=np.nan)
            if (gone := equals_any(array, declared)).any():
                table[name] = array = np.where(gone, np.nan, array)
            warn_of_missing_codes(array, name)
    return table
