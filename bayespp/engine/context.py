"""The settings of one call to `fit` or `predict`, which are passed down to every nested model.

A model describes a statistical method, and may hold other models. It can split the table into
groups, such as stations, which are fitted separately by parallel tasks.

A table is a DataFrame of weather forecasts and observations. `Blend` and `Auto` are built-in
models.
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

    A method implements those two to fit and to predict one group. If it holds other models, it
    passes the context on to their `fit_within` and `predict_within`, which fit and predict them on
    its behalf. Most other methods can ignore it.

    Attributes:
        client: the Dask client that distributes the groups, or None. It is None inside a task.
        checkpoint: the folder that stores finished groups, or None.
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
    # Whether an outer fit has already checked for forecasts that start within the training period.
    look_ahead_checked: bool = field(default=False, repr=False)
    # The times, in seconds since 1970, at which `Blend` combines the weather model runs so far.
    issue_times: np.ndarray | None = field(default=None, repr=False)
    # The model selection that `Auto` made in an earlier fit, which `Fit.update` reuses.
    choice: object = field(default=None, repr=False)
    # For each row of the sorted training table, its position in the table that the user gave.
    given_order: np.ndarray = field(default_factory=partial(np.empty, 0, dtype=int), repr=False)

    def _for_groups(self, by: tuple[str, ...], keep_resources: bool) -> Self:
        """Return the context for one group of a table that has been split by the columns `by`.

        If groups are nested, only one layer of them uses the client and the checkpoint. These two
        are passed on only if `keep_resources` is true.
        """
        inner = replace(self, by=tuple(dict.fromkeys(self.by + by)))
        return inner if keep_resources else replace(inner, client=None, checkpoint=None)
