"""The check for a stuck sensor, which repeats one value for longer than the weather does.

A *streak* is a sequence of equal observations at one station, however many missing ones lie between
them. Its *evidence* is minus the logarithm of its probability for a working sensor. There are two
ways to estimate that probability:

- Weather can stay at a *resting value* for a long time. Examples are no rain, calm, darkness, a
  wind turbine's full power, saturated air and the largest visibility that is reported. A streak at
  such a value is reported only if the forecast made that value improbable on many of its days. It
  must last for two weeks, or for one if the station never reports that value at other times.
- Any other value is repeated only because observations are rounded. The station's other streaks
  show how often that happens, so that coarse rounding allows longer streaks.

A sensor that is stuck at a resting value is therefore missed if the forecast has little skill. A
table in which every observation is equal is not reported either.

The argument `data` wraps the training table, a DataFrame of a weather model's forecasts and the
observations, which are in the column `data.response`. `series` holds these observations as one time
series per station, and an *entry* is one valid time of such a series. The series are stored end to
end in flat arrays, and a `Period` is a range of consecutive entries. `compute_once(function)` calls
a function on `data`, and caches the result for the other data checks.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import detect_gross_errors
from bayespp.checks.series import ObservationSeries, Period, observation_series, segment_bounds
from bayespp.checks.statistics import correlations, nearest_quantiles
from bayespp.table.columns import evenly_spaced
from bayespp.table.times import DAY

# The evidence that a streak needs in order to be reported is chosen so that about this fraction of
# the tables without a stuck sensor get a warning.
_FALSE_ALARM_RATE = 1e-3
_MIN_LENGTH = 5  # Fewer equal observations are never reported.
# Fog, calm and overcast can persist contrary to the forecast for as long as one anticyclone lasts,
# which is up to about ten days. A streak at a resting value must cover this many calendar days.
_MIN_RESTING_DAYS = 14
# A value is a resting value if at most `_MAX_FRACTION_BEYOND` of the observations lie beyond it, as
# readings slightly above 100 % humidity do, or if at least `_MIN_RESTING_FRACTION` of them equal
# it.
_MAX_FRACTION_BEYOND = 0.02
_MIN_RESTING_FRACTION = 0.2
# A value outside the range of the other observations can be a resting value only if its distance
# from that range is at most this fraction of the range's width.
_MAX_LIMIT_DISTANCE = 0.25
_MIN_OTHER_OBSERVATIONS = 10  # A streak is not tested if there are fewer to compare it with.
# If a streak's station has fewer other observations than this, it is compared with those of all
# stations.
_MIN_STATION_OBSERVATIONS = 60
_SAMPLE_SIZE = 5000  # This many evenly spaced observations represent those of all stations.
_FORECAST_BINS = 10  # Forecasts are divided at their deciles.
_MIN_CORRELATION = 0.25  # Forecasts that are less correlated with the observations are ignored.
# A streak is accepted as real weather if the forecast's mean change during it is less than this
# fraction of its median change at other times.
_FLAT_FORECAST_RATIO = 0.2


class _Streaks(NamedTuple):
    """The streaks that are long or improbable. Each array has one element per streak.

    Attributes:
        starts: the position of the streak's first observation among all that are not missing.
        stops: the position after its last one.
        stations: the index of its station's time series.
        is_long: whether it spans at least `_MIN_RESTING_DAYS` calendar days.
        is_improbable: whether it lasts at least a day, and has more than `min_evidence` under the
            assumption that values repeat only because of rounding.
        min_evidence: the evidence that a streak needs in order to be reported. It is a single
            number, which grows with the number of streaks in the table.
    """

    starts: np.ndarray
    stops: np.ndarray
    stations: np.ndarray
    is_long: np.ndarray
    is_improbable: np.ndarray
    min_evidence: float


def check_stuck_sensors(data: CheckedTable) -> list[Finding]:
    """Report the periods in which a station repeats one observation.

    The result is empty, or has one `Finding` for all periods. That holds the identifier and the
    message of a warning, the column that it concerns and a mask of the affected rows.
    """
    series = data.compute_once(observation_series)
    if series is None or data.response is None:
        return []
    entries = np.flatnonzero(~np.isnan(series.observed))
    if len(entries) < _MIN_LENGTH + _MIN_OTHER_OBSERVATIONS:
        return []
    # `series.bounds` holds the first entry of each station, followed by the number of entries.
    bounds = entries.searchsorted(series.bounds)
    streaks = _screen_streaks(series.observed[entries], series.times[entries], bounds)
    if streaks is None or not (periods := _find_stuck_periods(series, entries, bounds, streaks)):
        return []
    message = (
        f"`{data.response}` repeats one value for too long {series.describe(periods)}. The sensor "
        "is probably stuck, and a model that learns from it will be biased or far too confident. "
        "Set these observations to missing."
    )
    return [Finding("stuck_sensor", message, (data.response,), series.row_mask(periods))]


def _screen_streaks(y: np.ndarray, times: np.ndarray, bounds: np.ndarray) -> _Streaks | None:
    """Find the streaks that are long or improbable, or return None if there are none.

    The observations `y` and their `times` have no missing values. `bounds` holds the position at
    which each station starts in them, followed by their length.

    If each observation repeats the previous one with probability p, then p is also the fraction of
    streaks that are longer than one observation. Unlike the fraction of repeated observations, that
    estimate is not inflated by stuck sensors. Steady weather persists, so a streak of n
    observations is given the probability p^((n − 1) / 2) and not p^(n − 1).
    """
    is_change = y[1:] != y[:-1]
    is_change[bounds[(bounds > 0) & (bounds < len(y))] - 1] = True
    edges = segment_bounds(is_change)  # These are the starts of the streaks, followed by `len(y)`.
    lengths = edges[1:] - edges[:-1]
    streak_indices = np.flatnonzero(lengths >= _MIN_LENGTH)
    if not len(streak_indices):
        return None
    starts, stops = edges[streak_indices], edges[streak_indices + 1]
    stations = bounds.searchsorted(starts, side="right") - 1

    first_streaks, is_repeated = edges.searchsorted(bounds), lengths > 1

    def repeat_rates(is_counted: np.ndarray) -> np.ndarray:
        """Estimate p from the streaks in a mask, at the station of each of `streak_indices`."""
        repeats = np.diff(np.flatnonzero(is_counted & is_repeated).searchsorted(first_streaks))
        counts = np.diff(np.flatnonzero(is_counted).searchsorted(first_streaks))
        # The rate of the whole table counts as two more streaks, for stations that have few.
        overall_rate = (repeats.sum() + 1) / (counts.sum() + 2)
        return (repeats[stations] + 2 * overall_rate) / (counts[stations] + 2)

    # Streaks of zeros, such as dry spells and nights, do not show how often other values are
    # repeated.
    is_zero = y[edges[:-1]] == 0
    rates = np.where(
        is_zero[streak_indices], repeat_rates(np.ones_like(is_zero)), repeat_rates(~is_zero)
    )
    min_evidence = float(np.log(len(lengths) / _FALSE_ALARM_RATE))
    evidence = -np.log(rates) * (lengths[streak_indices] - 1) / 2
    first_times, last_times = times[starts], times[stops - 1]
    # A streak that ends within a day has not outlasted the daily cycle.
    is_improbable = (evidence > min_evidence) & (last_times - first_times >= DAY)
    is_long = last_times // DAY - first_times // DAY + 1 >= _MIN_RESTING_DAYS
    keep = is_long | is_improbable
    if not keep.any():
        return None
    return _Streaks(
        starts[keep], stops[keep], stations[keep], is_long[keep], is_improbable[keep], min_evidence
    )


def _find_stuck_periods(
    series: ObservationSeries, entries: np.ndarray, bounds: np.ndarray, streaks: _Streaks
) -> list[Period]:
    """Compare each streak with other observations, and return the periods of stuck sensors.

    `entries` lists the entries that have an observation. `bounds` and `streaks` refer to positions
    in that list.
    """
    y, days = series.observed[entries], series.times[entries] // DAY
    # The forecast is taken from a numeric column that is strongly correlated with the observations
    # or, if there is none, from the most correlated one. The check for implausible observations,
    # `detect_gross_errors`, has already chosen it and recorded it in `departures`, the result of
    # comparing the observations with their forecast.
    name = series.data.compute_once(detect_gross_errors).departures.best_column
    forecasts = series.forecasts(name, entries) if name else np.full(len(y), np.nan)
    is_unsuspected = np.ones(len(y), dtype=bool)  # This marks the observations outside `streaks`.
    for start, stop in zip(streaks.starts.tolist(), streaks.stops.tolist(), strict=True):
        is_unsuspected[start:stop] = False
    sample_of_all_stations = evenly_spaced(np.arange(len(y)), _SAMPLE_SIZE)

    periods = []
    station_edges = segment_bounds(np.diff(streaks.stations) > 0).tolist()
    for first, last in pairwise(station_edges):
        station = streaks.stations[first]
        compared = np.arange(bounds[station], bounds[station + 1])
        longest = (streaks.stops[first:last] - streaks.starts[first:last]).max()
        if len(compared) - longest < _MIN_STATION_OBSERVATIONS:
            compared = sample_of_all_stations
        unsuspected = compared[is_unsuspected[compared]]
        if len(unsuspected) < _MIN_OTHER_OBSERVATIONS:
            continue
        ordered = np.sort(y[unsuspected])
        streak_indices = np.arange(first, last)
        values = y[streaks.starts[streak_indices]]
        is_resting = _is_resting_value(values, ordered)
        # `is_improbable` is ignored only for a resting value that also occurs outside the streaks.
        is_resting_elsewhere = is_resting & np.isin(values, ordered)
        is_suspect = is_resting & streaks.is_long[streak_indices]
        is_suspect |= ~is_resting_elsewhere & streaks.is_improbable[streak_indices]
        for index in streak_indices[is_suspect].tolist():
            start, stop = int(streaks.starts[index]), int(streaks.stops[index])
            if is_resting[index - first]:
                others = compared[(compared < start) | (compared >= stop)]
                others = evenly_spaced(others, _SAMPLE_SIZE)
                probabilities = _resting_probabilities(
                    y[start], forecasts[start:stop], y[others], forecasts[others]
                )
                is_stuck = _daily_evidence(probabilities, days[start:stop]) > streaks.min_evidence
            else:
                is_stuck = not _is_flat(forecasts[start:stop], forecasts[unsuspected])
            if is_stuck:
                fault = f"stuck on {y[start]:g}"  # This describes the period in the warning.
                periods.append(Period(int(entries[start]), int(entries[stop - 1]) + 1, fault))
    return periods


def _is_resting_value(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Return a mask of the `values` that are resting values, given the sorted other observations.

    Such a value lies near either end of the observations `ordered`, or is very common among them.
    The value 0 also counts, if no observation is negative and the smallest is at most half of the
    largest.
    """
    low, high = nearest_quantiles(ordered, _MAX_FRACTION_BEYOND, 1 - _MAX_FRACTION_BEYOND)
    margin = _MAX_LIMIT_DISTANCE * (ordered[-1] - ordered[0])
    is_near = (ordered[0] - margin <= values) & (values <= ordered[-1] + margin)
    counts = ordered.searchsorted(values, side="right") - ordered.searchsorted(values)
    is_common = counts >= _MIN_RESTING_FRACTION * len(ordered)
    # Most bounded variables start at 0, however far above it a short record has stayed.
    is_zero_bound = (values == 0) & (0 <= ordered[0] <= ordered[-1] / 2)
    return (is_near & ((values <= low) | (values >= high))) | is_common | is_zero_bound


