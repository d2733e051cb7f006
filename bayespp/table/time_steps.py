"""Warn if observed amounts are joined to forecasts that have another time step.

A join pairs each forecast with the observation at its valid time. That is right for an
instantaneous variable such as the temperature, however often it is observed. It can be wrong for a
variable that refers to the period before that time, such as rain, energy, mean power or a maximum:
an hourly forecast could be paired with the amount of one quarter of an hour. Tables do not record
those periods, so they are inferred from the time step, which is the regular spacing of the times.
A gap is the difference between any two successive times.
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

# These words occur in the names of variables that refer to a period. Short ones must not be part of
# a longer word, and "min" after a digit is a number of minutes.
_PERIOD_NAME = re.compile(
    r"rain|precip|prcp|snowfall|runoff|evap|accum|amount|energy|wh\b|power|load|demand|generat"
    r"|produc|consum|sunshine|radiation|irradia|\b(?:tp|rr+|sum|t?max(?:imum)?|t?min(?:imum)?)\b"
)
# These words occur in the names of instantaneous variables.
_INSTANTANEOUS_NAME = re.compile(
    r"temp|dew|press|humid|wind|speed|direction|cloud|visib|depth|level|stage|height|moisture"
    r"|\b(?:td?|[td]2m?|2[td]|ta|tas|tair|sst|rh2?m?|m?slp?|sp|psfc?|tcc|vis|ff|dd|q2m?"
    r"|(?:[uv]|ws|wd)(?:10+m?)?|10+[uv]|pm(?:10|2|25)|o3|[ns]o2)\b"
)
# Variables whose units have these dimensions are instantaneous. They are temperature, pressure,
# concentration, river discharge, ratios such as % and angles, and radar reflectivity.
_INSTANTANEOUS_UNITS = ("K", "Pa", "kg/m3", "m3/s", "1", "dBZ")
# A rate of rain has the dimension of a speed. Units of wind speed, from km/h (0.28 m/s) upwards,
# are far larger than those of rain, such as mm/s.
_MIN_WIND_SPEED_UNIT = 0.1  # This is in m/s.

# A gap other than the most common one is also a time step if at least this fraction of all gaps
# have its length and follow a gap of the same length. If times are missing at random, two
# successive gaps are both doubled with a probability of at most 1/16.
_MIN_REPEAT_FRACTION = 0.1
_MIN_REPEATS = 3  # In a small table, fewer repetitions could be due to chance.
# Amounts over different periods differ by a factor of at least 2. Two columns count as equally
# large if the ratio of their mean absolute values is below this, which is halfway between 1 and 2.
_MAX_SIZE_RATIO = 1.5
_MIN_CORRELATION = 0.5  # With less, a column may not be a forecast of the observed variable.
_MAX_SAMPLE_ROWS = 2000  # This many rows determine a correlation to about 0.02.


def warn_about_time_steps(
    forecasts: pd.DataFrame, observations: pd.DataFrame, name: str, unit: str | None = None
) -> None:
    """Warn if an observed column may hold amounts over another period than the forecasts do.

    There is no warning if the column's name or unit shows that it is instantaneous. If they show
    neither that nor a period, there is no warning if some column of the forecasts is correlated
    with the observations and has the same mean absolute value, within a factor of 1.5.

    Args:
        forecasts: the table of forecasts, with the column `valid_time`. It may also have `station`,
            `model` (the weather model) and `init_time` (the start of the weather model's run).
        observations: the table of observations, with `valid_time` and possibly `station`.
        name: the observed column in `observations`.
        unit: the physical unit of that column as text, such as "mm". By default it is taken from
            `observations.attrs["units"]` or from the column's name.
    """
    has_times = "valid_time" in forecasts and "valid_time" in observations
    is_numeric = name in columns_with_dtype(observations, "fiu")
    # `disabled_codes` returns the `code` of each warning that the user has turned off.
    if not (has_times and is_numeric) or "time_step_mismatch" in disabled_codes():
        return
    parsed_unit = parse_unit(unit or declared_units(observations).get(name, ""))
    refers_to_period = _refers_to_period(name, parsed_unit)
    if refers_to_period is False:
        return

    identifiers = [column for column in ("station", "valid_time") if column in observations]
    observed = observations.loc[observations[name].notna(), [*identifiers, name]]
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
    """Return whether a variable refers to a period rather than an instant, or None if unknown."""
    words = name_without_unit(name).lower().replace("_", " ")
    if _PERIOD_NAME.search(words):
        return True
    if unit is None:
        return False if _INSTANTANEOUS_NAME.search(words) else None
    if has_dimension_of(unit, "m/s"):
        return unit.scale < _MIN_WIND_SPEED_UNIT  # `scale` is the size of the unit in m/s.
    # A length is an amount of rain, unless the name matches `_INSTANTANEOUS_NAME`, as that of a
    # water level or of visibility does.
    if has_dimension_of(unit, "m"):
        return not _INSTANTANEOUS_NAME.search(words)
    return not has_dimension_of(unit, *_INSTANTANEOUS_UNITS)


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
    later. Missing rows, and nights without data such as those of solar power, leave gaps that do
    not repeat in this way.
    """
    lengths, counts = np.unique(gaps, return_counts=True)
    repeated, repeats = np.unique(gaps[1:][gaps[1:] == gaps[:-1]], return_counts=True)
    is_common = repeats >= max(_MIN_REPEAT_FRACTION * len(gaps), _MIN_REPEATS)
    return {lengths[counts.argmax()], *repeated[is_common]}


def _agrees_with_a_forecast(forecasts: pd.DataFrame, observed: pd.DataFrame, name: str) -> bool:
    """Return whether some forecast column is correlated with the observations and equally large."""
    join_columns = [
        column for column in ("station", "valid_time") if column in forecasts and column in observed
    ]
    # `hash_rows` gives rows the same integer if they agree in the named columns.
    values = pd.Series(observed[name].to_numpy(float), hash_rows(observed, join_columns))
    matched = (
        values[~values.index.duplicated()].reindex(hash_rows(forecasts, join_columns)).to_numpy()
    )
    rows = evenly_spaced(np.flatnonzero(np.isfinite(matched)), _MAX_SAMPLE_ROWS)
    # `ROLES` lists the columns that identify a forecast: `station`, `init_time`, `valid_time`,
    # `lead_hours`, `model` and `member`.
    candidates = [column for column in forecasts if column not in (*ROLES, name)]
    # The numeric columns are converted to arrays a few at a time, to limit the memory.
    for batch in numeric_column_batches(forecasts.iloc[rows], candidates):
        for column in batch.values:
            is_finite = np.isfinite(column)
            x, y = column[is_finite], matched[rows][is_finite]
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
