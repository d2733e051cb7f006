"""Tests that plots draw in the Axes that the user passes, and nowhere else."""

import inspect
import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp import plots


@pytest.fixture(scope="module")
def comparison():
    rng = np.random.default_rng(0)
    keys = pd.DataFrame({"station": ["A", "B"] * 30, "lead_hours": np.repeat([24, 48], 30)})
    forecasts = {
        name: bpp.Forecast.from_members(rng.normal(0, sd, (60, 20)), keys)
        for name, sd in {"narrow": 0.05, "right": 1, "wide": 2}.items()
    }
    places = pd.DataFrame({"lon": [10.0, 12.0] * 30, "lat": [47.0, 48.0] * 30})
    return bpp.verify.score(forecasts, rng.normal(size=60), groups=places)


def panels_of(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def drawn_lines(axes):
    return [line.get_xydata().tolist() for ax in axes for line in ax.lines]


def test_every_function_that_returns_a_figure_takes_ax():
    signatures = {name: inspect.signature(getattr(plots, name)) for name in plots.__all__}
    without = {name for name, signature in signatures.items() if "ax" not in signature.parameters}
    assert without == {"report", "fit_report"}


@pytest.mark.parametrize("subdivide", [False, True])
@pytest.mark.parametrize(
    "plot", [plots.skill, plots.qq, plots.by_lead, plots.skill_map, plots.reliability]
)
def test_a_plot_changes_only_the_given_axes(comparison, plot, subdivide):
    expected = panels_of(plot(comparison))
    figure = Figure(figsize=(14, 5))
    figure.suptitle("Mine")
    other, *given = figure.subplots(1, 2 if subdivide else len(expected) + 1)
    position, settings = other.get_position().bounds, dict(matplotlib.rcParams)

    assert plot(comparison, ax=given[0] if subdivide else np.array(given)) is figure

    panels = panels_of(figure)[1:]
    assert len(panels) == len(expected) and all(ax.has_data() for ax in panels)
    assert drawn_lines(panels) == drawn_lines(expected)
    assert all(ax.get_position().x0 > other.get_position().x1 for ax in figure.axes[1:])
    assert not other.has_data() and other.spines["top"].get_visible()
    assert other.get_position().bounds == position
    assert [text.get_text() for text in figure.texts] == ["Mine"] and not figure.legends
    assert sum(ax.get_legend() is not None for ax in panels) == len(expected[0].figure.legends)
    assert figure.get_size_inches().tolist() == [14, 5] and figure.get_layout_engine() is None
    assert dict(matplotlib.rcParams) == settings


def test_panels_get_a_common_scale_but_no_new_link_to_other_axes(comparison):
    limits = plots.pit(comparison).axes[0].get_ylim()
    grid = Figure().subplots(2, 3, sharex="col")
    plots.pit(comparison, ax=grid[0])
    assert_allclose([ax.get_ylim() for ax in grid[0]], [limits] * 3)
    assert grid[0, 0].get_shared_y_axes().joined(grid[0, 0], grid[0, 2])
    assert not grid[1, 0].get_shared_x_axes().joined(grid[1, 0], grid[1, 2])
    assert [ax.get_ylabel() for ax in grid[0]] == ["Density"] * 3


def test_axes_in_a_subfigure_or_outside_a_grid_can_be_used(comparison):
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, right = figure.subfigures(1, 2)
    assert plots.by_station(comparison, ax=left.subplots()) is figure
    assert plots.skill(comparison, ax=right.add_axes((0.2, 0.2, 0.7, 0.7))) is figure
    figure.savefig(io.BytesIO(), format="png", dpi=20)


def test_unsuitable_axes_are_rejected_before_anything_is_drawn(comparison):
    figure = Figure()
    axes = figure.subplots(2, 2).ravel()
    axes[3].plot([0, 1])
    for ax, message in [
        (axes[:2], "has 3 panels.* It has 2 Axes"),
        (axes, "has 3 panels.* It has 4 Axes"),
        ([], "It has 0 Axes"),
        (figure, "type Figure"),
        ("left", "type str"),
        ([axes[0]] * 3, "more than once"),
        ([*axes[:2], Figure().subplots()], "2 figures"),
        (axes[3], "drawn in it already"),
        (Figure().add_axes((0, 0, 1, 1)), "not a subplot"),
    ]:
        with pytest.raises(bpp.SpecError, match=message):
            plots.pit(comparison, ax=ax)
    assert [ax.has_data() for ax in figure.axes] == [False, False, False, True]
    plots.pit(comparison, ax=axes[0])
    with pytest.raises(bpp.SpecError, match="no longer part of a figure"):
        plots.skill(comparison, ax=axes[0])
