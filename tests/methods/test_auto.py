"""Tests of `Auto`: its profile of a table, its candidates, their validation and their weights."""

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
from bayespp.methods.auto.candidates import EFFORT_LEVELS, family_options, list_candidates
from bayespp.methods.auto.stacking import shrunk_weights
from bayespp.methods.auto.table_profile import profile_table
from bayespp.methods.auto.validation import plan_validation
from bayespp.table.independence import observation_codes

LEVELS = [0.1, 0.5, 0.9]
SMALL_TABLE = bpp.simulate.temperature(days=55)


def low_effort_auto(response="obs", forecast="ens_mean", **fields):
    """Return an Auto model that tries only the fast candidates."""
    return bpp.Auto(response, forecast, effort=1, **fields)


def profile_of(table, response="obs", **fields):
    """Return the summary of a table that Auto uses to decide on its candidates."""
    return profile_table(low_effort_auto(response, **fields), bpp.read(table))


@cache
def fit_to_biased_stations():
    """Return a fit to ten biased stations, its training rows, and later rows of twelve stations."""
    data = bpp.simulate.temperature(stations=12, days=90)
    data["obs"] += np.random.default_rng(0).normal(0, 2, 12).repeat(90)
    train = data[(data.station <= "S10") & (data.valid_time < "2020-03-10")]
    return low_effort_auto().fit(train), train, data[data.valid_time > "2020-03-10"]


def test_a_glob_does_not_make_time_columns_predictors():
    assert profile_of(SMALL_TABLE, predictors=["*"]).predictors == ["ens_sd"]


def test_auto_beats_basic_emos_and_explains_its_choice():
    fit, train, test = fit_to_biased_stations()
    emos = bpp.EMOS("obs ~ ens_mean").fit(train).predict(test)
    assert fit.predict(test).crps(test.obs).mean() < 0.8 * emos.crps(test.obs).mean()
    leaderboard = fit.leaderboard
    assert leaderboard.index[-1] == "climatology"
    assert leaderboard.crps["chosen"] < 0.8 * leaderboard.crps["EMOS"]
    for column, baseline in ("skill", "reference climatology"), ("skill_over_emos", "EMOS"):
        assert_allclose(leaderboard[column], 1 - leaderboard.crps / leaderboard.crps[baseline])
    assert leaderboard.skill["climatology"] < -0.1  # The stations differ, and spring is coming.
    total_weights = leaderboard[["weight", "new_station_weight"]].sum().tolist()
    assert total_weights == pytest.approx([1, 1], abs=0.01)
    with_effects = leaderboard.loc["EMOS with effects"]
    assert with_effects.new_station_crps > 1.1 * with_effects.crps
    assert all(decision in fit.summary() for decision in fit.decisions)


def test_the_default_effort_tries_networks_and_forests_and_approaches_a_nonlinear_truth():
    """The slope of the simulated rain depends on the wind, and its scale on `cape`."""
    data = bpp.simulate.rain(days=3500, noise_columns=0)
    # The quantile network needs 400 observations. From 500, there are three splits instead of five.
    train, test = data[:500], data[500:]
    location = -1 + test.ens_mean * np.where(test.wind_south > 0, 1.3, 0.6)
    scale = np.exp(0.4 * np.tanh(test.cape))
    truth = bpp.Forecast.from_parameters("censored_normal", location, scale)

    fit = bpp.Auto("rain", "ens_mean").fit(train)
    leaderboard = fit.leaderboard
    added = ["network", "quantile network", "MOS forest", "quantile forest"]
    assert leaderboard.failure.eq("").all()
    assert (leaderboard.crps[added] < leaderboard.crps["climatology"]).all()
    assert leaderboard.weight[added].sum() > 0.5

    forecast = fit.predict(test)
    emos = bpp.EMOS("rain ~ ens_mean", family="censored_normal").fit(train).predict(test)
    crps = forecast.crps(test.rain).mean()
    assert crps < 1.1 * truth.crps(test.rain).mean()
    assert crps < 0.8 * emos.crps(test.rain).mean()

    # The probability integral transform (PIT) is randomized on dry days, so that the coverage of
    # a calibrated forecast equals the nominal level despite the point mass at 0.
    auto_pit, true_pit, emos_pit = (item.pit(test.rain) for item in (forecast, truth, emos))
    auto_coverage, true_coverage = (
        np.mean(np.abs(pit - 0.5) < 0.4) for pit in (auto_pit, true_pit)
    )
    assert auto_coverage == pytest.approx(true_coverage, abs=0.04)
    # EMOS has one slope, so its quantiles are too low in southerly wind and too high otherwise.
    for rows in (test.wind_south > 0).to_numpy(), (test.wind_south <= 0).to_numpy():
        auto_coverage, true_coverage, emos_coverage = (
            np.mean(pit[rows, None] < LEVELS, axis=0) for pit in (auto_pit, true_pit, emos_pit)
        )
        auto_error = np.abs(auto_coverage - true_coverage).max()
        assert auto_error < 0.08
        assert auto_error < 0.5 * np.abs(emos_coverage - true_coverage).max()


