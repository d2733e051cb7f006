"""The settings of one call to `fit` or `predict`, which are passed down to every nested model.

A model describes a statistical method, and a fit is the result of fitting it to a table, which is a
DataFrame of weather forecasts and observations. A model may contain other models, for example to
correct or average their forecasts, and these are called nested. It can also split the table into
groups of rows, such as one per station, which are fitted separately by parallel tasks.

Three built-in models use particular settings. `Adaptive` corrects the bias of a nested model,
`Blend` combines the forecasts of several weather models, and `Auto` compares statistical methods
and chooses among them.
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

    A statistical method implements those two to fit and to predict one group. If it has nested
    models, it passes the context on to their `fit_within` and `predict_within`. These are the
    versions of `fit` and `predict` for a table that has already been read and checked. Most other
    methods can ignore the context.

    Attributes:
        client: the Dask client that distributes the groups, or None. It is None inside a task.
        checkpoint: the folder that stores the fits of finished groups, so that an interrupted call
            can resume, or None.
        by: the columns by which the table has already been split, so each has one value in it.
        hindcast: whether the table to predict is the training table. The bias correction
            `Adaptive` learns from the errors of that prediction, so a method that memorizes its
            training rows should leave out the row that it is predicting.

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
    # Whether a fit that contains this one has already checked for look-ahead, which means that a
    # forecast was made before the last observation on which the model was trained.
    look_ahead_checked: bool = field(default=False, repr=False)
    # The times, in seconds since 1970, at which `Blend` makes its forecasts. Each forecast combines
    # the weather model runs that are available at that time.
    issue_times: np.ndarray | None = field(default=None, repr=False)
    # The methods that `Auto` chose in an earlier fit. When `Fit.update` refits on new rows, it
    # passes them here so that the comparison is not repeated.
    choice: object = field(default=None, repr=False)
    # The training rows are sorted by station and time before fitting. This holds the position that
    # each sorted row had in the table that the user gave.
    given_order: np.ndarray = field(default_factory=partial(np.empty, 0, dtype=int), repr=False)

    def _for_groups(self, by: tuple[str, ...], keep_resources: bool) -> Self:
        """Return the context for one group of a table that has been split by the columns `by`.

        If groups are nested, only one layer of them uses the client and the checkpoint. These two
        are passed on only if `keep_resources` is true.
        """
        inner = replace(self, by=tuple(dict.fromkeys(self.by + by)))
        return inner if keep_resources else replace(inner, client=None, checkpoint=None)
