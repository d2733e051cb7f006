"""Helpers that all the figures share: colours, panels, text, legends and an argument check.

Figures are created directly rather than through pyplot, so that they need no display and leave
matplotlib's global state unchanged. A panel is one Axes in a grid of subplots. A plot that can
also draw in the user's Axes gets its panels from the class `Panels`, which builds on this module.
"""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, GridSpecBase

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.plots.notebook import NotebookFigure

FitType = TypeVar("FitType", bound=Fit)

# These colours follow Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
# This is the style of a line with which the data are compared, such as zero or the diagonal.
REFERENCE_LINE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}
_CHARACTERS_PER_INCH = 13  # This is typical of 10-point text.


def colour(index: int) -> str:
    """Return a colour from the palette, starting again from the first when they run out."""
    return COLOURS[index % len(COLOURS)]


def escape_text(text: object) -> str:
    """Escape text from the user, such as a column name, so that matplotlib shows it unchanged.

    matplotlib reads text between dollar signs as mathematics, and leaves a label that starts with
    an underscore out of the legend. A hair space in front of the underscore prevents the latter.
    """
    escaped = str(text).replace("$", r"\$")
    return "\N{HAIR SPACE}" + escaped if escaped.startswith("_") else escaped


def wrap_text(text: object, inches: float) -> str:
    """Break text into lines that fit a width in inches, and escape it for matplotlib."""
    characters = int(_CHARACTERS_PER_INCH * max(inches, 1))
    lines = (textwrap.fill(line, characters) for line in str(text).splitlines())
    return escape_text("\n".join(lines))


