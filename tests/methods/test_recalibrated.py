"""Tests of `Recalibrated`, on simulations whose true distribution is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespp as bpp
from bayespp.forecast.quantiles import FINE_LEVELS, QuantileDistribution
from bayespp.forecast.stack import as_stack
from bayespp.methods.recalibration.shape import ShapeCorrection

LEVELS = [0.001, 0.05, 0.5, 0.95, 0.999]


@dataclass(frozen=True)
class UnitNormal(bpp.Model):
    """A model that forecasts N(fc, 1), censored at `lower`, whatever the training rows are."""

    kind = "recalibration_test_normal"
    response: str = "obs"
    forecast: str = "fc"
    lower: float = -np.inf

    def fit_table(self, table, context):
        return UnitNormalFit(self)


class UnitNormalFit(bpp.Fit):
    def distribution(self, table, context):
        values = table.fc.to_numpy()[:, None] + stats.norm.ppf(FINE_LEVELS)
        bounds = (self.model.lower, np.inf)
        return QuantileDistribution.from_unsorted(FINE_LEVELS, values, bounds)


def recalibrated(lower=-np.inf, **options):
    return bpp.Recalibrated(UnitNormal(lower=lower), checks=False, gross_errors="keep", **options)


def simulate(days=65, stations=25, late_sd=1.0, lower=-np.inf):
    """Return daily runs with two lead times, whose errors have `late_sd` from day 40 on."""
    rng = np.random.default_rng(0)
    station, day, lead = np.indices((stations, days, 2)).reshape(3, -1)
    valid_day = day + lead + 1
    fc = rng.normal(size=(stations, days + 2))[station, valid_day]
    error = rng.normal(size=(stations, days + 2))[station, valid_day]
    start = pd.Timestamp("2020-01-01", tz="UTC")
    table = pd.DataFrame(
        {
            "station": station.astype(str),
            "init_time": start + pd.to_timedelta(day, "D"),
            "valid_time": start + pd.to_timedelta(valid_day, "D"),
            "fc": fc,
            "obs": np.maximum(fc + error * np.where(valid_day > 40, late_sd, 1), lower),
        }
    )
    return table[valid_day <= 40], table[day >= 40]


def widths(forecast):
    """Return the ratio of each 90 % interval's length to that of the base model."""
    return np.diff(forecast.quantile([0.05, 0.95]))[:, 0] / (2 * stats.norm.ppf(0.95))


@pytest.fixture(scope="module")
def harder():
    train, test = simulate(late_sd=1.5)
    fit = recalibrated().fit(train)
    return fit, train, test, fit.predict(test).quantile(LEVELS)


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_the_corrected_distribution_agrees_with_quadrature(lower):
    levels = stats.norm.cdf(np.linspace(-8, 8, 4001)[200:-200])
    values = np.array([[0.5], [-1.0]]) + np.array([[1.0], [2.0]]) * stats.norm.ppf(levels)
    base = as_stack(QuantileDistribution.from_unsorted(levels, values, (lower, np.inf)))
    corrected = ShapeCorrection(1.1, 0.8, 1.5).apply(base, np.full(2, lower == 0))

    edges = np.linspace(max(lower, -20), 60, 20_001)[None]
    x, step = (edges[:, 1:] + edges[:, :-1]) / 2, edges[0, 1] - edges[0, 0]
    cdf = corrected.cdf(x)
    mass = corrected.mass(np.zeros((1, 1)))
    # The first cell is skipped, because the base has a spike of density next to its point mass.
    from_density = np.cumsum(np.exp(corrected.log_density(x[:, 1:])), axis=1) * step
    from_cdf = corrected.cdf(edges[:, 2:]) - corrected.cdf(edges[:, 1:2])
    np.testing.assert_allclose(from_density, from_cdf, atol=3e-4)
    np.testing.assert_allclose(mass, corrected.cdf(np.zeros((1, 1))) * (lower == 0))
    assert (mass > 0.2).all() == (lower == 0)
    mean = edges[0, 0] + (1 - cdf).sum(axis=1) * step
    np.testing.assert_allclose(corrected.mean()[:, 0], mean, atol=5e-4)
    for y in 0.0, 1.2, 12.0:
        crps = ((cdf - (x >= y)) ** 2).sum(axis=1) * step
        np.testing.assert_allclose(corrected.crps(np.full((2, 1), y))[:, 0], crps, atol=5e-4)
    p = np.array([[0.8, 0.99, 0.9999]])
    np.testing.assert_allclose(corrected.cdf(corrected.quantile(p)), p.repeat(2, 0), atol=1e-7)
    np.testing.assert_allclose(corrected.draw(p), corrected.quantile(p))


