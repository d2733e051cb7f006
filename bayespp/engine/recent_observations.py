"""Let a fitted model use newly arrived observations in one prediction, without fitting it again.

This module serves the statistical models `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and any
model that contains one of them. Once fitted, such a model stores its training table, which is
called its *history*, and also learns from any observations in the table that it is asked to
predict. But one observation applies to every weather-model run and lead time with its station and
valid time, and most of those rows are in the history, not in the table. This module therefore finds
the rows of the history whose observation has just arrived or has changed, and appends them to the
table. The model, and any models that it is built from, then learn from the appended rows as from
any other row. The forecasts for those rows are discarded.

A table is a pandas DataFrame with one row per weather forecast. The columns that identify a
forecast already have the names in `ROLES`: `station`, `init_time`, `valid_time`, `lead_hours`,
`model` and `member`. The response is the column of observations.

The argument `held` is the data that is stored in the fitted model. It has the `history`, the
`unmatched` observations whose forecasts have not arrived, and the `schema`, which records the names
and training ranges of the columns. `held.by` names any further columns that divide the rows into
separately fitted groups. `hash_rows` gives rows the same integer if they agree in given columns.
`held.layout(table)` returns an `ObservationLayout`, which names the columns that identify an
observation and those that hold its values.

A *gross error* is an implausible observation. `gross_error_policy` returns what a model does with
such observations: "warn" about them, "omit" them, or "keep" them silently. The user chooses this
with the model's option `gross_errors`. Each kind of warning has a name, its `code`, and
`disabled_codes` returns the names of those that the user has turned off.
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
from bayespp.table.schema import Schema, response_coding

# The name of a boolean column that marks the rows which were appended from the history.
FROM_HISTORY = "_is_from_history"
# These two of the data checks in `CHECKS` find a sensor that repeats one value, and observations
# whose times are wrong by some hours or a day. Each is named by the `code` of its warning.
_SENSOR_CHECKS = frozenset({"stuck_sensor", "shifted_observations"})


def share_observations(
    model: ModelBase, held: HeldData, table: pd.DataFrame, observation_sources: Sequence[Source]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Copy observations between a table to predict and the history, where station and time agree.

    The table also receives the observations in `held.unmatched` and `observation_sources`. The
    stored history itself is not modified.

    Args:
        model: the statistical model.
        held: the data that is stored in the fitted model.
        table: the rows to predict.
        observation_sources: further tables or files of observations, whose values replace those in
            the table and the history.

    Returns:
        The table with its observations, and the other rows of the history whose observation has
        changed, with the new values.
    """
    history = held.history
    if not observation_sources and not _has_common_observations(held, table):
        return table, history[:0]
    table = with_names_of(table, history)
    # `layout.key` lists the columns that identify an observation, and `layout.value_columns` the
    # response and any case weights. `shared_observations` extracts a table's observations, except
    # those on which its rows disagree. `latest` concatenates such tables and keeps the last value
    # of each observation, and `join` copies observations into the matching rows of a table.
    layout = held.layout(table)
    # Rows are in conflict if they should share an observation but have different values for it.
    held.warn_about_conflicts(table, layout)
    from_sources = layout.latest(
        [held.prepare_observations(source, layout) for source in observation_sources]
    )
    arrived = layout.latest([layout.shared_observations(table), from_sources])

    # Only the rows of the history at these times can give or receive an observation.
    times = pd.concat([rows["valid_time"] for rows in (table, arrived) if len(rows.columns)])
    before = history[history["valid_time"].isin(times.unique())]
    after = layout.join(before, arrived)
    if _can_match(table, held, layout):
        available = [held.unmatched, layout.shared_observations(before, with_weights=True), arrived]
        is_unobserved = np.isnan(numbers_or_missing(table, layout.response))
        table = layout.join(table, layout.latest(available), overwrite=False, rows=is_unobserved)
        table = layout.join(table, from_sources)
        _warn_about_unused(from_sources, table, held, layout)

    has_changed = np.zeros(len(before), dtype=bool)
    for name in layout.value_columns:
        old, new = numbers_or_missing(before, name), numbers_or_missing(after, name)
        has_changed |= (old != new) & ~np.isnan(new)
    return table, _rows_to_append(model, after[has_changed], table, held)


def _warn_about_unused(
    observations: pd.DataFrame, table: pd.DataFrame, held: HeldData, layout: ObservationLayout
) -> None:
    """Warn about separate observations that could inform the forecasts, but match no forecast row.

    Those are the observations between the last one of the history and the table's latest run.
    """
    history = held.history
    if not len(observations) or "init_time" not in table or not layout.identifies(table):
        return
    is_observed = ~np.isnan(numbers_or_missing(history, layout.response))
    last_observed = history["valid_time"][is_observed].max()
    times = observations["valid_time"]
    recent = observations[~(times <= last_observed) & (times <= table["init_time"].max())]
    is_unused = ~(layout.is_matched(history, recent) | layout.is_matched(table, recent))
    warn(  # No warning is issued if the count of rows is 0.
        "These observations are not used, because no forecast in the model or in the table has "
        "their station and valid time. Check their stations and their time zone, and add any "
        "missing runs to the table or with `update`.",
        rows=int(is_unused.sum()),
        code="unmatched_observations",
        columns=[layout.response],
    )


