"""Tests of the step in which `Adaptive` corrects the next hours with a station's latest error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import truncnorm

import bayespp as bpp
from bayespp.inference.error_correlation import (
    EarlierInnovations,
    ErrorCorrelation,
    estimate_correlation,
)

START = pd.Timestamp("2024-01-01", tz="UTC")
MODEL = bpp.Adaptive(bpp.EMOS("obs ~ fc"), checks=False)
LEADS = np.array([1, 2, 3, 6, 12, 24])


def simulate(days=120, persistence=0.9, station="A", seed=0):
    """Return daily runs whose errors are AR(1) from hour to hour, with the variance 1."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, np.sqrt(1 - persistence**2), 24 * days + 1)
    error = lfilter([1], [1, -persistence], noise)
    run_hour = np.repeat(24 * np.arange(days), len(LEADS))
    hour = run_hour + np.tile(LEADS, days)
    fc = rng.normal(0, 3, len(hour))
    return pd.DataFrame(
        {
            "station": station,
            "init_time": START + pd.to_timedelta(run_hour, unit="h"),
            "valid_time": START + pd.to_timedelta(hour, unit="h"),
            "fc": fc,
            "obs": fc + error[hour],
        }
    )


DATA = simulate()
TRAIN, TEST = DATA[:600], DATA[606:]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TRAIN)


def response_to_latest_error(fit, table, row=-7, **columns):
    """Return how far the last run moves if the error in one row is 1 instead of 0."""
    is_row = np.arange(len(table)) == len(table) + row
    means = [
        fit.predict(table.assign(obs=table.obs.mask(is_row, table.fc + error), **columns)).mean()
        for error in (0.0, 1.0)
    ]
    return (means[1] - means[0])[-len(LEADS) :]


def test_the_latest_error_moves_and_narrows_the_next_hours(fit):
    assert_allclose(response_to_latest_error(fit, TEST), 0.9**LEADS, atol=0.17)
    width = np.diff(fit.predict(TEST).quantile([0.1587, 0.8413])).reshape(-1, len(LEADS)) / 2
    assert_allclose(width[1:].mean(axis=0), np.sqrt(1 - 0.81**LEADS), rtol=0.2)


def test_an_older_error_is_used_with_less_weight_if_the_latest_is_missing(fit):
    table = TEST.assign(obs=TEST.obs.mask(TEST.valid_time == TEST.init_time.max()))
    moved = response_to_latest_error(fit, table, row=-8)  # This error is 12 hours before the run.
    assert_allclose(moved[:3], 0.9 ** (12 + LEADS[:3]), atol=0.15)
    assert (moved[:3] > 0.05).all()


def test_a_new_station_uses_its_own_latest_error_and_no_other(fit):
    new = simulate(station="B", seed=1)[-12:]
    assert response_to_latest_error(fit, new)[0] > 0.7
    together = fit.predict(pd.concat([TEST, new], ignore_index=True)).mean()
    assert_allclose(together, np.r_[fit.predict(TEST).mean(), fit.predict(new).mean()])


def test_the_error_of_the_most_recent_run_is_used(fit):
    run = TEST.init_time.max()
    latest = TEST[TEST.valid_time == run]
    older = latest.assign(init_time=latest.init_time - pd.Timedelta(days=1), fc=latest.fc - 2)
    with_older = fit.predict(pd.concat([TEST, older], ignore_index=True)).mean()
    assert_allclose(with_older[:-1], fit.predict(TEST).mean())


def test_case_weights_scale_the_effect_of_the_latest_error():
    fit = replace(MODEL, weights="w").fit(TRAIN.assign(w=1.0))
    is_latest = TEST.valid_time == TEST.init_time.max()
    moved = [
        response_to_latest_error(fit, TEST, w=np.where(is_latest, weight, 1.0))[0]
        for weight in (0.0, 0.5, 1.0)
    ]
    assert moved[2] > 0.7
    assert_allclose(moved[:2], [0, moved[2] / 2], atol=1e-9)


def test_a_base_model_per_lead_time_shares_the_latest_error():
    fit = bpp.Adaptive(bpp.EMOS("obs ~ fc", by="lead_hours"), checks=False).fit(TRAIN)
    assert response_to_latest_error(fit, TEST)[0] > 0.7


@pytest.mark.parametrize(
    "table", [simulate(persistence=0), DATA[5::6], DATA[:48]], ids=["white", "one_lead", "short"]
)
def test_nothing_is_learned_without_evidence(table):
    assert MODEL.fit(table).correlation.initial == 0


def test_the_correlation_is_saved_and_is_zero_in_older_files(fit, tmp_path):
    fit.save(tmp_path / "fit.bpp")
    assert bpp.load(tmp_path / "fit.bpp").correlation == fit.correlation != ErrorCorrelation()
    state = {name: value for name, value in fit.state().items() if name != "correlation"}
    assert fit.model.restore(state).correlation.initial == 0


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: bpp.Combination([model])])
def test_a_learned_correlation_causes_the_look_ahead_warning(wrap):
    fit = wrap(bpp.Adaptive(bpp.SlidingWindow("obs ~ fc"))).fit(DATA[:300])
    with pytest.warns(bpp.DataWarning, match="issued before the last observation"):
        fit.predict(DATA[240:246])


def estimate_from_pairs(correlation, threshold=-9.0, scale=1.0, copies=1, n=6000, seed=0):
    """Estimate the correlation from normal pairs, which are censored below `threshold`."""
    rng = np.random.default_rng(seed)
    gap = rng.choice([1.0, 2.0, 5.0, 12.0], n)
    rho = correlation.at(gap)
    x = rng.normal(size=n)
    z = rho * x + np.sqrt(1 - rho**2) * rng.normal(size=n)
    gap, x, z, day = (np.tile(a, copies) for a in (gap, scale * x, scale * z, np.arange(n) % 50))

    def censor(values):
        return np.where(values < threshold, -10.0, values), np.maximum(values, threshold)

    weight = np.ones(len(gap))
    earlier = EarlierInnovations.from_intervals(gap, *censor(x), weight)
    return estimate_correlation(earlier, *censor(z), weight, day)


@pytest.mark.parametrize("threshold", [-9.0, 0.5])
def test_the_correlation_is_recovered_even_if_most_errors_are_censored(threshold):
    truth, gaps = ErrorCorrelation(0.9, 5.0, 0.8), np.array([1.0, 2.0, 5.0, 12.0])
    assert_allclose(estimate_from_pairs(truth, threshold).at(gaps), truth.at(gaps), atol=0.06)


@pytest.mark.parametrize("options", [{"scale": 0.4}, {"copies": 30}])
def test_small_or_repeated_errors_are_no_evidence_of_a_correlation(options):
    for seed in range(5):
        assert estimate_from_pairs(ErrorCorrelation(), n=200, seed=seed, **options).initial == 0


def test_a_censored_error_has_the_moments_of_a_truncated_normal():
    low, high, ones = np.array([-8.0, -0.5, 3.0]), np.array([0.3, 1.0, 9.0]), np.ones(3)
    earlier = EarlierInnovations.from_intervals(ones, low, high, ones)
    assert_allclose(earlier.mean, truncnorm.mean(low, high))
    assert_allclose(1 - earlier.explained_variance, truncnorm.var(low, high))
