"""Fit a statistical model to one group of rows, and record what it was trained on.

A *model* holds the settings of a statistical method. Its `fit_table` takes a training table (a
DataFrame with one row per forecast) and returns a `Fit`, which is the fitted model. A *group* is
the rows of the training table that share their values in the model's `by` columns, or the whole
table if there are none. The response is the column of observations. A `Context` holds the settings
of the user's call of `model.fit`, such as the Dask client.

`add_member_statistics` adds columns with the mean, standard deviation and extremes of a weather
ensemble's members. `omit_zero_weights` makes the observation missing in the rows that the user has
given the weight 0.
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
    """Sort one group's rows, and pass them to `model.fit_table`.

    The rows are sorted by station and time. They are left unsorted for a model that wraps other
    models (its `children`), because they are sorted when each of those is fitted. It is an error if
    `fit_table` does not return a `Fit` whose `model` has the same class as `model`.
    """
    training_table = omit_zero_weights(model, table)
    order = np.arange(len(table)) if model.children else standard_order(training_table)
    table = add_member_statistics(model, reorder_rows(table, order))
    # `table` still has the observations of weight 0, so that `record_training` can store them.
    training_table = omit_zero_weights(model, table)
    is_observed = has_observation(model, training_table)
    # `given_order` holds the position that each row had before sorting.
    fit = model.fit_table(training_table.copy(deep=False), replace(context, given_order=order))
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
    """Record what each of several `Fit` objects that have just been created was trained on.

    Each one gets its numbers of rows with and without an observation, and the valid time of its
    last observation. If `Fit.update` can add data to it later, as for `Adaptive`, `SlidingWindow`,
    `Blend` and `Auto`, the `Fit` also stores its training rows, as a `History`.

    Args:
        fits: the `Fit` of each group.
        table: the training rows of all the groups, one group after another.
        lengths: the number of rows of each group.
        is_observed: whether each row of `table` has an observation.
    """
    model = fits[0].model
    starts = starts_from_lengths(lengths)
    last_times = np.fmax.reduceat(observation_times(table, is_observed), starts).tolist()
    observed_counts = np.add.reduceat(is_observed.astype(int), starts).tolist()
    all_rows = None
    if model._requirements.keeps_history:
        # `_key_columns.by` lists the columns by which the model, or any model nested in it, divides
        # the rows into separately fitted groups.
        all_rows = History.from_table(table, model.response_column, model._key_columns.by)
        # Models that are nested in one another usually store the same rows. They share one copy.
        for child in fits[0]._child_fits() if len(fits) == 1 else ():
            if child._history is not None and child._history.equals(all_rows):
                all_rows = child._history
    groups = zip(fits, starts.tolist(), lengths.tolist(), observed_counts, last_times, strict=True)
    for fit, start, length, observed, last_time in groups:
        # `all_rows` is the `History` of all groups, and `start` and `stop` select this one's rows.
        history = None if all_rows is None else all_rows._replace(start=start, stop=start + length)
        fit._set_training_facts(observed, length - observed, last_time, history)
