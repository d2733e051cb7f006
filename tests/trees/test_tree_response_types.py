"""Tests of trees and forests for classes, counts and directions.

In the simulations, the distribution of the response `y` depends only on whether `z` is positive.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

import bayespp as bpp

TYPES = ["binary", "ordinal", "categorical", "count", "circular"]
# The labels are not the positions 0, 1 and 2, so that confusing the two would be noticed.
LABELS = {"binary": ["dry", "wet"], "ordinal": [1, 4, 8], "categorical": [10, 20, 30]}
NEW_ROWS = pd.DataFrame({"z": [-0.5, 0.5], "noise": 0.0, "sky": "a"})
# The probability of each class, count or compass sector in the two `NEW_ROWS`. The middle class has
# the same mean position as the two outer ones, so a split on the positions would miss the change.
SECTOR_EDGES = np.radians(np.arange(-22.5, 360, 45))
TRUTH = {
    "binary": np.array([[0.9, 0.1], [0.3, 0.7]]),
    "ordinal": np.array([[0.1, 0.8, 0.1], [0.45, 0.1, 0.45]]),
    "categorical": np.array([[0.1, 0.8, 0.1], [0.45, 0.1, 0.45]]),
    "count": stats.nbinom.pmf(np.arange(60), 4, 4 / (4 + np.array([[0.5], [6.0]]))),
    "circular": np.diff(stats.vonmises.cdf(SECTOR_EDGES, 4, np.array([[0.0], [2.0]]))),
}


def simulate(response_type, rows=1200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.uniform(-1, 1, rows), "noise": rng.normal(size=rows)})
    data["sky"] = rng.choice(list("abcd"), rows)
    regime = (data.z > 0).to_numpy(int)
    if response_type == "circular":
        return data.assign(y=np.degrees(rng.vonmises(2.0 * regime, 4)) % 360)
    drawn = draw_positions(TRUTH[response_type][regime], rng)
    return data.assign(y=np.take(LABELS.get(response_type, range(61)), drawn))


def draw_positions(probabilities, rng):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)).sum(axis=1)


def make_forest(model_class, response_type, **options):
    options = {"trees": 20, "min_leaf": 100, "mtry": 3, "column_types": {"z": "number"}} | options
    return model_class("y", response_type=response_type, **options)


@cache
def fit_forest(model_class, response_type):
    return make_forest(model_class, response_type).fit(simulate(response_type))


def probabilities(fit, rows=NEW_ROWS):
    return fit.predict(rows.drop(columns="y", errors="ignore")).probabilities()


def forests(*response_types, quantile_only=()):
    """Return test cases for both forests. Those that need JAX to compile a likelihood are slow."""
    return pytest.mark.parametrize(
        ("model_class", "response_type"),
        [(bpp.QuantileForest, name) for name in (*response_types, *quantile_only)]
        + [
            pytest.param(bpp.DistributionalForest, name, marks=pytest.mark.slow)
            for name in response_types
        ],
    )


@forests(*TYPES)
def test_forests_recover_the_truth(model_class, response_type, tmp_path):
    fit, data = fit_forest(model_class, response_type), simulate(response_type)
    forecast = fit.predict(NEW_ROWS)
    table = forecast.probabilities().to_numpy()[:, :12]
    assert_allclose(table, TRUTH[response_type][:, :12], atol=0.08)
    assert np.isfinite(forecast.log_score(data.y[:2].to_numpy())).all()
    fit.save(tmp_path / "fit.bpp")
    assert_array_equal(probabilities(bpp.load(tmp_path / "fit.bpp")), forecast.probabilities())
    assert "20 trees" in str(fit.summary())


@forests("categorical", quantile_only=["binary", "ordinal", "count", "circular"])
def test_out_of_bag_forecasts_and_importance(model_class, response_type):
    data = simulate(response_type, rows=300)
    fit = make_forest(model_class, response_type, min_leaf=30, trees=30).fit(data)
    forecast = fit.out_of_bag()
    assert forecast.response_type == response_type
    # Shuffling `z` gives half of the rows the forecast of the other regime.
    shuffled = fit.predict(data.assign(z=data.z.to_numpy()[::-1]))
    expected = shuffled.crps(data.y).mean() - forecast.crps(data.y).mean()
    importance = fit.importance()
    assert importance.z == pytest.approx(expected, rel=0.35)
    assert importance.noise < importance.z / 5


@forests("binary", "categorical")
def test_renaming_classes_changes_nothing(model_class, response_type):
    names = dict(zip(LABELS[response_type], "zyx", strict=False))  # This reverses their order.
    data = simulate(response_type)
    renamed = make_forest(model_class, response_type).fit(data.assign(y=data.y.map(names)))
    expected = probabilities(fit_forest(model_class, response_type), data[:50])
    assert_allclose(probabilities(renamed, data[:50])[list(names.values())], expected, atol=1e-6)


@forests("circular")
def test_rotating_directions_rotates_the_forecast(model_class, response_type):
    data = simulate(response_type)
    rotated = make_forest(model_class, response_type).fit(data.assign(y=(data.y + 90) % 360))
    expected = np.roll(probabilities(fit_forest(model_class, response_type), data[:10]), 2, axis=1)
    assert_allclose(probabilities(rotated, data[:10]), expected, atol=1e-4)


@forests("binary", "ordinal", "categorical")
def test_groups_that_lack_classes_give_them_a_small_probability(model_class, response_type):
    """One group has only the first class, and in the other `z` determines the class exactly."""
    labels = LABELS[response_type]
    data = simulate(response_type, rows=400).assign(site=["constant", "separated"] * 200)
    data["y"] = np.where((data.site == "separated") & (data.z > 0), labels[-1], labels[0])
    model = make_forest(model_class, response_type, min_leaf=5, by="site", response_classes=labels)
    rows = NEW_ROWS.merge(pd.DataFrame({"site": ["constant", "separated"]}), how="cross")
    table = probabilities(model.fit(data), rows)
    assert table.idxmax(axis=1).tolist() == [labels[0]] * 3 + [labels[-1]]
    assert (table.max(axis=1) > 0.95).all()
    assert (table.to_numpy() > 1e-6).all()


@forests("count", quantile_only=["circular"])
@pytest.mark.filterwarnings("ignore::bayespp.DataWarning")
def test_a_constant_response_gives_a_narrow_forecast(model_class, response_type):
    fit = make_forest(model_class, response_type).fit(simulate(response_type, 300).assign(y=0))
    forecast = fit.predict(NEW_ROWS)
    assert (forecast.probabilities().iloc[:, 0] > 0.98).all()
    assert np.isfinite(forecast.log_score([3, 3])).all()


@forests("categorical")
def test_case_weights_multiply_the_odds(model_class, response_type):
    data = simulate(response_type, rows=4000)
    data["w"] = np.where(data.y == 30, 3, 1)
    expected = TRUTH[response_type] * [1, 1, 3]
    table = probabilities(
        make_forest(model_class, response_type, min_leaf=400, weights="w").fit(data)
    )
    assert_allclose(table, expected / expected.sum(axis=1, keepdims=True), atol=0.06)


def test_a_quantile_forest_groups_categories_by_their_directions():
    """Directions on both sides of north are alike, although their mean is 180 on the line."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": list("abcd") * 100})
    centres = data.site.map({"a": 0, "b": 170, "c": 0, "d": 190})
    data["y"] = (centres + rng.normal(0, 10, len(data))) % 360
    model = bpp.QuantileForest("y", response_type="circular", trees=5, min_leaf=90)
    forecast = model.fit(data).predict(data[:4])
    assert (forecast.crps(centres[:4].to_numpy()) < 10).all()


