"""Running tasks here or on a Dask cluster, with the same results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic

from bayespp.engine.cluster import run_on_cluster
from bayespp.engine.tasks import Outcome, Result, Task
from bayespp.errors import replay_warnings
from bayespp.runtime import map_threads, progress

if TYPE_CHECKING:
    from distributed import Client


class Store(ABC, Generic[Result]):
    """Keeps the outcomes of finished tasks."""

    @abstractmethod
    def name(self, task: Task[Result]) -> str: ...

    @abstractmethod
    def read(self, name: str) -> Outcome[Result] | None: ...

    @abstractmethod
    def write(self, name: str, outcome: Outcome[Result]) -> None: ...


def run_tasks(
    makers: Sequence[Callable[[], Task[Result]]],
    label: str,
    client: "Client | None",
    threads: bool,
    store: Store[Result] | None = None,
) -> list[Result]:
    """All results, in order."""
    found = dict(outcomes_of(makers, label, client, threads, store))
    outcomes = [found[index] for index in range(len(makers))]
    replay_warnings(note for outcome in outcomes for note in outcome.notes)
    return [result for outcome in outcomes for result in outcome.results]


def outcomes_of(
    makers: Sequence[Callable[[], Task[Result]]],
    label: str,
    client: "Client | None",
    threads: bool,
    store: Store[Result] | None = None,
) -> Iterator[tuple[int, Outcome[Result]]]:
    """Numbered, in any order. A task is made only when its turn comes, to save memory."""
    names: dict[int, str] = {}
    stored: dict[int, Outcome[Result]] = {}

    def unfinished(index: int) -> Task[Result] | None:
        task = makers[index]()
        if store is not None:
            names[index] = store.name(task)
            if known := store.read(names[index]):
                stored[index] = known
                return None
        return task

    def finish(index: int, outcome: Outcome[Result]) -> Outcome[Result]:
        if store is not None:
            store.write(names[index], outcome)
        return outcome

    def run_here(index: int) -> Outcome[Result]:
        task = unfinished(index)
        return stored.pop(index) if task is None else finish(index, task.outcome())

    def for_cluster(advance: Callable[[int], object]) -> Iterator[tuple[int, Task[Result]]]:
        for index in indices:
            if (task := unfinished(index)) is None:
                advance(1)
            else:
                yield index, task

    indices = range(len(makers))
    with progress(len(makers), label) as advance:
        if client is None:
            for index, outcome in enumerate((map_threads if threads else map)(run_here, indices)):
                yield index, outcome
                advance(1)
        else:
            for index, outcome in run_on_cluster(client, for_cluster(advance)):
                yield index, finish(index, outcome)
                advance(1)
    yield from stored.items()
