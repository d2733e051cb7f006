"""Compile functions that run NumPyro models, in a way that is safe on several threads.

NumPyro keeps its effect handlers in one list for the whole process. If two threads traced models at
the same time, each would see the handlers of the other, and could sample from the wrong values.
Compiled code does not use the handlers, so only the tracing needs a lock.
"""

import threading
from collections.abc import Callable
from functools import wraps

from bayespp.compiled import Kernel

HANDLER_LOCK = threading.RLock()  # A thread holds this while it uses NumPyro's handlers.


def numpyro_kernel(static: int = 0) -> Callable[[Callable[..., object]], Kernel]:
    """Return a decorator that applies `jax.jit`, and holds `HANDLER_LOCK` while JAX traces.

    The first `static` arguments are hashable settings, and the results are converted to NumPy.
    """

    def decorate(function: Callable[..., object]) -> Kernel:
        @wraps(function)
        def locked(*arguments: object) -> object:
            with HANDLER_LOCK:
                return function(*arguments)

        return Kernel(locked, static)

    return decorate
