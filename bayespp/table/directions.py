"""Read a column of compass directions as its sine and cosine.

A direction is an angle in degrees, such as that from which the wind blows. It cannot be used as an
ordinary number, because 359 is close to 1. A predictor with the column type "direction" is
therefore replaced by two *components*, its sine and its cosine. As in MATLAB and Julia, the
components of the column `x` are called `sind(x)` and `cosd(x)`, where the "d" stands for degrees.
They are not stored in the table, but are computed whenever they are read. The type of a column is
guessed in training, unless the user gives it in the model's option `column_types`.

A *calm* is a row in which the matching speed, such as `wind_speed` for `wind_direction`, is 0. It
has no direction, whatever the column holds, and both of its components are 0.

`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
"""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.columns import as_numbers, describe_rows, find_column, get_column, normalize_name

COMPONENT_FUNCTIONS = ("sind", "cosd")

_COMPONENT_NAME = re.compile(r"(sind|cosd)\((.+)\)")
# Interpolation and storage in single precision can move a direction this far outside its range.
_ROUNDING_TOLERANCE = 1e-3
_COMPASS_POINTS = [
    "N",
    "NNE",
    "NE",
    "ENE",
    "E",
    "ESE",
    "SE",
    "SSE",
    "S",
    "SSW",
    "SW",
    "WSW",
    "W",
    "WNW",
    "NW",
    "NNW",
]
_DEGREES_OF_TEXT = {
    **{point: 22.5 * index for index, point in enumerate(_COMPASS_POINTS)},
    **dict.fromkeys(["", "C", "CALM", "VAR", "VRB", "VARIABLE"], np.nan),
}
# Each pair has a pattern for part of a direction's name, and the words that replace it in the name
# of the speed. The second and third are the abbreviations of data loggers and of synoptic reports.
_SPEED_NAMES = (
    (r"(?:(?:from|to)_?)?dir(?:ection)?", ("speed", "spd")),
    (r"(?<![a-z])wd(?![a-z])", ("ws",)),
    (r"(?<![a-z])ddd?(?![a-z])", ("ff",)),
)
_MIN_RADIAN_VALUES = 20  # Fewer distinct small angles could be a spell of northerly wind.


def find_speed_column(columns: Collection[str], name: str) -> str | None:
    """Return the column with the speed that belongs to the direction `name`, or None."""
    for pattern, words in _SPEED_NAMES:
        for word in words:
            speed, count = re.subn(pattern, word, normalize_name(name))
            if count and (column := find_column(columns, speed)):
                return column
    return None


def find_speed_columns(columns: Collection[str], directions: Iterable[str]) -> list[str]:
    """Return the speeds that must be stored with some directions, to recognize their calms."""
    return [speed for name in directions if (speed := find_speed_column(columns, name))]


