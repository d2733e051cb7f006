"""Bring forecasts to one type of response, and say which scores suit each type.

The *response* is the observed variable. It is continuous, binary, ordinal, categorical, a count or
circular (a compass direction). A `ResponseCoding` holds that type and the *labels* of any classes.
Each class also has a *value*, which is the float that stands for it in arrays. This is the label
itself if all labels are numbers, and otherwise the position of the class.

A `Forecast` holds one probability distribution per row in `_distributions`, and its coding in
`_coding`. Forecasts can be compared only if they have the same coding, because the type decides
which score `Forecast.crps` computes. CRPS stands for continuous ranked probability score.

A forecast *of numbers*, or *on the number line*, is that of a continuous response or a count. The
messages mention two options of a model: `response_type` sets the type, and `response_classes` lists
the labels of all classes.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayespp.errors import SpecError, format_list
from bayespp.forecast.circular import CircularDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.typed import class_probabilities
from bayespp.table.labels import format_label
from bayespp.table.responses import CONTINUOUS, FULL_CIRCLE, ClassLabel, ResponseCoding

# A forecast on the number line is wrapped onto the circle from −360 to 720 degrees. That holds
# nearly all the probability of a forecast that was fitted to directions.
_TURNS = (-FULL_CIRCLE, 0.0, FULL_CIRCLE)


class MainScore(NamedTuple):
    """The names of the score that `Forecast.crps` computes for one type of response.

    Attributes:
        short: the name in a heading, such as "CRPS".
        long: the name in full.
        unit: the unit of the score, or None if it has none or that is unknown.
    """

    short: str = "CRPS"
    long: str = "continuous ranked probability score"
    unit: str | None = None

    @property
    def skill(self) -> str:
        """The name of the relative reduction of the score, such as "Brier skill"."""
        return f"{self.short.removesuffix(' score')} skill"

    @property
    def introduction(self) -> str:
        """The full name, followed by the abbreviation if there is one."""
        return self.long if self.long == self.short else f"{self.long} ({self.short})"


def main_score(coding: ResponseCoding, unit: str | None = None) -> MainScore:
    """Describe the score by which forecasts are ranked. `unit` is that of the response."""
    if coding.type == "ordinal":
        return MainScore("RPS", "ranked probability score")
    if coding.has_classes:
        return MainScore("Brier score", "Brier score")
    if coding.type == "circular":
        return MainScore(long="circular continuous ranked probability score", unit="degrees")
    return MainScore(unit=unit)


def is_quantity(coding: ResponseCoding) -> bool:
    """Return whether the response is an amount on the number line: continuous or a count."""
    return coding.type in ("continuous", "count")


def has_informative_intervals(coding: ResponseCoding) -> bool:
    """Return whether medians and intervals say enough about a forecast to be shown in reports."""
    return coding.type not in ("binary", "categorical")


def require_number_line(coding: ResponseCoding, subject: str) -> None:
    """Raise an error if values of the response are not above or below each other.

    `subject` begins the message, and names what needs such values, as in "A threshold".
    """
    if coding.type == "categorical":
        raise SpecError(
            f"{subject} has no meaning for classes without an order. Use the Brier score, the log "
            "score or the reliability of each class. If the classes do have an order, forecast "
            'them with `response_type="ordinal"`.'
        )
    if coding.type == "circular":
        raise SpecError(
            f"{subject} has no meaning for a direction, because no direction is above another. "
            "Use `crps`, `log_score`, `median_error` or `coverage`, which measure angles, or "
            "`probabilities` for the sectors of the compass."
        )


def to_user_values(coding: ResponseCoding, values: np.ndarray) -> np.ndarray:
    """Return observations in the form that `Forecast.sample` has.

    Unordered classes that are named by text get their labels, because their values are arbitrary,
    and differ between fits. All other values are returned unchanged.
    """
    is_text = coding.type == "categorical" and not coding.has_numeric_labels
    return coding.labels(values) if is_text else values


def label_text(label: ClassLabel) -> str:
    """Return the text by which the classes of two forecasts are matched. True matches 1."""
    return format_label(int(label) if isinstance(label, bool) else label)


def common_coding(codings: Iterable[ResponseCoding]) -> ResponseCoding:
    """Return the type and the classes with which forecasts of the given types are compared.

    Classes and directions take precedence over numbers, and ordered classes over unordered ones.
    The result has the classes of all forecasts.

    Raises:
        SpecError: if the types, the labels or the orders of the classes contradict each other.
    """
    distinct = list(dict.fromkeys(codings))
    if len(distinct) == 1:
        return distinct[0]
    # A continuous forecast or a count can be converted, so only classes and directions decide.
    typed = [coding for coding in distinct if not is_quantity(coding)]
    if len(typed) < 2:
        return typed[0] if typed else CONTINUOUS
    if not all(coding.has_classes for coding in typed):
        raise SpecError(
            "Forecasts of a direction cannot be compared with forecasts of classes. Give all "
            "methods the same `response_type`."
        )
    ordered = [coding for coding in typed if coding.type != "categorical"]
    largest = max(ordered or typed, key=lambda coding: len(coding.classes))
    label_by_text = {
        label_text(label): label for coding in (*typed, largest) for label in coding.classes
    }
    order = [label_text(label) for label in largest.classes]
    extra = [text for text in label_by_text if text not in order]
    classes = tuple(label_by_text[text] for text in (*order, *extra))
    if all(coding.has_numeric_labels for coding in typed) and ordered:
        return ResponseCoding("binary" if len(classes) == 2 else "ordinal", tuple(sorted(classes)))
    for coding in typed:  # Each must share a label with the largest, and agree with its order.
        texts = [label_text(label) for label in coding.classes]
        shared = [text for text in order if text in texts]
        has_other_order = coding.type == "ordinal" and shared != texts
        if not shared or has_other_order or (extra and largest.type == "ordinal"):
            other = next(item for item in (coding, *typed) if item != largest)
            raise SpecError(
                "The forecasts disagree about their classes. One has "
                f"{format_list(largest.classes, 12)}, and another has "
                f"{format_list(other.classes, 12)}. Give "
                "all methods the same classes, in the same order, as `response_classes`."
            )
    return ResponseCoding("categorical", classes) if extra else largest


def to_common_type(
    forecasts: Mapping[str, Forecast], required: ResponseCoding = CONTINUOUS
) -> tuple[dict[str, Forecast], str]:
    """Convert named forecasts to the `common_coding` of their own types and the `required` one.

    Returns:
        The forecasts, and a sentence that names those that were converted from the number line. It
        is empty if there are none.
    """
    coding = common_coding([required, *(forecast._coding for forecast in forecasts.values())])
    if is_quantity(coding):
        return dict(forecasts), ""
    converted = {name: convert_forecast(forecast, coding) for name, forecast in forecasts.items()}
    names = [name for name, forecast in forecasts.items() if is_quantity(forecast._coding)]
    action = "rounded to the nearest class" if coding.has_classes else "wrapped onto the circle"
    return converted, f"The forecasts of {format_list(names)} were {action}." if names else ""


def convert_forecast(forecast: Forecast, coding: ResponseCoding) -> Forecast:
    """Convert a forecast to one of the given classes, or of a direction.

    Numbers are rounded to the nearest class, or wrapped onto the circle. A forecast of other
    classes gives the probability 0 to those that it lacks.
    """
    source = forecast._coding
    if source == coding:
        return forecast
    if is_quantity(source) and not coding.has_numeric_labels:
        raise SpecError(
            "A forecast of numbers cannot be compared with one of the classes "
            f"{format_list(coding.classes, 12)}. Create it with `Forecast.from_probabilities`, and "
            "give it the same labels."
        )

    def convert(part: Distribution) -> Distribution:
        if coding.type == "circular":
            return CircularDistribution(WrappedDistribution(part))
        if not source.has_classes:
            return ClassDistribution(coding, class_probabilities(part, coding))
        # This matrix has the shape (old classes, new classes), and is true where they are the same.
        is_same = np.equal.outer(*([*map(label_text, item.classes)] for item in (source, coding)))
        return ClassDistribution(coding, class_probabilities(part, source) @ is_same)

    # A part holds the distributions of some rows, or is the text that says why they have none.
    stack = forecast._distributions
    parts = tuple(part if isinstance(part, str) else convert(part) for part in stack.parts)
    return forecast._with(_distributions=replace(stack, parts=parts, response=coding))


@dataclass(frozen=True)
class WrappedDistribution(Distribution):
    """The distribution of Y modulo 360, where Y has the distribution `inner` on the number line.

    The methods take directions from 0 to 360, of the shape (rows, points) or (1, points).
    """

    inner: Distribution

    def __len__(self) -> int:
        return len(self.inner)

    @property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """The number of rows to evaluate at a time."""
        return self.inner.chunk_rows

    @property
    def has_density(self) -> bool:
        """Whether `inner` has a density, which an ensemble does not."""
        return self.inner.has_density

    def take(self, rows: np.ndarray) -> "WrappedDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return WrappedDistribution(self.inner.take(rows))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of the arc from north, exclusive, clockwise to x."""
        arcs = (self.inner.cdf(x + turn) - self.inner.cdf(np.array([[turn]])) for turn in _TURNS)
        return np.asarray(sum(arcs))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of exactly the direction x."""
        return np.asarray(sum(self.inner.mass(x + turn) for turn in _TURNS))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density per degree."""
        return np.logaddexp.reduce([self.inner.log_density(x + turn) for turn in _TURNS])
