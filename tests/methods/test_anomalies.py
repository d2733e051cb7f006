"""Tests of `Anomalies`, which fits another model to standardized anomalies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp


def simulate_varied_climates(places=22, days=400):
    """Return a table and the true distribution of its observations.

    The climate depends on the place and the season, but the anomalies of the forecast `fc` and of
    the observations have the same relation everywhere.
    """
    rng = np.random.default_rng(0)
    table = bpp.simulate.temperature(places, days)[["station", "init_time", "valid_time"]]
    lon, lat = np.repeat(rng.uniform([0, 40], [10, 50], (places, 2)), days, axis=0).T
    winter = np.cos(2 * np.pi * table.valid_time.dt.day_of_year / 365.25)
    mean, sd = 50 - lat - (4 + lon / 2) * winter, np.exp(0.7 + 0.4 * winter)
    anomaly, noise = rng.normal(size=(2, len(table)))
    table = table.assign(lon=lon, lat=lat, fc=280 + 0.3 * mean + 3 * anomaly)
    truth = bpp.Forecast.from_parameters("normal", mean + sd * 0.8 * anomaly, 0.6 * sd)
    return table.assign(obs=mean + sd * (0.8 * anomaly + 0.6 * noise)), truth


@pytest.mark.slow
def test_one_small_model_approaches_the_truth_at_new_places():
    table, truth = simulate_varied_climates()
    is_new = (table.station > "S20").to_numpy()
    fit = bpp.Anomalies(bpp.EMOS("obs ~ fc")).fit(table[~is_new])
    assert_allclose(fit.base.parameters.estimate, [0, 0.8, np.log(0.6)], atol=0.04)
    test = table[is_new]
    emos = bpp.EMOS("obs ~ fc + lat + cyclic(valid_time)").fit(table[~is_new]).predict(test)
    anomalies_crps, true_crps, emos_crps = (
        forecast.crps(test.obs).mean() for forecast in (fit.predict(test), truth[is_new], emos)
    )
    assert anomalies_crps < 1.03 * true_crps < emos_crps


def test_a_constant_climatology_gives_the_forecasts_of_the_base():
    data = bpp.simulate.temperature(days=80)
    data = data.assign(a=data.ens_mean - data.ens_sd, b=data.ens_mean + data.ens_sd)
    base = bpp.EMOS("obs ~ ens_mean | log(ens_sd)", members=["a", "b"])
    fits = (model.fit(data) for model in (base, bpp.Anomalies(base, "obs ~ 1")))
    assert_allclose(*(fit.predict(data).quantile([0.1, 0.9]) for fit in fits), atol=1e-5)


@pytest.mark.parametrize("step", [12, 3])
def test_the_climatology_includes_the_daily_cycle(step):
    times = pd.date_range("2020", periods=400, freq=f"{step}h")
    fc, noise = np.random.default_rng(0).normal(size=(2, 400))
    daily_cycle = -5 * np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    table = pd.DataFrame({"valid_time": times, "fc": fc, "obs": daily_cycle + fc + 0.3 * noise})
    predicted = bpp.Anomalies(bpp.EMOS("obs ~ fc")).fit(table).predict(table).mean()
    assert np.abs(predicted - daily_cycle - fc).mean() < 0.15


def test_rain_keeps_its_bound_and_its_point_mass():
    data = bpp.simulate.rain(days=200)
    base = bpp.EMOS("sqrt(rain) ~ sqrt(ens_mean)", family="censored_normal")
    forecast = bpp.Anomalies(base).fit(data).predict(data)
    assert forecast.bounds == (0, np.inf)
    assert_allclose(forecast.cdf(0.0), base.fit(data).predict(data).cdf(0.0), atol=1e-5)


def test_rain_at_a_usually_dry_place_does_not_give_an_extreme_forecast():
    data = bpp.simulate.rain(stations=4, days=40)
    is_dry = data.station == "S01"
    data.loc[is_dry, ["rain", "ens_mean"]] *= 0.001
    base = bpp.EMOS("rain ~ ens_mean | ens_mean", family="censored_normal")
    fit = bpp.Anomalies(base, "station | station").fit(data)
    assert fit.predict(data[is_dry].assign(ens_mean=2.0, rain=np.nan)).quantile(0.9).max() < 10


def test_the_base_does_not_convert_the_units_of_anomalies():
    data = bpp.simulate.temperature(days=80)
    data = bpp.read(data.assign(f=data.ens_mean * 1.8 + 32), units={"f": "degF", "obs": "degC"})
    forecast = bpp.Anomalies(bpp.RawEnsemble(members="f")).fit(data).predict(data)
    assert_allclose(
        [forecast.mean().mean(), forecast.mean().std()], [data.obs.mean(), data.obs.std(ddof=0)]
    )


def test_a_row_without_a_climatology_has_no_forecast():
    data = bpp.simulate.temperature(days=60).assign(x=np.arange(60.0))
    fit = bpp.Anomalies(bpp.Climatology("obs"), "x").fit(data)
    with pytest.warns(bpp.DataWarning, match="formula of the climatology has no value"):
        assert list(fit.predict(pd.DataFrame({"x": [1, None]})).missing) == [False, True]


def test_unsupported_bases_are_errors():
    with pytest.raises(bpp.SpecError, match="a lower bound of 0 is the only bound"):
        bpp.Anomalies(bpp.QuantileForest("obs", upper=100))
    with pytest.raises(bpp.SpecError, match="cannot be the `base`"):
        bpp.Anomalies(bpp.Blend())
