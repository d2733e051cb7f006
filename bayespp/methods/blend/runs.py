"""One station's long table of model runs, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import factorise, in_rows
from bayespp.table.roles import drop_repeats, run_and_valid_seconds
from bayespp.table.times import HOUR


def model_codes(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    if "model" not in table:
        raise DataError(
            "A Blend needs a long table with a `model` column. Melt one column a model into "
            "rows, or name the column in `roles`."
        )
    codes, names = factorise(table["model"])
    if (codes < 0).any():
        raise DataError(f"`model` is missing {in_rows(table.index, codes < 0)}. Fill it in.")
    return codes, names


def arrival_seconds(table: pd.DataFrame, delay_hours: float | Mapping[str, float]) -> np.ndarray:
    """When each row's run became available."""
    codes, names = model_codes(table)
    delays = [
        delay_hours.get(name, 0) if isinstance(delay_hours, Mapping) else delay_hours
        for name in names
    ]
    return run_and_valid_seconds(table)[0] + HOUR * np.array(delays, dtype=float)[codes]


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    key = [name for name in ("model", "init_time", "valid_time", "member") if name in table]
    return drop_repeats(table, key)


class Runs(NamedTuple):
    """Rows that have a forecast. A `case` is one model's run at one valid time."""

    names: list[str]
    model: np.ndarray
    run: np.ndarray
    arrival: np.ndarray
    valid: np.ndarray
    forecast: np.ndarray
    observed: np.ndarray
    case: np.ndarray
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
        model, names = model_codes(table)
        run, valid = run_and_valid_seconds(table)
        order = np.lexsort((forecast, valid, run, model))
        starts = np.diff(np.stack([model, run, valid])[:, order], prepend=-np.inf).any(axis=0)
        case, place = np.empty((2, len(table)), dtype=int)
        case[order] = np.cumsum(starts) - 1
        place[order] = np.arange(len(table)) - np.flatnonzero(starts)[case[order]]
        members = np.bincount(case)[case]
        arrival = arrival_seconds(table, delay_hours)
        return cls(
            names,
            model,
            run,
            arrival,
            valid,
            forecast,
            observed,
            case,
            (place + 0.5) / members,
            members,
        )

    def latest(self, issued: float, among: np.ndarray) -> np.ndarray:
        """Of the rows `among`: the future ones of each model's latest run that had arrived."""
        arrived = among[self.arrival[among] <= issued]
        newest = np.full(len(self.names), -np.inf)
        np.maximum.at(newest, self.model[arrived], self.run[arrived])
        return arrived[
            (self.run[arrived] == newest[self.model[arrived]]) & (self.valid[arrived] > issued)
        ]
