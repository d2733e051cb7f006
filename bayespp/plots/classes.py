"""Draw the probabilities of classes, and of the sectors of the compass, in a given panel.

A `Forecast` holds one probability distribution per row. Its `_coding` is a `ResponseCoding`, which
gives the type of the observed variable and the labels of any classes. Observations are floats that
stand for the classes, or directions in degrees. The type "categorical" means that the classes have
no order.

A *category* is a class of any type, or one of the eight sectors N, NE, E and so on.
`category_names` lists them in the order of `Forecast.probabilities`, and `category_indices` gives
the index in that list of each observation.

`colour(i)` is the i-th of the palette's `COLOURS`, and `escape_text` stops matplotlib from reading
a label as markup.
"""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from matplotlib.ticker import PercentFormatter

from bayespp.forecast.forecast import Forecast
from bayespp.plots.common import COLOURS, colour, escape_text
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding
from bayespp.verify.events import category_indices, category_names, sector_probabilities

COMPASS_TICKS = {0: "N", 90: "E", 180: "S", 270: "W", 360: "N"}

_PLOTTED_SECTORS = 72  # The density of a direction is drawn in sectors of five degrees.
# The observed classes are drawn in a strip between these heights, above the probabilities.
_STRIP_BOTTOM, _STRIP_TOP = 1.03, 1.13


def class_colours(coding: ResponseCoding) -> list[str]:
    """Return a colour for each class. Ordered classes go from light to dark."""
    count = len(coding.classes)
    if coding.type == "categorical" and count <= len(COLOURS):
        return [colour(index) for index in range(count)]
    colour_map = matplotlib.colormaps["turbo" if coding.type == "categorical" else "YlGnBu"]
    return [to_hex(colour_map(position)) for position in np.linspace(0.15, 0.9, count)]


def _time_edges(times: pd.Series) -> np.ndarray:
    """Return the edges of one bar around each of the increasing times, in matplotlib's days."""
    days = date2num(times.dt.tz_localize(None))
    half_step = np.median(np.diff(days)) / 2 if len(days) > 1 else 0.5
    return np.concatenate([days[:1] - half_step, (days[1:] + days[:-1]) / 2, days[-1:] + half_step])


def draw_class_probabilities(ax: Axes, forecast: Forecast, times: pd.Series) -> None:
    """Draw stacked bars of the classes' probabilities. `times` has the time of each row."""
    coding = forecast._coding
    names, colours = category_names(coding), class_colours(coding)
    probabilities = np.nan_to_num(forecast.probabilities().to_numpy())
    edges = _time_edges(times)
    bottom = np.zeros(len(forecast))
    # The second of two classes is the event, whose probability is read from the baseline.
    for k in (1, 0) if coding.type == "binary" else range(len(names)):
        top = bottom + probabilities[:, k]
        ax.stairs(
            top, edges, baseline=bottom, fill=True, color=colours[k], label=escape_text(names[k])
        )
        bottom = top
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def draw_observed_classes(
    ax: Axes, coding: ResponseCoding, times: pd.Series, observed: np.ndarray
) -> None:
    """Draw a strip above the probabilities, in the colour of the class observed at each time."""
    indices = category_indices(coding, observed)
    edges = _time_edges(times)
    rows = np.flatnonzero(~np.isnan(indices))
    colours = np.array(class_colours(coding))[indices[rows].astype(int)]
    height = _STRIP_TOP - _STRIP_BOTTOM
    ax.bar(edges[rows], height, np.diff(edges)[rows], _STRIP_BOTTOM, align="edge", color=colours)
    ticks = np.linspace(0, 1, 6)
    labels = [*(f"{tick:.0%}" for tick in ticks), "Observed"]
    ax.set_yticks([*ticks, _STRIP_BOTTOM + height / 2], labels)
    ax.set_ylim(0, _STRIP_TOP)
    ax.spines["left"].set_bounds(0, 1)


def draw_direction_density(ax: Axes, forecast: Forecast, times: pd.Series) -> None:
    """Shade the density of a direction against time, and mark its circular median."""
    probabilities = sector_probabilities(forecast, _PLOTTED_SECTORS)
    # The first sector is centred on north, so half of it is drawn at each end of the axis.
    probabilities = np.column_stack([probabilities, probabilities[:, 0]])
    sector_edges = (np.arange(_PLOTTED_SECTORS + 2) - 0.5) * FULL_CIRCLE / _PLOTTED_SECTORS
    edges = _time_edges(times)
    # The square root keeps a wide forecast visible beside a sharp one. The darkest greys are not
    # used, because the observations are black.
    shades = np.sqrt(probabilities.T)
    ax.pcolormesh(
        edges, sector_edges, shades, cmap="Greys", vmin=0, vmax=1.5 * np.nanmax(shades, initial=0.1)
    )
    label = "Median (darker grey is more likely)"
    ax.plot(times, forecast.quantile(0.5), "_", color=colour(0), markeredgewidth=1.5, label=label)
    ax.set_yticks(list(COMPASS_TICKS), list(COMPASS_TICKS.values()))
    ax.set(xlim=edges[[0, -1]], ylim=(0, FULL_CIRCLE))


def category_frequencies(coding: ResponseCoding, values: np.ndarray) -> np.ndarray:
    """Return the relative frequency of each category among the values along the last axis."""
    indices = category_indices(coding, values)
    counts = [(indices == k).sum(axis=-1) for k in range(len(category_names(coding)))]
    return np.stack(counts, axis=-1) / np.maximum(np.sum(counts, axis=0), 1)[..., None]
