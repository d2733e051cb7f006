"""Build dates from separate columns for the year, month and day, or for the year and day of year.

These columns are called the parts of a date. The dates go into the column `init_time` (the start of
the weather model's run) or `valid_time` (the time that is forecast). These two column names are
called roles. The option `roles` maps a role to the user's own name for its column, which is called
an alias. The alias can be the name of a part, as in `roles={"valid_time": "year"}`, and the other
parts are then found by their names. The parts stay in the table, since a statistical model may use
them as predictors.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.table.columns import columns_with_dtype, describe_rows, normalize_name
from bayespp.table.labels import format_label
from bayespp.table.times import holds_times, to_utc

# A name can have a prefix, such as "init_", which all parts of one date must share.
_PART_NAME = re.compile(
    r"#?(?P<prefix>.*?_)??(?:(?P<day_of_year>doy|day_?of_?(?:the_)?year|julian_?day|[jy]day)"
    r"|(?P<year>year|yr|yyyy|yy|jahr)|(?P<month>month|mon|mo|mm|monat)|(?P<day>day|dy|dd|da|tag))"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MAX_PART_DIGITS = 4  # A column called `day` with longer values holds whole dates.


def add_dates_from_parts(
    table: pd.DataFrame, aliases: Mapping[str, Sequence[str]]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Build the columns `init_time` and `valid_time` if their dates are in several columns.

    This is done for a role whose alias is the name of a part, and for parts that are named after a
    role, such as `init_year`. In a table without `lead_hours` or any other column of times, the
    columns `year`, `month` and `day` without a prefix become `valid_time`, and a warning says so.

    Args:
        table: a table in which the columns named by aliases have been renamed to their roles.
        aliases: the user's names for each role.

    Returns:
        The table, and for each role whose column was built, the prefix of the names of its parts.
    """
    prefixes = {}
    for role in "init_time", "valid_time":
        if role not in table:
            continue
        if alias := _find_renamed_part(table, role, aliases.get(role, ())):
            table = table.rename(columns={role: alias})
            table[alias] = _to_numbers(table[alias])
            prefixes[role] = _parse_name(alias)[0]
            table[role] = _build_dates(table, _require_parts(table, prefixes[role], role, alias))
    if sum(role in table for role in ("init_time", "valid_time", "lead_hours")) >= 2:
        return table, prefixes  # Any two of these three columns determine the third.
    for role, prefix in ("init_time", "init_"), ("valid_time", "valid_"):
        if role not in table and (parts := _find_parts(table.columns, prefix)):
            table, prefixes[role] = table.assign(**{role: _build_dates(table, parts)}), prefix
    has_role = "init_time" in table or "valid_time" in table
    if not has_role and (dates := _guess_valid_dates(table)) is not None:
        table, prefixes["valid_time"] = table.assign(valid_time=dates), ""
    return table, prefixes


@lru_cache(maxsize=4096)
def _parse_name(name: str) -> tuple[str, str | None]:
    """Return the prefix of a column's name, and the part of a date that it names, if any."""
    match = _PART_NAME.fullmatch(normalize_name(name))
    return (match["prefix"] or "", match.lastgroup) if match else ("", None)


def _find_parts(names: Iterable[str], prefix: str) -> dict[str, str]:
    """Map the parts of a date to their columns, or return {} if they do not make a whole date."""
    columns: dict[str, str] = {}
    for name in list(names):
        name_prefix, part = _parse_name(name)
        if part and name_prefix == prefix:
            columns.setdefault(part, name)  # In "YY MM DD hh mm", the first "mm" is the month.
    for parts in ("year", "month", "day"), ("year", "day_of_year"):
        if all(part in columns for part in parts):
            return {part: columns[part] for part in parts}
    return {}


def _require_parts(table: pd.DataFrame, prefix: str, role: str, alias: str) -> dict[str, str]:
    """Return the parts of the date that the column `alias` belongs to, or raise an error."""
    if parts := _find_parts(table.columns, prefix):
        return parts
    raise DataError(
        f"`{alias}` has the role `{role}`, but is only a part of a date. The table needs the "
        f"columns `{prefix}year`, `{prefix}month` and `{prefix}day`, or `{prefix}year` and "
        f"`{prefix}day_of_year`."
    )


