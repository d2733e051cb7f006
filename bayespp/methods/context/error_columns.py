"""Derive predictors from the observations that have arrived when a weather forecast is issued.

A *run* is one start of the weather model. A *place* is a station or a grid point, and a *source*
is one weather model or ensemble member. The argument `rows` holds arrays with each row's `source`,
`place`, `run`, `valid` time, `forecast`, `observed` value and `position` on the unit sphere. Times
are in seconds. The argument `targets` has the indices of the rows for which predictors are wanted.

The names of the predictors begin with `context_`, because they come from rows other than the one
that is forecast. An *error* is an observation minus the value that is expected from the forecast.
Several runs may forecast one observation, and the error is that of the latest of them.
`combine_labels` numbers the distinct combinations of its arguments, and a `TimeSeriesSet` looks up
values by that number, or *label*, and a time. A target's *cutoff* is the time of the latest
observation that it may use. A *model file* is a fitted model saved to disk.
"""

from typing import NamedTuple

import numpy as np

from bayespp.methods.context.neighbours import sum_over_neighbours
from bayespp.methods.context.rows import ForecastRows
from bayespp.methods.context.series import TimeSeriesSet, combine_labels
from bayespp.table.outliers import clip_outliers
from bayespp.table.times import DAY, HOUR

# The latest observation fades with these e-folding times, in hours, from when it was made until the
# valid time. A regression can then give it a weight that falls with the lead time.
_FADING_HOURS = (3, 12, 48)
_NEGLIGIBLE_WEIGHT = 0.02  # This is subtracted from the weight, which thus ends at exactly 0.
_MEAN_DAYS = (1, 7, 30)  # Errors are averaged over these periods.
_RECENT_DAYS = 7  # This is the period for the size of the errors, and for the time of day.
MEMORY_SECONDS = max(_MEAN_DAYS) * DAY  # No older observation is used.

# The *freshness* is the faded weight of the latest observation. The *latest error*, the *initial
# error* and the *persistence* are defined in `_latest_observation_columns`. "Yesterday" stands for
# the latest observation at the same hour of the day, and "everywhere" for a mean over all places.
ERROR_COLUMNS = (
    *(
        f"context_{quantity}_{hours}h"
        for hours in _FADING_HOURS
        for quantity in ("freshness", "latest_error", "initial_error", "persistence")
    ),
    "context_error_yesterday",
    "context_persistence_yesterday",
    *(f"context_mean_error_{days}d" for days in _MEAN_DAYS),
    "context_error_at_same_hour",
    "context_error_size_1d",
    "context_error_size_7d",
    "context_error_everywhere",
    "context_error_nearby",
)

# The curve from a forecast to its expected observation joins at most this many points.
_CURVE_POINTS = 12
_MIN_ROWS_PER_POINT = 30
# A constant bias is preferred to a curve unless its mean squared error is this many times larger.
_MAX_ERROR_RATIO = 1.2
_MAX_ERROR_SIZES = 8.0  # Errors are clipped to this multiple of their root mean square in training.


