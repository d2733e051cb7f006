"""Reliability diagrams, which compare forecast probabilities with observed frequencies.

A `Comparison` holds the forecasts of several forecasting methods for the same rows of a table, with
the observations of those rows. Its `thresholds` are the values, if any, for which it has scored the
forecast probability of exceedance. Its `keys` are a table of each row's station and times. Several
rows can share one observation, because a time may be forecast at several lead times. A *consistency
band* shows where the reliability curve of a calibrated forecast would lie. The curves and their
bands are computed in `bayespp.verify`.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `REFERENCE_LINE` is the style of a dashed grey guide line. `BAND_LEVEL` is
the coverage probability of a consistency band, which is 0.9.
"""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.plots.common import REFERENCE_LINE, colour, set_panel_title
from bayespp.plots.labels import unit_symbol
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.arguments import as_number_list
from bayespp.verify.calibration import BAND_LEVEL, ReliabilityCurve, reliability_curve
from bayespp.verify.comparison import Comparison
from bayespp.verify.significance import identify_observations

_MAX_COLUMNS = 4
# The forecast probabilities count as discrete if all their distinct values are at least this far
# apart, and each value then gets its own dot and bar. The limit is just below 0.01, so that it
# includes the probabilities that come from counting the members of a weather ensemble of size 100.
_MIN_DISCRETE_GAP = 0.0099
# Probabilities that are not discrete also get dots, if they have at most this many distinct values.
_MAX_MARKERS = 30
_HISTOGRAM_BINS = 20
# The histogram of the probabilities lies in a strip below zero, given in the units of the y-axis.
_HISTOGRAM_BOTTOM = -0.24
_HISTOGRAM_HEIGHT = 0.19
_TICKS = np.linspace(0, 1, 6)


def reliability(comparison: Comparison, *thresholds: float, ax: AxesLike | None = None) -> Figure:
    """Plot how often each threshold was exceeded against the forecast probability.

    The outcome of a forecast is 1 if the observation exceeded the threshold, and 0 if not. The
    curve is the isotonic regression of the outcomes on the probabilities, so it needs no bins. This
    is the method of Dimitriadis, Gneiting and Jordan (2021), who call it CORP.

    The band shows where the curve of a calibrated forecast would lie. At each probability, it
    contains 90% of the curves that result when the outcomes are simulated from the forecast itself,
    with one random draw per observation. It is too narrow if nearby days or stations have
    correlated errors. The bars below the diagram show how often each probability was forecast.

    For a table with bins, see `bayespp.verify.reliability`.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`.
        *thresholds: the thresholds to plot. The default is the thresholds of the comparison, or,
            if it has none, the median observation rounded to three significant digits.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel for each threshold and method.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.reliability(result, 1, 2).axes)
        2
    """
    forecasts = comparison.forecasts
    # A threshold that has `attrs["units"]` is converted to `_units`, the unit of the observations.
    converted = [as_number_list(value, "thresholds", comparison._units) for value in thresholds]
    threshold_values = (
        [number for numbers in converted for number in numbers]
        or comparison.thresholds
        or [_default_threshold(comparison.observed)]
    )
    panels, axes_by_threshold = _create_axes(len(threshold_values), len(forecasts), ax)
    # Rows that share an observation get the same integer label, so that it is counted only once.
    observation_ids = identify_observations(comparison.keys, comparison.observed)
    observation_count = len(np.unique(observation_ids))
    for threshold, axes in zip(threshold_values, axes_by_threshold, strict=True):
        exceeded = comparison.observed > threshold
        exceedance_count = len(np.unique(observation_ids[exceeded]))
        threshold_text = f"{threshold:g} {unit_symbol(comparison._units)}".rstrip()
        subtitle = f"Above {threshold_text} in {exceedance_count:,} of {observation_count:,} cases"
        for index, (panel, (name, forecast)) in enumerate(
            zip(axes, forecasts.items(), strict=True)
        ):
            # `exceedance` is the forecast probability of a value above the threshold.
            # `comparison.weights` holds the case weight of each row, or is None.
            curve = reliability_curve(
                forecast.exceedance(threshold),
                exceeded,
                observation_ids,
                weights=comparison.weights,
            )
            _draw_diagram(panel, curve, colour(index))
            set_panel_title(panel, f"{name}\n{subtitle}")
            panel.set_xlabel("Forecast probability")
            if panel in panels.left:  # These are the panels that need a label for the y-axis.
                panel.set_ylabel("Observed frequency")
    panels.add_legend(axes_by_threshold[0][0])
    return panels.figure


