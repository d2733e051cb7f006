"""Stop the work of other threads early, once nobody is waiting for its result.

Python delivers Ctrl-C only to the main thread, and cannot stop a thread from outside. A worker
thread therefore has to check whether it should go on, by calling `raise_if_cancelled`. Every call
of compiled JAX code makes this check, as does every step of `runtime.map_threads`. Only a long loop
that uses neither needs a check of its own.
"""

from contextvars import ContextVar
from threading import Event

# In a worker thread, this holds an event that is set when the thread's work is cancelled. In any
# other thread it holds None.
cancellation_event: ContextVar[Event | None] = ContextVar("cancellation_event", default=None)


class WorkCancelled(BaseException):
    """The work of this thread is no longer needed.

    Like `KeyboardInterrupt`, this is not an `Exception`, so that code that recovers from a failed
    fit does not catch it and carry on.
    """


def raise_if_cancelled() -> None:
    """Raise `WorkCancelled` if this is a worker thread whose work has been cancelled."""
    event = cancellation_event.get()
    if event is not None and event.is_set():
        raise WorkCancelled
