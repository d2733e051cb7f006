"""From a table's predictors to the numbers and codes that a network takes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_of
from bayespp.io.records import State
from bayespp.table.columns import column, encode, factorise, is_factor, numbers
from bayespp.table.order import time_column
from bayespp.table.times import DAY, HOUR, to_seconds, year_fraction

SEASON = "day_of_year(time)"
CLOCK = "hour(time)"
_PERIODS = {SEASON: 365.25, CLOCK: 24.0}
_LEAST_SPAN = 330 * DAY  # a shorter record has seen each season once at most
_ROUNDING = 1e-5  # of a column's standard deviation
_LEAST_SKEW = 1.0
_WIDTH_STEP = 8  # tables of similar width share compiled code
_FARTHEST = 3.0  # sds, toward which an outlying value bends


def with_clock(table: pd.DataFrame, time: str, names: Sequence[str]) -> pd.DataFrame:
    """Add those of the season and the hour that are among the `names`."""
    added = {}
    if SEASON in names:
        added[SEASON] = year_fraction(column(table, time)) * _PERIODS[SEASON]
    if CLOCK in names:
        added[CLOCK] = to_seconds(column(table, time)) % DAY / HOUR
    return table.assign(**added)


def clock_names(table: pd.DataFrame) -> list[str]:
    """What the times of a training table can teach."""
    if (time := time_column(table)) is None:
        return []
    seconds = to_seconds(table[time])
    return [CLOCK, *[SEASON] * bool(np.nanmax(seconds) - np.nanmin(seconds) >= _LEAST_SPAN)]


class Scaling(NamedTuple):
    """How one column becomes an input."""

    floor: float  # of a skewed column, which is taken as log(1 + (x − floor) / unit)
    unit: float  # 0 for any other
    mean: float
    slope: float  # on the linear fit's location
    sd: float  # about that line
    low: float  # the range in training, in those sds
    high: float
    has_gaps: bool

    @classmethod
    def learn(cls, values: np.ndarray, location: np.ndarray | None) -> "Scaling":
        """A column that the location explains whole, such as its only regressor, will give 0."""
        is_known = ~np.isnan(values)
        known = values[is_known]
        floor = known.min()
        is_skewed = np.mean((known - known.mean()) ** 3) > _LEAST_SKEW * known.std() ** 3
        unit = known.std() if is_skewed and _varies(known) else 0.0
        known = _evened(known, floor, unit)
        slope = 0.0
        residuals = known
        if location is not None and _varies(location := location[is_known]):
            centred = location - location.mean()
            slope = centred @ (known - known.mean()) / (centred @ centred)
            residuals = known - slope * location
        mean = residuals.mean()
        sd = residuals.std()
        if not _varies(known) or sd <= _ROUNDING * known.std():
            sd = np.inf
        low = (residuals.min() - mean) / sd
        high = (residuals.max() - mean) / sd
        return cls(floor, unit, mean, slope, sd, low, high, has_gaps=not is_known.all())

    def applied(self, values: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Within what training saw. A gap gives 0."""
        residuals = _evened(values, self.floor, self.unit) - self.mean - self.slope * location
        standard = np.clip(residuals / self.sd, self.low, self.high)
        return np.nan_to_num(standard / np.sqrt(1 + np.square(standard / _FARTHEST)))


def _evened(values: np.ndarray, floor: float, unit: float) -> np.ndarray:
    return np.log1p(np.maximum(values - floor, 0) / unit) if unit else values


@dataclass(frozen=True, eq=False)
class Inputs:
    """A number enters as its departure from what the linear forecast would let one expect.

    Weather models agree on most of a temperature, so that what they add is small beside it.
    """

    time: str
    names: tuple[str, ...]  # of the numbers
    levels: dict[str, tuple[str, ...]]  # of each factor
    scalings: tuple[Scaling, ...]  # the location's, and then those of the numbers' parts

    @classmethod
    def learn(
        cls, table: pd.DataFrame, location: np.ndarray, names: Sequence[str], embed: Sequence[str]
    ) -> "Inputs":
        """`table` has its clock. Columns that do not vary are dropped."""
        factors = [name for name in names if name in embed or is_factor(table[name])]
        levels = {name: tuple(factorise(table[name])[1]) for name in factors}
        values = {name: numbers(table, name) for name in names if name not in levels}
        varied = tuple(name for name, own in values.items() if _varies(own))
        scalings = [Scaling.learn(location, None)]
        for name in varied:
            line = None if name in _PERIODS else location
            scalings += [Scaling.learn(own, line) for own in _parts(name, values[name])]
        return cls(
            time=time_column(table) or "",
            names=varied,
            levels={
                name: own for name, own in levels.items() if len(own) + table[name].hasnans > 1
            },
            scalings=tuple(scalings),
        )

    @property
    def columns(self) -> list[str]:
        return [*self.names, *self.levels]

    @property
    def width(self) -> int:
        needed = sum(1 + own.has_gaps for own in self.scalings)
        return -(-needed // _WIDTH_STEP) * _WIDTH_STEP

    @property
    def unknown_codes(self) -> np.ndarray:
        """Each factor's first code stands for a level that is missing or new."""
        counts = np.array([1 + len(own) for own in self.levels.values()], dtype=int)
        return starts_of(counts).astype(np.int32)

    @property
    def code_count(self) -> int:
        return sum(1 + len(own) for own in self.levels.values())

    def numbers(self, table: pd.DataFrame, location: np.ndarray) -> np.ndarray:
        """Of shape (rows, width). A column that had gaps in training has a flag for them too."""
        result = np.zeros((len(table), self.width), dtype=np.float32)
        free = iter(result.T)
        parts = (own for name in self.names for own in _parts(name, numbers(table, name)))
        for values, scaling in zip(itertools.chain([location], parts), self.scalings, strict=True):
            next(free)[:] = scaling.applied(values, location)
            if scaling.has_gaps:
                next(free)[:] = np.isnan(values)
        return result

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        result = np.empty((len(table), len(self.levels)), dtype=np.int32)
        for at, (name, levels) in enumerate(self.levels.items()):
            result[:, at] = 1 + np.maximum(encode(column(table, name), levels), -1)
        return result + self.unknown_codes

    def state(self) -> State:
        return {
            "time": self.time,
            "names": self.names,
            "levels": self.levels,
            "scalings": tuple(own._asdict() for own in self.scalings),
        }

    @classmethod
    def restore(cls, state: State) -> "Inputs":
        scalings = tuple(Scaling(**own) for own in state["scalings"])
        return cls(state["time"], state["names"], state["levels"], scalings)


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def _parts(name: str, values: np.ndarray) -> list[np.ndarray]:
    if name not in _PERIODS:
        return [values]
    angle = 2 * np.pi * values / _PERIODS[name]
    return [np.sin(angle).round(12), np.cos(angle).round(12)]
