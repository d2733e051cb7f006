"""The one way from what a user gives to the table and the model that methods see."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import pandas as pd

from bayespp.engine.description import Description
from bayespp.errors import SpecError, some, suggest, warn
from bayespp.io.read import Source, as_table
from bayespp.table.columns import lookup
from bayespp.table.members import (
    long_member_column,
    settle_members,
    spread_members,
    warn_of_odd_members,
)
from bayespp.table.roles import Naming, aliases, complete_times, name_roles, with_aliases

ModelType = TypeVar("ModelType", bound=Description)


class Prepared(NamedTuple):
    """A table whose roles have their standard names and whose times are complete."""

    table: pd.DataFrame  # one row a case
    as_given: pd.DataFrame  # members that came as rows are still rows
    units: dict[str, str]  # that the source declared, by column

    def table_for(self, model: Description) -> pd.DataFrame:
        return self.table if model._keeps_rows else self.as_given


def prepare(data: Source, *models: Description) -> Prepared:
    """Read and arrange a table for some models and all those within them. Safe to repeat."""
    every = [inner for model in models for inner in model._tree()]
    naming = Naming.merged(model._naming for model in models)
    given = as_table(data, naming.roles, naming.by)
    table = _standard(given, naming, every)
    for role, names in naming.roles.items():
        if role not in table:
            warn(
                f"No column is called {some(names)}, so there is no `{role}`. "
                f"{suggest(names[0], table.columns)}"
            )
    in_rows = [name for model in every if (name := long_member_column(table, model.members))]
    for model in models:
        _check_members_in_rows(model, table)
    return Prepared(spread_members(table, in_rows, naming.by), table, given.attrs.get("units", {}))


def prepare_like(data: Source, naming: Naming) -> pd.DataFrame:
    """For a call that has a Forecast in place of its model."""
    return _standard(as_table(data, naming.roles, naming.by), naming, ())


def _standard(table: pd.DataFrame, naming: Naming, models: Sequence[Description]) -> pd.DataFrame:
    table = name_roles(table, naming.roles)
    table.attrs = {}  # pandas copies them at every step
    _check_agreement(table, models)
    return with_aliases(complete_times(table), naming.roles)


def _check_agreement(table: pd.DataFrame, models: Sequence[Description]) -> None:
    """Models that share a table share its roles, so they must not name different columns."""
    first: dict[str, tuple[str, ...]] = {}
    for model in models:
        for role, names in aliases(model.roles).items():
            if set(names) & set(first.setdefault(role, names)):
                continue
            for name in filter(None, (lookup(table.columns, name) for name in names)):
                if not table[name].astype(str).equals(table[role].astype(str)):
                    raise SpecError(
                        f"One model has {some(first[role])} as its `{role}`, and another has "
                        f"{name}. Give them the same `roles`."
                    )


def _check_members_in_rows(model: Description, table: pd.DataFrame) -> None:
    if any(long_member_column(table, inner.members) for inner in model._tree()) and any(
        not inner._keeps_rows for inner in model._tree()
    ):
        raise SpecError(
            "One of these models needs a row for each member, and another turns those rows into "
            "columns with `members`. Drop `members`, or fit the two separately."
        )


def for_training(model: ModelType, prepared: Prepared) -> ModelType:
    """The model as its fit will keep it: with the table's units, and `settled`."""
    table = prepared.table_for(model)
    stated = [inner.units for inner in model._tree()]
    declared = prepared.units.get(lookup(table.columns, model.response_column) or "")
    model = settled(model._with(units=next(filter(None, [*stated, declared]), None)), table)
    for members in dict.fromkeys(inner.members for inner in model._tree() if inner.members):
        warn_of_odd_members(table, members)
    return model


def settled(model: ModelType, table: pd.DataFrame) -> ModelType:
    """Fix the members as the columns that they are now, and hand shared fields to the children.

    A child's fit then reads a table as the whole does, even when it is used alone.
    """
    if model.members:
        model = model._with(members=settle_members(table, model.members, model.response_column))

    def settled_child(child: Description) -> Description:
        child = child._with(roles=model._naming.roles or None, units=child.units or model.units)
        if model.members and not child.members:
            child = child._with(members=model.members, member_power=model.member_power)
        return settled(child, table)

    return model._with_children(settled_child)