def _default_threshold(observed: np.ndarray) -> float:
    """Return a threshold near the median that some observations exceed and others do not.

    The first choice is the median rounded to three significant digits. If all the observations
    lie on one side of it, the exact median is used, or the second largest distinct value if that
    is smaller. If the observations are constant, their value is returned.
    """
    median = float(np.median(observed))
    rounded = float(f"{median:.3g}")
    if observed.min() <= rounded < observed.max():
        return rounded
    below_maximum = observed[observed < observed.max()]
    return min(median, float(below_maximum.max())) if len(below_maximum) else median


def _create_axes(
    threshold_count: int, method_count: int, ax: AxesLike | None = None
) -> tuple[Panels, list[list[Axes]]]:
    """Return the panels, and a list of Axes for each threshold with one Axes per method.

    If there are several methods, each threshold starts a new row of the figure. With one method,
    the thresholds are placed side by side.
    """
    rows_per_threshold = math.ceil(method_count / _MAX_COLUMNS)
    columns = math.ceil(method_count / rows_per_threshold)
    cells_per_threshold = rows_per_threshold * columns
    # A position in the grid of subplots is called a cell. `gaps` lists those that stay empty.
    cells = range(threshold_count * cells_per_threshold)
    panels = Panels(
        threshold_count * method_count,
        columns if method_count > 1 else _MAX_COLUMNS,
        size=(2.9, 3.4),
        ax=ax,
        sharey=True,
        gaps=[cell for cell in cells if cell % cells_per_threshold >= method_count],
    )
    starts = range(0, len(panels.axes), method_count)
    return panels, [panels.axes[start : start + method_count] for start in starts]


def _draw_diagram(ax: Axes, curve: ReliabilityCurve, line_colour: str) -> None:
    """Draw one reliability curve, with its band and the histogram of its probabilities."""
    # Both tables are indexed by forecast probability. `points` has one row per distinct
    # probability, with the number of forecasts (`rows`) and the isotonic estimate of the
    # `frequency` with which the threshold was exceeded. `band` has the limits `low` and `high`.
    points, band = curve
    smallest_gap = np.diff(points.index).min(initial=1)
    is_discrete = smallest_gap >= _MIN_DISCRETE_GAP
    style = {"color": line_colour, "alpha": 0.22, "label": f"{BAND_LEVEL:.0%} consistency band"}
    if len(band) > 1:
        ax.fill_between(band.index, band["low"], band["high"], linewidth=0, **style)
    else:  # A band at a single probability has no width, so it is drawn as a thick bar.
        ax.vlines(band.index, band["low"], band["high"], linewidth=8, **style)
    ax.plot([0, 1], [0, 1], **REFERENCE_LINE)
    # A line without markers would hide that it has only a few points, or be too short to see.
    is_short = np.ptp(points.index) < _MIN_DISCRETE_GAP
    marker = "." if is_discrete or len(points) <= _MAX_MARKERS or is_short else ""
    ax.plot(points["frequency"], color=line_colour, linewidth=1.5, marker=marker)

    bin_width = 1 / _HISTOGRAM_BINS
    if is_discrete:
        _draw_histogram(ax, points["rows"], min(smallest_gap, bin_width))
    else:
        counts, edges = np.histogram(
            points.index, _HISTOGRAM_BINS, range=(0, 1), weights=points["rows"]
        )
        _draw_histogram(ax, pd.Series(counts, edges[:-1] + bin_width / 2), bin_width)
    ax.set(xlim=(-0.04, 1.04), ylim=(_HISTOGRAM_BOTTOM - 0.02, 1.03), xticks=_TICKS, yticks=_TICKS)
    ax.spines["left"].set_bounds(0, 1)


def _draw_histogram(ax: Axes, counts: pd.Series, bin_width: float) -> None:
    """Draw counts, which are indexed by probability, as bars in the strip below the diagram."""
    counts = counts[counts > 0]
    # The minimum height keeps a rare probability visible.
    heights = _HISTOGRAM_HEIGHT * np.maximum(counts / counts.max(), 0.06)
    label = "Number of forecasts"
    ax.bar(counts.index, heights, 0.85 * bin_width, _HISTOGRAM_BOTTOM, color="0.55", label=label)
