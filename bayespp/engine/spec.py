"""Build a model from its spec: a dictionary, or a TOML file, of its `kind` and its fields.

A *spec* (specification) describes a model in a form that a user can write by hand. A model is a
frozen dataclass that describes a statistical method, and its fields may hold other models, such as
those that a `Combination` averages. A model's `kind`, such as "sliding_window", is the name under
which its class is registered in `MODEL_CLASSES`. Every mistake in a spec raises a `SpecError`.
"""

import dataclasses
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from bayespp.engine.base import MODEL_CLASSES, ModelBase
from bayespp.engine.fields import annotation_contains, field_annotations
from bayespp.errors import SpecError, suggest_name
from bayespp.io.csv.reader import decode_text
from bayespp.io.storage.atomic import PathLike
from bayespp.table.roles import KeyColumns, Roles, role_aliases

# These limits turn a data file that was given by mistake, or a spec that is nested without end,
# into a clear error.
MAX_BYTES = 2**20
MAX_NESTING = 8

Spec = Mapping[str, object]


def read_spec(spec: Spec | PathLike) -> ModelBase:
    """Build the model that a dictionary, or the TOML file at a path, describes."""
    if isinstance(spec, Mapping):
        return _build_from_spec(spec, depth=1)
    with Path(spec).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise SpecError(
            f"{spec} is over the limit of {MAX_BYTES:,} bytes for a spec. Check that it is not a "
            "data file."
        )
    try:
        return _build_from_spec(tomllib.loads(decode_text(content)), depth=1)
    except tomllib.TOMLDecodeError as error:
        raise SpecError(f"{spec} is not a valid TOML spec: {error}") from error
    except RecursionError:
        raise SpecError(f"{spec} is nested beyond the limit of {MAX_NESTING} models.") from None
    except SpecError as error:
        raise SpecError(f"{spec}: {error}") from error


def build_model(kind: str, values: Spec) -> ModelBase:
    """Create a model of a registered `kind`. Any models among the `values` must already be built.

    `values` maps the names of fields to their values. Raise an error if the class has no such
    field, or if a required field is absent.
    """
    model_class = MODEL_CLASSES[kind]
    fields = {field.name: field for field in dataclasses.fields(model_class) if field.init}
    for name in values.keys() - fields.keys():
        raise SpecError(f"The model `{kind}` has no field `{name}`. {suggest_name(name, fields)}")
    for name, field in fields.items():
        has_no_default = field.default is dataclasses.MISSING
        is_required = has_no_default and field.default_factory is dataclasses.MISSING
        if is_required and name not in values:
            raise SpecError(f"The model `{kind}` needs the field `{name}`. Add it to the spec.")
    return model_class(**values)  # type: ignore[arg-type]


def _build_from_spec(spec: Spec, depth: int) -> ModelBase:
    """Build a model and, recursively, the models in its fields. The outermost has depth 1."""
    if depth > MAX_NESTING:
        raise SpecError(f"Models are nested deeper than the limit of {MAX_NESTING}.")
    values = dict(spec)
    kind = values.pop("kind", None)
    if kind is None:
        raise SpecError(f"A spec needs a `kind`. {suggest_name(kind, MODEL_CLASSES)}")
    if not isinstance(kind, str) or kind not in MODEL_CLASSES:
        # A class is registered when it is defined. The command-line flag `--import` loads a user's
        # Python file, and so registers the classes in it.
        raise SpecError(
            f"There is no kind `{kind}`. {suggest_name(kind, MODEL_CLASSES)} For a method of your "
            "own, import its module first, or give `--import FILE.py`."
        )
    for name, annotation in field_annotations(MODEL_CLASSES[kind]).items():
        if name in values and annotation_contains(annotation, ModelBase):
            values[name] = _build_children(values[name], _is_mapping(annotation), depth + 1)
    return build_model(kind, values)


def _build_children(value: object, is_mapping: bool, depth: int) -> object:
    """Build the models in one field, which holds a single spec or a list of specs.

    `is_mapping` is true if the field is annotated as a mapping. A dictionary then maps names to
    specs, and is not a spec itself.
    """
    if isinstance(value, list | tuple):
        return [_build_children(item, is_mapping=False, depth=depth) for item in value]
    if isinstance(value, Mapping) and is_mapping:
        return {
            name: _build_children(item, is_mapping=False, depth=depth)
            for name, item in value.items()
        }
    return _build_from_spec(value, depth) if isinstance(value, Mapping) else value


def _is_mapping(annotation: object) -> bool:
    """Return whether an annotation is a mapping, or a union that includes one."""
    options = (annotation, *typing.get_args(annotation))
    return any(typing.get_origin(option) in (Mapping, dict) for option in options)


def key_columns_in_spec(spec: object) -> KeyColumns:
    """Collect `roles` and `by` from a spec and the specs inside it, without building any model.

    The field `roles` maps the names `station`, `init_time`, `valid_time`, `lead_hours`, `model` and
    `member` to the user's own names for those columns, and `by` lists the columns whose values
    divide the training rows into sets that are fitted separately. `KeyColumns` is the pair of the
    two. This works even if the model's class is not imported, as may happen with the spec that a
    file of saved forecasts stores as a record of the model that made them.
    """
    if isinstance(spec, list):
        return KeyColumns.merge(map(key_columns_in_spec, spec))
    if not isinstance(spec, Mapping):
        return KeyColumns()
    of_this_spec = KeyColumns()
    if "kind" in spec:
        # `role_aliases` validates `roles`, and turns each of its values into a tuple of names.
        roles = role_aliases(cast(Roles, spec.get("roles")))
        of_this_spec = KeyColumns(roles, tuple(spec.get("by") or ()))
    return KeyColumns.merge([of_this_spec, *map(key_columns_in_spec, spec.values())])
