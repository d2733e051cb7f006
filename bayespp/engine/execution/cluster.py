"""Run tasks on a Dask cluster, whose workers may die or have another version of the code.

A *group* is a set of a table's rows that is processed independently of the others, such as the rows
of one station. A `Task` fits a statistical model, or predicts with it, for one or more groups, and
`len(task)` is their number. Running it gives a `TaskOutcome`, which holds the results and any
warnings.

If a worker dies whenever it processes a certain group, that group is reported as failed, and the
others still finish. A worker that lacks bayespp or the class of the user's model, or that has
another version of either, returns an explanation as a string, which is raised here as an error.
One message mentions `--workers`, the command-line option that sets the argument `workers` of
`connect_to_cluster`.
"""

import asyncio
import importlib
import pickle
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker
from types import ModuleType
from typing import TYPE_CHECKING

from bayespp.engine.execution.tasks import Result, Task, TaskOutcome
from bayespp.errors import BayesppError
from bayespp.families.custom import CustomFamily
from bayespp.families.registry import user_families
from bayespp.runtime import import_optional, thread_count
from bayespp.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster, as_completed

_WORKER_DIED = (
    "Its worker died each time that it ran, perhaps for lack of memory. Give the workers more "
    "memory, or run this group without a cluster."
)
_LOCAL_CLUSTER_NAME = "bayespp"  # A "local" cluster is one that `connect_to_cluster` started.
_POLL_SECONDS = 0.005
_LOCAL_FETCH_SECONDS = 20  # On a local cluster, a result that takes longer may have been lost.
_KILL_SECONDS = 0.5  # After an interrupt, a busy worker has this long to exit before it is killed.


def _import_distributed() -> ModuleType:
    """Import `distributed`, or raise an error that says how to install it."""
    needed_by, pip_requirement = "A cluster", "'dask[distributed]'"
    return import_optional("distributed", needed_by, pip_requirement)


def run_on_cluster(
    client: "Client", tasks: Iterable[tuple[int, Task[Result]]]
) -> Iterator[tuple[int, TaskOutcome[Result]]]:
    """Run the tasks of (index, task) pairs, and yield (index, outcome) as each one finishes."""
    # First check the version of bayespp on every worker, without running a task.
    for reply in client.run(_with_version_check(pickled_call=None), on_error="ignore").values():
        _raise_if_error_message(reply)
    completed = _import_distributed().as_completed(loop=client.loop)
    pending: dict[Future, tuple[int, Task[Result]]] = {}
    to_retry: list[tuple[int, Task[Result]]] = []

    def collect(max_pending: int) -> Iterator[tuple[int, TaskOutcome[Result]]]:
        """Yield the outcomes of tasks as they finish, until at most `max_pending` tasks remain.

        A task whose workers kept dying is added to `to_retry` instead.
        """
        while len(pending) > max_pending:
            future = _wait_for_next(client, completed)
            index, task = pending.pop(future)
            if (outcome := _fetch_outcome(client, future)) is None:
                to_retry.append((index, task))
            else:
                yield index, outcome

    for index, task in tasks:
        future = _submit(client, task)
        pending[future] = index, task
        completed.add(future)
        # Two tasks per worker thread keep the workers busy without sending all the data at once.
        yield from collect(max_pending=2 * max(sum(client.nthreads().values()), 2) - 1)
    yield from collect(max_pending=0)
    # Dask counts a worker's death against every task that was assigned to that worker. To find the
    # task that caused it, each of them is retried while no other runs.
    for index, task in to_retry:
        yield index, _retry_alone(client, task)


def _retry_alone(client: "Client", task: Task[Result]) -> TaskOutcome[Result]:
    """Run a task while no other runs. If its worker dies again, retry each half of its groups.

    If the worker dies on a task with a single group, `task.failure_results` is called. Depending on
    the subclass of `Task`, it returns a result that records why the group failed, or raises an
    error.
    """
    completed = _import_distributed().as_completed([_submit(client, task)], loop=client.loop)
    if (outcome := _fetch_outcome(client, _wait_for_next(client, completed))) is not None:
        return outcome
    if len(task) == 1:
        return TaskOutcome(task.failure_results(_WORKER_DIED), [])
    first, second = (_retry_alone(client, half) for half in task.split_in_half())
    return TaskOutcome(first.results + second.results, first.warnings + second.warnings)


def _submit(client: "Client", task: Task[Result]) -> "Future":
    """Send a task to the cluster, with what a worker needs to run a user's own code.

    That is the families of probability distributions that the user defined (`user_families`), and a
    hash of the source file of each statistical model class that the task runs.
    """
    import cloudpickle

    call = partial(_run_on_worker, task, dict(user_families), task.source_hashes())
    return client.submit(_with_version_check(cloudpickle.dumps(call)), pure=False)


