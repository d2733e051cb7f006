"""Tests of leave-future-out validation, which is `compare` with `refit`."""

import gc
import json
import weakref
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.resampling import Trial
from bayespp.errors import DataError, SpecError, collect_warnings
from bayespp.table.durations import parse_duration

START = pd.Timestamp("2020-01-01", tz="UTC")
FIXED = bpp.EMOS("obs ~ fc")
WALK = bpp.EMOS("obs ~ fc + walk(valid_time)")


def day(number):
    return START + pd.Timedelta(days=number)


def simulate(days=80, leads=(0, 24, 96), drift=0.0):
    """Return shuffled forecasts for two stations, with no run on a fifth of the days."""
    rng = np.random.default_rng(0)
    truth = rng.normal(10, 4, (2, days + 5))
    bias = rng.normal(0, drift, days + 5).cumsum()
    runs = np.flatnonzero(rng.random(days) > 0.2)
    station, run, lead = (grid.ravel() for grid in np.meshgrid([0, 1], runs, leads))
    valid = run + lead // 24
    table = pd.DataFrame(
        {
            "station": np.array(["a", "b"])[station],
            "init_time": START + pd.to_timedelta(run, unit="D"),
            "valid_time": START + pd.to_timedelta(valid, unit="D"),
            "obs": truth[station, valid],
            "fc": truth[station, valid] + bias[valid] + rng.normal(size=len(run)),
        }
    )
    return table.sample(frac=1, random_state=0, ignore_index=True)


def medians(result, name):
    return result.forecasts[name].quantile(0.5).ravel()


