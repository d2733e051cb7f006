"""Tests of the climatology against which `Auto` measures skill."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespp as bpp
from bayespp.engine.training import make_training_set
from bayespp.methods.auto.reference import reference_climatology
from bayespp.methods.auto.table_profile import profile_table

NORMAL_CRPS = np.pi**-0.5  # The expected CRPS of the true standard normal distribution.


def simulate(days, levels=(0, 10), frequency="D", seasonal=4.0, daily=0.0):
    """Return stations whose observation is their known `climate` plus standard normal noise."""
    times = pd.date_range(
        "2019-01-01", pd.Timestamp("2019") + pd.Timedelta(days=days), None, frequency
    )
    cycles = seasonal * np.cos(2 * np.pi * times.day_of_year / 365.25)
    cycles += daily * np.cos(2 * np.pi * times.hour / 24)
    parts = [
        pd.DataFrame({"station": f"S{index}", "valid_time": times, "climate": level + cycles})
        for index, level in enumerate(levels)
    ]
    table = pd.concat(parts, ignore_index=True)
    rng = np.random.default_rng(0)
    return table.assign(obs=table.climate + rng.normal(size=len(table)), fc=rng.random(len(table)))


def score_reference(table, weights=None, **fields):
    """Return the mean scores of the reference and the pooled climatology, and the description."""
    model, prepared, _ = make_training_set(
        bpp.Auto("obs", "fc", predictors=["fc"], **fields), table
    )
    profile = profile_table(model, prepared)
    forecast_format, y = profile.forecast_format, prepared.obs.to_numpy(float)
    weights = np.ones(len(y)) if weights is None else weights
    rows = np.flatnonzero(weights == 1)[::5]
    pooled = forecast_format.from_samples(y[None]).repeat(len(rows), axis=0)
    forecast, description = reference_climatology(profile, weights, rows, pooled)
    scores = (forecast_format.scores(values, y[rows]).mean() for values in (forecast, pooled))
    return *scores, description


@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        (simulate(1100), "same station and within"),
        (simulate(250, levels=range(0, 400, 50)), "shorter than a year"),
        (simulate(100, frequency="6h", seasonal=0, daily=5), "same station and at the same hour"),
        (simulate(500, seasonal=0).drop(columns="valid_time"), "lacks distinct times"),
    ],
)
def test_the_reference_is_nearly_as_good_as_the_true_climate(table, phrase):
    reference, pooled, description = score_reference(table)
    assert 0.85 * NORMAL_CRPS < reference < 1.15 * NORMAL_CRPS < 0.5 * pooled
    assert phrase in description


def test_the_reference_sees_neither_copies_of_an_observation_nor_the_weather_of_nearby_days():
    table = simulate(60, levels=[0], seasonal=0)
    table = pd.concat([table.assign(lead_hours=lead) for lead in (24, 48, 72)], ignore_index=True)
    model, prepared, _ = make_training_set(bpp.Auto("obs", "fc"), table)
    profile = profile_table(model, prepared)
    is_near = prepared.valid_time.dt.day_of_year.between(27, 33)
    changed = profile._replace(table=prepared.assign(obs=prepared.obs + 100 * is_near))
    rows = np.flatnonzero(prepared.valid_time.dt.day_of_year == 30)
    useless = np.full((len(rows), profile.forecast_format.levels.size), -1000.0)
    forecast, _ = reference_climatology(changed, np.ones(len(table)), rows, useless)
    assert np.abs(forecast).max() < 5


def test_stations_with_too_few_observations_share_the_seasonal_cycle():
    table = simulate(700, levels=[0, 10, 0])
    is_rare = table.station == "S2"
    table.loc[is_rare, "station"] = [f"new {index}" for index in range(is_rare.sum())]
    reference, pooled, _ = score_reference(table)
    assert reference < 0.4 * pooled


def test_the_reference_is_never_worse_than_the_pooled_climatology():
    reference, pooled, description = score_reference(simulate(20, levels=[0] * 30, seasonal=0))
    assert reference <= pooled
    assert "same station" not in description


def test_the_reference_respects_case_weights():
    table = simulate(700, seasonal=0)
    is_faulty = np.arange(len(table)) % 2 == 0
    table["obs"] += 3 * is_faulty
    reference, _, _ = score_reference(table, np.where(is_faulty, 1e-6, 1))
    assert reference < 1.15 * NORMAL_CRPS


@pytest.mark.parametrize("response_type", ["binary", "ordinal", "categorical", "count", "circular"])
def test_the_reference_follows_the_station_for_every_type_of_response(response_type):
    table = simulate(300, levels=[-2, 2], seasonal=0)
    observed = {
        "binary": table.fc < expit(table.climate),
        "count": np.exp(table.obs / 3 + 1).round(),
        "circular": 20 * table.obs % 360,
    }.get(response_type, np.digitize(table.obs, [-1, 1]))
    table = table.assign(obs=observed, fc=table.climate)
    reference, pooled, _ = score_reference(table, response_type=response_type)
    assert 0.2 * pooled < reference < 0.6 * pooled


def test_a_leaderboard_of_an_earlier_release_is_still_displayed():
    fit = bpp.load(min((Path(__file__).parents[1] / "saved_models").glob("*/auto.bpp")))
    assert fit.leaderboard.skill["climatology"] == 0
    assert "skill" in fit.summary() and "skill over EMOS" not in fit.summary()
