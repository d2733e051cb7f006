"""Decide the type and the classes of the response for a table that is read in separate parts.

The *response* is the observed column that a model forecasts. No single part can be trusted to show
its type. One station may never have had snow, and another may have measured only 0 and 1 mm of
rain. The parts are therefore surveyed before any is fitted. For an ordinary continuous response,
the survey ends after the first part.

A `PreparedTable` holds a part as `table`, the `units` of its columns, and `flags`, which gives the
meaning of each code in any column whose numbers stand for classes. A model is a frozen dataclass
with the options of a statistical method. `declared_type` and `declared_classes` return what the
user has set in those options. The `CLASS_TYPES` are "binary", "ordinal" and "categorical".
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelType, replace_fields
from bayespp.engine.preparation import PreparedTable
from bayespp.engine.response_types import declared_classes, declared_type, resolve_response
from bayespp.errors import BayesppError, collect_warnings
from bayespp.table.columns import find_column
from bayespp.table.flags import FlagMeanings
from bayespp.table.normalize import normalize_column
from bayespp.table.responses import CLASS_TYPES, infer_response_type, is_angle_unit

# The survey ends at this many distinct values, which exceeds both the largest number of classes and
# the number of whole degrees.
_MAX_DISTINCT_VALUES = 1000


def resolve_response_of_parts(
    model: ModelType, readers: Iterable[Callable[[], PreparedTable]]
) -> ModelType:
    """Return the model with the type and the classes that the whole table would give it.

    Each of the `readers` reads one part. Their warnings are discarded, and a part that cannot be
    read is skipped, because fitting reads the parts again and reports both.
    """
    name, response_type = model.response_column, declared_type(model)
    counts: Counter[object] = Counter()
    dtypes: list[pd.CategoricalDtype] = []
    flags: dict[str, FlagMeanings] = {}
    unit = model.units
    is_declared = response_type and (response_type not in CLASS_TYPES or declared_classes(model))
    for read in () if is_declared else readers:
        with collect_warnings(), suppress(BayesppError, OSError):
            part = read()
            if (column_name := find_column(part.table.columns, name)) is None:
                continue
            column = part.table[column_name]
            unit = unit or part.units.get(column_name)
            flags |= part.flags
            if isinstance(column.dtype, pd.CategoricalDtype):
                dtypes.append(column.dtype)
            elif is_angle_unit(unit) and column.dtype.kind == "f":
                column = column // 1
            counts.update(column.value_counts()[: _MAX_DISTINCT_VALUES + 1].to_dict())
            may_be_codes = response_type or flags or dtypes or declared_classes(model)
            if len(counts) > _MAX_DISTINCT_VALUES or (
                not may_be_codes and _is_type_certain(column, unit)
            ):
                break
    summary = _summarize(counts, dtypes).to_frame(name)
    # If the parts order different categories, this leads to an error that asks for the whole order.
    has_lost_order = summary[name].dtype != "category" and any(dtype.ordered for dtype in dtypes)
    known_type = response_type or ("ordinal" if has_lost_order else None)
    resolved = resolve_response(
        replace_fields(model, units=unit, response_type=known_type), summary, flags
    )
    if resolved._response.type == "continuous":
        return model
    return replace_fields(resolved, units=model.units)


def _is_type_certain(column: pd.Series, unit: str | None) -> bool:
    """Return whether one part shows that the response is a direction, or that it is continuous."""
    response_type = infer_response_type(column, unit)
    if response_type != "continuous":
        return response_type == "circular"
    is_numeric = column.dtype.kind in "fi"
    return is_numeric and not is_angle_unit(unit) and not column.dropna().isin([0, 1]).all()


def _summarize(counts: Counter[object], dtypes: list[pd.CategoricalDtype]) -> pd.Series:
    """Return a short column that has the counted values, in the same order of frequency.

    It is a pandas Categorical if one of the parts' `dtypes` has all the values as its categories.
    """
    frequencies = pd.Series(list(counts.values()), dtype=float)
    repeats = frequencies.where(frequencies > 0).rank(method="dense").fillna(0).to_numpy(int)
    column = pd.Series(np.repeat(np.array(list(counts), dtype=object), repeats), dtype=object)
    complete = (dtype for dtype in dtypes if set(counts) <= set(dtype.categories))
    if (dtype := next(complete, None)) is not None:
        return column.astype(dtype)
    return normalize_column(column) if len(column) else column.astype(float)
