"""Reports: each is one HTML page that needs nothing beside it."""

import json
from collections.abc import Iterator, Mapping, Sequence

import jinja2

from bayespp.engine.context import public_call
from bayespp.engine.fit import Fit
from bayespp.errors import collect_warnings
from bayespp.io.storage.atomic import PathLike, write_text
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.fit_page import fit_sections
from bayespp.plots.fits import only_fit
from bayespp.plots.insights import insights, network_items
from bayespp.plots.items import Item, picture
from bayespp.plots.maps import last_time_map, skill_map
from bayespp.plots.reliability_diagram import reliability
from bayespp.plots.search_page import search_sections, search_verdict, trial_comparison
from bayespp.plots.verification import by_lead, by_station, pit, qq, skill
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
    with collect_warnings():  # the comparison has already given these warnings
        sections = {
            "Which method wins": list(_ranking(comparison)),
            "Calibration": list(_calibration(comparison)),
            "By lead and station": list(_breakdown(comparison)),
            "What the models learned": list(insights(comparison)),
        }
    _write(
        path,
        title=title,
        design=f"{comparison.design} {comparison.rows_text}",
        verdict=comparison.verdict,
        notes=comparison.notes,
        sections=sections,
        fits=comparison.fits,
    )


def fit_report(fit: Fit, path: PathLike, title: str = "Fit report") -> None:
    """Write a page of a fit's diagnostics, traces, predictive checks, effects and paths.

    A network's page has its learning curve, importance, dependence and embeddings. Auto's has
    its leaderboard, its decisions and its calibration.

    Args:
        fit: one fit of EMOS, Program, Network or Auto.
        path: the HTML file, which needs nothing beside it.
        title: its heading.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.plots.fit_report(fit, f"{folder}/fit.html")
    """
    write_fit_report(fit, path, title)


def write_fit_report(fit: Fit, path: PathLike, title: str, warnings: Sequence[str] = ()) -> None:
    """`warnings` are those that the training gave."""
    wanted = "one EMOS, Program, Network or Auto"
    own = only_fit(fit, Fit, wanted)
    unchecked = ""
    with collect_warnings() as notes, public_call():
        if isinstance(own, AutoFit):
            trials = trial_comparison(own)
            sections = search_sections(own) | {
                "Calibration, on a sample of the trials' rows": list(_calibration(trials)),
                "By lead and station, on that sample": list(_breakdown(trials)),
            }
            verdict = search_verdict(own)
        elif isinstance(own, NetworkFit):
            sections = {"What it learned": list(network_items(own))}
            verdict = f"{own._verdict()}."
        else:
            own = only_fit(own, AdditiveFit, wanted)
            sections = fit_sections(own)
            verdict = own._verdict()
            if own.training is None:
                unchecked = " The fit did not keep them, so it has no predictive checks."
    name, rows, *_ = own.summary().splitlines()
    _write(
        path,
        title=title,
        design=f"{name}. {rows}.{unchecked}",
        verdict=verdict,
        notes=[*warnings, *map(str, own.concerns()), *(note.message for note in notes)],
        sections=sections,
        fits={type(own.model).__name__: own.chosen if isinstance(own, AutoFit) else own},
    )


def _write(path: PathLike, fits: Mapping[str, Fit], **content: object) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespp.plots", "."), autoescape=True
    )
    specs = {
        name: json.dumps(fit.model.to_spec(), ensure_ascii=False, default=repr)
        for name, fit in fits.items()
    }
    template = environment.get_template("report.html")
    write_text(path, template.render(version=__version__, specs=specs, **content))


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
        "biased. An ensemble of few members has uneven bars even if it is calibrated.",
        pit(comparison),
    )
    yield picture(
        "Quantile residuals show the tails. They should follow the diagonal. An ensemble's leave "
        "it steeply where observations lie beyond all its members.",
        qq(comparison),
    )
    yield picture(
        "Reliability: do events happen as often as forecast? At each probability, a calibrated "
        "forecast's curve lies in the band 9 times in 10; less often if nearby days or stations "
        "share their errors.",
        reliability(comparison),
    )


def _breakdown(comparison: Comparison) -> Iterator[Item]:
    if "lead_hours" in comparison._varying:
        yield picture("Scores by lead.", by_lead(comparison))
    if grid := last_time_map(comparison):
        yield picture("Scores by point.", skill_map(comparison))
        yield picture("The last time that was scored.", grid)
    elif "station" in comparison._varying:
        yield picture("Scores by station.", by_station(comparison))
