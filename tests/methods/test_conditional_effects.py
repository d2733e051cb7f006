"""Tests of conditional effects and contrasts, mostly with linear models whose answers are known."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from mixed_models import drifting_bias, noise_sd, station_lines
from numpy.testing import assert_allclose
from scipy import stats

import bayespp as bpp

DATA = station_lines(stations=5, rows=40)
DATA["wind"] = np.random.default_rng(1).gamma(2, 2, len(DATA))
DATA["sky"] = np.tile(["clear", "cloudy"], len(DATA) // 2)
DATA["elevation"] = DATA.station.map({f"S{index:02}": 100.0 * index**2 for index in range(5)})
DATA["obs"] += 0.1 * DATA.fc * (DATA.sky == "cloudy")
INTERVAL = ["lower", "estimate", "upper"]


@pytest.fixture(scope="module")
def linear():
    return bpp.EMOS("obs ~ fc * sky + log(wind)").fit(DATA)


@pytest.fixture(scope="module")
def mixed():
    return bpp.EMOS("obs ~ fc + elevation + random(station)").fit(DATA)


def combination(fit, weights):
    """Return the normal posterior of a linear combination of a fit's coefficients."""
    weights = pd.Series(weights).reindex(fit.parameters.index, fill_value=0)
    return stats.norm(
        weights @ fit.parameters.estimate, np.sqrt(weights @ fit.covariance @ weights)
    )


def assert_summarizes(row, posterior):
    expected = posterior.ppf([0.025, 0.5, 0.975])
    assert_allclose(row[INTERVAL].to_numpy(float), expected, atol=0.15 * posterior.std())


def test_a_conditional_effect_holds_numbers_at_their_medians_and_averages_categories(linear):
    table = linear.conditional_effects("fc", draws=None)
    assert_allclose(table.index, np.linspace(DATA.fc.min(), DATA.fc.max(), 30))
    wind, fc = DATA.wind.quantile(0.5, interpolation="lower"), table.index[-1]
    weights = {"intercept": 1, "fc": fc, "sky[cloudy]": 0.5, "fc:sky[cloudy]": fc / 2}
    assert_summarizes(table.iloc[-1], combination(linear, weights | {"log(wind)": np.log(wind)}))
    assert table.attrs["conditions"] == f"Held at wind = {wind:.4g}. Averaged over 2 values of sky."

    table = linear.conditional_effects("sky", "fc", at={"wind": 1, "fc": [5, 9]}, draws=None)
    assert table.index.tolist() == [("clear", 5), ("clear", 9), ("cloudy", 5), ("cloudy", 9)]
    assert_summarizes(table.loc["clear", 9], combination(linear, {"intercept": 1, "fc": 9}))


def test_the_population_is_averaged_but_the_response_is_pooled(mixed):
    at = {"fc": 10, "elevation": 400}
    rows = pd.DataFrame({"station": DATA.station.unique(), **at})
    means = mixed.predict(rows).mean()
    average = mixed.conditional_effects("fc", at=at).iloc[0]
    assert average.estimate == pytest.approx(means.mean(), abs=0.03)
    response = mixed.conditional_effects("fc", at=at, quantity="obs").iloc[0]
    assert mixed.predict(rows).cdf(response.upper).mean() == pytest.approx(0.975, abs=0.01)
    assert response.upper - response.lower > 3.9 * noise_sd(mixed)
    new = mixed.conditional_effects("fc", at=at | {"station": "new"})
    assert "station = new (not in training)" in new.attrs["conditions"]
    assert (new.upper - new.lower).item() > 3.6 * mixed.smooths.sd.item()


def test_a_station_keeps_its_own_elevation(mixed):
    table = mixed.conditional_effects("station", at={"fc": 10})
    rows = DATA.drop_duplicates("station").assign(fc=10)
    assert_allclose(table.estimate, mixed.predict(rows).mean(), atol=0.02)


