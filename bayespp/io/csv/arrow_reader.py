"""Parse a large, regular CSV file with Apache Arrow, at nearly the speed of `pandas.read_csv`.

This is a faster alternative to the general parser in `bayespp.io.csv.reader`, which splits every
line in Python. That module tries this one first for each file of more than 100,000 bytes or
characters. The two are meant to give the same table (DataFrame), and `tests/io/test_large_csv.py`
compares them. A file is *regular* if every line below its header is a row of data or is empty. A
*cell* is the text of one column in one line.

1. The general parser reads a sample from the top of the file. This gives the header, the decimal
   mark and the expected type of each column.
2. Arrow parses the whole file. A column that has only *simple* numbers (which Arrow can cast) or
   simple text (from which nothing has to be stripped) is converted with vectorized operations.
3. Any other column, such as one with thousands separators, is passed to `infer_column_types`, the
   function with which the general parser converts strings to numbers, Booleans or text.

If the file turns out to be irregular at any step, the result is None, and the caller uses the
general parser for the whole file.

A *role column* is one that identifies the weather forecast in a row, and that bayespp calls
`station`, `init_time`, `valid_time`, `lead_hours`, `model` or `member`. `ROLES` lists these names,
and `options.roles` maps them to the names in the user's file. The other options that matter here
are the user's decimal mark (`options.decimal`) and additional texts that mean a missing value
(`options.missing_strings`), beyond the `DEFAULT_MISSING_STRINGS` such as "na" and "null".
`options.classes` maps the names of some categorical columns to their known categories, which are
then not mistaken for numbers or missing values.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayespp.errors import DataError, collect_warnings
from bayespp.io.csv.column_types import (
    detect_decimal_mark,
    infer_column_types,
    names_for_parsing,
    warn_about_ambiguous_labels,
)
from bayespp.io.csv.headers import (
    CsvHeader,
    build_text_table,
    find_header,
    find_notes,
    lines_below_header,
    warn_of_skipped_lines,
)
from bayespp.io.csv.lines import DEFAULT_MISSING_STRINGS, CsvLine
from bayespp.io.options import ReadOptions
from bayespp.runtime import thread_count
from bayespp.table.roles import ROLES

# Each of Arrow's threads parses this much of the file at a time.
_BLOCK_BYTES = 2**21
# The general parser strips whitespace from cells, and removes a leading ' or = that protects text
# from being interpreted by a spreadsheet. This matches the cells that it might change.
_NEEDS_CLEANING = r"""^[\s\p{Z}'=]|[\s\p{Z}]$"""
# Arrow treats two things differently from the general parser: a quotation mark that follows
# spaces, and a cell of only whitespace, which could be part of an empty line.
_PARSED_DIFFERENTLY = r'^\s+"|^\s+$'
# Integers of at least this size are near the limit of int64, so `infer_column_types` chooses their
# type.
_LARGE_INTEGER = 10**17


class CsvSample(NamedTuple):
    """The first and last lines of a file, and whether a quotation mark occurs near either end.

    Each `CsvLine` has the `number` of the line, counted from 1, and the text of its `cells`.
    """

    head: list[CsvLine]
    tail: list[CsvLine]
    has_quotes: bool


class _CsvParsePlan(NamedTuple):
    """The settings for parsing a file with Arrow, which are inferred from a sample.

    Attributes:
        header: the file's header, with its column `names`, their physical `units` and its `lines`.
            `skipped` has the line numbers of any header lines, such as a line of units, that do not
            give the names.
        names: the column names to use while parsing. Role columns have their names from `ROLES`,
            and a first column of row numbers, which is dropped, has "".
        separator: the cell separator.
        has_quotes: whether quoted cells, which may contain line breaks, are expected.
        numeric_columns: the columns that are numeric in the sample.
        float_columns: the numeric columns that have a decimal mark in the sample. Arrow parses them
            directly as float64. It reads all other columns as strings, which are converted later.
        text_columns: the columns that are text in the sample.
        decimal_mark: the decimal mark that the user gave or that was detected in the sample, or
            else None.
    """

    header: CsvHeader
    names: list[str]
    separator: str
    has_quotes: bool
    numeric_columns: set[str]
    float_columns: set[str]
    text_columns: set[str]
    decimal_mark: str | None


class _DictionaryColumn(NamedTuple):
    """A column of text, stored as its `distinct` strings and each row's index in them (`codes`)."""

    distinct: pa.Array
    codes: np.ndarray

    @classmethod
    def from_chunks(cls, column: pa.ChunkedArray) -> "_DictionaryColumn":
        """Combine the chunks of a dictionary-encoded Arrow column."""
        combined = column.combine_chunks()
        return cls(combined.dictionary, combined.indices.to_numpy())

    def is_empty(self) -> np.ndarray:
        """Return a Boolean mask of the rows whose cell is the empty string."""
        return pc.equal(self.distinct, "").to_numpy(zero_copy_only=False)[self.codes]

    def take(self, rows: np.ndarray) -> "_DictionaryColumn":
        """Select rows by position, and drop the strings that no longer occur."""
        used_codes, new_codes = np.unique(self.codes[rows], return_inverse=True)
        return _DictionaryColumn(self.distinct.take(used_codes), new_codes)

    def to_strings(self) -> np.ndarray:
        """Return an object array with the string of each row."""
        return self.distinct.to_numpy(zero_copy_only=False)[self.codes]


class _IrregularCsvError(Exception):
    """The file has a line or a cell that only the general parser reads correctly."""


def read_regular_csv(
    source: Path | str, sample: CsvSample, separator: str, options: ReadOptions
) -> pd.DataFrame | None:
    """Return a file's table, indexed by line number, or None if it needs the general parser.

    `source` is the path of a UTF-8 file, or the decoded text of a file. `separator` is the
    character between cells.
    """
    try:
        plan = _plan_parsing(sample, separator, options)
        table = _read_table(source if isinstance(source, Path) else source.encode(), plan, options)
    except (_IrregularCsvError, pa.ArrowInvalid):
        return None
    finally:
        # Arrow would otherwise keep the memory that it has freed for later use.
        pa.default_memory_pool().release_unused()
    header_names = dict(zip(plan.names, plan.header.names, strict=True))
    table.columns = [header_names[name] for name in table]
    table.attrs["units"] = plan.header.units
    warn_of_skipped_lines(plan.header)  # This does nothing if no line was skipped.
    return table


def _plan_parsing(sample: CsvSample, separator: str, options: ReadOptions) -> _CsvParsePlan:
    """Read the top of the file with the general parser, and infer the settings for Arrow.

    Raises:
        _IrregularCsvError: if the sample cannot be parsed, has lines that are not rows of data or
            that differ in their number of cells, or has an unnamed column other than the first.
    """
    try:
        with collect_warnings():  # Warnings are issued later, by whichever parser reads the file.
            header = find_header(sample.head)
            cells = build_text_table(sample.head)  # The rows of data, as a table of strings.
        # This gives role columns their names from `ROLES`, and a column of row numbers the name "".
        names = names_for_parsing(header.names, options.roles)
        cells = cells.set_axis([name for name in names if name], axis=1)
        parsed_head = infer_column_types(
            cells, separator, options.decimal, options.missing_strings, classes=options.classes
        )
    except (DataError, ValueError) as error:
        raise _IrregularCsvError from error
    # A note is a line that is not data: a comment, an explanation of the columns or a row of
    # totals.
    head_rows = lines_below_header(sample.head, header)
    head_has_notes = len(cells) != len(head_rows)
    tail_has_notes = bool(find_notes([*head_rows, *sample.tail], header))
    tail_is_ragged = any(len(line.cells) != len(names) for line in sample.tail)
    has_unnamed_column = not all(names[1:])
    if head_has_notes or tail_has_notes or tail_is_ragged or has_unnamed_column:
        raise _IrregularCsvError

    decimal_mark = options.decimal or detect_decimal_mark(cells, options.missing_strings)
    # If the separator is a semicolon and the decimal mark is still unknown, the point in a later
    # "1.234" could be a decimal mark or a thousands separator. All numbers are then left to
    # `infer_column_types`.
    can_parse_numbers = decimal_mark is not None or separator != ";"
    numeric_columns, float_columns, text_columns = set(), set(), set()
    for name, values in parsed_head.items():
        sample_text = " ".join(cells[name]).lower()
        # Booleans with missing values have a float dtype, but are not written as numbers.
        is_boolean = "true" in sample_text or "false" in sample_text
        if values.dtype.kind == "O" and values.notna().any():
            text_columns.add(name)
        elif values.dtype.kind in ("i", "f") and not is_boolean and can_parse_numbers:
            numeric_columns.add(name)
            if re.search(rf"\d[{decimal_mark or '.'}]\d", sample_text):
                float_columns.add(name)
    return _CsvParsePlan(
        header=header,
        names=names,
        separator=separator,
        has_quotes=sample.has_quotes,
        numeric_columns=numeric_columns,
        float_columns=float_columns,
        text_columns=text_columns,
        decimal_mark=decimal_mark,
    )


def _read_table(source: Path | bytes, plan: _CsvParsePlan, options: ReadOptions) -> pd.DataFrame:
    """Parse a file and convert its columns, which are given the names in `plan.names`.

    If the file does not have the column types in `plan`, it is parsed again with fewer columns
    assumed to be numeric.
    """
    try:
        arrow_table = _parse_with_arrow(source, plan, options)
    except pa.ArrowInvalid:
        if not plan.float_columns:
            raise
        # A float column may have a cell that is not a number, so all columns are read as text.
        return _read_table(source, plan._replace(float_columns=set()), options)

    columns = {}
    for name in plan.names:
        # Each column is released as soon as it is converted, to limit the peak use of memory.
        column = arrow_table[name]
        arrow_table = arrow_table.drop_columns(name)
        is_float = name in plan.float_columns
        columns[name] = column.to_numpy() if is_float else _DictionaryColumn.from_chunks(column)

    _check_first_column(columns[plan.names[0]], plan.header)
    is_nonempty = _find_nonempty_rows(list(columns.values()))
    line_numbers = pd.RangeIndex(len(is_nonempty)) + plan.header.lines[-1].number + 1
    if not is_nonempty.all():
        if plan.float_columns:
            _check_lines_are_empty(source, line_numbers, is_nonempty, plan.separator)
        rows = np.flatnonzero(is_nonempty)
        line_numbers = line_numbers[rows]
        columns = {name: column.take(rows) for name, column in columns.items()}

    missing_strings = pa.array(sorted(DEFAULT_MISSING_STRINGS | set(options.missing_strings)))
    converted = {
        name: _convert_simple_column(name, column, plan, missing_strings)
        for name, column in columns.items()
        if name
    }
    unconverted = [name for name, values in converted.items() if values is None]
    if plan.decimal_mark is None and plan.numeric_columns & set(unconverted):
        # An unconverted column could show that the decimal mark is a comma. That would change the
        # other numeric columns too, so all of them must be passed to `infer_column_types`.
        new_plan = plan._replace(float_columns=set(), numeric_columns=set())
        return _read_table(source, new_plan, options)
    cells = pd.DataFrame({name: columns[name].to_strings() for name in unconverted}, dtype=object)
    inferred = infer_column_types(
        cells,
        plan.separator,
        options.decimal,
        options.missing_strings,
        decimal_hint=plan.decimal_mark,  # This is the mark of the columns already converted.
        classes=options.classes,
    )
    # This warns if a text such as "NA" was read as missing where it could be a category's name.
    warn_about_ambiguous_labels(cells, inferred, options)
    converted |= {name: values.array for name, values in inferred.items()}
    return pd.DataFrame(converted, line_numbers, copy=False)


def _parse_with_arrow(source: Path | bytes, plan: _CsvParsePlan, options: ReadOptions) -> pa.Table:
    """Parse the lines below the header into float64 columns and dictionary-encoded text."""
    column_types = dict.fromkeys(plan.names, pa.dictionary(pa.int32(), pa.string()))
    column_types |= dict.fromkeys(plan.float_columns, pa.float64())
    # Arrow matches null values exactly, so the usual capitalizations have to be listed.
    missing = DEFAULT_MISSING_STRINGS | set(options.missing_strings)
    null_values = [*missing, *map(str.upper, missing), *map(str.title, missing)]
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
                ignore_empty_lines=False,  # They are dropped later, to keep the line numbers.
            ),
            pyarrow.csv.ConvertOptions(
                column_types=column_types,
                null_values=null_values,
                decimal_point=plan.decimal_mark or ".",
            ),
        )


