"""Separate a table from the legend that a data provider has written above or below it.

A legend is prose (*free text*) about the observing site and the variables. It can be longer than
the table, and its lines can have any number of separators, so it cannot be recognized by counting
cells. Instead, the rows of data are found first, by the columns in which they have numbers. The
header is then the last line of column names before the first row, and a legend below the table
begins after the last row.

A line is any line of the file, split into cells at the separator, and a row is a line of data. A
cell is filled if it has anything but whitespace, and the width of a line is its number of cells up
to the last filled one. A cell that holds a date or a time is treated as holding a number. A line
that could be a malformed or incomplete row is never counted as part of a legend. It stays among the
rows, so that parsing them raises an error.

The input is a list of `CsvLine`s, which are pairs of a line number and the cells. Empty lines are
not in the list, so a gap in the line numbers shows where an empty line was.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from bayespp.errors import warn
from bayespp.io.csv.lines import (
    DEFAULT_MISSING_STRINGS,
    HEADER_SEARCH_LINES,
    CsvLine,
    could_be_header,
    count_common_names,
    count_filled,
    count_units,
    has_no_numbers,
    is_missing,
    is_number_or_time,
)

_SAMPLE_ROWS = 30  # The typical row is chosen from this many lines that contain numbers.
# This finds the signs of free text in a line's first cell: "name = text", "name: text", a divider
# such as "-----", or at least six words, which is more than names of columns and stations have.
_FREE_TEXT = re.compile(r"\S\s*=|:(\s|$)|^[-=*]{3}|(\S+\s+){5}\S")
_TIME = re.compile(r"\d:\d|\d[-./]\d+[-./]\d")
_TIME_ZONE = re.compile(r"time[ _]?zone|\bLST\b|local (standard |solar )?time", re.IGNORECASE)


class RowPattern(NamedTuple):
    """A typical row of data, with the positions at which it has numbers.

    Attributes:
        cells: the cells of one such row.
        numeric: the positions of the cells that hold numbers or times. There is at least one.
    """

    cells: Sequence[str]
    numeric: tuple[int, ...]

    def matches(self, cells: Sequence[str]) -> bool:
        """Return whether a line looks like a row of data.

        It must have a number or a time where the typical row has its first one. If the typical row
        has a time there, so must the line. Otherwise, the line must have as many cells as the
        typical row, or numbers in most of its filled cells.
        """
        first = self.numeric[0]
        if first >= len(cells) or not is_number_or_time(cells[first]):
            return False
        if _TIME.search(self.cells[first]):
            return bool(_TIME.search(cells[first]))
        numbers = sum(map(is_number_or_time, cells))
        return len(cells) == len(self.cells) or numbers > count_filled(cells) / 2

    def has_most_numbers(self, cells: Sequence[str]) -> bool:
        """Return whether a line has a number or a time at over half of the positions `numeric`.

        It must also have as many cells as the typical row.
        """
        if len(cells) != len(self.cells):
            return False
        return sum(is_number_or_time(cells[i]) for i in self.numeric) > len(self.numeric) / 2

    def could_be_names(self, cells: Sequence[str]) -> bool:
        """Return whether a line could name the columns of such rows.

        One name may be absent, because a column of row numbers has none. The line must not be wider
        than a row or be free text. It must not have a word such as "NA" where the rows have their
        first number. `could_be_header` also rules out a line that has only numbers, or one text
        cell followed by one or two numbers.
        """
        first = self.numeric[0]
        has_missing_value = first < len(cells) and cells[first].strip() and is_missing(cells[first])
        return (
            count_filled(cells) >= max(_filled_width(self.cells) - 1, 2)
            and _filled_width(cells) <= len(self.cells)
            and not has_missing_value
            and not _is_free_text(cells)
            and could_be_header(cells)
        )


def find_row_pattern(lines: Sequence[CsvLine]) -> RowPattern | None:
    """Return the typical row of a file, or None if no line near the top could be a row.

    A sample of lines is grouped by the positions of their numbers, and the group with the most
    numbers in total is chosen. The sample is taken from the end of the first `HEADER_SEARCH_LINES`
    lines, and so from below any legend at the top.
    """
    top = reversed(lines[:HEADER_SEARCH_LINES])
    rows = (cells for _, cells in top if not (has_no_numbers(cells) or _is_free_text(cells)))
    counts: Counter[tuple[int, ...]] = Counter()
    examples = {}
    for cells in islice(rows, _SAMPLE_ROWS):
        numeric = tuple(position for position, cell in enumerate(cells) if is_number_or_time(cell))
        counts[numeric] += len(numeric)
        examples[numeric] = cells
    if not counts:
        return None
    numeric = max(counts, key=counts.__getitem__)
    return RowPattern(examples[numeric], numeric)


def find_table_start(lines: Sequence[CsvLine], pattern: RowPattern | None) -> int | None:
    """Return the position of the first line below any legend, or None if no header is found."""
    if pattern is None:
        return None
    header_position: int | None = None
    for position, (_, cells) in enumerate(lines[:HEADER_SEARCH_LINES]):
        if pattern.matches(cells):
            if header_position is not None:
                return _extend_header_upwards(lines, header_position, pattern)
            if pattern.has_most_numbers(cells):
                return None  # The rows begin without a header.
            continue
        # A later line replaces the header found so far only if it has no numbers, since it could
        # be a malformed row, and only if it does not merely repeat that header.
        may_replace_header = header_position is None or (
            has_no_numbers(cells) and cells != lines[header_position].cells
        )
        if may_replace_header and pattern.could_be_names(cells):
            header_position = position
    return None


def _extend_header_upwards(lines: Sequence[CsvLine], position: int, pattern: RowPattern) -> int:
    """Return the position of the first line of a header that includes the line at `position`.

    A header can have several lines, such as column names, descriptions and physical units. The
    search moves upwards. Until it reaches the line of column names, it accepts any line that is not
    free text and not wider than a row. After that, a line must also be at least as wide as the line
    of names. It must then either have no numbers and no empty line below it, or have more of the
    usual column names than the lines below. `count_common_names` counts those names, such as
    "station" and "time", and `count_units` counts the cells that hold a physical unit.
    """
    width = common_names = 0  # `width` stays 0 until the line of column names is reached.
    while position:
        (number_above, above), (number, cells) = lines[position - 1 : position + 1]
        common_names = max(common_names, count_common_names(cells))
        is_units = not common_names and count_units(cells) >= count_filled(cells) / 2
        if not width and cells[0].strip() and pattern.could_be_names(cells) and not is_units:
            width = _filled_width(cells)
        if width:
            is_adjacent_text = has_no_numbers(above) and number == number_above + 1
            has_more_common_names = count_common_names(above) > common_names
            has_similar_width = width <= _filled_width(above) <= len(pattern.cells)
            belongs = (
                has_similar_width
                and (is_adjacent_text or has_more_common_names)
                and not _is_free_text(above)
            )
        else:
            fits_in_header = not _is_free_text(above) and _filled_width(above) <= len(pattern.cells)
            belongs = fits_in_header or (is_units and len(above) == len(cells))
        if not belongs:
            break
        position -= 1
    return position


def find_table_end(body: Sequence[CsvLine], pattern: RowPattern | None) -> int:
    """Return how many of the lines below the header (`body`) come before any legend.

    The legend begins with a line of free text, or with one that follows an empty line or is too
    short to be a row. No line after that may look like a row or like the beginning of one.
    """
    if not body or (pattern and pattern.matches(body[-1].cells)):
        return len(body)
    typical_cells = pattern.cells if pattern else body[0].cells
    if len(typical_cells) < 2:
        return len(body)
    rows = (cells for _, cells in body if (pattern.matches(cells) if pattern else cells[1:]))
    first_cells = {cells[0].strip() for cells in rows}
    row_starts = {*map(_normalize_cell, first_cells), *DEFAULT_MISSING_STRINGS}
    starts_with_number = pattern is not None and pattern.numeric[0] == 0
    start = len(body)  # The lines from here on do not look like any row of this table.
    while start > 1 and not _resembles_row(body[start - 1].cells, pattern, row_starts):
        start -= 1
    end = len(body)
    for position in range(start, len(body)):
        number, cells = body[position]
        follows_empty_line = number - body[position - 1].number > 1
        # The line may be an incomplete row of a station that has not occurred before.
        could_be_row = _has_only_values(cells, pattern)
        if _is_free_text(cells) and (follows_empty_line or end < position or not could_be_row):
            return min(end, position)
        is_phrase = " " in cells[0].strip() and count_filled(cells) == 1 and len(typical_cells) > 2
        is_short_text = has_no_numbers(cells) and count_filled(cells) < len(typical_cells)
        if could_be_row:
            end = len(body)
        elif follows_empty_line or is_phrase or (starts_with_number and is_short_text):
            end = min(end, position)
    return end


def _resembles_row(cells: Sequence[str], pattern: RowPattern | None, row_starts: set[str]) -> bool:
    """Return whether a line has the numbers of a row, or begins as a row does.

    `row_starts` holds the normalized first cells of the rows, such as the names of the stations.
    """
    first = _normalize_cell(cells[0].strip())
    if first and (is_number_or_time(cells[0]) or any(row.startswith(first) for row in row_starts)):
        return True
    return pattern is not None and pattern.has_most_numbers(cells)


def _normalize_cell(text: str) -> str:
    """Return the form in which first cells are compared, so that "9 Mar" equals "8 Apr".

    Text with a digit is reduced to its pattern of digits and letters. Other text is lowercased.
    """
    if not re.search(r"\d", text):
        return text.lower()
    return re.sub(r"\d", "0", re.sub(r"[^\W\d]", "a", text))


def _has_only_values(cells: Sequence[str], pattern: RowPattern | None) -> bool:
    """Return whether a line has numbers or words such as "NA" wherever the rows have numbers."""
    if pattern is None:
        return count_filled(cells) > 1
    values = [cells[position] for position in pattern.numeric if position < len(cells)]
    are_values = all(is_number_or_time(cell) or is_missing(cell) for cell in values)
    return are_values and count_filled(values) > 0


def warn_of_time_zone_in_legend(legend: Sequence[CsvLine]) -> None:
    """Warn if a legend mentions a time zone or local time, unless it says that this is UTC."""
    for number, cells in legend:
        text = " ".join(cells)
        if (match := _TIME_ZONE.search(text)) and not re.search(r"\b(UTC|GMT)\b(?! ?[-+])", text):
            warn(
                f"Line {number} of the file mentions {match[0]!r}, but a time without an offset of "
                "its own is read as UTC. If the times are local, convert them.",
                code="time_zone_in_header",
            )
            return


def _is_free_text(cells: Sequence[str]) -> bool:
    """Return whether the first filled cell of a line is free text, and not a name or a value."""
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return bool(_FREE_TEXT.search(first)) and not is_number_or_time(first)


def _filled_width(cells: Sequence[str]) -> int:
    """Return the width of a line, which is its number of cells up to the last filled one."""
    return max((count for count, cell in enumerate(cells, 1) if cell.strip()), default=0)
