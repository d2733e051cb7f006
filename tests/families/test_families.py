"""Test every family of distributions against SciPy and against numerical integration.

A family's parameters are a location, a scale and possibly further ones, which are called shapes.
`eta` holds them on the scale of the linear predictors: the location, the log scale, and then the
shapes under their link functions. CRPS is the continuous ranked probability score.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayespp as bpp
from bayespp.compiled import Kernel, elementwise
from bayespp.families import numerics
from bayespp.families.registry import get_family
from bayespp.inference.likelihood.loss import Loss, has_hessian


def skew_normal(mean, sd, skew=3.0):
    """Return SciPy's skew normal distribution with the given mean and standard deviation."""
    width = sd / stats.skewnorm.std(skew)
    return stats.skewnorm(skew, mean - width * stats.skewnorm.mean(skew), width)


# Each family that can be censored or truncated maps to a function of (location, scale) that
# returns SciPy's equivalent, with the shapes in `SHAPES`.
BASES = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "student_t": lambda location, scale: stats.t(4.5, location, scale),
    "gev": lambda location, scale: stats.genextreme(-0.1, location, scale),
    "skew_normal": skew_normal,
}
OTHER_FAMILIES = ("lognormal", "censored_shifted_gamma", "hurdle_gamma")
# A family is tested with the shapes of the first key that occurs in its name.
SHAPES = {
    "student_t": {"df": 4.5},
    "shifted": {"shift": 0.7},
    "gev": {"shape": 0.1},
    "skew": {"skew": 3.0},
    "hurdle": {"dry": 0.4},
}
# Each case is a family's name with its lower and upper bounds. None selects the default bound.
CASES = [(name, None, None) for name in (*BASES, *OTHER_FAMILIES)]
CASES += [
    (f"{prefix}_{name}", None, None) for prefix in ("censored", "truncated") for name in BASES
]
CASES += [
    (f"{prefix}_normal", *ends)
    for prefix in ("censored", "truncated")
    for ends in ((-0.5, 2.0), (-math.inf, 2.0))
]
CASES += [("censored_shifted_gamma", 0.0, 2.0), ("truncated_logistic", -0.5, 2.0)]
# The derivatives of these cases are slow to compile, and other cases cover the same code.
REDUNDANT_DERIVATIVE_CASES = [
    ("censored_shifted_gamma", 0.0, 2.0),
    ("censored_skew_normal", None, None),
    ("truncated_skew_normal", None, None),
]


def shapes_of(name):
    """Return the shape parameters with which the named family is tested."""
    return next((shapes for word, shapes in SHAPES.items() if word in name), {})


def scipy_equivalent(name, lower, upper, location, scale):
    """Return the CDF, the log density and the two bounds of a family, computed with SciPy."""
    prefix, _, base = name.partition("_")
    if name == "lognormal":
        reference = stats.lognorm(scale, scale=math.exp(location))
        return reference.cdf, reference.logpdf, 0, math.inf
    if name == "hurdle_gamma":
        wet = stats.gamma(scale**-2, scale=math.exp(location) * scale**2)
        return (
            lambda x: np.where(x < 0, 0, 0.4 + 0.6 * wet.cdf(x)),
            lambda x: np.where(x == 0, math.log(0.4), math.log(0.6) + wet.logpdf(x)),
            0,
            math.inf,
        )
    if name in BASES:
        reference = BASES[name](location, scale)
        return reference.cdf, reference.logpdf, -math.inf, math.inf
    low, high = lower or 0.0, upper or math.inf
    if base == "shifted_gamma":
        root = np.logaddexp(0, (location + 0.7) / scale) + 1e-6
        reference = stats.gamma(root**2, -0.7, scale / root)
    else:
        reference = BASES[base](location, scale)
    if prefix == "truncated":
        mass = reference.cdf(high) - reference.cdf(low)
        return (
            lambda x: np.clip((reference.cdf(x) - reference.cdf(low)) / mass, 0, 1),
            lambda x: reference.logpdf(x) - np.log(mass),
            low,
            high,
        )
    return (
        lambda x: np.where(x < low, 0, np.where(x >= high, 1, reference.cdf(x))),
        lambda x: np.select(
            [x == low, x == high],
            [reference.logcdf(low), reference.logsf(high)],
            reference.logpdf(x),
        ),
        low,
        high,
    )


