"""Data that breaks other packages, each with its right result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

RAIN = bpp.simulate.rain(days=200)
CENSORED = {"family": "censored_normal"}
REGRESSIONS = [bpp.EMOS, bpp.MOSTree, bpp.MOSForest, bpp.Boosting, bpp.SlidingWindow]
each_regression = pytest.mark.parametrize("kind", REGRESSIONS)


def forecast_of(model, data):
    return model.fit(data[:-20]).predict(data[-20:])


@each_regression
def test_zero_spread_under_log(kind):
    data = RAIN.assign(ens_sd=RAIN.ens_sd.mask(RAIN.index < 4, 0))
    with pytest.raises(
        bpp.DataError, match=r"`ens_sd` is 0 in 4 rows \(index 0, 1, 2, 3\).*log\(ens_sd \+ 0.001\)"
    ):
        kind("rain ~ ens_mean | log(ens_sd)").fit(data)


@each_regression
@pytest.mark.parametrize("wet", [None, "largest", "middle"])
@pytest.mark.parametrize("family", ["censored_normal", "censored_logistic"])
def test_dry_records(kind, wet, family):
    data = RAIN[:50].assign(rain=0.0)
    if wet:
        data.loc[data.ens_mean[:30].idxmax() if wet == "largest" else 15, "rain"] = 3.0
    forecast = forecast_of(kind("rain ~ ens_mean | log(ens_sd)", family=family), data)
    assert np.isfinite(forecast.log_score(0.0) + forecast.log_score(1.0)).all()
    assert 1e-6 < forecast.exceedance(0.0).mean() < (0.2 if wet else 0.05)
    assert forecast.quantile(0.99).max() < 30


@pytest.mark.parametrize("family", ["censored_student_t", "censored_shifted_gamma"])
def test_dry_records_with_a_shape(family):
    forecast = forecast_of(bpp.EMOS("rain ~ ens_mean", family=family), RAIN[:50].assign(rain=0.0))
    assert (forecast.crps(0.0) < 0.01).all() and (forecast.exceedance(0.0) < 0.1).all()


@each_regression
def test_collinear_and_constant_terms(kind):
    data = RAIN.assign(twice=2 * RAIN.ens_mean + 1, flat=7.0)[
        ["valid_time", "lead_hours", "rain", "ens_mean", "twice", "flat", "cape"]
    ]
    expected = forecast_of(
        kind("rain ~ ens_mean", **CENSORED), data.drop(columns=["twice", "flat"])
    )
    with pytest.warns(bpp.DataWarning, match="`twice`, `flat`: constant, or collinear"):
        found = forecast_of(kind("rain ~ ens_mean + twice + flat", **CENSORED), data)
    assert_allclose(found.mean(), expected.mean(), atol=1e-5)


@each_regression
@pytest.mark.parametrize("by", [None, "station"])
def test_missing_regressor_affects_its_row_alone(kind, by):
    data = bpp.simulate.rain(stations=2, days=120)
    late = data.valid_time > "2020-04-20"
    fit, test = (
        kind("rain ~ ens_mean", by=by, **CENSORED).fit(data[~late]),
        data[late].drop(columns="rain"),
    )
    gone = np.isin(np.arange(len(test)), [0, 3, len(test) - 1])
    with pytest.warns(bpp.DataWarning, match="3 rows: The forecast is missing") as caught:
        forecast = fit.predict(test.assign(ens_mean=test.ens_mean.mask(gone)))
    assert len(caught) == 1
    assert_allclose(forecast.mean(), np.where(gone, np.nan, fit.predict(test).mean()))


@each_regression
def test_negative_rain(kind):
    with pytest.raises(
        bpp.DataError, match=r"`rain` is outside the support.*1 row \(index 5\).*negative"
    ):
        kind("rain ~ ens_mean", **CENSORED).fit(
            RAIN.assign(rain=RAIN.rain.mask(RAIN.index == 5, -0.1))
        )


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
def test_clear_errors(model, message):
    with pytest.raises(bpp.DataError, match=message):
        model.fit(RAIN)


@pytest.mark.parametrize(
    "model", [bpp.EMOS("rain ~ cape"), bpp.MOSTree("rain ~ 1"), bpp.QuantileForest("rain", trees=2)]
)
def test_infinite_values_and_typos_in_predictors(model):
    infinite = RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 9, -np.inf))
    for action in model.fit, model.fit(RAIN).predict:
        with pytest.raises(bpp.DataError, match=r"`cape` is infinite in 1 row \(index 9\)"):
            action(infinite)
    with pytest.raises(
        bpp.DataError, match="`cape` should hold numbers but has text such as '1,5x'"
    ):
        model.fit(RAIN.assign(cape=RAIN.cape.astype(str).mask(RAIN.index == 9, "1,5x")))


def test_unseen_level_of_a_fixed_effect():
    data = RAIN.assign(kind=np.where(RAIN.cape > 0, "a", "b"))
    with pytest.raises(bpp.DataError, match=r"unseen in training \(c\).*random\(kind\)"):
        bpp.EMOS("rain ~ kind").fit(data).predict(data.assign(kind="c"))


def test_too_little_history():
    with pytest.raises(bpp.DataError, match="3 complete rows for 3 coefficients"):
        bpp.EMOS("rain ~ ens_mean").fit(RAIN[:3])
    with pytest.raises(bpp.DataError, match="no rows"):
        bpp.EMOS("rain ~ ens_mean").fit(RAIN[:0])


def test_nullable_and_indexed_tables():
    model = bpp.MOSTree("rain ~ ens_mean", by="station", **CENSORED)
    expected = model.fit(RAIN).predict(RAIN).mean()
    for table in (
        RAIN.convert_dtypes(),
        RAIN.set_index(["station", "valid_time"]),
        RAIN.rename(columns=str.upper),
    ):
        assert_allclose(model.fit(table).predict(table).mean(), expected)


def test_the_year_keeps_its_period():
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


def test_members_are_those_of_training_and_never_the_response():
    data = pd.DataFrame({f"m{j}": RAIN.ens_mean + 0.1 * j for j in range(4)}).assign(
        measured=RAIN.rain
    )
    fit = bpp.EMOS("measured ~ ens_mean", members="m*").fit(data)
    assert "Members: m0, m1, m2, m3\n" in fit.summary()
    assert_array_equal(fit.predict(data.assign(mslp=1013.0)).mean(), fit.predict(data).mean())
    with pytest.warns(bpp.DataWarning, match="m3 are not in the data"):
        fit.predict(data.drop(columns="m3"))
    with pytest.warns(bpp.DataWarning, match="mslp: far from the other"):
        bpp.EMOS("measured ~ ens_mean", members="m*").fit(data.assign(mslp=1013.0))


@pytest.mark.parametrize("model", [bpp.EMOS("rain ~ cape"), bpp.MOSTree("rain ~ 1")])
def test_missing_codes_in_a_dataframe(model):
    with pytest.warns(bpp.DataWarning, match="`cape` is -9999"):
        model.fit(RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 3, -9999)))
    filled, gappy = (
        RAIN.assign(cape=RAIN.cape.mask(RAIN.index == 3, v)) for v in (9.96921e36, None)
    )
    assert model.fit(filled).summary() == model.fit(gappy).summary()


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
def test_lost_leading_zeros(model):
    data = bpp.simulate.rain(stations=2, days=50).replace({"S01": "007", "S02": "008"})
    with pytest.warns(bpp.DataWarning) as caught:
        model.fit(data).predict(data.astype({"station": int}))
    assert any("leading zeros (7 and 007" in str(warning.message) for warning in caught)


def test_roles_are_checked_and_numbered_stations_are_labels():
    with pytest.warns(bpp.DataWarning, match="Did you mean `cape`"):
        bpp.EMOS("rain ~ 1", roles={"model": "capee"}).fit(RAIN)
    data = RAIN.drop(columns="station").assign(site=np.arange(200) % 3)
    fit = bpp.EMOS("rain ~ site", roles={"station": "site"}).fit(data)
    assert list(fit.parameters.index[1:3]) == ["site[1]", "site[2]"]


def test_point_masses_and_bounds_survive_transforms_and_filters():
    dry = bpp.EMOS("log(rain + 0.1) ~ 1", **CENSORED).fit(RAIN).predict(RAIN[:1])
    assert dry.quantile(0.01)[0] == 0
    wind = RAIN.assign(rain=(RAIN.ens_mean + RAIN.noise1).abs().mask(RAIN.index % 40 == 0, 0))
    base = bpp.EMOS("rain ~ ens_mean", family="truncated_normal")
    plain, filtered = (forecast_of(m, wind).log_score(0.0) for m in (base, bpp.Adaptive(base)))
    assert np.abs(filtered - plain).max() < 6
