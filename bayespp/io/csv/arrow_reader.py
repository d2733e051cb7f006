"""The body of a large CSV file, parsed by Arrow. The result is that of the careful way.

Plain numbers and plain text are taken as they are. Any other column is typed cell by cell, and a
file with irregular lines is left to the careful way altogether.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayespp.errors import DataError, collect_warnings
from bayespp.io.csv.cells import BLANKS, shown_mark, text_columns, typed
from bayespp.io.csv.lines import (
    Header,
    Line,
    body_of,
    cell_table,
    header_of,
    notes_in,
    warn_of_skipped,
)
from bayespp.io.options import Reading
from bayespp.runtime import thread_count
from bayespp.table.roles import ROLES

_BLOCK_BYTES = 2**21
_NEEDS_CARE = r"""^[\s\p{Z}'=]|[\s\p{Z}]$"""
_LONGEST_INTEGER = 10**17


class Ends(NamedTuple):
    """The first and the last lines of a file."""

    head: list[Line]
    tail: list[Line]
    has_quotes: bool


class _Plan(NamedTuple):
    header: Header
    names: list[str]  # with their roles' names; empty for a column that is not kept
    separator: str
    has_quotes: bool
    decimals: set[str]  # the columns that begin with decimals, which Arrow reads by itself
    numbers: set[str]  # those that begin as any numbers
    texts: set[str]  # and those that begin as text
    shown_mark: str | None  # the decimal mark

    @property
    def mark(self) -> str:
        return self.shown_mark or "."


class _Irregular(Exception):
    """Some line is not a row of data."""


def read_regular(
    content: Callable[[], Path | bytes], ends: Ends, separator: str, reading: Reading
) -> pd.DataFrame | None:
    """None if the file needs the careful way. `content` gives the file, or its text in UTF-8."""
    try:
        plan = _plan(ends, separator, reading)
        table = _table(content(), plan, reading)
    except (_Irregular, pa.ArrowInvalid):
        return None
    finally:
        pa.default_memory_pool().release_unused()
    own_names = dict(zip(plan.names, plan.header.names, strict=True))
    table.columns = [own_names[name] for name in table]
    table.attrs["units"] = plan.header.units
    warn_of_skipped(plan.header.skipped)
    return table


def _plan(ends: Ends, separator: str, reading: Reading) -> _Plan:
    """From the top of the file, read in the careful way."""
    try:
        with collect_warnings():
            header = header_of(ends.head)
            cells = cell_table(ends.head)
        names = text_columns(header.names, reading.roles)
        cells = cells.set_axis([name for name in names if name], axis=1)
        sample = typed(cells, separator, reading.decimal, reading.blanks)
    except (DataError, ValueError) as error:
        raise _Irregular from error
    width = len(names)
    if len(cells) != len(body_of(ends.head, header)) or notes_in(ends.tail, len(cells.columns)):
        raise _Irregular
    if any(len(line.cells) != width for line in ends.tail) or not all(names[1:]):
        raise _Irregular
    shown = reading.decimal or shown_mark(cells, reading.blanks)
    numbers = set()
    decimals = set()
    texts = set()
    for name, values in sample.items():
        written = " ".join(cells[name]).lower()
        if values.dtype.kind == "O" and values.notna().any():
            texts.add(name)
        elif values.dtype.kind in "if" and "true" not in written and "false" not in written:
            numbers.add(name)
            if re.search(rf"\d[{shown or '.'}]\d", written):
                decimals.add(name)
    if shown is None and separator == ";":
        numbers.clear()
        decimals.clear()
    return _Plan(header, names, separator, ends.has_quotes, decimals, numbers, texts, shown)


def _parsed(source: Path | bytes, plan: _Plan, reading: Reading) -> pa.Table:
    """All but the `decimals` are dictionaries of text."""
    types = dict.fromkeys(plan.names, pa.dictionary(pa.int32(), pa.string()))
    types |= dict.fromkeys(plan.decimals, pa.float64())
    blanks = BLANKS | set(reading.blanks)
    with pa.OSFile(str(source)) if isinstance(source, Path) else pa.BufferReader(source) as stream:
        return pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(
                skip_rows=plan.header.lines[-1].number,
                column_names=plan.names,
                block_size=_BLOCK_BYTES,
                use_threads=thread_count() > 1,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=plan.separator,
                newlines_in_values=plan.has_quotes,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                null_values=[*blanks, *map(str.upper, blanks), *map(str.title, blanks)],
                decimal_point=plan.mark,
            ),
        )


