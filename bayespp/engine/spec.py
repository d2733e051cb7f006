"""Models from dictionaries and TOML files."""

import dataclasses
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from bayespp.engine.description import KINDS, Description
from bayespp.engine.fields import annotations_of, mentions
from bayespp.errors import SpecError, suggest_name
from bayespp.io.storage.atomic import PathLike
from bayespp.io.text import decode
from bayespp.table.roles import Naming, Roles, aliases

MAX_BYTES = 2**20
MAX_NESTING = 8

Spec = Mapping[str, object]


def read_spec(spec: Spec | PathLike) -> Description:
    if isinstance(spec, Mapping):
        return _build(spec, 1)
    with Path(spec).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise SpecError(f"{spec} is over the limit of {MAX_BYTES:,} bytes for a spec. Is it data?")
    try:
        return _build(tomllib.loads(decode(content)), 1)
    except tomllib.TOMLDecodeError as error:
        raise SpecError(f"{spec} is not a valid TOML spec: {error}") from error
    except RecursionError:
        raise SpecError(f"{spec} is nested beyond the limit of {MAX_NESTING} models.") from None
    except SpecError as error:
        raise SpecError(f"{spec}: {error}") from error


def model_of(kind: str, values: Spec) -> Description:
    """The model of a known kind, from fields in which any models are already built."""
    fields = {field.name: field for field in dataclasses.fields(KINDS[kind]) if field.init}
    for name in values.keys() - fields.keys():
        raise SpecError(f"`{kind}` has no field `{name}`. {suggest_name(name, fields)}")
    for name, field in fields.items():
        if field.default is field.default_factory is dataclasses.MISSING and name not in values:
            raise SpecError(f"`{kind}` needs the field `{name}`.")
    return KINDS[kind](**values)  # type: ignore[arg-type]


def _build(spec: Spec, depth: int) -> Description:
    if depth > MAX_NESTING:
        raise SpecError(f"Models are nested deeper than the limit of {MAX_NESTING}.")
    values = dict(spec)
    kind = values.pop("kind", None)
    if kind is None:
        raise SpecError(f"A spec needs a `kind`. {suggest_name(kind, KINDS)}")
    if not isinstance(kind, str) or kind not in KINDS:
        raise SpecError(
            f"There is no kind `{kind}`. {suggest_name(kind, KINDS)} For a method of your own, import "
            "its module first, or give `--import FILE.py`."
        )
    for name, annotation in annotations_of(KINDS[kind]).items():
        if name in values and mentions(annotation, Description):
            values[name] = _build_within(values[name], _is_mapping(annotation), depth + 1)
    return model_of(kind, values)


def _build_within(value: object, by_name: bool, depth: int) -> object:
    """The value of a field that holds models: one, a list, or a table of them `by_name`."""
    if isinstance(value, list | tuple):
        return [_build_within(item, False, depth) for item in value]
    if isinstance(value, Mapping) and by_name:
        return {name: _build_within(item, False, depth) for name, item in value.items()}
    return _build(value, depth) if isinstance(value, Mapping) else value


def _is_mapping(annotation: object) -> bool:
    options = (annotation, *typing.get_args(annotation))
    return any(typing.get_origin(option) in (Mapping, dict) for option in options)


def naming_in(spec: object) -> Naming:
    """The roles and groups of a spec and those within it, even if its kinds are not known here."""
    if isinstance(spec, list):
        return Naming.merged(map(naming_in, spec))
    if not isinstance(spec, Mapping):
        return Naming()
    own = Naming()
    if "kind" in spec:
        own = Naming(aliases(cast(Roles, spec.get("roles"))), tuple(spec.get("by") or ()))
    return Naming.merged([own, *map(naming_in, spec.values())])
