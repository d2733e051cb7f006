"""Verification allows for lead times that share an observation, and stations that share a day."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.verify.splits import Splitter

TRUE_CRPS = 1 / np.sqrt(np.pi)  # The expected CRPS of the true distribution, N(0, 1).
SPLITS = {
    "last quarter": {},
    "late runs": {"holdout": "init_time >= 2020-07-15"},
    "periods": {"folds": 4},
    "runs": {"block": "init_time", "folds": 3},
    "days": {"block": "valid_time", "folds": 3},
    "repeats": {"block": "week", "folds": 3, "repeats": 2},
}


def without_signal(seed, days=250, leads=(24, 48, 72, 96, 120, 144)):
    """Return a table whose predictors identify the day, but are unrelated to its observation."""
    rng = np.random.default_rng(seed)
    day = pd.DataFrame({"valid_time": pd.date_range("2020", periods=days, tz="UTC")})
    day[["obs", "a", "b", "c"]] = rng.normal(size=(days, 4))
    table = bpp.read(day.merge(pd.DataFrame({"lead_hours": leads}), how="cross"))
    table[["a", "b", "c"]] += rng.normal(0, 0.02, (len(table), 3))
    return table.assign(week=table.init_time.dt.day_of_year // 7)


DATA = without_signal(0)
PREDICTORS = {"predictors": ["a", "b", "c"]}
FORESTS = {
    "quantile forest": bpp.QuantileForest("obs", trees=30, **PREDICTORS),
    "mos forest": bpp.MOSForest("obs ~ a", trees=30, predictors=["b", "c"]),
    "distributional forest": bpp.DistributionalForest("obs", trees=30, **PREDICTORS),
}
METHODS = FORESTS | {
    "climatology": bpp.Climatology("obs"),
    "emos": bpp.EMOS("obs ~ a + b + c"),
    "tree": bpp.DistributionalTree("obs", **PREDICTORS),
    "boosting": bpp.Boosting("obs ~ a", iterations=100, folds=3, **PREDICTORS),
}


def true_distribution_crps(observed):
    """Return the mean CRPS of the distribution that the observations were drawn from."""
    return bpp.Forecast.from_parameters("normal", np.zeros(len(observed)), 1).crps(observed).mean()


def make_splits(table, options):
    """Return the splits that `compare` would make with the given options."""
    defaults = {"holdout": None, "block": None, "folds": None, "repeats": 1, "seed": 0}
    return Splitter("obs", **defaults | options).split(table).splits


@pytest.mark.parametrize("split", SPLITS)
def test_no_split_trains_on_an_observation_that_it_tests(split):
    table = DATA.sample(frac=1, random_state=0)
    for _, train, test, _ in make_splits(table, SPLITS[split]):
        assert train.any() and not set(table.valid_time[train]) & set(table.valid_time[test])


@pytest.mark.parametrize("split", [{"block": "lead_hours"}, {"holdout": "lead_hours > 100"}])
def test_a_split_that_must_share_every_observation_is_refused(split):
    with pytest.raises(bpp.BayesppError, match="left to train on"):
        bpp.compare({"emos": METHODS["emos"]}, DATA, **split)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
@pytest.mark.parametrize("split", ["late runs", "runs", "days"])
def test_no_method_beats_the_truth_without_a_signal(split):
    result = bpp.compare(METHODS, DATA, **SPLITS[split])
    assert (result.table().crps > 0.98 * true_distribution_crps(result.observed)).all()


@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
@pytest.mark.parametrize("name", FORESTS)
def test_out_of_bag_shows_no_skill_and_no_importance(name):
    fit = FORESTS[name].fit(DATA)
    assert fit.out_of_bag().crps(DATA.obs).mean() > 0.98 * true_distribution_crps(DATA.obs)
    assert fit.importance().max() < 0.1 * TRUE_CRPS
    with pytest.warns(bpp.DataWarning, match="used to train the forest"):
        fit.importance(DATA[:60])


def test_times_without_roles_still_keep_an_observation_together():
    data = DATA.rename(columns={"valid_time": "day", "init_time": "run", "lead_hours": "step"})
    forest = FORESTS["quantile forest"]
    lower_limit = 0.98 * true_distribution_crps(DATA.obs)
    assert bpp.compare({"forest": forest}, data, block="run").table().crps.item() > lower_limit
    assert forest.fit(data).out_of_bag().crps(data.obs).mean() > lower_limit


def test_six_leads_are_no_more_evidence_for_a_split_than_one():
    model = bpp.DistributionalTree("obs", **PREDICTORS)
    splits = [len(model.fit(without_signal(seed, days=150)).nodes) > 1 for seed in range(40)]
    # The significance level is 5%. Treating the rows as independent gives a rate of over 90%.
    assert np.mean(splits) <= 0.15


@pytest.mark.parametrize("fields", [{"block": "init_time"}, {"stop": "oob"}], ids=str)
def test_boosting_stops_early_without_a_signal(fields):
    fit = bpp.Boosting("obs ~ 1", iterations=300, **PREDICTORS, **fields).fit(DATA)
    assert fit.iterations < 60


def test_learned_weights_do_not_reward_memorizing_the_observations():
    models = [bpp.Climatology("obs"), FORESTS["quantile forest"]]
    fit = bpp.Combination(models, weights="learned", block="init_time", folds=3).fit(DATA)
    assert np.asarray(fit.weights)[0] > 0.7


WINDOW = bpp.SlidingWindow("obs ~ a", days=15)


@pytest.mark.parametrize(
    "model",
    [WINDOW, bpp.Adaptive(bpp.EMOS("obs ~ a")), bpp.Adaptive(WINDOW)],
    ids=["window", "adaptive", "both"],
)
def test_at_lead_0_a_row_never_sees_its_own_observation(model):
    data = without_signal(1, days=120, leads=(0, 6, 12, 24, 48, 72))
    fit = model.fit(data[data.valid_time < "2020-04-10"])
    recent = data[data.valid_time >= "2020-04-15"]
    last = (recent.valid_time == data.valid_time.max()).to_numpy()
    changed = recent.assign(obs=recent.obs + last)
    assert_array_equal(fit.predict(changed).mean(), fit.predict(recent).mean())
    yesterday = (recent.valid_time == data.valid_time.max() - pd.Timedelta(days=1)).to_numpy()
    moved = (
        fit.predict(recent.assign(obs=recent.obs + yesterday)).mean() - fit.predict(recent).mean()
    )
    assert moved[last & (recent.lead_hours == 0)] != 0


@pytest.mark.parametrize(
    "model",
    [
        bpp.Adaptive(bpp.Combination([WINDOW, bpp.EMOS("obs ~ a")])),
        bpp.Combination([WINDOW, bpp.SlidingWindow("obs ~ a")], weights="learned"),
        bpp.Combination([bpp.Combination([WINDOW, bpp.Climatology("obs")])]),
    ],
    ids=["within adaptive", "learned weights", "two deep"],
)
def test_a_part_fitted_on_later_rows_warns(model):
    data = without_signal(2, days=120, leads=[24])
    fit = model.fit(data[:100])
    fit.predict(data[100:])
    with pytest.warns(bpp.DataWarning, match="issued before the last observation"):
        fit.predict(data[60:61])


def test_one_missing_time_does_not_change_the_split():
    data = bpp.simulate.temperature(stations=4, days=200).drop(columns=["init_time", "lead_hours"])
    data.loc[3, "valid_time"] = pd.NaT
    with pytest.warns(bpp.DataWarning, match="1 row: These rows have no time"):
        result = bpp.compare({"emos": bpp.EMOS("obs ~ ens_mean")}, data)
    assert result.test_data.groupby("station").size().tolist() == [50] * 4
    assert result.test_data.valid_time.min() == data.valid_time[150]


def test_repeats_add_no_certainty_in_a_table_without_times():
    rng = np.random.default_rng(1)
    y = rng.normal(size=400)
    data = pd.DataFrame({"obs": y, "a": y + rng.normal(size=400), "b": y + rng.normal(size=400)})
    models = {name: bpp.EMOS(f"obs ~ {name}") for name in "ab"}
    once, often = (bpp.compare(models, data, folds=5, repeats=n).table().loc["b"] for n in (1, 10))
    assert_allclose(often.skill_high - often.skill_low, once.skill_high - once.skill_low, rtol=0.1)


@pytest.mark.slow
def test_equally_good_forecasts_differ_about_one_time_in_twenty():
    rng = np.random.default_rng(0)
    days, stations, leads = 120, 10, 2
    axes = [pd.date_range("2020", periods=days), range(stations), 24.0 * np.arange(1, leads + 1)]
    keys = pd.MultiIndex.from_product(axes, names=["valid_time", "station", "lead_hours"])
    keys = bpp.read(keys.to_frame(index=False))

    def forecast():
        """Return a forecast whose errors are correlated across the stations and leads of a day."""
        errors = rng.normal(size=(days, 1)) + rng.normal(0, 0.5, (days, stations * leads))
        return bpp.Forecast.from_members(errors.reshape(-1, 1), keys)

    def p_value():
        result = bpp.verify.score({"a": forecast(), "b": forecast()}, 0.0, block="station")
        return result.p_value("a", "b")

    assert 0.02 <= np.mean([p_value() < 0.05 for _ in range(200)]) <= 0.09


@pytest.mark.parametrize(
    "table",
    [
        DATA.assign(valid_time=DATA.valid_time.where(DATA.lead_hours != 24)),
        DATA.assign(station=np.where(DATA.lead_hours == 24, None, "A")),
        DATA.assign(obs=DATA.obs.where(DATA.lead_hours < 100, DATA.obs.round(3))),
    ],
    ids=["blank times", "blank stations", "rounded copies"],
)
def test_incomplete_keys_and_rounding_do_not_hide_a_shared_observation(table):
    with pytest.raises(bpp.SpecError, match="left to train on"):
        bpp.compare({"emos": METHODS["emos"]}, table, holdout="lead_hours > 100")


def test_a_p_value_takes_the_times_from_whichever_forecast_has_them():
    keyed = bpp.Forecast.from_members(DATA[["a"]], DATA[["valid_time", "lead_hours"]])
    bare = bpp.Forecast.from_members(DATA[["b"]])
    orders = {"a": keyed, "b": bare}, {"b": bare, "a": keyed}
    first, second = (bpp.verify.score(order, DATA.obs).p_value("a", "b") for order in orders)
    assert first == second


def two_stations():
    both = pd.concat([DATA.assign(station="A"), without_signal(1).assign(station="B")])
    return both.reset_index(drop=True)


def without_roles(table):
    """Rename the station and time columns, so that bayespp does not recognize them by name."""
    names = {"valid_time": "day", "station": "site", "lead_hours": "step"}
    return table.drop(columns="init_time").rename(columns=names)


def test_a_row_without_a_station_is_purged_with_the_observation_that_it_repeats():
    data = two_stations()
    data["station"] = data.station.mask((data.lead_hours == 24) & (data.station == "A"))
    with pytest.raises(bpp.SpecError, match="left to train on"):
        bpp.compare({"emos": METHODS["emos"]}, data, holdout="lead_hours > 100")


@pytest.mark.parametrize("table", [DATA, two_stations()], ids=["one station", "two"])
def test_rounded_copies_are_one_observation_under_times_without_a_role(table):
    data = without_roles(
        table.assign(obs=table.obs.where(table.lead_hours < 100, table.obs.round(3)))
    )
    with pytest.raises(bpp.SpecError, match="left to train on"):
        bpp.compare({"emos": METHODS["emos"]}, data, holdout="step > 100")


@pytest.mark.parametrize("split", [{"block": "week", "folds": 3}, {"holdout": "week > 25"}])
def test_rows_without_any_time_are_in_no_split(split):
    data = DATA.copy()
    data.loc[::7, ["init_time", "valid_time"]] = pd.NaT
    with pytest.warns(bpp.DataWarning, match="215 rows: These rows have no time"):
        splits = make_splits(data, split)
    assert not any((train | test)[::7].any() for _, train, test, _ in splits)


def test_a_comparison_is_the_same_whether_or_not_its_times_have_their_role():
    models = {name: bpp.EMOS(f"obs ~ {name}") for name in "ab"}
    data = two_stations().assign(lead_hours=lambda table: table.lead_hours // 24)
    named, unnamed = (
        bpp.compare(models, table, folds=3).p_value("a", "b")
        for table in (data, without_roles(data))
    )
    assert_allclose(unnamed, named, rtol=1e-6)


@pytest.mark.parametrize("where", ["another name", "index of keys", "index of y", "a level"])
def test_a_p_value_finds_the_times_wherever_they_are(where):
    def p_value(keys, y):
        forecasts = {n: bpp.Forecast.from_members(DATA[[n]].to_numpy(), keys) for n in "ab"}
        return bpp.verify.score(forecasts, y).p_value("a", "b")

    y = DATA.obs.to_numpy()
    keys, observed = {
        "another name": (DATA[["valid_time"]].set_axis(["when"], axis=1), y),
        "index of keys": (DATA.set_index("valid_time")[["week"]], y),
        "index of y": (None, DATA.set_index("valid_time").obs),
        "a level": (None, DATA.set_index(["week", "valid_time"]).obs),
    }[where]
    assert p_value(keys, observed) == p_value(DATA[["valid_time"]], y)


@pytest.mark.parametrize("form", ["gaps", "integers", "index"])
@pytest.mark.filterwarnings("ignore:.*without a time")
def test_out_of_bag_forecasts_use_any_column_of_times(form):
    data = without_roles(DATA).drop(columns="week")
    data = {
        "gaps": data.assign(day=data.day.mask(data.index % 300 == 0)),
        "integers": data.assign(day=data.day.dt.strftime("%Y%m%d").astype(int)),
        "index": data.set_index("day"),
    }[form]
    crps = FORESTS["quantile forest"].fit(data).out_of_bag().crps(data.obs.to_numpy())
    assert np.nanmean(crps) > true_distribution_crps(data.obs.to_numpy())


def test_a_forest_warns_of_rows_whose_observation_it_cannot_identify():
    forest = FORESTS["quantile forest"]
    with pytest.warns(bpp.DataWarning, match="without a time"):
        forest.fit(DATA[["obs", "a", "b", "c"]].assign(valid_time=DATA.valid_time[DATA.a < 1]))
    with pytest.warns(bpp.DataWarning, match="`lead` looks like the lead"):
        forest.fit(DATA.drop(columns="valid_time").rename(columns={"lead_hours": "lead"}))


def test_a_p_value_derives_the_valid_time():
    def p_value(names):
        forecasts = {n: bpp.Forecast.from_members(DATA[[n]], DATA[names]) for n in "ab"}
        return bpp.verify.score(forecasts, DATA.obs).p_value("a", "b")

    assert p_value(["init_time", "lead_hours"]) == p_value(["valid_time", "lead_hours"])
