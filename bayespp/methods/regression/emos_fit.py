"""A fitted distributional regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.errors import ConvergenceWarning, DataWarning
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import Predictive
from bayespp.forecast.stack import Stack
from bayespp.formula.design import Design
from bayespp.inference.batch import Rows, slices
from bayespp.methods.base import Concern, Fit
from bayespp.methods.regression.base import collinearity
from bayespp.table.modelfile import storable

_POPULATION_DRAWS = 128


@storable("optimum")
@dataclass(frozen=True)
class Optimum:
    log_likelihood: float
    converged: bool
    iterations: int
    rescued: bool
    aliased: tuple[str, ...]


@storable("emos_fit")
@dataclass(frozen=True, eq=False, repr=False)
class EMOSFit(Fit):
    design: Design
    theta: np.ndarray  # every column's coefficient, then the shapes' predictors
    covariance: np.ndarray
    optimum: Optimum
    smooth_sd: np.ndarray
    smooth_freedom: np.ndarray

    @property
    def log_likelihood(self) -> float:
        """At the optimum, of the response as the formula transforms it."""
        return self.optimum.log_likelihood

    @property
    def converged(self) -> bool:
        return self.optimum.converged

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the linear coefficients and of the family's shapes."""
        names, linear, _, sizes = self.design.layout
        family, errors = self.model._family, np.sqrt(np.maximum(np.diag(self.covariance), 0))
        shapes, up, down = (
            np.array(family.shape_values(*self.theta[sum(sizes) :] + step))
            for step in (0, 1e-5, -1e-5)
        )
        columns = {
            "estimate": [*self.theta[linear], *shapes],
            "std_error": [*errors[linear], *(errors[sum(sizes) :] * (up - down) / 2e-5)],
        }
        return pd.DataFrame(columns, index=[*names, *family.shape_names])

    def effects(self, level: float = 0.95, points: int = 100) -> dict[str, pd.DataFrame]:
        """Each smooth term's `estimate`, `lower` and `upper`, over its variable or its levels.

        With a numeric `by`, the effect is the change in that variable's coefficient.
        """
        tables = {}
        for block in self.design.layout.blocks:
            term, basis = block.term, block.basis
            name = str(term.variable)
            if term.kind == "random":
                columns, index = np.eye(basis.width), pd.Index(basis.levels, name=name)
            else:
                grid = np.linspace(*basis.span, points)
                is_annual = term.kind == "cyclic" and term.period is None
                shown = 1 + 365 * grid if is_annual else grid * (term.period or 1)
                columns, index = (
                    basis.at(term, grid),
                    pd.Index(shown, name="day of year" if is_annual else name),
                )
            matrix = np.zeros((len(columns), sum(self.design.layout.sizes)))
            matrix[:, block.columns] = columns / basis.by_sd
            bounds = {"estimate": None, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
            tables[block.name] = pd.DataFrame(
                {k: self._linear(matrix, p) for k, p in bounds.items()}, index
            )
        return tables

    def _linear(
        self, matrix: np.ndarray, level: float | None, extra: np.ndarray | None = None
    ) -> np.ndarray:
        """The estimate of `matrix @ theta`, or a quantile of its uncertainty.

        `extra` multiplies each block's effect for a level that training never saw.
        """
        width = matrix.shape[1]
        estimate = matrix @ self.theta[:width]
        if level is None:
            return estimate
        variance = ((matrix @ self.covariance[:width, :width]) * matrix).sum(axis=1)
        variance += 0 if extra is None else np.square(extra * self.smooth_sd).sum(axis=1)
        return estimate + ndtri(level) * np.sqrt(np.maximum(variance, 0))

    def _coefficients(self, table: pd.DataFrame, level: float | None = None) -> pd.DataFrame:
        columns = {}
        for name in self.design.layout.names:
            matrix, unseen = self.design.coefficient_map(name, table)
            columns[name] = self._linear(matrix, level, unseen)
        return pd.DataFrame(columns)

    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the blocks' sds to average over, one draw a row."""
        return np.tile(self.theta, (_POPULATION_DRAWS, 1)), self.smooth_sd[None]

    def _predictive(self, rows: Rows, unseen: np.ndarray) -> Distribution:
        """Average over the draws, and over the population where a random effect is new."""
        theta, sd = self._draws()
        grid = np.tile(ndtri((np.arange(len(theta)) + 0.5) / len(theta)), (unseen.shape[1], 1))
        effects = (
            np.random.default_rng(0).permuted(grid / grid[:1].std(), axis=1) * sd.T
            if grid.size
            else grid
        )
        owner = np.array([block.predictor for block in self.design.layout.blocks])
        x, draws = [], []
        for index, part in enumerate(slices(rows.sizes)):
            x.append(np.hstack([rows.x[:, part], unseen[:, owner == index]]))
            draws.append(np.vstack([theta[:, part].T, effects[owner == index]]))
        return self.model._in_own_units(Predictive(self.model._family, tuple(x), tuple(draws)))

    def _is_uncertain(self, unseen: np.ndarray) -> np.ndarray:
        """The rows whose forecast is a mixture."""
        return (unseen != 0).any(axis=1)

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        rows, unseen = self.model._rows(self.design, table), self.design.unseen(table)
        eta = rows.predictors(self.theta)
        plain = self.model._distribution(eta)
        mixed = np.flatnonzero(self._is_uncertain(unseen) & ~np.isnan(eta).any(axis=0))
        if not len(mixed):
            return plain
        return Stack.of(
            len(table),
            [
                (np.arange(len(table)), plain),
                (mixed, self._predictive(rows.take(mixed), unseen[mixed])),
            ],
        )

    @classmethod
    def _predict_together(
        cls, fits: Sequence[Any], table: pd.DataFrame, groups: list[np.ndarray]
    ) -> Distribution | None:
        first = fits[0]
        if cls is not EMOSFit or any(fit.design.bases or fit.design.levels for fit in fits):
            return None
        theta = np.repeat([fit.theta for fit in fits], [len(rows) for rows in groups], axis=0)
        return first.model._distribution(first.model._rows(first.design, table).predictors(theta))

    def _smooth_details(self) -> list[str]:
        columns = {"sd": self.smooth_sd, "effective df": self.smooth_freedom}
        table = pd.DataFrame(columns, [block.name for block in self.design.layout.blocks])
        return [table.to_string(float_format="{:.3g}".format)] if len(table) else []

    def _details(self) -> list[str]:
        how = "minimum CRPS" if self.model.method == "crps" else "maximum likelihood"
        state = "converged" if self.converged else "did not converge"
        lines = [self.parameters.to_string(float_format="{:.5g}".format), *self._smooth_details()]
        lines.append(f"By {how}; {state}; log-likelihood {self.log_likelihood:.4f}")
        if self.optimum.rescued:
            lines.append(
                "The data alone have no finite optimum, so a prior with the weight of one row "
                "was used."
            )
        return lines

    def _concerns(self) -> list[Concern]:
        concerns = collinearity(self.optimum.aliased)
        if not self.converged:
            message = (
                "The fit did not converge. Look for outliers, or use fewer terms or another family."
            )
            concerns.append((message, ConvergenceWarning))
        if self.rows < 3 * (size := len(self.design.layout.names)):
            message = (
                f"Under three rows for each of {size} coefficients: the forecasts may be "
                "overconfident."
            )
            concerns.append(
                (message + " Use fewer terms, or pool with `random(station)`.", DataWarning)
            )
        return concerns
