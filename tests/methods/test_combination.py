"""Tests of `Combination`, which merges the forecasts of several models with weights."""

import numpy as np
import pytest

import bayespp as bpp
from bayespp.forecast.combine import minimum_crps_weights


@pytest.mark.parametrize("how", ["quantile", "mixture"])
def test_learned_weights_match_a_grid_search(how):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(2, 300))
    y = signals[0] + 0.6 * signals[1] + 0.5 * rng.normal(size=300)
    forecasts = [
        bpp.Forecast.from_parameters("normal", signals[0], 0.8),
        bpp.Forecast.from_parameters("normal", 0.6 * signals[1], 1.1),
    ]
    grid = np.linspace(0, 1, 51)
    scores = [bpp.Forecast.combine(forecasts, how, [w, 1 - w]).crps(y).mean() for w in grid]
    weights = minimum_crps_weights([forecast._distributions for forecast in forecasts], y, how)
    assert weights[0] == pytest.approx(grid[np.argmin(scores)], abs=0.02)


def test_weights_are_learned_out_of_sample():
    data = bpp.simulate.temperature(days=500)
    overfitted = bpp.QuantileForest("obs", trees=5, min_leaf=1, bootstrap=False)
    assert overfitted.fit(data).predict(data).crps(data.obs).mean() < 1e-9
    fit = bpp.Combination([bpp.EMOS("obs ~ ens_mean"), overfitted], weights="learned").fit(data)
    assert fit.weights[0] > 0.7 and fit.weights.sum() == pytest.approx(1)


def test_different_responses_and_a_wrong_number_of_weights_are_errors():
    with pytest.raises(bpp.SpecError, match="same response"):
        bpp.Combination([bpp.EMOS("a ~ x"), bpp.EMOS("b ~ x")])
    with pytest.raises(bpp.SpecError, match=r"`weights` of a Combination.*each model, 1 in all"):
        bpp.Combination([bpp.EMOS("a ~ x")], weights=[1, 2])


def test_new_stations_have_weights_of_their_own():
    data = bpp.simulate.temperature(stations=3, days=60)
    train, is_new = data[data.station != "S03"], (data.station == "S03").to_numpy()
    local, pooled = bpp.EMOS("obs ~ ens_mean", by="station"), bpp.EMOS("obs ~ ens_mean")
    model = bpp.Combination([local, pooled], weights=[1, 0], new_station_weights=[0, 2])
    quantiles = model.fit(train).predict(data).quantile(0.3)
    assert quantiles[is_new] == pytest.approx(pooled.fit(train).predict(data[is_new]).quantile(0.3))
    assert quantiles[~is_new] == pytest.approx(local.fit(train).predict(train).quantile(0.3))


def test_skip_missing_forecasts_a_row_with_the_remaining_models_and_warns():
    data = bpp.simulate.temperature(days=60)
    models = [bpp.EMOS("obs ~ ens_mean | ens_sd"), bpp.EMOS("obs ~ ens_mean")]
    incomplete = data[:3].assign(ens_sd=[1, np.nan, 1], ens_mean=[1, 1, np.nan])
    with pytest.warns(bpp.DataWarning) as caught:
        forecast = bpp.Combination(models, skip_missing=True).fit(data).predict(incomplete)
    assert sorted(str(item.message)[:30] for item in caught) == [
        "1 row: Some of the combined mo",
        "1 row: The forecast is missing",
    ]
    assert forecast.missing.tolist() == [False, False, True]
    assert forecast.quantile(0.3)[1] == pytest.approx(
        models[1].fit(data).predict(incomplete[1:2]).quantile(0.3)[0]
    )


@pytest.mark.parametrize("family", ["normal", "censored_normal"])
def test_the_fast_mixture_is_close_to_the_exact_one(family):
    data = bpp.simulate.rain(days=200)
    models = [bpp.EMOS("rain ~ ens_mean", family=family), bpp.Climatology("rain")]
    exact, fast = (
        bpp.Combination(models, how=how, weights=[3, 1], checks=False).fit(data).predict(data[:30])
        for how in ("mixture", "fast_mixture")
    )
    for threshold in 0, 0.5, 2, 6:
        np.testing.assert_allclose(fast.cdf(threshold), exact.cdf(threshold), atol=0.01)
    np.testing.assert_allclose(fast.crps(data.rain[:30]), exact.crps(data.rain[:30]), atol=0.01)
    assert (fast.exceedance(data.rain.max() + 0.5) > 0).all()  # The sample's maximum is no bound.
