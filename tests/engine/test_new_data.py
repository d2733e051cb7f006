"""Forecasts and observations that arrive separately give the result of one complete table."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.io.storage.locking import lock_file

OBSERVATION_KEY = ["station", "valid_time"]
KEY = [*OBSERVATION_KEY, "lead_hours"]
START = pd.Timestamp("2024-01-01", tz="UTC")
LEVELS = [0.1, 0.9]


def daily_runs(days=45, seed=0):
    """Return a run for each day at two stations, with leads of 24, 48 and 72 hours."""
    rng = np.random.default_rng(seed)
    station, day, ahead = np.reshape(np.meshgrid([0, 1], range(days), [1, 2, 3]), (3, -1))
    obs = rng.normal(10, 4, (2, days + 3)).round(2)[station, day + ahead]
    table = {
        "station": np.array(["A", "B"])[station],
        "init_time": START + pd.to_timedelta(day, "D"),
        "lead_hours": 24 * ahead,
        "t2m": (obs + rng.normal(0, 1, len(obs))).round(2),
        "sky": rng.choice(["clear", "cloudy"], len(obs)),
        "obs": obs,
    }
    return bpp.read(pd.DataFrame(table))


DATA = daily_runs()
NOW = DATA.init_time.max()
TODAY = DATA[DATA.init_time == NOW].drop(columns="obs")
# The earlier runs as they were known yesterday, and the observations that have been made since.
HELD = DATA.assign(obs=DATA.obs.where(DATA.valid_time < NOW))[DATA.init_time < NOW]
LATEST = DATA.loc[DATA.valid_time == NOW, [*OBSERVATION_KEY, "obs"]].drop_duplicates()
LATEST = LATEST.assign(obs=LATEST.obs + 3)
WINDOW = bpp.SlidingWindow("obs ~ t2m", days=20, by=["station", "lead_hours"])
ADAPTIVE = bpp.Adaptive(bpp.EMOS("obs ~ t2m"))


def with_observations(table, observations):
    """Replace observations with plain pandas, as the reference for the library's own joins."""
    new = table[OBSERVATION_KEY].merge(observations, how="left").obs.to_numpy()
    return table.assign(obs=np.where(np.isnan(new), table.get("obs", np.nan), new))


def assert_holds(fit, expected):
    def tidy(table):
        table = table[list(expected.columns)].sort_values(KEY, ignore_index=True)
        return table.astype({name: str for name in ("station", "sky") if name in table})

    pd.testing.assert_frame_equal(tidy(fit.kept_rows), tidy(expected), check_dtype=False)


def random_deliveries(table, rng):
    """Divide a table among files, with repeats, blanks, and wrong values that are corrected later.

    The last file that mentions a value always has the right one.
    """
    n_files = rng.integers(3, 8)
    observations = table[[*OBSERVATION_KEY, "obs"]].drop_duplicates(ignore_index=True)
    of_row = table[OBSERVATION_KEY].merge(observations.reset_index())["index"].to_numpy()
    last_forecast = rng.integers(n_files, size=len(table))
    last_observation = rng.integers(n_files, size=len(observations))
    files = []
    for number in range(n_files):
        is_wrong = (number < last_observation) & (rng.random(len(observations)) < 0.3)
        reported = observations.assign(obs=observations.obs + is_wrong * (1.0 + number % 2))
        is_due = number == last_forecast
        rows = table.assign(
            t2m=table.t2m + (number < last_forecast) * rng.normal(size=len(table)),
            obs=reported.obs.to_numpy()[of_row],
        )
        for name in "t2m", "sky":
            rows[name] = rows[name].where(is_due | (rng.random(len(table)) < 0.5))
        rows["obs"] = rows.obs.where(rng.random(len(table)) < rng.choice([0, 0.3, 1]))
        is_sent = is_due | (rng.random(len(table)) < 0.15)
        # An observation that is due comes in a row of its own, unless a forecast row carries it.
        is_carried = np.isin(observations.index, of_row[is_sent & rows.obs.notna()])
        is_alone = ((number == last_observation) & ~is_carried) | (
            rng.random(len(observations)) < 0.1
        )
        reported.loc[(number != last_observation) & (rng.random(len(reported)) < 0.2), "obs"] = None
        pair = [rows[is_sent].dropna(axis="columns", how="all"), reported[is_alone]]
        pair = [pair[index].sample(frac=1, random_state=rng) for index in rng.permutation(2)]
        files += [pd.concat(pair)] if rng.random() < 0.3 else pair
    return files


