"""The commands that write and describe model files: `auto`, `fit`, `update` and `inspect`.

Each `run_*` function takes the parsed command line. A model is a statistical method with its
options, and a spec describes one as a dictionary or a TOML file. A fit is a fitted model, and a
model file is a fit saved to disk. A model with the option `by` is fitted separately to each group
of rows that share their values in those columns, such as to each station. The result is a
`GroupedFit`, whose `failures` is a table of the groups that could not be fitted. A model can
correct or average the forecasts of other models, as `Adaptive` and `Auto` do, so a fit can contain
other fits. Its `_child_fits` lists those that it contains directly.

`Auto` is a model that compares several candidate models and chooses the best, and `Network` is a
neural network. `EMOS` (ensemble model output statistics) is an additive distributional regression,
and `Program` extends it with the user's NumPyro function. The fits of these last two are
`AdditiveFit` objects.

A model's `response_column` names the observed column that it forecasts. Its `_key_columns` holds
its `by` columns, and the user's names for the columns that bayespp calls `station`, `init_time`,
`valid_time`, `lead_hours`, `model` (the weather model) and `member` (of an ensemble).
`check_outputs` raises an error if an output file cannot be written or would overwrite an input.

If the observed column is binary, ordinal or categorical, its categories are called classes.
`known_classes` returns their names if the model's options list them. The file readers need those so
that a class such as "NA" is not read as a missing value.
"""

import json
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import UnionType
from typing import cast

import pandas as pd
import tomli_w

from bayespp.cli.new_data import read_update
from bayespp.cli.options import (
    build_model,
    build_read_options,
    check_outputs,
    check_raw_flag,
    data_paths,
    read_data,
)
from bayespp.engine.base import ModelBase
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.preparation import known_classes
from bayespp.engine.storage.checkpoint import SUFFIX
from bayespp.engine.weights import weight_columns
from bayespp.errors import SpecError
from bayespp.inference.bayesian.diagnostics import write_arviz
from bayespp.io.archive import Archive
from bayespp.io.sources import is_folder
from bayespp.io.storage.atomic import write_text
from bayespp.io.storage.locking import lock_file
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.catalogue import Fit, load
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit

# The flags of `bayespp auto` that set the option of the same name in the model `Auto`.
# They give the observed column, the column of the weather model's forecast, the columns of the
# ensemble members, the bounds of the observations, the columns to use and to avoid as predictors,
# and a number from 1 to 3 that sets how many methods are tried.
_AUTO_OPTIONS = (
    "response", "forecast", "members", "lower", "upper", "predictors", "exclude", "effort",
)  # fmt: skip


def run_auto(arguments: Namespace, report_title: str = "") -> None:
    """Search for the best model and save its fit, and write its spec and a report if asked to."""
    check_outputs([arguments.output, arguments.report, arguments.spec], data_paths(arguments))
    options = {name: getattr(arguments, name) for name in _AUTO_OPTIONS}
    # This builds a model from a spec, in which `kind` names the model's class. It also applies the
    # flags `--set`, which overrides options, and `--role`, which gives the user's name for a column
    # such as `station`.
    model = build_model({"kind": "auto", **options}, arguments)
    if model.by and (arguments.report or arguments.spec):
        raise SpecError(
            "With `by`, a separate model is chosen for each group, so there is no single report or "
            "spec to write. Remove `--report` and `--spec`, and use `bayespp inspect --group` to "
            "see the choice for a group."
        )
    table = _read_training_table(model, arguments)
    fit = _fit_and_save(partial(model.fit, table), arguments.output, arguments)
    if arguments.spec:
        chosen_spec = cast(AutoFit, fit).spec
        write_text(arguments.spec, tomli_w.dumps(chosen_spec))
        print(f"Wrote {arguments.spec}.")
    if arguments.report:
        _write_report(fit, arguments, report_title or f"A forecast of {model.response_column}")


