"""One station's long table of model runs, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, positions_by_code, starts_from_lengths
from bayespp.errors import DataError
from bayespp.table.columns import describe_rows
from bayespp.table.labels import FactorizedColumn, factorize
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.rows import drop_duplicates
from bayespp.table.times import HOUR


def model_codes(table: pd.DataFrame) -> FactorizedColumn:
    if "model" not in table:
        raise DataError(
            "A Blend needs a long table with a `model` column. Melt one column a model into "
            "rows, or name the column in `roles`."
        )
    models = factorize(table["model"])
    if (missing := models.codes < 0).any():
        raise DataError(f"`model` is missing {describe_rows(table.index, missing)}. Fill it in.")
    return models


def arrival_seconds(table: pd.DataFrame, delay_hours: float | Mapping[str, float]) -> np.ndarray:
    """When each row's run became available."""
    run, _ = run_and_valid_seconds(table)
    return run + _delay_seconds(model_codes(table), delay_hours)


def _delay_seconds(
    models: FactorizedColumn, delay_hours: float | Mapping[str, float]
) -> np.ndarray:
    delays = [
        delay_hours.get(name, 0) if isinstance(delay_hours, Mapping) else delay_hours
        for name in models.levels
    ]
    return HOUR * np.array(delays, dtype=float)[models.codes]


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    key = [name for name in ("model", "init_time", "valid_time", "member") if name in table]
    return drop_duplicates(table, key)


class Runs(NamedTuple):
    """Rows that have a forecast. Each array has one value a row, and times are in seconds."""

    names: list[str]  # of the weather models
    model: np.ndarray  # a position in `names`
    run: np.ndarray  # when the run started
    arrival: np.ndarray  # when it became available
    valid: np.ndarray
    forecast: np.ndarray
    observed: np.ndarray
    case: np.ndarray  # numbers one model's run at one valid time
    rank: np.ndarray  # among the case's members, from 0 to 1
    members: np.ndarray  # how many the case has

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        forecast: np.ndarray,
        observed: np.ndarray,
        delay_hours: float | Mapping[str, float],
    ) -> "Runs":
        models = model_codes(table)
        run, valid = run_and_valid_seconds(table)
        case = UniqueRows.from_columns(models.codes, run, valid).inverse
        sizes = np.bincount(case)
        order = np.lexsort((forecast, case))
        place = np.empty_like(case)  # within the case, from the lowest forecast up
        place[order] = np.arange(len(table)) - starts_from_lengths(sizes)[case[order]]
        members = sizes[case]
        return cls(
            names=models.levels,
            model=models.codes,
            run=run,
            arrival=run + _delay_seconds(models, delay_hours),
            valid=valid,
            forecast=forecast,
            observed=observed,
            case=case,
            rank=(place + 0.5) / members,
            members=members,
        )

    def lead_hours(self, rows: np.ndarray) -> np.ndarray:
        """Counted from each row's own run."""
        return (self.valid[rows] - self.run[rows]) / HOUR

    def errors(self, rows: np.ndarray) -> np.ndarray:
        return self.observed[rows] - self.forecast[rows]

    def take(self, rows: np.ndarray) -> "Runs":
        arrays = {name: own[rows] for name, own in self._asdict().items() if name != "names"}
        return self._replace(**arrays)

    def by_valid_time(self, rows: np.ndarray) -> np.ndarray:
        """The rows' forecasts as (valid times, members), sorted and padded with NaN."""
        targets = positions_by_code(self.valid[rows])
        members = np.full((len(targets), max(map(len, targets))), np.nan)
        for line, target in zip(members, targets, strict=True):
            line[: len(target)] = np.sort(self.forecast[rows[target]])
        return members

    def latest(self, issued: float, among: np.ndarray) -> np.ndarray:
        """Of the rows `among`: the future ones of each model's latest run that had arrived."""
        arrived = among[self.arrival[among] <= issued]
        newest = np.full(len(self.names), -np.inf)  # (models,)
        np.maximum.at(newest, self.model[arrived], self.run[arrived])
        is_newest = self.run[arrived] == newest[self.model[arrived]]
        return arrived[is_newest & (self.valid[arrived] > issued)]
