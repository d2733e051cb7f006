"""Describe a statistical model's settings as the rows of a table, for the HTML reports.

The input is a *specification* (`spec`), which is the dictionary that `Model.to_spec` returns and
that is stored in the metadata of a saved forecast. Its entry `kind` names the model's class. The
other entries are the model's options, some of which hold the specifications of nested models, such
as those whose forecasts a `Combination` averages.

The option `response_type` says what kind of variable is forecast, such as "continuous", "count" or
"binary". If that variable has categories, the option `response_classes` lists them.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bayespp.engine.base import MODEL_CLASSES
from bayespp.errors import format_list
from bayespp.families.registry import default_family_name

ModelSpec = Mapping[str, Any]

# These options define a model, so they are shown even if they have their default values.
_MAIN_OPTIONS = ("formula", "response", "family", "method")
_MAX_LISTED_VALUES = 12  # A longer list, such as the members of an ensemble, is shortened.
# The table shows each option under its name in Python, so that a reader can look it up. The names
# that do not explain themselves are shown with these explanations.
_OPTION_MEANINGS = {
    "base": "the underlying model",
    "by": "a separate fit for each",
    "family": "distribution",
    "forecast": "raw forecast",
    "how": "what is combined",
    "lower": "lower bound",
    "members": "ensemble members",
    "method": "estimation",
    "response": "observed column",
    "roles": "column names",
    "upper": "upper bound",
}
_METHOD_NAMES = {
    "ml": "maximum likelihood",
    "crps": "minimum CRPS",
    "mcmc": "Markov chain Monte Carlo",
}


class SettingRow(NamedTuple):
    """One row of a table of settings.

    Attributes:
        depth: the level of indentation. It is 0 for the outermost model, 1 for its options and
            nested models, and one more for each further nesting.
        name: the name of the option.
        value: its value, as text.
        meaning: a few words that explain the name, or an empty string.
        is_model: whether the row introduces a model, whose options follow it.
        is_default: whether the option has its default value and is not among `_MAIN_OPTIONS`.
    """

    depth: int
    name: str
    value: str
    meaning: str = ""
    is_model: bool = False
    is_default: bool = False


def setting_rows(spec: ModelSpec, name: str = "model", depth: int = 0) -> Iterator[SettingRow]:
    """Yield a row that names a model, then a row per option, and then the rows of nested models."""
    # `MODEL_CLASSES` maps each `kind` to its class. It lacks a user-defined class that produced a
    # saved forecast but has not been imported.
    model_class = MODEL_CLASSES.get(spec["kind"])
    fields = dataclasses.fields(model_class) if model_class else ()
    defaults = {field.name: _format_value(field.default) for field in fields}
    class_name = model_class.__name__ if model_class else str(spec["kind"])
    yield SettingRow(depth, name, class_name, _OPTION_MEANINGS.get(name, ""), is_model=True)

    options = {key: value for key, value in spec.items() if key != "kind"}
    for option, value in options.items():
        if _nested_specs(option, value):
            continue
        text = _format_value(value)
        is_default = option not in _MAIN_OPTIONS and text == defaults.get(option)
        if option == "method" and text in _METHOD_NAMES:
            text = f"{text} ({_METHOD_NAMES[text]})"
        elif option == "family" and text == "normal":
            # This value of the option selects the default distribution for the `response_type`.
            text = default_family_name(options.get("response_type") or "continuous")
        elif option == "response_classes" and value:
            text = format_list(value, _MAX_LISTED_VALUES)  # True and False keep their spelling.
        meaning = _OPTION_MEANINGS.get(option, "")
        yield SettingRow(depth + 1, option, text, meaning, is_default=is_default)
    for option, value in options.items():
        for label, nested in _nested_specs(option, value).items():
            yield from setting_rows(nested, label, depth + 1)


def walk_specs(spec: ModelSpec) -> Iterator[ModelSpec]:
    """Yield a specification and all those that are nested in it, outermost first."""
    yield spec
    for option, value in spec.items():
        for nested in _nested_specs(option, value).values():
            yield from walk_specs(nested)


def _nested_specs(option: str, value: object) -> dict[str, ModelSpec]:
    """Return the specifications that an option holds, keyed by their names in the table."""
    if _is_spec(value):
        entries = {option: value}
    elif isinstance(value, Mapping):
        entries = {f"{option}: {key}": item for key, item in value.items()}
    elif isinstance(value, list):
        entries = {f"{option} ({i} of {len(value)})": item for i, item in enumerate(value, 1)}
    else:
        entries = {}
    return {
        label: item
        for label, item in entries.items()
        if isinstance(item, Mapping) and _is_spec(item)
    }


def _is_spec(value: object) -> bool:
    """Return whether a value is the specification of a model."""
    return isinstance(value, Mapping) and isinstance(value.get("kind"), str)


def _format_value(value: object) -> str:
    """Write the value of an option as plain text, without brackets or quotation marks."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_format_value(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return format_list([_format_value(item) for item in value], _MAX_LISTED_VALUES) or "none"
    return "none" if value is None else str(value)
