"""CSV as people save it: any common encoding and separator, with titles and notes around it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from bayespp.errors import DataError
from bayespp.io.csv import open_meteo
from bayespp.io.csv.cells import typed_cells
from bayespp.io.csv.lines import Line, cell_table, is_header
from bayespp.io.options import Reading
from bayespp.io.text import text_of

_SEPARATORS = "\t;,|"
_SAMPLE = 100_000  # bytes or characters from each end, which show how a file is laid out
_LINES = 60  # of them


def read_delimited(path: Path, reading: Reading) -> pd.DataFrame:
    """Indexed by line number. A large file is parsed by Arrow, if its body is regular."""
    if path.stat().st_size > _SAMPLE and reading.encoding is None:
        with path.open("rb") as file:
            head = file.read(_SAMPLE).rpartition(b"\n")[0]
            file.seek(-_SAMPLE, io.SEEK_END)
            tail = file.read().partition(b"\n")[-1]
        with suppress(UnicodeDecodeError):
            table = _quickly(head.decode("utf-8-sig"), tail.decode(), lambda: path, reading)
            if table is not None:
                return table
    text = text_of(path.read_bytes(), reading.encoding)
    if open_meteo.is_json(text):
        return open_meteo.from_json(text, reading)
    if len(text) > _SAMPLE:
        head_text = text[:_SAMPLE].rpartition("\n")[0]
        tail_text = text[-_SAMPLE:].partition("\n")[-1]
        if (table := _quickly(head_text, tail_text, text.encode, reading)) is not None:
            return table
    text, separator = _with_separator(text)
    return from_lines(_lines(text, separator), separator, reading)


def from_lines(lines: list[Line], separator: str, reading: Reading) -> pd.DataFrame:
    if open_meteo.is_export(lines):
        return open_meteo.from_lines(lines, separator, reading)
    return typed_cells(cell_table(lines), separator, reading)


def _quickly(
    head: str, tail: str, content: Callable[[], Path | bytes], reading: Reading
) -> pd.DataFrame | None:
    from bayespp.io.csv.arrow_reader import Ends, read_regular  # Arrow's parser is slow to load

    if "\0" in head + tail:
        return None
    head, separator = _with_separator(head)
    last = "\n".join(tail.rstrip().split("\n")[-_LINES:])
    ends = Ends(
        _lines(head, separator, _LINES), _lines(last, separator, _LINES), '"' in head + tail
    )
    if not ends.head or not ends.tail or "utc_offset_seconds" in head:
        return None
    return read_regular(content, ends, separator, reading)


def _with_separator(text: str) -> tuple[str, str]:
    """The text without Excel's hint of its separator; and the separator."""
    if hint := re.match(r'"?sep=(.)"?[;,\t]*(?=\r|\n)', text):
        return text[hint.end() :], hint[1]
    scores = {own: _regularity(_lines(text[: 2 * _SAMPLE], own, 300)) for own in _SEPARATORS}
    separator = max(scores, key=scores.__getitem__)
    share, _ = scores[separator]
    return text, separator if share >= 0.5 or "utc_offset_seconds" in text[:200] else " "


def _lines(text: str, separator: str, most: int | None = None) -> list[Line]:
    stream = io.StringIO(text, newline=None)
    source = (line.strip() for line in stream) if separator == " " else stream
    reader = csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return [
            Line(reader.line_num, cells)
            for cells in islice(reader, most)
            if any(map(str.strip, cells))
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
    is_padded = all(not cells[-1].strip() for _, cells in lines if len(cells) == width)
    header_widths = {width, max(width - is_padded, 2)}
    is_header_too = any(len(cells) in header_widths and is_header(cells) for _, cells in lines)
    share = times / max(widths.total() - min(widths[1], 3), 1)
    return (round(min(share, 1.0), 1) if width > 1 and is_header_too else 0.0), width
