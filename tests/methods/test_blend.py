"""Test `Blend`, which combines several weather models, and the scenarios drawn from its forecasts.

The simulated table has one row for each weather model, run, valid time and ensemble member. A blend
is made at an *issue time* from the latest run of each weather model. It learns from the *window*,
which holds the rows that were observed in the preceding days. The CRPS is the continuous ranked
probability score, for which lower values are better.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp import verify

ALL_MODELS = bpp.simulate.multi_model(days=18)
# Most tests use three deterministic weather models. The runs of "local" end after 36 hours.
DATA = ALL_MODELS[ALL_MODELS.model.isin(["local", "regional_a", "regional_b"])]
DATA = DATA.drop(columns="member")
ISSUE_TIME = pd.Timestamp("2020-01-16", tz="UTC")
DAILY_ISSUE_TIMES = pd.date_range("2020-01-14", "2020-01-17", tz="UTC")
# These settings turn off the additions to the method of Kirkwood et al. (2021).
PAPER_SETTINGS = {
    "predictors": [],
    "weights": "equal",
    "correct_spread": False,
    "forest_per_model": False,
}


def blend(data, issue_times=ISSUE_TIME, **fields):
    """Fit a small Blend to a table, and return its forecast from that same table."""
    return bpp.Blend(trees=50, **fields).fit(data).predict(data, issue_times=issue_times)


def mean_crps(forecast):
    """Return the mean CRPS of a forecast against the simulated observations."""
    return forecast.crps(verify.observations(forecast, ALL_MODELS, "obs")).mean()


def simulate_rain(days, wet_fraction, seed=0):
    """Simulate daily rain, and two weather models whose forecasts are never exactly 0.

    On a dry day they forecast a small amount, which may be slightly negative. The column
    `dry_probability` holds the true probability of no rain, given the signal that both models see.
    """
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=days)
    threshold = stats.norm.ppf(1 - wet_fraction)
    latent = 0.8 * signal + 0.6 * rng.normal(size=days)
    table = pd.DataFrame({"valid_time": pd.date_range("2020", periods=days, tz="UTC")})
    table = table.assign(lead_hours=24, obs=10 * np.maximum(latent - threshold, 0))
    table["dry_probability"] = stats.norm.cdf((threshold - 0.8 * signal) / 0.6)
    forecasts = {name: np.exp(signal + rng.normal(0, 0.2, days)) - 0.1 for name in "ab"}
    return pd.concat(table.assign(model=name, forecast=raw) for name, raw in forecasts.items())


@pytest.mark.filterwarnings("ignore:.*stuck on 99")
def test_observations_and_runs_after_the_issue_time_are_not_used():
    corrupted = DATA.assign(obs=DATA.obs.where(DATA.valid_time <= ISSUE_TIME, 99.0))
    expected = blend(DATA).quantile([0.1, 0.9])
    assert_array_equal(blend(corrupted).quantile([0.1, 0.9]), expected)
    assert_array_equal(blend(DATA[DATA.init_time <= ISSUE_TIME]).quantile([0.1, 0.9]), expected)


@pytest.mark.filterwarnings("ignore:.*stuck on 99")
def test_observations_before_the_window_are_not_used():
    is_old = DATA.valid_time <= ISSUE_TIME - pd.Timedelta(days=5)
    corrupted = DATA.assign(obs=DATA.obs.mask(is_old, 99.0))
    assert_array_equal(blend(corrupted, days=5).mean(), blend(DATA, days=5).mean())


def test_latest_available_runs_and_default_issue_time():
    # Each raw forecast is replaced by the age of its run, so the result shows which runs were used.
    run_ages = DATA.assign(forecast=(ISSUE_TIME - DATA.init_time) / pd.Timedelta(hours=1))
    forecast = blend(run_ages, raw=True, delay_hours={"local": 3, "regional_a": 13})
    lead_hours = (forecast.keys.valid_time - ISSUE_TIME) / pd.Timedelta(hours=1)
    assert list(lead_hours) == [*range(1, 49), *range(51, 97, 3)]
    # The runs are 6, 24 and 0 hours old. Each value is the mean over those that cover a valid time.
    assert_allclose(forecast.mean()[[0, 2, 30, 47, 48]], [15, 10, 24, 12, 0])
    assert set(blend(DATA, issue_times=None).keys.init_time) == {DATA.init_time.max()}


def test_known_errors_are_learned_and_their_quantiles_averaged():
    """Give two weather models known biases (5 and −2) and standard deviations (1 and 3)."""
    rng = np.random.default_rng(0)
    data = DATA[DATA.model != "regional_b"]
    is_local = data.model == "local"
    raw = rng.normal(np.where(is_local, 5, -2), np.where(is_local, 1, 3))
    data = data.assign(obs=0.0, forecast=raw)
    forecast = blend(data, min_leaf=100, sample_size=1024, **PAPER_SETTINGS)

    # Quantile averaging gives the mean standard deviation, for as long as both models take part.
    sd = np.ptp(forecast.quantile([0.1, 0.9]), axis=1) / (2 * stats.norm.ppf(0.9))
    assert_allclose([sd[:36].mean(), sd[36:].mean()], [2, 3], rtol=0.1)
    latest = data[data.init_time == ISSUE_TIME]
    unbiased = latest.forecast - np.where(latest.model == "local", 5, -2)
    expected_median = unbiased.groupby(latest.valid_time).mean()
    assert np.abs(forecast.quantile(0.5) - expected_median).mean() < 0.3


def test_members_are_exchangeable_and_ranked():
    data = ALL_MODELS[ALL_MODELS.model == "local_ensemble"]
    relabelled = data.assign(member=(data.member + data.lead_hours) % 12)
    assert_allclose(
        blend(relabelled, **PAPER_SETTINGS).quantile([0.1, 0.9]),
        blend(data, **PAPER_SETTINGS).quantile([0.1, 0.9]),
    )
    # The forest learns a bias for each rank, so constant offsets do not widen the forecast.
    overdispersed = data.assign(forecast=data.forecast + 10 * data.member)
    assert np.ptp(blend(overdispersed, **PAPER_SETTINGS).quantile([0.1, 0.9]), axis=1).mean() < 5


def test_broken_and_new_weather_models_do_no_harm():
    rng = np.random.default_rng(0)
    template = DATA[DATA.model == "regional_a"]
    broken_model = template.assign(model="broken", forecast=rng.normal(0, 10, len(template)))
    new_model = template[template.init_time == ISSUE_TIME].assign(model="new", forecast=50.0)
    with_broken = pd.concat([DATA, broken_model])
    with_new = pd.concat([DATA, new_model])

    with pytest.warns(bpp.DataWarning, match="broken does not follow"):
        crps_with_broken = mean_crps(blend(with_broken, DAILY_ISSUE_TIMES))
    assert crps_with_broken < 1.05 * mean_crps(blend(DATA, DAILY_ISSUE_TIMES))
    with (
        pytest.warns(bpp.DataWarning, match="`forecast` is implausibly far from its observation"),
        pytest.warns(
            bpp.DataWarning, match="`forecast` of the weather model new does not follow `obs`"
        ),
        pytest.warns(
            bpp.DataWarning, match="weather model `new` has no verified forecast"
        ) as caught,
    ):
        assert mean_crps(blend(with_new)) < 1.05 * mean_crps(blend(DATA))
    assert len(caught) == 3

    # With the settings of the paper, the broken model does spoil the blend.
    with pytest.warns(bpp.DataWarning, match="broken does not follow"):
        crps_with_broken = mean_crps(blend(with_broken, DAILY_ISSUE_TIMES, **PAPER_SETTINGS))
    assert crps_with_broken > 1.3 * mean_crps(blend(DATA, DAILY_ISSUE_TIMES, **PAPER_SETTINGS))


def test_an_accurate_probabilistic_model_dominates_the_blend():
    rng = np.random.default_rng(0)
    rows = DATA[DATA.model == "local"]
    median = rows.obs + rng.normal(0, 0.1, len(rows))
    quantile_rows = [
        rows.assign(model="sharp", member=level, forecast=median + 0.1 * stats.norm.ppf(level))
        for level in (0.05, 0.25, 0.5, 0.75, 0.95)
    ]
    forecast = blend(pd.concat([DATA, *quantile_rows]), probabilistic="sharp")[:36]
    assert mean_crps(forecast) < 0.1


def test_forecasts_stay_within_inferred_and_given_bounds():
    rain = DATA.assign(obs=(DATA.obs - 2).clip(lower=0), forecast=(DATA.forecast - 2).clip(lower=0))
    assert blend(rain).sample(200).min() == 0
    capped = blend(DATA.assign(obs=DATA.obs.clip(upper=4)), upper=4)
    assert capped.sample(200).max() == 4
    assert (capped.exceedance(4.0) == 0).all()


@pytest.mark.slow
def test_rain_keeps_its_probability_of_a_dry_day_and_beats_climatology():
    data = simulate_rain(400, wet_fraction=0.2)
    test = data[data.model == "a"][-40:]
    forecast = blend(data.drop(columns="dry_probability"), test.valid_time - pd.Timedelta(days=1))
    dry_probability = forecast.cdf(0.0)
    assert (forecast.cdf(-1e-9) == 0).all()
    # The fraction of dry days in the window itself has a sampling error of about 0.03.
    assert abs(dry_probability.mean() - test.dry_probability.mean()) < 0.07
    assert np.corrcoef(dry_probability, test.dry_probability)[0, 1] > 0.8
    climatology_crps = bpp.Climatology("obs").fit(data).predict(test).crps(test.obs).mean()
    assert forecast.crps(test.obs.to_numpy()).mean() < 0.9 * climatology_crps


def test_a_dry_record_neither_rules_out_rain_nor_expects_it():
    data = simulate_rain(300, wet_fraction=0.2).drop(columns="dry_probability").assign(obs=0.0)
    data.loc[data.valid_time == data.valid_time.max(), "forecast"] = 40.0
    forecast = blend(data, "2020-10-25")
    assert 0.0005 < forecast.exceedance(10.0)[0] < 0.05
    assert forecast.cdf(0.0)[0] > 0.95


def test_rain_keeps_its_bound_and_follows_a_good_model_beyond_the_record():
    data = simulate_rain(200, wet_fraction=0.97).drop(columns="dry_probability")
    data["forecast"] = data.obs * np.random.default_rng(0).lognormal(0, 0.05, len(data))
    assert blend(data, "2020-07-17").quantile(1e-4).min() >= 0
    data[["obs", "forecast"]] = (data[["obs", "forecast"]] - 20).clip(lower=0)
    data.loc[data.valid_time == data.valid_time.max(), "forecast"] = 4 * data.obs.max()
    assert blend(data, "2020-07-17").quantile(0.5)[0] > 2 * data.obs.max()


def test_rounded_temperatures_with_a_minimum_of_zero_are_not_mistaken_for_rain():
    minimum = DATA.obs[DATA.valid_time <= ISSUE_TIME].round().min()
    shifted = DATA.assign(
        obs=DATA.obs.round() - minimum, forecast=(DATA.forecast - minimum).clip(lower=0)
    )
    assert blend(shifted).cdf(-0.1).max() > 0


@pytest.mark.filterwarnings("ignore:.*stuck on 99")
def test_the_window_for_rain_extends_back_to_wet_days_but_never_ahead():
    data = simulate_rain(200, wet_fraction=0.2).drop(columns="dry_probability")
    data.loc[data.valid_time.between("2020-05-01", "2020-06-01"), "obs"] = 0.0
    data.loc[data.valid_time == "2020-06-02", "forecast"] = 8.0
    forecast = blend(data, "2020-06-01")
    assert forecast.exceedance(0.0)[0] > 0.2
    corrupted = data.assign(obs=data.obs.mask(data.valid_time > "2020-06-01", 99.0))
    assert_array_equal(blend(corrupted, "2020-06-01").mean(), forecast.mean())


def test_too_little_history_gives_no_forecast():
    with pytest.warns(bpp.DataWarning, match="too little history"):
        assert blend(DATA, "2020-01-01").missing.all()


def test_conflicting_rows_are_rejected():
    with pytest.raises(bpp.DataError, match="`obs` has conflicting values"):
        blend(DATA.assign(obs=DATA.obs + (DATA.model == "local")))
    with pytest.raises(bpp.DataError, match="conflicting"):
        blend(pd.concat([DATA, DATA[:1].assign(forecast=0.0)]))


def test_a_misspelled_weather_model_gets_a_suggestion():
    with pytest.warns(bpp.DataWarning, match="Did you mean `local`"):
        bpp.Blend(delay_hours={"Local": 6}).fit(DATA)


def test_a_window_may_be_mostly_a_gap():
    hours = pd.to_timedelta([*range(8), *range(200, 207), 210], unit="h")
    data = pd.DataFrame({"valid_time": ISSUE_TIME + hours, "lead_hours": 1, "forecast": 1.0})
    data = pd.concat([data.assign(model=name, obs=3.0) for name in "ab"], ignore_index=True)
    with pytest.warns(bpp.DataWarning, match="averaged their quantiles with equal weights"):
        assert_allclose(blend(data, issue_times=None).mean(), [3])


def test_capitalizing_the_name_of_the_forecast_does_not_change_a_rain_forecast():
    data = DATA[DATA.init_time < "2020-01-04"]
    data = data.assign(obs=data.obs.clip(2) - 2, forecast=data.forecast.clip(2) - 2)
    lowercase = bpp.Blend("obs", "forecast", trees=5, mtry=1).fit(data)
    capitalized = bpp.Blend("obs", "Forecast", trees=5, mtry=1).fit(data)
    assert_array_equal(lowercase.predict(data).mean(), capitalized.predict(data).mean())


def test_out_of_bag_coverage_needs_raw_forecasts():
    fit = bpp.Blend().fit(DATA[:50].assign(forecast=np.nan))
    with pytest.raises(bpp.DataError, match="too little history"):
        fit.out_of_bag_coverage()


def test_an_update_equals_a_fit_to_all_rows():
    model = bpp.Blend(trees=20)
    initial_rows = DATA[DATA.init_time < "2020-01-12"]
    initial_rows = initial_rows.assign(obs=DATA.obs.where(DATA.valid_time < "2020-01-12"))
    updated = model.fit(initial_rows).update(DATA[DATA.init_time >= "2020-01-07"])
    assert_allclose(
        updated.predict(DATA[-1:], issue_times=ISSUE_TIME).mean(),
        model.fit(DATA).predict(DATA[-1:], issue_times=ISSUE_TIME).mean(),
    )


def test_out_of_bag_coverage_is_close_to_nominal():
    model = bpp.Blend(trees=100, min_leaf=1, sample_size=128, mtry=1, **PAPER_SETTINGS)
    coverage = model.fit(DATA).out_of_bag_coverage()
    assert coverage.index.max() == 96
    assert_allclose(coverage.mean(), coverage.columns, atol=0.04)


def test_scenarios_keep_the_marginal_distributions_and_beat_independent_draws():
    """Test ensemble copula coupling and the Schaake shuffle, which both reorder quantiles."""
    forecast = blend(DATA)[:36]
    y = verify.observations(forecast, ALL_MODELS, "obs")
    independent_score = verify.variogram_score(forecast.sample(12), y, max_lag=3)
    run = ALL_MODELS[(ALL_MODELS.model == "local_ensemble") & (ALL_MODELS.init_time == ISSUE_TIME)]
    members = run.pivot(index="valid_time", columns="member", values="forecast").to_numpy()
    coupled = bpp.copula_coupling(forecast, members)
    shuffled = bpp.schaake_shuffle(forecast, DATA, "obs", n=12)

    assert_array_equal(coupled.argsort(axis=1), members.argsort(axis=1))
    for scenarios in coupled, shuffled:
        assert_allclose(np.sort(scenarios, axis=1), forecast.quantile((np.arange(12) + 0.5) / 12))
        assert verify.variogram_score(scenarios, y, max_lag=3) < independent_score

    # The Schaake shuffle must use only the observations up to the issue time.
    corrupted = DATA.assign(obs=DATA.obs.where(DATA.valid_time <= ISSUE_TIME, 0.0))
    assert_array_equal(bpp.schaake_shuffle(forecast, corrupted, "obs", n=12), shuffled)
    with pytest.raises(bpp.DataError, match="complete periods"):
        bpp.schaake_shuffle(forecast, DATA, "obs", n=40)