def crps_by_quadrature(cdf, y, low, high):
    """Compute ∫ (F(x) − 1{x ≥ y})² dx for a distribution with the support from low to high."""
    inside = min(max(y, low), high)
    below = integrate.quad(lambda x: cdf(x) ** 2, low, inside)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, inside, high)[0] + abs(y - inside)


@pytest.mark.parametrize(("name", "lower", "upper"), CASES)
def test_against_scipy(name, lower, upper):
    """Check the CDF, the exceedance probability, both scores, the quantiles and the mean."""
    y = np.array([-1.0, 0.0, 0.3, 1.7, 2.0, 6.0])
    for location, scale in (0.8, 0.9), (-1.0, 1.3), (2.5, 0.6):
        cdf, log_density, low, high = scipy_equivalent(name, lower, upper, location, scale)
        forecast = bpp.Forecast.from_parameters(
            name, [location] * 6, scale, lower=lower, upper=upper, **shapes_of(name)
        )
        inside = (y >= low) & (y <= high)
        assert_allclose(forecast.cdf(y), cdf(y), atol=1e-11)
        assert_allclose(forecast.exceedance(y), 1 - cdf(y), atol=1e-11)
        assert_allclose(
            -forecast.log_score(y), np.where(inside, log_density(y), -np.inf), rtol=1e-9
        )
        assert_allclose(
            forecast.crps(y),
            [crps_by_quadrature(cdf, v, low, high) for v in y],
            rtol=2e-6,
            atol=1e-9,
        )
        levels = np.array([0.001, 0.3, 0.9, 0.999])
        points = forecast.quantile(levels)[0]
        assert (cdf(points) > levels - 1e-9).all() and (cdf(points - 1e-6) < levels + 1e-9).all()
        mean = (
            integrate.quad(lambda x, cdf=cdf: 1 - cdf(x), 0, high)[0]
            - integrate.quad(cdf, min(low, 0), 0)[0]
        )
        assert forecast.mean()[0] == pytest.approx(mean, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        # The derivatives of a family with a shape parameter take seconds to compile.
        pytest.param(*case, marks=[pytest.mark.slow] if shapes_of(case[0]) else [])
        for case in CASES
        if case not in REDUNDANT_DERIVATIVE_CASES
    ],
)
def test_derivatives_are_right_and_finite_in_the_tails(name, lower, upper):
    """Compare the gradients of the likelihood ("ml") and CRPS losses with central differences.

    The first six rows have moderate locations. The last six lie far in the tails, and only have to
    give finite results. `Loss.stacked_gradient` returns the loss followed by its gradient in `eta`.
    """
    family = get_family(name, lower, upper)
    y = np.array([0.0, 0.1, 1.5] * 4) + (name == "lognormal")  # The lognormal needs y > 0.
    eta = np.array(
        [
            np.repeat([0.6, -1.0, -40.0, 2.0 if "gev" in name else 45.0], 3),
            np.full(12, -0.1),
            *[np.full(12, 0.4)] * len(family.shape_names),
        ]
    )
    for score in "ml", "crps":
        slopes = elementwise(Loss.stacked_gradient, Loss(family, score), y, 1.0, *eta)
        assert np.isfinite(slopes).all()
        for k, step in enumerate(1e-5 * np.eye(len(eta))[..., None]):
            up, down = (
                elementwise(Loss.stacked_gradient, Loss(family, score), y, 1.0, *(eta + s))[0]
                for s in (step, -step)
            )
            assert_allclose(slopes[1 + k, :6], ((up - down) / 2e-5)[:6], rtol=1e-5, atol=1e-7)
    # The second derivatives of the likelihood must be finite too.
    assert np.isfinite(elementwise(Loss.stacked_derivatives, Loss(family), y, 1.0, *eta)).all()