def check_any_delivery(seed, folder):
    rng = np.random.default_rng(seed)
    model = [WINDOW, ADAPTIVE, bpp.SlidingWindow("obs ~ t2m + sky")][seed % 3]
    past = DATA[DATA.init_time < NOW]
    is_first = past.init_time < START + pd.Timedelta(days=12)
    files = random_deliveries(past[~is_first], rng)
    fit = model.fit(past[is_first])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bpp.DataWarning)
        for group in np.split(np.arange(len(files)), np.unique(rng.integers(1, len(files), 4))):
            if rng.random() < 0.5:
                fit = fit.update([files[index] for index in group])
                continue
            for index in group:
                is_alone = "init_time" not in files[index] and rng.random() < 0.5
                fit = fit.update(**{"observations" if is_alone else "data": files[index]})
            fit.save(folder / "model.bpp")
            fit = bpp.load(folder / "model.bpp")
        expected = model.fit(past).predict(TODAY).quantile(LEVELS)
        assert_allclose(fit.predict(TODAY).quantile(LEVELS), expected, rtol=1e-9)
    assert_holds(fit, past)
    assert "have not arrived" not in fit.summary()


@pytest.mark.parametrize("seed", range(3))
def test_any_delivery_of_a_table_gives_the_same_history_and_forecasts(seed, tmp_path):
    check_any_delivery(seed, tmp_path)


def test_an_observation_waits_for_its_forecasts(tmp_path):
    tomorrow = DATA[DATA.valid_time == NOW + pd.Timedelta(days=3)]
    with pytest.warns(bpp.DataWarning, match="2 rows: .*They are kept"):
        fit = WINDOW.fit(HELD).update(tomorrow[[*OBSERVATION_KEY, "obs"]])
    fit.save(tmp_path / "model.bpp")
    fit = bpp.load(tmp_path / "model.bpp")
    assert "2 observations kept" in fit.summary()
    assert_holds(fit.update(tomorrow.drop(columns="obs")), pd.concat([HELD, tomorrow]))
    withdrawn = fit.update(withdraw=tomorrow).update(tomorrow.drop(columns="obs"))
    assert_holds(withdrawn, pd.concat([HELD, tomorrow.assign(obs=np.nan)]))


@pytest.mark.parametrize(
    "model",
    [
        WINDOW,
        bpp.Adaptive(bpp.RawEnsemble("obs", members=["t2m", "other"]), by="station"),
        # The window's own history holds anomalies, and not the observations themselves.
        bpp.Anomalies(bpp.SlidingWindow("obs ~ t2m", days=20), "1", columns=["t2m"]),
    ],
    ids=["window", "filter", "anomalies"],
)
def test_observations_in_predict_reach_every_lead(model):
    held, today = (table.assign(other=table.t2m + 2) for table in (HELD, TODAY))
    fit = model.fit(held)
    complete = with_observations(held, LATEST)
    verified = complete[complete.valid_time == NOW]
    one_lead = verified[verified.lead_hours == 24]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look_ahead")
        expected = fit.predict(pd.concat([today, verified]))[: len(today)].quantile(LEVELS)
        in_one_lead = fit.predict(pd.concat([today, one_lead]))[: len(today)]
    assert (expected != fit.predict(today).quantile(LEVELS)).all()
    assert_allclose(in_one_lead.quantile(LEVELS), expected)
    assert_allclose(fit.predict(today, observations=LATEST).quantile(LEVELS), expected)
    assert_allclose(fit.predict([LATEST, today]).quantile(LEVELS), expected)
    if not fit.model._requirements.has_fixed_parameters:
        assert_allclose(model.fit(complete).predict(today).quantile(LEVELS), expected)


