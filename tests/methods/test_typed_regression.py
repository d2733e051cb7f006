"""Tests of regressions for binary, ordinal, categorical, count and circular responses."""

from ast import literal_eval

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from typed_data import typed_table

import bayespp as bpp
from bayespp.engine.response_types import resolve_response

DATA = typed_table()
COUNT_FORMULA = "strikes ~ x + z + offset(log(hours))"
LINEAR = ["intercept", "x", "z"]
SMALL_SAMPLER = {"chains": 1, "warmup": 150, "draws": 600}
ignore_convergence = pytest.mark.filterwarnings("ignore::bayespp.errors.ConvergenceWarning")

# Each entry has a model, the names of its parameters, and their estimates, their standard errors
# and the log-likelihood from R 4.2 with tight tolerances.
R_RESULTS = {
    "glm(family=binomial, weights=hours)": (
        bpp.EMOS("frost ~ x + z", weights="hours"),
        LINEAR,
        [-0.9400992, 1.6804984, -0.7066260],
        [0.0818487, 0.1087807, 0.0827499],
        -555.0809133,
    ),
    "MASS::polr": (
        bpp.EMOS("cloud ~ x + z"),
        ["x", "z", "cut_1", "cut_2", "cut_3"],
        [1.8770063, -0.7421024, -0.9587560, 0.0110396, 1.9423745],
        [0.1230757, 0.0899724, 0.1096954, 0.1016554, 0.1322214],
        -607.2766180,
    ),
    "nnet::multinom": (
        bpp.EMOS("kind ~ x + z"),
        [*LINEAR, *(f"log_odds[sleet]:{name}" for name in LINEAR)],
        [-0.4773580, 1.4228226, -0.1381424, -1.1901938, -0.9037966, 0.7947176],
        [0.1163834, 0.1486489, 0.1067132, 0.1510474, 0.1543581, 0.1408408],
        -493.3544495,
    ),
    "glm(family=poisson)": (
        bpp.EMOS(COUNT_FORMULA, family="poisson"),
        LINEAR,
        [0.1545139, 0.8420815, -0.3241475],
        [0.0295226, 0.0202845, 0.0217002],
        -1326.4932544,
    ),
    # `glm.nb` reports errors from the expected information. These are from the observed
    # information, which R's `optimHess` computed at the estimates of `glm.nb`.
    "MASS::glm.nb": (
        bpp.EMOS(COUNT_FORMULA, response_type="count"),
        [*LINEAR, "size"],
        [0.1793819, 0.7938762, -0.3203669, 3.6049636],
        [0.0381085, 0.0354831, 0.0336674, 0.4831394],
        -1201.7155028,
    ),
}


@pytest.mark.parametrize("call", R_RESULTS)
def test_maximum_likelihood_matches_r(call):
    model, names, estimates, errors, log_likelihood = R_RESULTS[call]
    fit = model.fit(DATA)
    assert_allclose(fit.parameters.estimate[names], estimates, rtol=0, atol=1e-4)
    assert_allclose(fit.parameters.std_error[names], errors, rtol=0, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)


def test_von_mises_matches_scipy():
    fit = bpp.EMOS("wind_direction ~ 1", family="von_mises").fit(DATA)
    angles = np.radians(DATA.wind_direction)
    kappa, mean, _ = stats.vonmises.fit(angles, fscale=1)
    expected = kappa * np.cos(mean), kappa * np.sin(mean)
    assert_allclose(fit.parameters.estimate[["intercept", "sin1:intercept"]], expected, atol=1e-4)
    per_degree = stats.vonmises.logpdf(angles, kappa, mean) + np.log(np.pi / 180)
    assert fit.log_likelihood == pytest.approx(per_degree.sum(), abs=1e-4)


def test_scale_terms_of_classes_are_identified_even_if_they_are_far_from_zero():
    data = DATA.assign(kelvin=280 + DATA.z, site=np.where(DATA.hours > 1, "hill", "valley"))
    fit = bpp.EMOS("frost ~ x | kelvin + site").fit(data)
    columns = np.column_stack([data.kelvin, data.site == "valley"])
    columns -= columns.mean(axis=0)

    def loss(theta):
        log_odds = (theta[0] + theta[1] * data.x) / np.exp(columns @ theta[2:])
        return -special.log_expit(np.where(data.frost, log_odds, -log_odds)).sum()

    best = optimize.minimize(loss, np.zeros(4))
    names = ["intercept", "x", "log_scale:kelvin", "log_scale:site[valley]"]
    assert_allclose(fit.parameters.estimate[names], best.x, atol=1e-4)
    assert fit.predict(data).log_score(data.frost).sum() == pytest.approx(best.fun, abs=1e-4)


