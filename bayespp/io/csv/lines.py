"""The lines of a CSV file or spreadsheet after they are split into cells, and tests of the cells.

A cell is the text of one column in one line. The header is the line or lines above the data, which
hold the column names and possibly their units.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bayespp.table.columns import normalize_name
from bayespp.table.roles import ROLES
from bayespp.table.units import is_unit

# The header and the first line of data must lie within this many non-empty lines of the top.
HEADER_SEARCH_LINES = 300
# These strings mean that a value is missing, ignoring case. Those with "#" are Excel's errors.
DEFAULT_MISSING_STRINGS = {
    "", "na", "n/a", "nan", "null", "none", "nat", "<na>", "#n/a", "#nv", "-", "--", "–", "—", ".",
    "?", "#div/0!", "#value!", "#ref!", "#num!",
}  # fmt: skip

# This matches text that starts with a number, and continues only with digits and with the words and
# punctuation that occur in numbers, times and intervals of time.
_NUMBER_OR_TIME = re.compile(
    r"[-+]?[.,]?\d(?:[\d\s.,:/TZ+–-]|UTC|[AP]M|to|\([A-Z]{3,4}\)|(?<=/)P[\dDTHMS]+$|e[-+]\d)*$"
)
# In a header of several lines, these names help to find the line that has the column names. `ROLES`
# are "station", "model", "member", "init_time", "valid_time" and "lead_hours".
_COMMON_NAMES = {*ROLES, "obs", "date", "time", "year"}


class CsvLine(NamedTuple):
    """A line of a file, with its line number (from 1) and the text of its cells."""

    number: int
    cells: Sequence[str]


def is_number_or_time(cell: str) -> bool:
    """Return whether a cell looks like a number, or like a date, time or interval in digits."""
    return bool(_NUMBER_OR_TIME.match(cell.strip()))


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or is one of `DEFAULT_MISSING_STRINGS`, such as "NA"."""
    return cell.strip().lower() in DEFAULT_MISSING_STRINGS


def has_no_numbers(cells: Sequence[str]) -> bool:
    """Return whether no cell looks like a number, a date or a time."""
    return not any(map(is_number_or_time, cells))


def count_filled(cells: Sequence[str]) -> int:
    """Count the cells that have anything but whitespace."""
    return sum(bool(cell.strip()) for cell in cells)


def could_be_header(cells: Sequence[str]) -> bool:
    """Return whether the cells of a line could be column names rather than data.

    Times count as numbers here. A line of only numbers is data. So is a text cell followed by one
    or two numbers. A text cell followed by more numbers could be a header, because the columns of
    an ensemble forecast's members are often named by their numbers.
    """
    is_number = [is_number_or_time(cell) for cell in cells if cell.strip()]
    is_short_data_row = 1 < len(is_number) < 4 and all(is_number[1:])
    return not all(is_number) and not is_short_data_row


def count_common_names(names: Sequence[str]) -> int:
    """Count the distinct `names` that are in `_COMMON_NAMES`, ignoring case and spacing."""
    return len(set(map(normalize_name, names)) & _COMMON_NAMES)


def count_units(cells: Sequence[str]) -> int:
    """Count the cells that hold a physical unit, such as "m/s", with or without brackets."""
    return sum(is_unit(strip_brackets(cell.strip())) for cell in cells)


def strip_brackets(cell: str) -> str:
    """Remove the parentheses or square brackets around a cell such as "[mm]"."""
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell
