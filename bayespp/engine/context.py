"""The settings of one call to `fit` or `predict`, which are passed down to every nested model.

A model describes a statistical method, and a fit is the result of fitting it to a table, which is a
DataFrame of weather forecasts and observations. A model may contain other models, for example to
remove the bias of their forecasts or to average them, and these are called nested. It can also
split the table into groups of rows, such as one per station, which are fitted separately by
parallel tasks.

Some of the settings exist for three built-in models. `Adaptive` removes the bias from the forecasts
of a nested model, `Blend` combines the forecasts of several weather models, and `Auto` compares
statistical methods and chooses among them.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from bayespp.io.storage.atomic import PathLike

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """The settings that bayespp passes to `Model.fit_table` and `Fit.distribution`.

    A subclass of `Model` implements the first to fit one group of rows, and its subclass of `Fit`
    implements the second to predict one. A model that has nested models passes the context on to
    their `fit_within` and `predict_within`. These are the versions of `fit` and `predict` for a
    table that has already been read and checked. A model without nested models can usually ignore
    the context.

    Attributes:
        client: the Dask client with which the groups are fitted in parallel, or None. It is None in
            the tasks that run on the Dask workers.
        checkpoint: the folder in which each group's fit is saved as soon as it is complete, so that
            an interrupted call can resume, or None.
        by: the columns by which the table has already been split into groups. Each of them is
            therefore constant in the table that is passed with this context.
        hindcast: whether the table to predict is the training table. `Adaptive` estimates a model's
            bias from the errors of that prediction, so a model that forecasts from stored training
            rows, as a quantile forest does, should leave out the row that it is predicting.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=30)
        >>> bpp.Climatology("obs").fit_within(data, bpp.Context()).rows
        30
    """

    client: "Client | None" = None
    checkpoint: PathLike | None = None
    by: tuple[str, ...] = ()
    hindcast: bool = False
    # Whether the fit of an outer model has already checked for look-ahead, which means that a row's
    # weather model run started before the last observation on which the model was trained.
    look_ahead_checked: bool = field(default=False, repr=False)
    # Whether the table to predict is an arbitrary part of a large grid of points. A row's forecast
    # must then not depend on the other rows of the table.
    is_part_of_grid: bool = field(default=False, repr=False)
    # The times, in seconds since 1970, at which `Blend` makes its forecasts. Each forecast combines
    # the weather model runs that are available at that time.
    issue_times: np.ndarray | None = field(default=None, repr=False)
    # The statistical methods that `Auto` chose when it was first fitted. When `Fit.update` adds
    # training rows and fits again, it passes them here so that the comparison is not repeated.
    choice: object = field(default=None, repr=False)
    # The training rows are sorted by station and time before fitting. This holds the position that
    # each sorted row had in the table that the user gave.
    given_order: np.ndarray = field(default_factory=partial(np.empty, 0, dtype=int), repr=False)

    def _for_groups(self, by: tuple[str, ...], keep_resources: bool) -> Self:
        """Return the context for one group of a table that has been split by the columns `by`.

        A nested model may split each group further by its own `by` columns. The outer model and the
        nested one cannot both use `client` and `checkpoint`, so these are passed on to the nested
        model only if `keep_resources` is true.
        """
        inner = replace(self, by=tuple(dict.fromkeys(self.by + by)))
        return inner if keep_resources else replace(inner, client=None, checkpoint=None)