def _run_on_worker(
    task: Task[Result], families: dict[str, CustomFamily], expected_hashes: dict[str, str]
) -> TaskOutcome[Result] | str:
    """Run a task on a worker, or explain that the worker's copy of a user's class differs.

    `families` are the distribution families that the user defined in the calling process, and
    `expected_hashes` are that process's hashes of the source file of each model class.
    """
    for name, source_hash in task.source_hashes().items():
        if source_hash != expected_hashes[name]:
            return (
                f"A worker has other code for {name} than this process. Give it the same file, and "
                "restart it, as with `client.restart()`."
            )
    user_families.update(families)
    return task.execute()


def _wait_for_next(client: "Client", completed: "as_completed") -> "Future":
    """Wait for the next finished future, or raise an error if a local cluster loses all workers."""
    while not completed.has_ready():
        _raise_if_no_workers(client)
        time.sleep(_POLL_SECONDS)
    return next(completed)


def _fetch_outcome(client: "Client", future: "Future") -> TaskOutcome | None:
    """Return a finished task's outcome, or None if Dask gave up because its workers kept dying."""
    while True:
        try:
            reply = future.result(_LOCAL_FETCH_SECONDS if _is_local_cluster(client) else None)
        except _import_distributed().KilledWorker:
            return None
        except TimeoutError:  # The result was lost with its worker, and Dask is recomputing it.
            if future.status == "error" and isinstance(future.exception(), TimeoutError):
                raise
            _raise_if_no_workers(client)
        else:
            _raise_if_error_message(reply)
            return reply


def _is_local_cluster(client: "Client") -> bool:
    """Return whether `connect_to_cluster` started the client's cluster."""
    return getattr(client.cluster, "name", None) == _LOCAL_CLUSTER_NAME


def _raise_if_no_workers(client: "Client") -> None:
    """Raise an error if a cluster that `connect_to_cluster` started has no workers left.

    Any other cluster is not checked, because new workers may still join it.
    """
    if _is_local_cluster(client) and not client.cluster.workers:
        raise BayesppError(
            "Every worker has died and could not be restarted, perhaps for lack of memory. Run "
            "the command again with fewer `--workers`, or without that option."
        )


def _raise_if_error_message(reply: object) -> None:
    """Raise an error if a worker replied with a string, which explains why it cannot run a task."""
    if isinstance(reply, str):
        raise BayesppError(reply)


def _with_version_check(pickled_call: bytes | None) -> Callable[[], object]:
    """Return a function that checks a worker's version of bayespp, and then makes a call.

    `pickled_call` is a pickled function without arguments, or None to check only the version. The
    returned function is a closure that refers to nothing in bayespp, so that any worker can
    unpickle it.
    """
    local_version = __version__

    def bayespp_task() -> object:
        """Return the call's result, or a string that explains why this worker cannot make it."""
        try:
            worker_version = importlib.import_module("bayespp").__version__
        except (ImportError, AttributeError):
            return (
                f"A worker does not have bayespp. Install version {local_version} on every worker."
            )
        if worker_version != local_version:
            return (
                f"A worker has bayespp version {worker_version}, and this process has "
                f"{local_version}. Results could differ, so install the same version on every "
                "worker."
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
def connect_to_cluster(workers: int | None, scheduler: str | None) -> Iterator["Client | None"]:
    """Yield a Dask client, or None if both arguments are None.

    Args:
        workers: the number of worker processes for a new cluster on this machine.
        scheduler: the address of a running scheduler, used if `workers` is None.
    """
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _import_distributed()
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

    # JAX runs threads of its own, so a forked worker could deadlock.
    with dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}):
        with _hide_ctrl_c_from_new_processes():
            local = distributed.LocalCluster(
                name=_LOCAL_CLUSTER_NAME,
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=50,
                # The workers share the available threads equally, and show no progress bars.
                env={
                    "BAYESPP_THREADS": str(max(thread_count() // workers, 1)),
                    "BAYESPP_PROGRESS": "0",
                },
            )
        try:
            with distributed.Client(local) as client:
                yield client
        except KeyboardInterrupt:
            local.sync(_kill_workers, local)
            raise
        finally:
            # A worker that is slow to exit must not make a finished computation fail.
            with suppress(TimeoutError):
                local.close()


@contextmanager
def _hide_ctrl_c_from_new_processes() -> Iterator[None]:
    """Block SIGINT in the threads and processes that are started inside the `with` block.

    A terminal sends Ctrl-C to the workers too, and each would print a traceback. Only this process
    should react to it, by stopping the workers.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows has no signal masks.
        yield
        return
    # Starting the resource tracker unblocks SIGINT, so it must be running before that is blocked.
    resource_tracker.ensure_running()
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


async def _kill_workers(cluster: "LocalCluster") -> None:
    """Stop the workers of a local cluster, without waiting for their tasks to finish."""
    closings = [worker.close(timeout=_KILL_SECONDS) for worker in cluster.workers.values()]
    await asyncio.gather(*closings, return_exceptions=True)
