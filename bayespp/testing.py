"""Check that a statistical forecasting model behaves as the rest of bayespp expects.

`check_model` is meant for the tests of a model of your own. All built-in models pass its checks.
Most checks fit or predict again after a change that should not matter, such as shuffling the rows,
and compare three quantiles of the new forecast with those of the original one. `CHECKS` lists the
names of the checks.

The checks use these terms:

- A *model* is a frozen dataclass with the settings of a statistical method. `model.fit(table)`
  returns a *fit* (a fitted model), whose `predict` returns a `Forecast` with one distribution per
  row. The forecast's `keys` are a DataFrame with the station and the times of each row.
- A *weather model* is a numerical weather prediction system, whose output is the input of a model.
- The *response* is the column of observations that a model forecasts.
- A row of a table is one forecast for a weather `station`. `init_time` is the time at which the
  weather model was started, `valid_time` is the time that is forecast, and `lead_hours` is their
  difference.
- A model *learns over time* if its fit stores the training rows, so that `update` can add later
  ones. Its attribute `learns_over_time` is then true. This is so for `Adaptive`, `SlidingWindow`,
  `Blend`, `Auto` and any model that contains one of them.
- An observation *arrives*, or becomes available, some time after its `valid_time`. The delay is the
  model's option `observation_delay`.

The failure messages name the methods that the author of a model writes. The model's `fit_table`
creates the fit, and the fit's `distribution` forecasts a table. The fit's `state` returns the
values that are saved to disk, and the model's `restore` rebuilds the fit from them. The fit's
`details` and `concerns` supply the statistics and the warnings in its summary. The argument
`context` of `fit_table` and `distribution` holds the settings that bayespp passes to that call.
"""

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
    format_count,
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

_QUANTILE_LEVELS = (0.1, 0.5, 0.9)  # Forecasts are compared at these quantile levels.
# By default, quantiles may differ by this fraction of the standard deviation of the training
# observations, which allows only for rounding errors.
_DEFAULT_TOLERANCE = 1e-6


def check_model(
    model: Model,
    train: Source,
    test: Source,
    *,
    same_units: Sequence[str] = (),
    only: Collection[str] | None = None,
    skip: Collection[str] = (),
) -> list[str]:
    """Check that a model behaves as bayespp expects. The model is fitted about twenty times.

    If any check fails, an AssertionError is raised that lists each failed check and its cause.

    Args:
        model: the model to check.
        train: a small training table, or the path of one. The check `groups` runs only if it has at
            least two stations, and the check `update` only if it has the initialization time and
            valid time of each row.
        test: later rows for the same stations. The model must be able to forecast all of them.
        same_units: the columns that have the same units as the response. The check `units` runs
            only if they are given.
        only: the names of the checks to run, from `CHECKS`. By default, all are run.
        skip: the names of checks to leave out.

    Returns:
        The names of the checks that passed. A check that does not apply to the model or the tables
        is not listed.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(stations=2, days=100)
        >>> late = data.valid_time >= "2020-04"
        >>> bpp.testing.check_model(bpp.Climatology("obs"), data[~late], data[late])[:3]
        ['spec', 'repeatable', 'distribution']
    """
    for argument, names in ("only", only or ()), ("skip", skip):
        for name in names:
            if name not in CHECKS:
                raise SpecError(
                    f"There is no check `{name}`, which the argument `{argument}` of `check_model` "
                    f"names. {suggest_name(name, CHECKS)}"
                )
    selected = [name for name in CHECKS if name not in skip and (only is None or name in only)]
    passed = []
    failures: dict[str, Exception] = {}
    with collect_warnings():  # Several checks use unusual data on purpose, so warnings are dropped.
        # The station and time columns are renamed to `station`, `init_time`, `valid_time` and
        # `lead_hours`, and numeric columns get NumPy dtypes. If the members of a weather ensemble
        # were given as separate rows, then the `unpivoted` version still has those rows, and not
        # one column per member.
        tested = _ModelUnderTest(
            model=model,
            train=prepare_for_models(train, model).unpivoted,
            test=prepare_for_models(test, model).unpivoted,
            same_units=same_units,
        )
        # If the model cannot even fit and predict, that error is more useful than a list of checks.
        tested.original_quantiles  # noqa: B018
        for name in selected:
            try:
                _CHECK_FUNCTIONS[name](tested)
            except _CheckNotApplicable:
                continue
            except Exception as error:
                failures[name] = error
            else:
                passed.append(name)
    if failures:
        heading = f"{type(model).__name__} fails the checks {format_list(failures, len(CHECKS))}."
        lines = [f"- {name}: {_describe_failure(error)}" for name, error in failures.items()]
        first_error = next(iter(failures.values()))
        raise AssertionError("\n".join([heading, *lines])) from first_error
    return passed