def test_the_spec_refits_the_same_model_and_an_update_does_not_search_again(monkeypatch):
    fit, train, test = fit_to_biased_stations()
    monkeypatch.delattr("bayespp.methods.auto.auto.validate_candidates")
    chosen = bpp.from_spec(fit.spec)
    assert_array_equal(
        fit.predict(test).quantile(LEVELS), chosen.fit(train).predict(test).quantile(LEVELS)
    )
    new_rows, later = test[test.valid_time < "2020-03-20"], test[test.valid_time > "2020-03-20"]
    updated = fit.update(new_rows)
    assert updated.rows == fit.rows + len(new_rows)
    assert updated.spec == fit.spec
    refitted = chosen.fit(pd.concat([train, new_rows]))
    assert_allclose(
        updated.predict(later).quantile(LEVELS), refitted.predict(later).quantile(LEVELS)
    )


@pytest.mark.parametrize("time_columns", [[], ["valid_time"]])
def test_a_table_without_run_times_can_be_updated(time_columns):
    data = SMALL_TABLE[["obs", "ens_mean", *time_columns]]
    assert low_effort_auto().fit(data[:30]).update(data[30:]).rows == len(data)


def test_validation_uses_later_days_and_withheld_stations_and_no_training_observation():
    leads = [bpp.simulate.temperature(20, 60, lead_hours=lead) for lead in (24, 48)]
    plan = plan_validation(profile_of(pd.concat(leads, ignore_index=True)), EFFORT_LEVELS[2])
    table = plan.table
    observations = observation_codes(table, "obs")
    assert len(plan.splits) == 3
    assert len(set(plan.validation_rows)) == len(plan.validation_rows)
    for train, test in plan.splits:
        assert table.valid_time[train].max() < table.valid_time[test].min()
        assert not set(observations[train]) & set(observations[test])
        is_known_station = table.station[test].isin(table.station[train])
        assert_array_equal(plan.is_new_station[test], ~is_known_station)
    assert plan.is_new_station[plan.validation_rows].mean() == pytest.approx(0.2)


def test_a_long_record_of_skewed_rain_gets_many_candidates():
    data = bpp.simulate.rain(2, 400)
    profile = profile_of(data.assign(rain=data.rain**2), "rain")
    assert profile.response_profile.lower == 0
    assert profile.has_season and profile.allows_adaptive_filter
    families = family_options(profile.response_profile)
    assert "censored_logistic on the square-root scale" in map(str, families)
    candidates, _ = list_candidates(low_effort_auto("rain"), profile, families[0], EFFORT_LEVELS[2])
    names = {candidate.name for candidate in candidates}
    assert {"EMOS a station", "network", "quantile forest"} < names


def test_a_short_record_of_temperature_gets_few_candidates():
    profile = profile_of(SMALL_TABLE.drop(columns=["init_time", "lead_hours"]))
    assert not profile.response_profile.is_bounded
    assert not profile.has_season and not profile.allows_adaptive_filter
    family = family_options(profile.response_profile)[0]
    candidates, explanations = list_candidates(low_effort_auto(), profile, family, EFFORT_LEVELS[2])
    names = {candidate.name for candidate in candidates}
    assert len(names - {"raw forecast", "shifted forecast"}) == 3
    assert (
        "The following methods were not tried, because there are fewer than 200 observations: "
        "network."
    ) in explanations


def test_weights_are_shrunk_less_when_the_record_is_longer():
    """The second model is far worse alone, but its errors partly cancel those of the first."""
    y, first, second = np.random.default_rng(0).normal(size=(3, 4000))
    errors = [first, 1.5 * second, 30 + first]
    offsets = 0.8 * ndtri(MIDPOINT_LEVELS)
    quantiles = np.stack([(y + error)[:, None] + offsets for error in errors])
    from_4000_days = shrunk_weights(quantiles, y, days=np.arange(4000))
    from_10_days = shrunk_weights(quantiles, y, days=np.arange(4000) // 400)
    # Without shrinkage, the optimal weights are 0.69, 0.31 and 0.
    assert from_4000_days == pytest.approx([0.73, 0.27, 0], abs=0.04)
    assert from_10_days.tolist() == [1, 0, 0]


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_leaking_predictor_is_left_out_and_reported(noise):
    fahrenheit = 1.8 * SMALL_TABLE.obs + np.random.default_rng(0).normal(32, noise, 55)
    with pytest.warns(bpp.DataWarning, match="Auto left out `fahrenheit`") as caught:
        fit = low_effort_auto().fit(SMALL_TABLE.assign(fahrenheit=fahrenheit))
    assert [(item.message.code, item.message.columns) for item in caught] == [
        ("leak_excluded", ("fahrenheit",))
    ]
    assert any("fahrenheit" in decision for decision in fit.decisions)
    later = bpp.simulate.temperature(days=90)[81:]
    without_leak = low_effort_auto().fit(SMALL_TABLE)
    assert_allclose(fit.predict(later).mean(), without_leak.predict(later).mean())


@pytest.mark.parametrize("min_rows", [0, 55], ids=["in validation", "in the final fit"])
def test_a_candidate_that_fails_is_dropped(min_rows, monkeypatch):
    fit_table = bpp.EMOS.fit_table

    def fail_with_scale_terms(model, table, context):
        if "|" in model.formula and len(table) >= min_rows:
            raise FloatingPointError("overflow")
        return fit_table(model, table, context)

    monkeypatch.setattr(bpp.EMOS, "fit_table", fail_with_scale_terms)
    with pytest.warns(bpp.DataWarning, match="without its candidate `EMOS (with effects|on all)`"):
        fit = low_effort_auto().fit(SMALL_TABLE)
    assert fit.leaderboard.failure["EMOS with effects"] == "FloatingPointError: overflow"
    assert "|" not in str(fit.spec)


def test_the_raw_forecast_is_found_but_noise_is_not_mistaken_for_one():
    decisions = low_effort_auto(forecast=None).fit(SMALL_TABLE).decisions
    assert any("`ens_mean` follows" in decision for decision in decisions)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 30))).add_prefix("x")
    decisions = low_effort_auto("x0", None).fit(noise).decisions
    assert any("No column" in decision for decision in decisions)