def create_panels(
    count: int,
    columns: int = 4,
    size: tuple[float, float] = (3.0, 2.6),
    height_ratios: Sequence[float] | None = None,
    **sharing: bool | str,
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of panels.

    Args:
        count: the number of panels.
        columns: the maximum number of columns. Fewer are used if that fills the rows more evenly.
        size: the width and height of each panel, in inches.
        height_ratios: the relative height of each row. By default they are equal.
        **sharing: the arguments `sharex` and `sharey` of `Figure.subplots`.

    Returns:
        The figure, and a flat list of its `count` Axes in row-major order.
    """
    rows, columns = grid_shape(count, columns)
    width, height = size
    # The extra 0.4 inches leave room for the labels at the edges. A `NotebookFigure` is a Figure
    # that Jupyter can display without pyplot.
    figure = NotebookFigure(
        figsize=(width * columns + 0.4, height * rows + 0.4), layout="constrained"
    )
    grid = figure.add_gridspec(rows, columns, height_ratios=height_ratios)
    return figure, fill_grid(grid, count, **sharing)


def grid_shape(count: int, max_columns: int) -> tuple[int, int]:
    """Return the numbers of rows and columns for `count` panels, with the rows filled evenly."""
    rows = math.ceil(count / max_columns)
    return rows, math.ceil(count / rows)


def fill_grid(grid: GridSpecBase, count: int, **sharing: bool | str) -> list[Axes]:
    """Create a panel in each of the first `count` cells of a grid, row by row."""
    axes = list(grid.subplots(squeeze=False, **sharing).ravel())
    for unused in range(count, len(axes)):
        axes[unused].remove()
        # The panel above is now the last in its column, so it needs the tick labels.
        axes[unused - grid.ncols].tick_params(labelbottom=True)
    for ax in axes[:count]:
        style_panel(ax)
    return axes[:count]


def style_panel(ax: Axes) -> None:
    """Hide the top and right borders of a panel, and give it small tick labels."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def panel_inches(ax: Axes) -> tuple[float, float]:
    """Estimate the width and height of a panel together with its labels, in inches."""
    grid = ax.get_gridspec()
    if isinstance(ax.figure, NotebookFigure) and isinstance(grid, GridSpec):
        # This figure came from `create_panels`. Its panels will fill it once it is laid out.
        width, height = ax.figure.get_size_inches() / (grid.ncols, grid.nrows)
    else:
        box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        width, height = box.size / ax.figure.dpi + 0.5  # The labels take about half an inch.
    return width, height


def set_panel_title(ax: Axes, text: object) -> None:
    """Give a panel a left-aligned title, wrapped to the width of the panel."""
    width, _ = panel_inches(ax)
    ax.set_title(wrap_text(text, width - 0.4), fontsize=10, loc="left")


def label_axes(ax: Axes, x: object = None, y: object = None) -> None:
    """Label the axes of a panel with text that is escaped and wrapped to the panel's size."""
    width, height = panel_inches(ax)
    if x is not None:
        ax.set_xlabel(wrap_text(x, max(width - 0.4, 1.5)), fontsize=9)
    if y is not None:
        ax.set_ylabel(wrap_text(y, max(height - 0.5, 1.4)), fontsize=9)


def label_levels(ax: Axes, levels: Iterable[object]) -> None:
    """Label the x-axis with the names of n categories (`levels`), at the positions 0 to n - 1."""
    labels = [escape_text(level) for level in levels]
    # About 45 characters fit side by side under a small panel. Longer names are set vertically.
    has_room = len(labels) * (max(map(len, labels), default=0) + 2) <= 45
    ax.set_xticks(range(len(labels)), labels, rotation=0 if has_room else 90, fontsize=8)


def add_legend(figure: Figure, *axes: Axes) -> None:
    """Add one legend below the figure, with an entry for each distinct label in the given Axes."""
    labels = {label for ax in axes for label in ax.get_legend_handles_labels()[1]}
    # An entry needs about 0.7 inches for its symbol and padding, and 0.075 inches per character.
    entry_inches = 0.7 + 0.075 * max(map(len, labels), default=1)
    columns = min(len(labels), max(1, int(figure.get_figwidth() / entry_inches)))
    draw_legend(figure, axes, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def draw_legend(parent: Figure | Axes, axes: Iterable[Axes], **options: Any) -> None:
    """Give `parent` a legend of the distinct labels in `axes`, with Matplotlib's `options`."""
    handles = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not handles:
        return
    legend = parent.legend(handles.values(), handles.keys(), **options)
    for line in legend.get_lines():  # The colour of a thin or faint line is hard to recognize.
        line.set(linewidth=max(line.get_linewidth(), 1.2), alpha=1)


def require_single_fit(fit: Fit, fit_class: Callable[..., FitType], models: str) -> FitType:
    """Return the one trained model that a figure should show, after checking its class.

    A *fit* is a trained statistical model. If the model has the option `by`, it is trained
    separately on each *group* of rows that share their values in the columns named there. Such a
    fit is accepted if it has exactly one group, and the fit of that group is returned. Several
    groups, or a fit of another class, raise a `SpecError`, the error for an invalid argument.

    The error message also mentions the models that wrap others. The fit of `Adaptive` or
    `Anomalies` has the wrapped model's fit as `base`, and the fit of a `Combination` has the fits
    of the combined models as `fits`.

    Args:
        fit: the argument that the user passed.
        fit_class: the required class. It is annotated as a callable, because mypy does not accept
            an abstract class for `type[...]`.
        models: a description of the accepted models for the error message, such as "a forest".
    """
    # For a model without groups, `_group_fits` returns a list that holds only the fit itself.
    group_fits = fit._group_fits() if isinstance(fit, Fit) else []
    if len(group_fits) == 1 and isinstance(group_fits[0], cast(type, fit_class)):
        return cast(FitType, group_fits[0])
    raise SpecError(
        f"The argument `fit` must be a single fit of {models}, but it is of type "
        f"{type(fit).__name__}. If the model has `by`, select one group with `fit.group(...)`. If "
        "it wraps other models, pass the inner fit, which is `fit.base` or one of `fit.fits`."
    )
