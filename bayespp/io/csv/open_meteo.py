"""Read data that was exported from the online weather service Open-Meteo.

An *export* is a file that was downloaded from that service. In CSV or Excel, it consists of several
tables, one below the other. The first lists the locations, with their coordinates and offsets from
UTC. Each later table holds the values at one time resolution, which Open-Meteo calls "minutely_15",
"hourly" or "daily", or the weather at the time of the download, which it calls "current". An export
in JSON has one object per location, with an entry for each resolution.

If there are several resolutions, the user must name one in the argument `table` of `bayespp.read`,
or `choose_table` raises an error. The "current" table is read only from CSV or Excel, and only if
there is no other table of weather values.

Each table is read as a DataFrame. A `CsvLine` is one line of the file, and its `cells` are the
strings between the separators. `ReadOptions` holds the user's arguments of `bayespp.read`, which
include the `decimal` mark, a `strptime` pattern for the times (`time_format`), and further strings
that mean a missing value (`missing_strings`).
"""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from bayespp.errors import DataError
from bayespp.io.csv.column_types import infer_column_types
from bayespp.io.csv.headers import build_text_table
from bayespp.io.csv.lines import CsvLine
from bayespp.io.options import ReadOptions, choose_table
from bayespp.table.roles import apply_default_roles
from bayespp.table.times import to_utc
from bayespp.table.units import is_unit

# Every export has this name near its start, so it also serves to recognize one.
UTC_OFFSET_COLUMN = "utc_offset_seconds"
_LOCATION_COLUMN = "location_id"
_COORDINATE_COLUMNS = ("latitude", "longitude", "elevation")
_RESOLUTIONS = ("minutely_15", "hourly", "daily")
_NAME_WITH_UNIT = re.compile(r"(?P<name>.*?) \((?P<unit>.*)\)")  # An example is "rain (mm)".


def is_csv_export(lines: Sequence[CsvLine]) -> bool:
    """Return whether lines begin with a table of locations, followed by one with a time column."""
    if not lines:
        return False
    first_names = set(lines[0].cells)
    starts_with_locations = {UTC_OFFSET_COLUMN, "latitude"} <= first_names
    return (
        starts_with_locations
        and "time" not in first_names
        and any("time" in line.cells[:2] for line in lines)
    )


def is_json_export(text: str) -> bool:
    """Return whether text begins like an export in JSON."""
    return text[:100].lstrip()[:1] in ("{", "[") and f'"{UTC_OFFSET_COLUMN}"' in text[:500]


def read_csv_export(lines: Sequence[CsvLine], separator: str, options: ReadOptions) -> pd.DataFrame:
    """Read one time resolution from the lines of an export in CSV or Excel."""
    # Each table after the first begins with a header in which one of the first two column names
    # ends in "time".
    header_positions = [
        position
        for position, line in enumerate(lines)
        if any(cell.endswith("time") for cell in line.cells[:2])
    ]
    decimal = options.decimal or "."
    # `build_text_table` makes a table of strings, and `infer_column_types` parses its numbers.
    locations, *sections = (
        infer_column_types(
            build_text_table(lines[start:end]), separator, decimal, options.missing_strings
        )
        for start, end in pairwise([0, *header_positions, len(lines)])
    )
    tables = {_infer_resolution(section): section for section in sections if "time" in section}
    if len(tables) > 1:
        tables.pop("current", None)
    table = choose_table(tables, options.table)

    new_names = {}
    units = {}
    for column in table:
        if match := _NAME_WITH_UNIT.fullmatch(column):
            new_names[column] = match["name"]
            units[match["name"]] = match["unit"]
    return _standardize_export(table.rename(columns=new_names), locations, units, options)


def _infer_resolution(table: pd.DataFrame) -> str:
    """Infer a table's time resolution, which a CSV export omits, from its shortest time step.

    A table with a single time is "daily" if that is a date, and "current" otherwise.
    """
    times = to_utc(table["time"]).drop_duplicates().sort_values()
    if len(times) < 2:
        return "daily" if _has_only_dates(table["time"]) else "current"
    step_hours = times.diff().min() / pd.Timedelta(hours=1)
    if step_hours >= 23:  # A day has 23 hours when daylight saving time begins.
        return "daily"
    return "hourly" if step_hours >= 1 else "minutely_15"


def read_json_export(text: str, options: ReadOptions) -> pd.DataFrame:
    """Read one time resolution from an export in JSON, which has one location or a list of them."""
    content = json.loads(text)
    entries = content if isinstance(content, list) else [content]
    available = {name: name for name in _RESOLUTIONS if name in entries[0]}
    resolution = choose_table(available, options.table)
    location_ids = [entry.get(_LOCATION_COLUMN, position) for position, entry in enumerate(entries)]
    locations = pd.DataFrame(entries).assign(**{_LOCATION_COLUMN: location_ids})
    tables = [
        pd.DataFrame({_LOCATION_COLUMN: location_id} | entry[resolution])
        for location_id, entry in zip(location_ids, entries, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    if isinstance(content, dict):  # A single location has no identifier in a CSV export either.
        table = table.drop(columns=_LOCATION_COLUMN)
    units = entries[0].get(f"{resolution}_units", {})
    return _standardize_export(table, locations, units, options)


def _has_only_dates(times: pd.Series) -> bool:
    """Return whether a column of times is text without any time of day."""
    return times.dtype.kind == "O" and not times.astype(str).str.contains(":").any()


def _standardize_export(
    table: pd.DataFrame, locations: pd.DataFrame, units: Mapping[str, str], options: ReadOptions
) -> pd.DataFrame:
    """Add each row's coordinates, convert its local time to UTC, and record the units.

    Dates without a time of day are not converted, and Unix times are already in UTC. The columns
    `time` and `location_id` are renamed to `valid_time` and `station`. These two names are called
    *roles*, and the user can give either to another column with the mapping `options.roles`.
    `units` maps column names to units of measurement, which are stored in `table.attrs["units"]`.
    Those that are not recognized as physical units, such as "iso8601", are dropped.
    """
    if _LOCATION_COLUMN in table:
        row_locations = locations.set_index(_LOCATION_COLUMN).reindex(table[_LOCATION_COLUMN])
    else:
        row_locations = locations.take([0] * len(table))
    offsets = row_locations[UTC_OFFSET_COLUMN]
    if offsets.isna().any():
        raise DataError(
            f"Some rows of the Open-Meteo export have a `{_LOCATION_COLUMN}` that is not in the "
            "table of locations at the top of the file. Export the data again."
        )
    # `to_utc` parses times as if they were in UTC, so the offset is subtracted afterwards.
    times = to_utc(table["time"], options.time_format)
    is_text = table["time"].dtype.kind == "O"
    if is_text and not _has_only_dates(table["time"]):
        times -= pd.to_timedelta(offsets.to_numpy(float), unit="s")
    location_columns = {name: row_locations[name].to_numpy(float) for name in _COORDINATE_COLUMNS}
    table = table.assign(time=times, **location_columns)
    # Each column is renamed to its role, unless the user has chosen another column for that role.
    default_roles = {"valid_time": "time", "station": _LOCATION_COLUMN}
    table = apply_default_roles(table, default_roles, options.roles)
    table.attrs["units"] = {name: unit for name, unit in units.items() if is_unit(unit)}
    return table
