"""Auto finds useful context and heavy tails in simulations, and does not look ahead."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import bayespp as bpp
from bayespp.engine.base import walk_models

START = pd.Timestamp("2024-01-01", tz="UTC")
CUT = START + pd.Timedelta(days=60)


def hourly_runs(correlation, lag_hours, days=70):
    """Daily runs whose errors have this hourly correlation, and whose weather comes too early."""
    rng = np.random.default_rng(0)
    hours = np.arange(24 * days)
    weather = lfilter([1], [1, -0.9], rng.normal(size=len(hours)))
    error = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=len(hours)))
    columns = {
        "station": "A",
        "init_time": START + pd.to_timedelta(hours // 24, unit="D"),
        "valid_time": START + pd.to_timedelta(hours + 1, unit="h"),
        "fc": weather,
        "other": rng.normal(size=len(hours)),
        "obs": np.roll(weather, lag_hours) + error,
    }
    data = pd.DataFrame(columns)
    return data[data.init_time < CUT], data[data.init_time >= CUT]


def context_kinds(fit):
    models = walk_models(fit.chosen.model)
    return [kind for model in models if isinstance(model, bpp.WithContext) for kind in model.kinds]


@pytest.fixture(scope="module")
def fitted():
    train, test = hourly_runs(correlation=0.95, lag_hours=3)
    model = bpp.Auto(
        "obs", "fc", effort=1, predictors="other", observation_delay="2h", checks=False
    )
    return model.fit(train), train, test


def test_auto_finds_the_timing_error_and_the_persistence_of_errors(fitted):
    fit, _, test = fitted
    assert context_kinds(fit) == ["leads", "errors"]
    # Without other rows, the best forecast has the error variance 1 + (1 − 0.9⁶) / (1 − 0.9²).
    best_without_context = np.sqrt((1 + (1 - 0.9**6) / 0.19) / np.pi)
    assert fit.predict(test).crps(test.obs).mean() < 0.75 * best_without_context


def test_auto_uses_only_the_observations_that_have_arrived(fitted, tmp_path):
    fit, _, test = fitted
    issued = CUT + pd.Timedelta(days=5)
    is_run = (test.init_time == issued).to_numpy()

    def quantiles(fit, table):
        return fit.predict(table).quantile([0.01, 0.5, 0.9])[table.init_time == issued]

    expected = quantiles(fit, test)
    has_arrived = test.valid_time <= issued - pd.Timedelta(hours=2)
    np.testing.assert_allclose(quantiles(fit, test.assign(obs=test.obs + ~has_arrived)), expected)
    assert not np.allclose(quantiles(fit, test.assign(obs=test.obs + has_arrived)), expected)

    # In daily service, the earlier runs are added to a saved fit, and the run is predicted alone.
    known = test.assign(obs=test.obs.where(has_arrived))
    fit.update(known[test.init_time < issued]).save(tmp_path / "auto.bpp")
    updated = bpp.load(tmp_path / "auto.bpp")
    alone = quantiles(updated, test[is_run].drop(columns="obs"))
    np.testing.assert_allclose(alone, quantiles(updated, test[test.init_time >= issued]), atol=1e-9)


def test_nested_models_share_one_copy_of_the_training_rows(fitted):
    fit, _, _ = fitted
    assert fit.chosen._history.forecasts is fit.chosen.base._history.forecasts


def test_context_is_not_used_if_it_is_useless_or_turned_off(fitted):
    _, train, _ = fitted
    assert not context_kinds(
        bpp.Auto("obs", "fc", effort=1, context=False, checks=False).fit(train)
    )
    independent, _ = hourly_runs(correlation=0.0, lag_hours=0)
    assert not context_kinds(bpp.Auto("obs", "fc", effort=1).fit(independent))


def test_auto_matches_heavy_tails():
    rng = np.random.default_rng(1)
    errors = stats.t(3)
    data = pd.DataFrame({"fc": rng.normal(10, 5, 3000)})
    data["obs"] = data.fc + errors.rvs(len(data), random_state=rng)
    fit = bpp.Auto("obs", "fc", effort=1, gross_errors="keep").fit(data)
    low, high = fit.predict(data[:200]).quantile([0.001, 0.999]).T
    assert (
        0.0005 < np.mean(errors.cdf(low - data.fc[:200]) + errors.sf(high - data.fc[:200])) < 0.004
    )