def _describe_failure(error: Exception) -> str:
    """Return an error's message, with its type if it is not from an assertion or from bayespp."""
    if isinstance(error, AssertionError | BayesppError):
        return str(error)
    return f"{type(error).__name__}: {error}"


class _CheckNotApplicable(Exception):
    """A signal that a check does not apply to the model, or that the tables lack what it needs."""


def _skip_unless(condition: object) -> None:
    """End the current check, as neither passed nor failed, if the condition is false."""
    if not condition:
        raise _CheckNotApplicable


def _assert(condition: object, message: str) -> None:
    """Fail the current check if the condition is false. Unlike `assert`, this works with -O."""
    if not condition:
        raise AssertionError(message)


def _quantiles(forecast: Forecast) -> np.ndarray:
    """Return the quantiles by which forecasts are compared, with shape (rows, quantiles)."""
    return forecast.quantile(_QUANTILE_LEVELS)


def _quantiles_by_station_and_time(forecast: Forecast) -> np.ndarray:
    """Return the quantiles with their rows sorted by station and time."""
    return _quantiles(forecast)[standard_order(forecast.keys)]


def _rows_by_station(table: pd.DataFrame) -> dict[tuple[str, ...], np.ndarray]:
    """Return the row positions of each station. Skip the check if there are fewer than two."""
    _skip_unless("station" in table and table["station"].nunique() > 1)
    return group_rows(table, ["station"])


@dataclass(frozen=True)
class _ModelUnderTest:
    """A model and its tables, with the original fit and forecast that the checks compare against.

    The attributes are the arguments of `check_model` with the same names.
    """

    model: Model
    train: pd.DataFrame
    test: pd.DataFrame
    same_units: Sequence[str]

    @cached_property
    def original_fit(self) -> Fit:
        """The model fitted to a copy of the training table."""
        return self.model.fit(self.train.copy())

    @cached_property
    def original_forecast(self) -> Forecast:
        """The original fit's forecast for a copy of the test table."""
        return self.original_fit.predict(self.test.copy())

    @cached_property
    def original_quantiles(self) -> np.ndarray:
        """The quantiles of the original forecast, with shape (rows, quantiles)."""
        return _quantiles(self.original_forecast)

    @property
    def response(self) -> str:
        """The name of the response, as the training table spells it."""
        # `get_column` looks a column up by name, ignoring case and spacing.
        return str(get_column(self.train, self.model.response_column).name)

    @property
    def has_one_forecast_per_row(self) -> bool:
        """Whether the rows of the forecast correspond to those of the test table.

        They do not if the model combines the rows of several weather models into one forecast, or
        if the table has a separate row for each member of a weather ensemble.
        """
        # `issues_forecasts` is true for `Blend`, which builds each forecast from all the runs of
        # weather models that are available at a given time.
        combines_rows = self.model._requirements.issues_forecasts
        return not combines_rows and len(self.original_forecast) == len(self.test)

    @property
    def has_times(self) -> bool:
        """Whether both tables have `init_time`, `valid_time` and `lead_hours`."""
        return all(name in self.train and name in self.test for name in TIME_ROLES)

    def assert_same_quantiles(
        self,
        actual: np.ndarray,
        expected: np.ndarray,
        *,
        when: str,
        advice: str,
        tolerance: float = _DEFAULT_TOLERANCE,
    ) -> None:
        """Fail unless two arrays of quantiles have the same shape, missing entries and values.

        Args:
            actual: the quantiles after the change in `when`, of shape (rows, quantiles).
            expected: the quantiles that they should equal.
            when: a clause that describes the change, to follow the word "when" in the message.
            advice: a sentence that tells the author of the model what to correct.
            tolerance: the largest difference allowed, as a fraction of the standard deviation of
                the training observations.
        """
        _assert(
            actual.shape == expected.shape,
            f"The forecast has {format_count(len(actual), 'row')} instead of {len(expected):,} "
            f"when {when}. {advice}",
        )
        _assert(
            np.array_equal(np.isnan(actual), np.isnan(expected)),
            f"The forecast is missing in different rows when {when}. {advice}",
        )
        difference = np.nanmax(np.abs(actual - expected), initial=0)
        allowed = tolerance * self.train[self.response].std()
        _assert(
            difference <= allowed,
            f"A quantile of the forecast changes by {difference:.3g} when {when}. The tolerance is "
            f"{allowed:.3g}. {advice}",
        )

    def assert_matches_original(
        self, fit: Fit, *, when: str, advice: str, tolerance: float = _DEFAULT_TOLERANCE
    ) -> None:
        """Fail unless another fit gives the original quantiles for the test table.

        The keyword arguments are those of `assert_same_quantiles`.
        """
        actual = _quantiles(fit.predict(self.test))
        self.assert_same_quantiles(
            actual, self.original_quantiles, when=when, advice=advice, tolerance=tolerance
        )