def test_observations_in_predict_reach_a_blend():
    data = bpp.simulate.multi_model(days=8)
    now = data.init_time.max()
    is_recent = data.valid_time > now - pd.Timedelta(days=2)
    observed = data.loc[data.valid_time <= now, [*OBSERVATION_KEY, "obs"]].drop_duplicates()
    held = data.assign(obs=data.obs.mask(is_recent))[data.init_time < now]
    today = data[data.init_time == now].drop(columns="obs")
    model = bpp.Blend(trees=10)
    found = model.fit(held).predict(today, observations=observed)
    complete = with_observations(held, observed)
    expected = model.fit(complete).predict(with_observations(today, observed))
    assert_allclose(found.quantile(LEVELS), expected.quantile(LEVELS))


def test_rows_of_the_history_cause_no_warnings_in_predict():
    first = DATA.loc[DATA.valid_time == DATA.valid_time.min(), [*OBSERVATION_KEY, "obs"]]
    forecast = WINDOW.fit(HELD).predict(TODAY, observations=first.assign(obs=first.obs + 1))
    assert not forecast.missing.any()  # The corrected rows themselves have no window yet.
    with pytest.raises(bpp.SpecError, match="does not learn over time"):
        bpp.EMOS("obs ~ t2m").fit(HELD).predict(TODAY, observations=LATEST)


def test_observations_in_predict_are_checked_together_with_the_history():
    fit = WINDOW.fit(HELD)
    is_recent = (DATA.station == "A") & DATA.valid_time.between(NOW - pd.Timedelta(days=20), NOW)
    stuck = DATA.loc[is_recent, OBSERVATION_KEY].drop_duplicates().assign(obs=9.25)
    with pytest.warns(bpp.BayesppWarning) as caught:
        fit.predict(TODAY, observations=stuck)
    assert "stuck_sensor" in {item.message.code for item in caught}

    omitting = bpp.SlidingWindow("obs ~ t2m", gross_errors="omit").fit(HELD)
    with pytest.warns(bpp.DataWarning) as caught:
        forecast = omitting.predict(TODAY, observations=LATEST.assign(obs=[999.9, None]))
    assert "gross_error_omitted" in {item.message.code for item in caught}
    assert_allclose(forecast.mean(), omitting.predict(TODAY).mean())


def test_a_withdrawn_observation_leaves_every_lead_until_it_is_sent_again():
    fit = WINDOW.fit(HELD)
    row = HELD.iloc[[100]]
    is_same = (HELD.station == row.station.item()) & (HELD.valid_time == row.valid_time.item())
    withdrawn = fit.update(withdraw=row[OBSERVATION_KEY])
    assert withdrawn.rows == fit.rows - 3
    assert_holds(withdrawn, HELD.assign(obs=HELD.obs.mask(is_same)))
    assert_holds(withdrawn.update(TODAY).update(row), pd.concat([HELD, TODAY]))
    with pytest.warns(bpp.DataWarning, match="1 row: .*could not be withdrawn.*station C"):
        assert_holds(fit.update(withdraw=row.assign(station="C")), HELD)


def test_observations_are_shared_between_groups_only_if_those_agree():
    row = HELD.iloc[[100]].assign(obs=0.5)
    corrected = with_observations(HELD, row[[*OBSERVATION_KEY, "obs"]])
    model = bpp.SlidingWindow("obs ~ t2m", by="part")

    def by_range(table):
        return table.assign(part=np.where(table.lead_hours > 24, "medium", "short"))

    assert_holds(model.fit(by_range(HELD)).update(by_range(row)), corrected)

    dew_point = HELD.assign(part="dew point", obs=HELD.obs - 4, t2m=HELD.t2m - 4)
    fit = model.fit(pd.concat([HELD.assign(part="air"), dew_point]))
    kept = fit.update(row.assign(part="air")).kept_rows
    assert (kept.obs == 0.5).groupby(kept.part).sum().to_dict() == {"air": 3, "dew point": 0}
    with pytest.raises(bpp.DataError, match="observations have no `part`"):
        fit.update(observations=LATEST)


