"""A table's columns in the units that its models take, and signs that they are in others."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.description import Description
from bayespp.errors import BayesppError, SpecError, collect_warnings, warn
from bayespp.screening.values import without_codes
from bayespp.screening.wild import are_tame, impossible_rows
from bayespp.table.blocks import number_blocks
from bayespp.table.columns import find_column
from bayespp.table.members import STAND_INS, member_columns, source_column, spread_columns
from bayespp.table.outliers import WILD_SPANS
from bayespp.table.units import KELVIN, convert, is_convertible, same_unit

Ranges = Mapping[str, tuple[float, float]]  # each column's least and greatest value in training

_LEAST_FACTOR = 30  # weather does not grow or shrink so much, but pascals and metres do
_LEAST_SMALL_VALUES = 20
_SAMPLE = 1000  # rows


def converted(
    table: pd.DataFrame, declared: Mapping[str, str], models: Sequence[Description]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table in the models' units, and the units that it then has."""
    units = {name: unit for name, unit in declared.items() if name in table}
    if not units:
        return table, units
    wanted = _wanted(table, units, models)
    changed = {
        name: convert(table[name].to_numpy(float), unit, wanted[name], name)
        for name, unit in units.items()
        if name in wanted and not same_unit(unit, wanted[name])
    }
    return table.assign(**changed), units | {name: wanted[name] for name in changed}


def _wanted(
    table: pd.DataFrame, declared: Mapping[str, str], models: Sequence[Description]
) -> dict[str, str]:
    wanted: dict[str, str] = {}

    def want(name: str, unit: str) -> None:
        if (own := find_column(table.columns, name)) and not same_unit(
            wanted.setdefault(own, unit), unit
        ):
            raise SpecError(
                f"One model takes `{own}` in {wanted[own]}, and another in {unit}. Give them the "
                "same units."
            )

    for model in models:
        for name, unit in (model.column_units or {}).items():
            for own in spread_columns(table, [name]) if name not in table else ():
                want(own, unit)
            want(name, unit)
    known = set(wanted)
    for model in models:
        response = find_column(table.columns, model.response_column) or ""
        if model.units and response in declared and response not in known:
            if is_convertible(declared[response], model.units):
                want(response, model.units)
            else:
                warn(
                    f"`{response}` is in {declared[response]}, which cannot be converted to the "
                    f"model's `units`. Its values are kept, and called {model.units}."
                )
        members = [name for name in _members(table, model) if name in declared]
        for name in members:  # an ensemble has one unit
            wanted.setdefault(name, wanted.get(members[0], declared[members[0]]))
    return wanted


def _members(table: pd.DataFrame, model: Description) -> list[str]:
    try:
        with collect_warnings():  # whatever is wrong with them is said when they are used
            names = member_columns(table, model.members) if model.members else []
    except BayesppError:
        return []
    return [name for name in names if name != find_column(table.columns, model.response_column)]


def ranges_of(table: pd.DataFrame, names: Sequence[str]) -> Ranges:
    found = {}
    for block in number_blocks(table, names):
        for at in np.flatnonzero(~are_tame(block)):
            values = block.values[at, ~impossible_rows(table[block.names[at]])]
            block.least[at] = np.fmin.reduce(values, initial=np.inf)
            block.most[at] = np.fmax.reduce(values, initial=-np.inf)
        for name, low, high in zip(block.names, block.least, block.most, strict=True):
            if -np.inf < low < high < np.inf:
                found[name] = float(low), float(high)
    return found


def merged_ranges(parts: Sequence[Ranges]) -> Ranges:
    merged: dict[str, tuple[float, float]] = {}
    for part in parts:
        for name, (low, high) in part.items():
            lowest, highest = merged.get(name, (low, high))
            merged[name] = min(low, lowest), max(high, highest)
    return merged


