"""Run a list of tasks in this process or on a Dask cluster, with the same results either way.

A task is an independent unit of work, such as fitting a statistical model to some stations.
Callers pass factories, which are functions that each create one task. A task holds a copy of its
data, so creating it just before it runs keeps the memory use low. Running a task gives an outcome
(`TaskOutcome`), which consists of a list of results, such as fitted models, and the warnings that
arose. The warnings are recorded in the outcome, and are issued later in the calling process.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic

from bayespp.engine.execution.cluster import run_on_cluster
from bayespp.engine.execution.tasks import Result, Task, TaskOutcome
from bayespp.errors import replay_warnings
from bayespp.runtime import map_threads, progress_bar

if TYPE_CHECKING:
    from distributed import Client


class OutcomeStore(ABC, Generic[Result]):
    """A cache of the outcomes of finished tasks, such as a folder, so they need not run again."""

    @abstractmethod
    def key_of(self, task: Task[Result]) -> str:
        """Return the task's cache key, which differs between tasks whose outcomes could differ."""

    @abstractmethod
    def read(self, key: str) -> TaskOutcome[Result] | None:
        """Return the stored outcome, or None if there is none."""

    @abstractmethod
    def write(self, key: str, outcome: TaskOutcome[Result]) -> None:
        """Store an outcome."""


def run_tasks(
    factories: Sequence[Callable[[], Task[Result]]],
    label: str,
    client: "Client | None",
    threads: bool,
    store: OutcomeStore[Result] | None = None,
) -> list[Result]:
    """Run tasks, issue their warnings, and return all their results in the order of the tasks.

    Args:
        factories: for each task, a function that creates it.
        label: the text beside the progress bar.
        client: a Dask client, or None to run in this process.
        threads: whether tasks in this process run in parallel threads.
        store: a cache in which each task's outcome is looked up before the task runs, and stored
            afterwards, or None.
    """
    by_index = dict(iterate_outcomes(factories, label, client, threads, store))
    outcomes = [by_index[index] for index in range(len(factories))]
    replay_warnings(warning for outcome in outcomes for warning in outcome.warnings)
    return [result for outcome in outcomes for result in outcome.results]


def iterate_outcomes(
    factories: Sequence[Callable[[], Task[Result]]],
    label: str,
    client: "Client | None",
    threads: bool,
    store: OutcomeStore[Result] | None = None,
) -> Iterator[tuple[int, TaskOutcome[Result]]]:
    """Yield each task's index and outcome, in any order. The arguments are those of `run_tasks`."""
    store_keys: dict[int, str] = {}
    restored: dict[int, TaskOutcome[Result]] = {}

    def create_unless_stored(index: int) -> Task[Result] | None:
        """Create a task, or put its stored outcome in `restored` and return None."""
        task = factories[index]()
        if store is not None:
            store_keys[index] = store.key_of(task)
            if outcome := store.read(store_keys[index]):
                restored[index] = outcome
                return None
        return task

    def save(index: int, outcome: TaskOutcome[Result]) -> TaskOutcome[Result]:
        """Write an outcome to `store`, if that is not None, and return the outcome."""
        if store is not None:
            store.write(store_keys[index], outcome)
        return outcome

    def run_locally(index: int) -> TaskOutcome[Result]:
        """Return a task's stored outcome, or else run the task in this process."""
        task = create_unless_stored(index)
        return restored.pop(index) if task is None else save(index, task.execute())

    def tasks_to_submit(advance: Callable[[int], object]) -> Iterator[tuple[int, Task[Result]]]:
        """Yield the tasks without a stored outcome, and advance the progress bar for the rest."""
        for index in indices:
            if (task := create_unless_stored(index)) is None:
                advance(1)
            else:
                yield index, task

    indices = range(len(factories))
    with progress_bar(len(factories), label) as advance:
        if client is None:
            apply_to_each = map_threads if threads else map
            # The iterator is not kept in a variable. After an error or Ctrl-C, the traceback would
            # still refer to that variable, so the iterator's threads would go on working.
            for index, outcome in enumerate(apply_to_each(run_locally, indices)):
                yield index, outcome
                advance(1)
        else:
            for index, outcome in run_on_cluster(client, tasks_to_submit(advance)):
                yield index, save(index, outcome)
                advance(1)
    yield from restored.items()
