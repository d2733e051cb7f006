"""Figures of permutation importance and partial dependence, for forests and neural networks.

A fit is a trained statistical model. Partial dependence needs a single fit, as opposed to a
collection of separate fits to subsets of the rows, such as one per station. A `MOSForest` (MOS
stands for model output statistics) is a random forest that predicts the coefficients of a
distributional regression, and a `DistributionalForest` does the same for a regression with only
intercepts. Both give a `ForestFit`, whose partial dependence is shown for each coefficient. For the
neural network model `Network`, which gives a `NetworkFit`, it is shown for the quantiles of the
forecast.

Importance is measured with the continuous ranked probability score (CRPS).

`create_panels` returns a figure and a flat list of its subplots (panels). `colour(i)` is the i-th
colour of the palette. `escape_text` stops matplotlib from reading text as markup.
`require_single_fit` returns its argument if that is a single fit of the given class, and otherwise
raises an error that names the accepted models.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.methods.forests.forest import ForestFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.plots.common import (
    colour,
    create_panels,
    escape_text,
    label_axes,
    label_levels,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import coefficient_label, column_label, with_unit

IMPORTANCE_GUIDE = (
    "The longer the bar, the worse the forecasts become when that predictor's values are shuffled."
)

_MAX_LABELLED_LEVELS = 40  # The labels of more categories (levels) than this would overlap.


def importance(values: pd.Series, top: int = 10) -> Figure:
    """Plot the permutation importance of a forest's or a network's predictors as bars.

    Args:
        values: the result of the fit's `importance` method.
        top: how many of the most important predictors to show.

    Returns:
        A Figure with the most important predictor at the top.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.QuantileForest("rain", trees=20).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.importance(fit.importance())
    """
    return importance_figure(values, None, top)


def importance_figure(values: pd.Series, unit: str | None, top: int = 10) -> Figure:
    """Draw the figure of `importance`, with the unit of the observations if it is known."""
    largest = values.nlargest(top)[::-1]
    figure, (ax,) = create_panels(1, size=(6.0, 0.27 * len(largest) + 0.7))
    labels = [escape_text(name) for name in largest.index]
    ax.barh(range(len(largest)), largest, color=colour(0), tick_label=labels)
    x_label = "Increase in the mean continuous ranked probability score when shuffled"
    label_axes(ax, with_unit(x_label, unit), "Predictor")
    return figure


def dependence(fit: Fit, predictor: str) -> Figure:
    """Plot how a forest's coefficients, or a network's forecast, change with one predictor.

    Args:
        fit: a fitted MOSForest, DistributionalForest or Network. It must be one fit, and not a
            collection of separate fits, such as one per station.
        predictor: the name of a predictor.

    Returns:
        A Figure. For a forest, it has one panel per coefficient. For a network, it shows the
        median and the 80% interval of the forecast.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.MOSForest("rain ~ ens_mean", trees=10).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.dependence(fit, "wind_south")
    """
    models = "a MOSForest, a DistributionalForest or a Network"
    # This call rejects a collection of fits, and the next one rejects the other types of model.
    fit = require_single_fit(fit, Fit, models)
    if isinstance(fit, NetworkFit):
        return _quantile_dependence(fit, fit.dependence(predictor))
    forest_fit = require_single_fit(fit, ForestFit, models)
    return _coefficient_dependence(fit, forest_fit.dependence(predictor))


def _coefficient_dependence(fit: Fit, table: pd.DataFrame) -> Figure:
    """Plot a table that has one row per value of the predictor and one column per coefficient."""
    figure, axes = create_panels(table.shape[1], size=(3.2, 2.6))
    is_numeric = pd.api.types.is_numeric_dtype(table.index)
    x = table.index if is_numeric else [escape_text(level) for level in table.index]
    for ax, (name, values) in zip(axes, table.items(), strict=True):
        ax.plot(x, values, ".-" if is_numeric else "o", color=colour(0))
        set_panel_title(ax, name)
        label_axes(ax, column_label(fit, table.index.name), coefficient_label(fit, str(name)))
    return figure


def _quantile_dependence(fit: Fit, table: pd.DataFrame) -> Figure:
    """Plot a table that has one row per value of the predictor, and three forecast quantiles.

    The columns `q0.1`, `q0.5` and `q0.9` hold the quantiles. A numeric predictor gives a line with
    a band, and a categorical one gives a dot with an interval for each category. If there are
    too many categories to label, they are sorted by their medians.
    """
    figure, (ax,) = create_panels(1, size=(6.0, 2.8))
    if pd.api.types.is_numeric_dtype(table.index):
        x = table.index.to_numpy()
        ax.fill_between(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=0.2, linewidth=0)
        ax.plot(x, table["q0.5"], ".-", color=colour(0))
    else:
        show_labels = len(table) <= _MAX_LABELLED_LEVELS
        if not show_labels:
            table = table.sort_values("q0.5")
        x = np.arange(len(table))
        alpha = 0.5 if show_labels else 0.1
        ax.vlines(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=alpha)
        ax.plot(x, table["q0.5"], ".", color=colour(0), markersize=7 if show_labels else 2)
        if show_labels:
            label_levels(ax, table.index)
        else:
            ax.set_xticks([])
    x_label = column_label(fit, table.index.name)
    if not len(ax.get_xticks()):
        x_label += f" ({len(table):,} levels, sorted by their median)"
    response = column_label(fit, fit.model.response_column)
    label_axes(ax, x_label, f"Median and 80% interval of {response}")
    return figure
