"""Every kind passes the public checks, and some stricter ones."""

import dataclasses
import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from kinds import BUILT_IN, FUNCTIONS, LEVELS, SPECS, split
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.engine.base import MODEL_CLASSES, is_built_in

SAMPLED = ("emos_mcmc", "program")
COSTLY = ("anomalies", "auto", "boosted_quantiles", "emos_smooth")


def each_kind(slow):
    names = [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in SPECS]
    return pytest.mark.parametrize("name", names)


every = each_kind(SAMPLED)


@cache
def fitted(name):
    train, test = split(name)
    fit = bpp.from_spec(SPECS[name]).fit(train)
    return fit, train, test, fit.predict(test).quantile(LEVELS)


def test_every_kind_is_checked():
    assert {spec["kind"] for spec in SPECS.values()} == set(BUILT_IN)
    assert set(BUILT_IN) == {kind for kind, cls in MODEL_CLASSES.items() if is_built_in(cls)}


@each_kind(SAMPLED + COSTLY)
def test_public_checks(name):
    train, test = split(name)
    in_units = ["ens_mean", "ens_sd", "forecast", "first", "second"]
    model = bpp.from_spec(SPECS[name])
    passed = bpp.testing.check_model(model, train, test, same_units=in_units)
    inapplicable = set() if model.learns_over_time else {"update"}
    inapplicable |= {"row_subsets", "no_peeking"} if name == "blend" else set()
    assert set(passed) == set(bpp.testing.CHECKS) - inapplicable


@every
def test_spec_round_trip_and_frozen(name):
    model = bpp.from_spec(SPECS[name])
    assert bpp.from_spec(model.to_spec()) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.seed = 1
    with pytest.raises(bpp.SpecError, match="Did you mean `seed`"):
        bpp.from_spec({**SPECS[name], "sede": 1})


@every
def test_same_seed_any_threads_and_input_unchanged(name, monkeypatch):
    _, train, test, expected = fitted(name)
    monkeypatch.setenv("BAYESPP_THREADS", "1")
    train_copy, test_copy = train.copy(), test.copy()
    assert_array_equal(
        bpp.from_spec(SPECS[name]).fit(train).predict(test).quantile(LEVELS), expected
    )
    pd.testing.assert_frame_equal(train, train_copy)
    pd.testing.assert_frame_equal(test, test_copy)
    assert not jax.config.jax_enable_x64


@every
def test_forecast_is_a_distribution(name):
    fit, _, test, quantiles = fitted(name)
    forecast = fit.predict(test)
    assert type(quantiles) is np.ndarray and quantiles.dtype == float
    assert np.isfinite(quantiles).all() and (np.diff(quantiles) >= 0).all()
    assert (forecast.cdf(quantiles[:, 1]) >= 0.5 - 1e-7).all()
    assert (forecast.cdf(quantiles[:, 1] - 1e-5) <= 0.5 + 1e-7).all()
    draws, y = forecast[:3].sample(20_000, seed=1), quantiles[:3, 2]
    by_sampling = np.abs(draws - y[:, None]).mean(1) - np.abs(draws - draws[:, ::-1]).mean(1) / 2
    assert_allclose(forecast[:3].crps(y), by_sampling, rtol=0.05)
    assert_allclose(forecast[:3].mean(), draws.mean(1), atol=0.04 * draws.std(1).max())
    assert len(forecast.to_frame()) == len(forecast.keys) == forecast.to_xarray().sizes["row"]


@every
def test_save_load_and_pickle(name, tmp_path):
    fit, _, test, expected = fitted(name)
    fit.save(tmp_path / "model.bpp")
    for copy in bpp.load(tmp_path / "model.bpp", FUNCTIONS), pickle.loads(pickle.dumps(fit)):
        assert copy.model == fit.model and copy.summary() == fit.summary()
        assert_array_equal(copy.predict(test).quantile(LEVELS), expected)


@every
@pytest.mark.parametrize(("factor", "offset"), [(500.0, 1e5), (1e-6, 0.0)])
def test_units_do_not_matter(name, factor, offset):
    _, train, test, expected = fitted(name)

    def converted(data):
        levels = [c for c in ("obs", "ens_mean", "forecast", "first", "second") if c in data]
        result = data.assign(**{c: data[c] * factor + offset for c in levels})
        return result.assign(ens_sd=data.ens_sd * factor) if "ens_sd" in data else result

    found = (
        bpp.from_spec(SPECS[name]).fit(converted(train)).predict(converted(test)).quantile(LEVELS)
    )
    loose = {"emos_mcmc": 0.1, "program": 0.1, "network": 0.01}  # they carry rounding forward
    assert_allclose((found - offset) / factor, expected, atol=loose.get(name, 1e-4))


@every
def test_missing_response_is_counted_and_still_predicted(name):
    _, train, test, _ = fitted(name)
    gaps = train.assign(obs=train.obs.mask(np.arange(len(train)) % len(train) < 7))
    fit = bpp.from_spec(SPECS[name]).fit(gaps)
    assert "7 left out" in fit.summary()
    assert not fit.predict(test.assign(obs=np.nan)).missing.any()


@every
def test_infinite_response_is_named(name):
    _, train, _, _ = fitted(name)
    with pytest.raises(bpp.DataError, match="`obs` is infinite"):
        bpp.from_spec(SPECS[name]).fit(
            train.assign(obs=train.obs.mask(train.obs > train.obs.median(), np.inf))
        )


@every
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_constant_response(name):
    _, train, test, _ = fitted(name)
    forecast = bpp.from_spec(SPECS[name]).fit(train.assign(obs=5.0)).predict(test.assign(obs=5.0))
    assert np.isfinite(forecast.crps(5.0)).all()
    if name not in ("raw_ensemble", "blend"):
        assert_allclose(forecast.quantile(LEVELS), 5.0, atol=0.05)


@every
def test_unknown_station_is_missing_alone(name):
    _, train, test, _ = fitted(name)
    fit = bpp.from_spec({**SPECS[name], "by": ["station"]}).fit(train[train.station == "S01"])
    test = test.assign(obs=test.obs.where(test.station == "S01"))
    with pytest.warns(bpp.DataWarning, match="forecast is missing"):
        forecast = fit.predict(test)
    assert_array_equal(forecast.missing, forecast.keys.station == "S02")
    assert_array_equal(np.isnan(forecast.mean()), forecast.missing)
