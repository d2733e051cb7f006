"""Stuck sensors and shifted observations are found with their rows, and real weather is not."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayespp as bpp
from bayespp.checks.lagged_correlations import lagged_correlations
from bayespp.checks.runner import CHECKS, run_checks

pytestmark = pytest.mark.filterwarnings("error")
SENSOR_CODES = {"stuck_sensor", "shifted_observations"}


def sensor_findings(table, by=()):
    return run_checks(table, "obs", list(table), by, skip=CHECKS.keys() - SENSOR_CODES)


def red_noise(rng, size, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=size))


def hourly(variable, days=120, stations=3, seed=0):
    """Simulate hourly observations and forecasts, whose errors persist for several hours."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-01-01", periods=24 * days, freq="h", tz="UTC")
    cycle = np.sin((times.hour.to_numpy() - 6) * np.pi / 12)
    transform = {
        "temperature": lambda z: 8 + 5 * cycle + 4 * z,
        "sun": lambda z: 800 * np.maximum(cycle, 0) / (1 + np.exp(-1 - z)),
        "wind": lambda z: np.maximum(3 + 3 * z, 0),
        "rain": lambda z: np.maximum(z - 1, 0) ** 2 * 4,
        "power": lambda z: np.clip(50 + 60 * z, 0, 100),
        "humidity": lambda z: np.minimum(92 + 12 * z, 100),
        "oktas": lambda z: np.clip(6 + 4 * z, 0, 8).round(),
        "visibility": lambda z: np.minimum(np.exp(3.5 + z), 10),
    }[variable]
    tables = []
    for station in range(stations):
        weather = red_noise(rng, len(times), 0.99)
        observed = transform(weather + 0.3 * red_noise(rng, len(times), 0.8)).round(1)
        columns = {"valid_time": times, "fc": transform(weather), "obs": observed}
        tables.append(pd.DataFrame({"station": f"S{station + 1:02}", **columns}))
    return pd.concat(tables, ignore_index=True)


def daily_rain(days=400, stations=3):
    table = bpp.simulate.rain(stations, days).rename(columns={"rain": "obs"})
    return table.assign(obs=table.obs.round(1))


def period(table, start, stop, station="S02"):
    return (table.station == station) & (table.valid_time >= start) & (table.valid_time < stop)


def delayed(table, rows, hours):
    """Give some rows the observation of `hours` earlier."""
    observed = table.groupby(["station", "valid_time"]).obs.first()
    earlier = [table.station, table.valid_time - pd.Timedelta(hours=hours)]
    values = observed.reindex(pd.MultiIndex.from_arrays(earlier)).to_numpy()
    return table.assign(obs=table.obs.mask(rows, values))


def made_awkward(table, is_faulty):
    """Repeat the rows for two lead times, drop some rows and observations, and shuffle the rest."""
    rng = np.random.default_rng(0)
    table = table.assign(obs=table.obs.mask(rng.random(len(table)) < 0.1), is_faulty=is_faulty)
    both = pd.concat([table.assign(lead_hours=24), table.assign(lead_hours=48)])
    both = both.sample(frac=0.8, random_state=0, ignore_index=True)
    return both.drop(columns="is_faulty"), (both.is_faulty & both.obs.notna()).to_numpy()


def overlap(found, expected):
    return np.sum(found & expected) / np.sum(found | expected)


@pytest.mark.parametrize(
    "variable", ["temperature", "sun", "wind", "rain", "power", "humidity", "oktas", "visibility"]
)
def test_real_weather_raises_nothing(variable):
    table = hourly(variable, days=365)
    assert sensor_findings(table) == []
    assert sensor_findings(table.assign(obs=table.obs.round())) == []
    assert sensor_findings(table[table.valid_time.dt.hour == 12]) == []