def _resting_probabilities(
    value: float, forecasts: np.ndarray, other_y: np.ndarray, other_forecasts: np.ndarray
) -> np.ndarray:
    """Estimate the probability of observing a resting value, given each of some forecasts.

    The other observations are divided into bins at the deciles of their forecasts, and the relative
    frequency of `value` is found in each bin. At the edge of a bin where the forecast favours
    `value` most, that value can be far more probable than in the bin as a whole. The frequency is
    therefore interpolated, from that of the neighbouring bin at that edge to that of the bin itself
    at the other edge.

    The probability is 1 where the forecast is missing, and in the first or last bin, whichever
    makes `value` more likely. That bin also holds the forecasts that are more extreme than all
    others. The probability is 1 everywhere if the forecasts are too few, or hardly correlated with
    the observations.
    """
    has_forecast = ~np.isnan(other_forecasts)
    other_y, other_forecasts = other_y[has_forecast], other_forecasts[has_forecast]
    if len(other_y) < _MIN_OTHER_OBSERVATIONS:
        return np.ones(len(forecasts))
    positions = np.arange(1, _FORECAST_BINS) * len(other_y) // _FORECAST_BINS
    deciles = np.sort(other_forecasts)[positions]
    other_bins = deciles.searchsorted(other_forecasts)
    correlation = correlations(other_bins[:, None].astype(float), other_y)[0]
    if abs(correlation) < _MIN_CORRELATION:
        return np.ones(len(forecasts))
    matches = np.bincount(other_bins, other_y == value, _FORECAST_BINS)
    counts = np.bincount(other_bins, minlength=_FORECAST_BINS)
    frequencies = (matches + 0.5) / (counts + 1)
    is_at_low_forecasts = (value < other_y.mean()) == (correlation > 0)
    probabilities = np.interp(
        forecasts, deciles, frequencies[:-1] if is_at_low_forecasts else frequencies[1:]
    )
    is_informative = forecasts > deciles[0] if is_at_low_forecasts else forecasts < deciles[-1]
    return np.where(is_informative, probabilities, 1.0)


def _daily_evidence(probabilities: np.ndarray, days: np.ndarray) -> float:
    """Sum the evidence of a streak over its days, given each observation's probability.

    Forecast errors within a day are correlated, so a day counts only with its least probable
    observation. Its probability is doubled, because forecasts may be biased in the season of a real
    dry spell. A day on which the value was as likely as not then adds nothing, however many such
    days there are.
    """
    daily = np.minimum.reduceat(probabilities, segment_bounds(days[1:] != days[:-1])[:-1])
    if len(daily) < _MIN_RESTING_DAYS / 2:  # The streak has observations on too few days.
        return 0.0
    return float(-np.log(np.minimum(2 * daily, 1.0)).sum())


def _is_flat(forecasts: np.ndarray, other_forecasts: np.ndarray) -> bool:
    """Return whether the `forecasts` during a streak change far less than those at other times."""
    changes = [np.abs(np.diff(x[~np.isnan(x)])) for x in (forecasts, other_forecasts)]
    if not all(map(len, changes)):
        return False
    return bool(changes[0].mean() < _FLAT_FORECAST_RATIO * np.median(changes[1]))
