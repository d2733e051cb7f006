"""Examples that wait on disk, dealt at random into files that each fit in memory."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError
from bayespp.inference.examples import Examples

SHARD_CELLS = 2**23


class Shards:
    def __init__(self, folder: Path, cells: int, seed: int) -> None:
        self.rows = 0
        self._content = hashlib.sha256()
        self._paths = [folder / str(number) for number in range(cells // SHARD_CELLS + 1)]
        self._rng = np.random.default_rng(seed)

    def add(self, examples: Examples) -> None:
        self.rows += len(examples.y)
        dealt = self._rng.permutation(len(examples.y)) % len(self._paths)
        for rows in positions_by_code(dealt):
            path = self._paths[dealt[rows[0]]]
            try:
                with path.open("ab") as file:
                    for array in examples.take(rows):
                        self._content.update(array.tobytes())
                        np.save(file, array, allow_pickle=False)
            except OSError as error:
                raise DataError(
                    f"A table this large waits in {path.parent} while the networks train, which "
                    f"failed ({error}). Set TMPDIR to a folder with more room."
                ) from error

    @property
    def fingerprint(self) -> str:
        return self._content.hexdigest()

    @property
    def readers(self) -> list[Callable[[], Examples]]:
        return [partial(_read, path) for path in self._paths if path.exists()]


def _read(path: Path) -> Examples:
    parts = []
    with path.open("rb") as file:
        while file.peek(1):
            parts.append(Examples._make(np.load(file) for _ in Examples._fields))
    return Examples._make(map(np.concatenate, zip(*parts, strict=True)))
