import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp import verify

FULL = bpp.simulate.multi_model(days=18)
DATA = FULL[FULL.model.isin(["local", "regional_a", "regional_b"])].drop(columns="member")
ISSUED = pd.Timestamp("2020-01-16", tz="UTC")
TIMES = pd.date_range("2020-01-14", "2020-01-17", tz="UTC")
PLAIN = {"predictors": [], "weights": "equal", "correct_spread": False, "forest_per_model": False}


def blend(data, times=ISSUED, **fields):
    return bpp.Blend(trees=50, **fields).fit(data).predict(data, issue_times=times)


def crps(forecast):
    return forecast.crps(verify.observations(forecast, FULL, "obs")).mean()


def test_no_look_ahead_in_observations_or_runs():
    later = DATA.assign(obs=DATA.obs.where(DATA.valid_time <= ISSUED, 99.0))
    expected = blend(DATA).quantile([0.1, 0.9])
    assert_array_equal(blend(later).quantile([0.1, 0.9]), expected)
    assert_array_equal(blend(DATA[DATA.init_time <= ISSUED]).quantile([0.1, 0.9]), expected)


def test_only_the_last_days_are_used():
    old = DATA.valid_time <= ISSUED - pd.Timedelta(days=5)
    assert_array_equal(
        blend(DATA.assign(obs=DATA.obs.mask(old, 99.0)), days=5).mean(), blend(DATA, days=5).mean()
    )


def test_latest_available_runs_and_default_issue_time():
    stamped = DATA.assign(forecast=(ISSUED - DATA.init_time) / pd.Timedelta(hours=1))
    forecast = blend(stamped, raw=True, delay_hours={"local": 3, "regional_a": 13})
    lead = (forecast.keys.valid_time - ISSUED) / pd.Timedelta(hours=1)
    assert list(lead) == [*range(1, 49), *range(51, 97, 3)]
    assert_allclose(forecast.mean()[[0, 2, 30, 47, 48]], [15, 10, 24, 12, 0])  # ages 6, 24 and 0
    assert set(blend(DATA, None).keys.init_time) == {DATA.init_time.max()}


def test_known_errors_are_learned_and_their_quantiles_averaged():
    rng, data = np.random.default_rng(0), DATA[DATA.model != "regional_b"]
    is_local = data.model == "local"
    data = data.assign(
        obs=0.0, forecast=rng.normal(np.where(is_local, 5, -2), np.where(is_local, 1, 3))
    )
    forecast = blend(data, min_leaf=100, sample_size=1024, **PLAIN)
    widths = np.ptp(forecast.quantile([0.1, 0.9]), axis=1) / (2 * stats.norm.ppf(0.9))
    assert_allclose([widths[:36].mean(), widths[36:].mean()], [2, 3], rtol=0.1)
    latest = data[data.init_time == ISSUED]
    corrected = (latest.forecast - np.where(latest.model == "local", 5, -2)).groupby(
        latest.valid_time
    )
    assert np.abs(forecast.quantile(0.5) - corrected.mean()).mean() < 0.3


def test_members_are_exchangeable_and_ranked():
    data = FULL[FULL.model == "local_ensemble"]
    relabelled = data.assign(member=(data.member + data.lead_hours) % 12)
    assert_allclose(
        blend(relabelled, **PLAIN).quantile([0.1, 0.9]), blend(data, **PLAIN).quantile([0.1, 0.9])
    )
    spread = data.assign(forecast=data.forecast + 10 * data.member)
    assert np.ptp(blend(spread, **PLAIN).quantile([0.1, 0.9]), axis=1).mean() < 5


def test_broken_and_new_models_do_no_harm():
    rng, copy = np.random.default_rng(0), DATA[DATA.model == "regional_a"]
    broken = pd.concat([DATA, copy.assign(model="broken", forecast=rng.normal(0, 10, len(copy)))])
    new = pd.concat([DATA, copy[copy.init_time == ISSUED].assign(model="new", forecast=50.0)])
    with pytest.warns(bpp.DataWarning, match="broken does not follow"):
        assert crps(blend(broken, TIMES)) < 1.05 * crps(blend(DATA, TIMES))
    with (
        pytest.warns(bpp.DataWarning, match="`forecast` is implausibly far from its observation"),
        pytest.warns(bpp.DataWarning, match="`forecast` of the model new does not follow `obs`"),
        pytest.warns(bpp.DataWarning, match="The model `new` has no verified forecast") as said,
    ):
        assert crps(blend(new)) < 1.05 * crps(blend(DATA))
    assert len(said) == 3
    with pytest.warns(bpp.DataWarning, match="broken does not follow"):
        assert crps(blend(broken, TIMES, **PLAIN)) > 1.3 * crps(blend(DATA, TIMES, **PLAIN))


