"""Tests of `Program`, the model that extends a regression with a user's NumPyro function."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayespp as bpp
from bayespp.cli.main import import_user_file, main
from bayespp.engine.execution.cluster import connect_to_cluster

FOLDER = Path(__file__).parents[2] / "models" / "programs"
PROGRAMS = import_user_file(str(FOLDER / "programs.py"))
LEVELS = [0.05, 0.5, 0.95]
DATA = bpp.simulate.temperature(stations=8, days=60)
DATA["upgraded"] = DATA.valid_time >= "2020-02-01"
DATA["obs"] += 1.5 * DATA.upgraded
JUMP_MODEL = bpp.Program(PROGRAMS["with_a_jump"], "obs ~ ens_mean | ens_sd", columns=["upgraded"])
slow = pytest.mark.slow


def identity(x, location, log_scale):
    """Return the formula's linear predictors unchanged."""
    return location, log_scale


@pytest.fixture(scope="module")
def jump_fit():
    return JUMP_MODEL.fit(DATA)


def test_a_sampled_jump_matches_the_emos_coefficient_of_its_column(jump_fit):
    linear = bpp.EMOS("obs ~ ens_mean + upgraded | ens_sd").fit(DATA)
    expected = linear.parameters.rename({"upgraded": "jump"}).loc[jump_fit.parameters.index]
    standardized_errors = (jump_fit.parameters - expected).div(expected.std_error, axis=0)
    assert (standardized_errors.abs() < 0.2).all(axis=None)
    assert jump_fit.log_likelihood == pytest.approx(linear.log_likelihood, abs=0.2)
    new = DATA[:20].drop(columns="obs").assign(upgraded=True, ens_mean=20.0)
    assert_allclose(jump_fit.predict(new).mean(), linear.predict(new).mean(), atol=0.06)
    assert jump_fit.predict(new).provenance["converged"] == "yes"


def test_loading_requires_the_function_that_was_fitted(jump_fit, tmp_path):
    path = tmp_path / "m.bpp"
    jump_fit.save(path)
    loaded = bpp.load(path, functions=[JUMP_MODEL.function])
    assert_array_equal(
        loaded.predict(DATA[:9]).quantile(LEVELS), jump_fit.predict(DATA[:9]).quantile(LEVELS)
    )
    assert b"numpyro" not in path.read_bytes()
    with pytest.raises(bpp.ModelFileError, match=r"functions=\[with_a_jump\]"):
        bpp.load(path)

    def with_a_jump(x, location, log_scale):
        """Subtract the jump, where the original function of this name adds it."""
        return location - numpyro.sample("jump", dist.Normal(0, 2)) * x["upgraded"], log_scale

    renamed = [{"with_a_jump": function} for function in (identity, PROGRAMS["odd_stations"])]
    for functions in [with_a_jump], *renamed:
        with pytest.raises(bpp.ModelFileError, match=r"gives other values|asks for `station`"):
            bpp.load(path, functions=functions)


def test_a_row_with_a_missing_value_has_no_forecast(jump_fit):
    rows = DATA[:3].assign(upgraded=[1, None, 0])
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        assert jump_fit.predict(rows).missing.tolist() == [False, True, False]
    assert len(jump_fit.predict(rows[:0])) == 0


def sample_site(name="a", prior=None):
    """Sample a NumPyro site, whose prior is standard normal by default."""
    return numpyro.sample(name, prior or dist.Normal(0, 1))


# In these functions, `m` is the location and `s` is the log scale.
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, m, s: m + sample_site(), "must end with `return location, log_scale`"),
        (lambda x, m, s: (m + x["ens_men"], s), "Did you mean `ens_mean`"),
        (lambda x, m, s: (m[:, None], s), "one value per row"),
        (lambda x, m, s: (m + np.log(x["ens_mean"]), s), "compute with `jax.numpy`"),
        (lambda x, m, s: (m + sample_site(prior=dist.Normal(0 * m, 1)), s), "a value for each row"),
        (lambda x, m, s: (m + sample_site(prior=dist.Bernoulli(0.5)), s), "discrete"),
        (lambda x, m, s: (m + numpyro.param("a", 0.0), s), "Give it a prior"),
        (lambda x, m, s: (m + sample_site("intercept"), s), "already uses: intercept"),
        (
            lambda x, m, s: (m + x["ens_mean"] - x["ens_mean"].mean(), s),
            "depends on the other rows",
        ),
        (lambda x, m, s: (m + jnp.ones(3)[x["station"]], s), "past the end of an array"),
        (lambda x, m, s: (m + jnp.log(x["ens_mean"]), s), "no finite value"),
    ],
)
def test_an_unusable_function_raises_an_error(function, message):
    with pytest.raises(bpp.BayesppError, match=message):
        bpp.Program(function, "obs ~ 1", columns=["ens_mean", "station"]).fit(DATA)