def test_bounds_far_in_the_tails_keep_their_precision():
    """Check censored and truncated families whose location is far from the bound at 0."""

    def crps(family, location, y):
        return bpp.Forecast.from_parameters(family, location, 1.0).crps(y)[0]

    assert crps("truncated_normal", -6.0, 0.1) == pytest.approx(0.0310597, abs=1e-7)
    for location in -40.0, -300.0:
        reference = stats.truncnorm(-location, np.inf, location)
        assert crps("truncated_normal", location, 0.01) == pytest.approx(
            crps_by_quadrature(reference.cdf, 0.01, 0, 0.5), rel=1e-5
        )
        forecast = bpp.Forecast.from_parameters("truncated_normal", location, 1.0)
        assert forecast.quantile(0.5)[0] == pytest.approx(reference.ppf(0.5), rel=1e-6)
    # The far tail of the logistic is a standard exponential, whose CRPS at 0 is one half.
    assert crps("truncated_logistic", -900.0, 0.0) == pytest.approx(0.5)
    assert crps("censored_normal", -50.0, 2.0) == pytest.approx(2.0)
    assert crps("censored_normal", 1e4, 0.0) == pytest.approx(1e4 - 1 / math.sqrt(math.pi))
    censored = bpp.Forecast.from_parameters("censored_normal", [50.0, -30.0], 1.0)
    assert censored.log_score(0.0)[0] == pytest.approx(-stats.norm.logcdf(-50))
    assert censored.exceedance(0.0)[1] == pytest.approx(stats.norm.sf(30), rel=1e-10, abs=0)


@pytest.mark.parametrize("shape", [-0.9, -0.2, 0.0, 1e-9, 0.3, 0.9])
def test_the_far_tails_of_the_gev(shape):
    """Check the generalized extreme value family. SciPy's shape has the opposite sign."""
    reference = stats.genextreme(-shape, 1.0, 2.0)
    levels = np.array([1e-15, 1e-6, 0.5, 1 - 1e-9])
    points = np.array([*reference.ppf(levels), -1e3, 1e3])
    forecast = bpp.Forecast.from_parameters("gev", [1.0] * 6, 2.0, shape=shape)
    assert_allclose(forecast.quantile(levels)[0], points[:4], rtol=1e-6)
    assert_allclose(forecast.cdf(points), reference.cdf(points), rtol=1e-6)
    assert_allclose(forecast.exceedance(points), reference.sf(points), rtol=1e-6)
    assert_allclose(-forecast.log_score(points)[:4], reference.logpdf(points)[:4], rtol=1e-6)
    assert forecast.crps(3.0)[0] == pytest.approx(
        crps_by_quadrature(
            reference.cdf, 3.0, max(reference.support()[0], -100), reference.support()[1]
        ),
        rel=1e-4,
    )
    censored = bpp.Forecast.from_parameters("censored_gev", 1.0, 2.0, shape=shape)
    censoring_increase = integrate.quad(reference.cdf, max(reference.support()[0], -100), 0)[0]
    assert censored.mean()[0] == pytest.approx(reference.mean() + censoring_increase, rel=1e-5)


@pytest.mark.parametrize("skew", [-30.0, -0.5, 0.0, 0.01, 4.0])
def test_the_far_tails_of_the_skew_normal(skew):
    reference = skew_normal(1.0, 2.0, skew)
    forecast = bpp.Forecast.from_parameters("skew_normal", 1.0, 2.0, skew=skew)
    levels = [1e-100, 1e-12, 0.3, 1 - 1e-12]
    for level, x in zip(levels, forecast.quantile(levels)[0], strict=True):
        ends = (x - 15, x) if level < 0.5 else (x, x + 15)
        tail = integrate.quad(reference.pdf, *ends, epsabs=0, points=[x - 0.1, x + 0.1])[0]
        probability = forecast.cdf(x) if level < 0.5 else forecast.exceedance(x)
        assert_allclose([tail, probability[0]], min(level, 1 - level), rtol=1e-6)


