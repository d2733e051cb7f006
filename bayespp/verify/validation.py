"""Fair comparisons: hold-out and blocked cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import BayesppError, SpecError, collecting, count, replay, some
from bayespp.forecast.forecast import Forecast, concatenate
from bayespp.io.read import as_table
from bayespp.methods.base import Model, entry
from bayespp.runtime import progress
from bayespp.table.columns import column, numbers
from bayespp.table.folds import assign_folds, time_order
from bayespp.table.join import matched
from bayespp.table.roles import complete_times, coordinates, name_roles, run_and_valid_seconds
from bayespp.table.selection import rows_where
from bayespp.table.times import from_seconds, to_utc
from bayespp.verify.comparison import Comparison, score

_DEFAULT_HOLDOUT, _DEFAULT_FOLDS = 0.25, 5


def observations(forecast: Forecast, data: Any, response: str) -> np.ndarray:
    """The observation for each row of a forecast, found in `data` by station and valid time."""
    table = complete_times(name_roles(as_table(data), None))
    key = [name for name in ("station", "valid_time") if name in table]
    observed = table[key].assign(y=numbers(table, response)).drop_duplicates()
    return matched(forecast.keys, observed, ["y"])["y"].to_numpy()


def compare(
    models: Mapping[str, Model],
    data: Any,
    *,
    holdout: str | float | None = None,
    block: str | None = None,
    folds: int | None = None,
    repeats: int = 1,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    by: Sequence[str] = (),
    issue_times: Any = None,
    seed: int = 0,
    client: Any = None,
) -> Comparison:
    """Fit and score named models on the same splits.

    `holdout` is a condition for the test rows ("year >= 2009"), or the last fraction of the
    time; the default is the last quarter. With `block` or `folds` it cross-validates instead:
    the values of `block` are dealt to the folds in turn, and at random in further `repeats`.
    `by` names further columns to keep for `Comparison.table`. The reference is by default the
    first EMOS. Blends are issued at `issue_times`, or else once a day.

    >>> from bayespp import EMOS, Climatology, simulate
    >>> models = {"emos": EMOS("obs ~ ens_mean"), "climate": Climatology("obs")}
    >>> list(compare(models, simulate.temperature(), folds=3).table().index)
    ['emos', 'climate']
    """
    first = _check_models(models)
    with entry(), collecting() as notes:
        table = as_table(data, first._all_roles)
        for model in models.values():
            table = model._arrange(table)
        asked = [str(column(table, name).name) for name in (*by, *filter(None, [block]))]
        own = [name for names in first._all_roles.values() for name in names if name in table]
        kept = list(dict.fromkeys([*asked, *own, *coordinates(table)]))
        if not first._keeps_rows and block is None and folds is None:
            holdout = _last_runs(table, holdout)
        design, splits = _splits(table, holdout, block, folds, repeats, seed)
        forecasts: dict[str, list[Forecast]] = {name: [] for name in models}
        observed, groups, fits = [], [], {}
        with progress(len(splits) * len(models), "Comparing") as advance:
            for repeat, held in splits:
                train, test = table[~held], table[held]
                options = (
                    {} if first._keeps_rows else {"issue_times": _issue_times(test, issue_times)}
                )
                for name, model in models.items():
                    try:
                        fits[name] = model.fit(train, client=client)
                        forecasts[name].append(
                            forecast := fits[name].predict(test, client=client, **options)
                        )
                    except BayesppError as error:
                        raise type(error)(f"{name}: {error}") from error
                    advance(1)
                if first._keeps_rows:
                    observed.append(numbers(test, first._response))
                    groups.append(test[kept].assign(repeat=repeat))
                else:
                    observed.append(observations(forecast, test, first._response))
                    groups.append(_for_stations(forecast, table, kept).assign(repeat=repeat))
    replay(notes)
    result = score(
        {name: concatenate(parts) for name, parts in forecasts.items()},
        np.concatenate(observed),
        reference=reference
        or next((name for name, model in models.items() if model.kind == "emos"), None),
        thresholds=thresholds,
        groups=pd.concat(groups),
        block=block if first._keeps_rows else None,
    )
    return replace(
        result,
        design=design,
        fits=fits,
        test_data=test,
        notes=tuple(dict.fromkeys(note.message for note in notes)),
    )


def _check_models(models: Mapping[str, Model]) -> Model:
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise SpecError(
            'Give the models by name, as in {"emos": EMOS(...), "forest": MOSForest(...)}.'
        )
    if len(responses := {model._response for model in models.values()}) > 1:
        raise SpecError(
            f"The models forecast different columns ({some(sorted(responses))}). Compare like "
            "with like."
        )
    if len({model._keeps_rows for model in models.values()}) > 1:
        raise SpecError(
            "A Blend has rows of its own. Compare it with other Blends, such as one with `raw = "
            "true`."
        )
    return next(iter(models.values()))


def _splits(
    table: pd.DataFrame,
    holdout: str | float | None,
    block: str | None,
    folds: int | None,
    repeats: int,
    seed: int,
) -> tuple[str, list[tuple[int, np.ndarray]]]:
    """A description, and each split's repeat and test rows."""
    if block is None and folds is None:
        if repeats != 1:
            raise SpecError("`repeats` is for cross-validation. Give `block` or `folds` too.")
        words, held = _held_out(table, _DEFAULT_HOLDOUT if holdout is None else holdout)
        if held.all() or not held.any():
            raise SpecError(f"The hold-out ({words}) must leave both training and test rows.")
        return (
            f"Hold-out: {words}, after training on the other {count(int((~held).sum()), 'row')}.",
            [(1, held)],
        )
    if holdout is not None:
        raise SpecError("Give either `holdout`, or `block` and `folds`.")
    if folds is None:
        folds = min(_DEFAULT_FOLDS, max(column(table, str(block)).nunique(), 2))
    if folds < 2 or repeats < 1:
        raise SpecError("Cross-validation needs at least 2 `folds` and 1 of `repeats`.")
    rng = np.random.default_rng(seed)
    assigned = [
        assign_folds(table, folds, block, rng if repeat else None) for repeat in range(repeats)
    ]
    times = f"{repeats} × " if repeats > 1 else ""
    words = f"{times}{folds}-fold cross-validation, blocked by {block or 'stretches of time'}."
    return words, [
        (repeat + 1, fold == k) for repeat, fold in enumerate(assigned) for k in range(folds)
    ]


