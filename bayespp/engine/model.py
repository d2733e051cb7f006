"""The class that every method subclasses."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import pandas as pd

from bayespp.engine.context import Context, public_call
from bayespp.engine.description import Description
from bayespp.engine.fields import check_fields
from bayespp.engine.fit import Fit, trained, warn_of
from bayespp.engine.fitting import fit_alone
from bayespp.engine.functions import Functions, available
from bayespp.engine.grouping import NO_ROWS, fit_groups, fit_partitions
from bayespp.engine.groups import groups_a_task
from bayespp.engine.preparing import prepare
from bayespp.engine.spec import Spec, read_spec
from bayespp.engine.streaming import Streamed, fit_in_pieces
from bayespp.engine.training import for_training, settled
from bayespp.errors import DataError, SpecError
from bayespp.io.options import Reading
from bayespp.io.read import Source
from bayespp.io.sources import is_folder
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import State
from bayespp.io.tables.archive import Archive

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, kw_only=True)
class Model(Description[Fit]):
    """A frozen description of a method. `fit` gives a Fit, whose `predict` gives a Forecast.

    For a method of your own, subclass it as a frozen dataclass. Give it a `kind`, which names it
    in specs and model files; a field `response`; `fit_table`; and `restore`, if it is to be
    saved. It then has groups, Dask, checkpoints and specs, and works in `Combination`,
    `Adaptive` and `compare`. `bayespp.testing.check_model` tries it out.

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

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> object:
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
        """Learn from a table.

        Args:
            data: a table of pandas, Polars or Arrow, an xarray Dataset or a path. A Parquet
                folder that is partitioned by a `by` column is read a few groups at a time.
            client: a Dask client, to share out the groups of this model or of those within it.
            checkpoint: a folder that keeps finished groups, so that an interrupted run resumes.

        Returns:
            The fit. With `by`, it has `groups`, `failures` and `group(...)` too.

        Example:
            >>> import bayespp as bpp
            >>> bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
            <EMOS fit of obs on 100 rows>
        """
        context = Context(client=client, checkpoint=checkpoint)
        for model in self._tree():
            check_fields(model)  # a user's `__post_init__` may not have passed the call on
        if is_folder(data):
            data = Archive(cast(PathLike, data), Reading(self._naming.roles, self._naming.by))
        with public_call():
            if isinstance(self, Streamed) and (streamed := fit_in_pieces(self, data, context)):
                return streamed
            if isinstance(data, Archive):
                if self.by and (selections := data.partitions(self.by, groups_a_task(self))):
                    fit = fit_partitions(self, selections, context)
                    warn_of(fit.concerns())
                    return fit
                data = data.read()
            return trained(for_training(self, prepare(data, self)), context)

    @abstractmethod
    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit one group. A method writes this; users call `fit`.

        Args:
            table: at least one row. Role columns have their standard names, times are complete
                and in UTC, and with `members` it has `ens_mean` and the like. Rows with missing
                values are still in it. It is sorted by station and time, unless it has no times
                or the model has `children`. Do not change its values.
            context: to pass on to the `fit_within` of any models within this one.

        Returns:
            An instance of your subclass of Fit, with this model as its first argument. If the
            rows will not do, raise `bayespp.DataError`: under `by`, only this group then fails.

        Example:
            >>> import bayespp as bpp, numpy as np
            >>> def fit_table(self, table, context):
            ...     errors = bpp.numbers(table, self.response) - bpp.numbers(table, "ens_mean")
            ...     return ShiftFit(self, np.nanmean(errors), np.nanstd(errors))
        """

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit. A method writes this, and `Fit.state` to match.

        Args:
            state: what `Fit.state` gave when the file was written.

        Returns:
            The fit, as `fit_table` gave it.

        Example:
            >>> def restore(self, state):
            ...     return ShiftFit(self, state["bias"], state["spread"])
        """
        raise SpecError(f"{type(self).__name__} needs a method `restore` to be loaded.")

    def fit_within(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit on behalf of a model that holds this one. This model's own `by` applies.

        Args:
            table: the table that the outer model's `fit_table` got, or some of its rows.
            context: the one that it got, which brings the client and the checkpoint.

        Returns:
            The fit, for `Fit.predict_within`.

        Example:
            >>> def fit_table(self, table, context):
            ...     return WrapperFit(self, self.base.fit_within(table, context))
        """
        if not len(table):
            raise DataError(NO_ROWS)
        model = settled(self, table)
        fit = (fit_groups if model._grouping(table) else fit_alone)(model, table, context)
        warn_of(fit.concerns())
        return fit


def from_spec(spec: Spec | PathLike, functions: Functions = ()) -> Model:
    """Build a model from its `kind` and the fields of its class.

    Args:
        spec: a dictionary, or the path of a TOML file. A model within a model is a spec too.
            For a method of your own, import the module that defines it first.
        functions: those that any Programs in it name, as a list or by name.

    Returns:
        The model. `model.to_spec()` goes back.

    Example:
        >>> import bayespp as bpp
        >>> bpp.from_spec({"kind": "emos", "formula": "obs ~ fc"}) == bpp.EMOS("obs ~ fc")
        True
    """
    with available(functions):
        return cast(Model, read_spec(spec))