@pytest.mark.parametrize("df", [1.02, 2.5, 30.0, 1000.0])
def test_the_far_tails_of_students_t(df):
    x = np.array([-1e6, -35.0, -3.0, -1e-9, 0.0, 0.2, 8.0])
    if df > 100:
        x = x[1:]  # The CDF at the first point underflows.
    forecast = bpp.Forecast.from_parameters("student_t", np.zeros(len(x)), 1.0, df=df)
    assert_allclose(forecast.cdf(x), stats.t(df).cdf(x), rtol=1e-9)


def test_the_far_tail_of_the_hurdle_gamma():
    forecast = bpp.Forecast.from_parameters("hurdle_gamma", 0.0, 1.0, dry=[0.9, 0.0, 1.0])
    assert_allclose(forecast.exceedance(300.0), np.exp(-300) * np.array([0.1, 1, 0]), rtol=1e-9)
    assert_allclose(forecast.quantile(1 - 1e-9), [np.log(1e8), np.log(1e9), 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        ("censored_gev", {"shape": 0.2}),
        ("gev", {"shape": -0.3}),
        ("skew_normal", {"skew": -3.0}),
        ("hurdle_gamma", {"dry": 0.6}),
    ],
)
def test_a_fit_recovers_the_shape(family, shapes):
    data = bpp.simulate.rain(days=3000)
    truth = bpp.Forecast.from_parameters(family, 0.5 + 0.4 * data.noise1, 0.8, **shapes)
    fit = bpp.EMOS("y ~ noise1", family=family).fit(data.assign(y=truth.sample(1, seed=5)[:, 0]))
    errors = fit.parameters.estimate - [0.5, 0.4, math.log(0.8), *shapes.values()]
    assert fit.converged and (errors.abs() < 3 * fit.parameters.std_error).all()
    assert (fit.parameters.std_error < 0.3).all()


def test_a_users_family_keeps_its_point_mass_and_its_support():
    """Check a user's exponential with a point mass at 0, which equals a hurdle gamma."""

    def log_density(y, location, scale, odds):
        mean = jnp.exp(location)
        return jnp.where(y > 0, -y / mean - location, jnp.log(odds)) - jnp.log1p(odds) + 0 * scale

    def cdf(y, location, scale, odds):
        return 1 - jnp.exp(-y / jnp.exp(location)) / (1 + odds)

    bpp.add_family("dry_or_wet", log_density, cdf, shapes={"odds": 1.0}, support=(0, math.inf))
    custom = bpp.Forecast.from_parameters("dry_or_wet", [0.3] * 3, 1.0, odds=1.5)
    reference = bpp.Forecast.from_parameters("hurdle_gamma", [0.3] * 3, 1.0, dry=0.6)
    y = np.array([-1.0, 0.0, 2.0])
    assert_allclose(custom.quantile([0.1, 0.59, 0.9]), reference.quantile([0.1, 0.59, 0.9]))
    for score in "cdf", "pit", "crps":
        assert_allclose(
            getattr(custom, score)(y), getattr(reference, score)(y), rtol=1e-5, atol=1e-99
        )


def test_a_users_shifted_gamma_takes_precedence_over_the_built_in_one(monkeypatch):
    monkeypatch.setattr("bayespp.families.registry.user_families", {})
    bpp.add_family("shifted_gamma", jax.scipy.stats.norm.logpdf, jax.scipy.stats.norm.cdf)
    custom = get_family("shifted_gamma")
    assert get_family("censored_shifted_gamma").base is custom
    assert get_family("truncated_shifted_gamma").base is custom


@pytest.mark.slow
def test_a_users_family_can_be_fitted_saved_and_censored(tmp_path):
    """Register the Gumbel distribution, and compare its fit with SciPy's."""
    bpp.add_family(
        "gumbel",
        lambda y, location, scale: -(z := (y - location) / scale) - jnp.exp(-z) - jnp.log(scale),
        lambda y, location, scale: jnp.exp(-jnp.exp(-(y - location) / scale)),
    )
    data = bpp.simulate.temperature(days=500)
    data["obs"] = stats.gumbel_r(1.0, 2.0).rvs(500, random_state=0)
    fit = bpp.EMOS("obs ~ 1", family="gumbel").fit(data)
    reference = stats.gumbel_r(*stats.gumbel_r.fit(data.obs))
    fit.save(tmp_path / "m.bpp")
    forecast = bpp.load(tmp_path / "m.bpp").predict(data[:1])
    assert_allclose(
        forecast.quantile([0.01, 0.5, 0.99])[0], reference.ppf([0.01, 0.5, 0.99]), atol=1e-5
    )
    assert forecast.crps(3.0)[0] == pytest.approx(
        crps_by_quadrature(reference.cdf, 3.0, -50, 200), rel=1e-5
    )
    data["obs"] = data.obs.clip(lower=0)
    by_crps = bpp.EMOS("obs ~ 1", family="censored_gumbel", method="crps").fit(data)
    assert_allclose(by_crps.parameters.estimate, [1.0, math.log(2)], atol=0.2)


