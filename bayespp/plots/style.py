"""The look that all figures share."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}
_LETTERS_AN_INCH = 13  # at 10 points


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """Users' text must not be read as mathematics, or be hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return "\u200a" + escaped if escaped.startswith("_") else escaped


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (3.0, 2.6), **shared: bool | str
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes of `size` inches each. `shared` takes `sharex` and `sharey`."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width, height = size
    figure = Figure(figsize=(width * columns + 0.4, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes[:count]


def wrapped(text: object, inches: float) -> str:
    """As `literal`, in lines that fit a width."""
    letters = int(_LETTERS_AN_INCH * inches)
    return literal("\n".join(textwrap.fill(line, letters) for line in str(text).splitlines()))


def title(ax: Axes, text: object) -> None:
    """For one of the `panels`."""
    width = ax.figure.bbox.width / ax.figure.dpi / ax.get_gridspec().ncols  # type: ignore[union-attr]
    ax.set_title(wrapped(text, width - 0.4), fontsize=10, loc="left")


def legend(figure: Figure, *axes: Axes) -> None:
    """One legend under the figure, for the labelled artists of some axes."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries), default=1))))
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=min(len(entries), columns),
        frameon=False,
        fontsize=9,
    )


def in_one_piece(lon: np.ndarray) -> np.ndarray:
    """The map's edge is put in the widest gap between stations, wherever the date line is."""
    around = np.sort(lon % 360)
    west = around[np.argmax(np.diff(around, prepend=around[-1] - 360))]
    return (lon % 360 - west) % 360 + (west - 360 if west >= 180 else west)


def as_map(ax: Axes, lat: np.ndarray, x_label: object, y_label: object) -> None:
    """Axes of longitude and latitude, on which a kilometre is about as long either way."""
    ax.locator_params(nbins=5)
    ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.2))
    ax.set_xlabel(literal(x_label), fontsize=9)
    ax.set_ylabel(literal(y_label), fontsize=9)
