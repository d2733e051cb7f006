"""Parse columns of text cells as numbers, Booleans or text.

The input is a table (DataFrame) of the strings in a file. A column becomes numeric only if every
cell in it is a number or is missing. Numbers may use a point or a comma as the decimal mark, and
may have thousands separators. A value such as "1,234" is ambiguous, so the decimal mark is inferred
from all columns of the file together.

The columns that identify the forecast in a row have fixed names, which are called roles and are
listed in `ROLES`: `station`, `init_time` (the start of the weather model's run), `valid_time`,
`lead_hours`, `model` (the weather model) and `member` (of an ensemble). All these role columns but
`lead_hours` are left as text here, so that identifiers keep their leading zeros and times can be
parsed later.

A code is a special value that a file has in place of a measurement, such as -9999 for a missing
value or "T" for a trace of precipitation (too little to measure). The user's `ReadOptions` can give
additional codes for a missing value (`missing_strings` and `missing_numbers`), the amount that
replaces each trace code (`trace`), the decimal mark (`decimal`), and the file's own names for the
role columns (`roles`).

A *class* is one of the categories of a column that is to be forecast, such as rain or snow, and a
*label* is the text or number that names a category. The classes of a column are *known* if a
statistical model has learned them in training, or if the user has listed them in the model's option
`response_classes` (`--classes` on the command line). `ReadOptions.classes` maps the name of each
such column to its labels.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.io.csv.headers import ROW_NUMBER_NAMES, cell_to_text
from bayespp.io.csv.lines import DEFAULT_MISSING_STRINGS
from bayespp.io.options import KnownClasses, ReadOptions
from bayespp.table.columns import MISSING_CODES, find_column
from bayespp.table.normalize import reject_duplicate_names
from bayespp.table.responses import MAX_CLASSES, holds_labels
from bayespp.table.roles import ROLES, Roles, find_role_columns

_TEXT_ROLES = ("station", "model", "member", "init_time", "valid_time")
# This replaces typographic minus signs, and removes spaces and apostrophes that group thousands.
_NUMBER_TRANSLATION = str.maketrans(
    {"−": "-", "–": "-", "\xa0": "", "\u202f": "", "\u2009": "", " ": "", "'": "", "’": ""}
)
# An integer of up to this many characters always fits in int64.
_MAX_INTEGER_LENGTH = 18
# These are the `DEFAULT_MISSING_STRINGS` that someone might also use as the name of a class.
_AMBIGUOUS_MISSING_STRINGS = {"na", "n/a", "null", "nat", "-", "--", "–", "—", "?"}


def _compile_number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Return a pattern for a number, with optional sign, thousands separators and exponent."""
    integer = rf"(\d+|[1-9]\d{{0,2}}([{thousands_mark} '’\xa0\u202f\u2009]\d{{3}})+)"
    mantissa = rf"({integer}([{decimal_mark}]\d*)?|[{decimal_mark}]\d+)"
    return re.compile(rf"(?i)[-+−–]?({mantissa}(e[-+]?\d+)?|inf|infinity)")


_NUMBER_PATTERNS = {".": _compile_number_pattern(".", ","), ",": _compile_number_pattern(",", ".")}


def parse_text_table(cells: pd.DataFrame, separator: str, options: ReadOptions) -> pd.DataFrame:
    """Parse a table of strings whose columns have the names that the file gave them.

    The result keeps these names and `attrs["units"]`, the physical units from the file's header.
    `separator` is the delimiter between the cells of a line, such as a comma.
    """
    reject_duplicate_names(cells.columns)
    units = cells.attrs.pop("units", {})
    renamed = cells.set_axis(names_for_parsing(list(cells.columns), options.roles), axis=1)
    table = infer_column_types(
        renamed, separator, options.decimal, options.missing_strings, classes=options.classes
    )
    warn_about_ambiguous_labels(renamed, table, options)
    table = table.set_axis(cells.columns, axis=1)
    table.attrs["units"] = units
    return table


