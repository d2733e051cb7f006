"""Examples that wait on disk, dealt at random into shards that each fit in memory."""

import hashlib
import tempfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError
from bayespp.inference.neural.network import NetworkExamples

SHARD_CELLS = 2**23


class Shards:
    """They share one file. Each is a list of the places at which its parts begin."""

    def __init__(self, file: IO[bytes], cells: int, seed: int) -> None:
        self.rows = 0
        self._file = file
        self._places: list[list[int]] = [[] for _ in range(cells // SHARD_CELLS + 1)]
        self._content = hashlib.sha256()
        self._rng = np.random.default_rng(seed)

    def add(self, examples: NetworkExamples) -> None:
        self.rows += len(examples.y)
        dealt = self._rng.permutation(len(examples.y)) % len(self._places)
        for rows in positions_by_code(dealt):
            self._places[dealt[rows[0]]].append(self._file.tell())
            for array in examples.take(rows):
                self._content.update(array.tobytes())
                self._write(array)

    def _write(self, array: np.ndarray) -> None:
        try:
            np.save(self._file, array, allow_pickle=False)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"A table this large waits in {tempfile.gettempdir()} while the networks train, "
                f"which failed ({error}). Set TMPDIR to a folder with more room."
            ) from error

    @property
    def fingerprint(self) -> str:
        return self._content.hexdigest()

    @property
    def readers(self) -> list[Callable[[], NetworkExamples]]:
        return [partial(self._read, places) for places in self._places if places]

    def _read(self, places: list[int]) -> NetworkExamples:
        parts = []
        for place in places:
            self._file.seek(place)
            parts.append(
                NetworkExamples._make(np.load(self._file) for _ in NetworkExamples._fields)
            )
        return NetworkExamples._make(map(np.concatenate, zip(*parts, strict=True)))
