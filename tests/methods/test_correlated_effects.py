"""Tests of `(1 + x | station)` and `random(a:b)` by maximum likelihood, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from mixed_models import kriging, mean_and_sd, noise_sd, reml, station_lines
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

DATA = station_lines()


def lines_covariance(table, intercept_sd, slope_sd, correlation, noise):
    z = np.column_stack([np.full(len(table), intercept_sd), slope_sd * table.fc])
    same_station = table.station.to_numpy()[:, None] == table.station.to_numpy()
    return z @ [[1, correlation], [correlation, 1]] @ z.T * same_station + noise**2 * np.eye(len(z))


def with_intercept(table):
    return np.column_stack([np.ones(len(table)), table.fc])


@pytest.fixture(scope="module")
def fit():
    return bpp.EMOS("obs ~ fc + (1 + fc | station)").fit(DATA)


def test_the_variances_and_the_correlation_are_those_of_reml(fit):
    def covariance_at(p):
        return lines_covariance(DATA, p[0], p[1], np.tanh(p[2]), p[3])

    optimum = reml(covariance_at, [2, 0.3, -1, 1], with_intercept(DATA), DATA.obs)
    assert list(fit.smooths.index) == ["1 | station", "fc | station"]
    assert_allclose([*fit.smooths.sd, noise_sd(fit)], optimum[[0, 1, 3]], rtol=2e-3)
    correlation = fit.correlations["cor(1 | station, fc | station)"]
    assert correlation == pytest.approx(np.tanh(optimum[2]), abs=1e-3)


def test_double_bars_give_independent_effects_without_centring():
    fit = bpp.EMOS("obs ~ fc + (1 + fc || station)").fit(DATA)
    optimum = reml(
        lambda p: lines_covariance(DATA, p[0], p[1], 0, p[2]),
        [2, 0.3, 1],
        with_intercept(DATA),
        DATA.obs,
    )
    assert_allclose([*fit.smooths.sd, noise_sd(fit)], optimum, rtol=5e-3)
    assert fit.correlations.empty


def test_forecasts_at_known_and_new_stations_match_dense_algebra(fit, tmp_path):
    new = pd.DataFrame({"station": ["S03", "new", "new"], "fc": [18.0, 4.0, 16.0]})
    both = pd.concat([DATA, new])
    covariance = lines_covariance(both, *fit.smooths.sd, fit.correlations.iloc[0], noise_sd(fit))
    mean, covariance = kriging(covariance, with_intercept(both), DATA.obs.to_numpy())
    median, spread = mean_and_sd(fit.predict(new))
    assert_allclose(median, mean, atol=0.02)
    assert_allclose(spread, np.sqrt(np.diag(covariance)), rtol=0.02)
    fit.save(tmp_path / "m.bpp")
    assert_array_equal(mean_and_sd(bpp.load(tmp_path / "m.bpp").predict(new)), (median, spread))


def test_effects_and_coefficients_refer_to_a_predictor_of_zero(fit):
    rows = DATA.drop_duplicates("station")
    lines = fit.coefficients(rows)
    assert_allclose(lines.intercept + lines.fc * rows.fc, fit.predict(rows).mean(), atol=0.02)
    effects, population = fit.effects(), fit.parameters.estimate
    assert_allclose(effects["1 | station"].estimate, lines.intercept - population["intercept"])
    assert_allclose(effects["fc | station"].estimate, lines.fc - population["fc"])
    draws = fit.posterior["posterior"]["1 | station"].mean(["chain", "draw"])
    assert_allclose(draws, effects["1 | station"].estimate, atol=0.06)


def test_a_random_slope_without_a_linear_term_has_a_coefficient():
    fit = bpp.EMOS("obs ~ offset(fc) + (1 + fc | station)").fit(DATA)
    lines = fit.coefficients(DATA)
    assert_allclose(lines.intercept + (1 + lines.fc) * DATA.fc, fit.predict(DATA).mean(), atol=0.02)


def test_the_fit_does_not_depend_on_the_origin_of_the_predictor(fit):
    in_kelvins = DATA.assign(fc=DATA.fc + 273.15)
    forecast = fit.model.fit(in_kelvins).predict(in_kelvins)
    assert_allclose(
        forecast.quantile([0.1, 0.9]), fit.predict(DATA).quantile([0.1, 0.9]), atol=1e-4
    )


def test_correlated_effects_of_a_factor_with_fewer_levels_than_another(fit):
    # The second factor has more levels but no effect, so the estimates should hardly change.
    data = DATA.assign(sensor=np.random.default_rng(3).permutation(len(DATA)) % 60)
    crossed = bpp.EMOS("obs ~ fc + (1 + fc | station) + (1 | sensor)").fit(data)
    assert_allclose(crossed.smooths.sd[:2], fit.smooths.sd, rtol=0.02)
    assert_allclose(crossed.correlations, fit.correlations, atol=0.01)


def test_a_factor_as_a_random_slope_is_coded_like_its_indicator():
    data = DATA.assign(regime=np.where(DATA.fc > 10, "warm", "cold"))
    as_factor, as_number = (
        bpp.EMOS(f"obs ~ fc + (1 + {slope} | station)").fit(data)
        for slope in ("regime", "I(fc > 10)")
    )
    assert list(as_factor.smooths.index) == ["1 | station", "regime | station[warm]"]
    assert_allclose(as_factor.smooths.sd, as_number.smooths.sd, rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "equivalent"),
    [
        ("random(region:station)", "random(pair)"),
        ("(1 | region/station)", "random(region) + random(pair)"),
    ],
)
def test_an_interaction_is_a_factor_of_the_combinations(terms, equivalent, tmp_path):
    def with_pairs(table):
        return table.assign(pair=table.region.astype(str) + "/" + table.station)

    data = with_pairs(DATA.assign(region=np.arange(len(DATA)) % 3))
    # The last two rows have a new combination of a known station, and a new station.
    new = with_pairs(data[:3].assign(region=[1, 3, 2], station=["S01", "S01", "new"]))
    bpp.EMOS(f"obs ~ fc + {terms}").fit(data).save(tmp_path / "m.bpp")
    fit, expected = bpp.load(tmp_path / "m.bpp"), bpp.EMOS(f"obs ~ fc + {equivalent}").fit(data)
    assert_allclose(mean_and_sd(fit.predict(new)), mean_and_sd(expected.predict(new)), atol=1e-6)
    assert list(fit.effects().values())[-1].index[0] == "0:S00"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | station) + (1 + fc | station)", "twice"),
        ("(0 | station)", "no effects"),
        ("(1 | log(fc))", "name of a column"),
        ("(spline(fc) | station)", "must stand alone"),
        ("fc:(1 | station)", "must stand alone"),
    ],
)
def test_invalid_group_terms_raise_an_error(terms, message):
    with pytest.raises(bpp.SpecError, match=message):
        bpp.EMOS(f"obs ~ fc + {terms}")
