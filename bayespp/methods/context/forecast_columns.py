"""Derive predictors from the weather model's forecasts in other rows of a table.

A *run* is one start of the weather model. A *place* is a station or a grid point, and a *source*
is one weather model or ensemble member. The argument `rows` holds arrays with each row's `source`,
`place`, `run`, `valid` time, `forecast` and `position` on the unit sphere. Times are in seconds.
The argument `targets` has the indices of the rows for which predictors are wanted.

Each function returns arrays of the shape (targets,) by their column name. Every value is another
forecast minus the row's own, and is NaN if there is no such forecast. `combine_labels` numbers the
distinct combinations of its arguments, and a `TimeSeriesSet` looks up values by that number and a
time. The names of the columns begin with `context_`, because such predictors are called the
*context* of a forecast. A *model file* is a fitted model saved to disk.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.methods.context.neighbours import sum_over_neighbours
from bayespp.methods.context.rows import ForecastRows
from bayespp.methods.context.series import TimeSeriesSet, combine_labels

# These are the distances to other lead times, and the half-widths of the means over lead times, as
# multiples of the usual step between two lead times.
_LEAD_STEPS = (1, 3, 6)
_MEAN_STEPS = (2, 6, 12)

LEAD_COLUMNS = (
    *(f"context_{side}_{steps}" for steps in _LEAD_STEPS for side in ("before", "after")),
    *(f"context_around_{steps}" for steps in _MEAN_STEPS),
)
RUN_COLUMNS = ("context_previous_run", "context_earlier_runs")
STATION_COLUMNS = ("context_other_stations",)


class TrainingStations(NamedTuple):
    """The places of the training table. The attributes are stored in model files by their names.

    Attributes:
        places: the hash that identifies each place, in ascending order.
        positions: their points on the unit sphere, of shape (places, 3).
        mean_forecasts: the mean of the forecast at each place.
        radius: the distance within which places are neighbours, or 0 if all of them are.
    """

    places: np.ndarray
    positions: np.ndarray
    mean_forecasts: np.ndarray
    radius: float


def usual_lead_step(rows: ForecastRows) -> int:
    """Return the median time between consecutive lead times of a run, or 0 if runs have one."""
    runs = combine_labels(rows.source, rows.place, rows.run)
    order = np.lexsort([rows.valid, runs])
    steps = np.diff(rows.valid[order])[np.diff(runs[order]) == 0]
    return int(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0


def lead_columns(
    rows: ForecastRows, targets: np.ndarray, step: int, scale: float
) -> dict[str, np.ndarray]:
    """Compare each forecast with those of the same run and place at other lead times.

    Those are interpolated linearly, so the lead times may be irregular. Beyond the ends of a run,
    its first or last value is used. `step` is the result of `usual_lead_step`, and `scale` is the
    standard deviation of the forecast.
    """
    runs = combine_labels(rows.source, rows.place, rows.run)
    series = TimeSeriesSet.from_entries(runs, rows.valid, rows.forecast)
    run, valid, forecast = runs[targets], rows.valid[targets], rows.forecast[targets]
    others = [
        series.interpolate(run, valid + sign * steps * step)
        for steps in _LEAD_STEPS
        for sign in (-1, 1)
    ]
    for steps in _MEAN_STEPS:
        after, until = valid - steps * step - 1, valid + steps * step
        sums, counts = series.window_sums(run, after, until, scale)
        others.append(sums / np.where(counts > 1, counts, np.nan))
    return {name: other - forecast for name, other in zip(LEAD_COLUMNS, others, strict=True)}


def run_columns(rows: ForecastRows, targets: np.ndarray, scale: float) -> dict[str, np.ndarray]:
    """Compare each forecast with those of earlier runs for the same place and valid time.

    The columns are for the latest of these runs, and for the mean of all of them. `scale` is the
    standard deviation of the forecast.
    """
    cases = combine_labels(rows.source, rows.place, rows.valid)
    series = TimeSeriesSet.from_entries(cases, rows.run, rows.forecast)
    case, before_run = cases[targets], rows.run[targets] - 1
    _, previous = series.latest(case, before_run)
    before_all = np.full(len(targets), rows.run.min(initial=0) - 1)
    others = previous, series.window_means(case, before_all, before_run, scale)
    forecast = rows.forecast[targets]
    return {name: other - forecast for name, other in zip(RUN_COLUMNS, others, strict=True)}


def station_columns(
    rows: ForecastRows, targets: np.ndarray, stations: TrainingStations, scale: float
) -> dict[str, np.ndarray]:
    """Compare each forecast with the mean over nearby stations, for the same run and valid time.

    Each station's mean forecast in training is subtracted first, so that the result does not jump
    if a cold mountain station is missing from a run. Only the stations of the training table have
    such a mean, so the others neither give nor get this predictor. `scale` is the standard
    deviation of the forecast.
    """
    station = pd.Index(stations.places).get_indexer(rows.place)  # This is −1 for another place.
    # An *anomaly* is a forecast minus its station's mean. An *occasion* is a combination of a
    # source, a run and a valid time.
    anomaly = rows.forecast - np.r_[stations.mean_forecasts, np.nan][station]
    occasions = combine_labels(rows.source, rows.run, rows.valid)
    # In each of these series, the station's index takes the place of the time.
    series = TimeSeriesSet.from_entries(occasions, station, anomaly)
    occasion, own_station, own_anomaly = occasions[targets], station[targets], anomaly[targets]

    def anomaly_at(indices: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """Return a neighbour's anomaly at a target's run and valid time, for pairs of the two."""
        found, values = series.latest(occasion[indices], neighbours)
        is_other_station = (found == neighbours) & (neighbours != own_station[indices])
        return np.where(is_other_station, values, np.nan)

    if stations.radius:
        positions = np.vstack([stations.positions, np.full(3, np.nan)])[own_station]
        sums, weights = sum_over_neighbours(
            positions, stations.positions, stations.radius, anomaly_at
        )
    else:
        after, until = np.full(len(targets), -1), np.full(len(targets), len(stations.places))
        sums, counts = series.window_sums(occasion, after, until, scale)
        sums, weights = sums - own_anomaly, counts - 1
    return {STATION_COLUMNS[0]: sums / np.where(weights > 0, weights, np.nan) - own_anomaly}
