"""Figures of a fitted tree and its leaves, as in Figures 1 and 2 of Muschinski et al. (2023).

Each leaf of these trees holds a parametric model of the response, which is the observed column. In
a `MOSTree` (MOS stands for model output statistics), it is a distributional regression on the
regressors of a formula such as `rain ~ ens_mean`, where `ens_mean` is the mean of an ensemble
forecast. In a `DistributionalTree`, it is a distribution without regressors.

The categories of a binary, ordinal or categorical response are its *classes*. A response can also
be a compass *direction* in degrees, which is counted in eight equal *sectors* of the compass.
`fit.model._response` records which type of response it is, and the names of any classes.
`is_quantity` is false for classes and directions, and true for a continuous response or a count.

The argument `fit` is a fitted tree. `require_single_fit` checks its type, and that it is not a
collection of trees, such as one per station. The table `fit.nodes` has one row per node, numbered
from 1 in depth-first order. Its columns are the `parent` (0 for the root), the `depth`, the `rule`,
which is the condition that sends a row from the parent to the node, and the number `n` of training
rows in the node. They are followed by the `variable`, `threshold` and `p_value` of the node's
split, and by the coefficients if it is a leaf. A leaf has no split, so its `p_value` is NaN.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `escape_text` stops matplotlib from reading text as markup. `numbers` returns
a column of a table as an array of floats. A `Source` is a table, or the path of a data file.
"""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.formula.design import factor_variables
from bayespp.io.read import Source
from bayespp.methods.forests.tree import TreeFit
from bayespp.plots.classes import category_frequencies
from bayespp.plots.common import (
    colour,
    escape_text,
    label_levels,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import column_label, column_unit, format_quantity
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.columns import numbers
from bayespp.verify.events import category_names
from bayespp.verify.response_types import is_quantity

_TREE_MODELS = "a MOSTree or a DistributionalTree"
_LEAF_BOX = {"boxstyle": "square,pad=0.4", "facecolor": "#e8f1f8", "edgecolor": "0.3"}
_SPLIT_BOX = {
    "boxstyle": "round,pad=0.45,rounding_size=1.1",
    "facecolor": "white",
    "edgecolor": "0.3",
}
_RULE_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 1}
_CURVE_POINTS = 100  # Each fitted curve is evaluated at this many points.


def tree(fit: Fit, *, ax: AxesLike | None = None) -> Figure:
    """Draw a tree, with the p-value of each split and the size and coefficients of each leaf.

    Args:
        fit: a MOSTree or a DistributionalTree that was fitted as one tree, without `by`.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure. The coefficients of the distribution's location parameter are labelled β, and all
        others are labelled γ.

    Example:
        >>> import bayespp as bpp
        >>> figure = bpp.plots.tree(bpp.MOSTree("rain ~ ens_mean").fit(bpp.simulate.rain()))
    """
    fit = require_single_fit(fit, TreeFit, _TREE_MODELS)
    nodes = fit.nodes
    is_leaf = nodes.p_value.isna()
    leaf_count = is_leaf.sum()
    max_depth = nodes.depth.max()
    # The leaves are evenly spaced along the bottom, and each split is centred above its children.
    x = pd.Series(np.cumsum(is_leaf) - 1.0)
    for number in nodes.index[~is_leaf][::-1]:  # In reverse order, children precede their parent.
        x[number] = x[nodes.parent == number].mean()
    y = -nodes.depth.where(~is_leaf, max_depth).astype(float)

    # The names list the coefficients of each distribution parameter in turn, starting with the
    # location. `fit.root` is the regression on all rows, and its `sizes` count them.
    names = fit._coefficient_names
    location_count = fit.root.sizes[0]
    symbols = [
        f"β{j}" if j < location_count else f"γ{j - location_count}" for j in range(len(names))
    ]

    size = max(1.45 * leaf_count, 6) - 0.4, 1.15 * max_depth + 1.0 + 0.17 * len(names)
    panels = Panels(1, size=size, ax=ax)
    (panel,) = panels.axes
    for number, node in nodes.iterrows():
        if node.parent:
            branch_x = [x[node.parent], x[number], x[number]]
            branch_y = [y[node.parent], -node.depth, y[number]]
            unit = column_unit(fit, nodes.variable[node.parent])
            _draw_branch(panel, branch_x, branch_y, node.rule, nodes.threshold[node.parent], unit)
        if is_leaf[number]:
            coefficients = zip(symbols, node.iloc[-len(names) :], strict=True)
            lines = [f"{symbol} = {value:.3g}" for symbol, value in coefficients]
            text = "\n".join([f"[{number}]  n = {node.n}", *lines])
            panel.text(x[number], y[number], text, ha="center", va="top", size=8.5, bbox=_LEAF_BOX)
        else:
            p_value = "p < 0.001" if node.p_value < 0.001 else f"p = {node.p_value:.3f}"
            text = f"[{number}] {escape_text(node.variable)}\n{p_value}"
            panel.text(
                x[number], y[number], text, ha="center", va="center", size=8.5, bbox=_SPLIT_BOX
            )
    panel.set(xlim=(-0.55, leaf_count - 0.45), ylim=(-max_depth - 0.3 - 0.15 * len(names), 0.35))
    # Unlike `set_axis_off`, this keeps the label of the x-axis, which may explain the symbols.
    panel.set_frame_on(False)
    panel.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False)
    panel.grid(False)
    legend = "    ".join(
        f"{symbol}:\N{NO-BREAK SPACE}{name}" for symbol, name in zip(symbols, names, strict=True)
    )
    panels.set_shared_labels(legend, fontsize=9)
    return panels.figure


