"""Find the header and the rows of data among the lines of a CSV file or a spreadsheet.

Files that people prepare by hand often have titles above the header, a header of several lines (for
example names, descriptions and units), repetitions of the header, and notes or totals. The
heuristics here separate these from the data. `build_text_table` applies them all and returns a
table (DataFrame) of strings, which the module `column_types` then parses. A *legend* is free text
above or below the table, such as a description of the station. The module `legends` finds where the
table starts and ends, from the *row pattern*: the positions of the numbers in a typical row.

The input is a list of the non-empty lines. Each `CsvLine` is a pair of its line number in the file
and its *cells*, which are the strings between the separators. A *row* is a line of data, and a
*note* is a comment or legend below the header. A cell is *filled* if it has anything but
whitespace. `max_filled` is the largest number of filled cells in any line near the top of the
table, and serves as an estimate of the number of columns. `count_units` counts the cells that hold
a physical unit, and `count_common_names` those that hold a *common name*, which is one of
"station", "model", "member", "init_time", "valid_time", "lead_hours", "obs", "date", "time" and
"year".
"""

from collections.abc import Collection, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_count, warn
from bayespp.io.csv.legends import (
    find_row_pattern,
    find_table_end,
    find_table_start,
    warn_of_time_zone_in_legend,
)
from bayespp.io.csv.lines import (
    HEADER_SEARCH_LINES,
    CsvLine,
    could_be_header,
    count_common_names,
    count_filled,
    count_units,
    has_no_numbers,
    is_number_or_time,
    strip_brackets,
)

# A column of row numbers has no name, or the name that pandas gives to a column without one.
ROW_NUMBER_NAMES = ("", "Unnamed: 0")
# A line at the end of the file that begins with one of these words may be a row of totals.
_TOTAL_LABELS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}
_MAX_HEADER_LINES = 4


class CsvHeader(NamedTuple):
    """The header of a table, which may span several lines.

    Attributes:
        names: the column names. A column without a name has "".
        units: the unit of each column for which the header gives one.
        lines: all the lines of the header.
        skipped: the line numbers of the header's lines that did not contribute to the names. They
            include the line of units.
        legend: the lines above the header.
    """

    names: list[str]
    units: dict[str, str]
    lines: list[CsvLine]
    skipped: list[int]
    legend: Sequence[CsvLine] = ()


def build_text_table(lines: Sequence[CsvLine]) -> pd.DataFrame:
    """Return the rows of data as a table of strings that is indexed by line number.

    Any units are in `attrs["units"]`. A first column of row numbers is dropped. A warning gives the
    number of lines that were skipped as notes, totals or header lines without the names. It is an
    error if a row has too few cells for the header, or a value in a column without a name.
    """
    header = find_header(lines)
    names = header.names
    body = lines_below_header(lines, header)
    note_lines = find_notes(body, header)
    warn_of_skipped_lines(header, note_lines)
    body = [line for line in body if line.number not in note_lines]

    # R writes row numbers as a first column that has no cell in the header. The first 50 rows show
    # whether there is such an extra cell. It must then hold a distinct integer in every row.
    if body and all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]):
        row_numbers = {cells[0] for _, cells in body if cells[0].isdigit()}
        if len(row_numbers) < len(body):
            raise DataError(
                f"The header has {len(names)} names, but the rows have {len(names) + 1} cells. If "
                "the comma is both the separator and the decimal mark, save the file with "
                "semicolons as separators."
            )
        names = ["", *names]
    table = _lines_to_dataframe(names, body)
    table.attrs["units"] = header.units
    return table


def find_header(lines: Sequence[CsvLine]) -> CsvHeader:
    """Find the header below any titles and comments, and return its names and units.

    It is an error if there are no lines, or if the first line of the table looks like data.
    """
    if not lines:
        raise DataError("The file is empty. It needs a line of column names and rows of data.")
    top = lines[:HEADER_SEARCH_LINES]
    pattern = find_row_pattern(top)
    top = top[find_table_start(top, pattern) or 0 :]
    header = _read_header(top[: find_table_end(top, pattern)])
    legend = takewhile(lambda line: line.number < header.lines[0].number, lines)
    return header._replace(legend=list(legend))


def _read_header(top: Sequence[CsvLine]) -> CsvHeader:
    """Find and parse the header in the first lines of a table, which may begin with titles."""
    max_filled = _max_filled(top)
    start = _find_header_start(top, max_filled)
    first_line = top[start]
    if not could_be_header(_header_cells(first_line)):
        raise DataError(
            f"Line {first_line.number} has numbers where the column names should be. Add a header "
            "line that names the columns."
        )

    # Up to three further lines belong to the header if they have no numbers, but only if one of the
    # 20 rows after them is mostly numeric. In a table of text, they could just as well be data.
    below = [line for line in top[start + 1 :] if line.cells != first_line.cells]
    text_lines = list(takewhile(lambda line: has_no_numbers(line.cells), below))
    first_rows = below[len(text_lines) : len(text_lines) + 20]
    has_numeric_row = any(
        sum(map(is_number_or_time, cells)) > max(max_filled / 2, 1) for _, cells in first_rows
    )
    if not (text_lines and has_numeric_row and len(text_lines) < _MAX_HEADER_LINES):
        return CsvHeader(_header_cells(first_line), units={}, lines=[first_line], skipped=[])
    extra_lines = [
        line
        for line in text_lines
        if not line.cells[0].startswith("#") or _is_line_of_units(line.cells, first_line.cells)
    ]
    return _parse_header_lines([first_line, *extra_lines], first_rows[0])


