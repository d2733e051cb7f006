"""The command that forecasts a table or a grid."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayespp.cli.inputs import issue_times_from, reading_from, table_in
from bayespp.cli.outputs import check_outputs, data_files
from bayespp.engine.base import ModelBase
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.errors import DataError, SpecError, format_count
from bayespp.forecast.forecast import Forecast
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.time_keys import time_key_table
from bayespp.io.options import warn_of_unused_units
from bayespp.io.read import open_source
from bayespp.io.storage.atomic import atomic_write
from bayespp.io.writers.forecast_files import output_format
from bayespp.methods.catalogue import Fit, load
from bayespp.runtime import public_call
from bayespp.table.columns import find_column, get_column
from bayespp.table.roles import add_alias_columns
from bayespp.table.selection import rows_where
from bayespp.table.units import convert, declared_units
from bayespp.verify.export import write_verif

if TYPE_CHECKING:
    from distributed import Client

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def predict(arguments: Namespace) -> None:
    _check_flags(arguments)
    fitted = load(arguments.model)
    if arguments.keep and fitted.model._requirements.issues_forecasts:
        raise SpecError(
            "This model's forecast has rows of its own, so `--keep` has nothing to copy."
        )
    with public_call(), connect_to_cluster(arguments.workers, arguments.scheduler) as client:
        opened = open_source(arguments.data, reading_from(arguments, fitted.model._key_columns))
        if opened.grid and not opened.table_parts and not _needs_a_table(fitted.model, arguments):
            _predict_grid(
                fitted, _at_chosen_times(opened.grid, arguments), opened, arguments, client
            )
        else:
            _predict_table(fitted, opened, arguments, client)


def _check_flags(arguments: Namespace) -> None:
    output_format(arguments.output)
    check_outputs([arguments.output, arguments.map], [arguments.model, *data_files(arguments)])
    if arguments.map and Path(arguments.map).suffix.lower() not in _PICTURES:
        raise SpecError(f"End the name of `--map` with one of {', '.join(_PICTURES)}.")
    if arguments.below and not (arguments.map and arguments.thresholds):
        raise SpecError("`--below` turns the map of `--thresholds` round. Give those and `--map`.")
    if arguments.verif and (arguments.keep or arguments.members):
        raise SpecError(
            "verif's layout has no place for other columns. Drop `--keep` and `--members`."
        )


def _needs_a_table(model: ModelBase, arguments: Namespace) -> bool:
    flags = arguments.at, arguments.issue_times, arguments.verif, arguments.keep
    return any(flags) or arguments.interpolate != "nearest" or model._requirements.issues_forecasts


def _at_chosen_times(grid: Grid, arguments: Namespace) -> Grid:
    roles = grid.read_options.roles
    for condition in arguments.where:
        try:
            is_kept = rows_where(
                add_alias_columns(time_key_table(grid.time_keys), roles), condition
            )
        except DataError as error:
            raise DataError(f"On a grid, `--where` chooses among the times. {error}") from error
        if not is_kept.any():
            raise DataError(f"No time is left after `--where {condition}`.")
        grid = replace(
            grid,
            selected_times=[own for own, kept in zip(grid.time_keys, is_kept, strict=True) if kept],
        )
    return grid


def _predict_grid(
    fitted: Fit, grid: Grid, opened: OpenedInputs, arguments: Namespace, client: "Client | None"
) -> None:
    model = fitted.model
    table = None
    if arguments.observations and model.learns_over_time:
        table = table_in(opened, arguments, model.response_column)
    elif not arguments.observations:  # whose columns `--units` may name
        names = [name for field in grid.variables for own in field.sources for name in own.names]
        warn_of_unused_units(names, grid.read_options)
    forecast = fitted._predict_grid(grid, client, table)
    forecast.write(
        arguments.output, arguments.quantiles, arguments.thresholds, members=arguments.members
    )
    print(f"Wrote {forecast._size_description} to {arguments.output}.")
    _map(forecast, None, arguments)


def _predict_table(
    fitted: Fit, opened: OpenedInputs, arguments: Namespace, client: "Client | None"
) -> None:
    data = table_in(opened, arguments, fitted.model.response_column)
    times = issue_times_from(arguments)
    table = fitted._prepare(data)
    kept = {name: _as_given(get_column(table, name), data, fitted.model) for name in arguments.keep}
    forecast = fitted._predict_table(table, client, {"issue_times": times} if times else {})
    forecast = forecast._with(keys=forecast.keys.assign(**kept))
    levels = {"quantiles": arguments.quantiles, "thresholds": arguments.thresholds}
    if arguments.verif:
        write_verif(forecast, arguments.output, data, **levels)
    else:
        forecast.write(arguments.output, **levels, members=arguments.members)
    absent = int(forecast.missing.sum())
    why = "" if arguments.verif else ", and the column `reason` says why"
    reasons = f"; {absent:,} have no forecast{why}" if absent else ""
    print(f"Wrote {format_count(len(forecast), 'row')} to {arguments.output}{reasons}.")
    _map(forecast, data, arguments)


def _as_given(values: pd.Series, data: pd.DataFrame, model: ModelBase) -> pd.Series:
    """A prepared column, back in the units that the data had."""
    name = str(values.name)
    ours = model.column_units or {}
    prepared = ours.get(find_column(ours, name) or "")
    if prepared and (given := declared_units(data).get(name)):
        return pd.Series(convert(values.to_numpy(), prepared, given, name))
    return values.reset_index(drop=True)


def _map(forecast: Forecast, places: pd.DataFrame | None, arguments: Namespace) -> None:
    if not arguments.map:
        return
    from bayespp.plots.maps import forecast_map  # matplotlib is slow to load

    figure = forecast_map(forecast, (), arguments.thresholds, below=arguments.below, places=places)
    with atomic_write(arguments.map) as temporary:
        figure.savefig(temporary, format=Path(arguments.map).suffix[1:].lower(), dpi=130)
    print(f"Wrote {arguments.map}.")
