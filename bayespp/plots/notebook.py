"""Make a Jupyter notebook show a figure exactly once.

A notebook has two ways of showing a figure. IPython displays the value of a cell's last expression,
and Matplotlib's inline backend displays every figure that pyplot has open when the cell ends. A
figure that was made without pyplot may be shown by neither, because IPython can render figures only
after that backend has been loaded. A pyplot figure that is the value of the cell is shown by both.
"""

import io
import sys
from functools import partial

import matplotlib
from matplotlib.figure import Figure


def _render_png(figure: Figure) -> bytes:
    """Return a figure as a PNG image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


class NotebookFigure(Figure):
    """A matplotlib Figure that a Jupyter notebook shows as a picture, even without pyplot."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG image. IPython calls this to display it."""
        return _render_png(self)


def show_once(figure: Figure) -> None:
    """Arrange that the user's figure appears once if it is the value of the running cell.

    Outside IPython, this does nothing.
    """
    ipython = sys.modules.get("IPython")  # It is not a dependency, and is slow to import.
    shell = ipython.get_ipython() if ipython else None
    if shell is None:
        return
    if figure.canvas.manager is None:  # Only a figure that pyplot has open has a manager.
        if not hasattr(figure, "_repr_png_"):
            figure._repr_png_ = partial(_render_png, figure)  # type: ignore[attr-defined]
        return
    if not _backend_closes_figures():
        return

    def close_if_displayed() -> None:
        """Close the figure just before the backend would show it again and close it."""
        shell.events.unregister("post_execute", close_if_displayed)
        if getattr(shell.last_execution_result, "result", None) is figure:
            sys.modules["matplotlib.pyplot"].close(figure)

    # `events.register` would put this after the backend's own callback, which is too late.
    shell.events.callbacks["post_execute"].insert(0, close_if_displayed)


def _backend_closes_figures() -> bool:
    """Return whether the inline backend is active, and closes the figures after each cell."""
    config = sys.modules.get("matplotlib_inline.config")
    is_inline = config is not None and matplotlib.get_backend().endswith("inline")
    return bool(config and is_inline and config.InlineBackend.instance().close_figures)
