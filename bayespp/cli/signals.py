"""End the command-line program promptly and cleanly on Ctrl-C or a request to terminate.

The signal raises an exception in the main thread, so that temporary files are removed and worker
processes are stopped. Python runs a signal handler only between bytecode instructions, however, so
a long call into compiled code would delay it. A watchdog thread therefore ends the process if the
command has not stopped within a few seconds. That is safe, because each output is written to a
temporary file that is renamed only once it is complete. Any temporary file that is left behind is
removed the next time that the output is written.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# These come from Ctrl-C, from `kill` or a job scheduler, and from a terminal that was closed.
# Windows lacks the last.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
# This is the time that a command has to clean up. It is well below the 10 seconds after which
# `docker stop` kills a process outright.
_GRACE_SECONDS = 3.0


class StoppedBySignal(KeyboardInterrupt):
    """The process received a signal to stop. The argument is the number of the signal."""


def report_stop(signal_number: int) -> int:
    """Print that the command was stopped, and return the exit status 128 + `signal_number`."""
    how = "interrupted" if signal_number == signal.SIGINT else "terminated"
    print(f"The command was {how}. No file was left half written.", file=sys.stderr, flush=True)
    return 128 + signal_number


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raise `StoppedBySignal` if a signal to stop arrives during the `with` block.

    A signal that the process was told to ignore, as by `nohup`, is still ignored.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # Only the main thread can handle signals.
        return
    received: list[int] = []

    def handle(signal_number: int, frame: object) -> None:
        if not received:  # A second signal must not interrupt the cleaning up.
            received.append(signal_number)
            raise StoppedBySignal(signal_number)

    previous_hook = sys.unraisablehook

    def hide_ignored_stop(unraisable: "sys.UnraisableHookArgs") -> None:
        # Python prints and ignores an exception that is raised during garbage collection. If that
        # happens to `StoppedBySignal`, nothing is printed, and the watchdog ends the command.
        if not isinstance(unraisable.exc_value, StoppedBySignal):
            previous_hook(unraisable)

    # `getsignal` returns None for a handler that was not set from Python, and cannot be restored.
    signal_numbers = [n for n in _STOP_SIGNALS if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    with _watchdog():
        sys.unraisablehook = hide_ignored_stop
        previous_handlers = {number: signal.signal(number, handle) for number in signal_numbers}
        try:
            yield
        finally:
            for number, handler in previous_handlers.items():
                signal.signal(number, handler)
            sys.unraisablehook = previous_hook
            if received:  # A library may have caught the exception, or replaced it with its own.
                raise StoppedBySignal(received[0])


@contextmanager
def _watchdog() -> Iterator[None]:
    """End the process if the `with` block is still running `_GRACE_SECONDS` after a signal."""
    reader, writer = socket.socketpair()
    is_finished = threading.Event()

    def watch() -> None:
        while message := reader.recv(1):  # The message is empty once the writer has been closed.
            if message[0] in _STOP_SIGNALS and not is_finished.wait(_GRACE_SECONDS):
                os._exit(report_stop(message[0]))

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    # Python writes the number of each signal to this socket at once, whatever the main thread does.
    writer.setblocking(False)
    previous_descriptor = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        is_finished.set()
        signal.set_wakeup_fd(previous_descriptor)
        writer.shutdown(socket.SHUT_WR)
        thread.join()
        writer.close()
        reader.close()
