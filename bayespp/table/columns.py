"""Checked access to a table's columns."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError, NoStationError, format_count, format_list, suggest_name, warn
from bayespp.table.plain import plain_floats

_LONG = 10_000  # rows
UNSEEN = -2
TWINS = {"True": "1", "False": "0", "1": "True", "0": "False"}  # files differ in which they hold
SUSPECT_CODES = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, 1e20)


@lru_cache(maxsize=4096)
def normalize_name(name: object) -> str:
    """A header without the case and spacing that spreadsheets change."""
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def find_column(names: Iterable[str], name: str) -> str | None:
    """The header that means `name`: itself, or the only one that differs in case or spacing."""
    if name in names:
        return name
    wanted = normalize_name(name)
    listed = names.tolist() if isinstance(names, pd.Index) else names  # far quicker to go through
    alike = [other for other in listed if normalize_name(other) == wanted]
    return alike[0] if len(alike) == 1 else None


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    found = find_column(table.columns, name)
    if found is None:
        kind = NoStationError if name == "station" else DataError
        raise kind(f"The data has no column `{name}`. {_hint(table, name)}")
    return table[found]


def _hint(table: pd.DataFrame, absent: str) -> str:
    if "~" in str(absent):
        return "This field takes a column's name, not a formula."
    if any(str(own).startswith(f"{absent}[") for own in table.columns):
        return (
            "A model's `members` has spread it into a column a member, for all the models that "
            "share the table. Give each the same `members` and use `ens_mean`, or fit them apart."
        )
    hint = suggest_name(absent, table.columns)
    if absent in ("ens_mean", "ens_sd", "ens_min", "ens_max"):
        hint += " To derive it from ensemble members, set `members`."
    return hint


def match_columns(table: pd.DataFrame, patterns: Iterable[str], required: bool = True) -> list[str]:
    """The columns that names or globs select, in the patterns' order."""
    chosen: dict[str, None] = {}
    for pattern in patterns:
        exact = find_column(table.columns, pattern)
        found = [exact] if exact else fnmatch.filter(table.columns, pattern)
        found = found or [
            c
            for c in table.columns
            if fnmatch.fnmatchcase(normalize_name(c), normalize_name(pattern))
        ]
        if required and not found:
            raise DataError(
                f"No column matches `{pattern}`. {suggest_name(pattern, table.columns)}"
            )
        chosen.update(dict.fromkeys(found))
    return list(chosen)


def describe_rows(index: pd.Index, mask: ArrayLike) -> str:
    """Words for the rows that a mask selects, by the labels that the user sees."""
    return f"in {format_count(int(np.count_nonzero(mask)), 'row')} (index {format_list(index[np.asarray(mask)])})"


def is_factor(values: pd.Series) -> bool:
    """Whether a column holds categories. Numbers that a typo has turned to text are an error."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.name == "station":
        return True
    if pd.api.types.is_numeric_dtype(values) or values.dtype.kind in "mM":
        return False
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    if all(isinstance(value, int | float | np.number) for value in distinct):
        return False
    measured = distinct.astype(str).str.fullmatch(r"[\s(<>]*[-+]?\d*[.,]\d+\D{0,5}").sum()
    counted = distinct.astype(str).str.fullmatch(r"\s*-?(0|[1-9]\d*)\s*").sum()
    typo = 0.8 * len(distinct) < counted < len(distinct)
    if (measured > 0 and measured + counted > len(distinct) / 2) or typo:
        as_numbers(values)
        return False
    return True


def equals_any(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """In single precision, since files may hold either width."""
    if not codes:
        return np.zeros(len(values), dtype=bool)
    return np.isin(np.clip(values, -1e38, 1e38).astype(np.float32), np.array(codes, np.float32))


def may_be_code(values: np.ndarray) -> np.ndarray:
    """A quick mask that holds all `SUSPECT_CODES`."""
    return (values < -900) | (values > 9e19)


def warn_of_missing_codes(values: np.ndarray, name: object) -> None:
    low = values[may_be_code(values)]
    if len(low) and len(suspect := low[equals_any(low, SUSPECT_CODES)]):
        warn(
            f"`{name}` is {suspect[0]:g} in places, which often means missing. If it does, declare "
            f"it: `read(..., missing=[{suspect[0]:g}])`, or `--missing={suspect[0]:g}`."
        )


def as_numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing."""
    if pd.api.types.is_datetime64_any_dtype(values) or pd.api.types.is_timedelta64_dtype(values):
        raise DataError(
            f"`{values.name}` holds times, not numbers. For the season use `cyclic({values.name})`."
        )
    if not pd.api.types.is_numeric_dtype(values):
        converted = pd.to_numeric(values.astype(object), errors="coerce")
        if (text := (converted.isna() & values.notna()).to_numpy()).any():
            raise DataError(
                f"`{values.name}` should hold numbers but has text such as "
                f"{values[text].iloc[0]!r} {describe_rows(values.index, text)}. Correct it, declare it "
                "with `missing` or `trace`, or, if the values are labels, make the column "
                "categorical."
            )
        values = converted
    result = values.to_numpy() if values.dtype == float else plain_floats(values)
    if (infinite := np.isinf(result)).any():
        raise DataError(
            f"`{values.name}` is infinite {describe_rows(values.index, infinite)}. "
            "Correct those values or set them to missing."
        )
    warn_of_missing_codes(result, values.name)
    return result


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """Take a column as checked numbers, as bayespp's own methods do.

    Text, times and infinite values are an error that names the rows.

    Args:
        table: the table.
        name: the column. Case and spacing do not matter, where that is unambiguous.

    Returns:
        One float a row, with NaN where the value is missing.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> bpp.numbers(pd.DataFrame({"Ens Mean": [1, None]}), "ens_mean")
        array([ 1., nan])
    """
    return as_numbers(get_column(table, name))


