"""Boosted distributional regression."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.context import Context
from bayespp.engine.fields import Count, FoldCount, Fraction, Names
from bayespp.engine.fit import Fit
from bayespp.errors import BayesppWarning, ConvergenceWarning
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import INTERCEPT, PREFIXES, FormulaDesign
from bayespp.inference.boosting import (
    BaseLearner,
    BoostingResult,
    BoostingWeights,
    boost,
    ridge_penalty,
)
from bayespp.inference.likelihood.batch import RegressionBatch, Tiling, standardize_regression
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.solver import solve
from bayespp.io.storage.records import State
from bayespp.methods.predictors import predictor_names, to_forecast_from
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
)
from bayespp.methods.regression.boosting_basis import Basis
from bayespp.table.cases import sampling_units
from bayespp.table.folds import make_folds
from bayespp.table.predictors import Predictors

_SPLINE_FREEDOM = 3.0
_STATE = ("aliased", "theta", "effects", "chosen", "gains", "held_out_loss")


@dataclass(frozen=True)
class Boosting(Regression):
    """Adds effects of the predictors to the formula's location and log scale, a little at a time.

    Each iteration steps with the one learner that lowers the negative log-likelihood most. The
    fit has `iterations` and `selected`.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        predictors: names or globs. By default all columns but the formula's, the role, `by` and
            member columns, and those that hold dates.
        exclude: names or globs that are never predictors.
        learner: "spline", with 3 degrees of freedom, or "linear".
        iterations: the most steps.
        learning_rate: the share of a full step that each takes.
        stop: at the least held-out loss in folds ("cv") or out of bootstrap samples ("oob"); or
            "none", to run to the end.
        folds: how many folds or bootstrap samples there are.
        block: the column whose values make the folds; by default they are stretches of time.
        patience: the search ends after so many iterations without a gain.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Boosting("rain ~ ens_mean", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.selected.predictor[0]
        'wind_south'
    """

    kind = "boosting"

    formula: str
    _: KW_ONLY
    predictors: Names | None = None
    exclude: Names | None = None
    learner: Literal["spline", "linear"] = "spline"
    iterations: Count = 1000
    learning_rate: Fraction = 0.1
    stop: Literal["cv", "oob", "none"] = "cv"
    folds: FoldCount = 5
    block: str | None = None
    patience: Count | None = 150

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        reserved = [*self._formula.regressors, *filter(None, [self.block])]
        return predictor_names(self, table, self.predictors, self.exclude, reserved)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return [*super()._input_columns(table), *self._predictor_names(table)]

    def _weighting(self, table: pd.DataFrame) -> BoostingWeights:
        """The fit to all rows, and then those that find where to stop."""
        weights = [np.ones(len(table))]
        held_out = [np.zeros(len(table), dtype=bool)]
        if self.stop == "cv":
            folds = make_folds(table, self.response_column, self.folds, self.block).each
            weights += [fold.train for fold in folds]
            held_out += [fold.test for fold in folds]
        elif self.stop == "oob":
            units = sampling_units(table, self.response_column)
            count = units.max() + 1
            rng = np.random.default_rng(self.seed)
            drawn = rng.multinomial(count, np.full(count, 1 / count), self.folds)[:, units]
            weights += list(drawn)
            held_out += list(drawn == 0)
        return BoostingWeights(np.array(weights, dtype=float), np.array(held_out))

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        usable = self._usable(table)
        predictors, z = Predictors.learn(usable.table, self._predictor_names(table))
        bases = tuple(
            Basis.learn(own, levels, self.learner)
            for own, levels in zip(z.T, predictors.level_counts, strict=True)
        )
        rows, scaling, unit = standardize_regression(self._observed_rows(usable), self._family)
        weighting = self._weighting(usable.table)
        weights = weighting.weights
        loss = Loss(self._family)
        tiling = Tiling.from_lengths(
            (weights > 0).sum(axis=1), np.nonzero(weights)[1], weights[weights > 0]
        )
        start = solve(loss, RegressionBatch.gather(rows, tiling, unit), scaling)
        theta = start.solution.coefficients
        learners = [self._learner(basis, own) for basis, own in zip(bases, z.T, strict=True)]
        if learners and not start.rescued[0]:
            path = boost(
                loss,
                rows,
                unit,
                theta,
                learners,
                weighting,
                iterations=self.iterations,
                learning_rate=self.learning_rate,
                patience=self.patience,
            )
        else:  # nothing to add, or too little to learn from
            path = BoostingResult.without_steps(theta[0], learners)
        return BoostingFit(
            model=self,
            rows=len(z),
            left_out=usable.left_out,
            design=usable.design,
            aliased=aliased_names(usable.design, scaling.aliased),
            predictors=predictors,
            bases=bases,
            theta=scaling.coefficients(path.theta),
            effects=path.effects,
            chosen=path.chosen,
            gains=path.gains,
            held_out_loss=path.held_out_loss,
        )

    def restore(self, state: State) -> Fit:
        return BoostingFit(
            model=self,
            design=FormulaDesign.restore(state["design"]),
            predictors=Predictors.restore(state["predictors"]),
            bases=tuple(Basis(**own) for own in state["bases"]),
            **{name: state[name] for name in _STATE},
        )

    def _learner(self, basis: Basis, z: np.ndarray) -> BaseLearner:
        columns = basis.columns(z)
        penalised = np.arange(columns.shape[1]) >= (basis.shape != "levels")
        return BaseLearner(
            columns,
            ridge_penalty(columns, penalised, _SPLINE_FREEDOM if self.learner == "spline" else 1),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostingFit(Fit, HasCoefficients):
    """`held_out_loss` is the mean loss after 0, 1, 2, … iterations."""

    model: Boosting
    design: FormulaDesign
    aliased: tuple[str, ...]
    predictors: Predictors
    bases: tuple[Basis, ...]  # one a predictor
    theta: np.ndarray  # the formula's coefficients
    effects: np.ndarray  # (sides, all the bases' columns); a side is the location or the log scale
    chosen: np.ndarray  # (iterations, 2): each one's side and predictor
    gains: np.ndarray  # (iterations,)
    held_out_loss: np.ndarray

    @property
    def iterations(self) -> int:
        """How many iterations were kept."""
        return len(self.chosen)

    @property
    def selected(self) -> pd.DataFrame:
        """The predictors that were chosen, how often, and the log-likelihood that they gained.

        Linear learners also give their `coefficient`.
        """
        steps = pd.DataFrame(self.chosen, columns=["side", "index"]).assign(gain=self.gains)
        totals = steps[steps.gain > 0].groupby(["side", "index"]).gain.agg(times="size", gain="sum")
        totals = totals.sort_values("gain", ascending=False).reset_index()
        side = totals.pop("side").to_numpy()
        index = totals.pop("index").to_numpy()
        totals.insert(0, "predictor", np.array(self.predictors.names, dtype=object)[index])
        totals.insert(0, "parameter", np.array(["location", "log_scale"])[side])
        if self.model.learner == "linear":
            starts = starts_from_lengths(
                np.array([len(basis.transform) for basis in self.bases], dtype=int)
            )
            widths = np.array([b.width if b.shape == "linear" else np.nan for b in self.bases])
            totals["coefficient"] = self.effects[side, starts[index]] / widths[index]
        return totals

    def _added(self, table: pd.DataFrame) -> np.ndarray:
        """The boosted part of the location and of the log scale."""
        z = to_forecast_from(self.predictors, table)
        columns = [basis.columns(own) for basis, own in zip(self.bases, z.T, strict=True)]
        return self.effects @ np.hstack([z[:, :0], *columns]).T

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        eta = self.model._rows(self.design, table).predictors(self.theta)
        eta[: len(PREFIXES)] += self._added(table)
        return self.model._distribution(eta)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """The boosted effects count toward the intercepts."""
        result = coefficient_table(self.design, np.tile(self.theta, (len(table), 1)))
        for prefix, added in zip(PREFIXES, self._added(table), strict=True):
            result[prefix + INTERCEPT] = result.get(prefix + INTERCEPT, 0) + added
        return result

    def state(self) -> State:
        parts = {
            "design": self.design.state(),
            "predictors": self.predictors.state(),
            "bases": tuple(basis._asdict() for basis in self.bases),
        }
        return parts | {name: getattr(self, name) for name in _STATE}

    def details(self) -> list[str]:
        selected = self.selected
        lines = [f"{self.iterations} iterations selected {len(selected)} effects"]
        if len(selected):
            lines.append(selected.head(20).to_string(index=False, float_format="{:.4g}".format))
        return lines

    def concerns(self) -> list[BayesppWarning]:
        concerns = collinearity(self.aliased)
        losses = self.held_out_loss
        if (
            self.iterations == self.model.iterations
            and len(losses)
            and losses[-len(losses) // 10] - losses[-1] > 1e-3
        ):
            concerns.append(
                ConvergenceWarning("The held-out loss was still falling: raise `iterations`.")
            )
        return concerns
