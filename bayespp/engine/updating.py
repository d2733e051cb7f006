"""Add new rows to the history of a model that learns over time, and check what is new.

Such a statistical model keeps its training rows as its history. It learns from the rows that the
user passes to the method `update` of the fitted model, and also from any observations in a table
that it is asked to predict.

A table is a pandas DataFrame with one row per weather forecast. A *role* is a column with a
standard name that says which forecast a row belongs to, such as `station` or `valid_time`, and
`ROLES` lists these names. The tables here are *prepared*, which means that they already use them.
The response is the observed column, and a `Schema` records the types and training ranges of the
columns. A *gross error* is an implausible observation, and a model's gross error policy says what
to do with such observations: "warn" about them, "omit" them, or "keep" them silently.

A finding is a problem that a data check found. It has a mask of the `rows` at fault, and a `code`
by which its warning can be turned off. `disabled_codes` returns those that are turned off. `by`
names the columns whose values divide the rows into groups that are fitted separately. `find_column`
looks up a name regardless of case and spacing, and gives None if it is absent.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespp.checks.runner import find_gross_error_rows
from bayespp.engine.base import ModelBase, ModelType
from bayespp.engine.preparation import cast_columns
from bayespp.engine.training import (
    TrainingSet,
    gross_error_policy,
    infer_schema,
    omit_observations,
    predictor_columns,
    run_training_checks,
)
from bayespp.errors import disabled_codes, format_list, warn
from bayespp.table.columns import describe_rows, find_column, is_categorical, numbers_or_missing
from bayespp.table.history import update_history
from bayespp.table.members import source_column
from bayespp.table.roles import ROLES
from bayespp.table.rows import (
    HASH_MULTIPLIER,
    describe_first_row,
    drop_duplicate_forecasts,
    hash_rows,
)
from bayespp.table.schema import Schema


def updated_training_set(
    model: ModelType, schema: Schema, old: pd.DataFrame, new: pd.DataFrame
) -> TrainingSet[ModelType]:
    """Merge new prepared rows into the `old` history, warning only about faults in new values.

    The data checks run on the merged table. The result holds the model, that table and its schema.
    """
    new = drop_duplicate_forecasts(new, schema.by)
    # A new row replaces an old one for the same forecast, and a new observation replaces the old
    # one for the same station and valid time.
    table = update_history(old, new, schema.response, schema.by)
    _warn_about_absent_columns(model, old, new, added_rows=len(table) - len(old))
    _warn_about_renamed_response(schema.response, old, new)
    inferred = infer_schema(model, table, predictor_columns(model, table), schema.column_types)
    schema = replace(inferred, periods=schema.periods)
    table = cast_columns(table, schema)
    training, findings = run_training_checks(TrainingSet(model, table, schema))
    for finding in findings:
        if finding.rows is None:  # It concerns a whole column, and was reported by the first fit.
            continue
        is_new = finding.rows & _has_new_values(table, old, [schema.response, *finding.columns])
        if is_new.any():
            # This is a phrase that names the row by its station, times and so on.
            keys = describe_first_row(table, is_new, [role for role in ROLES if role in table])
            example = f" The first new row with this fault has {keys}." if keys else ""
            warn(
                f"{finding.message} Any index refers to the old and new rows together.{example}",
                code=finding.code,
                columns=finding.columns,
            )
    return training


def _has_new_values(merged: pd.DataFrame, old: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return a mask of the merged rows whose station, time and values are not together in `old`.

    Only the numeric columns among `names` are compared.
    """
    key = [name for name in ("station", "valid_time") if name in merged and name in old]
    numeric = [name for name in names if name not in merged or not is_categorical(merged[name])]
    numeric = [name for name in numeric if name not in ROLES]

    def hash_values(table: pd.DataFrame) -> pd.Index:
        """Combine each row's key and values into one 64-bit hash."""
        hashes = hash_rows(table, key).to_numpy(np.uint64)
        for name in numeric:
            # The multiplier is a large odd constant. A column that is absent counts as all NaN.
            hashes = hashes * HASH_MULTIPLIER + pd.util.hash_array(numbers_or_missing(table, name))
        return pd.Index(hashes)

    return ~hash_values(merged).isin(hash_values(old))


def _warn_about_absent_columns(
    model: ModelBase, old: pd.DataFrame, new: pd.DataFrame, added_rows: int
) -> None:
    """Warn if the new table lacks a predictor, unless `added_rows` is 0.

    Rows that only repeat old ones need no warning, because they keep their old values.
    """
    # `source_column` turns the name of an ensemble member, such as `t2m[3]`, into `t2m`.
    needed = dict.fromkeys(map(source_column, predictor_columns(model, old)))
    given = list(map(source_column, new.columns))
    if absent := [name for name in needed if not find_column(given, name)]:
        warn(
            f"The table has no {format_list(f'`{name}`' for name in absent)}, which the model "
            "uses. Give those rows again with all their columns.",
            rows=added_rows,
            code="absent_predictor",
            columns=absent,
        )


def _warn_about_renamed_response(response: str, old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Warn if the new table lacks the response, but has a numeric column that the history lacks.

    Forecasts often arrive before their observations, so an absent response alone is no fault.
    """
    if response in new or not len(old):
        return
    numeric = new.select_dtypes("number").columns
    unknown = [name for name in numeric if name not in ROLES and not find_column(old.columns, name)]
    if unknown:
        warn(
            f"The table has no `{response}`, so it adds no observations, but it has columns that "
            f"the model has not seen: {format_list(unknown)}. If one of them holds the "
            f"observations, rename it to `{response}` and update again.",
            code="absent_response",
            columns=[response, *unknown],
        )


def may_hold_gross_errors(model: ModelBase, table: pd.DataFrame, schema: Schema) -> bool:
    """Return whether `check_new_observations` has anything to do for a table to predict.

    That is so if the model wants gross errors found, and an observation lies more than half the
    width of the training range outside that range.
    """
    policy = gross_error_policy(model)
    is_wanted = policy == "omit" or (policy == "warn" and "gross_error" not in disabled_codes())
    if not is_wanted or schema.response not in schema.ranges:
        return False
    low, high = schema.ranges[schema.response]
    distances = np.abs(numbers_or_missing(table, schema.response) - (low + high) / 2)
    return bool((distances > high - low).any())


def check_new_observations(
    model: ModelBase, history: pd.DataFrame, table: pd.DataFrame
) -> pd.DataFrame:
    """Warn about gross errors among the observations of a table to predict, or omit them.

    They are detected in the table and the history together, as they would be in training.

    Returns:
        The table, with those observations set to missing if the model omits gross errors.
    """
    response = model.response_column
    both = pd.concat([table, history], ignore_index=True)
    # `_key_columns.by` has the `by` columns of the model and of any models inside it.
    is_gross_error = find_gross_error_rows(both, response, model._key_columns.by)[: len(table)]
    if gross_error_policy(model) == "omit":
        table, findings = omit_observations(model, table, is_gross_error)
        for finding in findings:
            warn(finding.message, code=finding.code, columns=finding.columns)
    elif is_gross_error.any():
        warn(
            f"The model learns from `{response}`, which looks like a gross error "
            f"{describe_rows(table.index, is_gross_error)}. Correct it, or fit with "
            '`gross_errors="omit"`.',
            code="gross_error",
            columns=[response],
        )
    return table
