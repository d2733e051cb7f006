"""Tests of the caution with which `Auto` treats short records and records of one season."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import bayespp as bpp
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.methods.auto.candidates import EFFORT_LEVELS, family_options, list_candidates
from bayespp.methods.auto.stacking import combination_method, shrunk_weights
from bayespp.methods.auto.table_profile import profile_table, share_of_year


def simulate(days, seed=0):
    """Return daily temperatures whose raw forecast `fc` has standard normal errors."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020-03-01", periods=days)
    fc = 10 + 2 * rng.normal(size=days)
    observed = fc + rng.normal(size=days)
    return pd.DataFrame({"valid_time": times, "lead_hours": 24, "fc": fc, "obs": observed})


def profile_and_candidates(table, response="obs", forecast="fc"):
    """Return Auto's summary of a table, and its candidates by name."""
    auto = bpp.Auto(response, forecast)
    profile = profile_table(auto, bpp.read(table))
    family = family_options(profile.response_profile)[0]
    candidates, _ = list_candidates(auto, profile, family, EFFORT_LEVELS[2])
    return profile, {candidate.name: candidate for candidate in candidates}


@pytest.mark.parametrize(
    ("convert", "expected"),
    [
        (lambda fc: fc + 1, {"raw forecast", "shifted forecast"}),
        (lambda fc: fc + 273, {"shifted forecast"}),
        (lambda fc: 1.8 * fc + 32, set()),
        (lambda fc: fc.to_numpy()[::-1], set()),
    ],
    ids=["biased", "kelvins", "fahrenheit", "useless"],
)
def test_the_slope_is_fixed_only_if_the_raw_forecast_is_on_the_right_scale(convert, expected):
    table = simulate(40)
    _, candidates = profile_and_candidates(table.assign(fc=convert(table.fc)))
    assert set(candidates) - {"climatology"} == expected


def test_twenty_days_are_nearly_enough_if_the_raw_forecast_is_good():
    """The forecast days are warmer than any in training, so an estimated slope does harm."""
    train = simulate(20, seed=3)
    test = simulate(220, seed=1)[20:]
    test = test.assign(fc=test.fc + 5, obs=test.obs + 5)
    fit = bpp.Auto("obs", "fc").fit(train)
    assert fit.spec["kind"] == "adaptive"
    assert fit.leaderboard.weight[["raw forecast", "shifted forecast"]].sum() > 0.7
    forecast = fit.predict(test)
    truth = bpp.Forecast.from_parameters("normal", test.fc, 1.0)
    assert forecast.crps(test.obs).mean() < 1.1 * truth.crps(test.obs).mean()
    assert np.mean(np.abs(forecast.pit(test.obs) - 0.5) < 0.45) == pytest.approx(0.9, abs=0.04)


def test_prior_weights_decide_between_equal_candidates_but_yield_to_evidence():
    y = np.random.default_rng(0).normal(size=30)
    forecasts = np.array([0, 0, 5])[:, None, None] + np.tile(ndtri(MIDPOINT_LEVELS), (30, 1))
    weights = shrunk_weights(forecasts, y, np.arange(30), prior_weights=np.array([3, 1, 10]))
    assert weights == pytest.approx([0.75, 0.25, 0], abs=0.03)


def test_a_ranking_counts_for_less_if_it_comes_from_one_changeable_season():
    """The second candidate is 10% worse on every day, and one week dominates the scores."""
    errors = np.where(np.arange(100) < 7, 30.0, 1.0)
    forecasts = np.stack([errors, errors + 0.1 * errors.mean()])[..., None].repeat(100, axis=-1)
    arguments = forecasts, np.zeros(100), np.arange(100)
    assert shrunk_weights(*arguments, year_covered=1.0).tolist() == [1, 0]
    assert shrunk_weights(*arguments, year_covered=0.25)[1] > 0.25
    assert share_of_year(simulate(91)) == pytest.approx(0.25, abs=0.025)


@pytest.mark.parametrize(
    ("days", "method", "prior"), [(200, "fast_mixture", 2), (800, "quantile", 1)]
)
def test_rain_from_part_of_a_year_is_protected_against_extrapolation(days, method, prior):
    data = bpp.simulate.rain(2, days)
    data["rain"] = (data.rain - data.rain.median()).clip(lower=0) ** 2
    profile, candidates = profile_and_candidates(data, "rain", "ens_mean")
    assert combination_method(profile) == method
    assert candidates["boosted model"].prior_weight == prior


def test_the_weather_of_a_single_year_is_not_mistaken_for_a_seasonal_cycle():
    """Six stations share their errors, which persist for days but have no annual cycle."""
    days = simulate(340)
    shared = np.convolve(np.random.default_rng(2).normal(size=343), np.full(4, 0.75), "valid")
    parts = [simulate(340, seed).assign(station=f"S{seed}") for seed in range(6)]
    table = pd.concat([part.assign(obs=part.obs + shared) for part in parts], ignore_index=True)
    _, candidates = profile_and_candidates(table)
    fit = candidates["EMOS with effects"].model.fit(table)
    assert fit.predict(days.assign(station="S0", fc=10.0)).mean().std() < 0.2
