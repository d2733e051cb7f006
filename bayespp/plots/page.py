"""Assemble figures, tables and lists into a report, which is one self-contained HTML page.

The module `comparison_page` chooses the content of a report that compares forecasting methods, and
`fit_page` that of a report about one fitted statistical model. The Jinja template `report.html`
arranges the content on the page. In the glossary, *classes* are the categories of an observed
variable that is not a measured amount, such as the type of precipitation.
"""

import base64
import io
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bayespp.io.storage.atomic import PathLike, write_text
from bayespp.plots.settings import ModelSpec, setting_rows
from bayespp.version import __version__

# A figure is rendered at a higher resolution than it is displayed at, so that it looks sharp.
_RENDER_DPI = 130
_DISPLAY_DPI = 88
# A page ends with a glossary, which defines each of these terms that occurs in its text.
_GLOSSARY = {
    "CRPS": "The continuous ranked probability score measures the distance between a forecast "
    "distribution and the observation, in the unit of the observation. Lower is better. For a "
    "forecast of a single value, it is the absolute error.",
    "Brier score": "The Brier score is the squared difference between the probability of an event "
    "and its outcome, which is 1 if it happened and otherwise 0. Lower is better.",
    "RPS": "The ranked probability score is for ordered classes. It is the sum of the Brier scores "
    "for exceeding each class, so a miss by several classes costs more. Lower is better.",
    "MAE": "The mean absolute error is the average distance between the forecast's median and the "
    "observation.",
    "PIT": "The probability integral transform is the probability that the forecast gave to values "
    "at or below the observation. For a calibrated forecast, it is uniform between 0 and 1.",
    "Raw forecast": "The raw forecast is the weather model's output before any calibration.",
    "EMOS": "Ensemble model output statistics is a regression that predicts the distribution of "
    "the observation from the raw forecast.",
    "MOS": "Model output statistics is a regression of the observation on a weather model's "
    "output.",
    "Formula": "A formula has the form observed column ~ terms of the location | terms of the log "
    "scale.",
    "Location": "The location is the centre of the forecast distribution, such as the mean of a "
    "normal distribution.",
    "Log scale": "The log scale is the logarithm of the width of the forecast distribution, such "
    "as its standard deviation. Adding 0.1 to it makes the forecast about 10% wider.",
    "NUTS": "The No-U-Turn Sampler is a Markov chain Monte Carlo method that draws parameters from "
    "their posterior distribution. A divergence is a step that failed, and there should be none.",
    "R-hat": "The potential scale reduction factor compares the sampler's chains with each other. "
    "It is close to 1 if they agree.",
}


class ReportItem(NamedTuple):
    """A figure, a table or a bulleted list in a report, or a paragraph if it has only a caption.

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


def write_page(
    path: PathLike,
    *,
    title: str,
    description: str,
    conclusion: str,
    warnings: Sequence[str],
    sections: Mapping[str, Sequence[ReportItem]],
    specs: Mapping[str, ModelSpec],
) -> None:
    """Write a report. All text is escaped, because it can contain names from the user's data.

    Args:
        path: the HTML file to write.
        title: the main heading.
        description: a sentence or two about the data and the method, shown below the heading.
        conclusion: the main result, which is highlighted.
        warnings: the warnings to list below the conclusion.
        sections: the items under each heading. A section without items is omitted.
        specs: the type and the options of each statistical model as a dictionary, by the name of
            the model. They are shown as tables of settings.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespp.plots", "."), autoescape=True
    )
    # `setting_rows` yields the rows of such a table, each with a `name` and a `value`.
    settings = {name: list(setting_rows(spec)) for name, spec in specs.items()}
    texts = [description, conclusion, *warnings]
    texts += [item.caption for items in sections.values() for item in items]
    texts += [f"{row.name} {row.value}" for rows in settings.values() for row in rows]
    glossary = {
        term: meaning
        for term, meaning in _GLOSSARY.items()
        if re.search(rf"\b{term}\b", " ".join(texts), re.IGNORECASE)
    }
    html = environment.get_template("report.html").render(
        title=title,
        description=description,
        conclusion=conclusion,
        warnings=warnings,
        sections=sections,
        settings=settings,
        glossary=glossary,
        version=__version__,
    )
    write_text(path, html)
