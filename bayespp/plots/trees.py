"""A tree and its leaves, as in Figures 1 and 2 of Muschinski et al. (2023)."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.formula.design import factors_in
from bayespp.io.read import Source
from bayespp.methods.forests.tree import TreeFit
from bayespp.plots.fits import only_fit
from bayespp.plots.style import colour, literal, panels, title, wrapped
from bayespp.table.columns import numbers

_WANTED = "one MOSTree or DistributionalTree"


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
    nodes = only_fit(fit, TreeFit, _WANTED).nodes
    is_leaf = nodes.p_value.isna()
    names = list(nodes.columns[nodes.columns.get_loc("p_value") + 1 :])
    x = pd.Series(np.cumsum(is_leaf) - 1.0)
    for number in nodes.index[~is_leaf][::-1]:
        x[number] = x[nodes.parent == number].mean()
    depth = nodes.depth.max()
    y = -nodes.depth.where(~is_leaf, depth).astype(float)
    location = sum(not name.startswith("log_scale:") for name in names)
    symbols = [f"β{j}" if j < location else f"γ{j - location}" for j in range(len(names))]
    figure = Figure(
        figsize=(max(1.45 * is_leaf.sum(), 6), 1.15 * depth + 1.4 + 0.17 * len(names)),
        layout="constrained",
    )
    ax = figure.subplots()
    for number, node in nodes.iterrows():
        if node.parent:
            bend = x[number], -node.depth
            ax.plot(
                [x[node.parent], x[number], x[number]],
                [y[node.parent], bend[1], y[number]],
                color="0.5",
                linewidth=1,
            )
            middle = (x[node.parent] + bend[0]) / 2, (y[node.parent] + bend[1]) / 2
            rule = f"{node.rule.split()[0].replace('<=', '≤')} {nodes.threshold[node.parent]:.4g}"
            label = literal(textwrap.fill(node.rule, 16)) if node.rule.startswith("in") else rule
            ax.text(
                *middle,
                label,
                ha="center",
                va="center",
                fontsize=8,
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
            )
        if is_leaf[number]:
            values = (
                f"{symbol} = {node.iloc[at - len(names)]:.3g}" for at, symbol in enumerate(symbols)
            )
            text, shape, fill = (
                "\n".join([f"[{number}]  n = {node.n}", *values]),
                "square,pad=0.4",
                "#e8f1f8",
            )
        else:
            p = "p < 0.001" if node.p_value < 0.001 else f"p = {node.p_value:.3f}"
            text, shape, fill = (
                f"[{number}] {literal(node.variable)}\n{p}",
                "round,pad=0.45,rounding_size=1.1",
                "white",
            )
        box = {"boxstyle": shape, "facecolor": fill, "edgecolor": "0.3"}
        ax.text(
            x[number],
            y[number],
            text,
            ha="center",
            va="top" if is_leaf[number] else "center",
            fontsize=8.5,
            bbox=box,
        )
    ax.set(xlim=(-0.55, is_leaf.sum() - 0.45), ylim=(-depth - 0.3 - 0.15 * len(names), 0.35))
    ax.set_axis_off()
    key = "    ".join(map("{}:\N{NO-BREAK SPACE}{}".format, symbols, names))
    figure.supxlabel(wrapped(key, figure.get_figwidth()), fontsize=9)
    return figure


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
    for ax, number in zip(axes, shown, strict=True):
        rows = np.flatnonzero(reached == number)
        theta = fit._theta(fit.predictors.matrix(table.iloc[rows[:1]]))[0]
        typical = table.dropna(subset=formula.regressors).iloc[[0] * 100].reset_index(drop=True)
        for name in set(formula.regressors) - factors:
            values = numbers(table, name)
            typical[name] = (
                np.linspace(np.nanmin(values), np.nanmax(values), 100)
                if name == regressor
                else np.nanmedian(values)
            )
        fitted = fit.model._parametric(fit.model._rows(fit.root.design, typical).predictors(theta))
        if regressor:
            bands = fitted.quantile(np.array([[0.05, 0.25, 0.5, 0.75, 0.95]])).T
            for low, high in (0, 4), (1, 3):
                ax.fill_between(
                    typical[regressor],
                    bands[low],
                    bands[high],
                    color=colour(0),
                    alpha=0.17,
                    linewidth=0,
                )
            ax.plot(typical[regressor], bands[2], color=colour(0))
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