def _draw_branch(
    ax: Axes, x: list[float], y: list[float], rule: str, threshold: float, unit: str | None
) -> None:
    """Draw the line from a parent to its child, and write the child's `rule` on its first segment.

    `x` and `y` hold three points: the parent, a bend at the child's depth, and the child. The rule
    starts with "in" for a categorical split, and with a comparison operator for a numeric one.
    """
    ax.plot(x, y, color="0.5", linewidth=1)
    if rule.startswith("in"):
        label = escape_text(textwrap.fill(rule, 16))
    else:
        operator = rule.split()[0].replace("<=", "≤")
        label = escape_text(f"{operator} {format_quantity(threshold, unit)}")
    midpoint = (x[0] + x[1]) / 2, (y[0] + y[1]) / 2
    ax.text(*midpoint, label, ha="center", va="center", size=8, bbox=_RULE_BOX)


def leaves(fit: Fit, data: Source, *, ax: AxesLike | None = None) -> Figure:
    """Plot the observations that fall in each leaf of a tree, with the leaf's fitted model.

    Each panel shows the fitted median and the 50% and 90% intervals against the first numeric
    regressor. If there is no such regressor, it shows the fitted and the empirical distribution
    function instead. For classes and directions, it shows the mean fitted probability and the
    observed frequency of each class or sector of the compass.

    Args:
        fit: a MOSTree or a DistributionalTree that was fitted as one tree, without `by`.
        data: the rows to draw, including their observations.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel for each leaf that contains rows of `data`.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> figure = bpp.plots.leaves(bpp.MOSTree("rain ~ ens_mean", max_depth=1).fit(data), data)
    """
    fit = require_single_fit(fit, TreeFit, _TREE_MODELS)
    nodes = fit.nodes
    # The data is read as it would be for a prediction. That converts it to the units of training,
    # gives columns such as `station` and `valid_time` those names, and adds statistics of the
    # weather ensemble such as its mean, `ens_mean`.
    table = fit._add_statistics(fit._prepare(data))
    formula = fit.model._formula  # This is the parsed regression formula.
    leaf_of_row = fit.leaf(data)  # These are the numbers of the nodes in which the rows end.
    if not is_quantity(fit.model._response):
        return _leaf_frequencies(
            fit, data, numbers(table, formula.response.column), leaf_of_row, ax
        )
    # `factor_variables` returns the formula's categorical variables, as columns of the table.
    categorical = {column.name for column in factor_variables(formula, table).values()}
    numeric = [name for name in formula.regressors if name not in categorical]
    regressor = numeric[0] if numeric else None
    response = formula.response.column
    y = numbers(table, response)
    grid = _regressor_grid(table, formula.regressors, numeric)
    # This holds the design matrix of the leaves' regression at the points of the fitted curves.
    grid_design = fit.model._regression_data(fit.root.design, grid)

    leaf_numbers = np.unique(leaf_of_row)
    panels = Panels(len(leaf_numbers), sharex=True, sharey=True, ax=ax)
    axes = panels.axes
    for panel, number in zip(axes, leaf_numbers, strict=True):
        rows = np.flatnonzero(leaf_of_row == number)
        # All rows of a leaf have the same coefficients, so they are looked up from the first row's
        # values of the variables on which the tree splits, which `fit.predictors` encodes.
        # `_formula_coefficients` gives them in the units of the data, without standardization.
        split_values = fit.predictors.matrix(table.iloc[rows[:1]])
        coefficients = fit._formula_coefficients(split_values)[0]
        # This method `predictors` computes the linear predictor Xβ of each distribution parameter,
        # which gives a fitted distribution for each row of `grid`.
        linear_predictors = grid_design.predictors(coefficients)
        fitted = fit.model._parametric_distribution(linear_predictors)
        if regressor:
            quantiles = fitted.quantile(np.array([[0.05, 0.25, 0.5, 0.75, 0.95]]))
            lower_90, lower_50, median, upper_50, upper_90 = quantiles.T
            for band in (lower_90, upper_90), (lower_50, upper_50):
                panel.fill_between(grid[regressor], *band, color=colour(0), alpha=0.17, linewidth=0)
            panel.plot(grid[regressor], median, color=colour(0))
            x = numbers(table, regressor)
            panel.scatter(x[rows], y[rows], s=7, color="0.15", alpha=0.6, linewidths=0)
            # The limits follow the observations, because the 90% interval can be far wider.
            y_sd = np.nanstd(y)
            panel.set_ylim(np.nanmin(y) - 0.05 * y_sd - 1e-9, np.nanmax(y) + 0.3 * y_sd + 1e-9)
        else:
            y_grid = np.linspace(np.nanmin(y), np.nanmax(y), _CURVE_POINTS)
            panel.plot(y_grid, fitted.cdf(y_grid[:, None]), color=colour(0))
            panel.ecdf(y[rows][~np.isnan(y[rows])], color="0.15", linewidth=1)
        set_panel_title(panel, f"Node {number}, n = {nodes.n[number]}")
    y_label = column_label(fit, response)
    if not regressor:
        y_label = "Cumulative probability\n(blue: fitted, black: observed)"
    panels.set_shared_labels(column_label(fit, regressor or response), y_label)
    return panels.figure