def test_given_parameters_follow_the_documented_formula():
    table = pd.DataFrame({"fc": np.arange(20.0), "obs": np.arange(20.0) + 0.5})
    fit = recalibrated(width=1.2, lower_tail=0.8, upper_tail=2).fit(table)
    u, k = stats.norm.ppf(LEVELS), np.array([0.8, 0.8, 1, 2, 2])
    expected = 1.2 * 3 / k * np.sinh(k * np.arcsinh(u / 3))
    np.testing.assert_allclose(fit.predict(table[:1]).quantile(LEVELS)[0], expected, atol=1e-9)
    shape = recalibrated(upper_tail=2).fit(table).shape
    assert shape.upper_tail == 2
    assert shape.width < 1


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_heavy_tails_are_learned_without_times(lower):
    rng = np.random.default_rng(0)
    truth = stats.t(4, scale=0.8)
    fc = rng.normal(size=6000)
    table = pd.DataFrame({"fc": fc, "obs": np.maximum(fc + truth.rvs(6000, rng), lower)})
    fit = recalibrated(lower).fit(table)
    quantiles = fit.predict(pd.DataFrame({"fc": [0.0]})).quantile([0.95, 0.999])[0]
    assert 0.04 < truth.sf(quantiles[0]) < 0.06
    assert 0.0005 < truth.sf(quantiles[1]) < 0.002  # The base model gives 0.009.


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_calibrated_forecasts_are_hardly_changed(lower):
    train, test = simulate(lower=lower)
    forecast = recalibrated(lower).fit(train).predict(test)
    true_levels = stats.norm.cdf(forecast.quantile([0.95])[:, 0] - test.fc)
    assert abs(true_levels[test.fc > -1].mean() - 0.95) < 0.012


def test_one_day_is_weaker_evidence_than_as_many_rows_on_separate_days():
    errors = 0.5 * stats.norm.ppf((np.arange(300) + 0.5) / 300)
    days = pd.date_range("2020-01-01", periods=300)
    table = pd.DataFrame({"fc": 0.0, "obs": errors, "station": np.arange(300).astype(str)})
    assert recalibrated().fit(table.assign(valid_time=days[0])).shape.width > 0.9
    assert recalibrated().fit(table.assign(valid_time=days)).shape.width < 0.8


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_the_width_follows_harder_days(lower):
    train, test = simulate(late_sd=1.5, lower=lower)
    is_checked = (test.init_time >= "2020-02-20") & (test.fc > -1)

    def share_above(**options):
        """Return the true probability above the 95 % quantile, from the tenth day on."""
        forecast = recalibrated(lower, **options).fit(train).predict(test)
        return stats.norm.sf((forecast.quantile([0.95])[:, 0] - test.fc) / 1.5)[is_checked].mean()

    assert share_above(online=False) > 0.12
    assert 0.05 < share_above() < 0.085


@pytest.mark.parametrize("delay_days", [0, 2])
def test_only_observations_that_have_arrived_are_used(harder, delay_days):
    _, train, test, _ = harder
    fit = recalibrated(observation_delay=f"{delay_days}D").fit(train)
    run = pd.Timestamp("2020-03-01", tz="UTC")
    cutoff = run - pd.Timedelta(days=delay_days)

    def forecast_of_run(table):
        return fit.predict(table).quantile(LEVELS)[table.init_time == run]

    expected = forecast_of_run(test)
    known = test[test.init_time <= run].assign(obs=test.obs.where(test.valid_time <= cutoff))
    np.testing.assert_allclose(forecast_of_run(known), expected, atol=1e-12)
    changed = test.assign(obs=test.obs + 9 * (test.valid_time == cutoff))
    assert (forecast_of_run(changed)[:, -1] > expected[:, -1] + 0.1).all()


