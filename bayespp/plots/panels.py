"""Provide the panels of a plot, either in a new figure or in the Axes that the user passed as `ax`.

A panel is one Matplotlib Axes. A plot that has its own figure puts its legend, its title and the
labels that its panels share in the margins of that figure. In a user's figure, it leaves the
margins alone and attaches these to the panels instead. A `SpecError` reports an invalid argument.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import flatten
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase

from bayespp.errors import SpecError, format_count
from bayespp.plots.common import (
    add_legend,
    create_panels,
    draw_legend,
    escape_text,
    fill_grid,
    grid_shape,
    label_axes,
    panel_inches,
    style_panel,
    wrap_text,
)
from bayespp.plots.notebook import show_once

AxesLike: TypeAlias = Axes | Iterable[Axes] | np.ndarray

# The horizontal and vertical spacing, in inches, that the labels and titles between panels need.
_SPACING_INCHES = np.array([0.85, 0.85])


class Panels:
    """The panels of one plot.

    Args:
        count: the number of panels.
        columns: the maximum number of columns in the grid of panels.
        size: the width and height of each panel in inches, if a figure is created.
        ax: the user's argument. None creates a figure. Otherwise it is one Axes for each panel, or
            a single Axes, which is replaced by a grid if there are several panels.
        sharex: whether the panels have the same x-axis.
        sharey: whether they have the same y-axis, or "row" if those in each row do. A user's Axes
            that already shares an axis with others is left as it is, so limits and ticks must be
            set on every panel.
        height_ratios: the relative height of each row.
        gaps: the positions in the grid, counted row by row from 0, that are left empty.

    Attributes:
        figure: the Figure that holds the panels.
        axes: the panels, row by row.
        left: the panels that need a label for a y-axis that is the same along a row.
        bottom: the panels that need a label for an x-axis that is the same down a column.
    """

    def __init__(
        self,
        count: int,
        columns: int = 4,
        size: tuple[float, float] = (3.0, 2.6),
        *,
        ax: AxesLike | None,
        sharex: bool = False,
        sharey: bool | Literal["row"] = False,
        height_ratios: Sequence[float] | None = None,
        gaps: Collection[int] = (),
    ) -> None:
        """Create the panels, or check and style the Axes that the user passed."""
        self._owns_figure = ax is None
        cell_count = count + len(gaps)
        rows, columns = grid_shape(cell_count, columns)
        self.figure: Figure
        if ax is None:
            self.figure, cells = create_panels(
                cell_count, columns, size, height_ratios, sharex=sharex, sharey=sharey
            )
        else:
            given = _check_axes(ax, count)
            self.figure = _root_figure(given[0])
            show_once(self.figure)  # This stops a notebook from displaying the figure twice.
            if len(given) == count:
                _adopt_axes(given, columns, sharex, sharey)
                # The user's panels can be anywhere, so each needs its own labels.
                self.axes = self.left = self.bottom = given
                return
            grid = _replace_by_grid(given[0], count, (rows, columns), height_ratios)
            cells = fill_grid(grid, cell_count, sharex=sharex, sharey=sharey)
        for position in gaps:
            cells[position].remove()
        used = {position: cell for position, cell in enumerate(cells) if position not in gaps}
        self.axes = list(used.values())
        self.left = [cell for position, cell in used.items() if position % columns == 0]
        self.bottom = [cell for position, cell in used.items() if position + columns not in used]

    def add_legend(self, *axes: Axes) -> None:
        """Add one legend for the given panels. In a user's figure, it goes inside the first."""
        if self._owns_figure:
            add_legend(self.figure, *axes)
        else:
            draw_legend(axes[0], axes, loc="best", fontsize=8, framealpha=0.7, edgecolor="none")

    def set_shared_labels(self, x: str, y: str | None = None, fontsize: float = 10) -> None:
        """Add axis labels that apply to all the panels."""
        if self._owns_figure:
            self.figure.supxlabel(wrap_text(x, self.figure.get_figwidth()), fontsize=fontsize)
            if y is not None:
                self.figure.supylabel(escape_text(y), fontsize=fontsize)
            return
        for ax in self.bottom:
            label_axes(ax, x=x)
        for ax in self.left:
            label_axes(ax, y=y)

    def set_title(self, text: str) -> None:
        """Add a title for the whole plot. In a user's figure, it precedes the first panel's."""
        if self._owns_figure:
            self.figure.suptitle(escape_text(text), fontsize=11)
            return
        first = self.axes[0]
        title = wrap_text(text, max(panel_inches(first)[0] - 0.4, 1.5))
        first.set_title(f"{title}\n{first.get_title('left')}", fontsize=10, loc="left")


