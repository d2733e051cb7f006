"""Tests of correlated effects, walks, autoregressions, monotone splines and shared errors by NUTS.

Narrow priors hold the hyperparameters at known values, so that the posterior of the location is a
normal distribution that dense algebra gives.
"""

import numpy as np
import pandas as pd
import pytest
from mixed_models import (
    START,
    days_since_start,
    drifting_bias,
    kriging,
    mean_and_sd,
    restricted_deviance,
    station_lines,
)
from numpy.testing import assert_allclose, assert_array_equal
from test_correlated_effects import lines_covariance, with_intercept
from test_shared_errors import SEASONAL, shared_weather

import bayespp as bpp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")]
SHORT = {"method": "mcmc", "chains": 2, "warmup": 200, "draws": 400}


def near(value):
    return f"lognormal({np.log(value)}, 0.01)"


def test_a_walk_and_an_autoregression_forecast_as_dense_algebra_does(tmp_path):
    data = drifting_bias(times=50, stations=2, walk_sd=0.2, ar_sd=1.0)
    priors = {
        "intercept": "normal(0, 100)",
        "log_scale:intercept": f"normal({np.log(0.7)}, 0.01)",
        "sd(walk(valid_time))": near(0.2),
        "sd(ar(valid_time))": near(1.0),
        "timescale(*)": near(4.0),
    }
    formula = "obs ~ offset(fc) + walk(valid_time) + ar(valid_time)"
    fit = bpp.EMOS(formula, priors=priors, forecast_draws=800, **SHORT).fit(data)
    new_days = days_since_start(data).max() + np.array([-20.5, 1, 3, 50])
    new = pd.DataFrame({"valid_time": START + pd.to_timedelta(new_days, "D"), "fc": 0.0})
    days = np.append(days_since_start(data), new_days)
    covariance = 0.2**2 * np.minimum(days[:, None], days) + np.exp(-abs(days[:, None] - days) / 4)
    covariance += 0.7**2 * np.eye(len(days))
    mean, covariance = kriging(covariance, np.ones((len(days), 1)), (data.obs - data.fc).to_numpy())
    median, spread = mean_and_sd(fit.predict(new))
    assert_allclose(median, mean, atol=0.15)
    assert_allclose(spread, np.sqrt(np.diag(covariance)), rtol=0.06)
    assert fit.smooths.timescale["ar(valid_time)"] == pytest.approx(4, rel=0.01)
    fit.save(tmp_path / "m.bpp")
    assert_array_equal(mean_and_sd(bpp.load(tmp_path / "m.bpp").predict(new)), (median, spread))


def test_priors_of_correlated_effects_apply_at_a_predictor_of_zero():
    data = station_lines()
    priors = {
        "log_scale:intercept": f"normal({np.log(0.7)}, 0.01)",
        "sd(1 | station)": near(2.5),
        "sd(fc | station)": near(0.3),
        "cor(*)": "lkj(1)",
    }
    fit = bpp.EMOS("obs ~ fc + (1 + fc | station)", priors=priors, **SHORT).fit(data)
    assert_allclose(fit.smooths.sd, [2.5, 0.3], rtol=0.02)
    # The posterior of the correlation alone follows by quadrature of the restricted likelihood.
    grid = np.linspace(-0.99, 0, 100)
    deviances = np.array(
        [
            restricted_deviance(
                lines_covariance(data, 2.5, 0.3, value, 0.7), with_intercept(data), data.obs
            )
            for value in grid
        ]
    )
    weights = np.exp((deviances.min() - deviances) / 2)
    correlation = np.average(grid, weights=weights)
    assert fit.correlations.iloc[0] == pytest.approx(correlation, abs=0.006)

    new = pd.DataFrame({"station": ["S03", "new", "new"], "fc": [18.0, 4.0, 16.0]})
    both = pd.concat([data, new])
    covariance = lines_covariance(both, 2.5, 0.3, correlation, 0.7)
    mean, covariance = kriging(covariance, with_intercept(both), data.obs.to_numpy())
    median, spread = mean_and_sd(fit.predict(new))
    assert_allclose(median, mean, atol=0.15)
    assert_allclose(spread, np.sqrt(np.diag(covariance)), rtol=0.07)


def test_the_prior_predictive_has_the_covariance_of_each_term():
    data = drifting_bias(times=6, stations=3)
    priors = {"sd(*)": near(1.0), "timescale(*)": near(3.0), "cor(*)": "lkj(3)"}
    formula = "obs ~ walk(valid_time) + ar(valid_time) + (1 + fc | station)"
    model = bpp.EMOS(formula, method="mcmc", priors=priors, checks=False)
    prior = model.prior_predictive(data, draws=4000)["prior"]
    days = np.unique(days_since_start(data))
    elapsed = days - days[0] + np.median(np.diff(days))
    walk, ar, intercepts, slopes = (
        prior[name].to_numpy()[0]
        for name in ("walk(valid_time)", "ar(valid_time)", "1 | station", "fc | station")
    )
    assert_allclose(np.cov(walk.T), np.minimum(elapsed[:, None], elapsed), rtol=0.15)
    assert_allclose(np.cov(ar.T), np.exp(-abs(days[:, None] - days) / 3), atol=0.08)
    correlation = prior["cor(1 | station, fc | station)"].to_numpy()[0]
    assert correlation.var() == pytest.approx(1 / 7, rel=0.1)  # This is 1 / (2η + 1).
    assert_allclose([intercepts.std(), slopes.std()], 1, rtol=0.04)
    slope = np.polyfit(correlation, (intercepts * slopes).mean(axis=1), 1)[0]
    assert slope == pytest.approx(1, abs=0.1)


def test_every_draw_of_a_monotone_spline_is_monotone():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 200))
    truth = -3 / (1 + np.exp(-2 * (x - 5)))
    data = pd.DataFrame({"x": x, "z": x + rng.normal(0, 3, 200)})
    data["y"] = truth + 0.5 * data.z + rng.normal(0, 0.5, 200)
    fit = bpp.EMOS("y ~ z + decreasing(x)", **SHORT).fit(data)
    grid = pd.DataFrame({"x": np.linspace(-1, 11, 100), "z": 0.0})
    assert np.diff(fit._posterior_draws.predictors(grid).values()[0], axis=0).max() < 1e-9
    assert (fit.coefficients(data).intercept - truth).abs().mean() < 0.12
    assert fit.parameters.estimate["z"] == pytest.approx(0.5, abs=0.03)


def test_the_posterior_allows_for_shared_errors_as_the_optimizer_does():
    table = shared_weather(0, per_day=2)
    sampled, optimized = (bpp.EMOS(SEASONAL, **options).fit(table) for options in (SHORT, {}))
    independent = bpp.EMOS(SEASONAL, shared_errors=False).fit(table)
    assert_allclose(sampled.parameters.std_error, optimized.parameters.std_error, rtol=0.12)
    assert_allclose(sampled.parameters.estimate, optimized.parameters.estimate, atol=0.02)
    assert sampled.parameters.std_error.iloc[0] > 3 * independent.parameters.std_error.iloc[0]
    assert sampled.smooths.effective_df.iloc[0] < independent.smooths.effective_df.iloc[0] - 2


@pytest.mark.parametrize("priors", [{"cor(*)": "normal(0, 1)"}, {"fc": "lkj(2)"}])
def test_only_correlations_take_an_lkj_prior(priors):
    with pytest.raises(bpp.SpecError, match="LKJ"):
        bpp.EMOS("obs ~ fc + (1 + fc | station)", method="mcmc", priors=priors)
