"""The units of parallel work that fit a statistical model to groups of a table's rows.

A *group* is the rows that share their values in the statistical model's `by` columns, such as
`station`, and its *key* is the tuple of those values as text. Each group gets a separate *fit*,
which is a fitted copy of the model. Each task returns `GroupedFit` objects, which hold a fit or an
error message for each of its groups, and which the caller then joins. If a task fails, the method
`run_isolating_failures` of the base class `Task` splits it with `select` until it has found the
groups that cause the failure, and calls `failure_results` for each.

A `GroupBatch` is a table of consecutive groups, with their numbers of rows (`lengths`) and each
row's group number (`codes`). A `Batched` model can fit up to `groups_per_task` of them in one call.
That number is an attribute of `model._requirements`, in which each model class describes how it
must be fitted. A `Context` carries the Dask client and the checkpoint folder of the user's call to
`model.fit`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from bayespp.engine.base import ModelBase, group_columns, source_hashes
from bayespp.engine.context import Context
from bayespp.engine.execution.tasks import Task
from bayespp.engine.fit import Fit
from bayespp.engine.groupings import with_group_ranges
from bayespp.engine.groups.batches import Batched, GroupBatch, GroupKey
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.single_group import fit_single_group, has_observation, record_training
from bayespp.engine.training import check_training_set, infer_training_set, prepare_for_models
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import DataError, disable_warnings, format_list
from bayespp.io.archive import PartitionBatch
from bayespp.io.storage.records import digest
from bayespp.table.labels import group_rows
from bayespp.table.rows import reorder_rows, standard_order


@dataclass(frozen=True)
class FitTask(Task[GroupedFit]):
    """A task that fits a model to some groups."""

    model: ModelBase[Fit]
    context: Context

    def source_hashes(self) -> dict[str, str]:
        """Return hashes of the model's source code, to detect a worker with other code."""
        return source_hashes(self.model)

    @abstractmethod
    def data_hash(self) -> bytes:
        """Return a hash of the task's data, under which its result is stored on disk."""


@dataclass(frozen=True)
class TableFitTask(FitTask):
    """A task whose rows are in memory.

    The table already has NumPy dtypes and UTC times. The columns that identify a row are already
    named `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member`.
    """

    by: GroupKey  # The columns that define the groups.
    keys: tuple[GroupKey, ...]  # Each group's values in those columns, with "" for a missing one.
    batch: GroupBatch

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, groups: Sequence[int]) -> Self:
        """Return the task for the groups at the given positions."""
        keys = tuple(self.keys[group] for group in groups)
        return replace(self, keys=keys, batch=self.batch.select(groups))

    def run(self) -> list[GroupedFit]:
        """Fit the groups together if the model can, and otherwise one by one."""
        if any("" in key for key in self.keys):
            raise DataError(
                f"A value of {format_list(self.by)} is missing. Fill it in or drop those rows."
            )
        if len(self) == 1:
            fits = [fit_single_group(self.model, self.batch.table, self.context)]
        elif not (fits := self._fit_together()):
            return self.run_one_by_one()
        return [GroupedFit(self.model, self.by, self.keys, tuple(fits))]

    def _fit_together(self) -> list[Fit]:
        """Fit all the groups in one call. Return an empty list if the model cannot do that."""
        model, (table, lengths) = self.model, self.batch
        if not isinstance(model, Batched) or model._requirements.groups_per_task == 1:
            return []
        # Sort by station and time within each group, and add columns with statistics of the weather
        # ensemble, such as its mean. `omit_zero_weights` removes no rows. It sets the observation
        # to missing in the rows to which the user has given the weight 0.
        order = standard_order(omit_zero_weights(model, table), self.batch.codes, self.by)
        table = add_member_statistics(model, reorder_rows(table, order))
        masked_table = omit_zero_weights(model, table)
        is_observed = has_observation(model, masked_table)  # True where it is not missing.
        fits = list(model._fit_batch(GroupBatch(masked_table, lengths)) or ())
        if fits:
            # Store in each fit how many rows it used and left out, and the time of its last
            # observation. A fit that also stores its training rows takes them from `table`, which
            # has all the observations.
            record_training(fits, table, lengths, is_observed)
        return fits

    def failure_results(self, reason: str) -> list[GroupedFit]:
        """Return a `GroupedFit` with the error message `reason` for this task's only group.

        A model with `keeps_history` stores its training rows, so that it can be fitted again when
        more rows arrive. For such a model, the rows of the failed group are stored too.
        """
        keeps_history = self.model._requirements.keeps_history
        rows = self.batch.table.reset_index(drop=True) if keeps_history else None
        return [GroupedFit(self.model, self.by, self.keys, (reason,), rows)]

    def data_hash(self) -> bytes:
        """Return a hash of the groups' keys, and of the table's columns and values."""
        table = self.batch.table
        columns = tuple(f"{name}: {dtype}" for name, dtype in table.dtypes.items())
        rows = pd.util.hash_pandas_object(table, index=False).to_numpy()
        return digest((self.by, self.keys, columns, rows))


@dataclass(frozen=True)
class PartitionFitTask(FitTask):
    """A task that reads its groups from some partitions of a Parquet folder, wherever it runs.

    Each partition is a subfolder such as `station=A`, and holds whole groups. The model must
    already record the type of the response (the observed column), such as continuous or
    categorical, and any categories. All partitions share these, so a task does not infer them.
    """

    partitions: PartitionBatch  # Its `keys` hold one mapping per partition, like {"station": "A"}.
    disabled_codes: frozenset[str]  # The names of the warnings that the caller has turned off.

    def __len__(self) -> int:
        return len(self.partitions.keys)

    def select(self, groups: Sequence[int]) -> Self:
        """Return the task for the partitions at the given positions."""
        return replace(self, partitions=self.partitions.select(groups))

    def run(self) -> list[GroupedFit]:
        """Read the partitions, convert them to the form that `TableFitTask` needs, and fit them."""
        with disable_warnings(self.disabled_codes):
            prepared = prepare_for_models(self.partitions.read(), self.model)
            if not len(prepared.table):
                return []
            # `infer_training_set` uses the table to fill in options of the model: the columns of
            # ensemble members, the physical units, and which predictors are compass directions.
            # `check_training_set` warns about values that are likely to be errors.
            training = infer_training_set(self.model, prepared, infer_response=False)
            model, table, schema = check_training_set(training)
        by = group_columns(model, table)
        # This maps the key of each group to the positions of its rows.
        rows = group_rows(table, by)
        batch = GroupBatch.from_positions(table, list(rows.values()))
        fits = TableFitTask(model, self.context, by, tuple(rows), batch).run_isolating_failures()
        # The schema records the names, types and ranges of the columns of these partitions, and
        # this adds the range of each predictor in each group. The caller merges the schemas of all
        # tasks.
        schema = with_group_ranges(schema, table, fits)
        return [fit._set_schema(schema) for fit in fits]

    def failure_results(self, reason: str) -> list[GroupedFit]:
        """Record why a partition failed, with "" for a `by` column that is not in its path."""
        by = tuple(self.model.by or ())
        key = tuple(self.partitions.keys[0].get(name, "") for name in by)
        return [GroupedFit(self.model, by, (key,), (reason,))]

    def data_hash(self) -> bytes:
        """Return a hash that changes when the partitions' files change."""
        return self.partitions.fingerprint()
