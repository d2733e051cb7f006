"""The values that a NetCDF variable stands for, whether or not xarray has decoded it.

xarray knows no default fills or valid ranges, and unpacks with rounding errors. So values that it
has unpacked are taken back to the stored integers, and all go one way from there.
"""

from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import format_count, warn
from bayespp.table.decimals import as_decimals

if TYPE_CHECKING:
    from xarray import Variable

_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_SINGLE_ROUNDING = 2.5e-7  # relative, of a few steps in float32
_EXACT_INTEGERS = 2**53
_EXACT_PLACES = 22


class _Packing(NamedTuple):
    scale: float
    offset: float


def decoded_texts(values: np.ndarray) -> np.ndarray:
    def text(value: object) -> object:
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return np.vectorize(text, "O")(values)


def decoded_numbers(variable: "Variable", name: str) -> np.ndarray:
    """Unpacked, with NaN for what is missing. Other values keep their dtype if they can."""
    stored = _stored(variable)
    if stored is None:
        return variable.values
    packing = _packing(variable)
    values = stored if packing is None else _unpacked(stored, packing)
    missing = _is_declared_missing(variable, stored, values)
    missing = missing | _is_unwritten(variable, stored, name)
    missing = missing | _is_invalid(variable, stored, values, ~missing, name)
    return np.where(missing, np.nan, values) if missing.any() else values


