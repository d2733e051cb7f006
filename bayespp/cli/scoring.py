"""The commands that score forecasts."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bayespp.cli.inputs import (
    check_output,
    issue_times_from,
    model_from,
    reading_options,
    table_from,
)
from bayespp.engine.cluster import cluster
from bayespp.engine.spec import naming_in
from bayespp.errors import SpecError
from bayespp.io.atomic import write_text
from bayespp.io.output import read_provenance
from bayespp.io.read import read
from bayespp.methods.baselines import baseline_for
from bayespp.table.roles import Naming, with_aliases
from bayespp.verify.comparison import Comparison
from bayespp.verify.files import Layout, score_tables
from bayespp.verify.validation import compare as compare_models


def _names(paths: Sequence[str]) -> list[str]:
    if len(set(paths)) < len(paths):
        raise SpecError("A file is given twice. Give each once.")
    stems = [Path(path).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else list(paths)


def compare(arguments: Namespace, title: str = "Forecast comparison") -> None:
    for output in arguments.report, arguments.json:
        check_output(output, [*arguments.specs, *arguments.data, *(arguments.observations or [])])
    models = {
        name: model_from(path, arguments)
        for name, path in zip(_names(arguments.specs), arguments.specs, strict=True)
    }
    first = next(iter(models.values()))
    if len(models) == 1:
        models = baseline_for(first) | models
    naming = Naming.merged(model._naming for model in models.values())
    table = table_from(arguments.data, arguments, naming, first.response_column)
    names = ("holdout", "block", "folds", "repeats", "reference", "thresholds", "by", "seed")
    options = {name: getattr(arguments, name) for name in names}
    if len(arguments.specs) == 1:
        options["reference"] = arguments.reference or next(iter(models))
    with cluster(arguments.workers, arguments.scheduler) as client:
        result = compare_models(
            models, table, issue_times=issue_times_from(arguments), client=client, **options
        )
    present(result, arguments, title)


def verify(arguments: Namespace) -> None:
    for output in arguments.report, arguments.json:
        check_output(
            output, [*arguments.forecasts, arguments.data, *(arguments.observations or [])]
        )
    provenance = read_provenance(arguments.forecasts[0])
    naming = naming_in(json.loads(provenance.get("model", "{}")))
    options = reading_options(arguments, naming)
    tables = {
        name: with_aliases(read(path, **options), options["roles"])
        for name, path in zip(_names(arguments.forecasts), arguments.forecasts, strict=True)
    }
    response = arguments.response or provenance.get("response", "obs")
    data = table_from(arguments.data, arguments, naming, response)
    data = with_aliases(data, options["roles"])
    layout = Layout(arguments.members, arguments.family, arguments.lower, arguments.upper, naming)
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
        from bayespp.plots.page import report

        report(result, arguments.report, title)
        if not to_screen:
            print(f"Wrote {arguments.report}.")
