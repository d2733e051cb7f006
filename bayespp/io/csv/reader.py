"""Read CSV and other delimited text, detecting the compression, encoding and separator.

There are two parsers, which are meant to give the same table (DataFrame).

- The general parser splits every line with Python's `csv` module. It accepts irregular files, such
  as those with lines of free text, lines of column totals or repeated headers among the rows. It is
  used for every file of up to `_SAMPLE_SIZE` characters, and for any file that the Arrow parser
  cannot handle.
- The Arrow parser in the module `arrow_reader` uses PyArrow, and is far faster. It is tried first
  for larger files, but it handles a file only if every line below the header is a row of data or is
  empty.

Exports from the online weather service Open-Meteo, in CSV or JSON, have a format of their own. They
are recognized here and passed to the module `open_meteo`.

`ReadOptions` holds the user's arguments of `bayespp.read`. Only its `encoding` is used here. The
other arguments are passed on to the code that converts the text of each column to numbers or times.
A `CsvLine` is a pair of a line number and the text of that line's cells, which are the strings
between the separators. A legend is free text above or below the table, such as a data provider's
description of the site and the variables.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.io.csv import open_meteo
from bayespp.io.csv.column_types import parse_text_table
from bayespp.io.csv.headers import build_text_table
from bayespp.io.csv.legends import find_row_pattern, find_table_start
from bayespp.io.csv.lines import HEADER_SEARCH_LINES, CsvLine, could_be_header
from bayespp.io.options import ReadOptions

# These separators are tried first. If none is accepted, the separator is taken to be a space.
_SEPARATORS = "\t;,|"
# A separator can be accepted if it splits at least this share of the lines into the same number of
# cells.
_MIN_CONSISTENT_SHARE = 0.5
# If that share is at least this large, the separator is accepted at once. Otherwise, the remaining
# lines may be a legend, so `_detect_separator` first looks for a table below a legend.
_CONCLUSIVE_SHARE = 0.9
# The Arrow parser is tried for files of more than this many bytes or characters. It first inspects
# a sample: the first and last `_SAMPLE_LINES` lines of the table, which are taken from this many
# bytes or characters at each end of the file.
_SAMPLE_SIZE = 100_000
_SAMPLE_LINES = 60

_DECOMPRESSORS_BY_SIGNATURE = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# UTF-32 comes first, because its little-endian byte order mark begins with that of UTF-16.
_ENCODINGS_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text that was wrongly decoded as Windows-1252 tends to have runs of non-ASCII characters. If it
# was really UTF-8, its accented letters become pairs that begin with "Ã".
_GARBLED_TEXT = re.compile(r"[^\x00-\x7f]{3,20}|Ã[^\x00-\x7f]")


def read_delimited(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a delimited text file, which may be compressed.

    The table is indexed by line number, except for an Open-Meteo export in JSON. Any physical units
    that the header gives are in `attrs["units"]`, as text by column name.
    """
    # Arrow can read an uncompressed UTF-8 file from disk, without a decoded copy in memory.
    if path.stat().st_size > _SAMPLE_SIZE and options.encoding is None:
        with path.open("rb") as file:
            head_bytes = file.read(_SAMPLE_SIZE).rpartition(b"\n")[0]
            file.seek(-_SAMPLE_SIZE, io.SEEK_END)
            tail_bytes = file.read().partition(b"\n")[-1]
        with suppress(UnicodeDecodeError):
            table = _try_arrow(path, head_bytes.decode("utf-8-sig"), tail_bytes.decode(), options)
            if table is not None:
                return table

    text = decode_text(_decompress(path.read_bytes()), options.encoding)
    if open_meteo.is_json_export(text):
        return open_meteo.read_json_export(text, options)

    # A large file that was compressed or had another encoding can be given to Arrow now.
    if len(text) > _SAMPLE_SIZE:
        head = text[:_SAMPLE_SIZE].rpartition("\n")[0]
        tail = text[-_SAMPLE_SIZE:].partition("\n")[-1]
        table = _try_arrow(text, head, tail, options)
        if table is not None:
            return table

    text, separator = _detect_separator(text)
    return table_from_lines(_split_lines(text, separator), separator, options)


