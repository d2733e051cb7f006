"""Test the scores, the calibration diagnostics, the significance tests and the comparisons."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats
from sklearn.isotonic import IsotonicRegression

import bayespp as bpp
from bayespp import Forecast, verify
from bayespp.table.folds import assign_folds
from bayespp.verify import calibration
from bayespp.verify.significance import POSITION_COLUMN, identify_observations

RNG = np.random.default_rng(0)
RAIN = Forecast.from_parameters("censored_normal", RNG.normal(size=20_000), 1.0)
OBSERVED_RAIN = RAIN.sample(1, seed=1)[:, 0]


def test_the_crps_is_the_integral_of_the_other_scores():
    forecast, y = Forecast.from_parameters("logistic", 1.0, 0.7), 2.0
    brier = integrate.quad(lambda t: verify.brier_score(forecast, y, t)[0], 0.5, 30, points=[y])[0]
    assert verify.threshold_weighted_crps(forecast, y, 0.5)[0] == pytest.approx(brier)
    pinball = integrate.quad(
        lambda p: 2 * verify.quantile_score(forecast, y, p)[0], 0, 1, points=[forecast.cdf(y)[0]]
    )[0]
    assert forecast.crps(y)[0] == pytest.approx(pinball)
    low, high = forecast.quantile([0.25, 0.75])[0]
    assert verify.interval_score(forecast, y, 0.5)[0] == pytest.approx(high - low + 4 * (y - high))


def test_a_calibrated_rain_forecast_looks_calibrated():
    assert_allclose(verify.pit_histogram(RAIN, OBSERVED_RAIN), 0.1, atol=0.01)
    assert_allclose(verify.rank_histogram(RAIN.sample(4, seed=2), OBSERVED_RAIN), 0.2, atol=0.012)
    assert stats.kstest(verify.quantile_residuals(RAIN, OBSERVED_RAIN), "norm").pvalue > 1e-3
    assert verify.coverage(RAIN, OBSERVED_RAIN, 0.5).mean() == pytest.approx(0.5, abs=0.01)
    table = verify.reliability(RAIN, OBSERVED_RAIN, 0.0)
    assert_allclose(table.observed, table.forecast, atol=0.03)
    assert verify.pit_histogram(RAIN, 2 * OBSERVED_RAIN)[-1] > 0.2


@pytest.mark.parametrize("digits", [1, 9])
def test_the_reliability_curve_is_the_isotonic_regression(digits):
    rng = np.random.default_rng(0)
    probabilities = rng.random(300).round(digits)
    happened = rng.random(300) < probabilities**2
    jittered = probabilities + rng.choice([0, 1e-16], 300)
    points = calibration.reliability_curve(jittered, happened, np.arange(300)).points
    assert_allclose(points.index, np.unique(probabilities))
    assert_allclose(
        points.frequency, IsotonicRegression().fit(probabilities, happened).predict(points.index)
    )


@pytest.mark.parametrize("leads", [1, 5])
def test_the_band_holds_a_calibrated_curve_nine_times_in_ten(leads):
    rng = np.random.default_rng(0)
    probabilities = rng.uniform(0.1, 0.9, 400)
    observation = np.tile(np.arange(400), leads)
    band = calibration.reliability_curve(
        probabilities[observation], observation < 0, observation
    ).band

    def fraction_inside(true_probabilities):
        regression = IsotonicRegression(out_of_bounds="clip")
        outcomes = rng.random((60, 400)) < true_probabilities
        curves = np.array(
            [regression.fit(probabilities, draw).predict(band.index) for draw in outcomes]
        )
        return np.mean((band.low.to_numpy() <= curves) & (curves <= band.high.to_numpy()))

    assert fraction_inside(probabilities) == pytest.approx(0.9, abs=0.03)
    assert fraction_inside(probabilities**2) < 0.3


def test_pooling_many_probabilities_hardly_moves_the_band(monkeypatch):
    probabilities = np.random.default_rng(0).uniform(0.3, 0.7, 20_000)
    rows = probabilities, probabilities > 0.5, np.arange(20_000)
    monkeypatch.setattr(calibration, "_MAX_SIMULATIONS", 99)
    exact = calibration.reliability_curve(*rows).band
    monkeypatch.setattr(calibration, "_MAX_POOLS", 1000)
    moved = (calibration.reliability_curve(*rows).band - exact).abs().to_numpy()
    assert moved.mean() < 0.001
    assert moved.max() < 0.02


def test_leads_and_repeats_share_their_observation():
    runs = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02", "2020-01-02"])
    timed = pd.DataFrame({"init_time": runs, "lead_hours": [48, 24, 24, 48]})
    repeated = pd.DataFrame({POSITION_COLUMN: [0, 0, 0, 1]})
    for keys in timed, repeated:
        codes = identify_observations(keys.assign(station=list("aaba")), np.zeros(4))
        assert pd.factorize(codes)[0].tolist() == [0, 0, 1, 2]


def test_energy_score_of_one_row_is_the_crps():
    members = RNG.normal(size=(1, 20))
    assert verify.energy_score(members, [0.3]) == pytest.approx(
        Forecast.from_members(members).crps(0.3)[0]
    )


@pytest.mark.slow
def test_tests_and_intervals_hold_their_level_under_autocorrelation():
    rejected, missed = [], []
    keys = pd.DataFrame({"valid_time": pd.date_range("2020", periods=500)})
    for seed in range(150):
        errors = 10 + signal.lfilter(
            [1], [1, -0.5], np.random.default_rng(seed).normal(size=(2, 500))
        )
        forecasts = {
            name: Forecast.from_members(series[:, None], keys)
            for name, series in zip("ab", errors, strict=True)
        }
        row = verify.score(forecasts, 0.0).table().loc["b"]
        rejected.append(row.p_value < 0.05)
        missed.append(not row.skill_low < 0 < row.skill_high)
    assert 0.01 < np.mean(rejected) < 0.11 and 0.01 < np.mean(missed) < 0.13
    a, b = RNG.normal(size=(2, 50))
    assert verify.diebold_mariano(a, b, lags=0) == pytest.approx(tuple(stats.ttest_rel(a, b)))


def test_methods_share_their_rows_and_the_rest_are_counted():
    with pytest.warns(bpp.DataWarning):
        gappy = Forecast.from_members([[1.0], [np.nan], [1.0], [1.0]])
    full = Forecast.from_members([[2.0], [100.0], [2.0], [4.0]])
    result = verify.score(
        {"full": full, "gappy": gappy}, [0, 0, np.nan, 0], groups=pd.DataFrame({"g": list("aabb")})
    )
    assert result.table().crps.to_dict() == {"gappy": 1, "full": 3}
    assert result.reasons_left_out == {"no observation": 1, "no forecast from gappy": 1}
    assert result.table("g").skill.xs("gappy", level="method").to_dict() == {"a": 0.5, "b": 0.75}
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["rows_left_out"] == 2


def test_folds_keep_blocks_whole():
    table = pd.DataFrame({"year": np.repeat(np.arange(1985, 2013), 3)})
    assert (assign_folds(table, 7, "year") == (table.year - 1985) % 7).all()
    shuffled = table.assign(fold=assign_folds(table, 7, "year", RNG))
    assert shuffled.groupby("year").fold.nunique().max() == 1 and set(
        shuffled.fold.value_counts()
    ) == {12}


def test_compare_is_out_of_sample():
    data = bpp.simulate.temperature(days=730).assign(month=lambda d: d.valid_time.dt.month)
    models = {
        "overfitted": bpp.QuantileForest("obs", trees=1, min_leaf=1, bootstrap=False),
        "emos": bpp.EMOS("obs ~ ens_mean"),
    }
    table = bpp.compare(models, data, block="month", folds=3, repeats=2).table()
    assert table.skill["overfitted"] < -0.3 and table.rows["emos"] == 2 * len(data)
    is_test = data.valid_time >= "2021-06"
    by_hand = (
        models["emos"].fit(data[~is_test]).predict(data[is_test]).crps(data.obs[is_test]).mean()
    )
    assert bpp.compare(models, data, holdout="valid_time >= 2021-06").table().crps[
        "emos"
    ] == pytest.approx(by_hand)
    with pytest.raises(bpp.SpecError, match="both training and test rows"):
        bpp.compare(models, data, holdout="month > 12")


def test_thresholds_are_converted_though_the_first_forecast_has_no_units():
    bare = bpp.Forecast.from_members([[272.0, 275.0]])
    in_kelvins = bare._with(provenance={"units": "K"})
    frost = pd.Series([0.0])
    frost.attrs["units"] = "degC"
    result = verify.score({"bare": bare, "kelvins": in_kelvins}, [274.0], thresholds=frost)
    assert_allclose(result.thresholds, [273.15])