def test_a_fit_without_training_rows_uses_its_ranges_or_asks_for_data():
    fit = bpp.EMOS("obs ~ fc + wind + sky", by="station").fit(DATA)
    table = fit.conditional_effects("fc", points=3)
    wind = np.mean(fit.schema.ranges["wind"])
    rows = DATA.drop_duplicates(["station", "sky"]).assign(fc=table.index[1], wind=wind)
    assert table.estimate.iloc[1] == pytest.approx(fit.predict(rows).mean().mean(), abs=0.02)
    assert "10 combinations of station, sky" in table.attrs["conditions"]

    data = DATA.assign(m1=DATA.fc - DATA.wind / 4, m2=DATA.fc + DATA.wind / 4)
    data = data.rename(columns={"station": "site"})
    model = bpp.EMOS("obs ~ ens_mean | ens_sd", by="site", members="m?", roles={"station": "site"})
    fit = model.fit(data)
    with pytest.raises(bpp.DataError, match=r"values of `ens_mean`\. Pass the training table"):
        fit.conditional_effects("ens_mean")
    table = fit.conditional_effects("ens_mean", at={"site": "S01"}, data=data, draws=None)
    coefficients = fit.group("S01").parameters.estimate
    assert_allclose(
        table.estimate, coefficients.iloc[0] + coefficients.iloc[1] * table.index, atol=0.02
    )
    change = fit.contrast(data, {"ens_mean": lambda rows: rows.ens_mean + 1}, by="site")
    assert change.estimate["S01"] == pytest.approx(coefficients["ens_mean"], abs=0.005)


def test_a_contrast_is_the_known_combination_of_coefficients(linear):
    settings = {"sky": "cloudy"}, {"sky": "clear"}
    table = linear.contrast(DATA, *settings, by="station", draws=None)
    for station, fc in DATA.groupby("station").fc.mean().items():
        posterior = combination(linear, {"sky[cloudy]": 1, "fc:sky[cloudy]": fc})
        assert_summarizes(table.loc[station], posterior)
    assert table.rows.tolist() == [40] * 5

    doubled = linear.contrast(DATA[DATA.wind < 5], {"wind": lambda t: 2 * t.wind}, draws=None)
    posterior = combination(linear, {"log(wind)": np.log(2)})
    assert_summarizes(doubled.iloc[0], posterior)
    assert doubled.probability_higher.item() == pytest.approx(posterior.sf(0), abs=0.025)

    ratio = linear.contrast(DATA.drop(columns="sky"), *settings, ratio=True)
    cloudy, clear = (linear.predict(DATA.assign(**item)).mean().mean() for item in settings)
    assert ratio.estimate.item() == pytest.approx(cloudy / clear, abs=0.005)


def test_both_settings_share_the_effect_of_a_new_station(mixed):
    rows = DATA[:3].assign(station="new", elevation=[0, 0, np.nan])
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        table = mixed.contrast(rows, {"fc": 11}, {"fc": 10}, draws=None)
    assert_summarizes(table.iloc[0], stats.norm(*mixed.parameters.loc["fc"]))
    assert table.rows.item() == 2


def test_unsuitable_arguments_are_explained(linear):
    for call, message in [
        (lambda: linear.conditional_effects("elevation"), "does not read a column `elevation`"),
        (lambda: linear.conditional_effects("fc", "fc"), "two different columns"),
        (lambda: linear.conditional_effects("fc", at={"wind": [1, 2]}), "Give one value"),
        (lambda: linear.conditional_effects("fc", at={"wind": "calm"}), "holds numbers"),
        (lambda: linear.contrast(DATA, {"sky": "green"}), "unseen in training"),
        (lambda: linear.contrast(DATA, {"fc": [1, 2]}), "one for each row"),
        (lambda: linear.contrast(DATA, {"fc": DATA.fc[::-1]}), "another index"),
        (lambda: linear.contrast(DATA, {"fc": 5}, {"fc": 0}, ratio=True), "positive average"),
    ]:
        with pytest.raises(bpp.BayesppError, match=message):
            call()
    with pytest.warns(bpp.DataWarning, match="`fc`"):
        linear.conditional_effects("wind", at={"fc": 283})


