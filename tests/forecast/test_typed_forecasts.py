"""Forecasts of classes, counts and directions, against direct sums and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.families.discrete import NegativeBinomial
from bayespp.forecast.circular import CircularDistribution, SectorDistribution, angular_distance
from bayespp.forecast.counts import CountDistribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.stack import as_stack

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(4), 50)
POSITIONS = RNG.integers(4, size=50)


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [-5, 0.5, 10, 100], ["z", "b", "y", "a"]])
def test_the_scores_of_classes_are_direct_sums_whatever_their_labels(labels):
    y, happened = np.array(labels)[POSITIONS], np.eye(4)[POSITIONS]
    ordinal = bpp.Forecast.from_probabilities(P, labels, ordered=True)
    nominal = bpp.Forecast.from_probabilities(P, labels)
    assert_allclose(ordinal.crps(y), np.square((P - happened).cumsum(1)).sum(1))
    assert_allclose(nominal.crps(y), np.square(P - happened).sum(1) / 2)
    assert_allclose(ordinal.exceedance(labels[1]), P[:, 2:].sum(1))
    for forecast in ordinal, nominal:
        assert_allclose(forecast.log_score(y), -np.log((P * happened).sum(1)))
        assert_allclose(forecast.probabilities()[labels], P)
        assert forecast.to_frame().most_likely.tolist() == [labels[k] for k in P.argmax(1)]
    frequencies = [(nominal[:1].sample(20000) == label).mean() for label in labels]
    assert_allclose(frequencies, P[0], atol=0.015)


def test_the_crps_of_an_event_is_the_brier_score():
    forecast = bpp.Forecast.from_probabilities([0.1, 0.8, 0.5], [False, True])
    assert_allclose(forecast.crps(pd.Series([True, False, None])), [0.81, 0.64, np.nan])
    assert_allclose(forecast.mean(), [0.1, 0.8, 0.5])
    assert_array_equal(forecast.quantile(0.5), [0, 1, 0])


def test_the_randomized_pit_of_true_probabilities_is_uniform():
    forecast = bpp.Forecast.from_probabilities(np.tile(P, (60, 1)), ordered=True)
    pit = forecast.pit(forecast.sample(1, seed=1)[:, 0])
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_classes_without_an_order_refuse_what_needs_one():
    forecast = bpp.Forecast.from_probabilities(P, list("abcd"))
    for method in "quantile", "cdf", "exceedance", "pit":
        with pytest.raises(bpp.SpecError, match="no order"):
            getattr(forecast, method)(0.5)
    with pytest.raises(bpp.DataError, match=r"unknown class \(hail\)"):
        forecast.crps("hail")


@pytest.mark.parametrize("probabilities", [[[30, 70]], [1.2], [[0.2, 0.2, 0.2]]])
def test_impossible_probabilities_are_refused(probabilities):
    with pytest.raises(bpp.DataError, match="sum to 1"):
        bpp.Forecast.from_probabilities(probabilities)


def test_forecasts_of_classes_are_mixed_and_keep_their_labels():
    first, second = (bpp.Forecast.from_probabilities(p, list("abcd")) for p in (P, P[::-1]))
    combined = bpp.Forecast.combine([first, second], weights=[3, 1])
    assert_allclose(combined.probabilities()[list("abcd")], 0.75 * P + 0.25 * P[::-1])


def two_winds(degrees, rotation=0):
    """A density per degree, with a main mode near north."""
    angle = np.radians(degrees - rotation)
    return np.radians(
        0.7 * stats.vonmises.pdf(angle, 8, -0.1) + 0.3 * stats.vonmises.pdf(angle, 3, 2)
    )


def direction_forecast(rows, rotation=0):
    sectors = SectorDistribution(np.tile(two_winds(np.arange(360.0), rotation), (rows, 1)))
    return bpp.Forecast(as_stack(CircularDistribution(sectors)), pd.DataFrame(index=range(rows)))


def test_the_statistics_of_a_direction_match_quadrature():
    grid = np.arange(0.125, 360, 0.25)
    p = two_winds(grid) / 4
    y = np.array([0, 0.3, 100, 181.7, 359.9, 360])
    expected_distance = angular_distance(grid[:, None], grid) @ p
    expected = angular_distance(y[:, None], grid) @ p - p @ expected_distance / 2
    forecast = direction_forecast(len(y))
    assert_allclose(forecast.crps(y), expected, rtol=1e-4)
    mean = np.degrees(np.angle(p @ np.exp(1j * np.radians(grid))))
    assert angular_distance(forecast.mean()[0], mean) < 1e-6
    assert angular_distance(forecast.quantile(0.5)[0], grid[expected_distance.argmin()]) < 0.2
    assert_allclose(forecast.cdf(-10), p[grid < 350].sum(), atol=1e-4)
    north = p[angular_distance(grid, 0) < 22.5].sum()
    assert forecast.probabilities()["N"][0] == pytest.approx(north, abs=1e-4)


def test_nothing_about_a_direction_depends_on_where_north_is():
    y = np.array([5.0, 120, 300])
    forecast, rotated = direction_forecast(3), direction_forecast(3, rotation=90)
    assert_allclose(rotated.crps((y + 90) % 360), forecast.crps(y))
    assert_allclose(rotated.pit((y + 90) % 360), forecast.pit(y))
    assert_allclose(rotated.quantile([0.1, 0.9]), (forecast.quantile([0.1, 0.9]) + 90) % 360)


def test_samples_of_a_direction_follow_its_distribution():
    forecast = direction_forecast(3000)
    samples = forecast.sample(1)[:, 0]
    assert samples.min() >= 0 and samples.max() < 360
    assert stats.kstest(forecast.pit(samples), "uniform").pvalue > 0.01


def test_an_ensemble_of_directions_is_scored_on_the_circle():
    members = np.array([[350.0, 360, 20]])
    forecast = bpp.Forecast.from_members(members, circular=True)
    expected = angular_distance(members, 5).mean() - angular_distance(members, members.T).mean() / 2
    assert forecast.crps(5).item() == pytest.approx(expected, abs=0.1)
    with pytest.raises(bpp.DataError, match="outside the range of 0 to 360"):
        forecast.crps(990)


@pytest.mark.parametrize("log_mean", [-3, 2, 7])
def test_a_count_matches_direct_sums_whether_or_not_it_is_tabulated(log_mean):
    eta = np.array([[log_mean] * 3, [np.log(0.5)] * 3])[..., None]
    counts = CountDistribution(ParametricDistribution(NegativeBinomial(), eta))
    forecast = bpp.Forecast(as_stack(counts), pd.DataFrame(index=range(3)))
    reference = stats.nbinom(4, 4 / (4 + np.exp(log_mean)))
    y, k = np.array([0, 9, 5000]), np.arange(20000)
    assert_allclose(forecast.crps(y), np.square(reference.cdf(k) - (k >= y[:, None])).sum(1), 1e-5)
    assert_array_equal(forecast.quantile([0.1, 0.999])[0], reference.ppf([0.1, 0.999]))
