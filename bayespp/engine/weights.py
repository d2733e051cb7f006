"""Case weights, which say how many times each row of a table counts.

A model names the column of weights in its field `weights`, which the engine reads as
`model._weight_column`. The weights take this route:

1. `resolve_weight_column` and `inherit_weight_column` give the column's name to all the models that
   are nested in one another, such as `Adaptive` and the regression that it corrects.
2. `validate_training_weights` checks the column once, when a model is first fitted.
3. `omit_zero_weights` blanks the observations whose weight is 0. The engine applies it to the table
   that the data checks see, and to every table that it passes to a method. Only a method that also
   learns from rows without an observation, as `Anomalies` does, must drop these rows itself. The
   rows that a fit keeps for updates are not blanked.
4. A method reads the other weights with `read_weights`, which users call as `Model.row_weights`.
"""

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, ModelType, replace_fields, walk_models
from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.table.columns import (
    describe_rows,
    find_column,
    get_column,
    normalize_name,
    numbers,
)


def weight_columns(model: ModelBase) -> list[str]:
    """Return the distinct columns of weights that a model and the models inside it name."""
    names = filter(None, (nested._weight_column for nested in walk_models(model)))
    return list({normalize_name(name): name for name in names}.values())


def shared_weight_column(model: ModelBase) -> str | None:
    """Return the model's column of weights, or else the only one that the models inside it name."""
    names = weight_columns(model)
    return model._weight_column or (names[0] if len(names) == 1 else None)


def resolve_weight_column(model: ModelType) -> ModelType:
    """Give a model that names no weights the column on which the models inside it agree.

    Raise an error if the model names one column, and a model inside it names another.
    """
    if model._weight_column and len(names := weight_columns(model)) > 1:
        raise SpecError(
            f"{type(model).__name__} and the models inside it name different columns of weights "
            f"({format_list(f'`{name}`' for name in names)}). Name the column only once, because "
            "it applies to all of them."
        )
    return _with_weight_column(model, shared_weight_column(model))


def inherit_weight_column(parent: ModelBase, child: ModelType) -> ModelType:
    """Give a child model its parent's column of weights, unless it names one itself."""
    return _with_weight_column(child, child._weight_column or parent._weight_column)


def _with_weight_column(model: ModelType, name: str | None) -> ModelType:
    """Return a model that names this column of weights, if it has a field for one."""
    return replace_fields(model, **{model._weights_field: name}) if model._weights_field else model


def reject_column_as_weights(model: ModelBase, keywords: tuple[str, ...]) -> None:
    """Point to `case_weights` if the `weights` of a `Combination` or `Blend` look like a column."""
    if isinstance(model.weights, str) and model.weights not in keywords:
        raise SpecError(
            f"`weights` of {type(model).__name__} must be {' or '.join(map(repr, keywords))}, not "
            f"{model.weights!r}, because it says how the forecasts are combined. To weight the "
            "rows by a column, name it in `case_weights`."
        )


def checked_weights(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column of weights, with NaN where it is blank. A negative weight is an error."""
    weights = numbers(table, name)
    if (is_negative := weights < 0).any():
        raise DataError(
            f"The column of case weights `{name}` is negative "
            f"{describe_rows(table.index, is_negative)}. Correct those weights, or set them to 0 "
            "to leave the rows out."
        )
    return weights


def given_weights(model: ModelBase, table: pd.DataFrame) -> np.ndarray:
    """Return each row's weight, or NaN if the table or the model gives the row none."""
    name = model._weight_column
    if name is None or find_column(table.columns, name) is None:
        return np.full(len(table), np.nan)
    return checked_weights(table, name)


def read_weights(model: ModelBase, table: pd.DataFrame) -> np.ndarray:
    """Return each row's weight, which is 1 if none is given."""
    return np.nan_to_num(given_weights(model, table), nan=1.0)


def validate_training_weights(model: ModelBase, table: pd.DataFrame) -> pd.DataFrame:
    """Check the weights of a first training table, and put 0 where an observed row has none.

    Everywhere else a blank weight counts as 1, so that an observation which arrives later without a
    weight is used. A warning is issued for the rows that get 0, and if nested models name different
    columns. An error is raised if a column is absent, or holds anything but non-negative numbers.
    """
    names = weight_columns(model)
    if len(names) > 1:
        warn(
            f"The models inside {type(model).__name__} name different columns of weights "
            f"({format_list(f'`{name}`' for name in names)}). Each is fitted with its own, and "
            "whatever is learned from their forecasts is not weighted. To weight that too, use the "
            "same column for all of them.",
            code="different_weights",
            columns=names,
        )
    for name in names:
        weights = checked_weights(table, name)
        response = find_column(table.columns, model.response_column)
        is_observed = table[response].notna().to_numpy() if response else np.zeros(len(table), bool)
        is_blank = is_observed & np.isnan(weights)
        if is_blank.any():
            warn(
                f"The case weight `{name}` is missing, so the observation was left out of "
                "training. Give such rows the weight 1 to use them, or 0 to silence this warning.",
                rows=int(is_blank.sum()),
                code="missing_weight",
                columns=[name],
            )
            column = str(get_column(table, name).name)
            table = table.assign(**{column: np.where(is_blank, 0.0, weights)})
    return table


def omit_zero_weights(model: ModelBase, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a blank observation in each row whose weight is 0."""
    if model._weight_column is None:
        return table
    is_omitted = given_weights(model, table) == 0
    response = find_column(table.columns, model.response_column)
    if response is None or not is_omitted.any():
        return table
    return table.assign(**{response: table[response].mask(is_omitted)})
