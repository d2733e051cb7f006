"""From a file's records to models and fits."""

from bayespp.engine.description import KINDS
from bayespp.engine.fit import Fit
from bayespp.engine.functions import Functions, available
from bayespp.engine.grouped_fit import GroupedFit
from bayespp.engine.migrations import migrate
from bayespp.engine.spec import model_of
from bayespp.errors import ModelFileError
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import Record, State, read_records
from bayespp.table.history import History
from bayespp.version import __version__


def load(path: PathLike, functions: Functions = ()) -> Fit:
    """Open a model file of this or any earlier release. No code in it is run.

    Args:
        path: a file that `fit.save` wrote. If it holds a method or a family of your own, import
            the module that defines it first.
        functions: those of any Programs in it, as a list or by the names that they were saved
            under. One that no longer gives the same values is refused.

    Returns:
        The fit.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.Climatology("obs").fit(bpp.simulate.temperature()).save(f"{folder}/m.bpp")
        ...     bpp.load(f"{folder}/m.bpp")
        <Climatology fit of obs on 1,096 rows>
    """
    with available(functions):
        fit = read_records(path, rebuild)
    if not isinstance(fit, Fit):
        raise ModelFileError(f"{path} does not hold a fitted model. Write one with `fit.save`.")
    return fit


def rebuild(version: int, record: Record) -> object:
    name, fields = migrate(version, record)
    match name:
        case "values":
            return fields
        case "model" if fields["kind"] in KINDS:
            return model_of(fields["kind"], fields["fields"])
        case "model":
            raise ModelFileError(
                f"It holds the kind `{fields['kind']}`, which bayespp {__version__} does not know. "
                "For a method of your own, import its module first, or give `--import FILE.py`. "
                "If a newer version wrote it, upgrade bayespp."
            )
        case "fit":
            return _fit(fields)
        case "groups":
            parts = {name: fields[name] for name in ("model", "by", "keys", "fits", "unfitted")}
            return GroupedFit(**parts)._with_ranges(fields.get("ranges", {}))
    raise ModelFileError(
        f"It holds a `{name}`, which bayespp {__version__} does not know. If a newer version "
        "wrote it, upgrade bayespp."
    )


def _fit(fields: State) -> Fit:
    model = fields["model"]
    try:
        fit = model.restore(fields["state"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ModelFileError(
            f"`restore` of {type(model).__name__} does not suit the saved state, which has "
            f"{list(fields['state'])} ({type(error).__name__}: {error}). If the method has changed "
            "since, let `restore` take the old state too; otherwise the file is damaged."
        ) from error
    if not isinstance(fit, Fit):
        raise ModelFileError(f"`restore` of {type(model).__name__} must return a `bayespp.Fit`.")
    history = None if fields["history"] is None else History(**fields["history"])
    fit._complete(fields["rows"], fields["left_out"], fields["last_observed"], history)
    return fit._with_ranges(fields.get("ranges", {}))
