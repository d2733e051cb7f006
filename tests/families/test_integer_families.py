"""Families from `add_family` that take only integer values, compared with SciPy."""

import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln, ndtr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp import Forecast
from bayespp.families.registry import get_family, user_families
from bayespp.forecast.derived import ProbitAdjusted

LEVELS = np.array([1e-6, 0.03, 0.31, 0.52, 0.9, 1 - 1e-6])


def nbinom_log_density(y, location, scale):
    """The mean is exp(location), and the variance is mean + scale * mean ** 2."""
    size, odds = 1 / scale, scale * jnp.exp(location)
    coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return coefficient + y * jnp.log(odds) - (y + size) * jnp.log1p(odds)


def nbinom_cdf(y, location, scale):
    return betainc(1 / scale, jnp.floor(y) + 1, 1 / (1 + scale * jnp.exp(location)))


def nbinom(mean, scale):
    return stats.nbinom(1 / scale, 1 / (1 + scale * mean))


def rounded_normal_cdf(y, location, scale):
    return ndtr((jnp.floor(y) + 0.5 - location) / scale)


def rounded_normal_log_density(y, *parameters):
    return jnp.log(rounded_normal_cdf(y, *parameters) - rounded_normal_cdf(y - 1, *parameters))


@pytest.fixture(scope="module", autouse=True)
def families():
    before = dict(user_families)
    bpp.add_family("nbinom", nbinom_log_density, nbinom_cdf, support=(0, np.inf))
    # This family has an identity link, no declared support, and a CDF that does not round down.
    bpp.add_family(
        "poisson",
        lambda y, location, scale: jstats.poisson.logpmf(y, location),
        lambda y, location, scale: gammaincc(y + 1, location),
    )
    bpp.add_family("rounded", rounded_normal_log_density, rounded_normal_cdf)
    yield
    user_families.clear()
    user_families.update(before)


def assert_matches(forecast, k, pmf, rtol=1e-7):
    """Compare a forecast of one row with the probabilities `pmf` of the consecutive integers k."""
    cdf = np.cumsum(pmf)
    positions = np.searchsorted(cdf, LEVELS)
    y = k[positions].astype(float)
    assert_array_equal(forecast.quantile(LEVELS)[0], y)
    assert_allclose(forecast.mean(), k @ pmf, rtol=rtol)
    rows = forecast[np.zeros(len(y), dtype=int)]
    assert_allclose(rows.pdf(y), pmf[positions], rtol=1e-6)
    assert_array_equal(rows.pdf(y + 0.5), 0)
    assert_allclose(rows.exceedance(y + 0.5), 1 - cdf[positions], atol=1e-7)
    uniform = np.random.default_rng(0).random(len(y))
    assert_allclose(rows.pit(y), cdf[positions] - uniform * pmf[positions], atol=1e-7)
    crps = np.array([((cdf - (k >= value)) ** 2).sum() for value in y])
    assert_allclose(rows.crps(y), crps, rtol=rtol)
    # Between two integers, the score is linear in the observation.
    assert_allclose(rows.crps(y + 0.25), crps + 0.25 * (2 * cdf[positions] - 1), rtol=rtol)
    tail = [((cdf - (k >= value))[k >= y[3]] ** 2).sum() for value in y]
    assert_allclose(bpp.verify.threshold_weighted_crps(rows, y, y[3]), tail, rtol=rtol, atol=1e-12)
    assert_allclose(rows[:2].cdf([-np.inf, np.inf]), [0, 1], atol=1e-99)
    assert_array_equal(forecast.sample(20) % 1, 0)