def names_for_parsing(names: Sequence[str], roles: Roles | None) -> list[str]:
    """Return temporary column names by which `infer_column_types` can recognize role columns.

    `roles` is the user's mapping from roles to column names. A column that has a role gets the
    role's name, and a column of row numbers gets "". If a column is named like a role that belongs
    to another column, a space is appended so that the names stay distinct.
    """
    column_roles = find_role_columns(names, roles)  # This maps column names to roles.
    reassigned_names = set(column_roles.values()) - set(column_roles)
    new_names = []
    for name in names:
        if name in ROW_NUMBER_NAMES:  # These are "" and pandas' "Unnamed: 0".
            new_names.append("")
        elif name in reassigned_names:
            new_names.append(f"{name} ")
        else:
            new_names.append(column_roles.get(name, name))
    return new_names


def infer_column_types(
    cells: pd.DataFrame,
    separator: str,
    decimal: str | None,
    missing_strings: Collection[str],
    decimal_hint: str | None = None,
    classes: KnownClasses | None = None,
) -> pd.DataFrame:
    """Convert each column of strings to numbers, Booleans or stripped text.

    Each distinct string is parsed only once.

    Args:
        cells: a table of strings, in which each role column is named after its role, as by
            `names_for_parsing`.
        separator: the file's delimiter. If the columns' values do not determine the decimal mark,
            then a semicolon implies a decimal comma, and any other separator implies a decimal
            point.
        decimal: the decimal mark that the user gave, if any. It is an error if a column can be
            read only with the other mark.
        missing_strings: strings, in lower case, that mean that a value is missing, in addition to
            `DEFAULT_MISSING_STRINGS` such as "na" and "null".
        decimal_hint: the decimal mark of the file's other columns, if `cells` has only some of the
            file's columns.
        classes: the labels of any columns whose classes are known. If some labels of a column are
            text, the column stays text, and those labels do not mean that a value is missing.
    """
    labels_by_column = {
        name: labels
        for key, labels in (classes or {}).items()
        if (name := find_column(cells.columns, key)) and any(isinstance(x, str) for x in labels)
    }
    factorized = {name: _factorize_cells(values, missing_strings) for name, values in cells.items()}
    marks_by_column = {
        name: _possible_decimal_marks(texts)
        for name, (_, texts) in factorized.items()
        if name not in _TEXT_ROLES and name not in labels_by_column
    }
    file_mark = decimal or _unambiguous_mark([*marks_by_column.values(), decimal_hint or ""])
    columns = {}
    for name, (indices, texts) in factorized.items():
        if name in _TEXT_ROLES:
            distinct_values = np.array(texts, dtype=object)
        elif name in labels_by_column:
            labels = labels_by_column[name]
            originals = (_remove_spreadsheet_escape(x.strip()) for x in pd.unique(cells[name]))
            restored = [
                original if original in labels else text
                for original, text in zip(originals, texts, strict=True)
            ]
            distinct_values = np.array(restored, dtype=object)
        elif not marks_by_column[name]:
            distinct_values = _parse_booleans_or_text(texts, cells[name], missing_strings)
        else:
            mark = marks_by_column[name]
            if len(mark) > 1:  # The column is numeric with either mark.
                mark = file_mark or _decimal_mark_from_separator(name, texts, separator)
            if decimal and mark != decimal:
                raise DataError(
                    f"The column `{name}` uses '{mark}' as its decimal mark, but the option "
                    f"`decimal` is '{decimal}'. Correct the option or leave it out."
                )
            distinct_values = _parse_numbers(texts, mark)
        columns[name] = distinct_values[indices]
    return pd.DataFrame(columns, index=cells.index)


