"""Faults in a table are pointed out, and a clean table raises nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayespp as bpp
from bayespp.checks import checked_table, departures, runner
from bayespp.checks.findings import Finding
from bayespp.checks.runner import find_gross_error_rows, find_leaks, run_checks
from bayespp.engine.preparation import prepare_to_match
from bayespp.table.roles import KeyColumns

pytestmark = pytest.mark.filterwarnings("error")


def findings(table, response="obs", by=()):
    return run_checks(table, response, list(table), by)


def flagged(table, response="obs"):
    masks = [finding.rows for finding in findings(table, response) if finding.code == "gross_error"]
    return np.flatnonzero(masks).tolist()


def set_large_table_rows(monkeypatch, rows):
    for module in checked_table, departures:
        monkeypatch.setattr(module, "LARGE_TABLE_ROWS", rows)


def with_value(table, row, value, name="obs"):
    return table.assign(**{name: table[name].mask(table.index == row, value)})


def temperature(days=300, stations=1, seed=0):
    return bpp.simulate.temperature(stations, days, seed=seed)


def rain(days=300, stations=1, seed=0):
    return bpp.simulate.rain(stations, days, seed=seed).rename(columns={"rain": "obs"})


def clean_tables(days, seed):
    rng = np.random.default_rng([seed, days])
    one = temperature(days, seed=seed)
    many = temperature(days, stations=4, seed=seed)
    wet = rain(days, seed=seed)
    late = np.arange(days) >= days // 2
    height = np.repeat([0.0, 0.0, 3000.0, 3000.0], days)
    noise = rng.normal(size=days)
    close = one.obs + 0.01 * one.obs.std(ddof=0) * noise
    is_wet = rng.random(days) < 0.4
    daylight = np.maximum(0, np.sin(2 * np.pi * np.arange(days) / 24 + 0.1))
    hourly = pd.date_range("2020", periods=days, freq="h", tz="UTC")
    sun = 900 * daylight * rng.beta(4, 1, days)
    wind = 6 * rng.weibull(2, days)
    return {
        "temperature": many,
        "rain": wet,
        "shift": one.assign(ens_mean=one.ens_mean + 4 * late, late=late),
        "biases": many.assign(obs=many.obs - height / 150, elevation=height),
        "constant": one.assign(obs=3.0),
        "dry": wet.assign(obs=0.0),
        "one wet day": with_value(wet.assign(obs=0.0), wet.ens_mean.idxmax(), 45.0),
        "t3": one.assign(obs=one.ens_mean + rng.standard_t(3, days)),
        "t3 alone": one.assign(obs=rng.standard_t(3, days)),
        "t5": one.assign(obs=one.ens_mean + 2 * rng.standard_t(5, days)),
        "lognormal": wet.assign(obs=is_wet * wet.ens_mean * rng.lognormal(0, 1.5, days)),
        "lognormal, never dry": wet.assign(obs=wet.ens_mean * rng.lognormal(0, 1, days)),
        "gamma": wet.assign(obs=is_wet * rng.gamma(0.5, 4 * wet.ens_mean)),
        "near perfect": one.assign(close=close),
        "near perfect, shifted": one.assign(close=close + 3 * late),
        "near perfect rain": wet.assign(close=np.maximum(0, wet.obs + 0.02 * noise)),
        "yesterday": one.assign(yesterday=one.obs.shift()),
        "integers": one.assign(obs=one.obs.round(), ens_mean=one.ens_mean.round()),
        "integers near 0": one.assign(obs=np.round(1.5 + noise)),
        "leads": pd.concat([one.assign(close=close, lead_hours=h) for h in (24, 48, 72, 96)]),
        "calms": one.assign(ens_mean=wind, obs=np.maximum(0, wind + 2 * noise - 1).round(1)),
        "sun": one.assign(valid_time=hourly, obs=sun, ens_mean=720 * daylight),
        "visibility": one.assign(obs=np.minimum(10, rng.gamma(3, 5, days))),
    }


@pytest.mark.parametrize("days", [1, 3, 8, 30, 120, 700])
def test_clean_tables_raise_nothing(days):
    raised = {name: findings(table) for name, table in clean_tables(days, seed=0).items()}
    assert {name: found for name, found in raised.items() if found} == {}


@pytest.mark.parametrize(
    ("make", "days", "value"),
    [
        (rain, 30, 9999),
        (rain, 300, 9999),
        (rain, 300, 2500),
        (rain, 300, -1e-7),
        (rain, 30, -3),
        (rain, 300, -9999),
        (temperature, 6, 1e20),
        (temperature, 300, 1e300),
        (temperature, 30, 278.4),
        (temperature, 400, 278.4),
        (temperature, 400, 83.0),
    ],
)
def test_one_gross_error_is_named(make, days, value):
    table = with_value(make(days), 3, value)
    (finding,) = findings(table)
    assert finding.code == "gross_error" and f"{value:g}" in finding.message
    assert "`obs`" in finding.message and "(index 3)" in finding.message
    assert flagged(table) == np.flatnonzero(finding.rows).tolist() == [3]


def test_a_filler_is_found_in_many_rows_and_among_dry_days():
    table = rain()
    assert flagged(table.assign(obs=table.obs.mask(table.index < 30, 9999))) == list(range(30))
    assert flagged(with_value(rain(30).assign(obs=0.0), 3, 9999)) == [3]
    assert flagged(table.assign(obs=table.obs.mask(table.index < 30, -9999))) == []


def test_errors_are_judged_by_station_and_lead():
    table = temperature(500, stations=3)
    table["obs"] += 40 * (table.station == "S02")
    assert flagged(with_value(table, 3, table.obs[3] + 40)) == [3]
    far = table.assign(lead_hours=360, ens_mean=np.random.default_rng(0).normal(10, 12, 1500))
    assert flagged(pd.concat([table, table, far])) == []


def test_an_implausible_forecast_or_another_variable_is_no_gross_error():
    table = temperature(800)
    assert flagged(with_value(table, 3, 9999, "ens_mean")) == []
    pressure = table.head(40).assign(obs=table.obs + 1e5, variable="pressure")
    assert findings(pd.concat([table.assign(variable="t"), pressure]), by=["variable"]) == []


@pytest.mark.parametrize("large", [2000, 200_000])
@pytest.mark.parametrize("value", [50, 70, 80, 109.9, 290, 710, 9999])
def test_a_bad_forecast_of_any_size_is_shown_once(value, large, monkeypatch):
    set_large_table_rows(monkeypatch, large)
    table = with_value(temperature(200, stations=20), 9, value, "ens_mean")
    (finding,) = findings(table)
    assert np.flatnonzero(finding.rows).tolist() == [9]
    assert f"{value:g}" in finding.message and "`ens_mean`" in finding.message


def test_an_implausible_forecast_that_the_model_does_not_use_is_ignored():
    assert run_checks(with_value(temperature(), 9, 280, "ens_mean"), "obs", ["ens_sd"]) == []


@pytest.mark.parametrize(("height", "codes"), [(2500, []), (9999, ["implausible_predictor"])])
def test_a_lone_summit_is_plausible(height, codes):
    table = temperature(20, stations=60)
    number = pd.factorize(table.station)[0]
    table["elevation"] = np.where(number == 1, height, 10 + number % 40)
    assert [finding.code for finding in findings(table)] == codes


@pytest.mark.parametrize("stations", [2, 300])
def test_a_station_anomaly_of_the_observation_is_a_leak(stations):
    table = temperature(100, stations)
    anomaly = table.obs - table.groupby("station").obs.transform("mean")
    table = table.assign(station=table.station.mask(table.index % 11 == 1))
    (finding,) = findings(table.assign(anomaly=anomaly.where(table.index % 4 > 0)))
    assert finding.message.startswith("`anomaly` is a copy of `obs`, but for a constant")


def test_a_station_anomaly_of_whole_degrees_is_a_leak():
    table = temperature(400, stations=2)
    table["obs"] = table.obs.round()
    (finding,) = findings(table.assign(anomaly=table.obs - 3.5 * (table.station == "S02")))
    assert finding.message.startswith("`anomaly` is a copy of `obs`, but for a constant")


def test_two_wet_days_are_no_evidence_of_a_leak():
    """Any column is linear in the logarithm of two values."""
    table = with_value(with_value(rain(60).assign(obs=0.0), 10, 1.0), 20, 2.5)
    assert findings(table.assign(trend=np.arange(60.0))) == []


LEAKS = {
    "fahrenheit": lambda t: (1.8 * t.obs + 32).astype("float32"),
    "rounded": lambda t: t.obs.round(),
    "root": lambda t: -np.cbrt(t.obs),
    "with gaps": lambda t: t.obs.where(t.index % 3 > 0),
    "error": lambda t: (t.ens_mean - t.obs).round(2),
    "absolute": lambda t: (t.obs - t.ens_mean).abs(),
    "squared": lambda t: (t.obs - t.ens_mean) ** 2,
    "pit": lambda t: ndtr((t.obs - t.ens_mean) / t.ens_sd),
    "indicator": lambda t: t.obs > 2,
    "word": lambda t: np.where(t.obs > 2, "high", "low"),
    "part": lambda t: t.obs - 0.5 * t.ens_mean + 3 * t.ens_sd,
}


@pytest.mark.parametrize("make", [temperature, rain])
@pytest.mark.parametrize("leak", LEAKS)
def test_a_leak_is_named_if_it_is_used(make, leak):
    table = make().assign(extra=LEAKS[leak])
    (finding,) = findings(table)
    assert finding.code == "leak" and "`extra`" in finding.message
    assert run_checks(table, "obs", ["ens_mean", "ens_sd"]) == []


def test_what_is_known_beforehand_is_no_leak():
    table = temperature()
    at_start = table.assign(lead_hours=0, last=table.obs)
    assert findings(pd.concat([at_start, table.assign(last=np.nan)])) == []
    sun = clean_tables(700, seed=0)["sun"]
    assert findings(sun.assign(is_day=sun.obs > 0)) == []


def test_a_station_that_moved():
    table = temperature(20, stations=2).assign(lat=47.2634, lon=-10.0, elevation=580.0)
    late = (table.station == "S02") & (table.valid_time > "2020-01-10")
    for name, harmless, moved in ("lat", 47.3, 47.5), ("lon", 350, 10), ("elevation", -9999, 900):
        assert findings(table.assign(**{name: table[name].mask(late, harmless)})) == []
        (finding,) = findings(table.assign(**{name: table[name].mask(late, moved)}))
        assert "(S02)" in finding.message and f"`{name}`" in finding.message
        assert finding.rows.sum() == 20


def test_a_broken_feed():
    table = bpp.simulate.multi_model(days=5)
    assert findings(table) == []
    broken = table.model == "global_a"
    table.loc[broken, "forecast"] = np.random.default_rng(0).permutation(table.forecast[broken])
    (finding,) = findings(table)
    assert finding.code == "broken_feed" and np.array_equal(finding.rows, broken)


def test_the_order_of_rows_does_not_matter():
    table = with_value(temperature(1500, stations=2), 3, 70.0).assign(error=LEAKS["absolute"])
    mixed = table.sample(frac=1, random_state=0)
    assert [f.message for f in findings(mixed)] == [f.message for f in findings(table)] != []


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e308, 1e-300, "typo", None])
@pytest.mark.parametrize("rows", [0, 1, 2, 200])
def test_odd_values_raise_no_error(value, rows):
    table = temperature(100, stations=2).assign(lat=1.0, lon=2.0, model=["a", "b"] * 100)[:rows]
    for name in "obs", "ens_mean", "lat", "station":
        findings(table.assign(**{name: value}))
        findings(table.assign(**{name: [value, *table[name]][:rows]}))
    findings(table[["obs"]])


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("northwest_temperature", ["gross_error", "moved_station"]),
        ("us_airports_temperature", ["broken_feed"]),
        ("east_africa_precipitation", []),
        ("nordic_wind", []),
        ("surfrad_irradiance", []),
        ("magdeburg_temperature", []),
    ],
)
def test_real_tables(shared, name, codes):
    table = prepare_to_match(pd.read_parquet(shared / "data" / f"{name}.parquet"), KeyColumns())
    found = findings(table)
    assert [finding.code for finding in found] == codes
    if "gross_error" in codes:
        assert set(table.station[found[0].rows]) >= {"CALIM", "MTYON", "OZIGE"}
        assert found[0].rows.sum() <= 5
    if "broken_feed" in codes:
        assert np.array_equal(found[0].rows, table.model == "GFS")


@pytest.mark.parametrize("value", [None, 9999.0, 80.0])
def test_a_gross_error_is_found_in_a_large_table(value, monkeypatch):
    set_large_table_rows(monkeypatch, 2000)
    table = temperature(400, stations=30)
    assert flagged(with_value(table, 3, value) if value else table) == ([3] if value else [])


def test_a_row_of_totals_without_a_label_is_a_gross_error():
    data = bpp.simulate.rain(days=200)[["rain", "ens_mean"]]
    data.loc[len(data)] = data.sum()
    with pytest.warns(bpp.DataWarning, match=r"row of totals, in 1 row \(index 200\)"):
        bpp.EMOS("rain ~ ens_mean").fit(data)
    with pytest.warns(bpp.DataWarning, match="left out as a gross error"):
        assert bpp.EMOS("rain ~ ens_mean", gross_errors="omit").fit(data).rows == 200


@pytest.mark.parametrize("layout", ["sorted", "unsorted", "categorical", "short records"])
def test_selecting_the_sites_of_a_large_table_misses_no_gross_error(layout, monkeypatch):
    monkeypatch.setattr(
        departures, "cache_sized_slices", lambda rows: np.array_split(np.arange(rows), 3)
    )
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 24 if layout == "short records" else 200, 300)
    station = np.repeat(np.arange(len(lengths)), lengths)
    forecast = rng.normal(0, 5, len(station))
    y = forecast + rng.normal(0, 2, len(lengths))[station] + rng.normal(size=len(station))
    errors = np.sort(rng.choice(len(y), 6, replace=False))
    for values in y, forecast:
        values[np.setdiff1d(rng.choice(len(y), len(y) // 20), errors)] = np.nan
    y[errors] += [60, -60, 100, -100, 1000, 45]
    table = pd.DataFrame({"station": station, "forecast": forecast, "obs": y})
    if layout == "unsorted":
        table = table.take(rng.permutation(len(y)))
    if layout == "categorical":
        table["station"] = pd.Categorical(station, np.arange(400)[::-1])

    for large in len(y), len(y) // 10:
        set_large_table_rows(monkeypatch, large)
        data = checked_table.CheckedTable(table, "obs")
        result = departures.find_departures(data, data.observations)
        assert sorted(table.index[result.bad_observations]) == errors.tolist()
        assert result.forecast == "forecast"


def faulty_table():
    """Return a table with a gross error, an implausible predictor, a leak and a moved station."""
    table = with_value(with_value(temperature(), 3, 9999.0), 5, 9999.0, "ens_sd")
    return table.assign(copy=2 * table.obs, elevation=np.where(table.index < 100, 10.0, 500.0))


def test_findings_have_codes_and_columns():
    table = faulty_table()
    assert [(finding.code, finding.columns) for finding in findings(table)] == [
        ("gross_error", ("obs",)),
        ("implausible_predictor", ("ens_sd",)),
        ("leak", ("copy",)),
        ("moved_station", ("elevation",)),
    ]
    assert np.flatnonzero(find_gross_error_rows(table, "obs")).tolist() == [3]
    assert [leak.columns for leak in find_leaks(table, "obs", list(table))] == [["copy"]]
    assert [finding.code for finding in findings(table, None)] == ["moved_station"]


@pytest.mark.parametrize("code", runner.CHECKS)
def test_skipping_a_check_leaves_the_other_findings_alone(code):
    table = faulty_table()
    expected = [finding.message for finding in findings(table) if finding.code != code]
    remaining = run_checks(table, "obs", list(table), skip={code})
    assert [finding.message for finding in remaining] == expected


def test_gross_errors_are_sought_once_and_only_if_a_check_needs_them(monkeypatch):
    calls = []
    rank_forecasts = departures._rank_forecasts
    monkeypatch.setattr(
        departures, "_rank_forecasts", lambda *args: calls.append(args) or rank_forecasts(*args)
    )
    table = faulty_table()
    needs_them = {"gross_error", "implausible_predictor", "leak", "shifted_observations"}
    run_checks(table, "obs", list(table), skip=needs_them)
    assert len(calls) == 0
    run_checks(table, "obs", list(table))
    assert len(calls) == 1


def test_a_new_check_needs_one_function_and_one_entry(monkeypatch):
    def check_heat(data):
        return [Finding("heat_wave", "It is hot.", (data.response,), data.observations > 45)]

    monkeypatch.setitem(runner.CHECKS, "heat_wave", check_heat)
    (finding,) = bpp.check(temperature()).to_dict()["findings"]
    assert (finding["topic"], finding["code"]) == ("heat wave", "heat_wave")
    with pytest.warns(bpp.DataWarning, match="It is hot"):
        bpp.EMOS("obs ~ ens_mean").fit(temperature())
