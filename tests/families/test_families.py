"""Every family against SciPy and quadrature."""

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
    width = sd / stats.skewnorm.std(skew)
    return stats.skewnorm(skew, mean - width * stats.skewnorm.mean(skew), width)


BASES = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "student_t": lambda *a: stats.t(4.5, *a),
    "gev": lambda *a: stats.genextreme(-0.1, *a),
    "skew_normal": skew_normal,
}
OTHERS = ("lognormal", "censored_shifted_gamma", "hurdle_gamma")
SHAPES = {
    "student_t": {"df": 4.5},
    "shifted": {"shift": 0.7},
    "gev": {"shape": 0.1},
    "skew": {"skew": 3.0},
    "hurdle": {"dry": 0.4},
}
CASES = [(name, None, None) for name in (*BASES, *OTHERS)]
CASES += [(f"{how}_{name}", None, None) for how in ("censored", "truncated") for name in BASES]
CASES += [
    (f"{how}_normal", *ends)
    for how in ("censored", "truncated")
    for ends in ((-0.5, 2.0), (-math.inf, 2.0))
]
CASES += [("censored_shifted_gamma", 0.0, 2.0), ("truncated_logistic", -0.5, 2.0)]
AS_THEIR_TWINS = [
    ("censored_shifted_gamma", 0.0, 2.0),
    ("censored_skew_normal", None, None),
    ("truncated_skew_normal", None, None),
]  # slow to compile, and their derivatives add nothing to those of other cases


def shapes_of(name):
    return next((shapes for word, shapes in SHAPES.items() if word in name), {})


def scipy_version(name, lower, upper, location, scale):
    """The CDF, the log density and the bounds."""
    how, _, base = name.partition("_")
    if name == "lognormal":
        known = stats.lognorm(scale, scale=math.exp(location))
        return known.cdf, known.logpdf, 0, math.inf
    if name == "hurdle_gamma":
        wet = stats.gamma(scale**-2, scale=math.exp(location) * scale**2)
        return (
            lambda x: np.where(x < 0, 0, 0.4 + 0.6 * wet.cdf(x)),
            lambda x: np.where(x == 0, math.log(0.4), math.log(0.6) + wet.logpdf(x)),
            0,
            math.inf,
        )
    if name in BASES:
        known = BASES[name](location, scale)
        return known.cdf, known.logpdf, -math.inf, math.inf
    low, high = lower or 0.0, upper or math.inf
    if base == "shifted_gamma":
        root = np.logaddexp(0, (location + 0.7) / scale) + 1e-6
        known = stats.gamma(root**2, -0.7, scale / root)
    else:
        known = BASES[base](location, scale)
    if how == "truncated":
        mass = known.cdf(high) - known.cdf(low)
        return (
            lambda x: np.clip((known.cdf(x) - known.cdf(low)) / mass, 0, 1),
            lambda x: known.logpdf(x) - np.log(mass),
            low,
            high,
        )
    return (
        lambda x: np.where(x < low, 0, np.where(x >= high, 1, known.cdf(x))),
        lambda x: np.select(
            [x == low, x == high], [known.logcdf(low), known.logsf(high)], known.logpdf(x)
        ),
        low,
        high,
    )


def crps_by_quadrature(cdf, y, low, high):
    inside = min(max(y, low), high)
    below = integrate.quad(lambda x: cdf(x) ** 2, low, inside)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, inside, high)[0] + abs(y - inside)


@pytest.mark.parametrize(("name", "lower", "upper"), CASES)
def test_against_scipy(name, lower, upper):
    y = np.array([-1.0, 0.0, 0.3, 1.7, 2.0, 6.0])
    for location, scale in (0.8, 0.9), (-1.0, 1.3), (2.5, 0.6):
        cdf, log_density, low, high = scipy_version(name, lower, upper, location, scale)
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


@pytest.mark.parametrize(("name", "lower", "upper"), [c for c in CASES if c not in AS_THEIR_TWINS])
def test_derivatives_are_right_and_finite_in_the_tails(name, lower, upper):
    family = get_family(name, lower, upper)
    y = np.array([0.0, 0.1, 1.5] * 4) + (name == "lognormal")
    eta = np.array(
        [
            np.repeat([0.6, -1.0, -40.0, 2.0 if "gev" in name else 45.0], 3),
            np.full(12, -0.1),
            *[np.full(12, 0.4)] * len(family.shape_names),
        ]
    )
    for score in "ml", "crps":
        slopes = elementwise(Loss.slopes, Loss(family, score), y, 1.0, *eta)
        assert np.isfinite(slopes).all()
        for k, step in enumerate(1e-5 * np.eye(len(eta))[..., None]):
            up, down = (
                elementwise(Loss.slopes, Loss(family, score), y, 1.0, *(eta + s))[0]
                for s in (step, -step)
            )
            assert_allclose(slopes[1 + k, :6], ((up - down) / 2e-5)[:6], rtol=1e-5, atol=1e-7)
    assert np.isfinite(elementwise(Loss.packed_expansion, Loss(family), y, 1.0, *eta)).all()


