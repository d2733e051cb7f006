"""The class `Requirements`, which describes the input and the behaviour of a statistical model.

"Model", by itself, means a statistical model. It is trained on a table, which is a DataFrame of
weather forecasts and observations. The model's option `by` names columns, such as `station`. A
*group* is the rows that share their values in these columns, and the model is fitted separately to
each group.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from bayespp.table.responses import ResponseType


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """A record of what a model needs in its table, and of how it is fitted and used.

    The code in `bayespp.engine` reads and checks the tables, and runs the fitting, for all models.
    It reads this object as `model._requirements`, instead of testing the model's class. Each model
    is a dataclass, which overrides its method `_declare_requirements` to change the defaults below.

    Attributes:
        roles: the columns that a training table must have, out of `station`, `init_time`,
            `valid_time`, `lead_hours`, `model` (the weather model) and `member`.
        implicit_groups: columns that define groups whenever the table has them, in addition to
            those in the user's option `by`. For example, `Blend` is always fitted per `station`.
        issues_forecasts: whether the model combines all the weather model runs that are available
            at a given time, as `Blend` does, instead of giving one forecast per row of the table.
            The table of such a model has one row per ensemble member, and not one column per
            member.
        needs_each_member: whether it reads the individual members of an ensemble forecast. If not,
            gridded input can supply just their mean, standard deviation, minimum and maximum.
        keeps_history: whether the fitted model stores its training rows, so that its method
            `update` can fit it again to these rows together with additional ones. This is true of
            `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and of a model that contains one of
            them.
        has_fixed_parameters: whether some part of the model is fitted once to all training rows,
            so that a forecast inside the training period depends on later observations. It is false
            for `SlidingWindow`, for example, which fits each forecast to earlier observations only.
        interpolates_in_time: whether it estimates a process over time, as the formula terms `walk`
            (a random walk) and `ar` (an autoregression) do, and so predicts a time from the
            training observations both before and after it. The function `compare` then warns that
            its cross-validation scores are too optimistic. The flag describes only the model
            itself, so code that reads it must also examine the models that are nested in it.
        excludes_leaks: whether it drops predictors that seem to be computed from the observation
            (target leakage), as `Auto` does, so that the user need not be warned about them.
        uses_mcmc: whether it is fitted by sampling or approximating a posterior distribution with
            NumPyro, as `Program` and `EMOS(method="mcmc")` are. Predicting then warns if that did
            not converge.
        bounds: the lower and upper bound of the observed variable, such as 0 for rain, as set by
            the options of this model or of any model that it contains.
        implied_response_type: the type of the observed variable ("continuous", "count", "binary",
            "ordinal", "categorical", or "circular" for a compass direction), if it follows from the
            model's options, such as the choice of the likelihood. If it is None, the type is
            inferred from the training table.
        added_columns: the columns that it derives from other rows of the table, and adds for the
            models that it contains, as `WithContext` does.
        groups_per_task: the largest number of groups that one parallel task may fit together. For
            a value above 1, the model must subclass `Batched`, which fits them in one call.
        functions: the Python functions that the user passed as options of the model, by the name of
            the option. When the model is written to a file, only their names are stored.
    """

    roles: tuple[str, ...] = ()
    implicit_groups: tuple[str, ...] = ()
    issues_forecasts: bool = False
    needs_each_member: bool = False
    keeps_history: bool = False
    has_fixed_parameters: bool = True
    interpolates_in_time: bool = False
    excludes_leaks: bool = False
    uses_mcmc: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    implied_response_type: ResponseType | None = None
    added_columns: tuple[str, ...] = ()
    groups_per_task: int = 1
    functions: Mapping[str, Callable[..., object]] = field(default_factory=dict)