def warn_about_ambiguous_labels(
    cells: pd.DataFrame, parsed: pd.DataFrame, options: ReadOptions
) -> None:
    """Warn if a word such as "NA" was read as missing in a column of labels, where it may be one.

    `parsed` is the result of `infer_column_types` for `cells`. There is no warning if the user has
    declared the word as missing, or if the column's classes are known.
    """
    for name, values in parsed.items():
        if name in ROLES or values.dtype.kind != "O" or find_column(options.classes, name):
            continue
        dropped = {text.strip() for text in pd.unique(cells[name][values.isna().to_numpy()])}
        ambiguous = _AMBIGUOUS_MISSING_STRINGS.difference(options.missing_strings)
        words = sorted(text for text in dropped if text.lower() in ambiguous)
        # `MAX_CLASSES` is the most classes that can be forecast. `holds_labels` is true for text
        # that names categories, and false for numbers with a few typing errors.
        if words and values.nunique() <= MAX_CLASSES and holds_labels(values):
            warn(
                f"`{name}` holds labels, among which {format_list(map(repr, words))} was read as "
                f"missing. If that is right, declare it: `read(..., missing={words})`, or "
                f"`--missing={','.join(words)}`. If it is a class to be forecast, list all classes "
                "in `response_classes` or `--classes`, and give the model the file's path.",
                code="label_read_as_missing",
                columns=[str(name)],
            )


def detect_decimal_mark(cells: pd.DataFrame, missing_strings: Collection[str]) -> str | None:
    """Return the decimal mark of a table of strings, or None if it is ambiguous or inconsistent."""
    marks = []
    for name in cells:
        if name not in _TEXT_ROLES:
            _, texts = _factorize_cells(cells[name], missing_strings)
            marks.append(_possible_decimal_marks(texts))
    return _unambiguous_mark(marks)


def _factorize_cells(
    values: pd.Series, missing_strings: Collection[str]
) -> tuple[np.ndarray, list[str | None]]:
    """Return each cell's index among the distinct strings, and the text of each such string.

    The text has no surrounding spaces or spreadsheet escapes, and is None if it means a missing
    value. The `DEFAULT_MISSING_STRINGS` do not apply to the column `station`, except for the empty
    string, because a station may be called "NA".
    """
    indices, distinct = pd.factorize(values.to_numpy())
    default_missing = {""} if values.name == "station" else DEFAULT_MISSING_STRINGS
    all_missing = default_missing | set(missing_strings)
    texts = (_remove_spreadsheet_escape(text.strip()) for text in distinct)
    return indices, [None if text.lower() in all_missing else text for text in texts]


def _remove_spreadsheet_escape(text: str) -> str:
    """Undo the escapes that stop a spreadsheet from reading text as a number or a formula.

    There are two forms: `="007"`, and a leading apostrophe as in `'007` or `'=A1`.
    """
    if text[:1] not in ("'", "="):
        return text
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if re.match(r"''*[-=+@]|'\d", text) else text


def _possible_decimal_marks(texts: Sequence[str | None]) -> str:
    """Return the decimal marks with which all the texts are numbers: ".", ",", ".," or "".

    The empty string means that the column is not numeric. This includes a column without any point
    or comma in which some integer has a leading zero, because such values are taken to be
    identifiers. A column whose cells are all missing counts as numeric.
    """
    non_missing = [text for text in texts if text is not None]
    has_leading_zero = any(
        text[:1] == "0" and text.isdigit() and len(text) > 1 for text in non_missing
    )
    if has_leading_zero and not any("." in text or "," in text for text in non_missing):
        return ""
    return "".join(
        mark
        for mark, pattern in _NUMBER_PATTERNS.items()
        if all(map(pattern.fullmatch, non_missing))
    )


def _unambiguous_mark(marks_by_column: Collection[str]) -> str | None:
    """Return the mark that some column requires, or None if none does or if columns disagree.

    Each item is the result of `_possible_decimal_marks` for one column.
    """
    required = {marks for marks in marks_by_column if len(marks) == 1}
    return required.pop() if len(required) == 1 else None


def _decimal_mark_from_separator(name: str, texts: Sequence[str | None], separator: str) -> str:
    """Choose the decimal mark from the delimiter, for a column that is numeric with either mark.

    This is used if the other columns do not determine the mark. Files with semicolons usually have
    decimal commas, and other files have decimal points. If the column contains the other character,
    as in "1,234" in a comma-separated file, a wrong guess would change it by a factor of 1,000. An
    error is raised instead.
    """
    usual_mark, other_mark = (",", ".") if separator == ";" else (".", ",")
    for text in filter(None, texts):
        if other_mark in text:
            raise DataError(
                f"The value {text!r} in the column `{name}` is ambiguous, because '{other_mark}' "
                "could separate decimals or thousands. Set the option `decimal` to '.' or ','."
            )
    return usual_mark


