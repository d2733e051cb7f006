"""Figures of a fitted neural network model, and their captioned versions for HTML reports.

A `Network` model is an ensemble of neural networks. Each starts from a linear regression and holds
out some of the training days for early stopping. The loss is either the negative log-likelihood or
the continuous ranked probability score (CRPS). Each level (distinct value) of a categorical input,
such as each station, is represented by a learned vector, which is called its embedding.

The argument `fit` is a trained model, as `Network.fit` returns it. With the option `by`, a model is
trained separately on each group of rows that share their values in the `by` columns. The figures
can show only one trained `Network`, and `require_single_fit` raises an error for anything else.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `escape_text` stops matplotlib from reading text as markup.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.plots.canvas import MapCanvas
from bayespp.plots.common import (
    REFERENCE_LINE,
    colour,
    escape_text,
    label_axes,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import fit_score, location_unit, with_unit
from bayespp.plots.page import ReportItem, figure_item
from bayespp.plots.panels import AxesLike, Panels
from bayespp.plots.predictors import IMPORTANCE_GUIDE, dependence, importance_figure
from bayespp.table.columns import find_column

_MAX_LABELLED_LEVELS = 40  # The labels of more levels than this would overlap.
# These two limits keep a report short.
_MAX_DEPENDENCE_FIGURES = 2
_MAX_EMBEDDING_FIGURES = 4


def learning_curve(fit: Fit, *, ax: AxesLike | None = None) -> Figure:
    """Plot a network's training and held-out loss, and mark the optimizer step that was selected.

    Early stopping uses the loss on the held-out days to select the step whose network weights are
    used for forecasting.

    Args:
        fit: a fitted Network. If it was fitted with `by`, there must be only one group.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure with one panel.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Network("obs ~ ens_mean").fit(bpp.simulate.temperature(days=200))
        >>> figure = bpp.plots.learning_curve(fit)
    """
    fit = require_single_fit(fit, NetworkFit, "a Network")
    losses = fit.learning_curve
    panels = Panels(1, size=(6.0, 2.8), ax=ax)
    (panel,) = panels.axes
    panel.plot(losses["training"], color=colour(0), label="Training batches")
    panel.plot(losses["held_out"], color=colour(1), label="Held-out days")
    # `REFERENCE_LINE` is the style of a dashed grey guide line.
    panel.axvline(fit.loss_history.best_step, **REFERENCE_LINE, label="Selected step")
    panel.set_xlabel("Training step (step 0 is the linear regression)")
    # `fit.model` holds the settings, and its `_head`, the output layer, determines the loss. The
    # CRPS has the unit of the distribution's location parameter, which `location_unit` gives.
    # `fit_score(fit).long` is the score's full name, which depends on the observed variable.
    score = "threshold-weighted CRPS" if fit.model._thresholds else fit_score(fit).long
    crps_label = with_unit(f"Mean {score}", location_unit(fit))
    is_crps = fit.model._head.score == "crps"
    label_axes(panel, y=crps_label if is_crps else "Mean negative log-likelihood")
    panels.add_legend(panel)
    return panels.figure


def embeddings(fit: Fit, name: str | None = None, *, ax: AxesLike | None = None) -> Figure:
    """Plot the first two principal components of a network's embeddings of a categorical column.

    If the column is `station` and the stations have coordinates, each component is also drawn on
    a map.

    Args:
        fit: a fitted Network. If it was fitted with `by`, there must be only one group.
        name: the name of the column. The default is the column with the most levels.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with a scatter plot that has one point per level, and possibly two maps.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Network("obs ~ ens_mean").fit(bpp.simulate.temperature(stations=4, days=50))
        >>> figure = bpp.plots.embeddings(fit)
    """
    fit = require_single_fit(fit, NetworkFit, "a Network")
    # Each categorical column has a table with one row per level and one column per principal
    # component.
    tables = fit.embeddings
    if not tables:
        raise SpecError(
            "The network has no embeddings to plot, because it was trained on one station and "
            "without categorical predictors."
        )
    name = name or max(tables, key=lambda column: len(tables[column]))
    # `find_column` returns the name that matches a given one, ignoring case and spacing, or None.
    column = find_column(tables, name)
    if column is None:
        raise SpecError(
            f"The network has no embedding for the column `{name}`. {suggest_name(name, tables)}"
        )
    # The components are numbered from 1. An embedding of size one has no second component.
    components = tables[column].reindex(columns=[1, 2], fill_value=0.0)
    # The coordinates have the shape (stations, 2). No map is drawn unless some station has both.
    lon_lat = fit.station_coordinates if column == "station" else None
    if lon_lat is not None and np.isnan(lon_lat).any(axis=1).all():
        lon_lat = None

    panels = Panels(1 if lon_lat is None else 3, size=(4.2, 3.6), ax=ax)
    panel, *map_axes = panels.axes
    size = np.clip(6000 / len(components), 3, 30)
    panel.scatter(components[1], components[2], size, color=colour(0), linewidths=0)
    if len(components) <= _MAX_LABELLED_LEVELS:
        for level, point in components.iterrows():
            label = escape_text(level)
            panel.annotate(label, tuple(point), (3, 3), textcoords="offset points", fontsize=8)
    panel.margins(0.12)
    # Both axes have the same scale, so that the distances between levels can be compared.
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_xlabel("Principal component 1", fontsize=9)
    panel.set_ylabel("Principal component 2", fontsize=9)
    set_panel_title(panel, column)
    if lon_lat is not None:
        canvas = MapCanvas(*lon_lat.T)  # This draws values at those longitudes and latitudes.
        for map_ax, (number, values) in zip(map_axes, components.items(), strict=True):
            norm = CenteredNorm(halfrange=values.abs().quantile(0.98) or 1.0)
            title = f"Principal component {number}"
            canvas.draw_values(map_ax, values.to_numpy(), title, title, cmap="RdBu_r", norm=norm)
    return panels.figure


def network_items(fit: NetworkFit, test_rows: pd.DataFrame | None = None) -> Iterator[ReportItem]:
    """Yield the captioned figures that describe a network in a report.

    They show the learning curve, the permutation importance of the inputs, the partial dependence
    of the forecast on the most important ones, and the embeddings. Permutation importance is
    measured on `test_rows`, or by default on the rows that were held out for early stopping.
    """
    yield figure_item(
        "The learning curve, averaged over the networks of the ensemble. Lower is better. If the "
        "loss on held-out days never falls below its starting value, the networks add nothing to "
        "the linear regression.",
        learning_curve(fit),
    )
    # `_importance_predictors` lists the inputs whose importance can be measured, which are those
    # that are not also in the linear regression.
    if fit._importance_predictors:
        values = fit.importance(test_rows)
        row_type = "held-out" if test_rows is None else "test"
        caption = f"The predictors that matter most on the {row_type} rows. {IMPORTANCE_GUIDE}"
        yield figure_item(caption, importance_figure(values, fit_score(fit)))
        # Partial dependence shows quantiles if the observed variable is continuous or a count.
        # Otherwise it shows the probability of each category (class) or range of compass directions
        # (sector).
        guide = (
            "The line or dot is the median, and the band or bar is the 80% interval."
            if fit._has_quantile_dependence
            else "Each colour shows the probability of one class or compass sector."
        )
        # The values are sorted by decreasing importance. Stations are shown by their embeddings.
        for name in values.index.drop("station", errors="ignore")[:_MAX_DEPENDENCE_FIGURES]:
            yield figure_item(
                f"How the forecast changes with {name}, averaged over the other predictors. "
                f"{guide}",
                dependence(fit, name),
            )
    # The encoder turns a table into the network's inputs. Its `levels` is a dictionary with one
    # entry for each categorical column.
    categorical_inputs = list(fit.encoder.levels)
    for name in categorical_inputs[:_MAX_EMBEDDING_FIGURES]:
        caption = f"The embedding of {name}. The network treats nearby levels similarly."
        yield figure_item(caption, embeddings(fit, name))
