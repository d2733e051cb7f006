"""From lines of cells to a table of text: the header among titles, units, notes and totals."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_count, warn
from bayespp.table.columns import normalize_name
from bayespp.table.roles import ROLES
from bayespp.table.units import is_unit

NO_NAMES = ("", "Unnamed: 0")  # those of a column of row numbers
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d[\d\s.,:/TZ+-]*(UTC)?$")
_FAMILIAR_NAMES = {*ROLES, "obs", "date", "time"}
_TOP_LINES = 300  # in which the header must lie
_MOST_HEADER_LINES = 4


class Line(NamedTuple):
    number: int  # in the file
    cells: Sequence[str]


class Header(NamedTuple):
    names: list[str]
    units: dict[str, str]
    lines: list[Line]  # that it stands on
    skipped: list[int]  # the numbers of those that gave no names


def _is_number(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell.strip()))


def is_header(cells: Sequence[str]) -> bool:
    """Members may be numbered, so a wide header can be numbers after its first name."""
    numbers = [_is_number(cell) for cell in cells if cell.strip()]
    return not all(numbers) and not (1 < len(numbers) < 4 and all(numbers[1:]))


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def header_of(lines: Sequence[Line]) -> Header:
    """It lies below any titles, and may have more lines, such as one of units."""
    if not lines:
        raise DataError("The file is empty.")
    top = lines[:_TOP_LINES]
    fullest = max(_filled(cells) for _, cells in top)
    start = _header_position(top, fullest)
    if not is_header(_names_in(top[start])):
        raise DataError(
            f"Line {top[start].number} holds numbers where column names should be. Add a header."
        )
    below = [line for line in top[start + 1 :] if line.cells != top[start].cells]
    words = list(takewhile(lambda line: _is_words(line.cells), below))
    data = below[len(words) : len(words) + 1]
    first_rows = below[len(words) : len(words) + 20]
    is_numbers = any(sum(map(_is_number, cells)) > max(fullest / 2, 1) for _, cells in first_rows)
    if not (is_numbers and len(words) < _MOST_HEADER_LINES):
        words = []
    block = [top[start], *(line for line in words if not line.cells[0].startswith("#"))]
    return _header_from(block, data[0] if words else top[start])


def _is_words(cells: Sequence[str]) -> bool:
    return not any(map(_is_number, cells))


def _names_in(line: Line) -> list[str]:
    first, *others = line.cells
    return [first.strip().lstrip("# "), *(cell.strip() for cell in others)]


def _header_from(block: list[Line], data: Line) -> Header:
    rows = {line.number: _names_in(line) for line in block}
    others = [row for row in rows.values() if len(block) > 1 and not _familiarity(row)]
    units = max(filter(_units_in, others[::-1]), key=_units_in, default=[])
    wholes = [n for n, row in rows.items() if row is not units and _is_whole(row, data)]
    if wholes or len(block) == 1:
        familiar = {n: _familiarity(rows[n]) for n in wholes}
        chosen = max(wholes, key=familiar.__getitem__, default=block[0].number)
        names, skipped = rows[chosen], [number for number in rows if number != chosen]
    else:  # each name is spread over the lines, as pandas writes columns of several levels
        parts = [row for row in rows.values() if row is not units]
        names = ["_".join(filter(None, cells)) for cells in zip(*parts, strict=False)]
        skipped = [number for number, row in rows.items() if row is units]
    pairs = zip(names, map(_bare_unit, units), strict=False)
    return Header(names, {name: unit for name, unit in pairs if unit.strip("-–")}, block, skipped)


def _familiarity(names: Sequence[str]) -> int:
    return len(set(map(normalize_name, names)) & _FAMILIAR_NAMES)


def _is_whole(names: Sequence[str], data: Line) -> bool:
    """Whether a line names every column of the data, each in its own way."""
    named = [name for name in names if name]
    width = max((at for at, name in enumerate(names) if name), default=0) + 1
    needs_first = bool(data.cells[0].strip()) and not data.cells[0].strip().isdigit()
    return len(set(named)) == len(named) >= width - (not needs_first) and not any(
        cell.strip() for cell in data.cells[width:]
    )


def _bare_unit(cell: str) -> str:
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def _units_in(cells: Sequence[str]) -> int:
    return sum(is_unit(_bare_unit(cell)) for cell in cells)


def warn_of_skipped(numbers: Sequence[int]) -> None:
    if numbers:
        warn(
            f"a note, total or row of units was skipped, first on line {min(numbers)}.",
            rows=len(numbers),
        )


def body_of(lines: Sequence[Line], header: Header) -> list[Line]:
    """The lines below the header, without its repetitions."""
    repeats = [line.cells for line in header.lines]
    end = header.lines[-1].number
    for above, line in pairwise(lines) if header.units else ():
        is_other_header = line.cells not in repeats and _is_words(line.cells)
        if above.number > end and above.cells in repeats and is_other_header:
            raise DataError(
                f"The header comes again above line {line.number}, but with other units. Save each "
                "part as a file of its own, and read them together."
            )
    return [line for line in lines if line.number > end and line.cells not in repeats]


def cell_table(lines: Sequence[Line]) -> pd.DataFrame:
    """The cells as text, indexed by line number. Any units are in `attrs`."""
    header = header_of(lines)
    names = header.names
    body = body_of(lines, header)
    notes = notes_in(body, max(_filled(cells) for _, cells in lines[:_TOP_LINES]))
    warn_of_skipped([*header.skipped, *notes])
    body = [line for line in body if line.number not in notes]
    if body and all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]):
        labels = {cells[0] for _, cells in body if cells[0].isdigit()}
        if len(labels) < len(body):
            raise DataError(
                f"The header has {len(names)} names but the rows have {len(names) + 1} cells. "
                "If commas are both separator and decimal mark, save with semicolons."
            )
        names = ["", *names]  # R writes row numbers without a name
    table = _grid(names, body)
    table.attrs["units"] = header.units
    return table


def _header_position(lines: Sequence[Line], fullest: int) -> int:
    """The first line that is about full, unless the next shows it to be a title or comment."""
    for at, ((_, cells), (_, below)) in enumerate(pairwise([*lines, Line(0, [""])])):
        names_follow = _filled(below) == fullest and not any(map(_is_number, below))
        is_comment = cells[0].startswith("#") and (below[0].startswith("#") or names_follow)
        is_title = _filled(cells) < fullest and names_follow
        is_upper_level = len(cells) == len(below) and _is_upper_level(cells, below)
        is_full = _filled(cells) >= max(fullest - 1, min(fullest, 2))
        if is_upper_level or (is_full and not (is_comment or is_title)):
            return at
    return 0


def _is_upper_level(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether two lines both leave the first columns to be named by a third."""
    return _filled(cells) == _filled(below) > 1 and not any(
        [cells[0].strip(), below[0].strip(), *map(_is_number, below)]
    )


