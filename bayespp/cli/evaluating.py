"""The commands that evaluate data, models and forecasts: `check`, `compare` and `verify`.

Each `run_*` function takes the parsed command line and prints its results, which can also be
written as JSON. A model is a statistical method, and the response is the observed column that it
forecasts. A `Comparison` holds the scores of several models or forecasts on the same rows. The flag
`--observations` names separate files of observations, which are joined to the rows of the data.

The column names `station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and
`member` (of an ensemble) have a fixed meaning. Each of these names is called a role, and another
name that the data uses for the same column is called an alias. `KeyColumns`, which a model keeps in
`_key_columns`, describes the columns that identify a row. It holds the aliases of each role, and
the columns `by` that divide the rows into groups to be fitted separately.

`check_outputs` raises an error if an output file cannot be written or would overwrite an input.
`STANDARD_OUTPUT` is the file name "-".

The type of the response (`--response-type`) is continuous, binary, ordinal, categorical, count or
circular (a compass direction). The categories of a binary, ordinal or categorical response are its
classes, and their labels are their names in the data. `--classes` lists those labels, and
`known_classes` returns any that a model's options list. The file readers are given the labels so
that one such as "NA" is not read as a missing value.
"""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayespp.cli.options import (
    STANDARD_OUTPUT,
    build_model,
    build_read_options,
    check_outputs,
    check_raw_flag,
    data_paths,
    expand_issue_times,
    filter_rows,
    merge_role_flags,
    parse_classes,
    read_data,
    write_json,
)
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.preparation import known_classes
from bayespp.engine.spec import key_columns_in_spec
from bayespp.engine.weights import weight_columns
from bayespp.errors import SpecError, collect_warnings, format_list
from bayespp.io.options import warn_of_unused_units
from bayespp.io.read import open_observations, open_source, read_opened_source, read_stations
from bayespp.io.writers.forecast_files import read_provenance
from bayespp.io.writers.response_metadata import recorded_response
from bayespp.methods.references import baseline_for
from bayespp.table.columns import find_column
from bayespp.table.join import join_observations
from bayespp.table.roles import KeyColumns, add_alias_columns
from bayespp.verify.comparison import Comparison
from bayespp.verify.files import score_tables
from bayespp.verify.inputs import match_input_rows
from bayespp.verify.layouts import ForecastLayout
from bayespp.verify.overview import Overview, build_overview
from bayespp.verify.validation import compare


def run_check(arguments: Namespace) -> None:
    """Describe a table, and report suspicious data and the warnings that reading it gave."""
    check_outputs([arguments.json], data_paths(arguments))
    # This command has no model, so the aliases come only from the flag `--role`.
    aliases = merge_role_flags(arguments, KeyColumns())
    key_columns = KeyColumns(aliases, tuple(arguments.by))
    with collect_warnings() as read_warnings:
        table = read_data(arguments, key_columns, arguments.response)
    # The overview describes the columns and lists the problems that were found in them. `--members`
    # names the columns that hold the members of a weather ensemble.
    classes = None if arguments.classes is None else parse_classes(arguments.classes)
    overview = build_overview(
        table,
        arguments.response,
        key_columns,
        arguments.members,
        read_warnings,
        arguments.response_type,
        classes,
    )
    if arguments.json != STANDARD_OUTPUT:
        print(_format_overview(overview, arguments.checks))
    if arguments.json:
        write_json(overview.to_dict(), arguments.json)


def _format_overview(overview: Overview, checks: bool | Sequence[str]) -> str:
    """Return the text that `check` prints, with a note if any checks of the data were turned off.

    `checks` is the value of the flag `--checks`. It is True to run all checks, False to run none,
    or the short names of the warnings to turn off, such as `gross_error`.
    """
    report = str(overview)
    if checks is False:
        # `findings` lists the problems in the data. If it is empty, the text ends with a sentence
        # that nothing looks wrong, which would be misleading here.
        if not len(overview.findings):
            report = report.removesuffix(overview._findings_heading).rstrip() + "\n"
        return f"{report}\nThe data was not checked, because of `--checks false`."
    if checks is True or not checks:
        return report
    return f"{report}\nThese checks were turned off: {format_list(checks)}."


