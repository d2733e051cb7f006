"""Fit a model to one group of rows, and record in the fit what it was trained on.

A model describes a statistical method, and a fit is the result of its method `fit_table`. A group
is the rows of the training table that share their values in the model's `by` columns, or the whole
table if there are none. The response is the observed column. A model that learns over time keeps
its training rows in a `History`, and its `_requirements` say so. A model's `children` are the other
models that it holds. A `Context` carries the settings of the user's call.

`add_member_statistics` adds the mean and the spread of an ensemble as columns. `omit_zero_weights`
makes the observation missing in the rows whose case weight is 0.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.base import ModelBase
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import SpecError
from bayespp.table.columns import numbers_or_missing
from bayespp.table.history import History
from bayespp.table.rows import reorder_rows, standard_order
from bayespp.table.times import to_seconds


def fit_single_group(model: ModelBase[Fit], table: pd.DataFrame, context: Context) -> Fit:
    """Sort one group's rows and call the method's `fit_table`.

    The rows are sorted by station and time. A model that holds other models gets them unsorted, and
    each of those sorts them itself. Raise an error if `fit_table` returns no fit of this model.
    """
    counted = omit_zero_weights(model, table)
    order = np.arange(len(table)) if model.children else standard_order(counted)
    table = add_member_statistics(model, reorder_rows(table, order))
    counted = omit_zero_weights(model, table)  # The history keeps the omitted observations.
    is_observed = has_observation(model, counted)
    # `given_order` holds the position that each row had before sorting.
    fit = model.fit_table(counted.copy(deep=False), replace(context, given_order=order))
    if not isinstance(fit, Fit) or type(fit.model) is not type(model):
        raise SpecError(
            f"`fit_table` of {type(model).__name__} must return a subclass of `bayespp.Fit` whose "
            f"`model` is that model, not {repr(fit)[:100]}."
        )
    record_training([fit], table, np.array([len(table)]), is_observed)
    return fit


def has_observation(model: ModelBase, table: pd.DataFrame) -> np.ndarray:
    """Return a mask of the rows with an observation. It is all false without a response column."""
    return ~np.isnan(numbers_or_missing(table, model.response_column))


def observation_times(table: pd.DataFrame, is_observed: np.ndarray) -> np.ndarray:
    """Return the valid times of the observed rows in seconds since 1970, and NaN for the others."""
    valid = to_seconds(table["valid_time"]) if "valid_time" in table else np.nan
    return np.where(is_observed, valid, np.nan)


def record_training(
    fits: Sequence[Fit], table: pd.DataFrame, lengths: np.ndarray, is_observed: np.ndarray
) -> None:
    """Store each new fit's row counts, last observation time and, if it keeps one, history.

    The rows of the fits follow one another in `table`, and `lengths` gives their numbers.
    """
    model = fits[0].model
    starts = starts_from_lengths(lengths)
    last_times = np.fmax.reduceat(observation_times(table, is_observed), starts).tolist()
    observed_counts = np.add.reduceat(is_observed.astype(int), starts).tolist()
    shared = None
    if model._requirements.keeps_history:
        shared = History.from_table(table, model.response_column, model._key_columns.by)
    groups = zip(fits, starts.tolist(), lengths.tolist(), observed_counts, last_times, strict=True)
    for fit, start, length, observed, last_time in groups:
        # All the fits refer to one history, and each owns a range of its rows.
        history = None if shared is None else shared._replace(start=start, stop=start + length)
        fit._set_training_facts(observed, length - observed, last_time, history)
