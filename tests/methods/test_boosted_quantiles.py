"""Tests of `BoostedQuantiles`, which forecasts quantiles with gradient-boosted trees.

In the simulated tables, `ens_mean` is the raw forecast of a weather model. Forecasts are scored by
the continuous ranked probability score (CRPS), for which lower is better.
"""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.trees.boosted import TreeSum

RAIN = bpp.simulate.rain(days=1700)
TRAIN = RAIN[RAIN.valid_time < "2023-07"]
TEST = RAIN[RAIN.valid_time >= "2023-07"]


def test_converted_trees_predict_the_same_as_lightgbm():
    """`TreeSum`, which stores the trees as arrays, agrees also for values equal to a threshold."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1500, 4)).round(1)
    y = z[:, 0] * z[:, 1] + rng.normal(size=1500)
    parameters = {"verbose": -1, "max_depth": 5, "num_leaves": 8, "num_threads": 1}
    booster = lightgbm.train(parameters, lightgbm.Dataset(z, y), 40)
    roots = [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]
    trees = TreeSum.from_lightgbm(roots, 5)
    z[:40, 0] = trees.threshold[:, 0]
    assert_allclose(trees.predict(z), booster.predict(z), atol=1e-12)


def test_rain_forecast_is_close_to_the_true_distribution():
    """It has nearly the optimal score, a point mass at 0, and quantiles that do not cross."""
    forecast = bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN).predict(TEST)
    # These are the parameters from which the rain was simulated.
    location = -1 + TEST.ens_mean * np.where(TEST.wind_south > 0, 1.3, 0.6)
    scale = np.exp(0.4 * np.tanh(TEST.cape))
    truth = bpp.Forecast.from_parameters("censored_normal", location, scale)
    assert forecast.crps(TEST.rain).mean() < 1.08 * truth.crps(TEST.rain).mean()
    assert abs(forecast.cdf(0.0).mean() - stats.norm.cdf(-location / scale).mean()) < 0.02
    assert (forecast.cdf(-1e-9) == 0).all()
    assert (np.diff(forecast.quantile(np.linspace(0.01, 0.99, 50))) >= 0).all()


def test_probability_of_rain_is_right_if_only_three_percent_of_days_are_wet():
    data = RAIN.assign(rain=(RAIN.rain - RAIN.rain.quantile(0.97)).clip(lower=0))
    forecast = bpp.BoostedQuantiles("rain", "ens_mean").fit(data[:1000]).predict(data[1000:])
    assert forecast.exceedance(0.0).mean() == pytest.approx(0.03, abs=0.012)


def test_row_names_are_ignored_and_a_new_station_warns_if_training_had_few():
    data = bpp.simulate.temperature(stations=3, days=60)
    two_stations, third_station = data[:120], data[120:]
    model = bpp.BoostedQuantiles("obs", "ens_mean")
    fit = model.fit(two_stations.assign(name=[f"row{number}" for number in range(120)]))
    fit_without_names = model.fit(two_stations)
    assert_array_equal(fit.predict(data[:5]).mean(), fit_without_names.predict(data[:5]).mean())
    with pytest.warns(bpp.DataWarning, match="too few to show how stations differ"):
        fit.predict(third_station)


def test_upper_bound_has_a_point_mass_when_both_bounds_are_given():
    train, test = (table.assign(rain=table.rain.clip(upper=3)) for table in (TRAIN, TEST))
    forecast = bpp.BoostedQuantiles("rain", "ens_mean", lower=0, upper=3).fit(train).predict(test)
    assert forecast.quantile(0.999).max() == 3
    assert abs(forecast.exceedance(3 - 1e-9).mean() - (train.rain == 3).mean()) < 0.03


def test_forecast_extrapolates_beyond_the_raw_forecasts_of_training():
    data = bpp.simulate.temperature(days=300)
    hot = data.assign(obs=data.obs + 0.95 * 30, ens_mean=data.ens_mean + 30)
    forecast = bpp.BoostedQuantiles("obs", "ens_mean").fit(data).predict(hot)
    assert abs((forecast.mean() - hot.obs).mean()) < 3


def test_lead_times_that_share_an_observation_do_not_cause_overfitting():
    """Early stopping holds out all rows of a day together, so pure noise is not learned."""
    rng = np.random.default_rng(0)
    days = pd.DataFrame(rng.normal(size=(400, 3)), columns=["obs", "a", "b"])
    days["valid_time"] = pd.date_range("2020", periods=400)
    data = pd.concat([days.assign(lead_hours=lead) for lead in range(24, 168, 24)])
    is_test = data.valid_time >= "2020-10"
    fit = bpp.BoostedQuantiles("obs").fit(data[~is_test])
    truth = bpp.Forecast.from_parameters("normal", np.zeros(is_test.sum()), 1)
    y = data.obs[is_test].to_numpy()
    assert fit.predict(data[is_test]).crps(y).mean() < 1.03 * truth.crps(y).mean()


def test_hindcast_uses_the_trees_that_held_out_each_row():
    """A hindcast of the training rows therefore scores worse than an ordinary forecast of them."""
    train = TRAIN[:700]
    fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(train)
    hindcast = fit.predict_within(bpp.read(train), bpp.Context(hindcast=True))
    assert hindcast.crps(train.rain).mean() > 1.05 * fit.predict(train).crps(train.rain).mean()


def test_forecast_for_a_new_station_is_widened_by_the_variation_between_stations():
    """Its 90 % interval covers the unknown station bias, while known stations stay sharp."""
    data = bpp.simulate.temperature(stations=80, days=30)
    station_biases = stats.norm.ppf(np.linspace(0.01, 0.99, 40), 0, 4)
    data["obs"] += np.tile(station_biases, 2).repeat(30)
    is_new = data.station > "S40"
    fit = bpp.BoostedQuantiles("obs", "ens_mean").fit(data[~is_new])
    # The probability integral transform (PIT) is the forecast's CDF at the observation.
    is_covered = np.abs(fit.predict(data[is_new]).pit(data.obs[is_new]) - 0.5) < 0.45
    assert 0.8 < is_covered.mean() < 0.98
    assert fit.predict(data[~is_new]).crps(data.obs[~is_new]).mean() < 1.2


def test_missing_values_warn_and_invalid_input_raises(capfd):
    fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN[:100])
    assert capfd.readouterr().out == ""  # LightGBM must not print anything.
    message = "`cape` is missing, although it had no missing values in training"
    with pytest.warns(bpp.DataWarning, match=message):
        assert not fit.predict(TEST[:2].assign(cape=np.nan)).missing.any()
    with pytest.warns(bpp.DataWarning, match="because `ens_mean` is missing"):
        assert_array_equal(fit.predict(TEST[:2].assign(ens_mean=[1, None])).missing, [False, True])
    with pytest.raises(bpp.DataError, match="too little training data: 5 observations"):
        bpp.BoostedQuantiles("rain").fit(TRAIN[:5])
    with pytest.raises(bpp.SpecError, match="is the response"):
        bpp.BoostedQuantiles("rain", "rain")


def test_lightgbm_is_always_set_to_one_thread(monkeypatch):
    """LightGBM's number of threads is global, and changing it crashes boosters in other threads."""
    thread_counts = set()
    original_construct = lightgbm.Dataset.construct

    def record_and_construct(dataset):
        thread_counts.add((dataset.params or {}).get("num_threads"))
        return original_construct(dataset)

    monkeypatch.setattr(lightgbm.Dataset, "construct", record_and_construct)
    bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN[:200])
    assert thread_counts == {1}
