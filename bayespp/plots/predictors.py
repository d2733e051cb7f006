"""Figures of permutation importance and partial dependence, for forests and neural networks.

A fit is a trained statistical model. Partial dependence needs a single fit, as opposed to a
collection of separate fits to subsets of the rows, such as one per station. A `MOSForest` (MOS
stands for model output statistics) is a random forest that predicts the coefficients of a
distributional regression, and a `DistributionalForest` does the same for a regression with only
intercepts. Both give a `ForestFit`, whose partial dependence is shown for each coefficient. For the
neural network model `Network`, which gives a `NetworkFit`, it is shown for the quantiles or the
probabilities of the forecast.

The *response* is the observed variable. If its type is binary, ordinal or categorical, its
categories are called *classes*. If it is a compass direction, probabilities are given for equal
*sectors* of the compass. The categories of a predictor are called *levels*, and `label_levels`
writes them along the x-axis.

Importance is measured with the continuous ranked probability score (CRPS), or for classes with the
Brier score or the ranked probability score. A `MainScore` holds the `short` name, the `long` name
and the `unit` of the score that is used.

`Panels` provides the subplots (panels), either in a new figure or in the Axes that the user passes
as `ax`. `colour(i)` is the i-th colour of the palette. `escape_text` stops matplotlib from reading
text as markup. `require_single_fit` returns its argument if that is a single fit of the given
class, and otherwise raises an error that names the accepted models.
"""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.methods.forests.forest import ForestFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.plots.common import (
    COLOURS,
    colour,
    escape_text,
    label_axes,
    label_levels,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import coefficient_label, column_label, with_unit
from bayespp.plots.panels import AxesLike, Panels
from bayespp.verify.response_types import MainScore

IMPORTANCE_GUIDE = (
    "The longer the bar, the worse the forecasts become when that predictor's values are shuffled."
)

_MAX_LABELLED_LEVELS = 40  # The labels of more categories (levels) than this would overlap.


def importance(values: pd.Series, top: int = 10, *, ax: AxesLike | None = None) -> Figure:
    """Plot the permutation importance of a forest's or a network's predictors as bars.

    Args:
        values: the result of the fit's `importance` method.
        top: how many of the most important predictors to show.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure with the most important predictor at the top.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.QuantileForest("rain", trees=20).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.importance(fit.importance())
    """
    # The values do not say which type of response they are for, so the score is not named.
    return importance_figure(values, MainScore("score", "score"), top, ax=ax)


def importance_figure(
    values: pd.Series, score: MainScore, top: int = 10, *, ax: AxesLike | None = None
) -> Figure:
    """Draw the figure of `importance`, with the name and the unit of the `score` on its axis."""
    largest = values.nlargest(top)[::-1]
    panels = Panels(1, size=(6.0, 0.27 * len(largest) + 0.7), ax=ax)
    (panel,) = panels.axes
    labels = [escape_text(name) for name in largest.index]
    panel.barh(range(len(largest)), largest, color=colour(0), tick_label=labels)
    x_label = f"Increase in the mean {score.long} when shuffled"
    label_axes(panel, with_unit(x_label, score.unit), "Predictor")
    return panels.figure


def dependence(fit: Fit, predictor: str, *, ax: AxesLike | None = None) -> Figure:
    """Plot how a forest's coefficients, or a network's forecast, change with one predictor.

    Args:
        fit: a fitted MOSForest, DistributionalForest or Network. It must be one fit, and not a
            collection of separate fits, such as one per station.
        predictor: the name of a predictor.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure. For a forest, it has one panel per coefficient. For a network, it shows the
        median and the 80% interval of the forecast, or the probability of each class or compass
        sector.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.MOSForest("rain ~ ens_mean", trees=10).fit(bpp.simulate.rain(days=200))
        >>> figure = bpp.plots.dependence(fit, "wind_south")
    """
    models = "a MOSForest, a DistributionalForest or a Network"
    # This call rejects a collection of fits, and the next one rejects the other types of model.
    fit = require_single_fit(fit, Fit, models)
    if isinstance(fit, NetworkFit):
        # Quantiles are shown if the response is continuous or a count, and otherwise probabilities.
        draw = _quantile_dependence if fit._has_quantile_dependence else _probability_dependence
        return draw(fit, fit.dependence(predictor), ax=ax)
    forest_fit = require_single_fit(fit, ForestFit, models)
    return _coefficient_dependence(fit, forest_fit.dependence(predictor), ax=ax)


def _coefficient_dependence(fit: Fit, table: pd.DataFrame, *, ax: AxesLike | None = None) -> Figure:
    """Plot a table that has one row per value of the predictor and one column per coefficient."""
    panels = Panels(table.shape[1], size=(3.2, 2.6), ax=ax)
    axes = panels.axes
    is_numeric = pd.api.types.is_numeric_dtype(table.index)
    x = table.index if is_numeric else [escape_text(level) for level in table.index]
    for panel, (name, values) in zip(axes, table.items(), strict=True):
        panel.plot(x, values, ".-" if is_numeric else "o", color=colour(0))
        set_panel_title(panel, name)
        label_axes(panel, column_label(fit, table.index.name), coefficient_label(fit, str(name)))
    return panels.figure


def _probability_dependence(fit: Fit, table: pd.DataFrame, *, ax: AxesLike | None = None) -> Figure:
    """Plot a table with a row per value of the predictor and a column per class or sector."""
    panels = Panels(1, size=(6.0, 3.2), ax=ax)
    (panel,) = panels.axes
    is_numeric = pd.api.types.is_numeric_dtype(table.index)
    x = table.index if is_numeric else np.arange(len(table))
    class_count = table.shape[1]
    for index, (label, values) in enumerate(table.items()):
        line_colour = (
            colour(index)
            if class_count <= len(COLOURS)
            else colormaps["viridis"](index / class_count)
        )
        panel.plot(
            x, values, ".-" if is_numeric else "o", color=line_colour, label=escape_text(label)
        )
    if len(table) <= _MAX_LABELLED_LEVELS and not is_numeric:
        label_levels(panel, table.index)
    elif not is_numeric:
        panel.set_xticks([])
    panel.set_ylim(bottom=0)
    label_axes(panel, column_label(fit, table.index.name), "Mean probability")
    panels.add_legend(panel)
    return panels.figure


def _quantile_dependence(fit: Fit, table: pd.DataFrame, *, ax: AxesLike | None = None) -> Figure:
    """Plot a table that has one row per value of the predictor, and three forecast quantiles.

    The columns `q0.1`, `q0.5` and `q0.9` hold the quantiles. A numeric predictor gives a line with
    a band, and a categorical one gives a dot with an interval for each category. If there are
    too many categories to label, they are sorted by their medians.
    """
    panels = Panels(1, size=(6.0, 2.8), ax=ax)
    (panel,) = panels.axes
    if pd.api.types.is_numeric_dtype(table.index):
        x = table.index.to_numpy()
        panel.fill_between(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=0.2, linewidth=0)
        panel.plot(x, table["q0.5"], ".-", color=colour(0))
    else:
        show_labels = len(table) <= _MAX_LABELLED_LEVELS
        if not show_labels:
            table = table.sort_values("q0.5")
        x = np.arange(len(table))
        alpha = 0.5 if show_labels else 0.1
        panel.vlines(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=alpha)
        panel.plot(x, table["q0.5"], ".", color=colour(0), markersize=7 if show_labels else 2)
        if show_labels:
            label_levels(panel, table.index)
        else:
            panel.set_xticks([])
    x_label = column_label(fit, table.index.name)
    if not len(panel.get_xticks()):
        x_label += f" ({len(table):,} levels, sorted by their median)"
    response = column_label(fit, fit.model.response_column)
    label_axes(panel, x_label, f"Median and 80% interval of {response}")
    return panels.figure
