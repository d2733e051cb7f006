"""The one way from what a user gives to the table and the model that methods see."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from bayespp.engine.conversion import converted
from bayespp.engine.description import Description
from bayespp.errors import SpecError, format_list, suggest_name, warn
from bayespp.io.read import Source, as_table
from bayespp.table.columns import find_column
from bayespp.table.members import long_member_column, spread_members
from bayespp.table.roles import Naming, aliases, complete_times, name_roles, with_aliases
from bayespp.table.units import convert, declared_units


class Prepared(NamedTuple):
    """A table whose roles have their standard names and whose times are complete."""

    table: pd.DataFrame  # one row a case
    as_given: pd.DataFrame  # members that came as rows are still rows
    units: dict[str, str]  # by column, where they are known

    def table_for(self, model: Description) -> pd.DataFrame:
        return self.table if model._keeps_rows else self.as_given


def prepare(data: Source, *models: Description) -> Prepared:
    """Read and arrange a table for some models and all those within them. Safe to repeat."""
    naming = Naming.merged(model._naming for model in models)
    return prepare_plain(as_table(data, naming.roles, naming.by), *models)


def prepare_plain(given: pd.DataFrame, *models: Description) -> Prepared:
    """For a table whose values have passed the door."""
    every = [inner for model in models for inner in model._tree()]
    naming = Naming.merged(model._naming for model in models)
    table = _standard(given, naming, every)
    for role, names in naming.roles.items():
        if role not in table:
            warn(
                f"No column is called {format_list(names)}, so there is no `{role}`. "
                f"{suggest_name(names[0], table.columns)}"
            )
    table, units = converted(table, declared_units(given), every)
    in_rows = [name for model in every if (name := long_member_column(table, model.members))]
    if in_rows:
        _check_members_in_rows(models)
    responses = [model.response_column for model in models]
    return Prepared(spread_members(table, in_rows, naming.by, responses), table, units)


def prepare_like(
    data: Source, naming: Naming, units: Mapping[str, str | None] | None = None
) -> pd.DataFrame:
    """For a call that has a Forecast in place of its model. Columns are converted to `units`."""
    given = as_table(data, naming.roles, naming.by)
    table = _standard(given, naming, ())
    for name, unit in declared_units(given).items():
        if units and name in table and (wanted := units.get(find_column(units, name) or "")):
            table[name] = convert(table[name].to_numpy(float), unit, wanted, name)
    return table


def _standard(table: pd.DataFrame, naming: Naming, models: Sequence[Description]) -> pd.DataFrame:
    table = name_roles(table, naming.roles)
    table.attrs = {}  # pandas copies them at every step
    _check_agreement(table, models)
    return with_aliases(complete_times(table, roles=naming.roles), naming.roles)


def _check_agreement(table: pd.DataFrame, models: Sequence[Description]) -> None:
    """Models that share a table share its roles, so they must not name different columns."""
    first: dict[str, tuple[str, ...]] = {}
    for model in models:
        for role, names in aliases(model.roles).items():
            if set(names) & set(first.setdefault(role, names)):
                continue
            for name in filter(None, (find_column(table.columns, name) for name in names)):
                if not table[name].astype(str).equals(table[role].astype(str)):
                    raise SpecError(
                        f"One model has {format_list(first[role])} as its `{role}`, and another has "
                        f"{name}. Give them the same `roles`."
                    )


def _check_members_in_rows(models: Sequence[Description]) -> None:
    """A model with rows of its own needs the members as rows, and can have them only by itself."""
    for model in models:
        if model._keeps_rows and not all(inner._keeps_rows for inner in model._tree()):
            raise SpecError(
                "One of these models needs a row for each member, and another turns those rows "
                "into columns with `members`. Drop `members`, or fit the two separately."
            )
