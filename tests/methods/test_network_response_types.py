"""Tests of `Network` for classes, counts and directions, on simulations with a known truth.

A `Network` is an ensemble of neural networks that corrects a linear regression. `EMOS` is such a
regression on its own. In each simulation, the response depends on the raw forecast `fc`, and on the
column `x` in a way that the regression cannot describe. The column `noise` has no effect. CRPS
stands for the continuous ranked probability score, which for classes is the Brier score or the
ranked probability score.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

import bayespp as bpp
from bayespp.compiled import Kernel
from bayespp.engine import streaming
from bayespp.families.discrete import OrderedLogistic
from bayespp.inference.neural.softmax_heads import ClassHead, DirectionHead
from bayespp.io import archive
from bayespp.table.responses import ResponseCoding

LABELS = np.array(["rain", "sleet", "snow"])
# The fits of these types run among the slow tests, because each type is compiled separately.
SLOW_TYPES = ("binary", "ordinal", "count")
TYPES = [
    "categorical",
    "circular",
    *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_TYPES),
]


def true_class_probabilities(response_type, table):
    """Return the true probability of each class, with shape (rows, classes)."""
    fc, x = table.fc.to_numpy()[:, None], table.x.to_numpy()[:, None]
    if response_type == "binary":
        return softmax((fc + 2 * np.abs(x) - 2) * [0, 1], axis=1)
    if response_type == "categorical":
        return softmax(np.hstack([fc, 2 * np.abs(x) - 2, x]), axis=1)
    # The distribution is U-shaped where x is positive, and has a central peak where it is negative.
    position = np.linspace(-1, 1, 5)
    return softmax(fc * position + 3 * np.tanh(2 * x) * position**2, axis=1)


@cache
def simulate(response_type, seed=0, days=500):
    """Return a table of six stations, and the true log probability or density of each `obs`."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(f"{2020 + 2 * seed}", periods=days, tz="UTC")
    keys = pd.MultiIndex.from_product([list("abcdef"), times], names=["station", "valid_time"])
    table = keys.to_frame(index=False)
    size = len(table)
    table[["fc", "x", "noise"]] = rng.normal(size=(size, 3))
    if response_type == "count":
        mean = np.exp(0.5 * table.fc + np.abs(table.x))
        truth = stats.nbinom(4, 4 / (4 + mean))
        observed = truth.rvs(random_state=rng)
        return table.assign(obs=observed), truth.logpmf(observed)
    if response_type == "circular":
        # The wind follows the raw forecast, or is one of two prevailing winds, which x decides.
        table["fc"] = rng.uniform(0, 360, size)
        modes = np.radians(np.column_stack([table.fc, np.full(size, 350), np.full(size, 120)]))
        share = expit(2 * table.x.to_numpy())
        weights = np.column_stack([np.full(size, 0.2), 0.8 * share, 0.8 * (1 - share)])
        angle = rng.vonmises(modes[np.arange(size), draw_classes(weights, rng)], 15)
        density = (weights * stats.vonmises.pdf(angle[:, None] - modes, 15)).sum(axis=1)
        return table.assign(obs=np.degrees(angle) % 360), np.log(np.radians(density))
    probabilities = true_class_probabilities(response_type, table)
    classes = draw_classes(probabilities, rng)
    observed = LABELS[classes] if response_type == "categorical" else classes
    return table.assign(obs=observed), np.log(probabilities[np.arange(size), classes])


def draw_classes(probabilities, rng):
    """Draw the index of one class for each row of probabilities."""
    return (probabilities.cumsum(axis=1) < rng.random((len(probabilities), 1))).sum(axis=1)


def make_model(response_type, **options):
    """Return a small `Network`, with the same layers in all tests so that it compiles only once."""
    if response_type == "circular":  # The wind follows `fc` too rarely for this to be inferred.
        options["column_types"] = {"fc": "direction"}
    return bpp.Network("obs ~ fc", response_type=response_type, networks=2, hidden=16, **options)


@cache
def fitted(response_type):
    """Return `make_model` fitted to the simulation of the type."""
    return make_model(response_type).fit(simulate(response_type)[0])


def new_rows(response_type):
    """Return rows of the simulation that no model was trained on."""
    return simulate(response_type, seed=1)[0]


