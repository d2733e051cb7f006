"""A user's NumPyro function as a model."""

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
from bayespp.cli.imports import run_file
from bayespp.cli.main import main
from bayespp.engine.execution.cluster import connect_to_cluster

FOLDER = Path(__file__).parents[2] / "models" / "programs"
PROGRAMS = run_file(str(FOLDER / "programs.py"))
LEVELS = [0.05, 0.5, 0.95]
DATA = bpp.simulate.temperature(stations=8, days=60)
DATA["upgraded"] = DATA.valid_time >= "2020-02-01"
DATA["obs"] += 1.5 * DATA.upgraded
JUMP = bpp.Program(PROGRAMS["with_a_jump"], "obs ~ ens_mean | ens_sd", columns=["upgraded"])
slow = pytest.mark.slow


def nothing(x, location, log_scale):
    return location, log_scale


@pytest.fixture(scope="module")
def jumped():
    return JUMP.fit(DATA)


def test_a_jump_is_the_coefficient_of_its_column(jumped):
    linear = bpp.EMOS("obs ~ ens_mean + upgraded | ens_sd").fit(DATA)
    expected = linear.parameters.rename({"upgraded": "jump"}).loc[jumped.parameters.index]
    assert ((jumped.parameters - expected).abs().div(expected.std_error, axis=0) < 0.2).all(
        axis=None
    )
    assert jumped.log_likelihood == pytest.approx(linear.log_likelihood, abs=0.2)
    new = DATA[:20].drop(columns="obs").assign(upgraded=True, ens_mean=20.0)
    assert_allclose(jumped.predict(new).mean(), linear.predict(new).mean(), atol=0.06)
    assert jumped.predict(new).provenance["converged"] == "yes"


def test_a_file_holds_the_name_and_refuses_another_function(jumped, tmp_path):
    jumped.save(path := tmp_path / "m.bpp")
    again = bpp.load(path, functions=[JUMP.function])
    assert_array_equal(
        again.predict(DATA[:9]).quantile(LEVELS), jumped.predict(DATA[:9]).quantile(LEVELS)
    )
    assert b"numpyro" not in path.read_bytes()
    with pytest.raises(bpp.ModelFileError, match=r"functions=\[with_a_jump\]"):
        bpp.load(path)

    def with_a_jump(x, location, log_scale):
        return location - numpyro.sample("jump", dist.Normal(0, 2)) * x["upgraded"], log_scale

    for other in [with_a_jump], {"with_a_jump": nothing}, {"with_a_jump": PROGRAMS["odd_stations"]}:
        with pytest.raises(bpp.ModelFileError, match=r"gives other values|asks for `station`"):
            bpp.load(path, functions=other)


def test_rows_that_miss_a_column(jumped):
    rows = DATA[:3].assign(upgraded=[1, None, 0])
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        assert jumped.predict(rows).missing.tolist() == [False, True, False]
    assert len(jumped.predict(rows[:0])) == 0


def sampled(name="a", prior=None):
    return numpyro.sample(name, prior or dist.Normal(0, 1))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, m, s: m + sampled(), "must end with `return location, log_scale`"),
        (lambda x, m, s: (m + x["ens_men"], s), "Did you mean `ens_mean`"),
        (lambda x, m, s: (m[:, None], s), "one value per row"),
        (lambda x, m, s: (m + np.log(x["ens_mean"]), s), "compute with `jax.numpy`"),
        (lambda x, m, s: (m + sampled(prior=dist.Normal(0 * m, 1)), s), "a value for each row"),
        (lambda x, m, s: (m + sampled(prior=dist.Bernoulli(0.5)), s), "discrete"),
        (lambda x, m, s: (m + numpyro.param("a", 0.0), s), "Give it a prior"),
        (lambda x, m, s: (m + sampled("intercept"), s), "already has intercept"),
        (
            lambda x, m, s: (m + x["ens_mean"] - x["ens_mean"].mean(), s),
            "depends on the other rows",
        ),
        (lambda x, m, s: (m + jnp.ones(3)[x["station"]], s), "past the end of an array"),
        (lambda x, m, s: (m + jnp.log(x["ens_mean"]), s), "no finite value"),
    ],
)
def test_what_could_not_forecast_is_refused(function, message):
    with pytest.raises(bpp.BayesppError, match=message):
        bpp.Program(function, "obs ~ 1", columns=["ens_mean", "station"]).fit(DATA)


def test_an_error_without_words_is_named():
    def unfinished(x, location, log_scale):
        raise NotImplementedError

    with pytest.raises(bpp.SpecError, match="NotImplementedError"):
        bpp.Program(unfinished, "obs ~ 1").fit(DATA)


def test_the_function_never_sees_the_response():
    with pytest.raises(bpp.SpecError, match="is the response"):
        bpp.Program(nothing, "obs ~ 1", columns="obs")