@pytest.mark.parametrize(
    ("family", "location", "scale", "reference", "rtol"),
    [
        ("poisson", 0.02, 1, stats.poisson(0.02), 1e-8),
        ("poisson", 7, 1, stats.poisson(7), 1e-8),
        ("poisson", 900, 1, stats.poisson(900), 1e-8),
        ("poisson", 1e5, 1, stats.poisson(1e5), 1e-6),
        ("nbinom", np.log(3), 0.25, nbinom(3, 0.25), 1e-8),
        ("nbinom", np.log(20), 8, nbinom(20, 8), 1e-4),
        ("nbinom", np.log(2e4), 0.5, nbinom(2e4, 0.5), 1e-5),
    ],
)
def test_counts_match_scipy(family, location, scale, reference, rtol):
    k = np.arange(reference.isf(1e-14) + 1)
    assert_matches(Forecast.from_parameters(family, location, scale), k, reference.pmf(k), rtol)


def test_integers_may_be_negative():
    k = np.arange(-70, 0)
    pmf = stats.norm(-37.2, 2).cdf(k + 0.5) - stats.norm(-37.2, 2).cdf(k - 0.5)
    assert_matches(Forecast.from_parameters("rounded", -37.2, 2), k, pmf)


def test_a_level_on_the_top_of_a_step_gives_that_integer():
    for forecast in Forecast.from_parameters("poisson", 4, 1), Forecast.from_draws("poisson", 4, 1):
        assert_array_equal(forecast.quantile([forecast.cdf(k)[0] for k in range(15)])[0], range(15))


def test_censored_and_truncated_counts():
    k = np.arange(60)
    pmf = stats.poisson(4).pmf(k)
    censored = Forecast.from_parameters("censored_poisson", 4, 1, lower=2, upper=6)
    assert_matches(censored, k, np.bincount(np.clip(k, 2, 6), pmf, len(k)))
    truncated = Forecast.from_parameters("truncated_poisson", 4, 1)
    assert_matches(truncated, k, pmf * (k > 0) / (1 - pmf[0]))
    assert truncated.bounds == (1, np.inf) and truncated.pdf(0) == 0
    with pytest.raises(bpp.SpecError, match="Give integers as `lower` and `upper`"):
        get_family("censored_poisson", 0.5)


def test_mixtures_of_counts():
    k = np.arange(3000)
    means = np.array([2.0, 9.0, 60.0])
    pmf = nbinom(means[:, None], 0.3).pmf(k).mean(axis=0)
    assert_matches(Forecast.from_draws("nbinom", np.log(means)[None], 0.3), k, pmf, 1e-4)
    parts = [Forecast.from_parameters("nbinom", np.log(mean), 0.3) for mean in means]
    assert_matches(Forecast.combine(parts, "mixture"), k, pmf, 1e-4)


def test_a_mixture_of_a_count_and_a_continuous_variable():
    parts = [Forecast.from_parameters(family, 4, 2) for family in ("poisson", "normal")]
    x = np.arange(-20, 40, 1e-3) + 5e-4
    cdf = (stats.poisson(4).cdf(x) + stats.norm(4, 2).cdf(x)) / 2
    crps = ((cdf - (x >= 5)) ** 2).sum() * 1e-3
    assert_allclose(Forecast.combine(parts, "mixture").crps(5), crps, rtol=1e-6)


def test_a_quantile_average_of_counts_is_a_count():
    low, high = (Forecast.from_parameters("poisson", [mean] * 80, 1) for mean in (1.5, 6))
    k = np.arange(80)
    assert_allclose(Forecast.combine([low, low]).pdf(k), stats.poisson(1.5).pmf(k), atol=2e-3)
    average = Forecast.combine([low, high], weights=[2, 1])
    assert_matches(average[0], k, average.pdf(k))
    assert_allclose(average.mean(), 3, rtol=0.005)
    assert np.isfinite(average.log_score(k)).all() and average.bounds == (0, np.inf)


def test_an_adaptive_correction_keeps_the_integers():
    base = Forecast.from_parameters("poisson", 2, 1)
    adjusted = ProbitAdjusted(base._distributions, np.array([[0.3]]), np.array([[1.1]]))
    k = np.arange(40)
    cdf = stats.norm.cdf((stats.norm.isf(stats.poisson(2).sf(k)) - 0.3) / 1.1)
    stack = type(base._distributions).from_pieces(1, [(np.arange(1), adjusted)])
    assert_matches(base._with(_distributions=stack), k, np.diff(cdf, prepend=0))