@pytest.mark.parametrize("has_runs", [True, False])
def test_the_forecasts_equal_those_of_a_loop_of_fits(has_runs):
    data = simulate() if has_runs else simulate(leads=[24]).drop(columns="init_time")
    model = bpp.EMOS("obs ~ fc", by="station")
    result = bpp.compare({"m": model}, data, holdout="valid_time >= 2020-03-01", refit="7D")

    test = data[data.valid_time >= "2020-03-01"]
    issued = test.init_time if has_runs else test.valid_time
    expected = pd.DataFrame(np.nan, test.index, ["crps", "log_score"])
    intervals = test.groupby((issued - issued.min()).dt.days // 7)
    for _, rows in intervals:
        is_known = data.valid_time <= issued[rows.index].min()
        train = data[is_known & ~data.valid_time.isin(rows.valid_time)]
        forecast = model.fit(train).predict(rows)
        expected.loc[rows.index, "crps"] = forecast.crps(rows.obs)
        expected.loc[rows.index, "log_score"] = forecast.log_score(rows.obs)

    np.testing.assert_array_equal(result.observed, test.obs)
    np.testing.assert_allclose(result.scores["m"][list(expected)], expected, rtol=1e-6)
    assert f"{len(intervals)} intervals of 7 days" in result.design
    assert ("no `init_time`" in result.design) != has_runs
    assert result.fits["m"].rows == len(train)
    assert result.test_data.obs.tolist() == rows.obs.tolist()


def test_a_walk_wins_only_if_it_is_fitted_again():
    data = simulate(days=150, leads=[24], drift=0.7)
    models = {"fixed": FIXED, "walk": WALK}
    refitted = bpp.compare(models, data, holdout=0.4, refit="4D")
    once = bpp.compare(models, data, holdout=0.4)
    pd.testing.assert_frame_equal(refitted.keys, once.keys)
    walk, fixed = refitted.table().loc["walk"], refitted.table().loc["fixed"]
    assert walk.skill > 0.2
    assert walk.p_value < 0.05
    assert walk.log_score < fixed.log_score
    assert walk.crps < 0.8 * once.table().crps["walk"]


def test_later_observations_change_no_forecast():
    data = simulate(drift=0.5)
    models = {
        "walk": WALK,
        "adaptive": bpp.Adaptive(FIXED),
        "window": bpp.SlidingWindow("obs ~ fc", days=30),
    }
    options = {"holdout": "valid_time >= 2020-03-05", "refit": "6D"}
    clean = bpp.compare(models, data, **options)
    runs = clean.keys.init_time
    # The second time is the start of an interval, where a mistake of one day would show.
    for last_clean in day(63), runs[runs >= runs.min() + pd.Timedelta(days=6)].min():
        poisoned = data.assign(obs=data.obs + 3 * (data.valid_time > last_clean))
        result = bpp.compare(models, poisoned, **options)
        is_earlier = (runs <= last_clean).to_numpy()
        assert is_earlier.any()
        for name in models:
            change = np.abs(medians(result, name) - medians(clean, name))
            assert change[is_earlier].max() < 1e-8
            assert change[~is_earlier].max() > 0.1


def test_a_sliding_window_misses_no_observation_between_fits():
    # It has no parameter that is fitted only once, so fitting it again must change nothing.
    data = simulate()
    model = bpp.SlidingWindow("obs ~ fc", days=30)
    result = bpp.compare({"m": model}, data, holdout="valid_time >= 2020-03-01", refit="7D")
    expected = model.fit(data).predict(data[data.valid_time >= "2020-03-01"])
    np.testing.assert_allclose(medians(result, "m"), expected.quantile(0.5).ravel(), rtol=1e-6)


def test_a_blend_issues_each_forecast_once_from_all_available_runs():
    data = bpp.simulate.multi_model(days=9)
    model = bpp.Blend(trees=5, weights="equal", correct_spread=False)
    result = bpp.compare({"blend": model}, data, holdout=0.4, refit="2D")
    assert not result.keys.duplicated(["init_time", "valid_time"]).any()
    times = result.keys.init_time.unique()
    assert len(times) == bpp.compare({"blend": model}, data, holdout=0.4).keys.init_time.nunique()
    expected = model.fit(data).predict(data, issue_times=times)
    expected = expected.keys.assign(median=expected.quantile(0.5).ravel())
    matched = result.keys.merge(expected, on=["init_time", "valid_time"], how="left")
    np.testing.assert_allclose(medians(result, "blend"), matched["median"])


def test_a_blend_is_compared_with_another_model_on_the_rows_of_a_plain_holdout():
    data = simulate(days=40).assign(model="only")
    models = {"blend": bpp.Blend("obs", "fc", raw=True), "fixed": FIXED}
    with collect_warnings():
        result, once = bpp.compare(models, data, refit="3D"), bpp.compare(models, data)
    pd.testing.assert_frame_equal(result.keys, once.keys)
    np.testing.assert_allclose(medians(result, "blend"), medians(once, "blend"))
    assert result.fits["fixed"].rows > once.fits["fixed"].rows
    np.testing.assert_allclose(medians(result, "fixed"), medians(once, "fixed"), atol=0.7)


def test_earlier_fits_are_released(monkeypatch):
    fits, alive, run = [], [], Trial.run

    def recording_run(trial, context):
        alive.append(sum(fit() is not None for fit in fits))
        fit, forecast = run(trial, context)
        fits.append(weakref.ref(fit))
        return fit, forecast

    monkeypatch.setattr(Trial, "run", recording_run)
    result = bpp.compare({"m": FIXED}, simulate(), refit="3D")
    gc.collect()
    assert len(fits) > 5
    assert max(alive) <= 2
    assert [fit() for fit in fits if fit()] == [result.fits["m"]]


@pytest.mark.parametrize(
    ("model", "options", "warns"),
    [
        (WALK, {"folds": 2}, True),
        (WALK, {"holdout": "station == 'a'"}, True),
        (bpp.Combination([FIXED, WALK], weights="equal"), {"folds": 2}, True),
        (bpp.EMOS("obs ~ fc + ar(valid_time)"), {"folds": 2}, True),
        (bpp.EMOS("obs ~ fc + walk(valid_time)", checks=["look_ahead"]), {"folds": 2}, False),
        (WALK, {}, False),
    ],
)
def test_training_on_later_observations_warns_about_a_dynamic_model(model, options, warns):
    with collect_warnings() as records:
        bpp.compare({"fixed": FIXED, "m": model}, simulate(leads=[24], drift=0.5), **options)
    messages = [record.message for record in records if record.code == "look_ahead"]
    assert len(messages) == warns
    assert all("`m`" in message and "refit" in message for message in messages)


@pytest.mark.parametrize(
    "refit", ["1.5D", "36h", " 36 Hours", timedelta(hours=36), np.timedelta64(36, "h")]
)
def test_durations_are_understood(refit):
    assert parse_duration(refit, "refit") == 36 * 3600


@pytest.mark.parametrize(
    "refit",
    [7, True, "7", "", "0D", "-1D", "1M", "1Y", timedelta(0), pd.NaT, np.timedelta64(1, "M")],
)
def test_a_senseless_duration_is_refused(refit):
    with pytest.raises(SpecError, match="`refit` must be a positive length of time"):
        bpp.compare({"m": FIXED}, simulate(), refit=refit)


def test_senseless_designs_are_refused():
    data = simulate()
    for options in {"folds": 3}, {"block": "station"}, {"repeats": 2}:
        with pytest.raises(SpecError, match="`refit` cannot be combined"):
            bpp.compare({"m": FIXED}, data, refit="7D", **options)
    with pytest.raises(SpecError, match="none before the first test forecast"):
        bpp.compare({"m": FIXED}, data, refit="7D", holdout="station == 'a'")
    with pytest.raises(DataError, match="the table has no `valid_time`"):
        bpp.compare({"m": FIXED}, data[["obs", "fc"]], refit="7D")
    lacks_run = data.assign(init_time=data.init_time.mask(data.index == data.valid_time.idxmax()))
    with pytest.raises(DataError, match="A time is missing"):
        bpp.compare({"m": FIXED}, lacks_run, refit="7D")


def test_the_command_line_fits_again(tmp_path, capsys):
    data = simulate()
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "m.toml").write_text('kind = "emos"\nformula = "obs ~ fc"\n')
    files = [str(tmp_path / "m.toml"), "--data", str(tmp_path / "data.csv")]
    assert main(["compare", *files, "--refit", "10D", "--json", "-"]) == 0
    crps = {row["method"]: row["crps"] for row in json.loads(capsys.readouterr().out)["methods"]}
    assert crps["m"] == pytest.approx(
        bpp.compare({"m": FIXED}, data, refit="10D").table().crps["m"]
    )
