"""Small base classes for optional capabilities of statistical models, before or after fitting.

"Model" alone means an object that holds the settings of a statistical model. Fitting it returns a
separate object, the fitted model, for whose class `FitType_co` is the type variable. Code that
handles all models tests for these base classes with `isinstance`, so that it never has to refer to
a particular model class.

A table is a DataFrame of weather model forecasts, with one row per station and time.
"""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
import pandas as pd

from bayespp.engine.base import FitType_co
from bayespp.engine.draws.inputs import GroupInputs
from bayespp.engine.draws.rows import DrawRequest, LazyVariables


class IssuesForecasts(ABC):
    """A model that combines all the weather model runs that are available at a given time.

    That time is called the issue time. An example is `Blend`, which post-processes the latest runs
    of several weather models and averages the results. Other models give one forecast per row of
    the input table. This one gives a forecast per station, issue time and later valid time (the
    time that is forecast).
    """

    @abstractmethod
    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        """Return when the latest run in `table` became available, in seconds since 1970."""


class SupportsColdStart(ABC, Generic[FitType_co]):
    """A model that can forecast a group of rows for which it had no training data (a cold start).

    A group consists of the rows that share their values in the model's `by` columns, such as the
    rows of one station. Each group is fitted separately. The model forecasts each row of a group
    that was not in the training data by learning from the group's earlier observations, which it
    takes from the table that it is asked to predict.
    """

    @abstractmethod
    def _cold_start_fit(self, table: pd.DataFrame) -> FitType_co | None:
        """Return a fitted-model object that has no training data, with which to forecast `table`.

        The result is None if this model needs training data after all, for example because it
        adjusts or combines the forecasts of another model that does.
        """


class DefaultSkillReference:
    """A marker for the model that `bayespp.compare` uses as its default baseline.

    Only the regression `EMOS` (ensemble model output statistics) has it. The skill of each other
    model is the fraction by which it reduces the baseline's mean score.
    """


class HasCoefficients(ABC):
    """A fitted model that has regression coefficients."""

    @abstractmethod
    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients for each row of `table`, with one column per coefficient.

        They can differ between rows, for example if they change with the season.
        """

    @property
    def _is_time_varying(self) -> bool:
        """Whether the coefficients change with time, in which case the HTML report plots them."""
        return False


class HasCoefficientBands(HasCoefficients):
    """A fitted model that also has quantiles of its coefficients, to plot uncertainty bands."""

    @abstractmethod
    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Return the quantile of each coefficient at the probability `level`, such as 0.05.

        The result has the same rows and columns as that of `_coefficients`.
        """


class HasJointDraws(ABC):
    """A fitted model that can simulate all rows of a table under each draw from its posterior."""

    @property
    @abstractmethod
    def _sample_shape(self) -> tuple[int, ...]:
        """The number of chains, and the number of posterior draws in each."""

    @property
    @abstractmethod
    def _inputs(self) -> GroupInputs:
        """The columns that the model reads, their categories, and any stored training rows."""

    @abstractmethod
    def _simulate_jointly(
        self, table: pd.DataFrame, request: DrawRequest
    ) -> tuple[np.ndarray, LazyVariables]:
        """Simulate a table under the requested draws, and warn about rows without a forecast.

        `request` holds the indices of the posterior draws to use, and the random seed.

        Returns:
            The positions of the rows that have a forecast, and a mapping with an entry for each
            output variable, such as the simulated observation, or the mean or scale of its
            distribution. Each entry is a function that computes the variable for those rows, with
            the shape (draws, rows, ...).
        """
