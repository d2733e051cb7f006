import lightgbm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.trees.boosted import TreeSum

RAIN = bpp.simulate.rain(days=1700)
TRAIN, TEST = RAIN[RAIN.valid_time < "2023-07"], RAIN[RAIN.valid_time >= "2023-07"]


def test_the_arrays_predict_as_lightgbm_does():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1500, 4)).round(1)
    y = z[:, 0] * z[:, 1] + rng.normal(size=1500)
    fields = {"verbose": -1, "max_depth": 5, "num_leaves": 8, "num_threads": 1}
    booster = lightgbm.train(fields, lightgbm.Dataset(z, y), 40)
    trees = TreeSum.from_lightgbm(
        [own["tree_structure"] for own in booster.dump_model()["tree_info"]], 5
    )
    z[:40, 0] = trees.threshold[:, 0]
    assert_allclose(trees.predict(z), booster.predict(z), atol=1e-12)


def test_rain_comes_near_the_truth_with_a_true_point_mass():
    forecast = bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN).predict(TEST)
    location = -1 + TEST.ens_mean * np.where(TEST.wind_south > 0, 1.3, 0.6)
    scale = np.exp(0.4 * np.tanh(TEST.cape))
    truth = bpp.Forecast.from_parameters("censored_normal", location, scale)
    assert forecast.crps(TEST.rain).mean() < 1.08 * truth.crps(TEST.rain).mean()
    assert abs(forecast.cdf(0.0).mean() - stats.norm.cdf(-location / scale).mean()) < 0.02
    assert (forecast.cdf(-1e-9) == 0).all()
    assert (np.diff(forecast.quantile(np.linspace(0.01, 0.99, 50))) >= 0).all()


def test_a_dry_climate_keeps_its_chance_of_rain():
    data = RAIN.assign(rain=(RAIN.rain - RAIN.rain.quantile(0.97)).clip(lower=0))
    forecast = bpp.BoostedQuantiles("rain", "ens_mean").fit(data[:1000]).predict(data[1000:])
    assert forecast.exceedance(0.0).mean() == pytest.approx(0.03, abs=0.012)


def test_a_column_of_row_names_is_ignored_and_few_stations_are_owned_up_to():
    data = bpp.simulate.temperature(stations=3, days=60)
    model = bpp.BoostedQuantiles("obs", "ens_mean")
    fit = model.fit(data[:120].assign(name=[f"row{at}" for at in range(120)]))
    assert_array_equal(fit.predict(data[:5]).mean(), model.fit(data[:120]).predict(data[:5]).mean())
    with pytest.warns(bpp.DataWarning, match="too few to show how stations differ"):
        fit.predict(data[120:])


def test_both_bounds_hold_their_mass():
    train, test = (own.assign(rain=own.rain.clip(upper=3)) for own in (TRAIN, TEST))
    forecast = bpp.BoostedQuantiles("rain", "ens_mean", lower=0, upper=3).fit(train).predict(test)
    assert forecast.quantile(0.999).max() == 3
    assert abs(forecast.exceedance(3 - 1e-9).mean() - (train.rain == 3).mean()) < 0.03


def test_it_follows_the_forecast_beyond_its_training():
    data = bpp.simulate.temperature(days=300)
    hot = data.assign(obs=data.obs + 0.95 * 30, ens_mean=data.ens_mean + 30)
    forecast = bpp.BoostedQuantiles("obs", "ens_mean").fit(data).predict(hot)
    assert abs((forecast.mean() - hot.obs).mean()) < 3


def test_leads_that_share_an_observation_teach_no_noise():
    rng = np.random.default_rng(0)
    days = pd.DataFrame(rng.normal(size=(400, 3)), columns=["obs", "a", "b"])
    days["valid_time"] = pd.date_range("2020", periods=400)
    data = pd.concat([days.assign(lead_hours=lead) for lead in range(24, 168, 24)])
    is_late = data.valid_time >= "2020-10"
    fit = bpp.BoostedQuantiles("obs").fit(data[~is_late])
    truth = bpp.Forecast.from_parameters("normal", np.zeros(is_late.sum()), 1)
    y = data.obs[is_late].to_numpy()
    assert fit.predict(data[is_late]).crps(y).mean() < 1.03 * truth.crps(y).mean()


def test_a_hindcast_is_held_out():
    train = TRAIN[:700]
    fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(train)
    held_out = fit.predict_within(bpp.read(train), bpp.Context(hindcast=True)).crps(train.rain)
    assert held_out.mean() > 1.05 * fit.predict(train).crps(train.rain).mean()


def test_a_new_station_is_forecast_as_wide_as_stations_differ():
    data = bpp.simulate.temperature(stations=80, days=30)
    data["obs"] += np.tile(stats.norm.ppf(np.linspace(0.01, 0.99, 40), 0, 4), 2).repeat(30)
    is_new = data.station > "S40"
    fit = bpp.BoostedQuantiles("obs", "ens_mean").fit(data[~is_new])
    covered = np.abs(fit.predict(data[is_new]).pit(data.obs[is_new]) - 0.5) < 0.45
    assert 0.8 < covered.mean() < 0.98
    assert fit.predict(data[~is_new]).crps(data.obs[~is_new]).mean() < 1.2


def test_gaps_and_wrong_input(capfd):
    fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN[:100])
    assert capfd.readouterr().out == ""
    with pytest.warns(bpp.DataWarning, match="`cape` is missing, as it never was"):
        assert not fit.predict(TEST[:2].assign(cape=np.nan)).missing.any()
    with pytest.warns(bpp.DataWarning, match="because `ens_mean` is missing"):
        assert_array_equal(fit.predict(TEST[:2].assign(ens_mean=[1, None])).missing, [False, True])
    with pytest.raises(bpp.DataError, match="Too little history: 5 observations"):
        bpp.BoostedQuantiles("rain").fit(TRAIN[:5])
    with pytest.raises(bpp.SpecError, match="is the response"):
        bpp.BoostedQuantiles("rain", "rain")


def test_lightgbm_is_always_told_to_use_one_thread(monkeypatch):
    """The count is global, and another thread's booster crashes if it changes."""
    asked, construct = set(), lightgbm.Dataset.construct

    def recording(dataset):
        asked.add((dataset.params or {}).get("num_threads"))
        return construct(dataset)

    monkeypatch.setattr(lightgbm.Dataset, "construct", recording)
    bpp.BoostedQuantiles("rain", "ens_mean").fit(TRAIN[:200])
    assert asked == {1}