def _find_renamed_part(table: pd.DataFrame, role: str, aliases: Sequence[str]) -> str | None:
    """Return the name that the column `role` had before renaming, if it holds a part of a date."""
    for alias in aliases:
        if _parse_name(alias)[1] and alias not in table:
            # `format_label` writes a value as text, and a whole number without ".0".
            texts = [format_label(value) for value in table[role].dropna().head()]
            if texts and all(len(text) <= _MAX_PART_DIGITS for text in texts):
                return alias
    return None


def _guess_valid_dates(table: pd.DataFrame) -> pd.Series | None:
    """Build valid times from parts that have no prefix and are not named in `roles`.

    Return None without a warning if there are no such parts, or if another column holds times.
    Otherwise a warning says either that the dates were built, or why the result is None.
    """
    parts = _find_parts(table.columns, prefix="")
    # "OM" selects the columns of text and of datetimes.
    if not parts or any(holds_times(table[name]) for name in columns_with_dtype(table, "OM")):
        return None
    names = format_list(f"`{name}`" for name in parts.values())
    year = parts["year"]
    dates = None
    if "lead_hours" in table:
        message = (
            f"The columns {names} could be the date of the run or of the valid time, so they were "
            f"not used as either. Give `{year}` the role `init_time` or `valid_time` in `roles`."
        )
    else:
        try:
            dates = _build_dates(table, parts)
            message = (
                f"The columns {names} were taken as the date of `valid_time`, in UTC. To confirm "
                f"or change this, give `{year}` the role `valid_time` or `init_time` in `roles`."
            )
        except DataError as error:
            message = f"The table has no `valid_time`. {error}"
    warn(message, code="date_in_several_columns", columns=parts.values())
    return dates


def _to_numbers(values: pd.Series) -> pd.Series:
    """Convert numbers, their text or English month names to numbers, with NaN for all else."""
    if values.dtype.kind in "if":
        return values
    indices, distinct = pd.factorize(values)
    texts = [format_label(value).lower() for value in distinct]
    numbers = [_MONTHS.index(text[:3]) + 1 if text[:3] in _MONTHS else text for text in texts]
    parsed = pd.to_numeric(pd.Series(numbers, dtype=object), errors="coerce")
    return parsed.reindex(indices).set_axis(values.index)  # A missing value has the index -1.


def _build_dates(table: pd.DataFrame, parts: Mapping[str, str]) -> pd.Series:
    """Return midnight UTC on each row's date, or NaT if a part is missing.

    `parts` is a result of `_find_parts`. Raise an error if a row has all its parts, but they do not
    form a valid date.
    """
    numbers = {part: _to_numbers(table[name]).to_numpy(float) for part, name in parts.items()}
    year, month = numbers["year"], numbers.get("month", np.ones(len(table)))
    day = numbers["day"] if "day" in numbers else numbers["day_of_year"]
    # Years must have four digits, because the century of "24" would be a guess.
    is_valid = np.isin(year, range(1000, 3000)) & np.isin(month, range(1, 13))
    is_valid &= np.isin(day, range(1, 367))
    months = np.where(is_valid, (year - 1970) * 12 + month - 1, 0).astype("int64").view("M8[M]")
    dates = months.astype("M8[D]") + np.where(is_valid, day - 1, 0).astype("int64").view("m8[D]")
    # A day of the month must stay within its month, and a day of the year within its year.
    period = "M8[M]" if "day" in numbers else "M8[Y]"
    is_valid &= dates.astype(period) == months.astype(period)
    is_wrong = ~is_valid & table[list(parts.values())].notna().all(axis=1).to_numpy()
    if is_wrong.any():
        example = ", ".join(format_label(table[name][is_wrong].iloc[0]) for name in parts.values())
        raise DataError(
            f"The columns {format_list(f'`{name}`' for name in parts.values())} do not form a date "
            f"{describe_rows(table.index, is_wrong)}, where the first is {example}. Correct the "
            "values, and write years with four digits."
        )
    return to_utc(pd.Series(dates.astype("M8[us]"), table.index).where(is_valid))
