"""Tests of EMOS models with splines and random effects, and of their estimated smoothness."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.inference.penalized import smoothness
from bayespp.table.times import year_fraction

SEASONAL = (
    "obs ~ ens_mean + cyclic(valid_time) + cyclic(valid_time, by=ens_mean) | ens_sd + "
    "cyclic(valid_time)"
)


def test_coefficient_bands_cover_the_true_values():
    data = bpp.simulate.temperature(stations=30, days=1000)
    angle = 2 * np.pi * year_fraction(data.valid_time)
    # The columns are the intercept and slope of the location, and then those of the log scale.
    truth = np.column_stack(
        [np.cos(angle), 1 + 0.1 * np.sin(2 * angle), 0.3 * np.sin(angle), 0.5 + 0 * angle]
    )
    data["obs"] = np.random.default_rng(7).normal(
        truth[:, 0] + truth[:, 1] * data.ens_mean, np.exp(truth[:, 2] + 0.5 * data.ens_sd)
    )
    fit = bpp.EMOS(SEASONAL, by="station").fit(data)
    lower, upper = fit.coefficients(data, 0.025), fit.coefficients(data, 0.975)
    coverage = ((lower < truth) & (truth < upper)).mean()  # There is one value per coefficient.
    assert 0.9 < coverage.mean() < 0.99
    assert coverage.min() > 0.85


def test_the_coefficients_reproduce_the_forecast():
    data = bpp.simulate.temperature(stations=4, days=400)
    fit = bpp.EMOS(
        "obs ~ spline(ens_sd, by=ens_mean) + random(station, by=ens_mean) + cyclic(valid_time, "
        "by=station) | spline(ens_sd)"
    ).fit(data)
    coefficients = fit.coefficients(data)
    forecast = fit.predict(data)
    station_effects = sum(
        coefficients[f"station[{name}]"] * (data.station == name) for name in ("S02", "S03", "S04")
    )
    assert_allclose(
        coefficients.intercept + coefficients.ens_mean * data.ens_mean + station_effects,
        forecast.mean(),
        atol=1e-9,
    )
    # The quantile at the level Φ(1) lies one standard deviation above the mean.
    assert_allclose(
        np.exp(coefficients["log_scale:intercept"]),
        forecast.quantile(0.8413447461) - forecast.mean(),
        rtol=1e-7,
    )


@pytest.mark.parametrize("method", ["ml", "crps"])
def test_smoothness_follows_the_data(method):
    data = bpp.simulate.rain(days=1500)
    data["y"] = (
        np.sin(2 * data.cape)
        + data.wind_south
        + np.cos(2 * np.pi * data.ens_mean / 3)
        + 0.3 * data.noise1
    )
    fit = bpp.EMOS(
        "y ~ spline(cape, k=15) + spline(wind_south) + cyclic(ens_mean, period=3)", method=method
    ).fit(data)
    curved, straight, periodic = fit.effects().values()
    middle = curved[np.abs(curved.index) < 2]
    assert np.std(middle.estimate - np.sin(2 * middle.index)) < 0.04
    assert_allclose(periodic.estimate, np.cos(2 * np.pi * periodic.index / 3), atol=0.07)
    assert fit.effective_df[0] > 8 and fit.effective_df[1] < 2.5
    assert np.polyfit(straight.index, straight.estimate, 1)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("stations", [40, 80])
def test_random_effects_match_the_balanced_formula(stations):
    """The estimates equal those of a balanced one-way analysis of variance."""
    data = bpp.simulate.temperature(stations, days=12)
    data["y"] = data.obs - 0.95 * data.ens_mean
    fit = bpp.EMOS("y ~ random(station)").fit(data)
    means = data.groupby("station").y.mean()
    within_variance = np.exp(2 * fit.parameters.estimate["log_scale:intercept"])
    between_variance = means.var() - within_variance / 12
    assert fit.smooth_sd[0] ** 2 == pytest.approx(between_variance, rel=0.01)
    assert_allclose(
        fit.effects()["random(station)"].estimate,
        (means - means.mean()) * between_variance / means.var(),
        atol=0.01,
    )
    new = fit.predict(data[:1].assign(station="new"))
    assert new.mean()[0] == pytest.approx(means.mean())
    assert (new.quantile(0.8413447) - new.mean())[0] == pytest.approx(
        np.sqrt(between_variance + within_variance), rel=0.005
    )


def test_unusable_smooth_terms_raise_an_error():
    with pytest.raises(bpp.SpecError, match="linear terms only"):
        bpp.MOSForest("y ~ spline(x)")
    with pytest.raises(bpp.DataError, match="Give a period"):
        bpp.EMOS("obs ~ cyclic(ens_sd)").fit(bpp.simulate.temperature(days=50))


def test_a_smooth_model_of_an_all_dry_record_predicts_little_rain():
    data = bpp.simulate.rain(days=100).assign(rain=0.0)
    model = bpp.EMOS("rain ~ spline(ens_mean) | spline(ens_sd)", family="censored_normal")
    forecast = model.fit(data).predict(data)
    assert (forecast.exceedance(0.0) < 0.05).all()


def test_partial_pooling_beats_complete_and_no_pooling():
    data = bpp.simulate.temperature(stations=30, days=220)
    is_train = (data.groupby("station").cumcount() % 11 == 0).to_numpy()
    train, test = data[is_train], data[~is_train]
    models = [
        bpp.EMOS("obs ~ ens_mean + random(station)"),
        bpp.EMOS("obs ~ ens_mean"),
        bpp.EMOS("obs ~ ens_mean", by="station"),
    ]
    partial, complete, separate = (
        model.fit(train).predict(test).crps(test.obs).mean() for model in models
    )
    assert partial < 0.99 * min(complete, separate)


def test_a_poor_first_step_does_not_flatten_every_smooth(axams):
    fit = bpp.from_spec(Path(__file__).parents[2] / "models" / "axams_gamlss.toml").fit(axams)
    assert fit.smooths.effective_df.max() > 2


def test_weakly_identified_variances_converge_in_a_few_updates(monkeypatch):
    """Fisher scoring must reach the same optimum as the slower Fellner-Schall updates alone."""
    updates = []
    update_sd = smoothness._update_sd

    def counting_update_sd(*arguments):
        updates.append(1)
        return update_sd(*arguments)

    monkeypatch.setattr(smoothness, "_update_sd", counting_update_sd)
    data = bpp.simulate.temperature(stations=150, days=60)
    model = bpp.EMOS("obs ~ random(station) + random(station, by=ens_mean) | random(station)")
    with_scoring = model.fit(data)
    assert len(updates) < 15
    monkeypatch.setattr(smoothness, "_MAX_FISHER_SCORING_UPDATES", 0)
    assert_allclose(
        with_scoring.smooths.effective_df, model.fit(data).smooths.effective_df, atol=0.5
    )


def test_a_regressor_may_have_the_name_of_a_shape():
    data = bpp.simulate.temperature(days=300)
    original = bpp.EMOS("obs ~ ens_mean", family="student_t").fit(data).parameters
    named = bpp.EMOS("obs ~ df", family="student_t").fit(data.assign(df=data.ens_mean)).parameters
    expected = original.rename({"df": "shape(df)", "ens_mean": "df"})
    pd.testing.assert_frame_equal(named, expected)
