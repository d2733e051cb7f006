"""A tree and its leaves, as in Figures 1 and 2 of Muschinski et al. (2023)."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.formula.design import factors_in
from bayespp.io.read import Source
from bayespp.methods.forests.tree import TreeFit
from bayespp.plots.fits import only_fit
from bayespp.plots.style import colour, literal, panels, title, wrapped
from bayespp.table.columns import numbers

_WANTED = "one MOSTree or DistributionalTree"
_LEAF = {"boxstyle": "square,pad=0.4", "facecolor": "#e8f1f8", "edgecolor": "0.3"}
_SPLIT = {"boxstyle": "round,pad=0.45,rounding_size=1.1", "facecolor": "white", "edgecolor": "0.3"}
_RULE = {"facecolor": "white", "edgecolor": "none", "pad": 1}


def tree(fit: Fit) -> Figure:
    """Splits with their p-values, and leaves with their sizes and coefficients.

    Args:
        fit: the fit of one MOSTree or DistributionalTree.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> figure = bpp.plots.tree(bpp.MOSTree("rain ~ ens_mean").fit(bpp.simulate.rain()))
    """
    fit = only_fit(fit, TreeFit, _WANTED)
    nodes = fit.nodes
    is_leaf = nodes.p_value.isna()
    layout = fit.root.design.layout
    names = layout.names
    x = pd.Series(np.cumsum(is_leaf) - 1.0)
    for number in nodes.index[~is_leaf][::-1]:
        x[number] = x[nodes.parent == number].mean()
    depth = nodes.depth.max()
    y = -nodes.depth.where(~is_leaf, depth).astype(float)
    location = layout.sizes[0]
    symbols = [f"β{j}" if j < location else f"γ{j - location}" for j in range(len(names))]
    figure = Figure(
        figsize=(max(1.45 * is_leaf.sum(), 6), 1.15 * depth + 1.4 + 0.17 * len(names)),
        layout="constrained",
    )
    ax = figure.subplots()
    for number, node in nodes.iterrows():
        if node.parent:
            xs = [x[node.parent], x[number], x[number]]
            ys = [y[node.parent], -node.depth, y[number]]
            _branch(ax, xs, ys, node.rule, nodes.threshold[node.parent])
        if is_leaf[number]:
            values = map("{} = {:.3g}".format, symbols, node.iloc[-len(names) :])
            text = "\n".join([f"[{number}]  n = {node.n}", *values])
            ax.text(x[number], y[number], text, ha="center", va="top", size=8.5, bbox=_LEAF)
        else:
            p = "p < 0.001" if node.p_value < 0.001 else f"p = {node.p_value:.3f}"
            text = f"[{number}] {literal(node.variable)}\n{p}"
            ax.text(x[number], y[number], text, ha="center", va="center", size=8.5, bbox=_SPLIT)
    ax.set(xlim=(-0.55, is_leaf.sum() - 0.45), ylim=(-depth - 0.3 - 0.15 * len(names), 0.35))
    ax.set_axis_off()
    key = "    ".join(map("{}:\N{NO-BREAK SPACE}{}".format, symbols, names))
    figure.supxlabel(wrapped(key, figure.get_figwidth()), fontsize=9)
    return figure


def _branch(ax: Axes, xs: list[float], ys: list[float], rule: str, threshold: float) -> None:
    """From the parent, through a bend, to the child. The rule is written before the bend."""
    ax.plot(xs, ys, color="0.5", linewidth=1)
    if rule.startswith("in"):
        label = literal(textwrap.fill(rule, 16))
    else:
        label = f"{rule.split()[0].replace('<=', '≤')} {threshold:.4g}"
    middle = (xs[0] + xs[1]) / 2, (ys[0] + ys[1]) / 2
    ax.text(*middle, label, ha="center", va="center", size=8, bbox=_RULE)


def leaves(fit: Fit, data: Source) -> Figure:
    """Each leaf's rows, with its median and 50 and 90 % intervals along the first regressor.

    Without a regressor, each leaf's observed and fitted CDF.

    Args:
        fit: the fit of one MOSTree or DistributionalTree.
        data: the rows to draw, with their observations.

    Returns:
        A Figure with one panel a leaf.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> figure = bpp.plots.leaves(bpp.MOSTree("rain ~ ens_mean", max_depth=1).fit(data), data)
    """
    fit = only_fit(fit, TreeFit, _WANTED)
    nodes = fit.nodes
    table = fit._as_seen(fit._prepared(data))
    formula = fit.model._formula
    reached = fit.leaf(data)
    factors = {values.name for values in factors_in(formula, table).values()}
    regressor = next((name for name in formula.regressors if name not in factors), None)
    y = numbers(table, formula.response.column)
    shown = np.unique(reached)
    figure, axes = panels(len(shown), sharex=True, sharey=True)
    typical = table.dropna(subset=formula.regressors).iloc[[0] * 100].reset_index(drop=True)
    for name in set(formula.regressors) - factors:
        values = numbers(table, name)
        typical[name] = (
            np.linspace(np.nanmin(values), np.nanmax(values), 100)
            if name == regressor
            else np.nanmedian(values)
        )
    typical_rows = fit.model._rows(fit.root.design, typical)
    for ax, number in zip(axes, shown, strict=True):
        rows = np.flatnonzero(reached == number)
        theta = fit._theta(fit.predictors.matrix(table.iloc[rows[:1]]))[0]
        fitted = fit.model._parametric(typical_rows.predictors(theta))
        if regressor:
            levels = np.array([[0.05, 0.25, 0.5, 0.75, 0.95]])
            lowest, low, median, high, highest = fitted.quantile(levels).T
            for band in (lowest, highest), (low, high):
                ax.fill_between(typical[regressor], *band, color=colour(0), alpha=0.17, linewidth=0)
            ax.plot(typical[regressor], median, color=colour(0))
            ax.scatter(
                numbers(table, regressor)[rows], y[rows], s=7, color="0.15", alpha=0.6, linewidths=0
            )
            ax.set_ylim(
                np.nanmin(y) - 0.05 * np.nanstd(y) - 1e-9, np.nanmax(y) + 0.3 * np.nanstd(y) + 1e-9
            )
        else:
            grid = np.linspace(np.nanmin(y), np.nanmax(y), 100)
            ax.plot(grid, fitted.cdf(grid[:, None]), color=colour(0))
            ax.ecdf(y[rows][~np.isnan(y[rows])], color="0.15", linewidth=1)
        title(ax, f"Node {number}, n = {nodes.n[number]}")
    figure.supxlabel(literal(regressor or formula.response.column), fontsize=10)
    figure.supylabel(
        literal(formula.response.column) if regressor else "CDF: fitted (blue), observed",
        fontsize=10,
    )
    return figure
