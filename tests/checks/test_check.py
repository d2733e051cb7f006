"""`check` and `fit` point out what looks wrong, and nothing in a clean table."""

import json

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.errors import WarningRecord
from bayespp.table.roles import KeyColumns
from bayespp.verify.overview import build_overview

TEMPERATURE = bpp.simulate.temperature(stations=3, days=400)
RAIN = bpp.simulate.rain(stations=3, days=400)


def found(data, *arguments, **options):
    findings = bpp.check(data, *arguments, **options).findings
    return dict(zip(findings.topic, findings.rows, strict=True))


@pytest.mark.parametrize("seed", range(10))
def test_a_clean_table_raises_nothing(seed):
    size = {"stations": [1, 3, 30][seed % 3], "days": [20, 60, 700, 200][seed % 4], "seed": seed}
    assert found(bpp.simulate.temperature(**size)) == {}
    assert found(bpp.simulate.rain(**size), "rain") == {}
    assert found(bpp.simulate.multi_model(days=4, seed=seed)) == {}


def test_pressure_at_stations_of_all_heights_is_clean():
    rng = np.random.default_rng(0)
    height = rng.uniform(0, 3000, 30).repeat(100)
    forecast = 1013 - height / 9 + rng.normal(0, 8, 3000)
    table = pd.DataFrame(
        {"station": np.arange(30).repeat(100), "elevation": height, "fc": forecast}
    )
    assert found(table.assign(obs=forecast - height / 100 + rng.normal(0, 1, 3000))) == {}


def test_what_was_understood():
    data = TEMPERATURE.drop(index=[5, 6]).rename(columns={"station": "site"})
    data = data.assign(**{f"m{n}": data.ens_mean + n for n in (1, 2, 3)})
    data.loc[0, "obs"] = np.nan
    overview = bpp.check(bpp.read(data, units={"obs": "degC"}), roles={"station": "site"})
    assert json.loads(json.dumps(overview.to_dict())) == {
        "rows": 1198,
        "roles": {"station": "site"}
        | {name: name for name in ("init_time", "valid_time", "lead_hours")},
        "response": "obs",
        "units": {"obs": "degC"},
        "stations": ["S01", "S02", "S03"],
        "period": ["2020-01-01 00:00", "2021-02-03 00:00"],
        "leads": [24],
        "models": [],
        "members": ["m1", "m2", "m3"],
        "missing": {"obs": 1},
        "absent_times": 2,
        "findings": [],
        "response_type": "continuous",
        "classes": {},
    }
    assert "Nothing looks wrong" in str(overview)


def test_fit_warns_of_a_leak_only_if_it_uses_the_column():
    data = TEMPERATURE.assign(bias=TEMPERATURE.ens_mean - TEMPERATURE.obs)
    assert list(found(data)) == ["leak"]
    with pytest.warns(bpp.DataWarning, match="`bias` follows the error of `ens_mean`"):
        bpp.QuantileForest("obs", trees=3).fit(data)
    bpp.QuantileForest("obs", trees=3, exclude=["bias"]).fit(data)
    bpp.EMOS("obs ~ ens_mean").fit(data)


def test_fit_and_compare_warn_of_a_station_that_moved():
    data = TEMPERATURE.assign(lat=50.0, lon=9.0)
    data.loc[700:799, "lat"] = 50.2
    assert found(data) == {"moved station": list(range(400, 800))}
    model = bpp.EMOS("obs ~ ens_mean")
    for call in model.fit, lambda table: bpp.compare({"emos": model}, table):
        with pytest.warns(bpp.DataWarning, match=r"\(S02\) moved"):
            call(data)


def test_what_would_stop_a_fit_is_a_finding():
    clash = pd.concat([TEMPERATURE, TEMPERATURE[:1].assign(obs=1.0)], ignore_index=True)
    assert set(found(clash)) == {"repeats", "observations"}
    assert set(found(TEMPERATURE.assign(lead_hours=48))) == {"times"}
    typo = TEMPERATURE.ens_sd.astype(object).mask(TEMPERATURE.index == 3, "1..5")
    assert set(found(TEMPERATURE.assign(ens_sd=typo))) == {"values"}


def test_findings_have_codes_and_columns():
    def codes(data):
        findings = json.loads(json.dumps(bpp.check(data).to_dict()))["findings"]
        return {finding["code"]: finding["columns"] for finding in findings}

    clash = pd.concat([TEMPERATURE, TEMPERATURE[:1].assign(obs=1.0)], ignore_index=True)
    assert codes(clash) == {"conflicting_rows": [], "conflicting_observations": ["obs"]}
    assert list(codes(TEMPERATURE.assign(lead_hours=48))) == ["invalid_times"]
    assert codes(TEMPERATURE.assign(ens_sd=np.inf)) == {"invalid_numbers": ["ens_sd"]}
    assert codes(TEMPERATURE.assign(copy=TEMPERATURE.obs)) == {"leak": ["copy"]}
    assert list(bpp.check(TEMPERATURE).findings) == ["topic", "message", "rows", "code", "columns"]


