"""The data checks for responses that are classes, counts or directions."""

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.training import make_training_set


def weather(rows=400, seed=0):
    """Return observed temperatures and winds, with good forecasts of them."""
    rng = np.random.default_rng(seed)
    temperature = rng.normal(1, 5, rows).round(1)
    direction = np.degrees(rng.vonmises(0, 0.7, rows)).round() % 360
    return pd.DataFrame(
        {
            "valid_time": pd.date_range("2022-01-01", periods=rows),
            "temperature": temperature,
            "fc": temperature + rng.normal(0, 1.2, rows),
            "angle": direction,
            "angle_fc": (direction + rng.normal(0, 15, rows)) % 360,
        }
    )


def findings(table, *predictors, **options):
    """Return the code and the columns of each finding, for the response `obs`."""
    result = bpp.check(table[["valid_time", "obs", *predictors]], **options).findings
    return [(code, *columns) for code, columns in zip(result.code, result["columns"], strict=True)]


def precipitation_type(table):
    return np.select([table.temperature < -1, table.temperature < 2], ["snow", "sleet"], "rain")


def test_fit_warns_about_the_temperature_from_which_frost_was_computed():
    table = weather().assign(frost=lambda table: table.temperature < 0)
    with pytest.warns(bpp.DataWarning, match="`temperature` has a threshold.*leak"):
        make_training_set(bpp.EMOS("frost ~ fc + temperature"), table)


@pytest.mark.parametrize("response_type", ["categorical", "ordinal"])
def test_measurements_and_labels_that_reveal_a_class_leak(response_type):
    table = weather().assign(obs=precipitation_type)
    table["report"] = table.obs.map({"snow": "white", "sleet": "wet", "rain": "wet"})
    options = {"response_type": response_type, "response_classes": ["snow", "sleet", "rain"]}
    found = findings(table, "fc", "temperature", "report", **options)
    assert found == [("leak", "report"), ("leak", "temperature")]


@pytest.mark.parametrize("rows", [50, 100, 200])
def test_a_good_forecast_of_a_class_is_no_leak(rows):
    for seed in range(10):
        table = weather(rows, seed).assign(obs=lambda table: table.temperature < 0)
        assert findings(table, "fc") == []


def test_separate_climates_are_no_leak():
    table = weather()
    is_summit = table.index % 2 == 0
    table = table.assign(obs=is_summit, fc=table.fc - 60 * is_summit, summit=is_summit)
    assert findings(table.assign(station=is_summit), "fc", "station", "summit") == []


def test_a_copy_or_a_component_of_the_observed_wind_leaks():
    table = weather().assign(obs=lambda table: table.angle)
    table["towards"] = (table.obs + 180).round(-1) % 360
    table["u"] = -table.fc.abs() * np.sin(np.radians(table.obs))
    table["u_fc"] = -table.fc.abs() * np.sin(np.radians(table.angle_fc))
    found = findings(table, "angle_fc", "towards", "u", "u_fc", response_type="circular")
    assert found == [("leak", "towards"), ("leak", "u")]


@pytest.mark.parametrize("step", [1, 10, 45])
def test_calms_that_are_written_as_north(step):
    table = weather(2000)
    table["obs"] = (table.angle / step).round() * step
    assert findings(table, response_type="circular") == []
    table.loc[::3, "obs"] = 0
    assert findings(table, response_type="circular") == [("calm_as_north", "obs")]


def test_a_stuck_wind_vane():
    table = weather().assign(obs=lambda table: table.angle)
    table.loc[100:130, "obs"] = 123
    assert findings(table, "angle_fc", response_type="circular") == [("stuck_sensor", "obs")]


def test_outliers_in_a_predictor_and_in_a_count():
    table = weather().assign(obs=lambda table: table.temperature < 0)
    table.loc[5, "fc"] = 9999
    assert findings(table, "fc") == [("implausible_predictor", "fc")]
    table = weather().assign(obs=np.random.default_rng(0).negative_binomial(0.3, 0.05, 400))
    assert findings(table, "fc", response_type="count") == []
    table.loc[5, "obs"] = 99999
    assert findings(table, "fc", response_type="count") == [("gross_error", "obs")]


def test_classes_that_differ_only_in_case_or_spacing():
    table = weather(99).assign(obs=["freezing rain", "Freezing  Rain", "snow"] * 33)
    assert findings(table, "fc") == [("similar_classes", "obs")]


def test_the_command_takes_the_type_and_the_classes(tmp_path, capsys):
    weather(9).assign(obs=["low", "low", "high"] * 3).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--response-type", "ordinal", "--classes", "low,medium,high"]
    main(["check", str(tmp_path / "data.csv"), *flags])
    assert "low in 6 rows, medium in 0 rows, high in 3 rows" in capsys.readouterr().out


def test_check_describes_the_classes():
    overview = bpp.check(weather(9).assign(obs=["no", "no", "yes"] * 3))
    assert (overview.response_type, overview.classes) == ("binary", {"no": 6, "yes": 3})
    assert "obs (binary)\nClasses   no in 6 rows, yes in 3 rows" in repr(overview)
    assert overview.to_dict()["classes"] == overview.classes


@pytest.mark.parametrize(
    ("values", "response_type"),
    [
        (["a", "b", "c"], "binary"),
        (["a", "b", "c"], "ordinal"),
        (["a", "b", "c"], "continuous"),
        (["a", "a", "a"], None),
        ([1, 2.5, 3], "count"),
        ([10, 200, 400], "circular"),
        ([np.nan] * 3, None),
        (list(pd.date_range("2020-01-01", periods=3)), None),
    ],
)
def test_check_has_a_finding_if_a_fit_is_refused(values, response_type):
    table = weather(30).assign(obs=values * 10)
    with pytest.raises(bpp.BayesppError):
        bpp.EMOS("obs ~ fc", response_type=response_type).fit(table)
    assert findings(table, "fc", response_type=response_type) == [("invalid_response", "obs")]