class _Coded(NamedTuple):
    """A column of text."""

    distinct: pa.Array
    codes: np.ndarray

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "_Coded":
        whole = column.combine_chunks()
        return cls(whole.dictionary, whole.indices.to_numpy())

    def equals(self, text: str) -> np.ndarray:
        return pc.equal(self.distinct, text).to_numpy(zero_copy_only=False)[self.codes]

    def take(self, rows: np.ndarray) -> "_Coded":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return _Coded(self.distinct.take(used), codes)


def _table(source: Path | bytes, plan: _Plan, reading: Reading) -> pd.DataFrame:
    try:
        parsed = _parsed(source, plan, reading)
    except pa.ArrowInvalid:
        if not plan.decimals:
            raise
        return _table(source, plan._replace(decimals=set()), reading)
    columns = {}
    for name in plan.names:  # one at a time, so that few are held twice
        column = parsed[name]
        parsed = parsed.drop_columns(name)
        columns[name] = column.to_numpy() if name in plan.decimals else _Coded.of(column)
    is_filled = _filled_rows(list(columns.values()), plan.header)
    index = pd.RangeIndex(len(is_filled)) + plan.header.lines[-1].number + 1
    if not is_filled.all():
        rows = np.flatnonzero(is_filled)
        index = index[rows]
        columns = {name: column.take(rows) for name, column in columns.items()}
    blanks = pa.array(sorted(BLANKS | set(reading.blanks)))
    found = {name: _plainly(name, own, plan, blanks) for name, own in columns.items() if name}
    odd = [name for name, values in found.items() if values is None]
    if plan.shown_mark is None and plan.numbers & set(odd):  # it may show another decimal mark
        return _table(source, plan._replace(decimals=set(), numbers=set()), reading)
    cells = pd.DataFrame(
        {n: columns[n].distinct.to_numpy(zero_copy_only=False)[columns[n].codes] for n in odd},
        dtype=object,
    )
    careful = typed(cells, plan.separator, reading.decimal, reading.blanks, plan.shown_mark)
    found |= {name: values.array for name, values in careful.items()}
    return pd.DataFrame(found, index, copy=False)


def _filled_rows(columns: list[np.ndarray | _Coded], header: Header) -> np.ndarray:
    """A mask of the rows that are not empty."""
    first = columns[0]
    if isinstance(first, _Coded):
        is_header = pc.equal(first.distinct, header.lines[0].cells[0] or "#")
        if pc.any(pc.or_(is_header, pc.starts_with(first.distinct, "#"))).as_py():
            raise _Irregular
    is_empty = np.ones(1, dtype=bool)
    for column in columns:
        is_empty = is_empty & (
            column.equals("") if isinstance(column, _Coded) else np.isnan(column)
        )
        if not is_empty.any():
            break
    if is_empty.any() and not any(isinstance(column, _Coded) for column in columns):
        raise _Irregular  # a row of NA cannot be told from an empty one
    return ~is_empty


def _plainly(
    name: str, column: np.ndarray | _Coded, plan: _Plan, blanks: pa.Array
) -> np.ndarray | pd.api.extensions.ExtensionArray | None:
    """None if the column is not as it began, or has cells that need care."""
    if not isinstance(column, _Coded):
        return column if column.flags.writeable else column.copy()
    distinct, codes = column
    needs_care = distinct.filter(pc.match_substring_regex(distinct, _NEEDS_CARE))
    if pc.any(pc.match_substring_regex(needs_care, r'^\s+"|^\s+$')).as_py():
        raise _Irregular
    is_blank = pc.is_in(pc.utf8_lower(pc.ascii_trim_whitespace(distinct)), blanks)
    if name in plan.numbers:
        values = _numbers(pc.if_else(is_blank, None, pc.ascii_trim_whitespace(distinct)), plan.mark)
        return None if values is None else values.to_numpy(zero_copy_only=False)[codes]
    if name not in plan.texts or len(needs_care) or pc.any(is_blank).as_py():
        return None
    texts = pd.Index(distinct.to_pandas())
    if name in ROLES:  # they are looked at again
        return pd.Categorical.from_codes(codes, texts, validate=False)
    return texts.array.take(codes)


def _numbers(cells: pa.Array, mark: str) -> pa.Array | None:
    """None unless every cell is a plain number or null."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        values = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py():
        return None  # leading zeros mark an identifier
    if cells.null_count or not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "+-"))).as_py():
        return values
    is_long = pc.max(pc.abs(values)).as_py() >= _LONGEST_INTEGER
    return None if is_long else pc.ascii_ltrim(cells, "+").cast(pa.int64())
