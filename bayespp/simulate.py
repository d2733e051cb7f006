"""Simulated forecasts and observations, for examples, tests and benchmarks.

None of the data is real. The functions describe how they generate it, so that a fitted
statistical model can be compared with the truth.

The tables use these terms. A *run* of a weather model starts at its `init_time`, and forecasts for
a `valid_time` that is `lead_hours` later. An *ensemble* repeats a run several times to show its
uncertainty. Each repetition is a *member*, and `ens_mean` and `ens_sd` are the mean and the
standard deviation of the members. A *station* is a place at which the weather is observed.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.table.roles import complete_times
from bayespp.table.times import year_fraction

if TYPE_CHECKING:
    import xarray

__all__ = ["grid", "multi_model", "rain", "temperature"]

_START_TIME = pd.Timestamp("2020-01-01", tz="UTC")


class _SimulatedWeatherModel(NamedTuple):
    """The schedule and the errors of one weather model in `multi_model`.

    Attributes:
        run_interval: the number of hours between runs.
        max_lead: the longest lead time, in hours.
        lead_step: the number of hours between lead times.
        bias: the forecast minus the observation, averaged over a day, in °C.
        error_sd: the standard deviation of the random error at a lead time of 0, in °C.
        daily_growth: the increase in that standard deviation per day of lead time.
        members: the number of ensemble members.
    """

    run_interval: int
    max_lead: int
    lead_step: int
    bias: float
    error_sd: float
    daily_growth: float
    members: int = 1


_WEATHER_MODELS = {
    "nowcast": _SimulatedWeatherModel(1, 6, 1, bias=0.0, error_sd=0.5, daily_growth=2.0),
    "local": _SimulatedWeatherModel(6, 36, 1, bias=0.4, error_sd=0.8, daily_growth=0.35),
    "local_ensemble": _SimulatedWeatherModel(
        12, 36, 1, bias=-0.5, error_sd=0.8, daily_growth=0.35, members=12
    ),
    "regional_a": _SimulatedWeatherModel(12, 72, 1, bias=0.8, error_sd=1.0, daily_growth=0.3),
    "regional_b": _SimulatedWeatherModel(12, 96, 3, bias=-0.3, error_sd=1.1, daily_growth=0.3),
    "global_a": _SimulatedWeatherModel(12, 120, 1, bias=-1.0, error_sd=1.2, daily_growth=0.3),
    "global_b": _SimulatedWeatherModel(6, 168, 1, bias=1.2, error_sd=1.3, daily_growth=0.3),
}


def _ar1_noise(rng: np.random.Generator, shape: tuple[int, ...], correlation: float) -> np.ndarray:
    """Draw a stationary AR(1) process with unit variance along the last axis.

    The process is x[t] = ρ x[t − 1] + √(1 − ρ²) ε[t], where ρ is `correlation` and ε is standard
    normal.
    """
    noise = rng.standard_normal(shape)
    innovation_sd = np.sqrt(1 - correlation**2)
    for t in range(1, shape[-1]):
        noise[..., t] = correlation * noise[..., t - 1] + innovation_sd * noise[..., t]
    return noise


def _station_name(index: int) -> str:
    """Return "S01" for index 0, "S02" for index 1, and so on."""
    return f"S{index + 1:02}"


def _station_day_table(stations: int, days: int, lead_hours: int) -> pd.DataFrame:
    """Return the station and time columns of a table with one row per station and day."""
    valid_times = pd.date_range(_START_TIME, periods=days)
    names = [_station_name(index) for index in range(stations)]
    columns = {
        "station": pd.Series(names).array.repeat(days),
        "valid_time": valid_times[np.tile(np.arange(days), stations)],
        "lead_hours": lead_hours,
    }
    # `complete_times` derives `init_time` from the valid time and the lead time.
    return complete_times(pd.DataFrame(columns))


def rain(
    stations: int = 1, days: int = 800, *, noise_columns: int = 3, seed: int = 0
) -> pd.DataFrame:
    """Simulate daily rain, with a forecast whose errors depend on the weather.

    The forecast `ens_mean` is too dry in southerly wind (`wind_south` > 0), and less accurate when
    `cape` (convective available potential energy, here standardized) is high. The observed rain is
    max(0, N(μ, σ²)), with μ = −1 + ens_mean · (1.3 if wind_south > 0 else 0.6) and
    log σ = 0.4 · tanh(cape).

    Args:
        stations: the number of stations, which are named S01, S02 and so on.
        days: the number of days that are forecast, starting on 1 January 2020.
        noise_columns: the number of uninformative predictors to add, which are named `noise1`,
            `noise2` and so on.
        seed: the random seed. The same seed gives the same table.

    Returns:
        A DataFrame with one row per station and day. Its columns are `station`, `init_time`,
        `valid_time`, `lead_hours` (always 24), the observed `rain`, `ens_mean`, `ens_sd`,
        `wind_south`, `cape` and the noise columns.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.rain(stations=2, days=30).shape
        (60, 12)
    """
    rng = np.random.default_rng(seed)
    table = _station_day_table(stations, days, lead_hours=24)
    rows = len(table)
    ens_mean = rng.gamma(1.5, 1.5, rows)
    wind_south = rng.standard_normal(rows)
    cape = rng.standard_normal(rows)
    location = -1 + ens_mean * np.where(wind_south > 0, 1.3, 0.6)
    scale = np.exp(0.4 * np.tanh(cape))
    columns = {
        "rain": np.maximum(location + scale * rng.standard_normal(rows), 0),
        "ens_mean": ens_mean,
        "ens_sd": 0.3 * np.sqrt(ens_mean) * np.exp(0.2 * cape + 0.2 * rng.standard_normal(rows)),
        "wind_south": wind_south,
        "cape": cape,
    }
    columns |= {f"noise{index + 1}": rng.standard_normal(rows) for index in range(noise_columns)}
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def temperature(
    stations: int = 1, days: int = 1096, *, lead_hours: int = 24, seed: int = 0
) -> pd.DataFrame:
    """Simulate daily temperature, with a forecast whose errors depend on the season and station.

    The observation is N(μ, σ²), with μ = b + cos φ + 0.95 · ens_mean and
    log σ = 0.2 sin φ + 0.5 · ens_sd. Here φ is 2π times the fraction of the year that has passed,
    and the bias b ~ N(0, 0.7²) is drawn once for each station.

    Args:
        stations: the number of stations, which are named S01, S02 and so on.
        days: the number of days that are forecast, starting on 1 January 2020.
        lead_hours: the lead time of every row. It changes `init_time`, but not the errors.
        seed: the random seed. The same seed gives the same table.

    Returns:
        A DataFrame with one row per station and day. Its columns are `station`, `init_time`,
        `valid_time`, `lead_hours`, the observation `obs`, `ens_mean` and `ens_sd`.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.temperature(stations=2, days=30).shape
        (60, 7)
    """
    rng = np.random.default_rng(seed)
    table = _station_day_table(stations, days, lead_hours)
    # The first `days` rows belong to the first station, and all stations have the same dates.
    angle = 2 * np.pi * year_fraction(table["valid_time"][:days])
    ens_mean = 10 - 9 * np.cos(angle) + 4 * _ar1_noise(rng, (stations, days), 0.7)
    ens_sd = rng.gamma(4, 0.2, (stations, days))
    location = rng.normal(0, 0.7, (stations, 1)) + np.cos(angle) + 0.95 * ens_mean
    observed = rng.normal(location, np.exp(0.2 * np.sin(angle) + 0.5 * ens_sd))
    del location  # This lowers the peak memory for a very large table.
    return table.assign(obs=observed.ravel(), ens_mean=ens_mean.ravel(), ens_sd=ens_sd.ravel())


def multi_model(stations: int = 1, days: int = 22, *, seed: int = 0) -> pd.DataFrame:
    """Simulate hourly road temperature, with forecasts from seven weather models.

    One of the weather models is an ensemble with 12 members. The errors grow with the lead time,
    persist for hours, and are correlated between the weather models. The bias of each one varies
    with the time of day.

    Args:
        stations: the number of stations, which are named S01, S02 and so on.
        days: the number of days on which runs start, from 1 January 2020. The longest runs
            forecast 168 hours ahead.
        seed: the random seed. The same seed gives the same table.

    Returns:
        A DataFrame with one row per station, weather model, member, run and lead time. Its columns
        are `station`, `model` (the name of the weather model), `member`, `init_time`, `valid_time`,
        `lead_hours`, `forecast` and the observation `obs`.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=2)
        >>> len(data), data.model.nunique()
        (4544, 7)
    """
    rng = np.random.default_rng(seed)
    max_lead = max(model.max_lead for model in _WEATHER_MODELS.values())
    hours = np.arange(24 * days + max_lead + 1)
    diurnal_cycle = -np.cos(2 * np.pi * (hours - 2) / 24)  # It is coldest at 02:00 UTC.
    tables = []
    for station in range(stations):
        observed = 2 + 3 * diurnal_cycle + 3 * _ar1_noise(rng, hours.shape, 0.98)
        shared_error = _ar1_noise(rng, hours.shape, 0.9)
        for name, model in _WEATHER_MODELS.items():
            init_hours = np.arange(0, 24 * days, model.run_interval)
            leads = np.arange(model.lead_step, model.max_lead + 1, model.lead_step)
            valid_hours = init_hours[:, None] + leads  # The shape is (runs, leads).
            error_sd = model.error_sd + model.daily_growth * leads / 24
            run_error = _ar1_noise(rng, valid_hours.shape, 0.9**model.lead_step)
            # The weights 0.6 and 0.8 keep the variance of the combined error at 1.
            mean_forecast = (
                observed[valid_hours]
                + model.bias * (1 + 0.5 * diurnal_cycle[valid_hours])
                + error_sd * (0.6 * shared_error[valid_hours] + 0.8 * run_error)
            )
            for member in range(model.members):
                forecast = mean_forecast
                if model.members > 1:
                    member_error = _ar1_noise(rng, valid_hours.shape, 0.9)
                    forecast = mean_forecast + 0.5 * error_sd * member_error
                columns = {
                    "station": _station_name(station),
                    "model": name,
                    "member": member,
                    "valid_time": _START_TIME + pd.to_timedelta(valid_hours.ravel(), unit="h"),
                    "lead_hours": np.tile(leads, len(init_hours)),
                    "forecast": forecast.ravel(),
                    "obs": observed[valid_hours].ravel(),
                }
                tables.append(pd.DataFrame(columns))
    return complete_times(pd.concat(tables, ignore_index=True))


def grid(days: int = 30, *, members: int = 5, seed: int = 0) -> "xarray.Dataset":
    """Simulate daily temperature on a grid around a mountain, with an ensemble forecast.

    The ensemble is too warm on high ground, and its spread is too small. The members are
    N(m, 0.5²) around a mean m that depends on the day and the grid point, and the observation is
    N(m − `orog` / 1000, 1).

    Args:
        days: the number of daily runs, starting on 1 January 2020.
        members: the number of ensemble members.
        seed: the random seed. The same seed gives the same grid.

    Returns:
        A Dataset on 13 latitudes and 17 longitudes. `t2m` holds the members' forecasts of the 2 m
        temperature in kelvins, at a lead time (`step`) of 24 hours from the start of each run
        (`time`). `obs` holds the temperature that was observed then, and `orog` the height of the
        terrain in metres.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.grid(days=3).t2m.dims
        ('number', 'time', 'latitude', 'longitude')
    """
    import xarray

    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(50, 44, 13), np.linspace(6, 14, 17)
    terrain = 200 + 2000 * np.exp(-np.square(lat[:, None] - 46.5) - np.square((lon - 10) / 2.5))
    # Each day has a temperature anomaly, and a temperature gradient in each direction.
    # Each of the three has the shape (days, 1, 1), so that it broadcasts over the grid.
    anomaly, north_gradient, east_gradient = _ar1_noise(rng, (3, days), 0.7)[..., None, None]
    mean_forecast = 279 - terrain / 200 + 3 * anomaly + north_gradient * (lat[:, None] - 47) / 2
    mean_forecast = mean_forecast + east_gradient * (lon - 10) / 3
    forecasts = rng.normal(mean_forecast, 0.5, (members, *mean_forecast.shape))
    observed = rng.normal(mean_forecast - terrain / 1000)
    spatial_dims = ("latitude", "longitude")
    # The names follow ECMWF's convention, in which `number` is the ensemble member.
    variables = {
        "t2m": (("number", "time", *spatial_dims), forecasts, {"units": "K"}),
        "obs": (("time", *spatial_dims), observed, {"units": "K"}),
        "orog": (spatial_dims, terrain.round(), {"units": "m"}),
    }
    coordinates = {
        "number": np.arange(members),
        "time": pd.date_range(_START_TIME.tz_localize(None), periods=days),
        "step": np.timedelta64(24, "h").astype("timedelta64[ns]"),
        "latitude": lat,
        "longitude": lon,
    }
    return xarray.Dataset(variables, coordinates)
