"""Ensemble members, given as columns or as rows, and their statistics."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.table.columns import (
    columns_with_dtype,
    describe_rows,
    find_column,
    match_columns,
    numbers,
)
from bayespp.table.labels import factorize
from bayespp.table.roles import ROLES
from bayespp.table.rows import drop_duplicates

STATISTICS = ("ens_mean", "ens_sd", "ens_min", "ens_max")
SUMMARIES = ("_mean", "_sd")  # the endings of the columns that a grid's ensemble brings
STAND_INS = ("[mean]", "[sd]", "[min]", "[max]")  # endings of statistics in the members' place
_LEAST_ROWS = 30  # to judge a correlation


def long_member_column(table: pd.DataFrame, members: Sequence[str] | None) -> str | None:
    """The column of values, if the table has one row for each member."""
    if not members or len(members) > 1 or "member" not in table:
        return None
    return find_column(table.columns, members[0])


def spread_members(
    table: pd.DataFrame, names: Sequence[str], by: Sequence[str] = (), responses: Sequence[str] = ()
) -> pd.DataFrame:
    """Turn one row a member into one row a case, with columns `name[member]` for each name.

    Cases keep the order in which they first appear. Other numbers are averaged over the members,
    but the `responses` must be the same for all.
    """
    names = list(dict.fromkeys(names))
    if not names:
        return table
    key = [role for role in ROLES if role in table and role != "member"]
    key += [own for group in by if (own := find_column(table.columns, group)) and own not in key]
    if not key:
        raise DataError("A `member` column needs a time or station column to tell cases apart.")
    table = drop_duplicates(table, [*key, "member"])
    member, levels = factorize(table["member"])
    if (member < 0).any():
        raise DataError(
            f"`member` is missing {describe_rows(table.index, member < 0)}. Fill it in."
        )
    cases = table.drop(columns=[*names, "member"]).groupby(
        key, sort=False, dropna=False, observed=True
    )
    result = cases.first()
    numeric = columns_with_dtype(result, "fib")
    varies = cases[numeric].max() > cases[numeric].min()
    for name in varies.columns[varies.any()]:
        if name in (find_column(table.columns, response) for response in responses):
            rows = varies[name].to_numpy()[cases.ngroup().to_numpy()]
            raise DataError(
                f"The members of one case disagree on `{name}` {describe_rows(table.index, rows)}. A "
                "case has one observation: correct them, or name what tells them apart in `roles`."
            )
        result[name] = result[name].astype(float).mask(varies[name], cases[name].mean())
    parts = [result.reset_index()]
    for name in names:
        wide = np.full((cases.ngroups, len(levels)), np.nan)
        wide[cases.ngroup().to_numpy(), member] = numbers(table, name)
        parts.append(pd.DataFrame(wide, columns=[f"{name}[{level}]" for level in levels]))
    return pd.concat(parts, axis=1)


def source_column(name: str) -> str:
    """The column from which `spread_members` made this one; or the name itself."""
    return re.sub(r"\[[^][]*\]$", "", name)


def summarised_members(table: pd.DataFrame) -> list[str]:
    """The members of a grid's ensembles, for which their mean and sd can stand."""
    sources = {name: source_column(name) for name in table if name.endswith("]")}
    return [name for name, own in sources.items() if own + SUMMARIES[0] in table]


def stated_levels(names: Sequence[str]) -> np.ndarray | None:
    """The quantile levels of members that are called like `forecast[0.05]` or `q0.05`."""
    matches = [re.fullmatch(r"(?:.*\[|q)(0?\.\d+)\]?", name) for name in names]
    levels = np.array([float(match[1]) for match in matches if match])
    return levels if len(set(levels)) == len(names) > 1 and levels.all() else None


def spread_columns(table: pd.DataFrame, members: Sequence[str]) -> list[str]:
    return match_columns(table, [f"{members[0]}[[]*]"], required=False) if len(members) == 1 else []


