"""From flags to models and tables."""

import os
import tomllib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.io.read import read
from bayespp.methods.base import Model
from bayespp.methods.spec import from_spec
from bayespp.table.roles import with_aliases
from bayespp.table.selection import rows_where
from bayespp.table.times import to_utc


def model_from(path: str, arguments: Namespace) -> Model:
    """The spec after `--set`. `--role` is kept in it, so that `predict` need not repeat it."""
    model = from_spec(path)
    changes = {name: _toml_value(text) for name, text in arguments.set}
    if arguments.role:
        changes["roles"] = roles_from(arguments, [model])
    return from_spec(model.to_spec() | changes) if changes else model


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_list = "," in text and not set(text) & set("~(")
        return [part.strip() for part in text.strip("[]").split(",")] if is_list else text


def roles_from(arguments: Namespace, models: Sequence[Model]) -> dict[str, list[str]]:
    pairs = [
        (role, name)
        for model in models
        for role, names in model._all_roles.items()
        for name in names
    ]
    roles: dict[str, list[str]] = {}
    for role, name in dict.fromkeys([*arguments.role, *pairs]):
        roles.setdefault(role, []).append(name)
    return roles


def reading_options(arguments: Namespace, models: Sequence[Model]) -> dict[str, Any]:
    names = ("missing", "time_format", "decimal", "encoding", "table")
    return {"roles": roles_from(arguments, models)} | {
        name: getattr(arguments, name) for name in names
    }


def table_from(
    source: Any, arguments: Namespace, models: Sequence[Model], response: str | None = None
) -> pd.DataFrame:
    """Only the response is taken from `--observations`: the rest would leak into a forest."""
    observed = response or (models[0]._response if models else None)
    table = read(
        source,
        observations=arguments.observations,
        observed=observed,
        **reading_options(arguments, models),
    )
    for condition in arguments.where:
        table = table[rows_where(with_aliases(table, roles_from(arguments, models)), condition)]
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