def is_default_fill(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    fill = _DEFAULT_FILLS.get(dtype.str[1:], np.nan)
    if stored.dtype.kind in "iu" and dtype.itemsize < 8:
        return stored == fill
    # A wide fill does not pass through floating point unchanged. This also finds xarray's NaT.
    tolerance = _SINGLE_ROUNDING * abs(fill) if dtype.itemsize > 2 else 0.0
    return np.abs(stored.astype(float) - fill) <= tolerance


def _setting(variable: "Variable", key: str) -> np.ndarray:
    """The numbers of an attribute, which xarray moves to the encoding once it has applied it."""
    found = variable.attrs.get(key, variable.encoding.get(key))
    values = np.ravel([] if found is None else found)
    if values.dtype.kind not in "iuf":
        values = pd.to_numeric(decoded_texts(values), errors="coerce")
    return values


def _stored_dtype(variable: "Variable") -> np.dtype:
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return dtype if dtype.kind in "iuf" else variable.dtype


def _packing(variable: "Variable") -> _Packing | None:
    scale = _setting(variable, "scale_factor")
    offset = _setting(variable, "add_offset")
    if not scale.size and not offset.size:
        return None
    return _Packing(scale=_decimal(_first(scale, 1)), offset=_decimal(_first(offset, 0)))


def _decimal(number: float) -> float:
    return as_decimals(np.array([number], float)).item()


def _first(values: np.ndarray, default: float) -> float:
    return float(values[0]) if values.size else default


def _is_unsigned(variable: "Variable") -> bool:
    return str((variable.encoding | variable.attrs).get("_Unsigned")).lower() == "true"


def _as_unsigned(values: np.ndarray, variable: "Variable") -> np.ndarray:
    if values.dtype.kind == "i" and _is_unsigned(variable):
        return values.astype(f"u{_stored_dtype(variable).itemsize}")
    return values


def _stored(variable: "Variable") -> np.ndarray | None:
    """The numbers as the file holds them; None if they have been changed since unpacking."""
    values = variable.values
    if not {"scale_factor", "add_offset"} & set(variable.encoding):
        return _as_unsigned(values, variable)
    scale = _first(_setting(variable, "scale_factor"), 1)
    offset = _first(_setting(variable, "add_offset"), 0)
    wide = values.astype(float)
    stored = (wide - offset) / scale
    if _stored_dtype(variable).kind == "f":
        return stored.astype(min(_stored_dtype(variable), values.dtype))
    rounding = _SINGLE_ROUNDING * (np.abs(wide) + abs(offset)) / abs(scale)
    return None if (np.abs(stored - np.rint(stored)) > rounding).any() else np.rint(stored)


def _unpacked(stored: np.ndarray, packing: _Packing) -> np.ndarray:
    """One division of exact integers gives the float nearest to the decimal."""
    scale = Decimal(repr(packing.scale))
    offset = Decimal(repr(packing.offset))
    places = max(0, *(-int(number.as_tuple().exponent) for number in (scale, offset)))
    wide = as_decimals(stored) if stored.dtype == np.float32 else stored.astype(float)
    step = float(scale.scaleb(places))
    start = float(offset.scaleb(places))
    if places <= _EXACT_PLACES and max(abs(step), abs(start)) < _EXACT_INTEGERS:
        values = (wide * step + start) / float(10**places)
    else:
        values = wide * packing.scale + packing.offset
    # An offset that was computed from the data's range misses 0 by its own rounding.
    noise = min(_SINGLE_ROUNDING * abs(packing.offset), abs(packing.scale) / 2)
    return np.where(np.abs(values) < noise, 0.0, values)


def _comparable(numbers: np.ndarray, variable: "Variable", values: np.ndarray) -> np.ndarray:
    """An attribute in the precision of the values, so that −999.9 equals −999.9."""
    if numbers.dtype.kind != "f":
        return _as_unsigned(numbers, variable)
    with np.errstate(over="ignore"):
        return numbers.astype(np.float32) if values.dtype == np.float32 else as_decimals(numbers)


def _is_in_unpacked_units(numbers: np.ndarray, variable: "Variable") -> bool:
    """CF wants the packed type. Files that give floats for packed integers mean real units."""
    is_packed = _packing(variable) is not None and _stored_dtype(variable).kind in "iu"
    return is_packed and numbers.dtype.kind == "f"


def _is_declared_missing(
    variable: "Variable", stored: np.ndarray, values: np.ndarray
) -> np.ndarray:
    missing = np.zeros(stored.shape, bool)
    for key in "_FillValue", "missing_value":
        codes = _setting(variable, key)
        if np.isnan(codes).all():
            continue
        missing |= np.isin(stored, codes) | np.isin(stored, _comparable(codes, variable, stored))
        if _is_in_unpacked_units(codes, variable):
            missing |= np.isin(values, _comparable(codes, variable, values))
    return missing


def _is_unwritten(variable: "Variable", stored: np.ndarray, name: str) -> np.ndarray:
    dtype = _stored_dtype(variable)
    is_byte = dtype.itemsize == 1
    has_own_fill = dtype.kind != "f" and _setting(variable, "_FillValue").size
    is_far_below = dtype.kind == "f" and not np.fmax.reduce(stored, None, initial=0) > 1e36
    if (
        has_own_fill
        or is_far_below
        or (is_byte and (_is_unsigned(variable) or variable.dims == (name,)))
    ):
        unwritten = np.zeros(stored.shape, bool)
    elif _is_unsigned(variable) and dtype.kind == "i":
        unwritten = is_default_fill(stored.astype(float) - 2.0 ** (8 * dtype.itemsize), dtype)
    else:
        unwritten = is_default_fill(stored, dtype)
    if is_byte and unwritten.any():
        warn(
            f"`{name}` has NetCDF's default fill for bytes in {format_count(unwritten.sum(), 'value')}, "
            "read as missing. If that is data, give the variable another `_FillValue`."
        )
    return unwritten


def _is_invalid(
    variable: "Variable", stored: np.ndarray, values: np.ndarray, present: np.ndarray, name: str
) -> np.ndarray:
    both = _setting(variable, "valid_range")
    lowest = both[:1] if both.size == 2 else _setting(variable, "valid_min")
    highest = both[1:] if both.size == 2 else _setting(variable, "valid_max")
    invalid = np.zeros(stored.shape, bool)
    may_be_packed = False
    for limit, is_beyond in (lowest, np.less), (highest, np.greater):
        if limit.size:
            compared = values if _is_in_unpacked_units(limit, variable) else stored
            invalid |= present & is_beyond(compared, _comparable(limit, variable, compared)[0])
            may_be_packed |= limit.dtype.kind in "iu" and limit.dtype.itemsize < 8
    if not invalid.any():
        return invalid
    beyond = f"`{name}` is outside its valid range in {format_count(invalid.sum(), 'value')}"
    if may_be_packed and variable.dtype.kind == "f" and "dtype" not in variable.encoding:
        warn(
            f"{beyond}, but that range may be in packed units, and the Dataset has lost its "
            "packing. The values were kept. Read the file itself, or remove the attribute."
        )
        return np.zeros(stored.shape, bool)
    warn(f"{beyond}, read as missing. If the range is wrong, remove the attribute.")
    return invalid