def _check_first_column(column: np.ndarray | _DictionaryColumn, header: CsvHeader) -> None:
    """Raise `_IrregularCsvError` if some line begins like the header or like a "#" comment.

    A column that Arrow has parsed as floats cannot contain such a line, and is not checked.
    """
    if isinstance(column, _DictionaryColumn):
        # If the header's first cell is empty, it would match every empty line. "#" is compared
        # instead, which adds nothing to the test for comments.
        is_header = pc.equal(column.distinct, header.lines[0].cells[0] or "#")
        is_comment = pc.starts_with(column.distinct, "#")
        if pc.any(pc.or_(is_header, is_comment)).as_py():
            raise _IrregularCsvError


def _find_nonempty_rows(columns: list[np.ndarray | _DictionaryColumn]) -> np.ndarray:
    """Return a Boolean mask of the rows that have some text or a float that is not NaN."""
    is_empty = np.ones(1, dtype=bool)  # It is broadcast to the length of the first column.
    for column in columns:
        is_cell_empty = (
            column.is_empty() if isinstance(column, _DictionaryColumn) else np.isnan(column)
        )
        is_empty = is_empty & is_cell_empty
        if not is_empty.any():
            break
    return ~is_empty


def _check_lines_are_empty(
    source: Path | bytes, line_numbers: pd.Index, is_nonempty: np.ndarray, separator: str
) -> None:
    """Raise `_IrregularCsvError` unless the rows that seem empty have no text in the file.

    Arrow gives NaN for both an empty cell and "NA" in a column of floats, but a row such as ",NA"
    is data and must be kept.
    """
    content = source.read_bytes() if isinstance(source, Path) else source
    newlines = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    starts = np.concatenate([[0], newlines + 1, [] if content.endswith(b"\n") else [len(content)]])
    if len(starts) - 1 != line_numbers[-1]:  # Some row is not one line of the file.
        raise _IrregularCsvError
    for number in line_numbers[~is_nonempty]:
        line = content[int(starts[number - 1]) : int(starts[number])]
        if line.strip(f' "\r\n{separator}'.encode()):
            raise _IrregularCsvError


