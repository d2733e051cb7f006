"""The raw forecasts of several weather models for one station, stored as arrays.

`Blend` is a statistical model that calibrates the forecasts of several weather models, and combines
(blends) them into one probability forecast. It takes a long table (a pandas DataFrame), with one
row for each weather model, run, valid time and ensemble member. These are in the columns `model`,
`init_time`, `valid_time` and `member`, and the option `roles` of `Blend` gives their names if the
user's table calls them otherwise. A *raw forecast* is the weather model's own value in such a row,
before any post-processing. This module validates that table and converts it. It uses the following
terms:

- A *run* is one start of a weather model, at the row's `init_time`. It *arrives*, or becomes
  available to the forecaster, after a delay that the user can set.
- A *case* is the set of rows that share their weather model, run and valid time. It has one row for
  each ensemble member, or a single row if the weather model is deterministic.
- The *issue time* is the time at which a blended forecast is made from the runs that have arrived.
- A *probabilistic* weather model is one that the user lists in the option `probabilistic` of
  `Blend`, because its forecasts are already calibrated. The rows of one of its cases are quantiles
  of its forecast distribution, or draws from it.

All times are in seconds since 1970. An argument called `rows` contains indices into the arrays of a
`StationRuns`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, positions_by_code, starts_from_lengths
from bayespp.errors import DataError
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.table.columns import describe_rows
from bayespp.table.labels import FactorizedColumn, factorize
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.rows import drop_duplicates
from bayespp.table.times import HOUR


def encode_weather_models(table: pd.DataFrame) -> FactorizedColumn:
    """Return the weather models' names, and each row's position in that list.

    The names are the result's attribute `levels`, and the positions are its attribute `codes`.

    An error is raised if the table has no `model` column, or if any of its values is missing.
    """
    if "model" not in table:
        raise DataError(
            "Blend needs a long table with a `model` column that names each row's weather model, "
            "but this table has none. If each weather model has a column of its own, turn those "
            "columns into rows with `pandas.melt`. If the column has another name, map it with "
            "the option `roles`, as in `roles={'model': 'source'}`."
        )
    models = factorize(table["model"])
    is_missing = models.codes < 0
    if is_missing.any():
        raise DataError(
            f"`model` is missing {describe_rows(table.index, is_missing)}. Fill in the name of "
            "the weather model, or drop those rows."
        )
    return models


def arrival_seconds(table: pd.DataFrame, delay_hours: float | Mapping[str, float]) -> np.ndarray:
    """Return the time at which each row's run arrived.

    `delay_hours` is one delay for all weather models, or a mapping from their names to delays.
    """
    init_time, _ = run_and_valid_seconds(table)  # These are each row's run start and valid time.
    return init_time + _delay_seconds(encode_weather_models(table), delay_hours)


def _delay_seconds(
    models: FactorizedColumn, delay_hours: float | Mapping[str, float]
) -> np.ndarray:
    """Return each row's delay in seconds. It is 0 for a weather model that a mapping omits."""
    model_names = models.levels
    delays = [
        delay_hours.get(name, 0) if isinstance(delay_hours, Mapping) else delay_hours
        for name in model_names
    ]
    return HOUR * np.array(delays, dtype=float)[models.codes]