def _parse_numbers(texts: Sequence[str | None], decimal_mark: str) -> np.ndarray:
    """Parse texts as int64 if all are integers, and otherwise as float64 with NaN for None.

    Integers of more than 18 characters also give float64, because they may not fit in int64.
    """
    mark_translation = str.maketrans({",": ""} if decimal_mark == "." else {".": "", ",": "."})
    translation = _NUMBER_TRANSLATION | mark_translation
    normalized = ["nan" if text is None else text.translate(translation) for text in texts]
    all_integers = all(
        text.lstrip("+-").isdigit() and len(text) <= _MAX_INTEGER_LENGTH for text in normalized
    )
    dtype = np.int64 if all_integers and normalized else np.float64
    return np.array(normalized, dtype=object).astype(dtype)


def _parse_booleans_or_text(
    texts: Sequence[str | None], cells: pd.Series, missing_strings: Collection[str]
) -> np.ndarray:
    """Convert the distinct `texts` of the non-numeric column `cells` to Booleans or to text.

    Booleans become 0.0 and 1.0 if any is missing. In a column of text, "none" is kept as a category
    (as in "none", "light", "heavy"), unless it is one of the user's `missing_strings`.
    """
    if {text.lower() for text in texts if text} <= {"true", "false"}:
        return np.array([np.nan if text is None else text.lower() == "true" for text in texts])
    originals = np.array([text.strip() for text in pd.unique(cells)], dtype=object)
    keep_original = [text.lower() == "none" and "none" not in missing_strings for text in originals]
    return np.where(keep_original, originals, np.array(texts, dtype=object))


def replace_trace_and_missing_codes(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Replace the user's trace codes and textual missing-value codes, in place.

    This is applied to tables from every file format, and never changes a role column. The modified
    table is also returned.
    """
    _replace_text_codes(table, options)
    _replace_numeric_trace_codes(table, options)
    return table


def _replace_text_codes(table: pd.DataFrame, options: ReadOptions) -> None:
    """Convert each text column that is numeric apart from codes such as "T" or "M" to numbers."""
    replacements = dict.fromkeys(options.missing_strings, np.nan)
    replacements |= {code.lower(): amount for code, amount in options.trace.items()}
    if not replacements:
        return
    for name in table.columns.difference(ROLES):
        if table[name].dtype.kind != "O":
            continue
        cells = table[name].astype(object).map(cell_to_text)  # A missing value becomes "".
        normalized = cells.str.strip().str.lower()
        is_code = normalized.isin(list(replacements))
        if not is_code.any():
            continue
        other_cells = cells.mask(is_code, "").astype(object).to_frame()
        parsed = infer_column_types(
            other_cells, separator=",", decimal=options.decimal, missing_strings=()
        )[name]
        if parsed.dtype.kind == "f":  # The codes became NaN, so a numeric column has floats.
            table[name] = parsed.mask(is_code, normalized.map(replacements))


def _replace_numeric_trace_codes(table: pd.DataFrame, options: ReadOptions) -> None:
    """Replace trace codes that are numbers, such as −1, in columns that could be precipitation.

    A column that has other negative values, apart from missing-value codes, is left unchanged. It
    could be a temperature, in which −1 is a real value.
    """
    # `MISSING_CODES` are numbers such as -9999 that commonly stand for a missing value.
    missing_codes = [*MISSING_CODES, *options.missing_numbers]
    for code, amount in options.trace.items():
        number = pd.to_numeric(code, errors="coerce")
        if np.isnan(number):
            continue
        for name, values in table.select_dtypes([float, int]).items():
            is_code = values == number
            other_values = values[~is_code & ~values.isin(missing_codes)]
            if name not in ROLES and is_code.any() and not (other_values < 0).any():
                table[name] = values.astype(float).mask(is_code, amount)
