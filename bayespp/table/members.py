"""Find the ensemble members in a table, reshape them, and compute their statistics.

An ensemble is a set of forecasts, called members, for the same station and time. A table holds
them in one of two forms:

- In wide form, each member has its own column. The option `members` of a statistical model lists
  their names or glob patterns.
- In long form, each member has its own row and is identified by the column `member`. The option
  `members` then names the one column of values, such as `t2m`. Pivoting turns this into wide form
  with the columns `t2m[0]`, `t2m[1]` and so on. Gridded files are read with such names too.

A table is a pandas DataFrame. Unless stated otherwise, the argument `members` below is the value of
that option. The role columns identify a row, and have the names in `ROLES`: `station`, `init_time`
(the start of the weather model's run), `valid_time`, `lead_hours`, `model` (the weather model) and
`member`. The option `roles` maps each of these to the user's own name for it. The response is the
column of observations. The option `member_power` raises the members to a power before their
statistics are computed.

A *direction* is a compass direction in degrees, such as that of the wind. `parse_compass_points`
converts text such as "NNE" to degrees. `read_degrees` reads a column of directions as floats, with
NaN where the matching speed is 0. `compute_circular_statistics` gives their circular mean and
standard deviation, and the members furthest anticlockwise and clockwise from that mean.

`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
`match_columns` also expands glob patterns, and with `required=False` it accepts a pattern that
matches nothing. `numbers` reads a column as floats. The `code` of a warning is its short name.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.table.columns import (
    columns_with_dtype,
    describe_rows,
    find_column,
    match_columns,
    numbers,
    select_columns,
)
from bayespp.table.directions import compute_circular_statistics, parse_compass_points, read_degrees
from bayespp.table.header_units import header_unit
from bayespp.table.labels import factorize
from bayespp.table.roles import ROLES
from bayespp.table.rows import drop_duplicates

# If a statistical model has the option `members`, these columns are computed from the members. They
# are the mean, standard deviation, minimum and maximum.
MEMBER_STATISTICS = ("ens_mean", "ens_sd", "ens_min", "ens_max")
# Reading a gridded ensemble `t2m` adds its mean and standard deviation as `t2m_mean` and `t2m_sd`.
SUMMARY_SUFFIXES = ("_mean", "_sd")
# If a statistical model needs only `MEMBER_STATISTICS`, the reader of gridded files computes them
# and supplies the columns `t2m[mean]`, `t2m[sd]`, `t2m[min]` and `t2m[max]` instead of the members.
PRECOMPUTED_SUFFIXES = ("[mean]", "[sd]", "[min]", "[max]")

# These are the thresholds of `warn_about_suspect_members`.
_MAX_SAMPLE_ROWS = 200  # The check examines at most this many evenly spaced rows.
# A column is suspected of not being a member if its mean absolute distance from the ensemble median
# exceeds this multiple of the median of all the members' distances.
_MAX_DISTANCE_RATIO = 10
# It is also suspected if its correlation with the ensemble median is below the first of these
# limits, while the median of all the members' correlations is above the second.
_LOW_CORRELATION = 0.4
_HIGH_CORRELATION = 0.9
_MIN_CORRELATION_ROWS = 30  # A correlation from fewer rows is too uncertain to judge.


def long_member_column(table: pd.DataFrame, members: Sequence[str] | None) -> str | None:
    """Return the column of the members' values if the table is in long form, or else None."""
    if not members or len(members) > 1 or "member" not in table:
        return None
    return find_column(table.columns, members[0])


