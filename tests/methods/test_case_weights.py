"""Tests that positive case weights count as repeated rows in every built-in method."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.inference.case_weights import systematic_sample, weighted_quantile
from bayespp.inference.error_filter import (
    ErrorHistory,
    FilterParameters,
    ForecastSeries,
    predict_errors,
)
from bayespp.trees.sampling import repeat_by_weight

LEVELS = [0.1, 0.5, 0.9]
slow = pytest.mark.slow


def without_times(rows=200):
    """Simulate rows whose bias steps with z. They have no times, so they may be repeated."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, rows))
    y = x + 2 * (z > 0) + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": rng.integers(1, 4, rows)})


@pytest.mark.parametrize(
    "model",
    [
        bpp.Climatology("y"),
        bpp.EMOS("y ~ x | z"),
        bpp.Anomalies(bpp.EMOS("y ~ x")),
        bpp.Boosting("y ~ x", learner="linear", iterations=20, stop="none"),
        pytest.param(bpp.MOSTree("y ~ x", max_depth=1), marks=slow),
        pytest.param(
            bpp.MOSForest("y ~ x", trees=2, sample_fraction=1.0, aggregate="coefficients"),
            marks=slow,
        ),
    ],
    ids=lambda model: model.kind,
)
def test_whole_weights_equal_repeated_rows(model, tmp_path):
    data = without_times()
    repeated = model.fit(data.loc[data.index.repeat(data.w)].drop(columns="w"))
    replace(model, weights="w").fit(data).save(tmp_path / "weighted.bpp")
    weighted = bpp.load(tmp_path / "weighted.bpp")
    new = data[["x", "z"]]
    assert_allclose(
        weighted.predict(new).quantile(LEVELS), repeated.predict(new).quantile(LEVELS), atol=1e-4
    )


def test_each_group_of_emos_is_weighted_least_squares():
    data = without_times().assign(g=lambda table: table.index % 2, w=lambda table: table.w / 1.7)
    fit = bpp.EMOS("y ~ x", by="g", weights="w").fit(data)
    for group, rows in data.groupby("g"):
        slope, intercept = np.polyfit(rows.x, rows.y, 1, w=np.sqrt(rows.w))
        assert_allclose(fit.group(group).theta[:2], [intercept, slope], atol=1e-5)


def test_a_sliding_window_is_weighted_least_squares():
    data = bpp.simulate.temperature(days=41)
    train = data[:40].assign(w=np.random.default_rng(0).uniform(0.1, 3, 40))
    fit = bpp.SlidingWindow("obs ~ ens_mean", weights="w").fit(train)
    slope, intercept = np.polyfit(train.ens_mean, train.obs, 1, w=np.sqrt(train.w))
    assert_allclose(fit.coefficients(data[40:]).iloc[0, :2], [intercept, slope], atol=1e-3)


def two_populations(days=600):
    """Simulate errors with the mean 0 and the weight 1.9, mixed with the mean 6 and the weight 0.1.

    The weighted median error is Φ⁻¹(0.5 / 0.95) = 0.07, and the weighted mean is 0.3. Without the
    weights, both are near 3.
    """
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"valid_time": pd.date_range("2020", periods=days), "lead_hours": 24})
    is_faulty = rng.random(days) < 0.5
    x, z = rng.normal(size=(2, days))
    y = x + 6 * is_faulty + rng.normal(size=days)
    return data.assign(x=x, z=z, y=y, w=np.where(is_faulty, 0.1, 1.9))


@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        bpp.Climatology("y"),
        bpp.QuantileForest("y", trees=20),
        bpp.Adaptive(bpp.EMOS("y ~ x")),
        pytest.param(bpp.Boosting("y ~ x", iterations=60), marks=slow),
        pytest.param(bpp.DistributionalTree("y"), marks=slow),
        pytest.param(bpp.DistributionalForest("y", trees=20), marks=slow),
        pytest.param(bpp.SlidingWindow("y ~ x", scheme="regularized"), marks=slow),
        pytest.param(bpp.BoostedQuantiles("y", "x"), marks=slow),
        pytest.param(bpp.Network("y ~ x", networks=2), marks=slow),
        pytest.param(bpp.Auto("y", "x", effort=1), marks=slow),
    ],
    ids=lambda model: model.kind,
)
def test_fractional_weights_select_the_heavier_population(model):
    data = two_populations()
    fit = replace(model, weights="w").fit(data[:450])
    assert "w" not in fit.schema.predictors
    low, median, high = fit.predict(data[450:]).quantile([0.25, 0.5, 0.75]).T
    assert np.mean(median - data.x[450:]) == pytest.approx(0.2, abs=0.45)
    assert np.mean(high - low) < 2.8  # It is 6 for the unweighted mixture.


