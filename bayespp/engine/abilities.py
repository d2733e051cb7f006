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

    That time is called the issue time, and `Blend` is such a model. Other models give one forecast
    per row of the input table. This one gives a forecast per station, issue time and later valid
    time.
    """

    @abstractmethod
    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        """Return the time at which the last run became available, in seconds since 1970."""


class SupportsColdStart(ABC, Generic[FitType_co]):
    """A model that can forecast a group, such as a new station, that was not in its training data.

    It does so by learning from the earlier rows of the table that it is asked to predict.
    """

    @abstractmethod
    def _cold_start_fit(self, table: pd.DataFrame) -> FitType_co | None:
        """Return a fit that has seen no data, or None if a nested model needs training."""


class DefaultSkillReference:
    """A marker for the model that `bayespp.compare` uses as the default baseline for skill."""


class HasCoefficients(ABC):
    """A fit that has regression coefficients."""

    @abstractmethod
    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients that apply to each row, with one column per coefficient."""

    @property
    def _is_time_varying(self) -> bool:
        """Whether the coefficients change with time, so that a report should plot them."""
        return False


class HasCoefficientBands(HasCoefficients):
    """A fit that also knows the uncertainty of its coefficients."""

    @abstractmethod
    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Return the `level` quantile of each coefficient, laid out like `_coefficients`."""
