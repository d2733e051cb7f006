"""The task of predicting some groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.groups import Batched, Groups
from bayespp.engine.tasks import Task
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast


class Predicted(NamedTuple):
    """The forecast of some groups' rows, one group after another; or why they have none."""

    groups: list[int]
    result: Forecast | Distribution | str


@dataclass(frozen=True)
class PredictTask(Task[Predicted]):
    numbers: list[int]  # by which the caller knows the groups
    fits: list[Fit]
    groups: Groups
    context: Context

    def __len__(self) -> int:
        return len(self.numbers)

    def select(self, groups: Sequence[int]) -> Self:
        return replace(
            self,
            numbers=[self.numbers[group] for group in groups],
            fits=[self.fits[group] for group in groups],
            groups=self.groups.select(groups),
        )

    def run(self) -> list[Predicted]:
        if len(self) == 1:
            return [
                Predicted(self.numbers, self.fits[0]._forecast(self.groups.table, self.context))
            ]
        model = self.fits[0].model
        # Files of an archive can differ in their members, and so then do their groups' models.
        if isinstance(model, Batched) and all(f.model.members == model.members for f in self.fits):
            seen = self.groups._replace(table=model._with_statistics(self.groups.table))
            if (together := model._predict_together(self.fits, seen)) is not None:
                return [Predicted(self.numbers, together)]
        return self.one_by_one()

    def sources(self) -> dict[str, str]:
        return self.fits[0].model._sources()

    def failed(self, reason: str) -> list[Predicted]:
        return [Predicted(self.numbers, reason)]
