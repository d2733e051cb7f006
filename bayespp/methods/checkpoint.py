"""Finished tasks kept on disk, under a digest of everything that they depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespp import errors
from bayespp.atomic import PathLike
from bayespp.families.registry import user_families
from bayespp.io.archive import Selection
from bayespp.methods.base import Model
from bayespp.table.modelfile import read_model, write_model
from bayespp.version import __version__

SUFFIX = ".task"


class Checkpoint:
    def __init__(self, folder: PathLike, model: Model) -> None:
        self.folder = Path(folder)
        spec = json.dumps(model.to_spec())
        families = [family.fingerprint() for name, family in user_families.items() if name in spec]
        self.salt = repr((__version__, spec, families)).encode()

    def name(self, arguments: tuple) -> str:
        digest = hashlib.sha256(self.salt)
        for argument in arguments:
            if isinstance(argument, pd.DataFrame):
                digest.update(repr(argument.dtypes.to_dict()).encode())
                digest.update(pd.util.hash_pandas_object(argument, index=False).to_numpy())
            elif isinstance(argument, Selection):
                digest.update(argument.fingerprint())
            elif isinstance(argument, list) and isinstance(argument[0], np.ndarray):
                digest.update(np.concatenate(argument).tobytes())
            elif not isinstance(argument, Model):
                digest.update(repr(argument).encode())
        return digest.hexdigest()[:40] + SUFFIX

    def read(self, name: str) -> tuple[Any, list[errors.Note]] | None:
        try:
            result, notes = read_model(self.folder / name)
        except (FileNotFoundError, errors.ModelFileError):
            return None
        categories = {kind.__name__: kind for kind in errors.BayesppWarning.__subclasses__()}
        return result, [errors.Note(text, categories[kind], rows) for text, kind, rows in notes]

    def write(self, name: str, outcome: tuple[Any, list[errors.Note]]) -> None:
        result, notes = outcome
        write_model(
            self.folder / name,
            (result, [(text, kind.__name__, rows) for text, kind, rows in notes]),
        )