def test_probabilistic_forecasts_join():
    rows, rng = DATA[DATA.model == "local"], np.random.default_rng(0)
    centre = rows.obs + rng.normal(0, 0.1, len(rows))
    given = [
        rows.assign(model="sharp", member=p, forecast=centre + 0.1 * stats.norm.ppf(p))
        for p in (0.05, 0.25, 0.5, 0.75, 0.95)
    ]
    forecast = blend(pd.concat([DATA, *given]), probabilistic="sharp")[:36]
    assert crps(forecast) < 0.1


def test_bounds():
    rain = DATA.assign(obs=(DATA.obs - 2).clip(lower=0), forecast=(DATA.forecast - 2).clip(lower=0))
    assert blend(rain).sample(200).min() == 0
    capped = blend(DATA.assign(obs=DATA.obs.clip(upper=4)), upper=4)
    assert capped.sample(200).max() == 4 and (capped.exceedance(4.0) == 0).all()


def showers(days, wet_share, seed=0):
    """Two models of daily rain, which drizzle or are just below 0; and the true P(dry)."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=days)
    threshold = stats.norm.ppf(1 - wet_share)
    latent = 0.8 * signal + 0.6 * rng.normal(size=days)
    table = pd.DataFrame({"valid_time": pd.date_range("2020", periods=days, tz="UTC")})
    table = table.assign(lead_hours=24, obs=10 * np.maximum(latent - threshold, 0))
    table["dry"] = stats.norm.cdf((threshold - 0.8 * signal) / 0.6)
    raws = {name: np.exp(signal + rng.normal(0, 0.2, days)) - 0.1 for name in "ab"}
    return pd.concat(table.assign(model=name, forecast=raw) for name, raw in raws.items())


def test_rain_keeps_its_chance_of_a_dry_day_and_beats_climatology():
    data = showers(400, wet_share=0.2)
    late = data[data.model == "a"][-40:]
    forecast = blend(data.drop(columns="dry"), late.valid_time - pd.Timedelta(days=1))
    dry = forecast.cdf(0.0)
    assert (forecast.cdf(-1e-9) == 0).all()
    assert abs(dry.mean() - late.dry.mean()) < 0.07  # the window's own share is only good to 0.03
    assert np.corrcoef(dry, late.dry)[0, 1] > 0.8
    usual = bpp.Climatology("obs").fit(data).predict(late).crps(late.obs).mean()
    assert forecast.crps(late.obs.to_numpy()).mean() < 0.9 * usual


def test_a_dry_record_neither_rules_out_rain_nor_expects_it():
    data = showers(300, wet_share=0.2).drop(columns="dry").assign(obs=0.0)
    data.loc[data.valid_time == data.valid_time.max(), "forecast"] = 40.0
    forecast = blend(data, "2020-10-25")
    assert 0.0005 < forecast.exceedance(10.0)[0] < 0.05 and forecast.cdf(0.0)[0] > 0.95


def test_rain_follows_a_good_model_beyond_the_record_and_keeps_its_bound():
    data = showers(200, wet_share=0.97).drop(columns="dry")
    data["forecast"] = data.obs * np.random.default_rng(0).lognormal(0, 0.05, len(data))
    assert blend(data, "2020-07-17").quantile(1e-4).min() >= 0
    data[["obs", "forecast"]] = (data[["obs", "forecast"]] - 20).clip(lower=0)
    data.loc[data.valid_time == data.valid_time.max(), "forecast"] = 4 * data.obs.max()
    assert blend(data, "2020-07-17").quantile(0.5)[0] > 2 * data.obs.max()


def test_rounded_temperatures_that_have_just_reached_zero_may_still_freeze():
    least = DATA.obs[DATA.valid_time <= ISSUED].round().min()
    mild = DATA.assign(obs=DATA.obs.round() - least, forecast=(DATA.forecast - least).clip(lower=0))
    assert blend(mild).cdf(-0.1).max() > 0


def test_rain_looks_back_for_events_but_never_ahead():
    data = showers(200, wet_share=0.2).drop(columns="dry")
    data.loc[data.valid_time.between("2020-05-01", "2020-06-01"), "obs"] = 0.0
    data.loc[data.valid_time == "2020-06-02", "forecast"] = 8.0
    forecast = blend(data, "2020-06-01")
    assert forecast.exceedance(0.0)[0] > 0.2
    changed = data.assign(obs=data.obs.mask(data.valid_time > "2020-06-01", 99.0))
    assert_array_equal(blend(changed, "2020-06-01").mean(), forecast.mean())


def test_too_little_history_and_conflicts():
    with pytest.warns(bpp.DataWarning, match="too little history"):
        assert blend(DATA, "2020-01-01").missing.all()
    with pytest.raises(bpp.DataError, match="`obs` has conflicting values"):
        blend(DATA.assign(obs=DATA.obs + (DATA.model == "local")))
    with pytest.warns(bpp.DataWarning, match="Did you mean `local`"):
        bpp.Blend(delay_hours={"Local": 6}).fit(DATA)
    with pytest.raises(bpp.DataError, match="conflicting"):
        blend(pd.concat([DATA, DATA[:1].assign(forecast=0.0)]))


def test_a_window_may_be_mostly_a_gap():
    hours = pd.to_timedelta([*range(8), *range(200, 207), 210], unit="h")
    data = pd.DataFrame({"valid_time": ISSUED + hours, "lead_hours": 1, "forecast": 1.0})
    data = pd.concat([data.assign(model=name, obs=3.0) for name in "ab"], ignore_index=True)
    with pytest.warns(bpp.DataWarning, match="plain averaging"):
        assert_allclose(blend(data, None).mean(), [3])


def test_the_case_of_the_forecasts_name_changes_no_rain():
    data = DATA[DATA.init_time < "2020-01-04"]
    data = data.assign(obs=data.obs.clip(2) - 2, forecast=data.forecast.clip(2) - 2)
    fits = (bpp.Blend("obs", name, trees=5, mtry=1).fit(data) for name in ("forecast", "Forecast"))
    assert_array_equal(*(fit.predict(data).mean() for fit in fits))


def test_no_forecasts_have_no_coverage():
    fit = bpp.Blend().fit(DATA[:50].assign(forecast=np.nan))
    with pytest.raises(bpp.DataError, match="too little history"):
        fit.out_of_bag_coverage()


def test_update_equals_starting_afresh():
    model, early = bpp.Blend(trees=20), DATA.init_time < "2020-01-12"
    updated = model.fit(
        DATA[early].assign(obs=DATA.obs.where(DATA.valid_time < "2020-01-12"))
    ).update(DATA[DATA.init_time >= "2020-01-07"])
    assert_allclose(
        *(fit.predict(DATA[-1:], issue_times=ISSUED).mean() for fit in (updated, model.fit(DATA)))
    )


def test_out_of_bag_coverage():
    table = (
        bpp.Blend(trees=100, min_leaf=1, sample_size=128, mtry=1, **PLAIN)
        .fit(DATA)
        .out_of_bag_coverage()
    )
    assert table.index.max() == 96
    assert_allclose(table.mean(), table.columns, atol=0.04)


def test_scenarios_keep_the_margins_and_beat_independent_draws():
    forecast = blend(DATA)[:36]
    y, independent = verify.observations(forecast, FULL, "obs"), forecast.sample(12)
    run = FULL[(FULL.model == "local_ensemble") & (FULL.init_time == ISSUED)]
    members = run.pivot(index="valid_time", columns="member", values="forecast").to_numpy()
    coupled, shuffled = (
        bpp.copula_coupling(forecast, members),
        bpp.schaake_shuffle(forecast, DATA, "obs", n=12),
    )
    assert_array_equal(coupled.argsort(axis=1), members.argsort(axis=1))
    for scenarios in coupled, shuffled:
        assert_allclose(np.sort(scenarios, axis=1), forecast.quantile((np.arange(12) + 0.5) / 12))
        assert verify.variogram_score(scenarios, y, max_lag=3) < verify.variogram_score(
            independent, y, max_lag=3
        )
    future = DATA.assign(obs=DATA.obs.where(DATA.valid_time <= ISSUED, 0.0))
    assert_array_equal(bpp.schaake_shuffle(forecast, future, "obs", n=12), shuffled)
    with pytest.raises(bpp.DataError, match="complete periods"):
        bpp.schaake_shuffle(forecast, DATA, "obs", n=40)
