"""Running tasks here or on a Dask cluster, with the same results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from bayespp.errors import BayesppError, Note, collecting, replay
from bayespp.families.registry import user_families
from bayespp.methods.checkpoint import Checkpoint
from bayespp.runtime import map_threads, optional, progress, single_blas_thread, thread_count

Outcome = tuple[Any, list[Note]]


class Work(NamedTuple):
    """A task's arguments are built only when its turn comes, to save memory."""

    function: Callable[..., Any]
    tasks: int
    arguments: Callable[[int], tuple]


def _run(function: Callable[..., Any], families: dict, arguments: tuple) -> Outcome:
    user_families.update(families)  # a worker has not run the user's `add_family`
    with collecting() as notes, single_blas_thread():
        return function(*arguments), notes


def run_tasks(
    work: Work,
    label: str,
    client: Any = None,
    threads: bool = False,
    checkpoint: Checkpoint | None = None,
) -> list[Any]:
    """The results in order. Warnings from wherever a task ran are given here."""

    def recall(index: int) -> tuple[tuple, str, Outcome | None]:
        arguments = work.arguments(index)
        name = checkpoint.name(arguments) if checkpoint else ""
        return arguments, name, checkpoint.read(name) if checkpoint else None

    def remember(name: str, outcome: Outcome) -> Outcome:
        if checkpoint:
            checkpoint.write(name, outcome)
        return outcome

    def here(index: int) -> tuple[int, Outcome]:
        arguments, name, known = recall(index)
        return index, known or remember(name, _run(work.function, {}, arguments))

    def on_cluster() -> Iterator[tuple[int, Outcome]]:
        running = optional("distributed", "A cluster", "'dask[distributed]'").as_completed(
            loop=client.loop
        )
        names: dict[Any, tuple[int, str]] = {}

        def finish_one() -> tuple[int, Outcome]:
            future = next(running)
            index, name = names.pop(future)
            return index, remember(name, future.result())

        for index in range(work.tasks):
            arguments, name, known = recall(index)
            if known:
                yield index, known
                continue
            future = client.submit(_Task(work.function, dict(user_families), arguments), pure=False)
            names[future] = index, name
            running.add(future)
            while len(names) >= 2 * max(sum(client.nthreads().values()), 2):
                yield finish_one()
        while names:
            yield finish_one()

    indices = range(work.tasks)
    outcomes = {}
    with progress(work.tasks, label) as advance:
        local = map_threads(here, indices) if threads else map(here, indices)
        for index, outcome in local if client is None else on_cluster():
            outcomes[index] = outcome
            advance(1)
    replay(note for index in indices for note in outcomes[index][1])
    return [outcomes[index][0] for index in indices]


class _Task:
    """Hides the arguments from Dask, which would search their tuples for tasks of its own."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __call__(self) -> Outcome:
        return _run(*self.parts)


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new local cluster or of a running scheduler; with neither, None."""
    if workers is None and scheduler is None:
        yield None
        return
    distributed = optional("distributed", "A cluster", "'dask[distributed]'")
    if workers is None:
        try:
            client = distributed.Client(scheduler, timeout=20)
        except (OSError, ValueError) as error:
            raise BayesppError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
            ) from error
        with client:
            yield client
        return
    import dask

    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),  # never fork JAX
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
            env={
                "BAYESPP_THREADS": str(max(thread_count() // workers, 1)),
                "BAYESPP_PROGRESS": "0",
            },
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client
