"""The unit of work that can run in this process, in a thread or on a Dask worker.

A task does the same job, such as fitting a statistical model, for one or more independent groups of
a table's rows. A group may be the rows of one station, for example. If a task fails, it is split in
half repeatedly until the failing groups are found, so that the others still get their results.

Within `with collect_warnings()`, warnings are not issued, but are gathered in a list of
`WarningRecord` objects. `replay_warnings` issues the warnings in such a list.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from bayespp.errors import BayesppError, WarningRecord, collect_warnings, replay_warnings
from bayespp.runtime import single_blas_thread

Result = TypeVar("Result")


class TaskOutcome(NamedTuple, Generic[Result]):
    """A task's results and its warnings, which the calling process can then issue."""

    results: list[Result]
    warnings: list[WarningRecord]


class Task(ABC, Generic[Result]):
    """The base class of tasks, each of which processes one or more groups of rows.

    The default methods suit a task with a single group, which cannot be split. A subclass with
    several groups overrides `__len__` and `select`.

    How work is divided into tasks must depend only on the data, never on the number of workers, so
    that the results are the same on every machine.
    """

    @abstractmethod
    def run(self) -> list[Result]:
        """Do the work for all the groups. Any exception counts as a failure."""

    @abstractmethod
    def failure_results(self, reason: str) -> list[Result]:
        """Return what replaces the results of `run` if this task has one group and fails.

        `reason` is the error message, which the results can store for the user.
        """

    def __len__(self) -> int:
        """Return the number of groups."""
        return 1

    def select(self, groups: Sequence[int]) -> Self:
        """Return a task that does the same job for only the groups with the given indices."""
        return self

    def source_hashes(self) -> dict[str, str]:
        """Map the name of each `Model` subclass that the task runs to a hash of its source file.

        Such a class is a statistical model. Only the classes that the user has written have a hash,
        and those of bayespp have "". A Dask worker compares the hashes with its own, to detect that
        it has different code.
        """
        return {}

    def split_in_half(self) -> list[Self]:
        """Return two tasks that each have half of the groups."""
        return [self.select(half.tolist()) for half in np.array_split(np.arange(len(self)), 2)]

    def run_one_by_one(self) -> list[Result]:
        """Run each group as a task of its own."""
        tasks = (self.select([group]) for group in range(len(self)))
        return [result for task in tasks for result in task.run_isolating_failures()]

    def run_isolating_failures(self) -> list[Result]:
        """Run the groups together, and if that fails, run each half in the same way.

        A single group that fails gets its `failure_results`. Warnings are issued only for the
        attempts that succeed.
        """
        try:
            with collect_warnings() as warnings:  # Those of a failed attempt are discarded.
                results = self.run()
        except Exception as error:
            if len(self) == 1:
                return self.failure_results(describe_failure(error))
            halves = self.split_in_half()
            return [result for half in halves for result in half.run_isolating_failures()]
        replay_warnings(warnings)
        return results

    def execute(self) -> TaskOutcome[Result]:
        """Run the task, and return its warnings instead of issuing them."""
        # BLAS, the linear algebra library, is limited to one thread, because its threads keep
        # processor cores busy even while they wait for work.
        with collect_warnings() as warnings, single_blas_thread():
            return TaskOutcome(self.run_isolating_failures(), warnings)


def describe_failure(error: Exception) -> str:
    """Return an exception's message, with its type unless it is one of bayespp's own."""
    return str(error) if isinstance(error, BayesppError) else f"{type(error).__name__}: {error}"
