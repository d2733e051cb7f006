"""Fit a model separately to each group of a table, and join the results into one `GroupedFit`.

A table is a DataFrame of weather forecasts and observations. A group is the rows that share their
values in the statistical model's `by` columns, and its key is the tuple of those values as text. A
`GroupedFit` holds, for each key, a fit (the fitted model) or the message of the error that
prevented one.

Each task fits a batch of several groups, and returns a `GroupedFit` for them. Tasks may run in
threads or on Dask. A `Context` carries the Dask client and the checkpoint, a folder that stores the
results of finished tasks so that an interrupted call can resume. The client and the checkpoint
are together called the *resources*.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, group_columns, replace_fields
from bayespp.engine.context import Context
from bayespp.engine.execution.runner import run_tasks
from bayespp.engine.fit import Fit
from bayespp.engine.groups.batches import GroupBatch, GroupKey, assign_resources, split_into_batches
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.groups.tasks import FitTask, PartitionFitTask, TableFitTask
from bayespp.engine.preparation import PreparedTable
from bayespp.engine.response_survey import resolve_response_of_parts
from bayespp.engine.storage.checkpoint import Checkpoint
from bayespp.engine.training import prepare_for_models
from bayespp.errors import DataError, disabled_codes, format_list
from bayespp.io.archive import PartitionBatch
from bayespp.table.labels import group_rows, natural_order
from bayespp.table.merging import concat_rows
from bayespp.table.schema import merge_schemas
from bayespp.table.units import same_unit

NO_ROWS = "The training table has no rows. Check how it was selected."


def fit_groups(model: ModelBase[Fit], table: pd.DataFrame, context: Context) -> GroupedFit:
    """Fit each group of a table that `prepare_for_models` has already converted.

    Such a table has UTC times, NumPy dtypes, and the column names `station`, `init_time`,
    `valid_time`, `lead_hours`, `model` and `member` in place of the user's own names for them.
    """
    # These are the model's `by` columns, and any by which its class always divides the rows. For
    # example, the model class `Blend` is always fitted separately to each `station`.
    by = group_columns(model, table)
    rows_by_key = group_rows(table, by)
    keys, rows = list(rows_by_key), list(rows_by_key.values())
    # A model may contain another model that has its own `by`, and so splits each group further.
    # `contexts.outer` is the context for running these groups, and `contexts.inner` is the one for
    # the fit of each group. Only one of the two gets the client and the checkpoint.
    contexts = assign_resources(model, table, by, len(keys), context)

    def make_task(groups: np.ndarray) -> FitTask:
        """Copy out the rows of the groups with the given numbers, and return their task."""
        batch = GroupBatch.from_positions(table, [rows[group] for group in groups])
        return TableFitTask(model, contexts.inner, by, tuple(keys[i] for i in groups), batch)

    factories = [partial(make_task, groups) for groups in split_into_batches(model, rows)]
    return _run_fit_tasks(model, factories, contexts.outer)


def fit_partitions(
    model: ModelBase[Fit], partitions: Sequence[PartitionBatch], context: Context
) -> GroupedFit:
    """Fit the groups of a partitioned Parquet folder, with only a few in memory at a time.

    A partition is a subfolder such as `station=A`. Each `PartitionBatch` lists the partitions that
    one task reads and fits.
    """

    def read_partition(batch: PartitionBatch, position: int) -> PreparedTable:
        return prepare_for_models(batch.select([position]).read(), model)

    readers = (
        partial(read_partition, batch, i) for batch in partitions for i in range(len(batch.keys))
    )
    # This reads as many partitions as it needs to infer the type of the observed column, such as
    # continuous or categorical, and any categories. It records them in a copy of the model.
    model = resolve_response_of_parts(model, readers)
    # This is the context for the fit of each group, which has neither the client nor the
    # checkpoint.
    inner = context._for_groups(tuple(model.by or ()), keep_resources=False)

    def fit_all(model: ModelBase[Fit]) -> GroupedFit:
        # `disabled_codes` names the warnings that are turned off in this process, so that Dask
        # workers omit them too.
        make_task = partial(PartitionFitTask, model, inner, disabled_codes=disabled_codes())
        return _run_fit_tasks(model, [partial(make_task, batch) for batch in partitions], context)

    fit = fit_all(model)
    # Each task decides from its own rows which predictors are compass directions in degrees.
    # `_directions` names them, and the model's option `column_types` marks each as a "direction".
    # The groups must share one model, so they are fitted again if the tasks disagree.
    directions = {frozenset(group.model._directions) for group in fit._group_fits()}
    if len(directions) == 1:
        return fit
    types = {
        name: column_type
        for group in fit._group_fits()
        for name, column_type in (group.model.column_types or {}).items()
    }
    return fit_all(replace_fields(model, column_types=types))


def _run_fit_tasks(
    model: ModelBase[Fit], factories: Sequence[Callable[[], FitTask]], context: Context
) -> GroupedFit:
    """Create and run the tasks, and join their fits. Raise an error if every group failed.

    Each of the `factories` is a function that creates one task.
    """
    checkpoint = None if context.checkpoint is None else Checkpoint(context.checkpoint, model)
    # `groups_per_task` is the largest number of groups in one task for this type of model. Models
    # for which it is 1 use all cores within each fit, so their tasks do not run in threads.
    use_threads = model._requirements.groups_per_task > 1
    task_fits = run_tasks(factories, "Fitting groups", context.client, use_threads, checkpoint)
    if not task_fits:
        raise DataError(NO_ROWS)
    fit = _join_fits(task_fits)
    if not fit._group_fits():  # This lists only the fits that succeeded.
        first_failure = f"{fit._describe_group(fit.keys[0])}: {fit.fits[0]}"
        raise DataError(f"No group could be fitted. {first_failure}")
    return fit


def _join_fits(task_fits: Sequence[GroupedFit]) -> GroupedFit:
    """Join the tasks' fits, with the groups sorted by key whatever the order of the tasks.

    Raise an error if a group occurs twice, or if the tasks had a column in different units.
    """
    # If a partition could not be read, the `by` of its result may lack some grouping columns.
    by = max((task_fit.by for task_fit in task_fits), key=len)
    fits: dict[GroupKey, Fit | str] = {}
    for task_fit in task_fits:
        for task_key, fit in zip(task_fit.keys, task_fit.fits, strict=True):
            values = dict(zip(task_fit.by, task_key, strict=True))
            key = tuple(values.get(name, "") for name in by)
            if key in fits:
                raise DataError(
                    f"The group {format_list(key)} occurs in several subfolders, whose names are "
                    "spelled differently. Merge them, or read the whole folder with "
                    "`bayespp.read`."
                )
            fits[key] = fit
    fitted = [task_fit for task_fit in task_fits if task_fit._group_fits()] or [task_fits[0]]
    _require_same_units([task_fit.model for task_fit in fitted])
    # Missing values come first, then integers by value, and then other text.
    keys = tuple(sorted(fits, key=lambda key: [(bool(text), natural_order(text)) for text in key]))
    # These are the rows of failed groups. Some models, such as `SlidingWindow`, keep their training
    # rows so that `Fit.update` can add new observations. An update then tries those groups again.
    unfitted = [task_fit.unfitted for task_fit in task_fits if task_fit.unfitted is not None]
    joined = GroupedFit(
        fitted[0].model,
        by,
        keys,
        tuple(fits[key] for key in keys),
        concat_rows(unfitted) if unfitted else None,
    )
    # Only the result of a `PartitionFitTask`, which reads its own files, has a schema. That
    # describes the names, types and units of the columns that it found.
    schemas = [task_fit._schema for task_fit in fitted if task_fit._schema is not None]
    return joined._set_schema(merge_schemas(*schemas) if schemas else None)


def _require_same_units(models: Sequence[ModelBase]) -> None:
    """Raise an error if the partitions of a folder were fitted with a column in different units.

    `models` has one model from each task. Its `column_units` maps columns to the physical units in
    which that task used them.
    """
    first_units: dict[str, str] = {}
    for model in models:
        for name, unit in (model.column_units or {}).items():
            if not same_unit(first_units.setdefault(name, unit), unit):
                raise DataError(
                    f"`{name}` is in {first_units[name]} in some files and in {unit} in others. "
                    "Say in `column_units` which the model should take."
                )
