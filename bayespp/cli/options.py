"""Interpret the flags that several commands share: build models, read tables and check outputs.

In every function, `arguments` is the parsed command line. The docstrings use these terms:

- A model is a statistical method with its options. Its spec is a dictionary of those options, or a
  TOML file of them.
- A role is the name of a column that identifies a row: `station`, `model` (the weather model),
  `member` (of an ensemble), `init_time` (the start of the weather model's run), `valid_time` (the
  time that is forecast) or `lead_hours` (the time between the two). The data may have another name
  for that column, which is called an alias.
- `KeyColumns` is a pair of options, which a model has in `_key_columns`. `roles` gives the aliases
  of each role, and `by` names the columns that divide the rows into groups to be fitted separately.
  Both are needed to recognize the times and the duplicate rows in a file.
- The response is the observed column that a model forecasts. Its type (`--response-type`) is
  continuous, binary, ordinal, categorical, count or circular (a compass direction).
- The classes are the categories of a binary, ordinal or categorical response. A label is the text,
  number or boolean that names a class in the data, and `--classes` lists the labels.

The flag `--set FIELD=VALUE` changes the model's option named FIELD, and `--role ROLE=NAME` gives a
role an alias. `--observations` names separate files of observations, `--at` names a file of
stations and their coordinates, and `--where` gives a condition that rows must meet.
`--observation-delay` says how long after its valid time an observation becomes available.
"""

import csv
import json
import os
import tomllib
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from bayespp.engine.spec import Spec
from bayespp.errors import DataError, SpecError
from bayespp.io.csv.column_types import infer_column_types
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.options import KnownClasses, ReadOptions, warn_of_unused_units
from bayespp.io.read import open_source, read_stations, read_with_observations
from bayespp.io.storage.atomic import write_text
from bayespp.methods.catalogue import Model, from_spec
from bayespp.table.responses import ClassLabel
from bayespp.table.roles import KeyColumns, Roles, add_alias_columns
from bayespp.table.selection import rows_where
from bayespp.table.times import to_utc

STANDARD_OUTPUT = "-"  # The file name that stands for standard output.


def build_model(spec: Spec | str, arguments: Namespace) -> Model:
    """Build the model of a spec or spec file, with the changes that the flags make to its options.

    Those flags are `--set`, `--response-type`, `--classes`, `--observation-delay` and `--role`.
    Their values are stored in the model, so that `predict` does not need them again.
    """
    model = from_spec(spec)
    changes = {name: _parse_option_value(text) for name, text in arguments.set}
    if arguments.response_type:
        changes["response_type"] = arguments.response_type
    if arguments.classes is not None:
        changes["response_classes"] = parse_classes(arguments.classes)
    if arguments.observation_delay is not None:
        changes["observation_delay"] = arguments.observation_delay
    if arguments.role:
        changes["roles"] = merge_role_flags(arguments, model._key_columns)
    return from_spec(model.to_spec() | changes) if changes else model


def parse_classes(text: str) -> list[ClassLabel]:
    """Split labels at commas outside quotation marks, and convert them as a CSV column would be.

    They thus become booleans or numbers only if all of them are such.
    """
    labels = [label.strip() for label in next(csv.reader([text], skipinitialspace=True), [])]
    cells = pd.DataFrame({"--classes": labels}, dtype=object)
    column = infer_column_types(cells, separator=",", decimal=None, missing_strings=())["--classes"]
    return column.tolist() if column.dtype.kind in "bif" and not column.hasnans else [*labels]


def _parse_option_value(text: str) -> object:
    """Parse the value in `--set FIELD=VALUE` as TOML, but allow strings without quotation marks.

    Text that is not valid TOML is a list of strings if it has commas, and otherwise one string.
    Text with `~` or `(` is never split, because it is a regression formula, such as
    `obs ~ x1 + x2`, or a function call.
    """
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if "," in text and "~" not in text and "(" not in text:
            return [part.strip() for part in text.strip("[]").split(",")]
        return text


def merge_role_flags(
    arguments: Namespace, key_columns: KeyColumns
) -> Mapping[str, tuple[str, ...]]:
    """Return each role's aliases: first those from `--role`, and then those in `key_columns`."""
    from_flags = [KeyColumns({role: (name,)}) for role, name in arguments.role]
    return KeyColumns.merge([*from_flags, key_columns]).roles


def build_read_options(
    arguments: Namespace, key_columns: KeyColumns, classes: KnownClasses | None = None
) -> ReadOptions:
    """Collect the options for reading files from the flags and from a model's `roles` and `by`.

    `classes` maps the response to the labels of its classes, if the model lists them.
    """
    return ReadOptions(
        roles=merge_role_flags(arguments, key_columns),
        by=key_columns.by,
        missing=arguments.missing,  # These texts, such as "-9999", mark a missing value.
        trace=dict(arguments.trace),  # This maps symbols for a trace of rain, like "T", to amounts.
        units=dict(arguments.units),  # This maps column names to their physical units.
        time_format=arguments.time_format,
        # This chooses whether a period such as 10:00-11:00 is replaced by its start or its end.
        interval_label=arguments.interval_label,
        decimal=arguments.decimal,  # This is the decimal separator, a point or a comma.
        encoding=arguments.encoding,
        table=arguments.table,  # This selects one table, such as a sheet, from a file with several.
        variables=arguments.variables,  # These are the variables to read from gridded files.
        # This can convert totals since the start of a weather model's run, such as those of
        # precipitation, to the amounts between consecutive lead times.
        accumulated=arguments.accumulated,
        classes=classes or {},  # A label such as "NA" is then not read as a missing value.
    )


