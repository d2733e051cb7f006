"""Test that a `SlidingWindow` is honest when its window holds little information.

The data are simulated, so the true distribution is known. *Coverage* is the fraction of outcomes
that fall inside the central 90 % interval. The CRPS is the continuous ranked probability score.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.methods.adaptive import sliding_window
from bayespp.methods.adaptive.windows import TrainingWindows

FORMULA = "obs ~ ens_mean | ens_sd"
DATA = bpp.simulate.temperature(days=1100)
each_scheme = pytest.mark.parametrize("scheme", ["classic", "regularized", "plus"])


def window(formula=FORMULA, **options):
    """Return a sliding window without the checks of the data, which could hide its own faults."""
    return bpp.SlidingWindow(formula, checks=False, **options)


def rain_window(formula="rain ~ ens_mean | ens_sd", **options):
    return window(formula, family="censored_normal", **options)


def predict_from(model, data, start):
    """Forecast the rows from a position on, with a fit to the earlier rows."""
    return model.fit(data[:start]).predict(data[start:])


def coverage(forecast, y):
    """Return the coverage, with random positions within a point mass."""
    return np.mean(np.abs(forecast.pit(y) - 0.5) < 0.45)


def widths(forecast):
    return np.ptp(forecast.quantile([0.05, 0.95]), axis=1)


def simulate_rain(days, dry_season=slice(0), seed=0):
    """Simulate rain with the mean `ens_mean` − 1, and forecasts near 0 in the dry season."""
    rng = np.random.default_rng(seed)
    forecast = rng.gamma(0.8, 4, days)
    forecast[dry_season] *= 0.02
    rain = forecast - 1 + rng.normal(size=days) * (1 + 0.5 * forecast)
    times = DATA[["init_time", "valid_time"]][:days]
    return times.assign(ens_mean=forecast, ens_sd=np.sqrt(forecast), rain=rain.clip(0).round(1))


def test_a_short_window_gives_the_exact_prediction_interval_of_a_linear_regression():
    train, row = DATA[90:100], DATA[100:101].assign(ens_mean=DATA.ens_mean[90:100].max() + 3)
    x, x_new = np.vander(train.ens_mean, 2), np.vander(row.ens_mean, 2)[0]
    slopes, squared_error, *_ = np.linalg.lstsq(x, train.obs)
    leverage = x_new @ np.linalg.inv(x.T @ x) @ x_new
    scale = np.sqrt(squared_error[0] / 8 * (1 + leverage))
    forecast = window("obs ~ ens_mean").fit(train).predict(row)
    expected = stats.t.interval(0.9, 8, x_new @ slopes, scale)
    assert_allclose(forecast.quantile([0.05, 0.95])[0], expected, rtol=1e-3)


@pytest.mark.parametrize("days", [5, 10, 20])
@pytest.mark.parametrize("scheme", ["classic", "regularized"])
def test_short_windows_are_calibrated(scheme, days):
    forecast = predict_from(window(scheme=scheme, days=days), DATA, 100)
    assert coverage(forecast, DATA.obs[100:]) == pytest.approx(0.9, abs=0.035)


@pytest.mark.parametrize("days", [10, 40])
def test_short_windows_of_rain_are_calibrated(days):
    data = simulate_rain(1000)
    forecast = predict_from(rain_window(days=days), data, 200)
    assert coverage(forecast, data.rain[200:]) == pytest.approx(0.9, abs=0.035)


@each_scheme
def test_the_first_forecasts_at_new_stations_are_calibrated(scheme):
    data = bpp.simulate.temperature(stations=25, days=25)
    fit = window(scheme=scheme, by="station").fit(data[data.station == "S01"])
    new = data[data.station != "S01"]
    with pytest.warns(bpp.DataWarning, match="240 rows: .* too little history"):
        forecast = fit.predict(new)
    has_forecast = ~forecast.missing
    assert coverage(forecast[has_forecast], new.obs[has_forecast]) == pytest.approx(0.9, abs=0.05)


def test_the_hours_of_a_day_are_not_counted_as_independent():
    rng = np.random.default_rng(0)
    day, hour = np.divmod(np.arange(300 * 12), 12)
    data = pd.DataFrame({"init_time": DATA.init_time.array[day], "lead_hours": hour + 1})
    data["ens_mean"] = 4 * rng.normal(size=300)[day] + rng.normal(size=len(day))
    data["ens_sd"] = rng.gamma(4, 0.2, 300)[day]
    data["obs"] = data.ens_mean + rng.normal(size=300)[day] + 0.3 * rng.normal(size=len(day))
    forecast = predict_from(window(days=8), data, 600)
    assert coverage(forecast, data.obs[600:]) == pytest.approx(0.91, abs=0.05)
    with pytest.warns(bpp.DataWarning, match="12 rows: .* fewer than 4 days"):
        predict_from(window("obs ~ ens_mean"), data[:36], 24)


@each_scheme
@pytest.mark.parametrize("fault", ["stuck", "flickering", "copied"])
def test_a_faulty_sensor_does_not_give_a_narrow_interval(scheme, fault):
    data = DATA[:300]
    values = {"stuck": 5.0, "flickering": 5 + 0.1 * (data.index % 2), "copied": data.ens_mean}
    faulty = data.assign(obs=data.obs.mask(data.index.isin(range(195, 260)), values[fault]))
    with pytest.warns(bpp.ConvergenceWarning, match="in the training window hardly change"):
        forecast = predict_from(window(scheme=scheme), faulty, 195)
    # The true intervals are at least 2.7 degrees wide.
    assert widths(forecast).min() > 1


def test_a_sensor_that_sticks_on_its_second_day_gets_the_spread_of_the_raw_forecast():
    data = DATA[:41].assign(obs=np.where(np.arange(41) == 0, 5.1, 5.0))
    with pytest.warns(bpp.ConvergenceWarning, match="1 row: The observations .* hardly change"):
        forecast = predict_from(window(), data, 40)
    assert widths(forecast) == pytest.approx(3.29 * data.ens_mean.std(), rel=0.25)


def test_a_response_that_has_never_changed_is_forecast_to_stay_so_with_a_warning():
    with pytest.warns(bpp.ConvergenceWarning, match="1 row: The observations .* hardly change"):
        forecast = predict_from(window(), DATA[:41].assign(obs=5.0), 40)
    assert_allclose(forecast.quantile([0.05, 0.95]), 5, atol=0.05)


@pytest.mark.parametrize("family", ["normal", "censored_normal"])
def test_solar_power_at_night_is_certain_and_gives_no_warning(family):
    night = DATA[:60].assign(obs=0.0, ens_mean=0.0)
    with pytest.warns(bpp.DataWarning, match="constant or collinear") as caught:
        forecast = predict_from(window("obs ~ ens_mean", family=family), night, 40)
    assert len(caught) == 1
    assert np.abs(forecast.quantile([0.05, 0.95])).max() < 1e-3


@each_scheme
@pytest.mark.parametrize("wet_days", [0, 1])
def test_a_wet_forecast_after_a_dry_window_draws_on_the_year_before(scheme, wet_days):
    data = simulate_rain(311, dry_season=slice(250, 310))
    data.loc[250:309, "rain"] = 0.0
    data.loc[300, "rain"] = 2.0 * wet_days
    data.loc[310, ["ens_mean", "ens_sd"]] = 10.0, np.sqrt(10)
    forecast = predict_from(rain_window(scheme=scheme), data, 310)
    # The true distribution is normal, with the mean 9 and the standard deviation 6.
    assert_allclose(forecast.quantile([0.5, 0.95])[0], [9, 18.9], rtol=0.25)


@pytest.mark.parametrize("response", ["rain", "log(rain + 0.1)"])
@pytest.mark.parametrize("wet_days", [0, 1, 12])
def test_a_wet_forecast_after_a_dry_record_is_restrained_with_a_warning(response, wet_days):
    data = simulate_rain(41, dry_season=slice(40)).assign(rain=0.0)
    data.loc[data.ens_mean[:40].nlargest(wet_days).index, "rain"] = 0.5 + np.arange(wet_days) / 5
    data.loc[40, "ens_mean"] = 30.0
    with pytest.warns(bpp.DataWarning, match="1 row: A regressor, .* far outside its range"):
        forecast = predict_from(rain_window(f"{response} ~ ens_mean | ens_sd"), data, 40)
    assert widths(forecast) > 0.1
    assert forecast.quantile(0.95) < 30


@pytest.mark.filterwarnings(r"ignore:.*\[unreliable_window\]")
def test_a_chain_that_starts_in_a_dry_season_recovers():
    stations = [simulate_rain(200, slice(60), seed).assign(station=f"S{seed}") for seed in range(4)]
    data = pd.concat(stations).sort_values("valid_time", ignore_index=True)
    chain = predict_from(rain_window(scheme="regularized", by="station"), data, 240)
    classic = predict_from(rain_window(by="station"), data, 240)
    assert chain.crps(data.rain[240:]).mean() < 1.1 * classic.crps(data.rain[240:]).mean()
    assert chain.quantile(0.5).max() < 2 * data.rain.max()


def test_a_chain_recovers_from_a_change_of_units():
    data = DATA[:400]
    changed = data.assign(ens_mean=data.ens_mean + 273.15 * (data.index >= 200))
    model = window(scheme="regularized")
    crps = [
        predict_from(model, table, 245).crps(data.obs[245:]).mean() for table in (data, changed)
    ]
    assert crps[1] < 1.05 * crps[0]


def test_an_extended_window_does_not_look_ahead():
    data = simulate_rain(300, dry_season=slice(200, 260))
    corrupted = data.assign(rain=data.rain.mask(data.index >= 262, 50.0))
    row = data[262:263].drop(columns="rain")
    forecasts = [rain_window().fit(table).predict(row) for table in (data, corrupted)]
    assert_array_equal(*(forecast.quantile([0.5, 0.9]) for forecast in forecasts))


def test_the_regularized_scheme_warns_about_collinear_terms():
    data = DATA[:80].assign(twice=2 * DATA.ens_mean)
    expected = predict_from(window(scheme="regularized"), data, 60)
    with pytest.warns(bpp.DataWarning, match="collinear with earlier terms: `twice`"):
        model = window("obs ~ ens_mean + twice | ens_sd", scheme="regularized")
        forecast = predict_from(model, data, 60)
    assert_allclose(forecast.quantile([0.1, 0.9]), expected.quantile([0.1, 0.9]), atol=1e-6)


def test_a_failure_to_converge_counts_the_rows_that_share_the_window(monkeypatch):
    def fail(*arguments, solve=sliding_window.solve, **options):
        estimate = solve(*arguments, **options)
        estimate.solution.converged[:] = False
        return estimate

    monkeypatch.setattr(sliding_window, "solve", fail)
    data = bpp.simulate.temperature(stations=3, days=50)
    is_last = data.valid_time == data.valid_time.max()
    with pytest.warns(bpp.ConvergenceWarning, match="^3 rows: "):
        window().fit(data[~is_last]).predict(data[is_last])


def test_a_saved_fit_keeps_its_corrections(tmp_path):
    fit = window(days=10).fit(DATA[:50])
    fit.save(tmp_path / "model.bpp")
    loaded = bpp.load(tmp_path / "model.bpp")
    assert_array_equal(widths(loaded.predict(DATA[50:55])), widths(fit.predict(DATA[50:55])))


def test_counts_and_extremes_of_windows_equal_a_direct_calculation():
    rng = np.random.default_rng(0)
    day, is_counted, values = np.arange(40) // 4, rng.random(40) < 0.3, rng.normal(size=(40, 2))
    # Some ranges are empty, and one stops at the end of the timeline.
    starts, lengths = np.array([[30, 2], [21, 9], [13, 0]]), np.array([[10, 7], [6, 0], [1, 0]])
    windows = TrainingWindows(np.arange(40), starts, lengths)
    low, high = windows.extremes(values)
    for number, days in enumerate(windows.count_days(day, is_counted)):
        rows = windows.table_rows(np.array([number]))
        assert days == len(set(day[rows][is_counted[rows]]))
        assert_array_equal([low[number], high[number]], [values[rows].min(0), values[rows].max(0)])


@pytest.mark.parametrize(("heavy", "light"), [(1.0, 0.0), (4.0, 0.0), (1.0, 1e-6), (1e-3, 1e-9)])
def test_a_window_is_as_short_as_its_uneven_weights_make_it(heavy, light):
    """Ten of the 40 days carry the weight, whatever its size and whether the others have any."""
    is_heavy = DATA.index % 4 == 0
    data = DATA.assign(w=np.where(is_heavy, heavy, light))
    forecast = predict_from(window("obs ~ ens_mean", weights="w", min_rows=5), data, 50)
    assert coverage(forecast, DATA.obs[50:]) == pytest.approx(0.9, abs=0.04)
    thinned = DATA.assign(obs=DATA.obs.where(is_heavy))
    expected = predict_from(window("obs ~ ens_mean", min_rows=5), thinned, 50)
    assert np.median(widths(forecast) / widths(expected)) == pytest.approx(1, abs=0.05)


def test_a_window_that_spans_the_end_of_a_dry_season_is_reported():
    """Such a window covers only 70 to 80 % of the outcomes, and the days around it are fine."""
    rng = np.random.default_rng(1)
    forecast = np.append(rng.gamma(0.3, 0.1, 70), rng.gamma(1.2, 10, 80))
    rain = rng.normal(forecast - 1, 5).clip(0) * (np.arange(150) >= 70)
    times = pd.date_range("2023", periods=150)
    data = pd.DataFrame({"valid_time": times, "lead_hours": 24, "fc": forecast, "rain": rain})
    fit = rain_window("rain ~ fc").fit(data)
    with pytest.warns(bpp.DataWarning, match="^20 rows: .* from a dry period into a wet one"):
        fit.predict(data[77:97])
    fit.predict(data[115:])


def test_the_sums_of_a_window_keep_small_values_that_follow_large_ones():
    values = np.array([1e20, 1e20, 1e-20, 2e-20, 4e-20])
    starts, lengths = np.array([[3, 2], [2, 0], [0, 5]]), np.array([[2, 1], [1, 0], [2, 0]])
    sums = TrainingWindows(np.arange(5), starts, lengths).sums(values)
    assert_allclose(sums, [7e-20, 1e-20, 2e20])
