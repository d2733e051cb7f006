"""The linear fit that the networks correct."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.families.base import Family
from bayespp.formula.design import FormulaDesign
from bayespp.inference.likelihood.batch import RegressionData, Tiling, standardize
from bayespp.inference.likelihood.loss import LOG_SCALE, Loss
from bayespp.inference.likelihood.solver import solve
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import Regression, aliased_names
from bayespp.table.columns import numbers_or_missing
from bayespp.table.outliers import clip_outliers

_MOST_ROWS = 20_000  # more would change it by less than the networks will


class Start(NamedTuple):
    design: FormulaDesign
    theta: np.ndarray
    aliased: tuple[str, ...]
    log_scales: tuple[float, float]  # the least and the greatest in training
    unit: float  # the typical scale

    @classmethod
    def fitted(cls, design: FormulaDesign, rows: RegressionData, family: Family) -> "Start":
        """Without the rows whose regressors are wild, one of which would flatten the line."""
        is_tame = np.all([clip_outliers(own) == own for own in rows.x.T], axis=0)
        rows = rows.take(np.flatnonzero(is_tame))
        chosen = np.random.default_rng(0).permutation(len(rows.y))
        chosen = chosen if design.levels else chosen[:_MOST_ROWS]  # a level may be rare
        tiling = Tiling.from_lengths(np.array([len(chosen)]), np.sort(chosen))
        batch, scaling = standardize(rows, tiling, family)
        (theta,) = scaling.coefficients(solve(Loss(family), batch, scaling).solution.coefficients)
        log_scale = rows.predictors(theta)[LOG_SCALE]
        return cls(
            design=design,
            theta=theta,
            aliased=aliased_names(design, scaling.aliased[0]),
            log_scales=(float(log_scale.min()), float(log_scale.max())),
            unit=float(np.exp(log_scale.mean())),
        )

    def predictors(self, table: pd.DataFrame, model: Regression) -> np.ndarray:
        """Of shape (rows, predictors), with NaN where a regressor is missing."""
        eta = model._rows(self.design, table).predictors(self.theta)
        eta[LOG_SCALE] = eta[LOG_SCALE].clip(*self.log_scales)
        return np.ascontiguousarray(eta.T)

    def usable(self, table: pd.DataFrame, model: Regression) -> np.ndarray:
        """Whether each row has an observation and a linear forecast."""
        observed = numbers_or_missing(table, model.response_column)
        return ~np.isnan(observed + self.predictors(table, model).sum(axis=1))

    def state(self) -> State:
        return self._asdict() | {"design": self.design.state()}

    @classmethod
    def restore(cls, state: State) -> "Start":
        return cls(**{**state, "design": FormulaDesign.restore(state["design"])})