def test_a_warning_from_reading_keeps_its_code_and_columns():
    warning = WarningRecord("It is odd.", bpp.DataWarning, 2, "odd_value", ("ens_sd",))
    overview = build_overview(TEMPERATURE, "obs", KeyColumns(), None, [warning, warning])
    assert overview.findings.to_numpy().tolist() == [
        ["reading", "2 rows: It is odd.", [], "odd_value", ["ens_sd"]]
    ]


def test_update_warns_only_of_new_gross_errors():
    data = TEMPERATURE[:400].copy()
    data.loc[[10, 395], "obs"] = 99.9
    with pytest.warns(bpp.DataWarning, match="gross_errors"):
        fit = bpp.SlidingWindow("obs ~ ens_mean").fit(data[:380])
    fit = fit.update(data[380:390])
    with pytest.warns(bpp.DataWarning, match="gross_errors"):
        fit.update(data[390:])


def test_update_names_an_implausible_forecast_that_replaces_a_verified_one():
    data = TEMPERATURE[:400]
    fit = bpp.SlidingWindow("obs ~ ens_mean").fit(data)
    faulty = data[390:].assign(ens_mean=data.ens_mean.mask(data.index == 395, 280))
    where = f"this fault has station S01, .*valid_time {data.valid_time[395]:%Y-%m-%d}"
    with pytest.warns(bpp.DataWarning, match=f"`ens_mean` is implausibly far.*{where}"):
        fit = fit.update(faulty)
    fit.update(faulty)  # The value is no longer new.


@pytest.mark.parametrize("by", [None, "station"])
def test_update_keeps_the_columns_that_a_table_lacks(by):
    data = TEMPERATURE.assign(kind=pd.Categorical(np.where(TEMPERATURE.ens_sd > 1, "a", "b")))
    is_old = data.valid_time < data.valid_time.max()
    model = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean + kind"), by=by)
    unverified = data.assign(obs=data.obs.mask(data.index % 7 == 0))
    fit = model.fit(unverified[is_old])
    bare = data.drop(columns=["ens_mean", "kind"])
    expected = model.fit(data[is_old]).predict(data[~is_old]).quantile([0.1, 0.9])
    found = fit.update(bare[is_old]).predict(data[~is_old]).quantile([0.1, 0.9])
    np.testing.assert_allclose(found, expected)
    with pytest.warns(bpp.DataWarning, match="3 rows: The table has no `ens_mean`.*`kind`"):
        fit.update(bare)


def test_update_asks_for_members_and_not_for_their_statistics():
    data = TEMPERATURE[:400]
    members = {f"m{n}": data.ens_mean + (n - 1) * data.ens_sd for n in range(3)}
    data = data.drop(columns=["ens_mean", "ens_sd"]).assign(**members)
    fit = bpp.SlidingWindow("obs ~ ens_mean | ens_sd", members="m*").fit(data[:390])
    assert fit.update(data[390:]).rows == 400
    corrected = data.assign(m2=data.m2 + (data.index >= 380))
    pd.testing.assert_frame_equal(
        fit.update(corrected[380:390]).coefficients(data[390:]),
        fit.model.fit(corrected[:390]).coefficients(data[390:]),
    )
    with pytest.warns(bpp.DataWarning, match="m1") as said:
        fit.update(data[390:].drop(columns="m1"))
    assert not any("ens_mean" in str(warning.message) for warning in said)


def test_update_compares_new_observations_with_their_members():
    data = TEMPERATURE[:400].drop(columns=["ens_mean", "ens_sd"])
    noise = np.random.default_rng(0).normal(size=(5, 400))
    data = data.assign(**{f"m{number}": data.obs + row for number, row in enumerate(noise)})
    data.loc[399, "obs"] += 30
    model = bpp.SlidingWindow("obs ~ ens_mean", members="m*", gross_errors="omit")
    fit = model.fit(data[:399])
    with pytest.warns(bpp.DataWarning, match="left out as a gross error in 1 row"):
        assert fit.update(data[399:]).rows == 399


def test_rows_without_a_station_are_not_taken_for_repeats_of_one():
    data = TEMPERATURE.assign(station=TEMPERATURE.station.mask(TEMPERATURE.index % 400 == 5))
    assert "observations" not in found(data, "obs")
    with pytest.raises(bpp.DataError, match="Fill in `station` where it is missing"):
        bpp.EMOS("obs ~ ens_mean").fit(data)


def findings_by_command(path, capsys):
    assert main(["check", str(path), "--json"]) == 0
    return {item["topic"]: item for item in json.loads(capsys.readouterr().out)["findings"]}


