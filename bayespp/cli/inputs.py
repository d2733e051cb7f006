"""From flags to models and tables."""

import tomllib
from argparse import Namespace
from collections.abc import Mapping

import pandas as pd

from bayespp.engine.spec import Spec
from bayespp.errors import DataError, SpecError
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.options import ReadOptions, warn_of_unused_units
from bayespp.io.read import Source, open_source, read_stations, read_with_observations
from bayespp.methods.catalogue import Model, from_spec
from bayespp.table.roles import KeyColumns, Roles, add_alias_columns
from bayespp.table.selection import rows_where
from bayespp.table.times import to_utc


def model_from(spec: Spec | str, arguments: Namespace) -> Model:
    """The spec after `--set`. `--role` is kept in it, so that `predict` need not repeat it."""
    model = from_spec(spec)
    changes = {name: _toml_value(text) for name, text in arguments.set}
    if arguments.role:
        changes["roles"] = roles_from(arguments, model._key_columns)
    return from_spec(model.to_spec() | changes) if changes else model


def _toml_value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_list = "," in text and not set(text) & set("~(")
        return [part.strip() for part in text.strip("[]").split(",")] if is_list else text


def roles_from(arguments: Namespace, naming: KeyColumns) -> Mapping[str, tuple[str, ...]]:
    """The names that `--role` gives, and then the models' own."""
    flags = [KeyColumns({role: (name,)}) for role, name in arguments.role]
    return KeyColumns.merge([*flags, naming]).roles


def reading_from(arguments: Namespace, naming: KeyColumns) -> ReadOptions:
    return ReadOptions(
        roles=roles_from(arguments, naming),
        by=naming.by,
        missing=arguments.missing,
        trace=dict(arguments.trace),
        units=dict(arguments.units),
        time_format=arguments.time_format,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        table=arguments.table,
        variables=arguments.variables,
        accumulated=arguments.accumulated,
    )


def table_from(
    source: Source, arguments: Namespace, naming: KeyColumns, response: str | None
) -> pd.DataFrame:
    return table_in(open_source(source, reading_from(arguments, naming)), arguments, response)


def table_in(opened: OpenedInputs, arguments: Namespace, response: str | None) -> pd.DataFrame:
    """Only the response is taken from `--observations`: the rest would leak into a forest."""
    observed = [response] if response else None
    stations = read_stations(arguments.at, arguments.interpolate, opened.read_options)
    table = read_with_observations(opened, arguments.observations, observed, stations)
    warn_of_unused_units(table.columns, opened.read_options)
    return chosen_rows(table, arguments, opened.read_options.roles)


def chosen_rows(table: pd.DataFrame, arguments: Namespace, roles: Roles | None) -> pd.DataFrame:
    for condition in arguments.where:
        table = table[rows_where(add_alias_columns(table, roles), condition)]
        if not len(table):
            raise DataError(f"No row is left after `--where {condition}`.")
    return table


def issue_times_from(arguments: Namespace) -> list[pd.Timestamp] | None:
    if not arguments.issue_times:
        return None
    times = []
    for text in arguments.issue_times:
        ends = to_utc(pd.Series(text.split(".."), name="--issue-times"))
        if ends.iloc[0] > ends.iloc[-1]:
            raise SpecError(f"`--issue-times {text}` ends before it begins. Write FIRST..LAST.")
        times += list(pd.date_range(ends.iloc[0], ends.iloc[-1], freq="D"))
    return times
