"""What a fit has learned: coefficient paths, importance and dependence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.engine.abilities import HasBands
from bayespp.engine.fit import Fit
from bayespp.errors import DataError
from bayespp.io.read import Source
from bayespp.methods.forests.forest import ForestFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.plots.fits import only_fit
from bayespp.plots.networks import quantile_dependence
from bayespp.plots.style import colour, legend, literal, panels, title
from bayespp.table.times import year_fraction

_YEAR_STYLES = ["--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_MONTHS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]) / 365
_LONGEST_GAP = 0.1  # of a year, so monthly rows are joined


def coefficient_paths(fits: Fit | Mapping[str, Fit], data: Source, level: float = 0.95) -> Figure:
    """Coefficients over the year, as in Figure 3 of Lang et al. (2020), for one station and lead.

    Each scheme has a column, with one line a year. EMOS fits are drawn across all columns,
    with bands.

    Args:
        fits: a fit with coefficients, or several by name.
        data: the rows to draw, one for each `valid_time`.
        level: the probability of the bands.

    Returns:
        A Figure with one row of panels a coefficient.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=400)
        >>> fit = bpp.SlidingWindow("obs ~ ens_mean").fit(data[:100])
        >>> figure = bpp.plots.coefficient_paths(fit, data[100:])
    """
    named = {type(fits.model).__name__: fits} if isinstance(fits, Fit) else dict(fits)
    table = next(iter(named.values()))._prepared(data)
    if "valid_time" not in table or table["valid_time"].duplicated().any():
        raise DataError(
            "Coefficient paths need one row for each `valid_time`. Select one station and lead."
        )
    order = np.argsort(table["valid_time"].to_numpy(), kind="stable")
    season = year_fraction(table["valid_time"])
    years = table["valid_time"].dt.year.to_numpy()
    paths = {name: fit.coefficients(data) for name, fit in named.items()}
    smooth = [name for name, fit in named.items() if isinstance(fit._each()[0], HasBands)]
    schemes = [name for name in named if name not in smooth] or [""]
    terms = list(dict.fromkeys(term for path in paths.values() for term in path))
    size = (3.6 if len(schemes) > 1 else 6.5, 1.7)
    figure, flat = panels(len(terms) * len(schemes), len(schemes), size, sharex=True, sharey="row")
    axes = np.array(flat, dtype=object).reshape(len(terms), len(schemes))
    around = np.argsort(season)
    for index, name in enumerate(smooth):
        low, high = (named[name].coefficients(data, (1 + sign * level) / 2) for sign in (-1, 1))
        shade = "0.1" if index == 0 else colour(5 - index)
        for term in paths[name]:
            x, *band = _broken(season[around], low[term].iloc[around], high[term].iloc[around])
            line = _broken(season[around], paths[name][term].iloc[around])
            for ax in axes[terms.index(term)]:
                ax.fill_between(x, *band, color=shade, alpha=0.17, linewidth=0)
                ax.plot(*line, color=shade, label=literal(f"{name}, {level:.0%} band"), zorder=3)
    for column, name in enumerate(schemes):
        title(axes[0, column], name)
        for index, year in enumerate(np.unique(years) if name else []):
            rows = order[years[order] == year]
            style = {
                "color": colour(index),
                "linestyle": _YEAR_STYLES[index % len(_YEAR_STYLES)],
                "linewidth": 1.1,
            }
            for term in paths[name]:
                line = _broken(season[rows], paths[name][term].iloc[rows])
                axes[terms.index(term), column].plot(*line, label=str(year), **style)
    for ax, term in zip(axes[:, 0], terms, strict=True):
        ax.set_ylabel(literal(term).replace(":", ":\n", 1), fontsize=9)
    month_axis(axes[0, 0], season.min() - 0.01, season.max() + 0.01)
    legend(figure, *flat)
    return figure


def _broken(season: np.ndarray, *values: pd.Series) -> list[np.ndarray]:
    """With NaN in the long gaps, so that no line runs through months without rows."""
    gaps = np.flatnonzero(np.diff(season) > _LONGEST_GAP) + 1
    return [np.insert(np.asarray(own, float), gaps, np.nan) for own in (season, *values)]


def month_axis(ax: Axes, start: float, end: float) -> None:
    """For positions that are the part of the year that has passed."""
    ax.set_xticks(_MONTHS, list("JFMAMJJASOND"))
    ax.set_xlim(max(start, 0), min(end, 1))


def importance(values: pd.Series, top: int = 10) -> Figure:
    """A forest's or a network's most important predictors, as bars.

    Args:
        values: the result of the fit's `importance`.
        top: how many to show.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.QuantileForest("rain", trees=20).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.importance(fit.importance())
    """
    shown = values.nlargest(top)[::-1]
    figure, (ax,) = panels(1, size=(6.0, 0.27 * len(shown) + 0.5))
    ax.barh(range(len(shown)), shown, color=colour(0), tick_label=list(map(literal, shown.index)))
    ax.set_xlabel("Rise in mean CRPS when shuffled")
    return figure


def dependence(fit: Fit, predictor: str) -> Figure:
    """How a forest's coefficients, or a network's forecast, change with one predictor.

    Args:
        fit: the fit of one MOSForest, DistributionalForest or Network.
        predictor: the name of a predictor.

    Returns:
        A Figure. A forest's has one panel a coefficient.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.MOSForest("rain ~ ens_mean", trees=10).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.dependence(fit, "wind_south")
    """
    wanted = "one MOSForest, DistributionalForest or Network"
    if isinstance(own := only_fit(fit, Fit, wanted), NetworkFit):
        return quantile_dependence(own.dependence(predictor))
    table = only_fit(own, ForestFit, wanted).dependence(predictor)
    figure, axes = panels(table.shape[1], sharex=True)
    is_number = pd.api.types.is_numeric_dtype(table.index)
    for ax, (name, values) in zip(axes, table.items(), strict=True):
        ax.plot(
            table.index if is_number else list(map(literal, table.index)),
            values,
            ".-" if is_number else "o",
            color=colour(0),
        )
        title(ax, name)
    figure.supxlabel(literal(predictor), fontsize=10)
    return figure