@slow
def test_a_program_that_adds_nothing_is_emos_in_another_season_and_process(tmp_path):
    data = bpp.simulate.temperature(days=500)
    train, test = data[:400], data[450:].drop(columns="obs")
    formula = "obs ~ ens_mean + cyclic(valid_time) | ens_sd"
    expected = bpp.EMOS(formula, method="mcmc").fit(train).predict(test).quantile(LEVELS)
    bpp.Program(nothing, formula).fit(train).save(tmp_path / "m.bpp")
    test.to_parquet(tmp_path / "test.parquet")
    script = (
        "import bayespp as bpp, numpy as np\n"
        "def nothing(x, location, log_scale): return location, log_scale\n"
        "forecast = bpp.load('m.bpp', functions=[nothing]).predict('test.parquet')\n"
        f"np.save('found.npy', forecast.quantile({LEVELS}))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "found.npy"), expected, atol=0.06)


@slow
def test_variational_inference_agrees_with_nuts(jumped):
    fit = replace(JUMP, method="vi").fit(DATA)
    errors = (fit.parameters - jumped.parameters).div(jumped.parameters.std_error, axis=0)
    assert (errors.abs() < 0.12).all(axis=None)
    assert fit.converged and fit.diagnostics["pareto_k"] < 0.7


@slow
@pytest.mark.filterwarnings("ignore:The approximation is rough")
@pytest.mark.parametrize("method", ["mcmc", "vi"])
def test_a_function_alone_finds_its_way_from_far_off(method):
    data = DATA.assign(obs=DATA.obs + 25)
    model = bpp.from_spec(FOLDER / "classic_emos.toml", PROGRAMS)
    fit = replace(model, method=method, target_accept=0.97).fit(data)

    def cost(theta):
        a, b, c, d = theta
        return -stats.norm.logpdf(
            data.obs, a + b * data.ens_mean, np.hypot(c, d * data.ens_sd)
        ).sum()

    errors = (
        fit.parameters.estimate[["a", "b", "c", "d"]] - optimize.minimize(cost, [25, 1, 1, 1]).x
    )
    assert (errors.abs() < 0.6 * fit.parameters.std_error).all()


@slow
def test_a_new_level_gets_its_effect_from_the_population():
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
    with pytest.warns(bpp.DataWarning, match="its `sky` is new"):
        known, new, fog = np.ptp(fit.predict(rows).quantile([0.159, 0.841]), axis=1) / 2
    assert np.isnan(fog) and new == pytest.approx(np.sqrt(known**2 + 9 + 9 / 8), rel=0.12)


@slow
def test_a_changed_constant_is_never_served_by_old_code(tmp_path):
    centre = np.zeros(1)

    def pinned(x, location, log_scale):
        return location + 0 * sampled(prior=dist.Normal(centre[0], 0.1)), log_scale

    model = bpp.Program(pinned, "obs ~ 1", method="vi", by="station", draws=100)
    for value in 0.0, 5.0:
        centre[0] = value
        fit = model.fit(DATA[DATA.station == "S01"], checkpoint=tmp_path)
        assert fit.parameters.estimate["a"] == pytest.approx(value, abs=0.03)


@slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_groups_on_dask_within_wrappers_and_compared(tmp_path):
    data = DATA[DATA.station <= "S03"]
    each = replace(JUMP, by="station", draws=200, chains=2)
    model = bpp.Adaptive(bpp.Combination([each, bpp.EMOS("obs ~ ens_mean")]))
    train, test = data[data.valid_time < "2020-02-20"], data[data.valid_time > "2020-02-20"]
    with connect_to_cluster(2, None) as client:
        model.fit(train, client=client, checkpoint=tmp_path / "parts").save(tmp_path / "m.bpp")
    expected = model.fit(train).predict(test).quantile(LEVELS)
    for fit in (
        bpp.load(tmp_path / "m.bpp", [JUMP.function]),
        model.fit(train, checkpoint=tmp_path / "parts"),
    ):
        assert_array_equal(fit.predict(test).quantile(LEVELS), expected)
    result = bpp.compare({"jump": each}, data, holdout="valid_time > 2020-02-20")
    by_hand = each.fit(data[data.valid_time <= "2020-02-20"]).predict(test).crps(test.obs).mean()
    assert result.table().crps["jump"] == pytest.approx(by_hand)


@slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["cold_bias", "odd_stations", "with_a_jump"])
def test_the_worked_programs_by_the_command_line(name, tmp_path, monkeypatch, capsys):
    import arviz

    monkeypatch.chdir(tmp_path)
    data = bpp.simulate.temperature(stations=6, days=400)
    data = data.assign(
        upgraded=(data.valid_time > "2020-07") * 1, obs=data.obs - 2 * (data.ens_mean < 1)
    )
    data.to_csv("data.csv", index=False)
    own = ["--import", str(FOLDER / "programs.py")]
    assert main(["fit", str(FOLDER / f"{name}.toml"), "data.csv", "-o", "m.bpp", *own]) == 0
    assert (
        main(["predict", "m.bpp", "data.csv", "--where", "station == S01", "-o", "f.csv", *own])
        == 0
    )
    assert main(["inspect", "m.bpp", "--posterior", "p.nc", "--report", "r.html", *own]) == 0
    assert "warning" not in capsys.readouterr().err
    assert (
        pd.read_csv("f.csv")["mean"].corr(data.obs[data.station == "S01"].reset_index(drop=True))
        > 0.9
    )
    assert "log_scale:ens_sd" in arviz.from_netcdf("p.nc")["posterior"]
    assert "R-hat" in Path("r.html").read_text(encoding="utf-8")
    assert main(["inspect", "m.bpp"]) == 2 and "--import" in capsys.readouterr().err


@slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_what_new_rows_cannot_get_is_not_made_up():
    def coded(x, location, log_scale):
        root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
        others = sampled("others", dist.Normal(0, 2).expand([x.levels["station"] - 1]))
        months = sampled("months", dist.Normal(0, 1).expand([3]))
        effects = jnp.append(others, 0.0)[x["station"]] + months[x["month"].astype(int)]
        return location + effects, log_scale + 0.1 * root[1, 0]

    data = DATA.assign(month=DATA.valid_time.dt.month)
    fit = bpp.Program(coded, "obs ~ ens_mean", columns=["station", "month"], method="vi").fit(data)
    with pytest.warns(bpp.DataWarning, match="its `station` is new"):
        assert fit.predict(data[:2].assign(station=["S08", "new"])).missing.tolist() == [
            False,
            True,
        ]
    with pytest.raises(bpp.DataError, match="past the end of an array"):
        fit.predict(data[:2].assign(month=[1, 7]))
