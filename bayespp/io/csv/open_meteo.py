"""Open-Meteo's exports: a block of locations, and then one for each time step."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from bayespp.errors import DataError
from bayespp.io.csv.cells import typed
from bayespp.io.csv.lines import Line, cell_table
from bayespp.io.options import Reading
from bayespp.io.tables.choice import choose_table
from bayespp.table.roles import with_default_roles
from bayespp.table.times import to_utc
from bayespp.table.units import is_unit

_OFFSET = "utc_offset_seconds"
_LOCATION = "location_id"
_PLACE = ("latitude", "longitude", "elevation")
_STEPS = ("minutely_15", "hourly", "daily")
_WITH_UNIT = re.compile(r"(.*?) \((.*)\)")


def is_export(lines: Sequence[Line]) -> bool:
    is_top = bool(lines) and {_OFFSET, "latitude"} <= set(lines[0].cells)
    return is_top and "time" not in lines[0].cells and any("time" in own.cells[:2] for own in lines)


def is_json(text: str) -> bool:
    return text[:100].lstrip()[:1] in ("{", "[") and f'"{_OFFSET}"' in text[:500]


def from_lines(lines: Sequence[Line], separator: str, reading: Reading) -> pd.DataFrame:
    def is_heading(cells: Sequence[str]) -> bool:
        return any(cell.endswith("time") for cell in cells[:2])

    starts = [0, *(at for at, line in enumerate(lines) if is_heading(line.cells)), len(lines)]
    places, *blocks = (
        typed(cell_table(lines[start:end]), separator, reading.decimal or ".", reading.blanks)
        for start, end in pairwise(starts)
    )
    tables = {_step_of(block): block for block in blocks if "time" in block}
    if len(tables) > 1:
        tables.pop("current", None)
    table = choose_table(tables, reading.table)
    matches = {name: match for name in table if (match := _WITH_UNIT.fullmatch(name))}
    units = {match[1]: match[2] for match in matches.values()}
    return _placed(
        table.rename(columns={n: m[1] for n, m in matches.items()}), places, units, reading
    )


def _step_of(block: pd.DataFrame) -> str:
    times = to_utc(block["time"]).drop_duplicates().sort_values()
    if len(times) < 2:
        return "daily" if _are_dates(block["time"]) else "current"
    hours = times.diff().min() / pd.Timedelta(hours=1)
    return _STEPS[(hours >= 1) + (hours >= 23)]


def from_json(text: str, reading: Reading) -> pd.DataFrame:
    content = json.loads(text)
    locations = content if isinstance(content, list) else [content]
    step = choose_table({name: name for name in _STEPS if name in locations[0]}, reading.table)
    ids = [own.get(_LOCATION, number) for number, own in enumerate(locations)]
    places = pd.DataFrame(locations).assign(**{_LOCATION: ids})
    parts = (
        pd.DataFrame({_LOCATION: id_} | own[step]) for id_, own in zip(ids, locations, strict=True)
    )
    table = pd.concat(parts, ignore_index=True)
    if isinstance(content, dict):
        table = table.drop(columns=_LOCATION)
    return _placed(table, places, locations[0].get(f"{step}_units", {}), reading)


def _are_dates(times: pd.Series) -> bool:
    return times.dtype.kind == "O" and not times.astype(str).str.contains(":").any()


def _placed(
    table: pd.DataFrame, places: pd.DataFrame, units: Mapping[str, str], reading: Reading
) -> pd.DataFrame:
    """With coordinates, and times in UTC. Dates stay local, and Unix times are in UTC already."""
    if _LOCATION in table:
        places = places.set_index(_LOCATION).reindex(table[_LOCATION])
    else:
        places = places.take([0] * len(table))
    if places[_OFFSET].isna().any():
        raise DataError(f"Some `{_LOCATION}` is not in the block of locations. Export it again.")
    times = to_utc(table["time"], reading.time_format)
    if table["time"].dtype.kind == "O" and not _are_dates(table["time"]):
        times -= pd.to_timedelta(places[_OFFSET].to_numpy(float), unit="s")
    table = table.assign(time=times, **{name: places[name].to_numpy(float) for name in _PLACE})
    table = with_default_roles(table, {"valid_time": "time", "station": _LOCATION}, reading.roles)
    table.attrs["units"] = {name: unit for name, unit in units.items() if is_unit(unit)}
    return table
