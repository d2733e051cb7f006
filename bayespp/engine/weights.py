"""Read and check case weights, which specify how many times each row of a table counts.

"Model" here means a statistical model. The user gives the name of the column of case weights in the
model's option `weights`, or in `case_weights` for `Blend` and `Combination`, whose `weights` are
those of the forecasts that they combine. The *weight column* is the column that this option names.
`model._weights_field` is the name of the option, and `model._weight_column` is its value or None.
A model can contain other models: `Adaptive`, for example, contains the regression whose forecasts
it adjusts. `walk_models` yields a model and all the models inside it. A model's `response_column`
names the column of observations.

The functions are used in this order:

1. `resolve_weight_column` and `inherit_weight_column` pass the column's name between a model and
   the models inside it.
2. `validate_training_weights` checks the column once, when a model is first fitted.
3. `omit_zero_weights` sets the observation to missing in the rows whose weight is 0. It is applied
   before the data is checked for problems such as outliers, and before any table is passed to a
   model's fitting method, `fit_table`. Only a model that also learns from rows without an
   observation must drop these rows itself. An example is `Anomalies`, which models departures from
   climatology. The rows that a fitted model stores for later calls of its method `update`, which
   adds new training data, keep their observations.
4. A model reads the weights with `read_weights`, whose public form is `Model.row_weights`.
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
    """Return the distinct names of the weight columns of a model and of the models inside it.

    Names that differ only in letter case or spacing count as one.
    """
    names = filter(None, (nested._weight_column for nested in walk_models(model)))
    return list({normalize_name(name): name for name in names}.values())


def shared_weight_column(model: ModelBase) -> str | None:
    """Return the name of the model's weight column, or else of that of the models inside it.

    If the model has none, and the models inside it have none or several, the result is None.
    """
    names = weight_columns(model)
    return model._weight_column or (names[0] if len(names) == 1 else None)


def resolve_weight_column(model: ModelType) -> ModelType:
    """Give a model without a weight column that of the models inside it, if they have only one.

    Raise an error if the model has one weight column, and a model inside it has another.
    """
    if model._weight_column and len(names := weight_columns(model)) > 1:
        raise SpecError(
            f"{type(model).__name__} and the models inside it name different columns of weights "
            f"({format_list(f'`{name}`' for name in names)}). Name the column only once, because "
            "it applies to all of them."
        )
    return _with_weight_column(model, shared_weight_column(model))


def inherit_weight_column(parent: ModelBase, child: ModelType) -> ModelType:
    """Give `child`, a model inside `parent`, the parent's weight column unless it has its own."""
    return _with_weight_column(child, child._weight_column or parent._weight_column)


def _with_weight_column(model: ModelType, name: str | None) -> ModelType:
    """Return the model with its weight column set to `name`, if it has an option for one."""
    return replace_fields(model, **{model._weights_field: name}) if model._weights_field else model


def reject_column_as_weights(model: ModelBase, keywords: tuple[str, ...]) -> None:
    """Raise an error if the option `weights` of a `Combination` or `Blend` is an invalid string.

    These models combine several forecasts, and their option `weights` sets the weight of each
    forecast. `keywords` are the strings that it accepts, such as "equal". Any other string is
    probably the name of a column, which belongs in the option `case_weights`.
    """
    if isinstance(model.weights, str) and model.weights not in keywords:
        raise SpecError(
            f"`weights` of {type(model).__name__} must be {' or '.join(map(repr, keywords))}, not "
            f"{model.weights!r}, because it says how the forecasts are combined. To weight the "
            "rows by a column, name it in `case_weights`."
        )


def checked_weights(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column of weights, with NaN for missing ones. A negative weight is an error."""
    weights = numbers(table, name)
    if (is_negative := weights < 0).any():
        raise DataError(
            f"The column of case weights `{name}` is negative "
            f"{describe_rows(table.index, is_negative)}. Correct those weights, or set them to 0 "
            "to leave the rows out."
        )
    return weights


def given_weights(model: ModelBase, table: pd.DataFrame) -> np.ndarray:
    """Return each row's weight, with NaN where it is missing.

    All are NaN if the model has no weight column, or if the table lacks that column.
    """
    name = model._weight_column
    if name is None or find_column(table.columns, name) is None:
        return np.full(len(table), np.nan)
    return checked_weights(table, name)


def read_weights(model: ModelBase, table: pd.DataFrame) -> np.ndarray:
    """Return each row's weight, which is 1 if none is given."""
    return np.nan_to_num(given_weights(model, table), nan=1.0)


def validate_training_weights(model: ModelBase, table: pd.DataFrame) -> pd.DataFrame:
    """Check the weights in the table to which a model is first fitted, and return the table.

    In the result, a row that has an observation but no weight gets the weight 0, with a warning. In
    a table that is passed later, for example to `update`, a missing weight counts as 1, so that an
    observation which arrives later without a weight is used. A warning is also issued if nested
    models have different weight columns. An error is raised if a weight column is absent, or holds
    anything but non-negative numbers.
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
        lacks_weight = is_observed & np.isnan(weights)
        if lacks_weight.any():
            warn(
                f"The case weight `{name}` is missing, so the observation was left out of "
                "training. Give such rows the weight 1 to use them, or 0 to silence this warning.",
                rows=int(lacks_weight.sum()),
                code="missing_weight",
                columns=[name],
            )
            column = str(get_column(table, name).name)
            table = table.assign(**{column: np.where(lacks_weight, 0.0, weights)})
    return table


def omit_zero_weights(model: ModelBase, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the observation set to missing in each row whose weight is 0."""
    if model._weight_column is None:
        return table
    is_omitted = given_weights(model, table) == 0
    response = find_column(table.columns, model.response_column)
    if response is None or not is_omitted.any():
        return table
    return table.assign(**{response: table[response].mask(is_omitted)})
