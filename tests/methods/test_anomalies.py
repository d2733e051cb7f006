import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp


def climate(places=22, days=400):
    """The anomalies follow one law; the climates differ with the place and the season."""
    rng = np.random.default_rng(0)
    table = bpp.simulate.temperature(places, days)[["station", "init_time", "valid_time"]]
    lon, lat = np.repeat(rng.uniform([0, 40], [10, 50], (places, 2)), days, axis=0).T
    winter = np.cos(2 * np.pi * table.valid_time.dt.day_of_year / 365.25)
    mean, sd = 50 - lat - (4 + lon / 2) * winter, np.exp(0.7 + 0.4 * winter)
    anomaly, noise = rng.normal(size=(2, len(table)))
    table = table.assign(lon=lon, lat=lat, fc=280 + 0.3 * mean + 3 * anomaly)
    truth = bpp.Forecast.from_parameters("normal", mean + sd * 0.8 * anomaly, 0.6 * sd)
    return table.assign(obs=mean + sd * (0.8 * anomaly + 0.6 * noise)), truth


def test_one_small_model_comes_near_the_truth_at_new_places():
    table, truth = climate()
    is_new = (table.station > "S20").to_numpy()
    fit = bpp.Anomalies(bpp.EMOS("obs ~ fc")).fit(table[~is_new])
    assert_allclose(fit.base.parameters.estimate, [0, 0.8, np.log(0.6)], atol=0.04)
    test = table[is_new]
    plain = bpp.EMOS("obs ~ fc + lat + cyclic(valid_time)").fit(table[~is_new]).predict(test)
    ours, best, theirs = (
        own.crps(test.obs).mean() for own in (fit.predict(test), truth[is_new], plain)
    )
    assert ours < 1.03 * best < theirs


def test_with_a_flat_climate_it_is_the_base():
    data = bpp.simulate.temperature(days=80)
    data = data.assign(a=data.ens_mean - data.ens_sd, b=data.ens_mean + data.ens_sd)
    base = bpp.EMOS("obs ~ ens_mean | log(ens_sd)", members=["a", "b"])
    fits = (model.fit(data) for model in (base, bpp.Anomalies(base, "obs ~ 1")))
    assert_allclose(*(own.predict(data).quantile([0.1, 0.9]) for own in fits), atol=1e-5)


@pytest.mark.parametrize("step", [12, 3])
def test_the_daily_cycle_is_climate(step):
    times = pd.date_range("2020", periods=400, freq=f"{step}h")
    fc, noise = np.random.default_rng(0).normal(size=(2, 400))
    usual = -5 * np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    table = pd.DataFrame({"valid_time": times, "fc": fc, "obs": usual + fc + 0.3 * noise})
    found = bpp.Anomalies(bpp.EMOS("obs ~ fc")).fit(table).predict(table).mean()
    assert np.abs(found - usual - fc).mean() < 0.15


def test_rain_keeps_its_bound_and_its_point_mass():
    data = bpp.simulate.rain(days=200)
    base = bpp.EMOS("sqrt(rain) ~ sqrt(ens_mean)", family="censored_normal")
    forecast = bpp.Anomalies(base).fit(data).predict(data)
    assert forecast.bounds == (0, np.inf)
    assert_allclose(forecast.cdf(0.0), base.fit(data).predict(data).cdf(0.0), atol=1e-5)


def test_a_dry_place_does_not_blow_rain_up():
    data = bpp.simulate.rain(stations=4, days=40)
    is_dry = data.station == "S01"
    data.loc[is_dry, ["rain", "ens_mean"]] *= 0.001
    base = bpp.EMOS("rain ~ ens_mean | ens_mean", family="censored_normal")
    fit = bpp.Anomalies(base, "station | station").fit(data)
    assert fit.predict(data[is_dry].assign(ens_mean=2.0, rain=np.nan)).quantile(0.9).max() < 10


def test_a_raw_base_is_not_converted_twice():
    data = bpp.simulate.temperature(days=80)
    data = bpp.read(data.assign(f=data.ens_mean * 1.8 + 32), units={"f": "degF", "obs": "degC"})
    forecast = bpp.Anomalies(bpp.RawEnsemble(members="f")).fit(data).predict(data)
    assert_allclose(
        [forecast.mean().mean(), forecast.mean().std()], [data.obs.mean(), data.obs.std(ddof=0)]
    )


def test_gaps_and_wrong_bases():
    data = bpp.simulate.temperature(days=60).assign(x=np.arange(60.0))
    fit = bpp.Anomalies(bpp.Climatology("obs"), "x").fit(data)
    with pytest.warns(bpp.DataWarning, match="a column of the climatology is missing"):
        assert list(fit.predict(pd.DataFrame({"x": [1, None]})).missing) == [False, True]
    with pytest.raises(bpp.SpecError, match="no fixed bounds but 0"):
        bpp.Anomalies(bpp.QuantileForest("obs", upper=100))
    with pytest.raises(bpp.SpecError, match="cannot be the `base`"):
        bpp.Anomalies(bpp.Blend())
