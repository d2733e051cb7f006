"""The task of forecasting one piece of a grid."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.engine.description import Description
from bayespp.engine.tasks import Task
from bayespp.errors import DataError, WarningRecord
from bayespp.forecast.forecast import Forecast, concatenate
from bayespp.forecast.reordering import in_rank_order
from bayespp.io.grids.layout import Products
from bayespp.io.grids.rows import Order, Rows
from bayespp.runtime import map_threads
from bayespp.table.roles import MIXER

BLOCK_ROWS = 2**17

Fields = dict[str, np.ndarray]  # by output: (levels, rows)


class Wanted(NamedTuple):
    products: Products
    ensemble: str | None  # the field whose ranks the members take

    def of(self, forecast: Forecast, rows: Rows | None, block: slice) -> Fields:
        """`rows` hold the raw ensemble, and `block` says which of them the forecast is for."""
        fields = {"mean": forecast.mean()[None]}
        if quantiles := self.products.quantiles:
            fields["quantiles"] = forecast.quantile(quantiles).T
        if thresholds := self.products.thresholds:
            fields["exceedance"] = forecast._stack.survival(np.array([thresholds])).T
        if self.ensemble and rows:
            raw = rows.values[self.ensemble][:, block].T
            fields["members"] = in_rank_order(forecast._stack, raw, _lots(forecast, raw.shape[1])).T
        return fields

    def in_blocks(self, forecast: Forecast, rows: Rows | None) -> Fields:
        """For a whole piece whose forecast is known."""
        parts = map_threads(
            lambda own: self.of(forecast[own], rows, own), _blocks_of(len(forecast))
        )
        return _side_by_side(list(parts))


def _lots(forecast: Forecast, members: int) -> np.ndarray:
    """Random numbers that depend on each row's place and time, and not on its neighbours."""
    keys = forecast.keys.filter(["lat", "lon", "valid_time", "lead_hours"])
    rows = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    mixed = rows[:, None] + MIXER * np.arange(members, dtype=np.uint64)
    return pd.util.hash_array(mixed.ravel()).reshape(mixed.shape)


def _blocks_of(size: int) -> list[slice]:
    return [slice(start, start + BLOCK_ROWS) for start in range(0, size, BLOCK_ROWS)]


def _side_by_side(parts: Sequence[Fields]) -> Fields:
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class GridTask(Task[Forecast | Fields]):
    """It gives the piece's Forecast; or, if some are `wanted`, only its fields."""

    model: Description
    predict: Callable[[pd.DataFrame], Forecast]  # from a plain table
    each_member: bool  # whether the model needs more than their statistics
    order: Order
    wanted: Wanted | None

    def __len__(self) -> int:
        return 1

    def select(self, groups: Sequence[int]) -> Self:
        return self

    def sources(self) -> dict[str, str]:
        return self.model._sources()

    def failed(self, reason: str) -> list[Forecast | Fields]:
        raise DataError(reason)

    def isolated(self) -> list[Forecast | Fields]:
        """A grid is of no use without one of its pieces, so any error ends the forecast."""
        return self.run()

    def run(self) -> list[Forecast | Fields]:
        rows = self.order.read()

        def forecast(block: slice) -> Forecast:
            table = rows.table(block, self.each_member)
            return with_places(self.predict(table), table)

        if (wanted := self.wanted) is None:
            return [concatenate(list(map_threads(forecast, _blocks_of(rows.size))))]
        parts = map_threads(lambda own: wanted.of(forecast(own), rows, own), _blocks_of(rows.size))
        return [_side_by_side(list(parts))]


def with_places(forecast: Forecast, table: pd.DataFrame) -> Forecast:
    return forecast._with_key_columns(table[["lat", "lon"]])


def alike_as_one(notes: Iterable[WarningRecord]) -> list[WarningRecord]:
    """Each block words its warnings with its own numbers. The first stands for all."""
    first: dict[str, str] = {}
    return [
        note._replace(message=first.setdefault(_gist(note.message), note.message)) for note in notes
    ]


def _gist(message: str) -> str:
    names = re.findall("`[^`]*`", message)
    return "".join([re.sub(r"[-\d.,]+[NSEW]?", "", message)[:60], *names[:1]])
