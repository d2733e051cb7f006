"""Test the `Forecast` class: its constructors, its scores, combinations and argument checks.

CRPS is the continuous ranked probability score, and PIT is the probability integral transform.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bayespp as bpp
from bayespp import Forecast


def crps_and_mean_on_grid(forecast, y, low=-40, high=60):
    """Compute the first row's CRPS and mean by integrating its CDF with the midpoint rule."""
    edges = np.union1d(np.linspace(low, high, 100_001), [y, 0])
    x, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    cdf = forecast[np.zeros(len(x), dtype=int)].cdf(x)
    return (cdf - (x >= y)) ** 2 @ width, ((x > 0) - cdf) @ width


def test_an_ensemble_gives_exact_scores_and_skips_missing_members():
    forecast = Forecast.from_members([[0, 2, np.nan], [3, 1, 2]])
    assert_allclose(forecast.crps(1.0), [0.5, 1 - 4 / 9])
    assert_allclose(forecast.crps(1.0, fair=True), [0, 1 - 2 / 3])
    assert_array_equal(forecast.quantile([0.5, 0.51]), [[0, 2], [2, 2]])
    assert_allclose(forecast.exceedance([0, 2.5]), [0.5, 1 / 3])


def test_quantiles_match_qrnn(shared):
    """Compare the interpolation of quantiles with stored results of the R package qrnn."""
    reference = json.loads((shared / "reference" / "quantile_cdf.json").read_text())
    forecast = Forecast.from_quantiles(
        reference["levels"], [reference["quantiles"]] * len(reference["x"])
    )
    assert_allclose(forecast.cdf(reference["x"]), reference["cdf"], rtol=1e-6)
    assert_allclose(np.exp(-forecast.log_score(reference["x"])), reference["density"], rtol=1e-6)
    assert_allclose(forecast.quantile(reference["cdf"])[0], reference["x"], atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_crossing_tied_and_bounded_quantiles_give_a_valid_distribution(seed):
    rng = np.random.default_rng(seed)
    bounds = [{}, {"lower": 0.0}, {"lower": -1.0, "upper": 1.5}][seed % 3]
    forecast = Forecast.from_quantiles(
        [0.1, 0.3, 0.5, 0.7, 0.9], [rng.integers(-2, 3, 5)], **bounds
    )
    cdf = forecast[np.zeros(401, dtype=int)].cdf(np.linspace(-50, 50, 401))
    assert (np.diff(cdf) >= 0).all() and cdf[0] < 1e-9 and cdf[-1] > 1 - 1e-9
    for y in -3.0, 0.0, 0.4, 7.0:
        assert_allclose(
            [forecast.crps(y)[0], forecast.mean()[0]], crps_and_mean_on_grid(forecast, y), atol=1e-5
        )
    many = forecast[np.zeros(4000, dtype=int)]
    assert stats.kstest(many.pit(many.sample(1, seed=1)[:, 0], seed=2), "uniform").pvalue > 1e-3


def test_pit_is_randomised_over_a_point_mass():
    forecast = Forecast.from_parameters("censored_normal", np.zeros(2000), 1.0)
    assert stats.kstest(forecast.pit(0.0, seed=1), stats.uniform(0, 0.5).cdf).pvalue > 1e-3
    assert_array_equal(forecast.pit(0.0, seed=1), forecast.pit(0.0, seed=1))


def test_quantile_average_of_normals_is_normal():
    parts = [Forecast.from_parameters("normal", m, s) for m, s in ((0, 1), (4, 3))]
    average = Forecast.combine(parts, weights=[3, 1])
    reference = Forecast.from_parameters("normal", 1, 1.5)
    assert_allclose(average.quantile([0.025, 0.5, 0.9]), reference.quantile([0.025, 0.5, 0.9]))
    assert_allclose(average.crps(2.0), reference.crps(2.0), rtol=1e-3)


def test_mixture_of_a_censored_normal_and_an_ensemble():
    rain = Forecast.from_parameters("censored_normal", 0.5, 2)
    members = Forecast.from_members([[0, 1, 5]])
    mixture = Forecast.combine([rain, members], "mixture", [0.7, 0.3])
    assert mixture.cdf(1.0)[0] == pytest.approx(0.7 * stats.norm.cdf(0.25) + 0.2)
    assert mixture.log_score(0.0)[0] == pytest.approx(-np.log(0.7 * stats.norm.cdf(-0.25) + 0.1))
    assert_allclose(
        [mixture.crps(2.0)[0], mixture.mean()[0]], crps_and_mean_on_grid(mixture, 2.0), atol=1e-5
    )
    low, jump, smooth = mixture.quantile([0.2, 0.6, 0.8])[0]
    assert (low, jump) == (0, 1) and mixture.cdf(smooth)[0] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("response", "power"), [("sqrt(rain)", 0.5), ("power(rain, 1 / 1.6)", 0.625)]
)
@pytest.mark.parametrize("family", ["censored_normal", "normal"])
def test_a_transformed_response_is_forecast_in_its_original_units(response, power, family):
    """Compare a transform in the formula with a fit to a column that was transformed by hand."""
    data = bpp.simulate.rain(days=300)
    original = bpp.EMOS(f"{response} ~ ens_mean", family=family).fit(data).predict(data[:1])
    transformed = (
        bpp.EMOS("rain ~ ens_mean", family=family)
        .fit(data.assign(rain=data.rain**power))
        .predict(data[:1])
    )
    assert_allclose(
        original.quantile([0.01, 0.9]), transformed.quantile([0.01, 0.9]).clip(0) ** (1 / power)
    )
    assert_allclose(original.exceedance(2.0), transformed.exceedance(2.0**power))
    for y in 0.0, 3.0:
        assert_allclose(
            [original.crps(y)[0], original.mean()[0]],
            crps_and_mean_on_grid(original, y, -1, 99),
            atol=2e-5,
        )
    density = integrate.quad(lambda y: np.exp(-original.log_score(y)[0]), 1, 3)[0]
    assert density == pytest.approx((original.cdf(3.0) - original.cdf(1.0))[0])
    assert_allclose(np.exp(-original.log_score(0.0)), transformed.cdf(0.0))