def mean_log_score(fit, table):
    """Return the mean negative log probability or density of the observations."""
    return fit.predict(table).log_score(table.obs).mean()


@pytest.mark.parametrize("response_type", TYPES)
def test_forecast_closes_most_of_the_gap_between_the_regression_and_the_truth(response_type):
    test, true_log_probability = simulate(response_type, seed=1)
    fit = fitted(response_type)
    optimal = -true_log_probability.mean()
    regression = fit.learning_curve["held_out"].iloc[0]
    if response_type == "circular":
        regression += np.log(3)  # The training loss is for sectors that are three degrees wide.
    assert fit.predict(test).response_type == response_type
    assert -0.01 < mean_log_score(fit, test) - optimal < 0.25 * (regression - optimal)


@pytest.mark.parametrize("response_type", ["categorical", "circular"])
def test_importance_finds_the_predictor(response_type):
    importance = fitted(response_type).importance(new_rows(response_type)[::5])
    assert importance["x"] > 10 * importance.drop("x").abs().max()


@pytest.mark.parametrize("response_type", TYPES)
def test_dependence_shows_the_effect_of_the_predictor(response_type):
    fit = fitted(response_type)
    dependence = fit.dependence("x", points=3)
    if response_type == "count":
        assert dependence["q0.5"].argmin() == 1
    else:
        assert list(dependence) == list(fit.predict(new_rows(response_type)[:1]).probabilities())
        assert_allclose(dependence.sum(axis=1), 1)
        assert np.ptp(dependence.to_numpy(), axis=0).max() > 0.3


@pytest.mark.parametrize("response_type", TYPES)
def test_saved_fit_forecasts_new_stations_and_missing_predictors(response_type, tmp_path):
    fit = fitted(response_type)
    fit.save(tmp_path / "fit.bpp")
    table = new_rows(response_type)[:3].assign(
        station="new", fc=[1e3 if response_type == "count" else 1, 1, np.nan], x=[0, np.nan, 0]
    )
    scores = []
    for candidate in fit, bpp.load(tmp_path / "fit.bpp"):
        with pytest.warns(bpp.BayesppWarning):
            scores.append(np.asarray(candidate.predict(table).log_score(table.obs)))
    assert_array_equal(*scores)
    assert_array_equal(np.isfinite(scores[0]), [True, True, False])


def test_two_prevailing_winds_give_two_modes():
    table = new_rows("circular")[:1].assign(x=0.0, fc=350.0)
    forecast = fitted("circular").predict(table)
    density = [forecast.pdf(degrees).item() for degrees in (350, 55, 120, 235)]
    assert min(density[0], density[2]) > 8 * max(density[1], density[3])


def test_dependence_figure_has_a_line_for_each_class():
    (panel,) = bpp.plots.dependence(fitted("categorical"), "x").axes
    assert [line.get_label() for line in panel.lines] == list(LABELS)


@pytest.mark.slow
def test_ordinal_distribution_changes_from_a_peak_to_a_u_shape():
    table = new_rows("ordinal")[:2].assign(fc=0.0, x=[-1.0, 1.0])
    probabilities = fitted("ordinal").predict(table).probabilities()
    assert_allclose(probabilities, true_class_probabilities("ordinal", table), atol=0.08)


@pytest.mark.slow
def test_mean_count_grows_only_linearly_beyond_the_training_range():
    table = new_rows("count")[:3].assign(fc=[20.0, 40.0, 60.0], x=0.0, noise=0.0)
    table["valid_time"], table["station"] = table.valid_time[0], "a"
    with pytest.warns(bpp.BayesppWarning):
        mean = np.asarray(fitted("count").predict(table).mean())
    assert mean[2] > 2 * mean[0]
    assert_allclose(mean[2] - mean[1], mean[1] - mean[0], rtol=0.01)


