"""Work on some groups, in which one group's failure leaves the others whole."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from bayespp.errors import BayesppError, WarningRecord, collect_warnings, replay_warnings
from bayespp.runtime import single_blas_thread

Result = TypeVar("Result")


class Task(ABC, Generic[Result]):
    """A task depends on the data alone, never on the workers, so results and checkpoints agree."""

    @abstractmethod
    def __len__(self) -> int:
        """How many groups it has."""

    @abstractmethod
    def select(self, groups: Sequence[int]) -> Self:
        """The task of some of its groups."""

    @abstractmethod
    def run(self) -> list[Result]: ...

    @abstractmethod
    def failed(self, reason: str) -> list[Result]:
        """What stands for the results of a single group that could not be run."""

    def sources(self) -> dict[str, str]:
        """The hash of the file of each user's class that it runs, as this process has it."""
        return {}

    def halves(self) -> list[Self]:
        return [self.select(half.tolist()) for half in np.array_split(np.arange(len(self)), 2)]

    def one_by_one(self) -> list[Result]:
        return [result for group in range(len(self)) for result in self.select([group]).isolated()]

    def isolated(self) -> list[Result]:
        """Run the groups together, and halve them around any that fail."""
        try:
            with collect_warnings() as notes:
                results = self.run()
        except Exception as error:  # whatever stops one station must not stop the others
            if len(self) == 1:
                return self.failed(reason_for(error))
            return [result for half in self.halves() for result in half.isolated()]
        replay_warnings(notes)
        return results

    def outcome(self) -> "Outcome[Result]":
        with collect_warnings() as notes, single_blas_thread():
            return Outcome(self.isolated(), notes)


class Outcome(NamedTuple, Generic[Result]):
    """A task's results, and the warnings that it gave wherever it ran."""

    results: list[Result]
    notes: list[WarningRecord]


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, BayesppError) else f"{type(error).__name__}: {error}"
