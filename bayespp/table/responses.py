"""The types of response, and the conversion of each type to numbers.

The *response* is the observed column that is forecast. It has one of these types:

- "continuous": a number on a line, such as a temperature.
- "binary": one of two classes, such as frost or no frost.
- "ordinal": one of several ordered classes, such as the cloud cover in eighths of the sky.
- "categorical": one of several classes without an order, such as rain, sleet or snow.
- "count": a whole number from 0 upward.
- "circular": a compass direction in degrees, where 360 is the same as 0.

The statistical methods see every response as floats. A class has a *label*, which is how the user
writes it, a *position* 0, 1, 2, ... among the classes, and a *value*, which is the float that
stands for it. If all labels are numbers, the value is the label. Otherwise it is the position,
unless that could be confused with a label that consists of digits (see `ResponseCoding.values`).
Converting a column twice therefore gives the same result as converting it once.

The messages mention two options of a model. `response_type` sets the type, and `response_classes`
lists the labels of all classes, from the lowest to the highest if they have an order. By default,
both are learned from the training table.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.table.columns import as_numbers, describe_rows, get_column, guess_column_type
from bayespp.table.directions import get_without_calms, parse_compass_points
from bayespp.table.labels import format_label, natural_order
from bayespp.table.units import is_difference_name, same_unit

ResponseType = Literal["continuous", "binary", "ordinal", "categorical", "count", "circular"]
ClassLabel = bool | int | float | str

RESPONSE_TYPES: tuple[ResponseType, ...] = get_args(ResponseType)
CLASS_TYPES: tuple[ResponseType, ...] = ("binary", "ordinal", "categorical")
FULL_CIRCLE = 360.0
# A regression has a parameter for each class, and a column with more labels than this is far more
# likely to be an identifier or a measurement.
MAX_CLASSES = 50

# This matches the names of the Climate and Forecast conventions, such as `wind_from_direction`, and
# the usual abbreviations, such as `wind_dir` and `wdir10m`. The name may end in a height, in a word
# such as `obs` or an ensemble member's `m3`, and in a unit in brackets.
_DIRECTION_NAME = re.compile(
    r"(?:.*[^a-z])?(?:(?:wind|wave)?direction|(?:wind|wave|gust)[^a-z]?dir|wdir)"
    r"(?:[^a-z]?\d+[^a-z]?m?)?(?:[^a-z](?:obs|observed|fc|forecast|raw|mean|deg|m\d+))?"
    r"\s*(?:[\[(].*[\])])?"
)
_ANGLE_UNIT = re.compile(r"(?i:°|deg|(?:arc_|angular_)?degrees?)(?:[ _]?[Tt]rue|_?T)?")
# An angle in such a unit is measured from true north. GRIB writes it as "Degree true".
_COMPASS_UNIT = re.compile(r"(?i:°|deg|degrees?|radians?)(?:[ _]?[Tt]rue|_?T)")
_DIMENSIONLESS_UNITS = (None, "", "1")


@dataclass(frozen=True)
class ResponseCoding:
    """The type of a response, and the labels of its classes.

    Attributes:
        type: the type of the response.
        classes: the labels, in the order of their positions. It is empty if the type has no
            classes, or if they have not yet been learned from a training table.
    """

    type: ResponseType = "continuous"
    classes: tuple[ClassLabel, ...] = ()

    @property
    def has_classes(self) -> bool:
        """Whether the type is binary, ordinal or categorical."""
        return self.type in CLASS_TYPES

    @property
    def has_numeric_labels(self) -> bool:
        """Whether every label is a number or a boolean, so that it can serve as its own value."""
        return not any(isinstance(label, str) for label in self.classes)

    @cached_property
    def values(self) -> np.ndarray:
        """The value of each class, in the order of their positions."""
        if self.has_numeric_labels:
            return np.array(self.classes, dtype=float)
        # A file may give a label such as "2" back as a number, so no other class may have that
        # value.
        numerals = {k: int(label) for k, label in enumerate(self.classes) if str(label).isdecimal()}
        positions = np.arange(len(self.classes), dtype=float)
        if len(numerals) == len(positions):
            numbers = np.array(list(numerals.values()), dtype=float)
            if (np.diff(np.sort(numbers) if self.type == "categorical" else numbers) > 0).all():
                return numbers
        if all(number >= len(positions) for number in numerals.values()):
            return positions
        offsets = {number - k for k, number in numerals.items()}
        if len(offsets) == 1:  # For example, "1", "2" and "3+" get the values 1, 2 and 3.
            return positions + offsets.pop()
        return positions + 10.0 ** len(str(max(*numerals.values(), len(positions))))

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Convert values to positions, as floats, with NaN for a number that is no class's value.

        The numbers are returned unchanged if the type has no classes.
        """
        if not self.has_classes:
            return values
        order = np.argsort(self.values)
        nearest = order[np.minimum(np.searchsorted(self.values[order], values), len(order) - 1)]
        return np.where(self.values[nearest] == values, nearest, np.nan)

    def labels(self, values: np.ndarray) -> np.ndarray:
        """Convert values to an array of labels of the same shape, with None in place of NaN."""
        positions = np.nan_to_num(self.positions(values), nan=len(self.classes)).astype(int)
        return np.array([*self.classes, None], dtype=object)[positions]

    def decode(self, column: pd.Series) -> pd.Series:
        """Reverse `encode`. Text becomes a pandas Categorical, and numbers stay as they are."""
        if all(type(label) in (int, float) for label in self.classes):
            return column
        labels = pd.Series(self.labels(column.to_numpy(float)), column.index, object, column.name)
        if self.has_numeric_labels:  # These are booleans.
            return labels.infer_objects()
        return labels.astype(pd.CategoricalDtype(self.classes, self.type != "categorical"))

    def encode(self, column: pd.Series, unseen: Literal["raise", "omit"] = "raise") -> np.ndarray:
        """Convert a column of observations to floats, with NaN where they are missing.

        Args:
            column: the observations. Its name and its index are used in messages.
            unseen: whether a label that is not one of the classes raises an error, or gives a
                warning and counts as missing.

        Raises:
            DataError: an observation is impossible for the type.
        """
        if self.has_classes:
            return self._encode_classes(column, unseen)
        values = as_numbers(parse_compass_points(column) if self.type == "circular" else column)
        if self.type == "count":
            _require_counts(column, values)
        return wrap_directions(column, values) if self.type == "circular" else values

    def encode_argument(self, values: ArrayLike, name: str) -> np.ndarray:
        """Apply `encode` to a function's argument `name`, which is one value or an array."""
        array = np.asarray(values)
        if self.has_classes and array.dtype.kind not in "fbi":  # `encode` uses these dtypes.
            array = np.asarray(values, dtype=object)
        index = values.index if isinstance(values, pd.Series) else None
        return self.encode(pd.Series(array.ravel(), index, name=name)).reshape(array.shape)

    def _encode_classes(self, column: pd.Series, unseen: Literal["raise", "omit"]) -> np.ndarray:
        """Return the value of each row's class. Labels are compared as text, so "1" matches 1.0."""
        pairs = list(zip(self.classes, self.values.tolist(), strict=True))
        value_of = {_label_key(label): value for label, value in pairs}
        # A number that equals a class's value is assumed to come from an earlier conversion. Users
        # never see the values of unordered classes, so for these only floats are read that way, and
        # integers are assumed to be the user's own labels.
        may_be_converted = column.dtype.kind == "f" or self.type != "categorical"
        converted = {_label_key(value): value for _, value in pairs if may_be_converted}
        lookup = converted | value_of
        codes, distinct = pd.factorize(column)
        keys = [_label_key(label) for label in distinct.tolist()]
        holds_events = column.dtype.kind == "b" or (
            column.dtype.kind == "i" and self.type == "binary"
        )
        if holds_events and "1" not in value_of and "1" in lookup:
            self._warn_about_booleans(column.name)
        # The code -1 of a missing value selects the last entry of each of these arrays.
        values = np.array([*(lookup.get(key, np.nan) for key in keys), np.nan])[codes]
        is_unseen = np.array([*(key != "" and key not in lookup for key in keys), False])[codes]
        if is_unseen.any():
            message = (
                f"`{column.name}` has an unknown class "
                f"({format_list(column[is_unseen].unique().tolist())}) "
                f"{describe_rows(column.index, is_unseen)}. The classes that were declared or "
                f"seen in training are {format_list(self.classes, 12)}. Correct those values, or "
                "list every class that is unseen in training in the option `response_classes`."
            )
            if unseen == "raise":
                raise DataError(message)
            warn(
                f"{message} These observations were ignored.",
                code="unseen_class",
                columns=[str(column.name)],
            )
        return values

    def _warn_about_booleans(self, name: object) -> None:
        """Warn that True or 1 is taken for a class with a text label other than "yes"."""
        label = self.labels(np.ones(1))[0]
        if str(label).lower() != "yes":
            warn(
                f"`{name}` holds booleans or 0 and 1, but the classes are "
                f"{format_list(self.classes, 12)}. True, or 1, was taken to mean {label!r}. Give "
                "the labels themselves.",
                code="booleans_for_labels",
                columns=[str(name)],
            )


