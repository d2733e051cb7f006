"""Boosted distributional regression."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.arrays import starts_of
from bayespp.errors import ConvergenceWarning
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import INTERCEPT, PREFIXES, Design
from bayespp.formula.splines import b_splines, spline_transform
from bayespp.inference.batch import Batch, Tiling, standardise_rows
from bayespp.inference.boost import Learner, Path, boost, ridge_for
from bayespp.inference.loss import Loss
from bayespp.inference.solver import solve
from bayespp.methods.base import Concern, Fit
from bayespp.methods.fields import Count, Folds, Fraction, Names
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
)
from bayespp.table.folds import assign_folds
from bayespp.table.modelfile import storable
from bayespp.table.predictors import Predictors

_BASIS_SIZE, _SPLINE_FREEDOM = 10, 3.0


@storable("boosting_basis")
@dataclass(frozen=True, eq=False)
class Basis:
    """One predictor's centred columns. A missing value or an unseen level has no effect."""

    shape: str  # "spline", "linear" or "levels"
    low: float
    width: float
    transform: np.ndarray  # for levels, their frequencies

    @classmethod
    def learn(cls, z: np.ndarray, levels: int, shape: str) -> "Basis":
        z = z[~np.isnan(z)]
        if levels:
            return cls("levels", 0.0, 1.0, np.bincount(z.astype(int), minlength=levels) / len(z))
        if shape == "linear":
            return cls(shape, float(z.mean()), float(z.std()), np.ones(1))
        low, width = float(z.min()), float(np.ptp(z))
        return cls(shape, low, width, spline_transform((z - low) / width, _BASIS_SIZE))

    def columns(self, z: np.ndarray) -> np.ndarray:
        position = (z - self.low) / self.width
        if self.shape == "levels":
            return ((z[:, None] == np.arange(len(self.transform))) - self.transform) * ~np.isnan(z)[
                :, None
            ]
        if self.shape == "linear":
            return np.nan_to_num(position)[:, None]
        return np.nan_to_num(
            b_splines(np.clip(position, 0, 1), _BASIS_SIZE, cyclic=False) @ self.transform
        )