def test_an_exception_without_a_message_is_reported_by_its_type():
    def unfinished(x, location, log_scale):
        raise NotImplementedError

    with pytest.raises(bpp.SpecError, match="NotImplementedError"):
        bpp.Program(unfinished, "obs ~ 1").fit(DATA)


def test_the_response_is_rejected_as_a_column():
    with pytest.raises(bpp.SpecError, match="is the response"):
        bpp.Program(identity, "obs ~ 1", columns="obs")


@slow
def test_an_identity_function_matches_emos_when_loaded_in_another_process(tmp_path):
    data = bpp.simulate.temperature(days=500)
    train, test = data[:380], data[450:].drop(columns="obs")
    formula = "obs ~ ens_mean + cyclic(valid_time) | ens_sd"
    expected = bpp.EMOS(formula, method="mcmc").fit(train).predict(test).quantile(LEVELS)
    bpp.Program(identity, formula).fit(train).save(tmp_path / "m.bpp")
    test.to_parquet(tmp_path / "test.parquet")
    script = (
        "import bayespp as bpp, numpy as np\n"
        "def identity(x, location, log_scale): return location, log_scale\n"
        "forecast = bpp.load('m.bpp', functions=[identity]).predict('test.parquet')\n"
        f"np.save('quantiles.npy', forecast.quantile({LEVELS}))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "quantiles.npy"), expected, atol=0.06)


@slow
def test_variational_inference_agrees_with_nuts(jump_fit):
    fit = replace(JUMP_MODEL, method="vi").fit(DATA)
    errors = (fit.parameters - jump_fit.parameters).div(jump_fit.parameters.std_error, axis=0)
    assert (errors.abs() < 0.12).all(axis=None)
    assert fit.converged and fit.diagnostics["pareto_k"] < 0.7


@slow
@pytest.mark.filterwarnings("ignore:The variational approximation of the posterior is poor")
@pytest.mark.parametrize("method", ["mcmc", "vi"])
def test_a_function_without_formula_terms_converges_from_a_distant_start(method):
    data = DATA.assign(obs=DATA.obs + 25)
    model = bpp.from_spec(FOLDER / "classic_emos.toml", PROGRAMS)
    fit = replace(model, method=method, target_accept=0.97).fit(data)

    def negative_log_likelihood(theta):
        a, b, c, d = theta
        return -stats.norm.logpdf(
            data.obs, a + b * data.ens_mean, np.hypot(c, d * data.ens_sd)
        ).sum()

    maximum_likelihood = optimize.minimize(negative_log_likelihood, [25, 1, 1, 1]).x
    errors = fit.parameters.estimate[["a", "b", "c", "d"]] - maximum_likelihood
    assert (errors.abs() < 0.6 * fit.parameters.std_error).all()


@slow
def test_a_new_level_gets_its_effect_from_the_prior():
    def effects(x, location, log_scale):
        with numpyro.plate("stations", x.levels["station"]):
            effect = numpyro.sample("effect", dist.Normal(0, 3))
        sky = numpyro.sample("sky", dist.ZeroSumNormal(1.0, (x.levels["sky"],)))
        return location + effect[x["station"]] + sky[x["sky"]], log_scale

    data = DATA.assign(sky=np.where(DATA.ens_sd > 0.7, "clear", "cloudy"))
    fit = bpp.Program(effects, "obs ~ ens_mean", columns=["station", "sky"]).fit(data)
    assert list(fit.posterior["posterior"]["effect"].station_code) == sorted(set(DATA.station))
    rows = (
        data.iloc[[0] * 3]
        .drop(columns="valid_time")
        .assign(station=["S01", "new", "S01"], sky=["clear", "clear", "fog"])
    )
    with pytest.warns(bpp.DataWarning, match="the level of `sky` was not seen in training"):
        known, new, fog = np.ptp(fit.predict(rows).quantile([0.159, 0.841]), axis=1) / 2
    assert np.isnan(fog)
    # A new station adds the prior variance 9, and 9 / 8 for the uncertain mean of the 8 others.
    assert new == pytest.approx(np.sqrt(known**2 + 9 + 9 / 8), rel=0.12)


@slow
def test_a_changed_constant_invalidates_compiled_code_and_checkpoints(tmp_path):
    centre = np.zeros(1)

    def with_captured_prior(x, location, log_scale):
        """Sample a site whose posterior is its prior, which depends on a captured array."""
        return location + 0 * sample_site(prior=dist.Normal(centre[0], 0.1)), log_scale

    model = bpp.Program(with_captured_prior, "obs ~ 1", method="vi", by="station", draws=100)
    for value in 0.0, 5.0:
        centre[0] = value
        fit = model.fit(DATA[DATA.station == "S01"], checkpoint=tmp_path)
        assert fit.parameters.estimate["a"] == pytest.approx(value, abs=0.03)


@slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_a_grouped_program_works_with_dask_wrappers_and_compare(tmp_path):
    data = DATA[DATA.station <= "S03"]
    per_station = replace(JUMP_MODEL, by="station", warmup=100, draws=100, chains=2)
    model = bpp.Adaptive(bpp.Combination([per_station, bpp.EMOS("obs ~ ens_mean")]))
    train, test = data[data.valid_time < "2020-02-20"], data[data.valid_time > "2020-02-20"]
    expected = model.fit(train).predict(test).quantile(LEVELS)
    with connect_to_cluster(1, None) as client:
        model.fit(train, client=client, checkpoint=tmp_path / "parts").save(tmp_path / "m.bpp")
    for fit in (
        bpp.load(tmp_path / "m.bpp", [JUMP_MODEL.function]),
        model.fit(train, checkpoint=tmp_path / "parts"),
    ):
        assert_array_equal(fit.predict(test).quantile(LEVELS), expected)
    result = bpp.compare({"jump": per_station}, data, holdout="valid_time > 2020-02-20")
    refitted = per_station.fit(data[data.valid_time <= "2020-02-20"])
    expected_crps = refitted.predict(test).crps(test.obs).mean()
    assert result.table().crps["jump"] == pytest.approx(expected_crps)


@slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["cold_bias", "odd_stations", "with_a_jump"])
def test_the_example_programs_run_on_the_command_line(name, tmp_path, monkeypatch, capsys):
    import arviz

    monkeypatch.chdir(tmp_path)
    data = bpp.simulate.temperature(stations=6, days=400)[::7]
    data = data.assign(
        upgraded=(data.valid_time > "2020-07") * 1, obs=data.obs - 2 * (data.ens_mean < 1)
    )
    data.to_csv("data.csv", index=False)
    import_option = ["--import", str(FOLDER / "programs.py")]
    assert (
        main(["fit", str(FOLDER / f"{name}.toml"), "data.csv", "-o", "m.bpp", *import_option]) == 0
    )
    where = ["--where", "station == S01"]
    assert main(["predict", "m.bpp", "data.csv", *where, "-o", "f.csv", *import_option]) == 0
    assert (
        main(["inspect", "m.bpp", "--posterior", "p.nc", "--report", "r.html", *import_option]) == 0
    )
    assert "warning" not in capsys.readouterr().err
    observed = data.obs[data.station == "S01"].reset_index(drop=True)
    assert pd.read_csv("f.csv")["mean"].corr(observed) > 0.9
    assert "log_scale:ens_sd" in arviz.from_netcdf("p.nc")["posterior"]
    assert "R-hat" in Path("r.html").read_text(encoding="utf-8")
    assert main(["inspect", "m.bpp"]) == 2 and "--import" in capsys.readouterr().err


@slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_unsupported_new_levels_and_indices_get_no_forecast():
    def with_reference_level(x, location, log_scale):
        """Use the last station as the reference level, and have effects for only three months."""
        root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
        others = sample_site("others", dist.Normal(0, 2).expand([x.levels["station"] - 1]))
        months = sample_site("months", dist.Normal(0, 1).expand([3]))
        effects = jnp.append(others, 0.0)[x["station"]] + months[x["month"].astype(int)]
        return location + effects, log_scale + 0.1 * root[1, 0]

    data = DATA.assign(month=DATA.valid_time.dt.month)
    fit = bpp.Program(
        with_reference_level, "obs ~ ens_mean", columns=["station", "month"], method="vi"
    ).fit(data)
    with pytest.warns(bpp.DataWarning, match="the level of `station` was not seen in training"):
        forecast = fit.predict(data[:2].assign(station=["S08", "new"]))
    assert forecast.missing.tolist() == [False, True]
    with pytest.raises(bpp.DataError, match="past the end of an array"):
        fit.predict(data[:2].assign(month=[1, 7]))
