"""Compute the climatology against which `Auto`, the automatic model selection, measures skill.

A climatology forecasts the distribution of other observations, without using the weather model. If
it pools all stations and seasons, any model that knows summer from winter seems very skilful. The
*reference climatology* therefore uses only the observations of the same station, time of year and
hour of the day. Each such restriction leaves fewer observations, and a noisy reference flatters a
model too. So several sets of restrictions are scored, and the best is used. One of them is the
*pooled climatology*, which has no restrictions and is one of the models that Auto compares.

The reference for a row is taken from the whole training table, except for the days around that
row. Later observations are included so that a record of a year or less has observations from the
right season. Both this and the choice of the best restrictions favour the reference, so the skill
errs on the low side.

A forecast is an array of the shape (rows, columns), whose columns are the quantiles at the levels
of a fixed grid. If the observed variable is a category or a compass direction, they are instead the
probabilities of the categories or of equal sectors of the compass. A `ForecastFormat` creates such
arrays, and computes their continuous ranked probability score, for which lower is better. A
`TableProfile` holds the training `table`, which is a DataFrame with one row per forecast, and the
name of its observed column (`response`). The *record* is the period that its observations cover,
and a *case weight* is the number of times that a row counts.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.methods.auto.table_profile import MEAN_YEAR, TableProfile
from bayespp.table.columns import numbers
from bayespp.table.independence import observation_codes, row_times_in_seconds
from bayespp.table.labels import factorize
from bayespp.table.times import DAY

_DAYS_PER_YEAR = 365
_WHOLE_YEAR = _DAYS_PER_YEAR // 2  # A window of this many days on either side has every day once.
_WINDOW_DAYS = (60, 30, 15)  # These narrower windows are tried as well.
# Observations less than this long before or after a row share its weather, so they are left out.
# In a short record, the gap is at most `_MAX_GAP_SHARE` of the record's length.
_GAP = 4 * DAY
_MAX_GAP_SHARE = 0.1
_MIN_OBSERVATIONS = 5  # A row with fewer similar observations gets a less restricted climatology.
# The similar observations are represented by a sample of this size, which raises the expected score
# by at most its reciprocal.
_SAMPLE_SIZE = 300
_MAX_COMPARED_ROWS = 1000  # The sets of restrictions are compared on at most this many rows.
_CHUNK_ROWS = 5000  # This many rows are forecast at a time, to limit the memory.


class ReferenceClimatology(NamedTuple):
    """The reference forecast of the held-out rows, and sentences that describe it to the user."""

    forecast: np.ndarray
    description: str


class _Restrictions(NamedTuple):
    """The properties that an observation shares with a row to be part of its climatology.

    Attributes:
        same_station: whether it must be from the same station.
        same_hour: whether it must be from the same hour of the day.
        days: the largest difference in the day of the year.
    """

    same_station: bool = False
    same_hour: bool = False
    days: int = _WHOLE_YEAR


class _Observations(NamedTuple):
    """The distinct observations of a table. Each array has the shape (observations,).

    Attributes:
        values: the observed values.
        weights: the case weights.
        stations: the index of each station, from 0.
        seconds: the times in seconds since 1970, or NaN if they are unknown.
    """

    values: np.ndarray
    weights: np.ndarray
    stations: np.ndarray
    seconds: np.ndarray

    @property
    def hours(self) -> np.ndarray:
        """The hour of the day, or 24 if the time is unknown."""
        return np.nan_to_num(self.seconds % DAY // 3600, nan=24).astype(int)

    @property
    def days_of_year(self) -> np.ndarray:
        """The day of the year, from 0 to 364, or 0 if the time is unknown."""
        return (np.nan_to_num(self.seconds) / MEAN_YEAR % 1 * _DAYS_PER_YEAR).astype(int)

    @property
    def duration(self) -> float:
        """The seconds between the first and the last observation, or 0 if there are no times."""
        known = self.seconds[~np.isnan(self.seconds)]
        return float(np.ptp(known)) if len(known) else 0.0

    def possible_restrictions(self) -> list[_Restrictions]:
        """List the sets of restrictions that make a difference, starting with the empty one."""
        stations = [False, True] if self.stations.any() else [False]
        hours = [False, True] if np.ptp(self.hours) else [False]
        windows = [_WHOLE_YEAR, *(days for days in _WINDOW_DAYS if days * DAY < self.duration)]
        return [_Restrictions(*values) for values in product(stations, hours, windows)]

    def sample_similar(self, targets: np.ndarray, restrictions: _Restrictions) -> np.ndarray:
        """Sample the observations that are similar to each target, in proportion to their weights.

        Args:
            targets: the indices of the observations that are to be forecast.
            restrictions: what makes an observation similar.

        Returns:
            The values, of shape (targets, `_SAMPLE_SIZE`). Those from the days around the target
            are NaN, and so is a whole row if fewer than `_MIN_OBSERVATIONS` observations remain.
        """
        # This numbers the combinations of station and hour. There are 25 hours with "unknown".
        groups = (
            25 * self.stations * restrictions.same_station + self.hours * restrictions.same_hour
        )
        # Sorting by these keys makes each window a contiguous range. Every observation is repeated
        # a year earlier and a year later, so that December is next to January.
        keys = 3 * _DAYS_PER_YEAR * groups + self.days_of_year
        repeated_keys = np.concatenate([keys - _DAYS_PER_YEAR, keys, keys + _DAYS_PER_YEAR])
        order = np.argsort(repeated_keys, kind="stable")
        sorted_keys, indices = repeated_keys[order], order % len(keys)
        starts = np.searchsorted(sorted_keys, keys[targets] - restrictions.days, "left")
        ends = np.searchsorted(sorted_keys, keys[targets] + restrictions.days, "right")

        # This is a systematic sample, whose points are evenly spaced in the cumulative weight.
        cumulative = np.concatenate([[0], np.cumsum(self.weights[indices])])
        fractions = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE
        points = cumulative[starts, None] + np.outer(
            cumulative[ends] - cumulative[starts], fractions
        )
        sampled = indices[np.searchsorted(cumulative[1:-1], points, "right")]

        gap = min(_GAP, _MAX_GAP_SHARE * self.duration)
        is_excluded = np.abs(self.seconds[sampled] - self.seconds[targets, None]) < gap
        is_excluded |= sampled == targets[:, None]
        n_remaining = (ends - starts) * (1 - is_excluded.mean(axis=1))
        is_excluded[n_remaining < _MIN_OBSERVATIONS] = True
        return np.where(is_excluded, np.nan, self.values[sampled])


def reference_climatology(
    profile: TableProfile, row_weights: np.ndarray, rows: np.ndarray, pooled: np.ndarray
) -> ReferenceClimatology:
    """Forecast some rows of the training table by the climatology that scores best on them.

    Args:
        profile: the summary of the training table.
        row_weights: the case weight of each row of that table.
        rows: the positions in that table of the rows to forecast.
        pooled: the pooled climatology's forecast of those rows, made without their observations.
    """
    observations, observation_of_row = _distinct_observations(profile, row_weights)
    targets = observation_of_row[rows]
    forecast_format = profile.forecast_format

    def forecast(restrictions: _Restrictions, positions: np.ndarray) -> np.ndarray:
        """Forecast `rows[positions]`, and relax the restrictions where they leave too little."""
        if restrictions == _Restrictions():
            return pooled[positions]
        samples = observations.sample_similar(targets[positions], restrictions)
        values = forecast_format.from_samples(samples)
        is_missing = np.isnan(values[:, 0])
        if is_missing.any():
            values[is_missing] = forecast(_relax(restrictions), positions[is_missing])
        return values

    def total_score(values: np.ndarray, positions: np.ndarray) -> float:
        """Return the weighted sum of the scores of a forecast of `rows[positions]`."""
        scores = forecast_format.scores(values, observations.values[targets[positions]])
        return float(row_weights[rows[positions]] @ scores)

    all_positions = np.arange(len(rows))
    compared = np.random.default_rng(0).permutation(len(rows))[:_MAX_COMPARED_ROWS]
    best = min(
        observations.possible_restrictions(),
        key=lambda restrictions: total_score(forecast(restrictions, compared), compared),
    )
    chunks = np.array_split(all_positions, len(rows) // _CHUNK_ROWS + 1)
    values = np.vstack([forecast(best, chunk) for chunk in chunks])
    if total_score(values, all_positions) > total_score(pooled, all_positions):
        best, values = _Restrictions(), pooled  # The sample of rows was misleading.
    return ReferenceClimatology(values, _describe(best, observations))


def _distinct_observations(
    profile: TableProfile, row_weights: np.ndarray
) -> tuple[_Observations, np.ndarray]:
    """Return the table's observations in random order, and the index of each row's observation.

    Several rows share an observation if they forecast it at different lead times. The random order
    keeps a systematic sample from always selecting the same stations or hours.
    """
    table = profile.table
    codes = observation_codes(table, profile.response)  # These number the observations from 0.
    codes = np.random.default_rng(0).permutation(codes.max() + 1)[codes]
    _, first_rows = np.unique(codes, return_index=True)
    seconds = row_times_in_seconds(table)
    stations = factorize(table["station"]).codes if "station" in table else np.zeros(len(table))
    observations = _Observations(
        values=numbers(table, profile.response)[first_rows],
        weights=np.bincount(codes, row_weights) / np.bincount(codes),
        stations=pd.factorize(stations[first_rows])[0],
        seconds=np.full(len(first_rows), np.nan) if seconds is None else seconds[first_rows],
    )
    return observations, codes


def _relax(restrictions: _Restrictions) -> _Restrictions:
    """Drop the restriction to one station or, if there is none, all restrictions."""
    return (
        restrictions._replace(same_station=False) if restrictions.same_station else _Restrictions()
    )


def _describe(restrictions: _Restrictions, observations: _Observations) -> str:
    """Tell the user which observations form the reference, and what limits it."""
    conditions = []
    if restrictions.same_station:
        conditions.append("at the same station")
    if restrictions.same_hour:
        conditions.append("at the same hour")
    if restrictions.days < _WHOLE_YEAR:
        conditions.append(f"within {restrictions.days} days of the same time of year")
    if conditions:
        description = (
            "Skill is measured against a reference climatology, which forecasts each held-out row "
            f"from the other observations {' and '.join(conditions)}."
        )
    else:
        description = (
            "Skill is measured against the climatology of all observations, because none for a "
            "single station, season or hour scored better."
        )
    if restrictions.same_station:
        description += " Where a station has too few observations, those of all stations are used."
    if not observations.duration:
        description += " The table lacks distinct times, so the reference cannot follow the season."
    elif observations.duration < MEAN_YEAR:
        description += (
            " The record is shorter than a year, so the reference comes from the same year's "
            "earlier and later days, and is less accurate than a long-term climatology."
        )
    return description
