"""Skill and calibration, from a Comparison."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtr, ndtri

from bayespp.errors import DataError
from bayespp.plots.canvas import Canvas, places_in
from bayespp.plots.style import COLOURS, GUIDE, colour, legend, literal, panels, title, wrapped
from bayespp.verify.comparison import Comparison

_MARKERS = ".x^s"


def _skill_label(comparison: Comparison) -> str:
    return literal(f"CRPS skill over {comparison.reference}")


def _method_colour(comparison: Comparison, name: str) -> str:
    return colour(list(comparison.forecasts).index(name))


def _name_rows(ax: Axes, methods: pd.Index) -> None:
    """The first on top."""
    ax.set_yticks(range(len(methods)), [wrapped(name, 2.0) for name in methods])
    ax.set_ylim(len(methods) - 0.4, -0.6)


def _require(comparison: Comparison, name: str) -> None:
    if name not in comparison.keys:
        raise DataError(f"The forecasts have no `{name}` to plot against.")


def skill(comparison: Comparison) -> Figure:
    """Each method's CRPS skill over the reference, with its 95 % interval.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`.

    Returns:
        A Figure with one line a method, the best on top.

    Example:
        >>> import bayespp as bpp
        >>> wide = bpp.Forecast.from_members([[0, 4]])
        >>> sharp = bpp.Forecast.from_members([[1, 3]])
        >>> result = bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0])
        >>> bpp.plots.skill(result).axes[0].get_xlabel()
        'CRPS skill over wide'
    """
    table = comparison.table()
    figure, (ax,) = panels(1, size=(7.0, 0.36 * len(table) + 0.6))
    shades = [_method_colour(comparison, name) for name in table.index]
    at = np.arange(len(table))
    ax.axvline(0, **GUIDE)
    ax.hlines(at, table.skill_low, table.skill_high, color=shades, linewidth=2)
    ax.scatter(table.skill, at, color=shades, zorder=3)
    _name_rows(ax, table.index)
    ax.set_xlabel(_skill_label(comparison))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def pit(comparison: Comparison, bins: int = 10) -> Figure:
    """Randomised PIT histograms. Flat is calibrated.

    For an ensemble of few members, see `bayespp.verify.rank_histogram`.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`.
        bins: the number of equal bins from 0 to 1.

    Returns:
        A Figure with one panel a method.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.pit(result, bins=5).axes)
        1
    """
    histograms = comparison.pit_histograms(bins)
    figure, axes = panels(len(histograms), size=(2.7, 2.1), sharex=True, sharey=True)
    for index, (ax, (name, shares)) in enumerate(zip(axes, histograms.items(), strict=True)):
        ax.bar(
            (np.arange(bins) + 0.5) / bins,
            height=shares * bins,
            width=0.94 / bins,
            color=colour(index),
            alpha=0.8,
        )
        ax.axhline(1, **GUIDE)
        title(ax, name)
    figure.supxlabel("PIT", fontsize=10)
    figure.supylabel("Density", fontsize=10)
    return figure


def qq(comparison: Comparison) -> Figure:
    """Quantile residuals against the standard normal. The diagonal is calibrated.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`.

    Returns:
        A Figure with one panel a method, and in it a line for each of five randomisations.

    Example:
        >>> import bayespp as bpp
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]])
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.qq(result).axes)
        1
    """
    draws = [comparison.quantile_residuals(seed) for seed in range(5)]
    figure, axes = panels(len(comparison.forecasts), size=(2.7, 2.4), sharex=True, sharey=True)
    reach = -ndtri(0.5 / max(len(comparison.observed), 2))
    expected = np.linspace(-reach, reach, 120)
    for index, (ax, name) in enumerate(zip(axes, comparison.forecasts, strict=True)):
        for draw in draws:
            found = np.quantile(draw[name], ndtr(expected), method="hazen")
            ax.plot(expected, found, color=colour(index), alpha=0.5, linewidth=1.2)
        ax.axline((0, 0), slope=1, **GUIDE)
        ax.set_ylim(-reach - 1.5, reach + 1.5)
        title(ax, name)
    figure.supxlabel("Standard normal quantile", fontsize=10)
    figure.supylabel("Quantile residual", fontsize=10)
    return figure


def by_lead(comparison: Comparison, hours: float | None = None) -> Figure:
    """CRPS, skill, the median's absolute error and coverage, by lead.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`, with `lead_hours` in its keys.
        hours: the width of bins of leads. By default each lead stands alone, but over 30 leads
            go into bins of a multiple of 6 hours.

    Returns:
        A Figure with those four panels.

    Example:
        >>> import bayespp as bpp
        >>> import pandas as pd
        >>> keys = pd.DataFrame({"lead_hours": [24, 48]})
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]], keys)
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> len(bpp.plots.by_lead(result).axes)
        4
    """
    _require(comparison, "lead_hours")
    lead = comparison.keys["lead_hours"].to_numpy(float)
    if hours is None and len(np.unique(lead)) > 30:
        hours = 6 * np.ceil(np.nanmax(lead) / 180)
    lead = np.ceil(lead / hours) * hours if hours else lead
    means = {name: rows.groupby(lead).mean() for name, rows in comparison.scores.items()}
    figure, axes = panels(4, columns=2, size=(4.8, 2.5), sharex=True)
    crps_ax, skill_ax, error_ax, coverage_ax = axes
    for index, (name, table) in enumerate(means.items()):
        style = {
            "color": colour(index),
            # The colours come round again, so later methods have other markers.
            "marker": _MARKERS[index // len(COLOURS) % len(_MARKERS)],
            "markersize": 5 if len(table) < 15 or index >= len(COLOURS) else 0,
            "linewidth": 1.3,
        }
        crps_ax.plot(table.crps, label=literal(name), **style)
        skill_ax.plot(1 - table.crps / means[comparison.reference].crps, **style)
        error_ax.plot(table.mae, **style)
        for level, line in (50, ":"), (80, "--"), (95, "-"):
            coverage_ax.plot(table[f"coverage_{level}"], linestyle=line, **style)
            coverage_ax.axhline(level / 100, color="0.8", linewidth=0.8, zorder=0)
    title(crps_ax, "CRPS")
    title(skill_ax, f"Skill over {comparison.reference}")
    title(error_ax, "Mean absolute error of the median")
    title(coverage_ax, "Coverage: 50 % dotted, 80 % dashed, 95 % solid")
    for ax in skill_ax, coverage_ax:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    for ax in error_ax, coverage_ax:
        ax.set_xlabel("Lead (hours)")
    legend(figure, crps_ax)
    return figure


def by_station(comparison: Comparison) -> Figure:
    """Each station's skill; or its CRPS, if there is only one method.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`, with `station` in its keys.

    Returns:
        A Figure with one dot for each station and method but the reference. If the keys have `lon`
        and `lat`, or `longitude` and `latitude`, a map shows the method with the best median.

    Example:
        >>> import bayespp as bpp
        >>> import pandas as pd
        >>> keys = pd.DataFrame({"station": ["Axams", "Hannover"]})
        >>> raw = bpp.Forecast.from_members([[0, 2], [1, 3]], keys)
        >>> result = bpp.verify.score({"raw": raw}, [1.5, 0.5])
        >>> bpp.plots.by_station(result).axes[0].get_xlabel()
        'CRPS'
    """
    _require(comparison, "station")
    rivals = [name for name in comparison.forecasts if name != comparison.reference]
    is_skill = bool(rivals)
    table = comparison.table("station", intervals=False)
    values = table["skill" if is_skill else "crps"].unstack("method")  # (stations, methods)
    values = values[rivals or [comparison.reference]].replace([np.inf, -np.inf], np.nan)
    sites = comparison.keys.groupby("station", observed=True).first().reindex(values.index)
    height = 0.5 * len(values.columns) + 1
    if (places := places_in(sites)) is None:
        figure, (dots_ax,) = panels(1, size=(7.0, height))
    else:
        figure, (dots_ax, map_ax) = panels(2, size=(5.0, max(height, 3.6)))
        canvas = Canvas(*places)
        best = values.median().fillna(-np.inf).idxmax()
        if is_skill:
            heading = f"Skill of {best} over {comparison.reference}"
            canvas.draw_skill(map_ax, values[[best]], best, heading)
        else:
            canvas.draw(map_ax, values[best].to_numpy(), f"CRPS of {best}", cmap="magma_r")
    _station_dots(dots_ax, comparison, values, is_skill)
    return figure


def _station_dots(ax: Axes, comparison: Comparison, values: pd.DataFrame, is_skill: bool) -> None:
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(values))
    for at, name in enumerate(values):
        ax.scatter(
            values[name].clip(lower=-1),
            at + jitter,
            s=16,
            color=_method_colour(comparison, name),
            alpha=0.7 if len(values) < 100 else 0.3,
            linewidths=0,
        )
        ax.vlines(values[name].median(), at - 0.35, at + 0.35, color="black", zorder=0)
    _name_rows(ax, values.columns)
    if is_skill:
        ax.set_xlabel(_skill_label(comparison))
        title(ax, "One dot a station, cut off at −100 %\nBars mark medians")
        ax.axvline(0, **GUIDE)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    else:
        ax.set_xlabel("CRPS")
        title(ax, "One dot a station\nThe bar marks the median")
