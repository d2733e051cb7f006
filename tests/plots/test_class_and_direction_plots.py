"""Tests of the figures and the reports of forecasts of classes and directions."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import StepPatch, Wedge

import bayespp as bpp
from bayespp.errors import SpecError

LABELS = ["<b>rain</b>", "$\\sleet$", "_snow"]  # These would be markup in HTML or in matplotlib.
ROWS = 30
KEYS = pd.DataFrame({"valid_time": pd.date_range("2020", periods=ROWS, tz="UTC")})


def make_forecast(response_type):
    """Return a forecast of the given type, and observations for it."""
    rng = np.random.default_rng(0)
    if response_type == "circular":
        members = rng.normal(0, 40, (ROWS, 6)) % 360
        return bpp.Forecast.from_members(members[:, 1:], KEYS, circular=True), members[:, 0]
    labels = LABELS[: 2 if response_type == "binary" else 3]
    probabilities = rng.dirichlet(np.ones(len(labels)), ROWS)
    ordered = response_type == "ordinal"
    forecast = bpp.Forecast.from_probabilities(probabilities, labels, KEYS, ordered=ordered)
    return forecast, rng.choice(labels, ROWS)


def test_the_rose_shows_the_frequencies_clockwise_from_north():
    forecast = bpp.Forecast.from_members([[350, 10], [80, 100]], circular=True)
    result = bpp.verify.score(forecast, [355, 270], weights=[3, 1])
    wedges = [item for item in bpp.plots.rose(result, 4).axes[0].patches if isinstance(item, Wedge)]
    np.testing.assert_allclose([item.r for item in wedges], [0.75, 0.25, 0, 0, 0.75, 0, 0, 0.25])
    assert [(item.theta1 + item.theta2) / 2 for item in wedges[:2]] == [90, 0]
    with pytest.raises(SpecError, match="shows directions"):
        bpp.plots.rose(bpp.verify.score(*make_forecast("binary")))


def test_the_fan_chart_of_classes_stacks_their_probabilities():
    forecast, y = make_forecast("ordinal")
    (panel,) = bpp.plots.fan_chart(forecast, KEYS.assign(obs=y)).axes
    layers = [item for item in panel.patches if isinstance(item, StepPatch)]
    tops = np.column_stack([layer.get_data().values for layer in layers])
    np.testing.assert_allclose(tops, forecast.probabilities().cumsum(axis=1))
    colours = [layers[LABELS.index(label)].get_facecolor() for label in y]
    assert [bar.get_facecolor() for bar in panel.containers[0]] == colours
    with pytest.raises(SpecError, match="no meaning"):
        bpp.plots.fan_chart(make_forecast("circular")[0], above=90)


@pytest.mark.parametrize(
    ("response_type", "count"), [("binary", 1), ("ordinal", 2), ("categorical", 3), ("circular", 4)]
)
def test_the_reliability_diagram_has_a_panel_for_each_event(response_type, count):
    figure = bpp.plots.reliability(bpp.verify.score(*make_forecast(response_type)))
    assert len(figure.axes) == count
    assert all(panel.collections for panel in figure.axes)  # These are the consistency bands.


@pytest.mark.parametrize(
    ("response_type", "titles"),
    [
        ("binary", ["Probability"]),
        ("categorical", ["Most", "Probability", "Probability", "Probability"]),
        ("circular", ["Mean", "Width"]),
    ],
)
def test_a_map_shows_what_suits_the_type(response_type, titles):
    keys = pd.DataFrame({"lon": np.arange(ROWS) % 6, "lat": np.arange(ROWS) // 6})
    figure = bpp.plots.forecast_map(make_forecast(response_type)[0]._with(keys=keys))
    panels = [panel for panel in figure.axes if panel.get_title("left")]
    assert [panel.get_title("left").split()[0] for panel in panels] == titles
    assert all(panel.images[0].get_array().min() >= 0 for panel in panels)


@pytest.mark.slow
@pytest.mark.parametrize("response_type", ["categorical", "circular"])
def test_a_report_names_the_score_and_escapes_the_labels(tmp_path, response_type):
    forecast, y = make_forecast(response_type)
    groups = pd.DataFrame({"raw": np.roll(y, 1)})
    bpp.plots.report(bpp.verify.score(forecast, y, groups=groups), tmp_path / "a.html", raw="raw")
    text = re.sub(r'src="[^"]*"', "", (tmp_path / "a.html").read_text(encoding="utf-8"))
    assert "<b>" not in text
    if response_type == "circular":
        assert "CRPS (degrees)" in text and "Wind roses" in text
    else:
        assert "Brier skill" in text and "resolution" in text
        assert not re.search("CRPS|MAE|PIT|coverage", text)
