"""Find out how a fitted model groups its training table, and record the ranges of those groups.

A model describes a statistical method, and a fit is the result of fitting it. A model with `by` is
fitted separately to each group of rows that share their values in those columns. A fit can hold
other fits, whose models divide each group further. Only the fit shows all of these groupings,
because `Auto` chooses its models while it is fitted. A `Schema` describes the training table.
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
    """The part of a fit that shows which other fits it holds."""

    @property
    def model(self) -> ModelBase:
        """The model that was fitted."""

    def _group_fits(self) -> Sequence["NestedFit"]:
        """Return the fit of each group, or just this fit if there are no groups."""

    def _child_fits(self) -> Sequence["NestedFit"]:
        """Return the fits of the models inside this one."""


def with_group_ranges(schema: Schema, table: pd.DataFrame, fits: Sequence[NestedFit]) -> Schema:
    """Add to the schema the range of each predictor in every group that forecasts from it.

    `fits` holds the fit of one model to the training table, or its fits to some groups each. Rows
    with the case weight 0 do not count.
    """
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
    """Yield the model of a fit and of each fit inside it, with all the columns that group it."""
    by = tuple(dict.fromkeys([*outer_by, *group_columns(fit.model, table)]))
    yield fit.model, by
    # Groups that are fitted in batches are all alike, and there may be thousands of them.
    is_batched = fit.model._requirements.groups_per_task > 1
    for group_fit in fit._group_fits()[: 1 if is_batched else None]:
        for child in group_fit._child_fits():
            yield from _walk_fits(child, table, by)
