"""Find a table's columns by name, and read them as floats after checking for invalid values.

Column names are matched without regard to letter case or spacing, because spreadsheets change
both. A missing-value code is a number such as -9999 that a file uses in place of a missing value.
`MISSING_CODES` lists the common ones.

A table is a DataFrame of weather forecasts and observations, to which a statistical model is
fitted. Its column `station` names each row's weather station. The statistical model's option
`members` names the columns of an ensemble's members, from which `ens_mean`, `ens_sd`, `ens_min` and
`ens_max` are computed. A formula specifies a regression, as in "obs ~ ens_mean", and its term
`cyclic(x)` is a periodic spline. `read` is `bayespp.read`, which reads a data file as a table.

Some messages name further options. The option `missing` of `read` lists the numbers or texts that
stand for a missing value, and `trace` maps a marker such as "T" to a small amount of precipitation.
The statistical model's option `column_types` maps column names to "number", "category" or
"direction" (a compass direction in degrees). Its `response_type` says what the observed column (the
response) holds, such as "continuous" for measurements or "ordinal" for ordered categories. Options
that begin with `--` belong to the command line.
"""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, NoStationError, format_count, format_list, suggest_name, warn
from bayespp.table.normalize import to_float_array

ColumnType = Literal["number", "category", "direction"]

MISSING_CODES = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, 1e20)

_BATCH_CELLS = 2**18  # An array of this many floats (2 MB) stays in the processor's cache.
_MAX_SINGLE_LOOKUPS = 16  # Up to this many columns, pandas is faster at fetching them one by one.
_MIN_INTEGER_SHARE = 0.8  # Text with a larger share of integers is taken for mistyped numbers.
_DECIMAL_TEXT = r"[\s(<>]*[-+]?\d*[.,]\d+\D{0,5}"  # Such as "1.5", "<0.1" or "3,2 mm".
_INTEGER_TEXT = r"\s*-?(0|[1-9]\d*)\s*"  # A leading zero marks an identifier, not a number.
# What `pandas.api.types.infer_dtype` calls an object column that holds numbers, or nothing at all.
_NUMERIC_OBJECTS = {
    "floating", "integer", "boolean", "mixed", "mixed-integer", "mixed-integer-float", "empty",
}  # fmt: skip


