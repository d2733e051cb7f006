"""Test the warning that observed amounts have another time step than their forecasts."""

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.errors import collect_warnings
from bayespp.table.time_steps import warn_about_time_steps

START = pd.Timestamp("2024-03-01", tz="UTC")


def observed_every(step, name="rain"):
    times = pd.date_range(START, START + pd.Timedelta(days=12), freq=step)
    values = np.random.default_rng(0).gamma(2, 1, len(times))
    return pd.DataFrame({"station": "A", "valid_time": times, name: values})


def forecasts_at(leads):
    runs = pd.date_range(START, periods=8, freq="D")
    rows = [("A", run, run + pd.Timedelta(hours=lead), 1.0) for run in runs for lead in leads]
    return pd.DataFrame(rows, columns=["station", "init_time", "valid_time", "forecast"])


def messages(forecasts, observations, unit=None):
    with collect_warnings() as records:
        warn_about_time_steps(forecasts, observations, observations.columns[-1], unit)
    return [record.message for record in records]


def test_read_warns_about_quarter_hourly_amounts_and_hourly_forecasts():
    with pytest.warns(bpp.DataWarning, match="every 15 minutes, and the forecasts every 1 hour"):
        bpp.read(forecasts_at(range(24)), observations=observed_every("15min", "Energy [kWh]"))


@pytest.mark.parametrize(
    ("step", "leads", "expected"),
    [
        ("1h", range(6, 49, 6), "every 1 hour, and the forecasts every 6 hours"),
        ("1D", range(24), "every 1 day, and the forecasts every 1 hour"),
        ("1h", [24], "every 1 hour, and the forecasts every 1 day"),
        ("1h", [*range(24), *range(24, 49, 3)], "the forecasts every 1 hour or 3 hours"),
    ],
)
def test_the_warning_names_both_steps(step, leads, expected):
    (message,) = messages(forecasts_at(leads), observed_every(step))
    assert expected in message


@pytest.mark.parametrize(
    ("name", "unit", "warns"),
    [
        ("obs", None, True), ("obs", "mm", True), ("obs", "mm/h", True), ("wind", "MWh", True),
        ("wind_power", None, True), ("tmax", "degC", True), ("obs", "degC", False),
        ("obs", "km/h", False), ("t2m", None, False), ("Temp (°C)", None, False),
        ("temp_10min", None, False), ("snow_depth", "cm", False), ("x [hPa]", None, False),
    ],
)  # fmt: skip
def test_only_a_state_may_have_another_step(name, unit, warns):
    assert bool(messages(forecasts_at(range(6, 49, 6)), observed_every("1h", name), unit)) == warns


def test_an_unknown_quantity_is_judged_by_its_size():
    observations = observed_every("30min", "obs")
    hourly = observations[::2].rename(columns={"obs": "forecast"})
    assert not messages(hourly, observations)
    sums = observations.obs.rolling(2).sum()[::2]
    assert messages(hourly.assign(forecast=sums), observations)


def test_equal_steps_with_gaps_cause_no_warning():
    forecasts, observations = forecasts_at(range(48)), observed_every("1h")
    assert not messages(forecasts.sample(frac=0.7, random_state=0), observations)
    assert not messages(forecasts, observations.sample(frac=0.6, random_state=0))
    assert not messages(forecasts[forecasts.valid_time.dt.hour.between(8, 16)], observations)
    assert not messages(forecasts, observations[:1])


def test_blank_rows_between_hourly_sums_do_not_count():
    observations = observed_every("15min")
    observations["rain"] = observations.rain.where(observations.valid_time.dt.minute == 0)
    assert not messages(forecasts_at(range(24)), observations)
