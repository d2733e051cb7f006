"""The record in which a statistical model says what it needs and how it behaves.

A model is trained on a table, which is a DataFrame of weather forecasts and observations, and a fit
is the fitted model. The model's option `by` names columns, such as `station`, for each of whose
values a separate fit is made. An ensemble member is one of several alternative forecasts from a
weather model.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """A statement of what a model needs from its table, and of how the engine must treat it.

    The engine is the code that prepares tables and runs the fitting for all models. It reads this
    record as `model._requirements`, and never asks for a model's type. Each model is a dataclass,
    which overrides its method `_declare_requirements` to change the defaults below.

    Attributes:
        roles: the columns with standard names, such as `valid_time` or `station`, that a training
            table must have.
        implicit_groups: columns by which the table is always split into separate fits if it has
            them, in addition to those in the user's option `by`.
        issues_forecasts: whether the model combines all the weather model runs that are available
            at a given time, instead of giving one forecast per row of the table. The table of such
            a model has one row per ensemble member, and not one column per member.
        needs_each_member: whether it reads individual ensemble members. If not, gridded input can
            supply just their mean, standard deviation and extremes.
        keeps_history: whether the fit keeps its training rows so that its method `update` can fit
            it again to these and new rows.
        has_fixed_parameters: whether some part of the model is fitted once to all training rows,
            so that a forecast inside the training period has seen later observations.
        excludes_leaks: whether it drops predictors that seem to be computed from the observation
            (target leakage), so that the user need not be warned about them.
        uses_mcmc: whether it is fitted by a sampler, whose convergence a forecast must report.
        bounds: the lower and upper bound of the observed variable, such as 0 for rain, as set by
            the options of this model or of any model that it contains.
        groups_per_task: how many of the separate fits one parallel task may make together. For a
            value above 1, the model must subclass `Batched`, which fits them in one call.
        functions: the Python functions that the user passed as options of the model, by the name of
            the option. When the model is written to a file, only their names are stored.
    """

    roles: tuple[str, ...] = ()
    implicit_groups: tuple[str, ...] = ()
    issues_forecasts: bool = False
    needs_each_member: bool = False
    keeps_history: bool = False
    has_fixed_parameters: bool = True
    excludes_leaks: bool = False
    uses_mcmc: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    groups_per_task: int = 1
    functions: Mapping[str, Callable[..., object]] = field(default_factory=dict)
