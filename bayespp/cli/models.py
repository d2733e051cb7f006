"""The commands that make and use model files."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import UnionType
from typing import cast

import pandas as pd
import tomli_w

from bayespp.cli.inputs import model_from, reading_from, table_from
from bayespp.cli.outputs import check_outputs, data_files
from bayespp.engine.base import ModelBase
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.storage.checkpoint import SUFFIX
from bayespp.errors import SpecError
from bayespp.inference.bayesian.diagnostics import write_arviz
from bayespp.io.archive import Archive
from bayespp.io.sources import is_folder
from bayespp.io.storage.atomic import write_text
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.catalogue import Fit, load
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit

_AUTO_FIELDS = (
    "response", "forecast", "members", "lower", "upper", "predictors", "exclude", "effort",
)  # fmt: skip


def _table_for(model: ModelBase, arguments: Namespace) -> pd.DataFrame:
    return table_from(arguments.data, arguments, model._key_columns, model.response_column)


def _fit_and_save(
    arguments: Namespace, output: str, make: Callable[..., Fit], data: pd.DataFrame | Archive
) -> Fit:
    checkpoint = Path(arguments.checkpoint or f"{output}.checkpoint")
    with connect_to_cluster(arguments.workers, arguments.scheduler) as client:
        result = make(data, client=client, checkpoint=checkpoint)
    result.save(output)
    if not arguments.checkpoint and checkpoint.is_dir():
        for path in checkpoint.glob(f"*{SUFFIX}*"):
            path.unlink()
        with suppress(OSError):
            checkpoint.rmdir()
    print(f"{result.summary()}\nWrote {output}.")
    if len(result.failures):
        print(f"`bayespp inspect {output}` lists every group that failed, with its reason.")
    return result


def auto(arguments: Namespace, title: str = "") -> None:
    outputs = [arguments.output, arguments.report, arguments.spec]
    check_outputs(outputs, data_files(arguments))
    fields = {name: getattr(arguments, name) for name in _AUTO_FIELDS}
    model = model_from({"kind": "auto", **fields}, arguments)
    if model.by and (arguments.report or arguments.spec):
        raise SpecError(
            "With `by`, each group has its own choice. Drop `--report` and `--spec`, and use "
            "`bayespp inspect --group`."
        )
    fitted = _fit_and_save(arguments, arguments.output, model.fit, _table_for(model, arguments))
    if arguments.spec:
        write_text(arguments.spec, tomli_w.dumps(cast(AutoFit, fitted).spec))
        print(f"Wrote {arguments.spec}.")
    if arguments.report:
        _report(fitted, arguments, title or f"A forecast of {model.response_column}")


def fit(arguments: Namespace) -> None:
    check_outputs([arguments.output], [arguments.spec, *data_files(arguments)])
    model = model_from(arguments.spec, arguments)
    first, *others = arguments.data
    if is_folder(first) and not (others or arguments.observations or arguments.at):
        data = Archive(first, reading_from(arguments, model._key_columns), arguments.where)
    else:
        data = _table_for(model, arguments)
    _fit_and_save(arguments, arguments.output, model.fit, data)


def update(arguments: Namespace) -> None:
    output = arguments.output or arguments.model
    check_outputs([output], data_files(arguments))
    old = load(arguments.model)
    _fit_and_save(arguments, output, old.update, _table_for(old.model, arguments))


def inspect(arguments: Namespace) -> None:
    check_outputs([arguments.posterior, arguments.report], [arguments.model])
    fitted = load(arguments.model)
    if arguments.group:
        fitted = _grouped_within(fitted).group(*arguments.group)
    print(fitted.summary(), "\nSpec:", sep="\n")
    for name, value in fitted.model.to_spec().items():
        print(f"  {name} = {json.dumps(value, ensure_ascii=False, default=str)}")
    if len(failures := fitted.failures):
        print("\nGroups without a fit:")
        for row in failures.to_dict("records"):
            reason = row.pop("reason")
            group = " ".join(f"{name}={value}" for name, value in row.items() if value)
            print(f"  {group}: {reason}")
    if arguments.posterior:
        own = _only_within(fitted, AdditiveFit, "a posterior", "EMOS and Program")
        write_arviz(cast(AdditiveFit, own).posterior, arguments.posterior)
        print(f"Wrote {arguments.posterior}.")
    if arguments.report:
        classes = AdditiveFit | NetworkFit | AutoFit
        own = _only_within(fitted, classes, "a report", "EMOS, Program, Network and Auto")
        _report(own, arguments, Path(arguments.model).name)


def _report(fitted: Fit, arguments: Namespace, title: str) -> None:
    from bayespp.plots.fit_page import write_fit_report  # matplotlib is slow to load

    write_fit_report(fitted, arguments.report, title, arguments.warnings)
    print(f"Wrote {arguments.report}.")


def _only_within(fitted: Fit, classes: type | UnionType, what: str, owners: str) -> Fit:
    """The only fit of these classes, which may lie inside a wrapper."""

    def within(own: Fit) -> list[Fit]:
        if isinstance(own, classes):
            return [own]
        return [found for inner in own._child_fits() for found in within(inner)]

    found = within(fitted)
    if not found:
        raise SpecError(f"Only {owners} have {what}. For others, see `bayespp compare`.")
    if len(found) > 1:
        raise SpecError(
            f"This model holds {len(found):,} fits that have {what}. Choose a group with "
            "`--group`, or look at them in Python."
        )
    return found[0]


def _grouped_within(fitted: Fit) -> GroupedFit:
    """The outermost fit with groups, if there is no doubt which that is."""
    level = [fitted]
    while level:
        grouped = [own for own in level if isinstance(own, GroupedFit)]
        if len(grouped) > 1:
            raise SpecError("Several parts of this model have groups. Look at them in Python.")
        if grouped:
            return grouped[0]
        level = [inner for own in level for inner in own._child_fits()]
    raise SpecError("This model has no `by`, so it has no groups.")
