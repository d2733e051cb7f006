"""Tests of the raw forecast, the settings and the labels in figures and HTML reports."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp import plots
from bayespp.cli.main import main
from bayespp.plots.labels import coefficient_label
from bayespp.plots.raw_forecast import find_raw_forecast
from bayespp.plots.raw_section import compare_with_raw
from bayespp.plots.settings import setting_rows
from bayespp.verify.inputs import match_input_rows

DATA = bpp.simulate.temperature(stations=2, days=400)
EMOS = bpp.EMOS("obs ~ ens_mean", units="degC")


@pytest.fixture
def skip_rendering(monkeypatch):
    """Leave the pictures out of reports, because drawing them takes most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)


def read_text(path):
    """Return the text of a page without its markup."""
    return html.unescape(re.sub("<[^>]*>", "", path.read_text(encoding="utf-8")))


def test_the_raw_forecast_is_scored_on_the_rows_of_every_fold():
    data = DATA.sample(frac=1, random_state=0)
    data = data.assign(obs=data.obs.mask(data.index % 7 == 0), other=data.ens_mean + 1)
    data.loc[data.index % 5 == 0, "other"] = np.nan
    result = bpp.compare({"emos": EMOS}, data, folds=2, repeats=2)
    for raw, column in (None, "ens_mean"), ("other", "other"):
        reference = compare_with_raw(result, raw)
        assert f"`{column}`" in reference.description
        crps = reference.comparison.table(intervals=False).crps["raw forecast"]
        assert_allclose(crps, (data[column] - data.obs).abs().mean())
    assert list(result.table().index) == ["emos"]
    assert not any(name.startswith("_") for name in result.keys)
    for raw in "typo", "obs", "station":
        with pytest.raises(bpp.SpecError, match="argument `raw`"):
            compare_with_raw(result, raw)


OBSERVED = np.linspace(1, 30, 50)
COLUMNS = pd.DataFrame(
    {
        "good": OBSERVED + 1,
        "worse": OBSERVED + 3,
        "kelvins": OBSERVED + 274.15,
        "fahrenheit": OBSERVED * 1.8 + 32,
        "root": np.sqrt(OBSERVED),
        "reversed": OBSERVED[::-1],
        "m1": OBSERVED - 2,
        "m2": OBSERVED + 2,
        "squared": (OBSERVED + 1) ** 2,
    }
)


@pytest.mark.parametrize(
    ("model", "column_units", "crps"),
    [
        (bpp.EMOS("y ~ worse + good"), {}, 1),
        (bpp.EMOS("sqrt(y) ~ sqrt(worse)"), {}, 3),
        (bpp.Adaptive(bpp.EMOS("y ~ spline(worse)")), {}, 3),
        (bpp.Auto("y", "worse"), {}, 3),
        (bpp.EMOS("y ~ ens_mean", members="m*"), {}, 1),
        (bpp.EMOS("sqrt(y) ~ ens_mean", members="good", member_power=0.5), {}, 1),
        (bpp.EMOS("y ~ ens_mean", members="squared", member_power=0.5), {}, 1),
        (bpp.EMOS("y ~ kelvins"), {"kelvins": "K"}, 1),
        (bpp.EMOS("y ~ kelvins + fahrenheit + root + reversed"), {}, None),
        (bpp.EMOS("y ~ good"), {"good": "m/s"}, None),
        (bpp.EMOS("sqrt(y) ~ good"), {}, None),
        (bpp.EMOS("y ~ 1 | good"), {}, None),
        (bpp.Auto("y", "kelvins"), {}, None),
    ],
)
def test_only_a_column_on_the_scale_of_the_observations_is_taken_as_raw(model, column_units, crps):
    found = find_raw_forecast(COLUMNS, OBSERVED, [model.to_spec()], None, "degC", column_units)
    if crps is None:
        assert found is None
    else:
        assert_allclose(found.forecast.crps(OBSERVED), crps)


def test_rows_are_matched_only_if_their_keys_identify_them():
    table = pd.concat([DATA[:2], DATA[:2].assign(lead_hours=48)], ignore_index=True)
    keys = table.loc[[3, 0], ["station", "valid_time", "lead_hours"]]
    assert match_input_rows(keys, table).positions.tolist() == [3, 0]
    assert match_input_rows(keys.drop(columns="lead_hours"), table) is None
    assert match_input_rows(keys, DATA[["station", "valid_time", "ens_mean"]]) is None


def test_nested_settings_are_indented_and_defaults_are_marked():
    models = [bpp.EMOS("obs ~ x", by=["station", "hour"]), bpp.Climatology()]
    rows = list(setting_rows(bpp.Combination(models, weights=[3, 1]).to_spec()))
    assert [row[:3] for row in rows if not row.is_default] == [
        (0, "model", "Combination"),
        (1, "weights", "3, 1"),
        (1, "models (1 of 2)", "EMOS"),
        (2, "formula", "obs ~ x"),
        (2, "by", "station, hour"),
        (2, "family", "normal"),
        (2, "method", "ml (maximum likelihood)"),
        (1, "models (2 of 2)", "Climatology"),
        (2, "response", "obs"),
    ]
    assert (2, "checks", "yes") in [row[:3] for row in rows if row.is_default]


