"""Simulated weather with a known truth, for examples, tests and benchmarks. None of it is real."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.table.roles import complete_times
from bayespp.table.times import year_fraction

if TYPE_CHECKING:
    import xarray

__all__ = ["grid", "multi_model", "rain", "temperature"]

START = pd.Timestamp("2020-01-01", tz="UTC")


class _WeatherModel(NamedTuple):
    every: int  # hours between runs
    horizon: int  # hours
    step: int  # hours between leads
    bias: float
    error: float  # at 0 h
    growth: float  # error gained a day
    members: int = 1


_MODELS = {
    "nowcast": _WeatherModel(every=1, horizon=6, step=1, bias=0.0, error=0.5, growth=2.0),
    "local": _WeatherModel(every=6, horizon=36, step=1, bias=0.4, error=0.8, growth=0.35),
    "local_ensemble": _WeatherModel(
        every=12, horizon=36, step=1, bias=-0.5, error=0.8, growth=0.35, members=12
    ),
    "regional_a": _WeatherModel(every=12, horizon=72, step=1, bias=0.8, error=1.0, growth=0.3),
    "regional_b": _WeatherModel(every=12, horizon=96, step=3, bias=-0.3, error=1.1, growth=0.3),
    "global_a": _WeatherModel(every=12, horizon=120, step=1, bias=-1.0, error=1.2, growth=0.3),
    "global_b": _WeatherModel(every=6, horizon=168, step=1, bias=1.2, error=1.3, growth=0.3),
}


def _red_noise(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Unit-variance AR(1) noise along the last axis."""
    noise = rng.standard_normal(shape)
    for step in range(1, shape[-1]):
        noise[..., step] = memory * noise[..., step - 1] + np.sqrt(1 - memory**2) * noise[..., step]
    return noise


def _station_name(index: int) -> str:
    return f"S{index + 1:02}"


def _daily_keys(stations: int, days: int, lead_hours: int) -> pd.DataFrame:
    valid = pd.date_range(START, periods=days)
    names = [_station_name(index) for index in range(stations)]
    keys = {
        "station": pd.Series(names).array.repeat(days),
        "valid_time": valid[np.tile(np.arange(days), stations)],
        "lead_hours": lead_hours,
    }
    return complete_times(pd.DataFrame(keys))


def rain(
    stations: int = 1, days: int = 800, *, noise_columns: int = 3, seed: int = 0
) -> pd.DataFrame:
    """Daily rain. The weather model is too dry in southerly wind, and unsure at high `cape`.

    The truth is max(0, N(μ, σ²)) with μ = −1 + ens_mean · (1.3 if wind_south > 0 else 0.6) and
    log σ = 0.4 · tanh(cape).

    Args:
        stations: how many, named S01, S02, ….
        days: how many valid days, from 1 January 2020.
        noise_columns: how many useless predictors to add, named `noise1`, `noise2`, ….
        seed: the same seed gives the same table.

    Returns:
        A DataFrame of stations × days rows: `station`, `init_time`, `valid_time`, `lead_hours`
        (24), the observed `rain`, `ens_mean`, `ens_sd`, `wind_south`, `cape` and the noise.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.rain(stations=2, days=30).shape
        (60, 12)
    """
    rng = np.random.default_rng(seed)
    table = _daily_keys(stations, days, lead_hours=24)
    size = len(table)
    mean = rng.gamma(1.5, 1.5, size)
    wind = rng.standard_normal(size)
    cape = rng.standard_normal(size)
    location = -1 + mean * np.where(wind > 0, 1.3, 0.6)
    columns = {
        "rain": np.maximum(location + np.exp(0.4 * np.tanh(cape)) * rng.standard_normal(size), 0),
        "ens_mean": mean,
        "ens_sd": 0.3 * np.sqrt(mean) * np.exp(0.2 * cape + 0.2 * rng.standard_normal(size)),
        "wind_south": wind,
        "cape": cape,
    }
    columns |= {f"noise{j + 1}": rng.standard_normal(size) for j in range(noise_columns)}
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def temperature(
    stations: int = 1, days: int = 1096, *, lead_hours: int = 24, seed: int = 0
) -> pd.DataFrame:
    """Daily temperature, whose bias and spread follow the season and differ between stations.

    The truth is N(μ, σ²) with μ = b + cos φ + 0.95 · ens_mean and log σ = 0.2 sin φ + 0.5 · ens_sd,
    where φ is the angle of the year and b ~ N(0, 0.7²) is the station's own.

    Args:
        stations: how many, named S01, S02, ….
        days: how many valid days, from 1 January 2020.
        lead_hours: the lead of every row. It moves `init_time`, and leaves the errors as they are.
        seed: the same seed gives the same table.

    Returns:
        A DataFrame of stations × days rows: `station`, `init_time`, `valid_time`, `lead_hours`,
        `obs`, `ens_mean` and `ens_sd`.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.temperature(stations=2, days=30).shape
        (60, 7)
    """
    rng = np.random.default_rng(seed)
    table = _daily_keys(stations, days, lead_hours)
    angle = 2 * np.pi * year_fraction(table["valid_time"][:days])
    mean = 10 - 9 * np.cos(angle) + 4 * _red_noise(rng, (stations, days), 0.7)
    spread = rng.gamma(4, 0.2, (stations, days))
    location = rng.normal(0, 0.7, (stations, 1)) + np.cos(angle) + 0.95 * mean
    observed = rng.normal(location, np.exp(0.2 * np.sin(angle) + 0.5 * spread))
    del location
    return table.assign(obs=observed.ravel(), ens_mean=mean.ravel(), ens_sd=spread.ravel())


