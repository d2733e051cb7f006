"""Tests of the priors, summaries and reports of fits with dependent terms, and of Programs."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from posterior_checks import (
    assert_log_prior_agrees_with_table,
    assert_summary_agrees_with_arviz,
    evaluate_quantity,
    scipy_prior,
)
from scipy import stats

import bayespp as bpp

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning", "ignore::FutureWarning"),
]

DATA = bpp.simulate.temperature(stations=4, days=20)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(0.1 * DATA.ens_mean))
EMOS = bpp.EMOS(
    "obs ~ ens_mean + ens_sd + (1 + ens_mean | station) + walk(valid_time) + ar(valid_time)",
    method="mcmc",
    priors={
        "ens_mean": "normal(0.312345, 0.05)",  # The data have a slope of about 1.
        "sd(ens_mean | station)": "half_normal(0.02)",
        "cor(*)": "lkj(2)",
        "timescale(*)": "lognormal(1, 0.5)",
    },
    chains=2,
    draws=300,
    warmup=100,
)


def counts(x, location, log_scale):
    sd = numpyro.sample("sd", distributions.HalfNormal(0.5))
    level = x.effect("level", distributions.Normal(0, sd), by="station")
    slope = 0.1 * sd * x.effect("non_centred", distributions.Normal(0, 1), by="station")
    slope += x.effect("unpooled", distributions.Normal(0, 0.1), by="station")
    drift = x.walk("drift", 0.1 * sd, along="valid_time")
    numpyro.deterministic("is_large", sd > 0.2)
    return distributions.Poisson(jnp.exp(location + level + drift + slope * x["ens_sd"]))


@pytest.fixture(scope="module")
def emos_fit():
    return EMOS.fit(DATA)


@pytest.fixture(scope="module")
def program_fit():
    columns = ["station", "valid_time", "ens_sd"]
    model = bpp.Program(counts, "count ~ ens_mean", columns=columns, method="vi", draws=200)
    return model.fit(DATA)


def test_the_table_of_priors_describes_the_prior_draws(emos_fit):
    priors = emos_fit.priors
    assert priors.loc["ens_mean"].tolist() == ["normal(0.312345, 0.05)", "user", "ens_mean"]
    assert (priors.source == "user").sum() == 4
    assert len(priors) == 10
    draws = EMOS.prior_predictive(DATA, draws=2000)["prior"]
    for name, row in priors.iterrows():
        values = evaluate_quantity(row.applies_to, draws).ravel()
        assert stats.kstest(values, scipy_prior(row.prior).cdf).pvalue > 0.001, name


def test_the_log_prior_has_only_the_top_level_priors(emos_fit):
    assert_log_prior_agrees_with_table(emos_fit)


def test_the_summary_covers_correlations_and_timescales(emos_fit):
    assert_summary_agrees_with_arviz(emos_fit)
    summary = emos_fit.summary()
    assert "cor(1 | station, ens_mean | station)" in summary
    assert "timescale(ar(valid_time))" in summary
    assert "walk(valid_time)[" not in summary


def test_power_scaling_flags_only_the_prior_that_conflicts_with_the_data(emos_fit):
    import arviz

    if not hasattr(arviz, "psense_summary"):
        pytest.skip("this version of ArviZ has no `psense_summary`")
    conflicting, weak = (
        arviz.psense_summary(emos_fit.posterior, ["ens_mean"], prior_var_names=[name]).iloc[0]
        for name in ("ens_mean", "ens_sd")
    )
    assert "conflict" in conflicting.diagnosis
    assert weak.prior < 0.05


def test_a_program_lists_its_sites_and_only_the_coefficients_that_it_uses(program_fit):
    priors = program_fit.priors
    assert list(priors.index[priors.source == "default"]) == ["intercept", "ens_mean"]
    sites = priors.prior[priors.source == "function"]
    assert set(sites.index) == {"sd", "level", "non_centred", "unpooled", "drift"}
    assert sites["level"] == "Normal(loc=0, scale=sd)"


def test_the_log_prior_of_a_program_leaves_out_conditional_priors(program_fit):
    log_prior, draws = program_fit.posterior["log_prior"], program_fit.posterior["posterior"]
    assert set(log_prior.data_vars) == {"intercept", "ens_mean", "sd", "unpooled"}
    assert_allclose(log_prior["sd"], stats.halfnorm(0, 0.5).logpdf(draws["sd"]))
    assert_allclose(log_prior["unpooled"], stats.norm(0, 0.1).logpdf(draws["unpooled"]).sum(-1))


def test_a_variational_fit_has_intervals_but_no_diagnostics_of_chains(program_fit):
    table = program_fit.posterior_summary()
    assert list(table) == ["mean", "sd", "lower", "upper"]
    level = program_fit.posterior["posterior"]["level"].sel(station_level="S02")
    assert table["mean"]["level[S02]"] == pytest.approx(float(level.mean()))
    assert "r_hat" not in program_fit.summary()


@pytest.mark.parametrize("name", ["emos_fit", "program_fit"])
def test_a_report_has_the_posterior_and_the_priors(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    bpp.plots.fit_report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"<td>{fit.priors.prior['intercept']}</td>" in page
    assert f"<td>{fit.posterior_summary().upper['ens_mean']:.5g}</td>" in page
    assert ("tail ESS" in page) == (name == "emos_fit")


def test_traces_can_show_one_element_of_an_array(emos_fit):
    (ax,) = bpp.plots.traces(emos_fit, "1 | station[S02]").axes
    expected = emos_fit.posterior["posterior"]["1 | station"].sel(station_level="S02")
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
