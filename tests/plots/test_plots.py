"""Tests that the figures can be rendered, and that they show the right numbers."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp import plots
from bayespp.plots import reliability_diagram
from bayespp.plots.maps import _valid_time_mask, last_time_map

RAIN = bpp.simulate.rain()
TEMPERATURE = bpp.simulate.temperature(days=1200)


def render(figure):
    """Render a figure, so that any drawing error is raised, and return its Axes."""
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes


@pytest.mark.parametrize(
    "model",
    [
        bpp.MOSTree("sqrt(rain) ~ ens_mean", family="censored_normal"),
        bpp.DistributionalTree("rain", max_depth=2),
        bpp.MOSTree("rain ~ ens_mean", max_depth=0),
    ],
)
def test_tree_figures_show_every_leaf(model):
    fit = model.fit(RAIN)
    sizes = fit.nodes.n[fit.nodes.p_value.isna()]
    labels = " ".join(text.get_text() for text in render(plots.tree(fit))[0].texts)
    assert all(f"[{node}]  n = {n}" in labels for node, n in sizes.items())
    assert len(render(plots.leaves(fit, RAIN))) == len(sizes)


def test_coefficient_paths_and_effects_show_the_fitted_values():
    train, test = TEMPERATURE[:700], TEMPERATURE[700:]
    fits = {
        "smooth": bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) + spline(ens_sd)").fit(train),
        "window": bpp.SlidingWindow("obs ~ ens_mean").fit(train),
    }
    slope_ax = render(plots.coefficient_paths(fits, test))[1]
    lines = {line.get_label(): line for line in slope_ax.lines}
    assert set(lines) == {"smooth, 95% band", "2021", "2022", "2023"}
    assert_allclose(
        lines["2022"].get_ydata(),
        fits["window"].coefficients(test).ens_mean[test.valid_time.dt.year == 2022],
    )
    winter = test[test.valid_time.dt.month.isin([12, 1])]
    line = plots.coefficient_paths(fits["smooth"], winter).axes[0].lines[0]
    assert np.nanmax(np.diff(line.get_xdata())) < 0.01  # The line does not cross the summer.
    assert_allclose(
        render(plots.effects(fits["smooth"]))[0].lines[1].get_ydata(),
        fits["smooth"].effects()["cyclic(valid_time)"].estimate,
    )


def test_the_fan_chart_and_the_coverage_plot_of_a_blend():
    data = bpp.simulate.multi_model(days=6).query("lead_hours <= 24")
    fit = bpp.Blend(trees=20).fit(data)
    forecast = fit.predict(data)
    top, bottom = render(plots.fan_chart(forecast, data, below=0.0))
    assert_allclose(top.lines[0].get_ydata(), forecast.quantile(0.5))
    assert np.isin(forecast.cdf(0.0), bottom.collections[0].get_paths()[0].vertices[:, 1]).all()
    with pytest.warns(bpp.DataWarning, match="`above` was left out"):
        plots.fan_chart(forecast, below=0.0, above=5.0)
    assert len(render(plots.out_of_bag_coverage(fit.out_of_bag_coverage()))[0].lines) == 8


def test_a_fan_chart_draws_the_raw_forecast_or_warns_that_it_cannot():
    data = TEMPERATURE[-30:]
    forecast = bpp.EMOS("obs ~ ens_mean").fit(TEMPERATURE[:-30]).predict(data)
    (axes,) = render(plots.fan_chart(forecast, TEMPERATURE, raw="ens_mean"))
    assert_allclose(axes.lines[1].get_ydata(), data.ens_mean)
    for table, reason in [
        (data, "no column `typo`"),
        (None, "Pass the table that has this column"),
        (data.assign(station="other"), "no row for the forecast's station"),
    ]:
        with pytest.warns(bpp.DataWarning, match=reason):
            plots.fan_chart(forecast, table, raw="typo")
    for invalid_threshold in np.nan, "x", [0, 1]:
        with pytest.raises(bpp.SpecError, match="finite number"):
            plots.fan_chart(forecast, below=invalid_threshold)
    mixed = data.assign(station=["a", "b"] * 15)
    with pytest.warns(bpp.DataWarning, match="mixes several stations"):
        plots.fan_chart(bpp.EMOS("obs ~ ens_mean").fit(mixed).predict(mixed))


def compare_at_stations(**columns):
    """Score two forecasts at two stations, with `columns` added to the keys."""
    keys = pd.DataFrame({"station": ["A", "B"]})
    forecasts = {
        "wide": bpp.Forecast.from_members([[0, 4]] * 2, keys),
        "sharp": bpp.Forecast.from_members([[1, 3]] * 2, keys),
    }
    return bpp.verify.score(forecasts, [2, 3], groups=pd.DataFrame(columns))


def test_a_map_of_stations_is_not_split_at_the_date_line():
    result = compare_at_stations(lon=[179.0, -179.0], lat=[-17.0, -18.0])
    (dots,) = plots.by_station(result).axes[1].collections
    assert_allclose(dots.get_offsets(), [[179, -17], [181, -18]])
    assert_allclose(dots.get_array(), result.table("station").skill[:, "sharp"])


@pytest.mark.parametrize("lon", [[np.nan, np.nan], ["10 E", "11 E"]])
def test_stations_without_usable_coordinates_get_no_map(lon):
    result = compare_at_stations(lon=lon, lat=[47.0, 48.0])
    assert len(plots.by_station(result).axes) == 1
    assert last_time_map(result) is None
    with pytest.raises(bpp.DataError, match="to map"):
        plots.skill_map(result)


@pytest.mark.parametrize("columns", [["model", "lead_hours"], ["lead_hours", "model"]])
def test_a_map_shows_the_latest_run_whatever_the_order_of_the_columns(columns):
    keys = pd.DataFrame({"model": ["a", "c", "b"], "lead_hours": [48, 24, 24]})
    assert _valid_time_mask(keys[columns], None).tolist() == [False, False, True]


def test_the_worst_station_is_named_although_its_skill_is_clipped():
    keys = pd.DataFrame({"station": [f"S{number:02}" for number in range(40)]})
    errors = np.full((40, 1), 3.0)  # The skill is −200% at all but two stations.
    errors[25], errors[30] = 9.0, 0.5
    forecasts = {
        "reference": bpp.Forecast.from_members(np.ones((40, 1)), keys),
        "poor": bpp.Forecast.from_members(errors, keys),
    }
    (ax,) = plots.by_station(bpp.verify.score(forecasts, np.zeros(40), reference="reference")).axes
    assert {text.get_text(): text.get_position()[0] for text in ax.texts} == {"S25": -1, "S30": 0.5}
    assert ax.get_xlim()[0] > -1.2  # The median is clipped like the dots.


def test_the_reliability_diagram_counts_an_observation_once():
    days = pd.DataFrame({"valid_time": pd.date_range("2020", periods=4), "lead_hours": 24})
    members = np.array([[0, 0], [0, 2], [0, 2], [2, 2]])
    one_lead = bpp.verify.score(bpp.Forecast.from_members(members, days), [0, 0, 3, 3])
    # The same four observations are forecast at three lead times.
    keys = pd.concat([days.assign(lead_hours=lead) for lead in (24, 48, 72)], ignore_index=True)
    three_leads = bpp.Forecast.from_members(np.tile(members, (3, 1)), keys)
    (first,) = plots.reliability(one_lead, 1).axes
    repeated = bpp.verify.score(three_leads, [0, 0, 3, 3] * 3)
    second, never_exceeded = render(plots.reliability(repeated, 1, 9))
    assert_allclose(second.lines[1].get_xydata(), [[0, 0], [0.5, 0.5], [1, 1]])
    assert_allclose(*(ax.collections[0].get_paths()[0].vertices for ax in (first, second)))
    assert second.get_title("left") == "forecast\nAbove 1 in 2 of 4 cases"
    assert_allclose(never_exceeded.lines[1].get_xydata(), [[0, 0]])


def test_a_threshold_is_converted_to_the_unit_of_the_observations():
    model = bpp.EMOS("obs ~ ens_mean", units="degC")
    result = bpp.compare({"emos": model}, bpp.simulate.temperature(days=100), holdout=0.5)
    in_kelvins = pd.Series([278.15])
    in_kelvins.attrs["units"] = "K"
    titles = [
        plots.reliability(result, value).axes[0].get_title("left") for value in (in_kelvins, 5)
    ]
    assert titles[0] == titles[1]


def test_each_threshold_starts_a_row_of_reliability_diagrams():
    _, (first, second) = reliability_diagram._create_axes(event_count=2, method_count=5)
    assert [ax.get_subplotspec().rowspan.start for ax in first] == [0, 0, 0, 1, 1]
    assert [ax.get_subplotspec().rowspan.start for ax in second] == [2, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("observed", "threshold"),
    [([0.1, 1.234, 5], 1.23), ([1003, 1004, 1005], 1004), ([2, 7, 8, 8, 8], 7), ([3, 3], 3)],
)
def test_the_default_threshold_splits_the_observations(observed, threshold):
    assert reliability_diagram._default_threshold(np.array(observed, float)) == threshold