def notes_in(body: Sequence[Line], fullest: int) -> set[int]:
    """The numbers of the lines that are not data."""
    notes = {n for n, cells in body if cells[0].startswith("#") and _filled(cells) < fullest - 1}
    for number, cells in reversed(body):
        first = cells[0].strip()
        is_remark = _filled(cells) == 1 and fullest > 2 and " " in first and not first[0].isdigit()
        if not is_remark and not (first.lower() in _TOTALS and _filled(cells) < fullest):
            break
        notes.add(number)
    return notes


def _grid(names: list[str], body: Sequence[Line]) -> pd.DataFrame:
    width = max(at for at, name in enumerate(names) if name) + 1
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and _filled(cells[width:])):
            raise DataError(
                f"Line {number} has {format_count(len(cells), 'cell')} but the header has {width}. The "
                "file may be cut short, or a value may hold the separator and need quotes."
            )
    grid = np.array([cells[:width] for _, cells in body], dtype=object).reshape(len(body), width)
    named = [at for at in range(width) if names[at] not in NO_NAMES]
    for at in set(range(1, width)) - set(named):
        if any(map(str.strip, grid[:, at])):
            raise DataError(f"Column {at + 1} has values but no name. Name it or delete it.")
    index = pd.Index([number for number, _ in body])
    return pd.DataFrame(grid[:, named], index, [names[at] for at in named], dtype=object)


def cell_text(value: object) -> str:
    """A spreadsheet cell as a CSV file would hold it."""
    return (
        "" if pd.isna(value) else value.isoformat() if hasattr(value, "isoformat") else str(value)
    )
