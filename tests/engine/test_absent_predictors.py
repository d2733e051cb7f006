"""Tests of forecasting from a table that lacks a predictor which the model selected itself."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayespp as bpp
from bayespp.cli.main import main

SAVED_MODELS = Path(__file__).parents[1] / "saved_models"


def simulate(rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 3)) * [5, 1, 1], columns=["t2m", "cloud", "wind"])
    table["regime"] = rng.choice(["calm", "windy"], rows)
    table["is_night"] = rng.random(rows) < 0.5
    return table.assign(version=1.0, obs=table.t2m + table.cloud + rng.normal(size=rows))


TRAIN = simulate(90)
TODAY = TRAIN[:5].drop(columns="obs")
FOREST = bpp.QuantileForest("obs", trees=4).fit(TRAIN)


def predict(fit, data):
    """Return the forecast's medians, and the warnings that name a column."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        medians = fit.predict(data).quantile(0.5)
    return medians, [item.message for item in caught if item.message.columns]


def assert_absent_equals_blank(fit, table, names):
    medians, (warning,) = predict(fit, table.drop(columns=names))
    assert warning.code == "absent_predictor" and set(warning.columns) == set(names)
    assert np.isfinite(medians).all()
    assert_array_equal(medians, predict(fit, table.assign(**dict.fromkeys(names, np.nan)))[0])


@pytest.mark.parametrize(
    "path",
    [
        "v2/network",
        "v2/auto",
        "v3/auto",
        "v3/network_quantiles",
        "v3/boosted_quantiles",
        "v3/boosting",
        "v3/adaptive_grouped_forest",
    ],
)
def test_a_saved_model_needs_only_its_raw_forecast(path):
    fit = bpp.load(SAVED_MODELS / f"{path}.bpp")
    table = bpp.read(SAVED_MODELS / f"{path}.csv")
    assert_absent_equals_blank(fit, table, ["ens_sd"])
    for absent in ["ens_mean"], ["ens_sd", "ens_mean"]:
        with pytest.raises(bpp.DataError, match="no column `ens_mean`"):
            fit.predict(table.drop(columns=absent))


def test_one_warning_names_the_absent_numbers_categories_and_flags():
    assert_absent_equals_blank(FOREST, TODAY, ["cloud", "regime", "is_night"])


def test_a_column_that_was_constant_in_training_is_not_missed():
    medians, messages = predict(FOREST, TODAY.drop(columns="version"))
    assert not messages
    assert_array_equal(medians, FOREST.predict(TODAY).quantile(0.5))


def test_a_renamed_column_is_suggested_and_a_wrong_table_is_refused():
    with pytest.warns(bpp.DataWarning, match="no column `cloud`.*Did you mean `clouds`"):
        FOREST.predict(TODAY.rename(columns={"cloud": "clouds"}))
    with pytest.raises(bpp.DataError, match="none of the model's predictors"):
        FOREST.predict(pd.DataFrame({"price": [3.0], "version": 1.0}))


def test_a_column_that_any_model_names_is_required():
    by_glob = bpp.QuantileForest("obs", predictors=["t2m", "cl*", "wind"], trees=4)
    fit = by_glob.fit(TRAIN)
    assert_absent_equals_blank(fit, TODAY, ["cloud"])
    with pytest.raises(bpp.DataError, match="no column `wind`"):
        fit.predict(TODAY.drop(columns=["cloud", "wind"]))
    combination = bpp.Combination([by_glob, bpp.EMOS("obs ~ t2m + cloud")], weights=[1, 1])
    with pytest.raises(bpp.DataError, match="no column `cloud`"):
        combination.fit(TRAIN).predict(TODAY.drop(columns="cloud"))


def test_a_regression_needs_the_columns_that_it_selected():
    fit = bpp.EMOS("obs ~ t2m + shrink(cl*, wi*)").fit(TRAIN)
    with pytest.raises(bpp.DataError, match="no column `cloud`"):
        fit.predict(TODAY.drop(columns="cloud"))


@pytest.mark.slow
def test_auto_needs_the_raw_forecast_that_it_found_but_not_a_column_that_it_dropped():
    with pytest.warns(bpp.DataWarning, match="Auto left out `copy`"):
        fit = bpp.Auto("obs", effort=1).fit(TRAIN[["t2m", "cloud", "obs"]].assign(copy=TRAIN.obs))
    assert_absent_equals_blank(fit, TODAY, ["cloud"])
    with pytest.raises(bpp.DataError, match="no column `t2m`"):
        fit.predict(TODAY.drop(columns="t2m"))


def test_a_grid_may_lack_a_variable():
    grid = bpp.simulate.grid(days=2, members=3)
    grid["cloud"] = np.sin(grid.obs.drop_attrs())
    model = bpp.QuantileForest("obs", members="t2m", trees=2)
    fit = model.fit(bpp.read(grid)[::7])
    today = grid.isel(time=[1]).drop_vars("obs")
    medians, (warning,) = predict(fit, today.drop_vars("cloud"))
    assert warning.columns == ("cloud",)
    assert_array_equal(medians, predict(fit, today.assign(cloud=today.cloud * np.nan))[0])
    with pytest.raises(bpp.DataError, match="t2m"):
        fit.predict(today.drop_vars("t2m"))


def test_the_command_line_warns_once(tmp_path, capsys):
    FOREST.save(tmp_path / "model.bpp")
    TODAY.drop(columns="cloud").to_csv(tmp_path / "today.csv", index=False)
    model, today, output = (str(tmp_path / name) for name in ("model.bpp", "today.csv", "out.csv"))
    main(["predict", model, today, "-o", output])
    assert capsys.readouterr().err.count("`cloud`") == 1
    assert pd.read_csv(output)["mean"].notna().sum() == len(TODAY)
