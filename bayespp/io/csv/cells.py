"""From cells of text to typed columns."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.csv.lines import NO_NAMES, cell_text
from bayespp.io.options import Reading
from bayespp.table.columns import SUSPECT_CODES
from bayespp.table.plain import refuse_repeated_names
from bayespp.table.roles import ROLES, Roles, role_sources

BLANKS = {
    "", "na", "n/a", "nan", "null", "none", "nat", "<na>", "#n/a", "#nv", "-", "--", "–", "—", ".",
    "?", "#div/0!", "#value!", "#ref!", "#num!",
}  # fmt: skip
_TEXT_ROLES = ("station", "model", "member", "init_time", "valid_time")
_GROUPING = str.maketrans(
    {"−": "-", "–": "-", "\xa0": "", "\u202f": "", "\u2009": "", " ": "", "'": "", "’": ""}
)


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’\xa0\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"(?i)[-+−–]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf|infinity)"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def text_columns(names: Sequence[str], roles: Roles | None) -> list[str]:
    """The names under which columns are typed: those of their roles; none for row numbers."""
    own = role_sources(names, roles)
    replaced = set(own.values()) - set(own)
    return [
        "" if name in NO_NAMES else own.get(name, f"{name} " if name in replaced else name)
        for name in names
    ]


def typed_cells(cells: pd.DataFrame, separator: str, reading: Reading) -> pd.DataFrame:
    """As `typed`, for a table that still has its own names."""
    refuse_repeated_names(cells.columns)
    units = cells.attrs.pop("units", {})
    named = cells.set_axis(text_columns(list(cells.columns), reading.roles), axis=1)
    table = typed(named, separator, reading.decimal, reading.blanks).set_axis(cells.columns, axis=1)
    table.attrs["units"] = units
    return table


def with_codes(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Columns that would be numbers, but for the text that stands for a trace or a gap."""
    amounts: Mapping[str, float] = dict.fromkeys(reading.blanks, np.nan) | {
        code.lower(): amount for code, amount in reading.trace.items()
    }
    for name in table.columns.difference(ROLES) if amounts else ():
        if table[name].dtype.kind == "O":
            cells = table[name].astype(object).map(cell_text)
            codes = cells.str.strip().str.lower()
            if (is_code := codes.isin(list(amounts))).any():
                rest = cells.mask(is_code, "").astype(object).to_frame()
                numbers = typed(rest, ",", reading.decimal, ())[name]
                if numbers.dtype.kind == "f":
                    table[name] = numbers.mask(is_code, codes.map(amounts))
    gaps = [*SUSPECT_CODES, *reading.missing_numbers]
    for code, amount in reading.trace.items():
        if not np.isnan(number := pd.to_numeric(code, errors="coerce")):  # such as −1
            for name, values in table.select_dtypes([float, int]).items():
                is_code = values == number
                others = values[~is_code & ~values.isin(gaps)]
                if name not in ROLES and is_code.any() and not (others < 0).any():
                    table[name] = values.astype(float).mask(is_code, amount)
    return table


def shown_mark(cells: pd.DataFrame, blanks: Collection[str]) -> str | None:
    """The decimal mark, if some columns leave no doubt of it and none has the other."""
    names = [name for name in cells if name not in _TEXT_ROLES]
    return _only_mark([_decimal_marks(_distinct(cells[name], blanks)[1]) for name in names])


def _only_mark(marks: Collection[str]) -> str | None:
    certain = {possible for possible in marks if len(possible) == 1}
    return certain.pop() if len(certain) == 1 else None


def typed(
    cells: pd.DataFrame,
    separator: str,
    decimal: str | None,
    blanks: Collection[str],
    shown: str | None = None,
) -> pd.DataFrame:
    """Numbers where a whole column holds them, and trimmed text elsewhere.

    `shown` is the decimal mark of the file's other columns.
    """
    distinct = {name: _distinct(values, blanks) for name, values in cells.items()}
    marks = {
        name: _decimal_marks(texts)
        for name, (_, texts) in distinct.items()
        if name not in _TEXT_ROLES
    }
    usual = decimal or _only_mark([*marks.values(), shown or ""])
    columns = {}
    for name, (codes, texts) in distinct.items():
        if possible := marks.get(name, ""):
            mark = possible if len(possible) == 1 else usual or _settle(name, texts, separator)
            if decimal and mark != decimal:
                raise DataError(
                    f"`{name}` has '{mark}' as its decimal mark, but `decimal` is '{decimal}'."
                )
            columns[name] = _numbers(texts, mark)[codes]
        elif name in _TEXT_ROLES:
            columns[name] = np.array(texts, dtype=object)[codes]
        else:
            columns[name] = _words(texts, cells[name], blanks)[codes]
    return pd.DataFrame(columns, index=cells.index)


def _distinct(values: pd.Series, blanks: Collection[str]) -> tuple[np.ndarray, list]:
    """Codes and distinct texts, with None for a blank. A station may well be called NA."""
    codes, texts = pd.factorize(values.to_numpy())
    is_station = values.name == "station"
    missing = {"", *blanks} if is_station else BLANKS | set(blanks)
    stripped = (_unguard(text.strip()) for text in texts)
    return codes, [None if text.lower() in missing else text for text in stripped]


def _words(texts: list, cells: pd.Series, blanks: Collection[str]) -> np.ndarray:
    """Truth values, or text. Among other words, "none" is one more unless it was declared."""
    if {text.lower() for text in texts if text} <= {"true", "false"}:
        return np.array([np.nan if text is None else text.lower() == "true" for text in texts])
    originals = np.array([text.strip() for text in pd.unique(cells)], dtype=object)
    is_word = [text.lower() == "none" and "none" not in blanks for text in originals]
    return np.where(is_word, originals, np.array(texts, dtype=object))


def _unguard(text: str) -> str:
    """Undo the ways in which text is protected from a spreadsheet."""
    if text[:1] not in ("'", "="):
        return text
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if re.match(r"''*[-=+@]|'\d", text) else text


def _decimal_marks(texts: list) -> str:
    """The decimal marks under which every cell is a number."""
    present = [text for text in texts if text is not None]
    has_zeros = any(text[:1] == "0" and text.isdigit() and len(text) > 1 for text in present)
    if has_zeros and not any("." in text or "," in text for text in present):
        return ""  # leading zeros mark an identifier
    return "".join(
        mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, present))
    )


def _settle(name: str, texts: list, separator: str) -> str:
    """For a column such as 1.234 or 1,234 in a file that shows its convention nowhere else."""
    for text in filter(None, texts):
        if ("," in text and separator != ";") or ("." in text and separator == ";"):
            raise DataError(
                f"In `{name}`, {text!r} could have decimals or thousands. Give `decimal`: '.' or "
                "','."
            )
    return "," if separator == ";" else "."


def _numbers(texts: list, mark: str) -> np.ndarray:
    table = _GROUPING | str.maketrans({",": ""} if mark == "." else {".": "", ",": "."})
    plain = ["nan" if text is None else text.translate(table) for text in texts]
    whole = all(text.lstrip("+-").isdigit() and len(text) < 19 for text in plain)
    return np.array(plain, dtype=object).astype(np.int64 if whole and plain else float)
