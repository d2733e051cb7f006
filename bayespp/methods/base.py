"""What all models and fits share. A method overrides the underscored hooks."""

import dataclasses
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayespp.atomic import PathLike
from bayespp.errors import (
    BayesppWarning,
    DataError,
    ModelFileError,
    SpecError,
    collecting,
    count,
    replay,
    some,
    suggest,
    warn,
)
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast, forecast_of
from bayespp.io.archive import Archive
from bayespp.io.read import as_table
from bayespp.methods.fields import Names, Natural, Positive, check_fields
from bayespp.runtime import single_blas_thread
from bayespp.table.columns import lookup
from bayespp.table.history import merge_history
from bayespp.table.members import add_statistics, member_columns, settle_members, spread_members
from bayespp.table.modelfile import read_model, write_model
from bayespp.table.predictors import choose_predictors
from bayespp.table.roles import ROLES, aliases, complete_times, keys_of, name_roles, with_aliases
from bayespp.version import __version__

Concern = tuple[str, type[BayesppWarning]]


@contextmanager
def entry() -> Iterator[None]:
    """Around each public call: a warning comes once, however many groups or folds raise it."""
    with collecting() as notes, single_blas_thread():
        yield
    replay(notes)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A frozen description of a method.

    `by` names the columns whose groups each get a fit of their own. `roles` maps role names to
    the table's own. `members` selects member columns, from which `ens_mean`, `ens_sd`,
    `ens_min` and `ens_max` are derived after raising them to `member_power`. `units` are the
    response's, and are passed on to output files.
    """

    kind: ClassVar[str]
    _groups_a_task: ClassVar[int] = 1
    _learns_over_time: ClassVar[bool] = False
    _keeps_rows: ClassVar[bool] = True  # the forecast has one row for each input row

    by: Names | None = None
    roles: Mapping[str, Names] | None = None
    members: Names | None = None
    member_power: Positive = 1.0
    units: str | None = None
    seed: Natural = 0

    def __post_init__(self) -> None:
        check_fields(self)
        aliases(self.roles)

    def fit(self, data: Any, *, client: Any = None, checkpoint: PathLike | None = None) -> "Fit":
        """Fit to a DataFrame, an xarray Dataset or a path.

        With `by`, a Dask `client` shares the groups out, and a `checkpoint` folder keeps the
        finished ones so that an interrupted run can resume.
        """
        from bayespp.methods.grouping import fit_groups

        with entry():
            if isinstance(data, str | os.PathLike) and os.path.isdir(data):
                data = Archive(data, {"roles": self._all_roles})
            if isinstance(data, Archive):
                if self.by:
                    return fit_groups(self, data, client, checkpoint)
                data = data.read()
            table = as_table(data, self._all_roles)
            units = table.attrs.get("units", {}).get(lookup(table.columns, self._response))
            model = replace(self, units=units) if units and not self.units else self
            return model._fit_arranged(model._arrange(table), client, checkpoint)

    def to_spec(self) -> dict[str, Any]:
        """The dictionary from which `from_spec` builds this model again."""

        def plain(value: Any) -> Any:
            if isinstance(value, Model):
                return value.to_spec()
            if isinstance(value, Mapping):
                return {key: plain(item) for key, item in value.items()}
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        values = {field.name: getattr(self, field.name) for field in fields}
        return {"kind": self.kind} | {k: plain(v) for k, v in values.items() if v is not None}

    @property
    def _response(self) -> str:
        """The name of the observed column."""
        return self.response  # type: ignore[attr-defined]

    @property
    def _inner_models(self) -> Sequence["Model"]:
        return ()

    @property
    def _all_roles(self) -> dict[str, tuple[str, ...]]:
        found = aliases(self.roles)
        for inner in self._inner_models:
            for role, names in inner._all_roles.items():
                found[role] = found.get(role, ()) + names
        return found

    @abstractmethod
    def _fit(self, table: pd.DataFrame) -> "Fit":
        """Fit one group."""

    def _fit_together(
        self, table: pd.DataFrame, groups: list[np.ndarray]
    ) -> Sequence["Fit"] | None:
        """Fit several groups in one batch, if the method can."""
        return None

    def _blank_fit(self) -> "Fit | None":
        """The fit for a group that training never saw, if it can learn from the rows to predict."""
        return None

    def _grouping(self, table: pd.DataFrame) -> tuple[str, ...]:
        return tuple(self.by or ())

    def _predict_options(self, table: pd.DataFrame, **options: Any) -> dict[str, Any]:
        """Settle `predict`'s options on the whole table, before it is split into groups."""
        for name in options:
            raise SpecError(f"`predict` of {type(self).__name__} takes no `{name}`.")
        return {}

    def _arrange(self, table: pd.DataFrame) -> pd.DataFrame:
        """Name the roles, complete the times, and give each case one row. Safe to repeat."""
        roles = self._all_roles
        table = complete_times(name_roles(table, roles))
        table.attrs = {}  # pandas copies them at every step
        for role in [role for role in roles if role not in table]:
            warn(
                f"No column is called {some(roles[role])}, so there is no `{role}`. "
                f"{suggest(roles[role][0], table.columns)}"
            )
        return self._spread(with_aliases(table, roles))

    def _spread(self, table: pd.DataFrame) -> pd.DataFrame:
        for inner in self._inner_models:
            table = inner._spread(table)
        return spread_members(table, self.members, self.by or ()) if self.members else table

    def _settled(self, table: pd.DataFrame) -> "Model":
        if not self.members:
            return self
        return replace(self, members=settle_members(table, self.members, self._response))

    def _derive(self, table: pd.DataFrame) -> pd.DataFrame:
        return add_statistics(table, self.members, self.member_power) if self.members else table

    def _fit_arranged(
        self, table: pd.DataFrame, client: Any = None, checkpoint: PathLike | None = None
    ) -> "Fit":
        from bayespp.methods.grouping import fit_groups

        if not len(table):
            raise DataError("The training table has no rows. Check how it was selected.")
        model = self._settled(table)
        if model._grouping(table):
            return fit_groups(model, table, client, checkpoint)
        fit = model._fit(model._derive(table))
        for concern in fit._concerns():
            warn(*concern)
        return fit

    def _predictor_names(self, table: pd.DataFrame, used: Sequence[str] = ()) -> list[str]:
        """For the models that have `predictors` and `exclude`."""
        reserved = [*used, *ROLES, *(self.by or ()), *sum(self._all_roles.values(), ())]
        reserved += member_columns(table, self.members) if self.members else []
        patterns, exclude = self.predictors, self.exclude or ()  # type: ignore[attr-defined]
        return choose_predictors(table, patterns, exclude, self._response, reserved)


