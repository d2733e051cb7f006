"""Compare bayespp with reference results on real data, most of which come from R packages.

The fixture `shared` is the folder with the data and the reference results. The fixture `axams` is a
table of precipitation at Axams, whose response is `robs`, and `hannover` is a table of temperature
at Hannover, whose response is `obs`.

EMOS (ensemble model output statistics) is a distributional regression on a weather model's output.
CRPS is the continuous ranked probability score, for which lower is better. The skill of a model is
1 − (its mean CRPS) / (the mean CRPS of EMOS).
"""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

MODELS = Path(__file__).parents[2] / "models"


def load_model(name):
    """Build the model that a TOML file in the folder `models` describes."""
    return bpp.from_spec(MODELS / f"{name}.toml")


def split_at_2019(data, lead_hours):
    """Return the rows of one lead time, as training rows before 2019 and test rows from then on."""
    rows = data[data.lead_hours == lead_hours]
    return rows[rows.valid_time < "2019"], rows[rows.valid_time >= "2019"]


@pytest.mark.parametrize("index", range(10))
def test_emos_matches_crch(index, shared, axams, hannover):
    """The estimates, log-likelihood and standard errors equal those of the R package crch."""
    reference = json.loads((shared / "reference" / "emos.json").read_text())[index]
    members = None
    if reference["data"].startswith("axams"):
        data = axams[axams.year <= 2008]
    elif reference["data"].startswith("hannover"):
        data, _ = split_at_2019(hannover, 24)
    else:
        data = bpp.read(shared / "data" / "nordic_wind.parquet").query("obs > 0")
        members = "m0?"
    model = bpp.EMOS(
        reference["formula"],
        family=reference["family"],
        method=reference["method"],
        members=members,
    )
    fit = model.fit(data)
    expected = reference["location"] + reference["log_scale"]  # These are two lists.
    assert fit.rows == reference["n"]
    assert_allclose(fit.coefficients(data[:1]).iloc[0], expected, atol=1e-4)
    if reference["method"] == "ml":
        assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=1e-5)
        assert_allclose(
            fit.parameters.std_error[: len(expected)],
            reference["standard_errors"][: len(expected)],
            rtol=1e-3,
        )
    if "df" in reference:
        assert fit.parameters.estimate["df"] == pytest.approx(reference["df"], abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [("mos_tree", {"formula": "robs ~ tppow_mean"}), ("distributional_tree", {"response": "robs"})],
)
def test_trees_match_those_grown_in_r(kind, fields, shared, axams):
    """The split variables, p-values, leaf coefficients and the rows of each leaf are the same."""
    train = axams[axams.year <= 2008]
    spec = {"kind": kind, "family": "censored_normal", "exclude": ["year", "day"], **fields}
    fit = bpp.from_spec(spec).fit(train)
    nodes = fit.nodes
    reference_nodes = json.loads((shared / "reference" / "trees.json").read_text())[kind]
    assert list(nodes.n) == [expected["n"] for expected in reference_nodes]
    # R may put a threshold elsewhere between the same two values, so the thresholds are compared
    # by sending the training rows down the reference tree.
    node_of_row = np.ones(len(train), dtype=int)
    for expected in reference_nodes:
        actual = nodes.loc[expected["node"]]
        if "children" in expected:
            assert actual.variable == expected["variable"]
            assert actual.p_value == pytest.approx(expected["p_value"], rel=1e-3, abs=0)
            is_in_node = node_of_row == expected["node"]
            goes_left = train[expected["variable"]][is_in_node] <= expected["threshold"]
            node_of_row[is_in_node] = np.where(goes_left, *expected["children"])
        else:
            coefficients = actual.iloc[-len(expected["coefficients"]) :].astype(float)
            assert_allclose(coefficients, expected["coefficients"], atol=5e-4)
    assert_array_equal(fit.leaf(train), node_of_row)


@pytest.mark.slow
def test_methods_of_the_forest_papers_reach_their_reference_skill(axams):
    """The three forests and two additive models (GAMLSS) are cross-validated by year."""
    min_skill = {
        "mos_forest": 0.068,
        "distributional_forest": 0.048,
        "quantile_forest": 0.053,
        "gamlss": 0.033,
        "boosted_gamlss": 0.033,
    }
    models = {name: load_model(f"axams_{name}") for name in ("emos", *min_skill)}
    table = bpp.compare(models, axams, block="year", folds=7).table()
    assert table.crps["emos"] == pytest.approx(0.7046, abs=1e-4)
    too_low = {name: table.skill[name] for name in min_skill if table.skill[name] < min_skill[name]}
    assert too_low == {}


