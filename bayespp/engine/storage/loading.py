"""Rebuild models and fits from the records of a model file.

A model describes a statistical method, a fit is the result of fitting it, and a model file is a fit
saved to disk. The file consists of records, each of which is a type name with a dictionary of
fields. `io.storage.records` reads them, innermost first, and calls `rebuild_record` to turn each
into an object.

A "model" record holds the model's options as `fields`, and its `kind`, which is the name under
which its class is registered in `MODEL_CLASSES`. A "fit" record is a single fit. A "groups" record
holds separate fits to groups of the training rows, such as one per station. A "values" record is a
plain dictionary. A fit's schema describes the columns of its training table, and a `State` is a
dictionary of saved values.
"""

from dataclasses import replace

from bayespp.engine.base import MODEL_CLASSES
from bayespp.engine.fit import Fit
from bayespp.engine.functions import Functions, provide_functions
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.engine.preparation import declared_schema
from bayespp.engine.spec import build_model
from bayespp.engine.storage.migrations import migrate
from bayespp.errors import ModelFileError
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.locking import FileVersion
from bayespp.io.storage.records import Record, State, read_records
from bayespp.table.history import History
from bayespp.table.schema import Schema
from bayespp.version import __version__


def load(path: PathLike, functions: Functions = ()) -> Fit:
    """Open a model file of this or any earlier release. No code in it is run.

    Args:
        path: a file that `fit.save` wrote. If it holds a method or a distribution family of your
            own, import the module that defines it first.
        functions: your own Python functions that the model holds, such as the NumPyro function that
            you gave to the model `Program`. The file stores only their names. Give a list, or a
            dictionary by those names. A function that no longer gives the same values is refused.

    Returns:
        The fit.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.Climatology("obs").fit(bpp.simulate.temperature()).save(f"{folder}/m.bpp")
        ...     bpp.load(f"{folder}/m.bpp")
        <Climatology fit of obs on 1,096 rows>
    """
    origin = FileVersion.of(path)  # `save` uses this to notice that the file has been replaced.
    with provide_functions(functions):
        fit = read_records(path, rebuild_record)
    if not isinstance(fit, Fit):
        raise ModelFileError(f"{path} does not hold a fitted model. Write one with `fit.save`.")
    return fit._set(_origin=origin)


def rebuild_record(format_version: int, record: Record) -> object:
    """Migrate a record to the current format, and return the object that it describes."""
    record_type, fields = migrate(format_version, record)
    match record_type:
        case "values":
            return fields
        case "model" if fields["kind"] in MODEL_CLASSES:
            return build_model(fields["kind"], fields["fields"])
        case "model":
            raise ModelFileError(
                f"The file holds the kind `{fields['kind']}`, which bayespp {__version__} does not "
                "know. For a method of your own, import its module first, or give "
                "`--import FILE.py`. If a newer version wrote the file, upgrade bayespp."
            )
        case "fit":
            return _with_outer_fields(_rebuild_fit(fields), fields)
        case "groups":
            # `by` names the grouping columns, `keys` holds each group's values in them, and
            # `unfitted` holds the rows of the groups that failed.
            arguments = {key: fields[key] for key in ("model", "by", "keys", "fits", "unfitted")}
            return _with_outer_fields(GroupedFit(**arguments), fields)
    raise ModelFileError(
        f"The file holds a `{record_type}`, which bayespp {__version__} does not know. If a newer "
        "version wrote it, upgrade bayespp."
    )


def _rebuild_fit(fields: State) -> Fit:
    """Let the model restore its fit from the saved state, and add what every fit records.

    That is the numbers of rows used and left out, the time of the last observation and, for a model
    that can be updated with new observations, the training rows that it keeps (its `History`).
    """
    model = fields["model"]
    try:
        fit = model.restore(fields["state"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ModelFileError(
            f"`restore` of {type(model).__name__} does not match the saved state, which has "
            f"{list(fields['state'])} ({type(error).__name__}: {error}). If the method has changed "
            "since, let `restore` take the old state too; otherwise the file is damaged."
        ) from error
    if not isinstance(fit, Fit):
        raise ModelFileError(f"`restore` of {type(model).__name__} must return a `bayespp.Fit`.")
    history = None if fields["history"] is None else History(**fields["history"])
    return fit._set_training_facts(
        fields["rows"], fields["left_out"], fields["last_observed"], history
    )


def _with_outer_fields(fit: Fit, fields: State) -> Fit:
    """Add what only an outermost fit has: the schema, and observations without a forecast."""
    unmatched = fields.get("unmatched_observations")  # Formats 1 and 2 did not keep those.
    return fit._set(_schema=_rebuild_schema(fields), _unmatched_observations=unmatched)


def _rebuild_schema(fields: State) -> Schema | None:
    """Return the saved description of the training table's columns, or None if there is none.

    What an older file lacks is taken from `declared_schema`, which describes the columns as far as
    the model's options do.
    """
    if fields["schema"] is None:
        return None
    return replace(declared_schema(fields["model"]), **fields["schema"])