def _check_spec(tested: _ModelUnderTest) -> None:
    """Check that the model survives a round trip through JSON.

    A spec is a dictionary with the type and the settings of a model.
    """
    spec = tested.model.to_spec()
    # A spec stores only the names of the user's own Python functions in the model, so the functions
    # themselves are passed to `from_spec`.
    rebuilt = from_spec(json.loads(json.dumps(spec)), user_functions(tested.model))
    _assert(
        rebuilt.to_spec() == spec,
        "The model changes when it is converted with `to_spec`, written as JSON and rebuilt with "
        "`from_spec`. Its fields should hold only values that JSON preserves, and `__post_init__` "
        "should leave a value unchanged if it has processed it before.",
    )


def _check_repeatable(tested: _ModelUnderTest) -> None:
    """Check that fitting again gives exactly the same forecast, and does not modify the tables."""
    train = tested.train.copy()
    test = tested.test.copy()
    actual = _quantiles(tested.model.fit(train).predict(test))
    _assert(
        train.equals(tested.train) and test.equals(tested.test),
        "Fitting or predicting modified the table that was passed in. Copy a table or its arrays "
        "before changing them in `fit_table` or `distribution`.",
    )
    tested.assert_same_quantiles(
        actual,
        tested.original_quantiles,
        when="the model is fitted to the same table a second time",
        advice="Draw all random numbers from a generator that is seeded with the model's `seed`.",
        tolerance=0,
    )


def _check_distribution(tested: _ModelUnderTest) -> None:
    """Check that every test row gets a valid distribution with a finite CRPS.

    The CRPS is the continuous ranked probability score.
    """
    forecast = tested.original_forecast
    quantiles = tested.original_quantiles
    _assert(
        np.isfinite(quantiles).all(),
        "The forecast is missing or infinite for some test rows. Look for NaN or infinite values "
        "in the result of `distribution`, and remove any rows that the model is not meant to "
        "forecast from `test`.",
    )
    _assert(
        (np.diff(quantiles) >= 0).all(),
        f"The forecast's quantiles at the levels {_QUANTILE_LEVELS} decrease in some rows. A "
        "quantile function must never decrease.",
    )
    median = forecast.quantile(0.5)
    _assert(
        (forecast.cdf(median) >= 0.5 - 1e-6).all(),
        "The forecast's CDF is below 0.5 at its own median in some rows. The quantile function "
        "must be the inverse of the CDF.",
    )
    _assert(
        np.isfinite(forecast.crps(median)).all(),
        "The CRPS is not finite in some rows, even for an observation that equals the forecast's "
        "median. Check that the distribution has valid parameters and a finite mean.",
    )


def _check_save_and_load(tested: _ModelUnderTest) -> None:
    """Check that a fit has exactly the same forecast and summary after it is saved and loaded."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.bpp"
        tested.original_fit.save(path)
        loaded = load(path, user_functions(tested.model))
    tested.assert_matches_original(
        loaded,
        when="the fit is saved and loaded",
        advice="Make sure that `state` returns all that the fit needs, and that `restore` uses it.",
        tolerance=0,
    )
    _assert(
        loaded.summary() == tested.original_fit.summary(),
        "The fit's summary changes when it is saved and loaded. Make sure that `state` returns all "
        "that `details` and `concerns` need, and that `restore` uses it.",
    )


def _check_row_order(tested: _ModelUnderTest) -> None:
    """Check that the forecast depends neither on the order of the rows nor on their index."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(tested.test))
    # All rows get the same arbitrary index label, which exposes code that aligns rows by label.
    shuffled_test = tested.test.take(order).set_axis([7] * len(order))
    forecast = tested.original_fit.predict(shuffled_test)
    if tested.has_one_forecast_per_row:
        actual = _quantiles(forecast)
        expected = tested.original_quantiles[order]
    else:
        actual = _quantiles_by_station_and_time(forecast)
        expected = _quantiles_by_station_and_time(tested.original_forecast)
    tested.assert_same_quantiles(
        actual,
        expected,
        when="the test rows are shuffled and all get the same index label",
        advice="A row's forecast must not depend on its position or its label in the table.",
    )
    # In a table without times, the order of the rows stands for time, so it may matter.
    if time_column(tested.train):  # This is the name of a column of times, or None.
        shuffled_train = tested.train.take(rng.permutation(len(tested.train)))
        tested.assert_matches_original(
            tested.model.fit(shuffled_train),
            when="the training rows are shuffled",
            advice="A fit must not depend on the order in which the rows were given.",
        )


