"""The report: one HTML page that needs nothing beside it."""

import json
from collections.abc import Iterator

import jinja2

from bayespp.errors import collecting
from bayespp.io.atomic import PathLike, write_text
from bayespp.plots.insights import insights
from bayespp.plots.items import Item, picture
from bayespp.plots.verification import by_lead, by_station, pit, qq, reliability, skill
from bayespp.verify.comparison import Comparison
from bayespp.version import __version__


def report(comparison: Comparison, path: PathLike, title: str = "Forecast comparison") -> None:
    """Write a page that shows the winner, calibration, leads, stations and the models.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`.
        path: the HTML file, which needs nothing beside it.
        title: its heading.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> result = bpp.compare({"emos": bpp.EMOS("obs ~ ens_mean")}, bpp.simulate.temperature())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.plots.report(result, f"{folder}/report.html")
    """
    with collecting():  # the comparison has already given these warnings
        sections = {
            "Which method wins": list(_ranking(comparison)),
            "Calibration": list(_calibration(comparison)),
            "By lead and station": list(_breakdown(comparison)),
            "What the models learned": list(insights(comparison)),
        }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespp.plots", "."), autoescape=True
    )
    specs = {
        name: json.dumps(fit.model.to_spec(), ensure_ascii=False, default=repr)
        for name, fit in comparison.fits.items()
    }
    content = {"title": title, "comparison": comparison, "sections": sections, "specs": specs}
    write_text(path, environment.get_template("report.html").render(version=__version__, **content))


def _ranking(comparison: Comparison) -> Iterator[Item]:
    yield Item(
        f"Lower CRPS is better. Skill is the share of the CRPS of {comparison.reference} that a "
        "method saves. Its interval comes from a block bootstrap, and p from a Diebold-Mariano "
        "test.",
        table=comparison.readable().rename_axis("method").reset_index(),
    )
    if len(comparison.forecasts) > 1:
        yield picture("Skill, with 95 % intervals.", skill(comparison))


def _calibration(comparison: Comparison) -> Iterator[Item]:
    yield picture(
        "PIT histograms. Flat is calibrated; a U means too narrow, a hump too wide, a slope "
        "biased.",
        pit(comparison),
    )
    yield picture(
        "Quantile residuals show the tails. They should follow the diagonal.",
        qq(comparison),
    )
    yield picture(
        "Reliability: do events happen as often as forecast? Larger dots hold more rows.",
        reliability(comparison),
    )


def _breakdown(comparison: Comparison) -> Iterator[Item]:
    for name, draw in ("lead_hours", by_lead), ("station", by_station):
        if name in comparison.keys and comparison.keys[name].nunique() > 1:
            yield picture(f"Scores by {name.removesuffix('_hours')}.", draw(comparison))
