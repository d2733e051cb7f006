"""Finished tasks kept on disk, under a digest of everything that they depend on."""

import hashlib
from pathlib import Path
from typing import cast

from bayespp.engine.description import Description, is_built_in
from bayespp.engine.fingerprints import code_fingerprint, function_fingerprint
from bayespp.engine.fitting import FitTask
from bayespp.engine.functions import available
from bayespp.engine.grouped_fit import GroupedFit
from bayespp.engine.loading import rebuild
from bayespp.engine.running import Store
from bayespp.engine.tasks import Outcome, Task
from bayespp.errors import (
    BayesppWarning,
    ConvergenceWarning,
    DataWarning,
    GroupWarning,
    ModelFileError,
    WarningRecord,
)
from bayespp.families.registry import user_families
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import digest, read_records, write_records
from bayespp.version import __version__

SUFFIX = ".task"
_CATEGORIES = {kind.__name__: kind for kind in (ConvergenceWarning, DataWarning)}


class Checkpoint(Store[GroupedFit]):
    def __init__(self, folder: PathLike, model: Description) -> None:
        self.folder = Path(folder)
        spec = repr(model.to_spec())
        families = [family.fingerprint() for name, family in user_families.items() if name in spec]
        classes = dict.fromkeys(type(inner) for inner in model._tree())
        code = [code_fingerprint(cls) for cls in classes if not is_built_in(cls)]
        self._functions = model._functions
        code += map(function_fingerprint, self._functions.values())
        self._salt = digest((__version__, model, families, code))

    def name(self, task: Task[GroupedFit]) -> str:
        own = cast(FitTask, task)
        content = self._salt + repr(own.context.by).encode() + own.fingerprint()
        return hashlib.sha256(content).hexdigest()[:40] + SUFFIX

    def read(self, name: str) -> Outcome[GroupedFit] | None:
        try:
            with available(self._functions):
                stored = cast(dict, read_records(self.folder / name, rebuild))
        except (FileNotFoundError, ModelFileError):
            return None
        notes = [
            WarningRecord(text, _CATEGORIES.get(category, BayesppWarning), rows)
            for text, category, rows in stored["notes"]
        ]
        return Outcome(stored["results"], notes)

    def write(self, name: str, outcome: Outcome[GroupedFit]) -> None:
        """A failure may pass, so a task that had one, at any depth, is not kept."""
        if any(isinstance(fit, str) for part in outcome.results for fit in part.fits):
            return
        if any(issubclass(note.category, GroupWarning) for note in outcome.notes):
            return
        notes = [(note.message, note.category.__name__, note.rows) for note in outcome.notes]
        write_records(self.folder / name, {"results": outcome.results, "notes": notes})
