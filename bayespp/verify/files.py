"""Score tables of forecasts that were read from files, for the command `bayespp verify`.

Each table holds the forecasts of one method (a named source of forecasts), as ensemble members,
parameters or quantiles (see `bayespp.verify.layouts`). The tables are reduced to the rows that they
share, and these rows are matched with a table of observations, whose column of observed values is
called the response.

Rows are identified by standard columns that are called roles: `station`, `init_time` (the start of
the weather model's run), `valid_time` and `lead_hours`. The last three are the `TIME_ROLES`. If the
forecasts came from a statistical model that was fitted separately to groups of rows, the columns
that define those groups help to identify the rows too. They are held in `layout.key_columns.by`,
beside the user's own names for the roles. The `layout` is the user's description of the columns.
The result is a `Comparison`, which holds the scores of all methods on the same rows.

`find_column` and `get_column` look up a column name while ignoring letter case and spacing.
`numbers` returns a column as floats, and `declared_units` maps column names to the units in a
table's metadata. `hash_rows` gives a pandas Index with a hash of each row's values in the named
columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from bayespp.engine.weights import checked_weights
from bayespp.errors import DataError, format_list
from bayespp.table.columns import find_column, get_column, numbers
from bayespp.table.join import look_up_observations, observation_key
from bayespp.table.roles import TIME_ROLES, coordinate_columns
from bayespp.table.rows import hash_rows
from bayespp.table.units import declared_units
from bayespp.verify.comparison import Comparison
from bayespp.verify.layouts import (
    ForecastLayout,
    ForecastTableParser,
    ObservedColumn,
    find_forecast_unit,
    to_one_row_per_forecast,
)
from bayespp.verify.matching import look_up_weights, observations
from bayespp.verify.scoring import score


def score_tables(
    tables: Mapping[str, pd.DataFrame],
    data: pd.DataFrame,
    response: str,
    layout: ForecastLayout,
    reference: str | None,
    thresholds: Sequence[float],
    by: Sequence[str],
    weights: str | None = None,
) -> Comparison:
    """Score tables of forecasts on the rows that all of them have.

    The scores are in the units of the observations. If these declare none, the units of the first
    forecast column that declares any are used.

    Args:
        tables: the table of forecasts of each method, by name.
        data: the table with the observations.
        response: the name of the column of observations in `data`.
        layout: the user's description of which columns hold the forecasts and identify the rows.
        reference: the method against which skill is measured, or None for the first.
        thresholds: the thresholds for the Brier score, and for the part of the continuous ranked
            probability score that lies above them.
        by: the columns by which the scores will be grouped, which need not be the model's. They are
            taken from the first table of forecasts, or from `data` if that table lacks them.
        weights: the name of a column of case weights in `data`, or None to count every row once.
    """
    key_columns = layout.key_columns
    column_units = {name: declared_units(table) for name, table in tables.items()}
    unit = declared_units(data).get(find_column(data.columns, response) or "")
    unit = unit or find_forecast_unit(column_units.values(), layout, response)
    observed = ObservedColumn(response, numbers(data, response), unit)

    # This pivots ensemble members that are given as rows into columns, and drops duplicates.
    tables = {
        name: to_one_row_per_forecast(table, layout, response) for name, table in tables.items()
    }
    tables, n_unshared = _keep_shared_rows(tables, key_columns.by)
    forecasts = {}
    # These tell the user how the files were read. They become `Comparison.design`, which is the
    # text that says how the compared forecasts were obtained.
    sentences = []
    for name, table in tables.items():
        # This builds a distribution for each row, and a phrase that says which columns gave it.
        parsed = ForecastTableParser(table, column_units[name], layout, observed).parse()
        # `_with` returns a copy that remembers `key_columns`. The function `observations` needs
        # these to look up the observation for each row.
        forecasts[name] = parsed.forecast._with(_key_columns=key_columns)
        sentences.append(f"The file of {name} was read as {parsed.description}.")

    # All tables now have the same rows, so only the first needs to be matched with `data`.
    first_table = next(iter(tables.values()))
    wanted = [*by, *coordinate_columns(data)]  # Maps need the longitude and latitude.
    absent = [name for name in wanted if find_column(first_table.columns, name) is None]
    extra_columns = pd.DataFrame({name: get_column(data, name) for name in absent}, data.index)
    if "valid_time" in first_table:
        first_forecast = next(iter(forecasts.values()))
        y = observations(first_forecast, data, response)
        row_weights = look_up_weights(first_forecast, data, response, weights) if weights else None
        # The extra columns are matched like the observations, usually by station and valid time.
        # `observation_key` chooses those columns, and `look_up_observations` does a left join.
        join_columns = observation_key(first_table, data, key_columns.by, response)
        lookup = pd.concat([data[join_columns], extra_columns], axis=1)
        lookup = lookup.drop_duplicates(join_columns)
        if absent:
            matched_columns = look_up_observations(
                first_table, lookup, list(extra_columns), join_columns
            )
        else:
            matched_columns = first_table[[]]  # This has the same rows, and no columns.
    else:
        positions = _match_rows_without_times(first_table, data, response)
        y = np.where(positions < 0, np.nan, observed.values[positions])
        row_weights = checked_weights(data, weights)[positions] if weights else None
        matched_columns = extra_columns.reset_index(drop=True).reindex(positions)
        sentences.append(
            "The forecasts have no valid times, so they were matched with the observations by "
            "shared columns or by position."
        )
    if unit:
        sentences.append(f"Scores and thresholds are in {unit}.")

    # `groups` holds the columns by which the scores can later be broken down, with one row per
    # forecast. It is unrelated to the groups in which a model was fitted.
    groups = pd.concat(
        [part.reset_index(drop=True) for part in (first_table, matched_columns)], axis=1
    )
    comparison = score(
        forecasts, y, reference=reference, thresholds=thresholds, groups=groups, weights=row_weights
    )
    reasons_left_out = dict(comparison.reasons_left_out)
    if n_unshared:
        reasons_left_out["no line in some file"] = n_unshared
    # Figures label their axes with the name and the unit that a forecast records.
    provenance = {"response": response} | ({"units": unit} if unit else {})
    return replace(
        comparison,
        forecasts={
            name: forecast._with(provenance=provenance)
            for name, forecast in comparison.forecasts.items()
        },
        design=" ".join(sentences),
        rows_left_out=comparison.rows_left_out + n_unshared,
        reasons_left_out=reasons_left_out,
    )


def _keep_shared_rows(
    tables: Mapping[str, pd.DataFrame], group_columns: Sequence[str]
) -> tuple[Mapping[str, pd.DataFrame], int]:
    """Reduce the tables to the rows that all of them have, in the same order.

    Rows are matched on those role columns and `group_columns` that every table has. A table may
    have several rows with the same values in them, for example one for each weather model, provided
    that all such tables have identical rows. The rows of the other tables are then repeated to
    match.

    Returns:
        The reduced tables, and the number of rows that were left out because a table lacks them.

    Raises:
        DataError: if the tables have different rows that cannot be matched in this way.
    """
    candidates = dict.fromkeys(["station", *TIME_ROLES, *group_columns])
    key = [name for name in candidates if all(name in table for table in tables.values())]
    row_ids = [hash_rows(table, key) for table in tables.values()]
    if all(ids.equals(row_ids[0]) for ids in row_ids):
        return tables, 0
    ids_with_repeats = [ids for ids in row_ids if not ids.is_unique]
    if not key or not all(ids.equals(ids_with_repeats[0]) for ids in ids_with_repeats):
        raise DataError(
            f"The forecast files ({format_list(tables)}) have different rows, and the columns that "
            f"they share for matching ({format_list(key) or 'none'}) do not identify each row. "
            "Give every file its stations and times, or the same rows in the same order."
        )
    # One table sets the order of the rows. It must be a table with repeats, if there is one.
    base_ids = ids_with_repeats[0] if ids_with_repeats else row_ids[0]
    is_shared = base_ids.isin(reduce(pd.Index.intersection, row_ids))
    reduced = {}
    for (name, table), ids in zip(tables.items(), row_ids, strict=True):
        if ids.is_unique:
            reduced[name] = table.take(ids.get_indexer(base_ids[is_shared]))
        else:
            reduced[name] = table[is_shared]
    all_ids = reduce(pd.Index.union, (ids.unique() for ids in row_ids))
    n_unshared = int((~is_shared).sum()) + len(all_ids.difference(base_ids))
    return reduced, n_unshared


def _match_rows_without_times(
    forecasts: pd.DataFrame, data: pd.DataFrame, response: str
) -> np.ndarray:
    """Return the position in `data` of each forecast's observation, or −1 if there is none.

    Rows are matched on the columns that both tables have, except for the response and for floats,
    which may have been rounded in a file. Tables of the same length are paired by position if they
    agree in all such columns, or have none. Otherwise these columns must identify each row of
    `data`, or a DataError is raised.
    """
    shared = [name for name in forecasts if name in data and name != response]
    # Integers (dtype kind "i") become floats ("f") if any is missing, but can still be matched.
    key = [
        name for name in shared if data[name].dtype.kind != "f" or forecasts[name].dtype.kind == "i"
    ]
    forecast_ids, data_ids = hash_rows(forecasts, key), hash_rows(data, key)
    if forecast_ids.equals(data_ids):
        return np.arange(len(data))
    if key and data_ids.is_unique:
        return data_ids.get_indexer(forecast_ids)
    raise DataError(
        f"The {len(forecasts):,} forecasts cannot be matched with the {len(data):,} observations. "
        "Give both tables a `valid_time`, or columns that identify each row, or the same rows in "
        "the same order. `bayespp predict --keep COLUMNS` copies columns into the forecast file."
    )