CONTINUOUS = ResponseCoding()


def get_response(table: pd.DataFrame, name: str, coding: ResponseCoding) -> pd.Series:
    """Return a table's observed column. A direction is in degrees, and is missing in a calm.

    A calm is a row in which the matching speed, such as `wind_speed` for `wind_direction`, is 0.
    """
    if coding.type == "circular":
        return parse_compass_points(get_without_calms(table, name))
    return get_column(table, name)


def _label_key(label: object) -> str:
    """Return the text by which labels are matched. A file may store True as 1 or as "true"."""
    text = format_label(label)
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def _require_counts(column: pd.Series, values: np.ndarray) -> None:
    """Raise a `DataError` if any of a column's values is negative or fractional."""
    is_invalid = (values < 0) | (values % 1 > 0)
    if is_invalid.any():
        raise DataError(
            f"`{column.name}` is a count, so it must hold whole numbers from 0 upward, but it is "
            f"negative or fractional {describe_rows(column.index, is_invalid)}, for example "
            f"{values[is_invalid][0]:g}. Correct those values or set them to missing. If the "
            'column is not a count, use `response_type="continuous"`.'
        )


def wrap_directions(column: pd.Series, degrees: np.ndarray) -> np.ndarray:
    """Return a column's directions in [0, 360). They may be given from 0 to 360, or −180 to 180.

    Raises:
        DataError: the directions fit in neither range.
    """
    is_signed = not (np.abs(degrees) > FULL_CIRCLE / 2).any()
    is_outside = (degrees < 0) | (degrees > FULL_CIRCLE)
    if is_outside.any() and not is_signed:
        raise DataError(
            f"`{column.name}` is a direction, but it is outside the range of 0 to 360 degrees "
            f"{describe_rows(column.index, is_outside)}, for example {degrees[is_outside][0]:g}. "
            "Correct those values. If they are codes for a calm, a variable wind or a missing "
            "value, set them to missing."
        )
    return degrees % FULL_CIRCLE % FULL_CIRCLE  # One `%` rounds a tiny negative number to 360.


