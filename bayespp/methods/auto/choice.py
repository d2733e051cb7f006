"""What a search settled, as its fit keeps it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.model import Model
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.io.storage.records import State
from bayespp.table.roles import select_keys

CHOSEN = "chosen"
_KEPT_ROWS = 2000
_EVERY_THIRD = slice(None, None, 3)


class Sample(NamedTuple):
    """Some of the trials' forecasts, for the report."""

    keys: pd.DataFrame
    observed: np.ndarray
    levels: np.ndarray
    quantiles: Mapping[str, np.ndarray]  # by name: (rows, levels)

    @classmethod
    def of(cls, rows: pd.DataFrame, y: np.ndarray, quantiles: Mapping[str, np.ndarray]) -> "Sample":
        kept = np.sort(np.random.default_rng(0).permutation(len(rows))[:_KEPT_ROWS])
        return cls(
            keys=select_keys(rows.take(kept)),
            observed=y[kept],
            levels=MIDPOINT_LEVELS[0, _EVERY_THIRD],
            quantiles={name: own[kept, _EVERY_THIRD] for name, own in quantiles.items()},
        )


class Choice(NamedTuple):
    model: Model
    leaderboard: pd.DataFrame
    decisions: tuple[str, ...]
    sample: Sample
    bounds: tuple[float, float]

    def state(self) -> State:
        leaderboard = self.leaderboard.reset_index()
        return self._asdict() | {"leaderboard": leaderboard, "sample": self.sample._asdict()}

    @classmethod
    def restore(cls, state: State) -> "Choice":
        leaderboard = state["leaderboard"].set_index("candidate")
        return cls(**{**state, "leaderboard": leaderboard, "sample": Sample(**state["sample"])})
