"""Tests of `Auto` and `Combination` for classes, counts and directions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit

import bayespp as bpp
from bayespp.engine.training import make_training_set
from bayespp.families.discrete import NegativeBinomial
from bayespp.forecast.circular import angular_distance
from bayespp.forecast.combine import minimum_crps_weights
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.forecast.stack import as_stack
from bayespp.methods.auto.candidates import EFFORT_LEVELS, family_options, list_candidates
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.stacking import shrunk_weights
from bayespp.methods.auto.table_profile import profile_table
from bayespp.methods.auto.validation import plan_validation
from bayespp.methods.regression.emos import _widen_scale
from bayespp.table.responses import ResponseCoding

BINARY = ForecastFormat(ResponseCoding("binary", (0, 1)))


def simulate(days):
    """Return a table with each type of response. All but the direction depend on `t` and `x`."""
    rng = np.random.default_rng(0)
    t, x, unrelated, error = rng.normal(size=(4, days))
    felt = 3 * t + 2 * x + rng.logistic(size=days)
    raw = rng.uniform(0, 360, days)
    return pd.DataFrame(
        {
            "valid_time": pd.date_range("2020-01-01", periods=days),
            "unrelated": unrelated,
            "x": x,
            "t": t,
            "raw": raw,
            "frost": felt < 0,
            "kind": np.select([felt < -2, felt < 2], ["snow", "sleet"], "rain"),
            "oktas": np.digitize(felt, [-2, 0, 2]),
            "strikes": rng.poisson(np.exp(1 + 0.6 * t + 0.3 * x)),
            "wind": (raw + 30 + 20 * error) % 360,
        }
    )


DATA = simulate(1200)
PREDICTORS = ["unrelated", "x", "t"]


def profile_of(table, response, **fields):
    """Return the summary of a table that Auto uses to decide on its candidates."""
    model, prepared, _ = make_training_set(bpp.Auto(response, **fields), table)
    return profile_table(model, prepared)


@cache
def fit_to_frost():
    return bpp.Auto("frost", "t", predictors=["x"], lower=0, upper=1, effort=1).fit(DATA[:140])


@pytest.mark.parametrize("response_type", ["ordinal", "categorical", "circular"])
def test_learned_weights_minimize_the_score_of_the_type(response_type):
    """The reference searches directly for the weight whose mixture has the lowest mean score."""
    rng = np.random.default_rng(0)
    is_circular = response_type == "circular"
    coding = ResponseCoding(response_type, () if is_circular else (0, 1, 5, 6))
    outcomes = np.array([0.0, 90, 180, 270]) if is_circular else coding.values
    first, second = rng.dirichlet(np.full(4, 0.3), (2, 60))
    y = np.array([rng.choice(outcomes, p=p) for p in 0.7 * first + 0.3 * second])
    row_weights = rng.uniform(0, 2, 60)
    forecast_format = ForecastFormat(coding)

    def mean_score(weight):
        return row_weights @ forecast_format.scores(weight * first + (1 - weight) * second, y)

    expected = minimize_scalar(mean_score, bounds=(0, 1)).x
    stacks = [forecast_format.to_forecast(values) for values in (first, second)]
    assert 0.1 < expected < 0.9
    assert_allclose(
        minimum_crps_weights(stacks, y, "quantile", row_weights)[0], expected, atol=1e-3
    )


def test_a_combination_mixes_classes_and_learns_which_model_is_right():
    models = [bpp.EMOS("frost ~ t"), bpp.Climatology("frost")]
    fit = bpp.Combination(models, weights="learned", folds=2).fit(DATA[:200])
    assert fit.weights[0] > 0.85
    assert "Mixture" in fit.summary()
    fit = bpp.Combination(models, weights=[3, 1]).fit(DATA[:200])
    first, second = (part.predict(DATA[-9:]).probabilities() for part in fit.fits)
    pd.testing.assert_frame_equal(fit.predict(DATA[-9:]).probabilities(), 0.75 * first + second / 4)


def test_a_mixture_keeps_a_tiny_probability_positive():
    forecast = bpp.Forecast.from_probabilities([[1, 1e-30]])
    assert_allclose(bpp.Forecast.combine([forecast, forecast]).pdf(1), 1e-30)


def test_stored_sectors_keep_the_score_of_a_direction():
    forecast_format = ForecastFormat(ResponseCoding("circular"))
    density = stats.vonmises.pdf(np.radians(np.arange(360)), 8, np.radians([[355], [100]]))
    forecast = forecast_format.to_forecast(density / density.sum(axis=1, keepdims=True))
    y = np.array([10.0, 60.0])
    scores = forecast_format.scores(forecast_format.to_array(forecast), y)
    assert_allclose(scores, forecast.crps(y[:, None])[:, 0], atol=0.05)


def test_stored_quantiles_of_counts_match_scipy():
    mean, size = np.array([[0.01], [2], [30], [5000]]), np.array([[1], [4], [0.3], [50]])
    eta = np.log([mean, size**-0.5])
    forecast = as_stack(ParametricDistribution(NegativeBinomial(), eta))
    quantiles = ForecastFormat(ResponseCoding("count")).to_array(forecast)
    expected = stats.nbinom.ppf(MIDPOINT_LEVELS, size, size / (size + mean))
    assert_array_equal(quantiles[:2], expected[:2])
    assert_allclose(quantiles, expected, atol=1)


def test_climatology_is_not_plausibly_the_best_merely_because_frost_came_in_one_spell():
    y = (np.arange(400) < 15).astype(float)
    chances = np.array([0.01 + 0.8 * y, np.full(400, y.mean())])
    forecasts = np.stack([1 - chances, chances], axis=-1)
    arguments = forecasts, y, np.arange(400), None, BINARY
    assert shrunk_weights(*arguments)[1] > 0.1
    assert shrunk_weights(*arguments, baseline=1).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("response", "response_type", "expected"),
    [
        ("frost", None, "t"),  # The correlation is negative.
        ("kind", None, "t"),
        ("strikes", "count", "t"),
        ("wind", "circular", "raw"),
    ],
)
def test_the_raw_forecast_is_found_but_noise_is_not(response, response_type, expected):
    fields = {"response_type": response_type, "predictors": [*PREDICTORS, "raw"]}
    assert profile_of(DATA, response, **fields).forecast == expected
    shuffled = DATA.assign(**{response: DATA[response].to_numpy()[::-1]})
    assert profile_of(shuffled, response, **fields).forecast is None


def test_a_column_that_reveals_the_class_is_left_out():
    with pytest.warns(bpp.DataWarning, match="Auto left out `oktas`"):
        profile = profile_of(DATA, "frost", predictors=["t", "oktas"])
    assert (profile.forecast, profile.excluded) == ("t", ["oktas"])


def test_an_event_that_is_absent_from_the_last_months_is_cross_validated():
    def plan(last_frost):
        table = DATA.assign(frost=DATA.frost & (DATA.index < last_frost))
        return plan_validation(profile_of(table, "frost", predictors=["t"]), EFFORT_LEVELS[1])

    assert "later days" in plan(1200).description
    assert "short blocks" in plan(800).description
    # One fold is enough for 400 frosts, whereas 15 frosts need all five.
    assert (len(plan(800).splits), len(plan(30).splits)) == (1, 5)


def test_many_stations_get_trees_by_location_and_only_affordable_random_effects():
    def models(response):
        number = DATA.index % 600
        table = DATA.assign(station=number.astype(str), lat=number % 20, lon=number // 20)
        fields = {"forecast": "t", "predictors": ["lat", "lon"]}
        profile = profile_of(table, response, **fields)
        family = family_options(profile.response_profile)[0]
        auto = bpp.Auto(response, **fields)
        candidates, _ = list_candidates(auto, profile, family, EFFORT_LEVELS[1])
        return {candidate.name: candidate.model for candidate in candidates}

    assert models("frost")["boosted model by location"].exclude == ("station",)
    assert "random(station)" in models("frost")["EMOS on all"].formula
    assert "random(station)" not in models("kind")["EMOS on all"].formula


def test_a_count_cannot_have_an_upper_bound():
    with pytest.raises(bpp.SpecError, match='response_type="ordinal"'):
        bpp.Auto("strikes", response_type="count", upper=10)


@pytest.mark.slow
def test_auto_finds_the_probability_of_frost_and_names_its_score():
    fit, test = fit_to_frost(), DATA[200:]
    chances = fit.predict(test.drop(columns="frost")).probabilities()[True].to_numpy()
    assert np.abs(chances - expit(-3 * test.t - 2 * test.x)).mean() < 0.08
    assert any("is binary" in text and "Brier score" in text for text in fit.decisions)
    assert fit.leaderboard.crps["climatology"] == pytest.approx(0.25, abs=0.01)
    with pytest.warns(bpp.DataWarning):
        assert not fit.predict(test[:3].assign(x=np.nan)).missing.any()


@pytest.mark.slow
def test_a_fit_to_classes_can_be_saved_rebuilt_and_updated(tmp_path):
    fit, new = fit_to_frost(), DATA[-9:]
    fit.save(tmp_path / "frost.bpp")
    loaded = bpp.load(tmp_path / "frost.bpp")
    pd.testing.assert_frame_equal(loaded.predict(new).to_frame(), fit.predict(new).to_frame())
    rebuilt = bpp.from_spec(fit.spec).fit(DATA[:160]).predict(new).probabilities()
    pd.testing.assert_frame_equal(
        loaded.update(DATA[140:160]).predict(new).probabilities(), rebuilt
    )


def test_a_station_without_any_frost_gets_a_small_probability():
    table = DATA[:60].assign(station=["A", "B"] * 30)
    table["frost"] &= table.station == "A"
    fit = bpp.Auto("frost", "t", predictors=["x"], by="station", effort=1).fit(table)
    chances = fit.predict(table[table.station == "B"]).probabilities()[True]
    assert chances.between(0, 0.05, inclusive="neither").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "fields", "min_skill"),
    [
        ("oktas", {"response_type": "ordinal", "lower": 0, "upper": 4}, 0.5),
        ("strikes", {"response_type": "count"}, 0.25),
    ],
)
def test_auto_beats_climatology_on_whole_numbers(response, fields, min_skill):
    train, test = DATA[:95], DATA[-200:]
    fit = bpp.Auto(response, "t", predictors=["x"], effort=1, **fields).fit(train)
    forecast = fit.predict(test)
    climatology = np.abs(train[response].to_numpy() - test[[response]].to_numpy()).mean() / 2
    assert forecast.crps(test[response]).mean() < (1 - min_skill) * climatology
    assert_allclose(forecast.probabilities().sum(axis=1), 1, atol=1e-5)
    assert (forecast.pdf(4) > 0).all()  # This class of `oktas` never occurs.


@pytest.mark.slow
def test_rotating_the_directions_rotates_the_forecast():
    def medians(turn):
        table = DATA[["valid_time"]].assign(
            wind=(DATA.wind + turn) % 360, raw=(DATA.raw + turn) % 360
        )
        fit = bpp.Auto("wind", "raw", response_type="circular", effort=1).fit(table[:95])
        return fit.predict(table[-200:]).quantile(0.5) - turn

    original = medians(0)
    assert angular_distance(original, DATA.raw[-200:] + 30).mean() < 8
    assert angular_distance(original, medians(90)).max() < 0.1


def test_a_wider_negative_binomial_has_the_moments_of_the_mixture():
    """Auto's regressions for counts allow for the uncertainty of their terms in this way."""
    eta, variances = np.log([[5.0], [0.4]]), np.array([[0.2, 0.05]])
    draws = np.random.default_rng(0).normal(eta, np.sqrt(variances.T), (2, 400_000))
    means, scales = np.exp(draws)
    mean, scale = np.exp(_widen_scale(NegativeBinomial(), eta, variances))[:, 0]
    variance = np.mean(means + (scales * means) ** 2) + means.var()
    assert_allclose([mean, mean + (scale * mean) ** 2], [means.mean(), variance], rtol=0.01)
