"""Score tables of forecasts that were read from files, for the command `bayespp verify`.

Each table (a pandas DataFrame) holds the forecasts of one forecasting method, as ensemble members,
parameters of a distribution, quantiles, or probabilities of classes. The argument `layout` holds
the command's options that say which columns these are. The tables are reduced to the rows that they
share, and these rows are matched with a table of observations, whose column of observed values is
called the response. The result is a `Comparison`, which holds the scores of all methods on the same
rows.

The *type* of the response is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical (unordered) response,
and their *labels* are how the user writes them, such as "snow" or 3. A *direction* is a compass
direction in degrees, whose type is "circular". A `ResponseCoding`, or *coding*, holds the type and
the labels, and its method `encode` converts observations to floats. `is_quantity` is true for the
types "continuous" and "count".

Rows are identified by the columns `station`, `init_time` (the start of the weather model's run),
`valid_time` and `lead_hours`. The constant `TIME_ROLES` lists the last three. If the forecasts came
from a statistical model that was fitted separately for each combination of values in some columns,
those columns help to identify the rows too. `layout.key_columns.by` lists them.

`find_column` and `get_column` look up a column name while ignoring letter case and spacing.
`declared_units` maps column names to the physical units, such as "mm", in a table's
`attrs["units"]`. `hash_rows` gives a pandas Index with a hash of each row's values in the named
columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from bayespp.engine.weights import checked_weights
from bayespp.errors import DataError, format_list
from bayespp.forecast.forecast import Forecast
from bayespp.table.columns import find_column, get_column
from bayespp.table.join import look_up_observations, observation_key
from bayespp.table.responses import (
    CLASS_TYPES,
    ResponseCoding,
    ResponseType,
    get_response,
    learn_classes,
    looks_like_direction,
)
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
from bayespp.verify.probability_columns import has_sector_columns
from bayespp.verify.response_types import is_quantity, to_common_type
from bayespp.verify.scoring import score


def score_tables(
    tables: Mapping[str, pd.DataFrame],
    data: pd.DataFrame,
    response: str,
    layout: ForecastLayout,
    reference: str | None,
    thresholds: Sequence[float],
    by: Sequence[str],
    weights: str | None,
    recorded: Mapping[str, ResponseCoding],
) -> Comparison:
    """Score tables of forecasts on the rows that all of them have.

    The scores are in the units of the observations. If `data.attrs["units"]` has none for them,
    the units of the first forecast column that has any are used.

    Args:
        tables: the table of forecasts of each method, by name.
        data: the table with the observations.
        response: the name of the column of observations in `data`.
        layout: the options that say which columns hold the forecasts and identify the rows.
        reference: the name of the method against which skill, the relative reduction of the mean
            score, is measured. None means the first method.
        thresholds: the thresholds for the Brier score, and for the threshold-weighted continuous
            ranked probability score, which counts only the values above a threshold.
        by: the columns for each of whose values the scores will be averaged. They are unrelated to
            `layout.key_columns.by`, and are taken from the first table of forecasts, or from `data`
            if that table lacks them.
        weights: the column of `data` with the weight of each row, or None to count every row once.
        recorded: the type and the classes in the metadata of each method's file.
    """
    key_columns = layout.key_columns
    column_units = {name: declared_units(table) for name, table in tables.items()}
    unit = declared_units(data).get(find_column(data.columns, response) or "")
    unit = unit or find_forecast_unit(column_units.values(), layout, response)
    column = get_column(data, response)
    response_type = layout.response_type or _default_type(column, unit, tables, recorded)
    observed = ObservedColumn(response, column, unit, response_type)

    # This pivots ensemble members that are given as rows into columns, and drops duplicates.
    tables = {
        name: to_one_row_per_forecast(table, layout, response) for name, table in tables.items()
    }
    tables, n_unshared = _keep_shared_rows(tables, key_columns.by)
    forecasts = {}
    # These tell the user how the files were read. They become `Comparison.design`, which is the
    # description of how the compared forecasts were obtained.
    sentences = []
    for name, table in tables.items():
        # This builds a distribution for each row, and a phrase that names the columns it came from.
        parser = ForecastTableParser(table, column_units[name], layout, observed, recorded[name])
        parsed = parser.parse()
        # `_with` returns a copy with the given attributes replaced. Besides `by`, `key_columns`
        # holds the user's own names for the station and time columns. The function `observations`
        # needs them below to look up each forecast's observation in `data`.
        forecasts[name] = parsed.forecast._with(_key_columns=key_columns)
        sentences.append(f"The file of {name} was read as {parsed.description}.")
    # If some methods forecast classes or a direction, the numbers that the others forecast are
    # rounded to the nearest class or taken modulo 360. The note is a sentence that says so.
    forecasts, conversion_note = to_common_type(forecasts, _required_coding(forecasts, observed))
    sentences += filter(None, [conversion_note])
    first_forecast = next(iter(forecasts.values()))

    # All tables now have the same rows, so only the first needs to be matched with `data`.
    first_table = next(iter(tables.values()))
    # Maps of the scores need the longitude and latitude.
    needed_columns = [*by, *coordinate_columns(data)]
    absent_columns = [
        name for name in needed_columns if find_column(first_table.columns, name) is None
    ]
    extra_columns = pd.DataFrame(
        {name: get_column(data, name) for name in absent_columns}, data.index
    )
    if "valid_time" in first_table:
        y = observations(first_forecast, data, response)
        row_weights = look_up_weights(first_forecast, data, response, weights) if weights else None
        # The extra columns are matched like the observations, usually by station and valid time.
        # `observation_key` chooses those columns, and `look_up_observations` does a left join.
        join_columns = observation_key(first_table, data, key_columns.by, response)
        lookup = pd.concat([data[join_columns], extra_columns], axis=1)
        lookup = lookup.drop_duplicates(join_columns)
        if absent_columns:
            matched_columns = look_up_observations(
                first_table, lookup, list(extra_columns), join_columns
            )
        else:
            matched_columns = first_table[[]]  # This has the same rows, and no columns.
    else:
        positions = _match_rows_without_times(first_table, data, response)
        coding = first_forecast._coding
        values = coding.encode(get_response(data, response, coding))
        y = np.where(positions < 0, np.nan, values[positions])
        row_weights = checked_weights(data, weights)[positions] if weights else None
        matched_columns = extra_columns.reset_index(drop=True).reindex(positions)
        sentences.append(
            "The forecasts have no valid times, so they were matched with the observations by "
            "shared columns or by position."
        )
    if unit and is_quantity(first_forecast._coding):
        sentences.append(f"Scores and thresholds are in {unit}.")

    # `groups` holds the columns by which the scores can later be broken down, with one row per
    # forecast.
    groups = pd.concat(
        [part.reset_index(drop=True) for part in (first_table, matched_columns)], axis=1
    )
    comparison = score(
        forecasts, y, reference=reference, thresholds=thresholds, groups=groups, weights=row_weights
    )
    # This counts the rows that were not scored, by reason. The reason that is added here is for
    # rows that are absent from at least one of the forecast files.
    reasons_left_out = dict(comparison.reasons_left_out)
    if n_unshared:
        reasons_left_out["no line in some file"] = n_unshared
    # Figures label their axes with the name and the unit in a forecast's metadata (`provenance`).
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


def _default_type(
    observed: pd.Series,
    unit: str | None,
    tables: Mapping[str, pd.DataFrame],
    recorded: Mapping[str, ResponseCoding],
) -> ResponseType:
    """Return "circular" if the response appears to be a direction, and otherwise "continuous".

    The evidence is a forecast file's metadata or columns, or the observations' name and unit.
    """
    is_circular = any(coding.type == "circular" for coding in recorded.values())
    # Sector columns, `p_eq_N`, `p_eq_NE` and so on, hold the probabilities of the eight 45° sectors
    # of the compass. They count as ordinary classes if the observations are text (dtype kind "O").
    is_circular |= observed.dtype.kind != "O" and any(map(has_sector_columns, tables.values()))
    return "circular" if is_circular or looks_like_direction(observed, unit) else "continuous"


def _required_coding(forecasts: Mapping[str, Forecast], observed: ObservedColumn) -> ResponseCoding:
    """Return the coding that the observations call for, even if no forecast has it.

    If the user asked for a type with classes and no file names any, the classes are taken from the
    observations. A continuous coding, which is the default, leaves the choice to the forecasts.
    """
    if observed.type not in CLASS_TYPES:
        return ResponseCoding("circular" if observed.type == "circular" else "continuous")
    if any(forecast.classes for forecast in forecasts.values()):
        return ResponseCoding()
    classes = learn_classes(observed.column, observed.type, (-np.inf, np.inf))
    return ResponseCoding(observed.type, classes)


def _keep_shared_rows(
    tables: Mapping[str, pd.DataFrame], extra_id_columns: Sequence[str]
) -> tuple[Mapping[str, pd.DataFrame], int]:
    """Reduce the tables to the rows that all of them have, in the same order.

    Rows are matched on `station`, the time columns and `extra_id_columns`, leaving out any of these
    that some table lacks. A table may have several rows with the same values in them, for example
    one for each weather model, provided that all tables with such repeats agree row by row in these
    columns. The rows of the other tables are then repeated to match.

    Returns:
        The reduced tables, and the number of rows that were left out because a table lacks them.

    Raises:
        DataError: if the tables have different rows that cannot be matched in this way.
    """
    candidates = dict.fromkeys(["station", *TIME_ROLES, *extra_id_columns])
    id_columns = [name for name in candidates if all(name in table for table in tables.values())]
    row_ids = [hash_rows(table, id_columns) for table in tables.values()]
    if all(ids.equals(row_ids[0]) for ids in row_ids):
        return tables, 0
    ids_with_repeats = [ids for ids in row_ids if not ids.is_unique]
    if not id_columns or not all(ids.equals(ids_with_repeats[0]) for ids in ids_with_repeats):
        raise DataError(
            f"The forecast files ({format_list(tables)}) have different rows, and the columns that "
            f"they share for matching ({format_list(id_columns) or 'none'}) do not identify each "
            "row. Give every file its stations and times, or the same rows in the same order."
        )
    # One table sets the order of the rows. It must be a table with repeats, if there is one.
    ordered_ids = ids_with_repeats[0] if ids_with_repeats else row_ids[0]
    is_shared = ordered_ids.isin(reduce(pd.Index.intersection, row_ids))
    reduced = {}
    for (name, table), ids in zip(tables.items(), row_ids, strict=True):
        if ids.is_unique:
            reduced[name] = table.take(ids.get_indexer(ordered_ids[is_shared]))
        else:
            reduced[name] = table[is_shared]
    all_ids = reduce(pd.Index.union, (ids.unique() for ids in row_ids))
    n_unshared = int((~is_shared).sum()) + len(all_ids.difference(ordered_ids))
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
    id_columns = [
        name for name in shared if data[name].dtype.kind != "f" or forecasts[name].dtype.kind == "i"
    ]
    forecast_ids, data_ids = hash_rows(forecasts, id_columns), hash_rows(data, id_columns)
    if forecast_ids.equals(data_ids):
        return np.arange(len(data))
    if id_columns and data_ids.is_unique:
        return data_ids.get_indexer(forecast_ids)
    raise DataError(
        f"The {len(forecasts):,} forecasts cannot be matched with the {len(data):,} observations. "
        "Give both tables a `valid_time`, or columns that identify each row, or the same rows in "
        "the same order. `bayespp predict --keep COLUMNS` copies columns into the forecast file."
    )
