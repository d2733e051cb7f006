"""Tests that smoothness and credible bands allow for errors that rows share, by simulation."""

import numpy as np
import pandas as pd
import pytest
from mixed_models import noise_sd
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import bayespp as bpp

SEASONAL = "obs ~ offset(fc) + cyclic(valid_time)"


def shared_weather(seed, amplitude=0.5, shared_sd=0.7, days=365, per_day=4, stations=2):
    """Simulate a seasonal bias, and a daily error that all rows share and that persists."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2021-01-01", periods=days * per_day, freq=f"{24 // per_day}h")
    daily = lfilter([1], [1, -0.7], rng.normal(0, shared_sd, days))
    table = pd.DataFrame(
        {"station": np.repeat(range(stations), len(times)), "valid_time": np.tile(times, stations)}
    )
    table["fc"] = rng.normal(10, 4, len(table))
    table["bias"] = amplitude * np.sin(2 * np.pi * table.valid_time.dt.day_of_year / 365)
    errors = np.tile(np.repeat(daily, per_day), stations) + rng.normal(0, 0.7, len(table))
    return table.assign(obs=table.fc + table.bias + errors)


def band_coverage(model, table):
    fit, rows = model.fit(table), table[::20]
    low, high = (fit.coefficients(rows, quantile=level).intercept for level in (0.025, 0.975))
    return ((low < rows.bias) & (rows.bias < high)).mean()


def test_bands_cover_the_truth_only_if_shared_errors_are_allowed_for():
    tables = [shared_weather(seed) for seed in range(30)]
    assert 0.88 < np.mean([band_coverage(bpp.EMOS(SEASONAL), table) for table in tables]) < 0.99
    independent = bpp.EMOS(SEASONAL, shared_errors=False)
    assert np.mean([band_coverage(independent, table) for table in tables[:5]]) < 0.5


def test_independent_rows_get_exactly_the_ordinary_fit():
    formula = "obs ~ fc + cyclic(valid_time) + random(station) | cyclic(valid_time)"
    for seed in range(5):
        table = shared_weather(seed, shared_sd=0)
        default, ordinary = (bpp.EMOS(formula, shared_errors=on).fit(table) for on in (None, False))
        assert_array_equal(default.parameters, ordinary.parameters)


def test_the_standard_error_of_the_intercept_is_that_of_the_daily_errors():
    table = shared_weather(0, amplitude=0, days=3000, per_day=2)
    fit = bpp.EMOS("obs ~ I(fc - 10)", shared_errors=True).fit(table)
    ordinary = bpp.EMOS("obs ~ I(fc - 10)").fit(table)
    assert_allclose(fit.parameters.estimate, ordinary.parameters.estimate, atol=1e-6)
    long_run_variance = 0.7**2 / (1 - 0.7) ** 2 + 0.7**2 / 4
    intercept, slope, _ = fit.parameters.std_error
    assert intercept == pytest.approx(np.sqrt(long_run_variance / 3000), rel=0.12)
    # The forecasts are independent between rows, so the slope loses no information.
    assert slope == pytest.approx(ordinary.parameters.std_error.iloc[1], rel=0.01)


def test_repeating_each_observation_at_several_leads_adds_no_information():
    table = shared_weather(0, shared_sd=0, per_day=1, stations=30, days=120)
    table["obs"] += np.repeat(np.random.default_rng(1).normal(0, 0.1, 30), 120)
    repeated = pd.concat([table.assign(lead_hours=24 * day) for day in range(1, 9)])
    model = bpp.EMOS("obs ~ fc + cyclic(valid_time) + random(station)")
    once, eight_times = model.fit(table), model.fit(repeated)
    assert_allclose(eight_times.parameters.std_error, once.parameters.std_error, rtol=0.15)
    assert_allclose(eight_times.smooths.sd, once.smooths.sd, rtol=0.15)
    assert noise_sd(eight_times) == pytest.approx(noise_sd(once), rel=0.005)


def test_the_scale_includes_the_shared_errors_and_the_fit_can_be_saved(tmp_path):
    table = shared_weather(2, days=200)
    fit = bpp.EMOS(f"{SEASONAL} + random(station)").fit(table)
    residuals = table.obs - table.fc - fit.coefficients(table).intercept
    assert noise_sd(fit) == pytest.approx(residuals.std(), rel=0.01)
    fit.save(tmp_path / "m.bpp")
    loaded = bpp.load(tmp_path / "m.bpp")
    assert_array_equal(*(model.coefficients(table, quantile=0.9) for model in (fit, loaded)))
    assert loaded.covariance.shape == (11, 11)  # Two intercepts, and nine seasonal coefficients.
    assert loaded.posterior["posterior"]["intercept"].std() == pytest.approx(
        fit.parameters.std_error["intercept"], rel=0.05
    )


def test_a_walk_gets_an_autoregression_instead_of_following_the_shared_errors(tmp_path):
    formula = "obs ~ offset(fc) + walk(valid_time)"
    tables = [shared_weather(seed, amplitude=1.0, days=300, per_day=2) for seed in (0, 2, 3)]
    assert np.mean([band_coverage(bpp.EMOS(formula), table) for table in tables]) > 0.85
    assert band_coverage(bpp.EMOS(formula, shared_errors=False), tables[0]) < 0.7

    bpp.EMOS(formula).fit(tables[0]).save(tmp_path / "m.bpp")
    added = bpp.load(tmp_path / "m.bpp")
    written = bpp.EMOS(f"{formula} + ar(valid_time)").fit(tables[0])
    assert list(added.smooths.index) == ["walk(valid_time)", "ar(valid_time)"]
    assert_array_equal(*(fit.predict(tables[0]).quantile([0.1, 0.9]) for fit in (added, written)))


def test_the_option_cannot_be_forced_on_a_table_without_times():
    with pytest.raises(bpp.DataError, match="has no times"):
        bpp.EMOS("obs ~ fc", shared_errors=True).fit(shared_weather(0, days=20)[["obs", "fc"]])