def _check_row_subsets(tested: _ModelUnderTest) -> None:
    """Check that later test rows do not affect earlier ones, and that an empty table works."""
    _skip_unless(tested.has_one_forecast_per_row)
    test = tested.test
    # A model that learns over time may look at later lead times of the same run of the weather
    # model, so runs are kept whole. `time_column` is `valid_time`, `init_time` or None.
    keeps_runs = tested.model.learns_over_time and tested.has_times
    time = "init_time" if keeps_runs else time_column(test)
    time_rank = test[time].rank(method="min").to_numpy() if time else np.arange(len(test))
    subsets = {
        "the later half of the test rows is left out": time_rank <= np.quantile(time_rank, 0.5),
        "only the earliest test rows are predicted": time_rank <= time_rank.min(),
    }
    for when, is_selected in subsets.items():
        tested.assert_same_quantiles(
            _quantiles(tested.original_fit.predict(test[is_selected])),
            tested.original_quantiles[is_selected],
            when=when,
            advice="A row's forecast must not depend on later rows. Compute statistics such as "
            "means in `fit_table`, and not from the table that is being predicted.",
        )
    _assert(
        len(tested.original_fit.predict(test[:0])) == 0,
        "The forecast for an empty table has rows. `distribution` must return one row for each row "
        "of its table.",
    )


def _check_no_peeking(tested: _ModelUnderTest) -> None:
    """Check that the forecast does not use observations from after its initialization time.

    A model that learns over time may use earlier observations in the test table. For such a model,
    only the forecasts that were initialized before the first of these arrives are compared.
    """
    test = tested.test
    _skip_unless(tested.has_one_forecast_per_row and tested.response in test)
    is_compared = np.ones(len(test), dtype=bool)
    if tested.model.learns_over_time:
        _skip_unless(tested.has_times)
        delay = pd.Timedelta(seconds=tested.model._delay_seconds)  # This is `observation_delay`.
        is_compared = (test["init_time"] < test["valid_time"].min() + delay).to_numpy()
    actual = _quantiles(tested.original_fit.predict(test.drop(columns=tested.response)))
    tested.assert_same_quantiles(
        actual[is_compared],
        tested.original_quantiles[is_compared],
        when=f"the observations `{tested.response}` are removed from the test table",
        advice="Only a model with `learns_over_time` may use these observations, and only those "
        "that had arrived at a row's `init_time`, allowing for any `observation_delay`.",
    )


