"""The entry point of the `bayespp` program.

`main` parses the command line, runs the command, and turns its warnings and errors into messages
and an exit status. A command's module is imported only after parsing, so that `--help` does not
have to wait for pandas and JAX.
"""

import importlib
import importlib.util
import signal
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import TextIO, cast

from bayespp.cache import keep_compiled
from bayespp.cli.arguments import build_parser
from bayespp.cli.signals import StoppedBySignal, report_stop, stop_on_signals
from bayespp.cli.streams import GuardedStream
from bayespp.engine.functions import Function, provide_functions
from bayespp.errors import (
    BayesppError,
    BayesppWarning,
    GroupWarning,
    SpecError,
    disable_warnings,
    format_on_one_line,
)
from bayespp.warning_codes import codes_turned_off

EXIT_SUCCESS = 0
EXIT_ERROR = 2  # argparse uses the same status for a wrong command line.
# A statistical model can be fitted separately to each group of rows in the data, such as those of
# each weather station. A `GroupWarning` reports that this failed for some groups, and leads to this
# exit status.
EXIT_SOME_GROUPS_FAILED = 3

# The module of `bayespp.cli` that defines each command, as the function `run_<command>`.
_MODULE_OF_COMMAND = {
    "demo": "demo",
    "auto": "models",
    "fit": "models",
    "update": "models",
    "inspect": "models",
    "predict": "predicting",
    "check": "evaluating",
    "compare": "evaluating",
    "verify": "evaluating",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's arguments, and return its exit status.

    A `BayesppError`, `OSError` or `ImportError` is printed without a traceback, because the user
    can fix it. As usual with argparse, `--help` and a wrong command line raise `SystemExit`.
    """
    # After a failure to write, a `GuardedStream` stores the `error` and discards any further text.
    stdout, stderr = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    with redirect_stdout(cast(TextIO, stdout)), redirect_stderr(cast(TextIO, stderr)):
        try:
            # This turns a signal such as SIGTERM into `StoppedBySignal`, a subclass of
            # `KeyboardInterrupt`.
            with stop_on_signals():
                try:
                    return _run_printing_warnings(build_parser().parse_args(argv))
                finally:
                    _flush_output(stdout)
        except (BayesppError, OSError, ImportError) as error:
            print(f"error: {_describe_error(error)}", file=sys.stderr)
            return EXIT_ERROR
        except KeyboardInterrupt as stop:
            return report_stop(stop.args[0] if isinstance(stop, StoppedBySignal) else signal.SIGINT)


def _flush_output(stdout: GuardedStream) -> None:
    """Flush the standard output, and raise an error if any of it was lost.

    A closed pipe is not an error, because it means that a program such as `head` stopped reading.
    """
    stdout.flush()
    if stdout.error and not isinstance(stdout.error, BrokenPipeError):
        raise BayesppError(
            f"The standard output could not be written ({stdout.error.strerror}). Redirect it to "
            "another place."
        )


def _describe_error(error: Exception) -> str:
    """Return the message for an error that ends a command."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ImportError):
        return (
            f"A package that this command needs could not be loaded ({format_on_one_line(error)}). "
            "Install the missing package or system library, or reinstall bayespp."
        )
    return str(error)


def _run_printing_warnings(arguments: Namespace) -> int:
    """Run the command, print each distinct warning once, and return the exit status."""
    arguments.warnings = []  # The commands copy these messages into their reports.
    status = EXIT_SUCCESS

    def show_warning(
        message: Warning | str, category: type[Warning], *_: object, **__: object
    ) -> None:
        """Print and record a warning, in place of `warnings.showwarning`."""
        nonlocal status
        if issubclass(category, GroupWarning):
            status = EXIT_SOME_GROUPS_FAILED
        if str(message) not in arguments.warnings:
            arguments.warnings.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesppWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        if not arguments.no_cache:
            keep_compiled()  # This turns on JAX's cache of compiled code on disk.
        _run_command(arguments)
    return status


def _run_command(arguments: Namespace) -> None:
    """Run the chosen command, with the effects of its flags `--import` and `--checks`.

    A statistical model that was saved to a file refers to the user's Python functions by name, so
    `provide_functions` makes those in the files of `--import` available while the command runs.
    `Function` is the type of any such callable. `--checks` is True to run all checks of the data,
    such as that for outliers, False to turn their warnings off, or a list of the codes (short
    names) of warnings to turn off.
    """
    module = importlib.import_module(f"bayespp.cli.{_MODULE_OF_COMMAND[arguments.command]}")
    run = getattr(module, f"run_{arguments.command}")
    user_functions: dict[str, Function] = {}
    for path in arguments.imports:
        user_functions |= import_user_file(path)
    checks = getattr(arguments, "checks", True)  # `demo` and `inspect` do not have this flag.
    with provide_functions(user_functions), disable_warnings(codes_turned_off(checks)):
        run(arguments)


def import_user_file(file_name: str) -> dict[str, Function]:
    """Run a Python file that was given with `--import`, and return its callables by name.

    This is the only way in which a command runs the user's code. The file is run as a module, and
    can import the other files in its folder. If it is absent or fails, a `SpecError` is raised,
    which is the error for an invalid argument.
    """
    path = Path(file_name).absolute()
    if not path.is_file():
        raise SpecError(f"`--import` names {file_name}, but there is no such file. Check the path.")
    module = ModuleType(f"imported_{path.stem}")  # The prefix avoids hiding an installed module.
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    try:
        SourceFileLoader(module.__name__, str(path)).exec_module(module)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        line_numbers = [frame.lineno for frame in frames if frame.filename == str(path)]
        location = f"{file_name}, line {line_numbers[-1]}" if line_numbers else file_name
        raise SpecError(
            f"The file given with `--import` failed in {location}: {type(error).__name__}: {error}"
        ) from error
    if importlib.util.find_spec("cloudpickle"):
        import cloudpickle

        # Dask then sends the code itself to its workers, which may not have the file.
        cloudpickle.register_pickle_by_value(module)
    return {name: value for name, value in vars(module).items() if callable(value)}
