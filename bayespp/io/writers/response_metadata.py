"""Record the type of the forecast variable in a forecast file, together with any classes.

The *response* is the variable that is forecast. Its types, such as "binary" and "circular", are
described in `bayespp.table.responses`. The *provenance* of a forecast is a dictionary of strings
that every file format stores. A continuous response adds no entries to it.

A `ResponseCoding` holds a type and the labels of its `classes`. Its `values` are the numbers that
stand for them, which are the labels themselves if those are numbers, and otherwise 0, 1, 2 and so
on. The Climate and Forecast (CF) conventions call such numbers *flags*, and describe them by the
attributes `flag_values` and `flag_meanings` (CF section 3.5).
"""

import json
import re
from collections.abc import Mapping, Sequence

from bayespp.errors import DataError
from bayespp.table.responses import (
    RESPONSE_TYPES,
    ClassLabel,
    ResponseCoding,
    ResponseType,
)

COMPASS_POINTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")


def response_provenance(
    response_type: ResponseType, classes: Sequence[ClassLabel]
) -> dict[str, str]:
    """Return the entries of the provenance that record the type and any classes."""
    entries: dict[str, str] = {"response_type": response_type}
    if classes:
        entries["response_classes"] = json.dumps(list(classes), ensure_ascii=False)
    return entries


def recorded_response(provenance: Mapping[str, str]) -> ResponseCoding:
    """Return the type and the classes that a provenance records, in the order of the file.

    Raises:
        DataError: the entries are not those that `response_provenance` writes.
    """
    response_type = provenance.get("response_type", "continuous")
    try:
        classes = tuple(json.loads(provenance.get("response_classes", "[]")))
        return ResponseCoding(RESPONSE_TYPES[RESPONSE_TYPES.index(response_type)], classes)
    except (ValueError, TypeError) as error:
        raise DataError(
            "The forecast's metadata has an invalid `response_type` or `response_classes` "
            f"({response_type!r} and {provenance.get('response_classes')!r}). Write the forecast "
            "again."
        ) from error


def written_classes(provenance: Mapping[str, str]) -> ResponseCoding:
    """Return the classes whose probabilities a file holds. Those of a direction are its sectors."""
    coding = recorded_response(provenance)
    return ResponseCoding("categorical", COMPASS_POINTS) if coding.type == "circular" else coding


def flag_attributes(provenance: Mapping[str, str]) -> dict[str, object]:
    """Return the CF attributes of a variable that holds the values of the `written_classes`.

    The result is empty if the labels are numbers that need no explanation. Numbers that were flags
    in the training data keep their meanings, which the provenance has as a JSON object.
    """
    coding = written_classes(provenance)
    meanings = json.loads(provenance.get("response_meanings", "{}"))
    if not meanings and all(type(label) in (int, float) for label in coding.classes):
        return {}
    words: list[str] = []
    for label in coding.classes:
        text = str(label).lower() if isinstance(label, bool) else str(label)
        # CF separates the meanings by spaces, and allows only these characters in them.
        word = re.sub(r"[^A-Za-z0-9_.+@-]+", "_", meanings.get(text, text))
        while word in words:
            word += "_"
        words.append(word)
    return {"flag_values": coding.values, "flag_meanings": " ".join(words)}
