"""Tests of the `Network` model, mostly on simulated data whose true distribution is known.

A `Network` is an ensemble of neural networks that corrects a linear regression. `EMOS` is such a
linear regression on its own. Forecasts are scored by the continuous ranked probability score
(CRPS). Their calibration is judged by the probability integral transform (PIT), which is the
forecast's CDF at the observation.
"""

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
from bayespp.methods.network import network, training
from bayespp.methods.network.settings import default_training_plan
from bayespp.table.folds import (
    assign_interleaved_folds,
    extend_folds_by_time,
    recover_training_folds,
)

LEVELS = [0.05, 0.5, 0.95]
MODEL = bpp.Network("obs ~ fc", networks=2, hidden=(32, 32))


def simulate_weather(seed, days=400, stations=8, start="2020"):
    """Return a simulated table, and the true distribution of its observations.

    The observation `obs` is normal. Its mean is the raw forecast `fc`, plus 2·|x|, plus a bias that
    depends on the station, the season and the column `regime`. Its log scale is proportional to
    `s`. The column `noise` has no effect.
    """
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


TRAIN, _ = simulate_weather(0)
TEST, TRUE_DISTRIBUTION = simulate_weather(1, days=300, start="2022")
OPTIMAL_CRPS = TRUE_DISTRIBUTION.crps(TEST.obs).mean()


@pytest.fixture(scope="module")
def fit():
    """Return `MODEL` fitted to `TRAIN`."""
    return MODEL.fit(TRAIN)


def mean_crps(fit, table=TEST):
    """Return the mean CRPS of a fit's forecast for a table."""
    return fit.predict(table).crps(table.obs).mean()


def coverage_of_90_percent_interval(forecast, observations):
    """Return the fraction of observations that lie in the central 90 % forecast interval."""
    return np.mean(np.abs(forecast.pit(observations) - 0.5) < 0.45)


def test_forecast_is_nearly_optimal_and_calibrated(fit):
    linear_crps = mean_crps(bpp.EMOS("obs ~ fc").fit(TRAIN))
    assert mean_crps(fit) < 1.07 * OPTIMAL_CRPS < 0.6 * linear_crps
    coverage = coverage_of_90_percent_interval(fit.predict(TEST), TEST.obs)
    assert coverage == pytest.approx(0.9, abs=0.03)


def test_importance_ranks_the_simulated_effects(fit):
    for importance in fit.importance(), fit.importance(TEST):
        assert importance.index[0] == "x"
        assert set(importance.index[1:4]) == {"station", "regime", "day_of_year(time)"}
        assert abs(importance["noise"]) < 0.01 < importance["s"]


def test_importance_warns_about_training_rows(fit):
    with pytest.warns(bpp.DataWarning, match="used to train the networks"):
        fit.importance(TRAIN[:50])


def test_dependence_recovers_the_simulated_effects(fit):
    medians = fit.dependence("x")["q0.5"]
    assert np.ptp(medians - 2 * np.abs(medians.index)) < 0.6  # The effect itself spans about 4.
    assert fit.dependence("regime")["q0.5"].diff()["windy"] == pytest.approx(1.5, abs=0.2)


def test_station_embedding_recovers_the_station_bias(fit):
    first_component = fit.embeddings["station"][1]
    assert abs(np.corrcoef(first_component, np.arange(8) % 2)[0, 1]) > 0.95


def test_learning_curve_falls_from_the_linear_crps_to_the_test_crps(fit):
    held_out_loss = fit.learning_curve.held_out
    linear_crps = mean_crps(bpp.EMOS("obs ~ fc").fit(TRAIN), TRAIN)
    assert held_out_loss[0] == pytest.approx(linear_crps, rel=0.1)
    assert held_out_loss.min() == pytest.approx(mean_crps(fit), rel=0.12)


def test_new_station_gets_the_average_bias_and_a_wider_forecast(fit):
    known = fit.predict(TEST).quantile(LEVELS)
    new = fit.predict(TEST.assign(station="elsewhere")).quantile(LEVELS)
    assert_allclose(new[:, 1].mean(), known[:, 1].mean(), atol=0.3)
    assert np.ptp(new, axis=1).mean() > 1.1 * np.ptp(known, axis=1).mean()
    assert_array_equal(fit.predict(TEST.assign(station=None)).quantile(LEVELS), new)


@pytest.mark.parametrize("size", [-1e3, 1e3, 1e30])
def test_extreme_predictors_give_a_moderate_forecast(fit, size):
    with pytest.warns(bpp.DataWarning, match="other units"):
        forecast = fit.predict(TEST.assign(x=size * (2 + np.sin(TEST.x)), s=size, noise=-size))
    assert np.abs(forecast.quantile(LEVELS) - TEST.fc.to_numpy()[:, None]).max() < 30