@pytest.mark.parametrize("value", [7.3, 0.0, -40.0])
@pytest.mark.parametrize("decimals", [0, 1])
@pytest.mark.parametrize("by", [(), ("station", "lead_hours")])
def test_one_stuck_thermometer_among_many(value, decimals, by):
    table = bpp.simulate.temperature(stations=20, days=200)
    is_stuck = period(table, "2020-03-01", "2020-04-10")
    table["obs"] = table.obs.mask(is_stuck, value).round(decimals)
    table, expected = made_awkward(table, is_stuck)
    (finding,) = sensor_findings(table, by)
    assert (finding.code, finding.columns) == ("stuck_sensor", ("obs",))
    assert "at station S02 from 2020-03-0" in finding.message
    assert overlap(finding.rows, expected) > 0.95


@pytest.mark.parametrize(
    ("variable", "value", "stop"),
    [
        ("temperature", 7.3, "2023-02-03"),
        ("sun", 312.0, "2023-02-03"),
        ("wind", 0.0, "2023-02-25"),
        ("sun", 0.0, "2023-02-25"),
        ("humidity", 100.0, "2023-03-15"),
    ],
)
def test_a_stuck_hourly_sensor(variable, value, stop):
    table = hourly(variable, days=240)
    is_stuck = period(table, "2023-02-01", stop)
    (finding,) = sensor_findings(table.assign(obs=table.obs.mask(is_stuck, value)))
    assert finding.code == "stuck_sensor"
    assert finding.rows[is_stuck].all() and overlap(finding.rows, is_stuck) > 0.8


def test_a_blocked_gauge_is_a_fault_and_a_dry_spell_is_not():
    table = daily_rain()
    rows = period(table, "2020-05-01", "2020-06-05")
    blocked = table.assign(obs=table.obs.mask(rows, 0.0))
    (finding,) = sensor_findings(blocked)
    assert "stuck on 0 at station S02" in finding.message and overlap(finding.rows, rows) > 0.85
    for factor in 0.0, 0.1:
        forecast = table.ens_mean.mask(rows, factor * table.ens_mean)
        assert sensor_findings(blocked.assign(ens_mean=forecast)) == []
    assert sensor_findings(blocked[["station", "valid_time", "obs", "noise1"]]) == []


def test_a_station_that_is_stuck_throughout_is_judged_by_the_others():
    for table, value in (bpp.simulate.temperature(3, 100), 12.5), (daily_rain(100), 0.0):
        is_stuck = table.station == "S02"
        (finding,) = sensor_findings(table.assign(obs=table.obs.mask(is_stuck, value)))
        assert np.array_equal(finding.rows, is_stuck)


def test_variables_that_share_a_station_are_separate_series():
    table = bpp.simulate.temperature(days=200)
    stuck = table.assign(variable="tmin", obs=table.obs.mask(table.index >= 150, 1.5) - 5)
    both = pd.concat([table.assign(variable="tmax"), stuck], ignore_index=True)
    (finding,) = sensor_findings(both, by=["variable"])
    assert "station S01, variable tmin" in finding.message
    assert np.flatnonzero(finding.rows).tolist() == list(range(350, 400))


@pytest.mark.parametrize(
    ("variable", "hours", "words"),
    [
        ("sun", 1, "1 hour late"),
        ("sun", -8, "8 hours early"),
        ("temperature", -2, "2 hours early"),
        ("temperature", 12, "12 hours late"),
        ("temperature", 24, "1 day late"),
        ("wind", 6, "6 hours late"),
    ],
)
def test_a_shift_in_part_of_one_record(variable, hours, words):
    table = hourly(variable, days=180)
    is_shifted = period(table, "2023-02-10", "2023-05-20")
    table, expected = made_awkward(delayed(table, is_shifted, hours), is_shifted)
    (finding,) = sensor_findings(table)
    assert (finding.code, finding.columns) == ("shifted_observations", ("obs", "fc"))
    assert f"about {words} at station S02 from 2023-02" in finding.message
    assert overlap(finding.rows, expected) > 0.9


