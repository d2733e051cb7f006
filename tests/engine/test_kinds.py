"""Tests that every built-in type of model must pass.

They run the public checks of `bayespp.testing.check_model`, and some stricter ones. A spec is a
dictionary that describes a model, and its field `kind` names the model's type. `SPECS` holds at
least one small spec of each type by name, and `split(name)` returns training and test rows for it.
Their observations are in the column `obs`. CRPS is the continuous ranked probability score.
"""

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

MCMC_SPECS = ("emos_mcmc", "program")  # Even one fit of these models is slow.
# These models are slow only in a test that fits them many times.
EXPENSIVE_SPECS = ("anomalies", "auto", "boosted_quantiles", "emos_smooth")


def parametrize_specs(slow):
    """Return a decorator that runs a test for each name in `SPECS`, and marks some as slow."""
    names = [pytest.param(name, marks=[pytest.mark.slow] if name in slow else []) for name in SPECS]
    return pytest.mark.parametrize("name", names)


for_each_spec = parametrize_specs(slow=MCMC_SPECS)


@cache
def reference_case(name):
    """Return a spec's fit, its training and test rows, and the quantiles of its test forecast."""
    train, test = split(name)
    fit = bpp.from_spec(SPECS[name]).fit(train)
    return fit, train, test, fit.predict(test).quantile(LEVELS)


def test_every_built_in_model_type_has_a_spec():
    assert {spec["kind"] for spec in SPECS.values()} == set(BUILT_IN)
    assert set(BUILT_IN) == {kind for kind, cls in MODEL_CLASSES.items() if is_built_in(cls)}


@parametrize_specs(slow=MCMC_SPECS + EXPENSIVE_SPECS)
def test_public_checks_pass(name):
    train, test = split(name)
    same_units = ["ens_mean", "ens_sd", "forecast", "first", "second"]
    model = bpp.from_spec(SPECS[name])
    passed = bpp.testing.check_model(model, train, test, same_units=same_units)
    inapplicable = set() if model.learns_over_time else {"update"}
    if name == "blend":  # It combines several rows into each forecast.
        inapplicable |= {"row_subsets", "no_peeking"}
    assert set(passed) == set(bpp.testing.CHECKS) - inapplicable


@for_each_spec
def test_model_is_frozen_and_survives_a_spec_round_trip(name):
    model = bpp.from_spec(SPECS[name])
    assert bpp.from_spec(model.to_spec()) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.seed = 1
    with pytest.raises(bpp.SpecError, match="Did you mean `seed`"):
        bpp.from_spec({**SPECS[name], "sede": 1})


@pytest.mark.slow
@for_each_spec
def test_fit_on_one_thread_is_identical_and_has_no_side_effects(name, monkeypatch):
    _, train, test, expected = reference_case(name)
    monkeypatch.setenv("BAYESPP_THREADS", "1")
    train_copy, test_copy = train.copy(), test.copy()
    forecast = bpp.from_spec(SPECS[name]).fit(train).predict(test)
    assert_array_equal(forecast.quantile(LEVELS), expected)
    pd.testing.assert_frame_equal(train, train_copy)
    pd.testing.assert_frame_equal(test, test_copy)
    assert not jax.config.jax_enable_x64


@for_each_spec
def test_forecast_is_a_consistent_distribution(name):
    fit, _, test, quantiles = reference_case(name)
    forecast = fit.predict(test)
    assert type(quantiles) is np.ndarray and quantiles.dtype == float
    assert np.isfinite(quantiles).all() and (np.diff(quantiles) >= 0).all()
    median = quantiles[:, 1]
    assert (forecast.cdf(median) >= 0.5 - 1e-7).all()
    assert (forecast.cdf(median - 1e-5) <= 0.5 + 1e-7).all()

    # The CRPS is E|X − y| − E|X − X′| / 2, where X and X′ are independent draws from the forecast.
    draws = forecast[:3].sample(20_000, seed=1)
    y = quantiles[:3, 2]
    sampled_crps = np.abs(draws - y[:, None]).mean(1) - np.abs(draws - draws[:, ::-1]).mean(1) / 2
    assert_allclose(forecast[:3].crps(y), sampled_crps, rtol=0.05)
    assert_allclose(forecast[:3].mean(), draws.mean(1), atol=0.04 * draws.std(1).max())
    assert len(forecast.to_frame()) == len(forecast.keys) == forecast.to_xarray().sizes["row"]