def test_the_expected_coverage_is_the_nominal_one():
    k = np.arange(40)
    covered = bpp.verify.coverage(Forecast.from_parameters("poisson", [1.2] * 40, 1), k, 0.8)
    assert covered @ stats.poisson(1.2).pmf(k) == pytest.approx(0.8)


def halves(function):
    return lambda y, location, scale: function(2 * y, location, scale)


@pytest.mark.parametrize(
    ("log_density", "cdf"),
    [
        (halves(nbinom_log_density), halves(nbinom_cdf)),
        (jstats.norm.logpdf, rounded_normal_cdf),
        (jstats.norm.logpdf, lambda y, *rest: 0.9 * jstats.norm.cdf(y, *rest) + 0.1 * (y >= 3)),
        (jstats.norm.logpdf, lambda y, m, s: 0.9 * jstats.norm.cdf(y, m, s) + 0.1 * (y >= m)),
    ],
    ids=["half integers", "wrong density", "mass at 3", "mass at the location"],
)
def test_other_jumps_are_refused(log_density, cdf):
    with pytest.raises(bpp.SpecError, match="The CDF of the family `odd` jumps at"):
        bpp.add_family("odd", log_density, cdf, support=(0, np.inf))
    assert "odd" not in user_families


@pytest.mark.parametrize(
    ("log_density", "cdf"),
    [
        (jstats.uniform.logpdf, jstats.uniform.cdf),
        (lambda y, m, s: jstats.norm.logpdf(y, m, 1e6), lambda y, m, s: ndtr((y - m) / 1e6)),
        (
            lambda y, m, s: jstats.gamma.logpdf(y, 0.05, m, s),
            lambda y, m, s: gammainc(0.05, jnp.maximum(y - m, 0) / s),
        ),
    ],
    ids=["uniform", "very wide", "infinite density"],
)
def test_a_continuous_family_is_accepted_as_such(log_density, cdf):
    bpp.add_family("continuous", log_density, cdf)
    assert not get_family("continuous").is_integer


def test_functions_that_jax_cannot_evaluate_are_refused():
    with pytest.raises(bpp.SpecError, match="JAX cannot evaluate"):
        bpp.add_family("from_scipy", stats.norm.logpdf, stats.norm.cdf)


def simulate_counts(intercept):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"cape": rng.normal(size=600)})
    return data.assign(storms=nbinom(np.exp(intercept + 0.4 * data.cape), 0.25).rvs(random_state=1))


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [0.4, 8.0])
def test_a_saved_fit_of_counts_is_calibrated(intercept, tmp_path):
    data = simulate_counts(intercept)
    fit = bpp.EMOS("storms ~ cape", family="nbinom").fit(data)
    assert_allclose(fit.parameters.estimate, [intercept, 0.4, np.log(0.25)], atol=0.3)
    fit.save(tmp_path / "counts.bpp")
    forecast = bpp.load(tmp_path / "counts.bpp").predict(data)
    reference = nbinom(np.exp(forecast.location()), forecast.scale())
    assert_array_equal(forecast.quantile(0.9), reference.ppf(0.9))
    assert stats.kstest(forecast.pit(data.storms), "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_the_leave_one_out_pit_of_counts_is_uniform():
    model = bpp.EMOS("storms ~ cape", family="nbinom", method="mcmc", chains=1, draws=100)
    assert stats.kstest(model.fit(simulate_counts(0.4)).loo_pit(), "uniform").pvalue > 0.01


def test_counts_cannot_be_fitted_by_the_crps():
    with pytest.raises(bpp.SpecError, match='Use `method="ml"`'):
        bpp.EMOS("storms ~ cape", family="nbinom", method="crps").fit(simulate_counts(0.4))
