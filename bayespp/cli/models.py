"""The commands that make and use model files."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayespp.cli.inputs import (
    check_output,
    issue_times_from,
    model_from,
    reading_options,
    table_from,
)
from bayespp.errors import SpecError, count
from bayespp.io.archive import Archive
from bayespp.io.output import output_format
from bayespp.methods.base import Fit, load
from bayespp.methods.checkpoint import SUFFIX
from bayespp.methods.grouping import GroupedFit
from bayespp.methods.tasks import cluster
from bayespp.table.columns import column


def _fit_and_save(arguments: Namespace, output: str, make: Callable[..., Fit], data: Any) -> None:
    checkpoint = Path(arguments.checkpoint or f"{output}.checkpoint")
    with cluster(arguments.workers, arguments.scheduler) as client:
        result = make(data, client=client, checkpoint=checkpoint)
    result.save(output)
    if not arguments.checkpoint and checkpoint.is_dir():
        for path in checkpoint.glob(f"*{SUFFIX}*"):
            path.unlink()
        with suppress(OSError):
            checkpoint.rmdir()
    print(f"{result.summary()}\nWrote {output}.")
    if isinstance(result, GroupedFit) and len(result.failures):
        print(f"`bayespp inspect {output}` lists every group that failed, with its reason.")


def fit(arguments: Namespace) -> None:
    check_output(
        arguments.output, [arguments.spec, *arguments.data, *(arguments.observations or [])]
    )
    model, (first, *others) = model_from(arguments.spec, arguments), arguments.data
    if os.path.isdir(first) and not others and not arguments.observations:
        data: Any = Archive(first, reading_options(arguments, [model]), arguments.where)
    else:
        data = table_from(arguments.data, arguments, [model])
    _fit_and_save(arguments, arguments.output, model.fit, data)


def update(arguments: Namespace) -> None:
    output = arguments.output or arguments.model
    check_output(output, [*arguments.data, *(arguments.observations or [])])
    old = load(arguments.model)
    _fit_and_save(arguments, output, old.update, table_from(arguments.data, arguments, [old.model]))


def predict(arguments: Namespace) -> None:
    output_format(arguments.output)
    check_output(
        arguments.output, [arguments.model, *arguments.data, *(arguments.observations or [])]
    )
    fitted = load(arguments.model)
    table, times = (
        table_from(arguments.data, arguments, [fitted.model]),
        issue_times_from(arguments),
    )
    if arguments.keep and not fitted.model._keeps_rows:
        raise SpecError("A blend has rows of its own, so `--keep` has nothing to copy.")
    arranged = fitted.model._arrange(table)
    kept = {name: column(arranged, name).reset_index(drop=True) for name in arguments.keep}
    with cluster(arguments.workers, arguments.scheduler) as client:
        forecast = fitted.predict(
            arranged, client=client, **({"issue_times": times} if times else {})
        )
    forecast = replace(forecast, keys=forecast.keys.assign(**kept))
    forecast.write(arguments.output, arguments.quantiles, arguments.thresholds)
    absent = int(forecast.missing.sum())
    reasons = f"; {absent:,} have no forecast, and the column `reason` says why" if absent else ""
    print(f"Wrote {count(len(forecast), 'row')} to {arguments.output}{reasons}.")


def inspect(arguments: Namespace) -> None:
    fitted = load(arguments.model)
    if arguments.group:
        if not isinstance(fitted, GroupedFit):
            raise SpecError("This model has no `by`, so it has no groups.")
        fitted = fitted.group(*arguments.group)
    print(fitted.summary(), "\nSpec:", sep="\n")
    for name, value in fitted.model.to_spec().items():
        print(f"  {name} = {json.dumps(value, ensure_ascii=False)}")
    if isinstance(fitted, GroupedFit) and len(fitted.failures):
        print("\nGroups without a fit:")
        for *key, reason in fitted.failures.itertuples(index=False):
            print(f"  {fitted._describe(tuple(key))}: {reason}")
