"""`WithContext` is compared with direct loops over the rows, and with simulations."""

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.signal import lfilter

import bayespp as bpp
from bayespp.methods.context.error_columns import ExpectedObservation
from bayespp.methods.context.series import TimeSeriesSet

HOUR = pd.Timedelta(hours=1)
START = pd.Timestamp("2024-01-01", tz="UTC")
REGRESSION = bpp.EMOS("obs ~ fc + context_latest_error_12h + context_after_1")


def runs(days=12, stations=3, leads=(0, 1, 2, 3, 6, 12, 22, 23, 30), keep=1.0, seed=0):
    """Daily runs whose errors persist for hours. Only the share `keep` of the rows is present."""
    rng = np.random.default_rng(seed)
    hours = 24 * days + max(leads) + 1
    parts = []
    for station in range(stations):
        weather = 10 + lfilter([1], [1, -0.95], rng.normal(size=hours))
        error = lfilter([1], [1, -0.9], rng.normal(0, 0.6, hours))
        run, lead = (grid.ravel() for grid in np.meshgrid(24 * np.arange(days), leads))
        columns = {
            "station": f"S{station}",
            "init_time": START + run * HOUR,
            "valid_time": START + (run + lead) * HOUR,
            "lon": rng.uniform(5, 7),
            "lat": rng.uniform(50, 52),
            "fc": weather[run + lead] + rng.normal(0, 0.1, len(run)),
            "obs": (weather + error)[run + lead],
        }
        parts.append(pd.DataFrame(columns))
    data = pd.concat(parts, ignore_index=True)
    return data[rng.random(len(data)) < keep].reset_index(drop=True)


def split(data, day):
    time = START + 24 * day * HOUR
    return data[data.init_time < time - 30 * HOUR], data[data.init_time >= time - 30 * HOUR]


def context_of(fit, table):
    return fit.add_context(table).filter(like="context_")


@pytest.fixture(scope="module")
def ragged():
    """Fourteen stations with irregular leads, missing rows and a missing run."""
    data = runs(stations=14, keep=0.85)
    data = data[data.init_time != START + 24 * 8 * HOUR]
    train, test = split(data, 6)
    model = bpp.WithContext(REGRESSION, "fc", observation_delay="2h", checks=False)
    return data, test, model.fit(train[train.station != "S0"])


def test_the_columns_equal_their_definitions(ragged):
    data, test, fit = ragged
    data = data[(data.station != "S0") | data.index.isin(test.index)]
    train = fit.kept_rows
    bias = (train.obs - train.fc).mean()
    actual = context_of(fit, test)
    for index, row in test.sample(25, random_state=0).iterrows():
        here = data[data.station == row.station]
        run = here[here.init_time == row.init_time].sort_values("valid_time")
        offsets = (run.valid_time - row.valid_time) / HOUR
        step = fit._builder.lead_step / 3600
        earlier = here[(here.valid_time == row.valid_time) & (here.init_time < row.init_time)]
        arrived = here[here.valid_time <= row.init_time - 2 * HOUR].sort_values("init_time")
        arrived = arrived.drop_duplicates("valid_time", keep="last").sort_values("valid_time")
        errors = arrived.obs - arrived.fc - bias
        is_recent = arrived.valid_time > row.init_time - 26 * HOUR
        is_same_hour = (arrived.valid_time.dt.hour == row.valid_time.hour) & (
            arrived.valid_time > row.init_time - (2 + 7 * 24) * HOUR
        )
        age = (row.valid_time - arrived.valid_time.max()) / HOUR if len(arrived) else np.inf
        weight = max(np.exp(-age / 48) - 0.02, 0)
        expected = {
            "after_3": np.interp(3 * step, offsets, run.fc) - row.fc,
            "before_1": np.interp(-step, offsets, run.fc) - row.fc,
            "around_6": run.fc[offsets.abs() <= 6 * step].mean() - row.fc,
            "earlier_runs": earlier.fc.mean() - row.fc,
            "latest_error_48h": weight * errors.tail(1).sum(),
            "freshness_48h": weight,
            "mean_error_1d": errors[is_recent].mean(),
            "error_at_same_hour": errors[is_same_hour].mean(),
        }
        for name, value in expected.items():
            assert actual[f"context_{name}"][index] == pytest.approx(np.nan_to_num(value), abs=1e-5)