def table_from_lines(lines: list[CsvLine], separator: str, options: ReadOptions) -> pd.DataFrame:
    """Find the header in lines that are already split into cells, and parse the columns.

    The `separator` is needed only to help decide whether a comma in a number is a decimal mark.
    """
    if open_meteo.is_csv_export(lines):
        return open_meteo.read_csv_export(lines, separator, options)
    strings = build_text_table(lines)  # This finds the header, and drops lines without data.
    return parse_text_table(strings, separator, options)  # This infers the type of each column.


def _try_arrow(
    source: Path | str, head: str, tail: str, options: ReadOptions
) -> pd.DataFrame | None:
    """Parse a large file with Arrow, or return None if it needs the general parser.

    `source` is the path of a UTF-8 file, or the decoded text of a file. `head` and `tail` are
    whole lines from its start and its end.
    """
    # Arrow's CSV module is slow to import, so it is imported only for large files.
    from bayespp.io.csv.arrow_reader import CsvSample, read_regular_csv

    if "\0" in head + tail:  # The file is binary, or is UTF-16 that has not been decoded.
        return None
    head, separator = _detect_separator(head)
    last_lines = "\n".join(tail.rstrip().split("\n")[-_SAMPLE_LINES:])
    # The Arrow parser infers the header and the column types from the first lines. It uses the last
    # lines to check that the file ends with rows of data.
    sample = CsvSample(
        head=_sample_head(_split_lines(head, separator, HEADER_SEARCH_LINES)),
        tail=_split_lines(last_lines, separator, _SAMPLE_LINES),
        has_quotes='"' in head + tail,
    )
    is_open_meteo = open_meteo.UTC_OFFSET_COLUMN in head  # Every export has this column name.
    if not sample.head or not sample.tail or is_open_meteo:
        return None
    return read_regular_csv(source, sample, separator, options)  # This is the Arrow parser.


def _sample_head(lines: list[CsvLine]) -> list[CsvLine]:
    """Keep any legend at the top of a file, and the first `_SAMPLE_LINES` lines of the table."""
    # `find_row_pattern` describes a typical row of data by the cells that hold numbers or times.
    # `find_table_start` gives the position of the first line below the legend, or None.
    return lines[: (find_table_start(lines, find_row_pattern(lines)) or 0) + _SAMPLE_LINES]


def _decompress(content: bytes) -> bytes:
    """Decompress gzip, bzip2 or xz data. Any other content is returned unchanged."""
    for signature, decompress in _DECOMPRESSORS_BY_SIGNATURE.items():
        if content.startswith(signature):
            content = decompress(content)
    return content


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """Decode the content of a text file, detecting the encoding if none is given.

    Unless the content looks like UTF-16 or UTF-32, UTF-8 is tried first and then Windows-1252. Any
    byte order mark is removed, and so are trailing NUL and DOS end-of-file characters. There is a
    warning if text that was decoded as Windows-1252 looks garbled, and an error if no encoding can
    decode the content.
    """
    if encoding is None:
        encoding = _detect_utf16_or_utf32(content)
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(candidate)
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" in text.rstrip("\0"):  # Real text has no NUL characters, except as padding.
            continue
        if not encoding and candidate == "cp1252" and (garbled := _GARBLED_TEXT.search(text)):
            warn(
                "The file is not valid UTF-8, so it was read as Windows-1252. It then contains the "
                f"text {garbled[0]!r}. If that is garbled, give the correct `encoding`.",
                code="possibly_wrong_encoding",
            )
        return text.lstrip("\ufeff").rstrip("\0\x1a")
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is text in "
        "another encoding, name that in the option `encoding`."
    )


