"""Small base classes for the methods that only some models and fits have.

A model describes a statistical method, and a fit is the result of fitting it. Generic code tests
for these classes with `isinstance`, so that it never has to name a model type.

A table is a DataFrame of weather model forecasts, with one row per station and time. `FitType_co`
is the type variable for the class of a model's fit.
"""

from abc import ABC, abstractmethod
from typing import Generic

import pandas as pd

from bayespp.engine.base import FitType_co


class IssuesForecasts(ABC):
    """A model that combines all the weather model runs that are available at a given time.

    That time is called the issue time. An example is `Blend`, which averages the corrected latest
    runs of several weather models. Other models give one forecast per row of the input table. This
    one gives a forecast per station, issue time and later valid time (the time that is forecast).
    """

    @abstractmethod
    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        """Return the time at which the last run became available, in seconds since 1970."""


class SupportsColdStart(ABC, Generic[FitType_co]):
    """A model that can forecast a group of rows for which it had no training data (a cold start).

    A group is a set of rows that is fitted separately, such as those of one station. The model
    forecasts a new group by learning from the earlier rows of the table that it is asked to
    predict.
    """

    @abstractmethod
    def _cold_start_fit(self, table: pd.DataFrame) -> FitType_co | None:
        """Return a fit that has seen no data, with which to forecast `table`.

        The result is None if this model needs training data after all, for example because it
        corrects or combines the forecasts of another model that does.
        """


class DefaultSkillReference:
    """A marker for the model that is the default baseline when `bayespp.compare` scores models.

    The skill of each other model is the fraction by which it reduces the baseline's mean score.
    """


class HasCoefficients(ABC):
    """A fit that has regression coefficients."""

    @abstractmethod
    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients that apply to each row, with one column per coefficient."""

    @property
    def _is_time_varying(self) -> bool:
        """Whether the coefficients change with time, so that the fit's HTML report plots them."""
        return False


class HasCoefficientBands(HasCoefficients):
    """A fit that also has quantiles of its coefficients, from which uncertainty bands are drawn."""

    @abstractmethod
    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Return the `level` quantile of each coefficient, laid out like `_coefficients`."""