def test_rotating_the_compass_rotates_the_forecast():
    def rotate(table):
        return table.assign(fc=(table.fc + 90) % 360, obs=(table.obs + 90) % 360)

    test = new_rows("circular")
    original = fitted("circular").predict(test)
    rotated = make_model("circular").fit(rotate(simulate("circular")[0])).predict(rotate(test))
    # Two fits with different seeds differ by about 0.006.
    turned_back = np.roll(rotated.probabilities(), -2, axis=1)  # There are eight sectors.
    assert np.abs(turned_back - original.probabilities().to_numpy()).mean() < 0.009
    assert_allclose(
        rotated.crps(rotate(test).obs).mean(), original.crps(test.obs).mean(), rtol=0.01
    )


def test_renaming_the_classes_changes_nothing():
    names = {"rain": "z", "sleet": "a", "snow": "m"}
    train, test = simulate("categorical")[0], new_rows("categorical").drop(columns="obs")
    renamed = make_model("categorical").fit(train.assign(obs=train.obs.map(names)))
    expected = fitted("categorical").predict(test).probabilities().rename(columns=names)
    assert_array_equal(renamed.predict(test).probabilities()[expected.columns], expected)


@pytest.mark.slow
def test_case_weights_multiply_the_odds():
    train, test = simulate("binary")[0], new_rows("binary")
    fit = make_model("binary", weights="weight").fit(train.assign(weight=1 + 3 * train.obs))
    weighted = true_class_probabilities("binary", test) * [1, 4]
    errors = fit.predict(test).probabilities()[1] - weighted[:, 1] / weighted.sum(axis=1)
    # Without the weights, this mean is about −0.25.
    assert abs(np.average(errors, weights=weighted.sum(axis=1))) < 0.025


@pytest.mark.slow
def test_group_with_only_one_class_gives_the_others_a_small_probability():
    train = simulate("ordinal")[0].assign(region=lambda table: table.station < "d")
    train.loc[train.region, "obs"] = 2
    fit = make_model("ordinal", by="region", checks=False).fit(train)
    probabilities = fit.predict(train).probabilities()[train.region]
    assert (probabilities[2] > 0.99).all()
    assert (probabilities > 1e-7).all(axis=None)


@pytest.mark.slow
def test_fit_from_chunks_is_nearly_as_good_as_a_fit_in_memory(monkeypatch):
    response_type = "ordinal"
    test = new_rows(response_type)
    in_memory = mean_log_score(fitted(response_type), test)
    monkeypatch.setattr(archive, "MAX_UNCHUNKED_CELLS", 10_000)
    monkeypatch.setattr(archive, "CHUNK_CELLS", 6000)
    monkeypatch.setattr(streaming, "SAMPLE_CELLS", 9000)
    streamed = make_model(response_type).fit(simulate(response_type)[0])
    assert len(streamed.sample) < 1800
    assert mean_log_score(streamed, test) < in_memory + 0.03


@pytest.mark.parametrize("response_type", ["ordinal", "categorical", "circular"])
def test_training_losses_are_the_scores_of_the_forecast(response_type):
    rng = np.random.default_rng(0)
    is_direction = response_type == "circular"
    observed = np.array([0.0, 357.0, 93.0] if is_direction else [0.0, 3.0, 1.0])
    baseline = rng.normal(size=(3, 4)).astype(np.float32)
    coding = ResponseCoding(response_type, (0, 1, 2, 3))
    for method in "crps", "ml":
        head = (
            DirectionHead(method) if is_direction else ClassHead(method, OrderedLogistic(4), coding)
        )
        outputs = rng.normal(0, 0.3, (3, head.outputs)).astype(np.float32)
        forecast = head.distribution(head.parameters(outputs, baseline, 1.0))
        if method == "crps":
            expected = forecast.crps(observed[:, None])
        else:
            expected = -forecast.log_density(observed[:, None]) - is_direction * np.log(3)
        losses = Kernel(head.row_losses)(outputs, baseline, observed, np.array(1.0))
        assert_allclose(losses, expected[:, 0], rtol=0.005)


def test_options_that_do_not_suit_the_response_are_rejected():
    with pytest.raises(bpp.SpecError, match="only for a continuous response"):
        bpp.Network("obs ~ fc", output="quantiles").fit(simulate("categorical")[0])
    with pytest.raises(bpp.SpecError, match="only for a continuous response"):
        bpp.Network("obs ~ fc", output="quantiles", family="poisson")
    with pytest.raises(bpp.SpecError, match="only by maximum likelihood"):
        make_model("count", method="crps")