def run_compare(arguments: Namespace) -> None:
    """Fit several models, and score them on the same held-out rows.

    Each of the paths in `arguments.specs` is a TOML file that specifies one model. A single model
    is compared with a simpler baseline model that `baseline_for` chooses. That is the uncorrected
    forecasts for a `Blend` of weather models, the basic regression `EMOS` with the same formula for
    another regression with predictors, and otherwise the climatology. The baseline is then the
    default `reference`, against which the skill scores are measured.
    """
    check_outputs([arguments.report, arguments.json], [*arguments.specs, *data_paths(arguments)])
    # `--raw` names the column of the weather model's uncorrected forecast. It is an error without
    # `--report`, which asks for an HTML report.
    check_raw_flag(arguments)
    spec_paths = _name_files(arguments.specs)
    models = {name: build_model(path, arguments) for name, path in spec_paths.items()}
    first_model = next(iter(models.values()))
    reference = arguments.reference
    if len(models) == 1:
        # `baseline_for` returns a dictionary with one named model, which thus comes first.
        models = baseline_for(first_model) | models
        reference = reference or next(iter(models))
    key_columns = KeyColumns.merge(model._key_columns for model in models.values())
    # `weight_columns` returns the columns of case weights that a model uses in training.
    names = [
        arguments.weights,
        *(name for model in models.values() for name in weight_columns(model)),
    ]
    # `read_data` needs these names, because it may have to take the columns from the files in
    # `--observations`.
    weights = list(dict.fromkeys(filter(None, names)))
    table = read_data(
        arguments, key_columns, first_model.response_column, weights, known_classes(first_model)
    )
    with connect_to_cluster(arguments.workers, arguments.scheduler) as client:
        result = compare(
            models,
            table,
            holdout=arguments.holdout,  # A condition or a fraction that selects the test rows.
            refit=arguments.refit,  # The models are fitted again at intervals of this length.
            block=arguments.block,  # Rows with the same value in this column share a fold.
            folds=arguments.folds,
            repeats=arguments.repeats,  # The number of times to run the cross-validation.
            reference=reference,
            thresholds=arguments.thresholds,  # The probability of exceeding each is scored too.
            by=arguments.by,  # Here `by` groups the scores, and does not affect the fitting.
            weights=arguments.weights,  # These weight the scores, and do not affect the fitting.
            # A `Blend`, which combines several weather models, makes its forecasts at these times.
            issue_times=expand_issue_times(arguments),
            seed=arguments.seed,
            client=client,
        )
    _print_and_write_scores(result, arguments, "Forecast comparison")


def run_verify(arguments: Namespace) -> None:
    """Score existing forecast files against the observations in the data."""
    check_outputs(
        [arguments.report, arguments.json], [*arguments.forecasts, *data_paths(arguments)]
    )
    # `--raw` names the column of the weather model's uncorrected forecast. It is an error without
    # `--report`, which asks for an HTML report.
    check_raw_flag(arguments)
    # The metadata of a forecast file from bayespp, its provenance, includes the model's options as
    # JSON and the response. These supply the aliases, the `by` columns and the name of the
    # response, so that the user need not repeat them.
    provenance = read_provenance(arguments.forecasts[0])
    key_columns = key_columns_in_spec(json.loads(provenance.get("model", "{}")))
    response = arguments.response or provenance.get("response", "obs")
    # `recorded_response` returns the type and the classes that the metadata gives the response. The
    # observations may have the name of the response without its suffix `_obs`.
    labels = recorded_response(provenance).classes
    classes = dict.fromkeys([response, response.removesuffix("_obs")] if labels else [], labels)
    options = build_read_options(arguments, key_columns, classes)
    # Gridded files are interpolated to the stations in `--at`, by the method in `--interpolate`.
    stations = read_stations(arguments.at, arguments.interpolate, options)

    # `--variables` selects the variables to read from gridded data, but not from forecast files.
    forecast_options = replace(options, variables=())
    forecast_tables, recorded = {}, {}
    for name, path in _name_files(arguments.forecasts).items():
        # `open_source` opens files without loading their values, and `read_opened_source` reads
        # them into a table in which each alias is renamed to its role. `add_alias_columns` makes
        # those columns available under their aliases too.
        table = read_opened_source(open_source(path, forecast_options), stations)
        forecast_tables[name] = add_alias_columns(table, options.roles)
        # This is the type of the response, with the labels of any classes, in this file's metadata.
        recorded[name] = recorded_response(read_provenance(path))

    data = read_opened_source(open_source(arguments.data, options), stations)
    if arguments.observations:
        observed = read_opened_source(open_observations(arguments.observations, options), stations)
        lacks_weights = arguments.weights and not find_column(data.columns, arguments.weights)
        names = [response, arguments.weights] if lacks_weights else [response]
        data = join_observations(data, observed, names)
    all_columns = [name for table in (data, *forecast_tables.values()) for name in table]
    # The flag `--units` gives the physical units of columns. This warns if it names a column that
    # none of the tables has.
    warn_of_unused_units(all_columns, options)
    # `filter_rows` keeps the rows that meet the conditions of the flag `--where`.
    data = add_alias_columns(filter_rows(data, arguments, options.roles), options.roles)
    if not arguments.response:
        response = _response_name_in_data(response, data)

    # `ForecastLayout` describes whether the files hold ensemble members (`--members`), the
    # parameters of a family of distributions (`--family`), the probabilities of classes
    # (`--probabilities`), or bayespp's own columns of quantiles or probabilities (the default).
    # `lower` and `upper` are the bounds of the forecast distribution, such as 0 for rain.
    layout = ForecastLayout(
        arguments.members,
        arguments.family,
        arguments.lower,
        arguments.upper,
        key_columns,
        arguments.probabilities,
        arguments.response_type,
    )
    result = score_tables(
        forecast_tables,
        data,
        response,
        layout,
        arguments.reference,
        arguments.thresholds,
        arguments.by,
        arguments.weights,
        recorded,
    )
    if arguments.report:
        result = _add_report_details(result, arguments.forecasts, data, key_columns)
    _print_and_write_scores(result, arguments, "Forecast verification")


