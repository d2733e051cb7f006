"""A fitted distributional regression."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.engine.abilities import HasBands
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.errors import BayesppWarning, ConvergenceWarning, DataWarning
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import Predictive
from bayespp.forecast.stack import Stack
from bayespp.formula.design import Block, Design
from bayespp.inference.batch import Rows, slices
from bayespp.io.records import State
from bayespp.methods.regression.base import collinearity
from bayespp.methods.regression.emos_fields import EMOSFields
from bayespp.table.arguments import probability, whole_number

_POPULATION_DRAWS = 128
_STATE = ("theta", "covariance", "smooth_sd", "smooth_freedom")


class Draws(NamedTuple):
    theta: np.ndarray  # (draws, columns)
    sd: np.ndarray  # (draws or 1, blocks)


class Optimum(NamedTuple):
    """How the search for the estimate went."""

    log_likelihood: float
    converged: bool
    iterations: int
    rescued: bool  # the data alone had no finite optimum
    aliased: tuple[str, ...]  # the collinear terms


def smooth_units(design: Design, unit: float) -> np.ndarray:
    """From each block's standardised sd to its own. The location's is in typical residuals."""
    return np.array([unit if block.predictor == 0 else 1.0 for block in design.layout.blocks])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EMOSFit(Fit, HasBands):
    model: EMOSFields
    design: Design
    theta: np.ndarray  # every column's coefficient, then the shapes' predictors
    covariance: np.ndarray  # of theta
    optimum: Optimum
    smooth_sd: np.ndarray = field(default_factory=lambda: np.empty(0))  # (blocks,)
    smooth_freedom: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def log_likelihood(self) -> float:
        """At the optimum, of the response as the formula transforms it."""
        return self.optimum.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimum was reached; for NUTS, the chains agree and none diverged."""
        return self.optimum.converged

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the linear coefficients and of the family's shapes."""
        layout = self.design.layout
        family = self.model._family
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        shapes = slice(sum(layout.sizes), None)

        def shape_values(step: float) -> np.ndarray:
            return np.array(family.shape_values(*self.theta[shapes] + step))

        slopes = (shape_values(1e-5) - shape_values(-1e-5)) / 2e-5
        columns = {
            "estimate": [*self.theta[layout.linear], *shape_values(0)],
            "std_error": [*errors[layout.linear], *(errors[shapes] * slopes)],
        }
        return pd.DataFrame(columns, index=[*layout.names, *family.shape_names])

    def effects(self, level: float = 0.95, points: int = 100) -> dict[str, pd.DataFrame]:
        """Trace each smooth term over its variable, or over its levels.

        With a numeric `by`, the effect is the change in that variable's coefficient.

        Args:
            level: the probability of the band.
            points: at how many values a smooth function is evaluated.

        Returns:
            For each term, a table of its `estimate`, `lower` and `upper`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(stations=3, days=50)
            >>> effects = bpp.EMOS("obs ~ ens_mean + random(station)").fit(data).effects()
            >>> list(effects["random(station)"].index)
            ['S01', 'S02', 'S03']
        """
        level = probability(level, "level")
        points = whole_number(points, "points")
        layout = self.design.layout
        tables = {}
        for block in layout.blocks:
            index, columns = _traced(block, points)
            matrix = np.zeros((len(columns), sum(layout.sizes)))
            matrix[:, block.columns] = columns / block.basis.by_sd
            seen = np.zeros((len(columns), len(layout.blocks)))
            band = {
                "estimate": self._linear(matrix),
                "lower": self._linear_quantile(matrix, (1 - level) / 2, seen),
                "upper": self._linear_quantile(matrix, (1 + level) / 2, seen),
            }
            tables[block.name] = pd.DataFrame(band, index)
        return tables

    def _linear(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.theta[: matrix.shape[1]]

    def _linear_quantile(self, matrix: np.ndarray, level: float, unseen: np.ndarray) -> np.ndarray:
        """A quantile of the uncertainty of `_linear`.

        `unseen` (rows, blocks) multiplies each block's effect for a level that training never saw.
        """
        width = matrix.shape[1]
        variance = ((matrix @ self.covariance[:width, :width]) * matrix).sum(axis=1)
        variance += np.square(unseen * self.smooth_sd).sum(axis=1)
        return self._linear(matrix) + ndtri(level) * np.sqrt(np.maximum(variance, 0))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for name in self.design.layout.names:
            matrix, _ = self.design.coefficient_map(name, table)
            columns[name] = self._linear(matrix)
        return pd.DataFrame(columns)

    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        columns = {}
        for name in self.design.layout.names:
            matrix, unseen = self.design.coefficient_map(name, table)
            columns[name] = self._linear_quantile(matrix, level, unseen)
        return pd.DataFrame(columns)

    @property
    def _has_paths(self) -> bool:
        return any(block.term.kind == "cyclic" for block in self.design.layout.blocks)

    def _forecast_draws(self) -> Draws:
        """What a forecast averages over."""
        return Draws(np.tile(self.theta, (_POPULATION_DRAWS, 1)), self.smooth_sd[None])

    def _predictive(self, rows: Rows, unseen: np.ndarray) -> Distribution:
        """Average over the draws, and over the population where a random effect is new."""
        theta, sd = self._forecast_draws()
        grid = np.tile(ndtri((np.arange(len(theta)) + 0.5) / len(theta)), (unseen.shape[1], 1))
        effects = (
            np.random.default_rng(0).permuted(grid / grid[:1].std(), axis=1) * sd.T
            if grid.size
            else grid
        )
        owner = np.array([block.predictor for block in self.design.layout.blocks])
        x = []
        draws = []
        for index, part in enumerate(slices(rows.sizes)):
            x.append(np.hstack([rows.x[:, part], unseen[:, owner == index]]))
            draws.append(np.vstack([theta[:, part].T, effects[owner == index]]))
        return self.model._in_own_units(Predictive(self.model._family, tuple(x), tuple(draws)))

    def _is_uncertain(self, unseen: np.ndarray) -> np.ndarray:
        """The rows whose forecast is a mixture."""
        return (unseen != 0).any(axis=1)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        rows = self.model._rows(self.design, table)
        unseen = self.design.unseen(table)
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

    def state(self) -> State:
        parts = {"design": self.design.state(), "optimum": self.optimum._asdict()}
        return parts | {name: getattr(self, name) for name in _STATE}

    @classmethod
    def _restored_fields(cls, state: State) -> State:
        parts = {"design": Design.restore(state["design"]), "optimum": Optimum(**state["optimum"])}
        return parts | {name: state[name] for name in _STATE}

    def _smooth_details(self) -> list[str]:
        columns = {"sd": self.smooth_sd, "effective df": self.smooth_freedom}
        table = pd.DataFrame(columns, [block.name for block in self.design.layout.blocks])
        return [table.to_string(float_format="{:.3g}".format)] if len(table) else []

    def details(self) -> list[str]:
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

    def concerns(self) -> list[BayesppWarning]:
        concerns = collinearity(self.optimum.aliased)
        if not self.converged:
            message = (
                "The fit did not converge. Look for outliers, or use fewer terms or another family."
            )
            concerns.append(ConvergenceWarning(message))
        if self.rows < 3 * (size := len(self.design.layout.names)):
            message = (
                f"Under three rows for each of {size} coefficients: the forecasts may be "
                "overconfident. Use fewer terms, or pool with `random(station)`."
            )
            concerns.append(DataWarning(message))
        return concerns


def _traced(block: Block, points: int) -> tuple[pd.Index, np.ndarray]:
    """Values of a term's variable, and the term's columns at them."""
    term = block.term
    basis = block.basis
    if term.kind == "random":
        return pd.Index(basis.levels, name=str(term.variable)), np.eye(basis.width)
    grid = np.linspace(*basis.span, points)
    if term.kind == "cyclic" and term.period is None:
        return pd.Index(1 + 365 * grid, name="day of year"), basis.at(term, grid)
    return pd.Index(grid * (term.period or 1), name=str(term.variable)), basis.at(term, grid)