def test_the_report_of_a_fit_shows_the_raw_forecast_and_escapes_its_name(tmp_path, skip_rendering):
    data = DATA.rename(columns={"ens_mean": "<b>"})
    fit = bpp.EMOS("obs ~ `<b>`", units="degC").fit(data)
    path = tmp_path / "fit.html"
    plots.fit_report(fit, path)
    raw_crps = (DATA.ens_mean - DATA.obs).abs().mean()
    gain = 1 - fit.predict(data).crps(data.obs).mean() / raw_crps
    text = read_text(path)
    assert f"CRPS of {raw_crps:.4g} °C, and that of the fit is {gain:.1%} lower" in text
    assert "The raw forecast is the column <b>" in text and '"kind"' not in text
    assert "<b>" not in path.read_text(encoding="utf-8")


def test_verify_finds_the_raw_forecast_in_the_data(tmp_path, monkeypatch, skip_rendering, capsys):
    monkeypatch.chdir(tmp_path)
    test = DATA[-40:]
    EMOS.fit(DATA[:-40]).predict(test).write("forecast.csv")
    DATA.assign(other=DATA.obs + 0.25)[::-1].to_csv("data.csv", index=False)
    command = ["verify", "forecast.csv", "data.csv", "--report", "report.html"]
    for flags, crps in ([], (test.ens_mean - test.obs).abs().mean()), (["--raw", "other"], 0.25):
        assert main([*command, *flags]) == 0
        text = read_text(tmp_path / "report.html")
        assert f"The raw forecast has a mean CRPS of {crps:.4g} °C" in text
        assert "obs ~ ens_mean" in text
    assert main([*command[:3], "--raw", "other"]) == 2
    assert "no report was requested" in capsys.readouterr().err


def test_effects_are_labelled_with_units_months_and_stations():
    formula = "obs ~ spline(ens_mean) + cyclic(valid_time) + random(station)"
    fit = bpp.EMOS(formula, units="degC", column_units={"ens_mean": "degC"}).fit(DATA)
    spline, season, stations = plots.effects(fit).axes
    assert spline.get_xlabel() == "ens_mean (°C)"
    assert spline.get_ylabel() == "Effect on the location (°C)"
    months = {label.get_text(): label.get_position()[0] for label in season.get_xticklabels()}
    assert_allclose([months["Jan"], months["Mar"], months["Nov"]], [1, 60, 305])
    assert {label.get_text() for label in stations.get_xticklabels()} == {"S01", "S02"}


def test_only_coefficients_on_the_scale_of_the_response_have_its_unit():
    fit = EMOS.fit(DATA)
    assert coefficient_label(fit, "intercept") == "Intercept of the location (°C)"
    assert coefficient_label(fit, "log_scale:intercept") == "Intercept of the log scale"
    transformed = bpp.EMOS("sqrt(obs) ~ ens_mean", units="degC").fit(DATA.assign(obs=DATA.obs + 40))
    assert coefficient_label(transformed, "intercept") == "Intercept of the location"
    assert plots.predictive_check(fit.posterior).axes[0].get_xlabel() == "obs (°C)"


def test_stations_are_named_and_a_notebook_can_show_the_figure():
    keys = pd.DataFrame({"station": ["Axams", "Hannover"]})
    result = bpp.verify.score(bpp.Forecast.from_members([[1], [5]], keys), [2, 2])
    figure = plots.by_station(result)
    (ax,) = figure.axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Axams", "Hannover"]
    assert_allclose(ax.collections[0].get_offsets(), [[1, 0], [3, 1]])
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_traces_show_each_chains_draws():
    data = bpp.simulate.temperature(days=100)
    fit = bpp.EMOS("obs ~ ens_mean", method="mcmc").fit(data)
    (ax,) = bpp.plots.traces(fit, "ens_mean").axes
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(drawn, fit.posterior["posterior"]["ens_mean"])
    with pytest.raises(bpp.SpecError, match="Did you mean `ens_mean`"):
        bpp.plots.traces(fit, "ens_meen")
    with pytest.raises(bpp.SpecError, match="no chains"):
        bpp.plots.traces(bpp.EMOS("obs ~ ens_mean").fit(data))


def test_the_ensemble_mean_can_be_scored_as_the_raw_forecast():
    data = bpp.simulate.temperature(days=100)
    forecast = bpp.RawEnsemble("obs", members="ens_mean").fit(data).predict(data)
    np.testing.assert_allclose(forecast.crps(data.obs), (data.ens_mean - data.obs).abs())
    with pytest.raises(bpp.SpecError, match="power of a mean"):
        bpp.RawEnsemble("obs", members="ens_mean", member_power=0.5).fit(data)
