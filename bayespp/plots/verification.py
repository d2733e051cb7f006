"""Figures of the skill and the calibration of forecast methods.

Each function takes a `Comparison`, which holds the forecasts of several methods for the same rows,
with their observations and scores. A row is one forecast to verify, such as that for one station,
valid time and lead time. `comparison.keys` is a DataFrame of the columns that identify the rows,
such as `station` and `lead_hours`. `comparison.reference` names the method against which the others
are measured. The skill of a method is 1 minus the ratio of its mean continuous ranked probability
score (CRPS) to that of the reference method.

`comparison._coding` holds the type of the observed variable. Besides a number, it can be a compass
*direction* in degrees, or a binary, ordinal or categorical variable, whose categories are called
*classes*. For classes, the Brier score or the ranked probability score takes the place of the CRPS,
even in the column `crps`. `comparison._main_score` has the `unit` of the score and its names for
display: `short` as in "CRPS", `long` in full, `introduction` with both, and `skill` as in "CRPS
skill". `has_informative_intervals` is false for binary and unordered classes, for which no medians
or prediction intervals are shown.

`comparison.scores` maps each method to a table of its scores in each row. `comparison.table()`
averages them, and adds the `skill` with its confidence interval, `skill_low` to `skill_high`.
The scores include `crps`, `mae` (the absolute error of the median) and columns such as
`coverage_80`, which measures whether the observation lies in the central 80% interval. All averages
use the case weights `comparison._row_weights`.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `escape_text` stops matplotlib from reading text as markup. `REFERENCE_LINE`
is the style of a dashed grey guide line, and is unrelated to the reference method.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtr, ndtri

from bayespp.errors import DataError
from bayespp.inference.case_weights import weighted_quantile
from bayespp.plots.canvas import MapCanvas, row_locations
from bayespp.plots.common import (
    COLOURS,
    REFERENCE_LINE,
    colour,
    escape_text,
    label_axes,
    set_panel_title,
    wrap_text,
)
from bayespp.plots.labels import with_unit
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.labels import format_label
from bayespp.verify.comparison import Comparison
from bayespp.verify.response_types import has_informative_intervals
from bayespp.verify.weights import weighted_group_means

# When there are more methods than colours, each repetition of the palette gets the next marker.
_MARKERS = ".x^s"
# If there are more lead times than this, they are put in at most about this many bins by default.
_MAX_LEAD_TIMES = 30
_MIN_PIT_Y_LIMIT = 3.0  # The y-axis of PIT histograms is never cut off below this density.
_MAX_NAMED_STATIONS = 30  # Up to this many stations are each named on the y-axis.
# Quantile residuals are random at point masses, so this many random versions of them are plotted.
_QQ_RANDOMISATIONS = 5


def skill(comparison: Comparison, *, ax: AxesLike | None = None) -> Figure:
    """Plot each method's CRPS skill against the reference method, with its 95% confidence interval.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure with one dot and interval per method, and the best method at the top.

    Example:
        >>> import bayespp as bpp
        >>> wide = bpp.Forecast.from_members([[0, 4]])
        >>> sharp = bpp.Forecast.from_members([[1, 3]])
        >>> result = bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0])
        >>> bpp.plots.skill(result).axes[0].get_xlabel().splitlines()[0]
        'CRPS skill relative to wide'
    """
    table = comparison.table()
    panels = Panels(1, size=(7.0, 0.36 * len(table) + 0.8), ax=ax)
    (panel,) = panels.axes
    colours = [_method_colour(comparison, name) for name in table.index]
    y = np.arange(len(table))
    panel.axvline(0, **REFERENCE_LINE)
    panel.hlines(y, table.skill_low, table.skill_high, color=colours, linewidth=2)
    panel.scatter(table.skill, y, color=colours, zorder=3)
    _label_methods(panel, table.index)
    _format_skill_axis(panel, comparison)
    return panels.figure


def pit(comparison: Comparison, bins: int = 10, *, ax: AxesLike | None = None) -> Figure:
    """Plot a histogram of each method's probability integral transform (PIT).

    The PIT is the forecast's distribution function evaluated at the observation. It is randomised
    at point masses, so a calibrated forecast gives a flat histogram. For an ensemble with few
    members, see `bayespp.verify.rank_histogram`. The PIT of a direction is counted clockwise from
    the opposite of the forecast's median. Classes without an order have no PIT.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`.
        bins: the number of equal bins between 0 and 1.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel per method. A bar that is too tall for the shared axis is cut off,
        and is labelled with its height.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.pit(result, bins=5).axes)
        1
    """
    # This maps each method to the fraction of its PIT values in each bin.
    histograms = comparison.pit_histograms(bins)
    panels = Panels(len(histograms), size=(2.7, 2.1), sharex=True, sharey=True, ax=ax)
    axes = panels.axes
    for index, (panel, (name, fractions)) in enumerate(zip(axes, histograms.items(), strict=True)):
        panel.bar(
            (np.arange(bins) + 0.5) / bins,
            height=fractions * bins,
            width=0.94 / bins,
            color=colour(index),
            alpha=0.8,
        )
        panel.axhline(1, **REFERENCE_LINE)
        set_panel_title(panel, name)
    # Very tall bars, such as those of an uncalibrated ensemble, are cut off. On the shared axis,
    # they would make the other histograms look flat.
    heights = bins * np.array([fractions.max() for fractions in histograms.values()])
    if len(heights) > 1 and heights.max() > (top := max(_MIN_PIT_Y_LIMIT, 1.5 * heights.min())):
        for panel, fractions in zip(axes, histograms.values(), strict=True):
            panel.set_ylim(0, top)
            for position in np.flatnonzero(fractions * bins > top):
                text = f"{fractions[position] * bins:.1f}"
                panel.text((position + 0.5) / bins, 0.97 * top, text, ha="center", va="top", size=8)
    panels.set_shared_labels("Probability integral transform (PIT)", "Density")
    return panels.figure


def qq(comparison: Comparison, *, ax: AxesLike | None = None) -> Figure:
    """Draw a Q-Q plot of each method's quantile residuals against the standard normal.

    A quantile residual is Φ⁻¹ of the randomised probability integral transform (Dunn and Smyth
    1996). A calibrated forecast follows the diagonal. A steeper line means that the forecasts are
    too narrow, and a curved one that the errors are more skewed than the forecast distributions.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel per method. Each panel has a line for each of five randomisations.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.qq(result).axes)
        1
    """
    randomisations = [comparison.quantile_residuals(seed) for seed in range(_QQ_RANDOMISATIONS)]
    method_count = len(comparison.forecasts)
    panels = Panels(method_count, size=(2.7, 2.4), sharex=True, sharey=True, ax=ax)
    axes = panels.axes
    # Hazen's plotting position for the most extreme of n residuals is 0.5 / n. `ndtr` is the
    # standard normal distribution function Φ, and `ndtri` is its inverse.
    limit = -ndtri(0.5 / max(len(comparison.observed), 2))
    theoretical = np.linspace(-limit, limit, 120)
    for index, (panel, name) in enumerate(zip(axes, comparison.forecasts, strict=True)):
        for residuals in randomisations:
            empirical = weighted_quantile(
                residuals[name], ndtr(theoretical), comparison._row_weights, "hazen"
            )
            panel.plot(theoretical, empirical, color=colour(index), alpha=0.5, linewidth=1.2)
        panel.axline((0, 0), slope=1, **REFERENCE_LINE)
        panel.set_ylim(-limit - 1.5, limit + 1.5)
        set_panel_title(panel, name)
    panels.set_shared_labels("Standard normal quantile", "Quantile residual")
    return panels.figure


def by_lead(
    comparison: Comparison, hours: float | None = None, *, ax: AxesLike | None = None
) -> Figure:
    """Plot the CRPS, the skill, the error of the median and the coverage against the lead time.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`. Its `keys` must
            have the column `lead_hours`.
        hours: the width of the bins in which lead times are pooled. By default they are not
            pooled, unless there are more than 30. The width is then a multiple of 6 hours.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with four panels, each of which has lines for every method. Binary and unordered
        classes have only the panels for the score and the skill.

    Example:
        >>> import bayespp as bpp
        >>> import pandas as pd
        >>> keys = pd.DataFrame({"lead_hours": [24, 48]})
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]], keys)
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.by_lead(result).axes)
        4
    """
    return lead_time_figure(comparison, hours, ax=ax)


def lead_time_figure(
    comparison: Comparison,
    hours: float | None = None,
    with_raw: Comparison | None = None,
    *,
    ax: AxesLike | None = None,
) -> Figure:
    """Draw the figure of `by_lead`.

    `with_raw` is a copy of the comparison whose reference method is the weather model's forecast
    before post-processing. The CRPS and the error of that forecast are added as dashed lines,
    provided that it has as many rows and is not already one of the methods.
    """
    # The key columns, `comparison.keys`, identify each scored row, such as by station and time.
    _require_key_column(comparison, "lead_hours")
    lead = comparison.keys["lead_hours"].to_numpy(float)
    if hours is None and len(np.unique(lead)) > _MAX_LEAD_TIMES:
        # This is the smallest multiple of 6 hours that covers the lead times with 30 bins.
        hours = 6 * np.ceil(np.nanmax(lead) / (6 * _MAX_LEAD_TIMES))
    if hours:
        lead = np.ceil(lead / hours) * hours  # Each bin is plotted at its upper edge.
    means = {
        name: weighted_group_means(scores, lead, comparison._row_weights)
        for name, scores in comparison.scores.items()
    }
    has_intervals = has_informative_intervals(comparison._coding)
    panels = Panels(4 if has_intervals else 2, columns=2, size=(4.8, 2.7), sharex=True, ax=ax)
    axes = panels.axes
    crps_ax, skill_ax, *interval_axes = axes
    for index, (name, table) in enumerate(means.items()):
        # Markers would clutter a long line, so they are used there only if its colour repeats.
        show_markers = len(table) < 15 or index >= len(COLOURS)
        style = {
            "color": colour(index),
            "marker": _MARKERS[index // len(COLOURS) % len(_MARKERS)],
            "markersize": 5 if show_markers else 0,
            "linewidth": 1.3,
        }
        crps_ax.plot(table.crps, label=escape_text(name), **style)
        skill_ax.plot(1 - table.crps / means[comparison.reference].crps, **style)
        if has_intervals:
            error_ax, coverage_ax = interval_axes
            error_ax.plot(table.mae, **style)
            for percent, linestyle in (50, ":"), (80, "--"), (95, "-"):
                coverage_ax.plot(table[f"coverage_{percent}"], linestyle=linestyle, **style)
                coverage_ax.axhline(percent / 100, color="0.8", linewidth=0.8, zorder=0)
    if with_raw and with_raw.reference not in means and len(with_raw.keys) == len(lead):
        raw = weighted_group_means(with_raw.scores[with_raw.reference], lead, with_raw._row_weights)
        crps_ax.plot(raw.crps, label=escape_text(with_raw.reference), **REFERENCE_LINE)
        if has_intervals:
            error_ax.plot(raw.mae, **REFERENCE_LINE)
    if len(distinct_leads := np.unique(lead[~np.isnan(lead)])) <= 10:
        for panel in axes:
            panel.set_xticks(distinct_leads)
    score = comparison._main_score
    label_axes(crps_ax, y=with_unit(score.short, score.unit))
    set_panel_title(crps_ax, f"Mean {score.introduction}")
    label_axes(skill_ax, y="Skill")
    set_panel_title(skill_ax, f"{score.skill} relative to {comparison.reference}")
    skill_ax.yaxis.set_major_formatter(PercentFormatter(1))
    if has_intervals:
        label_axes(error_ax, y=with_unit("Error", comparison._error_unit))
        set_panel_title(error_ax, "Mean absolute error of the median")
        label_axes(coverage_ax, y="Observations inside")
        set_panel_title(
            coverage_ax, "Coverage of the 50% (dotted), 80% (dashed) and 95% (solid) intervals"
        )
        coverage_ax.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in panels.bottom:
        label_axes(panel, x="Lead time (hours)")
    panels.add_legend(crps_ax)
    return panels.figure


def by_station(comparison: Comparison, *, ax: AxesLike | None = None) -> Figure:
    """Plot each method's skill at each station, or the CRPS if there is only one method.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`. Its `keys` must
            have the column `station`.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one dot for each station and each method other than the reference method. Up
        to 30 stations are each named. If there are more, only each method's best and worst stations
        are named. If `comparison.keys` has the columns `lon` and `lat`, or `longitude` and
        `latitude`, the figure also has a map for the method with the highest median skill.

    Example:
        >>> import bayespp as bpp
        >>> import pandas as pd
        >>> keys = pd.DataFrame({"station": ["Axams", "Hannover"]})
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]], keys)
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> bpp.plots.by_station(result).axes[0].get_xlabel()
        'Mean continuous ranked probability score'
    """
    _require_key_column(comparison, "station")
    other_methods = [name for name in comparison.forecasts if name != comparison.reference]
    is_skill = bool(other_methods)
    score = comparison._main_score
    # The scores are averaged per station and method, without confidence intervals.
    table = comparison.table("station", intervals=False)
    # `values` has one row per station and one column per method.
    values = table["skill" if is_skill else "crps"].unstack("method")
    values = values[other_methods or [comparison.reference]].replace([np.inf, -np.inf], np.nan)
    # Each station's coordinates are its first non-missing ones. `row_locations` returns the
    # longitudes and latitudes, or None if there are none. A `MapCanvas` draws values at them.
    stations = comparison.keys.groupby("station", observed=True).first().reindex(values.index)
    locations = row_locations(stations)
    shows_station_names = len(values) <= _MAX_NAMED_STATIONS
    height = 0.22 * len(values) + 1.3 if shows_station_names else 0.7 * len(values.columns) + 1.2
    if locations is None:
        panels = Panels(1, size=(7.0, height), ax=ax)
        (dots_ax,) = panels.axes
    else:
        panels = Panels(2, size=(5.0, max(height, 3.6)), ax=ax)
        dots_ax, map_ax = panels.axes
        canvas = MapCanvas(*locations)
        best = values.median().fillna(-np.inf).idxmax()
        if is_skill:
            title = f"Skill of {best} relative to {comparison.reference}"
            # This colours each station by the column `best`, on a scale that is centred on zero.
            canvas.draw_skill(map_ax, values[[best]], best, title, score.skill)
        else:
            label = with_unit(score.short, score.unit)
            crps = values[best].to_numpy()
            canvas.draw_values(map_ax, crps, f"{score.short} of {best}", label, cmap="magma_r")
    if shows_station_names:
        _draw_named_stations(dots_ax, comparison, values)
        panels.add_legend(dots_ax)
    else:
        _draw_station_dots(dots_ax, comparison, values)
    if is_skill:
        dots_ax.axvline(0, **REFERENCE_LINE)
        _format_skill_axis(dots_ax, comparison)
    else:
        label_axes(dots_ax, x=with_unit(f"Mean {score.long}", score.unit))
    notes = (
        [] if shows_station_names else ["Each dot is a station, and the black line is the median."]
    )
    if (values < -1).any(axis=None):
        notes.append("Skill below −100% is drawn at −100%.")
    set_panel_title(dots_ax, "\n".join(notes))
    return panels.figure


def _draw_named_stations(ax: Axes, comparison: Comparison, values: pd.DataFrame) -> None:
    """Draw one dot per method beside each station's name on the y-axis.

    `values` holds the skill or the CRPS, and has the shape (stations, methods).
    """
    y = np.arange(len(values))
    for name in values:
        style = {"color": _method_colour(comparison, name), "label": escape_text(name)}
        ax.scatter(values[name].clip(lower=-1), y, s=24, alpha=0.8, linewidths=0, **style)
    ax.set_yticks(y, [escape_text(format_label(station)) for station in values.index])
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    label_axes(ax, y="Station")


def _draw_station_dots(ax: Axes, comparison: Comparison, values: pd.DataFrame) -> None:
    """Draw a strip plot of skill or CRPS. `values` has the shape (stations, methods).

    A black line marks each method's median, and its two most extreme stations are named. Skill
    below −100% is drawn at −100%.
    """
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(values))
    for y, name in enumerate(values):
        ax.scatter(
            values[name].clip(lower=-1),
            y + jitter,
            s=16,
            color=_method_colour(comparison, name),
            alpha=0.7 if len(values) < 100 else 0.3,
            linewidths=0,
        )
        # The extremes are found before clipping, which would make the worst stations equal.
        scores = values[name].dropna()
        ax.vlines(np.maximum(scores.median(), -1), y - 0.35, y + 0.35, color="black", zorder=0)
        extremes = {"left": scores.idxmin(), "right": scores.idxmax()} if len(scores) else {}
        for alignment, station in extremes.items():
            label = escape_text(format_label(station))
            x = max(scores[station], -1)
            ax.text(x, y - 0.3, label, ha=alignment, va="bottom", fontsize=8)
    _label_methods(ax, values.columns)


def _require_key_column(comparison: Comparison, name: str) -> None:
    """Raise an error unless `comparison.keys` has the column `name`."""
    if name not in comparison.keys:
        raise DataError(
            f"The scores cannot be plotted by `{name}`, because the compared forecasts have no "
            "such column. Add it to the data."
        )


def _method_colour(comparison: Comparison, name: str) -> str:
    """Return the colour that a method has in every figure of the comparison."""
    return colour(list(comparison.forecasts).index(name))


def _label_methods(ax: Axes, methods: pd.Index) -> None:
    """Label the position i of the y-axis with the i-th method, counting from the top down."""
    # The names are wrapped to a width of 2 inches.
    ax.set_yticks(range(len(methods)), [wrap_text(name, 2.0) for name in methods])
    ax.set_ylim(len(methods) - 0.4, -0.6)
    label_axes(ax, y="Method")


def _format_skill_axis(ax: Axes, comparison: Comparison) -> None:
    """Label the x-axis as skill, and show its ticks as percentages."""
    score = comparison._main_score
    meaning = f"(reduction in the {score.long})"
    label_axes(ax, x=f"{score.skill} relative to {comparison.reference}\n{meaning}")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
