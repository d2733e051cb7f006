"""Test that tables, fits and commands keep their declared units and convert between them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.cli.main import main

CELSIUS = bpp.simulate.temperature(stations=2, days=120)
IS_LATE = CELSIUS.valid_time >= "2020-04-15"
# The factor and the offset that convert a temperature from °C to each unit.
SCALES = {"degC": (1, 0), "K": (1, 273.15), "°F": (1.8, 32)}


def temperatures_in(unit, observed="degC"):
    """Return the test data with forecasts declared in `unit` and observations in `observed`."""
    factor, offset = SCALES[unit]
    observed_factor, observed_offset = SCALES[observed]
    table = CELSIUS.assign(
        ens_mean=CELSIUS.ens_mean * factor + offset,
        ens_sd=CELSIUS.ens_sd * factor,
        obs=CELSIUS.obs * observed_factor + observed_offset,
    )
    return bpp.read(table, units={"ens_*": unit, "obs": observed})


EMOS = bpp.EMOS("obs ~ ens_mean | ens_sd")
MODELS = {
    "grouped": bpp.EMOS("obs ~ ens_mean | ens_sd", by="station"),
    "window": bpp.SlidingWindow("obs ~ ens_mean | ens_sd"),
    "adaptive": bpp.Adaptive(EMOS),
    "combination": bpp.Combination([EMOS, bpp.MOSTree("obs ~ ens_mean")]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("later_unit", ["degC", "°F"])
def test_a_saved_fit_converts_later_tables(name, later_unit, tmp_path):
    kelvins = temperatures_in("K")
    fit = MODELS[name].fit(kelvins[~IS_LATE])
    fit.save(tmp_path / "m.bpp")
    expected = fit.predict(kelvins[IS_LATE])
    later = temperatures_in(later_unit, observed=later_unit)[IS_LATE]
    forecast = bpp.load(tmp_path / "m.bpp").predict(later)
    assert_allclose(forecast.quantile([0.1, 0.9]), expected.quantile([0.1, 0.9]), atol=1e-6)
    assert forecast.provenance["units"] == "degC"
    expected_crps = expected.crps(CELSIUS.obs[IS_LATE])
    assert_allclose(forecast.crps(later.obs), expected_crps, atol=1e-6)
    assert_allclose(
        forecast.crps(bpp.verify.observations(forecast, later, "obs")), expected_crps, atol=1e-6
    )


def test_update_converts_new_rows():
    fit = MODELS["window"].fit(temperatures_in("K")[~IS_LATE])
    updated = fit.update(temperatures_in("°F", observed="K")[IS_LATE])
    names = ["obs", "ens_mean", "ens_sd"]
    assert_allclose(updated.kept_rows[names], temperatures_in("K")[names], atol=1e-8)


def test_a_change_of_unit_that_is_not_declared_causes_a_warning():
    fit = EMOS.fit(CELSIUS.assign(ens_mean=CELSIUS.ens_mean + 273.15))
    with pytest.warns(bpp.DataWarning, match="`ens_mean` lay between"):
        fit.predict(CELSIUS[:1])
    with pytest.warns(bpp.DataWarning, match="about 273"):
        bpp.verify.score(EMOS.fit(CELSIUS).predict(CELSIUS), CELSIUS.obs + 273.15)
    rain = bpp.simulate.rain(days=200)
    with pytest.warns(bpp.DataWarning, match="factor"):
        bpp.verify.score(bpp.Forecast.from_members(rain[["ens_mean"]] / 1000), rain.rain)


def test_a_column_converted_by_hand_is_not_converted_again():
    fit = EMOS.fit(temperatures_in("degC"))
    table = temperatures_in("K")
    table["ens_mean"] -= 273.15  # pandas keeps the old unit in `attrs`.
    assert_allclose(fit.predict(table).mean(), fit.predict(CELSIUS).mean())


@pytest.mark.parametrize("unit", ["furlongs of sky", "m/s"])
def test_a_unit_that_cannot_be_converted_is_refused(unit):
    with pytest.raises(bpp.DataError, match="cannot be converted"):
        EMOS.fit(temperatures_in("K")).predict(bpp.read(CELSIUS, units={"ens_mean": unit}))


@pytest.mark.parametrize(("unit", "factor"), [("m", 1e-3), ("kg m-2", 1), ("inch", 1 / 25.4)])
def test_raw_rain_is_scored_in_the_observations_units(unit, factor):
    mm, raw = np.random.default_rng(0).gamma(1, 3, (2, 100))
    variables = {
        "obs": ("time", mm, {"units": "mm"}),
        "tp": ("time", raw * factor, {"units": unit}),
    }
    rain = xr.Dataset(variables, {"time": pd.date_range("2020", periods=100)})
    result = bpp.compare({"raw": bpp.RawEnsemble("obs", members="tp")}, rain)
    assert_allclose(result.table().crps, np.abs(raw - mm)[75:].mean())
    assert result.design.endswith("Scores and thresholds are in mm.")


def test_the_commands_take_and_keep_units(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "emos.toml").write_text('kind = "emos"\nformula = "obs ~ ens_mean"')
    temperatures_in("K").to_csv("kelvins.csv", index=False)
    temperatures_in("°F", "°F").to_csv("fahrenheit.csv", index=False)
    CELSIUS.to_csv("celsius.csv", index=False)

    def crps(line):
        capsys.readouterr()
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["methods"][0]["crps"]

    line = "fit emos.toml kelvins.csv --units ens_*=K --units obs=degC -o m.bpp"
    assert not main(line.split())
    expected_crps = (
        bpp.EMOS("obs ~ ens_mean").fit(CELSIUS).predict(CELSIUS).crps(CELSIUS.obs).mean()
    )
    levels = ",".join(f"{level / 100}" for level in range(1, 100))
    for output in "out.csv", "out.nc", "out.parquet":
        line = f"predict m.bpp fahrenheit.csv --units ens_*=degF -o {output} --quantiles {levels}"
        assert not main(line.split())
        assert_allclose(crps(f"verify {output} celsius.csv"), expected_crps, rtol=1e-3)
        assert_allclose(
            crps(f"verify {output} fahrenheit.csv --units obs=°F"), 1.8 * expected_crps, 1e-3
        )


@pytest.mark.parametrize("unit", ["seasons", "dekads", "months"])
def test_a_lead_in_an_unknown_unit_is_refused(unit):
    axes = {"init_time": pd.to_datetime(["2020-01-01"]), "lead": ("lead", [1], {"units": unit})}
    with pytest.raises(bpp.DataError, match=unit):
        bpp.read(xr.Dataset({"x": (tuple(axes), [[1.0]])}, axes))


def test_a_unit_on_only_one_table_warns_and_a_unit_survives_respelling_its_column():
    fit = EMOS.fit(temperatures_in("degC"))
    summer = temperatures_in("°F")[IS_LATE]
    with pytest.warns(bpp.DataWarning, match="`ens_mean` lay between"):
        fit.predict(summer.merge(pd.DataFrame({"station": ["S01"], "height": 5})))
    with pytest.warns(bpp.DataWarning, match="`ens_mean` lay between"):
        EMOS.fit(CELSIUS).predict(summer)
    respelled = summer.rename(columns={"ens_mean": "Ens Mean"})
    assert_allclose(fit.predict(respelled).mean(), fit.predict(CELSIUS[IS_LATE]).mean())


@pytest.mark.parametrize(
    ("unit", "values", "wanted", "expected"),
    [
        ("degF", [32, 50, 32.18, -40], "degC", [0, 10, 0.1, -40]),
        ("degC", [0, 10, 0.1], "°F", [32, 50, 32.18]),
        ("K", [273.15, 273.25], "degC", [0, 0.1]),
        ("mm", [25.4, 2.54, 0], "inch", [1, 0.1, 0]),
        ("m", [0.0003], "kg m-2", [0.3]),
        ("0.1 degC", [100, -3], "K", [283.15, 272.85]),
        ("degC", [10], "1/10 °C", [100]),
        ("km/h", [36], "m s-1", [10]),
    ],
)
def test_converted_values_have_no_rounding_error(unit, values, wanted, expected):
    first = bpp.read(pd.DataFrame({"x": [0.0]}), units={"x": wanted})
    second = bpp.read(pd.DataFrame({"x": values}), units={"x": unit})
    assert bpp.read([first, second]).x[1:].tolist() == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [("t_bias_corrected", 10), ("t2m", 10), ("t2mSD", 50 / 1.8), ("bias", 50 / 1.8)],
)
def test_the_column_name_distinguishes_a_difference_from_a_temperature(name, expected):
    parts = [bpp.read(pd.DataFrame({name: [50.0]}), units={name: u}) for u in ("degC", "degF")]
    assert_allclose(bpp.read(parts)[name][1], expected)


def test_files_with_absent_or_conflicting_units_warn_or_are_refused(tmp_path):
    def write_csv(name, *lines):
        (tmp_path / name).write_text("\n".join(["valid_time,obs", *lines]))
        return tmp_path / name

    hourly = write_csv("a.csv", "UTC,mm/h", "2020-01-01,1")
    with pytest.warns(bpp.DataWarning) as caught:
        bpp.read([hourly, write_csv("b.csv", "2020-01-02,1")])
        bpp.read(hourly, units={"obs": "mm/day"})
        bpp.read(write_csv("c.csv", "UTC+1,mm", "2020-01-02 06:00,1"))
        with pytest.raises(bpp.DataError, match="mm/6h, which cannot be converted"):
            bpp.read([hourly, write_csv("d.csv", "s,mm/6h", "2020-01-02,1")])
        with pytest.raises(bpp.DataError, match="other units"):
            bpp.read(
                write_csv(
                    "e.csv", ",degC", "2020-01-01,1", "valid_time,obs", ",degF", "2020-01-02,1"
                )
            )
    for phrase in "Only some of the files", "not converted", "in the time zone UTC+1":
        assert any(phrase in str(warning.message) for warning in caught)


def test_commands_keep_columns_in_their_input_unit_and_convert_a_scale(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    EMOS.fit(temperatures_in("K")).save("m.bpp")
    fahrenheit = temperatures_in("°F", "°F")
    fahrenheit.to_parquet("f.parquet")
    assert not main(["predict", "m.bpp", "f.parquet", "-o", "o.csv", "--keep", "obs,ens_mean"])
    assert_allclose(bpp.read("o.csv")[["obs", "ens_mean"]], fahrenheit[["obs", "ens_mean"]])

    def crps(*words):
        capsys.readouterr()
        assert not main(["verify", *words, "--json"])
        return json.loads(capsys.readouterr().out)["methods"][0]["crps"]

    CELSIUS.assign(location=CELSIUS.ens_mean, scale=1.5).to_csv("p.csv", index=False)
    expected_crps = (
        bpp.Forecast.from_parameters("normal", CELSIUS.ens_mean, 1.5).crps(CELSIUS.obs).mean()
    )
    assert_allclose(
        crps("p.csv", "f.parquet", "--family=normal", "--units=location=C"), 1.8 * expected_crps
    )
    raw_error = (fahrenheit.obs - fahrenheit.ens_mean).abs().mean()
    assert_allclose(crps("o.csv", "f.parquet", "--members", "ens_mean"), raw_error)
    with pytest.warns(bpp.DataWarning, match="as °F and °C do"):
        bpp.verify.score(EMOS.fit(CELSIUS).predict(CELSIUS), fahrenheit.obs.to_numpy())
