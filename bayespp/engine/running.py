"""Running tasks here or on a Dask cluster, with the same results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic

from bayespp.engine.cluster import run_on_cluster
from bayespp.engine.tasks import Outcome, Result, Task
from bayespp.errors import replay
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
    """All results, in order. A task is made only when its turn comes, to save memory."""
    outcomes: dict[int, Outcome[Result]] = {}
    names: dict[int, str] = {}

    def unfinished(index: int) -> Task[Result] | None:
        task = makers[index]()
        if store is not None:
            names[index] = store.name(task)
            if known := store.read(names[index]):
                outcomes[index] = known
                return None
        return task

    def finish(index: int, outcome: Outcome[Result]) -> None:
        outcomes[index] = outcome
        if store is not None:
            store.write(names[index], outcome)

    def run_here(index: int) -> None:
        if (task := unfinished(index)) is not None:
            finish(index, task.outcome())

    def for_cluster(advance: Callable[[int], object]) -> Iterator[tuple[int, Task[Result]]]:
        for index in indices:
            if (task := unfinished(index)) is None:
                advance(1)
            else:
                yield index, task

    indices = range(len(makers))
    with progress(len(makers), label) as advance:
        if client is None:
            for _ in map_threads(run_here, indices) if threads else map(run_here, indices):
                advance(1)
        else:
            for index, outcome in run_on_cluster(client, for_cluster(advance)):
                finish(index, outcome)
                advance(1)
    replay(note for index in indices for note in outcomes[index].notes)
    return [result for index in indices for result in outcomes[index].results]
