"""The families for classes, counts and directions, against SciPy and direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bayespp.families.circular import GeneralizedVonMises
from bayespp.families.discrete import Multinomial, NegativeBinomial, OrderedLogistic, Poisson
from bayespp.forecast.parametric import ParametricDistribution

LEVELS = np.array([[0.01, 0.3, 0.5, 0.9, 0.999]])


def one_row(family, *eta):
    return ParametricDistribution(family, np.array(eta, dtype=float)[:, None, None])


def finite(probabilities):
    return stats.rv_discrete(values=(np.arange(len(probabilities)), probabilities))


CUTS = special.expit((np.array([0, 0.5, 2.5]) - 0.7) / 1.5)
INTEGER_CASES = {
    "bernoulli": ((OrderedLogistic(2), 0.7, 0), stats.bernoulli(special.expit(0.7))),
    "ordinal": (
        (OrderedLogistic(4), 0.7, np.log(1.5), np.log(0.5), np.log(2)),
        finite(np.diff(CUTS, prepend=0, append=1)),
    ),
    "multinomial": ((Multinomial(4), 1, 0, -1, 0.5), finite(special.softmax([0, 1, -1, 0.5]))),
    "poisson": ((Poisson(), np.log(6), 0), stats.poisson(6)),
    "negative binomial": ((NegativeBinomial(), np.log(6), np.log(0.5)), stats.nbinom(4, 0.4)),
}


@pytest.mark.parametrize("name", INTEGER_CASES)
def test_an_integer_family_matches_scipy(name):
    arguments, reference = INTEGER_CASES[name]
    ours = one_row(*arguments)
    x = np.arange(-1, 12, 0.5)[None]
    assert_allclose(ours.mass(x), reference.pmf(x), atol=1e-6)
    assert_allclose(ours.cdf(x), reference.cdf(x), atol=1e-6)
    assert_allclose(ours.survival(x), reference.sf(x), atol=1e-6)
    assert_allclose(ours.quantile(LEVELS), reference.ppf(LEVELS))
    assert ours.mean().item() == pytest.approx(reference.mean())
    k = np.arange(300)
    direct_sum = np.square(reference.cdf(k) - (k >= 1)).sum()
    assert ours.crps(np.array([[1.0]])).item() == pytest.approx(direct_sum, rel=1e-5)


def test_an_extreme_ordinal_forecast_keeps_a_finite_log_score():
    log_probabilities = one_row(OrderedLogistic(3), 800, 0, 0).log_density(np.array([[0.0, 1, 2]]))
    assert_allclose(log_probabilities[0], [-800, -799 + np.log(1 - np.exp(-1)), 0], atol=1e-9)


@pytest.mark.parametrize("concentration", [0.01, 2, 200])
def test_one_harmonic_is_the_von_mises_distribution(concentration):
    centre = np.radians(350)
    a, b = concentration * np.cos(centre), concentration * np.sin(centre)
    degrees = np.array([[0.0, 10, 170, 345]])
    expected = stats.vonmises.logpdf(np.radians(degrees), concentration, centre)
    actual = one_row(GeneralizedVonMises(1), a, 0, b).log_density(degrees)
    assert_allclose(actual, expected + np.log(np.pi / 180), atol=1e-8)


def test_two_harmonics_give_a_density_with_two_modes_and_its_cdf():
    ours = one_row(GeneralizedVonMises(2), 0.3, 0, -0.2, 1.0, 2.0)
    degrees = np.linspace(0, 360, 1441)
    density = np.exp(ours.log_density(degrees[None]))[0]
    assert ((density[1:-1] > density[:-2]) & (density[1:-1] > density[2:])).sum() == 2
    cumulative = integrate.cumulative_simpson(density, x=degrees, initial=0)
    assert cumulative[-1] == pytest.approx(1)
    assert_allclose(ours.cdf(degrees[None, ::120])[0], cumulative[::120], atol=1e-7)