@pytest.mark.slow
def test_a_family_without_a_hessian_is_fitted_by_lbfgs():
    """JAX cannot differentiate `gammainc` twice, so Newton's method cannot fit this family."""

    def gamma(location, scale):
        """Return the shape and scale of a gamma with the mean exp(location) and the sd `scale`."""
        mean = jnp.exp(location)
        return mean**2 / scale**2, scale**2 / mean

    def log_density(y, location, scale):
        shape, gamma_scale = gamma(location, scale)
        return jax.scipy.stats.gamma.logpdf(y, shape, scale=gamma_scale)

    def cdf(y, location, scale):
        shape, gamma_scale = gamma(location, scale)
        return jax.scipy.special.gammainc(shape, y / gamma_scale)

    bpp.add_family("gamma", log_density, cdf, support=(0, math.inf))
    assert not has_hessian(Loss(get_family("censored_gamma", 0.5)))
    data = bpp.simulate.temperature(days=400)
    data["obs"] = np.maximum(stats.gamma(3, scale=0.4).rvs(400, random_state=0), 0.5)
    fit = bpp.EMOS("obs ~ 1", family="censored_gamma", lower=0.5).fit(data)
    censored = stats.CensoredData(data.obs[data.obs > 0.5], left=data.obs[data.obs == 0.5])
    reference = stats.gamma(*stats.gamma.fit(censored, floc=0))
    assert fit.converged and (fit.parameters.std_error < 0.1).all()
    assert_allclose(np.exp(fit.parameters.estimate), [reference.mean(), reference.std()], rtol=1e-3)


def test_invalid_family_names_and_bounds_are_rejected():
    with pytest.raises(bpp.SpecError, match="Did you mean `censored_normal`"):
        bpp.EMOS("y ~ x", family="censored_norml")
    with pytest.raises(bpp.SpecError, match="no `lower`"):
        bpp.EMOS("y ~ x", lower=0)
    with pytest.raises(bpp.SpecError, match="below `upper`"):
        bpp.EMOS("y ~ x", family="truncated_normal", upper=-1)


def test_gamma_tails_agree_with_scipy_for_any_shape():
    """Half of the points lie near the mode, and the others span many orders of magnitude."""
    rng = np.random.default_rng(0)
    shape = 10 ** rng.uniform(-3, 5, 8000)
    x = np.where(
        np.arange(8000) % 2,
        np.abs(shape + np.sqrt(shape + 1) * rng.normal(0, 5, 8000)),
        10 ** rng.uniform(-8, 3, 8000),
    )
    for function, scipy_function in (
        (numerics.gamma_log_cdf, stats.gamma.logcdf),
        (numerics.gamma_log_survival, stats.gamma.logsf),
    ):
        actual = Kernel(function)(shape, x)
        expected = scipy_function(x, shape)
        assert np.isfinite(actual).all()
        assert_allclose(actual[expected > -600], expected[expected > -600], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("rows", [0, 1, 2049, 10_240, 10_241, 70_000])
def test_results_do_not_depend_on_the_number_of_rows(rows):
    """The numbers of rows lie around the chunk sizes in which compiled functions are called."""
    y = np.random.default_rng(0).normal(size=rows)
    forecast = bpp.Forecast.from_parameters("normal", np.zeros(rows), np.full(rows, 2.0))
    np.testing.assert_allclose(forecast.log_score(y), -stats.norm.logpdf(y, scale=2), rtol=1e-12)
