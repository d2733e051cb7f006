"""Record the type of the forecast variable in a forecast file, together with any classes.

The *response* is the variable that is forecast. Its types, such as "binary" and "circular", are
described in `bayespp.table.responses`. The *provenance* of a forecast is a dictionary of strings
that every file format stores. A continuous response adds no entries to it.
"""

import json
from collections.abc import Mapping, Sequence

from bayespp.errors import DataError
from bayespp.table.responses import (
    RESPONSE_TYPES,
    ClassLabel,
    ResponseCoding,
    ResponseType,
)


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