def read_data(
    arguments: Namespace,
    key_columns: KeyColumns,
    response: str | None,
    weights: Sequence[str] = (),
    classes: KnownClasses | None = None,
) -> pd.DataFrame:
    """Open the command's data files, and read them into one table with `read_opened_data`."""
    opened = open_source(arguments.data, build_read_options(arguments, key_columns, classes))
    return read_opened_data(opened, arguments, response, weights)


def read_opened_data(
    opened: OpenedInputs, arguments: Namespace, response: str | None, weights: Sequence[str] = ()
) -> pd.DataFrame:
    """Read opened files into one table, join `--observations`, and apply `--where`.

    `opened` is the result of `open_source`, which lists the files but does not load their values.
    Gridded files are interpolated to the stations of `--at`, by the method in `--interpolate`. If
    `response` is given, only that column is taken from the observations. Their other columns are
    not yet available when a forecast is made, but a model whose default predictors are all the
    columns, such as the neural network `Network`, would use them. The columns of case weights that
    `weights` names are taken from the observations too.
    """
    observed = [response] if response else None
    stations = read_stations(arguments.at, arguments.interpolate, opened.read_options)
    table = read_with_observations(opened, arguments.observations, observed, stations, weights)
    # This warns if `--units` names a column that does not exist.
    warn_of_unused_units(table.columns, opened.read_options)
    return filter_rows(table, arguments, opened.read_options.roles)


def filter_rows(table: pd.DataFrame, arguments: Namespace, roles: Roles | None) -> pd.DataFrame:
    """Keep the rows that meet all `--where` conditions, which may use a role's name or alias.

    A `DataError` is raised if a condition leaves no rows.
    """
    for condition in arguments.where:
        # `add_alias_columns` copies each role's column under its aliases, and `rows_where`
        # evaluates the condition as a Boolean mask.
        table = table[rows_where(add_alias_columns(table, roles), condition)]
        if not len(table):
            raise DataError(
                f"No row is left after `--where {condition}`. Check that the condition matches "
                "some of the data."
            )
    return table


def expand_issue_times(arguments: Namespace) -> list[pd.Timestamp] | None:
    """Return the times at which forecasts are to be made, or None without `--issue-times`.

    The flag is for the model `Blend`, which combines all the weather-model runs that are available
    at a given time. An entry FIRST..LAST stands for FIRST and for the same time on each following
    day up to LAST.
    """
    if not arguments.issue_times:
        return None
    times = []
    for text in arguments.issue_times:
        parts = text.split("..")
        if len(parts) > 2 or not all(part.strip() for part in parts):
            raise SpecError(
                f"`--issue-times {text}` is neither a time nor a period. Write a period as "
                "FIRST..LAST, and separate several times or periods with commas."
            )
        # The name of the Series appears in the error message if a time cannot be parsed.
        limits = to_utc(pd.Series(parts, name="--issue-times"))
        first, last = limits.iloc[0], limits.iloc[-1]
        if first > last:
            raise SpecError(
                f"The period in `--issue-times {text}` ends before it begins. Write it as "
                "FIRST..LAST."
            )
        times += list(pd.date_range(first, last, freq="D"))
    return times


def data_paths(arguments: Namespace) -> list[str | None]:
    """Return the paths of the data, of `--observations` and of `--at`. The last may be None."""
    data = [arguments.data] if isinstance(arguments.data, str) else arguments.data
    return [*data, *(arguments.observations or []), arguments.at]


def check_raw_flag(arguments: Namespace) -> None:
    """Raise an error if `--raw` is given without `--report`, where it would have no effect.

    `--raw` names the column or columns with the weather model's own forecast, which only the HTML
    report uses.
    """
    if arguments.raw and not arguments.report:
        raise SpecError(
            "`--raw` names the raw forecast for the HTML report, but no report was requested. Add "
            "`--report FILE.html`."
        )


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Raise an error if an output cannot be written, or would overwrite an input or another output.

    Commands call this first, so that they do not fail after a long computation. Entries that are
    None belong to flags that were not given, and are ignored.
    """
    paths = [path for path in outputs if path is not None and path != STANDARD_OUTPUT]
    resolved_paths = [Path(path).resolve() for path in paths]
    for path, resolved in zip(paths, resolved_paths, strict=True):
        if resolved_paths.count(resolved) > 1:
            raise SpecError(f"Two outputs have the same name, {path}. Give them different names.")
    for path in paths:
        _check_output(path, inputs)


def _check_output(path: str, inputs: Sequence[str | None]) -> None:
    """Raise an error if `path` is a folder, is one of the `inputs`, or cannot be written."""
    target = Path(path)
    if target.is_dir() and target.suffix.lower() != ".zarr":  # A Zarr store is a folder.
        raise SpecError(f"The output {path} is a folder. Give the name of a file.")
    existing_inputs = (name for name in inputs if name and os.path.exists(name))
    if target.exists() and any(map(target.samefile, existing_inputs)):
        raise SpecError(
            f"The output {path} is an input too, and would be overwritten. Choose another name."
        )
    # Writing creates any missing folders, so the nearest existing one must be writable.
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise SpecError(
            f"The output {path} cannot be written, because {parent} is not a writable folder. "
            "Choose another location."
        )


def write_json(results: Mapping[str, object], path: str) -> None:
    """Write results as JSON to a file, or print them if `path` is `STANDARD_OUTPUT`."""
    text = json.dumps(results, indent=2) + "\n"
    if path == STANDARD_OUTPUT:
        print(text, end="")
    else:
        write_text(path, text)
