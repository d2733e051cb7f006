from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.methods.auto.candidates import EFFORTS, candidates_for, forms_for
from bayespp.methods.auto.survey import Survey
from bayespp.methods.auto.trials import Design
from bayespp.methods.auto.weighing import shrunk_weights
from bayespp.table.cases import observation_codes

LEVELS = [0.1, 0.5, 0.9]
SMALL = bpp.simulate.temperature(days=55)


def quick(response="obs", forecast="ens_mean", **fields):
    return bpp.Auto(response, forecast, effort=1, **fields)


def survey_of(table, response="obs", **fields):
    model = quick(response, **fields)
    return model, Survey.of(model, "ens_mean", bpp.read(table))


@cache
def on_stations():
    """Twelve stations with biases, of which training has ten."""
    data = bpp.simulate.temperature(stations=12, days=90)
    data["obs"] += np.random.default_rng(0).normal(0, 2, 12).repeat(90)
    train = data[(data.station <= "S10") & (data.valid_time < "2020-03-10")]
    return quick().fit(train), train, data[data.valid_time > "2020-03-10"]


def test_a_glob_makes_no_predictors_of_the_times():
    _, survey = survey_of(SMALL, predictors=["*"])
    assert survey.predictors == ["ens_sd"]


def test_it_beats_plain_emos_and_explains_itself():
    fit, train, test = on_stations()
    plain = bpp.EMOS("obs ~ ens_mean").fit(train).predict(test)
    assert fit.predict(test).crps(test.obs).mean() < 0.8 * plain.crps(test.obs).mean()
    board = fit.leaderboard
    assert board.index[-1] == "climatology" and board.crps["chosen"] < 0.8 * board.crps["EMOS"]
    assert board[["weight", "new_station_weight"]].sum().tolist() == pytest.approx([1, 1], abs=0.01)
    assert board.new_station_crps["EMOS with effects"] > 1.1 * board.crps["EMOS with effects"]
    assert all(note in fit.summary() for note in fit.decisions)


def test_its_spec_refits_the_same_model_and_an_update_keeps_it(monkeypatch):
    fit, train, test = on_stations()
    monkeypatch.delattr("bayespp.methods.auto.search.Search.run")
    chosen = bpp.from_spec(fit.spec)
    assert_array_equal(*(own.predict(test).quantile(LEVELS) for own in (fit, chosen.fit(train))))
    news, later = test[test.valid_time < "2020-03-20"], test[test.valid_time > "2020-03-20"]
    updated = fit.update(news)
    assert updated.rows == fit.rows + len(news) and updated.spec == fit.spec
    fresh = chosen.fit(pd.concat([train, news]))
    assert_allclose(*(own.predict(later).quantile(LEVELS) for own in (updated, fresh)))


@pytest.mark.parametrize("times", [[], ["valid_time"]])
def test_a_table_without_runs_can_be_updated(times):
    data = SMALL[["obs", "ens_mean", *times]]
    assert quick().fit(data[:30]).update(data[30:]).rows == len(data)


def test_trials_are_on_later_days_and_hidden_stations_and_share_no_observation():
    leads = [bpp.simulate.temperature(20, 60, lead_hours=lead) for lead in (24, 48)]
    design = Design.of(survey_of(pd.concat(leads, ignore_index=True))[1], EFFORTS[2])
    table = design.table
    observations = observation_codes(table, "obs")
    assert len(design.folds) == 3 and len(set(design.tested)) == len(design.tested)
    for train, test in design.folds:
        assert table.valid_time[train].max() < table.valid_time[test].min()
        assert not set(observations[train]) & set(observations[test])
        assert_array_equal(design.is_new[test], ~table.station[test].isin(table.station[train]))
    assert design.is_new[design.tested].mean() == pytest.approx(0.2)


def test_the_candidates_follow_the_table():
    model, rain = survey_of(bpp.simulate.rain(2, 400).assign(rain=lambda t: t.rain**2), "rain")
    assert rain.variable.lower == 0 and rain.has_season and rain.can_filter
    assert "censored_logistic of the square root" in map(str, forms_for(rain.variable))
    found, _ = candidates_for(model, rain, forms_for(rain.variable)[0], EFFORTS[2])
    assert {"EMOS a station", "network", "quantile forest"} < {own.name for own in found}
    model, short = survey_of(SMALL.drop(columns=["init_time", "lead_hours"]))
    assert not (short.variable.is_bounded or short.has_season or short.can_filter)
    found, reasons = candidates_for(model, short, forms_for(short.variable)[0], EFFORTS[2])
    assert len(found) == 3 and "Not tried with under 200 observations: network." in reasons