class ExpectedObservation(NamedTuple):
    """The observation that a forecast x suggests, which is `slope` · x + a piecewise linear curve.

    Usually the slope is 1, and the curve is a constant bias. If the forecast is on another scale
    than the observation, as a wind speed is for a farm's power, the slope is 0. The attributes are
    stored in model files by their names.

    Attributes:
        slope: 1 or 0.
        forecasts: the forecasts at the points of the curve, in ascending order.
        values: the curve's values at those points. It is constant beyond them.
        error_sd: the root mean square of the errors in training, or 1 if that is 0.
        mean_error_size: their mean absolute value.
    """

    slope: float
    forecasts: np.ndarray
    values: np.ndarray
    error_sd: float = 1.0
    mean_error_size: float = 0.0

    @classmethod
    def fit(cls, forecast: np.ndarray, observed: np.ndarray) -> "ExpectedObservation":
        """Estimate the relation from the pairs in which neither value is NaN.

        The points of the curve are the means within bins that hold equally many forecasts.
        """
        is_complete = ~np.isnan(forecast + observed)
        if not is_complete.any():
            return cls(1.0, np.zeros(1), np.zeros(1))
        x, y = clip_outliers(forecast[is_complete]), clip_outliers(observed[is_complete])
        n_bins = int(np.clip(len(x) // _MIN_ROWS_PER_POINT, 2, _CURVE_POINTS))
        edges = np.quantile(x, np.arange(1, n_bins) / n_bins)
        _, bins = np.unique(np.searchsorted(edges, x), return_inverse=True)
        bin_x, bin_y = (np.bincount(bins, values) / np.bincount(bins) for values in (x, y))
        curve, shift = cls(0.0, bin_x, bin_y), cls(1.0, np.zeros(1), np.mean(y - x, keepdims=True))
        curve_errors, shift_errors = y - curve.predict(x), y - shift.predict(x)
        is_on_same_scale = np.mean(shift_errors**2) <= _MAX_ERROR_RATIO * np.mean(curve_errors**2)
        best, errors = (shift, shift_errors) if is_on_same_scale else (curve, curve_errors)
        return best._replace(
            error_sd=float(np.sqrt(np.mean(errors**2))) or 1.0,
            mean_error_size=float(np.abs(errors).mean()),
        )

    def predict(self, forecast: np.ndarray) -> np.ndarray:
        """Return the expected observation for each forecast."""
        return self.slope * forecast + np.interp(forecast, self.forecasts, self.values)

    def errors(self, forecast: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return the errors, clipped so that a faulty observation has a limited effect."""
        limit = _MAX_ERROR_SIZES * self.error_sd
        return np.clip(observed - self.predict(forecast), -limit, limit)


def error_columns(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    expected: ExpectedObservation,
    radius: float,
    isolate_rows: bool,
) -> dict[str, np.ndarray]:
    """Compute the `ERROR_COLUMNS`, each of which is NaN or 0 where no observation informs it.

    Args:
        rows: all rows that are known.
        targets: the indices of the rows for which the columns are wanted.
        cutoffs: the valid time of the latest observation that each target may use.
        expected: the relation between forecasts and observations.
        radius: the distance on the unit sphere within which places are neighbours, or 0 if none
            are to be used.
        isolate_rows: whether each target is treated as the only row of its run.
    """
    errors = expected.errors(rows.forecast, rows.observed)
    errors[~_is_latest_run(rows, ~np.isnan(errors))] = np.nan
    values = [
        *_latest_observation_columns(rows, targets, cutoffs, errors, expected, isolate_rows),
        *_same_hour_columns(rows, targets, cutoffs, errors, expected),
        *_mean_error_columns(rows, targets, cutoffs, errors, expected),
        _nearby_error(rows, targets, cutoffs, errors, expected.error_sd, radius),
    ]
    return dict(zip(ERROR_COLUMNS, values, strict=True))


def _is_latest_run(rows: ForecastRows, has_error: np.ndarray) -> np.ndarray:
    """Mark the latest run that has an error, for each source, place and valid time."""
    cases = combine_labels(rows.source, rows.place, rows.valid)
    latest = np.full(len(cases), np.iinfo(np.int64).min)
    np.maximum.at(latest, cases[has_error], rows.run[has_error])
    return has_error & (rows.run == latest[cases])


def _find_latest(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    errors: np.ndarray,
    labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the time, error and value of the latest observation that each target may use.

    Only rows with the same value of `labels` as the target count. All three are NaN without one.
    """
    observed = np.where(np.isnan(errors), np.nan, rows.observed)
    (time, error), (_, observation) = (
        TimeSeriesSet.from_entries(labels, rows.valid, values).latest(labels[targets], cutoffs)
        for values in (errors, observed)
    )
    return time, error, observation


def _latest_observation_columns(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    errors: np.ndarray,
    expected: ExpectedObservation,
    isolate_rows: bool,
) -> list[np.ndarray]:
    """Compare each target's latest observation with three forecasts, for each of `_FADING_HOURS`.

    For each fading time, the result has the weight of the observation, and that weight times:

    - the *latest error*, which is that of the run that forecast the observation;
    - the *initial error*, which uses the target's own run instead, at its lead time nearest to the
      observation; and
    - the *persistence*, which uses the target's own forecast.
    """
    places = combine_labels(rows.source, rows.place)
    runs = np.arange(len(places)) if isolate_rows else combine_labels(places, rows.run)
    time, error, observation = _find_latest(rows, targets, cutoffs, errors, places)
    run_series = TimeSeriesSet.from_entries(runs, rows.valid, rows.forecast)
    initial_forecast = run_series.interpolate(runs[targets], np.nan_to_num(time))
    differences = [
        error,
        expected.errors(initial_forecast, observation),
        expected.errors(rows.forecast[targets], observation),
    ]
    age = (rows.valid[targets] - time) / HOUR
    columns = []
    for hours in _FADING_HOURS:
        weight = np.maximum(np.exp(-age / hours) - _NEGLIGIBLE_WEIGHT, 0)
        columns += [weight, *(weight * difference for difference in differences)]
    return columns


def _same_hour_columns(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    errors: np.ndarray,
    expected: ExpectedObservation,
) -> list[np.ndarray]:
    """Use the latest observation at each target's hour of the day, if it is recent.

    The results are its error, and its difference from what the target's own forecast suggests.
    """
    hours = combine_labels(rows.source, rows.place, rows.valid % DAY // HOUR)
    time, error, observation = _find_latest(rows, targets, cutoffs, errors, hours)
    persistence = expected.errors(rows.forecast[targets], observation)
    is_recent = time > cutoffs - _RECENT_DAYS * DAY
    return [np.where(is_recent, values, np.nan) for values in (error, persistence)]


def _mean_error_columns(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    errors: np.ndarray,
    expected: ExpectedObservation,
) -> list[np.ndarray]:
    """Average the recent errors in several ways, in the order of `ERROR_COLUMNS`.

    The size of the errors is their mean absolute value, minus that in training.
    """

    def means(labels: np.ndarray, values: np.ndarray, *periods: int) -> list[np.ndarray]:
        """Average the values that share a target's label, over numbers of days to its cutoff."""
        series = TimeSeriesSet.from_entries(labels, rows.valid, values)
        return [
            series.window_means(labels[targets], cutoffs - days * DAY, cutoffs, expected.error_sd)
            for days in periods
        ]

    places = combine_labels(rows.source, rows.place)
    return [
        *means(places, errors, *_MEAN_DAYS),
        *means(combine_labels(places, rows.valid % DAY // HOUR), errors, _RECENT_DAYS),
        *means(places, np.abs(errors) - expected.mean_error_size, 1, _RECENT_DAYS),
        *means(combine_labels(rows.source), errors, 1),
    ]


def _nearby_error(
    rows: ForecastRows,
    targets: np.ndarray,
    cutoffs: np.ndarray,
    errors: np.ndarray,
    scale: float,
    radius: float,
) -> np.ndarray:
    """Average the errors of the last day over the other places within `radius` of each target."""
    if not radius:
        return np.full(len(targets), np.nan)
    # A place that has moved counts as two, since its later position is not known in advance.
    coordinates = np.nan_to_num(rows.position).T
    places = combine_labels(rows.source, rows.place, *coordinates)
    series = TimeSeriesSet.from_entries(places, rows.valid, errors)
    has_error = np.flatnonzero(~np.isnan(errors))
    # These are one row of each place with an error, and one target for each place and cutoff.
    stations = has_error[np.unique(places[has_error], return_index=True)[1]]
    _, first, inverse = np.unique(
        combine_labels(places[targets], cutoffs), return_index=True, return_inverse=True
    )

    def mean_error_at(indices: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """Return a neighbour's mean error at a target's cutoff, for pairs of the two."""
        row, other, cutoff = targets[first][indices], stations[neighbours], cutoffs[first][indices]
        is_neighbour = (rows.source[row] == rows.source[other]) & (places[row] != places[other])
        means = series.window_means(places[other], cutoff - DAY, cutoff, scale)
        return np.where(is_neighbour, means, np.nan)

    sums, weights = sum_over_neighbours(
        rows.position[targets[first]], rows.position[stations], radius, mean_error_at
    )
    # Adding 1 to the weights shrinks the mean towards 0 if there are few or distant neighbours.
    return (sums / (weights + 1))[inverse]
