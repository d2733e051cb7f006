"""Tests that no model uses an observation before it has arrived.

The property tests run on every model in `MODELS`. To cover another model, add it there. It must
forecast `obs` from `fc`, and is given observations with a point mass at 0 if its name has "rain".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayespp as bpp
from bayespp.cli.main import main

START = pd.Timestamp("2020-01-01", tz="UTC")
LEAD_HOURS = [0, 1, 2, 5, 21, 22, 24, 30]
DAYS = 40
EMOS = bpp.EMOS("obs ~ fc")
WINDOW = bpp.SlidingWindow("obs ~ fc", days=10)
SLOW = pytest.mark.slow


def case(name, model, *marks):
    """Return a named model as a parameter of the fixture `replay`."""
    return pytest.param((name, model), id=name, marks=marks)


MODELS = [
    case("adaptive", bpp.Adaptive(EMOS)),
    case("adaptive_rain", bpp.Adaptive(replace(EMOS, family="censored_normal", lower=0)), SLOW),
    case("adaptive_window", bpp.Adaptive(WINDOW), SLOW),
    case("classic", WINDOW),
    case("plus", replace(WINDOW, scheme="plus", days=360, years=1), SLOW),
    case("regularized", replace(WINDOW, scheme="regularized"), SLOW),
    case("anomalies", bpp.Anomalies(WINDOW, "1"), SLOW),
    case("combination", bpp.Combination([EMOS, WINDOW]), SLOW),
    case("context", bpp.WithContext(bpp.EMOS("obs ~ fc + context_mean_error_1d"), "fc")),
    case("recalibrated", bpp.Recalibrated(EMOS), SLOW),
    case("blend", bpp.Blend("obs", "fc", trees=10, days=8)),
    case("blend_rain", bpp.Blend("obs", "fc", trees=10, days=8, lower=0), SLOW),
]


def day(number):
    return START + pd.Timedelta(days=number)


def simulate(seed=0):
    """Return daily runs with irregular leads, whose errors persist for hours. Some are missing."""
    rng = np.random.default_rng(seed)
    n_hours = 24 * (DAYS + 2)
    truth = lfilter([1], [1, -0.95], rng.normal(size=n_hours))
    error = lfilter([1], [1, -0.97], rng.normal(0, 0.25, n_hours))
    runs = np.setdiff1d(np.arange(DAYS), [*rng.choice(30, 4), 33])
    run_hour, lead = (grid.ravel() for grid in np.meshgrid(24 * runs, LEAD_HOURS))
    table = pd.DataFrame(
        {
            "station": "A",
            "model": "only",
            "init_time": START + pd.to_timedelta(run_hour, unit="h"),
            "valid_time": START + pd.to_timedelta(run_hour + lead, unit="h"),
            "obs": truth[run_hour + lead] + 1,
            "fc": (truth + error)[run_hour + lead] + rng.normal(1, 0.1, len(lead)),
        }
    )
    return table.sample(frac=1, random_state=seed, ignore_index=True)


DATA = simulate()
RUN = day(36)  # The run whose forecast is examined. Earlier and later runs surround it.


def forecast_run(fit, table):
    """Predict a table, and return quantiles of each forecast of `RUN`, by valid time."""
    options = {}
    if fit.model._requirements.issues_forecasts:
        options["issue_times"] = [time for time in (RUN, day(38)) if time <= table.init_time.max()]
    forecast = fit.predict(table, **options)
    is_selected = (forecast.keys.init_time == RUN).to_numpy()
    quantiles = forecast[is_selected].quantile([0.1, 0.5, 0.9, 0.99])
    assert np.isfinite(quantiles).all()
    return pd.DataFrame(quantiles, forecast.keys.valid_time[is_selected]).sort_index()


def raise_observations(table, is_changed):
    assert is_changed.any()
    return table.assign(obs=table.obs + 3 * is_changed)


class Replay(NamedTuple):
    """A fit, the later rows, their forecast of `RUN`, and the last valid time that it may use."""

    name: str
    fit: bpp.Fit
    test: pd.DataFrame
    expected: pd.DataFrame
    cutoff: pd.Timestamp


# The delay of 3 hours makes one observation arrive exactly at the run, and the next an hour later.
@pytest.fixture(scope="module", params=[None, "3h"])
def delay(request):
    return request.param


@pytest.fixture(scope="module", params=MODELS)
def replay(request, delay):
    name, model = request.param
    data = DATA.assign(obs=DATA.obs.clip(lower=0), fc=DATA.fc.abs()) if "rain" in name else DATA
    model = replace(model, observation_delay=delay, checks=False)
    fit = model.fit(data[data.valid_time < day(30)])
    if name.startswith("adaptive"):  # Otherwise the use of the latest error would go untested.
        assert fit.correlation.initial > 0
    test = data[data.init_time >= day(31)]
    return Replay(name, fit, test, forecast_run(fit, test), RUN - pd.Timedelta(delay or 0))


def test_changing_observations_that_arrive_later_changes_nothing(replay):
    changed = raise_observations(replay.test, replay.test.valid_time > replay.cutoff)
    assert_allclose(forecast_run(replay.fit, changed), replay.expected, atol=1e-9)


def test_a_run_with_only_what_has_arrived_equals_the_hindcast(replay):
    known = replay.test[replay.test.init_time <= RUN]
    known = known.assign(obs=known.obs.where(known.valid_time <= replay.cutoff))
    assert_allclose(forecast_run(replay.fit, known), replay.expected, atol=1e-5)


def test_the_last_observation_that_has_arrived_is_used(replay):
    # The regularized scheme updates its coefficients only at the first valid time of each day.
    last = replay.cutoff.floor("D") if replay.name == "regularized" else replay.cutoff
    changed = raise_observations(replay.test, replay.test.valid_time == last)
    change = (forecast_run(replay.fit, changed) - replay.expected).abs()
    assert change.max(axis=None) > 1e-3
    if last == RUN and RUN in change.index:  # Lead 0 must not use the observation that it predicts.
        assert change.loc[RUN].max() < 1e-9


def test_the_plus_scheme_takes_no_later_observation_from_its_history():
    # The days around the same date of the year before reach past the run, because `days` is long.
    model = replace(WINDOW, scheme="plus", days=400, years=1, observation_delay="23h")
    rows = DATA[DATA.init_time == RUN]
    arrived = (DATA.valid_time <= RUN - pd.Timedelta("23h")).sum()
    assert model.fit(DATA).training_rows(rows).tolist() == [arrived] * len(rows)


def test_a_blend_keeps_its_whole_window_if_the_delay_is_longer():
    model = bpp.Blend("obs", "fc", trees=10, days=8, observation_delay="10D")
    assert not model.fit(DATA).predict(DATA, issue_times=RUN).missing.any()


def test_a_training_observation_counts_from_its_arrival():
    fit = bpp.Adaptive(EMOS, observation_delay="25h").fit(DATA[DATA.valid_time <= day(35)])
    fit.predict(DATA[DATA.init_time >= day(37)])
    with pytest.warns(bpp.DataWarning, match=f"{len(LEAD_HOURS)} rows: .* had arrived"):
        fit.predict(DATA[DATA.init_time >= day(36)])


@pytest.mark.parametrize(
    ("holdout", "refit", "first_run"),
    [
        ("init_time >= 2020-02-05", None, 35),
        ("valid_time >= 2020-02-06", None, 35),
        ("init_time >= 2020-02-05", "3D", 38),
    ],
)
def test_compare_trains_on_what_has_arrived_with_the_longest_delay(holdout, refit, first_run):
    window = replace(WINDOW, observation_delay="1h")
    models = {"emos": replace(EMOS, observation_delay="23h"), "window": window}
    result = bpp.compare(models, DATA, holdout=holdout, refit=refit)
    arrived = (DATA.valid_time <= day(first_run) - pd.Timedelta("23h")).sum()
    assert [fit.rows for fit in result.fits.values()] == [arrived, arrived]
    assert "observed 23h after" in result.design
    # The window has its own delay, and misses none of the rows between training and testing.
    expected = window.fit(DATA).predict(result.keys.merge(DATA)[DATA.columns])
    assert_allclose(result.forecasts["window"].mean(), expected.mean(), atol=1e-5)


def test_compare_trains_a_blend_on_what_has_arrived():
    model = bpp.Blend("obs", "fc", trees=10, days=8, observation_delay="23h")
    result = bpp.compare({"blend": model}, DATA, holdout="valid_time >= 2020-02-08")
    assert result.fits["blend"].trained_until == day(38) - pd.Timedelta("23h")


def test_a_holdout_of_an_earlier_period_still_trains_on_later_rows():
    models = {"emos": replace(EMOS, observation_delay="23h")}
    result = bpp.compare(models, DATA, holdout="valid_time < 2020-01-08")
    assert result.fits["emos"].rows == (DATA.valid_time >= day(7)).sum()


def test_the_schaake_shuffle_uses_only_what_has_arrived():
    today = DATA[(DATA.init_time == RUN) & (DATA.valid_time == RUN + pd.Timedelta("5h"))]
    history = DATA[DATA.valid_time >= day(30)]
    counts = [
        bpp.schaake_shuffle(model.fit(DATA).predict(today), history, "obs").shape[1]
        for model in (EMOS, replace(EMOS, observation_delay="2D"))
    ]
    assert counts[1] == counts[0] - 2


def test_the_delay_can_be_given_in_a_spec_or_by_a_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    spec = 'kind = "sliding_window"\nformula = "obs ~ fc"\nobservation_delay = "2h"\n'
    (tmp_path / "window.toml").write_text(spec)
    for flags, expected in ([], "2h"), (["--observation-delay", "90min"], "90min"):
        assert main(["fit", "window.toml", "data.csv", "-o", f"{expected}.bpp", *flags]) == 0
        assert bpp.load(f"{expected}.bpp").model.observation_delay == expected
