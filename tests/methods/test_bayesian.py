"""Tests of `EMOS` with `method="mcmc"`, mostly against posteriors that are known exactly."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from posterior_checks import (
    arviz_summary,
    assert_log_prior_agrees_with_table,
    assert_summary_agrees_with_arviz,
)
from scipy import signal, stats

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.inference.bayesian.diagnostics import diagnose_chains, tail_effective_size, to_arviz

DATA = bpp.simulate.temperature(stations=5, days=60)
HIERARCHICAL = bpp.EMOS(
    "obs ~ ens_mean + random(station) | I(ens_sd / 2)", method="mcmc", draws=500
)
# This model has far too few iterations for its sampler to converge.
TOO_SHORT = bpp.EMOS("obs ~ random(station)", method="mcmc", draws=20, warmup=2, target_accept=0.5)


def posterior_draws(fit, name):
    """Return the draws of one scalar parameter from all chains, as a flat array."""
    return fit.posterior["posterior"][name].to_numpy().ravel()


@pytest.fixture(scope="module")
def hierarchical_fit():
    return HIERARCHICAL.fit(DATA)


def test_posterior_predictive_is_students_t():
    data = DATA[:12]
    fit = bpp.EMOS("obs ~ 1", method="mcmc", draws=3000).fit(data)
    # This is the exact posterior predictive distribution under flat priors.
    exact = stats.t(11, data.obs.mean(), data.obs.std() * np.sqrt(1 + 1 / 12))
    assert_allclose(
        fit.predict(data[:1]).quantile([0.05, 0.5, 0.95])[0],
        exact.ppf([0.05, 0.5, 0.95]),
        atol=0.07 * data.obs.std(),
    )
    assert fit.parameters.std_error["intercept"] == pytest.approx(
        data.obs.sem() * np.sqrt(11 / 9), rel=0.05
    )


@pytest.mark.slow
def test_the_sampler_agrees_with_numpyro_on_an_extension_of_the_same_model(hierarchical_fit):
    regression = HIERARCHICAL.numpyro_model(DATA)

    def extended():
        regression(location=numpyro.sample("extra", distributions.Normal(0, 0.01)))

    with jax.enable_x64(True):
        mcmc = infer.MCMC(
            infer.NUTS(extended, dense_mass=True, target_accept_prob=0.95),
            num_warmup=700,
            num_samples=3000,
            progress_bar=False,
        )
        mcmc.run(jax.random.PRNGKey(0))
        reference = jax.tree.map(np.asarray, mcmc.get_samples())
        predictive = infer.Predictive(extended, reference)
        observed = np.asarray(predictive(jax.random.PRNGKey(1))["observed"])
    assert observed.shape == (3000, len(DATA))
    assert_allclose(hierarchical_fit.theta, reference["coefficients"].mean(axis=0), atol=0.07)
    assert np.median(hierarchical_fit.sd_draws) == pytest.approx(
        np.median(reference["sd(random(station))"]), rel=0.1
    )
    first_draws = {name: values[:200] for name, values in reference.items()}
    with jax.enable_x64(True):
        predictive = infer.Predictive(regression, first_draws)
        simulated = np.asarray(predictive(jax.random.PRNGKey(2), observe=False)["observed"])
    assert_allclose(simulated.mean(axis=0), hierarchical_fit.predict(DATA).mean(), atol=0.7)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_works_on_a_fit_that_was_saved_and_loaded(hierarchical_fit, tmp_path):
    import arviz
    import matplotlib

    matplotlib.use("Agg")
    hierarchical_fit.save(tmp_path / "m.bpp")
    posterior = bpp.load(tmp_path / "m.bpp").posterior
    table = arviz.summary(posterior, round_to=6)
    expected_names = {"intercept", "ens_mean", "sd(random(station))", "random(station)[S03]"}
    assert expected_names <= set(table.index)
    assert table["mean"]["ens_mean"] == pytest.approx(
        hierarchical_fit.parameters.estimate["ens_mean"], abs=1e-5
    )
    assert table.r_hat.max() == pytest.approx(hierarchical_fit.diagnostics["r_hat"], abs=2e-3)
    assert table.ess_bulk.min() == pytest.approx(hierarchical_fit.diagnostics["ess"], rel=0.15)
    loo = arviz.loo(posterior)
    assert 4 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 12
    arviz.plot_trace(posterior, var_names=["ens_mean"])
    if arviz.__version__ < "1":
        arviz.plot_ppc(posterior, num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(posterior, num_samples=5)


def test_a_new_station_gets_a_wider_interval_than_a_known_one(hierarchical_fit):
    known_width, new_width = (
        np.ptp(hierarchical_fit.predict(DATA[:1].assign(station=name)).quantile([0.05, 0.95]))
        for name in ("S01", "new")
    )
    assert new_width > 1.05 * known_width


def test_a_fit_to_a_similar_table_reuses_the_compiled_sampler(hierarchical_fit, compilations):
    HIERARCHICAL.fit(bpp.simulate.temperature(stations=5, days=66, seed=1))
    assert compilations == []


@pytest.mark.slow
def test_priors_from_the_user_are_applied_and_validated():
    """A prior as precise as the data moves the estimate halfway to the prior's mean."""
    unconstrained = (
        bpp.EMOS("obs ~ ens_mean + random(station)").fit(DATA).parameters.loc["ens_mean"]
    )
    priors = {
        "ens_mean": distributions.Normal(
            unconstrained.estimate + 2 * unconstrained.std_error, unconstrained.std_error
        ),
        "sd(random(station))": "lognormal(0, 0.05)",
    }
    fit = bpp.EMOS("obs ~ ens_mean + random(station)", method="mcmc", priors=priors).fit(DATA)
    slope = fit.parameters.loc["ens_mean"]
    assert slope.estimate == pytest.approx(
        unconstrained.estimate + unconstrained.std_error, abs=0.15 * unconstrained.std_error
    )
    assert slope.std_error == pytest.approx(unconstrained.std_error / np.sqrt(2), rel=0.1)
    assert fit.smooth_sd[0] == pytest.approx(1, abs=0.03)
    with pytest.raises(bpp.SpecError, match="Did you mean `ens_mean`"):
        bpp.EMOS("obs ~ ens_mean", method="mcmc", priors={"ens_men": "normal(0, 1)"}).fit(DATA)
    with pytest.raises(bpp.SpecError, match=r"normal\(loc, scale\)"):
        bpp.EMOS("obs ~ ens_mean", method="mcmc", priors={"ens_mean": "normal(0, -1)"})
    with pytest.raises(bpp.SpecError, match="for one number"):
        bpp.EMOS("obs ~ 1", method="mcmc", priors={"*": distributions.Normal(np.zeros(2), 1)})


