"""What an inner model asks for holds in every call."""

import json
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_methods import Shift, fitted_in
from scipy import integrate, stats

import bayespp as bpp
from bayespp.cli.main import main

DATA = bpp.simulate.temperature(stations=3, days=90)
TRAIN, TEST = DATA[DATA.valid_time < "2020-03-20"], DATA[DATA.valid_time >= "2020-03-20"]
RAIN = bpp.simulate.rain(days=900)
CENSORED = bpp.EMOS("rain ~ ens_mean", family="censored_normal")
WRAPPERS = {
    "alone": lambda model: model,
    "adaptive": bpp.Adaptive,
    "two deep": lambda model: bpp.Adaptive(bpp.Combination([model, bpp.Climatology()])),
    "fewer groups outside": lambda model: bpp.Combination([model], by="lead_hours"),
}
each_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@each_wrapper
def test_a_checkpoint_retries_only_the_group_that_failed(wrap, tmp_path):
    model = wrap(Shift(notes=str(tmp_path), by="station"))
    (tmp_path / "fail S02").touch()
    with pytest.warns(bpp.GroupWarning, match="station=S02.*MemoryError"):
        model.fit(TRAIN, checkpoint=tmp_path / "done")
    (tmp_path / "fail S02").unlink()
    assert len(fitted_in(tmp_path)) == 3
    resumed = model.fit(TRAIN, checkpoint=tmp_path / "done")
    assert [station for station, _ in fitted_in(tmp_path)] == ["S02"]
    assert_array_equal(resumed.predict(TEST).mean(), model.fit(TRAIN).predict(TEST).mean())


def test_a_failure_within_a_finished_group_is_retried(tmp_path):
    data = pd.concat([TRAIN.assign(kind=kind) for kind in "abcd"])
    model = bpp.Combination([Shift(notes=str(tmp_path), by="station")], by="kind")
    (tmp_path / "fail S02").touch()
    with pytest.warns(bpp.GroupWarning):
        model.fit(data, checkpoint=tmp_path / "done")
    (tmp_path / "fail S02").unlink()
    assert not model.fit(data, checkpoint=tmp_path / "done").predict(data).missing.any()


def test_update_takes_the_checkpoint_inside(tmp_path):
    fit = bpp.Adaptive(Shift(notes=str(tmp_path), by="station")).fit(TRAIN, checkpoint=tmp_path)
    fitted_in(tmp_path)
    fit.update(TEST[TEST.station == "S03"], checkpoint=tmp_path)
    assert [station for station, _ in fitted_in(tmp_path)] == ["S03"]


def test_an_inner_by_without_a_station_role_keeps_its_groups_apart():
    train, test = (table.rename(columns={"station": "site"}) for table in (TRAIN, TEST))
    model = bpp.Adaptive(bpp.Combination([bpp.EMOS("obs ~ ens_mean", by="site")]))
    reference = bpp.Adaptive(bpp.Combination([bpp.EMOS("obs ~ ens_mean")]), by="station").fit(TRAIN)
    last = (train.valid_time == train.valid_time.max()).to_numpy()
    fit = model.fit(train[~last]).update(train[last].assign(obs=np.nan)[:2]).update(train[last][2:])
    forecast = fit.update(train[last][["site", "valid_time", "obs"]][:2]).predict(test)
    assert_allclose(forecast.mean(), reference.predict(TEST).mean())
    assert_array_equal(forecast.keys.site, test.site)
    assert_array_equal(bpp.verify.observations(forecast, test[::-1], "obs"), test.obs)
    today = (test.valid_time == test.valid_time.min()).to_numpy()
    assert_allclose(
        bpp.schaake_shuffle(forecast[today], train, "obs", n=20),
        bpp.schaake_shuffle(reference.predict(TEST)[today], TRAIN, "obs", n=20),
    )


