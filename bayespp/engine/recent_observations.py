"""Let a model that learns over time use new observations for one prediction, without a refit.

Such a statistical model keeps its training rows as its history, and also learns from any
observations in the table that it is asked to predict. But an observation verifies every run and
lead time with its station and valid time, and most of those rows are in the history, not in the
table. This module therefore finds the rows of the history whose observation is new or has changed,
and appends them to the table. They then pass through all nested models like any other row, and
their forecasts are discarded.

A table is a pandas DataFrame with one row per weather forecast. The tables here are *prepared*,
which means that they use the standard names in `ROLES` for the columns that identify a forecast.
The response is the observed column, and a `Schema` records the training range of each column.
`HeldData` holds the history, and the `unmatched` observations whose forecasts have not arrived. An
`ObservationLayout` says which rows share an observation: those that agree in its `key`. Its method
`join` copies observations into them.

A *gross error* is an implausible observation, and a model's gross error policy says what to do with
such observations: "warn" about them, "omit" them, or "keep" them silently. `disabled_codes` returns
the codes of the warnings that the user has turned off. `hash_rows` gives rows the same integer if
they agree in the named columns.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayespp.checks.runner import CHECKS, find_gross_error_rows, run_checks
from bayespp.engine.base import ModelBase, group_columns
from bayespp.engine.new_data import HeldData
from bayespp.engine.training import gross_error_policy, omit_observations
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import collect_warnings, disabled_codes, replay_warnings, warn
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import is_missing_forecast_warning, warn_missing_forecast
from bayespp.io.read import Source
from bayespp.table.columns import describe_rows, find_column, numbers_or_missing
from bayespp.table.merging import concat_rows, forecast_key, with_names_of
from bayespp.table.observations import ObservationLayout
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows
from bayespp.table.schema import Schema

# The name of a boolean column that marks the rows which were appended from the history.
FROM_HISTORY = "_is_from_history"
# These are the codes of the data checks that look at a station's observations over time.
_SENSOR_CHECKS = frozenset({"stuck_sensor", "shifted_observations"})


def share_observations(
    model: ModelBase, held: HeldData, table: pd.DataFrame, observation_sources: Sequence[Source]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Bring all known observations into a table to predict, and its own into the history.

    Args:
        model: the model that holds the data.
        held: the data that it holds.
        table: the rows to predict.
        observation_sources: further tables or files of observations, which take precedence.

    Returns:
        The table with its observations, and the other rows of the history whose observation has
        changed, with the new values.
    """
    history = held.history
    if not observation_sources and not _has_common_observations(held, table):
        return table, history[:0]
    table = with_names_of(table, history)
    layout = held.layout(table)
    held.warn_about_conflicts(table, layout)
    separate = layout.latest(
        [held.prepare_observations(source, layout) for source in observation_sources]
    )
    arrived = layout.latest([layout.shared_observations(table), separate])

    # Only the rows of the history at these times can give or receive an observation.
    times = pd.concat([rows["valid_time"] for rows in (table, arrived) if len(rows.columns)])
    before = history[history["valid_time"].isin(times.unique())]
    after = layout.join(before, arrived)
    if _can_match(table, held, layout):
        known = [held.unmatched, layout.shared_observations(before, with_weights=True), arrived]
        is_unobserved = np.isnan(numbers_or_missing(table, layout.response))
        table = layout.join(table, layout.latest(known), overwrite=False, rows=is_unobserved)
        table = layout.join(table, separate)

    has_changed = np.zeros(len(before), dtype=bool)
    for name in layout.value_columns:
        old, new = numbers_or_missing(before, name), numbers_or_missing(after, name)
        has_changed |= (old != new) & ~np.isnan(new)
    return table, _rows_to_append(model, after[has_changed], table, held)


def _has_common_observations(held: HeldData, table: pd.DataFrame) -> bool:
    """Return whether an observation could pass to or from any row of a table to predict.

    This compares only the times, so that the usual prediction of later rows costs next to nothing.
    """
    if "valid_time" not in table or "valid_time" not in held.history:
        return False
    response, times = held.schema.response, table["valid_time"]
    is_observed = ~np.isnan(numbers_or_missing(table, response))
    observed_times = times[is_observed].unique()
    history_times = held.history["valid_time"]
    is_observed_in_history = ~np.isnan(numbers_or_missing(held.history, response))
    sources = [times[is_observed], history_times[is_observed_in_history]]
    sources += [held.unmatched["valid_time"]] if len(held.unmatched) else []
    unobserved_times = times[~is_observed].unique()
    return bool(history_times.isin(observed_times).any()) or any(
        source.isin(unobserved_times).any() for source in sources
    )


def _can_match(table: pd.DataFrame, held: HeldData, layout: ObservationLayout) -> bool:
    """Return whether it is certain which observation verifies each row of a table to predict.

    A table without a station or coordinates is for the history's station, if it has only one.
    """
    if "station" in layout.key and "station" not in table and not coordinate_columns(table):
        stations = held.history["station"]
        if stations.nunique() == 1:
            table = table.assign(station=stations.iloc[0])
    return layout.identifies(table)


