"""Tests of Programs that return a distribution, or use `x.effect`, `x.walk` or `x.training`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS
from scipy import stats

import bayespp as bpp
from bayespp.methods.regression.program_columns import ProgramColumnEncoding

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")

RNG = np.random.default_rng(0)
STATION = np.arange(240) % 8
DATA = pd.DataFrame({"station": [f"S{code}" for code in STATION], "x": RNG.normal(50, 10, 240)})
RATE = np.exp(1 + 0.05 * (DATA.x - 50) + RNG.normal(0, 0.6, 8)[STATION])
DATA["count"] = RNG.negative_binomial(3, 3 / (3 + RATE))
DATA["y"] = DATA.x + RNG.normal(230, 3, 240)


def normal(name="a", sd=1.0):
    return numpyro.sample(name, dist.Normal(0, sd))


def prior_draws(function, formula, data, count=4000):
    """Return draws from a Program's prior, which serve as a posterior without any sampling."""
    model = bpp.Program(
        function, formula, columns=list(data.columns.drop(["y", "count"], errors="ignore"))
    )
    model, usable = model._prepare_usable_rows(data)
    return model._sample_prior(usable, count)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (
            lambda x: dist.Poisson(jnp.exp(normal())),
            {"formula": "y"},
            "allows whole numbers from 0",
        ),
        (lambda x: dist.Gamma(2, jnp.exp(normal())), {}, "outside the support.*One value is 0"),
        (lambda x: dist.Normal(normal()), {"family": "logistic"}, "would have no effect"),
        (lambda x: dist.Normal(normal()), {"formula": "y ~ x"}, r"must take `\(x, location"),
        (lambda x: dist.Normal(normal()).expand([2]).to_event(), {}, "a single number for each"),
        (lambda x: dist.Normal(normal() * (x["x"] - x["x"].min())), {}, "x.training"),
        (lambda x: dist.Normal(x.effect("e", dist.Normal(), by="site")), {}, "`site`.*`columns`"),
        (lambda x: dist.Normal(x.effect("e", dist.Normal(x["x"]), by="station")), {}, "all groups"),
        (lambda x: dist.Normal(x.walk("w", 1.0, along="station")), {}, "holds labels"),
        (lambda x, m, s: (m, 0.0), {"formula": "y ~ x | spline(x)"}, "does not use `log_scale`"),
    ],
)
def test_a_mistake_is_reported_before_sampling(function, options, message):
    with pytest.raises(bpp.BayesppError, match=message):
        bpp.Program(function, **{"formula": "count", **options}, columns=["station", "x"]).fit(DATA)


def test_compiled_code_is_shared_unless_the_function_reads_the_table():
    def traced(function, data):
        encoding = ProgramColumnEncoding.from_table(["x"], data)
        return bpp.Program(function, "y", columns=["x"])._trace_function(encoding, data)

    def plain(x):
        return dist.Normal(normal() * x["x"])

    assert traced(plain, DATA) == traced(plain, DATA[:200])
    assert not traced(plain, DATA).traits.priors_use_rows
    for sd in lambda x: x["x"].std(), lambda x: float(len(x["x"])):
        assert traced(lambda x, sd=sd: dist.Normal(normal(sd=sd(x))), DATA).traits.priors_use_rows

    def nearest(x):
        return dist.Normal(normal() * jnp.abs(x["x"][:, None] - x.training["x"]).min(axis=1))

    changed = DATA.assign(x=DATA.x.mask(DATA.index == 120, 50.0))
    assert traced(nearest, DATA) != traced(nearest, changed)


def test_an_ordered_category_keeps_its_declared_codes():
    wind = pd.Categorical(["low", "high"], ["low", "medium", "high"], ordered=True)
    encoding = ProgramColumnEncoding.from_table(["wind"], pd.DataFrame({"wind": wind}))
    codes = encoding.encode(pd.DataFrame({"wind": ["high", "medium", "storm", "low"]}))["wind"]
    assert codes.tolist() == [2, 1, 3, 0]