def test_log_response_is_lognormal():
    data = bpp.simulate.temperature(days=200).assign(obs=lambda d: np.exp(d.obs / 10))
    logged, direct = (
        bpp.EMOS(formula, family=family).fit(data).predict(data)
        for formula, family in (("log(obs) ~ ens_mean", "normal"), ("obs ~ ens_mean", "lognormal"))
    )
    assert_allclose(logged.crps(data.obs), direct.crps(data.obs), rtol=1e-6)
    assert_allclose(logged.log_score(data.obs), direct.log_score(data.obs), atol=1e-6)


def test_missing_values_give_nan_and_invalid_arguments_are_rejected():
    forecast = Forecast.from_parameters("normal", [0, 1], 1)
    assert_array_equal(np.isnan(forecast.crps(pd.Series([1, None], dtype="Int64"))), [False, True])
    assert_array_equal(forecast.cdf([-np.inf, np.inf]), [0, 1])
    with pytest.raises(bpp.DataError, match="each of the 2 rows"):
        forecast.crps([1, 2, 3])
    with pytest.raises(bpp.DataError, match="infinite"):
        forecast.crps(np.inf)
    with pytest.raises(bpp.SpecError, match="between 0 and 1"):
        forecast.quantile([10, 90])
    with pytest.raises(bpp.DataError, match="different rows"):
        Forecast.combine([forecast, forecast[:1]])


def test_the_warning_about_missing_rows_has_a_code():
    with pytest.warns(bpp.DataWarning, match="1 row: The forecast is missing") as caught:
        Forecast.from_members([[0.0], [np.nan]])
    assert [warning.message.code for warning in caught] == ["missing_forecast"]


def in_units(values, units):
    """Return the values as a Series that declares its units."""
    series = pd.Series(values)
    series.attrs["units"] = units
    return series


def test_combine_checks_keys_and_keeps_units_that_the_first_forecast_lacks():
    without_keys = Forecast.from_members([[0.0], [10.0]])
    with_keys = Forecast.from_members([[0.0], [10.0]], pd.DataFrame({"station": ["a", "b"]}))
    with pytest.raises(bpp.DataError, match="different rows"):
        Forecast.combine([without_keys, with_keys, with_keys[[1, 0]]])
    with pytest.raises(bpp.SpecError, match="finite weight"):
        Forecast.combine([without_keys, with_keys], weights=[np.inf, 1])
    celsius = Forecast.from_parameters("normal", in_units([0.0, 10.0], "degC"), 1)
    combined = Forecast.combine([without_keys, celsius], weights=[1, 0])
    assert_allclose(combined.crps(in_units([273.15, 283.15], "K")), 0, atol=1e-9)


@pytest.mark.parametrize(("units", "scale"), [(("mm", "m"), 0.002), (("degC", "K"), 2.0)])
def test_a_scale_is_converted_to_the_units_of_the_location(units, scale):
    location_units, scale_units = units
    location = in_units([10.0], location_units)
    forecast = Forecast.from_parameters("normal", location, in_units([scale], scale_units))
    assert_allclose(forecast.quantile(stats.norm.cdf(1)), 12)


@pytest.mark.parametrize(
    ("family", "bounds"),
    [("censored_student_t", {}), ("truncated_student_t", {"lower": -np.inf, "upper": 0})],
)
def test_the_mean_includes_the_whole_of_a_heavy_tail(family, bounds):
    df = 1.1
    z = -0.5  # The bound at 0, standardized with the location 1 and the scale 2.
    # This is the integral of the survival function from z to infinity.
    above = stats.t.pdf(z, df) * (df + z * z) / (df - 1) - z * stats.t.sf(z, df)
    expected = (-z - above) / stats.t.cdf(z, df) if bounds else above
    assert_allclose(Forecast.from_parameters(family, 1, 2, df=df, **bounds).mean(), 2 * expected)


def test_the_schaake_shuffle_skips_observations_without_a_time():
    history = pd.DataFrame({"valid_time": pd.date_range("2020", periods=5), "obs": [1, 3, 2, 5, 4]})
    keys = pd.DataFrame({"valid_time": [pd.Timestamp("2020-01-06")]})
    forecast = Forecast.from_members([[10, 20, 30]], keys)
    history.loc[0, "valid_time"] = pd.NaT
    assert_array_equal(bpp.schaake_shuffle(forecast, history, "obs", n=3), [[20, 30, 10]])
    with pytest.raises(bpp.DataError, match="at least one row"):
        bpp.schaake_shuffle(forecast[:0], history, "obs")
