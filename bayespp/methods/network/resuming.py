"""Training that shows its progress, and goes on from a checkpoint."""

import time
from contextlib import suppress
from pathlib import Path
from typing import cast

from bayespp.engine.checkpoint import SUFFIX
from bayespp.errors import ModelFileError
from bayespp.inference.neural.training import Descent, Trainer, Training
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import State, digest, read_records, write_records
from bayespp.runtime import progress
from bayespp.version import __version__

_SECONDS_BETWEEN_SAVES = 2.0


def train(trainer: Trainer, checkpoint: PathLike | None, depends_on: object) -> Training:
    """`depends_on` is all else that decides the result, as a model file could hold it."""
    path = None
    if checkpoint is not None:
        content = digest((__version__, trainer.plan, trainer.sample, depends_on))
        path = Path(checkpoint) / (content.hex()[:40] + SUFFIX)
    first = _read(path) or trainer.begin()
    training = first
    saved = -_SECONDS_BETWEEN_SAVES
    with progress(trainer.plan.rounds, "Training networks") as advance:
        advance(first.rounds)
        for training in trainer.rounds(first):
            is_due = time.monotonic() - saved >= _SECONDS_BETWEEN_SAVES
            if path and (is_due or trainer.is_over(training)):
                write_records(path, training._asdict())
                saved = time.monotonic()
            advance(1)
    return training


def _read(path: Path | None) -> Training | None:
    with suppress(FileNotFoundError, ModelFileError):
        if path:
            stored = cast(State, read_records(path, lambda version, record: None))
            descents = [Descent._make(own) for own in stored["descents"]]
            return Training(**{**stored, "descents": descents})
    return None
