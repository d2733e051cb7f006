"""Fitting one group, and the tasks that fit several."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.description import Description
from bayespp.engine.fit import Fit
from bayespp.engine.grouped_fit import GroupedFit
from bayespp.engine.groups import Batched, Groups, Key, groups_a_task
from bayespp.engine.preparing import prepare
from bayespp.engine.tasks import Task
from bayespp.engine.training import for_training
from bayespp.errors import DataError, SpecError, format_list
from bayespp.io.storage.records import digest
from bayespp.io.tables.archive import Selection
from bayespp.table.columns import group_rows, numbers_or_missing
from bayespp.table.history import History
from bayespp.table.order import in_order, standard_order
from bayespp.table.times import to_seconds


def fit_alone(model: Description[Fit], table: pd.DataFrame, context: Context) -> Fit:
    """One group's fit. A model with children leaves the sorting to each of them."""
    order = np.arange(len(table)) if model.children else standard_order(table)
    seen = model._with_statistics(in_order(table, order))
    groups = Groups(seen, np.array([len(seen)]))
    observed = observed_rows(model, seen)
    fit = model.fit_table(seen.copy(deep=False), replace(context, given_order=order))
    if not isinstance(fit, Fit) or type(fit.model) is not type(model):
        raise SpecError(
            f"`fit_table` of {type(model).__name__} must return a subclass of `bayespp.Fit` whose "
            f"`model` is that model, not {repr(fit)[:100]}."
        )
    return _completed([fit], groups, observed)[0]


def _fit_together(model: Description[Fit], groups: Groups, by: Key) -> Sequence[Fit] | None:
    if not isinstance(model, Batched) or groups_a_task(model) == 1:
        return None
    groups = groups.reordered(standard_order(groups.table, groups.codes, by))
    groups = groups._replace(table=model._with_statistics(groups.table))
    observed = observed_rows(model, groups.table)
    fits = model._fit_together(groups)
    return None if fits is None else _completed(fits, groups, observed)


def observed_rows(model: Description, table: pd.DataFrame) -> np.ndarray:
    """Whether each row has an observation. A method that needs the column says so itself."""
    return ~np.isnan(numbers_or_missing(table, model.response_column))


def observed_seconds(table: pd.DataFrame, observed: np.ndarray) -> np.ndarray:
    """The valid times of the `observed` rows, and NaN for the others."""
    valid = to_seconds(table["valid_time"]) if "valid_time" in table else np.nan
    return np.where(observed, valid, np.nan)


def _completed(fits: Sequence[Fit], groups: Groups, observed: np.ndarray) -> list[Fit]:
    table = groups.table
    last = np.fmax.reduceat(observed_seconds(table, observed), groups.starts).tolist()
    used = groups.totals(observed)
    starts = groups.starts.tolist()
    lengths = groups.lengths.tolist()
    kept = table.reset_index(drop=True) if fits[0].model.learns_over_time else None
    for at, fit in enumerate(fits):
        history = None if kept is None else History(kept, starts[at], starts[at] + lengths[at])
        fit._complete(used[at], lengths[at] - used[at], last[at], history)
    return list(fits)


@dataclass(frozen=True)
class FitTask(Task[GroupedFit]):
    """Its results are parts of the whole fit, each with some of the groups."""

    model: Description[Fit]
    context: Context

    def sources(self) -> dict[str, str]:
        return self.model._sources()

    @abstractmethod
    def fingerprint(self) -> bytes:
        """A hash of its data."""


@dataclass(frozen=True)
class TableTask(FitTask):
    by: Key
    keys: tuple[Key, ...]
    groups: Groups

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, groups: Sequence[int]) -> Self:
        keys = tuple(self.keys[group] for group in groups)
        return replace(self, keys=keys, groups=self.groups.select(groups))

    def run(self) -> list[GroupedFit]:
        if not all(map(all, self.keys)):
            raise DataError(
                f"A value of {format_list(self.by)} is missing. Fill it in or drop those rows."
            )
        fits: Sequence[Fit] | None
        if len(self) == 1:
            fits = [fit_alone(self.model, self.groups.table, self.context)]
        elif (fits := _fit_together(self.model, self.groups, self.by)) is None:
            return self.one_by_one()
        return [GroupedFit(self.model, self.by, self.keys, tuple(fits))]

    def failed(self, reason: str) -> list[GroupedFit]:
        rows = self.groups.table.reset_index(drop=True) if self.model.learns_over_time else None
        return [GroupedFit(self.model, self.by, self.keys, (reason,), rows)]

    def fingerprint(self) -> bytes:
        table = self.groups.table
        columns = tuple(f"{name}: {dtype}" for name, dtype in table.dtypes.items())
        rows = pd.util.hash_pandas_object(table, index=False).to_numpy()
        return digest((self.by, self.keys, columns, rows))


@dataclass(frozen=True)
class ArchiveTask(FitTask):
    """It reads its files where it runs. Each of its partitions holds whole groups."""

    selection: Selection

    def __len__(self) -> int:
        return len(self.selection.keys)

    def select(self, groups: Sequence[int]) -> Self:
        return replace(self, selection=self.selection.select(groups))

    def run(self) -> list[GroupedFit]:
        prepared = prepare(self.selection.read(), self.model)
        if not len(prepared.table):
            return []
        model, table, ranges = for_training(self.model, prepared)
        by = model._grouping(table)
        rows = group_rows(table, by)
        groups = Groups.of(table, list(rows.values()))
        parts = TableTask(model, self.context, by, tuple(rows), groups).isolated()
        return [part._with_ranges(ranges) for part in parts]

    def failed(self, reason: str) -> list[GroupedFit]:
        by = tuple(self.model.by or ())
        key = tuple(self.selection.keys[0].get(name, "") for name in by)
        return [GroupedFit(self.model, by, (key,), (reason,))]

    def fingerprint(self) -> bytes:
        return self.selection.fingerprint()
