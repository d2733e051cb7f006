"""Test the models that keep learning from recent observations: `SlidingWindow` and `Adaptive`.

A forecast is issued at its `init_time`, and may use only the observations up to then. Using a later
one is called look-ahead. The *base* of an `Adaptive` model is the model whose errors it corrects.
The CRPS is the continuous ranked probability score, for which lower values are better.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

FORMULA = "obs ~ ens_mean | ens_sd"
SEASONAL_EMOS = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd")
# There is one row per day, so each forecast is issued three rows before it is valid.
DATA = bpp.simulate.temperature(days=900, lead_hours=72)

CLASSIC = bpp.SlidingWindow(FORMULA, scheme="classic")
REGULARIZED = bpp.SlidingWindow(FORMULA, scheme="regularized")
PLUS = bpp.SlidingWindow(FORMULA, scheme="plus")
ADAPTIVE_EMOS = bpp.Adaptive(bpp.EMOS(FORMULA))
WINDOW_MODELS = [CLASSIC, REGULARIZED, PLUS]
MODELS = [*WINDOW_MODELS, ADAPTIVE_EMOS, bpp.Adaptive(CLASSIC), bpp.Combination([CLASSIC, PLUS])]


def model_id(model):
    """Return the name of a model in the identifier of a parametrized test."""
    return getattr(model, "scheme", model.kind)


def corrupt_observations_after(data, time):
    """Return a copy of the table with large errors in all observations after the given time."""
    noise = np.random.default_rng(0).normal(20, 5, len(data))
    return data.assign(obs=data.obs.where(data.valid_time <= time, data.obs + noise))


def mean_crps(model, train, test):
    """Fit a model to one table, and return its mean CRPS on another."""
    return model.fit(train).predict(test).crps(test.obs).mean()


@pytest.mark.parametrize("model", MODELS, ids=model_id)
def test_no_look_ahead_in_the_table_to_predict(model):
    fit = model.fit(DATA[:700])
    test = DATA[703:]
    corrupted = corrupt_observations_after(test, test.init_time.iloc[50])
    expected = fit.predict(test).quantile([0.1, 0.9])
    actual = fit.predict(corrupted).quantile([0.1, 0.9])
    assert_array_equal(actual[:51], expected[:51])
    # The first corrupted observation is valid exactly at the next row's issue time, so it is used.
    assert (actual[51] != expected[51]).all()


@pytest.mark.parametrize("model", WINDOW_MODELS, ids=model_id)
def test_no_look_ahead_in_the_training_table(model):
    row = DATA[500:501]
    corrupted = corrupt_observations_after(DATA, row.init_time.iloc[0])
    assert_array_equal(
        model.fit(DATA).predict(row).mean(), model.fit(corrupted).predict(row).mean()
    )


def test_adaptive_warns_if_its_base_was_trained_past_the_issue_time():
    message = "2 rows: These forecasts were issued before the last observation"
    with pytest.warns(bpp.DataWarning, match=message):
        ADAPTIVE_EMOS.fit(DATA[:700]).predict(DATA[700:])


# The third station has only one row in the first fit, so its group may fail there.
@pytest.mark.filterwarnings("ignore::bayespp.GroupWarning")
@pytest.mark.parametrize("by", [None, "station"])
@pytest.mark.parametrize("model", MODELS, ids=model_id)
def test_updates_equal_a_fit_to_all_rows(model, by, tmp_path):
    """Update a saved fit with late observations, new rows, and repeated rows that lack `obs`."""
    model = bpp.from_spec(model.to_spec() | ({"by": by} if by else {}))
    data = bpp.simulate.temperature(stations=3, days=120)
    day = data.groupby("station").cumcount()
    is_kept = (data.station != "S03") | (day >= 79)
    data, day = data[is_kept], day[is_kept]

    initial_rows = data[day < 80].assign(obs=data.obs.where(day < 78))
    model.fit(initial_rows).save(tmp_path / "model.bpp")
    late_observations = data[day.between(78, 79)][["station", "valid_time", "obs"]]
    updated = bpp.load(tmp_path / "model.bpp").update(late_observations)
    updated = updated.update(data[day.between(80, 109)])
    updated = updated.update(data[day == 109].assign(obs=np.nan))

    refitted = model.fit(data[day < 110])
    test = data[day >= 110]
    assert updated.rows == refitted.rows
    assert_allclose(
        updated.predict(test).quantile([0.1, 0.9]),
        refitted.predict(test).quantile([0.1, 0.9]),
        rtol=1e-7,
    )


def test_static_models_do_not_update():
    with pytest.raises(bpp.SpecError, match="does not learn over time"):
        bpp.EMOS(FORMULA).fit(DATA).update(DATA)


@pytest.mark.parametrize(("scheme", "days"), [("classic", 40), ("plus", 40), ("plus", 200)])
def test_windows_count_days_and_not_rows(scheme, days):
    """Compare each window's size and coefficients with a direct selection, in data with gaps."""
    data = DATA[np.random.default_rng(0).random(len(DATA)) < 0.7]
    fit = bpp.SlidingWindow("obs ~ ens_mean", scheme=scheme, days=days, years=2).fit(data)
    test = data[data.valid_time > "2021-12-20"][::9]
    sizes = fit.training_rows(test)
    all_coefficients = fit.coefficients(test)[["ens_mean", "intercept"]].to_numpy()
    day = pd.Timedelta(days=1)
    for row, size, coefficients in zip(test.itertuples(), sizes, all_coefficients, strict=True):
        in_window = data.valid_time > row.init_time - days * day
        if scheme == "plus":
            age = row.valid_time - data.valid_time
            for days_back in 365, 730:
                is_near_anniversary = (age - days_back * day).abs() <= days * day
                in_window |= is_near_anniversary & (age <= 730 * day)
        window = data[in_window & (data.valid_time <= row.init_time)]
        assert size == len(window)
        assert_allclose(coefficients, np.polyfit(window.ens_mean, window.obs, 1), atol=1e-5)