@pytest.mark.parametrize("is_rain", [False, pytest.param(True, marks=slow)])
def test_blend_learns_from_the_heavier_population(is_rain):
    rng = np.random.default_rng(0)
    runs = pd.date_range("2024", periods=45)
    data = pd.MultiIndex.from_product(
        [runs, range(3, 25, 3)], names=["init_time", "lead_hours"]
    ).to_frame(index=False)
    truth = rng.normal(2, 2, len(data))
    is_faulty = rng.random(len(data)) < 0.5
    data = data.assign(model="a", station="A", w=np.where(is_faulty, 0.05, 1.95))
    data = data.assign(forecast=truth + rng.normal(0, 0.5, len(data)), obs=truth + 6 * is_faulty)
    if is_rain:
        data[["forecast", "obs"]] = data[["forecast", "obs"]].clip(lower=0)
    forecast = bpp.Blend(days=40, trees=20, case_weights="w").fit(data).predict(data[-8:])
    low, median, high = forecast.quantile([0.25, 0.5, 0.75]).T
    assert np.mean(median - data.forecast[-8:]) == pytest.approx(0, abs=0.5)
    assert np.mean(high - low) < 2.5  # It is 6 for the unweighted mixture.


@pytest.mark.parametrize("how", ["quantile", "mixture"])
def test_a_combination_learns_its_weights_from_the_heavier_population(how):
    data = two_populations(200)
    data = data.assign(right=data.x, shifted=data.x + 6)
    models = [bpp.RawEnsemble("y", members=name) for name in ("right", "shifted")]
    fit = bpp.Combination(models, how=how, weights="learned", case_weights="w").fit(data)
    # For a quantile average, the best weight of `right` is the weighted median of this fraction.
    # For a mixture, it is the weighted mean.
    fraction = np.clip((data.shifted - data.y) / 6, 0, 1)
    if how == "mixture":
        expected = np.average(fraction, weights=data.w)
    else:
        expected = np.quantile(fraction, 0.5, weights=data.w, method="inverted_cdf")
    assert fit.weights[0] == pytest.approx(expected, abs=0.01)


def test_a_weight_divides_the_noise_variance_of_the_kalman_filter():
    def predicted_mean(weight):
        one = np.ones(1)
        history = ErrorHistory(day=0 * one, spread=one, low=one, high=one, weight=weight * one)
        series = ForecastSeries(history, issue_day=one, valid_day=0 * one, spread=one)
        return predict_errors(FilterParameters(0.0, 1.0, 60.0), [series])[0].mean[0]

    # These are the prior variance of each filter's transient, and the probability of the filter.
    transient = np.array([0.45, 0.02, 0.25, 0.75, 0.45])
    probability = np.array([0.6, 0.1, 0.15, 0.1, 0.05])
    for weight in 0.01, 1, 2, 7.5:
        gain = (0.05 + transient) / (0.05 + transient + (1 - transient) / weight)
        assert predicted_mean(weight) == pytest.approx(probability @ gain)


def test_rows_that_a_tree_omits_for_their_small_weight_are_not_out_of_bag():
    data = bpp.simulate.temperature(stations=2, days=40)
    data["w"] = np.where(data.station == "S01", 0.1, 1.9)
    model = bpp.QuantileForest("obs", trees=3, bootstrap=False, weights="w")
    with pytest.warns(bpp.DataWarning, match="never out of bag"):
        assert model.fit(data).out_of_bag().missing.all()


def test_a_sample_repeats_rows_in_proportion_to_their_weights():
    rng = np.random.default_rng(0)
    assert_array_equal(systematic_sample(np.array([2, 1, 3]), 6, 0.0), [0, 0, 1, 2, 2, 2])
    weights = np.array([0.3, 1.5, 2.2])
    draws = [repeat_by_weight(np.arange(3), weights, rng) for _ in range(2000)]
    assert_allclose(np.bincount(np.concatenate(draws)) / 2000, weights, atol=0.03)
    assert_array_equal(repeat_by_weight(np.arange(3), np.full(3, 1e-4), rng), [0, 1, 2])
    assert len(repeat_by_weight(np.arange(3), np.full(3, 1e9), rng)) == 30


@pytest.mark.parametrize("method", ["linear", "hazen", "weibull"])
def test_weighted_quantiles_agree_with_numpy(method):
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=2000), rng.integers(1, 5, 2000)
    nearly_equal = 1 + 1e-9 * counts
    expected = np.quantile(values[:9], LEVELS, method=method)
    assert_allclose(weighted_quantile(values[:9], LEVELS, nearly_equal[:9], method), expected, 1e-6)
    expected = np.quantile(np.repeat(values, counts), LEVELS, method=method)
    assert_allclose(weighted_quantile(values, LEVELS, counts, method), expected, atol=0.005)
