"""Decide the type of a model's response, and record it in the model's options.

A model is a frozen dataclass with the options of a statistical method. Its *response* is the
observed column, whose types are described in `bayespp.table.responses`. A model may contain other
models, and `walk_models` yields it together with all of those. They all share one response.

Before training, the options `response_type` and `response_classes` hold what the user has set.
`resolve_response` completes them from the training table, so the code of a statistical method can
rely on `model._response`, which holds the type and the classes. A model that was saved by release
1.0.0 or 1.1.0 has neither option, and is continuous.

The `CLASS_TYPES` are "binary", "ordinal" and "categorical", and a compass direction is "circular".
The option `family` names the family of the forecast distribution. A model's `_requirements` hold
the type that its options imply, and the lower and upper `bounds` of the response.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, ModelType, is_built_in, replace_fields, walk_models
from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.table.columns import find_column
from bayespp.table.flags import FlagMeanings, flags_of
from bayespp.table.responses import (
    CLASS_TYPES,
    MAX_CLASSES,
    ClassLabel,
    ResponseType,
    holds_labels,
    infer_response_type,
    learn_classes,
    looks_like_direction,
    looks_like_direction_in_radians,
)


def resolve_response(
    model: ModelType, table: pd.DataFrame, flags: Mapping[str, FlagMeanings] | None = None
) -> ModelType:
    """Return the model with the type and the classes of its response filled in.

    The type is the one that the user has set, or else the one that the options imply, as a family
    of distributions does. Failing that, it is inferred from the column. The options of a continuous
    model are left as they are. `flags` has an entry for each column that its file describes as
    codes for classes, with the meaning of each code.

    Raises:
        SpecError: the models disagree about the response, or one cannot forecast its type.
        DataError: the column does not suit the type.
    """
    name = find_column(table.columns, model.response_column)
    if name is None:  # Fitting reports this, unless the model needs no observations.
        return model
    column = table[name]
    response_type = declared_type(model)
    classes = declared_classes(model)
    meanings = flags_of(table, name, flags) if flags else None
    if meanings is not None:
        # Every code that the file lists is a class, even if it does not occur.
        listed = list(map(float, meanings)) if len(meanings) <= MAX_CLASSES else []
        codes = np.union1d(listed, column.dropna().unique())
        column = column.astype(float).astype(pd.CategoricalDtype(codes))
    if response_type is None:
        if meanings is not None:
            response_type = "binary" if len(column.cat.categories) <= 2 else "categorical"
        elif looks_like_direction_in_radians(name, model.units):
            response_type = "circular"
        else:
            response_type = infer_response_type(column, model.units)
        # A model with a likelihood written by the user takes numbers as they are, even 0 and 1.
        infers_from_numbers = all(item._infers_type_from_numbers for item in walk_models(model))
        if not (infers_from_numbers or classes or holds_labels(column)):
            response_type = "continuous"
        if classes and (response_type not in CLASS_TYPES or len(classes) > 2):
            response_type = _type_of_listed_classes(classes, response_type)
    _require_support(model, response_type)
    if response_type not in CLASS_TYPES:
        # A direction may be written as text, such as "NNE".
        has_labels = response_type != "circular" and holds_labels(column)
        if has_labels and all(is_built_in(type(item)) for item in walk_models(model)):
            raise DataError(
                f"The response `{name}` holds labels such as {column.dropna().iloc[0]!r}, but the "
                f"model is set up for a {response_type} response. To forecast classes, remove the "
                "options `family` and `response_type`. Otherwise, convert the labels to numbers."
            )
        is_continuous = response_type == "continuous"
        is_users_choice = any(item.response_type for item in walk_models(model))
        if is_continuous and not is_users_choice and looks_like_direction(column, model.units):
            warn(
                f"`{name}` seems to be a direction, but the model's family or method treats it as "
                "a number on a line, on which 359 degrees is far from 1. Set "
                '`response_type="circular"` and remove any `family`, or set '
                '`response_type="continuous"` if that is intended.',
                code="suspect_direction",
                columns=[name],
            )
        return model if is_continuous else replace_fields(model, response_type=response_type)
    classes = classes or learn_classes(column, response_type, model._requirements.bounds)
    return replace_fields(model, response_type=response_type, response_classes=classes)


def share_response(models: Mapping[str, ModelType], table: pd.DataFrame) -> dict[str, ModelType]:
    """Pass the classes or the circular type that one of several models declares to the others.

    The models are to be compared, and have the same response. Those that declare a type or classes
    themselves are left unchanged. So are all if the response holds ordered numbers that are
    continuous by default, because a model can be compared with its own ordinal version.
    """
    declaring = [
        model for model in models.values() if declared_type(model) or declared_classes(model)
    ]
    name = find_column(table.columns, next(iter(models.values())).response_column)
    if name is None:
        return dict(models)
    for model in declaring:
        coding = resolve_response(model, table)._response
        is_number = infer_response_type(table[name], model.units) == "continuous"
        if coding.type in ("categorical", "circular") or (coding.has_classes and not is_number):
            options = {"response_type": coding.type, "response_classes": coding.classes or None}
            return {
                key: other if other in declaring else replace_fields(other, **options)
                for key, other in models.items()
            }
    return dict(models)


def declared_type(model: ModelBase) -> ResponseType | None:
    """Return the type that the options of a model and of the models inside it set or imply."""
    models = list(walk_models(model))
    types = {item.response_type for item in models if item.response_type}
    types = types or {kind for item in models if (kind := item._requirements.implied_response_type)}
    if len(types) > 1:
        raise SpecError(
            f"The models that forecast `{model.response_column}` disagree about its type "
            f"({format_list(sorted(types))}). Give them the same `response_type`, and families "
            "that suit it."
        )
    return next(iter(types), None)


def declared_classes(model: ModelBase) -> tuple[ClassLabel, ...]:
    """Return the classes that a model or a model inside it lists, or an empty tuple."""
    lists = {tuple(item.response_classes) for item in walk_models(model) if item.response_classes}
    if len(lists) > 1:
        raise SpecError(
            f"The models that forecast `{model.response_column}` list different "
            "`response_classes`. Give the list only once, to the outermost model."
        )
    return next(iter(lists), ())


def _type_of_listed_classes(
    classes: tuple[ClassLabel, ...], inferred: ResponseType
) -> ResponseType:
    """Return the type of a response whose classes the user has listed without giving a type."""
    if len(classes) == 2:
        return "binary"
    if inferred not in CLASS_TYPES:
        raise SpecError(
            "`response_classes` does not say whether the classes have an order. Add "
            '`response_type="ordinal"` or `response_type="categorical"`.'
        )
    return "ordinal" if inferred == "ordinal" else "categorical"


def _require_support(model: ModelBase, response_type: ResponseType) -> None:
    """Raise a `SpecError` if the model, or a model inside it, cannot forecast the type."""
    for item in walk_models(model):
        if response_type not in item._response_types:
            could_be_continuous = item.response_type is None and response_type != "categorical"
            remedy = ' To treat it as a number on a line, set `response_type="continuous"`.'
            raise SpecError(
                f"The response `{model.response_column}` is {response_type}, which "
                f"{type(item).__name__} cannot forecast. Use `EMOS` or `Auto`, which support every "
                f"type of response.{remedy if could_be_continuous else ''}"
            )
