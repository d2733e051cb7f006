import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp


def additive(rows=1200, seed=0):
    rng = np.random.default_rng(seed)
    data = (
        pd.DataFrame(rng.uniform(-2, 2, (rows, 10)))
        .add_prefix("x")
        .assign(sky=rng.choice(list("abc"), rows))
    )
    location, scale = data.x0**2 + (data.sky == "b"), 0.5 * np.exp(0.4 * data.x1)
    return data.assign(y=rng.normal(location, scale)), bpp.Forecast.from_parameters(
        "normal", location, scale
    )


@pytest.mark.parametrize("stop", ["cv", "oob"])
def test_splines_select_the_true_effects(stop):
    fit = bpp.Boosting("y ~ 1", stop=stop).fit(additive()[0])
    top = fit.selected[:3]
    assert set(zip(top.parameter, top.predictor, strict=True)) == {
        ("location", "x0"),
        ("location", "sky"),
        ("log_scale", "x1"),
    }
    assert fit.iterations == fit.held_out_loss.argmin()
    test, truth = additive(seed=1)
    assert fit.predict(test).crps(test.y).mean() < 1.04 * truth.crps(test.y).mean()


def test_linear_boosting_run_long_reaches_maximum_likelihood():
    data = bpp.simulate.rain(days=400)[["rain", "ens_mean", "cape"]]
    fit = bpp.Boosting(
        "rain ~ 1", family="censored_normal", learner="linear", stop="none", iterations=800
    ).fit(data)
    known = bpp.EMOS("rain ~ ens_mean + cape | ens_mean + cape", family="censored_normal").fit(data)
    assert_allclose(fit.predict(data).quantile(0.8), known.predict(data).quantile(0.8), atol=2e-3)
    slope = fit.selected.set_index(["parameter", "predictor"]).coefficient["location", "ens_mean"]
    assert slope == pytest.approx(known.parameters.estimate["ens_mean"], abs=1e-3)


def test_noise_stops_early_and_gaps_are_harmless():
    data = additive()[0].assign(
        y=np.random.default_rng(5).normal(size=1200), x3=lambda d: d.x3.where(d.x4 > 0)
    )
    fit = bpp.Boosting("y ~ 1").fit(data)
    assert fit.iterations < 30 and np.abs(fit.predict(data).mean()).max() < 0.3


def test_stopping_too_soon_warns():
    with pytest.warns(bpp.ConvergenceWarning, match="raise `iterations`"):
        bpp.Boosting("y ~ 1", iterations=20).fit(additive()[0])