def test_disagreeing_values_in_one_table_are_reported():
    fit = WINDOW.fit(HELD)
    rows = HELD[(HELD.station == "A") & (HELD.valid_time == START + pd.Timedelta(days=20))]
    edited = rows.assign(obs=rows.obs + (rows.lead_hours == 24))
    with pytest.warns(bpp.DataWarning, match="3 rows: .*disagree on `obs`.*station A"):
        updated = fit.update(edited)
    assert_holds(updated, pd.concat([HELD.drop(rows.index), edited]))
    with pytest.warns(bpp.DataWarning, match="last value of each was taken"):
        updated = fit.update(pd.concat([LATEST.assign(obs=1.0), LATEST]))
    assert_holds(updated, with_observations(HELD, LATEST))


def test_a_misnamed_response_is_reported_every_time():
    fit = WINDOW.fit(HELD)
    for table in TODAY.assign(observed=9.5), TODAY.assign(observed=9.5), LATEST:
        with pytest.warns(bpp.DataWarning, match="brought no observations.*observed"):
            fit = fit.update(table.rename(columns={"obs": "observed"}))
    assert_holds(fit, pd.concat([HELD, TODAY]))
    with pytest.raises(bpp.DataError, match="observations have no column `obs`"):
        fit.update(observations=LATEST.rename(columns={"obs": "observed"}))


def test_rows_that_do_not_say_where_they_belong_change_nothing():
    fit = bpp.SlidingWindow("obs ~ t2m").fit(HELD)
    with pytest.raises(bpp.DataError, match="new rows have no `station`"):
        fit.update(HELD[HELD.station == "A"].drop(columns="station"))
    with pytest.warns(bpp.DataWarning, match="2 rows: These observations lack one of station"):
        assert_holds(fit.update(LATEST.assign(station=["", None])), HELD)
    with pytest.warns(bpp.DataWarning, match="neither `init_time` nor `lead_hours`"):
        assert_holds(fit.update(HELD[:6].drop(columns=["init_time", "lead_hours"])), HELD)


@pytest.mark.parametrize("place", ["lon", "site"])
def test_one_place_does_not_replace_another_without_a_station_column(place):
    names = {"lon": {"lon": HELD.station.map({"A": 8.5, "B": 9.5}), "lat": 50.0}}
    table = HELD.assign(**names.get(place, {"site": HELD.station})).drop(columns="station")
    fit = bpp.SlidingWindow("obs ~ t2m").fit(table)
    assert len(fit.update(table[HELD.station == "A"][-9:]).kept_rows) == len(table)


def test_separate_observations_are_converted_and_may_have_the_forecasts_name():
    held = bpp.read(HELD.rename(columns={"obs": "t2m_obs"}), units={"t2m*": "degC"})
    kelvins = LATEST.assign(t2m=LATEST.obs + 273.15).drop(columns="obs")
    fit = bpp.SlidingWindow("t2m_obs ~ t2m").fit(held)
    kept = fit.update(observations=bpp.read(kelvins, units={"t2m": "K"})).kept_rows
    expected = with_observations(HELD, LATEST)
    assert_allclose(kept.sort_values(KEY).t2m_obs, expected.sort_values(KEY).obs)
    assert_array_equal(kept.sort_values(KEY).t2m, HELD.sort_values(KEY).t2m)


def test_files_may_name_their_columns_with_other_units():
    def with_unit(table, unit, factor):
        scaled = {name: table[name] * factor for name in ("t2m", "obs") if name in table}
        names = {"t2m": f"Forecast [{unit}]", "obs": f"Load [{unit}]"}
        return table.assign(**scaled).rename(columns=names)

    fit = bpp.SlidingWindow("`Load [MW]` ~ `Forecast [MW]`").fit(with_unit(HELD, "MW", 1))
    run, latest = with_unit(TODAY, "kW", 1e3), with_unit(LATEST, "GW", 1e-3)
    expected = with_unit(pd.concat([with_observations(HELD, LATEST), TODAY]), "MW", 1)
    assert_holds(fit.update([run, latest]), expected)
    assert_holds(fit.update(run, observations=latest), expected)


