"""Read the new forecasts and observations that are given to `bayespp update` or `bayespp predict`.

This module serves the statistical models `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and any
model that contains one of them. Once fitted, such a model stores the weather model's past
forecasts, and learns from their errors once their observations arrive. Most of the observations in
a command belong to those stored forecasts, and not to the forecasts that are given in the same
command. The files of `--observations` are therefore not only joined to the forecasts, but also
returned as separate tables. `NewData` holds both: the table of forecasts (or None), and the tables
of observations.

In every function, `arguments` is the parsed command line. A `Schema` describes the model's training
columns, including the observed column (`response`) and any column of case weights. `opened` holds
the data files before their values are loaded, and its `read_options` come from the command line.
`stations` interpolates gridded files to the stations of `--at`, and is None without that option.
`--where` gives conditions that rows must meet. `options.roles` maps the column names `station`,
`init_time`, `valid_time`, `lead_hours`, `model` and `member` to the names that the files use for
them.
"""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from bayespp.cli.options import build_read_options, filter_rows
from bayespp.engine.new_data import HeldData, NewData, name_observed_column
from bayespp.engine.preparation import key_columns_of, read_options_of
from bayespp.errors import DataError, disable_warnings
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.stations import StationInterpolator
from bayespp.io.options import ReadOptions, warn_of_unused_units
from bayespp.io.read import (
    open_source,
    read_observation_tables,
    read_stations,
    reject_options_without_grid,
)
from bayespp.methods.catalogue import Fit
from bayespp.table.join import join_observations
from bayespp.table.roles import add_alias_columns
from bayespp.table.schema import Schema
from bayespp.table.selection import rows_where
from bayespp.table.statistic_periods import declare_periods, declared_periods
from bayespp.table.units import declare_units, declared_units


def read_update(held: HeldData, arguments: Namespace) -> tuple[NewData, list[pd.DataFrame] | None]:
    """Read the files of `bayespp update`, given the data stored in the fitted model (`held`).

    Returns:
        The forecasts and observations in the files, and the tables of `--withdraw` or None. Those
        tables list wrong observations that are to be removed from the model.
    """
    # The files use the training data's names for the columns that identify a row. `classes` lists
    # the categories of a binary, ordinal or categorical response, so that one such as "NA" is not
    # read as a missing value.
    options = build_read_options(
        arguments, key_columns_of(held.schema), read_options_of(held.schema).classes
    )
    stations = read_stations(arguments.at, arguments.interpolate, options)
    new_data = NewData(None, [])
    if arguments.data:
        opened = open_source(arguments.data, options)
        # This raises an error if no file is gridded, but an option for grids is given. These are
        # `--at`, `--variables` (the variables to read) and `--accumulated` (how to read totals that
        # accumulate over the lead time).
        reject_options_without_grid(opened, arguments.observations, stations)
        # This loads the files, and separates the forecasts from the tables of observations.
        new_data = held.read(opened, stations, is_update=True)
    new_data = _add_observation_files(new_data, held.schema, arguments, options, stations)
    if not arguments.withdraw:
        return new_data, None
    return new_data, read_observation_tables(arguments.withdraw, options)


def read_prediction(fit: Fit, opened: OpenedInputs, arguments: Namespace) -> NewData:
    """Read the files of `bayespp predict` as the rows to forecast and separate observations."""
    options = opened.read_options
    stations = read_stations(arguments.at, arguments.interpolate, options)
    reject_options_without_grid(opened, arguments.observations, stations)
    new_data = fit._read_rows_to_predict(opened, stations)
    return _add_observation_files(new_data, fit.schema, arguments, options, stations)


def _add_observation_files(
    new_data: NewData,
    schema: Schema,
    arguments: Namespace,
    options: ReadOptions,
    stations: StationInterpolator | None,
) -> NewData:
    """Read the files of `--observations` into `new_data`, and apply `--where` to all its tables."""
    forecasts, response = new_data.forecasts, schema.response
    tables = [table for table in new_data.observations if isinstance(table, pd.DataFrame)]
    if arguments.observations:
        files = read_observation_tables(arguments.observations, options, stations)
        # The response may be called `t2m_obs` although the files call it `t2m`, if the forecasts
        # have a column `t2m` too. This renames the files' column to match.
        files = [name_observed_column(file, response) for file in files]
        tables += files
        if forecasts is not None:
            forecasts = _join_where_possible(forecasts, files, schema)
    all_tables = tables if forecasts is None else [forecasts, *tables]
    # This warns if `--units`, which gives the physical units of columns, names an absent column.
    names = [name for table in all_tables for name in table]
    warn_of_unused_units([*names, response.removesuffix("_obs")], options)
    if forecasts is None:
        return NewData(None, [filter_rows(table, arguments, options.roles) for table in tables])
    return NewData(
        filter_rows(forecasts, arguments, options.roles),
        [_filter_observations(table, arguments.where, options) for table in tables],
    )


def _join_where_possible(
    forecasts: pd.DataFrame, files: Sequence[pd.DataFrame], schema: Schema
) -> pd.DataFrame:
    """Join observations to the forecasts, so that `--where`, `--keep` and `--verif` can use them.

    `--keep` and `--verif` copy columns of the input to the output. If the join fails, the forecasts
    are returned unchanged. The latest forecasts normally have no observations yet, and any error in
    the files is reported later, when the model uses them.
    """
    observations = pd.concat(files, ignore_index=True)
    # Collect the units of all the files' columns in `observations.attrs["units"]`.
    declare_units(
        observations, {name: unit for file in files for name, unit in declared_units(file).items()}
    )
    names = [schema.response]
    if schema.weights in observations and schema.weights not in forecasts:
        names.append(str(schema.weights))
    with disable_warnings(["forecasts_without_observation", "duplicate_rows"]), suppress(DataError):
        joined = join_observations(forecasts, observations, names)
        # Copy `attrs["periods"]`, which records the time period that each sum, mean, minimum or
        # maximum covers.
        return declare_periods(joined, declared_periods(forecasts))
    return forecasts


def _filter_observations(
    table: pd.DataFrame, conditions: Sequence[str], options: ReadOptions
) -> pd.DataFrame:
    """Select the rows that meet the `--where` conditions, ignoring any that cannot be evaluated."""
    for condition in conditions:
        with suppress(DataError):  # Observations have no column `lead_hours`, for example.
            # `add_alias_columns` lets the condition use the files' own names of the columns.
            table = table[rows_where(add_alias_columns(table, options.roles), condition)]
    return table