def test_the_northwests_gross_errors(shared, capsys):
    path = shared / "data" / "northwest_temperature.parquet"
    findings = findings_by_command(path, capsys)
    gross = pd.read_parquet(path).loc[findings["gross errors"]["rows"]]
    assert {"MTYON", "OZIGE", "CALIM"} <= set(gross.station) and len(gross) < 40
    assert "CANBY" in set(pd.read_parquet(path).station[findings["moved station"]["rows"]])
    assert "-9999" in findings["reading"]["message"]


def test_the_airports_broken_feed(shared, capsys):
    path = shared / "data" / "us_airports_temperature.parquet"
    findings = findings_by_command(path, capsys)
    assert list(findings) == ["broken feed"]
    data = pd.read_parquet(path)
    assert findings["broken feed"]["rows"] == list(data.index[data.model == "GFS"])
    assert found(data[data.model != "GFS"]) == {}


@pytest.mark.parametrize("name", ["hannover", "magdeburg"])
def test_real_busts_are_not_gross_errors(name, shared):
    assert found(shared / "data" / f"{name}_temperature.parquet") == {}


def test_a_gross_error_given_to_predict_or_to_a_score():
    clean = TEMPERATURE[:200]
    data = clean.assign(obs=clean.obs.mask(clean.index == 190, 9999.0))
    without = clean.assign(obs=clean.obs.mask(clean.index == 190))
    with (
        pytest.warns(bpp.DataWarning, match="9 rows: The 90 % interval is over 10 times as wide"),
        pytest.warns(
            bpp.DataWarning, match=r"learns from `obs`, which looks like a gross error .*index 190"
        ),
    ):
        bpp.SlidingWindow("obs ~ ens_mean").fit(data[:150]).predict(data[150:])
    fit = bpp.SlidingWindow("obs ~ ens_mean", gross_errors="omit").fit(data[:150])
    with pytest.warns(bpp.DataWarning, match="left out"):
        forecast = fit.predict(data[150:])
    assert np.array_equal(forecast.mean(), fit.predict(without[150:]).mean())
    with pytest.warns(bpp.DataWarning, match="1 row: The observation is far from all others"):
        bpp.verify.score(forecast, data.obs[150:])
    labelled = bpp.check(data.set_index("valid_time")).to_dict()
    assert json.loads(json.dumps(labelled))["findings"][0]["rows"][0].startswith("2020-07-09")


def test_an_implausible_predictor_is_named_in_training_and_in_prediction():
    data = bpp.simulate.temperature(days=100)
    filler = data.assign(ens_mean=data.ens_mean.mask(data.index == 7, 9999.0))
    model = bpp.EMOS("obs ~ ens_mean")
    with pytest.warns(bpp.DataWarning, match=r"far from all its other values in 1 row \(index 7"):
        model.fit(filler)
    with pytest.warns(bpp.DataWarning, match="1 row: `ens_mean` is far beyond its training range"):
        model.fit(data).predict(filler)
    assert [item["topic"] for item in bpp.check(filler).to_dict()["findings"]] == ["wild values"]


@pytest.mark.parametrize("by", [None, "station"])
@pytest.mark.parametrize("response", ["obs", "sqrt(obs)"])
def test_a_scale_that_has_run_away_is_named(by, response):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 400)
    y = 50 + np.exp(2 * x) * rng.normal(size=400)
    data = pd.DataFrame({"station": ["a", "b"] * 200, "x": x, "obs": y})
    fit = bpp.EMOS(f"{response} ~ 1 | x", by=by).fit(data)
    fit.predict(data[:4].assign(x=[0, 1, 2, 2]))
    with (
        pytest.warns(bpp.DataWarning, match="2 rows: `x` is far beyond its training range"),
        pytest.warns(bpp.DataWarning, match="2 rows: The 90 % interval is over 10 times as wide"),
    ):
        fit.predict(data[:4].assign(x=[0, 1, 8, 9]))


def test_an_option_for_grids_is_not_passed_over_in_silence():
    fit = bpp.EMOS("obs ~ ens_mean").fit(TEMPERATURE)
    with pytest.raises(bpp.DataError, match="`accumulated` is for a grid"):
        fit.predict(TEMPERATURE, accumulated="steps")


def test_rows_without_a_station_are_named_and_are_no_station():
    data = TEMPERATURE.assign(station=TEMPERATURE.station.mask(TEMPERATURE.index % 97 == 5))
    overview = bpp.check(data, "obs")
    assert overview.findings.rows.tolist() == [list(range(5, 1200, 97))]
    assert overview.absent_times == data.station.isna().sum()


def test_a_missing_station_is_located_in_a_table_with_duplicates():
    data = bpp.simulate.temperature(days=50)
    data = pd.concat([data[:2], data], ignore_index=True)
    data.loc[10, "station"] = None
    findings = bpp.check(data, "obs").findings.set_index("code")
    assert findings["rows"]["missing_station"] == [10]
