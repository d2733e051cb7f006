"""Small base classes for the methods that only some models and fits have.

Generic code tests for these with `isinstance`, so that it never has to name a model type.
"""

from abc import ABC, abstractmethod
from typing import Generic

import pandas as pd

from bayespp.engine.base import FitType_co


class IssuesForecasts(ABC):
    """A model that combines all the runs that are known at an issue time, as `Blend` does.

    Its fit's `distribution` returns a Forecast with rows of its own, for `context.issue_times`.
    """

    @abstractmethod
    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        """Return the time at which the table's last run arrived, in seconds since 1970."""


class SupportsColdStart(ABC, Generic[FitType_co]):
    """A model that can forecast a group, such as a new station, that was not in its training data.

    It does so by learning from the earlier rows of the table that it is asked to predict.
    """

    @abstractmethod
    def _cold_start_fit(self, table: pd.DataFrame) -> FitType_co | None:
        """Return a fit without any history, or None if a model inside this one needs training."""


class DefaultSkillReference:
    """A model against which `compare` measures skill, unless the user names another."""


class HasCoefficients(ABC):
    """A fit that has regression coefficients."""

    @abstractmethod
    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients that apply to each row of the table, one per column."""

    @property
    def _has_coefficient_paths(self) -> bool:
        """Whether the coefficients change with time, so that a report should plot them."""
        return False


class HasCoefficientBands(HasCoefficients):
    """A fit that also knows the uncertainty of its coefficients."""

    @abstractmethod
    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Return the `level` quantile of each coefficient, laid out like `_coefficients`."""