def _root_figure(ax: Axes) -> Figure:
    """Return the Figure that holds an Axes, even if the Axes is in a SubFigure."""
    return ax.figure.figure  # type: ignore[return-value]


def _check_axes(ax: AxesLike, count: int) -> list[Axes]:
    """Return the argument `ax` as a flat list of either one Axes or `count` of them."""
    requirement = "The plot has 1 panel, so `ax` must be one Matplotlib Axes"
    if count > 1:
        requirement = (
            f"The plot has {count} panels, so `ax` must be a sequence or array of {count} "
            "Matplotlib Axes, or a single Axes to subdivide"
        )
    given = list(flatten([ax]))
    for item in given:
        if not isinstance(item, Axes):
            raise SpecError(f"{requirement}. Found an object of type {type(item).__name__}.")
    if len(given) != count and not isinstance(ax, Axes):
        raise SpecError(f"{requirement}. It has {len(given)} Axes.")
    if len(set(given)) < len(given):
        raise SpecError(f"{requirement}. It has the same Axes more than once.")
    # Matplotlib sets this attribute to None when an Axes is removed from its figure.
    if any(item.axes is None for item in given):
        raise SpecError(
            "An Axes in `ax` is no longer part of a figure, perhaps because an earlier plot "
            "replaced it by several panels. Pass a new Axes."
        )
    figures = {_root_figure(item) for item in given}
    if len(figures) > 1:
        raise SpecError(
            f"The Axes in `ax` belong to {format_count(len(figures), 'figure')}. Pass Axes of a "
            "single figure."
        )
    return given


def _adopt_axes(
    axes: list[Axes], columns: int, sharex: bool, sharey: bool | Literal["row"]
) -> None:
    """Style the user's Axes as panels, and make them share their x- or y-axis if requested."""
    for ax in axes:
        style_panel(ax)
    # An Axes that already shares the axis is left out, because it may share it with an Axes that is
    # not part of this plot.
    if sharex:
        unshared = [ax for ax in axes if len(ax.get_shared_x_axes().get_siblings(ax)) == 1]
        for ax in unshared[1:]:
            ax.sharex(unshared[0])
    if sharey:
        step = columns if sharey == "row" else len(axes)
        for start in range(0, len(axes), step):
            group = axes[start : start + step]
            unshared = [ax for ax in group if len(ax.get_shared_y_axes().get_siblings(ax)) == 1]
            for ax in unshared[1:]:
                ax.sharey(unshared[0])


def _replace_by_grid(
    ax: Axes, count: int, shape: tuple[int, int], height_ratios: Sequence[float] | None
) -> GridSpecBase:
    """Remove an empty subplot, and return a grid of the given (rows, columns) in its place."""
    cell = ax.get_subplotspec()
    if cell is None or ax.has_data():
        reason = "it is not a subplot" if cell is None else "something is drawn in it already"
        raise SpecError(
            f"The plot has {count} panels, and the Axes `ax` cannot be subdivided, because "
            f"{reason}. Pass an empty subplot, or a sequence of {count} Axes."
        )
    wspace = hspace = None
    if not _root_figure(ax).get_constrained_layout():  # That layout makes room for labels itself.
        # Matplotlib measures the spacing as a fraction of the size of a panel. In a small Axes, the
        # spacing is limited to that size.
        counts = np.array(shape[::-1])
        available = ax.bbox.size / ax.figure.dpi - (counts - 1) * _SPACING_INCHES
        wspace, hspace = _SPACING_INCHES / np.maximum(available / counts, _SPACING_INCHES)
    ax.remove()
    return cell.subgridspec(*shape, wspace=wspace, hspace=hspace, height_ratios=height_ratios)
