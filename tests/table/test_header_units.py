"""Test that a unit in a column's name is recognized and converted, and that a label is not."""

from dataclasses import replace

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.engine.preparation import prepare, to_response_units
from bayespp.table.header_units import header_unit, header_units
from bayespp.table.schema import Schema

WEATHER = bpp.simulate.temperature(stations=1, days=60)
KEYS = WEATHER[["station", "init_time", "valid_time"]]
LOAD, FORECAST = WEATHER.obs + 50, WEATHER.ens_mean + 50  # These are in MW.
MEGAWATTS = KEYS.assign(**{"Load [MW]": LOAD, "Forecast [MW]": FORECAST})
KILOWATTS = KEYS.assign(**{"Load [kW]": 1000 * LOAD, "forecast (kW)": 1000 * FORECAST})


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Load [MW]", "MW"), ("Load[kWh]", "kWh"), ("Load (in MW)", "MW"), ("Temp (°C)", "°C"),
        ("Temp (F)", "F"), ("wind [m/s]", "m/s"), ("Wind (10 m) [m s**-1]", "m s**-1"),
        ("TG (0.1 °C)", "0.1 °C"), ("RH (%)", "%"), ("PM10 (µg/m³)", "µg/m³"), ("Rain (in)", "in"),
        ("p (in Hg)", "in Hg"), ("Sunshine (min)", "min"), ("Load [MW]_obs", "MW"),
    ],
)  # fmt: skip
def test_a_unit_in_a_name_is_recognized(name, unit):
    assert header_unit(name) == unit


def test_labels_are_not_taken_for_units():
    names = [
        "t2m[3]", "t2m[m0]", "t2m[m2]", "t2m[C]", "t2m[min]", "forecast[0.05]", "Temp (max)",
        "Temp (min)", "Temp (min °C)", "Temp (2 m)", "Temp (850 hPa)", "Temp (pm)", "Soil (0.1 m)",
        "Soil (10-40 cm)", "Load (t-1)", "Load (PL)", "Rain (24h)", "Rain (day)", "q (95%)",
        "Station(s)", "Wind (N)", "Dust (pm10)", "Model (A)", "Model (C)", "Flow (in)",
        "Flow (out)",
    ]  # fmt: skip
    assert header_units(names) == {}


def test_files_are_converted_to_the_unit_of_the_first(tmp_path):
    MEGAWATTS[:30].to_csv(tmp_path / "a.csv", index=False)
    KILOWATTS[30:].to_csv(tmp_path / "b.csv", index=False)
    table = bpp.read(tmp_path / "*.csv")
    assert_allclose(table[["Load [MW]", "Forecast [MW]"]], MEGAWATTS.iloc[:, -2:])
    assert table.attrs["units"] == {"Load [MW]": "MW", "Forecast [MW]": "MW"}


def test_columns_are_matched_by_quantity_and_a_spread_gets_no_offset():
    first = pd.DataFrame({"Wind [m/s]": [1], "Wind [°]": [90], "T (°C)": [1], "tSD (°C)": [1]})
    second = pd.DataFrame(
        {"Wind [deg]": [10], "Wind [km/h]": [36], "T (°F)": [50], "tSD (°F)": [9]}
    )
    assert bpp.read([first, second]).iloc[1].tolist() == [10, 10, 10, 5]


def test_columns_with_inconvertible_units_stay_apart():
    with pytest.warns(bpp.DataWarning, match="lack these columns"):
        table = bpp.read([pd.DataFrame({"Load [MW]": [1]}), pd.DataFrame({"Load [MWh]": [2]})])
    assert table.count().to_dict() == {"Load [MW]": 1, "Load [MWh]": 1}


@pytest.mark.parametrize("formula", ["`Load [MW]` ~ `Forecast [MW]`", "Load ~ Forecast"])
def test_a_saved_fit_converts_a_table_with_other_units_in_its_names(formula, tmp_path):
    plain = KEYS.assign(y=LOAD, x=FORECAST)
    expected = bpp.EMOS("y ~ x").fit(plain).predict(plain)
    bpp.EMOS(formula).fit(MEGAWATTS).save(tmp_path / "m.bpp")
    fit = bpp.load(tmp_path / "m.bpp")
    KILOWATTS.to_csv(tmp_path / "k.csv", index=False)
    for data in MEGAWATTS, KILOWATTS, tmp_path / "k.csv":
        forecast = fit.predict(data)
        assert_allclose(forecast.mean(), expected.mean())
        assert_allclose(bpp.verify.observations(forecast, data, fit.schema.response), LOAD)
    assert_allclose(forecast.crps(KILOWATTS["Load [kW]"]), expected.crps(LOAD), rtol=1e-6)


@pytest.mark.parametrize("observed", ["Load [kW]", "Load [MW]_obs"])
def test_raw_forecasts_are_converted_to_the_unit_of_joined_observations(observed):
    factor = 1000 if "kW" in observed else 1
    observations = KEYS[["station", "valid_time"]].assign(
        **{observed.removesuffix("_obs"): factor * LOAD}
    )
    table = bpp.read(KEYS.assign(**{"Load [MW]": FORECAST}), observations=observations)
    fit = bpp.RawEnsemble(observed, members="Load*").fit(table)
    assert_allclose(fit.predict(table).mean(), factor * FORECAST)


def test_an_inconvertible_unit_in_a_name_only_causes_a_warning():
    table = MEGAWATTS.rename(columns={"Load [MW]": "Load [MWh]"})
    with pytest.warns(bpp.DataWarning, match="cannot be converted to MWh"):
        forecast = bpp.RawEnsemble("Load [MWh]", members="Forecast [MW]").fit(table).predict(table)
    assert_allclose(forecast.mean(), FORECAST)


def test_a_model_from_release_1_1_converts_names_with_units():
    # That release recorded no unit from a name, and a declared one under the name's first part.
    schema = Schema(response="Load [MW]", predictors=("Forecast [MW]",))
    table = prepare(KILOWATTS, schema).table
    assert_allclose(table[["Load [MW]", "Forecast [MW]"]], MEGAWATTS.iloc[:, -2:])
    table = prepare(MEGAWATTS, replace(schema, units={"Forecast ": "kW"})).table
    assert_allclose(table["Forecast [MW]"], 1000 * FORECAST)
    model = bpp.RawEnsemble("y", members="x [MW]", column_units={"x ": "MW", "y": "kW"})
    assert_allclose(to_response_units(model, FORECAST.to_numpy(), "x [MW]"), 1000 * FORECAST)


def test_a_converted_column_is_not_converted_again_because_of_its_name():
    schema = Schema(response="Load [MW]", response_unit="kW")
    twice = prepare(prepare(MEGAWATTS, schema).table, schema).table
    assert_allclose(twice["Load [MW]"], 1000 * LOAD)
    by_hand = bpp.read(MEGAWATTS)
    by_hand["Load [MW]"] *= 1000
    assert_allclose(prepare(by_hand, schema).table["Load [MW]"], 1000 * LOAD)


def test_members_in_rows_may_have_a_unit_in_their_name():
    def members_in(unit, factor):
        rows = [KEYS.assign(member=i, x=factor * (FORECAST + i), y=LOAD) for i in (-1, 1)]
        return pd.concat(rows).rename(columns={"x": f"x [{unit}]", "y": "y [MW]"})

    fit = bpp.RawEnsemble("y [MW]", members="x [kW]").fit(members_in("kW", 1000))
    assert_allclose(fit.predict(members_in("GW", 0.001)).mean(), FORECAST)
