"""From flags to models and tables."""

import os
import tomllib
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.io.read import Source, read
from bayespp.methods.catalogue import Model, from_spec
from bayespp.table.roles import Naming, with_aliases
from bayespp.table.selection import rows_where
from bayespp.table.times import to_utc


def model_from(path: str, arguments: Namespace) -> Model:
    """The spec after `--set`. `--role` is kept in it, so that `predict` need not repeat it."""
    model = from_spec(path)
    changes = {name: _toml_value(text) for name, text in arguments.set}
    if arguments.role:
        changes["roles"] = roles_from(arguments, model._naming)
    return from_spec(model.to_spec() | changes) if changes else model


def _toml_value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_list = "," in text and not set(text) & set("~(")
        return [part.strip() for part in text.strip("[]").split(",")] if is_list else text


def roles_from(arguments: Namespace, naming: Naming) -> Mapping[str, tuple[str, ...]]:
    """The names that `--role` gives, and then the models' own."""
    flags = [Naming({role: (name,)}) for role, name in arguments.role]
    return Naming.merged([*flags, naming]).roles


def reading_options(arguments: Namespace, naming: Naming) -> dict[str, Any]:
    names = ("missing", "time_format", "decimal", "encoding", "table")
    options = {name: getattr(arguments, name) for name in names}
    return options | {"roles": roles_from(arguments, naming)}


def table_from(source: Source, arguments: Namespace, naming: Naming, response: str) -> pd.DataFrame:
    """Only the response is taken from `--observations`: the rest would leak into a forest."""
    options = reading_options(arguments, naming)
    table = read(source, observations=arguments.observations, observed=response, **options)
    for condition in arguments.where:
        table = table[rows_where(with_aliases(table, options["roles"]), condition)]
        if not len(table):
            raise DataError(f"No row is left after `--where {condition}`.")
    return table


def issue_times_from(arguments: Namespace) -> list[pd.Timestamp] | None:
    if not arguments.issue_times:
        return None
    times = []
    for text in arguments.issue_times:
        ends = to_utc(pd.Series(text.split(".."), name="--issue-times"))
        times += list(pd.date_range(ends.iloc[0], ends.iloc[-1], freq="D"))
    return times


def check_output(path: str | None, inputs: Sequence[str | None]) -> None:
    """Refuse before the work, not after it."""
    if path is None or path == "-":
        return
    target = Path(path)
    if target.is_dir():
        raise SpecError(f"{path} is a folder. Give the name of a file.")
    if target.exists() and any(
        name and os.path.exists(name) and target.samefile(name) for name in inputs
    ):
        raise SpecError(f"{path} is an input too, and would be overwritten. Choose another name.")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise SpecError(f"Cannot write in {parent}. Choose another place for {path}.")
