"""Store finished fitting tasks in a folder, so that interrupted training can resume.

The training rows are divided into *groups* that are fitted separately, such as one per station. A
*task* fits a statistical model to some of the groups. Its *outcome* consists of its warnings and of
`GroupedFit` objects, which hold a fit (a trained model) or an error message for each group. A model
may have others nested in it, as `Adaptive(EMOS(...))` does, and it may hold Python functions that
the user wrote, which `user_functions` returns by name.

Each task's file is named by a hash of everything that its result depends on: its data, the model,
the version of bayespp, and the code of any model class or function that the user wrote. A stored
result is therefore never reused after one of them has changed.
"""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import cast

import numpy as np

from bayespp.engine.base import ModelBase, is_built_in, user_functions, walk_models
from bayespp.engine.execution.runner import OutcomeStore
from bayespp.engine.execution.tasks import Task, TaskOutcome
from bayespp.engine.functions import Function, provide_functions
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.groups.tasks import FitTask
from bayespp.engine.storage.loading import rebuild_record
from bayespp.errors import (
    BayesppWarning,
    ConvergenceWarning,
    DataWarning,
    GroupWarning,
    ModelFileError,
    WarningRecord,
    disabled_codes,
)
from bayespp.families.registry import user_families
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import FORMAT_VERSION, digest, read_records, write_records
from bayespp.version import __version__

SUFFIX = ".task"
_WARNING_CLASSES = {cls.__name__: cls for cls in (ConvergenceWarning, DataWarning)}


class Checkpoint(OutcomeStore[GroupedFit]):
    """A folder with the finished tasks of fitting one model."""

    def __init__(self, folder: PathLike, model: ModelBase) -> None:
        """Hash everything that the results depend on, apart from the data."""
        self.folder = Path(folder)
        self._functions = user_functions(model)
        # The hash includes each family of probability distributions that the user has registered,
        # if its name appears in this model's options.
        # A family's `fingerprint` is a string that changes with its definition.
        model_text = repr(model.to_spec())  # These are the model's type and settings, as text.
        families = [
            family.fingerprint() for name, family in user_families.items() if name in model_text
        ]
        # `walk_models` yields the model and all the models nested in it. `is_built_in` is true for
        # a class that is part of bayespp.
        classes = dict.fromkeys(type(nested) for nested in walk_models(model))
        code = [hash_class(cls) for cls in classes if not is_built_in(cls)]
        code += map(hash_function, self._functions.values())
        # A stored outcome lacks the warnings that were turned off when its task ran, and
        # `disabled_codes` gives their names. `FORMAT_VERSION` is the version of the file format.
        settings = __version__, FORMAT_VERSION, sorted(disabled_codes())
        self._model_hash = digest((settings, model, families, code))

    def key_of(self, task: Task[GroupedFit]) -> str:
        """Return a task's file name, which is a hash of the model and the task's data.

        If the model is nested in another, the hash also covers `context.by`, the columns by which
        the enclosing model has already split the data into groups. `read` and `write` take this
        file name as their `key`.
        """
        task = cast(FitTask, task)
        content = self._model_hash + repr(task.context.by).encode() + task.data_hash()
        return hashlib.sha256(content).hexdigest()[:40] + SUFFIX

    def read(self, key: str) -> TaskOutcome[GroupedFit] | None:
        """Return a stored outcome, or None if its file is absent or damaged."""
        try:
            # The file holds only the names of the user's functions, so they are supplied here.
            with provide_functions(self._functions):
                # `rebuild_record` turns each entry of the file back into a model or a fit.
                stored = cast(dict, read_records(self.folder / key, rebuild_record))
        except (FileNotFoundError, ModelFileError):
            return None
        warnings = [
            # The details are the number of rows affected, the name by which users can turn the
            # warning off, and the columns that it concerns.
            WarningRecord(message, _WARNING_CLASSES.get(class_name, BayesppWarning), *details)
            for message, class_name, *details in stored["warnings"]
        ]
        return TaskOutcome(stored["results"], warnings)

    def write(self, key: str, outcome: TaskOutcome[GroupedFit]) -> None:
        """Store an outcome, unless fitting failed for a group, because it may succeed next time.

        A failure appears as an error message in place of a fit. If it occurred in a nested model,
        it appears only as a `GroupWarning`.
        """
        if any(isinstance(fit, str) for grouped in outcome.results for fit in grouped.fits):
            return
        if any(issubclass(warning.category, GroupWarning) for warning in outcome.warnings):
            return
        warnings = [
            (message, category.__name__, *details)
            for message, category, *details in outcome.warnings
        ]
        write_records(self.folder / key, {"results": outcome.results, "warnings": warnings})


