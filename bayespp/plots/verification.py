"""Skill and calibration, from a Comparison."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtr, ndtri

from bayespp.errors import DataError
from bayespp.plots.style import GUIDE, colour, legend, literal, panels, title
from bayespp.table.roles import coordinates


def _skill_label(comparison: Any) -> str:
    return literal(f"CRPS skill over {comparison.reference}")


def _require(comparison: Any, name: str) -> None:
    if name not in comparison.keys:
        raise DataError(f"The forecasts have no `{name}` to plot against.")


def skill(comparison: Any) -> Figure:
    """Each method's skill, with its 95 % interval."""
    table, methods = comparison.table()[::-1], list(comparison.forecasts)
    figure, (ax,) = panels(1, size=(7.0, 0.36 * len(table) + 0.6))
    shades, at = [colour(methods.index(name)) for name in table.index], np.arange(len(table))
    ax.axvline(0, **GUIDE)
    ax.hlines(at, table.skill_low, table.skill_high, color=shades, linewidth=2)
    ax.scatter(table.skill, at, color=shades, zorder=3)
    ax.set_yticks(at, map(literal, table.index))
    ax.set(xlabel=_skill_label(comparison), ylim=(-0.6, len(table) - 0.4))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def pit(comparison: Any, bins: int = 10) -> Figure:
    """Randomised PIT histograms. Flat is calibrated; for few members, see `rank_histogram`."""
    histograms = comparison.pit_histograms(bins)
    figure, axes = panels(len(histograms), size=(2.7, 2.1), sharex=True, sharey=True)
    for index, (ax, (name, shares)) in enumerate(zip(axes, histograms.items(), strict=True)):
        ax.bar(
            (np.arange(bins) + 0.5) / bins,
            shares * bins,
            0.94 / bins,
            color=colour(index),
            alpha=0.8,
        )
        ax.axhline(1, **GUIDE)
        title(ax, name)
    figure.supxlabel("PIT", fontsize=10)
    figure.supylabel("Density", fontsize=10)
    return figure


def qq(comparison: Any) -> Figure:
    """Quantile residuals against the standard normal, for several randomisations."""
    draws = [comparison.quantile_residuals(seed) for seed in range(5)]
    figure, axes = panels(len(draws[0]), size=(2.7, 2.4), sharex=True, sharey=True)
    reach = -ndtri(0.5 / max(len(comparison.observed), 2))
    expected = np.linspace(-reach, reach, 120)
    for index, (ax, name) in enumerate(zip(axes, draws[0], strict=True)):
        for draw in draws:
            found = np.quantile(draw[name], ndtr(expected), method="hazen")
            ax.plot(expected, found, color=colour(index), alpha=0.5, linewidth=1.2)
        ax.axline((0, 0), slope=1, **GUIDE)
        ax.set_ylim(-reach - 1.5, reach + 1.5)
        title(ax, name)
    figure.supxlabel("Standard normal quantile", fontsize=10)
    figure.supylabel("Quantile residual", fontsize=10)
    return figure


def reliability(comparison: Any, *thresholds: float) -> Figure:
    """Observed against forecast frequency of exceeding each threshold. Dots grow with the rows."""
    thresholds = (
        thresholds or comparison.thresholds or (float(f"{np.median(comparison.observed):.3g}"),)
    )
    figure, axes = panels(len(thresholds), 3, (3.8, 3.6))
    for ax, threshold in zip(axes, thresholds, strict=True):
        ax.axline((0, 0), slope=1, **GUIDE)
        for index, (name, table) in enumerate(comparison.reliability(threshold).items()):
            ax.plot(
                table.forecast,
                table.observed,
                color=colour(index),
                linewidth=1.2,
                label=literal(name),
            )
            ax.scatter(
                table.forecast,
                table.observed,
                4 + 150 * table.rows / table.rows.sum(),
                color=colour(index),
            )
        ax.set(
            xlim=(-0.03, 1.03),
            ylim=(-0.03, 1.03),
            xlabel="Forecast probability",
            ylabel="Observed frequency",
        )
        title(ax, f"Above {threshold:g}")
    legend(figure, axes[0])
    return figure