def pivot_members(
    table: pd.DataFrame, names: Sequence[str], by: Sequence[str] = (), responses: Sequence[str] = ()
) -> pd.DataFrame:
    """Convert a table from long form, with one row per member, to one row per ensemble.

    The ensembles keep the order in which they first appear. A numeric column that is not in `names`
    is averaged over the members, and any other column takes its first value that is not missing.
    Exact duplicates are dropped with a warning. Raise an error if no column identifies the
    ensembles, if a value of `member` is missing, if two different rows are for the same member of
    one ensemble, or if the members of an ensemble have different observations.

    Args:
        table: a table with a `member` column.
        names: the columns to pivot. Each becomes one column `name[member]` per member.
        by: further columns that identify an ensemble, in addition to the role columns.
        responses: columns of observations, which must be equal for all members of an ensemble.
    """
    names = list(dict.fromkeys(names))
    if not names:
        return table
    identifying_columns = _identifying_columns(table, by)
    if not identifying_columns:
        raise DataError(
            "The table has a `member` column, but no time or station column that says which rows "
            "belong to the same ensemble. Add such a column, or name it in `roles`."
        )
    table = drop_duplicates(table, [*identifying_columns, "member"])
    # This gives the distinct values of `member` as text, and each row's position among them, which
    # is -1 if its value is missing.
    member_of_row, member_labels = factorize(table["member"])
    if (member_of_row < 0).any():
        raise DataError(
            f"`member` is missing {describe_rows(table.index, member_of_row < 0)}. Fill in those "
            "values, or drop the rows."
        )
    other_columns = table.drop(columns=[*names, "member"])
    ensembles = other_columns.groupby(identifying_columns, sort=False, dropna=False, observed=True)
    ensemble_of_row = ensembles.ngroup().to_numpy()

    per_ensemble = ensembles.first()
    numeric = columns_with_dtype(per_ensemble, "fib")  # Floats, integers and booleans.
    varies = ensembles[numeric].max() > ensembles[numeric].min()  # (ensembles, numeric columns)
    for name in varies.columns[varies.any()]:
        if name in (find_column(table.columns, response) for response in responses):
            where = describe_rows(table.index, varies[name].to_numpy()[ensemble_of_row])
            raise DataError(
                f"The members of one ensemble disagree on `{name}` {where}, although they forecast "
                "the same observation. Correct those values, or name the column that tells the "
                "rows apart in `roles`."
            )
        per_ensemble[name] = (
            per_ensemble[name].astype(float).mask(varies[name], ensembles[name].mean())
        )

    parts = [per_ensemble.reset_index()]
    for name in names:
        values = np.full((ensembles.ngroups, len(member_labels)), np.nan)
        values[ensemble_of_row, member_of_row] = numbers(table, name)
        parts.append(pd.DataFrame(values, columns=[f"{name}[{label}]" for label in member_labels]))
    return pd.concat(parts, axis=1)


