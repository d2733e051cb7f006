"""The class that every forecasting method subclasses, and the entry point of fitting.

A model is a dataclass with the settings of a statistical method, and a fit is the result of fitting
it. A spec is a model written as a dictionary or TOML file. A fit's *concerns* are the warnings
about the fit itself, such as that of a failure to converge.

`Model.fit` first checks the user's table, and converts it to UTC times and NumPy dtypes. It also
renames the columns that identify a forecast to `station`, `init_time`, `valid_time`, `lead_hours`,
`model` (the weather model) and `member`. These names are called roles, and the model's option
`roles` relates the user's own column names to them. The rows that share their values in the model's
`by` columns form a group, and `fit_table` is called for each group. The dataclass fields that all
models share, including `roles`, `by` and `members` (the columns of ensemble members), are inherited
from `ModelBase`.

A model can hold other models in its fields, which are then nested in it. For example, `Combination`
averages the forecasts of several models, and `Adaptive` removes the recent bias from those of one.
A `Context` carries the Dask client and the checkpoint folder from `fit` to the nested models.
"""

import inspect
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, disabled_checks, group_columns, walk_models
from bayespp.engine.context import Context
from bayespp.engine.fields import validate_fields
from bayespp.engine.fit import Fit, fit_training_set, issue_concerns
from bayespp.engine.functions import Functions, provide_functions
from bayespp.engine.groups.fitting import NO_ROWS, fit_groups, fit_partitions
from bayespp.engine.preparation import read_options_for
from bayespp.engine.single_group import fit_single_group
from bayespp.engine.spec import Spec, read_spec
from bayespp.engine.streaming import SupportsStreaming, fit_in_chunks
from bayespp.engine.training import make_training_set, resolve_model
from bayespp.engine.weights import read_weights
from bayespp.errors import DataError, SpecError
from bayespp.io.archive import Archive
from bayespp.io.read import Source
from bayespp.io.sources import is_folder
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import State
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.roles import require_roles

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, kw_only=True)
class Model(ModelBase[Fit]):
    """The base class of statistical models. `fit` returns a Fit, which predicts a Forecast.

    For a forecasting method of your own, subclass it as a frozen dataclass. Give it a class
    attribute `kind`, which is its name in specs and saved fits; a field `response`, which names the
    observed column; `fit_table`; and `restore`, if its fits are to be saved. It can then be fitted
    to groups of rows, run on Dask, resumed after an interruption and written as a spec (a
    dictionary or TOML file). It can also be nested in other models, and be scored on held-out rows
    by `bayespp.compare`. `bayespp.testing.check_model` tests it.

    Example:
        >>> import bayespp as bpp
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Bell(bpp.Model):
        ...     kind = "bell"
        ...     response: str
        ...
        ...     def fit_table(self, table, context):
        ...         return BellFit(self, table[self.response].mean(), table[self.response].std())
        >>> @dataclass(frozen=True)
        ... class BellFit(bpp.Fit):
        ...     mean: float
        ...     sd: float
        ...
        ...     def distribution(self, table, context):
        ...         return bpp.Forecast.from_parameters("normal", [self.mean] * len(table), self.sd)
        >>> data = bpp.simulate.temperature(stations=2, days=50)
        >>> Bell("obs", by="station").fit(data).predict(data)
        <Forecast of 100 rows, 0 missing>
    """

    def __init_subclass__(cls) -> None:
        """Give a subclass the field that names its column of case weights, unless it inherits one.

        The field is called `weights`, or `case_weights` if the subclass uses that name for
        something else, as `Combination` does for the weights of its average. It cannot be an
        ordinary inherited field, because a dataclass that declares such a field again moves it
        before all its other arguments.
        """
        super().__init_subclass__()
        annotations = inspect.get_annotations(cls)
        # A subclass that adds no fields is left alone, because it may lack `@dataclass`.
        if cls._weights_field or not annotations.keys() - {"kind"}:
            return
        name = "case_weights" if "weights" in annotations or hasattr(cls, "weights") else "weights"
        if name not in annotations and not hasattr(cls, name):
            cls._weights_field = name
            cls.__annotations__ = {**annotations, name: str | None}
            setattr(cls, name, field(default=None, kw_only=True))

    if not TYPE_CHECKING:  # Type checkers would otherwise accept every misspelt attribute.

        def __getattr__(self, name: str) -> object:
            """Explain the common mistake of calling `predict` on a model that is not fitted."""
            if name == "predict":
                raise AttributeError("Only a fit can predict: `model.fit(data).predict(new)`.")
            return object.__getattribute__(self, name)

    def fit(
        self,
        data: Source | Archive,
        *,
        client: "Client | None" = None,
        checkpoint: PathLike | None = None,
    ) -> Fit:
        """Fit the model to a table of past forecasts and observations.

        Args:
            data: a table of pandas, Polars or Arrow, an xarray Dataset or a path. A Parquet
                folder that is partitioned by a `by` column is read a few groups at a time.
            client: a Dask client, to fit the groups of this model or of nested models in parallel.
            checkpoint: a folder in which the fit of each finished group is stored, so that an
                interrupted call can resume.

        Returns:
            The fit. With `by`, its `groups` lists the groups, `failures` lists those that could
            not be fitted, and `group(...)` returns the fit of one.

        Example:
            >>> import bayespp as bpp
            >>> bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
            <EMOS fit of obs on 100 rows>
        """
        context = Context(client=client, checkpoint=checkpoint)
        for nested in walk_models(self):
            validate_fields(nested)  # A user's `__post_init__` may not have called `super()`.
        if not isinstance(data, pd.DataFrame) and is_folder(data):
            # An `Archive` is a folder of data files that has not been read yet.
            data = Archive(cast(PathLike, data), read_options_for(self))
        # This merges repeated warnings, silences the warnings about faulty data that the user has
        # turned off with the option `checks`, and limits the threads of BLAS.
        with merge_warnings_and_limit_threads(disabled_checks(self)):
            # Data that is too large for memory is read in chunks, or a few groups at a time.
            if isinstance(self, SupportsStreaming) and (fit := fit_in_chunks(self, data, context)):
                return fit
            if isinstance(data, Archive):
                # If the subfolders (partitions) hold whole groups, each parallel task reads and
                # fits a few of them. `groups_per_task` is the number of groups that this type of
                # model can fit in one call.
                groups_per_task = self._requirements.groups_per_task
                if self.by and (partitions := data.batch_partitions(self.by, groups_per_task)):
                    fit = fit_partitions(self, partitions, context)
                    issue_concerns(fit.concerns())
                    return fit
                data = data.read()
            # The training set holds the model, the converted and checked table, and the types,
            # units and ranges of its columns.
            return fit_training_set(make_training_set(self, data), context)

    @abstractmethod
    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the rows of one group. A subclass implements this, and users call `fit`.

        Args:
            table: at least one row. The columns that identify a forecast are named `station`,
                `init_time`, `valid_time`, `lead_hours`, `model` and `member`, if they exist. Times
                are in UTC. If the user gave two of `init_time`, `valid_time` and `lead_hours`, the
                third has been added. With `members`, it has the statistics `ens_mean`, `ens_sd`,
                `ens_min` and `ens_max` of the ensemble members. Rows with missing values are still
                in it. It is sorted by station and time, unless it has no times or the model has
                nested models. Do not change its values. The observation of a row with the case
                weight 0 is set to missing, and `row_weights` returns all the weights.
            context: the Dask client and checkpoint folder of the user's call, to pass on to
                `fit_within` of nested models.

        Returns:
            An instance of your subclass of Fit, with this model as its first argument. If the
            rows cannot be fitted, raise `bayespp.DataError`. With `by`, only this group then fails.

        Example:
            >>> import bayespp as bpp, numpy as np
            >>> def fit_table(self, table, context):
            ...     errors = bpp.numbers(table, self.response) - bpp.numbers(table, "ens_mean")
            ...     return ShiftFit(self, np.nanmean(errors), np.nanstd(errors))
        """

    def row_weights(self, table: pd.DataFrame) -> np.ndarray:
        """Return the case weight of each row. A subclass calls this to support `weights`.

        Args:
            table: a table that was passed to `fit_table` or `Fit.distribution`, some of its rows,
                or `Fit.kept_rows`, which is the training table that a fit stores for updates.

        Returns:
            The number of times that each row counts. It is 1 if the model has no `weights`, if the
            table lacks that column, or if the row's value in it is missing.

        Example:
            >>> import bayespp as bpp, pandas as pd
            >>> table = pd.DataFrame({"obs": [3.0, 5.0], "w": [1.0, 2.5]})
            >>> bpp.Climatology("obs", weights="w").row_weights(table)
            array([1. , 2.5])
        """
        return read_weights(self, table)

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit. A subclass implements this together with `Fit.state`.

        Args:
            state: the dictionary of fitted values that `Fit.state` returned when it was saved.

        Returns:
            The fit, as `fit_table` returned it.

        Example:
            >>> def restore(self, state):
            ...     return ShiftFit(self, state["bias"], state["spread"])
        """
        raise SpecError(f"{type(self).__name__} needs a method `restore` to be loaded.")

    def fit_within(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit this model when it is nested in another, separately for its own `by` groups.

        Args:
            table: the table that the outer model's `fit_table` received, or some of its rows.
            context: the context that it received, which carries the client and the checkpoint.

        Returns:
            The fit. The outer model's fit gets forecasts from it with `Fit.predict_within`.

        Example:
            >>> def fit_table(self, table, context):
            ...     return WrapperFit(self, self.base.fit_within(table, context))
        """
        if not len(table):
            raise DataError(NO_ROWS)
        # Raise an error if the table lacks a column that this model needs, such as `valid_time`.
        require_roles(table, self._requirements.roles, type(self).__name__)
        # Expand the glob patterns in `members`, and pass this model's options for reading tables,
        # such as `roles` and `units`, on to its nested models.
        model = resolve_model(self, table)
        fit_model = fit_groups if group_columns(model, table) else fit_single_group
        fit = fit_model(model, table, context)
        issue_concerns(fit.concerns())
        return fit


def from_spec(spec: Spec | PathLike, functions: Functions = ()) -> Model:
    """Build a model from a spec, which holds its `kind` and the values of its dataclass fields.

    Args:
        spec: a dictionary, or the path of a TOML file. A nested model is written as a nested spec.
            For a model class of your own, import the module that defines it first.
        functions: your own Python functions that the spec refers to by name, as a list or a
            dictionary. Only a model that holds a function needs them. An example is `Program`, a
            regression that is extended by a NumPyro function.

    Returns:
        The model. `model.to_spec()` is the inverse.

    Example:
        >>> import bayespp as bpp
        >>> bpp.from_spec({"kind": "emos", "formula": "obs ~ fc"}) == bpp.EMOS("obs ~ fc")
        True
    """
    with provide_functions(functions):
        return cast(Model, read_spec(spec))
