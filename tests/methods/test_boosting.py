"""Tests of the model `Boosting`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp


def simulate_additive(rows=1200, seed=0):
    """Return a table in which only `x0`, `x1` and `sky` affect `y`, and the true distributions."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-2, 2, (rows, 10))).add_prefix("x")
    data["sky"] = rng.choice(list("abc"), rows)
    location = data.x0**2 + (data.sky == "b")
    scale = 0.5 * np.exp(0.4 * data.x1)
    data["y"] = rng.normal(location, scale)
    return data, bpp.Forecast.from_parameters("normal", location, scale)


@pytest.mark.parametrize("stop", ["cv", "oob"])
def test_splines_select_the_true_effects(stop):
    train, _ = simulate_additive()
    fit = bpp.Boosting("y ~ 1", stop=stop).fit(train)
    top = fit.selected[:3]
    assert set(zip(top.parameter, top.predictor, strict=True)) == {
        ("location", "x0"),
        ("location", "sky"),
        ("log_scale", "x1"),
    }
    assert fit.iterations == fit.held_out_loss.argmin()
    test, truth = simulate_additive(seed=1)
    assert fit.predict(test).crps(test.y).mean() < 1.04 * truth.crps(test.y).mean()


def test_linear_boosting_converges_to_maximum_likelihood():
    data = bpp.simulate.rain(days=400)[["rain", "ens_mean", "cape"]]
    fit = bpp.Boosting(
        "rain ~ 1", family="censored_normal", learner="linear", stop="none", iterations=800
    ).fit(data)
    emos = bpp.EMOS("rain ~ ens_mean + cape | ens_mean + cape", family="censored_normal").fit(data)
    assert_allclose(fit.predict(data).quantile(0.8), emos.predict(data).quantile(0.8), atol=2e-3)
    slope = fit.selected.set_index(["parameter", "predictor"]).coefficient["location", "ens_mean"]
    assert slope == pytest.approx(emos.parameters.estimate["ens_mean"], abs=1e-3)


def test_boosting_stops_early_on_noise_with_missing_predictor_values():
    data, _ = simulate_additive()
    data["y"] = np.random.default_rng(5).normal(size=len(data))
    data["x3"] = data.x3.where(data.x4 > 0)
    fit = bpp.Boosting("y ~ 1").fit(data)
    assert fit.iterations < 30
    assert np.abs(fit.predict(data).mean()).max() < 0.3


def test_too_few_iterations_give_a_warning():
    data, _ = simulate_additive()
    with pytest.warns(bpp.ConvergenceWarning, match="Increase `iterations`"):
        bpp.Boosting("y ~ 1", iterations=20).fit(data)