@pytest.mark.parametrize(
    ("function", "formula", "centre", "unit"),
    [
        (lambda x, m, s: (m, s), "y ~ x", DATA.y.mean(), DATA.y.std()),
        (
            lambda x, m, s: dist.Normal(jnp.exp(m)),
            "y ~ x",
            np.log(DATA.y.mean()),
            DATA.y.std() / DATA.y.mean(),
        ),
    ],
)
def test_default_priors_are_scaled_by_the_response_through_the_link(
    function, formula, centre, unit
):
    draws = prior_draws(function, formula, DATA).variables()
    at_mean = draws["intercept"] + draws["x"] * DATA.x.mean()
    assert at_mean.mean() == pytest.approx(centre, abs=0.15 * unit)
    assert at_mean.std() == pytest.approx(2.5 * unit, rel=0.05)
    assert draws["x"].mean() * DATA.x.std() == pytest.approx(0, abs=0.15 * unit)
    assert draws["x"].std() * DATA.x.std() == pytest.approx(2.5 * unit, rel=0.05)
    assert ("log_scale:intercept" in draws) == (centre > 100)  # The second function ignores it.


def test_sites_are_labelled_by_their_plates_and_not_by_their_lengths():
    def function(x):
        with numpyro.plate("waves", 8):
            waves = normal("waves_site")
        with numpyro.plate("stations", x.levels["station"]):  # This fails with a ninth station.
            known = numpyro.sample("known", dist.Normal(jnp.arange(8.0), 1))
        return dist.Normal(known[x["station"]] + waves.sum())

    draws = prior_draws(function, "y", DATA, 3)
    assert draws.dimensions() == {"known": ("station_code", tuple(sorted(set(DATA.station))))}


def test_joint_draws_share_the_effects_of_a_new_level_and_continue_a_walk():
    def function(x):
        pair = dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1.0, 1.0], [1.0, 4.0]]))
        numpyro.deterministic("pair_of_row", x.effect("pair", pair, by=["station", "k"]))
        with numpyro.plate("stations", x.levels["station"]):
            in_plate = numpyro.deterministic("plate_of_row", normal("plate")[x["station"]])
        walk = numpyro.deterministic("walk_of_row", x.walk("walk", 2.0, along="t", by="station"))
        return dist.Normal(walk + in_plate, 3.0)

    data = pd.DataFrame({"station": "A", "k": [1, 2, 1], "t": [10.0, 14, 20], "y": [0.0, 1, 3]})
    draws = prior_draws(function, "y", data)
    new = pd.DataFrame(
        {"station": list("AAAAABBC"), "k": 1, "t": [11.0, 13, 14, 25, 29, 12, 17, 12]}
    )
    joint = draws.simulate_jointly(new, seed=0)
    is_same = new.station.to_numpy()[:, None] == new.station.to_numpy()
    # The draws come from the prior, so all times must have the covariance of Brownian motion.
    brownian = 4 * np.minimum.outer(*[new.t.to_numpy() - 9] * 2) * is_same
    for values, covariance in [
        (joint.sites["walk_of_row"], brownian),
        (joint.sites["pair_of_row"].sum(axis=-1), 7.0 * is_same),
        (joint.sites["plate_of_row"], 1.0 * is_same),
        (joint.response, brownian + is_same + 9 * np.eye(8)),
    ]:
        sd = np.sqrt(np.diag(covariance))
        assert_allclose((np.cov(values.T) - covariance) / np.outer(sd, sd), 0, atol=0.08)
    assert_allclose(joint.expected, joint.sites["walk_of_row"] + joint.sites["plate_of_row"])

    earlier = new.assign(t=5.0)
    for table, variances in (new, np.diag(brownian)), (earlier, np.full(8, 4.0 * 6)):
        marginal = np.zeros(8)
        for positions, rows in draws.select_rows(table, seed=0):
            marginal[positions] = rows.row_site("walk_of_row").var(axis=1)
        assert_allclose(marginal, variances, rtol=0.08)

    steps = np.diff(draws.sites["walk"][0, :, 0], prepend=0)
    expected = stats.norm.logpdf(steps, 0, 2 * np.sqrt([1, 4, 6])).sum(axis=1)
    assert_allclose(draws.log_priors()["walk"][0], expected)
    assert draws.describe_priors()["plate"] == "Normal(loc=0, scale=1)"
    assert draws.labelled_axes()["pair"] == {0: ("station:k_level", ["A:1", "A:2"])}


