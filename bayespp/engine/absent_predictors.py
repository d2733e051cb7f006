"""Let a model forecast from a table that lacks some of the predictors that it selected itself.

A table is a pandas DataFrame with one row per forecast. A model holds the options of a statistical
method, and may have other models nested in it. Forests, boosting, neural networks and `Auto` (a
model that compares other models and chooses among them) select their predictors by default or by a
glob pattern, and can forecast a row in which such a predictor is missing. If a table to predict
lacks the whole column, it is added with missing values, and a warning names it. A column is
*required*, and is never added, if the user named it in any option of the model, or if a regression
needs it for its formula.

The `Schema` describes the training table. Its `predictors` are the columns that the model could
use, apart from those that identify a row, such as `station`. Those have the standard names in
`ROLES`, and the user's own names for them are called aliases. Its `by` names the columns that
divide the rows into separately fitted groups, its `members` those of a weather ensemble, its
`response` the observed column, and its `weights` the column of case weights. `find_column` looks up
a name regardless of case and spacing, and gives None if it is absent. `get_column` raises an error
instead, which suggests a remedy.

`walk_models` yields a model and all those nested in it. A model's `_input_columns` lists the
columns that it forecasts from, and its `_required_columns` lists those of them that are required.
Both are given a *template*, which is a table of one dummy row with all the columns of training. The
option `exclude` names columns that a model must not select.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, walk_models
from bayespp.engine.preparation import cast_columns, key_columns_of
from bayespp.errors import (
    BayesppError,
    DataError,
    collect_warnings,
    format_list,
    suggest_name,
    warn,
)
from bayespp.table.columns import find_column, get_column
from bayespp.table.members import MEMBER_STATISTICS, member_columns
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.schema import Schema

_MAX_HINTS = 3  # A warning suggests other names for at most this many columns.


def fill_absent_predictors(
    table: pd.DataFrame,
    schema: Schema,
    model: ModelBase,
    fitted_models: Callable[[], Iterable[ModelBase]],
    inferred_forecasts: Callable[[pd.DataFrame], Iterable[str]],
) -> pd.DataFrame:
    """Add the absent predictors that are not required as columns of missing values, and warn.

    Args:
        table: the table to predict, with the names and units of training.
        schema: the description of the training table.
        model: the user's model.
        fitted_models: a function that lists the models that make the forecast. For `Auto`, these
            are the models that it chose, which may use only some of the predictors.
        inferred_forecasts: a function that lists any columns that `Auto` identified by itself as
            the weather model's uncorrected forecast, given a table with the training columns.

    Raises:
        DataError: a required column is absent too, or the table has none of the predictors.
    """
    absent = [name for name in schema.predictors if not find_column(table.columns, name)]
    if not absent:
        return table
    # Statistics of an ensemble, such as `ens_mean`, are computed later from its members.
    statistics = MEMBER_STATISTICS if schema.members else ()
    # The groups of a fit usually share one model, which is examined only once.
    models = {id(fitted): fitted for fitted in fitted_models()}.values()
    # `added_columns` are predictors that a model derives for the models nested in it.
    added = [name for fitted in models for name in fitted._requirements.added_columns]
    # The template has a value in each of these columns.
    all_columns = list(dict.fromkeys([*table, *absent, *statistics, *added]))
    template = cast_columns(pd.DataFrame(1.0, index=[0], columns=all_columns), schema)
    members = _member_columns(model, template)
    required = {*schema.by, *members}
    for nested in walk_models(model):
        required |= _ask_for_columns(nested._required_columns, template)
    if "station" not in table:  # The rows are then identified by their longitude and latitude.
        required.update(coordinate_columns(template))
    candidates = schema.column_types.keys() - statistics  # A column without a type holds times.
    optional = [name for name in absent if name in candidates and name not in required]
    if not optional:
        return table
    required |= _ask_for_columns(inferred_forecasts, template)

    used: set[str] = set()
    for fitted in models:
        used |= _ask_for_columns(fitted._input_columns, template)
    # The methods ignore a selected column that was constant in training, so it is not reported.
    used = {name for name in used if name in schema.predictors and _varied(schema, name)}
    if reported := [name for name in optional if name in used]:
        # Gridded weather model output may supply the ensemble's statistics in place of its members,
        # so an absent member is an error only later, if it is used.
        for name in absent:
            if name in required and name in used and name not in members:
                get_column(table, name)  # This raises the usual error for an absent column.
        hints = _suggest_names(reported, table, schema)
        if used.issubset(absent) and not members:
            raise DataError(
                f"The data has no column {_quote_names(reported)}, and so none of the model's "
                f"predictors. Check that it is the right table.{hints}"
            )
        warn(
            f"The data has no column {_quote_names(reported)}, which the model uses. The forecast "
            "treats the values as missing, and may be less accurate or overconfident. Supply them, "
            f"or fit the model with the option `exclude`.{hints}",
            code="absent_predictor",
            columns=reported,
        )
    blank = [name for name in optional if name not in required]
    filled = table.reindex(columns=[*table.columns, *blank], fill_value=np.nan)
    return cast_columns(filled, schema)  # This marks the categorical columns as such.


def _member_columns(model: ModelBase, template: pd.DataFrame) -> set[str]:
    """Return the columns of the ensemble members of a model and the models nested in it."""
    ensembles = {tuple(nested.members) for nested in walk_models(model) if nested.members}
    columns = {name for ensemble in ensembles for name in ensemble}
    for ensemble in ensembles:
        with collect_warnings(), suppress(BayesppError):  # Forecasting will report any problem.
            columns.update(member_columns(template, ensemble))
    return columns


def _ask_for_columns(
    list_names: Callable[[pd.DataFrame], Iterable[str]], template: pd.DataFrame
) -> set[str]:
    """Return the columns of `template` that a function lists, or all of them if it fails.

    A model's methods fail if its options name a column that is not in the table, such as one that
    an outer model adds later.
    """
    try:
        with collect_warnings():  # These concern the options, and were issued in training.
            names = list(list_names(template))
    except BayesppError:
        return set(template.columns)
    return {column for name in names if (column := find_column(template.columns, name))}


def _varied(schema: Schema, name: str) -> bool:
    """Return whether a predictor had more than one value in training."""
    # `ranges` has the minimum and maximum of each numeric column that was not constant, and
    # `levels` has the categories of each categorical predictor.
    return name in schema.ranges or len(schema.levels.get(name, ())) > 1


def _quote_names(names: Sequence[str]) -> str:
    """List column names for a message."""
    return format_list((f"`{name}`" for name in names), 10)


def _suggest_names(absent: Sequence[str], table: pd.DataFrame, schema: Schema) -> str:
    """Return sentences that suggest under which other names the table may have some columns."""
    known = {*ROLES, *key_columns_of(schema).aliases, *schema.by, *schema.predictors}
    known |= {schema.response, schema.weights or ""}
    others = [name for name in table.columns if name not in known]
    if not others:
        return ""
    hints = dict.fromkeys(suggest_name(name, others) for name in absent[:_MAX_HINTS])
    return f" If a column has another name in this table, rename it. {' '.join(hints)}"
