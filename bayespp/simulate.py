"""Simulated weather with a known truth, for examples, tests and benchmarks. None of it is real."""

import numpy as np
import pandas as pd

from bayespp.table.roles import complete_times
from bayespp.table.times import year_fraction

__all__ = ["multi_model", "rain", "temperature"]

START = pd.Timestamp("2020-01-01", tz="UTC")

# name: hours between runs, horizon, step, members, bias, error at 0 h, error gained a day
_MODELS = {
    "nowcast": (1, 6, 1, 1, 0.0, 0.5, 2.0),
    "local": (6, 36, 1, 1, 0.4, 0.8, 0.35),
    "local_ensemble": (12, 36, 1, 12, -0.5, 0.8, 0.35),
    "regional_a": (12, 72, 1, 1, 0.8, 1.0, 0.3),
    "regional_b": (12, 96, 3, 1, -0.3, 1.1, 0.3),
    "global_a": (12, 120, 1, 1, -1.0, 1.2, 0.3),
    "global_b": (6, 168, 1, 1, 1.2, 1.3, 0.3),
}


def _red_noise(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Unit-variance AR(1) noise along the last axis."""
    noise = rng.standard_normal(shape)
    for step in range(1, shape[-1]):
        noise[..., step] = memory * noise[..., step - 1] + np.sqrt(1 - memory**2) * noise[..., step]
    return noise


def _daily_keys(
    rng: np.random.Generator, stations: int, days: int, lead_hours: int
) -> pd.DataFrame:
    valid = pd.date_range(START, periods=days)
    keys = {
        "station": np.repeat([f"S{number + 1:02}" for number in range(stations)], days).astype(
            object
        ),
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
    """
    rng = np.random.default_rng(seed)
    table, size = _daily_keys(rng, stations, days, 24), stations * days
    mean, wind, cape = (
        rng.gamma(1.5, 1.5, size),
        rng.standard_normal(size),
        rng.standard_normal(size),
    )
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
    """
    rng = np.random.default_rng(seed)
    table = _daily_keys(rng, stations, days, lead_hours)
    angle = 2 * np.pi * year_fraction(table["valid_time"])
    mean = 10 - 9 * np.cos(angle) + 4 * _red_noise(rng, (stations, days), 0.7).ravel()
    spread = rng.gamma(4, 0.2, len(table))
    location = np.repeat(rng.normal(0, 0.7, stations), days) + np.cos(angle) + 0.95 * mean
    scale = np.exp(0.2 * np.sin(angle) + 0.5 * spread)
    return table.assign(obs=rng.normal(location, scale), ens_mean=mean, ens_sd=spread)


def multi_model(stations: int = 1, days: int = 22, *, seed: int = 0) -> pd.DataFrame:
    """Hourly road temperature from seven models, one with 12 members, as a long table.

    Errors grow with the lead, last for hours, and are partly shared between the models.
    """
    rng = np.random.default_rng(seed)
    hours = np.arange(24 * days + 169)
    daily = -np.cos(2 * np.pi * (hours - 2) / 24)
    parts = []
    for station in range(stations):
        truth = 2 + 3 * daily + 3 * _red_noise(rng, hours.shape, 0.98)
        shared = _red_noise(rng, hours.shape, 0.9)
        for name, (every, horizon, step, members, bias, first, growth) in _MODELS.items():
            runs, leads = (
                np.arange(0, 24 * days, every)[:, None],
                np.arange(step, horizon + 1, step),
            )
            valid, size = runs + leads, first + growth * leads / 24
            own = _red_noise(rng, valid.shape, 0.9**step)
            centre = (
                truth[valid]
                + bias * (1 + 0.5 * daily[valid])
                + size * (0.6 * shared[valid] + 0.8 * own)
            )
            for member in range(members):
                perturbation = 0.5 * size * _red_noise(rng, valid.shape, 0.9) if members > 1 else 0
                columns = {
                    "station": f"S{station + 1:02}",
                    "model": name,
                    "member": member,
                    "valid_time": START + pd.to_timedelta(valid.ravel(), unit="h"),
                    "lead_hours": np.tile(leads, len(runs)),
                    "forecast": (centre + perturbation).ravel(),
                    "obs": truth[valid].ravel(),
                }
                parts.append(pd.DataFrame(columns))
    return complete_times(pd.concat(parts, ignore_index=True))