@lru_cache(maxsize=4096)
def normalize_name(name: object) -> str:
    """Return a column name in lower case, with each run of spaces or underscores as one `_`."""
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def find_column(names: Iterable[str], name: str) -> str | None:
    """Return the entry of `names` that `name` refers to, or None if there is none.

    An exact match is preferred. Otherwise there must be exactly one entry that differs from `name`
    only in letter case or spacing.
    """
    if name in names:
        return name
    wanted = normalize_name(name)
    candidates = names.tolist() if isinstance(names, pd.Index) else names  # Lists iterate faster.
    matches = [candidate for candidate in candidates if normalize_name(candidate) == wanted]
    return matches[0] if len(matches) == 1 else None


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column that `name` refers to, or raise an error that suggests a remedy."""
    actual_name = find_column(table.columns, name)
    if actual_name is None:
        # Prediction catches `NoStationError`, and tries again with a `station` column that it
        # builds from each row's longitude and latitude.
        error_class = NoStationError if name == "station" else DataError
        raise error_class(f"The data has no column `{name}`. {_absent_column_hint(table, name)}")
    return table[actual_name]


def _absent_column_hint(table: pd.DataFrame, name: str) -> str:
    """Return a sentence that explains the likeliest reason why a column was not found."""
    if "~" in str(name):
        return "This argument takes a column's name, not a formula."
    if name in ("True", "False", "TRUE", "FALSE"):
        return "In a formula, write 1 for true and 0 for false, as in `I(flag == 1)`."
    # A column `x` that held all ensemble members may have been split into `x[0]`, `x[1]` and so on.
    if any(str(column).startswith(f"{name}[") for column in table.columns):
        return (
            "It was split into one column per ensemble member, because one of the models that "
            "share this table names it in the option `members`. Give each the same `members` and "
            "use `ens_mean`, or fit them separately."
        )
    # bayespp gives each of these four names a fixed meaning, which is called a role. The option
    # `roles` specifies which column has that meaning if the table uses another name for it.
    if name in ("station", "init_time", "valid_time", "lead_hours"):
        return (
            f"Its columns are {format_list(table.columns, 8)}. If one of them has this role, name "
            f"it in `roles`, or with `--role {name}=COLUMN`."
        )
    hint = suggest_name(name, table.columns)
    if name in ("ens_mean", "ens_sd", "ens_min", "ens_max"):
        hint += " To derive it from ensemble members, set `members`."
    return hint


def match_columns(table: pd.DataFrame, patterns: Iterable[str], required: bool = True) -> list[str]:
    """Return the columns that names or glob patterns select, in the order of the patterns.

    If `required` is true, a pattern that selects no column is an error.
    """
    selected: dict[str, None] = {}
    for pattern in patterns:
        exact = find_column(table.columns, pattern)
        matches = [exact] if exact else fnmatch.filter(table.columns.tolist(), pattern)
        if not matches:
            matches = [
                name
                for name in table.columns.tolist()
                if fnmatch.fnmatchcase(normalize_name(name), normalize_name(pattern))
            ]
        if required and not matches:
            hint = suggest_name(pattern, table.columns)
            raise DataError(f"No column matches `{pattern}`. {hint}")
        selected.update(dict.fromkeys(matches))
    return list(selected)


def describe_rows(index: pd.Index, mask: ArrayLike) -> str:
    """Describe the rows of a boolean mask for a message, as in "in 2 rows (index 7, 9)"."""
    count = format_count(int(np.count_nonzero(mask)), "row")
    return f"in {count} (index {format_list(index[np.asarray(mask)])})"


def guess_column_type(values: pd.Series) -> ColumnType:
    """Guess whether a column holds numbers or categories.

    A pandas Categorical and the column `station` are categories, so only text needs a guess. It is
    taken for numbers if most of its distinct values look like numbers and some have decimals, or if
    over 80 % but not all are integers, in which case the rest are assumed to be typing errors. Text
    that consists of integers alone is taken for category labels. The guess is made once, in
    training, and is saved with the fitted model.
    """
    if isinstance(values.dtype, pd.CategoricalDtype) or values.name == "station":
        return "category"
    if values.dtype.kind != "O":
        return "number"
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    if all(isinstance(value, int | float | np.number) for value in distinct):
        return "number"
    texts = distinct.astype(str)
    decimals = texts.str.fullmatch(_DECIMAL_TEXT).sum()
    integers = texts.str.fullmatch(_INTEGER_TEXT).sum()
    is_decimal = decimals > 0 and decimals + integers > len(distinct) / 2
    is_mistyped = _MIN_INTEGER_SHARE * len(distinct) < integers < len(distinct)
    return "number" if is_decimal or is_mistyped else "category"


def cast_column(values: pd.Series, column_type: ColumnType) -> pd.Series:
    """Convert a column to a dtype from which `is_categorical` can recognize `column_type`.

    In a column of numbers, text that cannot be converted is left in place, so the dtype is object.
    `as_numbers` raises the error for it later, so that if each station is fitted separately, only
    the station with that row fails.
    """
    if column_type == "category":
        return values if is_categorical(values) else values.astype("category")
    if values.dtype.kind != "O":
        return values
    objects = values.astype(object)
    converted = pd.to_numeric(objects, errors="coerce").astype(float)
    is_text = converted.isna() & values.notna()
    return objects.where(is_text, converted.astype(object)) if is_text.any() else converted


def is_categorical(values: pd.Series) -> bool:
    """Return whether a column holds categories, judging by its dtype and its name.

    Text and pandas Categoricals are categories, and so is `station`. An object column that holds
    any number is numeric; see `cast_column`.
    """
    if values.name == "station":
        return True
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) not in _NUMERIC_OBJECTS
    return values.dtype.kind == "O"


def equals_any(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Return a mask of the values that equal one of the missing-value codes in `codes`.

    The comparison is in single precision, because a file may have stored the code as a float32.
    """
    if not codes:
        return np.zeros(len(values), dtype=bool)
    return np.isin(np.clip(values, -1e38, 1e38).astype(np.float32), np.array(codes, np.float32))


