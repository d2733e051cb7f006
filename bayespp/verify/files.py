"""Scoring forecast tables that were made anywhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import find_column, get_column, numbers
from bayespp.table.join import matched, observation_key
from bayespp.table.roles import TIME_ROLES, KeyColumns, coordinate_columns
from bayespp.table.rows import hash_rows
from bayespp.table.units import declared_units
from bayespp.verify.comparison import Comparison, score
from bayespp.verify.layouts import Layout, Observed, common_unit, forecast_in, one_row_a_case
from bayespp.verify.observed import observations


def _data_rows(table: pd.DataFrame, data: pd.DataFrame, response: str) -> np.ndarray:
    """Without times: the row of `data` for each forecast, by shared columns or else by position."""
    shared = [
        name
        for name in table
        if name in data and name != response
        if data[name].dtype.kind != "f" or table[name].dtype.kind == "i"
    ]
    ours, theirs = hash_rows(table, shared), hash_rows(data, shared)
    if len(ours) == len(theirs) and ours.equals(theirs):
        return np.arange(len(data))
    if shared and theirs.is_unique:
        return theirs.get_indexer(ours)
    raise DataError(
        f"Cannot match {len(table):,} forecasts to {len(data):,} observations. Give both a "
        "`valid_time`, or columns that identify a row (`predict --keep`), or the same rows in the "
        "same order."
    )


def _on_shared_rows(
    tables: Mapping[str, pd.DataFrame], naming: KeyColumns
) -> tuple[Mapping[str, pd.DataFrame], int]:
    """The tables cut to the rows that all have, and the number of the others.

    One layout may repeat a run and valid time, as the rows of several weather models do.
    """
    names = dict.fromkeys(["station", *TIME_ROLES, *naming.by])
    key = [name for name in names if all(name in table for table in tables.values())]
    ids = [hash_rows(table, key) for table in tables.values()]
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
    unit = declared_units(data).get(find_column(data.columns, response) or "")
    units = {name: declared_units(table) for name, table in tables.items()}
    unit = unit or common_unit(units.values(), layout, response)
    observed = Observed(response, numbers(data, response), unit)
    tables = {name: one_row_a_case(table, layout, response) for name, table in tables.items()}
    tables, unshared = _on_shared_rows(tables, layout.naming)
    readings = {
        name: forecast_in(table, units[name], layout, observed) for name, table in tables.items()
    }
    forecasts = {
        name: reading.forecast._with(_key_columns=layout.naming)
        for name, reading in readings.items()
    }
    first = next(iter(tables.values()))
    names = [
        name
        for name in (*by, *coordinate_columns(data))
        if find_column(first.columns, name) is None
    ]
    extra = pd.DataFrame({name: get_column(data, name) for name in names}, index=data.index)
    design = [f"{name}: {reading.words}." for name, reading in readings.items()]
    if "valid_time" in first:
        y = observations(next(iter(forecasts.values())), data, response)
        join = observation_key(first, data, layout.naming.by, response)
        known = pd.concat([data[join], extra], axis=1).drop_duplicates(join)
        found = matched(first, known, list(extra), join) if names else first[[]]
    else:
        rows = _data_rows(first, data, response)
        found = extra.reset_index(drop=True).reindex(rows)
        y = np.where(rows < 0, np.nan, observed.values[rows])
        design.append("Without times, rows were matched by shared columns or by position.")
    if unit:
        design.append(f"Scores and thresholds are in {unit}.")
    groups = pd.concat([part.reset_index(drop=True) for part in (first, found)], axis=1)
    result = score(forecasts, y, reference=reference, thresholds=thresholds, groups=groups)
    reasons = result.reasons_left_out | ({"no line in some file": unshared} if unshared else {})
    return replace(
        result,
        design=" ".join(design),
        rows_left_out=result.rows_left_out + unshared,
        reasons_left_out=reasons,
    )
