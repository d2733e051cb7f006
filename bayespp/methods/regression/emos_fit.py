"""A distributional regression at its optimum, with Laplace's approximation around it."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespp.engine.context import Context
from bayespp.errors import BayesppWarning, ConvergenceWarning, DataWarning
from bayespp.families.base import Family
from bayespp.families.symmetric import SymmetricFamily
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import PredictiveMixture
from bayespp.forecast.stack import Stack
from bayespp.formula.design import LinearFunctions
from bayespp.formula.matrix import DesignMatrix
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.penalized.arrowhead import ArrowheadColumns, ArrowheadInverse
from bayespp.inference.penalized.cross_products import CrossProducts
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.base import collinearity
from bayespp.methods.regression.sampled import LinearDraws, Sampled, by_sds, constant_shapes, owners

_POPULATION_DRAWS = 128
_LOOSE_SHARE = 0.1  # of the squared scale: as at a level with under about ten rows
_UNCERTAIN_TERMS = ("spatial", "shrink", "tensor")  # too loose to forecast as if they were known


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EMOSFit(AdditiveFit):
    spread: ArrowheadInverse  # of theta
    allows_for_error: bool = False  # in its estimates; a dry record's fit, or an old one, does not

    @property
    def covariance(self) -> np.ndarray:
        """Of the coefficients, but for the random effects of the factor with the most levels."""
        return self.spread.border

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the linear coefficients and of the family's shapes."""
        errors = np.zeros(len(self.theta))
        errors[self.spread.columns.border] = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        columns = self.design.layout.column_by_name
        rows = {name: (self.theta[at], errors[at]) for name, at in columns.items()}
        nearby = self.theta + 1e-5 * np.outer([-1, 0, 1], errors)
        for name, values in constant_shapes(self.design, self.model._family, nearby).items():
            below, value, above = values
            rows[name] = value, (above - below) / 2e-5
        return pd.DataFrame(rows.values(), list(rows), ["estimate", "std_error"])

    @property
    def _sampled(self) -> Sampled:
        """The coefficients are normal given the estimated sds, and each variance by itself."""
        size = self.model.chains, self.model.draws
        rng = np.random.default_rng(self.model.seed)
        theta = self.theta + self.spread.draws(size[0] * size[1], rng).T.reshape(*size, -1)
        blocks = self.design.layout.blocks
        penalised = self.smooth_freedom - [block.basis.unpenalized for block in blocks]
        widths = np.array([block.basis.width for block in blocks])
        error = np.sqrt(2 * widths) / np.maximum(penalised, 1e-9)  # of a variance, as a share of it
        sd = self.smooth_sd * np.sqrt(np.abs(rng.normal(1, error, (*size, len(blocks)))))
        return Sampled(self.design, self.model._family, theta, sd)

    def _variances(self, matrix: DesignMatrix) -> np.ndarray:
        """Of the fitted predictors, of shape (rows, predictors)."""
        products = CrossProducts(matrix, self.spread.columns)
        entries = self.spread.arrowhead_entries()
        return np.column_stack([products.variance(at, entries) for at in range(len(matrix.parts))])

    def _unknown_variances(self, multipliers: np.ndarray) -> np.ndarray:
        return np.square(multipliers * self.smooth_sd * by_sds(self.design))

    def _quantiles(self, linear: LinearFunctions, levels: list[float]) -> np.ndarray:
        unknown = self._unknown_variances(linear.unseen_loadings).sum(axis=1)
        sd = np.sqrt(self._variances(linear.matrix)[:, 0] + unknown)
        return linear.matrix.predictor(0, self.theta) + np.outer(ndtri(levels), sd)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        design = self.design
        family = self.model._family
        matrix = design.full_matrix(table, len(family.shape_names))
        eta = matrix.predictors(self.theta)
        variances = self._loose_variances(matrix, eta)  # (rows, predictors)
        variances += (
            self._unknown_variances(design.unseen_loadings(table))
            @ np.eye(len(eta))[owners(design)]
        )
        if self.model._widens_scale:
            return self.model._distribution(_widened(family, eta, variances))
        plain = self.model._distribution(eta)
        mixed = np.flatnonzero(variances.any(axis=1) & ~np.isnan(eta).any(axis=0))
        if not len(mixed):
            return plain
        fixed = LinearDraws(
            DesignMatrix(((),) * len(eta), eta[:, mixed]), np.empty((0, _POPULATION_DRAWS))
        )
        draws = fixed.with_unknown(
            np.sqrt(variances[mixed]), owner=np.arange(len(eta)), sd=np.ones(1)
        )
        mixture = self.model._in_own_units(PredictiveMixture(family, draws))
        return Stack.from_pieces(len(table), [(np.arange(len(table)), plain), (mixed, mixture)])

    def _loose_variances(self, matrix: DesignMatrix, eta: np.ndarray) -> np.ndarray:
        """Those of the fitted predictors that a forecast must allow for."""
        if any(term.kind in _UNCERTAIN_TERMS for term in self.design.formula.smooths):
            return self._variances(matrix)
        if not self.allows_for_error:
            return np.zeros_like(eta.T)
        variances = self._variances(matrix)
        is_loose = variances[:, LOCATION] > _LOOSE_SHARE * np.exp(2 * eta[LOG_SCALE])
        return variances * is_loose[:, None]

    def state(self) -> State:
        spread = self.spread
        state = {**super().state(), "covariance": spread.border}
        if self.allows_for_error:
            state["allows_for_error"] = True
        if spread.columns.levels.size:
            state["levels"] = {
                "columns": spread.columns.levels,
                "slopes": spread.slopes,
                "conditional": spread.conditional,
            }
        return state

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        if levels := state.get("levels"):
            places = ArrowheadColumns.from_levels(levels["columns"], len(state["theta"]))
            spread = ArrowheadInverse(
                places, state["covariance"], levels["slopes"], levels["conditional"]
            )
        else:
            spread = ArrowheadInverse.dense(state["covariance"])
        own = {"spread": spread, "allows_for_error": state.get("allows_for_error", False)}
        return super()._restored_fields(state) | own

    def _verdict(self) -> str:
        how = "minimum CRPS" if self.model.method == "crps" else "maximum likelihood"  # type: ignore[attr-defined]
        state = "converged" if self.converged else "did not converge"
        return f"By {how}; {state}; log-likelihood {self.log_likelihood:.4f}"

    def details(self) -> list[str]:
        rescue = (
            "The data alone have no finite optimum, so a prior with the weight of one row was used."
        )
        return super().details() + [rescue] * self.optimum.rescued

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


def _widened(family: Family, eta: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The predictors of one distribution that is about as wide as the mixture."""
    base = cast(SymmetricFamily, getattr(family, "base", family))
    sd_a_scale = base.standard_quantile(np.log(ndtr(1.0)), *eta[LOG_SCALE + 1 :])
    own = np.exp(2 * eta[LOG_SCALE] + variances[:, LOG_SCALE])
    widened = eta.copy()
    widened[LOG_SCALE] = 0.5 * np.log(own + variances[:, LOCATION] / sd_a_scale**2)
    return widened