def run_fit(arguments: Namespace) -> None:
    """Fit the model of a spec file, and save the fit."""
    check_outputs([arguments.output], [arguments.spec, *data_paths(arguments)])
    model = build_model(arguments.spec, arguments)
    first_path, *other_paths = arguments.data
    if is_folder(first_path) and not (other_paths or arguments.observations or arguments.at):
        # An `Archive` is a folder of data files that has not been read yet. It lets the model read
        # the folder in portions, so the data may be larger than memory. It can filter the rows
        # (`--where`), but can neither join a file of `--observations` nor interpolate gridded data
        # to the stations of `--at`.
        read_options = build_read_options(arguments, model._key_columns, known_classes(model))
        data = Archive(first_path, read_options, arguments.where)
    else:
        data = _read_training_table(model, arguments)
    _fit_and_save(partial(model.fit, data), arguments.output, arguments)


def run_update(arguments: Namespace) -> None:
    """Update a saved fit with new data, and save it, by default to the same file."""
    if not (arguments.data or arguments.observations or arguments.withdraw):
        raise SpecError("There is nothing to update with. Give DATA, --observations or --withdraw.")
    output = arguments.output or arguments.model
    check_outputs([output], [*data_paths(arguments), *arguments.withdraw])

    def report_waiting() -> None:
        print(f"Waiting for another update of {output} to finish.", file=sys.stderr)

    # The file is loaded only once it is locked, so that it has the rows of any earlier update.
    with lock_file(output, on_wait=report_waiting):
        old_fit = load(arguments.model)
        # These are the weather model's forecasts and the observations that the fit has stored from
        # its training and from earlier updates.
        old_data = old_fit._held_data()
        # `withdrawn` lists the observations to remove from the fit, which the user identified in
        # the files given to `--withdraw`.
        new_data, withdrawn = read_update(old_data, arguments)
        _fit_and_save(partial(old_fit._update, old_data, new_data, withdrawn), output, arguments)


def _read_training_table(model: ModelBase, arguments: Namespace) -> pd.DataFrame:
    """Read the command's data files, with the column names that the model's options give."""
    # `weight_columns` returns the columns of case weights that the model uses in training.
    weights, classes = weight_columns(model), known_classes(model)
    return read_data(arguments, model._key_columns, model.response_column, weights, classes)


def _fit_and_save(train: Callable[..., Fit], output: str, arguments: Namespace) -> Fit:
    """Call `train`, which fits or updates a model, and save and summarize the new fit.

    The fits of finished groups are saved in a checkpoint folder, so that an interrupted command can
    resume. Unless the user chose that folder, it is removed once the fit is saved to `output`.
    """
    checkpoint = Path(arguments.checkpoint or f"{output}.checkpoint")
    # `client` is a Dask client, or None if neither `--workers` nor `--scheduler` is given.
    with connect_to_cluster(arguments.workers, arguments.scheduler) as client:
        fit = train(client=client, checkpoint=checkpoint)
    fit.save(output)
    if not arguments.checkpoint and checkpoint.is_dir():
        # `SUFFIX` is the extension of checkpoint files. The pattern also finds half-written ones.
        for path in checkpoint.glob(f"*{SUFFIX}*"):
            path.unlink()
        with suppress(OSError):  # The folder stays if it also holds files that are not checkpoints.
            checkpoint.rmdir()
    print(f"{fit.summary()}\nWrote {output}.")
    if len(fit.failures):
        print(f"Run `bayespp inspect {output}` to list the groups that failed, with the reasons.")
    return fit


