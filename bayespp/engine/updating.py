"""Add forecasts and observations to the training rows of a fitted model, and check them.

The statistical models `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and any model that contains
one of them, store their training rows, which are called the *history*. The method `update` of the
fitted model adds forecasts and observations to them, and fits the model again. The result does not
depend on how the data is divided among updates, or on their order, except that a value which is
given again replaces the earlier one. An observation whose forecasts have not arrived is therefore
stored too, and is called *unmatched*. `HeldData` holds the history, the unmatched observations and
the schema.

A table is a pandas DataFrame with one row per weather forecast. `ROLES` lists the names of the
columns that identify a forecast: `station`, `init_time`, `valid_time`, `lead_hours`, `model` (the
weather model) and `member` (of an ensemble). The DataFrames here already use these names. The
response is the observed column, and a `Schema` records the types and training ranges of the
columns. The *key* of an observation is its values in the columns that identify it, usually the
station and the valid time. `layout`, an `ObservationLayout`, names those columns. Its method `join`
copies observations into the rows with the same key, and `latest` concatenates tables of
observations and takes the last value for each key.

A forecast row has a longer key, which consists of its `ROLES` columns and its `by` columns. The
latter, which `schema.by` lists, divide the rows into groups that are fitted separately.
`replace_rows` matches old and new forecast rows by this longer key.

`warn` issues a warning unless its count of `rows` is 0. Its `code` is a short name by which the
user can turn the warning off. `find_column` looks up a name regardless of case and spacing, and
gives None if it is absent.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, ModelType
from bayespp.engine.new_data import HeldData
from bayespp.engine.preparation import cast_columns
from bayespp.engine.training import (
    TrainingSet,
    infer_schema,
    predictor_columns,
    run_training_checks,
)
from bayespp.errors import format_list, warn
from bayespp.io.read import Source
from bayespp.table.columns import find_column, is_categorical, numbers_or_missing
from bayespp.table.members import source_column
from bayespp.table.merging import replace_rows, with_names_of
from bayespp.table.observations import NO_OBSERVATION, ObservationLayout
from bayespp.table.roles import ROLES
from bayespp.table.rows import (
    HASH_MULTIPLIER,
    describe_first_row,
    drop_duplicate_forecasts,
    hash_rows,
)
from bayespp.table.time_steps import warn_about_time_steps

# The interval between the forecasts' valid times is judged from the rows within this time of the
# added observations.
_MARGIN = pd.Timedelta(days=7)


def add_new_data(
    model: ModelBase,
    held: HeldData,
    table: pd.DataFrame | None,
    observation_sources: Sequence[Source],
    withdrawn: Source | None,
) -> HeldData:
    """Return the history and the unmatched observations after an update.

    Args:
        model: the statistical model that is being updated.
        held: the history, unmatched observations and schema before the update.
        table: the forecast rows, observations, or both, that are to be added.
        observation_sources: tables or files of observations, which are added after `table`, in
            order.
        withdrawn: a table or file with the keys of observations to remove, which is done last.
    """
    old, schema = held.history, held.schema
    table = old[:0] if table is None else with_names_of(table, old)
    layout = held.layout(table)
    # Split off the rows that have only an observation. Then drop any column of the forecast rows
    # that may be the response under another name, and make sure that those rows have the columns,
    # such as `station`, that identify a row of the history.
    forecasts, observations_in_table = held.separate(table, layout)
    forecasts = held.identify_forecasts(held.drop_renamed_response(forecasts))
    forecasts = drop_duplicate_forecasts(forecasts, schema.by)
    # Rows are in conflict if they should share an observation but have different values for it.
    held.warn_about_conflicts(forecasts, layout)
    from_sources = [held.prepare_observations(source, layout) for source in observation_sources]
    observations = layout.latest([observations_in_table, *from_sources])

    history = replace_rows(old, forecasts, schema.response, schema.by) if len(forecasts) else old
    _warn_about_absent_columns(model, old, forecasts, added_rows=len(history) - len(old))
    _check_time_steps(history, observations, layout, schema.response_unit)
    # The observations are copied into the history in the order in which they were supplied.
    # `shared_observations` gives those in the added forecast rows, if the rows with one key agree.
    history = layout.join(history, held.unmatched, overwrite=False)
    history = layout.join(history, layout.shared_observations(forecasts))
    history = layout.join(history, observations)
    history = _fill_from_rows_with_same_key(history, layout)
    _warn_about_unmatched(history, observations, layout)
    unmatched = layout.latest([held.unmatched, observations])
    unmatched = unmatched[~layout.is_matched(history, unmatched)]

    updated = HeldData(history.reset_index(drop=True), unmatched, schema)
    if withdrawn is None:
        return updated
    keys = updated.prepare_observations(withdrawn, layout, has_values=False)
    return _withdraw_observations(updated, keys, layout)


def _check_time_steps(
    history: pd.DataFrame, observations: pd.DataFrame, layout: ObservationLayout, unit: str | None
) -> None:
    """Warn if added observations may be sums over another length of time than the forecasts.

    This is judged from the intervals between their valid times. Observations that replace one in
    the history are left out, because their times are irregular. `unit` is the unit of the response.
    """
    if not len(observations) or layout.response not in observations:
        return
    observed = history[~np.isnan(numbers_or_missing(history, layout.response))]
    if len(new := observations[~layout.is_matched(observed, observations)]):
        times = new["valid_time"]
        is_near = history["valid_time"].between(times.min() - _MARGIN, times.max() + _MARGIN)
        warn_about_time_steps(history[is_near], new, layout.response, unit)


def _fill_from_rows_with_same_key(history: pd.DataFrame, layout: ObservationLayout) -> pd.DataFrame:
    """Give each row without an observation the one that other rows with its key have."""
    if "valid_time" not in history:
        return history
    is_unobserved = np.isnan(numbers_or_missing(history, layout.response))
    times = history["valid_time"]
    observations = layout.shared_observations(
        history[times.isin(times[is_unobserved].unique())], with_weights=True
    )
    return layout.join(history, observations, overwrite=False, rows=is_unobserved)


def _warn_about_unmatched(
    history: pd.DataFrame, observations: pd.DataFrame, layout: ObservationLayout
) -> None:
    """Warn about added observations that match no forecast row, in case their keys are wrong."""
    is_unmatched = ~layout.is_matched(history, observations)
    if is_unmatched.any():
        key = [name for name in layout.key if name in observations]
        warn(
            "These observations match no forecast that the model holds. They are kept, and will be "
            "used if such a forecast arrives. The first has "
            f"{describe_first_row(observations, is_unmatched, key)}. If they should have matched, "
            "check their stations and their time zone.",
            rows=int(is_unmatched.sum()),
            code="unmatched_observations",
            columns=[layout.response],
        )


def _withdraw_observations(
    held: HeldData, keys: pd.DataFrame, layout: ObservationLayout
) -> HeldData:
    """Remove the observations with the given keys, and warn about keys that `held` lacks."""
    history, unmatched = held.history, held.unmatched
    is_found = layout.is_matched(history, keys) | layout.is_matched(unmatched, keys)
    if not is_found.all():
        warn(
            "These observations could not be withdrawn, because the model does not hold them. The "
            f"first has {describe_first_row(keys, ~is_found, list(keys.columns))}. Check their "
            "stations and their time zone.",
            rows=int((~is_found).sum()),
            code="unmatched_withdrawal",
        )
    is_withdrawn = layout.match(history, keys) != NO_OBSERVATION
    remaining = np.where(is_withdrawn, np.nan, numbers_or_missing(history, layout.response))
    return HeldData(
        history.assign(**{layout.response: remaining}),
        unmatched[layout.match(unmatched, keys) == NO_OBSERVATION],
        held.schema,
    )


def updated_training_set(
    model: ModelType, held: HeldData, old: pd.DataFrame
) -> TrainingSet[ModelType]:
    """Look for faults, such as outliers, in the rows that differ from the previous history `old`.

    A warning is issued for each such fault. The result holds the model, the table to fit it to, and
    that table's schema.
    """
    table = held.history
    schema = infer_schema(model, table, predictor_columns(model, table), held.schema.column_types)
    # `periods` describes the columns that are statistics over time, such as six-hour sums. If the
    # response holds numbers that stand for categories, `response_meanings` has the description that
    # a NetCDF file gave for each number. Neither can be inferred from the history.
    periods, meanings = held.schema.periods, held.schema.response_meanings
    schema = replace(schema, periods=periods, response_meanings=meanings)
    table = cast_columns(table, schema)
    # Each of the `findings` describes a suspected fault in the data. It has a warning's `message`
    # and `code`, and the `columns` and a mask of the `rows` that are affected.
    training, findings = run_training_checks(TrainingSet(model, table, schema))
    for finding in findings:
        if finding.rows is None:  # It concerns a whole column, so `fit` has already reported it.
            continue
        is_new = finding.rows & _has_new_values(table, old, [schema.response, *finding.columns])
        if is_new.any():
            # This is a phrase that names the row by its values in the `ROLES` columns.
            row = describe_first_row(table, is_new, [name for name in ROLES if name in table])
            example = f" The first new row with this fault has {row}." if row else ""
            warn(
                f"{finding.message} Any index refers to the old and new rows together.{example}",
                code=finding.code,
                columns=finding.columns,
            )
    return training


def _has_new_values(merged: pd.DataFrame, old: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return a mask of the rows of `merged`, the updated history, that match no row of `old`.

    Rows match if they agree in `station`, `valid_time` and the numeric columns among `names`.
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
    """Warn if the forecast rows `new` lack a predictor that the previous history `old` has.

    `added_rows` is the number of rows by which the history grew. If it is 0, there is no warning,
    because rows that only repeat old ones keep their old values.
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