def by_lead(comparison: Any, hours: float | None = None) -> Figure:
    """CRPS, skill, the median's error and coverage by lead, in bins of `hours` if given."""
    _require(comparison, "lead_hours")
    lead = comparison.keys["lead_hours"].to_numpy(float)
    if hours is None and len(np.unique(lead)) > 30:
        hours = 6 * np.ceil(np.nanmax(lead) / 180)
    lead = np.ceil(lead / hours) * hours if hours else lead
    means = {name: rows.groupby(lead).mean() for name, rows in comparison.scores.items()}
    figure, axes = panels(4, 2, (4.8, 2.5), sharex=True)
    for index, (name, table) in enumerate(means.items()):
        style = {
            "color": colour(index),
            "marker": "." if len(table) < 15 else None,
            "linewidth": 1.3,
        }
        axes[0].plot(table.crps, label=literal(name), **style)
        axes[1].plot(1 - table.crps / means[comparison.reference].crps, **style)
        axes[2].plot(table.mae, **style)
        for level, line in (50, ":"), (80, "--"), (95, "-"):
            axes[3].plot(table[f"coverage_{level}"], linestyle=line, **style)
            axes[3].axhline(level / 100, color="0.8", linewidth=0.8, zorder=0)
    titles = (
        "CRPS",
        f"Skill over {comparison.reference}",
        "Mean absolute error of the median",
        "Coverage of the 50, 80 and 95 % intervals",
    )
    for ax, text in zip(axes, titles, strict=True):
        title(ax, text)
    for ax in axes[1], axes[3]:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    for ax in axes[2:]:
        ax.set_xlabel("Lead (hours)")
    legend(figure, axes[0])
    return figure


def by_station(comparison: Any) -> Figure:
    """Each station's skill, and a map of the best method's where there are coordinates."""
    _require(comparison, "station")
    methods = [name for name in comparison.forecasts if name != comparison.reference]
    measure, label = ("skill", _skill_label(comparison)) if methods else ("crps", "CRPS")
    values = comparison.table("station", intervals=False)[measure].unstack("method")
    values = values[methods or [comparison.reference]].replace([np.inf, -np.inf], np.nan)
    place = coordinates(comparison.keys)
    figure, axes = panels(
        2 if place else 1, size=(5.0 if place else 7.0, 4.0 if place else 0.5 * values.shape[1] + 1)
    )
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(values))
    for at, name in enumerate(values):
        shade = colour(list(comparison.forecasts).index(name))
        axes[0].scatter(
            values[name].clip(lower=-1),
            at + jitter,
            16,
            color=shade,
            alpha=0.7 if len(values) < 100 else 0.3,
            linewidths=0,
        )
        axes[0].vlines(values[name].median(), at - 0.35, at + 0.35, color="black")
    axes[0].set_yticks(range(values.shape[1]), map(literal, values))
    axes[0].set_xlabel(label)
    title(
        axes[0],
        "One dot a station, cut off at −100 %; bars mark medians"
        if methods
        else "One dot a station",
    )
    if methods:
        axes[0].axvline(0, **GUIDE)
        axes[0].xaxis.set_major_formatter(PercentFormatter(1))
    if place:
        best = values.median().idxmax()
        lon, lat = (
            comparison.keys.groupby("station", observed=True)[place]
            .first()
            .reindex(values.index)
            .to_numpy(float)
            .T
        )
        reach = max(values[best].abs().quantile(0.95), 1e-9)
        scale = {"cmap": "RdBu", "vmin": -reach, "vmax": reach} if methods else {"cmap": "viridis"}
        dots = axes[1].scatter(
            lon,
            lat,
            45 if len(values) < 100 else 16,
            values[best],
            edgecolors="0.35",
            linewidths=0.3,
            **scale,
        )
        axes[1].set(xlabel="Longitude", ylabel="Latitude")
        axes[1].set_aspect(
            1 / np.cos(np.radians(np.clip(np.nanmean(lat), -80, 80))), adjustable="datalim"
        )
        figure.colorbar(dots, label=label, format=PercentFormatter(1) if methods else None)
        title(axes[1], best)
    return figure