def multi_model(stations: int = 1, days: int = 22, *, seed: int = 0) -> pd.DataFrame:
    """Hourly road temperature from seven models, one with 12 members, as a long table.

    Errors grow with the lead, last for hours, and are partly shared between the models.

    Args:
        stations: how many, named S01, S02, ….
        days: on how many days runs start, from 1 January 2020. They reach up to 168 hours ahead.
        seed: the same seed gives the same table.

    Returns:
        A DataFrame with one row for each station, model, member, run and lead: `station`, `model`,
        `member`, `init_time`, `valid_time`, `lead_hours`, `forecast` and `obs`.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=2)
        >>> len(data), data.model.nunique()
        (4544, 7)
    """
    rng = np.random.default_rng(seed)
    longest_horizon = max(model.horizon for model in _MODELS.values())
    hours = np.arange(24 * days + longest_horizon + 1)
    daily = -np.cos(2 * np.pi * (hours - 2) / 24)
    parts = []
    for station in range(stations):
        truth = 2 + 3 * daily + 3 * _red_noise(rng, hours.shape, 0.98)
        shared = _red_noise(rng, hours.shape, 0.9)
        for name, model in _MODELS.items():
            runs = np.arange(0, 24 * days, model.every)
            leads = np.arange(model.step, model.horizon + 1, model.step)
            valid = runs[:, None] + leads  # (runs, leads), in hours since the start
            size = model.error + model.growth * leads / 24
            own = _red_noise(rng, valid.shape, 0.9**model.step)
            centre = (
                truth[valid]
                + model.bias * (1 + 0.5 * daily[valid])
                + size * (0.6 * shared[valid] + 0.8 * own)
            )
            for member in range(model.members):
                forecast = centre
                if model.members > 1:
                    forecast = centre + 0.5 * size * _red_noise(rng, valid.shape, 0.9)
                columns = {
                    "station": _station_name(station),
                    "model": name,
                    "member": member,
                    "valid_time": START + pd.to_timedelta(valid.ravel(), unit="h"),
                    "lead_hours": np.tile(leads, len(runs)),
                    "forecast": forecast.ravel(),
                    "obs": truth[valid].ravel(),
                }
                parts.append(pd.DataFrame(columns))
    return complete_times(pd.concat(parts, ignore_index=True))


def grid(days: int = 30, *, members: int = 5, seed: int = 0) -> "xarray.Dataset":
    """Daily temperature around a mountain, from an ensemble that is too warm aloft and too sure.

    The truth is N(μ, 1) with μ = m − `orog` / 1000, where the members are N(m, 0.5²).

    Args:
        days: how many runs, from 1 January 2020.
        members: how many.
        seed: the same seed gives the same grid.

    Returns:
        A Dataset on 13 latitudes and 17 longitudes: the members of `t2m` at a `step` of 24 hours
        after each `time`, the analysis `obs` for that moment, and the terrain `orog`.

    Example:
        >>> import bayespp as bpp
        >>> bpp.simulate.grid(days=3).t2m.dims
        ('number', 'time', 'latitude', 'longitude')
    """
    import xarray

    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(50, 44, 13), np.linspace(6, 14, 17)
    terrain = 200 + 2000 * np.exp(-np.square(lat[:, None] - 46.5) - np.square((lon - 10) / 2.5))
    weather, northward, eastward = _red_noise(rng, (3, days), 0.7)[..., None, None]
    centre = 279 - terrain / 200 + 3 * weather + northward * (lat[:, None] - 47) / 2
    centre = centre + eastward * (lon - 10) / 3
    space = ("latitude", "longitude")
    kelvins = {"units": "K"}
    fields = {
        "t2m": (
            ("number", "time", *space),
            rng.normal(centre, 0.5, (members, *centre.shape)),
            kelvins,
        ),
        "obs": (("time", *space), rng.normal(centre - terrain / 1000), kelvins),
        "orog": (space, terrain.round(), {"units": "m"}),
    }
    axes = {
        "number": np.arange(members),
        "time": pd.date_range(START.tz_localize(None), periods=days),
        "step": np.timedelta64(24, "h").astype("timedelta64[ns]"),
        "latitude": lat,
        "longitude": lon,
    }
    return xarray.Dataset(fields, axes)
