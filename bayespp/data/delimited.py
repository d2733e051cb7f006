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
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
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


def _is_header(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in filled) < len(filled) and not (
        len(filled) > 1
        and all(_STARTS_AS_NUMBER.match(cell) for cell in filled[1:])
        and len(filled) < 4
    )


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def table_of(lines: list[Line]) -> pd.DataFrame:
    """Find the header below any titles, and drop notes and repeated headers."""
    if not lines:
        raise DataError("The file is empty.")
    fullest = max(_filled(cells) for _, cells in lines[:300])
    start = next(
        (
            at
            for at, (_, cells) in enumerate(lines[:300])
            if _filled(cells) >= max(fullest - 1, min(fullest, 2))
            and not (
                cells[0].startswith("#")
                and at + 1 < len(lines)
                and _is_comment(lines[at + 1][1], fullest)
            )
            and not (
                _filled(cells) < fullest
                and at + 1 < len(lines)
                and _is_names(lines[at + 1][1], fullest)
            )
        ),
        0,
    )
    names = [cell.strip() for cell in lines[start][1]]
    names[0] = names[0].lstrip("# ")
    if not _is_header(names):
        raise DataError(
            f"Line {lines[start][0]} holds numbers where column names should be. Add a header."
        )
    body = [line for line in lines[start + 1 :] if line[1] != lines[start][1]]
    if body and all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]):
        if not all(cells[0].isdigit() for _, cells in body[:50]) or len(
            {c[0] for _, c in body}
        ) < len(body):
            raise DataError(
                f"The header has {len(names)} names but the rows have {len(names) + 1} cells. "
                "If commas are both separator and decimal mark, save with semicolons."
            )
        names.insert(0, "")  # R writes row numbers without a name
    notes = [
        number
        for number, cells in body
        if cells[0].startswith("#") and _filled(cells) < fullest - 1
    ]
    for number, cells in reversed(body):
        if (
            _filled(cells) > 1
            or fullest < 3
            or " " not in cells[0].strip()
            or cells[0][0].isdigit()
        ):
            break
        notes.append(number)
    if notes:
        warn(
            f"a note among the data was skipped, first on line {min(notes)}.", rows=len(set(notes))
        )
        skipped = set(notes)
        body = [line for line in body if line[0] not in skipped]
    width = max(at for at, name in enumerate(names) if name) + 1
    for number, cells in body:
        if len(cells) < width or (len(cells) > width and any(map(str.strip, cells[width:]))):
            raise DataError(
                f"Line {number} has {len(cells)} cells but the header has {width}. The file may be "
                "cut short, or a value may hold the separator and need quotes."
            )
    grid = np.array([cells[:width] for _, cells in body], dtype=object).reshape(len(body), width)
    named = [at for at in range(width) if names[at] and not re.fullmatch(r"Unnamed: 0", names[at])]
    for at in set(range(1, width)) - set(named):
        if any(map(str.strip, grid[:, at])):
            raise DataError(f"Column {at + 1} has values but no name. Name it or delete it.")
    index = pd.Index([number for number, _ in body])
    return pd.DataFrame(grid[:, named], index, [names[at] for at in named], dtype=object)


def _is_names(cells: Sequence[str], width: int) -> bool:
    return _filled(cells) == width and not any(
        _STARTS_AS_NUMBER.match(cell.strip()) for cell in cells
    )


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether the line after a `#` line shows that one to be a comment and not the header."""
    return cells[0].startswith("#") or _is_names(cells, width)


def cell_text(value: Any) -> str:
    """A spreadsheet cell as a CSV file would hold it."""
    return (
        "" if pd.isna(value) else value.isoformat() if hasattr(value, "isoformat") else str(value)
    )
