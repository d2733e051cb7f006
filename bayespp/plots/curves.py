"""Draw an estimate with its uncertainty band, against numbers or times."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from bayespp.plots.labels import set_date_axis

# A curve over time is interrupted where the interval between two consecutive times exceeds both
# this many days, and this multiple of the median interval. Weekends and a few missing days are
# still joined.
_MIN_GAP_DAYS = 36
_MIN_GAP_RATIO = 5
_MAX_THICK_POINTS = 300  # A curve with more points gets a thin line, which hides less of its band.


def draw_curve(
    ax: Axes, table: pd.DataFrame, colour: str, label: str | None = None, has_gaps: bool = False
) -> None:
    """Draw the column `estimate` against a table's index, with a band from `lower` to `upper`.

    Args:
        ax: the Matplotlib Axes to draw in.
        table: the curve, indexed by numbers or times. Without `lower`, no band is drawn.
        colour: the colour of the line and the band.
        label: the curve's entry in the legend.
        has_gaps: whether to interrupt the curve where two consecutive times of the index are far
            apart. This suits an index of training times, whose gaps are periods without data.
    """
    table = table.sort_index()
    x = table.index.to_numpy()
    gaps = np.empty(0, dtype=int)
    if isinstance(table.index, pd.DatetimeIndex):
        x = date2num(table.index.tz_localize(None))  # These are days.
        set_date_axis(ax)
        if has_gaps and len(intervals := np.diff(x)):
            longest_joined = max(_MIN_GAP_DAYS, _MIN_GAP_RATIO * np.median(intervals))
            gaps = np.flatnonzero(intervals > longest_joined) + 1
    # Matplotlib interrupts a line at NaN.
    x = np.insert(x.astype(float), gaps, np.nan)
    values = {name: np.insert(table[name].to_numpy(float), gaps, np.nan) for name in table}
    if "lower" in values:
        ax.fill_between(x, values["lower"], values["upper"], color=colour, alpha=0.2, linewidth=0)
    width = 1.5 if len(table) <= _MAX_THICK_POINTS else 0.8
    ax.plot(x, values["estimate"], color=colour, label=label, linewidth=width)
