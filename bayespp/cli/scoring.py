"""The commands that score forecasts."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayespp.cli.inputs import (
    chosen_rows,
    issue_times_from,
    model_from,
    reading_from,
    table_from,
)
from bayespp.cli.outputs import check_outputs, data_files, write_json
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.spec import key_columns_in_spec
from bayespp.errors import SpecError
from bayespp.io.options import warn_of_unused_units
from bayespp.io.read import open_observations, open_source, read_opened_source, read_stations
from bayespp.io.writers.forecast_files import read_provenance
from bayespp.methods.baselines import baseline_for
from bayespp.table.columns import find_column
from bayespp.table.join import join_observations
from bayespp.table.roles import KeyColumns, add_alias_columns
from bayespp.verify.comparison import Comparison
from bayespp.verify.files import score_tables
from bayespp.verify.layouts import Layout
from bayespp.verify.validation import compare as compare_models


def _names(paths: Sequence[str]) -> list[str]:
    if len(set(paths)) < len(paths):
        raise SpecError("A file is given twice. Give each once.")
    stems = [Path(path).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else list(paths)


def compare(arguments: Namespace) -> None:
    check_outputs([arguments.report, arguments.json], [*arguments.specs, *data_files(arguments)])
    models = {
        name: model_from(path, arguments)
        for name, path in zip(_names(arguments.specs), arguments.specs, strict=True)
    }
    first = next(iter(models.values()))
    if len(models) == 1:
        models = baseline_for(first) | models
    naming = KeyColumns.merge(model._key_columns for model in models.values())
    table = table_from(arguments.data, arguments, naming, first.response_column)
    names = ("holdout", "block", "folds", "repeats", "reference", "thresholds", "by", "seed")
    options = {name: getattr(arguments, name) for name in names}
    if len(arguments.specs) == 1:
        options["reference"] = arguments.reference or next(iter(models))
    with connect_to_cluster(arguments.workers, arguments.scheduler) as client:
        result = compare_models(
            models, table, issue_times=issue_times_from(arguments), client=client, **options
        )
    _present(result, arguments, "Forecast comparison")


def verify(arguments: Namespace) -> None:
    check_outputs(
        [arguments.report, arguments.json], [*arguments.forecasts, *data_files(arguments)]
    )
    provenance = read_provenance(arguments.forecasts[0])
    naming = key_columns_in_spec(json.loads(provenance.get("model", "{}")))
    reading = reading_from(arguments, naming)
    of_forecasts = replace(reading, variables=())  # those are the observations'
    stations = read_stations(arguments.at, arguments.interpolate, reading)
    tables = {
        name: add_alias_columns(
            read_opened_source(open_source(path, of_forecasts), stations), reading.roles
        )
        for name, path in zip(_names(arguments.forecasts), arguments.forecasts, strict=True)
    }
    response = arguments.response or provenance.get("response", "obs")
    data = read_opened_source(open_source(arguments.data, reading), stations)
    if arguments.observations:
        known = read_opened_source(open_observations(arguments.observations, reading), stations)
        data = join_observations(data, known, [response])
    warn_of_unused_units([name for own in (data, *tables.values()) for name in own], reading)
    data = add_alias_columns(chosen_rows(data, arguments, reading.roles), reading.roles)
    response = arguments.response or _as_in_truths(response, data)
    layout = Layout(arguments.members, arguments.family, arguments.lower, arguments.upper, naming)
    result = score_tables(
        tables, data, response, layout, arguments.reference, arguments.thresholds, arguments.by
    )
    _present(result, arguments, "Forecast verification")


def _as_in_truths(response: str, data: pd.DataFrame) -> str:
    """A join adds `_obs` to a name that the forecasts use too. A file of truths lacks that."""
    holds_forecasts = "lead_hours" in data and data["lead_hours"].any()
    is_named = holds_forecasts or find_column(data.columns, response)
    return response if is_named else response.removesuffix("_obs")


def _present(result: Comparison, arguments: Namespace, title: str) -> None:
    result = replace(result, notes=tuple(arguments.warnings))
    to_screen = arguments.json == "-"
    if not to_screen:
        print(result)
        if arguments.by:
            print(f"\n{result.readable(arguments.by).to_string()}")
    if arguments.json:
        write_json(result.to_dict(arguments.by), arguments.json)
    if arguments.report:
        from bayespp.plots.comparison_page import report

        report(result, arguments.report, title)
        if not to_screen:
            print(f"Wrote {arguments.report}.")
