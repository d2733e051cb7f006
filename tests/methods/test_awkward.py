"""Tests of regressions on difficult data, such as dry records, collinear terms and missing values.

Each case must give either a sensible forecast or a clear message.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

RAIN = bpp.simulate.rain(days=200)
CENSORED = {"family": "censored_normal"}
REGRESSIONS = [bpp.EMOS, bpp.MOSTree, bpp.MOSForest, bpp.Boosting, bpp.SlidingWindow]
each_regression = pytest.mark.parametrize("model_class", REGRESSIONS)


def forecast_last_rows(model, data):
    """Forecast the last 20 rows with a fit to the other rows."""
    return model.fit(data[:-20]).predict(data[-20:])


@each_regression
def test_the_logarithm_of_a_zero_spread_raises_an_error(model_class):
    data = RAIN.assign(ens_sd=RAIN.ens_sd.mask(RAIN.index < 4, 0))
    with pytest.raises(
        bpp.DataError, match=r"`ens_sd` is 0 in 4 rows \(index 0, 1, 2, 3\).*log\(ens_sd \+ 0.001\)"
    ):
        model_class("rain ~ ens_mean | log(ens_sd)").fit(data)


@each_regression
@pytest.mark.parametrize("wet_day", [None, "largest", "middle"])
@pytest.mark.parametrize("family", ["censored_normal", "censored_logistic"])
def test_dry_records_give_finite_forecasts_with_little_rain(model_class, wet_day, family):
    data = RAIN[:50].assign(rain=0.0)
    if wet_day:  # The one wet training day has either the largest forecast or an arbitrary one.
        data.loc[data.ens_mean[:30].idxmax() if wet_day == "largest" else 15, "rain"] = 3.0
    forecast = forecast_last_rows(model_class("rain ~ ens_mean | log(ens_sd)", family=family), data)
    assert np.isfinite(forecast.log_score(0.0) + forecast.log_score(1.0)).all()
    assert 1e-6 < forecast.exceedance(0.0).mean() < (0.2 if wet_day else 0.05)
    assert forecast.quantile(0.99).max() < 30


@pytest.mark.slow
@pytest.mark.parametrize("family", ["censored_student_t", "censored_shifted_gamma"])
def test_dry_records_can_be_fitted_by_families_with_a_shape_parameter(family):
    forecast = forecast_last_rows(
        bpp.EMOS("rain ~ ens_mean", family=family), RAIN[:50].assign(rain=0.0)
    )
    assert (forecast.crps(0.0) < 0.01).all() and (forecast.exceedance(0.0) < 0.1).all()


@each_regression
def test_collinear_and_constant_terms_do_not_change_the_forecast(model_class):
    data = RAIN.assign(twice=2 * RAIN.ens_mean + 1, flat=7.0)
    data = data[["valid_time", "lead_hours", "rain", "ens_mean", "twice", "flat", "cape"]]
    expected = forecast_last_rows(
        model_class("rain ~ ens_mean", **CENSORED), data.drop(columns=["twice", "flat"])
    )
    with pytest.warns(bpp.DataWarning, match="constant or collinear with .*: `twice`, `flat`"):
        forecast = forecast_last_rows(
            model_class("rain ~ ens_mean + twice + flat", **CENSORED), data
        )
    assert_allclose(forecast.mean(), expected.mean(), atol=1e-5)


@each_regression
@pytest.mark.parametrize("by", [None, "station"])
def test_a_missing_regressor_affects_only_its_row(model_class, by):
    data = bpp.simulate.rain(stations=2, days=120)
    is_test = data.valid_time > "2020-04-20"
    fit = model_class("rain ~ ens_mean", by=by, **CENSORED).fit(data[~is_test])
    test = data[is_test].drop(columns="rain")
    is_missing = np.isin(np.arange(len(test)), [0, 3, len(test) - 1])
    with pytest.warns(bpp.DataWarning, match="3 rows: The forecast is missing") as caught:
        forecast = fit.predict(test.assign(ens_mean=test.ens_mean.mask(is_missing)))
    assert len(caught) == 1
    assert_allclose(forecast.mean(), np.where(is_missing, np.nan, fit.predict(test).mean()))


@each_regression
def test_negative_rain_raises_an_error(model_class):
    data = RAIN.assign(rain=RAIN.rain.mask(RAIN.index == 5, -0.1))
    with pytest.raises(
        bpp.DataError, match=r"`rain` is outside the support.*1 row \(index 5\).*negative"
    ):
        model_class("rain ~ ens_mean", **CENSORED).fit(data)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bpp.EMOS("rain ~ 1", family="lognormal"), "outside the support"),
        (bpp.EMOS("log(rain) ~ 1"), r"log\(rain \+ 1\)"),
        (bpp.EMOS("sqrt(cape) ~ 1"), "`cape` is negative"),
        (bpp.EMOS("rain ~ sqrt(cape)"), r"`sqrt\(cape\)` is infinite or undefined"),
        (bpp.EMOS("rain ~ ens_maen"), "Did you mean `ens_mean`"),
        (bpp.EMOS("rain ~ valid_time"), r"cyclic\(valid_time\)"),
        (bpp.EMOS("rain ~ ens_mean | ens_sd", members="cape"), "at least two members"),
        (bpp.QuantileForest("cape", lower=0), "outside its bounds"),
    ],
)
def test_errors_name_the_cause_or_the_remedy(model, message):
    with pytest.raises(bpp.DataError, match=message):
        model.fit(RAIN)


@pytest.mark.parametrize(
    "model", [bpp.EMOS("rain ~ cape"), bpp.MOSTree("rain ~ 1"), bpp.QuantileForest("rain", trees=2)]
)
def test_infinite_values_and_typos_in_predictors_raise_an_error(model):
    infinite = RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 9, -np.inf))
    for action in model.fit, model.fit(RAIN).predict:
        with pytest.raises(bpp.DataError, match=r"`cape` is infinite in 1 row \(index 9\)"):
            action(infinite)
    with pytest.raises(
        bpp.DataError, match="`cape` should hold numbers but has text such as '1,5x'"
    ):
        model.fit(RAIN.assign(cape=RAIN.cape.astype(str).mask(RAIN.index == 9, "1,5x")))


def test_an_unseen_level_of_a_fixed_effect_raises_an_error():
    data = RAIN.assign(kind=np.where(RAIN.cape > 0, "a", "b"))
    with pytest.raises(bpp.DataError, match=r"unseen in training \(c\).*random\(kind\)"):
        bpp.EMOS("rain ~ kind").fit(data).predict(data.assign(kind="c"))


def test_too_few_rows_raise_an_error():
    with pytest.raises(bpp.DataError, match="3 complete rows for 3 coefficients"):
        bpp.EMOS("rain ~ ens_mean").fit(RAIN[:3])
    with pytest.raises(bpp.DataError, match="no rows"):
        bpp.EMOS("rain ~ ens_mean").fit(RAIN[:0])


def test_nullable_dtypes_indexes_and_upper_case_names_give_the_same_forecast():
    model = bpp.MOSTree("rain ~ ens_mean", by="station", **CENSORED)
    expected = model.fit(RAIN).predict(RAIN).mean()
    for table in (
        RAIN.convert_dtypes(),
        RAIN.set_index(["station", "valid_time"]),
        RAIN.rename(columns=str.upper),
    ):
        assert_allclose(model.fit(table).predict(table).mean(), expected)


def test_a_seasonal_cycle_has_the_period_of_a_year_despite_missing_months():
    data = bpp.simulate.temperature(days=1461)
    fit = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time)").fit(
        data[data.valid_time.dt.month.between(3, 10)]
    )
    days = [
        "2023-01-15",
        "2027-01-15",
        "2024-12-31 23:59",
        "2025-01-01",
        "2024-02-28",
        "2024-02-29",
        "2024-03-01",
    ]
    table = pd.DataFrame({"valid_time": days, "ens_mean": 0.0})
    mean = fit.predict(table).mean()
    assert mean[0] == pytest.approx(mean[1], rel=1e-12)
    assert mean[2] == pytest.approx(mean[3], abs=1e-4)
    assert mean[5] == pytest.approx((mean[4] + mean[6]) / 2, abs=1e-3)
    assert_allclose(fit.predict(table[:1]).mean(), mean[:1], rtol=1e-12)


def test_members_are_fixed_in_training_and_exclude_the_response():
    data = pd.DataFrame({f"m{j}": RAIN.ens_mean + 0.1 * j for j in range(4)}).assign(
        measured=RAIN.rain
    )
    fit = bpp.EMOS("measured ~ ens_mean", members="m*").fit(data)
    assert "Members: m0, m1, m2, m3\n" in fit.summary()
    assert_array_equal(fit.predict(data.assign(mslp=1013.0)).mean(), fit.predict(data).mean())
    with pytest.warns(bpp.DataWarning, match=r"are not in the data \(m3\)"):
        fit.predict(data.drop(columns="m3"))
    with pytest.warns(bpp.DataWarning, match="of mslp are far from the other"):
        bpp.EMOS("measured ~ ens_mean", members="m*").fit(data.assign(mslp=1013.0))


@pytest.mark.parametrize("model", [bpp.EMOS("rain ~ cape"), bpp.MOSTree("rain ~ 1")])
def test_missing_value_codes_in_a_dataframe_are_noticed(model):
    with pytest.warns(bpp.DataWarning, match="`cape` is -9999"):
        model.fit(RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 3, -9999)))
    # NetCDF's default fill value is always read as missing.
    with_fill_value = RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 3, 9.96921e36))
    with_missing = RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 3, None))
    assert model.fit(with_fill_value).summary() == model.fit(with_missing).summary()


@pytest.mark.parametrize(
    "model",
    [
        bpp.EMOS("rain ~ random(station)"),
        bpp.MOSTree("rain ~ 1", predictors="station"),
        bpp.Adaptive(bpp.EMOS("rain ~ 1")),
        bpp.SlidingWindow("rain ~ 1", by="station"),
    ],
    ids=lambda model: model.kind,
)
def test_lost_leading_zeros_in_station_identifiers_give_a_warning(model):
    data = bpp.simulate.rain(stations=2, days=50).replace({"S01": "007", "S02": "008"})
    with pytest.warns(bpp.DataWarning) as caught:
        model.fit(data).predict(data.astype({"station": int}))
    assert any("leading zeros (7 and 007" in str(warning.message) for warning in caught)


def test_roles_are_validated_and_numbered_stations_are_categorical():
    with pytest.warns(bpp.DataWarning, match="Did you mean `cape`"):
        bpp.EMOS("rain ~ 1", roles={"model": "capee"}).fit(RAIN)
    data = RAIN.drop(columns="station").assign(site=np.arange(200) % 3)
    fit = bpp.EMOS("rain ~ site", roles={"station": "site"}).fit(data)
    assert list(fit.parameters.index[1:3]) == ["site[1]", "site[2]"]


def test_point_masses_and_bounds_survive_a_transform_and_adaptive():
    dry = bpp.EMOS("log(rain + 0.1) ~ 1", **CENSORED).fit(RAIN).predict(RAIN[:1])
    assert dry.quantile(0.01)[0] == 0
    wind = RAIN.assign(rain=(RAIN.ens_mean + RAIN.noise1).abs().mask(RAIN.index % 40 == 0, 0))
    base = bpp.EMOS("rain ~ ens_mean", family="truncated_normal")
    base_score = forecast_last_rows(base, wind).log_score(0.0)
    adaptive_score = forecast_last_rows(bpp.Adaptive(base), wind).log_score(0.0)
    assert np.abs(adaptive_score - base_score).max() < 6