@pytest.mark.slow
def test_convergence_warnings_name_the_options_to_change():
    with pytest.warns(bpp.ConvergenceWarning) as caught:
        TOO_SHORT.fit(DATA)
    text = " ".join(str(warning.message) for warning in caught)
    assert "Increase `warmup`" in text
    assert "Increase `draws`" in text
    assert "Increase `target_accept`" in text


@pytest.mark.slow
def test_mcmc_agrees_with_maximum_likelihood_for_a_censored_t_family():
    data = bpp.simulate.rain(days=300)
    fields = {"formula": "sqrt(rain) ~ ens_mean", "family": "censored_student_t"}
    sampled = bpp.EMOS(**fields, method="mcmc", chains=2, draws=400).fit(data)
    optimum = bpp.EMOS(**fields).fit(data)
    assert_allclose(
        sampled.predict(data[:5]).exceedance(1.0),
        optimum.predict(data[:5]).exceedance(1.0),
        atol=0.03,
    )


def test_a_forecast_from_unconverged_chains_gives_a_warning(tmp_path):
    with pytest.warns(bpp.ConvergenceWarning):
        bpp.Combination([TOO_SHORT, bpp.Climatology("obs")]).fit(DATA).save(tmp_path / "m.bpp")
    with pytest.warns(bpp.ConvergenceWarning, match="rests on 1 fit"):
        assert bpp.load(tmp_path / "m.bpp").predict(DATA[:2]).provenance["converged"] == "no"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "low", "high"), [("uniform(0.2, 0.9)", 0.2, 0.9), ("half_normal(9)", 0, 2)]
)
def test_a_bounded_prior_truncates_the_posterior(prior, low, high):
    """The uniform prior's bound is far from the data's slope, and the half-normal's is near it."""
    data = DATA[:100]
    if high >= 1:  # This moves the true slope to 0, which is the bound of the half-normal prior.
        data = data.assign(obs=data.obs - 0.95 * data.ens_mean)
    priors = {"ens_mean": prior, "intercept": "normal(0, 99)", "log_scale:*": "normal(0, 0.001)"}
    fit = bpp.EMOS("obs ~ ens_mean", method="mcmc", priors=priors).fit(data)
    slope = np.polyfit(data.ens_mean, data.obs, 1)[0]
    # The prior fixes the scale at 1, and the square root of the 100 rows is 10.
    error = 1 / (10 * data.ens_mean.std(ddof=0))
    exact = stats.truncnorm((low - slope) / error, (high - slope) / error, slope, error)
    assert stats.kstest(posterior_draws(fit, "ens_mean")[::4], exact.cdf).pvalue > 0.01