def test_the_mean_over_stations_weights_the_neighbours_by_distance(ragged):
    _, test, fit = ragged
    train = fit.kept_rows
    places = np.radians(train.groupby("station", observed=True)[["lon", "lat"]].first())
    anomalies = test.fc - test.station.map(train.groupby("station", observed=True).fc.mean())
    actual = context_of(fit, test).context_other_stations
    assert (actual[test.station == "S0"] == 0).all()  # This station is new.
    for index, row in test[test.station != "S0"].sample(10, random_state=0).iterrows():
        lon, lat = places.loc[row.station]
        haversine = np.sin((places.lat - lat) / 2) ** 2
        haversine += np.cos(lat) * np.cos(places.lat) * np.sin((places.lon - lon) / 2) ** 2
        weights = (1 - 2 * np.sqrt(haversine) / fit._builder.stations.radius).clip(lower=0)
        others = test[(test.init_time == row.init_time) & (test.valid_time == row.valid_time)]
        others = others[~others.station.isin([row.station, "S0"])]
        mean = np.average(anomalies[others.index], weights=others.station.map(weights))
        assert actual[index] == pytest.approx(mean - anomalies[index], abs=1e-6)


@pytest.mark.parametrize("day", [7, 9, 10])
def test_a_run_depends_on_nothing_that_comes_after_it(ragged, day):
    _, test, fit = ragged
    issued = START + 24 * day * HOUR
    is_run = test.init_time == issued
    expected = context_of(fit, test)[is_run]
    assert (expected != 0).any().mean() > 0.8  # Most columns are in use, even after a missing run.
    has_not_arrived = test.valid_time > issued - 2 * HOUR
    for value in np.nan, 1e6:
        changed = test.assign(obs=test.obs.mask(has_not_arrived, value))
        pd.testing.assert_frame_equal(context_of(fit, changed)[is_run], expected, check_exact=True)
    until_then = test[test.init_time <= issued].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(context_of(fit, until_then).loc[expected.index], expected)
    changed = test.assign(obs=test.obs + ~has_not_arrived)
    assert not context_of(fit, changed)[is_run].equals(expected)


def test_a_run_alone_equals_the_same_run_in_a_hindcast():
    data = runs(days=30, leads=range(1, 37))
    train, test = data[data.init_time < "2024-01-25"], data[data.init_time >= "2024-01-25"]
    arrived = train.assign(obs=train.obs.mask(train.valid_time > "2024-01-25"))
    base = bpp.EMOS("obs ~ fc + shrink(context_*)", shared_errors=False)
    fit = bpp.WithContext(base, "fc", checks=False).fit(arrived)
    is_first = test.init_time == test.init_time.min()
    alone = fit.predict(test[is_first].drop(columns="obs"))
    np.testing.assert_allclose(alone.mean(), fit.predict(test).mean()[is_first], rtol=1e-9)


@pytest.fixture(scope="module")
def hourly():
    data = runs(days=100, stations=2, leads=range(1, 25))
    train, test = data[data.valid_time <= "2024-03-21"], data[data.init_time >= "2024-03-21"]
    errors = " + ".join(f"context_latest_error_{hours}h" for hours in (3, 12, 48))
    base = bpp.EMOS(f"obs ~ fc + {errors} | context_freshness_3h + context_freshness_12h")
    return bpp.WithContext(base, "fc", checks=False).fit(train), train, test


def test_the_latest_error_moves_the_next_hours_as_the_autocorrelation_says(hourly):
    fit, _, test = hourly
    today = test[(test.init_time == "2024-03-22") & (test.station == "S0")].index
    warmer = test.assign(obs=test.obs + 3.0 * (test.valid_time == "2024-03-22"))
    moved = pd.Series(fit.predict(warmer).mean() - fit.predict(test).mean(), test.index)[today]
    np.testing.assert_allclose(moved, 3 * 0.9 ** np.arange(1, 25), atol=0.45)


def test_forecasts_stay_calibrated_without_any_recent_observation(hourly):
    fit, _, test = hourly
    later = test[test.init_time >= "2024-03-25"]
    forecast = fit.predict(later.drop(columns="obs"))
    true_sd = 0.6 / np.sqrt(1 - 0.9**2)
    np.testing.assert_allclose(np.diff(forecast.quantile([0.1587, 0.8413])) / 2, true_sd, rtol=0.15)


def test_rows_without_times_get_a_forecast_and_a_warning(hourly):
    fit, _, test = hourly
    with pytest.warns(bpp.DataWarning, match="get no context"):
        forecast = fit.predict(test[["station", "fc"]])
    assert not forecast.missing.any()


def test_a_grid_gets_the_context_of_a_table_unless_it_is_read_in_parts(monkeypatch):
    fit = bpp.WithContext(REGRESSION, "fc", checks=False).fit(runs(leads=range(1, 5)))
    coordinates = {
        "step": np.arange(1, 5).astype("timedelta64[h]").astype("timedelta64[ns]"),
        "latitude": [51.0, 50.0],
        "longitude": [5.0, 6.0, 7.0],
    }
    values = np.random.default_rng(0).normal(10, 1, (4, 2, 3))
    grid = xarray.Dataset({"fc": (list(coordinates), values)}, coordinates)
    grid = grid.assign_coords(time=np.datetime64("2024-02-01", "ns"))
    table = bpp.read(grid)
    assert context_of(fit, table).context_after_1.any()
    np.testing.assert_allclose(fit.predict(grid).mean(), fit.predict(table).mean())
    monkeypatch.setattr("bayespp.engine.grids.forecast._MAX_EAGER_ROWS", 0)
    monkeypatch.setattr("bayespp.engine.grids.tasks._ROWS_PER_BLOCK", 10)
    with pytest.warns(bpp.DataWarning, match="too large to be read at once"):
        in_parts = fit.predict(grid).mean()
    alone = fit.base.predict(table.assign(context_latest_error_12h=0.0, context_after_1=0.0))
    np.testing.assert_allclose(in_parts, alone.mean())