def test_the_figure_shows_the_table_and_its_conditions(linear):
    ax = Figure().subplots()
    bpp.plots.conditional_effects(linear, "fc", "sky", ax=ax).savefig(io.BytesIO(), dpi=30)
    table = linear.conditional_effects("fc", "sky")
    assert [line.get_label() for line in ax.lines] == ["sky = clear", "sky = cloudy"]
    assert_allclose(ax.lines[1].get_ydata(), table.xs("cloudy", level="sky").estimate)
    assert ax.get_title("left") == table.attrs["conditions"]
    (ax,) = bpp.plots.conditional_effects(linear, "sky").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["clear", "cloudy"]


def test_a_walk_is_drawn_against_the_date_and_held_at_its_latest_time():
    data = drifting_bias(times=300)
    fit = bpp.EMOS("obs ~ fc + walk(valid_time)").fit(data)
    dates, path = date2num(data.valid_time), fit.coefficients(data).intercept
    assert_allclose(bpp.plots.effects(fit).axes[0].lines[0].get_xdata(), dates)
    ax = bpp.plots.coefficient_paths(fit, data[::-1]).axes[0]
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([dates, path]))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(fit.coefficients(data, 0.975).intercept.max())
    with_gap = data.drop(index=range(100, 160))
    ax = bpp.plots.coefficient_paths(fit, with_gap).axes[0]
    assert np.isnan(ax.lines[0].get_ydata()).sum() == 1

    table = fit.conditional_effects("fc", at={"fc": data.fc.iloc[-1]})
    assert table.estimate.item() == pytest.approx(fit.predict(data[-1:]).mean().item(), abs=0.04)
    table = fit.conditional_effects("valid_time", at={"fc": 0}, points=300, draws=None)
    expected = path.set_axis(data.valid_time.dt.tz_localize("UTC"))[table.index]
    assert_allclose(table.estimate, expected, atol=0.04)


@pytest.mark.parametrize(("column", "by"), [("station", None), ("label", None), ("label", "sky")])
def test_a_column_that_is_only_compared_with_a_label_is_categorical(column, by):
    data = DATA.assign(label=DATA.station)
    fit = bpp.EMOS(f'obs ~ fc + I({column} == "S01")', by=by).fit(data)
    table = fit.conditional_effects(column, points=2)
    assert table.index.tolist() == sorted(DATA.station.unique())
    assert f"of {column}" in fit.conditional_effects("fc").attrs["conditions"].replace("sky, ", "")


def test_a_contrast_names_the_labels_that_were_not_in_training(mixed):
    table = mixed.contrast(DATA, {"station": "S2"}, {"station": "S01"})
    assert table.attrs["conditions"] == "The settings include station = S2 (not in training)."
    assert not mixed.contrast(DATA, {"station": "S02"}).attrs["conditions"]

    grouped = bpp.EMOS("obs ~ fc", by="sky").fit(DATA)
    with pytest.raises(bpp.DataError, match=r"clera \(not in"):
        grouped.contrast(DATA, {"sky": "cloudy"}, {"sky": "clera"})


def test_ordered_categories_keep_their_order_and_have_a_remedy_where_numbers_are_needed():
    order = ["low", "medium", "high"]
    data = DATA.assign(grade=pd.qcut(DATA.wind, 3, labels=order))
    fit = bpp.EMOS("obs ~ grade").fit(data)
    assert "grade[high]" not in fit.parameters.index  # The reference is the first sorted level.
    assert fit.conditional_effects("grade").index.tolist() == order
    assert bpp.EMOS("grade ~ fc").fit(data).schema.response_classes == tuple(order)
    with pytest.raises(bpp.DataError, match=r"data\['grade'\]\.cat\.codes"):
        bpp.EMOS("obs ~ increasing(grade)").fit(data)
    for formula in "grade ~ fc", "obs ~ increasing(grade)":
        bpp.EMOS(formula).fit(data.assign(grade=data["grade"].cat.codes))
