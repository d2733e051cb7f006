"""From a table to the numbers, without gaps, that boosted trees split on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.storage.records import State
from bayespp.methods.clock import PERIODS, parts, with_clock
from bayespp.methods.predictors import warn_of_unlearned
from bayespp.table.outliers import clip_outliers, varies
from bayespp.table.predictors import Predictors
from bayespp.table.rows import time_column

_ALIKE = 0.8  # the correlation with the raw forecast from which a column is a forecast too


class Encoded(NamedTuple):
    numbers: np.ndarray  # (rows, columns)
    codes: np.ndarray  # (factors, rows); an unknown level has the code after the last

    @property
    def raw(self) -> np.ndarray:
        """The raw forecast, centred."""
        return self.numbers[:, 0]

    def take(self, rows: np.ndarray) -> "Encoded":
        return Encoded(self.numbers[rows], self.codes[:, rows])


class Features(NamedTuple):
    """A second forecast enters as its departure from the first, which steps could hardly learn.

    Columns are centred, since LightGBM always cuts at 0.
    """

    time: str
    predictors: Predictors
    slopes: np.ndarray  # (predictors,), on the raw forecast
    usual: np.ndarray  # (predictors,): what stands in for a gap
    usual_raw: float
    has_gaps: np.ndarray  # (predictors,), in training

    @classmethod
    def learn(cls, table: pd.DataFrame, names: Sequence[str], raw: np.ndarray) -> "Features":
        time = time_column(table) or ""
        predictors, z = Predictors.learn(with_clock(table, time, names), names)
        slopes = np.array([_slope(own, raw) for own in z.T]) * (predictors.level_counts == 0)
        usual = np.array([np.nanmean(clip_outliers(own)) for own in (z - raw[:, None] * slopes).T])
        return cls(
            time, predictors, slopes, usual, clip_outliers(raw).mean(), np.isnan(z).any(axis=0)
        )

    @property
    def level_counts(self) -> np.ndarray:
        """Of each factor."""
        counts = self.predictors.level_counts
        return counts[counts > 0]

    def encoded(self, table: pd.DataFrame, raw: np.ndarray) -> Encoded:
        """It warns of gaps and levels that training did not have."""
        predictors = self.predictors
        z = predictors.matrix(with_clock(table, self.time, predictors.names))
        numbers = [raw - self.usual_raw]
        codes = []
        for at, (name, levels) in enumerate(zip(predictors.names, predictors.levels, strict=True)):
            is_gap = np.isnan(z[:, at])
            if self.has_gaps[at]:
                numbers.append(is_gap)
            else:
                warn_of_unlearned(name, levels, is_gap)
            if levels:
                codes.append(np.where(is_gap, len(levels), z[:, at]))
            else:
                origin = 0.0 if name in PERIODS else self.usual[at]
                departures = np.where(is_gap, self.usual[at], z[:, at] - self.slopes[at] * raw)
                numbers += parts(name, departures - origin)
        return Encoded(np.column_stack(numbers), np.array(codes, int).reshape(len(codes), len(z)))

    def state(self) -> State:
        return self._asdict() | {"predictors": self.predictors.state()}

    @classmethod
    def restore(cls, state: State) -> "Features":
        return cls(**{**state, "predictors": Predictors.restore(state["predictors"])})


def _slope(values: np.ndarray, raw: np.ndarray) -> float:
    known = ~np.isnan(values)
    values = clip_outliers(values[known])
    raw = clip_outliers(raw[known])
    if not (varies(values) and varies(raw)):
        return 0.0
    correlation = np.corrcoef(values, raw)[0, 1]
    return correlation * values.std() / raw.std() if abs(correlation) > _ALIKE else 0.0
