import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

FORMULA = "obs ~ ens_mean | ens_sd"
DATA = bpp.simulate.temperature(days=900, lead_hours=72)
WINDOWS = [
    bpp.SlidingWindow(FORMULA, scheme=scheme) for scheme in ("classic", "regularized", "plus")
]
MODELS = [
    *WINDOWS,
    bpp.Adaptive(bpp.EMOS(FORMULA)),
    bpp.Adaptive(WINDOWS[0]),
    bpp.Combination(WINDOWS[::2]),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda m: getattr(m, "scheme", m.kind))


def changed_after(data, moment):
    noise = np.random.default_rng(0).normal(20, 5, len(data))
    return data.assign(obs=data.obs.where(data.valid_time <= moment, data.obs + noise))


@each_model
def test_no_look_ahead(model):
    fit, test = model.fit(DATA[:700]), DATA[703:]
    issued = test.init_time.iloc[50]
    before = fit.predict(test).quantile([0.1, 0.9])
    after = fit.predict(changed_after(test, issued)).quantile([0.1, 0.9])
    assert_array_equal(after[:51], before[:51])
    assert (after[51] != before[51]).all()  # an observation at the very issue time is used


@pytest.mark.parametrize("model", WINDOWS, ids=lambda model: model.scheme)
def test_no_look_ahead_into_the_training_table(model):
    row = DATA[500:501]
    hindcasts = [
        model.fit(table).predict(row).mean()
        for table in (DATA, changed_after(DATA, row.init_time.iloc[0]))
    ]
    assert_array_equal(*hindcasts)


def test_adaptive_warns_of_an_in_sample_base():
    with pytest.warns(
        bpp.DataWarning, match="2 rows: These forecasts were issued before the last observation"
    ):
        MODELS[3].fit(DATA[:700]).predict(DATA[700:])


@each_model
@pytest.mark.filterwarnings("ignore::bayespp.GroupWarning")  # the third station starts with one row
@pytest.mark.parametrize("by", [None, "station"])
def test_update_equals_starting_afresh(model, by, tmp_path):
    model = bpp.from_spec(model.to_spec() | ({"by": by} if by else {}))
    data = bpp.simulate.temperature(stations=3, days=120)
    day = data.groupby("station").cumcount()
    data, day = data[kept := (data.station != "S03") | (day >= 79)], day[kept]
    first = data[day < 80].assign(obs=data.obs.where(day < 78))
    model.fit(first).save(tmp_path / "m.bpp")
    late = data[day.between(78, 79)][["station", "valid_time", "obs"]]
    updated = bpp.load(tmp_path / "m.bpp").update(late)
    updated = updated.update(data[day.between(80, 109)]).update(data[day == 109].assign(obs=np.nan))
    afresh, test = model.fit(data[day < 110]), data[day >= 110]
    assert updated.rows == afresh.rows
    assert_allclose(
        updated.predict(test).quantile([0.1, 0.9]),
        afresh.predict(test).quantile([0.1, 0.9]),
        rtol=1e-7,
    )


def test_static_models_do_not_update():
    with pytest.raises(bpp.SpecError, match="does not learn over time"):
        bpp.EMOS(FORMULA).fit(DATA).update(DATA)


@pytest.mark.parametrize(("scheme", "days"), [("classic", 40), ("plus", 40), ("plus", 200)])
def test_windows_count_days(scheme, days):
    data = DATA[np.random.default_rng(0).random(len(DATA)) < 0.7]
    fit, day = (
        bpp.SlidingWindow("obs ~ ens_mean", scheme=scheme, days=days, years=2).fit(data),
        pd.Timedelta(days=1),
    )
    test = data[(data.valid_time > "2021-12-20")][::9]
    for row, size, found in zip(
        test.itertuples(), fit.training_rows(test), fit.coefficients(test).to_numpy(), strict=True
    ):
        chosen = data.valid_time > row.init_time - days * day
        for back in (365, 730) if scheme == "plus" else ():
            chosen |= ((data.valid_time - row.valid_time + back * day).abs() <= days * day) & (
                row.valid_time - data.valid_time <= 730 * day
            )
        window = data[chosen & (data.valid_time <= row.init_time)]
        assert size == len(window)
        assert_allclose(found[1::-1], np.polyfit(window.ens_mean, window.obs, 1), atol=1e-5)