def test_missing_values_prevent_a_forecast_only_in_a_regressor(fit):
    for name, value in ("x", np.nan), ("regime", None), ("regime", "CALM"):
        with pytest.warns(bpp.DataWarning, match=f"2,400 rows: `{name}` is missing"):
            assert np.isfinite(fit.predict(TEST.assign(**{name: value})).mean()).all()
    with pytest.warns(bpp.DataWarning, match="regressor is missing"):
        assert fit.predict(TEST.assign(fc=TEST.fc.mask(TEST.index < 3))).missing.sum() == 3
    with pytest.warns(bpp.DataWarning, match="no column `x`"):
        assert np.isfinite(fit.predict(TEST.drop(columns="x")).mean()).all()
    with pytest.raises(bpp.DataError, match="no column `fc`"):
        fit.predict(TEST.drop(columns="fc"))


@pytest.mark.parametrize("name", ["x", "fc"])
def test_one_outlier_in_training_is_reported_and_does_no_harm(fit, name):
    train = TRAIN.assign(**{name: TRAIN[name].mask(TRAIN.index == 100, 99999.0)})
    with pytest.warns(bpp.DataWarning, match=rf"`{name}` is far from .* \(index 100\)"):
        fit_with_outlier = MODEL.fit(train)
    # The column's range is far narrower in the test rows, which can cause a warning.
    with warnings.catch_warnings(action="ignore"):
        assert mean_crps(fit_with_outlier) < 1.04 * mean_crps(fit)


@pytest.mark.slow
def test_new_stations_are_calibrated_after_training_on_many_stations():
    rng = np.random.default_rng(0)
    table, _ = simulate_weather(0, days=30, stations=200)
    table["obs"] += rng.normal(0, 6, 200)[table.station]
    new = table.assign(station=table.station + 1000)
    coverage = coverage_of_90_percent_interval(MODEL.fit(table).predict(new), new.obs)
    assert coverage == pytest.approx(0.9, abs=0.035)


def test_embed_keeps_the_station_and_gives_missing_values_a_level():
    train = TRAIN.assign(regime=np.where(TRAIN.regime == "calm", 7, np.nan))
    embeddings = dataclasses.replace(MODEL, embed="regime").fit(train).embeddings
    assert len(embeddings["station"]) == 8
    assert list(embeddings["regime"].index) == ["7", "(missing)"]


def test_early_stopping_keeps_the_linear_regression_for_a_few_noisy_rows():
    fit = MODEL.fit(TRAIN[:30].assign(obs=TRAIN.fc[:30] + TEST.noise[:30]))
    assert "at step 0 of" in fit.summary()


def test_missingness_is_used_as_a_predictor():
    """Check that the networks infer the regime from whether `noise` is missing."""
    train, test = (
        table.assign(noise=table.noise.mask(table.regime == "windy")) for table in (TRAIN, TEST)
    )
    fit = dataclasses.replace(MODEL, exclude="regime").fit(train)
    assert mean_crps(fit, test) < 1.08 * OPTIMAL_CRPS


def test_hour_and_lead_time_are_predictors():
    rng = np.random.default_rng(0)
    runs = pd.date_range("2020", periods=300, freq="12h")
    keys = pd.MultiIndex.from_product([runs, [6, 12, 48]], names=["init_time", "lead_hours"])
    table = bpp.read(keys.to_frame(index=False)).assign(fc=rng.normal(size=len(keys)))
    bias = 3.0 * (table.valid_time.dt.hour == 12)
    table["obs"] = table.fc + bias + rng.normal(0, 0.3 + table.lead_hours / 48)
    fit = MODEL.fit(table)
    assert np.abs(fit.predict(table).mean() - table.fc - bias).mean() < 0.2
    widths = fit.dependence("lead_hours").eval("`q0.9` - `q0.1`")
    assert widths[48] > 2 * widths[6]
    assert "day_of_year" not in fit.summary()  # The table covers too little of a year.
    assert "hour(" not in dataclasses.replace(MODEL, exclude="valid_time").fit(table).summary()


def test_bernstein_loss_equals_the_crps_of_the_forecast():
    rng = np.random.default_rng(0)
    head = BernsteinHead(0.0, 4.0)
    residual_scale = 2.5
    outputs = rng.normal(0, 0.4, (200, head.outputs)).astype(np.float32)
    baseline = rng.normal(0.5, 0.4, (200, 2))  # These are the regression's location and log scale.
    y = rng.normal(1, 2, 200).clip(0, 4)
    losses = residual_scale * Kernel(head.row_losses)(outputs, baseline, y, residual_scale)
    distribution = head.distribution(head.parameters(outputs, baseline, residual_scale))
    assert_allclose(losses, distribution.crps(y[:, None])[:, 0], rtol=0.01, atol=0.004)


