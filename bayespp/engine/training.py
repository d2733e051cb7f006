"""What happens to a prepared table, and to a model, before the model learns from it."""

from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayespp.engine.conversion import Ranges, ranges_of
from bayespp.engine.description import Description
from bayespp.engine.preparing import Prepared
from bayespp.errors import BayesppError, collect_warnings, format_list, warn
from bayespp.screening.finding import GROSS_ERRORS, LEAK, WILD_VALUES
from bayespp.screening.screen import gross_rows, screen
from bayespp.table.columns import describe_rows, find_column, is_factor, numbers_or_missing
from bayespp.table.members import member_columns, settle_members, source_column, warn_of_odd_members
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import MIXER, ROLES, first_of, row_keys

ModelType = TypeVar("ModelType", bound=Description)

_PLACE_AND_TIME = ("station", "valid_time")
_SAMPLE_ROWS = 5  # enough to tell what each column holds


class Training(NamedTuple, Generic[ModelType]):
    model: ModelType  # as its fit will keep it
    table: pd.DataFrame
    ranges: Ranges


def for_training(model: ModelType, prepared: Prepared) -> Training[ModelType]:
    """Settle the model on the table, warn of what looks wrong, and leave out what must be."""
    table = without_repeated_forecasts(prepared.table_for(model), model._naming.by)
    return screened(with_table(model, prepared), table)


def with_table(model: ModelType, prepared: Prepared) -> ModelType:
    """The model `settled`, and with the units that the table declares."""
    table = prepared.table_for(model)
    response = find_column(table.columns, model.response_column) or ""
    used = {response, *map(source_column, columns_used(settled(model, table), table))}
    declared = {source_column(name): unit for name, unit in prepared.units.items()} | prepared.units
    column_units = {name: unit for name, unit in declared.items() if name in used}
    for inner in model._tree():
        column_units |= inner.column_units or {}
    stated = [inner.units for inner in model._tree()]
    units = next(filter(None, [*stated, column_units.get(response)]), None)
    model = settled(model._with(units=units, column_units=column_units or None), table)
    for members in dict.fromkeys(inner.members for inner in model._tree() if inner.members):
        warn_of_odd_members(table, members)
    for inner in model._tree():
        if inner.member_power != 1 and not any(own.members for own in inner._tree()):
            warn(f"`member_power` of {type(inner).__name__} has no effect without `members`.")
    return model


def settled(model: ModelType, table: pd.DataFrame) -> ModelType:
    """Fix the members as the columns that they are now, and hand shared fields to the children.

    A child's fit then reads a table as the whole does, even when it is used alone.
    """
    if model.members:
        model = model._with(members=settle_members(table, model.members, model.response_column))
    return model._with_children(lambda child: settled(adopted(model, child), table))


def adopted(parent: Description, child: ModelType) -> ModelType:
    """With the fields that the models of a tree share."""
    shared = child._with(
        roles=parent._naming.roles or None,
        column_units=parent.column_units or child.column_units,
        units=child.units or parent.units,
        members=child.members or parent.members,
        member_power=parent.member_power if child.member_power == 1 else child.member_power,
        seed=child.seed or parent.seed,
    )
    has_members = any(inner.members for inner in shared._tree())
    return shared if has_members else shared._with(member_power=child.member_power)


def inputs_of(model: Description, table: pd.DataFrame, with_members: bool = False) -> list[str]:
    """Of all the models of the tree."""
    names: list[str] = []
    for inner in model._tree():
        with collect_warnings(), suppress(BayesppError):  # the fit itself will say what is wrong
            names += inner._inputs(inner._with_statistics(table[:_SAMPLE_ROWS]))
            names += member_columns(table, inner.members) if inner.members and with_members else []
    return names


def columns_used(model: Description, table: pd.DataFrame) -> list[str]:
    """Those that any model of the tree takes its forecast from, apart from the roles."""
    names = inputs_of(model, table, with_members=True)
    barred = {None, *ROLES, find_column(table.columns, model.response_column)}
    barred |= {name for own in model._naming.roles.values() for name in own}
    found = dict.fromkeys(find_column(table.columns, name) for name in names)
    return [name for name in found if name and name not in barred]


def _policy(model: Description) -> str:
    """For gross errors. The models of a tree share a table, so what one asks holds for all."""
    asked = {inner.gross_errors for inner in model._tree()}
    return next(policy for policy in ("omit", "keep", "warn") if policy in asked)


