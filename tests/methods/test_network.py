"""Networks, against simulations whose truth is known."""

import dataclasses
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.compiled import Kernel
from bayespp.engine import streaming
from bayespp.inference.neural.heads import BernsteinHead
from bayespp.inference.neural.training import NetworkTrainer
from bayespp.io import archive
from bayespp.methods.network import resuming, shards
from bayespp.methods.network.plan import plan_for
from bayespp.table.folds import dealt_again, folds_like, stretch_folds

LEVELS = [0.05, 0.5, 0.95]
MODEL = bpp.Network("obs ~ fc", networks=2, hidden=(32, 32))


def weather(seed, days=400, stations=8, start="2020"):
    """A bias for each station, season and regime, a bend in `x`, and a scale that follows `s`."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, periods=days, tz="UTC")
    keys = pd.MultiIndex.from_product([range(stations), times], names=["station", "valid_time"])
    table = keys.to_frame(index=False).assign(lead_hours=24)
    size = len(table)
    table[["fc", "x", "s", "noise"]] = rng.normal(size=(size, 4)) * [5, 1, 1, 1]
    table["regime"] = rng.choice(["calm", "windy"], size)
    season = np.cos(2 * np.pi * table.valid_time.dt.day_of_year / 365)
    bias = 2.0 * (table.station % 2) + season + 1.5 * (table.regime == "windy")
    mean = table.fc + bias + 2 * table.x.abs()
    sd = np.exp(0.3 * table.s)
    return table.assign(obs=rng.normal(mean, sd)), bpp.Forecast.from_parameters("normal", mean, sd)


TRAIN, _ = weather(0)
TEST, TRUTH = weather(1, days=300, start="2022")
BEST = TRUTH.crps(TEST.obs).mean()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TRAIN)


def crps(fit, table=TEST):
    return fit.predict(table).crps(table.obs).mean()


def test_it_comes_near_the_truth_and_is_calibrated(fit):
    assert crps(fit) < 1.07 * BEST < 0.6 * crps(bpp.EMOS("obs ~ fc").fit(TRAIN))
    assert np.mean(np.abs(fit.predict(TEST).pit(TEST.obs) - 0.5) < 0.45) == pytest.approx(
        0.9, abs=0.03
    )


def test_what_it_learned_is_the_truth(fit):
    for importance in fit.importance(), fit.importance(TEST):
        assert importance.index[0] == "x"
        assert set(importance.index[1:4]) == {"station", "regime", "day_of_year(time)"}
        assert abs(importance["noise"]) < 0.01 < importance["s"]
    medians = fit.dependence("x")["q0.5"]
    assert np.ptp(medians - 2 * np.abs(medians.index)) < 0.6  # of the 4 that it spans
    assert fit.dependence("regime")["q0.5"].diff()["windy"] == pytest.approx(1.5, abs=0.2)
    assert abs(np.corrcoef(fit.embeddings["station"][1], np.arange(8) % 2)[0, 1]) > 0.95
    curve = fit.learning_curve.held_out
    assert curve[0] == pytest.approx(crps(bpp.EMOS("obs ~ fc").fit(TRAIN), TRAIN), rel=0.1)
    assert curve.min() == pytest.approx(crps(fit), rel=0.12)
    with pytest.warns(bpp.DataWarning, match="trained the networks"):
        fit.importance(TRAIN[:50])


def test_a_new_station_is_an_average_one_with_a_wider_forecast(fit):
    known = fit.predict(TEST).quantile(LEVELS)
    new = fit.predict(TEST.assign(station="elsewhere")).quantile(LEVELS)
    assert_allclose(new[:, 1].mean(), known[:, 1].mean(), atol=0.3)
    assert np.ptp(new, axis=1).mean() > 1.1 * np.ptp(known, axis=1).mean()
    assert_array_equal(fit.predict(TEST.assign(station=None)).quantile(LEVELS), new)


@pytest.mark.parametrize("size", [-1e3, 1e3, 1e30])
def test_wild_predictors_give_a_tame_forecast(fit, size):
    with pytest.warns(bpp.DataWarning, match="other units"):
        wild = fit.predict(TEST.assign(x=size * (2 + np.sin(TEST.x)), s=size, noise=-size))
    assert np.abs(wild.quantile(LEVELS) - TEST.fc.to_numpy()[:, None]).max() < 30


def test_gaps_are_taken_and_only_a_regressors_leaves_no_forecast(fit):
    for name, value in ("x", np.nan), ("regime", None), ("regime", "CALM"):
        with pytest.warns(bpp.DataWarning, match=f"2,400 rows: `{name}` is missing"):
            assert np.isfinite(fit.predict(TEST.assign(**{name: value})).mean()).all()
    with pytest.warns(bpp.DataWarning, match="regressor is missing"):
        assert fit.predict(TEST.assign(fc=TEST.fc.mask(TEST.index < 3))).missing.sum() == 3
    with pytest.raises(bpp.DataError, match="no column `x`"):
        fit.predict(TEST.drop(columns="x"))


@pytest.mark.parametrize("name", ["x", "fc"])
def test_one_wild_training_value_is_named_and_does_no_harm(fit, name):
    train = TRAIN.assign(**{name: TRAIN[name].mask(TRAIN.index == 100, 99999.0)})
    with pytest.warns(bpp.DataWarning, match=rf"`{name}` is far from .* \(index 100\)"):
        spoiled = MODEL.fit(train)
    with warnings.catch_warnings(action="ignore"):  # the test rows span far less than it did
        assert crps(spoiled) < 1.04 * crps(fit)


def test_new_stations_among_many_are_covered():
    rng = np.random.default_rng(0)
    table = weather(0, days=30, stations=200)[0]
    table["obs"] += rng.normal(0, 6, 200)[table.station]
    new = table.assign(station=table.station + 1000)
    pit = MODEL.fit(table).predict(new).pit(new.obs)
    assert np.mean(np.abs(pit - 0.5) < 0.45) == pytest.approx(0.9, abs=0.035)


def test_embed_adds_to_the_station_and_a_missing_label_is_one_of_its_own():
    train = TRAIN.assign(regime=np.where(TRAIN.regime == "calm", 7, np.nan))
    embeddings = dataclasses.replace(MODEL, embed="regime").fit(train).embeddings
    assert len(embeddings["station"]) == 8
    assert list(embeddings["regime"].index) == ["7", "(missing)"]


def test_a_few_rows_of_noise_leave_the_linear_fit():
    fit = MODEL.fit(TRAIN[:30].assign(obs=TRAIN.fc[:30] + TEST.noise[:30]))
    assert "at step 0 of" in fit.summary()


def test_a_gap_can_itself_tell_something():
    train, test = (own.assign(noise=own.noise.mask(own.regime == "windy")) for own in (TRAIN, TEST))
    assert crps(dataclasses.replace(MODEL, exclude="regime").fit(train), test) < 1.08 * BEST


def test_it_derives_the_hour_and_the_lead():
    rng = np.random.default_rng(0)
    runs = pd.date_range("2020", periods=300, freq="12h")
    table = pd.MultiIndex.from_product([runs, [6, 12, 48]], names=["init_time", "lead_hours"])
    table = bpp.read(table.to_frame(index=False)).assign(fc=rng.normal(size=len(table)))
    bias = 3.0 * (table.valid_time.dt.hour == 12)
    table["obs"] = table.fc + bias + rng.normal(0, 0.3 + table.lead_hours / 48)
    fit = MODEL.fit(table)
    assert np.abs(fit.predict(table).mean() - table.fc - bias).mean() < 0.2
    widths = fit.dependence("lead_hours").eval("`q0.9` - `q0.1`")
    assert widths[48] > 2 * widths[6]
    assert "day_of_year" not in fit.summary()
    assert "hour(" not in dataclasses.replace(MODEL, exclude="valid_time").fit(table).summary()


def test_the_quantiles_loss_is_the_crps_of_their_forecast():
    rng = np.random.default_rng(0)
    head = BernsteinHead(0.0, 4.0)
    outputs = rng.normal(0, 0.4, (200, head.outputs)).astype(np.float32)
    start = rng.normal(0.5, 0.4, (200, 2))
    y = rng.normal(1, 2, 200).clip(0, 4)
    found = 2.5 * Kernel(head.row_losses)(outputs, start, y, 2.5)
    expected = head.distribution(head.parameters(outputs, start, 2.5)).crps(y[:, None])[:, 0]
    assert_allclose(found, expected, rtol=0.01, atol=0.004)


def test_quantiles_start_as_a_normal_and_never_cross():
    head = BernsteinHead(-np.inf, np.inf)
    outputs = np.random.default_rng(0).normal(0, 30, (100, head.outputs))
    outputs[0] = 0
    levels = np.linspace(0.002, 0.998, 300)
    found = head.distribution(head.parameters(outputs, np.zeros((100, 2)), 1.0)).quantile(
        levels[None]
    )
    assert_allclose(found[0], stats.norm.ppf(levels), atol=0.05)
    assert (np.diff(found) >= 0).all()


def test_quantiles_learn_a_skewed_shape_with_dry_days():
    def rain(seed):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"fc": rng.uniform(0, 3, 4000), "x": rng.uniform(0.5, 2, 4000)})
        truth = stats.gamma(1.5, loc=table.fc - 3, scale=table.x)
        return table.assign(obs=truth.rvs(random_state=rng).clip(0)), truth

    test, truth = rain(1)
    model = dataclasses.replace(MODEL, output="quantiles")
    train = rain(0)[0]
    train.loc[0, "obs"] = -0.1  # which must not cost the bound
    with pytest.warns(bpp.DataWarning, match="`obs`"):
        forecast = model.fit(train).predict(test)
    assert np.abs(forecast.cdf(0.0) - truth.cdf(0)).mean() < 0.035
    assert np.abs(forecast.quantile(0.95) - truth.ppf(0.95).clip(0)).mean() < 0.35
    assert forecast.cdf(0.0).mean() == pytest.approx(truth.cdf(0).mean(), abs=0.015)
    assert forecast.quantile(0.001).min() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("student_t", "crps"),
        ("truncated_logistic", "ml"),
        ("lognormal", None),
        ("censored_gev", None),
        ("hurdle_gamma", None),
    ],
)
def test_any_family_gains_on_its_linear_fit(family, method):
    data = bpp.simulate.rain(stations=3, days=600).rename(columns={"rain": "obs"})
    data["obs"] += 0.5 * (family in ("lognormal", "truncated_logistic"))
    train, test = data[data.valid_time < "2021-03"], data[data.valid_time >= "2021-03"]
    network = bpp.Network("obs ~ ens_mean", family=family, method=method, networks=2).fit(train)
    linear = bpp.EMOS("obs ~ ens_mean", family=family).fit(train)
    assert crps(network, test) < 0.97 * crps(linear, test)


def test_it_learns_nothing_from_leads_that_share_an_observation():
    """The predictors tell which day it is, and nothing else."""
    rng = np.random.default_rng(0)
    keys = [pd.date_range("2020", periods=150), range(6, 66, 6)]
    table = pd.MultiIndex.from_product(keys, names=["valid_time", "lead_hours"]).to_frame(
        index=False
    )
    table[["obs", "fc", "x", "s"]] = rng.normal(size=(150, 4)).repeat(10, axis=0)
    assert crps(MODEL.fit(table), table) > 0.93 * crps(bpp.EMOS("obs ~ fc").fit(table), table)


def test_folds_are_whole_days_in_short_stretches():
    folds = stretch_folds(TRAIN, "obs", 5)
    by_day = pd.Series(folds).groupby(TRAIN.valid_time)
    assert by_day.nunique().max() == 1
    assert_array_equal(by_day.first(), np.arange(400) // 10 % 5)
    assert_array_equal(folds_like(TRAIN, TRAIN[:400], folds[:400]), folds)


def test_a_hindcast_is_held_out():
    train = TRAIN.sample(frac=1, random_state=0).assign(obs=lambda own: own.obs.mask(own.index < 9))
    fit = dataclasses.replace(MODEL, networks=5).fit(train)
    table = fit._prepare(train)
    hindcast = fit.predict_within(table, bpp.Context(hindcast=True))
    dealt = table.assign(
        fold=dealt_again(
            table, fit.start.usable(table, fit.model), fit.model.response_column, fit.folds
        )
    ).merge(fit.sample[["station", "valid_time"]].assign(kept=fit.sample_folds))
    assert_array_equal(dealt.fold, dealt.kept)
    assert np.nanmean(hindcast.crps(table.obs)) > 1.005 * np.nanmean(
        fit.predict(train).crps(train.obs)
    )


def test_a_killed_run_resumes_to_the_same_weights(fit, tmp_path, monkeypatch):
    rounds = []
    one_round = NetworkTrainer._train_round

    def counted(self, training, shard, network):
        rounds.append(training.rounds)
        if rounds.count(6) == 1 and network == 0:
            raise KeyboardInterrupt
        return one_round(self, training, shard, network)

    monkeypatch.setenv("BAYESPP_THREADS", "1")
    monkeypatch.setattr(NetworkTrainer, "_train_round", counted)
    monkeypatch.setattr(resuming, "_SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(TRAIN, checkpoint=tmp_path)
    assert_array_equal(MODEL.fit(TRAIN, checkpoint=tmp_path).weights, fit.weights)
    assert rounds.count(5) == 2  # once for each network
    other = MODEL.fit(TRAIN.assign(obs=TRAIN.obs + TRAIN.x), checkpoint=tmp_path)
    assert rounds.count(5) == 4 and not np.array_equal(other.weights, fit.weights)


@pytest.fixture
def in_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(archive, "MAX_UNCHUNKED_CELLS", 20_000)
    monkeypatch.setattr(archive, "CHUNK_CELLS", 2000)
    monkeypatch.setattr(streaming, "SAMPLE_CELLS", 9000)
    monkeypatch.setattr(shards, "SHARD_CELLS", 10_000)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("layout", ["frame", "by station", "one file"])
def test_a_table_in_pieces_gives_as_good_a_fit(fit, in_pieces, tmp_path, layout):
    rare = TRAIN[:1].assign(station=99)
    data = pd.concat([TRAIN.assign(obs=TRAIN.obs.mask(TRAIN.index % 400 == 399)), rare])
    (folder := tmp_path / "archive").mkdir()
    if layout == "by station":
        data.to_parquet(folder, partition_cols=["station"], index=False)
    else:
        data.to_parquet(folder / "all.parquet", index=False)
    streamed = MODEL.fit(data if layout == "frame" else folder)
    assert len(streamed.sample) < 1200
    assert (streamed.rows, streamed.left_out) == (len(data) - 8, 8)
    assert streamed.trained_until == TRAIN.valid_time.max() - pd.Timedelta(days=1)
    assert "99" in streamed.embeddings["station"].index
    assert crps(streamed) < 1.04 * crps(fit)


def test_pieces_in_other_units_are_converted(fit, in_pieces, tmp_path):
    (folder := tmp_path / "archive").mkdir()
    for station, rows in TRAIN.groupby("station"):
        offset = 273.15 * (station > 3)
        own = rows.assign(obs=rows.obs + offset, fc=rows.fc + offset)
        own.attrs["units"] = dict.fromkeys(["obs", "fc"], "K" if offset else "degC")
        own.to_parquet(folder / f"{station}.parquet", index=False)
    assert crps(MODEL.fit(folder)) < 1.04 * crps(fit)


def test_ten_times_the_rows_are_less_than_ten_times_the_steps():
    def work(rows):
        plan = plan_for(rows, inputs_a_day=0, shards=rows // 250_000 + 1, networks=5, folds=5)
        return plan.rounds * plan.steps_per_round * plan.batch_size

    assert all(work(10 * rows) < 6.5 * work(rows) for rows in (500, 5000, 10**5, 10**6))
    assert work(10**7) > 3 * 10**7


def test_the_report_shows_what_it_learned(fit, tmp_path):
    fit.save(tmp_path / "m.bpp")
    assert bpp.load(tmp_path / "m.bpp").weights.dtype == np.float32
    assert main(["inspect", str(tmp_path / "m.bpp"), "--report", str(tmp_path / "m.html")]) == 0
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    for words in "learning curve", "matter most", "changes with x", "embedding of station":
        assert words in page


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"output": "quantiles", "method": "ml"}, "no likelihood"),
        ({"output": "quantiles", "lower": 2, "upper": 1}, "must be below"),
        ({"lower": 0}, "censored or truncated"),
        ({"hidden": [0]}, "`hidden`"),
        ({"formula": "obs ~ spline(fc)"}, "linear terms only"),
        ({"embed": ["obs"]}, "is the response"),
    ],
)
def test_wrong_fields_are_refused(fields, words):
    with pytest.raises(bpp.SpecError, match=words):
        dataclasses.replace(MODEL, **fields).fit(TRAIN)