@pytest.mark.parametrize("model", [CLASSIC, REGULARIZED], ids=model_id)
def test_short_or_stale_history_gives_no_forecast(model):
    with pytest.warns(bpp.DataWarning, match="12 rows: .* too little history"):
        assert_array_equal(model.fit(DATA[:1]).predict(DATA[:60]).missing, np.arange(60) < 12)
    with pytest.warns(bpp.DataWarning, match="too little history"):
        assert model.fit(DATA[:100]).predict(DATA[200:201]).missing.all()


def test_a_factor_level_absent_from_the_window_gives_no_forecast():
    data = DATA[:100].assign(version=np.where(np.arange(100) < 90, "old", "new"))
    with pytest.warns(bpp.DataWarning, match="too little history"):
        forecast = bpp.SlidingWindow("obs ~ ens_mean + version").fit(data[:80]).predict(data[80:])
    # The first three rows of the new level are issued before any such row has been observed.
    assert_array_equal(np.flatnonzero(forecast.missing), [10, 11, 12])


def test_regularized_coefficients_are_steadier_and_score_better():
    train, test = DATA[:300], DATA[300:]
    classic_step_sd = CLASSIC.fit(train).coefficients(test).diff().std()
    regularized_step_sd = REGULARIZED.fit(train).coefficients(test).diff().std()
    # The first coefficient is the location's intercept, which the scheme does not slow down.
    assert (regularized_step_sd[1:] < 0.2 * classic_step_sd[1:]).all()
    assert mean_crps(REGULARIZED, train, test) < mean_crps(CLASSIC, train, test)


def test_inconsistent_times_are_rejected():
    with pytest.raises(bpp.DataError, match="is not `init_time` \\+ `lead_hours`"):
        CLASSIC.fit(DATA.assign(lead_hours=3))
    with pytest.raises(bpp.DataError, match="needs two of"):
        CLASSIC.fit(DATA.drop(columns=["init_time", "lead_hours"]))


@pytest.mark.parametrize(
    "base",
    [
        SEASONAL_EMOS,
        bpp.EMOS(FORMULA, family="student_t"),
        bpp.MOSForest("obs ~ ens_mean", trees=40),
    ],
    ids=["smooth", "t", "forest"],
)
def test_adaptive_follows_a_change_of_bias_and_spread(base):
    data = bpp.simulate.temperature(days=1600)
    noise = np.random.default_rng(7).normal(0, 2.5, len(data))
    test = data[800:].assign(obs=data.obs + 4 + noise)
    # The filter is given 150 days to adapt before it is evaluated.
    forecast = bpp.Adaptive(base).fit(data[:800]).predict(test)[150:]
    y = test.obs[150:]
    assert abs((forecast.mean() - y).mean()) < 0.2
    assert bpp.verify.coverage(forecast, y, 0.8).mean() == pytest.approx(0.8, abs=0.05)


def test_adaptive_loses_little_skill_when_nothing_changes():
    data = bpp.simulate.temperature(days=2400)
    train, test = data[:1200], data[1200:]
    base_crps = mean_crps(SEASONAL_EMOS, train, test)
    assert mean_crps(bpp.Adaptive(SEASONAL_EMOS), train, test) < 1.02 * base_crps


@pytest.mark.parametrize(
    "base",
    [
        bpp.EMOS("rain ~ ens_mean", family="censored_normal"),
        bpp.QuantileForest("rain", trees=50, predictors="ens_mean", min_leaf=30),
    ],
    ids=["emos", "forest"],
)
def test_adaptive_keeps_rain_in_its_bounds(base):
    data = bpp.simulate.rain(days=1500)
    train = data[:800]
    test = data[800:].assign(ens_mean=data.ens_mean + 1.5)
    base_forecast = base.fit(train).predict(test)
    forecast = bpp.Adaptive(base).fit(train).predict(test)
    assert forecast.quantile(0.001).min() == 0
    assert forecast.cdf(0.0)[100:].mean() == pytest.approx((test.rain == 0).mean(), abs=0.06)
    assert forecast.crps(test.rain).mean() < 0.9 * base_forecast.crps(test.rain).mean()


def test_half_the_strength_gives_half_the_shift():
    data = bpp.simulate.temperature(days=120)
    changed = data[90:].assign(ens_mean=data.ens_mean[90:] + 3)
    base = bpp.EMOS("obs ~ ens_mean")
    models = base, bpp.Adaptive(base, strength=0.5), bpp.Adaptive(base)
    none, half, full = (model.fit(data[:90]).predict(changed).quantile(0.5) for model in models)
    assert np.abs(full - none).max() > 1
    np.testing.assert_allclose(half, (none + full) / 2, atol=1e-8)
