"""The record of the values that each group of a training table had in its numeric columns.

A group is the rows that share their values in some columns, `by`, and are fitted separately. Its
key is those values as text. A model that holds other models can group one table in several ways,
and has one record for each. A model without groups has a record with one group and an empty key.
"""

from collections.abc import Iterable, Sequence
from typing import TypedDict

import numpy as np


class GroupRanges(TypedDict):
    """The ranges of some columns in each group. Model files store this dictionary as it is.

    Attributes:
        by: the columns that define the groups.
        keys: the key of each group, as text with the axes (groups, columns of `by`).
        names: the columns whose ranges are recorded.
        bounds: an array with the axes (4, names, groups). It holds the minimum and the maximum in
            training, and then the lowest and the highest value that is not far outside them. These
            are NaN if the group had no value.
    """

    by: tuple[str, ...]
    keys: np.ndarray
    names: tuple[str, ...]
    bounds: np.ndarray


def concatenate_group_ranges(records: Iterable[GroupRanges]) -> tuple[GroupRanges, ...]:
    """Join the records of several parts of a table, each of which holds whole groups."""
    records_by_grouping: dict[tuple[str, ...], list[GroupRanges]] = {}
    # The fits of one part share their records, which must not be repeated.
    for record in {id(record): record for record in records}.values():
        records_by_grouping.setdefault(record["by"], []).append(record)
    joined = []
    for by, parts in records_by_grouping.items():
        names = tuple(dict.fromkeys(name for part in parts for name in part["names"]))
        arrays = []
        for part in parts:
            arrays.append(np.full((4, len(names), len(part["keys"])), np.nan))
            arrays[-1][:, [names.index(name) for name in part["names"]]] = part["bounds"]
        keys = np.concatenate([part["keys"] for part in parts])
        joined.append(GroupRanges(by=by, keys=keys, names=names, bounds=np.dstack(arrays)))
    return tuple(joined)


def select_group_ranges(
    records: Iterable[GroupRanges], key: Sequence[str]
) -> tuple[GroupRanges, ...]:
    """Return the records of one outermost group, whose columns come first in every `by`."""
    width = len(key)
    selected = []
    for record in records:
        is_selected = (record["keys"][:, :width] == np.array(key)).all(axis=1)
        keys, bounds = record["keys"][is_selected, width:], record["bounds"][..., is_selected]
        selected.append(
            GroupRanges(by=record["by"][width:], keys=keys, names=record["names"], bounds=bounds)
        )
    return tuple(selected)
