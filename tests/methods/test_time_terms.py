"""Tests of `walk` and `ar` by maximum likelihood, against Kalman smoothing and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from mixed_models import (
    START,
    days_since_start,
    drifting_bias,
    kalman_smoother,
    kriging,
    mean_and_sd,
    noise_sd,
    reml,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import bayespp as bpp


def rows_at(days, station="S0"):
    times = START + pd.to_timedelta(days, "D")
    return pd.DataFrame({"station": station, "valid_time": times, "fc": 14.0})


def test_a_walk_matches_the_kalman_smoother_on_irregular_days():
    data = drifting_bias(times=400)
    fit = bpp.EMOS("obs ~ offset(fc) + walk(valid_time)").fit(data)
    days = np.arange(-20, 900)  # These include days before, between and after the training days.
    errors = (data.obs - data.fc).set_axis(days_since_start(data)).reindex(days).to_numpy()
    mean, sd = kalman_smoother(days, errors, fit.smooths.sd.iloc[0], noise_sd(fit))

    rows = rows_at(days)
    assert_allclose(fit.coefficients(rows).intercept, mean, atol=1e-5)
    # The band also allows for the uncertainty of the scale, which the smoother takes as known.
    upper = fit.coefficients(rows, quantile=0.841345).intercept
    assert_allclose(upper - mean, sd, rtol=0.01)
    path, is_observed = fit.effects(level=0.68269)["walk(valid_time)"], ~np.isnan(errors)
    assert_allclose(path.upper, (mean + sd)[is_observed], atol=0.003)
    median, spread = mean_and_sd(fit.predict(rows))
    assert_allclose(median, 14 + mean, atol=1e-5)
    assert_allclose(spread, np.hypot(sd, noise_sd(fit)), rtol=0.005)


def time_covariance(table, training, walk_sd, slope_sd, ar_sd, timescale, station_sd, noise):
    """Return the covariance of the observations under all the terms of `FULL_FORMULA`."""
    days = days_since_start(table)
    distance = np.abs(days[:, None] - days)
    walk = np.minimum(days[:, None], days) + 10
    centred = (table.fc - training.fc.mean()).to_numpy()
    same_station = table.station.to_numpy()[:, None] == table.station.to_numpy()
    return (
        walk * (walk_sd**2 + slope_sd**2 * np.outer(centred, centred))
        + ar_sd**2 * np.exp(-distance / timescale)
        + station_sd**2 * same_station
        + noise**2 * np.eye(len(table))
    )


FULL_FORMULA = "obs ~ walk(valid_time) + walk(valid_time, by=fc) + ar(valid_time) + random(station)"


# With 3 stations the times have the most coefficients, and with 40 the stations have.
@pytest.mark.parametrize(("times", "stations"), [(70, 3), (12, 40)])
def test_several_terms_over_time_match_dense_algebra(times, stations):
    data = drifting_bias(times, stations, walk_sd=0.4, ar_sd=1.0, slope_sd=0.03, seed=2)
    data["obs"] += np.tile(np.random.default_rng(0).normal(size=stations), times)
    fit = bpp.EMOS(FULL_FORMULA, shared_errors=False).fit(data)
    walk_sd, slope_sd, ar_sd, station_sd = fit.smooths.sd
    timescale = fit.smooths.timescale["ar(valid_time)"]
    estimates = np.array([walk_sd, slope_sd, ar_sd, timescale, station_sd, noise_sd(fit)])

    last = days_since_start(data).max()
    new = pd.concat([rows_at([5.5, 5.75, last + 1, last + 3, last + 30]), rows_at([7.25], "new")])
    both = pd.concat([data, new])
    x = np.column_stack([np.ones(len(both)), both.fc])
    if stations == 3:
        optimum = reml(
            lambda p: time_covariance(data, data, *np.exp(p)),
            np.log(estimates),
            x[: len(data)],
            data.obs,
        )
        assert_allclose(estimates[1:], np.exp(optimum[1:]), rtol=0.005)
        assert max(walk_sd, np.exp(optimum[0])) < 0.01  # This estimate lies on the boundary.
    mean, covariance = kriging(time_covariance(both, data, *estimates), x, data.obs.to_numpy())
    median, spread = mean_and_sd(fit.predict(new))
    assert_allclose(median, mean, atol=1e-4)
    assert_allclose(spread, np.sqrt(np.diag(covariance)), rtol=0.01)


def test_a_walk_does_not_depend_on_the_unit_of_time():
    data = drifting_bias()
    data["seconds"] = days_since_start(data) * 86400
    by_time, by_number = (
        bpp.EMOS(f"obs ~ fc + walk({name})").fit(data) for name in ("valid_time", "seconds")
    )
    assert_allclose(by_number.predict(data).mean(), by_time.predict(data).mean(), atol=1e-6)
    assert_allclose(by_number.smooths.sd * 86400**0.5, by_time.smooths.sd, rtol=1e-5)


def test_a_step_holds_a_walk_constant_within_each_interval():
    data = drifting_bias()
    fit = bpp.EMOS("obs ~ fc + walk(valid_time, step=7)").fit(data)
    assert set(
        np.diff(fit.effects()["walk(valid_time, step=7)"].index).astype("m8[D]").astype(int) % 7
    ) == {0}
    assert fit.coefficients(rows_at(np.arange(70.0, 98))).intercept.nunique() <= 5


def test_a_walk_in_the_log_scale_follows_a_growing_spread():
    data = drifting_bias(times=1000, walk_sd=0)
    growth = np.linspace(0, 1, len(data))
    data["obs"] = data.fc + (data.obs - data.fc) * np.exp(growth)
    fit = bpp.EMOS("obs ~ fc | walk(valid_time)").fit(data)
    assert_allclose(fit.coefficients(data)["log_scale:intercept"], np.log(0.7) + growth, atol=0.2)


def test_terms_over_time_survive_saving_and_missing_times(tmp_path):
    data = drifting_bias(60, 3, ar_sd=1.0)
    fit = bpp.EMOS(FULL_FORMULA).fit(data)
    fit.save(tmp_path / "m.bpp")
    rows = rows_at([3.5, 200, np.nan])
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        before, after = (model.predict(rows) for model in (fit, bpp.load(tmp_path / "m.bpp")))
    assert before.missing.tolist() == [False, False, True]
    assert_array_equal(before.quantile([0.1, 0.9]), after.quantile([0.1, 0.9]))


def test_a_walk_needs_several_times_and_a_positive_step():
    with pytest.raises(bpp.DataError, match="at least 3 different times"):
        bpp.EMOS("obs ~ fc + walk(valid_time)").fit(drifting_bias(times=2, stations=20))
    with pytest.raises(bpp.SpecError, match="`step` must be a positive number"):
        bpp.EMOS("obs ~ fc + ar(valid_time, step=0)")


def test_an_autoregression_without_noise_forecasts_as_its_recursion_does():
    errors = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=300))
    data = rows_at(np.arange(300)).assign(obs=errors)
    median, spread = mean_and_sd(
        bpp.EMOS("obs ~ ar(valid_time)").fit(data).predict(rows_at([300, 400]))
    )
    assert median[0] == pytest.approx(0.8 * errors[-1], abs=0.15)
    assert_allclose(spread, [1, (1 - 0.8**2) ** -0.5], rtol=0.12)


@pytest.mark.parametrize("term", ["walk", "ar"])
def test_an_observation_counts_once_however_many_leads_forecast_it(term):
    once = drifting_bias()
    model = bpp.EMOS(f"obs ~ fc + {term}(valid_time)")
    expected = mean_and_sd(model.fit(once).predict(once))
    repeated = pd.concat([once.assign(lead_hours=lead) for lead in (24, 48, 72)])
    weighted = replace(model, weights="weight").fit(once.assign(weight=3))
    for fit in model.fit(repeated), weighted:
        assert_allclose(mean_and_sd(fit.predict(once.assign(lead_hours=24))), expected, atol=1e-4)


@pytest.mark.slow
def test_an_unneeded_autoregression_does_not_replace_the_residuals():
    rng = np.random.default_rng(0)
    days = 20000
    fc = rng.normal(10, 5, days)
    obs = fc + rng.normal(0, 0.05, days).cumsum() + rng.normal(0, 1, days)
    data = rows_at(np.arange(days)).assign(fc=fc, obs=obs)
    fit = bpp.EMOS("obs ~ fc + walk(valid_time) + ar(valid_time)").fit(data)
    residual_sd = np.exp(fit.coefficients(data[:1])["log_scale:intercept"].iloc[0])
    assert residual_sd == pytest.approx(1, abs=0.1)