def run_inspect(arguments: Namespace) -> None:
    """Describe a saved fit or one of its groups, and write its posterior or a report if asked to.

    The posterior distribution of the parameters is written in the format of ArviZ, and the report
    as HTML. The description consists of the fit's `summary()`, any priors, the spec, the schema
    (the types, units and ranges of the training columns) and any groups that could not be fitted.
    """
    check_outputs([arguments.posterior, arguments.report], [arguments.model])
    check_raw_flag(arguments)  # This raises an error if `--raw` is given without `--report`.
    fit = load(arguments.model)
    # Only the outermost fit stores the schema, so it is read before a group is selected.
    schema = fit.schema
    if arguments.group:
        fit = _find_grouped_fit(fit).group(*arguments.group)
    print(fit.summary())
    if hasattr(fit, "priors") and len(priors := fit.priors):  # Only a Bayesian fit has them.
        print("\nPriors:")
        print(textwrap.indent(priors.to_string(), "  "))
    print("\nSpec:")
    for name, value in fit.model.to_spec().items():
        print(f"  {name} = {json.dumps(value, ensure_ascii=False, default=str)}")
    print("\nSchema:")
    print(textwrap.indent(str(schema), "  "))
    _print_failures(fit.failures)
    if arguments.posterior:
        regression = _find_single_fit(fit, AdditiveFit, "a posterior", "EMOS and Program")
        write_arviz(cast(AdditiveFit, regression).posterior, arguments.posterior)
        print(f"Wrote {arguments.posterior}.")
    if arguments.report:
        fit_classes = AdditiveFit | NetworkFit | AutoFit
        reported = _find_single_fit(fit, fit_classes, "a report", "EMOS, Program, Network and Auto")
        _write_report(reported, arguments, Path(arguments.model).name, arguments.raw)


def _print_failures(failures: pd.DataFrame) -> None:
    """Print the `by` values of each group that could not be fitted, and the reason."""
    if not len(failures):
        return
    print("\nGroups without a fit:")
    for row in failures.to_dict("records"):
        reason = row.pop("reason")
        labels = " ".join(f"{name}={value}" for name, value in row.items() if value)
        print(f"  {labels}: {reason}")


def _write_report(fit: Fit, arguments: Namespace, title: str, raw: list[str] | None = None) -> None:
    """Write the HTML report of a fit to the file of `--report`, with the command's warnings.

    `raw` names the columns of the weather model's uncorrected forecast, with which the report
    compares the fit. If it is None, they are taken from the model's option `members` or `forecast`,
    or from the variables of its formula.
    """
    from bayespp.plots.fit_page import write_fit_report  # matplotlib is slow to import.

    # `arguments.warnings` is not a flag. It lists the warnings that have been printed so far.
    write_fit_report(fit, arguments.report, title, arguments.warnings, raw)
    print(f"Wrote {arguments.report}.")


def _find_single_fit(fit: Fit, fit_classes: type | UnionType, output: str, model_names: str) -> Fit:
    """Return the one fit of the given classes among `fit` and the fits nested in it.

    Args:
        fit: the outermost fit.
        fit_classes: the classes to look for. It is an error if no fit or several fits match.
        output: what the user asked for, such as "a report", for the error messages.
        model_names: the names of the models for which `output` can be written, for the error
            messages.
    """

    def find_matches(candidate: Fit) -> list[Fit]:
        """Return the candidate if it matches, and otherwise the matches that are nested in it."""
        if isinstance(candidate, fit_classes):
            return [candidate]
        return [match for child in candidate._child_fits() for match in find_matches(child)]

    matches = find_matches(fit)
    if not matches:
        raise SpecError(
            f"`bayespp inspect` can write {output} only for the models {model_names}, and this "
            "file contains none of them. To evaluate other models, use `bayespp compare`."
        )
    if len(matches) > 1:
        raise SpecError(
            f"The model contains {len(matches):,} fits for which {output} could be written. "
            "Choose a group with `--group`, or load the file in Python to examine them."
        )
    return matches[0]


def _find_grouped_fit(fit: Fit) -> GroupedFit:
    """Return the outermost fit that has groups, or raise an error unless there is just one."""
    fits_at_depth = [fit]
    while fits_at_depth:
        grouped = [candidate for candidate in fits_at_depth if isinstance(candidate, GroupedFit)]
        if len(grouped) > 1:
            raise SpecError(
                "`--group` is ambiguous, because several parts of this model have groups. Load "
                "the file in Python to examine them."
            )
        if grouped:
            return grouped[0]
        fits_at_depth = [child for parent in fits_at_depth for child in parent._child_fits()]
    raise SpecError("This model has no `by`, so it has no groups. Remove `--group`.")
