"""The check for observations whose times are wrong by some hours, or by a day.

This happens when local time is taken for UTC, or when an interval is labelled by its start in one
file and by its end in another. The method is:

1. Cut each station's observations into *blocks* of a few days.
2. In each block, regress the observations on the forecast at each of several *lags*. At a lag of k
   time steps, an observation is paired with the forecast that is valid k steps before it.
3. Score each lag by the log likelihood ratio (n / 2) · log(u₀ / (c · uₖ)). Here uₖ is the share of
   variance that is unexplained at the lag k, n counts the independent observations, and c is
   `_MIN_VARIANCE_RATIO`.
4. Report the consecutive blocks whose scores add up to more than chance allows. Such a stretch of
   blocks is called a *shift*. This is Page's cumulative sum test, and it finds an error in the
   times even if only part of a station's observations has it.

A shift is missed if it hardly affects the errors, as is usual for wind that is shifted by one or
two hours, and common for temperature that is shifted by one. Conversely, a weather model whose
daily cycle is an hour early at some station looks like a shift, and so can a table whose best
predictor is not a forecast.

The *forecast* is the numeric column that agrees best with the observations. The argument `data`
wraps the training table, and its `response` names the column of observations. `series` holds the
observations as one time series per station. `blocks.observed` has the observations of each block,
and `blocks.forecasts(series, name)` has the values of any other column. These arrays have the axes
(time steps, blocks), with NaN for missing values. `blocks.step` is the time step in seconds.
"""

from typing import NamedTuple

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import detect_gross_errors
from bayespp.checks.lagged_correlations import Blocks, arrange_blocks, lagged_correlations
from bayespp.checks.series import ObservationSeries, Period, observation_series, segment_bounds
from bayespp.errors import format_count
from bayespp.table.columns import evenly_spaced
from bayespp.table.times import DAY, HOUR

_FALSE_ALARM_RATE = 1e-3  # At most this share of correct tables should be reported by chance.
_MAX_OFFSET = 14 * HOUR  # No time zone is further from UTC.
# To count as better than the lag 0, a lag must divide the unexplained variance by this factor. A
# weather model's daily cycle can be half a time step early or late, which makes a neighbouring lag
# about as good as the right one.
_MIN_VARIANCE_RATIO = 1.25
_INDEPENDENT_TIME = 6 * HOUR  # Forecast errors that are this far apart count as independent.
# A weather system that the forecast mistimes can affect two blocks, and should not be reported. One
# block therefore contributes at most this share of the total score that is needed for a report.
_MAX_BLOCK_SHARE = 0.4
# The share of unexplained variance is raised to at least this value. A single shower that matches a
# single forecast shower is a perfect fit, but weak evidence.
_MIN_UNEXPLAINED = 0.005
_CLEAR_CORRELATION = 0.7  # A forecast with this correlation explains half of the variance.
_COPY_UNEXPLAINED = 1e-6  # Only a copy of the observations leaves less unexplained.
_SAMPLE_BLOCKS = 40  # The forecast column is chosen from a sample of this many blocks.
_MAX_COLUMNS = 6  # It is chosen among this many columns, unless most of the table is shifted.
_EXCLUDED = -1e9  # A block is given this score to keep it out of any further shift.


class _Shift(NamedTuple):
    """Consecutive blocks of one station, and the lag at which they match the forecast."""

    start: int
    stop: int  # This is the index of the block after the last one.
    lag: int  # This is in time steps, and is positive if the observations are late.


def check_shifted_observations(data: CheckedTable) -> list[Finding]:
    """Return a warning that lists the periods in which the observations are shifted, if any.

    The warning is a `Finding`, which holds a short name for the type of fault, a message, and the
    affected columns and rows. The forecast is first taken to be the numeric column that is most
    correlated with the observations at the lag 0. A shift can make that the wrong column, so the
    choice is made again, allowing any lag, if no column is strongly correlated or if most of the
    table is shifted.
    """
    series = data.compute_once(observation_series)
    if series is None or data.response is None or not data.numeric_names:
        return []
    blocks = arrange_blocks(series)
    if blocks is None:
        return []
    # The check for gross errors (implausible observations) has already chosen a forecast column, or
    # None, and has ranked the numeric columns by their agreement with the observations. Both are
    # recorded in `departures`, the result of comparing the observations with their forecast.
    # `compute_once` caches the result of that check.
    departures = data.compute_once(detect_gross_errors).departures
    name, columns = departures.forecast, departures.ranked_columns
    sample = evenly_spaced(np.arange(blocks.size), _SAMPLE_BLOCKS)
    if name is None:
        name = _choose_forecast(series, blocks.select(sample), columns[:_MAX_COLUMNS])
    if name is None or not (shifts := _find_shifts(blocks, blocks.forecasts(series, name))):
        return []
    shifted_share = sum(shift.stop - shift.start for shift in shifts) / blocks.size
    candidates = columns if shifted_share > 0.5 else [name]
    name = _choose_forecast(series, blocks.select(sample), candidates)
    if name is None:
        return []
    forecasts = blocks.forecasts(series, name)
    periods = [
        _locate_shift(series, blocks, forecasts, item) for item in _find_shifts(blocks, forecasts)
    ]
    if not periods:
        return []
    message = (
        f"`{data.response}` is out of step with `{name}` {series.describe(periods)}. If `{name}` "
        "is a forecast for the valid time, check the time zone and daylight saving time of both, "
        "and whether their times mark the start or the end of an interval."
    )
    return [
        Finding("shifted_observations", message, (data.response, name), series.row_mask(periods))
    ]