@for_each_spec
def test_fit_is_unchanged_by_saving_and_by_pickling(name, tmp_path):
    fit, _, test, expected = reference_case(name)
    fit.save(tmp_path / "model.bpp")
    for copy in bpp.load(tmp_path / "model.bpp", FUNCTIONS), pickle.loads(pickle.dumps(fit)):
        assert copy.model == fit.model and copy.summary() == fit.summary()
        assert_array_equal(copy.predict(test).quantile(LEVELS), expected)


@for_each_spec
@pytest.mark.parametrize(("factor", "offset"), [(500.0, 1e5), (1e-6, 0.0)])
def test_forecast_does_not_depend_on_units(name, factor, offset):
    _, train, test, expected = reference_case(name)

    def convert(data):
        """Convert the temperatures to the new units. A standard deviation gets no offset."""
        temperatures = ("obs", "ens_mean", "forecast", "first", "second")
        columns = {key: data[key] * factor + offset for key in temperatures if key in data}
        if "ens_sd" in data:
            columns["ens_sd"] = data.ens_sd * factor
        return data.assign(**columns)

    forecast = bpp.from_spec(SPECS[name]).fit(convert(train)).predict(convert(test))
    # MCMC and stochastic gradient descent amplify rounding errors, so they get larger tolerances.
    tolerance = {"emos_mcmc": 0.1, "program": 0.1, "network": 0.01}.get(name, 1e-4)
    assert_allclose((forecast.quantile(LEVELS) - offset) / factor, expected, atol=tolerance)


@for_each_spec
def test_rows_without_an_observation_are_counted_and_can_be_predicted(name):
    _, train, test, _ = reference_case(name)
    incomplete = train.assign(obs=train.obs.mask(np.arange(len(train)) < 7))
    fit = bpp.from_spec(SPECS[name]).fit(incomplete)
    assert "7 left out" in fit.summary()
    assert not fit.predict(test.assign(obs=np.nan)).missing.any()


@for_each_spec
def test_infinite_observations_raise_an_error_that_names_the_column(name):
    _, train, _, _ = reference_case(name)
    infinite = train.assign(obs=train.obs.mask(train.obs > train.obs.median(), np.inf))
    with pytest.raises(bpp.DataError, match="`obs` is infinite"):
        bpp.from_spec(SPECS[name]).fit(infinite)


@for_each_spec
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_constant_observations_give_a_forecast_of_that_value(name):
    _, train, test, _ = reference_case(name)
    forecast = bpp.from_spec(SPECS[name]).fit(train.assign(obs=5.0)).predict(test.assign(obs=5.0))
    assert np.isfinite(forecast.crps(5.0)).all()
    if name not in ("raw_ensemble", "blend"):  # These two still follow the raw forecasts.
        assert_allclose(forecast.quantile(LEVELS), 5.0, atol=0.05)


@for_each_spec
def test_only_the_station_without_a_fit_gets_no_forecast(name):
    _, train, test, _ = reference_case(name)
    fit = bpp.from_spec({**SPECS[name], "by": ["station"]}).fit(train[train.station == "S01"])
    test = test.assign(obs=test.obs.where(test.station == "S01"))
    with pytest.warns(bpp.DataWarning, match="forecast is missing"):
        forecast = fit.predict(test)
    assert_array_equal(forecast.missing, forecast.keys.station == "S02")
    assert_array_equal(np.isnan(forecast.mean()), forecast.missing)