def test_bernstein_quantiles_are_normal_for_zero_outputs_and_never_cross():
    head = BernsteinHead(-np.inf, np.inf)
    outputs = np.random.default_rng(0).normal(0, 30, (100, head.outputs))
    outputs[0] = 0
    levels = np.linspace(0.002, 0.998, 300)
    distribution = head.distribution(head.parameters(outputs, np.zeros((100, 2)), 1.0))
    quantiles = distribution.quantile(levels[None])
    assert_allclose(quantiles[0], stats.norm.ppf(levels), atol=0.05)
    assert (np.diff(quantiles) >= 0).all()


def test_quantile_output_learns_a_skewed_distribution_with_dry_days():
    def simulate_rain(seed):
        """Return a table, and the gamma distribution that is censored at 0 to give its `obs`."""
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"fc": rng.uniform(0, 3, 4000), "x": rng.uniform(0.5, 2, 4000)})
        truth = stats.gamma(1.5, loc=table.fc - 3, scale=table.x)
        return table.assign(obs=truth.rvs(random_state=rng).clip(0)), truth

    train, _ = simulate_rain(0)
    test, truth = simulate_rain(1)
    model = dataclasses.replace(MODEL, output="quantiles")
    train.loc[0, "obs"] = -0.1  # The lower bound of 0 must be inferred in spite of this value.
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
def test_network_beats_the_linear_regression_for_other_families(family, method):
    data = bpp.simulate.rain(stations=3, days=600).rename(columns={"rain": "obs"})
    data["obs"] += 0.5 * (family in ("lognormal", "truncated_logistic"))  # These have no mass at 0.
    train, test = data[data.valid_time < "2021-03"], data[data.valid_time >= "2021-03"]
    fit = bpp.Network("obs ~ ens_mean", family=family, method=method, networks=2).fit(train)
    linear_fit = bpp.EMOS("obs ~ ens_mean", family=family).fit(train)
    assert mean_crps(fit, test) < 0.97 * mean_crps(linear_fit, test)


def test_observations_that_repeat_across_lead_times_are_not_memorized():
    """Check that the networks gain nothing from predictors that only identify the day."""
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product(
        [pd.date_range("2020", periods=150), range(6, 66, 6)], names=["valid_time", "lead_hours"]
    )
    table = keys.to_frame(index=False)
    table[["obs", "fc", "x", "s"]] = rng.normal(size=(150, 4)).repeat(10, axis=0)
    linear_crps = mean_crps(bpp.EMOS("obs ~ fc").fit(table), table)
    assert mean_crps(MODEL.fit(table), table) > 0.93 * linear_crps