def _held_out(table: pd.DataFrame, holdout: str | float) -> tuple[str, np.ndarray]:
    if isinstance(holdout, str):
        return holdout, rows_where(table, holdout)
    order = time_order(table)
    if "valid_time" not in table and "station" in table:
        order = table.groupby("station", dropna=False, observed=True).cumcount().to_numpy()
    return f"the last {holdout:.0%}", order >= (1 - holdout) * (order.max(initial=0) + 1)


def _last_runs(table: pd.DataFrame, holdout: str | float | None) -> str:
    """A blend's valid times reach far past its last run, so a fraction counts the runs' time."""
    if isinstance(holdout, str):
        return holdout
    runs = run_and_valid_seconds(table)[0]
    start = runs.max() - (_DEFAULT_HOLDOUT if holdout is None else holdout) * np.ptp(runs)
    return f"valid_time >= {from_seconds(np.array([start]))[0]:%Y-%m-%d}"


def _issue_times(test: pd.DataFrame, given: Any) -> list[pd.Timestamp]:
    """The given times within the test period; by default the first run of each day in it."""
    start, end = test["valid_time"].min(), test["valid_time"].max()
    if given is None:
        runs = test["init_time"][test["init_time"] >= start].drop_duplicates()
        times = list(runs.groupby(runs.dt.floor("D")).min())
    else:
        times = [
            time
            for time in to_utc(pd.Series(list(map(str, given)), name="issue_times"))
            if start <= time < end
        ]
    if not times:
        raise SpecError(
            f"No issue time lies in the test period, {start} to {end}. Hold out more days."
        )
    return times


def _for_stations(forecast: Forecast, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A blend's lead hours, and the columns that belong to its stations."""
    keys = complete_times(forecast.keys)
    fixed = [name for name in names if name not in keys and "station" in keys]
    if not fixed:
        return keys
    by_station = table.groupby("station", observed=True)[fixed]
    return keys.join(by_station.first().loc[:, by_station.nunique().max() <= 1], on="station")
