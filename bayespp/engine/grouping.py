"""One fit for each group of `by`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayespp.engine.checkpoint import Checkpoint
from bayespp.engine.context import Context
from bayespp.engine.conversion import merged_ranges
from bayespp.engine.description import Description
from bayespp.engine.fit import Fit
from bayespp.engine.fitting import ArchiveTask, FitTask, TableTask
from bayespp.engine.grouped_fit import GroupedFit
from bayespp.engine.groups import Groups, Key, Sharing, groups_a_task, task_batches
from bayespp.engine.running import run_tasks
from bayespp.errors import DataError, format_list
from bayespp.io.tables.archive import Selection
from bayespp.table.columns import group_rows, natural_order
from bayespp.table.units import same_unit

NO_ROWS = "The training table has no rows. Check how it was selected."


def fit_groups(model: Description[Fit], table: pd.DataFrame, context: Context) -> GroupedFit:
    by = model._grouping(table)
    split = group_rows(table, by)
    keys = list(split)
    rows = list(split.values())
    sharing = Sharing.of(model, table, by, len(keys), context)

    def task(batch: np.ndarray) -> FitTask:
        groups = Groups.of(table, [rows[group] for group in batch])
        return TableTask(model, sharing.inside, by, tuple(keys[group] for group in batch), groups)

    return _run(model, [partial(task, batch) for batch in task_batches(model, rows)], sharing.here)


def fit_partitions(
    model: Description[Fit], selections: Sequence[Selection], context: Context
) -> GroupedFit:
    """From the files of an archive, of which only a few are in memory at a time."""
    inside = context._for_groups(tuple(model.by or ()), shared_inside=False)
    return _run(model, [partial(ArchiveTask, model, inside, own) for own in selections], context)


def _run(
    model: Description[Fit], makers: Sequence[Callable[[], FitTask]], context: Context
) -> GroupedFit:
    store = None if context.checkpoint is None else Checkpoint(context.checkpoint, model)
    threads = groups_a_task(model) > 1  # the other methods use the cores within each fit
    parts = run_tasks(makers, "Fitting groups", context.client, threads, store)
    if not parts:
        raise DataError(NO_ROWS)
    fit = _joined(parts)
    if not fit._each():
        raise DataError(f"No group could be fitted. {fit._describe(fit.keys[0])}: {fit.fits[0]}")
    return fit


def _joined(parts: Sequence[GroupedFit]) -> GroupedFit:
    """The groups in their natural order, whatever the order of the tasks."""
    by = max((part.by for part in parts), key=len)
    fits: dict[Key, Fit | str] = {}
    for part in parts:
        for own, fit in zip(part.keys, part.fits, strict=True):
            values = dict(zip(part.by, own, strict=True))
            key = tuple(values.get(name, "") for name in by)
            if key in fits:
                raise DataError(
                    f"The group {format_list(key)} lies in several folders, under other spellings. "
                    "Merge them, or read the archive whole with `bayespp.read`."
                )
            fits[key] = fit
    models = [part.model for part in parts if part._each()] or [parts[0].model]
    _check_units(models)
    keys = tuple(sorted(fits, key=lambda key: [(bool(text), natural_order(text)) for text in key]))
    unfitted = [part.unfitted for part in parts if part.unfitted is not None]
    rows = pd.concat(unfitted, ignore_index=True) if unfitted else None
    return GroupedFit(models[0], by, keys, tuple(fits[key] for key in keys), rows)._with_ranges(
        merged_ranges([part._ranges for part in parts])
    )


def _check_units(models: Sequence[Description]) -> None:
    """Each part of an archive was fitted in the units of its own files."""
    first: dict[str, str] = {}
    for model in models:
        for name, unit in (model.column_units or {}).items():
            if not same_unit(first.setdefault(name, unit), unit):
                raise DataError(
                    f"`{name}` is in {first[name]} in some files and in {unit} in others. Say in "
                    "`column_units` which the model should take."
                )
