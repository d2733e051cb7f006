"""Tests of how the command line ends after a signal, or when its output cannot be written."""

import os
import signal
import subprocess
import sys

import pytest

from bayespp.cli.main import main

# This program runs `main` with a stand-in for the command, which needs neither pandas nor JAX.
PROGRAM = """
import os, signal, sys, time
from bayespp.cli import main, signals
from bayespp.io.storage.atomic import atomic_write, write_text

def command(arguments):
{body}

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_IGN)
signals._GRACE_SECONDS = {grace}
main._run_command = command
sys.exit(main.main(["inspect", "model.bpp"]))
"""
INTERRUPTED = "The command was interrupted. No file was left half written.\n"
TERMINATED = "The command was terminated. No file was left half written.\n"


def run(lines, folder, grace=60, **streams):
    """Run a command that consists of the given lines, and return its status and standard error."""
    code = PROGRAM.format(body="\n".join(f"    {line}" for line in lines), grace=grace)
    streams = {"stderr": subprocess.PIPE, **streams}
    process = subprocess.run([sys.executable, "-c", code], cwd=folder, text=True, **streams)
    return process.returncode, process.stderr


@pytest.mark.parametrize(
    ("name", "expected"), [("SIGINT", (130, INTERRUPTED)), ("SIGTERM", (143, TERMINATED))]
)
def test_a_signal_gives_one_line_and_leaves_no_file(name, expected, tmp_path):
    assert (
        run([f"with atomic_write('a'): signal.raise_signal(signal.{name})"], tmp_path) == expected
    )
    assert not list(tmp_path.iterdir())


def test_an_ignored_signal_stays_ignored(tmp_path):
    assert run(["signal.raise_signal(signal.SIGHUP)"], tmp_path) == (0, "")


def test_an_interrupt_that_a_library_replaces_with_an_error_is_still_an_interrupt(tmp_path):
    lines = ["try: signal.raise_signal(signal.SIGINT)", "finally: raise RuntimeError"]
    assert run(lines, tmp_path) == (130, INTERRUPTED)


@pytest.mark.parametrize(
    "lines",
    [
        [
            # Python runs no signal handler until `os.system` returns. The shell sends the signal,
            # and then waits for its parent to end.
            "wait = 'for i in $(seq 600); do kill -0 $PPID || break; sleep 0.05; done'",
            "os.system(f'exec 2>&-; kill -TERM $PPID; {wait}')",
        ],
        [
            "class Garbage:",
            "    def __del__(self): signal.raise_signal(signal.SIGTERM)",
            "Garbage()",
            "time.sleep(60)",
        ],
    ],
    ids=["long_native_call", "garbage_collection"],
)
def test_the_watchdog_ends_a_command_that_does_not_react(lines, tmp_path):
    lines = ["import atexit", "atexit.register(write_text, 'normal_exit', '')", *lines]
    assert run(lines, tmp_path, grace=0.01) == (143, TERMINATED)
    assert not list(tmp_path.iterdir())


def test_the_signal_handlers_are_restored(tmp_path):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    assert main(["inspect", str(tmp_path / "absent.bpp")]) == 2
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="This system has no full device.")
@pytest.mark.parametrize("length", [1, 100_000])  # Only the longer text overflows the buffer.
def test_standard_output_on_a_full_disk_is_one_error(length, tmp_path):
    with open("/dev/full", "w") as full:
        status, error = run([f"print('x' * {length})"], tmp_path, stdout=full)
    assert status == 2 and error.count("\n") == 1
    assert error.startswith("error: The standard output could not be written (No space left")


def test_a_closed_pipe_does_not_stop_the_files_from_being_written(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    lines = ["print('x' * 100_000)", "print('x', file=sys.stderr)", "write_text('a', 'done')"]
    status, _ = run(lines, tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert status == 0 and (tmp_path / "a").read_text() == "done"


def test_a_command_runs_without_a_standard_output(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr("bayespp.cli.main._run_command", print)
    assert main(["inspect", "model.bpp"]) == 0


def test_a_required_package_that_cannot_be_loaded_is_not_blamed_on_the_data(
    tmp_path, monkeypatch, capsys
):
    (path := tmp_path / "a.parquet").write_bytes(b"PAR1")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert main(["check", str(path)]) == 2
    error = capsys.readouterr().err
    assert error.count("\n") == 1 and "could not be loaded" in error and "pyarrow" in error