def _identifying_columns(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """Return the columns whose values all members of an ensemble share in a table in long form."""
    roles = [role for role in ROLES if role in table and role != "member"]
    by_columns = (find_column(table.columns, name) for name in by)
    return [*roles, *(name for name in by_columns if name and name not in roles)]


def average_direction(table: pd.DataFrame, name: str, by: Sequence[str]) -> np.ndarray:
    """Return the circular mean of a direction in each ensemble of a table in long form.

    The ensembles are identified and ordered as in `pivot_members`.
    """
    keys = [table[key].array for key in _identifying_columns(table, by)]
    table = table.assign(**{name: parse_compass_points(table[name])})
    degrees = pd.Series(read_degrees(table, name))
    ensembles = degrees.groupby(keys, sort=False, dropna=False, observed=True)
    position = ensembles.cumcount().to_numpy()
    members = np.full((position.max(initial=0) + 1, ensembles.ngroups), np.nan)
    members[position, ensembles.ngroup().to_numpy()] = degrees
    return compute_circular_statistics(members)[0]


def source_column(name: str) -> str:
    """Return a column's name without the member in brackets, so that `t2m[3]` becomes `t2m`.

    A physical unit in brackets, as in `Load [MW]`, is not removed.
    """
    # `header_unit` returns a true value only if the name ends in a physical unit.
    return name if header_unit(name) else re.sub(r"\[[^][]*\]$", "", name)


def members_with_summaries(table: pd.DataFrame) -> list[str]:
    """Return the member columns, such as `t2m[3]`, whose ensemble mean `t2m_mean` is a column too.

    These are the members that were read from a grid.
    """
    mean_suffix = SUMMARY_SUFFIXES[0]
    return [
        name for name in table if name.endswith("]") and source_column(name) + mean_suffix in table
    ]


def quantile_levels_from_names(names: Sequence[str]) -> np.ndarray | None:
    """Return the quantile levels in column names such as `forecast[0.05]` or `q0.05`.

    The result is None unless there are several names, and each contains a different quantile level
    (a probability) above 0.
    """
    matches = [re.fullmatch(r"(?:.*\[|q)(0?\.\d+)\]?", name) for name in names]
    levels = np.array([float(match[1]) for match in matches if match])
    return levels if len(set(levels)) == len(names) > 1 and levels.all() else None


def find_pivoted_columns(table: pd.DataFrame, members: Sequence[str]) -> list[str]:
    """Return the columns such as `t2m[3]` if `members` is a single name such as `t2m`, else []."""
    if len(members) != 1:
        return []
    # In a glob pattern, "[[]" matches a literal "[".
    pattern = f"{members[0]}[*]".replace("[", "[[]")
    matches = match_columns(table, [pattern], required=False)
    return [name for name in matches if not header_unit(name)]


def _is_mean_alone(members: Sequence[str]) -> bool:
    """Return whether `members` names only `ens_mean`, which then serves as the only member."""
    return list(members) == ["ens_mean"]


def member_columns(table: pd.DataFrame, members: Sequence[str]) -> list[str]:
    """Return the columns that `members` selects in a table in wide form.

    Role columns and `MEMBER_STATISTICS` are not members, except that `ens_mean` can be named as
    the only one. Entries of `members` that match no column cause a warning if other entries do
    match, and an error if none does.
    """
    if pivoted := find_pivoted_columns(table, members):
        return pivoted
    absent = [name for name in members if not match_columns(table, [name], required=False)]
    if absent and len(absent) < len(members):
        warn(
            f"Some of the ensemble's `members` are not in the data ({format_list(absent)}), so "
            "only the others are used.",
            code="absent_members",
            columns=absent,
        )
        members = [name for name in members if name not in absent]
    reserved = () if _is_mean_alone(members) else (*ROLES, *MEMBER_STATISTICS)
    return [name for name in match_columns(table, members) if name not in reserved]


def resolve_member_names(
    table: pd.DataFrame, members: Sequence[str], response: str
) -> Sequence[str]:
    """Replace the glob patterns in `members` with the columns that they match, except `response`.

    This is done when a model is fitted, so that an additional column in a table to predict cannot
    become a member by matching a pattern. A single name such as `t2m`, for which the table has the
    columns `t2m[0]`, `t2m[1]` and so on, is returned unchanged. Raise an error if no member
    remains.
    """
    if find_pivoted_columns(table, members):
        return members
    response_column = find_column(table.columns, response)
    names = [name for name in member_columns(table, members) if name != response_column]
    if not names:
        raise DataError(
            f"`members` ({format_list(members)}) matches only columns that cannot be ensemble "
            "members. Those are the response, role columns such as `station`, and the statistics "
            f"{format_list(MEMBER_STATISTICS, 4)}. Name the columns that hold the members' values."
        )
    return tuple(names)


def warn_about_suspect_members(table: pd.DataFrame, members: Sequence[str]) -> None:
    """Warn about columns among `members` that do not look like part of the ensemble.

    A glob pattern such as "m*" can easily match an unrelated column such as `mslp`. Each column is
    compared with the ensemble median, by its mean absolute distance and by its correlation. Here
    `members` must be exact column names.
    """
    if len(members) <= 2:  # Two columns are equally far from their median.
        return
    sample = select_columns(table[:: len(table) // _MAX_SAMPLE_ROWS + 1], members)
    if text_columns := columns_with_dtype(sample, "OmM"):  # Objects, durations and times.
        sample[text_columns] = sample[text_columns].apply(pd.to_numeric, errors="coerce")
    values = sample.to_numpy(float, na_value=np.nan)  # The axes are (rows, members).
    is_finite = np.isfinite(values)
    finite_per_column = is_finite.sum(axis=0)
    ordered = np.sort(np.where(is_finite, values, np.nan), axis=1)  # NaN is sorted last.
    finite_per_row = is_finite.sum(axis=1, keepdims=True)
    middle_two = np.take_along_axis(
        ordered, np.hstack([finite_per_row - 1, finite_per_row]) // 2, axis=1
    )
    ensemble_median = middle_two.mean(axis=1, keepdims=True)

    def column_means(array: np.ndarray) -> np.ndarray:
        return np.where(is_finite, array, 0.0).sum(axis=0) / finite_per_column

    with np.errstate(all="ignore"):  # A column without values gets NaN.
        distances = column_means(np.abs(values - ensemble_median))
        x, y = values - column_means(values), ensemble_median - column_means(ensemble_median)
        correlations = column_means(x * y) / np.sqrt(column_means(x * x) * column_means(y * y))
    varies = np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf)
    correlations[~varies] = np.nan
    median_distance = pd.Series(distances).median()
    is_far = (distances > _MAX_DISTANCE_RATIO * median_distance) & (median_distance > 0)
    most_are_correlated = pd.Series(correlations).median() > _HIGH_CORRELATION
    is_unrelated = (correlations < _LOW_CORRELATION) & most_are_correlated
    is_suspect = is_far | (is_unrelated & (len(values) >= _MIN_CORRELATION_ROWS))
    if suspects := [members[index] for index in np.flatnonzero(is_suspect).tolist()]:
        warn(
            f"The values of {format_list(suspects)} are far from the other `members`, or unrelated "
            "to them. If such a column is not an ensemble member, use a narrower glob pattern or "
            "list the members by name.",
            code="suspect_member",
            columns=suspects,
        )


def member_values(table: pd.DataFrame, members: Sequence[str]) -> list[np.ndarray]:
    """Return one float array of shape (rows,) for each member of a table in wide form."""
    return [numbers(table, name) for name in member_columns(table, members)]


def assign_member_statistics(
    table: pd.DataFrame, members: Sequence[str], power: float, is_circular: bool = False
) -> pd.DataFrame:
    """Return a copy of a table in wide form with the columns `MEMBER_STATISTICS` added.

    The members are first raised to `power`, which is the model's option `member_power`. If the
    table has the columns `t2m[mean]`, `t2m[sd]`, `t2m[min]` and `t2m[max]` instead of members,
    those are copied as they are. Raise an error if `power` is not 1 and a member is negative.
    If `is_circular` is true, the members are directions in degrees, and are averaged on the circle.
    """
    if _is_mean_alone(members):
        if power != 1:
            raise SpecError(
                "`member_power` cannot be applied to `ens_mean`, because the power of a mean is "
                "not the mean of the powers. Name the individual members in `members`."
            )
        return table  # The table's own `ens_mean` and any `ens_sd` must not be overwritten.
    pivoted = find_pivoted_columns(table, members)
    suffixes = tuple(name.removeprefix(source_column(name)) for name in pivoted)
    if suffixes == PRECOMPUTED_SUFFIXES:
        statistics = [numbers(table, name) for name in pivoted]
    elif is_circular:
        degrees = [read_degrees(table, name) for name in member_columns(table, members)]
        statistics = compute_circular_statistics(np.array(degrees))
    else:
        values = member_values(table, members)
        if power != 1:
            is_negative = np.any([member < 0 for member in values], axis=0)
            if is_negative.any():
                raise DataError(
                    f"An ensemble member is negative {describe_rows(table.index, is_negative)}, "
                    "so `member_power` cannot be applied. Set those values to 0 or to missing."
                )
            values = [member**power for member in values]
        statistics = compute_member_statistics(values, len(table))
    return table.assign(**dict(zip(MEMBER_STATISTICS, statistics, strict=True)))


def compute_member_statistics(members: Sequence[np.ndarray], rows: int) -> list[np.ndarray]:
    """Compute the mean, standard deviation, minimum and maximum of an ensemble in each row.

    Missing values are skipped. With n non-missing members, the standard deviation is
    sqrt(sum((x - mean)²) / (n - 1)), which is NaN if n is less than 2. The members are processed
    one at a time rather than as one matrix, so that the arrays stay in the processor's cache.

    Args:
        members: the values of the members, as one array of shape (rows,) for each.
        rows: the number of rows.

    Returns:
        Four float64 arrays of shape (rows,), in the order of `MEMBER_STATISTICS`.
    """
    minimum, maximum = np.full((2, rows), np.nan, members[0].dtype if members else float)
    total, sum_of_squares, buffer = np.zeros((3, rows))
    count = np.full(rows, len(members))
    for member in members:
        np.fmin(minimum, member, out=minimum)
        np.fmax(maximum, member, out=maximum)
        is_missing = np.isnan(member)
        if is_missing.any():
            count -= is_missing
            member = np.where(is_missing, 0, member)
        total += member
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        for member in members:
            np.subtract(member, mean, out=buffer)
            np.square(buffer, out=buffer)
            sum_of_squares += np.fmax(buffer, 0, out=buffer)  # `fmax` replaces NaN with 0.
        sd = np.sqrt(sum_of_squares / np.maximum(count - 1, 0))
    # Multiplying by the mask makes equal members give exactly 0, despite rounding in the mean.
    sd *= maximum > minimum
    return [mean, sd, minimum.astype(float), maximum.astype(float)]