def _find_header_start(lines: Sequence[CsvLine], max_filled: int) -> int:
    """Return the position of the header's first line, or 0 if no line qualifies.

    This is the first line that has at least `max_filled - 1` filled cells, unless the line after it
    shows that it is a title or a comment. It can also be the top line of pandas' MultiIndex
    columns.
    """
    end_of_file = CsvLine(0, [""])
    for position, ((_, cells), (_, next_cells)) in enumerate(pairwise([*lines, end_of_file])):
        if _starts_multilevel_header(cells, next_cells):
            return position
        names_follow = count_filled(next_cells) == max_filled and has_no_numbers(next_cells)
        is_comment = cells[0].startswith("#") and (next_cells[0].startswith("#") or names_follow)
        # Files from weather buoys put "#" before both the line of names and the line of units.
        is_comment &= not _is_line_of_units(next_cells, cells)
        is_title = count_filled(cells) < max_filled and names_follow
        # One cell may be empty, because a column of row numbers has no name. At least two cells
        # must be filled, however, unless the table has only one column.
        is_nearly_full = count_filled(cells) >= max(max_filled - 1, min(max_filled, 2))
        if is_nearly_full and not (is_comment or is_title):
            return position
    return 0


def _is_line_of_units(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Return whether a line looks like the units that belong to the column names `names`.

    It must have as many cells as `names`, and no common name. At least two of its cells must hold
    units, and more of them than in `names`.
    """
    has_more_units = count_units(cells) > max(count_units(names), 1)
    return len(cells) == len(names) and has_more_units and not count_common_names(cells)


def _starts_multilevel_header(cells: Sequence[str], next_cells: Sequence[str]) -> bool:
    """Return whether two lines look like the column names that pandas writes for a MultiIndex.

    Both lines then leave their first cell empty, because a later line names the index columns.
    """
    return (
        len(cells) == len(next_cells)
        and count_filled(cells) == count_filled(next_cells) > 1
        and not cells[0].strip()
        and not next_cells[0].strip()
        and has_no_numbers(next_cells)
    )


def _parse_header_lines(header_lines: list[CsvLine], first_row: CsvLine) -> CsvHeader:
    """Decide which lines of a header give the names and which gives the units.

    The line with the most recognized units gives the units, provided that it has no common name.
    Of the other lines that name every column, the one with the largest number of common names gives
    the names. If no line names every column, each name is made by joining that column's cells in
    those other lines with underscores.
    """
    cells_by_line = {line.number: _header_cells(line) for line in header_lines}
    if len(header_lines) == 1:
        return CsvHeader(_header_cells(header_lines[0]), units={}, lines=header_lines, skipped=[])

    unit_counts = {
        number: count_units(cells)
        for number, cells in cells_by_line.items()
        if count_units(cells) and not count_common_names(cells)
    }
    # Among lines with equally many units, the one that is closest to the data is taken.
    unit_line = max(reversed(unit_counts), key=unit_counts.__getitem__, default=None)
    other_lines = {number: cells for number, cells in cells_by_line.items() if number != unit_line}
    candidates = [
        number for number, cells in other_lines.items() if _names_every_column(cells, first_row)
    ]
    if candidates:
        name_line = max(candidates, key=lambda number: count_common_names(other_lines[number]))
        names = other_lines[name_line]
        skipped = [number for number in cells_by_line if number != name_line]
    else:
        columns = zip(*other_lines.values(), strict=False)
        names = ["_".join(filter(None, pieces)) for pieces in columns]
        skipped = [] if unit_line is None else [unit_line]

    unit_cells = [] if unit_line is None else cells_by_line[unit_line]
    units = {
        name: unit
        for name, unit in zip(names, map(strip_brackets, unit_cells), strict=False)
        if unit.strip("-–")  # A dash means that the column has no unit.
    }
    return CsvHeader(names, units, header_lines, skipped)


def _names_every_column(names: Sequence[str], first_row: CsvLine) -> bool:
    """Return whether a header line gives a distinct name to every column of the first data row.

    One name may be absent if the row begins with an empty cell or a row number.
    """
    filled_names = [name for name in names if name]
    width = max((position for position, name in enumerate(names) if name), default=0) + 1
    first_cell = first_row.cells[0].strip()
    names_needed = width - 1 if not first_cell or first_cell.isdigit() else width
    are_distinct = len(set(filled_names)) == len(filled_names)
    has_unnamed_values = count_filled(first_row.cells[width:]) > 0
    return are_distinct and len(filled_names) >= names_needed and not has_unnamed_values


def lines_below_header(lines: Sequence[CsvLine], header: CsvHeader) -> list[CsvLine]:
    """Return the lines below the header, without any that repeat a line of the header.

    Files that were concatenated repeat their header. If the header has units, it is an error if a
    repeated header line is followed by a line that has no numbers and is not in the header. That
    line is taken to give other units, so the rows below it would be labeled wrongly.
    """
    header_cells = [line.cells for line in header.lines]
    header_end = header.lines[-1].number
    if header.units:
        for previous, line in pairwise(lines):
            follows_repetition = previous.number > header_end and previous.cells in header_cells
            if follows_repetition and line.cells not in header_cells and has_no_numbers(line.cells):
                raise DataError(
                    f"The header is repeated above line {line.number}, but with other units. Save "
                    "each section as a separate file, and pass the files together as a list."
                )
    return [line for line in lines if line.number > header_end and line.cells not in header_cells]


def find_notes(body: Sequence[CsvLine], header: CsvHeader) -> set[int]:
    """Return the line numbers of the comments, totals and legend below the header.

    A comment begins with "#", has at least two filled cells fewer than `max_filled`, and may be
    anywhere. Totals are recognized only below the last row. A total begins with one of the
    `_TOTAL_LABELS` and has fewer than `max_filled` filled cells.
    """
    end = find_table_end(body, find_row_pattern(body))
    note_lines = {line.number for line in body[end:]}
    body = body[:end]
    max_filled = _max_filled([*header.lines, *body[:HEADER_SEARCH_LINES]])
    note_lines |= {
        number
        for number, cells in body
        if cells[0].startswith("#") and count_filled(cells) < max_filled - 1
    }
    for number, cells in reversed(body):
        if cells[0].strip().lower() not in _TOTAL_LABELS or count_filled(cells) >= max_filled:
            break
        note_lines.add(number)
    return note_lines


def warn_of_skipped_lines(header: CsvHeader, note_lines: Collection[int] = ()) -> None:
    """Warn about the lines that were not read as data, if there are any.

    These are the `note_lines` and the header's lines other than the names. A line of the legend
    above the header counts only if it looks like a row, in that at least two of its filled cells,
    and more than half of them, are numbers or times.
    """
    # This issues a separate warning if the legend mentions local time or a zone other than UTC.
    warn_of_time_zone_in_legend(header.legend)
    line_numbers = [*header.skipped, *note_lines]
    for number, cells in header.legend:
        if sum(map(is_number_or_time, cells)) > max(count_filled(cells) / 2, 1):
            line_numbers.append(number)
    if line_numbers:
        warn(
            "These lines of the file were not read as data, because each looks like a note, a "
            f"total or a row of units or descriptions. The first is line {min(line_numbers)}.",
            rows=len(line_numbers),  # This count is shown before the message.
            code="skipped_lines",  # Users can turn off the warning by this name.
        )


def _lines_to_dataframe(names: list[str], body: Sequence[CsvLine]) -> pd.DataFrame:
    """Check that each line has a cell for every name, and return the named columns as a table.

    Columns without a name are dropped. Only the first, which is taken to hold row numbers, may
    contain values.
    """
    width = max(position for position, name in enumerate(names) if name) + 1
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and count_filled(cells[width:])):
            raise DataError(
                f"Line {number} has {format_count(len(cells), 'cell')}, but the header has "
                f"{width}. Check whether the file is cut short, or whether a value contains the "
                "separator and needs quotation marks."
            )
    values = np.array([cells[:width] for _, cells in body], dtype=object).reshape(len(body), width)
    named = [position for position in range(width) if names[position] not in ROW_NUMBER_NAMES]
    for position in set(range(1, width)) - set(named):
        if any(map(str.strip, values[:, position])):
            raise DataError(
                f"Column {position + 1} has values, but no name in the header. Name the column or "
                "delete it."
            )
    return pd.DataFrame(
        values[:, named],
        index=pd.Index([number for number, _ in body]),
        columns=[names[position] for position in named],
        dtype=object,
    )


def cell_to_text(value: object) -> str:
    """Return a value as the text that a CSV file would hold, with "" for a missing value."""
    if pd.isna(value):
        return ""
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def _header_cells(line: CsvLine) -> list[str]:
    """Return the cells of a header line without surrounding spaces or a leading "#"."""
    first, *others = line.cells
    return [first.strip().lstrip("# "), *(cell.strip() for cell in others)]


def _max_filled(lines: Sequence[CsvLine]) -> int:
    """Return the largest number of filled cells in any of the first `HEADER_SEARCH_LINES` lines."""
    return max(count_filled(cells) for _, cells in lines[:HEADER_SEARCH_LINES])
