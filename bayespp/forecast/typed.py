"""Convert distributions on the number line to distributions of classes, counts or directions.

A `ResponseCoding` gives the type of the variable that is forecast, and the labels of any classes.
Each class has a *position* 0, 1, 2 and so on, and a *value* that stands for it in tables. A
`Distribution` holds one distribution per row, and a `Stack` is one that is assembled from several
`parts`. A part may also be a text, which is the reason why its rows have no forecast.
A user sets the type and the classes with a model's options `response_type` and `response_classes`.
"""

from dataclasses import replace

import numpy as np

from bayespp.errors import SpecError, format_list
from bayespp.forecast.circular import CircularDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.counts import CountDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import Stack, as_stack
from bayespp.table.responses import ResponseCoding


def from_family_output(distribution: Distribution, coding: ResponseCoding) -> Distribution:
    """Convert the distribution of a regression's family, which describes classes by position."""
    if coding.type == "count":
        return CountDistribution(distribution)
    if not coding.has_classes:
        return _convert(distribution, coding)
    positions = np.arange(len(coding.classes), dtype=float)[None]
    # A `Stack` evaluates a few rows at a time, which limits the memory of a posterior mixture.
    probabilities = as_stack(distribution).mass(positions)
    return ClassDistribution(coding, probabilities / probabilities.sum(axis=1, keepdims=True))


def with_coding(stack: Stack, coding: ResponseCoding) -> Stack:
    """Return forecasts as those of a response with the given type and classes.

    A part that is not yet of that type is taken for a distribution of values. Each class then gets
    the probability of the numbers that are nearest to its value.

    Raises:
        SpecError: a part is already of another type, or has other classes.
    """
    if coding.type == "continuous":
        return stack
    parts = tuple(part if isinstance(part, str) else _convert(part, coding) for part in stack.parts)
    return replace(stack, parts=parts, response=coding)


def class_probabilities(distribution: Distribution, coding: ResponseCoding) -> np.ndarray:
    """Return the probability of each class in the order of `coding.classes`, as (rows, classes)."""
    if isinstance(distribution, ClassDistribution):
        return distribution.mass(coding.values[None])
    order = np.argsort(coding.values)
    midpoints = (coding.values[order][1:] + coding.values[order][:-1]) / 2
    cumulative = as_stack(distribution).cdf(midpoints[None])
    return np.maximum(np.diff(cumulative, prepend=0, append=1), 0)[:, np.argsort(order)]


def _describe(coding: ResponseCoding) -> str:
    """Return the type of a response and any classes, for an error message."""
    classes = f" with the classes {format_list(coding.classes, 12)}" if coding.classes else ""
    return coding.type + classes


def _convert(part: Distribution, coding: ResponseCoding) -> Distribution:
    """Convert one distribution of values, unless it already has the right type."""
    if part.coding == coding:
        return part
    if part.coding.type != "continuous":
        raise SpecError(
            f"One forecast is {_describe(part.coding)}, but another is {_describe(coding)}. Give "
            "all models the same `response_type` and `response_classes`."
        )
    if coding.has_classes:
        return ClassDistribution(coding, class_probabilities(part, coding))
    return CircularDistribution(part) if coding.type == "circular" else part
