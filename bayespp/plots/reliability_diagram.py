"""The reliability diagram: an isotonic curve, its consistency band, and the chances given."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.plots.style import GUIDE, colour, legend, panels, title
from bayespp.table.arguments import several_numbers
from bayespp.verify.comparison import Comparison
from bayespp.verify.isotonic import BAND_LEVEL, ReliabilityCurve, reliability_curve
from bayespp.verify.significance import observations_among

_MOST_COLUMNS = 4
_LEAST_GAP = 0.0099  # between chances that are drawn one by one, as those of 100 members are
_MOST_DOTS = 30
_BINS = 20
_BARS_BOTTOM = -0.24
_BARS_HEIGHT = 0.19
_TICKS = np.linspace(0, 1, 6)


def reliability(comparison: Comparison, *thresholds: float) -> Figure:
    """How often each threshold was exceeded, against its forecast probability.

    The curve is the isotonic regression of the outcomes on the probabilities, so it needs no bins
    (CORP; Dimitriadis, Gneiting and Jordan 2021). At each probability, the band holds 90 % of the
    curves of outcomes that are drawn from the forecast itself, with one draw for each observation.
    It is too narrow if nearby days or stations share their errors. The bars below show how often
    each probability was given. For a table in bins, see `bayespp.verify.reliability`.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`.
        *thresholds: by default the comparison's, or else the median observation to three digits.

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
    limits = (
        several_numbers(thresholds, "thresholds", comparison._units)
        or comparison.thresholds
        or [_middle(comparison.observed)]
    )
    figure, axes = _panels(len(limits), len(forecasts))
    observation = observations_among(comparison.keys, comparison.observed)
    cases = len(np.unique(observation))
    for limit, row in zip(limits, axes, strict=True):
        happened = comparison.observed > limit
        events = len(np.unique(observation[happened]))
        for index, (ax, (name, forecast)) in enumerate(zip(row, forecasts.items(), strict=True)):
            curve = reliability_curve(forecast.exceedance(limit), happened, observation)
            _draw(ax, curve, colour(index))
            title(ax, f"{name}\nAbove {limit:g}: {events:,} of {cases:,}")
            ax.set_xlabel("Forecast probability")
            if ax.get_subplotspec().is_first_col():
                ax.set_ylabel("Observed frequency")
    legend(figure, axes[0][0])
    return figure


def _middle(observed: np.ndarray) -> float:
    """The median to three digits, unless that leaves all observations on one side."""
    median = float(np.median(observed))
    if observed.min() <= (rounded := float(f"{median:.3g}")) < observed.max():
        return rounded
    lower = observed[observed < observed.max()]
    return min(median, float(lower.max())) if len(lower) else median


def _panels(thresholds: int, methods: int) -> tuple[Figure, list[list[Axes]]]:
    """The axes of each threshold. With several methods, each threshold starts a new row."""
    rows = math.ceil(methods / _MOST_COLUMNS)
    columns = math.ceil(methods / rows)
    slots = rows * columns
    figure, axes = panels(
        thresholds * slots, columns if methods > 1 else _MOST_COLUMNS, (2.9, 3.4), sharey=True
    )
    blocks = [axes[start : start + slots] for start in range(0, len(axes), slots)]
    for block in blocks:
        for spare in block[methods:]:
            spare.remove()
    return figure, [block[:methods] for block in blocks]


def _draw(ax: Axes, curve: ReliabilityCurve, shade: str) -> None:
    points, band = curve
    gap = np.diff(points.index).min(initial=1)
    is_discrete = gap >= _LEAST_GAP
    style = {"color": shade, "alpha": 0.22, "label": f"{BAND_LEVEL:.0%} band, if calibrated"}
    if len(band) > 1:
        ax.fill_between(band.index, band["low"], band["high"], linewidth=0, **style)
    else:
        ax.vlines(band.index, band["low"], band["high"], linewidth=8, **style)
    ax.plot([0, 1], [0, 1], **GUIDE)
    # A line alone would hide that it rests on few chances, or be too short to see.
    is_dotted = is_discrete or len(points) <= _MOST_DOTS or np.ptp(points.index) < _LEAST_GAP
    ax.plot(points["frequency"], color=shade, linewidth=1.5, marker="." if is_dotted else "")
    if is_discrete:
        _bars(ax, points["rows"], width=min(gap, 1 / _BINS))
    else:
        rows, edges = np.histogram(points.index, _BINS, range=(0, 1), weights=points["rows"])
        _bars(ax, pd.Series(rows, edges[:-1] + 0.5 / _BINS), width=1 / _BINS)
    ax.set(xlim=(-0.04, 1.04), ylim=(_BARS_BOTTOM - 0.02, 1.03), xticks=_TICKS, yticks=_TICKS)
    ax.spines["left"].set_bounds(0, 1)


def _bars(ax: Axes, rows: pd.Series, width: float) -> None:
    """In a strip below the diagram. A bar with any rows is tall enough to see."""
    rows = rows[rows > 0]
    heights = _BARS_HEIGHT * np.maximum(rows / rows.max(), 0.06)
    label = "Rows at each probability"
    ax.bar(rows.index, heights, 0.85 * width, _BARS_BOTTOM, color="0.55", label=label)