def warn_of_other_units(
    table: pd.DataFrame, ranges: Ranges, model: Description, units: Mapping[str, str]
) -> None:
    """Values that only other units would explain; and predictors that nothing would.

    Less will do if a column's unit is declared on one side only; or is in degrees, since a spread
    may have been converted as a temperature.
    """
    trained = model.column_units or {}
    response = find_column(table.columns, model.response_column)
    doubts = {name: 2.0 for name, unit in units.items() if is_convertible(unit, "K")}
    named = {find_column(table.columns, name) or name for name in trained}
    named |= {name for name in table if name.endswith("]") and source_column(name) in trained}
    doubts |= dict.fromkeys(named ^ set(units), 0.6)
    suspects = []
    known = {find_column(table.columns, name): own for name, own in _with_stand_ins(ranges).items()}
    for block in number_blocks(table, filter(None, known)):
        lows, highs = np.array([known[name] for name in block.names]).T
        middles = (lows + highs) / 2
        is_far = np.maximum(block.most - middles, middles - block.least) > highs - lows
        peaks = np.fmax.reduce(np.abs(block.sample(_SAMPLE)), axis=1, initial=0)
        is_small = peaks <= np.maximum(-lows, highs) / _LEAST_FACTOR
        for at in np.flatnonzero(is_far | is_small | [name in doubts for name in block.names]):
            name, values = block.names[at], block.values[at]
            low, high = known[name]
            if not len(sample := _sample_of(values)):
                continue
            widths = abs(np.median(sample) - middles[at]) / (high - low)
            if _in_other_units(sample, low, high) or widths > doubts.get(name, np.inf):
                suspects.append(
                    f"`{name}` lay between {low:.4g} and {high:.4g} in training, but now between "
                    f"{block.least[at]:.4g} and {block.most[at]:.4g}."
                )
            elif name != response and is_far[at]:
                _warn_of_wild(name, without_codes(values[np.isfinite(values)]), low, high)
    if suspects:
        more = f" So do {len(suspects) - 1} more columns." if len(suspects) > 1 else ""
        warn(
            f"{suspects[0]}{more} If it is in other units, convert it, or declare the units of "
            "both tables with `read(..., units=...)` or `--units`."
        )


def _with_stand_ins(ranges: Ranges) -> Ranges:
    """A grid may give the least and the greatest member in place of all."""
    members = [(source_column(name), own) for name, own in ranges.items() if name.endswith("]")]
    _, _, *extremes = STAND_INS
    return merged_ranges(
        [ranges, *({name + end: own for end in extremes} for name, own in members)]
    )


def _sample_of(values: np.ndarray) -> np.ndarray:
    """Finite values: a few from all over, unless those show too little."""
    for sample in values[:: len(values) // _SAMPLE + 1 | 1], values:
        sample = sample[np.isfinite(sample)]
        if np.count_nonzero(sample) >= _SAMPLE / 10:
            break
    return sample


def _warn_of_wild(name: str, values: np.ndarray, low: float, high: float) -> None:
    wild = values[np.abs(values - (low + high) / 2) > WILD_SPANS * (high - low)]
    if len(wild):
        warn(
            f"`{name}` is far beyond its training range of {low:.4g} to {high:.4g}, for example "
            f"{wild[0]:g}, so the forecast may be absurd. If that is a code, set it to missing.",
            rows=len(wild),
        )


def _in_other_units(values: np.ndarray, low: float, high: float) -> bool:
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return low > KELVIN / 2 and high < 1.5 * KELVIN
    largest = max(abs(low), abs(high))
    middle = np.median(values)
    gap = max(low - middle, middle - high)
    is_shifted = gap > KELVIN / 2 and (
        abs(abs(middle - (low + high) / 2) - KELVIN) < 60 and high - low < KELVIN / 2
    )
    has_grown = np.quantile(sizes, 0.75) > _LEAST_FACTOR * largest
    has_shrunk = sizes.max() < low / _LEAST_FACTOR and high < _LEAST_FACTOR * low
    is_all_tiny = len(np.unique(sizes)) >= _LEAST_SMALL_VALUES and sizes.max() < largest / 500
    return bool(is_shifted or has_grown or has_shrunk or is_all_tiny)
