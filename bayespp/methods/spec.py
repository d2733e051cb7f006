"""Models from dictionaries and TOML files."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayespp.atomic import PathLike
from bayespp.errors import SpecError, suggest
from bayespp.io.delimited import decode
from bayespp.methods.adaptive.adaptive import Adaptive
from bayespp.methods.adaptive.sliding_window import SlidingWindow
from bayespp.methods.base import Model
from bayespp.methods.blend.blend import Blend
from bayespp.methods.combination import Combination
from bayespp.methods.forests.forest import DistributionalForest, MOSForest
from bayespp.methods.forests.quantile_forest import QuantileForest
from bayespp.methods.forests.tree import DistributionalTree, MOSTree
from bayespp.methods.references import Climatology, RawEnsemble
from bayespp.methods.regression.boosting import Boosting
from bayespp.methods.regression.emos import EMOS

MAX_BYTES = 2**20
MAX_NESTING = 8

_MODELS: list[type[Model]] = [
    EMOS,
    SlidingWindow,
    Adaptive,
    Boosting,
    MOSTree,
    MOSForest,
    DistributionalTree,
    DistributionalForest,
    QuantileForest,
    Blend,
    Combination,
    RawEnsemble,
    Climatology,
]
KINDS = {model.kind: model for model in _MODELS}


def from_spec(spec: Mapping[str, Any] | PathLike) -> Model:
    """Build a model from `kind` and the fields of its class, as a dictionary or a TOML file.

    >>> from_spec({"kind": "emos", "formula": "obs ~ ens_mean"}) == EMOS("obs ~ ens_mean")
    True
    """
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


def _build(spec: Any, depth: int) -> Any:
    if not isinstance(spec, Mapping):
        return spec
    if depth > MAX_NESTING:
        raise SpecError(f"Models are nested deeper than the limit of {MAX_NESTING}.")
    values = dict(spec)
    kind = values.pop("kind", None)
    if not isinstance(kind, str) or kind not in KINDS:
        problem = "A spec needs a `kind`." if kind is None else f"There is no kind `{kind}`."
        raise SpecError(f"{problem} {suggest(kind, KINDS)}")
    fields = {field.name: field for field in dataclasses.fields(KINDS[kind])}
    for name in values.keys() - fields.keys():
        raise SpecError(f"`{kind}` has no field `{name}`. {suggest(name, fields)}")
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and name not in values:
            raise SpecError(f"`{kind}` needs the field `{name}`.")
    if "base" in values:
        values["base"] = _build(values["base"], depth + 1)
    if isinstance(values.get("models"), list | tuple):
        values["models"] = [_build(inner, depth + 1) for inner in values["models"]]
    return KINDS[kind](**values)
