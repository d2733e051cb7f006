"""Figures of coefficient paths, which show how regression coefficients change over time.

A fit is a fitted statistical model. Some fits have coefficients that are smooth functions of the
time of year, with credible bands, and have the type `HasCoefficientBands`. An example is ensemble
model output statistics (EMOS), an additive regression (`AdditiveFit`), when it has periodic splines
of the time of year. Other fits re-estimate their coefficients as observations arrive, and so follow
a different path in each year. They are called adaptive here. An example is the sliding window, a
regression that is refitted to the most recent days. An additive regression whose formula has a
random walk (`walk`) or an autoregression (`ar`) over time has coefficients that do not repeat each
year, so they are drawn against the date.

`fit.coefficients(data)` returns a table with one row per row of the data, and one column per
coefficient. With a probability as its second argument, it returns that posterior quantile. The
column `valid_time` is the time that a row forecasts. A panel is a subplot.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.engine.abilities import HasCoefficientBands
from bayespp.engine.fit import Fit
from bayespp.errors import DataError
from bayespp.io.read import Source
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.common import (
    colour,
    create_panels,
    escape_text,
    label_axes,
    set_panel_title,
)
from bayespp.plots.curves import draw_curve
from bayespp.plots.labels import coefficient_label, set_season_axis
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.times import year_fraction

_YEAR_LINESTYLES = ["--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
# A line is interrupted where two rows are more than this fraction of a year apart. Rows that are a
# month apart are still joined.
_MAX_GAP = 0.1
_MAX_SEASONAL_PANELS = 12


def coefficient_paths(
    fits: Fit | Mapping[str, Fit], data: Source, level: float = 0.95, *, ax: AxesLike | None = None
) -> Figure:
    """Plot the coefficients over the year or against the date, for one station and lead time.

    The panels are arranged as in Figure 3 of Lang et al. (2020). Each fit that re-estimates its
    coefficients over time, such as a sliding window, gets a column of panels with one line per
    year. Fits that have credible bands, such as EMOS, are drawn in every column with those bands.

    If any fit's formula has a random walk (`walk`) or an autoregression (`ar`), all fits are
    instead drawn against the date, in one column.

    Args:
        fits: a fit that has coefficients, or a mapping from names to such fits.
        data: a table or file with the rows at which to evaluate the coefficients, one for each
            `valid_time`.
        level: the posterior probability that a coefficient lies within its band.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one row of panels per coefficient.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=400)
        >>> fit = bpp.SlidingWindow("obs ~ ens_mean").fit(data[:100])
        >>> figure = bpp.plots.coefficient_paths(fit, data[100:])
    """
    named_fits = {type(fits.model).__name__: fits} if isinstance(fits, Fit) else dict(fits)
    # `_prepare` reads the data as a DataFrame. If the user has given another name for the column
    # `valid_time`, that column is renamed.
    table = next(iter(named_fits.values()))._prepare(data)
    if "valid_time" not in table or table["valid_time"].duplicated().any():
        raise DataError(
            "To plot coefficient paths, `data` must have a `valid_time` column with one row for "
            "each time. Select one station and one lead time."
        )
    paths = {name: fit.coefficients(data) for name, fit in named_fits.items()}
    # A fit may consist of separate fits to groups of rows, such as stations, which `_group_fits`
    # lists. These all have the same class, so the first one is representative.
    with_bands = [
        name
        for name, fit in named_fits.items()
        if isinstance(fit._group_fits()[0], HasCoefficientBands)
    ]
    adaptive = [name for name in named_fits if name not in with_bands]
    # These are the names of the coefficients of all the fits, each name once.
    coefficients = list(
        dict.fromkeys(coefficient for path in paths.values() for coefficient in path)
    )

    if any(map(_has_time_terms, named_fits.values())):
        curves = {name: {"estimate": path} for name, path in paths.items()}
        for name in with_bands:
            curves[name]["lower"] = named_fits[name].coefficients(data, (1 - level) / 2)
            curves[name]["upper"] = named_fits[name].coefficients(data, (1 + level) / 2)
        return _paths_by_date(named_fits, curves, coefficients, table["valid_time"], level, ax)

    columns = max(len(adaptive), 1)
    size = (3.6 if columns > 1 else 6.5, 1.9)  # The width and height of one panel, in inches.
    # `axes` is a flat list of the panels.
    panels = Panels(len(coefficients) * columns, columns, size, sharex=True, sharey="row", ax=ax)
    axes = panels.axes
    axes_grid = np.array(axes, dtype=object).reshape(len(coefficients), columns)

    # This is the fraction of the year that has passed at each time, from 0 to 1.
    time_of_year = year_fraction(table["valid_time"])
    by_time_of_year = np.argsort(time_of_year)
    for index, name in enumerate(with_bands):
        lower = named_fits[name].coefficients(data, (1 - level) / 2)
        upper = named_fits[name].coefficients(data, (1 + level) / 2)
        # The first fit is nearly black. `colour(i)` is the i-th colour of the palette. The years
        # take their colours from its start, so further fits count backwards from its middle.
        line_colour = "0.1" if index == 0 else colour(5 - index)
        # `escape_text` stops matplotlib from reading the name as markup.
        label = escape_text(f"{name}, {level:.0%} band")
        for coefficient in paths[name]:
            ordered = (
                curve[coefficient].iloc[by_time_of_year] for curve in (paths[name], lower, upper)
            )
            x, estimate, *band = _break_at_gaps(time_of_year[by_time_of_year], *ordered)
            for panel in axes_grid[coefficients.index(coefficient)]:
                panel.fill_between(x, *band, color=line_colour, alpha=0.17, linewidth=0)
                panel.plot(x, estimate, color=line_colour, label=label, zorder=3)
    for column, name in enumerate(adaptive):
        set_panel_title(axes_grid[0, column], name)
        axes_by_coefficient = dict(zip(coefficients, axes_grid[:, column], strict=True))
        _draw_yearly_paths(axes_by_coefficient, paths[name], table["valid_time"])

    season = max(time_of_year.min() - 0.01, 0), min(time_of_year.max() + 0.01, 1)
    for row, coefficient in zip(axes_grid, coefficients, strict=True):
        fit = next(named_fits[name] for name, path in paths.items() if coefficient in path)
        for panel in row:
            set_season_axis(panel, *season)
            if panel in panels.left:
                label_axes(panel, y=coefficient_label(fit, coefficient))
    for panel in panels.bottom:
        label_axes(panel, x="Time of year")
    panels.add_legend(*axes)
    return panels.figure


def _has_time_terms(fit: Fit) -> bool:
    """Return whether a fit is an additive regression with a term `walk` or `ar`."""
    first = fit._group_fits()[0]
    # `design` describes the fit's design matrix. Its `time_blocks` is a dictionary with one entry
    # for each `walk` or `ar` term of the formula.
    return isinstance(first, AdditiveFit) and bool(first.design.time_blocks)


def _paths_by_date(
    fits: Mapping[str, Fit],
    curves: Mapping[str, Mapping[str, pd.DataFrame]],
    coefficients: list[str],
    times: pd.Series,
    level: float,
    ax: AxesLike | None,
) -> Figure:
    """Plot each of the named `coefficients` against the date, with one line for each fit.

    `curves` holds each fit's coefficients as "estimate", and any band as "lower" and "upper". Those
    tables have one row for each of the `times`. `level` is the probability of the bands.
    """
    panels = Panels(len(coefficients), 1, (6.5, 1.9), sharex=True, ax=ax)
    for panel, coefficient in zip(panels.axes, coefficients, strict=True):
        for index, (name, tables) in enumerate(curves.items()):
            if coefficient in tables["estimate"]:
                columns = {part: table[coefficient].to_numpy() for part, table in tables.items()}
                label = escape_text(f"{name}, {level:.0%} band" if "lower" in tables else name)
                curve = pd.DataFrame(columns, pd.DatetimeIndex(times))
                draw_curve(panel, curve[curve.index.notna()], colour(index), label, has_gaps=True)
                label_axes(panel, y=coefficient_label(fits[name], coefficient))
        # Only the bottom panel has tick labels, so only it needs the offset text (the year).
        panel.xaxis.get_offset_text().set(visible=panel in panels.bottom, fontsize=9)
    for panel in panels.bottom:
        label_axes(panel, x="Valid time")
    panels.add_legend(*panels.axes)
    return panels.figure


def _draw_yearly_paths(axes: Mapping[str, Axes], paths: pd.DataFrame, times: pd.Series) -> None:
    """Draw one line per year for each coefficient, in the panel that `axes` has under its name.

    `paths` has one row for each of the `times`, and one column per coefficient.
    """
    by_time = np.argsort(times.to_numpy(), kind="stable")
    time_of_year = year_fraction(times)
    years = times.dt.year.to_numpy()
    for index, year in enumerate(np.unique(years)):
        rows = by_time[years[by_time] == year]
        style = {
            "color": colour(index),
            "linestyle": _YEAR_LINESTYLES[index % len(_YEAR_LINESTYLES)],
            "linewidth": 1.1,
        }
        for coefficient in paths:
            line = _break_at_gaps(time_of_year[rows], paths[coefficient].iloc[rows])
            axes[coefficient].plot(*line, label=str(year), **style)


def _break_at_gaps(time_of_year: np.ndarray, *curves: pd.Series) -> list[np.ndarray]:
    """Insert NaN at each long gap, so that no line is drawn through months that have no rows.

    `time_of_year` holds increasing fractions of the year. The result starts with it, followed by
    the curves.
    """
    gaps = np.flatnonzero(np.diff(time_of_year) > _MAX_GAP) + 1
    return [
        np.insert(np.asarray(values, float), gaps, np.nan) for values in (time_of_year, *curves)
    ]


def seasonal_coefficients(fit: AdditiveFit, rows: pd.DataFrame, days: pd.Series) -> Figure:
    """Plot the coefficients of an additive model that vary over the year, with 95% bands.

    At most 12 coefficients are shown. If none varies, the first one is shown.

    Args:
        fit: a regression with seasonal terms.
        rows: the model's input for each day, with the same columns as its training rows.
        days: the date of each row, covering one year.
    """
    # These two methods return the estimates and a posterior quantile. Unlike `fit.coefficients`,
    # they do not rename, convert or check any columns. `rows` must therefore have the same column
    # names, dtypes and units as `fit.training`, which is the table that the fit stores.
    paths = fit._coefficients(rows)
    lower, upper = (fit._coefficient_quantiles(rows, q) for q in (0.025, 0.975))
    varying = [name for name in paths if np.ptp(paths[name]) > 0]
    names = varying[:_MAX_SEASONAL_PANELS] or list(paths)[:1]
    figure, axes = create_panels(len(names), columns=3, size=(3.8, 2.5))
    time_of_year = year_fraction(days)
    for ax, name in zip(axes, names, strict=True):
        ax.fill_between(
            time_of_year, lower[name], upper[name], color=colour(0), alpha=0.2, linewidth=0
        )
        ax.plot(time_of_year, paths[name], color=colour(0))
        set_panel_title(ax, name)
        set_season_axis(ax)
        label_axes(ax, "Time of year", coefficient_label(fit, name))
    return figure