@pytest.mark.parametrize("model", WINDOWS[:2], ids=lambda model: model.scheme)
def test_short_or_stale_history_gives_no_forecast(model):
    with pytest.warns(bpp.DataWarning, match="12 rows: .* too little history"):
        assert_array_equal(model.fit(DATA[:1]).predict(DATA[:60]).missing, np.arange(60) < 12)
    with pytest.warns(bpp.DataWarning, match="too little history"):
        assert model.fit(DATA[:100]).predict(DATA[200:201]).missing.all()


def test_a_level_absent_from_the_window_gives_no_forecast():
    data = DATA[:100].assign(kind=np.where(np.arange(100) < 90, "old", "new"))
    with pytest.warns(bpp.DataWarning, match="too little history"):
        forecast = bpp.SlidingWindow("obs ~ ens_mean + kind").fit(data[:80]).predict(data[80:])
    assert_array_equal(np.flatnonzero(forecast.missing), [10, 11, 12])


def test_regularized_paths_are_steadier_and_no_worse():
    classic, regularized = (model.fit(DATA[:300]) for model in WINDOWS[:2])
    steps = [fit.coefficients(DATA[300:]).diff().std() for fit in (classic, regularized)]
    assert (steps[1][1:] < 0.2 * steps[0][1:]).all()
    scores = [fit.predict(DATA[300:]).crps(DATA.obs[300:]).mean() for fit in (classic, regularized)]
    assert scores[1] < scores[0]


def test_inconsistent_times_are_refused():
    with pytest.raises(bpp.DataError, match="is not `init_time` \\+ `lead_hours`"):
        WINDOWS[0].fit(DATA.assign(lead_hours=3))
    with pytest.raises(bpp.DataError, match="needs two of"):
        WINDOWS[0].fit(DATA.drop(columns=["init_time", "lead_hours"]))


@pytest.mark.parametrize(
    "base",
    [
        bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd"),
        bpp.EMOS(FORMULA, family="student_t"),
        bpp.MOSForest("obs ~ ens_mean", trees=40),
    ],
    ids=["smooth", "t", "forest"],
)
def test_adaptive_follows_a_change_of_bias_and_spread(base):
    data = bpp.simulate.temperature(days=1600)
    test = data[800:].assign(obs=data.obs + 4 + np.random.default_rng(7).normal(0, 2.5, len(data)))
    forecast, y = bpp.Adaptive(base).fit(data[:800]).predict(test)[150:], test.obs[150:]
    assert abs((forecast.mean() - y).mean()) < 0.2
    assert bpp.verify.coverage(forecast, y, 0.8).mean() == pytest.approx(0.8, abs=0.05)


def test_adaptive_costs_little_when_nothing_changes():
    data, base = (
        bpp.simulate.temperature(days=2400),
        bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd"),
    )
    plain, filtered = (
        m.fit(data[:1200]).predict(data[1200:]).crps(data.obs[1200:]).mean()
        for m in (base, bpp.Adaptive(base))
    )
    assert filtered < 1.02 * plain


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
    test = data[800:].assign(ens_mean=data.ens_mean + 1.5)
    plain, forecast = (model.fit(data[:800]).predict(test) for model in (base, bpp.Adaptive(base)))
    assert forecast.quantile(0.001).min() == 0
    assert forecast.cdf(0.0)[100:].mean() == pytest.approx((test.rain == 0).mean(), abs=0.06)
    assert forecast.crps(test.rain).mean() < 0.9 * plain.crps(test.rain).mean()