def has_extreme_magnitude(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values below -900 or above 9e19, which includes infinite values.

    Every one of `MISSING_CODES` lies in these ranges, so this is a cheap first test for them.
    """
    return (values < -900) | (values > 9e19)


def warn_about_missing_codes(values: np.ndarray, name: object) -> None:
    """Warn if the column called `name` contains one of `MISSING_CODES`."""
    candidates = values[has_extreme_magnitude(values)]
    if not len(candidates):
        return
    codes = candidates[equals_any(candidates, MISSING_CODES)]
    if len(codes):
        warn(
            f"`{name}` is {codes[0]:g} in some rows, which often means missing. If it does, "
            f"declare it: `read(..., missing=[{codes[0]:g}])`, or `--missing={codes[0]:g}`.",
            code="undeclared_missing_code",  # This identifies the type of warning.
            columns=[str(name)],
        )


def as_numbers(values: pd.Series) -> np.ndarray:
    """Return a column as floats with NaN for missing values. Reject text, times and infinities.

    A value in `MISSING_CODES` causes a warning, and is left in the result.
    """
    if values.dtype.kind in "mM":
        raise DataError(
            f"`{values.name}` holds times, not numbers, so it cannot be a response. To model "
            f"the season with it, put `cyclic({values.name})` in the formula. To compare it with a "
            "date, write that in quotation marks."
        )
    if not pd.api.types.is_numeric_dtype(values):
        converted = pd.to_numeric(values.astype(object), errors="coerce")
        is_text = (converted.isna() & values.notna()).to_numpy()
        if is_text.any() and isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            raise DataError(
                f"`{values.name}` should hold numbers but has ordered categories such as "
                f"{values[is_text].iloc[0]!r}. If it is the response, fit the model with "
                '`response_type="ordinal"`. If it is a predictor, replace them with their ranks 0, '
                f"1, 2 and so on, as in `data[{values.name!r}].cat.codes`. That gives -1 for a "
                "missing value, so drop such rows first."
            )
        if is_text.any():
            raise DataError(
                f"`{values.name}` should hold numbers but has text such as "
                f"{values[is_text].iloc[0]!r} {describe_rows(values.index, is_text)}. Correct it, "
                "or declare it with the option `missing` or `trace` (for trace precipitation) of "
                "`read`. If the values are labels, say so in the model's `column_types` for a "
                "predictor, or in its `response_type` for the response."
            )
        values = converted
    floats = values.to_numpy() if values.dtype == float else to_float_array(values)
    is_infinite = np.isinf(floats)
    if is_infinite.any():
        raise DataError(
            f"`{values.name}` is infinite {describe_rows(values.index, is_infinite)}. "
            "Correct those values or set them to missing."
        )
    warn_about_missing_codes(floats, values.name)
    return floats


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column as floats, after checking that it holds valid numbers.

    A column of times raises an error. So do text and infinite values, and the error lists their
    rows. A number that often stands for a missing value, such as -9999, causes a warning.

    Args:
        table: the table.
        name: the column. Case and spacing do not matter, where that is unambiguous.

    Returns:
        One float per row, with NaN where the value is missing.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> bpp.numbers(pd.DataFrame({"Ens Mean": [1, None]}), "ens_mean")
        array([ 1., nan])
    """
    return as_numbers(get_column(table, name))


def numbers_or_missing(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return the result of `numbers`, or all NaN if the table does not have the column."""
    return numbers(table, name) if find_column(table.columns, name) else np.full(len(table), np.nan)


def columns_with_dtype(table: pd.DataFrame, dtype_kinds: str) -> list[str]:
    """Return the columns whose `dtype.kind` is one of the given letters, such as "fi".

    The letters are NumPy's: "f" for floats, "i" and "u" for integers, "b" for booleans, "M" for
    times, "m" for durations, and "O" for objects, which includes text and categoricals.
    """
    columns = zip(table.columns.tolist(), table.dtypes.tolist(), strict=True)
    return [name for name, dtype in columns if dtype.kind in dtype_kinds]


def select_columns(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return `table[names]`. Selecting by position saves pandas from building an index of names."""
    positions = {name: position for position, name in enumerate(table.columns.tolist())}
    return table.take([positions[name] for name in names], axis=1)


def stack_columns(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return numeric columns as floats of shape (columns, rows), possibly as a view."""
    if not 0 < len(names) <= _MAX_SINGLE_LOOKUPS:
        return select_columns(table, names).to_numpy(float).T
    columns = [table[name].to_numpy(float) for name in names]
    return np.array(columns) if len(columns) > 1 else columns[0][None]


def evenly_spaced(values: np.ndarray, max_count: int) -> np.ndarray:
    """Return at most `max_count` evenly spaced entries along the last axis.

    The stride is odd, so that it is not a multiple of the length of a cycle such as 24 hours, and
    does not pick the same hour every time.
    """
    stride = (values.shape[-1] // max_count + 1) | 1  # `| 1` rounds up to an odd number.
    return values[..., ::stride]


class ColumnBatch(NamedTuple):
    """Several numeric columns as one array, which is far faster than handling them singly."""

    names: list[str]
    values: np.ndarray  # Floats of shape (columns, rows).
    minimum: np.ndarray  # Shape (columns,); inf for a column without any value.
    maximum: np.ndarray  # Shape (columns,); -inf for a column without any value.


def numeric_column_batches(table: pd.DataFrame, names: Iterable[str]) -> Iterator[ColumnBatch]:
    """Yield the named float and signed integer columns, about `_BATCH_CELLS` values at a time.

    Each `ColumnBatch` has at least one column. Names that are absent or have another dtype are
    skipped.
    """
    numeric = set(columns_with_dtype(table, "fi"))
    wanted = [name for name in dict.fromkeys(names) if name in numeric]
    width = max(_BATCH_CELLS // max(len(table), 1), 1)
    for start in range(0, len(wanted), width):
        batch_names = wanted[start : start + width]
        values = stack_columns(table, batch_names)
        minimum = np.fmin.reduce(values, axis=1, initial=np.inf)
        maximum = np.fmax.reduce(values, axis=1, initial=-np.inf)
        yield ColumnBatch(batch_names, values, minimum, maximum)
