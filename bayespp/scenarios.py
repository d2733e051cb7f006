"""Scenarios that hang together across rows: a Forecast's quantiles in a template's rank order."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.engine.preparing import prepare_like
from bayespp.errors import DataError
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.reordering import in_rank_order
from bayespp.io.read import Source
from bayespp.table.arguments import floats_of, rows_first, whole_number
from bayespp.table.columns import group_rows, numbers
from bayespp.table.join import observation_key
from bayespp.table.roles import known_until
from bayespp.table.times import DAY, HOUR, to_seconds

_LONGEST_GAP = 6 * HOUR
_MOST_DAYS = 3660


def copula_coupling(forecast: Forecast, members: ArrayLike, seed: int = 0) -> np.ndarray:
    """Ensemble copula coupling: scenarios in the rank order of the raw members.

    Each row takes its quantiles at (i − ½)/m in the order of its m members. Ties fall at random.

    Args:
        forecast: any Forecast.
        members: the raw ensemble, of shape (rows, members).
        seed: for the ties.

    Returns:
        One scenario for each member, of shape (rows, members).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_parameters("normal", [0.0, 10.0], 1.0)
        >>> bpp.copula_coupling(forecast, [[5, 1], [7, 2]]).round(1)
        array([[ 0.7, -0.7],
               [10.7,  9.3]])
    """
    template = floats_of(rows_first(members), "members")
    forecast._check_order(members, "members")
    if template.ndim != 2 or len(template) != len(forecast):
        raise DataError(f"`members` needs {len(forecast):,} rows and one column a member.")
    if (gaps := np.isnan(template).any(axis=1) & ~forecast.missing).any():
        raise DataError(
            f"Members are missing in {gaps.sum():,} rows. Drop those rows or members, "
            "or use `schaake_shuffle`."
        )
    lots = np.random.default_rng(seed).random(template.shape)
    return in_rank_order(forecast._stack, template, lots)


def schaake_shuffle(
    forecast: Forecast, history: Source, response: str, n: int | None = None, seed: int = 0
) -> np.ndarray:
    """The Schaake shuffle: scenarios ordered like past observations.

    Each scenario follows the observations a whole number of days earlier, at every station.
    Only those made by the row's `init_time` are used; gaps of up to six hours are interpolated.

    Args:
        forecast: a Forecast whose keys have `valid_time`.
        history: a table with the observations. It is read with the `roles` of the forecast's model.
        response: the observed column.
        n: how many of the latest complete stretches to take; by default all, up to 50.
        seed: for the ties.

    Returns:
        The scenarios, of shape (rows, n).

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(stations=3, days=60)
        >>> today = data[data.valid_time == data.valid_time.max()]
        >>> forecast = bpp.EMOS("obs ~ ens_mean").fit(data).predict(today)
        >>> bpp.schaake_shuffle(forecast, data, "obs", n=10).shape
        (3, 10)
    """
    n = None if n is None else whole_number(n, "n")
    past = prepare_like(history, forecast._naming)
    keys = forecast.keys
    if "valid_time" not in keys or "valid_time" not in past:
        raise DataError("The Schaake shuffle needs `valid_time` in the forecast and the history.")
    if not len(keys) or keys["valid_time"].isna().any():
        raise DataError("The Schaake shuffle needs at least one row, and a `valid_time` in each.")
    template = _earlier_observations(forecast, past, response)
    complete = np.flatnonzero(~np.isnan(template[~forecast.missing]).any(axis=0))
    if len(complete) < (n or 2):
        raise DataError(
            f"The history has {len(complete)} complete stretches as long as the forecast, and "
            f"{n or 2} are needed. Give more history, or ask for fewer scenarios or hours."
        )
    return copula_coupling(forecast, template[:, complete[: n or 50]], seed)


def _earlier_observations(forecast: Forecast, past: pd.DataFrame, response: str) -> np.ndarray:
    """Of shape (rows, days before the valid time); NaN where none was known by the run."""
    keys = forecast.keys
    observed = numbers(past, response)
    is_known = ~np.isnan(observed) & past["valid_time"].notna().to_numpy()
    past = past[is_known]
    observed = observed[is_known]
    valid = to_seconds(keys["valid_time"])
    past_valid = to_seconds(past["valid_time"])
    runs = to_seconds(keys["init_time"]) if "init_time" in keys else valid.min()
    issued = known_until(runs, valid)
    days = int(min((valid.min() - past_valid.min(initial=valid.min())) // DAY, _MOST_DAYS))
    template = np.full((len(keys), days), np.nan)
    by = observation_key(keys, past, forecast._naming.by, response)
    by.remove("valid_time")
    records = group_rows(past, by)
    for station, rows in group_rows(keys, by).items():
        if station in records:
            times, first = np.unique(past_valid[records[station]], return_index=True)
            wanted = valid[rows, None] - DAY * np.arange(1, days + 1)
            after = times[np.minimum(np.searchsorted(times, wanted), len(times) - 1)]
            before = times[np.maximum(np.searchsorted(times, wanted, "right") - 1, 0)]
            usable = (before <= wanted) & (wanted <= after) & (after - before <= _LONGEST_GAP)
            values = np.interp(wanted, times, observed[records[station]][first])
            template[rows] = np.where(usable & (after <= issued[rows, None]), values, np.nan)
    return template