def test_inner_roles_reach_scores_scenarios_and_commands(tmp_path, capsys):
    roles = {"station": "site", "valid_time": "day"}
    own = DATA.drop(columns="init_time").rename(columns=roles)
    today = (DATA.valid_time == DATA.valid_time.max()).to_numpy()
    forecast, plain = (
        bpp.Combination([bpp.EMOS("obs ~ ens_mean", roles=names)]).fit(table).predict(table[today])
        for names, table in ((roles, own), (None, DATA))
    )
    assert_array_equal(bpp.verify.observations(forecast, own, "obs"), DATA.obs[today])
    assert_array_equal(
        bpp.schaake_shuffle(forecast, own, "obs"), bpp.schaake_shuffle(plain, DATA, "obs")
    )
    forecast.write(tmp_path / "out.csv")
    own.to_csv(tmp_path / "own.csv", index=False)
    assert main(["verify", str(tmp_path / "out.csv"), str(tmp_path / "own.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == 3


def test_models_that_disagree_on_a_role_are_refused():
    first, second = (Shift(roles={"station": name}) for name in ("site", "region"))
    table = DATA.rename(columns={"station": "site"}).assign(region="north")
    with pytest.raises(bpp.SpecError, match="site as its `station`, and another has region"):
        bpp.Combination([first, second]).fit(table)


def test_outer_members_and_inner_units_are_shared():
    data = TRAIN.drop(columns=["ens_mean", "ens_sd"]).assign(
        m1=TRAIN.ens_mean, m2=TRAIN.ens_mean + TRAIN.ens_sd
    )
    forest = {"kind": "quantile_forest", "response": "obs", "trees": 30, "units": "K"}
    outer, inner = (
        bpp.from_spec({"kind": "combination", "models": [forest | inside], **outside}).fit(data)
        for outside, inside in (({"members": "m*"}, {}), ({}, {"members": "m*"}))
    )
    assert_array_equal(outer.predict(data).mean(), inner.predict(data).mean())
    assert_array_equal(outer.fits[0].predict(data).mean(), inner.fits[0].predict(data).mean())
    assert outer.predict(data).provenance["units"] == "K"


def test_two_ensembles_in_rows_both_keep_their_members():
    long = pd.concat([TRAIN.assign(member=k, a=float(k), b=10.0 * k) for k in (0, 2)])
    models = [bpp.RawEnsemble(members=name) for name in "ab"]
    fit = bpp.Combination(models, how="mixture").fit(long)
    assert_allclose(fit.predict(long).cdf(15.0), 0.75)


@pytest.mark.filterwarnings("ignore:.*too little history")
def test_an_unseen_group_learns_from_its_own_rows_wherever_by_stands():
    window = {"kind": "sliding_window", "formula": "obs ~ ens_mean"}
    inner, outer = (
        bpp.from_spec(
            {"kind": "adaptive", "base": {"kind": "combination", "models": [window | inside]}}
            | outside
        )
        .fit(DATA[DATA.station == "S01"])
        .predict(DATA[DATA.station != "S01"])
        for inside, outside in (({"by": "station"}, {}), ({}, {"by": "station"}))
    )
    assert inner.missing.sum() == 20
    assert_allclose(outer.mean(), inner.mean())


@pytest.mark.parametrize(
    "base",
    [
        bpp.Combination([CENSORED, bpp.Climatology("rain")], weights=[9, 1]),
        bpp.Combination([CENSORED, bpp.EMOS("rain ~ ens_mean")], how="mixture"),
        bpp.Climatology("rain"),
        bpp.Adaptive(bpp.Combination([bpp.Climatology("rain"), bpp.Climatology("rain", days=40)])),
    ],
    ids=["with an ensemble", "with a normal", "an ensemble", "ensembles two deep"],
)
def test_adaptive_rain_is_never_negative_and_keeps_its_dry_days(base):
    forecast = bpp.Adaptive(base).fit(RAIN[:600]).predict(RAIN[600:])
    assert forecast.cdf(-1e-9).max() == 0
    assert forecast.cdf(0.0).mean() == pytest.approx((RAIN.rain[600:] == 0).mean(), abs=0.06)


def test_a_bound_of_one_model_censors_the_mixture():
    fit = bpp.Combination([CENSORED, bpp.EMOS("rain ~ ens_mean")], how="mixture").fit(RAIN)
    row = RAIN[RAIN.ens_mean < 1][:1]
    normals = [
        stats.norm(a + b * row.ens_mean.iloc[0], np.exp(c))
        for a, b, c in (own.parameters.estimate for own in fit.fits)
    ]

    def cdf(x):
        return np.mean([normal.cdf(x) for normal in normals])

    forecast = fit.predict(row)
    crps = integrate.quad(lambda x: (cdf(x) - (x >= 1)) ** 2, 0, 30, points=[1])[0]
    assert forecast.crps(1.0)[0] == pytest.approx(crps, rel=1e-5)
    assert forecast.mean()[0] == pytest.approx(integrate.quad(lambda x: 1 - cdf(x), 0, 30)[0], 1e-5)
    assert forecast.log_score(0.0)[0] == pytest.approx(-np.log(cdf(0)))
    assert forecast.quantile(0.01)[0] == 0


@pytest.mark.slow
def test_out_of_bag_rows_and_posterior_rows_keep_the_users_order():
    order = np.random.default_rng(0).permutation(len(TRAIN))
    shuffled = TRAIN.take(order)
    for model in bpp.QuantileForest("obs", trees=40), bpp.MOSForest("obs ~ ens_mean", trees=40):
        found = bpp.Adaptive(model).fit(shuffled).base.out_of_bag()
        assert_allclose(found.mean(), model.fit(TRAIN).out_of_bag().mean()[order])
        assert_array_equal(found.keys.valid_time, shuffled.valid_time)
    with pytest.warns(bpp.ConvergenceWarning):
        fit = bpp.EMOS("obs ~ ens_mean", method="mcmc", chains=1, draws=20, warmup=20).fit(shuffled)
    assert_array_equal(fit.training.obs, shuffled.obs)


RUNS = bpp.simulate.multi_model(days=12).query(
    "model in ['local', 'local_ensemble'] and member < 3"
)


@pytest.mark.parametrize("members", [None, "forecast"])
def test_a_blend_is_compared_with_other_models_on_their_shared_rows(members, tmp_path):
    blend = bpp.Blend(trees=10)
    emos = bpp.EMOS(f"obs ~ {'ens_mean' if members else 'forecast'}", members=members)
    result = bpp.compare({"blend": blend, "emos": emos}, RUNS, holdout="valid_time >= 2020-01-11")
    train, test = RUNS[RUNS.valid_time < "2020-01-11"], RUNS[RUNS.valid_time >= "2020-01-11"]
    forecasts = [
        blend.fit(train).predict(test, issue_times=["2020-01-11", "2020-01-12"]),
        emos.fit(train).predict(test),
    ]
    scores = [
        own.keys.assign(crps=own.crps(bpp.verify.observations(own, RUNS, "obs")))
        for own in forecasts
    ]
    shared = pd.merge(*scores, on=["station", "init_time", "valid_time"])
    assert len(result.keys) == len(shared) == 2 * 36 * (2 if members else 4)
    assert_allclose(result.table().crps[["blend", "emos"]], shared[["crps_x", "crps_y"]].mean())
    assert result.reference == "emos" and result.rows_left_out == len(scores[1]) - len(shared)
    paths = [str(tmp_path / f"{name}.csv") for name in ("blend", "emos", "runs")]
    for forecast, path in zip(forecasts, paths, strict=False):
        forecast.write(path)
    RUNS.to_csv(paths[2], index=False)
    assert main(["verify", *paths, "--json", str(tmp_path / "figures.json")]) == 0
    assert json.loads((tmp_path / "figures.json").read_text())["rows"] == len(shared)


def test_a_blend_combines_with_other_models_and_with_a_shorter_blend():
    blend, emos = bpp.Blend(raw=True), bpp.EMOS("obs ~ forecast")
    run = RUNS[(RUNS.init_time == "2020-01-10") & (RUNS.model == "local")]
    with pytest.warns(bpp.DataWarning, match="fitted only once"):
        found = bpp.Combination([blend, emos], how="mixture").fit(RUNS).predict(run)
    assert_allclose(found.mean(), sum(m.fit(RUNS).predict(run).mean() for m in (blend, emos)) / 2)
    short = bpp.Combination([bpp.Blend(raw=True, max_lead_hours=6), blend]).fit(RUNS).predict(run)
    assert_array_equal(short.missing, np.arange(36) >= 6)


@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
def test_a_users_jax_options_change_nothing():
    models = [
        bpp.EMOS("obs ~ ens_mean", method="mcmc", chains=1, draws=20, warmup=20),
        bpp.MOSForest("obs ~ ens_mean", trees=4),
        bpp.Adaptive(bpp.SlidingWindow("obs ~ ens_mean", scheme="regularized")),
    ]

    def scores():
        return [model.fit(TRAIN).predict(TEST).crps(TEST.obs) for model in models]

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_prng_impl("rbg"),
        jax.threefry_partitionable(False),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        jax.disable_jit(True),
        jax.transfer_guard("disallow"),
    ):
        found = scores()
        assert jax.config.jax_default_prng_impl == "rbg"
    assert_array_equal(found, scores())


@pytest.mark.slow
def test_scripts_and_commands_share_a_cache_that_mends_itself(tmp_path, with_own_cache):
    TRAIN.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "spec.toml").write_text('kind = "emos"\nformula = "obs ~ ens_mean"')

    script = "import jax, bayespp as bpp; jax.jit(abs)(1.0); bpp.keep_compiled()\n"
    script += "print(bpp.from_spec('spec.toml').fit(bpp.read('data.csv')).summary())"

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=with_own_cache,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    summary = run("-c", script)
    entries = list((tmp_path / "bayespp" / "jax").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert summary in run("-m", "bayespp", "fit", "spec.toml", "data.csv", "-o", "m.bpp")
    assert entries and all(entry.stat().st_size > 100 for entry in entries)


def test_an_inner_by_reports_its_failures(tmp_path, capsys):
    data = bpp.simulate.temperature(stations=3, days=100)
    data = data[(data.station != "S03") | (data.valid_time >= "2020-04-09")]
    with pytest.warns(bpp.GroupWarning):
        fit = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean", by="station")).fit(data)
    assert fit.failures.station.tolist() == ["S03"]
    fit.save(path := str(tmp_path / "m.bpp"))
    assert main(["inspect", path]) == 0
    assert "Groups without a fit:\n  station=S03" in capsys.readouterr().out
    assert main(["inspect", path, "--group", "S02"]) == 0
    assert "100 rows used" in capsys.readouterr().out


def test_member_power_and_seed_reach_inner_models():
    data = bpp.simulate.rain(days=100)
    data = data[["valid_time", "rain", "noise1"]].assign(m1=data.ens_mean, m2=data.ens_mean + 1)
    emos = bpp.EMOS("sqrt(rain) ~ ens_mean", family="censored_normal")
    forest = bpp.QuantileForest("rain", trees=5)

    def means(model, inner, outer):
        return bpp.Combination([replace(model, **inner)], **outer).fit(data).predict(data).mean()

    members, power = {"members": "m?"}, {"member_power": 0.5}
    for inner, outer in (members, power), (power, members), ({}, members | power):
        assert_allclose(means(emos, inner, outer), means(emos, members | power, {}))
    assert_allclose(means(forest, {}, {"seed": 2}), means(forest, {"seed": 2}, {}))
    assert not np.allclose(means(forest, {}, {"seed": 2}), means(forest, {}, {}))


def test_a_model_without_weight_still_gives_its_bound():
    data = bpp.simulate.rain(days=100)
    models = [bpp.EMOS("rain ~ ens_mean", family=name) for name in ("censored_normal", "normal")]
    forecast = bpp.Combination(models, weights=[0, 1]).fit(data).predict(data)
    assert forecast.quantile(0.01).min() == 0 and forecast.bounds == (0, np.inf)


def test_a_member_that_arrives_late_joins_the_others():
    data = bpp.simulate.temperature(days=60)
    noise = np.random.default_rng(0).normal(size=(3, 60))
    rows = [data.assign(member=n, value=data.ens_mean + noise[n]) for n in range(3)]
    table = pd.concat(rows, ignore_index=True).drop(columns=["ens_mean", "ens_sd"])
    is_late = (table.member == 2) & (table.valid_time >= "2020-02-15")
    model = bpp.SlidingWindow("obs ~ ens_mean", members="value")
    today = table[table.valid_time == table.valid_time.max()]
    updated = model.fit(table[~is_late]).update(table[is_late])
    assert_allclose(updated.predict(today).mean(), model.fit(table).predict(today).mean())
