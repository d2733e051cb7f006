"""Keep a command running when its standard output or standard error cannot be written.

The program that reads the output, such as `head`, may close the pipe, and a log file may be on a
full disk. Neither should stop a command before it has written the files that were asked for.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO


class GuardedStream:
    """A wrapper of a text stream that records a failure to write, and discards any later text.

    Args:
        stream: `sys.stdout` or `sys.stderr`, which is None if the process was started without it.

    Attributes:
        error: the first error of the stream, or None if there has been none.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = io.StringIO() if stream is None else stream
        self.error: OSError | None = None
        if isinstance(stream, io.TextIOWrapper):
            # A station name that the terminal cannot encode must not stop the command either.
            stream.reconfigure(errors="backslashreplace")

    def write(self, text: str) -> int:
        """Write the text if that is possible, and return its length."""
        with self._recording_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        """Flush the stream if that is possible."""
        with self._recording_failure():
            self._stream.flush()

    def __getattr__(self, name: str) -> object:
        """Return any other attribute, such as `isatty`, of the wrapped stream."""
        return getattr(self._stream, name)

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        """Record an `OSError` in the `with` block, and redirect the stream to the null device.

        Without the redirection, Python would fail again when it flushes the stream on exit.
        """
        try:
            yield
        except OSError as error:
            self.error = self.error or error
            with suppress(OSError), open(os.devnull, "w") as null_device:
                os.dup2(null_device.fileno(), self._stream.fileno())
