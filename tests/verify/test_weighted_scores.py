"""Tests of case weights in `compare`, `verify.score` and their commands."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayespp as bpp
from bayespp.cli.main import main

DATA = bpp.simulate.temperature(stations=2, days=80)
DATA["w"] = np.random.default_rng(0).integers(0, 4, len(DATA))


def score_rows(table, **options):
    """Score two ensembles for the rows of a table."""
    keys = table[["station", "valid_time", "lead_hours"]].reset_index(drop=True)
    members = table.ens_mean.to_numpy()[:, None] + np.array([-1.0, 0.0, 1.0])
    forecasts = {
        "raw": bpp.Forecast.from_members(members, keys),
        "shifted": bpp.Forecast.from_members(members + 0.3, keys),
    }
    scores = {"cold": lambda forecast, y: np.where(y < 3, forecast.mean() - y, np.nan)}
    with pytest.warns(bpp.DataWarning, match="`cold` is NaN"):
        return bpp.verify.score(
            forecasts, table.obs.to_numpy(), thresholds=[2], scores=scores, **options
        )


def test_whole_weights_equal_repeated_rows():
    weighted = score_rows(DATA, weights=DATA.w)
    repeated = score_rows(DATA.loc[DATA.index.repeat(DATA.w)])
    assert weighted.reasons_left_out == {"no weight above 0": (DATA.w == 0).sum()}
    for by in None, "station":
        assert_frame_equal(
            weighted.table(by).drop(columns="rows"),
            repeated.table(by).drop(columns="rows"),
        )
    assert weighted.verdict == repeated.verdict
    assert_allclose(weighted.pit_histograms(4)["raw"], repeated.pit_histograms(4)["raw"])
    assert_frame_equal(
        weighted.reliability(2)["raw"].drop(columns="rows"),
        repeated.reliability(2)["raw"].drop(columns="rows"),
    )


def test_the_scale_of_the_weights_does_not_change_the_significance():
    small, large = (score_rows(DATA, weights=DATA.w * factor) for factor in (1e-3, 1e3))
    assert_frame_equal(small.table(), large.table())


def test_a_weighted_rank_histogram():
    frequencies = bpp.verify.rank_histogram([[1, 2]] * 3, [0, 3, 1.5], weights=[1, 3, np.nan])
    assert frequencies.tolist() == [0.25, 0, 0.75]


@pytest.mark.parametrize(
    ("weights", "message"), [("w", "the column itself"), ([1, 2], "shape"), (-DATA.w, "negative")]
)
def test_invalid_weights_are_refused(weights, message):
    forecast = bpp.Forecast.from_members(DATA[["ens_mean"]].to_numpy())
    with pytest.raises(bpp.DataError, match=message):
        bpp.verify.score(forecast, DATA.obs, weights=weights)


def test_compare_weights_the_scores_only_on_request():
    models = {"weighted": bpp.Climatology(weights="w"), "plain": bpp.Climatology()}
    default = bpp.compare(models, DATA, folds=2)
    assert default.weights is None
    assert "used only in training" in default.design
    result = bpp.compare(models, DATA, folds=2, weights="w")
    weights = default.keys.merge(DATA, on=["station", "valid_time"]).w
    for name, scores in default.scores.items():
        assert result.table().crps[name] == pytest.approx(np.average(scores.crps, weights=weights))


def test_the_weights_of_the_scores_are_a_predictor_only_by_name():
    models = {
        "default": bpp.QuantileForest("obs", trees=2),
        "named": bpp.QuantileForest("obs", trees=2, predictors=["w"]),
    }
    fits = bpp.compare(models, DATA, weights="w").fits
    assert "w" not in fits["default"].schema.predictors
    assert fits["named"].schema.predictors == ("w",)


def test_compare_weights_the_rows_that_a_blend_issues():
    data = bpp.simulate.multi_model(days=4)
    data = data[data.lead_hours <= 12].assign(w=lambda table: table.valid_time.dt.hour % 3)
    result = bpp.compare({"raw": bpp.Blend(raw=True)}, data, weights="w")
    assert result.weights.tolist() == (result.keys.valid_time.dt.hour % 3).tolist()


def test_the_commands_read_weights_from_a_file_of_observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.drop(columns=["obs", "w"]).to_csv("runs.csv", index=False)
    DATA[["station", "valid_time", "obs", "w"]].to_csv("observed.csv", index=False)
    (tmp_path / "mean.toml").write_text('kind = "climatology"\nweights = "w"\n')
    flags = ["--observations", "observed.csv", "--weights", "w", "--json", "scores.json"]

    def scores():
        return json.loads((tmp_path / "scores.json").read_text())["methods"][0]["crps"]

    assert main(["compare", "mean.toml", "--data", "runs.csv", *flags]) == 0
    expected = bpp.compare({"mean": bpp.Climatology(weights="w")}, DATA, weights="w")
    assert scores() == pytest.approx(expected.table().crps["mean"])

    assert main(["verify", "runs.csv", "runs.csv", "--members", "ens_mean", *flags]) == 0
    assert scores() == pytest.approx(np.average(abs(DATA.ens_mean - DATA.obs), weights=DATA.w))


@pytest.mark.slow
def test_the_figures_equal_those_of_repeated_rows():
    weighted = score_rows(DATA, weights=DATA.w)
    repeated = score_rows(DATA.loc[DATA.index.repeat(DATA.w)])
    for plot in bpp.plots.by_lead, bpp.plots.reliability:
        lines = [plot(result).axes[0].lines for result in (weighted, repeated)]
        for first, second in zip(*lines, strict=True):
            assert_allclose(first.get_ydata(), second.get_ydata())
