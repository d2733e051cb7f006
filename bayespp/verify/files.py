"""Scoring forecast tables that were made anywhere."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collecting, some
from bayespp.families.registry import get_family
from bayespp.forecast.forecast import Forecast
from bayespp.io.output import QUANTILE, numbered_columns
from bayespp.table.columns import column, lookup, numbers
from bayespp.table.join import matched, observation_key
from bayespp.table.members import long_member_column, member_values, spread_members
from bayespp.table.roles import TIMES, Naming, coordinates, keys_of, row_keys
from bayespp.verify.comparison import Comparison, score
from bayespp.verify.observed import observations


class Layout(NamedTuple):
    """How a table holds its forecasts. Without members or a family, as quantile columns."""

    members: Sequence[str] | None
    family: str | None
    lower: float | None
    upper: float | None
    naming: Naming  # of the model that made them, if it is known


def _forecast(table: pd.DataFrame, layout: Layout, observed: np.ndarray) -> tuple[Forecast, str]:
    """The forecast, and words for how it was read."""
    keys = keys_of(table, layout.naming.by)
    levels = numbered_columns(table, QUANTILE)
    if layout.members and not (levels and lookup(table.columns, "mean")):
        values = member_values(table, layout.members)
        return Forecast.from_members(values, keys), f"an ensemble of {values.shape[1]}"
    if layout.family:
        shapes = {name: numbers(table, name) for name in get_family(layout.family).shape_names}
        location, scale = numbers(table, "location"), numbers(table, "scale")
        options: dict[str, Any] = {"lower": layout.lower, "upper": layout.upper, **shapes}
        return Forecast.from_parameters(
            layout.family, location, scale, keys, **options
        ), layout.family
    if len(levels) < 2:
        raise DataError(
            "The forecasts need at least two quantile columns named like q0.1 (found: "
            f"{some(table, 8)}). "
            "For other layouts give `--members` or `--family`."
        )
    values = np.column_stack([numbers(table, name) for name in levels])
    lower = layout.lower
    if lower is None:
        lower = (
            0.0
            if np.nanmin(observed, initial=1) == 0 == np.nanmin(values, initial=1)
            else -math.inf
        )
    upper = math.inf if layout.upper is None else layout.upper
    forecast = Forecast.from_quantiles(
        list(levels.values()), values, keys, lower=lower, upper=upper
    )
    return forecast, f"interpolated between {len(levels)} quantiles" + (
        f", at least {lower:g}" if lower > -math.inf else ""
    )


def _data_rows(table: pd.DataFrame, data: pd.DataFrame, response: str) -> np.ndarray:
    """Without times: the row of `data` for each forecast, by shared columns or else by position."""
    shared = [
        name for name in table if name in data and name != response and data[name].dtype.kind != "f"
    ]
    shared += [
        name
        for name in table
        if name in data
        and name != response
        and table[name].dtype.kind == "i"
        and name not in shared
    ]
    ours, theirs = row_keys(table, shared), row_keys(data, shared)
    if len(ours) == len(theirs) and ours.equals(theirs):
        return np.arange(len(data))
    if shared and theirs.is_unique:
        return theirs.get_indexer(ours)
    raise DataError(
        f"Cannot match {len(table):,} forecasts to {len(data):,} observations. Give both a "
        "`valid_time`, "
        "or columns that identify a row (`predict --keep`), or the same rows in the same order."
    )


def _one_row_a_case(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    name = long_member_column(table, layout.members)
    return spread_members(table, [name] if name else [], layout.naming.by)


def _on_shared_rows(
    tables: Mapping[str, pd.DataFrame], naming: Naming
) -> tuple[Mapping[str, pd.DataFrame], int]:
    """The tables cut to the rows that all have, and the number of the others.

    One layout may repeat a run and valid time, as the rows of several weather models do.
    """
    names = dict.fromkeys(["station", *TIMES, *naming.by])
    key = [name for name in names if all(name in table for table in tables.values())]
    ids = [row_keys(table, key) for table in tables.values()]
    if all(own.equals(ids[0]) for own in ids):
        return tables, 0
    repeating = [own for own in ids if not own.is_unique]
    if not key or not all(own.equals(repeating[0]) for own in repeating):
        raise DataError(
            "The forecast files have different rows, and no times that tell them apart."
        )
    rows = (repeating or ids)[0]
    shared = rows.isin(reduce(pd.Index.intersection, ids))
    elsewhere = reduce(pd.Index.union, (own.unique() for own in ids)).difference(rows)
    cut = {
        name: table.take(own.get_indexer(rows[shared])) if own.is_unique else table[shared]
        for (name, table), own in zip(tables.items(), ids, strict=True)
    }
    return cut, int((~shared).sum()) + len(elsewhere)


def score_tables(
    tables: Mapping[str, pd.DataFrame],
    data: pd.DataFrame,
    response: str,
    layout: Layout,
    reference: str | None,
    thresholds: Sequence[float],
    by: Sequence[str],
) -> Comparison:
    """Several tables are scored on the rows that they share."""
    tables = {name: _one_row_a_case(table, layout) for name, table in tables.items()}
    tables, unshared = _on_shared_rows(tables, layout.naming)
    first = next(iter(tables.values()))
    with collecting():  # missing forecasts are counted in the result
        read = {
            name: _forecast(table, layout, numbers(data, response))
            for name, table in tables.items()
        }
    forecasts = {name: replace(own, _naming=layout.naming) for name, (own, _) in read.items()}
    extra = [name for name in (*by, *coordinates(data)) if lookup(first.columns, name) is None]
    wanted = pd.DataFrame({name: column(data, name) for name in extra}, index=data.index).assign(
        _y=numbers(data, response)
    )
    if "valid_time" in first:
        join = observation_key(first, data, layout.naming.by, response)
        y = observations(next(iter(forecasts.values())), data, response)
        found = (
            matched(
                first,
                pd.concat([data[join], wanted[extra]], axis=1).drop_duplicates(join),
                extra,
                join,
            )
            if extra
            else first[[]]
        )
    else:
        found = wanted.reset_index(drop=True).reindex(_data_rows(first, data, response))
        y = found.pop("_y").to_numpy()
    groups = pd.concat([part.reset_index(drop=True) for part in (first, found)], axis=1)
    result = score(forecasts, y, reference=reference, thresholds=thresholds, groups=groups)
    reasons = result.reasons_left_out | ({"no line in some file": unshared} if unshared else {})
    design = " ".join(f"{name}: {words}." for name, (_, words) in read.items())
    design += (
        ""
        if "valid_time" in first
        else " Without times, rows were matched by shared columns or by position."
    )
    return replace(
        result,
        design=design,
        rows_left_out=result.rows_left_out + unshared,
        reasons_left_out=reasons,
    )
