"""Correct the forecasts of the next hours with the latest error at their station.

The `Adaptive` model predicts the errors of another model's forecasts. It has a Kalman filter for
each *series*, which is the forecasts of one station and lead time from the weather model runs that
start at one time of day. The filter for a lead time of one hour has therefore last seen an error
that is a day old, although the forecast with another lead time has just been verified. This module
adds a step that uses such an error. It uses the following terms:

- A *place* is a station, together with the weather model, ensemble member and weather variable if
  the table has several.
- A row's *cutoff* is the valid time of the last observation that has arrived when it is forecast.
- A row's *latest error* is the last one at its place that is valid by its cutoff. If several runs
  have forecast that observation, it is the error of the most recent run. It is used only if it is
  newer than every error that the filter of the row's series has seen.
- An *innovation* is an error minus the filter's prediction of it, divided by the predicted standard
  deviation. The innovation of the latest error predicts that of the row, through the correlation
  that `bayespp.inference.error_correlation` describes. An `ErrorCorrelation` holds its three
  parameters, of which `initial` is the correlation after a very short time, or 0 if there is none.
- An error is *censored* if the observation lies on a point mass, such as zero rain. It is then only
  known to lie between the columns `low` and `high`, which are equal for any other error.

The tables here come from `make_error_table`, and have one row per forecast. Their errors are
standardized to a size near 1. The columns `day` and `cutoff_day` hold the valid time and the cutoff
in days, `spread` the root mean square deviation of the forecast from its median, and `weight` the
number of times that the row counts. The argument `observed` holds the rows whose error is known,
sorted by valid time and then by run. `filter_errors` runs the Kalman filters with the given
`parameters`, and returns the `mean` and `sd` of each row's error.

`EarlierInnovations` holds the innovations of the latest errors, and the hours from each to the row
that uses it. Its `predict_later` gives the mean and standard deviation of those rows' innovations.
"""

import numpy as np
import pandas as pd

from bayespp.inference.error_correlation import (
    EarlierInnovations,
    ErrorCorrelation,
    estimate_correlation,
)
from bayespp.inference.error_filter import FilterParameters, PredictedErrors
from bayespp.methods.adaptive.error_series import filter_errors

_NO_ROW = -1
# This many pairs of errors determine the three parameters of the correlation well enough.
_MAX_TRAINING_PAIRS = 50_000


def learn_correlation(parameters: FilterParameters, observed: pd.DataFrame) -> ErrorCorrelation:
    """Estimate the correlation between the innovation of a row and that of its latest error."""
    latest = _find_latest_errors(observed, observed)
    paired = np.flatnonzero(latest != _NO_ROW)
    if not len(paired):
        return ErrorCorrelation()
    if len(paired) > _MAX_TRAINING_PAIRS:
        paired = np.random.default_rng(0).choice(paired, _MAX_TRAINING_PAIRS, replace=False)
    rows = observed.take(paired)
    predicted, _, earlier = _filter_with_latest(parameters, observed, rows, latest[paired])
    low, high = _innovation_interval(rows, predicted)
    run_day = np.floor(rows["cutoff_day"].to_numpy())
    return estimate_correlation(earlier, low, high, rows["weight"].to_numpy(), run_day)


def predict_new_errors(
    parameters: FilterParameters,
    correlation: ErrorCorrelation,
    observed: pd.DataFrame,
    new: pd.DataFrame,
) -> PredictedErrors:
    """Predict the error of each row of `new` from its series, and then from its latest error."""
    if not correlation.initial:
        return filter_errors(parameters, observed, new)
    latest = _find_latest_errors(observed, new)
    predicted, paired, earlier = _filter_with_latest(parameters, observed, new, latest)
    innovation_mean, innovation_sd = earlier.predict_later(correlation)
    predicted.mean[paired] += predicted.sd[paired] * innovation_mean
    predicted.sd[paired] *= innovation_sd
    return predicted


def _filter_with_latest(
    parameters: FilterParameters, observed: pd.DataFrame, rows: pd.DataFrame, latest: np.ndarray
) -> tuple[PredictedErrors, np.ndarray, EarlierInnovations]:
    """Run the filters once, to predict both the errors of `rows` and their latest errors.

    `latest` has the position in `observed` of each row's latest error, or `_NO_ROW`.

    Returns:
        The filters' prediction for each of `rows`, the positions of the rows that have a latest
        error, and the innovation of that error for each of them.
    """
    paired = np.flatnonzero(latest != _NO_ROW)
    distinct, inverse = np.unique(latest[paired], return_inverse=True)
    sources = observed.take(distinct)
    mean, sd = filter_errors(parameters, observed, pd.concat([rows, sources]))
    n_rows = len(rows)
    low, high = _innovation_interval(sources, PredictedErrors(mean[n_rows:], sd[n_rows:]))
    gap_days = rows["day"].to_numpy()[paired] - sources["day"].to_numpy()[inverse]
    earlier = EarlierInnovations.from_intervals(
        24 * gap_days, low[inverse], high[inverse], sources["weight"].to_numpy()[inverse]
    )
    return PredictedErrors(mean[:n_rows], sd[:n_rows]), paired, earlier


def _innovation_interval(
    rows: pd.DataFrame, predicted: PredictedErrors
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of each row's innovation, which are equal unless its error is censored."""
    low, high = rows["low"].to_numpy(), rows["high"].to_numpy()
    return (low - predicted.mean) / predicted.sd, (high - predicted.mean) / predicted.sd


def _find_latest_errors(observed: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """Return the position in `observed` of each row's latest error, or `_NO_ROW` if none is used.

    A row whose forecast is missing or has no spread uses none.
    """
    at_place = _last_by_cutoff(observed, rows, "place")
    in_series = _last_by_cutoff(observed, rows, "series")
    day = np.append(observed["day"].to_numpy(), -np.inf)  # `_NO_ROW` selects the appended value.
    is_used = (day[at_place] > day[in_series]) & (rows["spread"].to_numpy() > 0)
    return np.where(is_used, at_place, _NO_ROW)


def _last_by_cutoff(observed: pd.DataFrame, rows: pd.DataFrame, key: str) -> np.ndarray:
    """Find, for each row, the last error by its cutoff that has the same value in the column `key`.

    The result is a position in `observed`, or `_NO_ROW`. Among errors of the same valid time,
    `merge_asof` takes the last, which is that of the most recent run.
    """
    order = np.argsort(rows["cutoff_day"].to_numpy())
    matches = pd.merge_asof(
        rows[[key, "cutoff_day"]].take(order),
        observed[[key, "day"]].assign(position=np.arange(len(observed))),
        left_on="cutoff_day",
        right_on="day",
        by=key,
    )
    positions = np.empty(len(rows), dtype=int)
    positions[order] = matches["position"].fillna(_NO_ROW)
    return positions
