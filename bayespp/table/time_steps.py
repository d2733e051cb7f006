"""Warn if observed amounts are joined to forecasts that have another time step.

A join pairs each forecast with the observation at its valid time. That is right for a state such as
the temperature, however often it is observed. It is wrong for a quantity that refers to the period
before that time, such as rain, energy, mean power or a maximum: an hourly forecast would be paired
with the amount of one quarter of an hour. Tables do not record those periods, so they are inferred
from the spacing of the times.
"""

import re

import numpy as np
import pandas as pd

from bayespp.errors import disabled_codes, format_count, warn
from bayespp.table.columns import columns_with_dtype, evenly_spaced, numeric_column_batches
from bayespp.table.header_units import name_without_unit
from bayespp.table.roles import ROLES
from bayespp.table.rows import hash_rows
from bayespp.table.times import DAY, HOUR, to_seconds
from bayespp.table.unit_parsing import PhysicalUnit, has_dimension_of, parse_unit
from bayespp.table.units import declared_units

# Words in the name of a quantity that refers to a period. Short ones must not be part of a longer
# word, and "min" after a digit is a number of minutes.
_PERIOD_NAME = re.compile(
    r"rain|precip|prcp|snowfall|runoff|evap|accum|amount|energy|wh\b|power|load|demand|generat"
    r"|produc|consum|sunshine|radiation|irradia|\b(?:tp|rr+|sum|t?max(?:imum)?|t?min(?:imum)?)\b"
)
# Words in the name of a state, which is valid at an instant.
_STATE_NAME = re.compile(
    r"temp|dew|press|humid|wind|speed|direction|cloud|visib|depth|level|stage|height|moisture"
    r"|\b(?:td?|[td]2m?|2[td]|ta|tas|tair|sst|rh2?m?|m?slp?|sp|psfc?|tcc|vis|ff|dd|q2m?"
    r"|(?:[uv]|ws|wd)(?:10+m?)?|10+[uv]|pm(?:10|2|25)|o3|[ns]o2)\b"
)
# Temperature, pressure, concentration, discharge, and ratios such as % and angles are states.
_STATE_UNITS = ("K", "Pa", "kg/m3", "m3/s", "1", "dBZ")
# A rate of rain has the dimension of a speed. Units of wind speed, from km/h (0.28 m/s) upwards,
# are far larger than those of rain, such as mm/s.
_MIN_WIND_SPEED_UNIT = 0.1

# A further time step counts if it repeats in this share of the gaps between times. If times are
# missing at random, two successive gaps are both doubled with a probability of at most 1/16.
_MIN_STEP_SHARE = 0.1
_MIN_REPEATS = 3  # In a small table, fewer repetitions could be due to chance.
# Amounts over different periods differ by a factor of at least 2, and this is halfway there.
_MAX_SIZE_RATIO = 1.5
_MIN_CORRELATION = 0.5  # With less, a column may not be a forecast of the observed quantity.
_MAX_SAMPLE_ROWS = 2000  # This many rows determine a correlation to about 0.02.


def warn_about_time_steps(
    forecasts: pd.DataFrame, observations: pd.DataFrame, name: str, unit: str | None = None
) -> None:
    """Warn if an observed column may hold amounts over another period than the forecasts do.

    There is no warning if the column's name or unit shows that it is a state. If they do not show
    what it is, there is none if its values agree in size with a column of the forecasts.

    Args:
        forecasts: the table of forecasts, whose `station`, `init_time`, `valid_time` and `model`
            have these standard names. Only `valid_time` is needed.
        observations: the table of observations, likewise.
        name: the observed column in `observations`.
        unit: the unit of that column. By default it is the one that `observations` declares.
    """
    has_times = "valid_time" in forecasts and "valid_time" in observations
    is_numeric = name in columns_with_dtype(observations, "fiu")
    if not (has_times and is_numeric) or "time_step_mismatch" in disabled_codes():
        return
    parsed_unit = parse_unit(unit or declared_units(observations).get(name, ""))
    refers_to_period = _refers_to_period(name, parsed_unit)
    if refers_to_period is False:
        return

    keys = [key for key in ("station", "valid_time") if key in observations]
    observed = observations.loc[observations[name].notna(), [*keys, name]]
    observed_gaps = _gaps(observed, ["station"])
    forecast_gaps = _gaps(forecasts, ["station", "model", "init_time"])
    if not len(forecast_gaps):  # Each run has one lead time, so the spacing of the runs is used.
        forecast_gaps = _gaps(forecasts, ["station", "model"])
    # A single gap between observations may be an outage, so it does not show their time step.
    if len(observed_gaps) < 2 or not len(forecast_gaps):
        return
    observed_steps, forecast_steps = _time_steps(observed_gaps), _time_steps(forecast_gaps)
    if observed_steps == forecast_steps:
        return
    if refers_to_period is None and _agrees_with_a_forecast(forecasts, observed, name):
        return
    warn(
        f"The observations and the forecasts have different time steps: `{name}` is given every "
        f"{_describe_steps(observed_steps)}, and the forecasts every "
        f"{_describe_steps(forecast_steps)}. Each forecast is paired only with the observation at "
        "its valid time. If the values are amounts, means or extremes over a period, such as rain "
        "or energy, aggregate them so that both tables refer to the same periods. If they already "
        "do, or if the values are instantaneous, ignore this warning.",
        code="time_step_mismatch",
        columns=[name],
    )


