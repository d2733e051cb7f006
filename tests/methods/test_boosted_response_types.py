"""Test `BoostedQuantiles` on classes, counts and directions, with simulations of known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

import bayespp as bpp
from bayespp.methods.boosted.likelihoods import (
    ClassLikelihood,
    CountLikelihood,
    DirectionLikelihood,
)
from bayespp.table.responses import ResponseCoding

N_TRAIN = 1500


def simulate_predictors(seed, n_rows=N_TRAIN + 1000):
    """Return a random generator, and a table with a raw forecast, a predictor and noise."""
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["fc", "x", "noise"])


def draw_classes(rng, probabilities):
    """Draw the position of one class from each row of probabilities."""
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def divergence(truth, probabilities):
    """Return the mean Kullback-Leibler divergence of the forecasts from the true probabilities."""
    return stats.entropy(truth, np.asarray(probabilities), axis=1).mean()


@pytest.mark.parametrize(
    ("likelihood", "y"),
    [
        (ClassLikelihood(ResponseCoding("binary", (0, 1))), np.arange(2.0)),
        (ClassLikelihood(ResponseCoding("ordinal", (0, 1, 2, 3, 4))), np.arange(5.0)),
        (ClassLikelihood(ResponseCoding("categorical", (0, 1, 2))), np.arange(3.0)),
        (DirectionLikelihood(has_raw_direction=True), np.arange(0.0, 360, 5)),
        (CountLikelihood(), np.arange(200.0)),
    ],
)
def test_derivatives_agree_with_the_forecast_distribution(likelihood, y):
    """The rows have the same parameters, and each has one of the possible observations."""
    eta = np.tile(np.random.default_rng(0).normal(0, 0.5, likelihood.size), (len(y), 1))
    raw_direction = np.full(len(y), 77.0)
    loss, gradient, information = likelihood.derivatives(eta, y, raw_direction)
    density = np.exp(likelihood.distribution(eta, raw_direction).log_density(y[:, None]))[:, 0]
    probabilities = density / density.sum()
    assert_allclose(np.exp(-loss), probabilities, atol=1e-7)
    for j, step in enumerate(1e-5 * np.eye(likelihood.size)):
        above, below = (likelihood.derivatives(eta + s, y, raw_direction) for s in (step, -step))
        assert_allclose(gradient[:, j], (above.loss - below.loss) / 2e-5, rtol=1e-5, atol=1e-7)
    exact = slice(1 if isinstance(likelihood, CountLikelihood) else None)
    assert_allclose(information[0, exact], probabilities @ gradient[:, exact] ** 2, rtol=1e-5)


@pytest.fixture(scope="module")
def frost():
    """Return a fit to an event whose raw forecast is a temperature, with test rows and truth."""
    rng, table = simulate_predictors(0)
    truth = expit(-1 - 2 * table.fc + 2.0 * (table.x > 0)).to_numpy()
    table = table.assign(fc=275 + 5 * table.fc, frost=rng.random(len(table)) < truth)
    table.loc[::20, "noise"] = np.nan
    fit = bpp.BoostedQuantiles("frost", "fc").fit(table[:N_TRAIN])
    return fit, table[N_TRAIN:], truth[N_TRAIN:]


def test_probability_of_an_event_is_close_to_the_truth(frost):
    fit, test, truth = frost
    assert np.abs(fit.predict(test).probabilities()[True].to_numpy() - truth).mean() < 0.05


def test_importance_finds_the_predictors_that_matter(frost):
    fit, test, _ = frost
    importance = fit.importance(test)
    assert list(importance.index) == ["fc", "x", "noise"]
    assert importance["x"] > 10 * abs(importance["noise"])


def test_saved_fit_forecasts_the_same_and_needs_the_raw_forecast(frost, tmp_path):
    fit, test, _ = frost
    fit.save(tmp_path / "model.bpp")
    loaded = bpp.load(tmp_path / "model.bpp")
    assert_array_equal(loaded.predict(test).mean(), fit.predict(test).mean())
    with pytest.warns(bpp.DataWarning, match="because `fc` is missing"):
        assert_array_equal(loaded.predict(test[:2].assign(fc=[270, None])).missing, [False, True])


def test_ordinal_classes_profit_from_their_order():
    rng, table = simulate_predictors(1)
    location = (1.5 * table.fc + 2.0 * (table.x > 0)).to_numpy()
    truth = np.diff(expit(np.linspace(-2, 4, 7) - location[:, None]), prepend=0, append=1)
    table["obs"] = draw_classes(rng, truth)
    errors = {}
    for response_type in "ordinal", "categorical":
        fit = bpp.BoostedQuantiles("obs", "fc", response_type=response_type).fit(table[:600])
        errors[response_type] = divergence(truth[600:], fit.predict(table[600:]).probabilities())
    assert errors["ordinal"] < min(0.06, 0.8 * errors["categorical"])


def test_categories_are_learned_from_a_raw_forecast_of_classes_whatever_their_names():
    rng, table = simulate_predictors(2)
    raw = rng.integers(3, size=len(table))
    truth = softmax(2 * np.eye(3)[raw] + np.outer(table.x > 0, [0, 0, 2]), axis=1)
    observed = draw_classes(rng, truth)
    table["fc"] = np.array(["RA", "SL", "SN"])[raw]

    def probabilities(labels):
        data = table.assign(obs=np.array(labels)[observed])
        fit = bpp.BoostedQuantiles("obs", "fc").fit(data[:N_TRAIN])
        return fit.predict(data[N_TRAIN:]).probabilities()[labels].to_numpy()

    original = probabilities(["rain", "sleet", "snow"])
    assert divergence(truth[N_TRAIN:], original) < 0.03
    assert_array_equal(probabilities(["c", "a", "b"]), original)


def test_mean_and_dispersion_of_a_count_are_learned():
    rng, table = simulate_predictors(3)
    mean, size = np.exp(1.5 + table.fc.to_numpy()), np.where(table.x > 0, 0.7, 20)
    truth = stats.nbinom(size, size / (size + mean))
    table = table.assign(fc=mean, obs=truth.rvs(random_state=rng))
    fit = bpp.BoostedQuantiles("obs", "fc", response_type="count").fit(table[:N_TRAIN])
    test = table[N_TRAIN:]
    excess = truth.logpmf(table.obs)[N_TRAIN:] - np.log(fit.predict(test).pdf(test.obs))
    assert excess.mean() < 0.04
    with pytest.raises(bpp.SpecError, match="cannot limit the count"):
        bpp.BoostedQuantiles("obs", response_type="count", upper=1e6).fit(table)


def test_a_predictor_that_explains_most_of_a_count_narrows_its_distribution():
    """The dispersion must fall in all rows alike, which no split of a tree expresses."""
    rng, table = simulate_predictors(6, 1000)
    mean = np.exp(5 + 2.0 * (table.x > 0))
    table = pd.DataFrame({"x": table.x > 0, "obs": rng.negative_binomial(20, 20 / (20 + mean))})
    fit = bpp.BoostedQuantiles("obs", response_type="count").fit(table)
    expected = stats.nbinom.ppf([0.1, 0.9], 20, 20 / (20 + np.exp(5)))
    assert_allclose(fit.predict(table[~table.x][:1]).quantile([0.1, 0.9])[0], expected, rtol=0.07)


@pytest.mark.slow
def test_directions_get_two_modes_and_rotate_with_the_data():
    """The wind follows the raw forecast, or else blows along a valley if x is positive."""
    rng, table = simulate_predictors(4)
    table = table.drop(columns="noise")
    raw = rng.uniform(0, 2 * np.pi, len(table))
    valley_share = np.where(table.x > 0, 0.5, 0)
    angles = rng.vonmises(np.where(rng.random(len(table)) < valley_share, 1.0, raw), 8)
    truth = valley_share * stats.vonmises.pdf(angles, 8, 1.0)
    truth += (1 - valley_share) * stats.vonmises.pdf(angles, 8, raw)

    def log_densities(rotation):
        data = table.assign(
            fc=(np.degrees(raw) + rotation) % 360, obs=(np.degrees(angles) + rotation) % 360
        )
        fit = bpp.BoostedQuantiles("obs", "fc", response_type="circular").fit(data[:800])
        return np.log(np.degrees(fit.predict(data[N_TRAIN:]).pdf(data.obs[N_TRAIN:])))

    original, rotated = log_densities(0), log_densities(90)
    assert (np.log(truth[N_TRAIN:]) - original).mean() < 0.25
    assert abs((original - rotated).mean()) < 0.02
    assert np.corrcoef(original, rotated)[0, 1] > 0.98


def test_a_new_station_gets_the_probability_of_an_average_station():
    rng = np.random.default_rng(5)
    rates = np.tile([0.05, 0.05, 0.9], 10)
    table = pd.DataFrame({"station": np.arange(30).repeat(60).astype(str)})
    table["obs"] = rng.random(len(table)) < rates.repeat(60)
    fit = bpp.BoostedQuantiles("obs").fit(table)
    forecast = fit.predict(pd.DataFrame({"station": ["0", "2", "new"]}))
    assert_allclose(forecast.mean(), [0.05, 0.9, rates.mean()], atol=0.08)


def test_weights_and_groups_in_which_a_class_never_occurs():
    table = pd.DataFrame({"site": ["a"] * 200 + ["b"] * 200, "obs": [0, 1] * 100 + [0] * 200})
    table["w"] = 1 + 2 * table.obs
    fit = bpp.BoostedQuantiles("obs", by="site", weights="w").fit(table)
    weighted, absent = fit.predict(table.iloc[[0, -1]]).mean()
    assert weighted == pytest.approx(0.75, abs=0.01)
    assert 1e-4 < absent < 0.01