def _convert_simple_column(
    name: str,
    column: np.ndarray | _DictionaryColumn,
    plan: _CsvParsePlan,
    missing_strings: pa.Array,
) -> np.ndarray | pd.api.extensions.ExtensionArray | None:
    """Convert a column with vectorized operations, or return None if it needs `infer_column_types`.

    This succeeds for a numeric column whose cells are all simple numbers or missing, and for a text
    column with no missing cell and no cell that matches `_NEEDS_CLEANING`. A cell that matches
    `_PARSED_DIFFERENTLY` raises `_IrregularCsvError`. A column of floats is returned as it is.
    """
    if not isinstance(column, _DictionaryColumn):
        return column if column.flags.writeable else column.copy()
    distinct, codes = column
    to_clean = distinct.filter(pc.match_substring_regex(distinct, _NEEDS_CLEANING))
    if pc.any(pc.match_substring_regex(to_clean, _PARSED_DIFFERENTLY)).as_py():
        raise _IrregularCsvError
    stripped = pc.ascii_trim_whitespace(distinct)
    is_missing = pc.is_in(pc.utf8_lower(stripped), missing_strings)
    if name in plan.numeric_columns:
        parsed = _cast_to_numbers(pc.if_else(is_missing, None, stripped), plan.decimal_mark or ".")
        return None if parsed is None else parsed.to_numpy(zero_copy_only=False)[codes]
    if name not in plan.text_columns or len(to_clean) or pc.any(is_missing).as_py():
        return None
    texts = pd.Index(distinct.to_pandas())
    if name in ROLES:
        # `bayespp.read` later converts each distinct value of a role column, for example to a time.
        # With a Categorical, it need not find the distinct values again.
        return pd.Categorical.from_codes(codes, texts, validate=False)
    return texts.array.take(codes)


def _cast_to_numbers(cells: pa.Array, decimal_mark: str) -> pa.Array | None:
    """Cast strings to int64 if all are integers, and otherwise to float64.

    The result is None if Arrow cannot parse some string, or if `infer_column_types` might treat
    the strings differently.
    """
    if decimal_mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        floats = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py():
        return None  # Leading zeros suggest identifiers, which must stay text.
    if cells.null_count or not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "+-"))).as_py():
        return floats
    if pc.max(pc.abs(floats)).as_py() >= _LARGE_INTEGER:
        return None
    return pc.ascii_ltrim(cells, "+").cast(pa.int64())
