import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from scipy import stats

import bayespp as bpp

DATA = bpp.simulate.temperature(stations=5, days=60)
POOLED = bpp.EMOS("obs ~ ens_mean + random(station) | I(ens_sd / 2)", method="mcmc", draws=500)


@pytest.fixture(scope="module")
def pooled():
    return POOLED.fit(DATA)


def test_posterior_predictive_is_students_t():
    data = DATA[:12]
    fit = bpp.EMOS("obs ~ 1", method="mcmc", draws=3000).fit(data)
    exact = stats.t(11, data.obs.mean(), data.obs.std() * np.sqrt(1 + 1 / 12))  # under flat priors
    assert_allclose(
        fit.predict(data[:1]).quantile([0.05, 0.5, 0.95])[0],
        exact.ppf([0.05, 0.5, 0.95]),
        atol=0.07 * data.obs.std(),
    )
    assert fit.parameters.std_error["intercept"] == pytest.approx(
        data.obs.sem() * np.sqrt(11 / 9), rel=0.05
    )


@pytest.mark.slow
def test_whitened_sampler_agrees_with_plain_nuts_and_the_model_extends(pooled):
    inner = POOLED.numpyro_model(DATA)

    def extended():
        inner(location=numpyro.sample("extra", distributions.Normal(0, 0.01)))

    with jax.enable_x64(True):
        mcmc = infer.MCMC(
            infer.NUTS(extended, dense_mass=True, target_accept_prob=0.95),
            num_warmup=700,
            num_samples=3000,
            progress_bar=False,
        )
        mcmc.run(jax.random.PRNGKey(0))
        plain = jax.tree.map(np.asarray, mcmc.get_samples())
        simulated = np.asarray(
            infer.Predictive(extended, plain)(
                jax.random.PRNGKey(1),
            )["observed"]
        )
    assert simulated.shape == (3000, len(DATA))
    assert_allclose(pooled.theta, plain["coefficients"].mean(axis=0), atol=0.07)
    assert np.median(pooled.sd_draws) == pytest.approx(
        np.median(plain["sd(random(station))"]), rel=0.1
    )
    with jax.enable_x64(True):
        fresh = np.asarray(
            infer.Predictive(inner, {k: v[:200] for k, v in plain.items()})(
                jax.random.PRNGKey(2), observe=False
            )["observed"]
        )
    assert_allclose(fresh.mean(axis=0), pooled.predict(DATA).mean(), atol=0.7)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_after_save_and_load(pooled, tmp_path):
    import arviz
    import matplotlib

    matplotlib.use("Agg")
    pooled.save(tmp_path / "m.bpp")
    posterior = bpp.load(tmp_path / "m.bpp").posterior
    table = arviz.summary(posterior, round_to=6)
    assert {"intercept", "ens_mean", "sd(random(station))", "random(station)[S03]"} <= set(
        table.index
    )
    assert table["mean"]["ens_mean"] == pytest.approx(
        pooled.parameters.estimate["ens_mean"], abs=1e-5
    )
    assert table.r_hat.max() == pytest.approx(pooled.diagnostics["r_hat"], abs=2e-3)
    assert table.ess_bulk.min() == pytest.approx(pooled.diagnostics["ess"], rel=0.15)
    loo = arviz.loo(posterior)
    assert 4 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 12
    arviz.plot_trace(posterior, var_names=["ens_mean"])
    arviz.plot_ppc(posterior, num_pp_samples=5) if arviz.__version__ < "1" else arviz.plot_ppc_dist(
        posterior, num_samples=5
    )


def test_a_new_station_gets_the_population(pooled):
    known, new = (
        np.ptp(pooled.predict(DATA[:1].assign(station=name)).quantile([0.05, 0.95]))
        for name in ("S01", "new")
    )
    assert new > 1.05 * known


def test_a_second_station_reuses_the_sampler(pooled, compilations):
    POOLED.fit(bpp.simulate.temperature(stations=5, days=66, seed=1))
    assert compilations == []