def test_the_coefficients_are_those_of_the_base(hourly):
    fit, _, test = hourly
    assert fit.coefficients(test).equals(fit.base.coefficients(fit.add_context(test)))


def test_weather_models_do_not_inform_each_other():
    data = runs(stations=1)
    other = data.assign(fc=data.fc + np.arange(len(data)) % 3)
    both = pd.concat([data.assign(model="a"), other.assign(model="b")], ignore_index=True)
    fit = bpp.WithContext(REGRESSION, "fc", checks=False).fit(both)
    alone = context_of(fit, both[: len(data)])
    changed = both.assign(fc=both.fc + 5 * (both.model == "b"))
    pd.testing.assert_frame_equal(context_of(fit, changed)[: len(data)], alone)


def test_an_observation_with_the_weight_zero_is_not_used():
    data = runs(stations=1).assign(w=1.0)
    is_ignored = data.valid_time == START + 24 * 5 * HOUR
    model = bpp.WithContext(REGRESSION, "fc", weights="w", checks=False)
    wrong = data.assign(obs=data.obs.mask(is_ignored, 50), w=data.w.mask(is_ignored, 0))
    absent = data.assign(obs=data.obs.mask(is_ignored))
    pd.testing.assert_frame_equal(*(context_of(model.fit(rows), rows) for rows in (wrong, absent)))


def test_a_forecast_on_another_scale_is_converted_before_errors_are_taken():
    speed = np.random.default_rng(0).gamma(4, 1.5, 5000)
    power = 1 / (1 + np.exp(6 - speed))
    expected = ExpectedObservation.fit(speed, power)
    assert np.abs(expected.errors(speed, power)).mean() < 0.01


def test_window_sums_are_exact_beside_huge_values():
    values = np.array([1e30, 1e30, 1e30, 0.25, 0.5])
    series = TimeSeriesSet.from_entries(np.zeros(5, int), np.arange(5), values)
    sums, counts = series.window_sums(np.array([0, 1]), np.array([2, 2]), np.array([4, 4]), 1.0)
    assert sums.tolist() == [0.75, 0] and counts.tolist() == [2, 0]


def test_mistakes_are_explained():
    data = runs(stations=2)
    with pytest.warns(bpp.DataWarning, match="uses none of the added columns"):
        bpp.WithContext(bpp.EMOS("obs ~ fc"), "fc", checks=False).fit(data)
    model = bpp.WithContext(REGRESSION, "fc", checks=False)
    with pytest.raises(bpp.DataError, match="already has `context_after_1`"):
        model.fit(data.assign(context_after_1=1.0))
    with pytest.raises(bpp.DataError, match="init_time"):
        model.fit(data.drop(columns="init_time"))
    with pytest.raises(bpp.SpecError, match="which is the response"):
        bpp.WithContext(REGRESSION, "obs")
    with pytest.raises(bpp.SpecError, match="Blend"):
        bpp.WithContext(bpp.Blend(), "fc")
    with pytest.raises(bpp.SpecError, match="'leads' or 'runs'"):
        bpp.WithContext(REGRESSION, "fc", kinds=["lead"])


def test_a_code_for_missing_values_does_not_spoil_other_rows(hourly):
    fit, _, test = hourly
    is_faulty = test.index == test.index[100]
    coded = context_of(fit, test.assign(fc=test.fc.mask(is_faulty, -9999)))
    pd.testing.assert_frame_equal(coded, context_of(fit, test.assign(fc=test.fc.mask(is_faulty))))


def test_separate_observations_that_match_no_forecast_are_reported(hourly):
    fit, _, test = hourly
    observed = test[["station", "valid_time", "obs"]]
    rows = test.drop(columns="obs")
    np.testing.assert_allclose(
        fit.predict(rows, observations=observed).mean(), fit.predict(test).mean()
    )
    with pytest.warns(bpp.DataWarning, match="These observations are not used"):
        fit.predict(rows, observations=observed.assign(station=observed.station.str.lower()))


def test_the_members_may_be_rows_under_another_name():
    data = runs(stations=1)
    members = pd.concat([data.assign(number=i, fc=data.fc + i / 10) for i in range(3)])
    base = bpp.EMOS("obs ~ ens_mean + context_after_1")
    model = bpp.WithContext(base, "ens_mean", members="fc", roles={"member": "number"})
    assert model.fit(members).rows == len(data)