def test_each_summer_of_daylight_saving_time_is_a_period():
    table = hourly("sun", days=730, stations=1)
    is_summer = table.valid_time.dt.month.between(4, 10)
    (finding,) = sensor_findings(delayed(table, is_summer, 1))
    assert finding.message.count("about 1 hour late") == 2
    assert overlap(finding.rows, is_summer) > 0.98


@pytest.mark.parametrize("hours", [24, -24])
@pytest.mark.parametrize("stations", [["S02"], ["S01", "S02", "S03"]])
def test_daily_observations_of_the_wrong_day(hours, stations):
    for table in bpp.simulate.temperature(3, 300), daily_rain(300):
        rows = table.station.isin(stations)
        (finding,) = sensor_findings(delayed(table, rows, hours))
        assert f"1 day {'late' if hours > 0 else 'early'}" in finding.message
        assert finding.columns == ("obs", "ens_mean") and overlap(finding.rows, rows) > 0.9


def test_columns_that_are_rightly_out_of_step():
    table = hourly("temperature").drop(columns="fc")
    lead = table.valid_time.dt.hour % 6 + 1
    at_start = table.obs.to_numpy()[table.index - lead]
    assert sensor_findings(table.assign(lead_hours=lead, latest=at_start)) == []
    assert sensor_findings(table.assign(earlier=table.obs.shift(2) + 273.15)) == []
    assert sensor_findings(table.assign(sine=np.sin((table.index - 3) % 24 * np.pi / 12))) == []


def test_lagged_correlations_agree_with_pandas():
    rng = np.random.default_rng(0)
    y = 1e5 + rng.normal(size=(40, 6)).cumsum(axis=0)
    x = y + rng.normal(size=y.shape)
    y[rng.random(y.shape) < 0.2], x[rng.random(y.shape) < 0.2] = np.nan, np.nan
    results, _ = lagged_correlations(y, x, [0, -2, 3])
    for lag, found in zip([0, -2, 3], results, strict=True):
        correlations = pd.DataFrame(y).corrwith(pd.DataFrame(x).shift(lag))
        np.testing.assert_allclose(found, correlations, rtol=1e-6)


def test_update_warns_while_the_sensor_is_stuck_and_not_afterwards():
    table = bpp.simulate.temperature(days=160)
    table.loc[120:139, "obs"] = 11.0
    fit = bpp.Adaptive(bpp.Climatology("obs")).fit(table[:122])
    with pytest.warns(bpp.DataWarning, match="S01 from 2020-04-30 00:00 to 2020-05-19 00:00"):
        fit = fit.update(table[122:140])
    assert fit.update(table[140:]).rows == 160
    assert bpp.check(table).findings.rows.tolist() == [list(range(120, 140))]


def test_a_dry_season_that_was_forecast_is_not_a_stuck_sensor():
    for seed in range(40):
        rng, is_wet = np.random.default_rng(seed), np.arange(200) >= 120
        forecast = np.where(is_wet, rng.gamma(1.5, 8, 200), rng.gamma(0.5, 0.04, 200))
        rain = np.maximum(forecast + (1 + 0.3 * forecast) * rng.normal(size=200), 0) * is_wet
        rain[[95, 110]] = 0.1, 0.3
        times = pd.date_range("2024", periods=200)
        table = pd.DataFrame({"valid_time": times, "fc": forecast, "obs": rain.round(1)})
        assert "stuck_sensor" not in set(bpp.check(table, "obs").findings.code), seed


@pytest.mark.parametrize("value", [0.0, 0.3])
def test_an_anemometer_that_freezes_for_twelve_windy_days_is_stuck(value):
    rng = np.random.default_rng(0)
    forecast = rng.uniform(4, 10, 2160)
    wind = rng.normal(forecast, 0.6).round(1)
    wind[500:788] = value
    times = pd.date_range("2024", periods=2160, freq="h")
    table = pd.DataFrame({"valid_time": times, "fc": forecast, "obs": wind})
    findings = bpp.check(table, "obs").findings.set_index("code")
    assert list(findings["rows"]["stuck_sensor"]) == list(range(500, 788))