def drop_duplicate_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Drop exact duplicates with a warning.

    An error is raised if rows have the same weather model, run, valid time and ensemble member, but
    different values in other columns.
    """
    id_columns = [name for name in ("model", "init_time", "valid_time", "member") if name in table]
    return drop_duplicates(table, id_columns)


class StationRuns(NamedTuple):
    """The rows of one station that have a raw forecast. Each array has the shape (rows,).

    Attributes:
        model_names: the names of the weather models.
        model: the position of each row's weather model in `model_names`.
        init_time: the time at which the run started.
        arrival_time: the time at which the run arrived.
        valid_time: the time that the forecast is for.
        forecast: the raw forecast.
        observed: the observation, or NaN if there is none.
        weight: how much the row counts in training. It is positive if the row has an observation.
        case: an integer from 0 that is the same for all rows of one case.
        relative_rank: the rank of the forecast within its case, scaled to lie between 0 and 1. The
            k-th lowest of n members has the value (k − 0.5) / n.
        ensemble_size: the number of rows in the case.
    """

    model_names: list[str]
    model: np.ndarray
    init_time: np.ndarray
    arrival_time: np.ndarray
    valid_time: np.ndarray
    forecast: np.ndarray
    observed: np.ndarray
    weight: np.ndarray
    case: np.ndarray
    relative_rank: np.ndarray
    ensemble_size: np.ndarray

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        forecast: np.ndarray,
        observed: np.ndarray,
        weight: np.ndarray,
        delay_hours: float | Mapping[str, float],
    ) -> "StationRuns":
        """Read the weather models and times from a table, and rank the members of each case.

        `forecast`, `observed` and `weight` have one value for each row of the table.
        """
        models = encode_weather_models(table)
        init_time, valid_time = run_and_valid_seconds(table)
        # This gives each row an integer from 0 that identifies its combination of the three values.
        case = UniqueRows.from_columns(models.codes, init_time, valid_time).inverse
        case_sizes = np.bincount(case)
        order = np.lexsort((forecast, case))
        # The rank is a row's position in that order, minus the position at which its case starts.
        rank = np.empty_like(case)  # The lowest member of each case gets 0.
        rank[order] = np.arange(len(table)) - starts_from_lengths(case_sizes)[case[order]]
        ensemble_size = case_sizes[case]
        return cls(
            model_names=models.levels,
            model=models.codes,
            init_time=init_time,
            arrival_time=init_time + _delay_seconds(models, delay_hours),
            valid_time=valid_time,
            forecast=forecast,
            observed=observed,
            weight=weight,
            case=case,
            relative_rank=(rank + 0.5) / ensemble_size,
            ensemble_size=ensemble_size,
        )

    def lead_hours(self, rows: np.ndarray) -> np.ndarray:
        """Return the hours from the start of each row's run to its valid time."""
        return (self.valid_time[rows] - self.init_time[rows]) / HOUR

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Return the observation minus the raw forecast for each row."""
        return self.observed[rows] - self.forecast[rows]

    def take(self, rows: np.ndarray) -> "StationRuns":
        """Return a copy that has only the given rows. `model` and `case` are not renumbered."""
        fields = self._asdict()
        arrays = {name: values[rows] for name, values in fields.items() if name != "model_names"}
        return self._replace(**arrays)

    def raw_ensemble(self, rows: np.ndarray) -> np.ndarray:
        """Pool the forecasts of the given rows into one ensemble for each valid time.

        Returns:
            An array of shape (valid times, members), in time order. Each ensemble is sorted, and is
            padded with NaN if it has fewer members than the largest.
        """
        # This list has one array of positions in `rows` for each distinct valid time.
        positions_by_time = positions_by_code(self.valid_time[rows])
        max_members = max(map(len, positions_by_time))
        ensembles = np.full((len(positions_by_time), max_members), np.nan)
        for ensemble, positions in zip(ensembles, positions_by_time, strict=True):
            ensemble[: len(positions)] = np.sort(self.forecast[rows[positions]])
        return ensembles

    def latest_run_rows(self, issue_time: float, rows: np.ndarray) -> np.ndarray:
        """Select from `rows` the latest run of each weather model that arrived by the issue time.

        Only the rows whose valid time is later than the issue time are returned.
        """
        arrived = rows[self.arrival_time[rows] <= issue_time]
        latest_init_time = np.full(len(self.model_names), -np.inf)  # (weather models,)
        np.maximum.at(latest_init_time, self.model[arrived], self.init_time[arrived])
        is_latest = self.init_time[arrived] == latest_init_time[self.model[arrived]]
        return arrived[is_latest & (self.valid_time[arrived] > issue_time)]


def probabilistic_quantiles(
    runs: StationRuns, rows: np.ndarray, member_levels: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Interpolate the forecasts of probabilistic weather models to common quantile levels.

    The level of a quantile is its probability. The rows of a case are treated as quantiles if all
    their `member_levels` lie strictly between 0 and 1. The lowest value is then paired with the
    lowest quantile level, and so on. Otherwise they are treated as equally likely draws, whose
    values of `relative_rank` serve as their quantile levels.

    Args:
        runs: the rows of the station.
        rows: the rows of the probabilistic weather models.
        member_levels: the `member` column as numbers, for every row of `runs`. A weather model that
            supplies quantiles uses that column for their probabilities, such as 0.1 or 0.9.
        levels: the quantile levels to interpolate to.

    Returns:
        The quantiles, of shape (rows, levels). Every row gets the quantiles of its whole case.
    """
    # Cases that have the same quantile levels are collected, so that they can be interpolated
    # together. Each pass of the loop handles the positions in `rows` of one case.
    cases_by_levels: dict[tuple[float, ...], list[np.ndarray]] = {}
    for positions in positions_by_code(runs.case[rows]):
        positions = positions[np.argsort(runs.relative_rank[rows[positions]])]
        case_levels = np.sort(member_levels[rows[positions]])
        if not ((case_levels > 0) & (case_levels < 1)).all():
            case_levels = runs.relative_rank[rows[positions]]
        cases_by_levels.setdefault(tuple(case_levels), []).append(positions)

    quantiles = np.empty((len(rows), len(levels)))
    for shared_levels, cases in cases_by_levels.items():
        positions = np.array(cases)  # (cases, members)
        values = runs.forecast[rows[positions]]
        if len(shared_levels) > 1:  # A case with one row uses its value for every quantile.
            values = QuantileDistribution(np.array(shared_levels), values).quantile(levels[None])
        quantiles[positions] = values[:, None]
    return quantiles