def _lags(step: float) -> tuple[list[int], list[int]]:
    """Return the lags that are tried in every block, and those that are tried only if needed.

    The first list, `near`, has 0, ±1 time step and ±1 day. The second, `far`, has the other lags
    that a wrong time zone could cause. `step` is the time step in seconds.
    """
    day = round(DAY / step)
    near = list(dict.fromkeys([0, -1, 1, -day, day]))
    largest = min(int(_MAX_OFFSET // step), day - 1)
    return near, [sign * lag for lag in range(2, largest + 1) for sign in (-1, 1)]


def _unexplained_shares(correlations: np.ndarray) -> np.ndarray:
    """Return 1 − r² for correlations r whose first axis is the lag, starting with the lag 0.

    A negative correlation counts only at the lag 0. At other lags it explains nothing, because a
    daily cycle is negatively correlated with itself half a day later.
    """
    return 1 - np.vstack([correlations[:1], np.maximum(correlations[1:], 0)]) ** 2


def _choose_forecast(series: ObservationSeries, sample: Blocks, names: list[str]) -> str | None:
    """Return the column that best predicts the observations in `sample` at any lag, or None.

    Two types of column are never chosen, because they can fit best at a lag other than 0 although
    the times are correct. One is a column of earlier observations. The other repeats every day, as
    the cosine of the hour does.
    """
    if not names:
        return None
    columns = [sample.forecasts(series, name) for name in names]
    near, far = _lags(sample.step)
    correlations, _ = lagged_correlations(
        np.tile(sample.observed, len(names)), np.hstack(columns), near + far
    )
    shares = _unexplained_shares(correlations).reshape(-1, len(names), sample.size)
    day = round(DAY / sample.step)
    for index in shares.min(axis=0).mean(axis=1).argsort(kind="stable").tolist():
        values = columns[index]
        is_copy = (shares[:, index] < _COPY_UNEXPLAINED).mean(axis=1).max() > 0.5
        is_periodic = not (np.abs(values[day:] - values[:-day]) > 0).any()
        if not (is_copy or is_periodic or _is_latest_observation(series, sample, values)):
            return names[index]
    return None


def _is_latest_observation(series: ObservationSeries, blocks: Blocks, values: np.ndarray) -> bool:
    """Return whether most values equal the observation at the start of the weather model's run.

    The observation one time step before that start is tried too.
    """
    if "lead_hours" not in series.data:
        return False
    lead_steps = np.ceil(blocks.forecasts(series, "lead_hours") * HOUR / blocks.step)
    run_steps = np.arange(len(values))[:, None] - lead_steps
    # The lowest value is ignored, because a real forecast of no rain is often right.
    is_compared = (values > np.fmin.reduce(values, axis=None)) & (lead_steps > 0) & (run_steps >= 1)
    steps, block_indices = np.nonzero(is_compared)
    starts = run_steps[steps, block_indices].astype(int)
    for delay in 0, 1:
        differences = np.abs(
            values[steps, block_indices] - blocks.observed[starts - delay, block_indices]
        )
        if np.count_nonzero(differences == 0) > np.count_nonzero(differences > 0):
            return True
    return False


def _score_lags(blocks: Blocks, forecasts: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the lags other than 0, and their scores with axes (lags, blocks)."""
    y = blocks.observed
    near, far = _lags(blocks.step)
    correlations, n_pairs = lagged_correlations(y, forecasts, near)
    if far:
        # If a block correlates well at the lag 0 and less at the lags ±1, larger lags are assumed
        # to be no better. Their correlations are therefore computed only for the other blocks.
        neighbors = correlations[1:3]
        needs_far_lags = correlations[0] < np.maximum(neighbors.max(axis=0), _CLEAR_CORRELATION)
        far_correlations = np.tile(neighbors.min(axis=0), (len(far), 1))
        n_far_pairs = np.tile(n_pairs[0], (len(far), 1))
        if needs_far_lags.any():
            far_correlations[:, needs_far_lags], n_far_pairs[:, needs_far_lags] = (
                lagged_correlations(y[:, needs_far_lags], forecasts[:, needs_far_lags], far)
            )
        correlations = np.vstack([correlations, far_correlations])
        n_pairs = np.vstack([n_pairs, n_far_pairs])
    # Observations at a bound, such as dry days, agree with the forecast at almost any lag.
    above_lowest = (y > np.fmin.reduce(y, axis=0)).sum(axis=0)
    below_highest = (y < np.fmax.reduce(y, axis=0)).sum(axis=0)
    counts = np.minimum(
        np.minimum(n_pairs[1:], n_pairs[0]) - 2, np.minimum(above_lowest, below_highest)
    )
    counts = np.maximum(counts, 0) * min(blocks.step / _INDEPENDENT_TIME, 1.0)
    logs = np.log(np.maximum(_unexplained_shares(correlations), _MIN_UNEXPLAINED))
    return near[1:] + far, counts / 2 * (logs[0] - logs[1:] - np.log(_MIN_VARIANCE_RATIO))


def _find_shifts(blocks: Blocks, forecasts: np.ndarray) -> list[_Shift]:
    """Return the stretches of blocks in which a lag other than 0 fits significantly better."""
    lags, scores = _score_lags(blocks, forecasts)
    # If the times are correct, the probability that the cumulative sum of the scores from a given
    # block onwards ever exceeds h is at most exp(−h). There is one such sum for each lag and block.
    min_score = np.log(scores.size / _FALSE_ALARM_RATE)
    scores = scores.clip(-_MAX_BLOCK_SHARE * min_score, _MAX_BLOCK_SHARE * min_score)
    # `blocks.stations` identifies the station of each block, and a station's blocks are adjacent.
    # `bounds` holds the index of each station's first block, followed by the number of blocks.
    bounds = segment_bounds(blocks.stations[1:] != blocks.stations[:-1])
    largest_sums = np.add.reduceat(np.maximum(scores, 0), bounds[:-1], axis=1).max(axis=0)
    shifts = []
    for station in np.flatnonzero(largest_sums > min_score).tolist():
        first = int(bounds[station])
        remaining = scores[:, first : bounds[station + 1]]
        while (best := _largest_sum(remaining))[0] > min_score:
            _, index, start, stop = best
            # With daylight saving time, the best stretch can span two shifted summers and the
            # correct winter between them. Such a gap is excluded, and the search is repeated.
            deficit, _, gap_start, gap_stop = _largest_sum(-remaining[None, index, start:stop])
            if deficit > min_score:
                remaining[index, start + gap_start : start + gap_stop] = _EXCLUDED
            else:
                shifts.append(_Shift(first + start, first + stop, lags[index]))
                remaining[:, start:stop] = _EXCLUDED
    return [_choose_lag(blocks, forecasts, shift, lags) for shift in shifts]


def _choose_lag(blocks: Blocks, forecasts: np.ndarray, shift: _Shift, lags: list[int]) -> _Shift:
    """Return the shift with the lag that has the highest mean correlation in its blocks.

    The scores are not used for this, because they are clipped, so several lags can tie.
    """
    period = np.s_[:, shift.start : shift.stop]
    correlations, _ = lagged_correlations(blocks.observed[period], forecasts[period], lags)
    return shift._replace(lag=lags[correlations.mean(axis=1).argmax()])


def _largest_sum(values: np.ndarray) -> tuple[float, int, int, int]:
    """Find the consecutive elements of any row of a matrix that have the largest sum.

    Returns:
        The sum, the row, and the start and stop of the elements.
    """
    totals = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=totals[:, 1:])
    sums = totals - np.minimum.accumulate(totals, axis=1)
    row, stop = divmod(int(sums.argmax()), sums.shape[1])
    return float(sums[row, stop]), row, int(totals[row, : stop + 1].argmin()), stop


def _locate_shift(
    series: ObservationSeries, blocks: Blocks, forecasts: np.ndarray, shift: _Shift
) -> Period:
    """Find the first and last shifted observations, each within one block of the shift's ends.

    They are the change points that minimize the sum of the absolute errors. The `Period` that is
    returned holds their range of positions in `series`, and a phrase such as "about 1 hour late".
    """
    station = blocks.stations[shift.start]
    first, last = blocks.stations.searchsorted([station, station + 1])
    nearby = np.s_[:, max(shift.start - 1, first) : min(shift.stop + 1, last)]
    y, x = blocks.observed[nearby].T.ravel(), forecasts[nearby].T.ravel()
    lagged = np.roll(x, shift.lag)
    is_pair = ~np.isnan(y + lagged)
    slope, intercept = np.polyfit(lagged[is_pair] - lagged[is_pair].mean(), y[is_pair], 1)
    errors = np.abs(y - intercept - slope * (np.array([x, lagged]) - lagged[is_pair].mean()))
    # Using the shift's lag instead of the lag 0 reduces each absolute error by this much.
    error_reductions = np.nan_to_num(errors[0] - errors[1])
    totals = np.concatenate([[0.0], error_reductions.cumsum()])
    search_length = min(2 * len(blocks.observed), len(error_reductions) // 2)
    start, stop = (
        totals[:search_length].argmin(),
        len(error_reductions) - totals[::-1][:search_length].argmax(),
    )
    # These are the positions of the observations in `series`, or -1 for a time step without one.
    entries = blocks.entries[nearby].T.ravel()[start:stop]
    entries = entries[entries >= 0]
    hours = round(abs(shift.lag) * blocks.step / HOUR)
    size = "1 day" if hours == 24 else format_count(hours, "hour")
    fault = f"about {size} {'late' if shift.lag > 0 else 'early'}"
    return Period(int(entries[0]), int(entries[-1]) + 1, fault)
