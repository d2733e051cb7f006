"""Record the range of each predictor in each group of training rows that was fitted separately.

The ranges are stored in the `Schema`, which describes the training table's columns. They are used
to warn when a forecast is made from predictor values far outside those seen in training.

A model describes a statistical method, and a fit is the result of fitting it. A model with the
option `by` is fitted separately to each group of rows that share their values in the `by` columns.
A model can contain other models, whose own `by` columns divide each group further. The inner models
are found through the fit, because the model `Auto` chooses its own only while it is fitted.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import pandas as pd

from bayespp.checks.extrapolation import record_group_ranges
from bayespp.engine.base import ModelBase, group_columns
from bayespp.engine.training import predictor_columns
from bayespp.engine.weights import omit_zero_weights, resolve_weight_column
from bayespp.table.schema import Schema


class NestedFit(Protocol):
    """The methods of a fit that give access to the other fits inside it."""

    @property
    def model(self) -> ModelBase:
        """The model that was fitted."""

    def _group_fits(self) -> Sequence["NestedFit"]:
        """Return the fit of each group, or just this fit if there are no groups."""

    def _child_fits(self) -> Sequence["NestedFit"]:
        """Return the fits of the models inside this one."""


def with_group_ranges(schema: Schema, table: pd.DataFrame, fits: Sequence[NestedFit]) -> Schema:
    """Add to the schema the range of each predictor in every group whose model uses it.

    `fits` holds either one fit to the whole training `table`, or several fits of the same model,
    each of which covers some of the groups. Rows without an observation, or with the case weight 0,
    are left out of the ranges.
    """
    # This maps each set of `by` columns to the predictors of the models that are grouped by it. The
    # inner dictionaries serve as ordered sets.
    groupings: dict[tuple[str, ...], dict[str, None]] = {}
    seen: list[tuple[ModelBase, tuple[str, ...]]] = []
    for fit in fits:
        for model, by in _walk_fits(fit, table, outer_by=()):
            if (model, by) not in seen:
                # The first model is the outermost, whose predictors the schema lists already.
                names = predictor_columns(model, table) if seen else schema.predictors
                groupings.setdefault(by, {}).update(dict.fromkeys(names))
                seen.append((model, by))
    if fits:  # All of them have the same model.
        table = omit_zero_weights(resolve_weight_column(fits[0].model), table)
    return record_group_ranges(schema, table, groupings)


def _walk_fits(
    fit: NestedFit, table: pd.DataFrame, outer_by: tuple[str, ...]
) -> Iterator[tuple[ModelBase, tuple[str, ...]]]:
    """Yield the model of a fit and of each fit inside it, each with the columns that group it.

    These are its own `by` columns and those of the models that contain it, which are `outer_by`.
    """
    by = tuple(dict.fromkeys([*outer_by, *group_columns(fit.model, table)]))
    yield fit.model, by
    # `groups_per_task` is the largest number of groups that the model fits in one call. If it is
    # above 1, the fits of all groups have the same inner models and `by` columns. Only the first is
    # then examined, because there may be thousands.
    is_batched = fit.model._requirements.groups_per_task > 1
    for group_fit in fit._group_fits()[: 1 if is_batched else None]:
        for child in group_fit._child_fits():
            yield from _walk_fits(child, table, by)