def has_direction_name(name: object) -> bool:
    """Return whether a column has one of the usual names of a compass direction."""
    return bool(_DIRECTION_NAME.fullmatch(str(name).lower()))


def is_angle_unit(unit: str | None) -> bool:
    """Return whether a unit is a spelling of the degree of arc."""
    return bool(unit and _ANGLE_UNIT.fullmatch(unit))


def is_compass_unit(unit: str | None) -> bool:
    """Return whether a unit, such as "degree_true", belongs only to compass directions."""
    return bool(unit and _COMPASS_UNIT.fullmatch(unit))


def _is_named_direction(name: object, unit: str | None) -> bool:
    """Return whether a column's name or unit says that it is a direction, and not its spread."""
    return has_direction_name(name) or (is_compass_unit(unit) and not is_difference_name(str(name)))


def is_in_radians(unit: str | None) -> bool:
    """Return whether a unit is a spelling of the radian."""
    return bool(unit and unit.lower().startswith("rad") and same_unit(unit, "rad"))


def looks_like_direction_in_radians(name: str, unit: str | None) -> bool:
    """Return whether a column's name and unit show that it holds directions in radians."""
    return is_in_radians(unit) and _is_named_direction(name, unit)


def looks_like_direction(column: pd.Series, unit: str | None) -> bool:
    """Return whether a column's name or unit shows that it holds directions in degrees.

    The unit "degree" is also used for temperatures and for angles such as the sun's elevation, so
    it counts only if the values occur in all four quadrants of the circle. The readers give the
    unit "degree_true" to a variable that its file describes as a direction.
    """
    if column.dtype.kind not in "fi":
        return False
    has_angle_unit = is_angle_unit(unit)
    if _is_named_direction(column.name, unit):
        return has_angle_unit or unit in _DIMENSIONLESS_UNITS
    if not has_angle_unit:
        return False
    degrees = column.dropna().to_numpy(float)
    return len(np.unique(degrees % FULL_CIRCLE // 90)) == 4


def holds_labels(column: pd.Series) -> bool:
    """Return whether a column has text that cannot be read as numbers with a few typing errors."""
    if column.dtype.kind != "O":
        return False
    distinct = pd.Series(_distinct_labels(column), dtype=object)
    is_number = pd.to_numeric(distinct, errors="coerce").notna()
    return bool(is_number.mean() < 0.5) and guess_column_type(distinct) == "category"


def infer_response_type(column: pd.Series, unit: str | None) -> ResponseType:
    """Return the type of a response where that is unambiguous, and otherwise "continuous".

    Whole numbers are never taken for counts or ordered classes, because temperatures and many other
    continuous variables are often rounded. Only 0 and 1 without a physical unit are binary.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return "binary" if len(column.cat.categories) == 2 else "ordinal"
    if holds_labels(column):
        return "binary" if len(_declared_labels(column)) <= 2 else "categorical"
    if looks_like_direction(column, unit):
        return "circular"
    if column.dtype.kind == "b":
        return "binary"
    if column.dtype.kind not in "fiO" or unit not in _DIMENSIONLESS_UNITS:
        return "continuous"
    if column.dtype.kind != "O" and not (column.min() == 0 and column.max() == 1):
        return "continuous"  # This saves finding the distinct values of an ordinary response.
    labels = _distinct_labels(column)
    is_boolean = bool(labels) and all(isinstance(label, bool) for label in labels)
    return "binary" if is_boolean or set(map(_label_key, labels)) == {"0", "1"} else "continuous"


def learn_classes(
    column: pd.Series, response_type: ResponseType, bounds: tuple[float, float]
) -> tuple[ClassLabel, ...]:
    """Return the labels of a response's classes, in the order of their positions.

    They are the categories of a pandas Categorical, or else the labels that occur. Ordinal whole
    numbers between finite `bounds` include every whole number between them. Classes without an
    order are sorted by falling frequency, so that renaming them cannot change a fit unless two
    are exactly as frequent.

    Raises:
        DataError: the number of classes does not suit the type, or their order is unknown.
    """
    labels = _declared_labels(column)
    is_numeric = not any(isinstance(label, str) for label in labels)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)
    if not is_ordered:
        labels.sort(key=lambda label: label if is_numeric else natural_order(str(label).lower()))
    if response_type == "ordinal" and not (is_ordered or is_numeric):
        raise DataError(
            f"`{column.name}` is ordinal, but the order of its classes ({format_list(labels)}) is "
            "not known. List them from the lowest to the highest in the option `response_classes`, "
            "or make the column an ordered pandas Categorical."
        )
    if response_type == "binary" and is_numeric and set(labels) <= {0, 1}:
        return (False, True) if any(isinstance(label, bool) for label in labels) else (0, 1)
    are_integers = all(type(label) is int for label in labels) and labels == sorted(labels)
    if response_type == "ordinal" and are_integers and bounds[1] - bounds[0] < MAX_CLASSES:
        labels = list(range(int(np.ceil(bounds[0])), int(bounds[1]) + 1))
    if not 2 <= len(labels) <= (2 if response_type == "binary" else MAX_CLASSES):
        expected = "2" if response_type == "binary" else f"from 2 to {MAX_CLASSES}"
        raise DataError(
            f"The {response_type} response `{column.name}` must have {expected} classes, but has "
            f"{len(labels):,} ({format_list(labels)}). Correct any misspelt values, choose another "
            "`response_type`, or list all classes in the option `response_classes`."
        )
    if response_type == "categorical":
        counts = column.map(_label_key, na_action="ignore").value_counts()
        labels.sort(key=lambda label: -counts.get(_label_key(label), 0))
    if is_numeric and response_type != "categorical" and labels != sorted(labels):
        # Values must increase with the order, so these numbers cannot be values, and become text.
        return tuple(map(format_label, labels))
    return tuple(labels)


def validate_classes(response_type: ResponseType | None, classes: tuple[ClassLabel, ...]) -> None:
    """Raise a `SpecError` unless the option `response_classes` suits the option `response_type`."""
    if response_type is not None and response_type not in CLASS_TYPES:
        raise SpecError(
            f"A {response_type} response has no classes. Remove `response_classes`, or choose "
            'the `response_type` "binary", "ordinal" or "categorical".'
        )
    most = 2 if response_type == "binary" else MAX_CLASSES
    if not 2 <= len(set(map(_label_key, classes))) == len(classes) <= most:
        raise SpecError(
            f"`response_classes` must list at least 2 and at most {most} classes without "
            f"repeating any, but it is {format_list(classes, 12)}."
        )
    coding = ResponseCoding("ordinal", classes)
    if response_type in ("binary", "ordinal") and (np.diff(coding.values) < 0).any():
        raise SpecError(
            f"`response_classes` lists numbers ({format_list(classes, 12)}), which must be in "
            "increasing order. If they are only names, write them as text."
        )


def _distinct_labels(column: pd.Series) -> list[ClassLabel]:
    """Return the labels that occur in a column, apart from blank text."""
    return _plain_labels(column.dropna().unique().tolist())


def _declared_labels(column: pd.Series) -> list[ClassLabel]:
    """Return the categories of a pandas Categorical, or else the labels that occur."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_labels(column.cat.categories.tolist())
    return _distinct_labels(column)


def _plain_labels(objects: list[object]) -> list[ClassLabel]:
    """Convert objects to booleans, numbers and text, and drop repeated and blank ones."""
    labels: dict[str, ClassLabel] = {}
    for item in objects:
        if isinstance(item, bool | np.bool_):
            label: ClassLabel = bool(item)
        elif isinstance(item, int | float | np.number):
            label = int(item) if float(item).is_integer() else float(item)
        else:
            label = format_label(item)
        labels.setdefault(_label_key(label), label)
    return [label for key, label in labels.items() if key]
