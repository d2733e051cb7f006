"""The times at which a model with rows of its own issues its forecasts."""

from collections.abc import Iterable, Mapping
from datetime import date

import numpy as np
import pandas as pd

from bayespp.engine.abilities import Issued
from bayespp.engine.description import Description
from bayespp.errors import DataError, SpecError
from bayespp.table.times import to_seconds

Time = str | date | np.datetime64
Times = Time | Iterable[Time]


def issue_seconds(times: Times) -> np.ndarray:
    """The distinct times in order, in seconds since 1970."""
    listed = [times] if isinstance(times, str) or not isinstance(times, Iterable) else times
    texts = pd.Series([str(time) for time in listed], name="issue_times", dtype=object)
    if not len(texts):
        raise SpecError("`issue_times` is empty. Leave it out for the latest run.")
    return np.unique(to_seconds(texts))


def issue_times_for(
    model: Description, table: pd.DataFrame, options: Mapping[str, Times | None]
) -> np.ndarray | None:
    """From `predict`'s options. They are settled on the whole table, before it is split up."""
    for name in options.keys() - (set() if model._keeps_rows else {"issue_times"}):
        raise SpecError(f"`predict` of {type(model).__name__} takes no `{name}`.")
    if model._keeps_rows:
        return None
    if (given := options.get("issue_times")) is not None:
        return issue_seconds(given)
    if not len(table):
        raise DataError("There is no run to forecast from. Give rows, or `issue_times`.")
    issuer = next(inner for inner in model._tree() if isinstance(inner, Issued))
    return np.array([issuer._latest_issue(table)])