def test_far_tails():
    def crps(family, location, y):
        return bpp.Forecast.from_parameters(family, location, 1.0).crps(y)[0]

    assert crps("truncated_normal", -6.0, 0.1) == pytest.approx(0.0310597, abs=1e-7)
    for location in -40.0, -300.0:
        known = stats.truncnorm(-location, np.inf, location)
        assert crps("truncated_normal", location, 0.01) == pytest.approx(
            crps_by_quadrature(known.cdf, 0.01, 0, 0.5), rel=1e-5
        )
        forecast = bpp.Forecast.from_parameters("truncated_normal", location, 1.0)
        assert forecast.quantile(0.5)[0] == pytest.approx(known.ppf(0.5), rel=1e-6)
    assert crps("truncated_logistic", -900.0, 0.0) == pytest.approx(0.5)  # an exponential
    assert crps("censored_normal", -50.0, 2.0) == pytest.approx(2.0)
    assert crps("censored_normal", 1e4, 0.0) == pytest.approx(1e4 - 1 / math.sqrt(math.pi))
    dry = bpp.Forecast.from_parameters("censored_normal", [50.0, -30.0], 1.0)
    assert dry.log_score(0.0)[0] == pytest.approx(-stats.norm.logcdf(-50))
    assert dry.exceedance(0.0)[1] == pytest.approx(stats.norm.sf(30), rel=1e-10, abs=0)


@pytest.mark.parametrize("shape", [-0.9, -0.2, 0.0, 1e-9, 0.3, 0.9])
def test_the_far_tails_of_the_gev(shape):
    known = stats.genextreme(-shape, 1.0, 2.0)
    levels = np.array([1e-15, 1e-6, 0.5, 1 - 1e-9])
    points = np.array([*known.ppf(levels), -1e3, 1e3])
    forecast = bpp.Forecast.from_parameters("gev", [1.0] * 6, 2.0, shape=shape)
    assert_allclose(forecast.quantile(levels)[0], points[:4], rtol=1e-6)
    assert_allclose(forecast.cdf(points), known.cdf(points), rtol=1e-6)
    assert_allclose(forecast.exceedance(points), known.sf(points), rtol=1e-6)
    assert_allclose(-forecast.log_score(points)[:4], known.logpdf(points)[:4], rtol=1e-6)
    assert forecast.crps(3.0)[0] == pytest.approx(
        crps_by_quadrature(known.cdf, 3.0, max(known.support()[0], -100), known.support()[1]),
        rel=1e-4,
    )
    censored = bpp.Forecast.from_parameters("censored_gev", 1.0, 2.0, shape=shape)
    dry = integrate.quad(known.cdf, max(known.support()[0], -100), 0)[0]
    assert censored.mean()[0] == pytest.approx(known.mean() + dry, rel=1e-5)


@pytest.mark.parametrize("skew", [-30.0, -0.5, 0.0, 0.01, 4.0])
def test_the_far_tails_of_the_skew_normal(skew):
    known = skew_normal(1.0, 2.0, skew)
    forecast = bpp.Forecast.from_parameters("skew_normal", 1.0, 2.0, skew=skew)
    levels = [1e-100, 1e-12, 0.3, 1 - 1e-12]
    for level, x in zip(levels, forecast.quantile(levels)[0], strict=True):
        ends = (x - 15, x) if level < 0.5 else (x, x + 15)
        tail = integrate.quad(known.pdf, *ends, epsabs=0, points=[x - 0.1, x + 0.1])[0]
        ours = forecast.cdf(x) if level < 0.5 else forecast.exceedance(x)
        assert_allclose([tail, ours[0]], min(level, 1 - level), rtol=1e-6)


@pytest.mark.parametrize("df", [1.02, 2.5, 30.0, 1000.0])
def test_the_far_tails_of_students_t(df):
    x = np.array([-1e6, -35.0, -3.0, -1e-9, 0.0, 0.2, 8.0])[df > 100 :]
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
    def log_density(y, location, scale, odds):
        size = jnp.exp(location)
        return jnp.where(y > 0, -y / size - location, jnp.log(odds)) - jnp.log1p(odds) + 0 * scale

    def cdf(y, location, scale, odds):
        return 1 - jnp.exp(-y / jnp.exp(location)) / (1 + odds)

    bpp.add_family("dry_or_wet", log_density, cdf, shapes={"odds": 1.0}, support=(0, math.inf))
    ours = bpp.Forecast.from_parameters("dry_or_wet", [0.3] * 3, 1.0, odds=1.5)
    known = bpp.Forecast.from_parameters("hurdle_gamma", [0.3] * 3, 1.0, dry=0.6)
    y = np.array([-1.0, 0.0, 2.0])
    assert_allclose(ours.quantile([0.1, 0.59, 0.9]), known.quantile([0.1, 0.59, 0.9]))
    for score in "cdf", "pit", "crps":
        assert_allclose(getattr(ours, score)(y), getattr(known, score)(y), rtol=1e-5, atol=1e-99)