def screened(
    model: ModelType, table: pd.DataFrame, old: pd.DataFrame | None = None
) -> Training[ModelType]:
    """Warn of what looks wrong, and leave out gross errors if the model asks for that.

    With the `old` table of an update, warn only of what concerns the new values.
    """
    response = find_column(table.columns, model.response_column)
    names = columns_used(model, table)
    policy = _policy(model)
    merged = table
    for topic, message, rows in screen(table, response, names, model._naming.by):
        if (topic == GROSS_ERRORS and policy == "keep") or (topic == LEAK and model._drops_leaks):
            continue
        if topic == GROSS_ERRORS and policy == "omit" and response and rows is not None:
            message = (
                f"`{response}` was left out as a gross error {describe_rows(table.index, rows)}."
            )
            table = _without(table, response, rows)
        if old is None:
            warn(message)
        elif rows is not None:
            judged = [model.response_column, *(names if topic == WILD_VALUES else ())]
            _warn_of_new(message, merged, rows & _is_new(merged, old, judged))
    return _training(model, table, names)


def _is_new(merged: pd.DataFrame, old: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Whether each row of a merged history has values that the old one did not have then."""

    def hashed(table: pd.DataFrame) -> pd.Index:
        keys = row_keys(table, [name for name in _PLACE_AND_TIME if name in merged and name in old])
        found = keys.to_numpy(np.uint64)
        for name in names:
            if name not in merged or not is_factor(merged[name]):
                found = found * MIXER + pd.util.hash_array(numbers_or_missing(table, name))
        return pd.Index(found)

    return ~hashed(merged).isin(hashed(old))


def _warn_of_new(message: str, merged: pd.DataFrame, rows: np.ndarray) -> None:
    if rows.any():
        keys = first_of(merged, rows, [name for name in ROLES if name in merged])
        which = f" The first new one with this fault has {keys}." if keys else ""
        warn(f"{message} The index counts the model's old rows too.{which}")


def warn_of_absent_columns(
    model: Description, old: pd.DataFrame, new: pd.DataFrame, added: int
) -> None:
    """For the rows that an update `added`; those that it repeats keep their old values."""
    used = dict.fromkeys(map(source_column, columns_used(model, old)))
    given = list(map(source_column, new.columns))
    if absent := [f"`{name}`" for name in used if not find_column(given, name)]:
        warn(
            f"the table has no {format_list(absent)}, which the model uses. Give those rows again with "
            "all their columns.",
            rows=added,
        )


def for_fold(model: ModelType, table: pd.DataFrame) -> Training[ModelType]:
    """Part of a table that was screened whole, so that nothing more need be said of it."""
    response = find_column(table.columns, model.response_column)
    if response and _policy(model) == "omit":
        table = _without(table, response, gross_rows(table, response, model._naming.by))
    return _training(model, table, columns_used(model, table))


def has_far_observations(model: Description, table: pd.DataFrame, ranges: Ranges) -> bool:
    """Whether any lies so far from those of training that `screened_news` is worth its time."""
    response = find_column(table.columns, model.response_column) or ""
    if response not in ranges:
        return False
    low, high = ranges[response]
    return bool((np.abs(numbers_or_missing(table, response) - (low + high) / 2) > high - low).any())


def screened_news(model: Description, history: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A model that learns over time also learns from the table that it is to predict.

    So its observations are judged beside the history's, and treated as in training.
    """
    if (policy := _policy(model)) == "keep":
        return table
    response = str(find_column(table.columns, model.response_column))
    both = pd.concat([table, history], ignore_index=True)
    gross = gross_rows(both, response, model._naming.by)[: len(table)]
    if not gross.any():
        return table
    where = describe_rows(table.index, gross)
    if policy == "omit":
        warn(f"`{response}` was left out as a gross error {where}.")
        return _without(table, response, gross)
    warn(
        f"`{response}` is learned from, but looks like a gross error {where}. Correct it, or fit "
        'with `gross_errors="omit"`.'
    )
    return table


def _without(table: pd.DataFrame, response: str, rows: np.ndarray) -> pd.DataFrame:
    return table.assign(**{response: table[response].mask(rows)})


def _training(model: ModelType, table: pd.DataFrame, inputs: list[str]) -> Training[ModelType]:
    response = find_column(table.columns, model.response_column)
    return Training(model, table, ranges_of(table, [*inputs, *filter(None, [response])]))