def hash_class(cls: type) -> str:
    """Hash a user's class, its base classes, and the code that they use in their modules.

    The hash covers their bytecode and the text of their source files. A class from a notebook has
    no file, so the values of the global constants that it uses are covered instead.
    """
    classes = [base for base in cls.__mro__ if not is_built_in(base)]
    modules = {base.__module__ for base in classes} - {"builtins", "abc", "typing"}
    modules.add(cls.__module__)
    # A model class stores the hash of its source file in `_source_hash` when it is defined.
    file_hashes = [getattr(base, "_source_hash", "") for base in classes]
    return _hash_code(list(classes), modules, file_hashes)


def hash_function(function: Function) -> str:
    """Hash a function's bytecode, closure and default arguments.

    The hash also covers the functions, classes and global constants that it uses from its module.
    The function may also be a `functools.partial` or an instance of a callable class.
    """
    inner = getattr(function, "func", function)
    if not isinstance(inner, FunctionType):
        attributes = vars(inner) if hasattr(inner, "__dict__") else {}
        return hash_class(type(inner)) + _describe_value(attributes)
    closure = [cell.cell_contents for cell in inner.__closure__ or ()]
    bound_arguments = [getattr(function, name, None) for name in ("args", "keywords")]
    values = _describe_value([closure, bound_arguments, inner.__defaults__, inner.__kwdefaults__])
    return _hash_code([inner, *closure], {inner.__module__}, []) + values


def _describe_value(value: object) -> str:
    """Return text that changes with any number, string or array in a value.

    Mappings, lists and tuples are searched recursively. An object of any other type gives "".
    """
    if isinstance(value, Mapping):
        return _describe_value(list(value.items()))
    if isinstance(value, list | tuple):
        return repr(list(map(_describe_value, value)))
    if hasattr(value, "__array__") and not inspect.isclass(value):
        return hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()
    return repr(value) if isinstance(value, int | float | str) else ""


def _hash_code(pending: list[object], modules: set[str], file_hashes: list[str]) -> str:
    """Hash the bytecode of the `pending` classes and functions, and of all that they refer to.

    References are followed only within `modules`. The `file_hashes` of their source files are
    included too. If there are no such hashes, the values of the global variables that the code uses
    are hashed instead.
    """
    visited = set()
    result = hashlib.sha256("".join(file_hashes).encode())
    while pending:
        item = pending.pop()
        item = item.fget if isinstance(item, property) else getattr(item, "__wrapped__", item)
        if id(item) in visited or getattr(item, "__module__", None) not in modules:
            continue
        visited.add(id(item))
        if inspect.isclass(item):
            pending += [value for _, value in sorted(vars(item).items())]
        elif isinstance(item, FunctionType):
            for code in _walk_code(item.__code__):
                # The text of code objects and of frozensets differs between processes.
                constants = [c for c in code.co_consts if not isinstance(c, CodeType | frozenset)]
                result.update(code.co_code + repr((code.co_names, constants)).encode())
                global_values = [item.__globals__.get(name) for name in code.co_names]
                pending += global_values
                if not any(file_hashes):
                    result.update(_describe_value(global_values).encode())
    return result.hexdigest()


def _walk_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and those of the functions and comprehensions nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_code(constant)