def _check_missing_response(tested: _ModelUnderTest) -> None:
    """Check that missing observations in either table leave no test row without a forecast."""
    train, response = tested.train, tested.response
    is_removed = np.isin(np.arange(len(train)), [0, len(train) // 2])
    fit = tested.model.fit(train.assign(**{response: train[response].mask(is_removed)}))
    forecast = fit.predict(tested.test.assign(**{response: np.nan}))
    _assert(
        not forecast.missing.any(),
        f"Some test rows get no forecast when `{response}` is missing in two training rows and in "
        "all test rows. Leave out the rows without an observation in `fit_table`, and do not "
        "require observations in `distribution`.",
    )


def _check_constant_response(tested: _ModelUnderTest) -> None:
    """Check that a constant response gives either a finite CRPS or a DataError."""
    response = tested.response
    value = tested.train[response].median()
    try:
        fit = tested.model.fit(tested.train.assign(**{response: value}))
        forecast = fit.predict(tested.test.assign(**{response: value}))
    except DataError:
        return
    _assert(
        np.isfinite(forecast.crps(value)).all(),
        f"The CRPS is not finite when `{response}` is {value:g} in every row. Return a valid "
        "forecast for a constant response, or raise a `DataError` that explains the problem.",
    )


def _check_units(tested: _ModelUnderTest) -> None:
    """Check that rescaling the response and the `same_units` columns rescales the forecast."""
    _skip_unless(tested.same_units)
    factor = 1024.0  # Multiplying by a power of 2 causes no rounding errors.
    names = {tested.response, *tested.same_units}

    def rescale(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: table[name] * factor for name in names if name in table})

    fit = tested.model.fit(rescale(tested.train))
    tested.assert_same_quantiles(
        _quantiles(fit.predict(rescale(tested.test))) / factor,
        tested.original_quantiles,
        when=f"`{tested.response}` and the columns in `same_units` are multiplied by {factor:g}, "
        "and the forecast is converted back",
        advice="Express constants and thresholds relative to the scale of the data, and list all "
        "columns that have the units of the response in `same_units`.",
        tolerance=0.02,
    )


def _check_groups(tested: _ModelUnderTest) -> None:
    """Check that adding `station` to `by` is the same as fitting each station separately.

    The option `by` lists columns. The rows that share their values in these columns form a group,
    and the model is fitted to each group separately.
    """
    model = tested.model
    grouped_model = replace(model, by=tuple(dict.fromkeys(["station", *(model.by or ())])))
    training_rows = _rows_by_station(tested.train)
    grouped_forecast = grouped_model.fit(tested.train).predict(tested.test)
    forecast_rows = group_rows(grouped_forecast.keys, ["station"])
    for station, test_rows in _rows_by_station(tested.test).items():
        separate_fit = model.fit(tested.train.take(training_rows[station]))
        separate_forecast = separate_fit.predict(tested.test.take(test_rows))
        tested.assert_same_quantiles(
            _quantiles(grouped_forecast[forecast_rows[station]]),
            _quantiles(separate_forecast),
            when='the model is fitted with `by="station"` instead of to each station separately',
            advice="The fit of one group must depend only on that group's rows. It must not depend "
            "on `by`, or on any state that is shared between fits.",
        )


def _check_update(tested: _ModelUnderTest) -> None:
    """Check that updating a fit with the last fifth of the rows equals fitting to all rows."""
    _skip_unless(tested.model.learns_over_time and tested.has_times)
    train = tested.train
    is_early = train["init_time"] <= train["init_time"].quantile(0.8)
    early_fit = tested.model.fit(train[is_early])
    # `_refit_model` is the model that an update fits again. For `Auto`, which compares several
    # models, it is the one that was chosen. The update must then equal its fit to all rows.
    refitted_model = cast(Model, early_fit._refit_model)
    if refitted_model is not early_fit.model:
        tested = replace(tested, model=refitted_model)
    tested.assert_matches_original(
        early_fit.update(train[~is_early]),
        when="the latest training rows are added with `update` instead of being fitted with the "
        "others",
        advice="An updated fit must equal a new fit to all the rows.",
    )


def _check_wrappers(tested: _ModelUnderTest) -> None:
    """Check that the model works inside wrappers, which are models that contain other models.

    Two wrappers are tried, and each fits the model that it is given and uses its forecasts.
    `Combination` mixes the forecasts of several models, so with only one it must change nothing.
    `Adaptive` removes the bias of a model's forecasts with a Kalman filter of their past errors.
    """
    model = tested.model
    tested.assert_matches_original(
        Combination([model], how="mixture").fit(tested.train),
        when="the model is the only component of a `Combination`",
        advice="A model must give the same forecast inside another model as it does alone.",
        tolerance=1e-4,
    )
    if tested.has_times and tested.has_one_forecast_per_row:
        # `Adaptive` also asks the model to predict its own training rows, which is called a
        # hindcast. In that call of `distribution`, `context.hindcast` is true.
        forecast = Adaptive(model).fit(tested.train).predict(tested.test)
        _assert(
            np.isfinite(_quantiles(forecast)).all(),
            "The forecast is missing or infinite for some test rows when the model is wrapped in "
            "`Adaptive`. That model learns from the errors on the training rows, so check the "
            "result of `distribution` when it predicts the training table, in which case "
            "`context.hindcast` is true.",
        )


_CHECK_FUNCTIONS: dict[str, Callable[[_ModelUnderTest], None]] = {
    "spec": _check_spec,
    "repeatable": _check_repeatable,
    "distribution": _check_distribution,
    "save_and_load": _check_save_and_load,
    "row_order": _check_row_order,
    "row_subsets": _check_row_subsets,
    "no_peeking": _check_no_peeking,
    "missing_response": _check_missing_response,
    "constant_response": _check_constant_response,
    "units": _check_units,
    "groups": _check_groups,
    "update": _check_update,
    "wrappers": _check_wrappers,
}
CHECKS = tuple(_CHECK_FUNCTIONS)