def test_minimum_crps_minimizes_the_brier_score():
    def brier(theta):
        return np.square(special.expit(theta[0] + theta[1] * DATA.x) - DATA.frost).sum()

    fit = bpp.EMOS("frost ~ x", method="crps").fit(DATA)
    assert_allclose(fit.parameters.estimate, optimize.minimize(brier, [0, 1]).x, atol=1e-3)


def test_renaming_classes_changes_nothing():
    names = {"rain": "z", "snow": "b", "sleet": "a"}
    model = bpp.EMOS("kind ~ spline(x) + random(station)")
    before = model.fit(DATA).predict(DATA).probabilities()
    after = (
        model.fit(DATA.assign(kind=DATA.kind.map(names)))
        .predict(DATA.drop(columns="kind"))
        .probabilities()
    )
    pd.testing.assert_frame_equal(before.rename(columns=names), after, check_like=True)


@pytest.mark.parametrize(
    "model",
    [
        bpp.EMOS("wind_direction ~ spline(x) + z + random(station)"),
        bpp.Boosting("wind_direction ~ z", predictors="x", iterations=20, stop="none"),
    ],
    ids=["EMOS", "Boosting"],
)
def test_rotating_the_directions_rotates_the_forecasts(model):
    rotated = DATA.assign(wind_direction=(DATA.wind_direction + 90) % 360)
    rows = DATA[:50].assign(x=2 * DATA.x[:50])  # Some of these need a spline to extrapolate.
    before, after = (model.fit(data).predict(rows) for data in (DATA, rotated))
    scores = (
        before.log_score(DATA.wind_direction[:50]),
        after.log_score(rotated.wind_direction[:50]),
    )
    assert_allclose(*scores, atol=1e-3)


@pytest.mark.parametrize("terms", ["x", "x + random(station)"])
def test_absent_and_separated_classes_get_moderate_probabilities(terms):
    classes = ["rain", "snow", "hail"]
    data = DATA.assign(kind=np.where(DATA.x > 0, "snow", "rain"))
    model = bpp.EMOS(f"kind ~ {terms}", response_classes=classes, checks=["leak"])
    fit = model.fit(data)
    probabilities = fit.predict(data).probabilities()
    assert 0.05 < probabilities["hail"].sum() < 1  # This is the expected number of cases.
    assert (probabilities["snow"][data.x > 0.5] > 0.99).all()
    assert "weak prior was added" in fit.summary()


def test_groups_that_are_fitted_together_equal_separate_fits():
    data = DATA.assign(cloud=DATA.cloud.where(DATA.station != "A", "clear"))
    together = bpp.EMOS("cloud ~ x + z", by="station").fit(data).predict(data).probabilities()
    for station in "AB":
        rows = data[data.station == station]
        alone = bpp.EMOS("cloud ~ x + z").fit(rows).predict(rows).probabilities()
        assert_allclose(together[data.station == station], alone, rtol=1e-5)


def test_the_summary_names_the_classes_of_the_coefficients():
    summary = " ".join(bpp.EMOS("kind ~ x + z").fit(DATA).summary().split())
    assert "reference class `rain`. Those without a prefix are the log odds of `snow`" in summary


def test_joint_draws_of_classes_are_values_and_probabilities():
    data = DATA.assign(oktas=np.array([0, 2, 5, 8])[DATA.cloud.cat.codes])
    fit = bpp.EMOS("oktas ~ x + z", response_type="ordinal", draws=100).fit(data)
    draws, forecast = fit.predict_draws(data[:20]), fit.predict(data[:20])
    assert set(np.unique(draws["oktas"])) == {0, 2, 5, 8}
    means = draws.mean(["chain", "draw"])
    assert_allclose(means["expected"], forecast.mean(), atol=0.05)
    assert_allclose(means["p_eq_5"], forecast.probabilities()[5], atol=0.01)

    fit = bpp.EMOS("frost ~ x + z", response_type="binary").fit(
        DATA.assign(frost=3 + 4 * DATA.frost)
    )
    effect = fit.conditional_effects("x", at={"x": [0], "z": 0}).estimate.item()
    assert effect == pytest.approx(special.expit(fit.parameters.estimate["intercept"]), abs=0.005)


