"""Tests of the forecasts that follow from a NumPyro distribution, against SciPy.

Nothing is fitted here. The function's only parameter, `a`, is given three values that stand for
posterior draws, so each forecast is a mixture of three distributions.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import constraints, transforms
from scipy import integrate, special, stats

import bayespp as bpp
from bayespp.forecast.density_mixture import DensityMixture
from bayespp.forecast.parametric import StoredParameterDraws
from bayespp.forecast.tabulated import ResponseSummary
from bayespp.inference.programs.rows import FunctionRows, ResponseComponents
from bayespp.inference.programs.tracing import trace_function
from bayespp.inference.programs.user_function import UserFunction

DRAWS = np.array([0.8, 1.0, 1.3])
LEVELS = np.array([[0.01, 0.2, 0.5, 0.9, 0.999]])


class OnlyDensity(dist.Distribution):
    """A logistic distribution far from 0, which has neither `cdf` nor `sample`."""

    support = constraints.real

    def __init__(self, scale):
        self.width = scale
        super().__init__(jnp.shape(scale))

    def log_prob(self, value):
        return dist.Logistic(1000.0, self.width).log_prob(value)


class Skewed(dist.Normal):
    """A skew normal distribution, which inherits a wrong `cdf`, `mean` and `sample`."""

    def log_prob(self, value):
        return jnp.log(2 * dist.Normal().cdf(3 * value / self.scale)) + super().log_prob(value)


class CensoredAtZero(dist.Distribution):
    """The distribution of max(X, 0) for a normal X with the mean 0.5."""

    support = constraints.nonnegative

    def __init__(self, scale):
        self.normal = dist.Normal(0.5, scale)
        super().__init__(jnp.shape(scale))

    def log_prob(self, value):
        return jnp.where(value == 0, jnp.log(self.normal.cdf(0.0)), self.normal.log_prob(value))


class Unnormalized(OnlyDensity):
    def log_prob(self, value):
        return super().log_prob(value) + 0.5


def components_of(make, draws=DRAWS):
    """Return the distributions `make(a * m)` for two rows, in which m is 1 and 2."""

    def function(x):
        return make(numpyro.sample("a", dist.LogNormal()) * x["m"])

    columns = {"m": np.array([1.0, 2.0])}
    traced = trace_function(UserFunction(function, False, ("m",), (), columns))
    formula = StoredParameterDraws(np.zeros((2, 2, len(draws))))
    rows = FunctionRows(traced, {"a": draws}, columns, formula, {})
    return ResponseComponents(rows, ResponseSummary(1.0, 2.0, (0.0,)))


def two_modes(a):
    weights = dist.Categorical(jnp.array([0.3, 0.7]))
    return dist.MixtureGeneral(weights, [dist.Normal(-20.0, a), dist.Laplace(30.0, a)])


def at_zero(mass, cdf):
    """Return the CDF of a distribution that has an extra mass at 0."""
    return lambda x, a: (mass + (1 - mass) * cdf(x, a)) * (x >= 0)


# Each entry has the distribution, its CDF, and whether NumPyro's `cdf` should be used.
CONTINUOUS = {
    "student": (lambda a: dist.StudentT(3, 5, a), lambda x, a: stats.t.cdf(x, 3, 5, a), True),
    "singular beta": (
        lambda a: dist.Beta(0.2 * a, 0.6),
        lambda x, a: stats.beta.cdf(x, 0.2 * a, 0.6),
        True,
    ),
    "truncated": (
        lambda a: dist.TruncatedNormal(1.0, a, low=0.0),
        lambda x, a: stats.truncnorm.cdf(x, -1 / a, np.inf, 1, a),
        True,
    ),
    "folded": (
        lambda a: dist.FoldedDistribution(dist.Normal(1.0, a)),
        lambda x, a: stats.foldnorm.cdf(x, 1 / a, 0, a),
        False,
    ),
    "shifted lognormal": (
        lambda a: dist.TransformedDistribution(
            dist.LogNormal(a / 2, 0.5), transforms.AffineTransform(3.0, 1.0)
        ),
        lambda x, a: stats.lognorm.cdf(x, 0.5, 3, np.exp(a / 2)),
        False,  # Its `cdf` is NaN below 3, although its declared support is the real line.
    ),
    "two modes": (
        two_modes,
        lambda x, a: 0.3 * stats.norm.cdf(x, -20, a) + 0.7 * stats.laplace.cdf(x, 30, a),
        True,
    ),
    "hurdle": (
        lambda a: dist.HurdleGamma(0.4, 0.5 * a, 1.0),
        at_zero(0.4, lambda x, a: stats.gamma.cdf(x, 0.5 * a)),
        False,
    ),
    "mixture with a point": (
        lambda a: dist.MixtureGeneral(
            dist.Categorical(jnp.array([0.2, 0.8])),
            [dist.Delta(0 * a), dist.Gamma(2.0, 1 / a)],
            support=constraints.nonnegative,
        ),
        at_zero(0.2, lambda x, a: stats.gamma.cdf(x / a, 2)),
        False,
    ),
    "only density": (
        lambda a: OnlyDensity(a / 100),
        lambda x, a: special.expit((x - 1000) * 100 / a),
        False,
    ),
    "subclass": (
        lambda a: Skewed(0.0, a),
        lambda x, a: special.ndtr(x / a) - 2 * special.owens_t(x / a, 3),
        False,
    ),
    "censored": (CensoredAtZero, lambda x, a: stats.norm.cdf(x, 0.5, a) * (x >= 0), False),
    "censored record": (
        lambda a: dist.RightCensoredDistribution(dist.Exponential(a), True),
        lambda x, a: stats.expon.cdf(x * a),
        True,
    ),
}
DISCRETE = {
    "bernoulli": (
        lambda a: dist.Bernoulli(logits=a),
        lambda k, a: stats.bernoulli.cdf(k, special.expit(a)),
    ),
    "binomial": (lambda a: dist.Binomial(40, a / 3), lambda k, a: stats.binom.cdf(k, 40, a / 3)),
    "ordered": (
        lambda a: dist.OrderedLogistic(a, jnp.array([0.0, 2.0])),
        lambda k, a: np.select(
            [k < 0, k < 1, k < 2], [0, special.expit(-a), special.expit(2 - a)], 1
        ),
    ),
    "zero inflated": (
        lambda a: dist.ZeroInflatedPoisson(0.3, 20 * a),
        at_zero(0.3, lambda k, a: stats.poisson.cdf(k, 20 * a)),
    ),
    "large poisson": (lambda a: dist.Poisson(1e5 * a), lambda k, a: stats.poisson.cdf(k, 1e5 * a)),
    "large zero inflated": (
        lambda a: dist.ZeroInflatedNegativeBinomial2(2e4 * a, 2.0, gate=0.25),
        at_zero(0.25, lambda k, a: stats.nbinom.cdf(k, 2, 2 / (2 + 2e4 * a))),
    ),
}


def mixture_cdf(cdf, m):
    return lambda x: np.mean([cdf(np.asarray(x), a * m) for a in DRAWS], axis=0)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_mixture_matches_scipy(name):
    make, cdf, has_exact_cdf = CONTINUOUS[name]
    components = components_of(make)
    has_cdf = "cdf" in components.rows.function.traits.methods
    assert has_exact_cdf == (has_cdf and DensityMixture(components, True).cdf_matches_density())
    mixture = DensityMixture(components, has_exact_cdf)
    tolerance = 1e-7 if has_exact_cdf else 1e-3
    quantiles = mixture.quantile(LEVELS)
    y = quantiles[:, 3:4]
    for row, m in enumerate([1, 2]):
        exact, x = mixture_cdf(cdf, m), quantiles[row]
        assert_allclose(mixture.cdf(quantiles)[row], exact(x), atol=tolerance)
        assert_allclose(exact(x), np.maximum(LEVELS[0], exact(x) * (x == 0)), atol=tolerance)
        assert mixture.mass(np.zeros((1, 1)))[row, 0] == pytest.approx(exact(0.0) - exact(-1e-300))
        width = x[-1] - x[0]
        grid = np.linspace(x[0] - 5 * width, x[-1] + 5 * width, 40_001)
        probabilities = exact(grid)
        crps = integrate.trapezoid((probabilities - (grid >= y[row])) ** 2, grid)
        assert mixture.crps(y)[row, 0] == pytest.approx(crps, rel=3e-3)
        mean = grid[0] + integrate.trapezoid(1 - probabilities, grid)
        assert mixture.mean()[row, 0] == pytest.approx(mean, abs=1e-3 * width)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_mixture_of_counts_matches_scipy(name):
    make, cdf = DISCRETE[name]
    mixture = DensityMixture(components_of(make), has_exact_cdf=False)
    tolerance = 1e-3 if name.startswith("large") else 1e-9
    quantiles = mixture.quantile(LEVELS)
    assert_array_equal(quantiles, np.round(quantiles))
    y = quantiles[:, 2:3]
    for row, m in enumerate([1, 2]):
        exact, k = mixture_cdf(cdf, m), quantiles[row]
        assert_allclose(mixture.cdf(quantiles + 0.5)[row], exact(k), atol=tolerance)
        assert (exact(k) > LEVELS - tolerance).all() and (exact(k - 1) < LEVELS + tolerance).all()
        assert_allclose(mixture.mass(quantiles)[row], exact(k) - exact(k - 1), rtol=1e-5)
        grid = np.arange(3 * k[-1] + 50)
        probabilities = exact(grid)
        crps = np.square(probabilities - (grid >= y[row])).sum()
        assert mixture.crps(y)[row, 0] == pytest.approx(crps, rel=3 * tolerance)
        assert mixture.mean()[row, 0] == pytest.approx((1 - probabilities).sum(), rel=1e-5)
    assert_array_equal(mixture.log_density(np.array([[0.5, -1]])), -np.inf)


@pytest.mark.parametrize("name", ["subclass", "censored", "hurdle"])
def test_simulated_values_follow_the_density(name):
    make, cdf, _ = CONTINUOUS[name]
    rng = np.random.default_rng(0)
    values = components_of(make, np.ones(400)).simulate(rng.random((2, 400)))
    for row, m in enumerate([1, 2]):
        x = np.array([0.0, 0.5, 1.5])
        assert_allclose((values[row, :, None] <= x).mean(axis=0), cdf(x, m), atol=0.07)


def test_a_density_that_is_not_normalized_is_refused():
    with pytest.raises(bpp.DataError, match=r"add up to 1\.65 instead of 1"):
        DensityMixture(components_of(Unnormalized), False).cdf(np.zeros((1, 1)))
