"""Unpack the values of a NetCDF variable and mask the missing ones, following the CF conventions.

CF stands for the Climate and Forecast metadata conventions. The stored values are the numbers in
the file. If a variable is packed, its actual values are `stored * scale_factor + add_offset`. A
value is missing if it equals `_FillValue`, `missing_value` or NetCDF's default fill value, or if it
lies outside the variable's valid range.

xarray ignores default fill values and valid ranges, and its unpacking leaves rounding errors. If
xarray has already unpacked a variable, the stored values are therefore recovered first. A file and
a Dataset that was opened from it then give the same result.

A variable's `encoding` is the dictionary in which xarray records how the file stored it.

The helper `restore_decimals` converts floats to float64, and removes the error of float32 from
numbers with few decimal digits. For example, float32(0.1) becomes 0.1 rather than 0.10000000149.
"""

from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import format_count, warn
from bayespp.table.normalize import restore_decimals

if TYPE_CHECKING:
    from xarray import Variable

# The NetCDF library puts these values in elements that were never written. Each key is a NumPy
# dtype string, such as "i2" for a signed integer of 2 bytes.
_DEFAULT_FILL_VALUES = {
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
# This is the relative error of a few operations in float32, about twice its machine epsilon.
_FLOAT32_TOLERANCE = 2.5e-7
# float64 holds integers exactly up to 2**53, and powers of ten exactly up to 10**22.
_MAX_EXACT_INTEGER = 2**53
_MAX_EXACT_POWER_OF_TEN = 22


class _PackingAttributes(NamedTuple):
    """The `scale_factor` and the `add_offset` of a packed variable."""

    scale_factor: float
    add_offset: float


def decode_strings(values: np.ndarray) -> np.ndarray:
    """Return an object array in which bytes are decoded as UTF-8 and other values are unchanged."""

    def decode(value: object) -> object:
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return np.vectorize(decode, "O")(values)


def decode_numbers(variable: "Variable", name: str) -> np.ndarray:
    """Return the unpacked values of a numeric variable, with NaN where they are missing.

    Integers stay integers if they are not packed and none is missing. Values that the user has
    changed since xarray unpacked them are returned as they are. `name` is the variable's name,
    which is used in warnings and to recognize a dimension coordinate (a variable that has the name
    of its only dimension).
    """
    stored = _stored_values(variable)
    if stored is None:
        return variable.values
    packing = _packing_attributes(variable)
    values = stored if packing is None else _unpack(stored, packing)
    missing = _missing_attribute_mask(variable, stored, values)
    missing = missing | _default_fill_mask(variable, stored, name)
    missing = missing | _out_of_range_mask(
        variable, stored, values, is_not_missing=~missing, name=name
    )
    return np.where(missing, np.nan, values) if missing.any() else values


def is_default_fill(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return a mask of the values that equal NetCDF's default fill value for `dtype`.

    `dtype` is the type in the file. `stored` may have been converted to floats since it was read.
    """
    dtype_string = dtype.str[1:]  # This drops the byte order, so that "<i2" becomes "i2".
    fill_value = _DEFAULT_FILL_VALUES.get(dtype_string, np.nan)
    if stored.dtype.kind in "iu" and dtype.itemsize < 8:
        return stored == fill_value
    # The fill value of a type of more than 16 bits may have been rounded in floating point. The
    # tolerance also matches the smallest int64, which xarray writes for a missing time.
    tolerance = _FLOAT32_TOLERANCE * abs(fill_value) if dtype.itemsize > 2 else 0.0
    return np.abs(stored.astype(float) - fill_value) <= tolerance


def _numeric_attribute(variable: "Variable", key: str) -> np.ndarray:
    """Return an attribute as a 1-D array of numbers, which is empty if the attribute is absent.

    The encoding is searched too, because xarray moves an attribute there once it has applied it.
    Text is parsed as a number, and gives NaN if that fails.
    """
    attribute = variable.attrs.get(key, variable.encoding.get(key))
    values = np.ravel([] if attribute is None else attribute)
    if values.dtype.kind not in "iuf":
        values = pd.to_numeric(decode_strings(values), errors="coerce")
    return values


def _stored_dtype(variable: "Variable") -> np.dtype:
    """Return the type that the variable has in the file, or its current type if that is unknown."""
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return dtype if dtype.kind in "iuf" else variable.dtype


def _packing_attributes(variable: "Variable") -> _PackingAttributes | None:
    """Return the scale factor and offset without float32 rounding errors, or None if not packed.

    For example, a `scale_factor` of float32(0.1) gives 0.1 rather than 0.10000000149.
    """
    scale = _numeric_attribute(variable, "scale_factor")
    offset = _numeric_attribute(variable, "add_offset")
    if not scale.size and not offset.size:
        return None
    return _PackingAttributes(
        scale_factor=_intended_decimal(_first_or_default(scale, 1)),
        add_offset=_intended_decimal(_first_or_default(offset, 0)),
    )


def _intended_decimal(number: float) -> float:
    """Remove the rounding error from a number that may have been stored as float32."""
    return restore_decimals(np.array([number], float)).item()


def _first_or_default(values: np.ndarray, default: float) -> float:
    return float(values[0]) if values.size else default


def _is_unsigned(variable: "Variable") -> bool:
    """Return whether the attribute `_Unsigned` marks the variable's integers as unsigned.

    The classic NetCDF format needs this attribute, because it has no unsigned types.
    """
    return str((variable.encoding | variable.attrs).get("_Unsigned")).lower() == "true"


def _apply_unsigned(values: np.ndarray, variable: "Variable") -> np.ndarray:
    """Reinterpret signed integers as unsigned if the variable has the `_Unsigned` attribute."""
    if values.dtype.kind == "i" and _is_unsigned(variable):
        return values.astype(f"u{_stored_dtype(variable).itemsize}")
    return values


def _stored_values(variable: "Variable") -> np.ndarray | None:
    """Return the numbers as the file holds them, reversing any unpacking that xarray has done.

    Return None if the file holds integers but reversing the unpacking does not give integers.
    That means that the values were changed after they were read.
    """
    values = variable.values
    is_unpacked_by_xarray = "scale_factor" in variable.encoding or "add_offset" in variable.encoding
    if not is_unpacked_by_xarray:
        return _apply_unsigned(values, variable)
    scale = _first_or_default(_numeric_attribute(variable, "scale_factor"), 1)
    offset = _first_or_default(_numeric_attribute(variable, "add_offset"), 0)
    unpacked = values.astype(float)
    stored = (unpacked - offset) / scale
    if _stored_dtype(variable).kind == "f":
        narrower_dtype = min(_stored_dtype(variable), values.dtype)
        return stored.astype(narrower_dtype)
    tolerance = _FLOAT32_TOLERANCE * (np.abs(unpacked) + abs(offset)) / abs(scale)
    integers = np.rint(stored)
    return None if (np.abs(stored - integers) > tolerance).any() else integers


def _unpack(stored: np.ndarray, packing: _PackingAttributes) -> np.ndarray:
    """Compute `stored * scale_factor + add_offset` so that 3 × 0.1 gives exactly 0.3.

    If the two attributes have at most d decimal places, the result is computed as

        (stored × (scale_factor × 10^d) + add_offset × 10^d) / 10^d.

    For stored integers, the numerator and the denominator are both integers, so the one division
    gives the float that is nearest to the exact decimal. The direct formula is used if the scaled
    attributes are too large for float64 to hold exactly. Results within the rounding error of zero
    are set to zero.
    """
    scale = Decimal(repr(packing.scale_factor))
    offset = Decimal(repr(packing.add_offset))
    decimal_places = max(0, *(-int(number.as_tuple().exponent) for number in (scale, offset)))
    stored = restore_decimals(stored) if stored.dtype == np.float32 else stored.astype(float)
    integer_scale = float(scale.scaleb(decimal_places))
    integer_offset = float(offset.scaleb(decimal_places))
    if (
        decimal_places <= _MAX_EXACT_POWER_OF_TEN
        and max(abs(integer_scale), abs(integer_offset)) < _MAX_EXACT_INTEGER
    ):
        values = (stored * integer_scale + integer_offset) / float(10**decimal_places)
    else:
        values = stored * packing.scale_factor + packing.add_offset
    # An offset that was computed from the range of the data has a rounding error, which would turn
    # an exact 0, such as no rain, into a number slightly above or below 0.
    zero_tolerance = min(
        _FLOAT32_TOLERANCE * abs(packing.add_offset), abs(packing.scale_factor) / 2
    )
    return np.where(np.abs(values) < zero_tolerance, 0.0, values)


def _match_precision(attribute: np.ndarray, variable: "Variable", values: np.ndarray) -> np.ndarray:
    """Convert the numbers of an attribute so that they can be compared with `values`.

    Floats are given the same precision as `values`. Without this, −999.9 in float64 would not equal
    −999.9 in float32. Integers are reinterpreted as unsigned if the variable has `_Unsigned`.
    """
    if attribute.dtype.kind != "f":
        return _apply_unsigned(attribute, variable)
    with np.errstate(over="ignore"):
        if values.dtype == np.float32:
            return attribute.astype(np.float32)
        return restore_decimals(attribute)


def _is_in_unpacked_units(attribute: np.ndarray, variable: "Variable") -> bool:
    """Return whether an attribute such as `_FillValue` or `valid_min` refers to unpacked values.

    CF requires these attributes to have the stored type. A file that gives them as floats for
    packed integers is taken to mean the unpacked values.
    """
    is_packed = _packing_attributes(variable) is not None and _stored_dtype(variable).kind in "iu"
    return is_packed and attribute.dtype.kind == "f"


def _missing_attribute_mask(
    variable: "Variable", stored: np.ndarray, unpacked: np.ndarray
) -> np.ndarray:
    """Return a mask of the values that equal the `_FillValue` or a `missing_value`."""
    missing = np.zeros(stored.shape, bool)
    for key in "_FillValue", "missing_value":
        missing_values = _numeric_attribute(variable, key)
        if np.isnan(missing_values).all():  # This is also true if the attribute is absent.
            continue
        missing |= np.isin(stored, missing_values)
        missing |= np.isin(stored, _match_precision(missing_values, variable, stored))
        if _is_in_unpacked_units(missing_values, variable):
            missing |= np.isin(unpacked, _match_precision(missing_values, variable, unpacked))
    return missing


def _default_fill_mask(variable: "Variable", stored: np.ndarray, name: str) -> np.ndarray:
    """Return a mask of the elements that hold NetCDF's default fill value for their type.

    The default fill value of a byte, −127 or 255, may well be valid data. It is masked with a
    warning, except in a dimension coordinate or a variable with `_Unsigned`, where it is not
    masked. Nothing is masked in an integer variable that has a `_FillValue` attribute.
    """
    dtype = _stored_dtype(variable)
    is_byte = dtype.itemsize == 1
    if dtype.kind == "f":
        # The fill value is about 1e37, so the maximum shows cheaply whether it can occur.
        may_have_fill = np.fmax.reduce(stored, None, initial=0) > 1e36
    else:
        # In an integer variable with a `_FillValue`, the default fill value may be valid data.
        may_have_fill = not _numeric_attribute(variable, "_FillValue").size
    if not may_have_fill or (is_byte and (_is_unsigned(variable) or variable.dims == (name,))):
        return np.zeros(stored.shape, bool)
    if _is_unsigned(variable) and dtype.kind == "i":
        # The file was filled with the negative default of the signed type. Subtracting 2**bits
        # converts an unsigned value back to the negative number with the same bits.
        stored = stored.astype(float) - 2.0 ** (8 * dtype.itemsize)
    is_fill = is_default_fill(stored, dtype)
    if is_byte and is_fill.any():
        warn(
            f"The variable `{name}` has {format_count(is_fill.sum(), 'value')} equal to NetCDF's "
            "default fill value for bytes. Such values were read as missing. If they are data, "
            "give the variable a different `_FillValue`.",
            code="byte_default_fill_value",
            columns=[name],
        )
    return is_fill


def _out_of_range_mask(
    variable: "Variable",
    stored: np.ndarray,
    unpacked: np.ndarray,
    is_not_missing: np.ndarray,
    name: str,
) -> np.ndarray:
    """Return a mask of the values outside `valid_range`, or `valid_min` and `valid_max`.

    Only the values that `is_not_missing` selects are checked. There is a warning if any is outside.
    If a limit is an integer of up to 32 bits, but the variable holds floats and its encoding has no
    `dtype`, the limit may refer to stored values that cannot be recovered. Then nothing is masked,
    and a different warning explains why.
    """
    valid_range = _numeric_attribute(variable, "valid_range")
    if valid_range.size == 2:
        minimum, maximum = valid_range[:1], valid_range[1:]
    else:
        minimum = _numeric_attribute(variable, "valid_min")
        maximum = _numeric_attribute(variable, "valid_max")
    is_outside = np.zeros(stored.shape, bool)
    has_packed_limit = False
    for limit, is_beyond in (minimum, np.less), (maximum, np.greater):
        if limit.size:
            values = unpacked if _is_in_unpacked_units(limit, variable) else stored
            bound = _match_precision(limit, variable, values)[0]
            is_outside |= is_not_missing & is_beyond(values, bound)
            # Integers of up to 32 bits are the types that are used for packing.
            has_packed_limit |= limit.dtype.kind in "iu" and limit.dtype.itemsize < 8
    if not is_outside.any():
        return is_outside
    problem = (
        f"The variable `{name}` has {format_count(is_outside.sum(), 'value')} outside its valid "
        "range (`valid_range`, `valid_min` or `valid_max`)"
    )
    # Arithmetic in xarray discards the encoding, so the stored values can no longer be recovered.
    if has_packed_limit and variable.dtype.kind == "f" and "dtype" not in variable.encoding:
        warn(
            f"{problem}. The values were kept, because the range may be in packed units and the "
            "Dataset no longer records how it was packed. Read the file directly, or remove the "
            "attribute.",
            code="valid_range_not_applied",
            columns=[name],
        )
        return np.zeros(stored.shape, bool)
    warn(
        f"{problem}. Such values were read as missing. If the range is wrong, remove the "
        "attribute.",
        code="outside_valid_range",
        columns=[name],
    )
    return is_outside