def test_users_priors():
    free = bpp.EMOS("obs ~ ens_mean + random(station)").fit(DATA).parameters.loc["ens_mean"]
    priors = {
        "ens_mean": distributions.Normal(free.estimate + 2 * free.std_error, free.std_error),
        "sd(random(station))": "lognormal(0, 0.05)",
    }
    fit = bpp.EMOS("obs ~ ens_mean + random(station)", method="mcmc", priors=priors).fit(DATA)
    slope = fit.parameters.loc["ens_mean"]
    assert slope.estimate == pytest.approx(
        free.estimate + free.std_error, abs=0.15 * free.std_error
    )
    assert slope.std_error == pytest.approx(free.std_error / np.sqrt(2), rel=0.1)
    assert fit.smooth_sd[0] == pytest.approx(1, abs=0.03)
    with pytest.raises(bpp.SpecError, match="Did you mean `ens_mean`"):
        bpp.EMOS("obs ~ ens_mean", method="mcmc", priors={"ens_men": "normal(0, 1)"}).fit(DATA)
    with pytest.raises(bpp.SpecError, match=r"normal\(loc, scale\)"):
        bpp.EMOS("obs ~ ens_mean", method="mcmc", priors={"ens_mean": "normal(0, -1)"})
    with pytest.raises(bpp.SpecError, match="for one number"):
        bpp.EMOS("obs ~ 1", method="mcmc", priors={"*": distributions.Normal(np.zeros(2), 1)})


def test_a_poor_run_says_what_to_do():
    with pytest.warns(bpp.ConvergenceWarning) as caught:
        bpp.EMOS("obs ~ random(station)", method="mcmc", draws=20, warmup=2, target_accept=0.5).fit(
            DATA
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert "raise `warmup`" in text and "raise `draws`" in text and "raise `target_accept`" in text


@pytest.mark.slow
def test_a_censored_family_with_a_shape():
    data = bpp.simulate.rain(days=300)
    model = {"formula": "sqrt(rain) ~ ens_mean", "family": "censored_student_t"}
    sampled, optimum = (
        bpp.EMOS(**model, method="mcmc", chains=2, draws=400).fit(data),
        bpp.EMOS(**model).fit(data),
    )
    assert_allclose(
        sampled.predict(data[:5]).exceedance(1.0),
        optimum.predict(data[:5]).exceedance(1.0),
        atol=0.03,
    )


def posterior_of(fit, name):
    return fit.posterior["posterior"][name].to_numpy().ravel()


def test_forecasts_from_chains_that_disagree_say_so(tmp_path):
    poor = bpp.EMOS("obs ~ random(station)", method="mcmc", draws=20, warmup=2, target_accept=0.5)
    with pytest.warns(bpp.ConvergenceWarning):
        bpp.Combination([poor, bpp.Climatology("obs")]).fit(DATA).save(tmp_path / "m.bpp")
    with pytest.warns(bpp.ConvergenceWarning, match="rests on 1 fit"):
        assert bpp.load(tmp_path / "m.bpp").predict(DATA[:2]).provenance["converged"] == "no"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "low", "high"), [("uniform(0.2, 0.9)", 0.2, 0.9), ("half_normal(9)", 0, 2)]
)
def test_a_bounded_prior_cuts_the_posterior(prior, low, high):
    """The first bound lies far from the data's slope, and the second within its uncertainty."""
    data = DATA[:100] if high < 1 else DATA[:100].assign(obs=lambda d: d.obs - 0.95 * d.ens_mean)
    priors = {"ens_mean": prior, "intercept": "normal(0, 99)", "log_scale:*": "normal(0, 0.001)"}
    fit = bpp.EMOS("obs ~ ens_mean", method="mcmc", priors=priors).fit(data)
    slope = np.polyfit(data.ens_mean, data.obs, 1)[0]
    error = 1 / (10 * data.ens_mean.std(ddof=0))
    exact = stats.truncnorm((low - slope) / error, (high - slope) / error, slope, error)
    assert stats.kstest(posterior_of(fit, "ens_mean")[::4], exact.cdf).pvalue > 0.01


