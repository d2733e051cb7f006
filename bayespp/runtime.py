"""Helpers for running work on threads, showing progress and importing optional packages.

Two environment variables apply. `BAYESPP_THREADS` sets the number of threads, and
`BAYESPP_PROGRESS=0` turns off the progress bars.

Packages that are slow to import are imported on first use. They are NumPyro, Optax, ArviZ,
scikit-learn, LightGBM, Matplotlib, xarray, cfgrib, pyproj and Dask. Use `import_optional` for one
that may be absent or needs a system library.
"""

import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from bayespp.errors import (
    BayesppError,
    collect_warnings,
    disable_warnings,
    format_on_one_line,
    replay_warnings,
)

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_DEFAULT_THREADS = 8
_BAR_DELAY_SECONDS = 2.0  # Work that finishes sooner than this shows no progress bar.
_TERMINAL_REFRESH_SECONDS = 0.2
_LOG_REFRESH_SECONDS = 5.0  # A log file keeps every redrawing of the bar, so it gets fewer.

# Error messages give this advice for packages that need a library that `pip` may not install.
_ECCODES_REMEDY = "Install the ecCodes library, for example with: pip install eccodeslib"
_SYSTEM_LIBRARY_REMEDIES = {
    "lightgbm": (
        "LightGBM needs the system's OpenMP library. Install it with `apt install libgomp1` or "
        "`dnf install libgomp` on Linux, or with `brew install libomp` on macOS."
    ),
    "cfgrib": _ECCODES_REMEDY,
    "eccodes": _ECCODES_REMEDY,
}

_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)
# In a worker thread, this holds an event that is set when the thread's work is cancelled. In any
# other thread it holds None.
cancellation_event: ContextVar[threading.Event | None] = ContextVar(
    "cancellation_event", default=None
)


class WorkCancelled(BaseException):
    """The work of this thread is no longer needed.

    Like `KeyboardInterrupt`, this is not an `Exception`, so that code that recovers from a failure
    to fit a model does not catch it and carry on.
    """


def raise_if_cancelled() -> None:
    """Raise `WorkCancelled` if this is a worker thread whose work has been cancelled.

    Python delivers Ctrl-C only to the main thread, and cannot stop a thread from outside, so a
    worker has to check whether it should go on. bayespp checks whenever it calls compiled JAX code,
    and `map_threads` checks before each item when it is called in a worker thread. Only a long loop
    that does neither needs to call this function itself.
    """
    event = cancellation_event.get()
    if event is not None and event.is_set():
        raise WorkCancelled


def thread_count() -> int:
    """Return the number of threads to use, which is at least 1.

    It is `BAYESPP_THREADS` if that is a whole number, and otherwise the number of cores that the
    process may use, up to 8.
    """
    setting = os.environ.get("BAYESPP_THREADS", "")
    if setting.isdigit():
        return max(1, int(setting))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_DEFAULT_THREADS)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply a function to each item on a pool of threads, and yield the results in order.

    Each call sees a copy of the caller's context variables. If `function` itself calls
    `map_threads`, that inner call runs serially, so the number of threads does not multiply.

    If the caller stops early, because of an error or Ctrl-C, the remaining items are dropped, and
    the calls in progress end at their next call of `raise_if_cancelled`.
    """
    items = list(items)
    if len(items) < 2 or _is_worker_thread() or thread_count() == 1:
        for item in items:
            raise_if_cancelled()
            yield function(item)
        return
    is_cancelled = threading.Event()

    def run_in_worker(item: Item) -> Result:
        cancellation_event.set(is_cancelled)
        return function(item)

    pool = ThreadPoolExecutor(thread_count())
    try:
        futures = [pool.submit(copy_context().run, run_in_worker, item) for item in items]
        # Each future is removed as it is used, so that the memory of its result can be freed.
        futures.reverse()
        while futures:
            yield futures.pop().result()
    finally:
        is_cancelled.set()
        pool.shutdown(cancel_futures=True)


def _is_worker_thread() -> bool:
    """Return whether this code runs in one of the threads of `map_threads`."""
    return cancellation_event.get() is not None


@cache
def _blas_controller() -> Any:
    """Return the threadpoolctl object that controls the BLAS libraries of NumPy and SciPy."""
    # The controller finds only libraries that are already loaded, so SciPy's is loaded first.
    import scipy.special  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit the BLAS linear algebra libraries to one thread inside the `with` block.

    Between small matrix products, idle BLAS threads busy-wait and occupy the cores that JAX needs.
    The limit applies to the whole process, so it is not changed in a worker thread of
    `map_threads`.
    """
    if _is_worker_thread():
        yield
        return
    with _blas_controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def merge_warnings_and_limit_threads(disabled_codes: Iterable[str] = ()) -> Iterator[None]:
    """Merge repeated warnings, and limit BLAS to one thread, inside the `with` block.

    This wraps the body of a function that users call, such as `fit` or `predict`. The warnings of
    bayespp are collected, and each distinct one is issued once at the end, unless the block raises
    an exception. Each warning has a code, which is a short name for its cause, such as
    "fit_not_converged". Those with one of the `disabled_codes` are dropped.
    """
    with collect_warnings() as records, disable_warnings(disabled_codes), single_blas_thread():
        yield
    replay_warnings(records)


@contextmanager
def progress_bar(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Show a progress bar, and yield a function that advances it by a number of steps.

    The bar appears only if the work has at least two steps and takes more than two seconds. When
    bars are nested, only the outermost one is shown.

    Args:
        total: the number of steps in the work.
        label: the text in front of the bar.
    """
    if total < 2 or _bar_is_open.get() or os.environ.get("BAYESPP_PROGRESS") == "0":
        yield lambda steps: None
        return
    from tqdm import tqdm

    is_terminal = sys.stderr and sys.stderr.isatty()
    interval = _TERMINAL_REFRESH_SECONDS if is_terminal else _LOG_REFRESH_SECONDS
    token = _bar_is_open.set(True)
    try:
        with tqdm(
            total=total, desc=label, delay=_BAR_DELAY_SECONDS, mininterval=interval, leave=False
        ) as bar:
            yield bar.update
    finally:
        _bar_is_open.reset(token)


def map_with_progress(
    function: Callable[[Item], Result], items: Iterable[Item], label: str
) -> list[Result]:
    """Run `map_threads` with a progress bar, and return the results as a list."""
    items = list(items)
    results = []
    with progress_bar(len(items), label) as advance:
        for result in map_threads(function, items):
            results.append(result)
            advance(1)
    return results


def import_optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import a package on first use, or raise a `BayesppError` that gives the cause and remedy.

    Use this for a package that may not be installed, and for one that loads a system library.

    Args:
        module: the name to import.
        purpose: what needs the module, as the subject of a sentence, such as "Reading GRIB".
        package: the argument for `pip install`, if it differs from `module`.
    """
    try:
        return importlib.import_module(module)
    # A package that cannot load its system library may raise `OSError` or `RuntimeError` as well.
    except Exception as error:
        name = module.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name in (name, module):
            raise BayesppError(
                f"{purpose} needs the package {name}, which is not installed. "
                f"To install it, run: pip install {package or name}"
            ) from error
        remedy = _SYSTEM_LIBRARY_REMEDIES.get(
            name, f"To repair it, run: pip install --force-reinstall {package or name}"
        )
        raise BayesppError(
            f"{purpose} needs the package {name}, which is installed but could not be loaded "
            f"({format_on_one_line(error)}). {remedy}"
        ) from error
