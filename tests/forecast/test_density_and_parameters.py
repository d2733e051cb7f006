"""The density, the location and the scale of a forecast, and its display in a notebook."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp import Forecast
from bayespp.families.transform import PowerTransform
from bayespp.forecast.bounds import ClippedDistribution
from bayespp.forecast.derived import AffineTransformed, BackTransformed, ProbitAdjusted
from bayespp.forecast.stack import as_stack

NORMAL = Forecast.from_parameters("normal", 1.0, 2.0)
CENSORED = Forecast.from_parameters("censored_normal", 1.0, 2.0)
LOGNORMAL = Forecast.from_parameters("lognormal", 0.5, 0.5)
DRAWS = Forecast.from_draws("censored_normal", [[-1.0, 4.0]], [[1.0, 3.0]])
QUANTILES = Forecast.from_quantiles([0.1, 0.5, 0.9], [[0.5, 2.0, 5.0]], lower=0)
ENSEMBLE = Forecast.from_members([[1.0, 2.0]])


def derive(forecast, distribution_class, *arguments):
    derived = distribution_class(forecast._distributions, *arguments)
    return forecast._with(_distributions=as_stack(derived))


def adjust(forecast, distribution_class):
    """Shift and widen a forecast, as `Adaptive` does."""
    return derive(forecast, distribution_class, np.array([[0.5]]), np.array([[1.5]]))


WITH_DENSITY = {
    "normal": lambda: NORMAL,
    "censored": lambda: CENSORED,
    "lognormal": lambda: LOGNORMAL,
    "draws": lambda: DRAWS,
    "quantiles": lambda: QUANTILES,
    "square root": lambda: derive(NORMAL, BackTransformed, PowerTransform(0.5)),
    "logarithm": lambda: derive(CENSORED, BackTransformed, PowerTransform(0, 1)),
    "clipped": lambda: derive(NORMAL, ClippedDistribution, 0.0, np.inf),
    "affine": lambda: adjust(NORMAL, AffineTransformed),
    "probit": lambda: adjust(CENSORED, ProbitAdjusted),
    "mixture": lambda: Forecast.combine([NORMAL, DRAWS], "mixture"),
    "quantile average": lambda: Forecast.combine([CENSORED, LOGNORMAL]),
}


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_the_density_integrates_to_the_cdf(name):
    forecast = WITH_DENSITY[name]()
    for low, high in (-3, -1e-9), (0.1, 3), (3, 11), (11, 15):
        step = (high - low) / 2000
        x = low + step * (np.arange(2000) + 0.5)
        integral = forecast[np.zeros(len(x), dtype=int)].pdf(x).sum() * step
        assert_allclose(integral, forecast.cdf(high) - forecast.cdf(low), rtol=1e-3, atol=1e-12)
    jump = forecast.cdf(0) - forecast.cdf(-1e-12)
    if jump > 1e-9:
        assert_allclose(forecast.pdf(0), jump)
    assert forecast.pdf(np.inf) == 0 and forecast.pdf(-np.inf) == 0


def test_an_ensemble_has_no_density():
    mixture = Forecast.combine([NORMAL, ENSEMBLE], "mixture")
    for forecast in ENSEMBLE, mixture, adjust(ENSEMBLE, AffineTransformed):
        with pytest.raises(bpp.SpecError, match="has no density"):
            forecast.pdf(1)


def test_missing_rows_and_values_give_nan():
    with pytest.warns(bpp.DataWarning):
        forecast = Forecast.from_parameters("normal", [1, np.nan, 3], 2)
    assert_allclose(forecast.pdf([2, np.inf, np.nan]), [stats.norm(1, 2).pdf(2), np.nan, np.nan])
    assert_array_equal(forecast.location(), [1, np.nan, 3])
    assert_allclose(forecast.scale(), [2, np.nan, 2])
    assert_array_equal(forecast[1].scale(), [np.nan])
    assert forecast[:0].scale().shape == forecast[:0].pdf(1).shape == (0,)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("censored", (1, 2)),
        ("lognormal", (0.5, 0.5)),
        ("draws", (1.5, 2)),
        ("square root", (1, 2)),
        ("clipped", (1, 2)),
        ("affine", (2, 3)),
    ],
)
def test_location_and_scale(name, expected):
    forecast = WITH_DENSITY[name]()
    assert_allclose(np.concatenate([forecast.location(), forecast.scale()]), expected)


def test_some_forecasts_have_no_location_and_scale():
    forecasts = [WITH_DENSITY[name]() for name in ("quantiles", "probit", "mixture")]
    # A shifted lognormal is no lognormal, and the same holds for a squared normal.
    for base in LOGNORMAL, WITH_DENSITY["square root"]():
        forecasts.append(adjust(base, AffineTransformed))
    for forecast in ENSEMBLE, *forecasts:
        with pytest.raises(bpp.SpecError, match="no location and scale"):
            forecast.location()


def test_a_notebook_shows_the_first_rows():
    forecast = Forecast.from_parameters("normal", np.arange(1000) + 0.25, 1)
    page = forecast._with(provenance={"response": "<t>", "units": "K"})._repr_html_()
    assert "Forecast of 1,000 rows, 0 missing: &lt;t&gt; [K]" in page and "995 more rows" in page
    assert "4.25" in page and "5.25" not in page
    assert "0 rows" in forecast[:0]._repr_html_()
