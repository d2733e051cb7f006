"""What a network learned: its learning curve, its embeddings, and its dependence on a predictor."""

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.plots.canvas import Canvas
from bayespp.plots.fits import only_fit
from bayespp.plots.style import GUIDE, colour, legend, literal, panels, title
from bayespp.table.columns import find_column

_MOST_LABELS = 40
_WANTED = "one Network"


def learning_curve(fit: Fit) -> Figure:
    """A network's loss as it trained, and the step that was kept.

    Args:
        fit: the fit of one Network.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Network("obs ~ ens_mean").fit(bpp.simulate.temperature(days=200))
        >>> figure = bpp.plots.learning_curve(fit)
    """
    own = only_fit(fit, NetworkFit, _WANTED)
    curve = own.learning_curve
    figure, (ax,) = panels(1, size=(6.0, 2.8))
    ax.plot(curve["training"], color=colour(0), label="Training batches")
    ax.plot(curve["held_out"], color=colour(1), label="Held-out days")
    ax.axvline(own.curve.kept_step, **GUIDE, label="Kept")
    ax.set_xlabel("Step; at 0 is the linear fit")
    ax.set_ylabel("CRPS" if own.model._head.score == "crps" else "Negative log-likelihood")
    legend(figure, ax)
    return figure


def embeddings(fit: Fit, name: str | None = None) -> Figure:
    """The levels of an embedded column, by their first two principal components.

    If the stations have coordinates, each component is drawn on a map too.

    Args:
        fit: the fit of one Network.
        name: the column; by default the one with the most levels.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Network("obs ~ ens_mean").fit(bpp.simulate.temperature(stations=4, days=50))
        >>> figure = bpp.plots.embeddings(fit)
    """
    own = only_fit(fit, NetworkFit, _WANTED)
    tables = own.embeddings
    if not tables:
        raise SpecError("This network has no embeddings: it had one station, and no categories.")
    name = name or max(tables, key=lambda name: len(tables[name]))
    if (found := find_column(tables, name)) is None:
        raise SpecError(f"`{name}` has no embedding. {suggest_name(name, tables)}")
    scores = tables[found].reindex(columns=[1, 2], fill_value=0.0)
    places = own.places if found == "station" else None
    if places is not None and np.isnan(places).any(axis=1).all():
        places = None
    figure, (ax, *maps) = panels(1 if places is None else 3, size=(4.2, 3.6))
    size = np.clip(6000 / len(scores), 3, 30)
    ax.scatter(scores[1], scores[2], size, color=colour(0), linewidths=0)
    for level, point in scores.iterrows() if len(scores) <= _MOST_LABELS else ():
        ax.annotate(literal(level), tuple(point), (3, 3), textcoords="offset points", fontsize=8)
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="datalim")  # or distances would mislead
    ax.set_xlabel("Component 1", fontsize=9)
    ax.set_ylabel("Component 2", fontsize=9)
    title(ax, found)
    if places is not None:
        canvas = Canvas(*places.T)
        for map_ax, (component, values) in zip(maps, scores.items(), strict=True):
            norm = CenteredNorm(halfrange=values.abs().quantile(0.98) or 1.0)
            canvas.draw(
                map_ax, values.to_numpy(), f"Component {component}", cmap="RdBu_r", norm=norm
            )
    return figure


def quantile_dependence(table: pd.DataFrame) -> Figure:
    """From a fit's `dependence`."""
    figure, (ax,) = panels(1, size=(6.0, 2.8))
    if pd.api.types.is_numeric_dtype(table.index):
        x = table.index.to_numpy()
        ax.fill_between(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=0.2, linewidth=0)
        ax.plot(x, table["q0.5"], ".-", color=colour(0))
    else:
        is_few = len(table) <= _MOST_LABELS
        table = table if is_few else table.sort_values("q0.5")
        x = np.arange(len(table))
        ax.vlines(x, table["q0.1"], table["q0.9"], color=colour(0), alpha=0.5 if is_few else 0.1)
        ax.plot(x, table["q0.5"], ".", color=colour(0), markersize=7 if is_few else 2)
        if is_few:
            ax.set_xticks(x, map(literal, table.index), rotation=90, fontsize=8)
    ax.set_xlabel(literal(table.index.name))
    ax.set_ylabel("Median and 80 % interval")
    return figure
