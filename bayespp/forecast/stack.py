"""Rows that come from different distributions, or from none."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.errors import WarningRecord, warn
from bayespp.forecast.derived import joint_support
from bayespp.forecast.distribution import Distribution
from bayespp.runtime import map_threads

Piece = tuple[np.ndarray, Distribution | str]
_MISSING = "the forecast is missing, because"


@dataclass(frozen=True)
class Stack(Distribution):
    """Row i is row `position[i]` of `parts[part[i]]`.

    A part that is text is the reason why its rows have no forecast; they evaluate to NaN.
    The first part always is. All evaluation passes through here in chunks, which bounds the memory.
    """

    parts: tuple[Distribution | str, ...]
    part: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, length: int, pieces: Iterable[Piece]) -> "Stack":
        """Put each piece at its rows. Later pieces win."""
        parts: list[Distribution | str] = ["no forecast"]
        part, position = np.zeros((2, length), dtype=np.intp)
        for rows, piece in pieces:
            if isinstance(piece, Stack):
                part[rows], position[rows] = len(parts) + piece.part, piece.position
                parts += piece.parts
            else:
                part[rows], position[rows] = len(parts), np.arange(len(rows))
                parts.append(piece)
        return cls(tuple(parts), part, position)

    @classmethod
    def where(cls, present: np.ndarray, distribution: Distribution, reason: str) -> "Stack":
        """Spread a distribution over the rows that are present, and warn about the rest."""
        pieces = [
            (np.flatnonzero(present), distribution),
            missing(np.flatnonzero(~present), reason),
        ]
        return cls.of(len(present), pieces)

    def __len__(self) -> int:
        return len(self.part)

    def take(self, rows: np.ndarray) -> "Stack":
        return replace(self, part=self.part[rows], position=self.position[rows])

    def without(self, mask: np.ndarray) -> "Stack":
        """With no forecast in these rows, so that they cost nothing and evaluate to NaN."""
        return replace(self, part=np.where(mask, 0, self.part)) if mask.any() else self

    @property
    def reasons(self) -> np.ndarray:
        """Why each row is missing; empty text where it is not."""
        texts = [part if isinstance(part, str) else "" for part in self.parts]
        return np.array(texts, dtype=object)[self.part]

    @property
    def present(self) -> np.ndarray:
        """Whether each row has a forecast."""
        return np.array([not isinstance(part, str) for part in self.parts])[self.part]

    @property
    def support(self) -> tuple[float, float]:
        used = (self.parts[index] for index in np.unique(self.part))
        return joint_support(tuple(part for part in used if not isinstance(part, str)))

    @property
    def largest_log_scale(self) -> float:
        parts = (part for part in self.parts if not isinstance(part, str))
        return max((part.largest_log_scale for part in parts), default=-np.inf)

    def _rows_by_part(self) -> list[np.ndarray]:
        if len(self) and (self.part == self.part[0]).all():  # the usual case needs no sorting
            return [np.arange(len(self))]
        return positions_by_code(self.part)

    def _evaluate(self, method: str, *arrays: np.ndarray) -> np.ndarray:
        chunks = []
        for rows in self._rows_by_part():
            if not isinstance(part := self.parts[self.part[rows[0]]], str):
                size = part.chunk_rows
                chunks += [(part, rows[at : at + size]) for at in range(0, len(rows), size)]

        def evaluate(chunk: tuple[Distribution, np.ndarray]) -> np.ndarray:
            part, rows = chunk
            own = (array.take(rows, 0) if len(array) == len(self) else array for array in arrays)
            return getattr(part.take(self.position[rows]), method)(*own)

        values = list(map_threads(evaluate, chunks))
        width = max([block.shape[1] for block in (*values, *arrays)], default=1)
        result = np.full((len(self), width), np.nan)
        for (_, rows), block in zip(chunks, values, strict=True):
            lacking = width - block.shape[1]  # parts differ in their number of knots
            result[rows] = np.pad(block, ((0, 0), (0, lacking)), "edge") if lacking else block
        return result

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate("cdf", x)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate("survival", x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate("mass", x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate("log_density", x)

    def pit(self, y: np.ndarray, share: np.ndarray) -> np.ndarray:
        return self._evaluate("pit", y, share)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self._evaluate("quantile", p)

    def draw(self, u: np.ndarray) -> np.ndarray:
        return self._evaluate("draw", u)

    def knots(self) -> np.ndarray:
        return self._evaluate("knots")

    def mean(self) -> np.ndarray:
        return self._evaluate("mean")

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self._evaluate("crps", y)

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        return self._evaluate("fair_crps", y)

    def weighted_crps(self, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self._evaluate("weighted_crps", y, np.atleast_2d(low), np.atleast_2d(high))


def missing(rows: np.ndarray, reason: str) -> Piece:
    """A piece without forecasts, announced by a warning."""
    warn_of_missing(reason, len(rows))
    return rows, reason


def warn_of_missing(reason: str, rows: int) -> None:
    warn(f"{_MISSING} {reason}.", rows=rows)


def tells_of_missing(note: WarningRecord) -> bool:
    return note.message.startswith(_MISSING)


def stacked(distribution: Distribution) -> Stack:
    return Stack.of(len(distribution), [(np.arange(len(distribution)), distribution)])