def find_calms(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a mask of the rows in which the speed that belongs to the direction `name` is 0."""
    speed = find_speed_column(table.columns, name)
    if speed is None:
        return np.zeros(len(table), dtype=bool)
    return (pd.to_numeric(table[speed], errors="coerce") == 0).to_numpy(bool)


def get_without_calms(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of directions, with missing values in the calms."""
    column, is_calm = get_column(table, name), find_calms(table, name)
    return column.mask(is_calm) if is_calm.any() else column


def parse_compass_points(column: pd.Series) -> pd.Series:
    """Convert text such as "NNE" to degrees, and "calm" or "variable" to NaN. Numbers are kept.

    Raises:
        DataError: the column has other text.
    """
    if column.dtype.kind != "O":
        return column
    texts = column.astype(object).map(lambda value: str(value).strip().upper(), na_action="ignore")
    degrees = pd.to_numeric(texts, errors="coerce").astype(float)
    is_unknown = (degrees.isna() & texts.notna() & ~texts.isin(_DEGREES_OF_TEXT)).to_numpy()
    if is_unknown.any():
        raise DataError(
            f"`{column.name}` is a direction, but it has text such as "
            f"{column[is_unknown].iloc[0]!r} {describe_rows(column.index, is_unknown)}. Write "
            'directions in degrees, or as the 16 English compass points "N", "NNE", "NE" and so on.'
        )
    return degrees.fillna(texts.map(_DEGREES_OF_TEXT).astype(float))


def looks_like_radians(angles: np.ndarray) -> bool:
    """Return whether many distinct angles cover much of 0 to 2π or −π to π, and nothing else."""
    low, high = np.fmin.reduce(angles, initial=np.inf), np.fmax.reduce(angles, initial=-np.inf)
    fits_on_circle = (low >= 0 and high <= 6.3) or (low >= -3.15 and high <= 3.15)
    if not (fits_on_circle and high - low > np.pi / 2):
        return False
    return len(np.unique(angles[~np.isnan(angles)])) >= _MIN_RADIAN_VALUES


def describe_radians(name: str) -> str:
    """Return the message for a column of directions for which `looks_like_radians` is true."""
    return (
        f"`{name}` seems to be in radians, because none of its values exceeds 2π, but directions "
        "must be in degrees. Convert it with `numpy.degrees`."
    )


def compute_component(function: str, degrees: np.ndarray) -> np.ndarray:
    """Return the sine (for "sind") or the cosine (for "cosd") of angles in degrees."""
    radians = np.radians(degrees)
    # Rounding makes the sine of 180° exactly 0, so that a constant does not seem to vary.
    return (np.sin(radians) if function == "sind" else np.cos(radians)).round(12)


def read_degrees(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column of directions as floats, with NaN where they are missing or calm.

    Raises:
        DataError: a value lies neither between 0 and 360 nor between −180 and 180.
    """
    column = get_without_calms(table, name)
    degrees = as_numbers(column)
    is_outside = (degrees < -180 - _ROUNDING_TOLERANCE) | (degrees > 360 + _ROUNDING_TOLERANCE)
    if is_outside.any():
        raise DataError(
            f"`{column.name}` is a direction, but it is outside the range of 0 to 360 degrees "
            f"{describe_rows(table.index, is_outside)}, for example {degrees[is_outside][0]:g}. "
            "Correct those values, or set them to missing. If the column is not a direction, fit "
            f'the model with `column_types={{"{column.name}": "number"}}`.'
        )
    return degrees


def read_component(table: pd.DataFrame, function: str, name: str) -> np.ndarray:
    """Return the sine (for "sind") or the cosine (for "cosd") of a column of directions."""
    component = compute_component(function, read_degrees(table, name))
    return np.where(find_calms(table, name), 0.0, component)


def expand_directions(names: Iterable[str], directions: Collection[str]) -> list[str]:
    """Replace each of `names` that is among `directions` by the names of its two components."""
    expanded = []
    for name in names:
        if directions and find_column(directions, name):
            expanded += [f"{function}({name})" for function in COMPONENT_FUNCTIONS]
        else:
            expanded.append(name)
    return expanded


def direction_of_component(name: str) -> str | None:
    """Return `x` for the name `sind(x)` or `cosd(x)`, and None for any other name."""
    match = _COMPONENT_NAME.fullmatch(name)
    return match[2] if match else None


def get_column_or_component(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of the table, or compute it if its name is `sind(x)` or `cosd(x)`."""
    match = None if name in table else _COMPONENT_NAME.fullmatch(name)
    if match is None:
        return get_column(table, name)
    return pd.Series(read_component(table, match[1], match[2]), table.index, name=name)


def compute_circular_statistics(members: np.ndarray) -> list[np.ndarray]:
    """Return the mean, the standard deviation and the extremes of an ensemble of directions.

    The mean is the direction of the average of the members' unit vectors. If that average has the
    length R, the standard deviation is sqrt(−2 log R) radians (Mardia and Jupp 2000, "Directional
    Statistics", section 2.3). The minimum and the maximum are the members that lie furthest from
    the mean anticlockwise and clockwise. Missing members are skipped, and the standard deviation of
    fewer than two members is NaN.

    Args:
        members: the directions in degrees, of shape (members, rows).

    Returns:
        Four arrays of shape (rows,), in degrees. All but the standard deviation are from 0 to 360.
    """
    has_value = ~np.isnan(members)
    count = has_value.sum(axis=0)
    # Measuring from one of the members gives equal members a spread of exactly 0, and keeps members
    # that cancel each other from averaging to north.
    reference = np.take_along_axis(members, has_value.argmax(axis=0)[None], axis=0)[0]
    east, north = (
        np.nansum(compute_component(function, members - reference), axis=0)
        for function in COMPONENT_FUNCTIONS
    )
    mean = reference + np.degrees(np.arctan2(east, north))
    # The lower limit keeps the standard deviation finite if the members cancel exactly.
    length = np.clip(np.hypot(east, north) / np.maximum(count, 1), 1e-6, 1)
    sd = np.where(count > 1, np.degrees(np.sqrt(2 * np.log(1 / length))), np.nan)
    deviations = (members - mean + 180) % 360 - 180
    extremes = mean + np.fmin.reduce(deviations), mean + np.fmax.reduce(deviations)
    mean, lowest, highest = (angle.round(9) % 360 for angle in (mean, *extremes))
    return [mean, sd, lowest, highest]
