"""Training that shows its progress, and goes on from a checkpoint."""

import time
from contextlib import suppress
from pathlib import Path
from typing import cast

from bayespp.engine.storage.checkpoint import SUFFIX
from bayespp.errors import ModelFileError
from bayespp.inference.neural.training import EnsembleState, NetworkState, NetworkTrainer
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import State, digest, read_records, write_records
from bayespp.runtime import progress_bar
from bayespp.version import __version__

_SECONDS_BETWEEN_SAVES = 2.0


def train(
    trainer: NetworkTrainer, checkpoint: PathLike | None, depends_on: object
) -> EnsembleState:
    """`depends_on` is all else that decides the result, as a model file could hold it."""
    path = None
    if checkpoint is not None:
        content = digest((__version__, trainer.plan, trainer.sample, depends_on))
        path = Path(checkpoint) / (content.hex()[:40] + SUFFIX)
    first = _read(path) or trainer.initial_state()
    training = first
    saved = -_SECONDS_BETWEEN_SAVES
    with progress_bar(trainer.plan.rounds, "Training networks") as advance:
        advance(first.rounds)
        for training in trainer.run_rounds(first):
            is_due = time.monotonic() - saved >= _SECONDS_BETWEEN_SAVES
            if path and (is_due or trainer.is_finished(training)):
                write_records(path, training._asdict())
                saved = time.monotonic()
            advance(1)
    return training


def _read(path: Path | None) -> EnsembleState | None:
    with suppress(FileNotFoundError, ModelFileError):
        if path:
            stored = cast(State, read_records(path, lambda version, record: None))
            descents = [NetworkState._make(own) for own in stored["network_states"]]
            return EnsembleState(**{**stored, "network_states": descents})
    return None
