"""Rebuild models and fits from the records of a model file.

A model describes a statistical method, a fit is the result of fitting it, and a model file is a fit
saved to disk. The file consists of records, each of which is a type name with a dictionary of named
values, its fields. A field can hold further records. `io.storage.records` reads them, innermost
first, and calls `rebuild_record` to turn each into an object.

A "model" record has two fields. `fields` holds the arguments of the model's constructor, and `kind`
is the name under which its class is registered in `MODEL_CLASSES`. A "fit" record is one fit that
is not divided into groups. A "groups" record holds separate fits to groups of the training rows,
such as one per station. A "values" record is returned as the dictionary of its fields. `State` is
the type of such dictionaries, and the field `state` of a fit holds the values that were learned in
training, such as regression coefficients. A fit's schema records the types, units and ranges of the
columns of its training data. The methods `_set` and `_set_training_facts` assign attributes of the
otherwise immutable fit.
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
    """Load a model that this or any earlier release saved. No code in the file is run.

    Args:
        path: a file that `fit.save` wrote. If it holds a subclass of `Model` or a distribution
            family of your own, import the module that defines it first.
        functions: your own Python functions that the model holds, such as the NumPyro function that
            you gave to the model `Program`. The file stores only their names. Give a list of the
            functions, or a dictionary that maps those names to them. It is an error if a function
            computes different values than it did in training.

    Returns:
        The fitted model.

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
    """Convert a record to the current file format, and return the object that it describes."""
    record_type, fields = migrate(format_version, record)
    match record_type:
        case "values":
            return fields
        case "model" if fields["kind"] in MODEL_CLASSES:
            return build_model(fields["kind"], fields["fields"])
        case "model":
            # The command-line option `--import` runs a user's Python file, which can define models.
            raise ModelFileError(
                f"The file holds a model of the kind `{fields['kind']}`, which is not defined in "
                f"bayespp {__version__}. For a method of your own, import its module first, or "
                "give `--import FILE.py`. If a newer version wrote the file, upgrade bayespp."
            )
        case "fit":
            return _add_schema_and_observations(_rebuild_fit(fields), fields)
        case "groups":
            # `by` names the grouping columns, `keys` holds each group's values in them, and
            # `unfitted` holds the training rows of the groups that could not be fitted.
            arguments = {key: fields[key] for key in ("model", "by", "keys", "fits", "unfitted")}
            return _add_schema_and_observations(GroupedFit(**arguments), fields)
    raise ModelFileError(
        f"The file holds a `{record_type}`, which bayespp {__version__} does not know. If a newer "
        "version wrote it, upgrade bayespp."
    )


def _rebuild_fit(fields: State) -> Fit:
    """Rebuild a fit with its model's `restore` method, and add what every fit stores.

    That is the numbers of training rows that were used and left out, and the time of the last
    observation. A fit that `Fit.update` can extend, such as that of `Adaptive` or `SlidingWindow`,
    also stores the training rows themselves, as a `History`.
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


def _add_schema_and_observations(fit: Fit, fields: State) -> Fit:
    """Add the schema, and the observations from `Fit.update` that match no stored forecast yet.

    Only a fit that is not contained in another fit has these.
    """
    # Versions 1 and 2 of the file format did not store these observations.
    unmatched = fields.get("unmatched_observations")
    return fit._set(_schema=_rebuild_schema(fields), _unmatched_observations=unmatched)


def _rebuild_schema(fields: State) -> Schema | None:
    """Return the saved description of the training table's columns, or None if there is none.

    Any attribute of the schema that an older file lacks is taken from `declared_schema`, which
    builds a schema from the model's arguments alone, such as its `units`.
    """
    if fields["schema"] is None:
        return None
    return replace(declared_schema(fields["model"]), **fields["schema"])