def _leaf_frequencies(
    fit: TreeFit, data: Source, y: np.ndarray, leaf_of_row: np.ndarray, ax: AxesLike | None
) -> Figure:
    """Draw the figure of `leaves` for classes or directions, whose observations are `y`."""
    coding = fit.model._response
    probabilities = fit.predict(data).probabilities().to_numpy()
    is_complete = ~np.isnan(y + probabilities.sum(axis=1))
    leaf_numbers = np.unique(leaf_of_row[is_complete])
    panels = Panels(len(leaf_numbers), sharey=True, ax=ax)
    names = category_names(coding)  # The categories are the classes or the sectors.
    x = np.arange(len(names))
    for panel, number in zip(panels.axes, leaf_numbers, strict=True):
        rows = is_complete & (leaf_of_row == number)
        panel.bar(x, probabilities[rows].mean(axis=0), color=colour(0), alpha=0.5)
        panel.hlines(category_frequencies(coding, y[rows]), x - 0.4, x + 0.4, color="black")
        label_levels(panel, names)  # This writes the names at the ticks of the x-axis.
        set_panel_title(panel, f"Node {number}, n = {fit.nodes.n[number]}")
    y_label = "Probability\n(blue: fitted, black: observed)"
    panels.set_shared_labels(fit.model.response_column, y_label)
    return panels.figure


def _regressor_grid(
    table: pd.DataFrame, regressors: Sequence[str], numeric: Sequence[str]
) -> pd.DataFrame:
    """Return the regressors' values along the fitted curves, with one row per point of a curve.

    The first of the `numeric` regressors runs evenly through its range, and the others are fixed
    at their medians. Every other column is copied from the first row of `table` in which no
    regressor is missing.
    """
    grid = table.dropna(subset=regressors).iloc[[0] * _CURVE_POINTS].reset_index(drop=True)
    for name in numeric:
        values = numbers(table, name)
        if name == numeric[0]:
            grid[name] = np.linspace(np.nanmin(values), np.nanmax(values), _CURVE_POINTS)
        else:
            grid[name] = np.nanmedian(values)
    return grid