class Text(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """A fitted model. `rows` were used in training, and `left_out` had a missing value."""

    model: Any
    rows: int
    left_out: int

    def predict(self, data: Any, *, client: Any = None, **options: Any) -> Forecast:
        """One distribution for each row of `data`, in its order."""
        with entry():
            table = self._table(data)
            options = self.model._predict_options(table, **options)
            forecast = self._forecast_arranged(table, client, **options)
        provenance = {"response": self.model._response, "source": f"bayespp {__version__}"}
        provenance |= {"model": json.dumps(self.model.to_spec()), "training_rows": str(self.rows)}
        provenance |= {"units": self.model.units} if self.model.units else {}
        return replace(forecast, provenance=provenance)

    def coefficients(self, data: Any, quantile: float | None = None) -> pd.DataFrame:
        """Each row's coefficients: the location's, then the log scale's, in formula order.

        For EMOS, `quantile` gives that point of their uncertainty: 0.025 and 0.975 make a band.
        """
        if quantile is None:
            return self._per_row("_coefficients", data)
        if self.model.kind != "emos" or not 0 < quantile < 1:
            raise SpecError("`quantile` is for EMOS fits, and lies between 0 and 1.")
        return self._per_row("_coefficients", data, quantile)

    def update(self, data: Any, *, client: Any = None, checkpoint: PathLike | None = None) -> "Fit":
        """A new fit that also knows `data`; the same as fitting the old and new rows together."""
        if not self.model._learns_over_time:
            raise SpecError(
                f"{type(self.model).__name__} does not learn over time, so it keeps no history. "
                "Fit it again, or wrap it in `Adaptive`."
            )
        with entry():
            history = merge_history(
                self._history(), self._table(data), self.model._response, self.model.by or ()
            )
            return self.model._fit_arranged(history, client, checkpoint)

    def summary(self) -> str:
        """A description for reading."""
        title = (
            f"{type(self.model).__name__}: {getattr(self.model, 'formula', self.model._response)}"
        )
        title += f"  [{self.model.family}]" if hasattr(self.model, "family") else ""
        rows = f"{count(self.rows, 'row')} used, {self.left_out:,} left out for missing values"
        rows += f"\nMembers: {some(self.model.members, 60)}" if self.model.members else ""
        concerns = [f"Warning: {message}" for message, _ in self._concerns()]
        return Text("\n".join([title, rows, *self._details(), *concerns]))

    def save(self, path: PathLike) -> None:
        """Write a model file, which `bayespp.load` opens."""
        write_model(path, self)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} fit of {self.model._response} on {self.rows:,} rows>"

    def _table(self, data: Any) -> pd.DataFrame:
        return self.model._arrange(as_table(data, self.model._all_roles))

    def _per_row(self, hook: str, data: Any, *arguments: Any) -> pd.DataFrame:
        with entry():
            table = self._table(data)
            return self._per_arranged_row(hook, table, *arguments).set_axis(table.index)

    def _per_arranged_row(self, hook: str, table: pd.DataFrame, *arguments: Any) -> pd.DataFrame:
        return getattr(self, hook)(self.model._derive(table), *arguments)

    def _forecast_arranged(
        self, table: pd.DataFrame, client: Any = None, **options: Any
    ) -> Forecast:
        return self._forecast(self.model._derive(table), **options)

    def _forecast(self, table: pd.DataFrame, **options: Any) -> Forecast:
        return forecast_of(self._distribution(table), keys_of(table, self.model.by or ()))

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        raise NotImplementedError

    @classmethod
    def _predict_together(
        cls, fits: Sequence[Any], table: pd.DataFrame, groups: list[np.ndarray]
    ) -> Distribution | None:
        """Predict several groups in one batch, if the method can."""
        return None

    def _hindcast(self, training: pd.DataFrame) -> Distribution:
        """Forecasts for the training rows, with errors as much like new ones as the method can."""
        return self._distribution(self.model._derive(training))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        raise SpecError(f"{type(self.model).__name__} has no regression coefficients.")

    def _history(self) -> pd.DataFrame:
        """The training rows, for the models that learn over time."""
        return self.history  # type: ignore[attr-defined]

    def _stored_history(self) -> pd.DataFrame:
        """The table that holds those rows. Groups that were fitted together share one."""
        return self._history()

    def _details(self) -> list[str]:
        return []

    def _concerns(self) -> list[Concern]:
        """What the user should be warned of."""
        return []


def load(path: PathLike) -> Fit:
    """Open a model file. No code in it is run."""
    fit = read_model(path)
    if not isinstance(fit, Fit):
        raise ModelFileError(f"{path} does not hold a fitted model. Write one with `fit.save`.")
    return fit
