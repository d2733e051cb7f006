"""The command that forecasts a table or a grid."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayespp.cli.inputs import issue_times_from, reading_from, table_from
from bayespp.cli.outputs import check_outputs
from bayespp.engine.cluster import cluster
from bayespp.engine.context import public_call
from bayespp.engine.description import Description
from bayespp.errors import DataError, SpecError, collecting, count, replay
from bayespp.forecast.forecast import Forecast
from bayespp.io.atomic import replacing
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.layer import moment_table
from bayespp.io.output import output_format
from bayespp.io.read import open_source
from bayespp.methods.catalogue import Fit, load
from bayespp.table.columns import column, lookup
from bayespp.table.roles import with_aliases
from bayespp.table.selection import rows_where
from bayespp.table.units import convert, declared_units
from bayespp.verify.export import write_verif

if TYPE_CHECKING:
    from distributed import Client

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def predict(arguments: Namespace) -> None:
    output_format(arguments.output)
    inputs = [arguments.model, arguments.at, *arguments.data, *(arguments.observations or [])]
    check_outputs([arguments.output, arguments.map], inputs)
    if arguments.map and Path(arguments.map).suffix.lower() not in _PICTURES:
        raise SpecError(f"End the name of `--map` with one of {', '.join(_PICTURES)}.")
    if arguments.below and not (arguments.map and arguments.thresholds):
        raise SpecError("`--below` turns the map of `--thresholds` round. Give those and `--map`.")
    fitted = load(arguments.model)
    with public_call(), cluster(arguments.workers, arguments.scheduler) as client:
        if grid := _grid_for(fitted, arguments):
            _predict_grid(fitted, grid, arguments, client)
        else:
            _predict_table(fitted, arguments, client)


def _grid_for(fitted: Fit, arguments: Namespace) -> Grid | None:
    """None if the data is to be taken as a table."""
    is_table = arguments.at or arguments.interpolate != "nearest" or arguments.issue_times
    if is_table or arguments.verif or arguments.keep or not fitted.model._keeps_rows:
        return None
    with collecting() as notes:
        grid, others, reading = open_source(
            arguments.data, reading_from(arguments, fitted.model._naming)
        )
    if grid is None or others:
        return None
    replay(notes)
    for condition in arguments.where:
        try:
            is_kept = rows_where(with_aliases(moment_table(grid.moments), reading.roles), condition)
        except DataError as error:
            raise DataError(f"On a grid, `--where` chooses among the times. {error}") from error
        if not is_kept.any():
            raise DataError(f"No time is left after `--where {condition}`.")
        grid = replace(
            grid, chosen=[own for own, kept in zip(grid.moments, is_kept, strict=True) if kept]
        )
    return grid


def _predict_grid(fitted: Fit, grid: Grid, arguments: Namespace, client: "Client | None") -> None:
    model = fitted.model
    table = None
    if arguments.observations and model.learns_over_time:
        table = table_from(arguments.data, arguments, model._naming, model.response_column)
    forecast = fitted._predict_grid(grid, client, table)
    forecast.write(
        arguments.output, arguments.quantiles, arguments.thresholds, members=arguments.members
    )
    print(f"Wrote {forecast._extent} to {arguments.output}.")
    _map(forecast, None, arguments)


def _predict_table(fitted: Fit, arguments: Namespace, client: "Client | None") -> None:
    data = table_from(arguments.data, arguments, fitted.model._naming, fitted.model.response_column)
    times = issue_times_from(arguments)
    if arguments.verif and (arguments.keep or arguments.members):
        raise SpecError(
            "verif's layout has no place for other columns. Drop `--keep` and `--members`."
        )
    if arguments.keep and not fitted.model._keeps_rows:
        raise SpecError(
            "This model's forecast has rows of its own, so `--keep` has nothing to copy."
        )
    table = fitted._prepared(data)
    kept = {name: _as_given(column(table, name), data, fitted.model) for name in arguments.keep}
    forecast = fitted._predict_places(table, client, {"issue_times": times} if times else {})
    forecast = forecast._with(keys=forecast.keys.assign(**kept))
    levels = {"quantiles": arguments.quantiles, "thresholds": arguments.thresholds}
    if arguments.verif:
        write_verif(forecast, arguments.output, data, **levels)
    else:
        forecast.write(arguments.output, **levels, members=arguments.members)
    absent = int(forecast.missing.sum())
    why = "" if arguments.verif else ", and the column `reason` says why"
    reasons = f"; {absent:,} have no forecast{why}" if absent else ""
    print(f"Wrote {count(len(forecast), 'row')} to {arguments.output}{reasons}.")
    _map(forecast, data, arguments)


def _as_given(values: pd.Series, data: pd.DataFrame, model: Description) -> pd.Series:
    """A prepared column, back in the units that the data had."""
    name = str(values.name)
    ours = model.column_units or {}
    prepared = ours.get(lookup(ours, name) or "")
    if prepared and (given := declared_units(data).get(name)):
        return pd.Series(convert(values.to_numpy(), prepared, given, name))
    return values.reset_index(drop=True)


def _map(forecast: Forecast, places: pd.DataFrame | None, arguments: Namespace) -> None:
    if not arguments.map:
        return
    from bayespp.plots.maps import forecast_map  # matplotlib is slow to load

    figure = forecast_map(forecast, (), arguments.thresholds, below=arguments.below, places=places)
    with replacing(arguments.map) as temporary:
        figure.savefig(temporary, format=Path(arguments.map).suffix[1:].lower(), dpi=130)
    print(f"Wrote {arguments.map}.")