@pytest.mark.slow
def test_default_forest_has_at_least_eight_percent_skill(axams):
    """Five seeds are averaged, because the skill varies by about 0.0015 between seeds."""
    forest = load_model("axams_default_forest")
    forests = {f"seed {seed}": dataclasses.replace(forest, seed=seed) for seed in range(5)}
    models = {"emos": load_model("axams_emos")} | forests
    table = bpp.compare(models, axams, block="year", folds=7).table()
    assert table.skill.drop("emos").mean() >= 0.08


def test_precipitation_forecasts_are_among_the_most_important_predictors(axams):
    """The `tppow` columns are statistics of the ensemble's power-transformed precipitation."""
    fit = load_model("axams_distributional_forest").fit(axams[axams.year <= 2008])
    importance = fit.importance(axams[axams.year > 2008], repeats=2)
    assert {"tppow_max", "tppow_mean"} <= set(importance.index[:3])


def test_sliding_windows_match_the_daily_fits_in_r(shared, hannover):
    """Each day has the same number of training rows and coefficients, and the mean CRPS agrees."""
    reference = pd.read_csv(shared / "reference" / "sliding_windows.csv")
    for (lead_hours, scheme), expected in reference.groupby(["lead_hours", "scheme"]):
        train, test = split_at_2019(hannover, lead_hours)
        fit = bpp.SlidingWindow("obs ~ ens_mean | ens_sd", scheme=scheme).fit(train)
        assert_array_equal(fit.training_rows(test), expected.n_train)
        # b0 and b1 are the coefficients of the location, and g0 and g1 those of the log scale.
        assert_allclose(fit.coefficients(test), expected[["b0", "b1", "g0", "g1"]], atol=1e-3)
        mean_crps = fit.predict(test).crps(test.obs).mean()
        assert mean_crps == pytest.approx(expected.crps.mean(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*issued before the last observation")
@pytest.mark.parametrize(
    ("lead_hours", "bamlss_crps", "window_crps"),
    [(24, 0.6318, 0.6455), (72, 0.7994, 0.8427), (120, 1.0910, 1.1539)],
)
def test_seasonal_and_adaptive_models_reach_the_reference_scores(
    lead_hours, bamlss_crps, window_crps, hannover
):
    """EMOS with smooth seasonal terms matches the R package bamlss.

    With a filter that adapts it to recent errors, it also beats the classic sliding window.
    """
    train, test = split_at_2019(hannover, lead_hours)
    seasonal = load_model("smooth").fit(train).predict(test)
    assert seasonal.crps(test.obs).mean() < 1.005 * bamlss_crps
    adaptive = load_model("adaptive").fit(train).predict(test)
    assert adaptive.crps(test.obs).mean() < 0.97 * window_crps


def test_blend_of_kirkwood_et_al_matches_the_reference_scores(shared):
    """Two weather models are blended with the settings of Kirkwood et al. (2021)."""
    data = bpp.read(shared / "data" / "us_airports_temperature.parquet")
    data = data.query("model != 'GFS' and lead_hours <= 168")
    fit = load_model("blend_paper").fit(data)
    forecast = fit.predict(data, issue_times=pd.date_range("2021-06-15", "2021-06-28"))
    y = bpp.verify.observations(forecast, data, "obs")
    assert np.nanmean(forecast.crps(y)) == pytest.approx(1.64, abs=0.04)
    assert np.nanmean(bpp.verify.coverage(forecast, y, 0.95)) == pytest.approx(0.885, abs=0.02)


@pytest.mark.parametrize(("first_year", "n_years"), [(1985, 6), (1990, 3), (1995, 3)])
def test_many_smooth_terms_do_not_overfit_a_short_record(first_year, n_years, axams):
    is_training = axams.year.between(first_year, first_year + n_years - 1)
    forecast = load_model("axams_gamlss").fit(axams[is_training]).predict(axams[~is_training])
    assert forecast.crps(axams.robs[~is_training]).mean() < 0.85