def _add_report_details(
    result: Comparison, paths: Sequence[str], data: pd.DataFrame, key_columns: KeyColumns
) -> Comparison:
    """Return the comparison with two additions that the HTML report needs.

    Each forecast gets its model's options, as JSON, from its file's metadata. Each scored row,
    whose station and times are in `result.keys`, is linked to its row in `data`, where the report
    finds the weather model's uncorrected forecast.
    """
    forecasts = {}
    for name, path in _name_files(paths).items():
        forecast = result.forecasts[name]
        recorded = {"model": read_provenance(path).get("model", "")}
        forecasts[name] = forecast._with(provenance={**recorded, **forecast.provenance})
    inputs = match_input_rows(result.keys, data, key_columns.by)
    return replace(result, forecasts=forecasts, _inputs=inputs)


def _name_files(paths: Sequence[str]) -> dict[str, str]:
    """Return the paths, keyed by the names under which their scores are shown.

    The names are the files' stems or, if two of those are equal, the whole paths. It is an
    error to give the same path twice.
    """
    for path in paths:
        if paths.count(path) > 1:
            raise SpecError(f"The file {path} is given twice. Give each file only once.")
    stems = [Path(path).stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else paths
    return dict(zip(names, paths, strict=True))


def _response_name_in_data(response: str, data: pd.DataFrame) -> str:
    """Return the name that the response of the forecast files has in `data`.

    If observations of `t2m` (2 m temperature) were joined to training data that had a forecast
    `t2m`, the observed column was renamed to `t2m_obs`. A file of observations alone still calls it
    `t2m`. The suffix `_obs` is therefore removed, unless `data` has a column with the suffix, or
    has a lead time other than 0, in which case its `t2m` is a forecast.
    """
    holds_forecasts = "lead_hours" in data and data["lead_hours"].any()
    # `find_column` returns the name that matches a given one, ignoring case and spacing, or None.
    if holds_forecasts or find_column(data.columns, response):
        return response
    return response.removesuffix("_obs")


def _print_and_write_scores(result: Comparison, arguments: Namespace, title: str) -> None:
    """Print the scores, and write the JSON and the HTML report that the flags ask for.

    If the JSON goes to standard output, nothing else is printed there, so that it can be parsed.
    """
    # `arguments.warnings` holds the messages of all the warnings that the command has printed.
    result = replace(result, notes=tuple(arguments.warnings))
    prints_text = arguments.json != STANDARD_OUTPUT
    if prints_text:
        print(result)
        if arguments.by:
            scores_by_group = result.readable(arguments.by)  # This is a table of formatted scores.
            print(f"\n{scores_by_group.to_string()}")
    if arguments.json:
        write_json(result.to_dict(arguments.by), arguments.json)
    if arguments.report:
        from bayespp.plots.comparison_page import report  # matplotlib is slow to import.

        report(result, arguments.report, title, raw=arguments.raw)
        if prints_text:
            print(f"Wrote {arguments.report}.")