def _has_common_observations(held: HeldData, table: pd.DataFrame) -> bool:
    """Return whether an observation could pass to or from any row of a table to predict.

    This compares only the times, so it is fast. The answer is usually no, because the rows to
    predict are later than all observations.
    """
    if "valid_time" not in table or "valid_time" not in held.history:
        return False
    response, times = held.schema.response, table["valid_time"]
    is_observed = ~np.isnan(numbers_or_missing(table, response))
    observed_times = times[is_observed].unique()
    history_times = held.history["valid_time"]
    is_observed_in_history = ~np.isnan(numbers_or_missing(held.history, response))
    available_times = [times[is_observed], history_times[is_observed_in_history]]
    available_times += [held.unmatched["valid_time"]] if len(held.unmatched) else []
    unobserved_times = times[~is_observed].unique()
    return bool(history_times.isin(observed_times).any()) or any(
        available.isin(unobserved_times).any() for available in available_times
    )


def _can_match(table: pd.DataFrame, held: HeldData, layout: ObservationLayout) -> bool:
    """Return whether it is certain which observation belongs to each row of a table to predict.

    It is if the table has the columns `layout.key`, which identify an observation. A table with
    neither a station nor a longitude and latitude is taken to be for the history's station, if
    there is only one.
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

    A row is left out if the table already has the same forecast. If the model is fitted separately
    to groups of rows, such as those of each station, a row is also left out if its group does not
    occur in the table.
    """
    if not len(changed):
        return changed
    # Appending rows must not add a column that the table lacks, because that would hide the error
    # if the model needs the column.
    absent = [name for name in (*ROLES, *held.by) if name in changed and name not in table]
    if any(held.history[name].nunique() > 1 for name in absent):
        return changed[:0]
    changed = changed.drop(columns=absent)
    # `forecast_key` returns the columns that identify a forecast in both tables.
    if key := forecast_key(changed, table, held.by):
        changed = changed[~hash_rows(changed, key).isin(hash_rows(table, key))]
    # `group_columns` names the columns that define the groups, and `find_column` returns the
    # table's spelling of a name, or None.
    names = (find_column(table.columns, name) for name in group_columns(model, table))
    by_columns = [name for name in names if name and name in changed]
    return changed[hash_rows(changed, by_columns).isin(hash_rows(table, by_columns))]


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
            combines the rows that forecast the same observation, and `history_rows` add no rows to
            it.
    """
    both = concat_rows([table, history_rows])
    both[FROM_HISTORY] = np.arange(len(both)) >= len(table)
    if not keeps_rows:
        return forecast(both)
    with collect_warnings() as records:
        result = forecast(both)[: len(table)]
    # `_distributions.reasons` has the reason why each row has no forecast, or "" if it has one.
    reasons = pd.Series(result._distributions.reasons)
    missing_counts = reasons[reasons != ""].value_counts()
    missing_records = list(filter(is_missing_forecast_warning, records))
    if sum(record.rows or 0 for record in missing_records) > missing_counts.sum():
        # These warnings count rows of the history too, so they are issued again without those.
        records = [record for record in records if record not in missing_records]
        for reason, count in missing_counts.items():
            warn_missing_forecast(str(reason), rows=count)
    replay_warnings(records)
    return result._with(_labels=table.index)  # `_labels` records the index of the user's table.


def screen_observations(
    model: ModelBase, held: HeldData, table: pd.DataFrame, changed: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Check new observations for gross errors, a stuck sensor and wrong times, using the history.

    Args:
        model: the statistical model.
        held: the data that is stored in the fitted model.
        table: the rows to predict.
        changed: the rows of the history whose observation has just arrived or has changed.

    Returns:
        `table` and `changed`, without their gross errors if the model omits those.
    """
    # `omit_zero_weights` sets the observation to missing in the rows whose case weight is 0.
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
    """Warn if the observations in `new` come from a stuck sensor, or have the wrong times."""
    skip = (CHECKS.keys() - _SENSOR_CHECKS) | disabled_codes()
    if skip >= CHECKS.keys() or not (key := forecast_key(history, new, held.by)):
        return
    both = concat_rows([new, history[~hash_rows(history, key).isin(hash_rows(new, key))]])
    schema = held.schema
    predictors = [name for name in schema.predictors if name in both]
    is_new = np.arange(len(both)) < len(new)
    is_new &= ~np.isnan(numbers_or_missing(both, schema.response))
    # This records the type of the response, such as continuous or categorical, and any categories.
    coding = response_coding(schema)
    # Each problem that a check finds has a message, and may have a mask of the affected `rows`.
    for problem in run_checks(both, schema.response, predictors, schema.by, skip, coding):
        if problem.rows is not None and (problem.rows & is_new).any():
            warn(problem.message, code=problem.code, columns=problem.columns)


def _may_hold_gross_errors(model: ModelBase, table: pd.DataFrame, schema: Schema) -> bool:
    """Return whether a table's observations need to be searched for gross errors.

    That is so if gross errors are to be omitted or warned about, and an observation lies outside
    the training range by more than half the width of that range.
    """
    policy = gross_error_policy(model)
    is_enabled = policy == "omit" or (policy == "warn" and "gross_error" not in disabled_codes())
    # The other types of response are categories and compass directions, which cannot be extreme.
    is_quantity = schema.response_type in ("continuous", "count")
    if not (is_enabled and is_quantity) or schema.response not in schema.ranges:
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
    # `_key_columns.by` has the columns by which the model, or any model that it is built from,
    # divides the rows into separately fitted groups.
    is_gross_error = find_gross_error_rows(both, response, model._key_columns.by)[: len(table)]
    if gross_error_policy(model) == "omit":
        table, problems = omit_observations(model, table, is_gross_error)
        for problem in problems:
            warn(problem.message + remark, code=problem.code, columns=problem.columns)
    elif is_gross_error.any():
        warn(
            f"The model learns from `{response}`, which looks like a gross error "
            f"{describe_rows(table.index, is_gross_error)}. Correct it, or fit with "
            f'`gross_errors="omit"`.{remark}',
            code="gross_error",
            columns=[response],
        )
    return table
