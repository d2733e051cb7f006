"""Results of the R packages, on the real data."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

MODELS = Path(__file__).parents[2] / "models"


def spec(name):
    return bpp.from_spec(MODELS / f"{name}.toml")


def years(data, lead):
    rows = data[data.lead_hours == lead]
    return rows[rows.valid_time < "2019"], rows[rows.valid_time >= "2019"]


@pytest.mark.parametrize("index", range(10))
def test_emos(index, shared, axams, hannover):
    known = json.loads((shared / "reference" / "emos.json").read_text())[index]
    data = {"axams": axams[axams.year <= 2008], "hannover": years(hannover, 24)[0]}.get(
        known["data"].split("_")[0]
    )
    members = "m0?" if data is None else None
    if data is None:
        data = bpp.read(shared / "data" / "nordic_wind.parquet").query("obs > 0")
    fit = bpp.EMOS(
        known["formula"], family=known["family"], method=known["method"], members=members
    ).fit(data)
    expected = known["location"] + known["log_scale"]
    assert fit.rows == known["n"]
    assert_allclose(fit.coefficients(data[:1]).iloc[0], expected, atol=1e-4)
    if known["method"] == "ml":
        assert fit.log_likelihood == pytest.approx(known["log_likelihood"], abs=1e-5)
        assert_allclose(
            fit.parameters.std_error[: len(expected)],
            known["standard_errors"][: len(expected)],
            rtol=1e-3,
        )
    if "df" in known:
        assert fit.parameters.estimate["df"] == pytest.approx(known["df"], abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "target"),
    [("mos_tree", {"formula": "robs ~ tppow_mean"}), ("distributional_tree", {"response": "robs"})],
)
def test_trees(kind, target, shared, axams):
    train = axams[axams.year <= 2008]
    fit = bpp.from_spec(
        {"kind": kind, "family": "censored_normal", "exclude": ["year", "day"], **target}
    ).fit(train)
    known, nodes = json.loads((shared / "reference" / "trees.json").read_text())[kind], fit.nodes
    assert list(nodes.n) == [node["n"] for node in known]
    reached = np.ones(len(train), dtype=int)
    for node in known:
        ours = nodes.loc[node["node"]]
        if "children" in node:
            assert ours.variable == node["variable"]
            assert ours.p_value == pytest.approx(node["p_value"], rel=1e-3, abs=0)
            here = reached == node["node"]
            reached[here] = np.where(
                train[node["variable"]][here] <= node["threshold"], *node["children"]
            )
        else:
            assert_allclose(
                ours.iloc[-len(node["coefficients"]) :].astype(float),
                node["coefficients"],
                atol=5e-4,
            )
    assert_array_equal(fit.leaf(train), reached)


@pytest.mark.slow
def test_forest_skill(axams):
    least = {
        "mos_forest": 0.068,
        "distributional_forest": 0.048,
        "quantile_forest": 0.053,
        "gamlss": 0.033,
        "boosted_gamlss": 0.033,
    }
    table = bpp.compare(
        {name: spec(f"axams_{name}") for name in ("emos", *least)}, axams, block="year", folds=7
    ).table()
    assert table.crps["emos"] == pytest.approx(0.7046, abs=1e-4)
    assert {name: table.skill[name] for name in least if table.skill[name] < least[name]} == {}


@pytest.mark.slow
def test_default_forest_skill(axams):
    """One seed's skill is about 0.0015 off the mean."""
    forest = spec("axams_default_forest")
    models = {f"seed {seed}": dataclasses.replace(forest, seed=seed) for seed in range(5)}
    table = bpp.compare({"emos": spec("axams_emos")} | models, axams, block="year", folds=7).table()
    assert table.skill.drop("emos").mean() >= 0.08


def test_importance(axams):
    fit = spec("axams_distributional_forest").fit(axams[axams.year <= 2008])
    assert {"tppow_max", "tppow_mean"} <= set(
        fit.importance(axams[axams.year > 2008], repeats=2).index[:3]
    )


def test_windows(shared, hannover):
    for (lead, scheme), known in pd.read_csv(shared / "reference" / "sliding_windows.csv").groupby(
        ["lead_hours", "scheme"]
    ):
        train, test = years(hannover, lead)
        fit = bpp.SlidingWindow("obs ~ ens_mean | ens_sd", scheme=scheme).fit(train)
        assert_array_equal(fit.training_rows(test), known.n_train)
        assert_allclose(fit.coefficients(test), known[["b0", "b1", "g0", "g1"]], atol=1e-3)
        assert fit.predict(test).crps(test.obs).mean() == pytest.approx(known.crps.mean(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*issued before the last observation")
@pytest.mark.parametrize(
    ("lead", "bamlss", "classic"),
    [(24, 0.6318, 0.6455), (72, 0.7994, 0.8427), (120, 1.0910, 1.1539)],
)
def test_smooth_and_adaptive(lead, bamlss, classic, hannover):
    train, test = years(hannover, lead)
    assert spec("smooth").fit(train).predict(test).crps(test.obs).mean() < 1.005 * bamlss
    assert spec("adaptive").fit(train).predict(test).crps(test.obs).mean() < 0.97 * classic


def test_the_papers_blend(shared):
    data = bpp.read(shared / "data" / "us_airports_temperature.parquet").query(
        "model != 'GFS' and lead_hours <= 168"
    )
    forecast = (
        spec("blend_paper")
        .fit(data)
        .predict(data, issue_times=pd.date_range("2021-06-15", "2021-06-28"))
    )
    y = bpp.verify.observations(forecast, data, "obs")
    assert np.nanmean(forecast.crps(y)) == pytest.approx(1.64, abs=0.04)
    assert np.nanmean(bpp.verify.coverage(forecast, y, 0.95)) == pytest.approx(0.885, abs=0.02)


@pytest.mark.parametrize(("first", "years"), [(1985, 6), (1990, 3), (1995, 3)])
def test_many_smooths_on_a_short_record_stay_sane(first, years, axams):
    chosen = axams.year.between(first, first + years - 1)
    forecast = spec("axams_gamlss").fit(axams[chosen]).predict(axams[~chosen])
    assert forecast.crps(axams.robs[~chosen]).mean() < 0.85
