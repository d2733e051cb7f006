"""A forecast through time, as in Kirkwood et al. (2021)."""

from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from bayespp.engine.preparing import prepare_like
from bayespp.errors import DataError, SpecError, warn
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.plots.style import COLOURS, GUIDE, colour, legend, literal, panels
from bayespp.table.columns import find_column, format_label, numbers

_RAW = "forecast"


def fan_chart(
    forecast: Forecast,
    data: Source | None = None,
    *,
    raw: str = _RAW,
    below: float | None = None,
    above: float | None = None,
) -> Figure:
    """The 80 and 95 % intervals of one station and issue time.

    Args:
        forecast: one with a single row for each `valid_time`.
        data: a table from which to add the observations and each model's latest run.
        raw: its column of raw forecasts.
        below: add the chance of at most this value.
        above: or the chance of more than this one.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=2)
        >>> forecast = bpp.Blend(raw=True).fit(data).predict(data)
        >>> figure = bpp.plots.fan_chart(forecast, data, below=0)
    """
    if below is not None and above is not None:
        warn("A fan chart shows one chance, so `above` was left out. Give it without `below`.")
    threshold = above if below is None else below
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise SpecError(f"`below` or `above` must be a finite number, not {threshold!r}.")
    keys = forecast.keys
    if "valid_time" not in keys or not len(keys) or keys["valid_time"].duplicated().any():
        raise DataError(
            "A fan chart needs one row for each `valid_time`. Select rows with `forecast[mask]`."
        )
    if "station" in keys and keys["station"].nunique() > 1:
        warn("The fan chart mixes several stations. Select one with `forecast[mask]`.")
    forecast = forecast[np.argsort(keys["valid_time"].to_numpy(), kind="stable")]
    times = forecast.keys["valid_time"]
    figure = Figure(figsize=(10, 4.2 if threshold is None else 5.4), layout="constrained")
    heights = [3] if threshold is None else [3, 1]
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    lowest, low, median, high, highest = forecast.quantile([0.025, 0.1, 0.5, 0.9, 0.975]).T
    axes[0].fill_between(times, lowest, highest, color="0.87", linewidth=0, label="95 % interval")
    axes[0].fill_between(times, low, high, color="0.72", linewidth=0, label="80 % interval")
    axes[0].plot(times, median, "--", color="0.25", linewidth=1.2, label="median", zorder=3)
    response = forecast.provenance.get("response", "obs")
    if data is not None:
        _draw_inputs(axes[0], forecast.keys, _own_rows(forecast, data, raw), response, raw)
    elif raw != _RAW:
        warn(f"`{raw}` is not drawn. Give the table that holds it as `data`.")
    units = forecast.provenance.get("units")
    axes[0].set_ylabel(literal(f"{response} ({units})" if units else response))
    if threshold is not None:
        chance = forecast.exceedance(threshold) if below is None else forecast.cdf(threshold)
        axes[0].axhline(threshold, **GUIDE)
        axes[1].fill_between(times, chance, color=colour(1), alpha=0.6, linewidth=0)
        axes[1].set(ylim=(0, 1), ylabel=f"P({'>' if below is None else '≤'} {threshold:g})")
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes[-1].set(xlabel="Valid time (UTC)", xlim=(times.iloc[0], times.iloc[-1]))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    legend(figure, axes[0])
    return figure


def _own_rows(forecast: Forecast, data: Source, raw: str) -> pd.DataFrame:
    """Those of the forecast's station and group."""
    units = dict.fromkeys([forecast.provenance.get("response", "obs"), raw], forecast._units)
    table = prepare_like(data, forecast._naming, units)
    for name in "station", *forecast._naming.by:
        if name in table and name in forecast.keys and forecast.keys[name].nunique() == 1:
            table = table[
                table[name].map(format_label) == format_label(forecast.keys[name].iloc[0])
            ]
    return table


def _draw_inputs(
    ax: Axes, keys: pd.DataFrame, table: pd.DataFrame, response: str, raw: str
) -> None:
    shown = table["valid_time"].between(keys["valid_time"].min(), keys["valid_time"].max())
    table = table[shown].sort_values("valid_time")
    if table.empty:
        warn("`data` has no row for the forecast's station and times, so none is drawn.")
    elif not find_column(table.columns, raw):
        if raw != _RAW:
            warn(f"`data` has no column `{raw}`, so no raw forecast is drawn. Correct `raw`.")
    elif "model" in table and "init_time" in keys:
        _draw_latest_runs(ax, table[table["init_time"] <= keys["init_time"].min()], raw)
    else:
        times = [name for name in ("init_time", "valid_time") if name in table and name in keys]
        own = table.merge(keys[times])
        means = pd.Series(numbers(own, raw), own["valid_time"]).groupby(level=0).mean()
        ax.plot(means, color=colour(0), linewidth=1.0, label=literal(raw))
    if find_column(table.columns, response):
        observed = pd.Series(numbers(table, response), table["valid_time"]).groupby(level=0).first()
        ax.plot(observed, ".-", color="black", linewidth=1.1, markersize=2, label="observed")


def _draw_latest_runs(ax: Axes, known: pd.DataFrame, raw: str) -> None:
    for index, (name, rows) in enumerate(known.groupby("model", observed=True)):
        rows = rows[rows["init_time"] == rows["init_time"].max()]
        shade = colour(index + (index >= COLOURS.index("#000000")))  # black is for observations
        members = (
            [own for _, own in rows.groupby("member", dropna=False)] if "member" in rows else [rows]
        )
        width = 1.0 if len(members) == 1 else 0.5
        for own in members:
            values = numbers(own, raw)
            ax.plot(own["valid_time"], values, color=shade, linewidth=width, label=literal(name))


def out_of_bag_coverage(table: pd.DataFrame) -> Figure:
    """How well a blend's first stage covers, by lead.

    Args:
        table: the result of a Blend fit's `out_of_bag_coverage`.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Blend(trees=20).fit(bpp.simulate.multi_model(days=3))
        >>> figure = bpp.plots.out_of_bag_coverage(fit.group("S01").out_of_bag_coverage())
    """
    figure, (ax,) = panels(1, size=(7.0, 3.2))
    for index, (level, values) in enumerate(table.items()):
        ax.axhline(level, **GUIDE | {"color": colour(index)})
        ax.plot(values, color=colour(index), linewidth=1.1, label=f"{level:.0%} interval")
    ax.set(xlabel="Lead (hours)", ylabel="Out-of-bag coverage", ylim=(0, 1.02))
    legend(figure, ax)
    return figure
