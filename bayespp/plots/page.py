"""Assemble figures, tables and lists into a report, which is one self-contained HTML page.

The module `comparison_page` chooses the content of a report that compares methods, and `fit_page`
that of a report about one trained model. The layout is in the Jinja template `report.html`.
"""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.io.storage.atomic import PathLike, write_text
from bayespp.version import __version__

# A figure is rendered at a higher resolution than it is displayed at, so that it looks sharp.
_RENDER_DPI = 130
_DISPLAY_DPI = 88


class ReportItem(NamedTuple):
    """A figure, a table or a bulleted list in a report. Only one of the three is set.

    Attributes:
        caption: the text that is shown above the item.
        png_base64: the figure, as a PNG image in Base64.
        display_width: the width of the figure on the page, in CSS pixels.
        table: the table, whose index is not shown.
        bullets: the entries of the list.
    """

    caption: str
    png_base64: str = ""
    display_width: int = 0
    table: pd.DataFrame | None = None
    bullets: Sequence[str] = ()


def figure_item(caption: str, figure: Figure) -> ReportItem:
    """Render a figure as an image that can be embedded in the page."""
    buffer = io.BytesIO()
    # Without the name and version of the software, the image depends only on its content.
    figure.savefig(buffer, format="png", dpi=_RENDER_DPI, metadata={"Software": None})
    png_base64 = base64.b64encode(buffer.getvalue()).decode()
    return ReportItem(caption, png_base64, round(figure.get_figwidth() * _DISPLAY_DPI))


def list_item(caption: str, entries: Sequence[str]) -> ReportItem:
    """Return a bulleted list, without the backticks that mark names in terminal output."""
    return ReportItem(caption, bullets=[entry.replace("`", "") for entry in entries])


def write_page(
    path: PathLike,
    *,
    title: str,
    description: str,
    conclusion: str,
    warnings: Sequence[str],
    sections: Mapping[str, Sequence[ReportItem]],
    fits: Mapping[str, Fit],
) -> None:
    """Write a report. All text is escaped, because it can contain names from the user's data.

    Args:
        path: the HTML file to write.
        title: the main heading.
        description: a sentence or two about the data and the method, shown below the heading.
        conclusion: the main result, which is highlighted.
        warnings: the warnings to list below the conclusion.
        sections: the items under each heading. A section without items is omitted.
        fits: the trained models by name. Their settings are listed as JSON at the end.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespp.plots", "."), autoescape=True
    )
    # A spec is a dictionary of a model's settings.
    specs = {
        name: json.dumps(fit.model.to_spec(), ensure_ascii=False, default=repr)
        for name, fit in fits.items()
    }
    html = environment.get_template("report.html").render(
        title=title,
        description=description,
        conclusion=conclusion,
        warnings=warnings,
        sections=sections,
        specs=specs,
        version=__version__,
    )
    write_text(path, html)
