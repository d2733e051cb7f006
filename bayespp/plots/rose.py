"""The rose plot, which compares forecast and observed compass directions.

A `Comparison` holds the forecasts of several methods for the same rows, with their observations.
Its `_row_weights` are the case weights of the rows, scaled to a mean of 1, and its `keys` are a
table that identifies the rows. Its `_coding.type` is the type of the observed variable, which the
user can set with a model's option `response_type`. That is "circular" for a direction.

`Panels` provides the subplots (panels) of a new or of the user's figure, and `colour(i)` is the
i-th colour of the palette.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Wedge
from matplotlib.ticker import MaxNLocator

from bayespp.errors import SpecError
from bayespp.plots.common import colour, set_panel_title
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.arguments import as_whole_number
from bayespp.table.responses import FULL_CIRCLE
from bayespp.verify.comparison import Comparison
from bayespp.verify.events import sector_indices, sector_probabilities


def rose(comparison: Comparison, sectors: int = 12, *, ax: AxesLike | None = None) -> Figure:
    """Plot how often each direction was forecast and observed, as a wind rose.

    The length of a coloured wedge is the mean forecast probability of its sector, and the black
    outline shows how often that sector was observed. They agree for a calibrated forecast.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score` for a direction.
        sectors: the number of equal sectors, of which the first is centred on north. If the
            observations are rounded, the width of a sector should be a multiple of their step.
            The default suits steps of 10 degrees, and 8 or 16 suits points of the compass.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. They
            must not be polar. By default a new figure is created.

    Returns:
        A Figure with one panel per method.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[350, 10], [80, 100]], circular=True)
        >>> len(bpp.plots.rose(bpp.verify.score({"raw": raw}, [355, 120])).axes)
        1
    """
    if comparison._coding.type != "circular":
        raise SpecError(
            f"A rose plot shows directions, but the forecasts are {comparison._coding.type}. Fit "
            'the models with `response_type="circular"`.'
        )
    sectors = as_whole_number(sectors, "sectors", least=2)
    weights = comparison._row_weights / len(comparison.keys)
    indices = sector_indices(comparison._observed_values, sectors).astype(int)
    observed = np.bincount(indices, weights, sectors)
    expected = {
        name: weights @ sector_probabilities(forecast, sectors)
        for name, forecast in comparison.forecasts.items()
    }
    rings = np.array(MaxNLocator(3).tick_values(0, np.max([observed, *expected.values()])))[1:]
    panels = Panels(len(expected), size=(3.0, 3.2), ax=ax)
    if any(panel.name == "polar" for panel in panels.axes):
        raise SpecError("The argument `ax` of `rose` must be ordinary Axes, but it is polar.")
    for index, (panel, (name, frequencies)) in enumerate(
        zip(panels.axes, expected.items(), strict=True)
    ):
        _draw_compass(panel, rings)
        _draw_wedges(panel, frequencies, "Mean forecast probability", colour(index))
        _draw_wedges(panel, observed, "Observed frequency", None)
        set_panel_title(panel, name)
    panels.add_legend(panels.axes[0])
    return panels.figure


def _draw_compass(ax: Axes, rings: np.ndarray) -> None:
    """Draw labelled circles at the frequencies `rings`, and the four points of the compass."""
    for radius in rings:
        ax.add_patch(Circle((0, 0), radius, fill=False, color="0.8", linewidth=0.7, zorder=0))
        corner = radius / np.sqrt(2)
        ax.text(corner, corner, f"{100 * radius:.3g}%", size=8, color="0.3")
    for name, x, y in ("N", 0, 1), ("E", 1, 0), ("S", 0, -1), ("W", -1, 0):
        ax.text(1.1 * rings[-1] * x, 1.1 * rings[-1] * y, name, ha="center", va="center", size=10)
    limits = -1.2 * rings[-1], 1.2 * rings[-1]
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set_axis_off()


def _draw_wedges(ax: Axes, frequencies: np.ndarray, label: str, fill: str | None) -> None:
    """Draw one wedge per sector, in the colour `fill` or else as a black outline."""
    width = FULL_CIRCLE / len(frequencies)
    for index, frequency in enumerate(frequencies):
        centre = 90 - index * width  # matplotlib measures angles anticlockwise from east.
        wedge = Wedge((0, 0), frequency, centre - width / 2, centre + width / 2, label=label)
        if fill:
            wedge.set(facecolor=fill, alpha=0.55, linewidth=0)
        else:
            wedge.set(fill=False, edgecolor="black", linewidth=0.9)
        ax.add_patch(wedge)
