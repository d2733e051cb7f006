"""Groups cut into tasks, in which one group's failure leaves the others whole."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayespp.arrays import split_by_total, starts_of
from bayespp.errors import (
    BayesppError,
    collecting,
    replay,
)
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack
from bayespp.inference.solver import BATCH_ROWS
from bayespp.methods.base import Fit, Model

Result = TypeVar("Result")
Outcome = tuple[list[int], Stack | Forecast | str]  # some groups, and their forecast or failure


def reason_for(error: Exception) -> str:
    return str(error) if isinstance(error, BayesppError) else f"{type(error).__name__}: {error}"


def isolating(
    together: Callable[[list[int]], list[Result] | None],
    alone: Callable[[int], Result],
    failed: Callable[[int, str], Result],
    groups: list[int],
) -> list[Result]:
    """Try the groups as one batch, and halve it around any that fail."""
    try:
        with collecting() as notes:
            results = [alone(groups[0])] if len(groups) == 1 else together(groups)
    except Exception as error:  # whatever stops one station must not stop the others
        if len(groups) == 1:
            return [failed(groups[0], reason_for(error))]
        parts = [groups[: len(groups) // 2], groups[len(groups) // 2 :]]
    else:
        if results is not None:
            replay(notes)
            return results
        parts = [[group] for group in groups]
    return [result for part in parts for result in isolating(together, alone, failed, part)]


def subtable(
    table: pd.DataFrame, groups: Sequence[np.ndarray]
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The groups' rows as a table of their own, with their positions in it."""
    rows = np.concatenate(groups)
    lengths = np.array([len(group) for group in groups])
    return table.take(rows), np.split(np.arange(len(rows)), starts_of(lengths)[1:])


def task_batches(model: Model, lengths: list[int]) -> list[np.ndarray]:
    """Tasks depend on the data alone, never on the workers, so results and checkpoints agree."""
    least = BATCH_ROWS // model._groups_a_task
    return split_by_total(np.maximum(np.array(lengths, dtype=int), least), BATCH_ROWS)


def predict_task(
    fits: Sequence[Fit], table: pd.DataFrame, groups: list[np.ndarray], options: dict[str, Any]
) -> list[Outcome]:
    model = fits[0].model

    def together(chosen: list[int]) -> list[Outcome] | None:
        part, rows = subtable(table, [groups[i] for i in chosen])
        found = fits[0]._predict_together([fits[i] for i in chosen], model._derive(part), rows)
        return (
            None
            if found is None
            else [(chosen, Stack.of(len(part), [(np.arange(len(part)), found)]))]
        )

    def alone(index: int) -> Outcome:
        forecast = fits[index]._forecast_arranged(table.take(groups[index]), **options)
        return [index], forecast._stack if model._keeps_rows else forecast

    return isolating(together, alone, lambda i, reason: ([i], reason), list(range(len(fits))))