def test_a_sum_over_levels_gives_no_forecast_for_a_new_level():
    def function(x):
        with numpyro.plate("stations", x.levels["station"]):
            return dist.Normal(jnp.cumsum(normal())[x["station"]])

    table = DATA[:2].assign(station=["S1", "new"])
    known, new = prior_draws(function, "y", DATA, 3).select_rows(table, seed=0)
    assert (known.positions, new.positions) == ([0], [1])
    assert "x.walk" in new.draws


def test_a_gradient_that_is_not_finite_is_reported():
    def function(x):
        return dist.Normal(jnp.where(x["x"] > 50, jnp.sqrt(jnp.exp(normal()) * (x["x"] - 50)), 0))

    with pytest.raises(bpp.DataError, match=r"gradient.*`jnp\.where`"):
        bpp.Program(function, "count", columns=["x"]).fit(DATA)


def counts(x, prior_sd=1.0):
    sd = numpyro.sample("sd", dist.HalfNormal(prior_sd))
    effect = x.effect("effect", dist.Normal(normal("level", 2), sd), by="station")
    rate = jnp.exp(effect + normal("slope") * (x["x"] - x.training["x"].mean()))
    shape = numpyro.sample("shape", dist.Exponential(0.2))
    return dist.NegativeBinomial2(numpyro.deterministic("rate", rate), shape)


@pytest.fixture(scope="module")
def count_fit():
    model = bpp.Program(counts, "count", columns=["station", "x"], chains=2, draws=400, warmup=300)
    return model.fit(DATA)


@slow
def test_a_negative_binomial_program_matches_plain_numpyro(count_fit):
    def plain():
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        effect = numpyro.sample("effect", dist.Normal(normal("level", 2), sd).expand([8]))
        rate = jnp.exp(effect[STATION] + normal("slope") * (DATA.x - DATA.x.mean()).to_numpy())
        shape = numpyro.sample("shape", dist.Exponential(0.2))
        numpyro.sample("y", dist.NegativeBinomial2(rate, shape), obs=DATA["count"].to_numpy())

    sampler = MCMC(NUTS(plain), num_warmup=200, num_samples=1500, progress_bar=False)
    with jax.enable_x64(True):
        sampler.run(jax.random.PRNGKey(0))
        plain = {name: np.asarray(values) for name, values in sampler.get_samples().items()}
    for name, values in plain.items():
        draws = count_fit.sites[name].reshape(800, *values.shape[1:])
        assert_allclose(
            (draws.mean(axis=0) - values.mean(axis=0)) / values.std(axis=0), 0, atol=0.2
        )
        assert_allclose(draws.std(axis=0), values.std(axis=0), rtol=0.2)
    assert count_fit.diagnostics["divergences"] == 0

    new = pd.DataFrame({"station": ["S3", "new"], "x": [60.0, 45.0]})
    forecast = count_fit.predict(new)
    k = np.arange(60)
    scores = stats.norm.ppf(np.arange(0.5, 30)[:, None] / 30)
    fitted = {name: np.concatenate(values) for name, values in count_fit.sites.items()}
    # The comparison with the fit's own draws has much less Monte Carlo error.
    for sites, tolerance in (plain, 0.03), (fitted, 0.01):
        sites = {name: values[::2] for name, values in sites.items()}
        effects = sites["effect"][None, :, 3], sites["level"] + sites["sd"] * scores
        for row, effect in enumerate(effects):
            rate = np.exp(effect + sites["slope"] * (new.x[row] - DATA.x.mean()))
            p = sites["shape"] / (sites["shape"] + rate)
            cdf = stats.nbinom.pmf(k[:, None, None], sites["shape"], p).mean(axis=(1, 2)).cumsum()
            assert forecast.exceedance(3)[row] == pytest.approx(1 - cdf[3], abs=tolerance)
            crps = np.square(cdf - (k >= 2)).sum()
            assert forecast.crps(2)[row] == pytest.approx(crps, rel=4 * tolerance)
    assert count_fit.predict(new[1:]).cdf(3) == forecast.cdf(3)[1]


