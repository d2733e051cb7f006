"""Predictors that are compass directions enter every method as their sine and cosine."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespp as bpp
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.training import make_training_set
from bayespp.formula.terms import parse_formula


@pytest.fixture(scope="module")
def data():
    """Return temperatures whose error depends on the wind direction."""
    rng = np.random.default_rng(0)
    rows = 400
    table = pd.DataFrame({"valid_time": pd.date_range("2022-01-01", periods=rows)})
    table["station"] = np.tile(["A", "B"], rows // 2)
    table["lead_hours"] = 12
    table["fc"] = rng.normal(10, 4, rows)
    table["wind_direction"] = rng.uniform(0, 360, rows).round()
    effect = 3 * np.cos(np.radians(table.wind_direction - 30))
    return table.assign(obs=table.fc + effect + rng.normal(0, 0.5, rows))


@pytest.fixture(scope="module")
def winds():
    """Return observed directions with an ensemble forecast, under names that give no hint."""
    rng = np.random.default_rng(1)
    rows = 400
    truth = np.degrees(rng.vonmises(0, 1, rows))
    table = pd.DataFrame(
        {name: (truth + rng.normal(0, 25, rows)) % 360 for name in ("obs", "fc", "m1", "m2", "m3")}
    )
    # The humidity is related to the direction and fits on the circle, but is not a direction.
    table["humidity"] = 60 + 25 * np.sin(np.radians(truth)) + rng.normal(0, 5, rows)
    return table.assign(noise=rng.uniform(0, 360, rows))


def by_hand(table):
    """Replace the direction by columns of its sine and cosine."""
    radians = np.radians(table.wind_direction)
    return table.assign(s=np.sin(radians), c=np.cos(radians)).drop(columns="wind_direction")


def medians(model, table):
    return model.fit(table).predict(table).quantile(0.5)


@pytest.mark.parametrize(
    ("terms", "explicit"),
    [
        ("fc + wind_direction", "fc + s + c"),
        ("fc * Wind_Direction", "fc * (s + c)"),
        ("fc + shrink(*)", "fc + shrink(*)"),
    ],
)
def test_a_formula_equals_the_one_with_explicit_components(data, terms, explicit):
    expected = medians(bpp.EMOS(f"obs ~ {explicit}"), by_hand(data))
    np.testing.assert_allclose(medians(bpp.EMOS(f"obs ~ {terms}"), data), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("terms", "explicit"),
    [
        ("spline(z, by=x)", "spline(z, by=sind(x)) + spline(z, by=cosd(x))"),
        ("(1 + x | station)", "(1 + sind(x) + cosd(x) | station)"),
        ("z * x - x", "z + z:sind(x) + z:cosd(x)"),
        ("z | x", "z | sind(x) + cosd(x)"),
        *((text, text) for text in ("cyclic(x, period=360)", "sin(x * 0.01745) + I(x > 180)")),
        *((text, text) for text in ("increasing(x) + offset(x)", "factor(x) + random(x)")),
    ],
)
def test_the_terms_of_a_direction(terms, explicit):
    assert (
        parse_formula(f"y ~ {terms}", ("x",)).predictors
        == parse_formula(f"y ~ {explicit}").predictors
    )


def test_a_spline_of_a_direction_is_periodic(data):
    expected = medians(bpp.EMOS("obs ~ fc + cyclic(wind_direction, period=360)"), data)
    np.testing.assert_allclose(
        medians(bpp.EMOS("obs ~ fc + spline(wind_direction)"), data), expected
    )


def test_the_type_is_recorded_and_can_be_overridden(data, tmp_path):
    fit = bpp.Adaptive(bpp.EMOS("obs ~ fc + wind_direction")).fit(data)
    assert fit.schema.column_types["wind_direction"] == "direction"
    assert fit.model.base.column_types == {"wind_direction": "direction"}
    fit.save(tmp_path / "model")
    loaded = bpp.load(tmp_path / "model")
    later = data.assign(valid_time=data.valid_time + pd.Timedelta(days=402)).drop(columns="obs")[:2]
    np.testing.assert_array_equal(loaded.predict(later).mean(), fit.predict(later).mean())
    as_number = bpp.EMOS("obs ~ fc + wind_direction", column_types={"wind_direction": "number"})
    renamed = data.rename(columns={"wind_direction": "x"})
    np.testing.assert_allclose(medians(as_number, data), medians(bpp.EMOS("obs ~ fc + x"), renamed))


@pytest.mark.parametrize(
    "model",
    [
        bpp.QuantileForest("obs", trees=5),
        bpp.SlidingWindow("obs ~ fc + wind_direction"),
        pytest.param(bpp.MOSForest("obs ~ fc", trees=3), marks=pytest.mark.slow),
        pytest.param(bpp.Boosting("obs ~ fc", iterations=20, stop="none"), marks=pytest.mark.slow),
        pytest.param(bpp.BoostedQuantiles("obs", "fc"), marks=pytest.mark.slow),
        pytest.param(bpp.Network("obs ~ fc", networks=1), marks=pytest.mark.slow),
    ],
    ids=lambda model: model.kind,
)
@pytest.mark.filterwarnings("ignore::bayespp.BayesppWarning")
def test_every_method_uses_the_direction_on_the_circle(data, model, tmp_path):
    model.fit(data).save(tmp_path / "model")
    fit = bpp.load(tmp_path / "model")

    def forecast(degrees):
        return fit.predict(data[-50:].assign(wind_direction=degrees)).mean()

    np.testing.assert_allclose(forecast(0), forecast(360))
    np.testing.assert_allclose(forecast(-90), forecast(270))
    assert np.mean(forecast(30) - forecast(210)) > 1


def test_forecasts_of_a_circular_response_are_recognized(winds):
    model = bpp.EMOS(
        "obs ~ fc + humidity + noise + ens_mean", members="m*", response_type="circular"
    )
    for angle in 0, 90:
        rotated = winds.assign(**{name: (winds[name] + angle) % 360 for name in winds.columns[:5]})
        types = make_training_set(model, rotated).schema.column_types
        assert {name for name in types if types[name] == "direction"} == {"fc", "m1", "m2", "m3"}


def test_members_are_averaged_on_the_circle(winds):
    model = bpp.EMOS("obs ~ ens_mean", members="m*", response_type="circular")
    table = pd.concat(
        [winds, pd.DataFrame({"m1": [350, 0.1], "m2": [20, 0.1], "m3": [np.nan, 0.1]})]
    )
    result = add_member_statistics(*make_training_set(model, table)[:2])
    members = winds[["m1", "m2", "m3"]]
    np.testing.assert_allclose(
        result.ens_mean[:-2], stats.circmean(members, 360, axis=1), atol=1e-6
    )
    np.testing.assert_allclose(result.ens_sd[:-2], stats.circstd(members, 360, axis=1), atol=1e-6)
    assert result.iloc[-2][["ens_min", "ens_mean", "ens_max"]].tolist() == [350, 5, 20]
    assert result.ens_sd.iloc[-1] == 0


def test_a_direction_is_averaged_on_the_circle_over_rows_of_members(data):
    model = bpp.EMOS("obs ~ ens_mean + wind_direction", members="fc")
    long = pd.concat(
        data.assign(member=offset, wind_direction=(data.wind_direction + offset) % 360)
        for offset in (-40, 40)
    )
    fit = model.fit(long)
    expected = medians(bpp.EMOS("obs ~ fc + wind_direction"), data)
    np.testing.assert_allclose(fit.predict(long).quantile(0.5), expected, atol=1e-6)


def test_conditional_effects_cover_the_circle(data):
    data = data.assign(wind_speed=data.index % 5)
    data.loc[:2, "wind_direction"] = np.nan, 0, 360
    effects = bpp.EMOS("obs ~ fc + wind_direction").fit(data).conditional_effects("wind_direction")
    assert effects.index[[0, -1]].tolist() == [0, 360]
    assert effects.estimate.iloc[0] == pytest.approx(effects.estimate.iloc[-1])


def test_a_direction_is_never_extreme_but_must_lie_on_the_circle(data):
    fit = bpp.EMOS("obs ~ fc + wind_direction").fit(data[data.wind_direction.between(40, 100)])
    fit.predict(data.assign(fc=10.0))  # The tests turn any warning into an error.
    with pytest.raises(bpp.DataError, match="`wind_direction` is a direction, but it is outside"):
        fit.predict(data.assign(wind_direction=999))


@pytest.mark.parametrize("factor", [np.pi / 180, 2])
def test_unsuitable_values_are_an_error_only_in_a_declared_direction(data, factor):
    scaled = data.assign(wind_direction=data.wind_direction * factor)
    with pytest.warns(bpp.DataWarning, match="used as an ordinary number"):
        fit = bpp.EMOS("obs ~ fc + wind_direction").fit(scaled)
    assert fit.schema.column_types["wind_direction"] == "number"
    with pytest.raises(bpp.DataError, match="radians" if factor < 1 else "outside the range"):
        bpp.EMOS("obs ~ wind_direction", column_types={"wind_direction": "direction"}).fit(scaled)


def test_radians_are_reported_after_training_in_degrees(data):
    fit = bpp.EMOS("obs ~ fc + wind_direction").fit(data)
    with pytest.warns(bpp.DataWarning, match="radians"):
        fit.predict(data.assign(wind_direction=np.radians(data.wind_direction)))


@pytest.mark.parametrize("name", ["obs", "fc"])
def test_radians_are_an_error_for_a_circular_response(winds, name):
    model = bpp.BoostedQuantiles("obs", "fc", response_type="circular")
    with pytest.raises(bpp.DataError, match=f"`{name}` seems to be in radians"):
        model.fit(winds.assign(**{name: np.radians(winds[name]) - np.pi}))


def test_a_regressor_that_may_be_a_forecast_in_radians_gives_a_warning(winds):
    with pytest.warns(bpp.DataWarning, match="`fc` seems to be in radians"):
        bpp.EMOS("obs ~ fc", response_type="circular").fit(winds.assign(fc=np.radians(winds.fc)))


def test_a_code_in_a_forecast_of_the_direction_gives_a_warning(winds):
    spoiled = winds.assign(fc=winds.fc.mask(winds.index == 3, 999))
    with pytest.warns(bpp.DataWarning, match="`fc` seems to be a direction, but it runs"):
        bpp.EMOS("obs ~ fc", response_type="circular").fit(spoiled)


def test_a_prior_on_the_slope_keeps_the_column_a_number(data):
    model = bpp.EMOS(
        "obs ~ wind_direction", priors={"wind_direction": "normal(0, 1)"}, method="mcmc"
    )
    assert make_training_set(model, data).schema.column_types["wind_direction"] == "number"


@pytest.mark.parametrize(
    ("terms", "code"),
    [("wind_direction", 0), ("wind_direction", 999), ("wind_direction + random(station)", np.nan)],
)
def test_a_predictor_in_a_calm_has_the_components_zero(data, terms, code):
    is_calm = np.arange(len(data)) % 10 == 0
    table = data.assign(
        wind_direction=data.wind_direction.mask(is_calm, code), wind_speed=3.0 * ~is_calm
    )
    explicit = by_hand(data)
    explicit.loc[is_calm, ["s", "c"]] = 0
    expected = medians(bpp.EMOS("obs ~ fc + " + terms.replace("wind_direction", "s + c")), explicit)
    np.testing.assert_allclose(medians(bpp.EMOS(f"obs ~ fc + {terms}"), table), expected, atol=1e-6)


@pytest.mark.slow
def test_an_observed_direction_in_a_calm_is_missing(winds):
    is_calm = winds.index % 4 == 0
    table = pd.DataFrame({"wind_from_direction": winds.obs.mask(is_calm, 0), "fc": winds.fc})
    table["wind_speed"] = 3.0 * ~is_calm
    model = bpp.EMOS("wind_from_direction ~ fc", family="von_mises")
    fit = model.fit(table)
    assert (fit.rows, fit.left_out) == (300, 100)
    without_calms = model.fit(table[~is_calm])
    np.testing.assert_allclose(fit.predict(table).mean(), without_calms.predict(table).mean())


def test_calms_are_not_scored(winds):
    table = pd.DataFrame({"valid_time": pd.date_range("2022-01-01", periods=len(winds))})
    table = table.assign(wind_dir=winds.obs, wind_spd=winds.index % 4, lead_hours=0)
    model = bpp.Climatology("wind_dir", days=183)
    comparison = bpp.compare({"climate": model}, table, folds=2)
    assert len(comparison.observed) == 300
    fit = model.fit(table)
    observed = bpp.verify.observations(fit.predict(table), table, "wind_dir")
    np.testing.assert_array_equal(np.isnan(observed), table.wind_spd == 0)


def test_compass_points_are_read_as_degrees():
    table = pd.DataFrame(
        {"obs": ["N", "nne ", "SW", "calm", None], "x": ["E", "W", "S", "N", "VRB"]}
    )
    model = bpp.EMOS("obs ~ x", response_type="circular", column_types={"x": "direction"})
    converted = make_training_set(model, table).table
    np.testing.assert_array_equal(converted.obs, [0, 22.5, 225, np.nan, np.nan])
    np.testing.assert_array_equal(converted.x, [90, 270, 180, 0, np.nan])
    with pytest.raises(bpp.DataError, match=r"'NNO' in 5 rows.*16 English compass points"):
        model.fit(table.assign(obs="NNO"))


@pytest.mark.slow
def test_a_forest_gives_the_dependence_on_a_direction(data):
    fit = bpp.MOSForest("obs ~ fc", trees=3).fit(data)
    intercepts = fit.dependence("wind_direction", points=4).intercept
    assert intercepts[0] > intercepts[180] + 2


def test_a_small_predictor_of_a_direction_is_not_taken_for_radians(winds):
    table = winds.assign(eastward=np.sin(np.radians(winds.obs)))
    fit = bpp.EMOS("obs ~ eastward", response_type="circular").fit(table[["obs", "eastward"]][:60])
    assert fit.schema.column_types["eastward"] == "number"
