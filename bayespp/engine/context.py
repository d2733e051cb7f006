"""What a public call hands down to every model within it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from bayespp.errors import collect_warnings, replay_warnings
from bayespp.io.storage.atomic import PathLike
from bayespp.runtime import single_blas_thread

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """The circumstances of a `fit_table` or `distribution` call. bayespp makes it.

    A method that holds other models passes it on to their `fit_within` and `predict_within`.
    Most other methods can ignore it.

    Attributes:
        client: the Dask client that shares out the groups, or None. It is None within a task.
        checkpoint: the folder that keeps finished groups, or None.
        by: the columns by which the table has already been split, so each has one value in it.
        hindcast: whether the table to predict is the training table. `Adaptive` learns from
            these errors, so a method that remembers its rows should leave each row's own out.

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
    knows_of_hindsight: bool = field(default=False, repr=False)  # an outer fit has warned of it
    # Seconds since 1970. With them, a model that issues forecasts gives rows of its own.
    issue_times: np.ndarray | None = field(default=None, repr=False)
    choice: object = field(default=None, repr=False)  # of a search, which an update keeps
    # Where each row of a sorted training table stood in the one that was given.
    given_order: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int), repr=False)

    def _for_groups(self, by: tuple[str, ...], shared_inside: bool) -> Self:
        """One level of groups takes the client and the checkpoint: this one or one further in."""
        inner = replace(self, by=tuple(dict.fromkeys(self.by + by)))
        return inner if shared_inside else replace(inner, client=None, checkpoint=None)


@contextmanager
def public_call() -> Iterator[None]:
    """Around each public call: a warning comes once, however many groups or folds raise it."""
    with collect_warnings() as notes, single_blas_thread():
        yield
    replay_warnings(notes)