@slow
def test_a_count_program_has_predictive_checks(count_fit):
    tree = count_fit.posterior
    rate, shape = tree["posterior"]["rate"], tree["posterior"]["shape"].to_numpy()[..., None]
    assert rate.dims == ("chain", "draw", "row")
    expected = stats.nbinom.logpmf(DATA["count"], shape, shape / (shape + rate.to_numpy()))
    assert_allclose(tree["log_likelihood"]["count"], expected, rtol=1e-5)
    assert float(tree["posterior_predictive"]["count"].mean()) == pytest.approx(
        float(rate.mean()), rel=0.01
    )
    assert stats.kstest(count_fit.loo_pit(), "uniform").pvalue > 0.05
    assert tree["posterior"]["effect"].sel(station_level="S3").shape == (2, 400)


@slow
def test_loading_keeps_the_training_statistics_and_detects_a_changed_prior(count_fit, tmp_path):
    path = tmp_path / "m.bpp"
    count_fit.save(path)
    rows = DATA[:3].assign(station="new")
    assert_array_equal(
        bpp.load(path, [counts]).predict(rows).mean(), count_fit.predict(rows).mean()
    )
    with pytest.raises(bpp.ModelFileError, match="another prior for sd"):
        bpp.load(path, {"counts": lambda x: counts(x, prior_sd=2.0)})


@slow
def test_a_walk_and_effects_with_unknown_sds_match_quadrature():
    """The model is normal given the two sds, so a grid over them gives the exact posterior."""

    def function(x):
        level = x.effect("level", dist.Normal(0, numpyro.sample("tau", dist.HalfCauchy(5))), by="g")
        walk = x.walk("walk", numpyro.sample("sd", dist.HalfNormal(1)), along="valid_time")
        return dist.Normal(level + walk + normal("mu", 5), 1.0)

    rng = np.random.default_rng(1)
    days = np.append(np.sort(rng.choice(200, 60, replace=False)), 230)  # The last is forecast.
    group = np.arange(61) % 8
    same, brownian = 1.0 * (group[:, None] == group), np.minimum.outer(days, days) - days[0] + 1

    def covariance(tau, sd):
        return 25 + tau**2 * same + sd**2 * brownian + np.eye(61)

    y = rng.multivariate_normal(np.zeros(61), covariance(0.3, 0.4), method="cholesky")
    data = pd.DataFrame({"g": group, "valid_time": pd.to_datetime(days, unit="D"), "y": y})
    model = bpp.Program(function, "y", columns=["g", "valid_time"], chains=2, draws=500, warmup=300)
    fit = model.fit(data[:60])

    grid = []
    for tau in np.arange(0.025, 3, 0.05):
        for sd in np.arange(0.02, 1.2, 0.04):
            full = covariance(tau, sd)
            gain, residual = np.linalg.solve(full[:60, :60], np.stack([full[60, :60], y[:60]], 1)).T
            log_density = -(residual @ y[:60] + np.linalg.slogdet(full[:60, :60])[1] + sd**2) / 2
            mean = gain @ y[:60]
            cdf = stats.norm.cdf(y[59] + 2, mean, np.sqrt(full[60, 60] - gain @ full[60, :60]))
            grid.append([log_density - np.log(25 + tau**2), tau, sd, cdf])
    log_density, *values = np.transpose(grid)
    tau, sd, cdf = np.average(values, axis=1, weights=np.exp(log_density - log_density.max()))
    found = fit.parameters.loc[["tau", "sd"]]
    assert_allclose((found.estimate - [tau, sd]) / found.std_error, 0, atol=0.15)
    assert fit.predict(data[60:]).cdf(y[59] + 2)[0] == pytest.approx(cdf, abs=0.02)
    assert fit.diagnostics["divergences"] == 0 and fit.diagnostics["ess"] > 250
    assert_array_equal(fit.posterior["posterior"]["valid_time_point"], data.valid_time[:60])
