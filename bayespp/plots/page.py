"""The report: one HTML page that needs nothing beside it."""

import base64
import io
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bayespp.atomic import PathLike, write_text
from bayespp.errors import collecting
from bayespp.plots import coefficients, trees, verification
from bayespp.plots.fan import fan_chart
from bayespp.version import __version__

_MOST_IMPORTANCE_ROWS, _MOST_LEAVES = 500, 16


class Item(NamedTuple):
    caption: str
    image: str = ""
    width: int = 0
    table: pd.DataFrame | None = None


def _picture(caption: str, figure: Figure) -> Item:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return Item(
        caption, base64.b64encode(buffer.getvalue()).decode(), round(figure.get_figwidth() * 88)
    )


def report(comparison: Any, path: PathLike, title: str = "Forecast comparison") -> None:
    """Write a Comparison as a page: the winner, calibration, leads, stations and the models."""
    with collecting():  # the comparison has already given these warnings
        sections = {
            "Which method wins": list(_ranking(comparison)),
            "Calibration": list(_calibration(comparison)),
            "By lead and station": list(_breakdown(comparison)),
            "What the models learned": list(_insights(comparison)),
        }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespp.plots", "."), autoescape=True
    )
    specs = {
        name: json.dumps(fit.model.to_spec(), ensure_ascii=False)
        for name, fit in comparison.fits.items()
    }
    content = {"title": title, "comparison": comparison, "sections": sections, "specs": specs}
    write_text(path, environment.get_template("report.html").render(version=__version__, **content))


def _ranking(comparison: Any) -> Iterator[Item]:
    yield Item(
        f"Lower CRPS is better. Skill is the share of the CRPS of {comparison.reference} that a "
        "method "
        "saves. Its interval comes from a block bootstrap, and p from a Diebold-Mariano test.",
        table=comparison.readable().rename_axis("method").reset_index(),
    )
    if len(comparison.forecasts) > 1:
        yield _picture("Skill, with 95 % intervals.", verification.skill(comparison))


def _calibration(comparison: Any) -> Iterator[Item]:
    yield _picture(
        "PIT histograms. Flat is calibrated; a U means too narrow, a hump too wide, a slope "
        "biased.",
        verification.pit(comparison),
    )
    yield _picture(
        "Quantile residuals show the tails. They should follow the diagonal.",
        verification.qq(comparison),
    )
    yield _picture(
        "Reliability: do events happen as often as forecast? Larger dots hold more rows.",
        verification.reliability(comparison),
    )


def _breakdown(comparison: Any) -> Iterator[Item]:
    for name, draw in ("lead_hours", verification.by_lead), ("station", verification.by_station):
        if name in comparison.keys and comparison.keys[name].nunique() > 1:
            yield _picture(f"Scores by {name.removesuffix('_hours')}.", draw(comparison))


def _one_series(table: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, str]:
    """The rows of the largest group, and words for it."""
    names = [name for name in names if name in table and table[name].nunique() > 1]
    if not names:
        return table, ""
    key = table[names].value_counts(sort=False).idxmax()
    words = ", ".join(f"{name} {value}" for name, value in zip(names, key, strict=True))
    return table[(table[names] == list(key)).all(axis=1)], f" ({words})"


def _insights(comparison: Any) -> Iterator[Item]:
    """From the fits of the last split, on its test rows."""
    test, paths = comparison.test_data, {}
    for name, whole in comparison.fits.items():
        fit, rows, where = whole, test, ""
        if not whole.model._keeps_rows:
            if not getattr(whole.model, "raw", False):
                yield _fan(name, comparison)
            continue
        if whole.model.by:
            found = whole._match(test)[0]
            key, fit, positions = max(found, key=lambda group: len(group[2]))
            rows, where = test.take(positions), f" ({whole._describe(key)})"
        if hasattr(fit, "importance") and fit.predictors.names:
            values = fit.importance(
                rows.sample(min(len(rows), _MOST_IMPORTANCE_ROWS), random_state=0)
            )
            yield _picture(
                f"{name}{where}: the predictors that matter most on test rows.",
                coefficients.importance(values),
            )
            if hasattr(fit, "dependence"):
                caption = f"{name}{where}: how the coefficients change with {values.index[0]}."
                yield _picture(caption, coefficients.dependence(fit, values.index[0]))
        elif hasattr(fit, "nodes") and len(fit.nodes) < 2 * _MOST_LEAVES:
            yield _picture(f"{name}{where}: the tree.", trees.tree(fit))
        elif hasattr(fit, "selected") and len(selected := fit.selected.head(10)):
            yield Item(
                f"{name}{where}: the effects with the largest gain in log-likelihood.",
                table=selected.round(3),
            )
        elif fit.model.kind == "emos" and fit.design.bases:
            yield _picture(
                f"{name}{where}: smooth effects, with 95 % bands.", coefficients.effects(fit)
            )
        if _changes_with_time(fit):
            paths[name] = whole
    if paths and "valid_time" in test:
        by = [name for fit in paths.values() for name in fit.model.by or ()]
        rows, where = _one_series(
            test, list(dict.fromkeys(["station", "lead_hours", "model", *by]))
        )
        figure = coefficients.coefficient_paths(paths, rows.drop_duplicates("valid_time"))
        yield _picture(f"Coefficient paths over the test period{where}.", figure)


def _changes_with_time(fit: Any) -> bool:
    model = fit.model
    if model.kind == "adaptive":
        return model.base.kind in ("emos", "sliding_window")
    return model.kind == "sliding_window" or (
        model.kind == "emos" and any(s.kind == "cyclic" for s in model._formula.smooths)
    )


def _fan(name: str, comparison: Any) -> Item:
    forecast = comparison.forecasts[name]
    rows, where = _one_series(forecast.keys, [key for key in forecast.keys if key != "valid_time"])
    raw = getattr(comparison.fits[name].model, "forecast", "forecast")
    figure = fan_chart(
        forecast[rows.drop_duplicates("valid_time").index.to_numpy()], comparison.test_data, raw=raw
    )
    return _picture(f"{name}{where}: one forecast, with the raw runs.", figure)
