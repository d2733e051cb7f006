"""The entry point: it turns warnings and errors into messages and an exit status."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from bayespp.cache import keep_compiled
from bayespp.cli.arguments import build_parser
from bayespp.cli.imports import run_file
from bayespp.engine.functions import provide_functions
from bayespp.errors import BayesppError, BayesppWarning, GroupWarning, disable_warnings
from bayespp.warning_codes import codes_turned_off

DONE, REFUSED, SOME_GROUPS_FAILED, INTERRUPTED = 0, 2, 3, 130
_MODULES = {
    "demo": "demo",
    "check": "checking",
    "predict": "predicting",
    "compare": "scoring",
    "verify": "scoring",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    arguments.warnings = []  # for the report
    status = DONE

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        nonlocal status
        status = SOME_GROUPS_FAILED if issubclass(category, GroupWarning) else status
        if str(message) not in arguments.warnings:
            arguments.warnings.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a station's name must not stop a run
    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesppWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        if not arguments.no_cache:
            keep_compiled()
        try:
            module = importlib.import_module(
                f"bayespp.cli.{_MODULES.get(arguments.command, 'models')}"
            )
            functions = {n: own for path in arguments.imports for n, own in run_file(path).items()}
            turned_off = codes_turned_off(getattr(arguments, "checks", True))
            with provide_functions(functions), disable_warnings(turned_off):
                getattr(module, arguments.command)(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (BayesppError, OSError) as error:
            cause = (
                f"{error.filename}: {error.strerror}."
                if isinstance(error, OSError) and error.filename
                else error
            )
            print(f"error: {cause}", file=sys.stderr)
            return REFUSED
        except KeyboardInterrupt:
            print("Interrupted. No file was left half written.", file=sys.stderr)
            return INTERRUPTED
    return status