def _refers_to_period(name: str, unit: PhysicalUnit | None) -> bool | None:
    """Return whether a quantity refers to a period rather than an instant, or None if unknown."""
    words = name_without_unit(name).lower().replace("_", " ")
    if _PERIOD_NAME.search(words):
        return True
    if unit is None:
        return False if _STATE_NAME.search(words) else None
    if has_dimension_of(unit, "m/s"):
        return unit.scale < _MIN_WIND_SPEED_UNIT
    if has_dimension_of(unit, "m"):  # This is rain, unless it is named as a level or a visibility.
        return not _STATE_NAME.search(words)
    return not has_dimension_of(unit, *_STATE_UNITS)


def _gaps(table: pd.DataFrame, series_columns: list[str]) -> np.ndarray:
    """Return the seconds between successive distinct valid times, in order of time.

    Rows belong to one time series if they agree in those `series_columns` that the table has.
    """
    series = hash_rows(table, [name for name in series_columns if name in table]).to_numpy()
    times = to_seconds(table["valid_time"])
    order = np.lexsort((times, series))
    series, gaps = series[order], np.diff(times[order])
    return gaps[(series[1:] == series[:-1]) & (gaps > 0)]


def _time_steps(gaps: np.ndarray) -> set[float]:
    """Return the most common gap, and any other that often occurs twice in succession.

    A table has several steps if, for example, its forecasts are hourly at first and three-hourly
    later. Nights without data and missing rows leave gaps that do not repeat in this way.
    """
    lengths, counts = np.unique(gaps, return_counts=True)
    repeated, repeats = np.unique(gaps[1:][gaps[1:] == gaps[:-1]], return_counts=True)
    is_common = repeats >= max(_MIN_STEP_SHARE * len(gaps), _MIN_REPEATS)
    return {lengths[counts.argmax()], *repeated[is_common]}


def _agrees_with_a_forecast(forecasts: pd.DataFrame, observed: pd.DataFrame, name: str) -> bool:
    """Return whether some forecast column is correlated with the observations and equally large."""
    key = [role for role in ("station", "valid_time") if role in forecasts and role in observed]
    values = pd.Series(observed[name].to_numpy(float), hash_rows(observed, key))
    matched = values[~values.index.duplicated()].reindex(hash_rows(forecasts, key)).to_numpy()
    rows = evenly_spaced(np.flatnonzero(np.isfinite(matched)), _MAX_SAMPLE_ROWS)
    candidates = [column for column in forecasts if column not in (*ROLES, name)]
    for batch in numeric_column_batches(forecasts.iloc[rows], candidates):
        for column in batch.values:
            is_present = np.isfinite(column)
            x, y = column[is_present], matched[rows][is_present]
            if not (len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0):
                continue
            is_as_large = 1 / _MAX_SIZE_RATIO < np.abs(x).sum() / np.abs(y).sum() < _MAX_SIZE_RATIO
            if is_as_large and np.corrcoef(x, y)[0, 1] > _MIN_CORRELATION:
                return True
    return False


def _describe_steps(steps: set[float]) -> str:
    """Describe time steps in seconds for a message, as in "15 minutes or 1 hour"."""
    descriptions = []
    for step in sorted(map(round, steps)):
        units = (DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second")
        seconds, unit = next(pair for pair in units if step % pair[0] == 0)
        descriptions.append(format_count(step // seconds, unit))
    return " or ".join(descriptions)