def test_a_quantile_forest_resolves_large_counts_and_respects_their_bound():
    rng = np.random.default_rng(0)
    y = rng.poisson(5000, 2000) * (rng.random(2000) < 0.5)
    data = pd.DataFrame({"y": y, "x": rng.normal(size=2000)})
    model = bpp.QuantileForest("y", response_type="count", trees=20, min_leaf=2000, upper=6000)
    forecast = model.fit(data).predict(data[:1])
    levels = [0.25, 0.6, 0.75, 0.9]
    assert_allclose(forecast.quantile(levels)[0], np.quantile(y, levels), atol=8)
    assert forecast.cdf(6000) == 1
    assert (forecast.sample(100, seed=0) % 1 == 0).all()


def test_a_mos_tree_finds_two_logistic_regressions():
    data = simulate("binary", rows=4000).rename(columns={"noise": "x"})
    log_odds = np.where(data.z > 0, 1 + 2 * data.x, -1 + 0.5 * data.x)
    data["y"] = np.random.default_rng(1).random(len(data)) < expit(log_odds)
    fit = bpp.MOSTree("y ~ x", alpha=0.001).fit(data)
    assert fit.nodes.variable.dropna().tolist() == ["z"]
    coefficients = fit.coefficients(NEW_ROWS.assign(x=0.0))
    assert_allclose(coefficients[["intercept", "x"]], [[-1, 0.5], [1, 2]], atol=0.25)
    assert "z <=" in str(fit)


@pytest.mark.slow
def test_the_coefficients_of_an_ordinal_tree_give_its_class_frequencies():
    data = simulate("ordinal")
    fit = bpp.DistributionalTree("y", response_type="ordinal", max_depth=1).fit(data)
    leaves = fit.nodes.loc[[2, 3]]
    cuts = np.column_stack([-leaves.intercept, np.exp(leaves.log_gap_1) - leaves.intercept])
    frequencies = pd.crosstab(fit.leaf(data), data.y, normalize="index")
    assert_allclose(expit(cuts), frequencies.cumsum(axis=1).iloc[:, :2], atol=0.003)
    assert "log_gap_1" in str(fit)


def test_a_class_that_a_node_lacks_causes_no_split():
    """The scores of that class are a function of `x`, so they are associated with its copy."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1000), "z": rng.uniform(-1, 1, 1000)})
    log_odds = np.column_stack([0 * data.x, data.x, np.where(data.z > 0, 1 - data.x, -np.inf)])
    data["y"] = np.take(["rain", "sleet", "snow"], draw_positions(softmax(log_odds, axis=1), rng))
    data["z"], data["copy"] = np.sign(data.z), data.x
    fit = bpp.MOSTree("y ~ x").fit(data)
    assert fit.nodes.variable.dropna().tolist() == ["z"]
    table = probabilities(fit, data)
    assert np.abs(table - softmax(log_odds, axis=1)).to_numpy().mean() < 0.03
    assert (table.snow > 0).all()


@pytest.mark.slow
def test_a_mos_forest_with_many_coefficients_recovers_the_truth():
    """With three terms for each of three log odds, the nodes are fitted by matrix products."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["x", "w", "z"])
    log_odds = np.column_stack([0 * data.x, 2 * data.x * np.sign(data.z), data.w, -data.w])
    truth = softmax(log_odds, axis=1)
    data["y"] = np.take(list("abcd"), draw_positions(truth, rng))
    fit = bpp.MOSForest("y ~ x + w", trees=5, min_leaf=200).fit(data)
    assert np.abs(probabilities(fit, data[:50]) - truth[:50]).to_numpy().mean() < 0.04
    assert fit.dependence("z", points=2).shape == (2, 9)
