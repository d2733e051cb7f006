"""CSV as people save it: any common encoding and separator, with titles and notes around it."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import DataError, count, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_GARBLED = re.compile(r"[^\x00-\x7f]{3,20}|Ã[^\x00-\x7f]")
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}
_SEPARATORS = "\t;,|"
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d[\d\s.,:/TZ+-]*(UTC)?$")

Line = tuple[int, Sequence[str]]  # its number in the file, and its cells


def decode(content: bytes, encoding: str | None = None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" not in text.rstrip("\0"):
            if not encoding and name == "cp1252" and (odd := _GARBLED.search(text)):
                warn(
                    f"Read as Windows-1252, the file has the text {odd[0]!r}. If that is garbled, "
                    "give its `encoding`."
                )
            return text.lstrip("\ufeff").rstrip("\0\x1a")
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "If it is text, give its `encoding`."
    )


def read_delimited(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The cells as text, indexed by line number, and the separator."""
    content = path.read_bytes()
    for mark, unpack in _UNPACK.items():
        if content.startswith(mark):
            content = unpack(content)
    text = decode(content, encoding)
    hint = re.match(r'"?sep=(.)"?[;,\t]*(?=\r|\n)', text)
    text = text[hint.end() :] if hint else text
    separator = (
        hint[1]
        if hint
        else max(_SEPARATORS, key=lambda s: _regularity(_lines(text[:200_000], s, 300)))
    )
    if not hint and _regularity(_lines(text[:200_000], separator, 300))[0] < 0.5:
        separator = " "
    return table_of(_lines(text, separator)), separator


def _lines(text: str, separator: str, most: int | None = None) -> list[Line]:
    stream = io.StringIO(text, newline=None)
    source = (line.strip() for line in stream) if separator == " " else stream
    reader = csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return [
            (reader.line_num, cells) for cells in islice(reader, most) if any(map(str.strip, cells))
        ]
    except csv.Error as error:
        if most:
            return []
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Is a quote left open?"
        ) from error


def _regularity(lines: list[Line]) -> tuple[float, int]:
    """How nearly the lines share one width above 1, and that width."""
    widths = Counter(len(cells) for _, cells in lines if not cells[0].startswith("#"))
    width, times = max(
        widths.items(), key=lambda item: (item[0] > 1, item[1], item[0]), default=(1, 0)
    )
    is_header_too = any(len(cells) == width and _is_header(cells) for _, cells in lines)
    share = times / max(widths.total() - min(widths[1], 3), 1)
    return (round(min(share, 1.0), 1) if width > 1 and is_header_too else 0.0), width


def _is_number(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell.strip()))


def _is_header(cells: Sequence[str]) -> bool:
    """Members may be numbered, so a wide header can be numbers after its first name."""
    numbers = [_is_number(cell) for cell in cells if cell.strip()]
    return not all(numbers) and not (1 < len(numbers) < 4 and all(numbers[1:]))


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def table_of(lines: list[Line]) -> pd.DataFrame:
    """Find the header below any titles, and drop notes and repeated headers."""
    if not lines:
        raise DataError("The file is empty.")
    fullest = max(_filled(cells) for _, cells in lines[:300])
    start = _header_position(lines[:300], fullest)
    number, header = lines[start]
    names = [header[0].strip().lstrip("# "), *(cell.strip() for cell in header[1:])]
    if not _is_header(names):
        raise DataError(f"Line {number} holds numbers where column names should be. Add a header.")
    body = [line for line in lines[start + 1 :] if line[1] != header]
    if notes := _notes(body, fullest):
        warn(
            f"a note, total or row of units was skipped, first on line {min(notes)}.",
            rows=len(notes),
        )
        body = [line for line in body if line[0] not in notes]
    if body and all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]):
        labels = {cells[0] for _, cells in body if cells[0].isdigit()}
        if len(labels) < len(body):
            raise DataError(
                f"The header has {len(names)} names but the rows have {len(names) + 1} cells. "
                "If commas are both separator and decimal mark, save with semicolons."
            )
        names.insert(0, "")  # R writes row numbers without a name
    return _grid(names, body)


def _header_position(lines: list[Line], fullest: int) -> int:
    """The first line that is about full, unless the next shows it to be a title or comment."""
    for at, ((_, cells), (_, below)) in enumerate(pairwise([*lines, (0, [""])])):
        names_follow = _filled(below) == fullest and not any(map(_is_number, below))
        is_comment = cells[0].startswith("#") and (below[0].startswith("#") or names_follow)
        is_title = _filled(cells) < fullest and names_follow
        if _filled(cells) >= max(fullest - 1, min(fullest, 2)) and not (is_comment or is_title):
            return at
    return 0


def _notes(body: list[Line], fullest: int) -> set[int]:
    """The numbers of the lines that are not data."""
    notes = {n for n, cells in body if cells[0].startswith("#") and _filled(cells) < fullest - 1}
    if (
        len(body) > 1
        and not any(map(_is_number, body[0][1]))
        and sum(map(_is_number, body[1][1])) > max(fullest / 2, 1)
    ):
        notes.add(body[0][0])
    for number, cells in reversed(body):
        first = cells[0].strip()
        is_remark = _filled(cells) == 1 and fullest > 2 and " " in first and not first[0].isdigit()
        if not is_remark and not (first.lower() in _TOTALS and _filled(cells) < fullest):
            break
        notes.add(number)
    return notes


def _grid(names: list[str], body: list[Line]) -> pd.DataFrame:
    width = max(at for at, name in enumerate(names) if name) + 1
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and _filled(cells[width:])):
            raise DataError(
                f"Line {number} has {count(len(cells), 'cell')} but the header has {width}. The "
                "file may be "
                "cut short, or a value may hold the separator and need quotes."
            )
    grid = np.array([cells[:width] for _, cells in body], dtype=object).reshape(len(body), width)
    named = [at for at in range(width) if names[at] not in ("", "Unnamed: 0")]
    for at in set(range(1, width)) - set(named):
        if any(map(str.strip, grid[:, at])):
            raise DataError(f"Column {at + 1} has values but no name. Name it or delete it.")
    index = pd.Index([number for number, _ in body])
    return pd.DataFrame(grid[:, named], index, [names[at] for at in named], dtype=object)


def cell_text(value: Any) -> str:
    """A spreadsheet cell as a CSV file would hold it."""
    return (
        "" if pd.isna(value) else value.isoformat() if hasattr(value, "isoformat") else str(value)
    )
