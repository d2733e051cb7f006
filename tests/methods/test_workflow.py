"""Tests of the Bayesian workflow: priors, the Laplace approximation, checks and reports."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayespp as bpp
from bayespp.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
DATA = bpp.simulate.temperature(stations=6, days=100)
RAIN = bpp.simulate.rain(days=600)


@pytest.mark.slow
def test_default_priors_give_plausible_weather():
    formula = "obs ~ ens_mean + cyclic(valid_time) + random(station) | ens_sd + cyclic(valid_time)"
    prior = bpp.EMOS(formula, method="mcmc").prior_predictive(DATA)
    simulated = prior["prior_predictive"]["obs"].to_numpy()
    low, high = np.quantile(simulated, [0.001, 0.999])
    assert -60 < low < DATA.obs.min()
    assert DATA.obs.max() < high < 60
    assert bpp.plots.predictive_check(prior).axes


def test_prior_draws_follow_the_users_priors_and_globs():
    priors = {
        "*": "normal(3, 0.1)",
        "ens_*": "uniform(1, 2)",
        "ens_mean": "truncated_normal(0, 1, 0, inf)",
        "sd(*)": "half_t(4, 0.2)",
    }
    model = bpp.EMOS("obs ~ ens_mean + random(station, by=ens_sd)", method="mcmc", priors=priors)
    draws = model.prior_predictive(DATA, draws=2000)["prior"]
    prior_cdfs = {
        "intercept": stats.norm(3, 0.1).cdf,
        "log_scale:intercept": stats.norm(3, 0.1).cdf,
        "ens_sd": stats.uniform(1, 1).cdf,
        "ens_mean": stats.halfnorm().cdf,
        "sd(random(station, by=ens_sd))": lambda x: 2 * stats.t(4, 0, 0.2).cdf(x) - 1,
    }
    for name, cdf in prior_cdfs.items():
        assert stats.kstest(draws[name].to_numpy().ravel(), cdf).pvalue > 0.001, name
    standardized_slopes = (
        draws["random(station, by=ens_sd)"] / draws["sd(random(station, by=ens_sd))"]
    )
    assert float(standardized_slopes.std()) == pytest.approx(1, abs=0.03)


def test_numpyro_priors_are_converted_to_text():
    from numpyro import distributions as dist

    priors = {
        "a": dist.TruncatedNormal(1, 2, low=0),
        "b": dist.Uniform(0, 1),
        "sd(c)": dist.FoldedDistribution(dist.StudentT(3, 0, 2)),
        "d": dist.StudentT(3, 1, 2),
    }
    assert list(bpp.EMOS("y ~ a", method="mcmc", priors=priors).priors.values()) == [
        "truncated_normal(1.0, 2.0, 0.0, inf)",
        "uniform(0.0, 1.0)",
        "half_t(3.0, 2.0)",
        "student_t(3.0, 1.0, 2.0)",
    ]
    for text, message in ("normal(0, 1)", "never negative"), ("uniform(2, 1)", "`low` is below"):
        with pytest.raises(bpp.SpecError, match=message):
            bpp.EMOS("y ~ a", method="mcmc", priors={"sd(*)": text})


def test_laplace_draws_match_the_estimates_and_standard_errors(tmp_path):
    bpp.EMOS("obs ~ ens_mean + random(station)").fit(DATA).save(tmp_path / "m.bpp")
    fit = bpp.load(tmp_path / "m.bpp")
    draws = fit.posterior["posterior"]
    for name, row in fit.parameters.iterrows():
        assert float(draws[name].mean()) == pytest.approx(row.estimate, abs=0.06 * row.std_error)
        assert float(draws[name].std()) == pytest.approx(row.std_error, rel=0.05)
    band = fit.effects()["random(station)"]
    upper = draws["random(station)"].quantile(0.975, ["chain", "draw"])
    assert_allclose(upper, band.upper, atol=0.04 * (band.upper - band.lower).max())


def test_the_pointwise_log_likelihood_refers_to_the_untransformed_response():
    data = DATA[:200].assign(obs=lambda table: table.obs + 20)
    for response in "obs", "sqrt(obs)", "log(obs)":
        fit = bpp.EMOS(f"{response} ~ ens_mean").fit(data)
        draws = fit.posterior
        by_row = draws["log_likelihood"]["obs"].mean(["chain", "draw"])
        # On average, a posterior draw loses 1/2 for each of the 3 parameters against the optimum.
        assert float(by_row.sum()) == pytest.approx(
            -fit.predict(data).log_score(data.obs).sum() - 1.5, abs=0.3
        )
        assert_allclose(draws["observed_data"]["obs"], data.obs)
        assert float(draws["posterior_predictive"]["obs"].mean()) == pytest.approx(
            data.obs.mean(), abs=0.05
        )


def test_loo_pit_matches_the_exact_leave_one_out_result():
    data = DATA[:40]
    loo_pit = bpp.EMOS("obs ~ ens_mean", draws=4000).fit(data).loo_pit()
    # In a normal linear model, the externally studentized residuals have a t distribution.
    x = np.column_stack([np.ones(40), data.ens_mean])
    hat = x @ np.linalg.pinv(x)
    residual = data.obs - hat @ data.obs
    scaled = residual / np.sqrt(1 - np.diag(hat))
    exact = stats.t(37).cdf(scaled / np.sqrt((residual @ residual - scaled**2) / 37))
    assert_allclose(loo_pit, exact, atol=0.015)


def test_loo_pit_is_uniform_for_censored_rain():
    truth = bpp.Forecast.from_parameters("censored_normal", RAIN.noise1 - 0.5, 1.0)
    data = RAIN.assign(y=truth.sample(1, seed=3)[:, 0])
    censored = bpp.EMOS("y ~ noise1", family="censored_normal").fit(data)
    uncensored = bpp.EMOS("y ~ noise1", family="normal").fit(data)
    assert (data.y == 0).mean() > 0.5
    assert stats.kstest(censored.loo_pit(), "uniform").pvalue > 0.05
    assert stats.kstest(uncensored.loo_pit(), "uniform").pvalue < 1e-3


def test_the_fit_of_a_group_has_a_posterior_but_no_loo_pit():
    fit = bpp.EMOS("obs ~ ens_mean", by="station").fit(DATA).group("S02")
    assert fit.posterior["posterior"]["ens_mean"].shape == (4, 1000)
    with pytest.raises(bpp.SpecError, match="needs the training rows"):
        fit.loo_pit()


def test_from_draws_gives_the_mixture_over_the_draws():
    rng = np.random.default_rng(0)
    location = rng.normal(1, 1, (3, 7))
    scale = rng.uniform(0.5, 2, (1, 7))
    location[2, 4] = np.nan
    with pytest.warns(bpp.DataWarning, match="1 row"):
        forecast = bpp.Forecast.from_draws("censored_student_t", location, scale, df=4)

    def cdf(x):
        return stats.t(4, location[0], scale[0]).cdf(x).mean()

    crps = (
        integrate.quad(lambda x: cdf(x) ** 2, 0, 2)[0]
        + integrate.quad(lambda x: (1 - cdf(x)) ** 2, 2, np.inf)[0]
    )
    assert_allclose([forecast.cdf(0)[0], forecast.crps(2)[0]], [cdf(0), crps], rtol=1e-5)
    assert cdf(forecast.quantile(0.8)[0]) == pytest.approx(0.8)
    assert forecast.missing.tolist() == [False, False, True]


def test_from_draws_uses_named_dimensions_and_rejects_ambiguous_shapes():
    location = xarray.DataArray(np.arange(24.0).reshape(2, 3, 4), dims=["chain", "draw", "row"])
    scale = xarray.DataArray(np.ones((3, 2)), dims=["draw", "chain"])
    assert_allclose(bpp.Forecast.from_draws("normal", location, scale).mean(), [10, 11, 12, 13])
    with pytest.raises(bpp.DataError, match=r"must be \(rows, draws\)"):
        bpp.Forecast.from_draws("normal", np.zeros((3, 3)), np.ones(3))


@pytest.mark.slow
def test_a_report_says_which_traces_it_shows(tmp_path, monkeypatch):
    fit = bpp.EMOS("obs ~ ens_mean | ens_sd", method="mcmc").fit(DATA[:230])
    for max_traces, caption in (24, "Traces. The chains"), (3, "Traces of the last 3 parameters."):
        for module in "fit_page", "chains":
            monkeypatch.setattr(f"bayespp.plots.{module}.MAX_TRACES", max_traces)
        bpp.plots.fit_report(fit, tmp_path / "r.html")
        assert caption in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_inspect_writes_the_posterior_and_a_report(tmp_path, monkeypatch, capsys):
    import arviz

    monkeypatch.chdir(tmp_path)
    data = DATA.rename(columns={"ens_sd": "<b>"})
    base = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) + random(station) | `<b>`", draws=200)
    bpp.Adaptive(base).fit(data).save("m.bpp")
    assert main(["inspect", "m.bpp", "--posterior", "p.nc", "--report", "r.html"]) == 0
    posterior = arviz.from_netcdf("p.nc", engine="netcdf4")
    assert posterior["log_likelihood"]["obs"].shape == (4, 200, 600)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 4
    assert "<b>" not in page and "log_scale:&lt;b&gt;" in page  # The column's name is escaped.
    bpp.EMOS("obs ~ ens_mean", by="station").fit(DATA).save("groups.bpp")
    assert main(["inspect", "groups.bpp", "--report", "r.html"]) == 2
    assert "--group" in capsys.readouterr().err
    assert main(["inspect", "groups.bpp", "--group", "S02", "--report", "r.html"]) == 0
