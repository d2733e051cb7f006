"""Threads, progress bars and optional packages."""

import importlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from bayespp.errors import BayesppError

Item = TypeVar("Item")
Result = TypeVar("Result")

_in_pool: ContextVar[bool] = ContextVar("in_pool", default=False)
_bar_shown: ContextVar[bool] = ContextVar("bar_shown", default=False)


def thread_count() -> int:
    setting = os.environ.get("BAYESPP_THREADS", "")
    if setting.isdigit():
        return max(1, int(setting))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on all cores, in order. Nested calls run in their caller's thread."""
    items = list(items)
    if len(items) < 2 or _in_pool.get() or thread_count() == 1:
        yield from map(function, items)
        return

    def run(item: Item) -> Result:
        _in_pool.set(True)
        return function(item)

    pool = ThreadPoolExecutor(thread_count())
    try:
        futures = [pool.submit(copy_context().run, run, item) for item in items]
        futures.reverse()  # popped one by one, so that a finished result can be freed
        while futures:
            yield futures.pop().result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> Any:
    import scipy.special  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Between small products, idle BLAS threads spin and take the cores that XLA needs."""
    if _in_pool.get():  # the limit is process-wide, so only the outermost caller may move it
        yield
        return
    with _blas().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. Only the outermost bar of slow work appears."""
    if total < 2 or _bar_shown.get() or os.environ.get("BAYESPP_PROGRESS") == "0":
        yield lambda steps: None
        return
    from tqdm import tqdm

    interval = 0.2 if sys.stderr and sys.stderr.isatty() else 5.0
    token = _bar_shown.set(True)
    try:
        with tqdm(total=total, desc=label, delay=2.0, mininterval=interval, leave=False) as bar:
            yield bar.update
    finally:
        _bar_shown.reset(token)


def map_with_progress(
    function: Callable[[Item], Result], items: Iterable[Item], label: str
) -> list[Result]:
    """`map_threads` behind a progress bar."""
    items = list(items)
    results = []
    with progress(len(items), label) as advance:
        for result in map_threads(function, items):
            results.append(result)
            advance(1)
    return results


def optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import a package that is not installed by default."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BayesppError(
            f"{purpose} needs the package {module}. Run: pip install {package or module}"
        ) from error
