"""The command `bayespp predict`, which writes the forecasts of a saved fit (a fitted model).

The data is either a table or a grid, which is weather-model output at many spatial points. A grid
is normally predicted one range of times and points after another, and its forecast is again a grid.
In the cases that `_needs_table` lists, it is read into a table instead.

In every function, `arguments` is the parsed command line. `opened` holds the data files before
their values are loaded: its `grid` combines the gridded ones, and `table_parts` lists the files
that hold tables. `client` is a Dask client, or None to work in this process. The response is the
observed column that the model forecasts. If it is binary, ordinal or categorical, its categories
are called classes. `known_classes` returns their names (labels), so that one such as "NA" is not
read from a file as a missing value.

A model is a statistical method, with the base class `ModelBase`. If its
`_requirements.issues_forecasts` is true, as for `Blend`, it combines the rows of all the
weather-model runs that are available at given times, which are called issue times. If its
`learns_over_time` is true, as for `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, it stores its
training rows, and also learns from observations that arrive after fitting.

The forecast is written as its `--quantiles` and its probabilities of exceeding the `--thresholds`.
`--members` adds calibrated ensemble members for a grid, and `--keep` copies columns of the data to
the output. `--map` draws maps, in which `--below` shows the probability of not exceeding each
threshold. `--observations` names files of observations to join to the data, `--where` gives
conditions that select rows, and `--units` gives the physical units of columns.
"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayespp.cli.new_data import read_prediction
from bayespp.cli.options import (
    build_read_options,
    check_outputs,
    data_paths,
    expand_issue_times,
    read_opened_data,
)
from bayespp.engine.base import ModelBase
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.preparation import known_classes
from bayespp.errors import DataError, SpecError, format_count
from bayespp.forecast.forecast import Forecast
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.time_keys import time_key_table
from bayespp.io.options import warn_of_unused_units
from bayespp.io.read import Source, open_source, read_observation_tables
from bayespp.io.storage.atomic import atomic_write
from bayespp.io.writers.forecast_files import output_format
from bayespp.methods.catalogue import Fit, load
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.columns import find_column, get_column
from bayespp.table.roles import add_alias_columns
from bayespp.table.selection import rows_where
from bayespp.table.units import convert_units, declared_units
from bayespp.verify.matching import write_verif

if TYPE_CHECKING:
    from distributed import Client

_IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def run_predict(arguments: Namespace) -> None:
    """Load a fit, predict the data, and write the forecast and any map."""
    _check_flags(arguments)
    fit = load(arguments.model)
    combines_rows = fit.model._requirements.issues_forecasts
    if arguments.keep and combines_rows:
        raise SpecError(
            "`--keep` cannot be used with this model, because it combines several rows of the data "
            "into each row of its forecast. Remove `--keep`."
        )
    with (
        # This issues each distinct warning once, and limits linear algebra to one thread.
        merge_warnings_and_limit_threads(),
        connect_to_cluster(arguments.workers, arguments.scheduler) as client,
    ):
        # The files are read with the model's `_key_columns`. These give the user's names for
        # `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member`, and the `by`
        # columns, for each of whose values the model was fitted separately.
        options = build_read_options(arguments, fit.model._key_columns, known_classes(fit.model))
        opened = open_source(arguments.data, options)
        if opened.grid and not opened.table_parts and not _needs_table(fit.model, arguments):
            _predict_grid(fit, _filter_times(opened.grid, arguments), arguments, client)
        else:
            _predict_table(fit, opened, arguments, client)


def _check_flags(arguments: Namespace) -> None:
    """Raise an error if an output cannot be written or flags conflict, before any work is done."""
    output_format(arguments.output)  # This rejects an unknown file extension.
    check_outputs([arguments.output, arguments.map], [arguments.model, *data_paths(arguments)])
    if arguments.map and Path(arguments.map).suffix.lower() not in _IMAGE_SUFFIXES:
        raise SpecError(
            f"`--map` names {arguments.map}, which is not a supported type of image. End the name "
            f"with one of {', '.join(_IMAGE_SUFFIXES)}."
        )
    if arguments.below and not (arguments.map and arguments.thresholds):
        raise SpecError(
            "`--below` only changes the maps of threshold probabilities. Give `--map` and "
            "`--thresholds` too, or remove `--below`."
        )
    if arguments.verif and (arguments.keep or arguments.members):
        raise SpecError(
            "`--verif` writes the file format of the program verif, which has no place for "
            "further columns. Remove `--keep` and `--members`."
        )


def _needs_table(model: ModelBase, arguments: Namespace) -> bool:
    """Return whether the flags or the model require a grid to be read into a table.

    `--at` and `--interpolate` ask for forecasts at stations, `--verif` for the station files of the
    verification program verif, and `--keep` for columns of the data. `Blend`, whose issue times
    `--issue-times` sets, also works only on tables.
    """
    combines_rows = model._requirements.issues_forecasts
    has_table_flag = any((arguments.at, arguments.issue_times, arguments.verif, arguments.keep))
    is_interpolated = arguments.interpolate != "nearest"
    return has_table_flag or is_interpolated or combines_rows


def _filter_times(grid: Grid, arguments: Namespace) -> Grid:
    """Restrict a grid to the times that meet all `--where` conditions.

    Each of the grid's `time_keys` identifies a field (the values at all points) by its weather
    model, initialization time, lead time and valid time. A `DataError` is raised if a condition
    refers to anything else, or leaves no time.
    """
    # `roles` maps names such as `valid_time` and `lead_hours` to the user's own names.
    # `add_alias_columns` copies the columns to those names, so that a condition can use either.
    roles = grid.read_options.roles
    for condition in arguments.where:
        try:
            times = add_alias_columns(time_key_table(grid.time_keys), roles)
            is_selected = rows_where(times, condition)
        except DataError as error:
            raise DataError(
                f"For a grid, a `--where` condition can only select times. {error}"
            ) from error
        if not is_selected.any():
            raise DataError(
                f"No time is left after `--where {condition}`. Check that the condition matches "
                "some of the grid's times."
            )
        grid = replace(grid, selected_times=list(compress(grid.time_keys, is_selected)))
    return grid


def _predict_grid(fit: Fit, grid: Grid, arguments: Namespace, client: "Client | None") -> None:
    """Predict a grid and write the forecast."""
    model = fit.model
    observations = []
    if arguments.observations and model.learns_over_time:
        observations = read_observation_tables(arguments.observations, grid.read_options)
    elif not arguments.observations:
        # Warn if `--units` names none of the variables in the grid's files. With `--observations`
        # this is skipped, because `--units` may name their columns. A variable's `sources` describe
        # it in each file in which it occurs, and list the `names` by which the user can refer to
        # it.
        sources = [source for variable in grid.variables for source in variable.sources]
        names = [name for source in sources for name in source.names]
        warn_of_unused_units(names, grid.read_options)
    forecast = fit._predict_grid(grid, client, observations)
    forecast.write(
        arguments.output, arguments.quantiles, arguments.thresholds, members=arguments.members
    )
    # The description is a phrase such as "2 times on a grid of 3 × 4 points".
    print(f"Wrote {forecast._size_description} to {arguments.output}.")
    if arguments.map:
        _write_map(forecast, coordinates=None, arguments=arguments)


def _predict_table(
    fit: Fit, opened: OpenedInputs, arguments: Namespace, client: "Client | None"
) -> None:
    """Read the `opened` files into a table, predict it, and write the forecast."""
    observations: Sequence[Source] = []
    if fit.model.learns_over_time:
        # The observations are also returned separately, because they may belong to rows that the
        # fit has stored, and not only to the rows to forecast.
        data, observations = read_prediction(fit, opened, arguments)
    else:
        data = read_opened_data(opened, arguments, fit.model.response_column)
    issue_times = expand_issue_times(arguments)
    # `_prepare` converts column names and units to those that the model uses, and can merge the
    # rows of an ensemble's members into one. The columns of `--keep` are taken from its result,
    # whose rows match the forecast's.
    model_input = fit._prepare(data)
    # `get_column` looks a column up by name, ignoring case and spacing.
    copied_columns = {
        name: _restore_input_values(get_column(model_input, name), data, fit.model)
        for name in arguments.keep
    }
    options = {"issue_times": issue_times} if issue_times else {}
    forecast = fit._predict_table(model_input, client, options, observations)
    # The `keys` are the columns that identify the rows, and are written with the forecast.
    # `_with` returns a copy of the forecast in which they are replaced.
    forecast = forecast._with(keys=forecast.keys.assign(**copied_columns))

    summaries = {"quantiles": arguments.quantiles, "thresholds": arguments.thresholds}
    if arguments.verif:
        write_verif(forecast, arguments.output, data, **summaries)
    else:
        forecast.write(arguments.output, **summaries, members=arguments.members)
    message = f"Wrote {format_count(len(forecast), 'row')} to {arguments.output}."
    if missing_count := int(forecast.missing.sum()):
        message += f" The forecast is missing in {format_count(missing_count, 'row')}."
        if not arguments.verif:
            message += " The column `reason` says why."
    print(message)
    if arguments.map:
        _write_map(forecast, data, arguments)


def _restore_input_values(values: pd.Series, data: pd.DataFrame, model: ModelBase) -> pd.Series:
    """Convert a column from the model's unit back to its unit in `data`, if both are recorded.

    The model holds observed classes as numbers, which `_response.decode` converts back to their
    labels. The result is indexed from 0, as a forecast's rows are.
    """
    name = str(values.name)
    if name == model.response_column and model._response.has_classes:
        return model._response.decode(values).reset_index(drop=True)
    model_units = model.column_units or {}
    # `find_column` returns the name that matches a given one, ignoring case and spacing, or None.
    # `declared_units` returns the units of the columns of `data`, from its `attrs["units"]` or its
    # column names.
    model_unit = model_units.get(find_column(model_units, name) or "")
    if model_unit and (input_unit := declared_units(data).get(name)):
        return pd.Series(convert_units(values.to_numpy(), model_unit, input_unit, name))
    return values.reset_index(drop=True)


def _write_map(forecast: Forecast, coordinates: pd.DataFrame | None, arguments: Namespace) -> None:
    """Save the image of `--map`. `coordinates` is a table of stations, or None for a grid."""
    from bayespp.plots.maps import forecast_map  # matplotlib is slow to import.

    figure = forecast_map(
        forecast, thresholds=arguments.thresholds, below=arguments.below, places=coordinates
    )
    # `atomic_write` yields a temporary path, and renames it if no error is raised.
    with atomic_write(arguments.map) as temporary:
        figure.savefig(temporary, format=Path(arguments.map).suffix[1:].lower(), dpi=130)
    print(f"Wrote {arguments.map}.")