@storable("boosting")
@dataclass(frozen=True)
class Boosting(Regression):
    """Adds effects of the predictors to the formula's location and log scale, a little at a time.

    Each iteration takes `learning_rate` of a step with the one learner that lowers the negative
    log-likelihood most. It stops where the held-out loss is least: in `folds` folds made of
    `block` (`stop="cv"`), or out of as many bootstrap samples (`"oob"`). The search ends after
    `patience` iterations without a gain.

    >>> from bayespp import simulate
    >>> fit = Boosting("rain ~ ens_mean", family="censored_normal").fit(simulate.rain())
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
    folds: Folds = 5
    block: str | None = None
    patience: Count | None = 150

    def _row_weights(self, table: pd.DataFrame) -> np.ndarray:
        weights = [np.ones(len(table))]
        if self.stop == "cv":
            fold = assign_folds(table, self.folds, self.block)
            weights += [fold != held for held in range(self.folds)]
        elif self.stop == "oob":
            rng = np.random.default_rng(self.seed)
            weights += list(rng.multinomial(len(table), weights[0] / len(table), self.folds))
        return np.array(weights, dtype=float)

    def _fit(self, table: pd.DataFrame) -> Fit:
        design, raw, used = self._training(table)
        names = self._predictor_names(
            table, [*self._formula.regressors, *filter(None, [self.block])]
        )
        predictors, z = Predictors.learn(table[used], names)
        bases = tuple(
            Basis.learn(own, levels, self.learner)
            for own, levels in zip(z.T, predictors.level_counts, strict=True)
        )
        rows, scaling, unit = standardise_rows(raw, self._family)
        weights, loss = self._row_weights(table[used]), Loss(self._family)
        tiling = Tiling.of((weights > 0).sum(axis=1), np.nonzero(weights)[1], weights[weights > 0])
        solution, _, rescued = solve(loss, Batch.gather(rows, tiling, unit), scaling)
        learners = [self._learner(basis, own) for basis, own in zip(bases, z.T, strict=True)]
        if learners and not rescued[0]:
            run = self.iterations, self.learning_rate, self.patience
            path = boost(loss, rows, unit, solution.coefficients, learners, weights, *run)
        else:  # nothing to add, or too little to learn from
            effects = np.zeros((2, sum(len(learner.penalty) for learner in learners)))
            path = Path(
                solution.coefficients[0],
                effects,
                np.empty((0, 2), dtype=int),
                np.empty(0),
                np.empty(0),
            )
        aliased = aliased_names(design, scaling.aliased)
        theta = scaling.coefficients(path.theta)
        return BoostingFit(
            self, len(z), int((~used).sum()), design, aliased, predictors, bases, theta, *path[1:]
        )

    def _learner(self, basis: Basis, z: np.ndarray) -> Learner:
        columns = basis.columns(z)
        penalised = np.arange(columns.shape[1]) >= (basis.shape != "levels")
        return Learner(
            columns,
            ridge_for(columns, penalised, _SPLINE_FREEDOM if self.learner == "spline" else 1),
        )


@storable("boosting_fit")
@dataclass(frozen=True, eq=False, repr=False)
class BoostingFit(Fit):
    """`held_out_loss` is the mean loss after 0, 1, 2, … iterations."""

    design: Design
    aliased: tuple[str, ...]
    predictors: Predictors
    bases: tuple[Basis, ...]
    theta: np.ndarray
    effects: np.ndarray
    chosen: np.ndarray
    gains: np.ndarray
    held_out_loss: np.ndarray

    @property
    def iterations(self) -> int:
        return len(self.chosen)

    @property
    def selected(self) -> pd.DataFrame:
        """The predictors that were chosen, how often, and the log-likelihood that they gained.

        Linear learners also give their `coefficient`.
        """
        steps = pd.DataFrame(
            {"side": self.chosen[:, 0], "index": self.chosen[:, 1], "gain": self.gains}
        )
        totals = steps[steps.gain > 0].groupby(["side", "index"]).gain.agg(times="size", gain="sum")
        totals = totals.sort_values("gain", ascending=False).reset_index()
        side, index = totals.pop("side").to_numpy(), totals.pop("index").to_numpy()
        totals.insert(0, "predictor", np.array(self.predictors.names, dtype=object)[index])
        totals.insert(0, "parameter", np.array(["location", "log_scale"])[side])
        if self.model.learner == "linear":
            starts = starts_of(np.array([len(basis.transform) for basis in self.bases], dtype=int))
            widths = np.array([b.width if b.shape == "linear" else np.nan for b in self.bases])
            totals["coefficient"] = self.effects[side, starts[index]] / widths[index]
        return totals

    def _added(self, table: pd.DataFrame) -> np.ndarray:
        """The boosted part of the location and of the log scale."""
        z = self.predictors.matrix(table)
        columns = [basis.columns(own) for basis, own in zip(self.bases, z.T, strict=True)]
        return self.effects @ np.hstack([z[:, :0], *columns]).T

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        eta = self.model._rows(self.design, table).predictors(self.theta)
        eta[:2] += self._added(table)
        return self.model._distribution(eta)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """The boosted effects count toward the intercepts."""
        result = coefficient_table(self.design, np.tile(self.theta, (len(table), 1)))
        for prefix, added in zip(PREFIXES, self._added(table), strict=True):
            result[prefix + INTERCEPT] = result.get(prefix + INTERCEPT, 0) + added
        return result

    def _details(self) -> list[str]:
        selected = self.selected
        table = (
            [selected.head(20).to_string(index=False, float_format="{:.4g}".format)]
            if len(selected)
            else []
        )
        return [f"{self.iterations} iterations selected {len(selected)} effects", *table]

    def _concerns(self) -> list[Concern]:
        concerns = collinearity(self.aliased)
        losses = self.held_out_loss
        if (
            self.iterations == self.model.iterations
            and len(losses)
            and losses[-len(losses) // 10] - losses[-1] > 1e-3
        ):
            concerns.append(
                ("The held-out loss was still falling: raise `iterations`.", ConvergenceWarning)
            )
        return concerns