def member_columns(table: pd.DataFrame, members: Sequence[str]) -> list[str]:
    if spread := spread_columns(table, members):
        return spread
    absent = [name for name in members if not match_columns(table, [name], required=False)]
    if absent and len(absent) < len(members):
        warn(f"The members {format_list(absent)} are not in the data; the others are used.")
        members = [name for name in members if name not in absent]
    return [name for name in match_columns(table, members) if name not in (*ROLES, *STATISTICS)]


def settle_members(table: pd.DataFrame, members: Sequence[str], response: str) -> Sequence[str]:
    """Globs as the names that they match in training, so that no later column can slip in."""
    if spread_columns(table, members):
        return members
    names = [
        name
        for name in member_columns(table, members)
        if name != find_column(table.columns, response)
    ]
    if not names:
        raise DataError(
            f"`members` ({format_list(members)}) selects no column but the response, a role or one of "
            f"{format_list(STATISTICS, 4)}. Name the members' own columns."
        )
    return tuple(names)


def warn_of_odd_members(table: pd.DataFrame, members: Sequence[str]) -> None:
    """A glob such as "m*" easily takes in a column that is no member."""
    if len(members) <= 2:
        return
    sample = table[list(members)][:: len(table) // 200 + 1]
    values = sample.apply(pd.to_numeric, errors="coerce").astype(float)
    distances = values.sub(values.median(axis=1), axis=0).abs().mean()
    is_far = (distances > 10 * distances.median()) & (distances.median() > 0)
    varied = values.loc[:, values.std() > 0]
    with np.errstate(all="ignore"):
        follows = varied.corrwith(values.median(axis=1))
    is_unrelated = (follows < 0.4) & (follows.median() > 0.9) & (len(values) >= _LEAST_ROWS)
    if odd := [name for name in members if is_far[name] or is_unrelated.get(name)]:
        warn(
            f"{format_list(odd)}: far from the other `members`. If that is no member, narrow the glob."
        )


def member_values(table: pd.DataFrame, members: Sequence[str]) -> list[np.ndarray]:
    return [numbers(table, name) for name in member_columns(table, members)]


def add_statistics(table: pd.DataFrame, members: Sequence[str], power: float) -> pd.DataFrame:
    """Add the mean, sd (n − 1), minimum and maximum of the members that are present."""
    spread = spread_columns(table, members)
    if tuple(name.removeprefix(source_column(name)) for name in spread) == STAND_INS:
        given = (numbers(table, name) for name in spread)
        return table.assign(**dict(zip(STATISTICS, given, strict=True)))
    values = member_values(table, members)
    if power != 1:
        if (negative := np.any([own < 0 for own in values], axis=0)).any():
            raise DataError(
                f"A member is negative {describe_rows(table.index, negative)}, so `member_power` cannot "
                "apply. Set those values to 0 or to missing."
            )
        values = [own**power for own in values]
    return table.assign(**dict(zip(STATISTICS, statistics_of(values, len(table)), strict=True)))


def statistics_of(members: Sequence[np.ndarray], rows: int) -> list[np.ndarray]:
    """In the order of `STATISTICS`. One member at a time stays in the processor's cache."""
    least, most = np.full((2, rows), np.nan, members[0].dtype if members else float)
    total, squares, departure = np.zeros((3, rows))
    present = np.full(rows, len(members))
    for own in members:
        np.fmin(least, own, out=least)
        np.fmax(most, own, out=most)
        if (is_gap := np.isnan(own)).any():
            present -= is_gap
            own = np.where(is_gap, 0, own)
        total += own
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / present
        for own in members:
            np.square(np.subtract(own, mean, out=departure), out=departure)
            squares += np.fmax(departure, 0, out=departure)
        spread = np.sqrt(squares / np.maximum(present - 1, 0))
    spread *= most > least  # equal members must give exactly 0
    return [mean, spread, least.astype(float), most.astype(float)]
