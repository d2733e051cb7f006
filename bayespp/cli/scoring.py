"""The commands that score forecasts."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bayespp.atomic import write_text
from bayespp.cli.inputs import (
    check_output,
    issue_times_from,
    model_from,
    reading_options,
    table_from,
)
from bayespp.errors import SpecError
from bayespp.io.output import read_provenance
from bayespp.io.read import read
from bayespp.methods.base import Model
from bayespp.methods.blend.blend import Blend
from bayespp.methods.references import Climatology
from bayespp.methods.regression.base import Regression
from bayespp.methods.regression.emos import EMOS
from bayespp.methods.spec import from_spec
from bayespp.methods.tasks import cluster
from bayespp.table.roles import with_aliases
from bayespp.verify import validation
from bayespp.verify.comparison import Comparison
from bayespp.verify.files import Layout, score_tables


def _names(paths: Sequence[str]) -> list[str]:
    if len(set(paths)) < len(paths):
        raise SpecError("A file is given twice. Give each once.")
    stems = [Path(path).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else list(paths)


def _baseline(model: Model) -> tuple[str, Model]:
    """What a lone model is measured against."""
    if isinstance(model, Blend):
        return "raw runs", replace(model, raw=True)
    shared = {name: getattr(model, name) for name in ("by", "roles", "members", "member_power")}
    if isinstance(model, Regression) and model.kind != "emos" and model._formula.regressors:
        return "plain EMOS", EMOS(
            model._text, family=model.family, lower=model.lower, upper=model.upper, **shared
        )
    return "the climatology", Climatology(model._response, **shared)


def compare(arguments: Namespace, title: str = "Forecast comparison") -> None:
    for output in arguments.report, arguments.json:
        check_output(output, [*arguments.specs, *arguments.data, *(arguments.observations or [])])
    models = {
        name: model_from(path, arguments)
        for name, path in zip(_names(arguments.specs), arguments.specs, strict=True)
    }
    if len(models) == 1:
        models = dict([_baseline(*models.values()), *models.items()])
    table = table_from(arguments.data, arguments, list(models.values()))
    names = ("holdout", "block", "folds", "repeats", "reference", "thresholds", "by", "seed")
    options = {name: getattr(arguments, name) for name in names}
    if len(arguments.specs) == 1:
        options["reference"] = arguments.reference or next(iter(models))
    with cluster(arguments.workers, arguments.scheduler) as client:
        result = validation.compare(
            models, table, issue_times=issue_times_from(arguments), client=client, **options
        )
    present(result, arguments, title)


def verify(arguments: Namespace) -> None:
    for output in arguments.report, arguments.json:
        check_output(
            output, [*arguments.forecasts, arguments.data, *(arguments.observations or [])]
        )
    provenance = read_provenance(arguments.forecasts[0])
    makers = (
        [from_spec(json.loads(provenance["model"]))] if "model" in provenance else []
    )  # for their roles
    options = reading_options(arguments, makers)
    tables = {
        name: with_aliases(read(path, **options), options["roles"])
        for name, path in zip(_names(arguments.forecasts), arguments.forecasts, strict=True)
    }
    response = arguments.response or provenance.get("response", "obs")
    data = table_from(arguments.data, arguments, makers, response)
    layout = Layout(arguments.members, arguments.family, arguments.lower, arguments.upper)
    result = score_tables(
        tables, data, response, layout, arguments.reference, arguments.thresholds, arguments.by
    )
    present(result, arguments, "Forecast verification")


def present(result: Comparison, arguments: Namespace, title: str) -> None:
    result = replace(result, notes=tuple(arguments.warnings))
    to_screen = arguments.json == "-"
    if not to_screen:
        print(result)
        if arguments.by:
            print(f"\n{result.readable(arguments.by).to_string()}")
    if arguments.json:
        text = json.dumps(result.to_dict(arguments.by), indent=2) + "\n"
        print(text, end="") if to_screen else write_text(arguments.json, text)
    if arguments.report:
        from bayespp.plots import report

        report(result, arguments.report, title)
        if not to_screen:
            print(f"Wrote {arguments.report}.")