@pytest.mark.slow
def test_proper_priors_identify_a_collinear_term():
    data = DATA.assign(difference=DATA.ens_mean - DATA.ens_sd)
    names = ["ens_mean", "ens_sd", "difference"]
    priors = {"*": "normal(0, 1)", "log_scale:*": "normal(0, 0.001)"}
    fit = bpp.EMOS("obs ~ ens_mean + ens_sd + difference", method="mcmc", priors=priors).fit(data)
    x = np.column_stack([np.ones(len(data)), data[names]])
    covariance = np.linalg.inv(x.T @ x + np.eye(4))
    assert_allclose(fit.parameters.std_error[:4], np.sqrt(np.diag(covariance)), rtol=0.05)
    assert_allclose(fit.parameters.estimate[:4], covariance @ x.T @ data.obs, atol=0.04)


@pytest.mark.slow
def test_padded_rows_do_not_break_a_family_with_a_bounded_support():
    """The 299 rows are padded for the sampler, and the padding must have a finite density."""

    def log_density(y, location, scale):
        z = (jax.numpy.log(y) - location) / scale
        return z - jax.numpy.exp(z) - jax.numpy.log(scale * y)

    def cdf(y, location, scale):
        z = (jax.numpy.log(y) - location) / scale
        return -jax.numpy.expm1(-jax.numpy.exp(z))

    bpp.add_family("weibull", log_density, cdf, support=(0, np.inf))
    data = DATA[:299].assign(obs=2 * np.random.default_rng(0).weibull(2, 299))
    fit = bpp.EMOS("obs ~ 1", family="weibull", method="mcmc").fit(data)
    shape, _, scale = stats.weibull_min.fit(data.obs, floc=0)
    assert_allclose(fit.parameters.estimate, np.log([scale, 1 / shape]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("max_cost", [0, 1e9], ids=["fixed border", "exact border"])
def test_either_whitening_gives_the_exact_posterior_of_a_hierarchy(max_cost, monkeypatch):
    """Both ways of factorizing the dense part (border) of the Hessian give the exact posterior.

    The priors fix the scale and the sd of the random slopes. The coefficients can then be
    integrated out, which leaves a posterior of one sd that is evaluated on a grid.
    """
    monkeypatch.setattr(
        "bayespp.inference.bayesian.reparameterization._MAX_FACTORIZATION_COST", max_cost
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
    sd_draws = posterior_draws(model.fit(data), "sd(random(station))")
    same_station = data.station.to_numpy()[:, None] == data.station.to_numpy()
    products = np.outer(data.x, data.x)
    other_covariance = (
        100 * (1 + products) + np.exp(-4) * same_station * products + np.e * np.eye(len(data))
    )
    grid = np.linspace(0, 5, 300)
    log_density = [
        stats.multivariate_normal(cov=other_covariance + sd**2 * same_station).logpdf(data.obs)
        for sd in grid
    ]
    density = np.exp(log_density - np.max(log_density) - grid**2 / 8)
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    assert stats.kstest(sd_draws[::8], lambda x: np.interp(x, grid, cdf)).pvalue > 0.01


@pytest.mark.slow
def test_a_horseshoe_beats_the_ridge_where_few_of_many_columns_matter():
    def simulate_sparse(rows, seed):
        x = np.random.default_rng(seed).normal(size=(rows, 61))
        return pd.DataFrame(x[:, 1:]).add_prefix("t_").assign(y=2 * x[:, 1] - 2 * x[:, 2] + x[:, 0])

    train, test = simulate_sparse(50, 0), simulate_sparse(300, 1)
    horseshoe = bpp.EMOS("y ~ shrink(*)", method="mcmc").fit(train)
    ridge = bpp.EMOS("y ~ shrink(*)", method="ml").fit(train)
    horseshoe_crps = horseshoe.predict(test).crps(test.y).mean()
    ridge_crps = ridge.predict(test).crps(test.y).mean()
    assert horseshoe_crps < min(0.7, 0.8 * ridge_crps)


@pytest.mark.slow
def test_a_large_hierarchy_needs_few_leapfrog_steps_and_agrees_with_the_optimum():
    data = bpp.simulate.temperature(stations=150, days=27)
    formula = "obs ~ ens_mean + random(station)"
    sampled = bpp.EMOS(formula, method="mcmc").fit(data)
    optimum = bpp.EMOS(formula).fit(data)
    assert sampled.sample_stats["n_steps"].max() <= 15
    assert sampled.diagnostics["ess"] > 1000
    assert_allclose(sampled.parameters, optimum.parameters, rtol=0.08, atol=0.005)
    assert_allclose(sampled.smooths.sd, optimum.smooths.sd, rtol=0.03)


def test_the_posterior_summary_agrees_with_arviz(hierarchical_fit):
    assert_summary_agrees_with_arviz(hierarchical_fit)
    assert list(hierarchical_fit.parameters) == ["estimate", "std_error"]
    with pytest.raises(bpp.SpecError, match="level"):
        hierarchical_fit.posterior_summary(level=95)


def test_the_summary_has_one_line_for_each_scalar_and_each_penalized_term(hierarchical_fit):
    lines = {line.split()[0]: line.split()[1:] for line in hierarchical_fit.summary().splitlines()}
    table = hierarchical_fit.posterior_summary()
    for name in "ens_mean", "sd(random(station))":
        assert_allclose(np.array(lines[name], dtype=float), table.loc[name], rtol=5e-3)
    effects = table[table.index.str.startswith("random(station)[")]
    means, worst_sizes = effects["mean"], effects[["ess_bulk", "ess_tail"]].min()
    expected = [5, means.min(), means.max(), effects.r_hat.max(), *worst_sizes]
    expected.append(hierarchical_fit.smooths.effective_df.item())
    assert_allclose(np.array(lines["random(station)"], dtype=float), expected, rtol=5e-3)
    assert not lines.keys() & set(effects.index)


def test_the_log_prior_is_the_density_of_the_listed_priors(hierarchical_fit):
    assert set(hierarchical_fit.priors.source) == {"default"}
    assert_log_prior_agrees_with_table(hierarchical_fit)


def test_inspect_shows_the_priors_and_exports_the_log_prior(hierarchical_fit, tmp_path, capsys):
    hierarchical_fit.save(tmp_path / "m.bpp")
    assert main(["inspect", str(tmp_path / "m.bpp"), "--posterior", str(tmp_path / "p.nc")]) == 0
    assert hierarchical_fit.priors.prior["sd(random(station))"] in capsys.readouterr().out
    exported = xarray.load_dataset(tmp_path / "p.nc", group="log_prior", engine="netcdf4")
    expected = hierarchical_fit.posterior["log_prior"]
    assert set(exported) == set(expected.data_vars)
    assert_allclose(exported["log_scale:I(ens_sd ÷ 2)"], expected["log_scale:I(ens_sd ÷ 2)"])


def test_a_fit_from_an_older_release_has_a_summary_but_no_priors():
    fit = bpp.load(Path(__file__).parents[1] / "saved_models" / "v2" / "emos_mcmc.bpp")
    assert "ess_tail" in fit.summary()
    assert not hasattr(fit, "priors")
    with pytest.raises(bpp.SpecError, match="Fit the model again"):
        fit.priors  # noqa: B018
    assert not hasattr(fit.posterior, "log_prior")


def test_a_thinned_log_likelihood_is_labelled_with_its_draws(hierarchical_fit, monkeypatch):
    complete = hierarchical_fit.posterior["log_likelihood"]["obs"]
    monkeypatch.setattr("bayespp.methods.regression.predictive_checks._MAX_ARRAY_SIZE", 90_000)
    posterior = dataclasses.replace(hierarchical_fit).posterior  # The copy has nothing cached.
    thinned = posterior["log_likelihood"]["obs"]
    assert thinned.sizes["draw"] < 100
    assert_allclose(thinned, complete.sel(draw=thinned.draw))
    assert posterior["log_prior"].sizes["draw"] == 500


def mixture_cdf(fit, draw_count):
    """Return the first row's predictive CDF at its observation, from evenly spaced draws."""
    row = DATA.iloc[0]
    effect = fit.posterior["posterior"]["random(station)"].sel(station_level=row.station)
    location = posterior_draws(fit, "intercept") + posterior_draws(fit, "ens_mean") * row.ens_mean
    log_scale = posterior_draws(fit, "log_scale:intercept")
    log_scale = log_scale + posterior_draws(fit, "log_scale:I(ens_sd ÷ 2)") * row.ens_sd / 2
    cdf = stats.norm.cdf(row.obs, location + effect.to_numpy().ravel(), np.exp(log_scale))
    return cdf[np.linspace(0, len(cdf) - 1, draw_count).astype(int)].mean()


def test_the_number_of_forecast_draws_can_be_changed_and_saved(hierarchical_fit, tmp_path):
    hierarchical_fit.with_forecast_draws(7).save(tmp_path / "m.bpp")
    changed = bpp.load(tmp_path / "m.bpp")
    all_draws = hierarchical_fit.with_forecast_draws(10_000)
    for fit, count in (changed, 7), (hierarchical_fit, 400), (all_draws, 2000):
        cdf = fit.predict(DATA[:1]).cdf(DATA.obs[0])
        assert_allclose(cdf, mixture_cdf(hierarchical_fit, count), rtol=1e-6)
    assert changed.trained_until == hierarchical_fit.trained_until
    with pytest.raises(bpp.SpecError, match="forecast_draws"):
        hierarchical_fit.with_forecast_draws(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_the_options_of_the_sampler_and_of_forecasts_can_come_from_a_spec(tmp_path):
    (tmp_path / "m.toml").write_text(
        'kind = "emos"\nmethod = "mcmc"\nchains = 1\ndraws = 30\nwarmup = 10\nforecast_draws = 5\n'
        'formula = "obs ~ ens_mean + random(station) | I(ens_sd / 2)"\n'
        "[sampler_options]\nmax_tree_depth = 2\nstep_size = 0.01\nadapt_step_size = false\n"
    )
    model = bpp.from_spec(tmp_path / "m.toml")
    model.fit(DATA).save(tmp_path / "m.bpp")
    fit = bpp.load(tmp_path / "m.bpp")
    assert fit.model.sampler_options == model.sampler_options
    assert_allclose(fit.sample_stats["step_size"], 0.01)
    assert fit.sample_stats["n_steps"].max() == 3  # A tree of depth 2 has 2² − 1 steps.
    assert_allclose(fit.predict(DATA[:1]).cdf(DATA.obs[0]), mixture_cdf(fit, 5), rtol=1e-6)
    with pytest.raises(bpp.SpecError, match="Did you mean `max_tree_depth`"):
        bpp.EMOS("obs ~ 1", method="mcmc", sampler_options={"max_treedepth": 12})
    with pytest.raises(bpp.SpecError, match="must be true or false"):
        bpp.EMOS("obs ~ 1", method="mcmc", sampler_options={"dense_mass": 2})


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_diagnostics_agree_with_arviz_for_poor_antithetic_and_discrete_chains():
    noise = np.random.default_rng(0).normal(size=(3, 301))
    chains = [signal.lfilter([1], [1, -correlation], noise) for correlation in (-0.6, 0, 0.98)]
    chains += [noise + np.arange(3)[:, None], noise * [[1], [1], [4]], 1.0 * (chains[2] > 0)]
    draws = np.stack(chains, axis=-1)
    r_hat, bulk = diagnose_chains(draws)
    tail = tail_effective_size(draws)
    reference = arviz_summary(to_arviz({"posterior": {"x": draws}}, {}, {}))
    expected = reference[["r_hat", "ess_bulk", "ess_tail"]]
    assert_allclose(np.column_stack([r_hat, bulk, tail]), expected, rtol=0.005)


def test_a_grouped_fit_has_one_summary_table_and_can_change_its_forecast_draws(tmp_path):
    others = bpp.simulate.temperature(stations=5, days=60, seed=1)
    others = others.assign(region=1, station="other " + others.station.astype(str))
    data = pd.concat([DATA.assign(region=0), others], ignore_index=True)
    fit = dataclasses.replace(HIERARCHICAL, by="region").fit(data)
    table = fit.posterior_summary(level=0.5)
    pd.testing.assert_frame_equal(
        table.loc["0"], fit.group(0).posterior_summary(0.5), check_names=False
    )
    changed = fit.with_forecast_draws(7)
    changed.save(tmp_path / "m.bpp")
    for result, count in (changed, 7), (bpp.load(tmp_path / "m.bpp"), 7), (fit, 400):
        cdf = result.predict(data[:1]).cdf(DATA.obs[0])
        assert_allclose(cdf, mixture_cdf(fit.group(0), count), rtol=1e-6)
    with pytest.raises(bpp.SpecError, match="needs posterior draws"):
        bpp.EMOS("obs ~ ens_mean", by="station").fit(DATA).posterior_summary()
