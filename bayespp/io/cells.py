"""From cells of text to typed columns."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayespp.errors import DataError

_BLANKS = {
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "nat",
    "<na>",
    "#n/a",
    "#nv",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
}
_ERRORS = {"#div/0!", "#value!", "#ref!", "#num!"}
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


def typed(
    cells: pd.DataFrame, separator: str, decimal: str | None, blanks: Collection[str]
) -> pd.DataFrame:
    """Numbers where a whole column holds them, and trimmed text elsewhere."""
    distinct = {
        name: _distinct(values, blanks, name in _TEXT_ROLES) for name, values in cells.items()
    }
    marks = {
        name: _decimal_marks(texts)
        for name, (_, texts) in distinct.items()
        if name not in _TEXT_ROLES
    }
    certain = {possible for possible in marks.values() if len(possible) == 1}
    usual = decimal or (certain.pop() if len(certain) == 1 else None)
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


def _distinct(values: pd.Series, blanks: Collection[str], is_key: bool) -> tuple[np.ndarray, list]:
    """Codes and distinct texts, with None for a blank. A station may well be called NA."""
    codes, texts = pd.factorize(values.to_numpy())
    is_station = is_key and values.name == "station"
    missing = {"", *blanks} if is_station else _BLANKS | _ERRORS | set(blanks)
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
    if any(text[:1] == "0" and text.isdigit() and len(text) > 1 for text in present):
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