@pytest.mark.parametrize("missing_code", [9999.0, -999.0])
def test_an_implausible_predictor_is_reported_and_treated_as_missing(missing_code):
    ens_mean = SMALL_TABLE.ens_mean
    with pytest.warns(bpp.DataWarning) as caught:
        fit = low_effort_auto().fit(
            SMALL_TABLE.assign(ens_mean=ens_mean.mask(ens_mean.index == 5, missing_code))
        )
    expected = "1 row: Auto treated implausible values of `ens_mean` as missing."
    assert any(str(item.message).startswith(expected) for item in caught)
    assert fit.leaderboard.equals(low_effort_auto().fit(SMALL_TABLE.drop(index=5)).leaderboard)
    assert fit.schema.ranges["ens_mean"] == (ens_mean.min(), ens_mean.max())


def test_a_regression_keeps_a_predictor_that_is_rarely_missing():
    ens_sd = SMALL_TABLE.ens_sd
    table = SMALL_TABLE.assign(
        rarely_missing=ens_sd.mask(ens_sd.index < 1), often_missing=ens_sd.mask(ens_sd.index < 9)
    )
    assert profile_of(table).regression_predictors == ["ens_sd", "rarely_missing"]


def test_with_few_wet_days_a_mixture_with_climatology_limits_extrapolation():
    data = bpp.simulate.rain(days=40)
    fit = low_effort_auto("rain").fit(data.assign(rain=(data.rain - 3).clip(lower=0)))
    assert fit.spec["how"] == "mixture"
    assert fit.leaderboard.weight["climatology"] > 0.25
    with pytest.warns(bpp.DataWarning, match="far beyond its training range"):
        assert fit.predict(data[:1].assign(ens_mean=60.0)).cdf(10.0)[0] > 0.25


def test_a_guessed_raw_forecast_that_is_too_accurate_gives_a_warning():
    near_copy = SMALL_TABLE.obs + np.random.default_rng(0).normal(0, 0.03, len(SMALL_TABLE))
    with pytest.warns(bpp.DataWarning, match="almost exactly"):
        profile_of(SMALL_TABLE.assign(copy=near_copy), forecast=None)


def test_an_undeclared_bound_gives_a_warning():
    data = bpp.simulate.temperature(days=200)
    with pytest.warns(bpp.DataWarning, match="exactly 5, and none is above it.*`upper`"):
        profile_of(data.assign(obs=data.obs.clip(upper=5)))


def test_too_few_rows_and_invalid_arguments_are_errors():
    with pytest.raises(bpp.DataError, match="5 observations of `obs` can be used"):
        low_effort_auto().fit(SMALL_TABLE[:5])
    with pytest.raises(bpp.SpecError, match="`effort` of Auto must be a whole number"):
        bpp.Auto("obs", effort=4)
    with pytest.raises(bpp.DataError, match="outside its bounds"):
        low_effort_auto(lower=100).fit(SMALL_TABLE)


def test_the_auto_command_writes_a_model_a_spec_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"valid_time": "date", "obs": "<b>t</b> (°C)", "ens_mean": "raw forecast"}
    SMALL_TABLE.drop(columns="init_time").rename(columns=names).to_csv("my.csv", index=False)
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
def test_a_cluster_runs_the_trials_and_gives_the_same_leaderboard():
    with connect_to_cluster(1, None) as client:
        on_cluster = low_effort_auto().fit(SMALL_TABLE, client=client)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 20
    local = low_effort_auto().fit(SMALL_TABLE)
    pd.testing.assert_frame_equal(on_cluster.leaderboard, local.leaderboard)
