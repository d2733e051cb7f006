"""Tasks on a Dask cluster, whose workers may die or have another version."""

import importlib
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

from bayespp.engine.tasks import Outcome, Result, Task
from bayespp.errors import BayesppError
from bayespp.families.custom import Custom
from bayespp.families.registry import user_families
from bayespp.runtime import optional, thread_count
from bayespp.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future, as_completed

_KILLS_WORKERS = (
    "Its worker died each time that it ran, perhaps for lack of memory. Give workers more, or run "
    "this group without a cluster."
)
_OWN_NAME = "bayespp"  # of a cluster that `cluster` started
_POLL_SECONDS = 0.005
_FETCH_SECONDS = 20  # for a result on this machine


def _distributed() -> ModuleType:
    return optional("distributed", "A cluster", "'dask[distributed]'")


def run_on_cluster(
    client: "Client", tasks: Iterable[tuple[int, Task[Result]]]
) -> Iterator[tuple[int, Outcome[Result]]]:
    """Each numbered task's outcome, as it finishes."""
    for answer in client.run(_guarded(None), on_error="ignore").values():
        _refuse_on(answer)
    running = _distributed().as_completed(loop=client.loop)
    sent: dict[Future, tuple[int, Task[Result]]] = {}
    suspects: list[tuple[int, Task[Result]]] = []

    def finished(leaving: int) -> Iterator[tuple[int, Outcome[Result]]]:
        while len(sent) > leaving:
            future = _next_done(client, running)
            index, task = sent.pop(future)
            if (outcome := _outcome(client, future)) is None:
                suspects.append((index, task))
            else:
                yield index, outcome

    for index, task in tasks:
        future = _submit(client, task)
        sent[future] = index, task
        running.add(future)
        yield from finished(leaving=2 * max(sum(client.nthreads().values()), 2) - 1)
    yield from finished(leaving=0)
    # Dask blames every task that a dying worker held, so each suspect gets a trial of its own.
    for index, task in suspects:
        yield index, _tried_alone(client, task)


def _tried_alone(client: "Client", task: Task[Result]) -> Outcome[Result]:
    running = _distributed().as_completed([_submit(client, task)], loop=client.loop)
    if (outcome := _outcome(client, _next_done(client, running))) is not None:
        return outcome
    if len(task) == 1:
        return Outcome(task.failed(_KILLS_WORKERS), [])
    first, second = (_tried_alone(client, half) for half in task.halves())
    return Outcome(first.results + second.results, first.notes + second.notes)


def _submit(client: "Client", task: Task[Result]) -> "Future":
    import cloudpickle

    call = partial(_on_worker, task, dict(user_families), task.sources())
    return client.submit(_guarded(cloudpickle.dumps(call)), pure=False)


def _on_worker(
    task: Task[Result], families: dict[str, Custom], sources: dict[str, str]
) -> Outcome[Result] | str:
    for name, source in task.sources().items():
        if source != sources[name]:
            return (
                f"A worker has other code for {name} than this process. Give it the same file, and "
                "restart it, as with `client.restart()`."
            )
    user_families.update(families)  # a worker has not run the user's `add_family`
    return task.outcome()


def _next_done(client: "Client", running: "as_completed") -> "Future":
    while not running.has_ready():
        _refuse_if_deserted(client)
        time.sleep(_POLL_SECONDS)
    return next(running)


def _outcome(client: "Client", future: "Future") -> Outcome | None:
    """None if Dask gave the task up, because the workers that held it died."""
    while True:
        try:
            answer = future.result(_FETCH_SECONDS if _is_own(client) else None)
        except _distributed().KilledWorker:
            return None
        except TimeoutError:  # the result died with its worker, and is to be made again
            if future.status == "error" and isinstance(future.exception(), TimeoutError):
                raise
            _refuse_if_deserted(client)
        else:
            _refuse_on(answer)
            return answer


def _is_own(client: "Client") -> bool:
    return getattr(client.cluster, "name", None) == _OWN_NAME


def _refuse_if_deserted(client: "Client") -> None:
    """Dask drops a worker that does not come back. Only a user's cluster may get new ones."""
    if _is_own(client) and not client.cluster.workers:
        raise BayesppError(
            "Every worker has died and could not be restarted, perhaps for lack of memory. Run "
            "the command again with fewer `--workers`, or without."
        )


def _refuse_on(answer: object) -> None:
    if isinstance(answer, str):
        raise BayesppError(answer)


def _guarded(pickled_call: bytes | None) -> Callable[[], object]:
    """A function that makes the call on a worker, or returns text that says why it cannot.

    It travels by value and names nothing of ours, so a worker of any version can run it.
    """
    ours = __version__

    def bayespp_task() -> object:
        try:
            theirs = importlib.import_module("bayespp").__version__
        except (ImportError, AttributeError):
            return f"A worker does not have bayespp. Install version {ours} on every worker."
        if theirs != ours:
            return (
                f"A worker has bayespp version {theirs}, and this process has {ours}. Results "
                "could differ, so install the same version on every worker."
            )
        try:
            call = None if pickled_call is None else pickle.loads(pickled_call)
        except (ImportError, AttributeError) as error:
            return (
                f"A worker cannot find the model's code ({error}). Install its module on every "
                "worker, or send it with `client.upload_file`."
            )
        return None if call is None else call()

    return bayespp_task


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator["Client | None"]:
    """A client of a new local cluster or of a running scheduler; with neither, None."""
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _distributed()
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

    with dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}):  # never fork JAX
        local = distributed.LocalCluster(
            name=_OWN_NAME,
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
        )
        try:
            with distributed.Client(local) as client:
                yield client
        finally:
            with suppress(TimeoutError):  # a worker that is slow to end must not cost the result
                local.close()