def _detect_utf16_or_utf32(content: bytes) -> str | None:
    """Return the encoding if the content looks like UTF-16 or UTF-32, and otherwise None."""
    for byte_order_mark, encoding in _ENCODINGS_BY_BYTE_ORDER_MARK.items():
        if content.startswith(byte_order_mark):
            return encoding
    # In UTF-16, one of the two bytes of each ASCII character is zero. Its position shows the order.
    start = content[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _detect_separator(text: str) -> tuple[str, str]:
    """Return the text and its separator.

    The separator is the one of `_SEPARATORS` that splits the largest share of the lines into the
    same number of cells. If that share is below `_CONCLUSIVE_SHARE`, it is the one that yields the
    most numbers in rows below a header. If there are no such numbers and the share is below
    `_MIN_CONSISTENT_SHARE`, it is a space.

    Excel accepts a first line such as `sep=;` that gives the separator. If there is one, it is left
    empty in the returned text, so that the other lines keep their numbers.
    """
    if sep_line := re.match(r'"?sep=(.)"?[;,\t]*(?=\r|\n)', text):
        return text[sep_line.end() :], sep_line[1]
    head = text[: 2 * _SAMPLE_SIZE]
    samples = {
        candidate: _split_lines(head, candidate, HEADER_SEARCH_LINES) for candidate in _SEPARATORS
    }
    scores = {candidate: _score_separator(lines) for candidate, lines in samples.items()}
    separator = max(scores, key=scores.__getitem__)
    consistent_share, _ = scores[separator]
    # An Open-Meteo export consists of tables with different numbers of columns, so its share may be
    # low.
    if consistent_share >= _CONCLUSIVE_SHARE or open_meteo.UTC_OFFSET_COLUMN in text[:200]:
        return text, separator
    counts = {candidate: _count_table_numbers(lines) for candidate, lines in samples.items()}
    if any(counts.values()):
        return text, max(counts, key=counts.__getitem__)
    return text, separator if consistent_share >= _MIN_CONSISTENT_SHARE else " "


def _count_table_numbers(lines: list[CsvLine]) -> int:
    """Count the numbers in the rows of data below any legend, or return 0 if no header is found."""
    # `pattern` describes a typical row of data. Its `numeric` lists the positions of the cells that
    # hold numbers or times, and its `matches` tests whether a line looks like such a row.
    pattern = find_row_pattern(lines)
    start = find_table_start(lines, pattern)
    if pattern is None or start is None:
        return 0
    return len(pattern.numeric) * sum(pattern.matches(cells) for _, cells in lines[start:])


def _score_separator(lines: list[CsvLine]) -> tuple[float, int]:
    """Rate a candidate separator, given the lines that have been split into cells at it.

    Returns:
        The share of lines that have the most common width (number of cells) above 1, and that
        width. Lines that begin with "#" are not counted. The share is 0 if no line of that width
        could be the header, because each has so many numeric cells that it looks like data. The
        share is rounded to one decimal, so that the width decides between separators that are about
        equally consistent.
    """
    width_counts = Counter(len(cells) for _, cells in lines if not cells[0].startswith("#"))
    counts_and_widths = [(count, width) for width, count in width_counts.items() if width > 1]
    if not counts_and_widths:
        return 0.0, 1
    count, width = max(counts_and_widths)
    # If the rows end with a separator, the header may have one cell fewer than they do.
    has_trailing_separator = all(not cells[-1].strip() for _, cells in lines if len(cells) == width)
    header_widths = {width, max(width - 1, 2)} if has_trailing_separator else {width}
    if not any(len(cells) in header_widths and could_be_header(cells) for _, cells in lines):
        return 0.0, width
    # Up to three lines with a single cell are taken to be titles, and are not counted.
    counted_lines = max(width_counts.total() - min(width_counts[1], 3), 1)
    return round(min(count / counted_lines, 1.0), 1), width


def _split_lines(text: str, separator: str, max_lines: int | None = None) -> list[CsvLine]:
    """Split text into lines of cells, and leave out the lines that are empty or have only a "#".

    Giving `max_lines` reads only a sample from the top. A sample that cannot be parsed gives an
    empty list instead of an error, since the separator may be only a guess.
    """
    stream = io.StringIO(text, newline=None)
    raw_lines = (line.strip() for line in stream) if separator == " " else stream
    reader = csv.reader(raw_lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return [
            CsvLine(reader.line_num, cells)
            for cells in islice(reader, max_lines)
            if any(map(str.strip, cells)) and (len(cells) > 1 or cells[0].strip() != "#")
        ]
    except csv.Error as error:
        if max_lines:
            return []
        raise DataError(
            f"Line {reader.line_num} of the file cannot be parsed ({error}). Check for a quotation "
            "mark that is never closed."
        ) from error