def test_joint_draws_of_directions_have_the_mean_of_the_forecast():
    fit = bpp.EMOS("wind_direction ~ x + z", draws=250).fit(DATA)
    draws = fit.predict_draws(DATA[:5])
    expected = (draws["expected_cos"] + 1j * draws["expected_sin"]).mean(["chain", "draw"])
    simulated = np.exp(1j * np.radians(draws["wind_direction"])).mean(["chain", "draw"])
    assert_allclose(simulated, expected, atol=0.07)
    assert_allclose(np.angle(expected, deg=True) % 360, fit.predict(DATA[:5]).mean(), atol=1)
    with pytest.raises(bpp.SpecError, match="expected_sin"):
        fit.contrast(DATA[:5], {"x": 1}, quantity="wind_direction")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bpp.EMOS("wind_direction ~ x", method="crps"), 'Use `method="ml"`'),
        (bpp.EMOS("frost ~ spline(x)", uncertainty="scale"), '"bernoulli". Remove the option'),
        (bpp.EMOS("kind ~ x + offset(z)"), "has no order"),
        (bpp.EMOS("wind_direction ~ increasing(x)"), "has no order"),
        (bpp.EMOS("frost ~ x | 0 + z"), "Remove the `0`"),
        (bpp.SlidingWindow("frost ~ x", scheme="regularized"), 'scheme="classic"'),
        (bpp.Program(lambda x, a, b: (a, b), "cloud ~ x"), 'set `family="ordered_logistic"`'),
    ],
)
def test_options_that_have_no_meaning_for_a_type_are_refused(model, message):
    with pytest.raises(bpp.SpecError, match=message):
        model.fit(DATA)


def test_boosting_finds_the_predictor_of_each_class():
    model = bpp.Boosting("kind ~ x", predictors=["z", "hours"], learner="linear", iterations=200)
    fit = model.fit(DATA)
    best = fit.selected.iloc[0]
    assert (best.parameter, best.predictor) == ("log_odds[sleet]", "z")
    assert best.coefficient == pytest.approx(R_RESULTS["nnet::multinom"][2][-1], abs=0.2)


def test_a_sliding_window_forecasts_the_first_frosts_of_a_winter():
    data = bpp.simulate.temperature(days=900)
    data["frost"] = data.obs < data.obs.quantile(0.25)
    test = data[400:]
    fit = bpp.SlidingWindow("frost ~ ens_mean").fit(data[:400])
    scores = fit.predict(test).log_score(test.frost)
    static = bpp.EMOS("frost ~ ens_mean").fit(data[:400]).predict(test).log_score(test.frost)
    assert scores.mean() < static.mean() + 0.05
    is_first = (data.frost & (data.frost.rolling(45).sum() == 1))[400:].to_numpy()
    assert is_first.any() and scores[is_first].max() < static[is_first].max() + 1


@pytest.mark.slow
@ignore_convergence
def test_nuts_matches_quadrature_for_a_rare_event():
    data = DATA[:150].assign(frost=lambda rows: rows.frost & (rows.x > 1) & (rows.hours == 1))
    fit = bpp.EMOS("frost ~ x", method="mcmc", **SMALL_SAMPLER).fit(data)
    # The default priors are for the log odds at the mean of x, and for the slope.
    priors = [stats.norm(*literal_eval(text.removeprefix("normal"))) for text in fit.priors.prior]
    assert priors[1].mean() == 0
    centre, slope = np.meshgrid(np.linspace(-14, 0, 80), np.linspace(-2, 10, 80))
    p = special.expit(centre[..., None] + slope[..., None] * (data.x - data.x.mean()).to_numpy())
    log_density = stats.bernoulli.logpmf(data.frost.to_numpy(), p).sum(axis=-1)
    weights = special.softmax(log_density + priors[0].logpdf(centre) + priors[1].logpdf(slope))
    assert fit.parameters.estimate["x"] == pytest.approx((weights * slope).sum(), abs=0.2)
    assert_allclose(fit.predict(data).mean(), np.tensordot(weights, p), atol=0.025)
    simulated = fit.posterior["posterior_predictive"]["frost"]
    assert float(simulated.mean()) == pytest.approx(data.frost.mean(), abs=0.005)


def von_mises_program(x, location, log_scale):
    return dist.VonMises(location, np.e**-log_scale)


@pytest.mark.filterwarnings("ignore:.*seems to be a direction")
def test_a_program_does_not_infer_a_type_from_numbers():
    for response, expected in ("frost", None), ("wind_direction", None), ("kind", "categorical"):
        model = bpp.Program(von_mises_program, f"{response} ~ x")
        assert resolve_response(model, DATA).response_type == expected


@pytest.mark.slow
@ignore_convergence
def test_a_program_describes_a_direction_in_radians():
    options = {"response_type": "circular", "method": "vi", "chains": 1, "draws": 50, "steps": 300}
    fit = bpp.Program(von_mises_program, "wind_direction ~ 1", **options).fit(DATA)
    angles = np.radians(DATA.wind_direction[:20])
    kappa, mean, _ = stats.vonmises.fit(np.radians(DATA.wind_direction), fscale=1)
    scores = -stats.vonmises.logpdf(angles, kappa, mean) - np.log(np.pi / 180)
    assert_allclose(fit.predict(DATA[:20]).log_score(DATA.wind_direction[:20]), scores, atol=0.1)