def numbers_or_missing(table: pd.DataFrame, name: str) -> np.ndarray:
    """For the response, which a table may lack."""
    return numbers(table, name) if find_column(table.columns, name) else np.full(len(table), np.nan)


def format_label(value: object) -> str:
    """An identifier as text, so that 24, 24.0 and "24 " name the same thing."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def codes_of(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes (−1 where missing) and the values that occur, in any order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes
        if np.bincount(codes + np.intp(1), minlength=len(values.dtype.categories) + 1)[1:].all():
            return codes, values.dtype.categories
    if (runs := runs_of([values])) is None:
        return pd.factorize(values)
    codes, distinct = pd.factorize(values.take(runs.starts))
    return np.repeat(codes.astype(np.int32), runs.lengths), distinct


class Runs(NamedTuple):
    starts: np.ndarray
    lengths: np.ndarray


def runs_of(columns: Sequence[pd.Series]) -> Runs | None:
    """The stretches in which the columns do not change, if they are long and the table is too.

    Comparing neighbours is several times as fast as hashing, and needs little memory.
    """
    if not columns or len(columns[0]) <= _LONG:
        return None
    for length in _LONG, len(columns[0]):
        changes = reduce(np.logical_or, (_changes(values.iloc[:length]) for values in columns))
        if np.count_nonzero(changes) > length / 10:
            return None
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return Runs(starts, np.diff(starts, append=length))


def _changes(values: pd.Series) -> np.ndarray:
    """Whether each value but the last differs from the next. Missing ones do."""
    if values.dtype == object and values.hasnans:  # pd.NA cannot be compared
        return np.ones(len(values) - 1, dtype=bool)
    differs = values.array[1:] != values.array[:-1]
    return differs if isinstance(differs, np.ndarray) else differs.to_numpy(bool, na_value=True)


class Factorised(NamedTuple):
    codes: np.ndarray  # (rows,): positions in `levels`, or −1 where missing
    levels: list[str]  # those that occur, as text in natural order


def factorize(values: pd.Series) -> Factorised:
    codes, distinct = codes_of(values)
    texts = [format_label(value) for value in distinct.tolist()]
    levels = sorted(set(texts), key=natural_order)
    position = {level: code for code, level in enumerate(levels)}
    return Factorised(np.array([*(position[text] for text in texts), -1])[codes], levels)


def natural_order(text: str) -> tuple[int, str]:
    return (int(text) if text.isdecimal() and len(text) < 19 else 10**19), text


def warn_of_lost_zeros(new: Iterable[str], known: Iterable[str]) -> None:
    """For identifiers that fail to match only because a program took them for numbers."""
    known = set(known)
    if strangers := sorted(set(new) - known):
        bare = {name.lstrip("0"): name for name in known}
        if pairs := [f"{n} and {bare[n.lstrip('0')]}" for n in strangers if n.lstrip("0") in bare]:
            warn(
                f"Identifiers differ only in leading zeros ({format_list(pairs, 3)}), so they do not "
                "match. Restore the zeros."
            )


def encode_levels(values: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """Positions among known levels: −1 where missing and `UNSEEN` for a new level."""
    codes, present = factorize(values)
    warn_of_lost_zeros(present, levels)
    position = {level: code for code, level in enumerate(levels)}
    position = {TWINS[level]: code for level, code in position.items() if level in TWINS} | position
    return np.array([*(position.get(level, UNSEEN) for level in present), -1])[codes]


def group_rows(table: pd.DataFrame, by: Sequence[str]) -> dict[tuple[str, ...], np.ndarray]:
    """The row numbers of each group, in the groups' natural order. A missing key is ""."""
    if not len(table):
        return {}
    columns = [get_column(table, name) for name in by]
    if (runs := runs_of(columns)) is None:
        return _split_by_labels(columns, len(table))
    rows = np.split(np.arange(len(table), dtype=np.int32), runs.starts[1:])
    by_run = _split_by_labels([own.take(runs.starts) for own in columns], len(rows))
    return {
        key: np.concatenate([rows[run] for run in own]) if len(own) > 1 else rows[own[0]]
        for key, own in by_run.items()
    }


def _split_by_labels(
    columns: Sequence[pd.Series], length: int
) -> dict[tuple[str, ...], np.ndarray]:
    combined = np.zeros(length, dtype=np.int64)
    named = []
    for codes, levels in map(factorize, columns):
        if "" in levels:  # missing values have that key too
            codes[codes < 0] = levels.index("")
        if combined.max() > 2**31:
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * (len(levels) + 1) + codes + 1
        named.append((codes, [*levels, ""]))
    groups = positions_by_code(combined)
    return {tuple(levels[codes[rows[0]]] for codes, levels in named): rows for rows in groups}
