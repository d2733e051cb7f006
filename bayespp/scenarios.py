"""Scenarios with realistic dependence between the rows of a forecast.

A `Forecast` gives a separate distribution for each row, such as a station at a certain time. A
scenario gives one value for every row, so that totals over time or space can be studied. Both
methods here arrange each row's quantiles in the rank order of a template, which is an array of the
shape (rows, scenarios). The template comes from past observations, or from the raw ensemble, which
is the weather model's set of alternative runs (members) before any calibration.

A forecast's `keys` are the table that identifies its rows. In it, `valid_time` is the time that a
row forecasts, and `init_time` is the start of the weather model's run. The forecast's `missing` is
a mask of the rows that have no distribution. The statistical model that made the forecast has two
relevant options: `roles` gives the user's own names for columns such as `station`, `init_time` and
`valid_time`, and `by` lists the columns that divide the rows into groups to be fitted separately.
The forecast records both in `_key_columns`. Its option `observation_delay` is the time from when an
observation is made until it *arrives*, that is, becomes available.

The *response* is the observed variable. If it is binary, ordinal or categorical, its categories are
called *classes*, and their *labels* are how the user writes them, such as "snow" or 3. If it is
"circular", it is a compass *direction* in degrees. The forecast's `_coding` records which of these
applies, and converts labels to floats. Its `_require_order` raises an error for unordered classes.

A `Source` is a table, or the path of a file that holds one. `HOUR` and `DAY` are numbers of
seconds, and `to_seconds` converts times to seconds since 1970.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.engine.preparation import prepare_to_match
from bayespp.errors import DataError, format_count
from bayespp.forecast.ensemble import quantiles_in_rank_order
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.table.arguments import as_floats, as_whole_number, orient_rows_first
from bayespp.table.durations import parse_duration
from bayespp.table.join import observation_key
from bayespp.table.labels import group_rows
from bayespp.table.responses import FULL_CIRCLE, get_response
from bayespp.table.roles import observation_cutoff
from bayespp.table.times import DAY, HOUR, to_seconds

_MAX_GAP = 6 * HOUR  # Observations are interpolated only across gaps of at most this many seconds.
_MAX_LAG_DAYS = 3660  # The Schaake shuffle looks back about ten years at most.
_DEFAULT_MIN_SCENARIOS = 2
_DEFAULT_MAX_SCENARIOS = 50


def copula_coupling(forecast: Forecast, members: ArrayLike, seed: int = 0) -> np.ndarray:
    """Create scenarios that have the rank order of the raw ensemble (ensemble copula coupling).

    In each row, the member with the rank i among m is replaced by the forecast's quantile at the
    probability (i − ½) / m (Schefzik, Thorarinsdottir and Gneiting 2013). Ties are broken at
    random. Directions are ranked clockwise from the opposite of their circular mean.

    Args:
        forecast: the calibrated Forecast. If it has classes, they must have an order.
        members: the raw ensemble, of the shape (rows, members).
        seed: the seed of the random numbers that break ties.

    Returns:
        One scenario for each member, as an array of the shape (rows, members). Classes whose labels
        are text are given by their positions in `forecast.classes`.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_parameters("normal", [0.0, 10.0], 1.0)
        >>> bpp.copula_coupling(forecast, [[5, 1], [7, 2]]).round(1)
        array([[ 0.7, -0.7],
               [10.7,  9.3]])
    """
    forecast._require_order("copula_coupling")
    # `orient_rows_first` transposes a matrix, such as a DataArray, if its dimension names show that
    # it has one row per member. The string is the argument's name, for error messages.
    oriented = orient_rows_first(members)
    if forecast._coding.has_classes and np.asarray(oriented).dtype.kind in "OUS":  # Labels.
        template = forecast._coding.encode_argument(oriented, "members")
    else:
        template = as_floats(oriented, "members")
    # This warns if `members` has an index whose order differs from that of the forecast's rows.
    forecast._check_order(members, "members")
    if template.ndim != 2 or len(template) != len(forecast):
        raise DataError(
            f"`members` has the shape {template.shape}. It needs "
            f"{format_count(len(forecast), 'row')}, like the forecast, and one column per member."
        )
    is_incomplete = np.isnan(template).any(axis=1) & ~forecast.missing
    if is_incomplete.any():
        raise DataError(
            f"`members` has missing values in {format_count(int(is_incomplete.sum()), 'row')}. "
            "Drop those rows or members, or use `schaake_shuffle`, which needs no members."
        )
    tie_breakers = np.random.default_rng(seed).random(template.shape)
    distributions = forecast._distributions  # This holds the distribution of each row.
    return quantiles_in_rank_order(distributions, template, tie_breakers)


def schaake_shuffle(
    forecast: Forecast, history: Source, response: str, n: int | None = None, seed: int = 0
) -> np.ndarray:
    """Create scenarios that have the rank order of past observations (the Schaake shuffle).

    Each scenario takes its ranks from one past period, which is the period of the forecast moved
    back by a whole number of days, the same at all stations (Clark et al. 2004). A period is called
    complete if it has an observation for every row that has a forecast. Only observations that have
    arrived by a row's `init_time` are used, allowing for the `observation_delay` of the model that
    made the forecast. Gaps of up to six hours are interpolated.

    Args:
        forecast: a Forecast whose `keys` include `valid_time`. Any classes must have an order.
        history: a table with the past observations. Its station and time columns are identified
            with the `roles` option of the statistical model that made the forecast.
        response: the name of the column with the observations.
        n: the number of scenarios. The most recent complete periods are used. By default, all
            complete periods are used, up to 50.
        seed: the seed of the random numbers that break ties.

    Returns:
        The scenarios, as an array of the shape (rows, n).

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(stations=3, days=60)
        >>> today = data[data.valid_time == data.valid_time.max()]
        >>> forecast = bpp.EMOS("obs ~ ens_mean").fit(data).predict(today)
        >>> bpp.schaake_shuffle(forecast, data, "obs", n=10).shape
        (3, 10)
    """
    forecast._require_order("schaake_shuffle")
    n = None if n is None else as_whole_number(n, "n")
    # This reads `history` and renames the columns that `roles` lists, for example to `station`.
    history_table = prepare_to_match(history, forecast._key_columns)
    keys = forecast.keys
    for table, description in (keys, "the forecast's keys"), (history_table, "`history`"):
        if "valid_time" not in table:
            raise DataError(
                f"The Schaake shuffle needs a `valid_time` column in {description}, but there is "
                "none. Add the column, or name it in the model's `roles`."
            )
    n_without_time = int(keys["valid_time"].isna().sum())
    if not len(keys) or n_without_time:
        raise DataError(
            "The Schaake shuffle needs a forecast with at least one row, and a `valid_time` in "
            f"every row. This forecast has {format_count(len(keys), 'row')}, and `valid_time` is "
            f"missing in {n_without_time:,}."
        )
    template = _lagged_observations(forecast, history_table, response)
    # Each lag, a number of days into the past, gives one period and one column of the template.
    complete_lags = np.flatnonzero(~np.isnan(template[~forecast.missing]).any(axis=0))
    n_required = n or _DEFAULT_MIN_SCENARIOS
    if len(complete_lags) < n_required:
        raise DataError(
            f"`history` has {len(complete_lags)} complete periods of `{response}` that are as long "
            f"as the forecast, but the Schaake shuffle needs {n_required}. Give a longer history, "
            "ask for fewer scenarios with `n`, or select a shorter part of the forecast."
        )
    selected_lags = complete_lags[: n or _DEFAULT_MAX_SCENARIOS]
    return copula_coupling(forecast, template[:, selected_lags], seed)


def _lagged_observations(forecast: Forecast, history: pd.DataFrame, response: str) -> np.ndarray:
    """Return the observations at each row's station 1, 2, 3, ... days before its valid time.

    `history` is the table of past observations, and `response` names its observed column. The
    result has the shape (rows, lags). It is NaN where there is no observation, or where the
    observation had not yet arrived at the row's `init_time`. If the forecast has no `init_time`,
    its earliest valid time is used instead. All times here are in seconds.
    """
    keys = forecast.keys
    coding = forecast._coding  # This converts labels to numbers.
    # `get_response` returns the observed column. A direction is set to missing where the matching
    # speed column, such as `wind_speed` for `wind_direction`, is 0.
    observed = coding.encode(get_response(history, response, coding))
    has_value_and_time = ~np.isnan(observed) & history["valid_time"].notna().to_numpy()
    history = history[has_value_and_time]
    observed = observed[has_value_and_time]
    observed_times = to_seconds(history["valid_time"])

    valid_times = to_seconds(keys["valid_time"])
    first_valid_time = valid_times.min()
    init_times = to_seconds(keys["init_time"]) if "init_time" in keys else first_valid_time
    # The provenance describes the model that made the forecast.
    delay_text = forecast.provenance.get("observation_delay", "0h")
    delay = parse_duration(delay_text, "observation_delay", allow_zero=True)
    # A row may use the observations that have arrived, but never the one that it forecasts.
    cutoffs = observation_cutoff(init_times, valid_times, delay)
    history_days = (first_valid_time - observed_times.min(initial=first_valid_time)) // DAY
    n_lags = int(min(history_days, _MAX_LAG_DAYS))
    lags = DAY * np.arange(1, n_lags + 1)

    # `observation_key` lists the columns that match forecasts with observations. Without
    # `valid_time`, they identify a time series. They are `station` and sometimes `by` columns.
    series_columns = observation_key(keys, history, forecast._key_columns.by, response)
    series_columns.remove("valid_time")
    # `group_rows` maps each combination of values in these columns to the positions of its rows.
    history_rows_by_series = group_rows(history, series_columns)
    template = np.full((len(keys), n_lags), np.nan)
    for series, rows in group_rows(keys, series_columns).items():
        if series in history_rows_by_series:
            history_rows = history_rows_by_series[series]
            times, first_occurrence = np.unique(observed_times[history_rows], return_index=True)
            values = observed[history_rows][first_occurrence]
            if forecast.response_type == "circular":
                # This adds whole turns, so that interpolation goes the short way round the circle.
                values = np.unwrap(values, period=FULL_CIRCLE)
            targets = valid_times[rows, None] - lags
            template[rows] = _interpolate_short_gaps(targets, times, values, cutoffs[rows, None])
    return template


def _interpolate_short_gaps(
    targets: np.ndarray, times: np.ndarray, values: np.ndarray, cutoffs: np.ndarray
) -> np.ndarray:
    """Interpolate a series of observations linearly, except across long gaps or past a cutoff.

    Args:
        targets: the times at which to interpolate, of the shape (rows, lags).
        times: the strictly increasing times of the observations.
        values: the observations.
        cutoffs: the latest observation time that each row may use, of the shape (rows, 1).

    Returns:
        An array of the shape (rows, lags). It is NaN where the target lies outside the series or
        in a gap longer than `_MAX_GAP`, or needs an observation from after the cutoff.
    """
    # These are the observation times just after and just before each target. Both equal the target
    # if there is an observation at exactly that time.
    next_time = times[np.minimum(np.searchsorted(times, targets), len(times) - 1)]
    previous_time = times[np.maximum(np.searchsorted(times, targets, "right") - 1, 0)]
    is_inside = (previous_time <= targets) & (targets <= next_time)
    can_interpolate = is_inside & (next_time - previous_time <= _MAX_GAP) & (next_time <= cutoffs)
    return np.where(can_interpolate, np.interp(targets, times, values), np.nan)
