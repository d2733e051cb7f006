"""The model `Boosting`, a distributional regression that selects its predictors by boosting.

The location and the log scale of the response's distribution start as linear regressions on the
terms of a *formula*, such as `obs ~ ens_mean | log(ens_sd)`, which uses the mean and the standard
deviation of a weather model's ensemble. These two sums are the *linear predictors*. The
*predictors*, in contrast, are further columns of the training *table*, which is a pandas DataFrame
in which each row holds a weather model's forecast and the matching observation. The *response* is
the observed column. Each predictor has one *base learner*, which is a ridge regression on a few
columns that represent it, called its *basis*. Each iteration adds a small multiple of one base
learner to either the location or the log scale. The sum of these additions for one predictor and
one parameter is an *effect*.

The response need not be continuous. It may be a count, a *direction* (a compass direction in
degrees), or one of several categories, which are called *classes*. For all of these, the family's
`has_link_scale` is true, because the location is not in the units of the response, but is for
example a log odds. Unordered classes and directions have further linear predictors with the same
terms as the location (`shares_location_terms`), which are boosted too. They are the log odds of the
other classes, or the coefficients of the sines and cosines in a direction's log density.

This module prepares the bases and the resampling, and holds the result. The algorithm itself is in
`bayespp.inference.boosting`. In code, `z` holds the values of predictors, with a categorical
predictor as the index of its *level* (its category) and a missing value as NaN. `theta` holds the
coefficients of the formula's terms. The *case weights*, which `row_weights` returns, say how much
each row counts.

The columns `init_time`, `valid_time` and `lead_hours` of a table hold the start of the weather
model's run, the time that is forecast, and the hours between the two. The columns `model` and
`member` identify the weather model and the ensemble member.

A *model* is a statistical method with its options, and a *fit* is the result of fitting it. The
base class `Regression` supplies the parsed formula (`_formula`) and the parametric family of the
response's distribution (`_family`). A *design* (`FormulaDesign`) is the object that builds the
design matrix of the formula from a table.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.context import Context
from bayespp.engine.display import format_table
from bayespp.engine.fields import Count, FoldCount, Fraction, Names
from bayespp.engine.fit import Fit
from bayespp.errors import BayesppWarning, ConvergenceWarning, format_count
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import INTERCEPT, FormulaDesign
from bayespp.formula.splines import b_splines, spline_transform
from bayespp.inference.boosting import (
    BaseLearner,
    BoostingResult,
    BoostingWeights,
    boost,
    boosted_predictors,
    ridge_penalty,
)
from bayespp.inference.case_weights import relative_weights, systematic_sample
from bayespp.inference.likelihood.batch import RegressionBatch, Tiling, standardize_regression
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.solver import solve
from bayespp.io.storage.records import State
from bayespp.methods.predictors import checked_predictor_matrix, predictor_names
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity_warnings,
)
from bayespp.methods.regression.interpretation import explain_coefficients
from bayespp.table.folds import make_folds
from bayespp.table.independence import sampling_units
from bayespp.table.predictors import Predictors
from bayespp.table.responses import RESPONSE_TYPES

_B_SPLINE_COUNT = 10  # The number of B-splines from which a spline basis is built.
_SPLINE_DEGREES_OF_FREEDOM = 3.0
# Boosting stopped too early if the mean held-out loss fell by more than this over the last tenth of
# the iterations.
_HELD_OUT_LOSS_TOLERANCE = 1e-3
_MAX_EFFECTS_IN_SUMMARY = 20
# These attributes of `BoostingFit` are saved without any conversion.
_SAVED_FIELDS = ("aliased", "theta", "effects", "chosen", "gains", "held_out_loss")


class BoostingBasis(NamedTuple):
    """The basis of one predictor, whose columns have the mean 0 in the training data.

    A missing value, or a level that did not occur in training, gives zeros and so adds nothing.

    Attributes:
        basis_type: "spline", "linear", or "levels" for the indicators of a categorical predictor.
        offset: the number that is subtracted from a numeric predictor. It is the training minimum
            for a spline, and the training mean for a linear basis.
        scale: the number by which the predictor is then divided. It is the training range for a
            spline, and the training standard deviation for a linear basis.
        transform: for a spline, the matrix that maps B-splines to the columns, of which the first
            is a straight line. For levels, their relative frequencies. For a linear basis, [1].
    """

    basis_type: str
    offset: float
    scale: float
    transform: np.ndarray

    @classmethod
    def from_values(
        cls, z: np.ndarray, weights: np.ndarray, level_count: int, learner: str
    ) -> "BoostingBasis":
        """Learn a basis from the training values of one predictor.

        Args:
            z: the values, of shape (rows,).
            weights: the case weights of the rows, by which the columns are centred.
            level_count: the number of levels of a categorical predictor, or 0 for a numeric one.
            learner: the type of basis for a numeric predictor, which is "spline" or "linear".
        """
        weights = relative_weights(weights[~np.isnan(z)])
        z = z[~np.isnan(z)]
        if level_count:
            frequencies = np.bincount(z.astype(int), weights, level_count) / len(z)
            return cls("levels", 0.0, 1.0, frequencies)
        if learner == "linear":
            return cls("linear", float((weights * z).mean()), float(z.std()), np.ones(1))
        minimum = float(z.min())
        value_range = float(np.ptp(z))
        # The spline is centred on a sample in which the rows repeat in proportion to their weights.
        # The sample must vary, so with very uneven weights the rows are used as they are.
        sample = z[systematic_sample(weights, len(z), offset=0.5)]
        sample = sample if np.ptp(sample) else z
        transform = spline_transform((sample - minimum) / value_range, _B_SPLINE_COUNT)
        return cls("spline", minimum, value_range, transform)

    def columns(self, z: np.ndarray) -> np.ndarray:
        """Evaluate the basis at values of shape (rows,), which gives the shape (rows, columns).

        A spline is constant beyond the range of the training values.
        """
        if self.basis_type == "levels":
            indicators = z[:, None] == np.arange(len(self.transform))
            return (indicators - self.transform) * ~np.isnan(z[:, None])
        scaled = (z - self.offset) / self.scale
        if self.basis_type == "linear":
            return np.nan_to_num(scaled)[:, None]
        splines = b_splines(np.clip(scaled, 0, 1), _B_SPLINE_COUNT, cyclic=False)
        return np.nan_to_num(splines @ self.transform)

    def state(self) -> State:
        """Return the dictionary that represents this basis in a saved fit."""
        return {
            "basis_type": self.basis_type,
            "offset": self.offset,
            "scale": self.scale,
            "transform": self.transform,
        }

    @classmethod
    def restore(cls, state: State) -> "BoostingBasis":
        """Rebuild a basis from the dictionary that the method `state` returned."""
        return cls(state["basis_type"], state["offset"], state["scale"], state["transform"])


@dataclass(frozen=True)
class Boosting(Regression):
    """A regression that adds effects of predictors to its location and log scale in small steps.

    Each iteration adds the one base learner that lowers the negative log-likelihood most, so
    predictors that do not help are rarely selected. The fit's `iterations` is the number of
    iterations that it uses, and its `selected` lists the predictors that were selected. In its
    `coefficients`, the boosted effects are added to the intercepts.

    For a binary or ordinal response, effects are added only to the location. For unordered classes
    they are added to the log odds of any class, and for a direction to any coefficient of its
    density.

    Args:
        formula: the starting model, in the form `response ~ location terms | log-scale terms`,
            without penalized terms such as `spline(x)`.
        predictors: the names or globs of the columns to select from. The default is all columns
            except those of the formula, the ensemble members, the case weights, the columns named
            in `block` or in `by` (the inherited option that asks for a separate fit for each of
            their values), those that hold dates, and `station`, `init_time`, `valid_time`,
            `lead_hours`, `model` and `member`.
        exclude: the names or globs of columns that are never used as predictors.
        learner: the base learner of a numeric predictor. It is "spline", for a penalized spline
            with 3 degrees of freedom, or "linear".
        iterations: the maximum number of iterations.
        learning_rate: the factor by which each iteration shrinks the fitted base learner before
            adding it.
        stop: how the number of iterations is chosen. "cv" takes the lowest loss in
            cross-validation, and "oob" the lowest out-of-bag loss of bootstrap samples. "none" runs
            all the iterations.
        folds: the number of cross-validation folds or bootstrap samples.
        block: a column whose values define the folds, so that rows with the same value stay
            together. By default, the folds are periods of time.
        patience: boosting stops once the held-out loss has not improved for this many iterations.
            With None, it never stops early.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Boosting("rain ~ ens_mean", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.selected.predictor[0]
        'wind_south'
    """

    kind = "boosting"  # The name of this type of model in saved files.
    _response_types = RESPONSE_TYPES  # This model supports every type of response.

    formula: str
    _: KW_ONLY
    # These types are checked when a model is created. `Names` is one string or several, `Count` is
    # at least 1, `FoldCount` is at least 2, and `Fraction` lies in (0, 1].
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
        """Return the names of the columns that boosting may select from."""
        block = [self.block] if self.block else []
        used_elsewhere = [*self._formula.regressors, *block]
        return predictor_names(self, table, self.predictors, self.exclude, used_elsewhere)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the model forecasts from, for the checks of the input data."""
        return [*super()._input_columns(table), *self._predictor_names(table)]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the user named. A table to predict may lack the others."""
        return [*self._regressors(table), *(self.predictors or ())]

    def _resampling_weights(self, table: pd.DataFrame) -> BoostingWeights:
        """Return the training weights and the held-out rows of the fits that are boosted together.

        A fit here is one regression on weighted rows. The first uses all rows. The others are the
        cross-validation folds or bootstrap samples, which only choose the number of iterations.
        Both arrays of the result hold case weights, and have the shape (fits, rows).
        """
        weights = [np.ones(len(table))]
        held_out = [np.zeros(len(table), dtype=bool)]
        if self.stop == "cv":
            # The attribute `each` lists the folds, whose `train` and `test` are masks of the rows.
            folds = make_folds(table, self.response_column, self.folds, self.block).each
            weights += [fold.train for fold in folds]
            held_out += [fold.test for fold in folds]
        elif self.stop == "oob":
            # The rows of one day are dependent, so they are resampled together. A table with few
            # days is divided by time or by observation instead. `sampling_units` numbers these
            # clusters from 0, and returns each row's number.
            clusters = sampling_units(table, self.response_column)
            cluster_count = clusters.max() + 1
            rng = np.random.default_rng(self.seed)
            probabilities = np.full(cluster_count, 1 / cluster_count)
            times_drawn = rng.multinomial(cluster_count, probabilities, self.folds)[:, clusters]
            weights += list(times_drawn)
            held_out += list(times_drawn == 0)
        case_weights = self.row_weights(table)
        return BoostingWeights(np.array(weights) * case_weights, np.array(held_out) * case_weights)

    def _base_learner(
        self, basis: BoostingBasis, z: np.ndarray, weights: np.ndarray
    ) -> BaseLearner:
        """Return the ridge regression on one predictor's basis, given its values and their weights.

        The penalty gives all learners the same degrees of freedom where that is possible, so that
        flexible ones are not favoured. A numeric predictor's straight line is not penalized.
        """
        columns = basis.columns(z)
        is_penalized = np.ones(columns.shape[1], dtype=bool)
        if basis.basis_type != "levels":
            is_penalized[0] = False
        degrees_of_freedom = _SPLINE_DEGREES_OF_FREEDOM if self.learner == "spline" else 1
        weighted_columns = columns * np.sqrt(relative_weights(weights))[:, None]
        return BaseLearner(
            columns, ridge_penalty(weighted_columns, is_penalized, degrees_of_freedom)
        )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the formula by maximum likelihood, and then boost that fit.

        The inherited method `fit` calls this for each set of rows that share their values in the
        `by` columns. Rows that lack the observation or a variable of the formula are left out.
        There are no iterations if there are no predictors, if the response is constant, or if it is
        continuous and the formula alone has no finite optimum. `context` holds settings for models
        that contain other models, and is not used here.
        """
        # `complete` holds the remaining rows as a `table`, with their `design` and case `weights`,
        # and the number of rows that were `left_out`.
        complete = self._usable_rows(table)
        # This drops constant columns, and records the levels of the categorical ones. It replaces
        # each predictor that is a compass direction (`_directions`) by its sine and cosine.
        predictors, z = Predictors.learn(
            complete.table, self._predictor_names(table), self._directions
        )
        case_weights = self.row_weights(complete.table)
        bases = tuple(
            BoostingBasis.from_values(values, case_weights, level_count, self.learner)
            for values, level_count in zip(z.T, predictors.level_counts, strict=True)
        )
        # The columns of the design matrix are standardized, so that fitting does not depend on
        # their units. `scaling` converts the coefficients back to the units of the data, and
        # `residual_scale` is the size of a typical residual.
        data, scaling, residual_scale = standardize_regression(
            self._observed_regression_data(complete), self._family, complete.weights
        )

        # The formula is fitted to all rows and to each fold or bootstrap sample, in one batch.
        resampling = self._resampling_weights(complete.table)
        weights = resampling.weights
        is_used = weights > 0
        # A `Tiling` lists the rows and weights of each of these fits, split into arrays of equal
        # length. `RegressionBatch.gather` collects the data of those rows, so that `solve` fits
        # them all.
        _, row_indices = np.nonzero(is_used)
        tiling = Tiling.from_lengths(is_used.sum(axis=1), row_indices, weights[is_used])
        loss = Loss(self._family)  # This is the negative log-likelihood of the distribution family.
        start = solve(loss, RegressionBatch.gather(data, tiling, residual_scale), scaling)
        initial_theta = start.solution.coefficients  # The shape is (fits, columns).
        # The solver falls back on a weak prior if there is no finite optimum, as for a rain record
        # that is always dry. Fit 0 is the one to all rows. For classes, the cause can be just one
        # class that never occurs, and the predictors can still improve the forecasts of the others.
        can_boost = not start.used_fallback_prior[0]
        if self._family.has_link_scale:
            can_boost = np.ptp(data.y) > 0

        learners = [
            self._base_learner(basis, values, case_weights)
            for basis, values in zip(bases, z.T, strict=True)
        ]
        if learners and can_boost:
            result = boost(
                loss,
                data,
                residual_scale,
                initial_theta,
                learners,
                resampling,
                iterations=self.iterations,
                learning_rate=self.learning_rate,
                patience=self.patience,
            )
        else:
            result = BoostingResult.without_steps(self._family, initial_theta[0], learners)
        return BoostingFit(
            model=self,
            rows=len(z),
            left_out=complete.left_out,
            design=complete.design,
            aliased=aliased_names(complete.design, scaling.aliased),
            predictors=predictors,
            bases=bases,
            theta=scaling.coefficients(result.theta),
            effects=result.effects,
            chosen=result.chosen,
            gains=result.gains,
            held_out_loss=result.held_out_loss,
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the dictionary that its method `state` returned."""
        return BoostingFit(
            model=self,
            design=FormulaDesign.restore(state["design"]),
            predictors=Predictors.restore(state["predictors"]),
            bases=tuple(BoostingBasis.restore(basis_state) for basis_state in state["bases"]),
            **{name: state[name] for name in _SAVED_FIELDS},
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostingFit(Fit, HasCoefficients):
    """A boosted regression, at the number of iterations that was chosen.

    The base class `HasCoefficients` lets users ask for the coefficients that apply to each row.

    Attributes:
        design: the formula, with the levels that its categorical variables had in training.
        aliased: the names of the formula's terms that are constant or collinear with earlier ones.
        predictors: the names of the predictors, and the levels of the categorical ones.
        bases: the basis of each predictor.
        theta: the coefficients of the formula's terms.
        effects: the coefficients of the columns of all bases, with one row for each of the
            `boosted_predictors`. These are usually the location and the log scale.
        chosen: the row of `effects` and the index of the predictor that each iteration selected, of
            shape (iterations, 2).
        gains: the increase in the training log-likelihood at each iteration.
        held_out_loss: the mean held-out loss after 0, 1, 2, ... iterations, including any that ran
            after the best one. It is empty if no rows were held out.
    """

    model: Boosting
    design: FormulaDesign
    aliased: tuple[str, ...]
    predictors: Predictors
    bases: tuple[BoostingBasis, ...]
    theta: np.ndarray
    effects: np.ndarray
    chosen: np.ndarray
    gains: np.ndarray
    held_out_loss: np.ndarray

    @property
    def iterations(self) -> int:
        """The number of iterations whose additions are included in the fit."""
        return len(self.chosen)

    @property
    def selected(self) -> pd.DataFrame:
        """The effects that boosting selected, in decreasing order of importance.

        Each row has the `parameter` ("location" or "log_scale"), the `predictor`, the number of
        `times` that it was selected, and its total `gain` in log-likelihood. With
        `learner="linear"`, there is also the `coefficient` per unit of the predictor, which is NaN
        for a categorical one. Iterations that gained nothing are not counted. Unordered classes and
        directions have further parameters, such as "log_odds[snow]" or "sin1".
        """
        selections = pd.DataFrame(self.chosen, columns=["parameter", "predictor"])
        selections = selections.assign(gain=self.gains)[self.gains > 0]
        totals = selections.groupby(["parameter", "predictor"]).gain.agg(times="size", gain="sum")
        totals = totals.sort_values("gain", ascending=False).reset_index()
        parameter = totals["parameter"].to_numpy()
        predictor = totals["predictor"].to_numpy()
        names = np.array(["location", "log_scale", *self.model._family.predictor_names])
        totals["parameter"] = names[self._boosted][parameter]
        totals["predictor"] = np.array(self.predictors.names, dtype=object)[predictor]
        if self.model.learner == "linear":
            # For a linear or a categorical basis, `transform` has one entry per column.
            column_counts = np.array([len(basis.transform) for basis in self.bases], dtype=int)
            first_columns = starts_from_lengths(column_counts)
            scales = np.array(
                [basis.scale if basis.basis_type == "linear" else np.nan for basis in self.bases]
            )
            standardized = self.effects[parameter, first_columns[predictor]]
            totals["coefficient"] = standardized / scales[predictor]
        return totals

    @property
    def _boosted(self) -> list[int]:
        """The indices of the linear predictors to which the rows of `effects` belong."""
        return boosted_predictors(self.model._family)

    def _boosted_effects(self, table: pd.DataFrame) -> np.ndarray:
        """Return what the predictors add to each boosted linear predictor.

        The result has the shape (boosted linear predictors, rows). A level that was not seen in
        training adds nothing, and causes a warning.
        """
        z = checked_predictor_matrix(self.predictors, table)
        columns = [basis.columns(values) for basis, values in zip(self.bases, z.T, strict=True)]
        no_columns = z[:, :0]  # This lets `np.hstack` work if there are no predictors.
        return self.effects @ np.hstack([no_columns, *columns]).T

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return the forecast distribution of each row. `predict` calls this.

        `context` holds settings for models that contain other models, and is not used here.
        """
        # The method `predictors` below is unrelated to `self.predictors`. It returns the linear
        # predictors, which are the design matrix times the coefficients.
        linear_predictors = self.model._regression_data(self.design, table).predictors(self.theta)
        linear_predictors[self._boosted] += self._boosted_effects(table)
        return self.model._distribution(linear_predictors)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return each row's coefficients, with the boosted effects added to the intercepts."""
        result = coefficient_table(self.design, np.tile(self.theta, (len(table), 1)))
        for predictor, effect in zip(self._boosted, self._boosted_effects(table), strict=True):
            name = (
                self.design.prefixes[predictor] + INTERCEPT
            )  # An example is "log_scale:intercept".
            result[name] = result.get(name, 0) + effect
        return result

    def state(self) -> State:
        """Return the dictionary that is stored when the fit is saved."""
        return {
            "design": self.design.state(),
            "predictors": self.predictors.state(),
            "bases": tuple(basis.state() for basis in self.bases),
            **{name: getattr(self, name) for name in _SAVED_FIELDS},
        }

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, which list the most important effects."""
        selected = self.selected
        iterations = format_count(self.iterations, "iteration")
        lines = [f"Boosting selected {format_count(len(selected), 'effect')} in {iterations}."]
        if len(selected):
            shown = selected.head(_MAX_EFFECTS_IN_SUMMARY)
            lines.append(format_table(shown, index=False, float_format="{:.4g}".format))
        if self.model._family.shares_location_terms:
            lines += explain_coefficients(self.design, self.model._family, self.model._response)
            lines.append("The parameter `location` is the one whose coefficients have no prefix.")
        return lines

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings about this fit, which `fit` issues after training."""
        concerns = collinearity_warnings(self.aliased)
        if self._stopped_too_early():
            message = (
                f"Boosting reached its limit of {format_count(self.iterations, 'iteration')} while "
                "the held-out loss was still falling. Increase `iterations`."
            )
            # `code` is the identifier by which a user can silence this warning.
            concerns.append(ConvergenceWarning(message, code="boosting_iteration_limit"))
        return concerns

    def _stopped_too_early(self) -> bool:
        """Return whether all iterations were used, and the held-out loss was still falling."""
        losses = self.held_out_loss
        if self.iterations < self.model.iterations or not len(losses):
            return False
        last_tenth = losses[-len(losses) // 10 :]
        return bool(last_tenth[0] - last_tenth[-1] > _HELD_OUT_LOSS_TOLERANCE)