def test_validation_folds_rotate_over_periods_of_ten_whole_days():
    folds = assign_interleaved_folds(TRAIN, "obs", 5)
    by_day = pd.Series(folds).groupby(TRAIN.valid_time)
    assert by_day.nunique().max() == 1
    assert_array_equal(by_day.first(), np.arange(400) // 10 % 5)
    # The first 400 rows are those of one station, and they determine the folds of all the others.
    assert_array_equal(extend_folds_by_time(TRAIN, TRAIN[:400], folds[:400]), folds)


def test_hindcast_uses_the_networks_that_held_out_each_row():
    """Check a hindcast, which is the forecast of the training table that `Adaptive` learns from."""
    train = TRAIN.sample(frac=1, random_state=0)
    train = train.assign(obs=train.obs.mask(train.index < 9))
    fit = dataclasses.replace(MODEL, networks=5).fit(train)
    table = fit._prepare(train)
    hindcast = fit.predict_within(table, bpp.Context(hindcast=True))

    # The folds that a hindcast reconstructs must be those that were used in training.
    is_complete = fit.baseline.find_complete_rows(table, fit.model)
    folds = recover_training_folds(table, is_complete, fit.model.response_column, fit.fold_count)
    stored = fit.sample[["station", "valid_time"]].assign(training_fold=fit.sample_folds)
    matched = table.assign(hindcast_fold=folds).merge(stored)
    assert_array_equal(matched.hindcast_fold, matched.training_fold)

    in_sample_crps = np.nanmean(fit.predict(train).crps(train.obs))
    assert np.nanmean(hindcast.crps(table.obs)) > 1.005 * in_sample_crps


def test_interrupted_training_resumes_and_reaches_the_same_weights(fit, tmp_path, monkeypatch):
    started_rounds = []
    train_round = NetworkTrainer._train_round

    def interrupt_once_in_round_6(self, state, shard, member):
        started_rounds.append(state.rounds)
        if started_rounds.count(6) == 1 and member == 0:
            raise KeyboardInterrupt
        return train_round(self, state, shard, member)

    monkeypatch.setenv("BAYESPP_THREADS", "1")
    monkeypatch.setattr(NetworkTrainer, "_train_round", interrupt_once_in_round_6)
    monkeypatch.setattr(training, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(TRAIN, checkpoint=tmp_path)
    assert_array_equal(MODEL.fit(TRAIN, checkpoint=tmp_path).weights, fit.weights)
    assert started_rounds.count(5) == 2  # Each of the two networks has run that round only once.

    # A fit to other data must not use the checkpoint.
    other = MODEL.fit(TRAIN.assign(obs=TRAIN.obs + TRAIN.x), checkpoint=tmp_path)
    assert started_rounds.count(5) == 4
    assert not np.array_equal(other.weights, fit.weights)


def test_checkpoint_of_another_format_version_is_not_reused(tmp_path, monkeypatch):
    MODEL.fit(TRAIN[:30], checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    monkeypatch.setattr(training, "FORMAT_VERSION", training.FORMAT_VERSION + 1)
    MODEL.fit(TRAIN[:30], checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.fixture
def small_chunks(monkeypatch, tmp_path):
    """Lower the size limits so that `TRAIN` is read in chunks, and check that no file is left."""
    monkeypatch.setattr(archive, "MAX_UNCHUNKED_CELLS", 20_000)
    monkeypatch.setattr(archive, "CHUNK_CELLS", 2000)
    monkeypatch.setattr(streaming, "SAMPLE_CELLS", 9000)
    monkeypatch.setattr(network, "SHARD_CELLS", 10_000)
    temporary_folder = tmp_path / "scratch"
    temporary_folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary_folder))
    yield
    assert not list(temporary_folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["frame", "by station", "one file"])
def test_fit_from_chunks_is_as_good_as_a_fit_in_memory(fit, small_chunks, tmp_path, layout):
    without_last_day = TRAIN.assign(obs=TRAIN.obs.mask(TRAIN.index % 400 == 399))
    rare_station = TRAIN[:1].assign(station=99)
    data = pd.concat([without_last_day, rare_station])
    folder = tmp_path / "archive"
    folder.mkdir()
    if layout == "by station":
        data.to_parquet(folder, partition_cols=["station"], index=False)
    else:
        data.to_parquet(folder / "all.parquet", index=False)
    streamed = MODEL.fit(data if layout == "frame" else folder)
    assert len(streamed.sample) < 1200
    assert (streamed.rows, streamed.left_out) == (len(data) - 8, 8)
    assert streamed.trained_until == TRAIN.valid_time.max() - pd.Timedelta(days=1)
    assert "99" in streamed.embeddings["station"].index
    assert mean_crps(streamed) < 1.04 * mean_crps(fit)


def test_chunks_in_other_units_are_converted(fit, small_chunks, tmp_path):
    folder = tmp_path / "archive"
    folder.mkdir()
    for station, rows in TRAIN.groupby("station"):
        offset = 273.15 * (station > 3)
        converted = rows.assign(obs=rows.obs + offset, fc=rows.fc + offset)
        converted.attrs["units"] = dict.fromkeys(["obs", "fc"], "K" if offset else "degC")
        converted.to_parquet(folder / f"{station}.parquet", index=False)
    assert mean_crps(MODEL.fit(folder)) < 1.04 * mean_crps(fit)


def test_training_effort_grows_more_slowly_than_the_table():
    def rows_processed(rows):
        """Return the total number of rows in all minibatches that are planned for one network."""
        shards = rows // 250_000 + 1
        plan = default_training_plan(rows, inputs_per_day=0, shards=shards, networks=5, folds=5)
        return plan.rounds * plan.steps_per_round * plan.batch_size

    for rows in 500, 5000, 10**5, 10**6:
        assert rows_processed(10 * rows) < 6.5 * rows_processed(rows)
    assert rows_processed(10**7) > 3 * 10**7  # Even a huge table gets more than three epochs.


def test_report_of_a_saved_fit_shows_what_the_networks_learned(fit, tmp_path):
    fit.save(tmp_path / "m.bpp")
    assert bpp.load(tmp_path / "m.bpp").weights.dtype == np.float32
    assert main(["inspect", str(tmp_path / "m.bpp"), "--report", str(tmp_path / "m.html")]) == 0
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    for phrase in "learning curve", "matter most", "changes with x", "embedding of station":
        assert phrase in page


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"output": "quantiles", "method": "ml"}, "no likelihood"),
        ({"output": "quantiles", "lower": 2, "upper": 1}, "must be below"),
        ({"lower": 0}, "censored or truncated"),
        ({"hidden": [0]}, "`hidden`"),
        ({"formula": "obs ~ spline(fc)"}, "linear terms only"),
        ({"embed": ["obs"]}, "is the response"),
    ],
)
def test_invalid_fields_are_rejected(fields, message):
    with pytest.raises(bpp.SpecError, match=message):
        dataclasses.replace(MODEL, **fields).fit(TRAIN)
