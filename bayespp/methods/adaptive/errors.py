"""A base forecast's errors, sorted into series, and what a filter expects of the next ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespp.arrays import positions_by_code
from bayespp.forecast.bounds import RowBounds, looks_like_rain
from bayespp.forecast.stack import Stack
from bayespp.inference.error_filter import (
    ErrorHistory,
    FilterParameters,
    ForecastSeries,
    PredictedErrors,
    predict_errors,
)
from bayespp.table.columns import get_column
from bayespp.table.labels import group_rows
from bayespp.table.roles import observation_cutoff, run_and_valid_seconds
from bayespp.table.rows import hash_rows
from bayespp.table.times import DAY

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_FARTHEST_SCORE = 8.0
_FAR_TAIL = np.array([[1e-4]])


class Measured(NamedTuple):
    """Each row's error, which lies between `low` and `high` spreads of its forecast.

    Where the response is `bounded`, the error is the normal score Φ⁻¹(F(y)) and the spread is 1.
    The ends differ only on a point mass. All arrays have one value a row.
    """

    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray
    bounded: np.ndarray

    @classmethod
    def unknown(cls, bounded: np.ndarray) -> "Measured":
        nothing = np.full(len(bounded), np.nan)
        return cls(low=nothing, high=nothing.copy(), spread=np.ones(len(bounded)), bounded=bounded)


class Centred(NamedTuple):
    median: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, forecast: Stack) -> "Centred":
        points = forecast.quantile(ndtr(_NODES)[None])  # (rows, nodes)
        median = points[:, len(_NODES) // 2]
        return cls(median, np.sqrt(np.square(points - median[:, None]) @ _WEIGHTS / _WEIGHTS.sum()))


def group_ids(table: pd.DataFrame, by: Sequence[str]) -> pd.Index:
    return hash_rows(table, [str(get_column(table, name).name) for name in by])


def bounded_groups(
    table: pd.DataFrame, by: Sequence[str], hindcast: Stack, y: np.ndarray
) -> np.ndarray:
    """For each training row, whether its group's response has a bound.

    An ensemble states none, so rain also shows in observations and forecasts that stop at 0.
    """
    stated = RowBounds.from_stacks(hindcast).is_bounded
    bounded = np.zeros(len(table), dtype=bool)
    for rows in group_rows(table, by).values():
        bounded[rows] = stated[rows].any() or (
            looks_like_rain(y[rows]) and not (hindcast.take(rows).quantile(_FAR_TAIL) < 0).any()
        )
    return bounded


def measure(forecast: Stack, y: np.ndarray, bounded: np.ndarray) -> tuple[Measured, np.ndarray]:
    """The errors; and the medians about which unbounded forecasts are stretched."""
    errors = Measured.unknown(bounded)
    medians = np.full(len(y), np.nan)
    if len(rows := np.flatnonzero(bounded)):
        own = forecast.take(rows)
        observed = np.nan_to_num(y[rows, None])
        upto = np.where(np.isnan(y[rows]), np.nan, own.cdf(observed)[:, 0])
        errors.low[rows] = _normal_score(upto - own.mass(observed)[:, 0])
        errors.high[rows] = _normal_score(upto)
    if len(rows := np.flatnonzero(~bounded)):
        medians[rows], spread = Centred.of(forecast.take(rows))
        errors.spread[rows] = spread
        errors.low[rows] = (y[rows] - medians[rows]) / np.where(spread > 0, spread, np.nan)
        errors.high[rows] = errors.low[rows]
    return errors, medians


def _normal_score(p: np.ndarray) -> np.ndarray:
    return np.clip(ndtri(np.clip(p, 0, 1)), -_FARTHEST_SCORE, _FARTHEST_SCORE)


def as_series(
    table: pd.DataFrame, by: Sequence[str], y: np.ndarray, errors: Measured
) -> pd.DataFrame:
    """The errors, with each row's `series`, `y`, valid `day`, and the `run` that it knows of."""
    run, valid = run_and_valid_seconds(table)
    names = [name for name in ("station", "model", "member", "lead_hours") if name in table]
    names = list(dict.fromkeys([*names, *(str(get_column(table, name).name) for name in by)]))
    series = hash_rows(table[names].assign(_hour=run % DAY), [*names, "_hour"])
    return pd.DataFrame(
        {
            "series": series,
            "run": observation_cutoff(run, valid) / DAY,
            "day": valid / DAY,
            "y": y,
            **errors._asdict(),
        }
    )


def corrections(rates: FilterParameters, old: pd.DataFrame, new: pd.DataFrame) -> PredictedErrors:
    """For the `new` rows, from the errors of both tables that were known at each one's run."""
    known = _known_errors(old, new)
    result = PredictedErrors(mean=np.zeros(len(new)), sd=np.ones(len(new)))
    series, run, day, spread = (new[name].to_numpy() for name in ("series", "run", "day", "spread"))
    usable = np.flatnonzero(spread > 0)
    targets = [usable[own] for own in positions_by_code(series[usable])]
    targets = [rows for rows in targets if series[rows[0]] in known]
    asked = [
        ForecastSeries(known[series[rows[0]]], run[rows], day[rows], spread[rows])
        for rows in targets
    ]
    for rows, expected in zip(targets, predict_errors(rates, asked), strict=True):
        result.mean[rows], result.sd[rows] = expected
    return result


def _known_errors(old: pd.DataFrame, new: pd.DataFrame) -> dict[int, ErrorHistory]:
    """Each series' errors in time order.

    A repeated row keeps its training error, unless its observation was revised.
    """

    def ids(rows: pd.DataFrame, *more: str) -> pd.Series:
        return pd.util.hash_pandas_object(rows[["series", "day", *more]], index=False)

    old = old.dropna(subset="low")
    arrived = new.dropna(subset="low").drop_duplicates()
    arrived = arrived[~ids(arrived, "y").isin(ids(old, "y"))]
    known = pd.concat([old[~ids(old).isin(ids(arrived))], arrived]).sort_values(["day", "low"])
    series = known["series"].to_numpy()
    columns = {name: known[name].to_numpy(float) for name in ErrorHistory._fields}
    return {
        series[rows[0]]: ErrorHistory(**{name: values[rows] for name, values in columns.items()})
        for rows in positions_by_code(series)
    }
