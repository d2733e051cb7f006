"""Decide which context `Auto`, the automatic model selection, gives to its candidate models.

A table is a pandas DataFrame with one row per weather forecast. The *context* of a forecast is what
else is known when it is issued. Its four *kinds* are the same run of the weather model at other
lead times, earlier runs, nearby stations, and the latest errors. The model `WithContext` turns each
kind into a few predictor columns, which `CONTEXT_COLUMNS` names.

Each kind is added in turn to one quick regression, which is scored on held-out rows. If any kind
helps, all are kept except those that clearly harm. The columns are computed once for the whole
table. That does not favour them, because a row's columns use no observation that was made after its
run had started.

A `TableProfile` describes the training table. It has the `table`, the name of the weather model's
`forecast`, and the other `predictors`. Its `decisions` are sentences that explain Auto's choices to
the user, and its `context` is the `WithContext` model with the chosen kinds, or None. A `Candidate`
is a statistical model with a name. `quick_regression` builds one that is fast to fit, from the
forecast, the predictors and the given additional columns. The *score* is the continuous ranked
probability score, for which lower is better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.methods.auto.candidates import Candidate, FamilyOption, quick_regression
from bayespp.methods.auto.table_profile import TableProfile
from bayespp.methods.context.builder import CONTEXT_COLUMNS, ContextKind
from bayespp.methods.context.with_context import WithContext

# At least one kind must lower the score by this fraction. Context makes a forecast depend on other
# rows, which a smaller gain does not justify.
_MIN_GAIN = 0.003
# The other kinds are then kept unless they raise it by this fraction. A smaller loss can be due to
# the season of the held-out rows, and trees and networks gain more than a linear regression does.
_MAX_LOSS = 0.02
# A kind is tried only if this share of the rows has a value other than 0 in one of its columns.
_MIN_INFORMED_SHARE = 0.25

# This takes regressions and the training table with their columns, and returns each one's mean
# score on held-out rows, which is infinite if it could not be fitted.
Scorer = Callable[[Sequence[Candidate], pd.DataFrame], Sequence[float]]


def choose_context(
    model: WithContext, profile: TableProfile, family: FamilyOption, score: Scorer
) -> TableProfile:
    """Return the profile with the useful context added to its table, predictors and decisions.

    Args:
        model: a model that has the user's options for reading the table, and all kinds of context.
        profile: the description of the training table.
        family: the distribution that the regressions use.
        score: the function that scores regressions on held-out rows.
    """
    try:
        _, table = model._add_training_context(profile.table)
    except DataError as error:  # For example, some rows do not say when their run started.
        decision = f"Context from other rows was not tried. {error}"
        return profile._replace(decisions=[*profile.decisions, decision])
    kinds = [
        kind
        for kind in model._kinds
        if table[list(CONTEXT_COLUMNS[kind])].any(axis=1).mean() >= _MIN_INFORMED_SHARE
    ]
    if not kinds:
        return profile
    regressions = [
        quick_regression(profile, family, _varying_columns(table, selection))
        for selection in [[], *([kind] for kind in kinds)]
    ]
    without, *scores = score(regressions, table)
    if not 0 < without < np.inf:
        return profile
    gains = {kind: 1 - value / without for kind, value in zip(kinds, scores, strict=True)}
    is_useful = max(gains.values()) >= _MIN_GAIN
    kept = tuple(kind for kind, gain in gains.items() if is_useful and gain > -_MAX_LOSS)
    changes = format_list(f'{-gain:+.1%} for "{kind}"' for kind, gain in gains.items())
    decision = (
        f"Context from other rows changed the held-out score of a regression by {changes}. The "
        f"kinds that are used are: {format_list(kept) or 'none'}."
    )
    columns = _varying_columns(table, kept)
    return profile._replace(
        table=table[[*profile.table, *columns]],
        predictors=[*profile.predictors, *columns],
        context=replace(model, kinds=kept) if kept else None,
        decisions=[*profile.decisions, decision],
    )


def _varying_columns(table: pd.DataFrame, kinds: Sequence[ContextKind]) -> list[str]:
    """Return the columns of some kinds of context, except those that are 0 in every row."""
    return [name for kind in kinds for name in CONTEXT_COLUMNS[kind] if table[name].any()]
