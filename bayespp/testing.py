"""The checks that every built-in kind passes, for methods of your own."""

import json
import tempfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from bayespp.engine.base import user_functions
from bayespp.engine.fit import Fit
from bayespp.engine.training import prepare_for_models
from bayespp.errors import (
    BayesppError,
    DataError,
    SpecError,
    collect_warnings,
    format_list,
    suggest_name,
)
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.methods.catalogue import Adaptive, Combination, Model, from_spec, load
from bayespp.table.columns import get_column
from bayespp.table.labels import group_rows
from bayespp.table.roles import TIME_ROLES
from bayespp.table.rows import standard_order, time_column

__all__ = ["CHECKS", "check_model"]

_LEVELS = (0.1, 0.5, 0.9)


def check_model(
    model: Model,
    train: Source,
    test: Source,
    *,
    same_units: Sequence[str] = (),
    only: Collection[str] | None = None,
    skip: Collection[str] = (),
) -> list[str]:
    """Try a method in the ways that bayespp relies on. It is fitted about twenty times.

    An AssertionError lists each check that failed, and what went wrong.

    Args:
        model: the model to try.
        train: a small table. Give it two stations and times, or some checks cannot run.
        test: later rows of the same stations, which the model can all forecast.
        same_units: the columns in the response's units, for a check that units do not matter.
        only: the names of the checks to run, from `CHECKS`; by default all.
        skip: those to leave out.

    Returns:
        The names of the checks that passed. Those that the tables do not allow are not among them.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(stations=2, days=100)
        >>> late = data.valid_time >= "2020-04"
        >>> bpp.testing.check_model(bpp.Climatology("obs"), data[~late], data[late])[:3]
        ['spec', 'repeatable', 'distribution']
    """
    for name in {*(only or ()), *skip} - set(CHECKS):
        raise SpecError(f"There is no check `{name}`. {suggest_name(name, CHECKS)}")
    passed = []
    failures: dict[str, Exception] = {}
    with collect_warnings():  # several checks give data that deserve a warning
        trial = _Trial(
            model,
            prepare_for_models(train, model).unpivoted,
            prepare_for_models(test, model).unpivoted,
            same_units,
        )
        trial.expected  # noqa: B018  (if the plain fit fails, its own error says more than a list)
        for name, check in _CHECKS.items():
            if name in skip or (only is not None and name not in only):
                continue
            try:
                check(trial)
                passed.append(name)
            except _CannotRun:
                pass
            except Exception as error:
                failures[name] = error
    if failures:
        lines = [f"- {name}: {_describe(error)}" for name, error in failures.items()]
        heading = f"{type(model).__name__} fails the checks {format_list(failures, len(CHECKS))}."
        raise AssertionError("\n".join([heading, *lines])) from next(iter(failures.values()))
    return passed


