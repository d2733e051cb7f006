"""The groups of a table, and how they are cut into tasks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import ranges, split_by_total, starts_of
from bayespp.engine.context import Context
from bayespp.engine.description import Description
from bayespp.engine.fit import Fit
from bayespp.forecast.distribution import Distribution
from bayespp.inference.likelihood.solver import BATCH_ROWS
from bayespp.table.columns import find_column, group_rows
from bayespp.table.order import in_order

Key = tuple[str, ...]  # a group's value of each `by` column, as text


class Groups(NamedTuple):
    """Some groups' rows, one group after another."""

    table: pd.DataFrame
    lengths: np.ndarray  # (groups,)

    @classmethod
    def of(cls, table: pd.DataFrame, rows: Sequence[np.ndarray]) -> "Groups":
        """From each group's row positions in a table of any order."""
        positions = np.concatenate(rows)
        is_a_run = (np.diff(positions) == 1).all()  # which is far quicker to copy
        own = (
            table.iloc[positions[0] : positions[-1] + 1].copy()
            if is_a_run
            else table.take(positions)
        )
        return cls(own, np.array([len(group) for group in rows]))

    @property
    def starts(self) -> np.ndarray:
        return starts_of(self.lengths)

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def totals(self, mask: np.ndarray) -> list[int]:
        """How many rows of each group a mask selects."""
        return np.add.reduceat(mask.astype(int), self.starts).tolist()

    def select(self, groups: Sequence[int]) -> "Groups":
        lengths = self.lengths[list(groups)]
        return Groups(self.table.take(ranges(self.starts[list(groups)], lengths)), lengths)

    def reordered(self, order: np.ndarray) -> "Groups":
        return Groups(in_order(self.table, order), self.lengths)


class Batched(ABC):
    """A model that can work on many groups at once, with the results of one at a time."""

    @property
    @abstractmethod
    def _groups_a_task(self) -> int: ...

    @abstractmethod
    def _fit_together(self, groups: Groups) -> Sequence[Fit] | None:
        """Each group's fit, or None if these groups must be fitted one by one."""

    @abstractmethod
    def _predict_together(self, fits: Sequence[Fit], groups: Groups) -> Distribution | None:
        """The distributions of all rows, or None if these groups must be predicted one by one."""


def groups_a_task(model: Description) -> int:
    return model._groups_a_task if isinstance(model, Batched) else 1


def task_batches(model: Description, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The numbers of each task's groups."""
    lengths = np.array([len(own) for own in rows], dtype=int)
    return split_by_total(np.maximum(lengths, BATCH_ROWS // groups_a_task(model)), BATCH_ROWS)


class Sharing(NamedTuple):
    """Who gets the client and the checkpoint: one level of groups, or the models within it."""

    here: Context
    inside: Context

    @classmethod
    def of(
        cls, model: Description, table: pd.DataFrame, by: Key, groups: int, context: Context
    ) -> "Sharing":
        """The level with more groups gets them, because it has the finer tasks."""
        inner = [name for child in model.children for name in child._naming.by]
        inner = [name for name in inner if name not in by and find_column(table.columns, name)]
        has_means = context.client is not None or context.checkpoint is not None
        if has_means and inner and len(group_rows(table, [*by, *inner])) > groups**2:
            return cls(Context(), context._for_groups(by, shared_inside=True))
        return cls(context, context._for_groups(by, shared_inside=False))