def test_row_order_and_repeated_training_rows_do_not_matter(harder):
    fit, train, test, expected = harder
    order = np.random.default_rng(0).permutation(len(test))
    shuffled = recalibrated().fit(train[::-1]).predict(test.take(order))
    np.testing.assert_allclose(shuffled.quantile(LEVELS), expected[order], atol=1e-9)
    repeated = fit.predict(pd.concat([train, test], ignore_index=True))
    np.testing.assert_allclose(repeated.quantile(LEVELS)[len(train) :], expected, atol=1e-9)


def test_the_width_returns_to_the_fixed_one_during_a_gap(harder):
    fit, train, test, _ = harder
    later = test[-1:].drop(columns="obs")
    later[["init_time", "valid_time"]] += pd.Timedelta(days=100)
    online = widths(fit.predict(pd.concat([test, later], ignore_index=True)))
    fixed = widths(recalibrated(online=False).fit(train).predict(later))[0]
    assert online[-2] > 1.2 * fixed
    assert online[-1] == pytest.approx(fixed, rel=1e-3)


def test_an_observation_with_the_weight_zero_is_like_a_missing_one(harder):
    _, train, test, _ = harder
    fit = recalibrated(weights="weight").fit(train.assign(weight=1.0))
    is_kept = test.station < "2"
    weighted = fit.predict(test.assign(weight=is_kept * 1.0, obs=test.obs + 3 * ~is_kept))
    missing = fit.predict(test.assign(obs=test.obs.where(is_kept)))
    np.testing.assert_allclose(weighted.quantile(LEVELS), missing.quantile(LEVELS))


def test_an_update_keeps_the_recent_width(harder):
    fit, _, test, _ = harder
    is_last = test.init_time == test.init_time.max()
    updated = fit.update(test[test.valid_time <= test.init_time.max()])
    before, after = widths(fit.predict(test))[is_last], widths(updated.predict(test[is_last]))
    assert 1.25 < before.mean() < after.mean() < 1.6


def test_optimistic_training_errors_do_not_undo_a_given_width():
    train, test = simulate()
    train = train.assign(obs=train.fc + 0.6 * (train.obs - train.fc))
    model = recalibrated(width=1, lower_tail=1, upper_tail=1, half_life_days=30)
    assert widths(model.fit(train).predict(test[:1]))[0] == pytest.approx(1, abs=0.04)


def test_groups_have_their_own_width():
    train, test = simulate()
    train, test = (table.assign(coast=table.station < "2") for table in (train, test))
    test = test.assign(obs=test.obs + test.coast * (test.obs - test.fc))
    forecast = recalibrated(by="coast").fit(train).predict(test)
    assert widths(forecast)[test.coast].mean() > 1.3 * widths(forecast)[~test.coast].mean()


def test_a_raw_ensemble_of_rain_stays_non_negative():
    rng = np.random.default_rng(0)
    values = np.maximum(rng.normal(size=(200, 6)), 0)
    table = pd.DataFrame(values, columns=["obs", "m1", "m2", "m3", "m4", "m5"])
    fit = bpp.Recalibrated(bpp.RawEnsemble(members="m*"), width=2).fit(table)
    assert fit.predict(table).quantile([0.001]).min() == 0


def test_other_types_of_response_are_refused():
    table = pd.DataFrame({"fc": np.arange(40.0), "obs": np.arange(40) % 3 == 0})
    with pytest.raises(bpp.BayesppError, match="Recalibrated"):
        bpp.Recalibrated(bpp.EMOS("obs ~ fc")).fit(table)
