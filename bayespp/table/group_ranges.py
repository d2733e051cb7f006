"""The ranges of the numeric columns in each group of rows of a training table.

They are used to warn about a forecast whose predictors lie far outside their range in training.

A group is the rows that share their values in some columns, `by`, and to which a statistical model
is fitted separately. A group's key is those values as text. A record is one `GroupRanges`, which
covers all the groups that one set of `by` columns defines. A model can contain other models, whose
`by` columns divide its groups further, and it then has one record for each set of columns. A model
without `by` has a record with one group and an empty key.
"""

from collections.abc import Iterable, Sequence
from typing import TypedDict

import numpy as np


class GroupRanges(TypedDict):
    """The ranges of some columns in each group. Saved models store this dictionary as it is.

    Attributes:
        by: the columns that define the groups.
        keys: the key of each group, as text with the axes (groups, columns of `by`).
        names: the columns whose ranges are recorded.
        bounds: an array with the axes (4, names, groups). It holds the minimum and the maximum in
            training, and then the lower and the upper limit beyond which a value causes a warning.
            These are NaN if the group had no value in the column.
    """

    by: tuple[str, ...]
    keys: np.ndarray
    names: tuple[str, ...]
    bounds: np.ndarray


def concatenate_group_ranges(records: Iterable[GroupRanges]) -> tuple[GroupRanges, ...]:
    """Join the records of several parts of a table into one record for each set of `by` columns.

    A part is a subset of the rows, such as one that was read separately because the table is too
    large to read at once. The rows of a group must not be divided between parts.
    """
    records_by_grouping: dict[tuple[str, ...], list[GroupRanges]] = {}
    # The same record can be passed several times, because all models that were fitted to one part
    # refer to it. It must be used only once.
    for record in {id(record): record for record in records}.values():
        records_by_grouping.setdefault(record["by"], []).append(record)
    joined = []
    for by, part_records in records_by_grouping.items():
        names = tuple(dict.fromkeys(name for record in part_records for name in record["names"]))
        arrays = []
        for record in part_records:
            arrays.append(np.full((4, len(names), len(record["keys"])), np.nan))
            arrays[-1][:, [names.index(name) for name in record["names"]]] = record["bounds"]
        keys = np.concatenate([record["keys"] for record in part_records])
        joined.append(GroupRanges(by=by, keys=keys, names=names, bounds=np.dstack(arrays)))
    return tuple(joined)


def select_group_ranges(
    records: Iterable[GroupRanges], key: Sequence[str]
) -> tuple[GroupRanges, ...]:
    """Restrict the records to one group of the outermost model, which contains any other models.

    That model's `by` columns come first in the `by` of every record, and `key` holds the group's
    values in them. These columns are removed from the `by` and the `keys` of the result.
    """
    n_outer_columns = len(key)
    selected = []
    for record in records:
        is_selected = (record["keys"][:, :n_outer_columns] == np.array(key)).all(axis=1)
        keys, bounds = (
            record["keys"][is_selected, n_outer_columns:],
            record["bounds"][..., is_selected],
        )
        selected.append(
            GroupRanges(
                by=record["by"][n_outer_columns:], keys=keys, names=record["names"], bounds=bounds
            )
        )
    return tuple(selected)