def _rows_to_append(
    model: ModelBase, changed: pd.DataFrame, table: pd.DataFrame, held: HeldData
) -> pd.DataFrame:
    """Select the changed rows of the history that can affect the forecasts of `table`.

    These are the rows that the table does not repeat, in the groups with separate fits that it has.
    """
    if not len(changed):
        return changed
    # A model may need a column that the table lacks, and must still be able to report that.
    absent = [name for name in (*ROLES, *held.by) if name in changed and name not in table]
    if any(held.history[name].nunique() > 1 for name in absent):
        return changed[:0]
    changed = changed.drop(columns=absent)
    if key := forecast_key(changed, table, held.by):
        changed = changed[~hash_rows(changed, key).isin(hash_rows(table, key))]
    names = (find_column(table.columns, name) for name in group_columns(model, table))
    groups = [name for name in names if name and name in changed]
    return changed[hash_rows(changed, groups).isin(hash_rows(table, groups))]


def forecast_with_history_rows(
    forecast: Callable[[pd.DataFrame], Forecast],
    table: pd.DataFrame,
    history_rows: pd.DataFrame,
    keeps_rows: bool,
) -> Forecast:
    """Forecast a table together with rows of the history, and return the table's forecasts alone.

    Args:
        forecast: the function that forecasts a table.
        table: the rows to predict.
        history_rows: the rows of the history from whose observations the model is to learn.
        keeps_rows: whether the result of `forecast` has one row per row of its table. If not, it
            has one per time that is forecast, which the rows of the history do not change.
    """
    both = concat_rows([table, history_rows])
    both[FROM_HISTORY] = np.arange(len(both)) >= len(table)
    if not keeps_rows:
        return forecast(both)
    with collect_warnings() as records:
        result = forecast(both)[: len(table)]
    # `_distributions.reasons` says why each row has no forecast, and is "" if it has one.
    reasons = pd.Series(result._distributions.reasons)
    missing_counts = reasons[reasons != ""].value_counts()
    missing_records = list(filter(is_missing_forecast_warning, records))
    if sum(record.rows or 0 for record in missing_records) > missing_counts.sum():
        # These warnings count rows of the history too, so they are written again without those.
        records = [record for record in records if record not in missing_records]
        for reason, count in missing_counts.items():
            warn_missing_forecast(str(reason), rows=count)
    replay_warnings(records)
    return result._with(_labels=table.index)  # `_labels` records the index of the user's table.


def screen_observations(
    model: ModelBase, held: HeldData, table: pd.DataFrame, changed: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Check the observations that a model is about to learn from, together with its history.

    Args:
        model: the model that holds the data.
        held: the data that it holds.
        table: the rows to predict.
        changed: the rows of the history that have a new observation.

    Returns:
        `table` and `changed`, without their gross errors if the model omits those.
    """
    table, changed = omit_zero_weights(model, table), omit_zero_weights(model, changed)
    if not len(changed) and np.isnan(numbers_or_missing(table, held.schema.response)).all():
        return table, changed
    history = omit_zero_weights(model, held.history)
    table, changed = (
        _screen_gross_errors(model, history, rows, remark)
        if _may_hold_gross_errors(model, rows, held.schema)
        else rows
        for rows, remark in ((table, ""), (changed, " The index refers to the model's history."))
    )
    _warn_about_faulty_sensors(
        held, history, concat_rows([table, changed]) if len(changed) else table
    )
    return table, changed


def _warn_about_faulty_sensors(held: HeldData, history: pd.DataFrame, new: pd.DataFrame) -> None:
    """Warn if the observations in `new` belong to a stuck sensor, or are shifted in time."""
    skip = (CHECKS.keys() - _SENSOR_CHECKS) | disabled_codes()
    if skip >= CHECKS.keys() or not (key := forecast_key(history, new, held.by)):
        return
    both = concat_rows([new, history[~hash_rows(history, key).isin(hash_rows(new, key))]])
    schema = held.schema
    predictors = [name for name in schema.predictors if name in both]
    is_new = np.arange(len(both)) < len(new)
    is_new &= ~np.isnan(numbers_or_missing(both, schema.response))
    for finding in run_checks(both, schema.response, predictors, schema.by, skip):
        if finding.rows is not None and (finding.rows & is_new).any():
            warn(finding.message, code=finding.code, columns=finding.columns)


def _may_hold_gross_errors(model: ModelBase, table: pd.DataFrame, schema: Schema) -> bool:
    """Return whether a table's observations need to be searched for gross errors.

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


def _screen_gross_errors(
    model: ModelBase, history: pd.DataFrame, table: pd.DataFrame, remark: str
) -> pd.DataFrame:
    """Warn about gross errors among a table's observations, and end the warning with `remark`.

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
            warn(finding.message + remark, code=finding.code, columns=finding.columns)
    elif is_gross_error.any():
        warn(
            f"The model learns from `{response}`, which looks like a gross error "
            f"{describe_rows(table.index, is_gross_error)}. Correct it, or fit with "
            f'`gross_errors="omit"`.{remark}',
            code="gross_error",
            columns=[response],
        )
    return table
