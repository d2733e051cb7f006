"""`--import`: the only way in which a command runs a user's code."""

import importlib.util
import sys
import traceback
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from bayespp.engine.functions import Function
from bayespp.errors import SpecError


def run_file(name: str) -> dict[str, Function]:
    """Run it as a module, which can import the files beside it. Gives its functions by name."""
    path = Path(name).absolute()
    if not path.is_file():
        raise SpecError(f"`--import {name}`: there is no such file.")
    module = ModuleType(f"imported_{path.stem}")  # its own name might hide another module
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    try:
        SourceFileLoader(module.__name__, str(path)).exec_module(module)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise SpecError(f"{name}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    if importlib.util.find_spec("cloudpickle"):
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)  # workers need not have the file
    return {key: value for key, value in vars(module).items() if callable(value)}
