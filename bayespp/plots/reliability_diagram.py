"""Reliability diagrams, which compare forecast probabilities with observed frequencies.

A `Comparison` holds the forecasts of several forecasting methods for the same rows of a table, with
the observations of those rows. Its `thresholds` are the values, if any, for which it has scored the
forecast probability of exceedance. Its `keys` are a table of each row's station and times. Several
rows can share one observation, because a time may be forecast at several lead times. A *consistency
band* shows where the reliability curve of a calibrated forecast would lie. The curves and their
bands are computed in `bayespp.verify`. An `Event` holds a method's forecast probabilities of
something that either happens or not, with the outcomes.

A comparison's `_coding` holds the *type* of the observed variable (the response), which is
continuous, count, binary, ordinal, categorical or circular. `is_quantity` is true for the first
two. A circular variable is a compass *direction* in degrees. The categories of a binary, ordinal or
categorical variable are its *classes*, and a class's *label* is its name in the user's data.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `REFERENCE_LINE` is the style of a dashed grey guide line. `BAND_LEVEL` is
the coverage probability of a consistency band, which is 0.9.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.errors import SpecError
from bayespp.plots.common import REFERENCE_LINE, colour, set_panel_title
from bayespp.plots.labels import unit_symbol
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.arguments import as_number_list
from bayespp.verify.calibration import BAND_LEVEL, ReliabilityCurve, reliability_curve
from bayespp.verify.comparison import Comparison
from bayespp.verify.events import Event, forecast_events
from bayespp.verify.response_types import is_quantity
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
    """Plot how often an event happened against its forecast probability.

    The event is that a threshold is exceeded. Classes and directions need no threshold. The events
    are then the second of two classes, each of several unordered classes, the exceedance of each
    ordered class, or the four quadrants of the compass.

    The outcome of a forecast is 1 if the event happened, and 0 if not. The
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
            if it has none and the variable is continuous or a count, the median observation
            rounded to three significant digits.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel for each event and method.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.reliability(result, 1, 2).axes)
        2
    """
    events = {name: _events_to_plot(comparison, name, thresholds) for name in comparison.forecasts}
    panels, axes_by_event = _create_axes(len(events[comparison.reference]), len(events), ax)
    # Rows that share an observation get the same integer, so that it is counted only once.
    observation_ids = identify_observations(comparison.keys, comparison._observed_values)
    observation_count = len(np.unique(observation_ids))
    for index, (name, method_events) in enumerate(events.items()):
        for event, axes in zip(method_events, axes_by_event, strict=True):
            panel, happened = axes[index], event.outcomes == 1
            # `comparison.weights` holds the case weight of each row, or is None.
            curve = reliability_curve(
                event.probabilities, happened, observation_ids, weights=comparison.weights
            )
            _draw_diagram(panel, curve, colour(index))
            event_count = len(np.unique(observation_ids[happened]))
            subtitle = f"{event.name} in {event_count:,} of {observation_count:,} cases"
            set_panel_title(panel, f"{name}\n{subtitle}")
            panel.set_xlabel("Forecast probability")
            if panel in panels.left:  # These are the panels that need a label for the y-axis.
                panel.set_ylabel("Observed frequency")
    panels.add_legend(axes_by_event[0][0])
    return panels.figure


def _events_to_plot(
    comparison: Comparison, method: str, thresholds: Sequence[float]
) -> list[Event]:
    """Return a method's events for the user's thresholds or the default, named for the titles."""
    if comparison._coding.has_classes and any(isinstance(item, str) for item in thresholds):
        raise SpecError(
            "A threshold must be a number, and not the label of a class. Leave it out to get a "
            "diagram for each class."
        )
    forecast, observed = comparison.forecasts[method], comparison._observed_values
    # A threshold that has `attrs["units"]` is converted to `_units`, the unit of the observations.
    values = [
        number
        for threshold in thresholds
        for number in as_number_list(threshold, "thresholds", comparison._units)
    ] or list(comparison.thresholds)
    if not values and not is_quantity(comparison._coding):
        template = {"ordinal": "{}", "circular": "Quadrant {}"}.get(
            forecast.response_type, "Class {}"
        )
        events = forecast_events(forecast, observed)
        titles = (template.format(event.name) for event in events)
        return [
            event._replace(name=title[0].upper() + title[1:])
            for event, title in zip(events, titles, strict=True)
        ]
    unit = unit_symbol(comparison._units)
    return [
        forecast_events(forecast, observed, value)[0]._replace(
            name=f"Above {value:g} {unit}".rstrip()
        )
        for value in values or [_default_threshold(observed)]
    ]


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
    event_count: int, method_count: int, ax: AxesLike | None = None
) -> tuple[Panels, list[list[Axes]]]:
    """Return the panels, and a list of Axes for each event with one Axes per method.

    If there are several methods, each event starts a new row of the figure. With one method,
    the events are placed side by side.
    """
    rows_per_event = math.ceil(method_count / _MAX_COLUMNS)
    columns = math.ceil(method_count / rows_per_event)
    cells_per_event = rows_per_event * columns
    # A position in the grid of subplots is called a cell. `gaps` lists those that stay empty.
    cells = range(event_count * cells_per_event)
    panels = Panels(
        event_count * method_count,
        columns if method_count > 1 else _MAX_COLUMNS,
        size=(2.9, 3.4),
        ax=ax,
        sharey=True,
        gaps=[cell for cell in cells if cell % cells_per_event >= method_count],
    )
    starts = range(0, len(panels.axes), method_count)
    return panels, [panels.axes[start : start + method_count] for start in starts]


def _draw_diagram(ax: Axes, curve: ReliabilityCurve, line_colour: str) -> None:
    """Draw one reliability curve, with its band and the histogram of its probabilities."""
    # Both tables are indexed by forecast probability. `points` has one row per distinct
    # probability, with the number of forecasts (`rows`) and the isotonic estimate of the
    # `frequency` with which the event happened. `band` has the limits `low` and `high`.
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