def test_weights_are_trusted_as_far_as_the_record_is_long():
    """The second model is far worse alone, but its errors cancel some of the first's."""
    y, first, second = np.random.default_rng(0).normal(size=(3, 4000))
    errors = [first, 1.5 * second, 30 + first]
    quantiles = np.stack([(y + own)[:, None] + 0.8 * ndtri(MIDPOINT_LEVELS) for own in errors])
    long, short = (shrunk_weights(quantiles, y, np.arange(4000) // rows) for rows in (1, 400))
    assert long == pytest.approx([0.73, 0.27, 0], abs=0.04)  # the best are 0.69 and 0.31
    assert short.tolist() == [1, 0, 0]


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_leak_is_left_out_and_named(noise):
    data = SMALL
    copy = 1.8 * data.obs + np.random.default_rng(0).normal(32, noise, len(data))
    with pytest.warns(bpp.DataWarning) as caught:
        fit = quick().fit(data.assign(fahrenheit=copy))
    assert [("Auto left out `fahrenheit`" in str(own.message)) for own in caught] == [True]
    assert any("fahrenheit" in note for note in fit.decisions)
    later = bpp.simulate.temperature(days=90)[81:]
    assert_allclose(fit.predict(later).mean(), quick().fit(data).predict(later).mean())


@pytest.mark.parametrize("least_rows", [0, 55])
def test_it_survives_a_candidate_that_fails_in_its_trial_or_at_the_end(least_rows, monkeypatch):
    fit_table = bpp.EMOS.fit_table

    def fragile(model, table, context):
        if "|" in model.formula and len(table) >= least_rows:
            raise FloatingPointError("overflow")
        return fit_table(model, table, context)

    monkeypatch.setattr(bpp.EMOS, "fit_table", fragile)
    with pytest.warns(bpp.DataWarning, match="without its candidate `EMOS (with effects|on all)`"):
        fit = quick().fit(SMALL)
    assert fit.leaderboard.failure["EMOS with effects"] == "FloatingPointError: overflow"
    assert "|" not in str(fit.spec)


def test_it_finds_the_forecast_but_not_in_noise():
    assert any("`ens_mean` follows" in note for note in quick(forecast=None).fit(SMALL).decisions)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 30))).add_prefix("x")
    assert any("No column" in note for note in quick("x0", None).fit(noise).decisions)


@pytest.mark.parametrize("code", [9999.0, -999.0])
def test_a_wild_value_is_named_and_does_no_harm(code):
    filler = SMALL.assign(ens_mean=SMALL.ens_mean.mask(SMALL.index == 5, code))
    with pytest.warns(bpp.DataWarning) as caught:
        fit = quick().fit(filler)
    assert any(str(own.message).startswith("1 row: Auto took the wild") for own in caught)
    assert fit.leaderboard.equals(quick().fit(SMALL.drop(index=5)).leaderboard)
    assert fit.schema.ranges["ens_mean"] == (SMALL.ens_mean.min(), SMALL.ens_mean.max())


def test_a_rare_gap_does_not_cost_a_regression_its_predictor():
    gaps = {"rare": SMALL.ens_sd.mask(SMALL.index < 1), "often": SMALL.ens_sd.mask(SMALL.index < 9)}
    assert survey_of(SMALL.assign(**gaps))[1].complete_numbers == ["ens_sd", "rare"]


def test_few_wet_days_get_a_mixture_that_cannot_run_wild():
    data = bpp.simulate.rain(days=40)
    fit = quick("rain").fit(data.assign(rain=(data.rain - 3).clip(lower=0)))
    assert fit.spec["how"] == "mixture" and fit.leaderboard.weight["climatology"] > 0.25
    assert fit.predict(data[:1].assign(ens_mean=60.0)).cdf(10.0)[0] > 0.25


def test_doubts_are_spoken():
    near_copy = SMALL.obs + np.random.default_rng(0).normal(0, 0.03, len(SMALL))
    with pytest.warns(bpp.DataWarning, match="almost exactly"):
        Survey.of(quick(forecast=None), None, bpp.read(SMALL.assign(copy=near_copy)))
    with pytest.warns(bpp.DataWarning, match="exactly 5, and none is beyond.*`upper`"):
        survey_of(bpp.simulate.temperature(days=200).assign(obs=lambda t: t.obs.clip(upper=5)))


def test_too_few_rows_and_wrong_fields():
    with pytest.raises(bpp.DataError, match="5 observations of `obs` can be used"):
        quick().fit(SMALL[:5])
    with pytest.raises(bpp.SpecError, match="`effort` of Auto must be a whole number"):
        bpp.Auto("obs", effort=4)
    with pytest.raises(bpp.DataError, match="outside its bounds"):
        quick(lower=100).fit(SMALL)


def test_the_command_goes_from_a_file_to_a_model_a_spec_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"valid_time": "date", "obs": "<b>t</b> (°C)", "ens_mean": "raw forecast"}
    SMALL.drop(columns="init_time").rename(columns=names).to_csv("my.csv", index=False)
    columns = [
        "--response",
        names["obs"],
        "--forecast",
        "raw forecast",
        "--role",
        "valid_time=date",
    ]
    outputs = ["-o", "auto.bpp", "--spec", "chosen.toml", "--report", "report.html"]
    assert main(["auto", "my.csv", *columns, *outputs]) == 0
    assert main(["fit", "chosen.toml", "my.csv", "-o", "again.bpp"]) == 0
    later = bpp.simulate.temperature(days=70)[60:].rename(columns=names)
    means = [bpp.load(name).predict(later).mean() for name in ("auto.bpp", "again.bpp")]
    assert_array_equal(*means)
    page = Path("report.html").read_text()
    assert "Leaderboard" in page and "&lt;b&gt;t" in page and "<b>" not in page
    assert main(["auto", "my.csv", *columns, "-o", "same", "--spec", "same"]) == 2


@pytest.mark.slow
def test_a_cluster_runs_the_trials_and_chooses_the_same():
    with connect_to_cluster(1, None) as client:
        shared = quick().fit(SMALL, client=client)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 20
    pd.testing.assert_frame_equal(shared.leaderboard, quick().fit(SMALL).leaderboard)