@pytest.mark.slow
def test_proper_priors_identify_a_collinear_term():
    data = DATA.assign(gap=DATA.ens_mean - DATA.ens_sd)
    names = ["ens_mean", "ens_sd", "gap"]
    priors = {"*": "normal(0, 1)", "log_scale:*": "normal(0, 0.001)"}
    fit = bpp.EMOS("obs ~ ens_mean + ens_sd + gap", method="mcmc", priors=priors).fit(data)
    x = np.column_stack([np.ones(len(data)), data[names]])
    exact = np.linalg.inv(x.T @ x + np.eye(4))
    assert_allclose(fit.parameters.std_error[:4], np.sqrt(np.diag(exact)), rtol=0.05)
    assert_allclose(fit.parameters.estimate[:4], exact @ x.T @ data.obs, atol=0.04)


@pytest.mark.slow
def test_a_family_with_a_support_needs_no_round_number_of_rows():
    def z(y, location, scale):
        return (jax.numpy.log(y) - location) / scale

    bpp.add_family(
        "weibull",
        lambda y, m, s: z(y, m, s) - jax.numpy.exp(z(y, m, s)) - jax.numpy.log(s * y),
        lambda y, m, s: -jax.numpy.expm1(-jax.numpy.exp(z(y, m, s))),
        support=(0, np.inf),
    )
    data = DATA[:299].assign(obs=2 * np.random.default_rng(0).weibull(2, 299))
    fit = bpp.EMOS("obs ~ 1", family="weibull", method="mcmc").fit(data)
    shape, _, scale = stats.weibull_min.fit(data.obs, floc=0)
    assert_allclose(fit.parameters.estimate, np.log([scale, 1 / shape]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("operations", [0, 1e9], ids=["fixed border", "exact border"])
def test_either_whitening_gives_the_exact_posterior_of_a_hierarchy(operations, monkeypatch):
    """With the scale and the slopes' sd known, all but one sd can be integrated out."""
    monkeypatch.setattr(
        "bayespp.inference.bayesian.reparameterization._MAX_FACTORIZATION_COST", operations
    )
    data = bpp.simulate.temperature(stations=12, days=8)
    data["x"] = data.ens_mean - data.ens_mean.mean()
    priors = {
        "*": "normal(0, 10)",
        "log_scale:*": "normal(0.5, 0.001)",
        "sd(random(station))": "half_normal(2)",
        "sd(random(station, by=x))": "lognormal(-2, 0.001)",
    }
    model = bpp.EMOS("obs ~ random(station) + random(station, by=x)", method="mcmc", priors=priors)
    found = posterior_of(model.fit(data), "sd(random(station))")
    same = data.station.to_numpy()[:, None] == data.station.to_numpy()
    products = np.outer(data.x, data.x)
    rest = 100 * (1 + products) + np.exp(-4) * same * products + np.e * np.eye(len(data))
    grid = np.linspace(0, 5, 300)
    log_density = [
        stats.multivariate_normal(cov=rest + sd**2 * same).logpdf(data.obs) for sd in grid
    ]
    density = np.exp(log_density - np.max(log_density) - grid**2 / 8)
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    assert stats.kstest(found[::8], lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


@pytest.mark.slow
def test_a_horseshoe_beats_the_ridge_where_few_of_many_columns_matter():
    def table(rows, seed):
        x = np.random.default_rng(seed).normal(size=(rows, 61))
        return pd.DataFrame(x[:, 1:]).add_prefix("t_").assign(y=2 * x[:, 1] - 2 * x[:, 2] + x[:, 0])

    train, test = table(50, 0), table(300, 1)
    horseshoe, ridge = (bpp.EMOS("y ~ shrink(*)", method=m).fit(train) for m in ("mcmc", "ml"))
    scores = [fit.predict(test).crps(test.y).mean() for fit in (horseshoe, ridge)]
    assert scores[0] < min(0.7, 0.8 * scores[1])


@pytest.mark.slow
def test_a_large_hierarchy_takes_short_paths_to_the_posterior_of_its_optimum():
    data = bpp.simulate.temperature(stations=150, days=30)
    formula = "obs ~ ens_mean + random(station)"
    sampled = bpp.EMOS(formula, method="mcmc").fit(data)
    optimum = bpp.EMOS(formula).fit(data)
    assert sampled.sample_stats["n_steps"].max() <= 15
    assert sampled.diagnostics["ess"] > 1000
    assert_allclose(sampled.parameters, optimum.parameters, rtol=0.08, atol=0.005)
    assert_allclose(sampled.smooths.sd, optimum.smooths.sd, rtol=0.03)
