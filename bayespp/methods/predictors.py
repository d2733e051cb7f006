"""The columns that a model with `predictors` and `exclude` may use."""

from collections.abc import Sequence

import pandas as pd

from bayespp.engine.model import Model
from bayespp.errors import warn
from bayespp.table.members import member_columns
from bayespp.table.predictors import choose_predictors
from bayespp.table.roles import ROLES


def predictor_names(
    model: Model,
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str] | None,
    used: Sequence[str] = (),
) -> list[str]:
    """By default all columns but the `used` ones and those of roles, groups and members."""
    reserved = reserved_names(model, table, used)
    return choose_predictors(table, patterns, exclude or (), model.response_column, reserved)


def reserved_names(model: Model, table: pd.DataFrame, used: Sequence[str]) -> list[str]:
    reserved = [*used, *ROLES, *model._naming.by]
    reserved += [name for names in model._naming.roles.values() for name in names]
    return reserved + (member_columns(table, model.members) if model.members else [])


def tries_a_node(mtry: int | None, default: int, predictors: int) -> int:
    """`mtry`, if there are that many predictors."""
    if mtry and mtry > predictors:
        warn(
            f"`mtry` is {mtry}, but only {predictors} predictors vary, so each node tries them all."
        )
    return min(mtry or default, predictors)