def _describe(error: Exception) -> str:
    is_ours = isinstance(error, AssertionError | BayesppError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


class _CannotRun(Exception):
    """The tables lack what a check needs."""


def _needs(condition: object) -> None:
    if not condition:
        raise _CannotRun


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _quantiles(forecast: Forecast) -> np.ndarray:
    return forecast.quantile(_LEVELS)


def _sorted_quantiles(forecast: Forecast) -> np.ndarray:
    return _quantiles(forecast)[standard_order(forecast.keys)]


@dataclass(frozen=True)
class _Trial:
    model: Model
    train: pd.DataFrame
    test: pd.DataFrame
    same_units: Sequence[str]

    @cached_property
    def fit(self) -> Fit:
        return self.model.fit(self.train.copy())

    @cached_property
    def forecast(self) -> Forecast:
        return self.fit.predict(self.test.copy())

    @cached_property
    def expected(self) -> np.ndarray:
        return _quantiles(self.forecast)

    @property
    def response(self) -> str:
        return str(get_column(self.train, self.model.response_column).name)

    @property
    def keeps_rows(self) -> bool:
        """Members that come as rows become one row a case."""
        return not self.model._requirements.issues_forecasts and len(self.forecast) == len(
            self.test
        )

    @property
    def has_times(self) -> bool:
        return all(name in self.train and name in self.test for name in TIME_ROLES)

    def stations(self, table: pd.DataFrame) -> dict[tuple[str, ...], np.ndarray]:
        _needs("station" in table and table["station"].nunique() > 1)
        return group_rows(table, ["station"])

    def agree(
        self, found: np.ndarray, expected: np.ndarray, when: str, tolerance: float = 1e-6
    ) -> None:
        """`tolerance` is a share of the spread of the observations."""
        _require(found.shape == expected.shape, f"The forecast has other rows {when}.")
        same_gaps = np.array_equal(np.isnan(found), np.isnan(expected))
        _require(same_gaps, f"Other rows have no forecast {when}.")
        gap = np.nanmax(np.abs(found - expected), initial=0)
        allowed = tolerance * self.train[self.response].std()
        _require(gap <= allowed, f"A quantile changes by {gap:.3g} {when}.")

    def same_from(self, fit: Fit, when: str, tolerance: float = 1e-6) -> None:
        self.agree(_quantiles(fit.predict(self.test)), self.expected, when, tolerance)


def _spec(trial: _Trial) -> None:
    again = from_spec(json.loads(json.dumps(trial.model.to_spec())), user_functions(trial.model))
    _require(
        again.to_spec() == trial.model.to_spec(),
        "The model differs after `to_spec` and `from_spec`.",
    )


def _repeatable(trial: _Trial) -> None:
    train = trial.train.copy()
    test = trial.test.copy()
    found = _quantiles(trial.model.fit(train).predict(test))
    _require(train.equals(trial.train) and test.equals(trial.test), "The tables were changed.")
    trial.agree(found, trial.expected, "in a second fit. Draw random numbers from `seed`", 0)


def _distribution(trial: _Trial) -> None:
    _require(np.isfinite(trial.expected).all(), "Some test rows have no forecast.")
    _require((np.diff(trial.expected) >= 0).all(), "Quantiles cross.")
    median = trial.forecast.quantile(0.5)
    _require((trial.forecast.cdf(median) >= 0.5 - 1e-6).all(), "The CDF does not suit the median.")
    _require(np.isfinite(trial.forecast.crps(median)).all(), "The CRPS is not finite.")


def _save_and_load(trial: _Trial) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trial.fit.save(path := Path(folder) / "model.bpp")
        loaded = load(path, user_functions(trial.model))
    trial.same_from(loaded, "after saving and loading. Does `state` hold everything?", 0)
    _require(loaded.summary() == trial.fit.summary(), "The summary differs after loading.")


def _row_order(trial: _Trial) -> None:
    rng = np.random.default_rng(0)
    order = rng.permutation(len(trial.test))
    shuffled = trial.fit.predict(trial.test.take(order).set_axis([7] * len(order)))
    when = "when the test rows are shuffled and share one index label"
    if trial.keeps_rows:
        trial.agree(_quantiles(shuffled), trial.expected[order], when)
    else:
        trial.agree(_sorted_quantiles(shuffled), _sorted_quantiles(trial.forecast), when)
    if time_column(trial.train):
        train = trial.train.take(rng.permutation(len(trial.train)))
        trial.same_from(trial.model.fit(train), "when the training rows are shuffled")


def _row_subsets(trial: _Trial) -> None:
    _needs(trial.keeps_rows)
    time = time_column(trial.test)
    rank = trial.test[time].rank(method="min").to_numpy() if time else np.arange(len(trial.test))
    for share, words in (0.5, "the later test rows"), (0, "all but the earliest test rows"):
        early = rank <= np.quantile(rank, share)
        found = _quantiles(trial.fit.predict(trial.test[early]))
        trial.agree(found, trial.expected[early], f"without {words}")
    _require(not len(trial.fit.predict(trial.test[:0])), "An empty table gives rows.")


def _no_peeking(trial: _Trial) -> None:
    """Only a model that learns over time may use observations, and only earlier ones."""
    _needs(trial.keeps_rows and trial.response in trial.test)
    compared = np.ones(len(trial.test), dtype=bool)
    if trial.model.learns_over_time:
        _needs(trial.has_times)
        compared = (trial.test["init_time"] < trial.test["valid_time"].min()).to_numpy()
    found = _quantiles(trial.fit.predict(trial.test.drop(columns=trial.response)))
    trial.agree(found[compared], trial.expected[compared], "without the test rows' observations")


def _missing_response(trial: _Trial) -> None:
    gaps = np.isin(np.arange(len(trial.train)), [0, len(trial.train) // 2])
    fit = trial.model.fit(
        trial.train.assign(**{trial.response: trial.train[trial.response].mask(gaps)})
    )
    forecast = fit.predict(trial.test.assign(**{trial.response: np.nan}))
    _require(not forecast.missing.any(), "Missing observations leave test rows without a forecast.")


def _constant_response(trial: _Trial) -> None:
    """A finite forecast is right, and so is a clear refusal."""
    value = trial.train[trial.response].median()
    try:
        fit = trial.model.fit(trial.train.assign(**{trial.response: value}))
        forecast = fit.predict(trial.test.assign(**{trial.response: value}))
    except DataError:
        return
    _require(np.isfinite(forecast.crps(value)).all(), "A constant response gives no finite CRPS.")


def _units(trial: _Trial) -> None:
    _needs(trial.same_units)
    factor = 1024.0  # a power of 2 changes no digit
    names = {trial.response, *trial.same_units}

    def converted(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: table[name] * factor for name in names if name in table})

    found = _quantiles(trial.model.fit(converted(trial.train)).predict(converted(trial.test)))
    trial.agree(found / factor, trial.expected, "in other units", tolerance=0.02)


def _groups(trial: _Trial) -> None:
    model = trial.model
    by_station = replace(model, by=tuple(dict.fromkeys(["station", *(model.by or ())])))
    training = trial.stations(trial.train)
    forecast = by_station.fit(trial.train).predict(trial.test)
    own_rows = group_rows(forecast.keys, ["station"])
    for station, rows in trial.stations(trial.test).items():
        alone = model.fit(trial.train.take(training[station])).predict(trial.test.take(rows))
        found = _quantiles(forecast[own_rows[station]])
        trial.agree(found, _quantiles(alone), "between `by` and a fit for each station")


def _update(trial: _Trial) -> None:
    _needs(trial.model.learns_over_time and trial.has_times)
    early = trial.train["init_time"] <= trial.train["init_time"].quantile(0.8)
    fit = trial.model.fit(trial.train[early])
    model = cast(Model, fit._refit_model)
    fresh = trial if model is fit.model else replace(trial, model=model)
    fresh.same_from(fit.update(trial.train[~early]), "between `update` and a fresh fit")


def _wrappers(trial: _Trial) -> None:
    model = trial.model
    trial.same_from(Combination([model], how="mixture").fit(trial.train), "in a Combination", 1e-4)
    if trial.has_times and trial.keeps_rows:
        forecast = Adaptive(model).fit(trial.train).predict(trial.test)
        _require(np.isfinite(_quantiles(forecast)).all(), "Under Adaptive, rows have no forecast.")


_CHECKS: dict[str, Callable[[_Trial], None]] = {
    "spec": _spec,
    "repeatable": _repeatable,
    "distribution": _distribution,
    "save_and_load": _save_and_load,
    "row_order": _row_order,
    "row_subsets": _row_subsets,
    "no_peeking": _no_peeking,
    "missing_response": _missing_response,
    "constant_response": _constant_response,
    "units": _units,
    "groups": _groups,
    "update": _update,
    "wrappers": _wrappers,
}
CHECKS = tuple(_CHECKS)