def test_a_users_shifted_gamma_is_not_swapped_for_ours(monkeypatch):
    monkeypatch.setattr("bayespp.families.registry.user_families", {})
    bpp.add_family("shifted_gamma", jax.scipy.stats.norm.logpdf, jax.scipy.stats.norm.cdf)
    own = get_family("shifted_gamma")
    assert get_family("censored_shifted_gamma").base is own
    assert get_family("truncated_shifted_gamma").base is own


def test_a_users_family(tmp_path):
    bpp.add_family(
        "gumbel",
        lambda y, location, scale: -(z := (y - location) / scale) - jnp.exp(-z) - jnp.log(scale),
        lambda y, location, scale: jnp.exp(-jnp.exp(-(y - location) / scale)),
    )
    data = bpp.simulate.temperature(days=500)
    data["obs"] = stats.gumbel_r(1.0, 2.0).rvs(500, random_state=0)
    fit = bpp.EMOS("obs ~ 1", family="gumbel").fit(data)
    known = stats.gumbel_r(*stats.gumbel_r.fit(data.obs))
    fit.save(tmp_path / "m.bpp")
    forecast = bpp.load(tmp_path / "m.bpp").predict(data[:1])
    assert_allclose(
        forecast.quantile([0.01, 0.5, 0.99])[0], known.ppf([0.01, 0.5, 0.99]), atol=1e-5
    )
    assert forecast.crps(3.0)[0] == pytest.approx(
        crps_by_quadrature(known.cdf, 3.0, -50, 200), rel=1e-5
    )
    data["obs"] = data.obs.clip(lower=0)
    by_crps = bpp.EMOS("obs ~ 1", family="censored_gumbel", method="crps").fit(data)
    assert_allclose(by_crps.parameters.estimate, [1.0, math.log(2)], atol=0.2)


def test_a_family_without_a_hessian_is_fitted_by_lbfgs():
    def gamma(location, scale):
        return (mean := jnp.exp(location)) ** 2 / scale**2, scale**2 / mean

    def log_density(y, location, scale):
        shape, size = gamma(location, scale)
        return jax.scipy.stats.gamma.logpdf(y, shape, scale=size)

    def cdf(y, location, scale):
        shape, size = gamma(location, scale)
        return jax.scipy.special.gammainc(shape, y / size)

    bpp.add_family("gamma", log_density, cdf, support=(0, math.inf))
    assert not has_hessian(Loss(get_family("censored_gamma", 0.5)))
    data = bpp.simulate.temperature(days=400)
    data["obs"] = np.maximum(stats.gamma(3, scale=0.4).rvs(400, random_state=0), 0.5)
    fit = bpp.EMOS("obs ~ 1", family="censored_gamma", lower=0.5).fit(data)
    censored = stats.CensoredData(data.obs[data.obs > 0.5], left=data.obs[data.obs == 0.5])
    known = stats.gamma(*stats.gamma.fit(censored, floc=0))
    assert fit.converged and (fit.parameters.std_error < 0.1).all()
    assert_allclose(np.exp(fit.parameters.estimate), [known.mean(), known.std()], rtol=1e-3)


def test_wrong_family_settings():
    with pytest.raises(bpp.SpecError, match="Did you mean `censored_normal`"):
        bpp.EMOS("y ~ x", family="censored_norml")
    with pytest.raises(bpp.SpecError, match="no `lower`"):
        bpp.EMOS("y ~ x", lower=0)
    with pytest.raises(bpp.SpecError, match="below `upper`"):
        bpp.EMOS("y ~ x", family="truncated_normal", upper=-1)


def test_gamma_tails_agree_with_scipy_for_any_shape():
    rng = np.random.default_rng(0)
    shape = 10 ** rng.uniform(-3, 5, 8000)
    x = np.where(
        np.arange(8000) % 2,
        np.abs(shape + np.sqrt(shape + 1) * rng.normal(0, 5, 8000)),
        10 ** rng.uniform(-8, 3, 8000),
    )
    for ours, theirs in (
        (numerics.gamma_log_cdf, stats.gamma.logcdf),
        (numerics.gamma_log_survival, stats.gamma.logsf),
    ):
        found = Kernel(ours)(shape, x)
        expected = theirs(x, shape)
        assert np.isfinite(found).all()
        assert_allclose(found[expected > -600], expected[expected > -600], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("rows", [0, 1, 2049, 10_240, 10_241, 70_000])
def test_a_rows_result_does_not_depend_on_how_many_there_are(rows):
    y = np.random.default_rng(0).normal(size=rows)
    forecast = bpp.Forecast.from_parameters("normal", np.zeros(rows), np.full(rows, 2.0))
    np.testing.assert_allclose(forecast.log_score(y), -stats.norm.logpdf(y, scale=2), rtol=1e-12)