def test_quarter_hourly_amounts_for_daily_forecasts_are_reported():
    fit = bpp.SlidingWindow("rain ~ t2m").fit(HELD.rename(columns={"obs": "rain"}))
    times = pd.date_range(end=NOW, periods=8, freq="15min")
    with pytest.warns(bpp.DataWarning) as caught:
        fit.update(pd.DataFrame({"station": "A", "valid_time": times, "rain": 9.0}))
    assert {item.message.code for item in caught} == {
        "time_step_mismatch",
        "unmatched_observations",
    }


@pytest.fixture
def daily_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WINDOW.fit(HELD).save("model.bpp")
    TODAY.to_csv("run.csv", index=False)
    LATEST.assign(quality=[0, 1]).to_csv("obs.csv", index=False)


@pytest.mark.usefixtures("daily_files")
@pytest.mark.parametrize("files", ["run.csv --observations obs.csv", "obs.csv run.csv"])
def test_commands_take_the_run_and_the_latest_observations(files):
    assert main(f"predict model.bpp {files} -o out.csv --quantiles 0.5".split()) == 0
    assert main(f"update model.bpp -o new.bpp {files}".split()) == 0
    updated = bpp.load("new.bpp")
    assert_holds(updated, pd.concat([with_observations(HELD, LATEST), TODAY]))
    assert_allclose(pd.read_csv("out.csv")["mean"], updated.predict(TODAY).mean(), rtol=1e-5)


@pytest.mark.usefixtures("daily_files")
def test_the_command_filters_and_withdraws_observations():
    assert main(["update", "model.bpp", "obs.csv", "--where", "quality==0"]) == 0
    assert_holds(bpp.load("model.bpp"), with_observations(HELD, LATEST[:1]))
    assert main(["update", "model.bpp", "--withdraw", "obs.csv"]) == 0
    assert_holds(bpp.load("model.bpp"), HELD)
    assert main(["update", "model.bpp"]) == 2


@pytest.mark.usefixtures("daily_files")
def test_the_command_waits_for_another_update(monkeypatch):
    is_waiting = threading.Event()
    monkeypatch.setattr(
        "bayespp.cli.models.lock_file", lambda path, on_wait: lock_file(path, is_waiting.set)
    )
    command = threading.Thread(target=main, args=[["update", "model.bpp", "run.csv"]])
    with lock_file("model.bpp"):
        updated = bpp.load("model.bpp").update(LATEST)
        command.start()
        assert is_waiting.wait(timeout=60)
        updated.save("model.bpp")
    command.join()
    assert_holds(bpp.load("model.bpp"), pd.concat([with_observations(HELD, LATEST), TODAY]))


@pytest.mark.usefixtures("daily_files")
def test_an_update_does_not_overwrite_one_that_it_has_not_seen():
    first, second = bpp.load("model.bpp"), bpp.load("model.bpp")
    first.update(TODAY).save("model.bpp")
    with pytest.raises(bpp.ModelFileError, match="replaced since this model was loaded"):
        second.update(LATEST).save("model.bpp")
    assert_holds(bpp.load("model.bpp"), pd.concat([HELD, TODAY]))
    first.update(LATEST).save("model.bpp")  # A program may overwrite what it wrote itself.
    second.save("model.bpp")  # It may also restore an old model on purpose.
    assert_holds(bpp.load("model.bpp"), HELD)


def test_a_misnamed_response_is_reported_although_one_cell_is_text():
    observed = ["M", *np.linspace(5.1, 9.9, len(TODAY) - 1).astype(str)]
    table = TODAY.drop(columns="obs", errors="ignore").assign(observed=observed)
    with pytest.warns(bpp.DataWarning, match="brought no observations.*observed"):
        WINDOW.fit(HELD).update(table)
