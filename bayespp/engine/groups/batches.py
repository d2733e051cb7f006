"""Collect the groups of a table into batches, each of which becomes one task.

A table is a DataFrame of weather forecasts and observations. A statistical model's option `by`
names columns of it, such as `station`. The rows that share their values in those columns form a
group, and the model is fitted to each group separately. The regressions `EMOS` and `SlidingWindow`
can fit a batch of many small groups in a single call of compiled code, which is much faster than
fitting them one at a time. A task is a unit of work for a thread or a Dask worker.

A `Fit` is a fitted model, and a `Distribution` has one predictive distribution per row. A model is
*nested* in another if that one contains it, for example to remove the recent bias of its forecasts.
A `Context` has the settings of one call to fit or predict, such as the Dask client.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import concatenate_ranges, split_by_total, starts_from_lengths
from bayespp.engine.base import ModelBase
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.forecast.distribution import Distribution
from bayespp.inference.likelihood.solver import BATCH_ROWS
from bayespp.table.columns import find_column
from bayespp.table.labels import group_rows

# A group's value in each `by` column, as text. This type also annotates the names of those columns.
GroupKey = tuple[str, ...]


class GroupBatch(NamedTuple):
    """The rows of several groups, stored one group after another."""

    table: pd.DataFrame
    lengths: np.ndarray  # This is the number of rows of each group, of shape (groups,).

    @classmethod
    def from_positions(cls, table: pd.DataFrame, rows: Sequence[np.ndarray]) -> "GroupBatch":
        """Copy groups out of a table, given the row positions of each."""
        positions = np.concatenate(rows)
        if (np.diff(positions) == 1).all():  # A slice is much faster to copy.
            selected = table.iloc[positions[0] : positions[-1] + 1].copy()
        else:
            selected = table.take(positions)
        return cls(selected, np.array([len(group) for group in rows]))

    @property
    def codes(self) -> np.ndarray:
        """The index of each row's group within the batch, counted from 0."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def select(self, groups: Sequence[int]) -> "GroupBatch":
        """Return a batch of the groups with the given indices."""
        lengths = self.lengths[list(groups)]
        starts = starts_from_lengths(self.lengths)[list(groups)]
        return GroupBatch(self.table.take(concatenate_ranges(starts, lengths)), lengths)


class Batched(ABC):
    """A model that can work on many groups at once, with the same results as for one at a time.

    A subclass also sets `_requirements.groups_per_task` to the largest number of groups that a
    batch should have.
    """

    @abstractmethod
    def _fit_batch(self, batch: GroupBatch) -> Sequence[Fit] | None:
        """Return a `Fit` for each group, or None if these groups must be fitted one by one."""

    @abstractmethod
    def _predict_batch(self, fits: Sequence[Fit], batch: GroupBatch) -> Distribution | None:
        """Return the distributions of all rows, or None if the groups must be predicted singly."""


def split_into_batches(model: ModelBase, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the indices of the groups in each batch, given the row positions of each group.

    A batch has about `BATCH_ROWS` rows. Each group is counted as having at least `min_length` rows,
    so that a batch has no more groups than the model's `groups_per_task`.
    """
    lengths = np.array([len(group) for group in rows], dtype=int)
    min_length = BATCH_ROWS // model._requirements.groups_per_task
    # This splits the groups' indices into consecutive ranges of about `BATCH_ROWS` rows each.
    return split_by_total(np.maximum(lengths, min_length), BATCH_ROWS)


class NestedContexts(NamedTuple):
    """The contexts for a model that is fitted by group, and for the models nested in it.

    Attributes:
        outer: the context in which the tasks for the model's own groups are run.
        inner: the context for the work within one of those groups.
    """

    outer: Context
    inner: Context


def assign_resources(
    model: ModelBase, table: pd.DataFrame, by: GroupKey, group_count: int, context: Context
) -> NestedContexts:
    """Give the Dask client and the checkpoint to either this model's groups or nested ones.

    The resources are the two attributes `client` and `checkpoint` of `context`. The checkpoint is a
    folder that stores the results of finished tasks. A model that is nested in this one may split
    each of its (outer) groups into inner groups by its own `by`, and only one of the two models can
    use the resources. The inner groups get them if an outer group contains, on average, more inner
    groups than there are outer groups, because there are then more tasks to distribute. `by` names
    the columns that define the `group_count` outer groups.
    """
    # `model.children` are the models that are nested directly in `model`. The `_key_columns.by` of
    # each lists its own `by` columns and those of all the models that are nested in it.
    inner_by = [name for child in model.children for name in child._key_columns.by]
    # `find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
    inner_by = [name for name in inner_by if name not in by and find_column(table.columns, name)]
    has_resources = context.client is not None or context.checkpoint is not None
    if has_resources and inner_by and len(group_rows(table, [*by, *inner_by])) > group_count**2:
        # `_for_groups` gives the context inside one group, with or without those two resources.
        return NestedContexts(Context(), context._for_groups(by, keep_resources=True))
    return NestedContexts(context, context._for_groups(by, keep_resources=False))
