"""Non-cyclic gradient boosting of a distribution's location and scale (Messner et al. 2017).

This is the algorithm behind the forecasting method `Boosting`. It has one *linear predictor* for
each parameter of the response distribution: the location, the log scale and any shape parameters.
Each linear predictor starts as a linear regression with the coefficients `theta`. The user lists
its terms in a *formula*, as in R, and the *formula's columns* are its design matrix, with one row
per observation. The loss is the negative log-likelihood.

A *base learner* is a ridge regression on the columns that represent one input variable, such as a
spline basis. Each iteration moves all the formula's coefficients a small distance downhill, and
adds a fraction of one base learner to either the location or the log scale, whichever lowers the
loss more. The change that one iteration makes is a *step*, and its *gain* is the decrease in the
training loss. The *effect* of a base learner is the sum of its coefficients over all steps.

Several copies of the regression are boosted together, and they differ only in their row weights.
Each copy is called a *fit*. Fit 0 is the *main fit*, which uses all rows. Each of the others is
trained on the training rows of one cross-validation split or on a bootstrap sample, and their loss
on held-out rows decides the number of iterations.

In the shapes of arrays, `predictors` counts all the linear predictors, and `boosted` counts those
to which base learners are added. They are the location and the log scale, except in the families of
distributions for counts, compass directions and *classes* (the categories of a binary, ordinal or
categorical response). `boosted_predictors` lists them for any family. The formula's columns are
*standardized*, which means that they are orthogonal and have a fixed root mean square.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_from_lengths
from bayespp.compiled import fixed_jax_config
from bayespp.families.base import Family
from bayespp.inference.likelihood.batch import RegressionData, predictor_slices
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss, row_gradients
from bayespp.runtime import progress_bar

_MAIN_FIT = 0
# The Fisher information per row about the coefficient of a standardized column is raised to at
# least this value. A step is inversely proportional to the information, so this limits its size.
_MIN_INFORMATION = 1e-2
# `ridge_penalty` interpolates between these penalties, which are multiples of the largest
# eigenvalue of XᵀX.
_RELATIVE_PENALTY_GRID = np.logspace(-8, 4, 200)
_JITTER_PER_ROW = 1e-8  # This extra penalty keeps the Gram matrix of every learner invertible.


class BaseLearner(NamedTuple):
    """A ridge regression on the columns that represent one input variable.

    Attributes:
        columns: the design matrix, of shape (rows, columns).
        penalty: the ridge penalty on each column's coefficient, of shape (columns,).
    """

    columns: np.ndarray
    penalty: np.ndarray


class BoostingWeights(NamedTuple):
    """The weights of the rows in each fit's training and evaluation. Both weights may be 0.

    Attributes:
        weights: the training weight of each row, of shape (fits, rows).
        held_out: the weight of each row in the held-out loss, of shape (fits, rows).
    """

    weights: np.ndarray
    held_out: np.ndarray


class BoostingResult(NamedTuple):
    """The main fit at the iteration with the lowest held-out loss, and the steps that led to it.

    Attributes:
        theta: the coefficients of the formula's standardized columns, of shape (columns,).
        effects: the coefficients of the base learners, summed over the iterations, of shape
            (boosted, learner columns). The last axis runs over the columns of all base learners.
        chosen: the index of the boosted linear predictor and of the base learner that each
            iteration selected, of shape (iterations, 2).
        gains: the decrease in the training loss at each iteration, of shape (iterations,).
        held_out_loss: the mean held-out loss after 0, 1, 2, ... iterations, including those that
            ran after the best one. It is empty if no row was held out.
    """

    theta: np.ndarray
    effects: np.ndarray
    chosen: np.ndarray
    gains: np.ndarray
    held_out_loss: np.ndarray

    @classmethod
    def without_steps(
        cls, family: Family, theta: np.ndarray, learners: Sequence[BaseLearner]
    ) -> "BoostingResult":
        """Return the result of zero iterations, in which every base learner has no effect."""
        column_count = sum(len(learner.penalty) for learner in learners)
        effects = np.zeros((len(boosted_predictors(family)), column_count))
        return cls(theta, effects, np.empty((0, 2), dtype=int), np.empty(0), np.empty(0))


def boosted_predictors(family: Family) -> list[int]:
    """Return the indices of the linear predictors to which base learners are added.

    They are the location, any others that share its terms, such as the log odds of further classes,
    and the log scale if the family has a free one.
    """
    # `location_predictors` indexes the linear predictors that have the location's regression terms.
    # `scale_terms` is "any" unless the family has no scale, or identifies only ratios of scales.
    return [*family.location_predictors, *([LOG_SCALE] if family.scale_terms == "any" else [])]


def ridge_penalty(
    columns: np.ndarray, is_penalized: np.ndarray, degrees_of_freedom: float
) -> np.ndarray:
    """Return the ridge penalty that gives a base learner the requested degrees of freedom.

    Equal degrees of freedom stop flexible learners from being selected more often than simple
    ones. A penalty λ leaves Σ d / (d + λ) degrees of freedom, plus one per unpenalized column,
    where d runs over the eigenvalues of XᵀX for the penalized columns X.

    Args:
        columns: the design matrix, of shape (rows, columns).
        is_penalized: a mask of the columns to penalize, of shape (columns,).
        degrees_of_freedom: the effective degrees of freedom to aim for.

    Returns:
        λ for each penalized column and 0 for each other column, of shape (columns,). If no value of
        λ in the searched range gives `degrees_of_freedom`, λ is the nearer end of that range. It is
        1 if all penalized columns are zero.
    """
    penalized = columns[:, is_penalized]
    eigenvalues = np.linalg.eigvalsh(penalized.T @ penalized).clip(0)
    if not eigenvalues.sum():
        return is_penalized * 1.0
    penalties = eigenvalues.max() * _RELATIVE_PENALTY_GRID
    shrinkage = eigenvalues / (eigenvalues + penalties[:, None])
    degrees_on_grid = shrinkage.sum(axis=1) + (~is_penalized).sum()
    # The signs are reversed because `np.interp` needs increasing values.
    log_penalty = np.interp(-degrees_of_freedom, -degrees_on_grid, np.log(penalties))
    return is_penalized * np.exp(log_penalty)


@fixed_jax_config()  # This sets the JAX options that the loss relies on, such as float64.
def boost(
    loss: Loss,
    rows: RegressionData,
    residual_scale: float,
    theta: np.ndarray,
    learners: Sequence[BaseLearner],
    row_weights: BoostingWeights,
    iterations: int,
    learning_rate: float,
    patience: int | None,
) -> BoostingResult:
    """Boost all the fits, and return the main fit at the iteration with the lowest held-out loss.

    If no row is held out, the main fit is returned as it is after the last iteration.

    Args:
        loss: the loss to minimize.
        rows: the response `y`, the formula's standardized columns `x`, and the number of those
            columns in each linear predictor, `sizes`. The columns of each linear predictor are
            orthogonal. Their root mean square is `residual_scale` for the location, and 1 for the
            other linear predictors.
        residual_scale: the size of a typical residual, in the units of the response.
        theta: the starting coefficients of the formula's columns, of shape (fits, columns).
        learners: the base learners to select from.
        row_weights: the weight of each row in the training loss and the held-out loss of each fit.
        iterations: the maximum number of iterations.
        learning_rate: the fraction of a full Fisher scoring step that an iteration takes.
        patience: boosting stops once the held-out loss has not improved for this many iterations.
            With None or 0, it runs all the iterations.
    """
    weights, held_out = row_weights
    is_held_out = held_out > 0
    held_out_weights = held_out[is_held_out]
    selector = _LearnerSelector(learners, weights)
    state = _BoostingState(loss, rows, residual_scale, theta, weights, learning_rate)
    held_out_count = held_out_weights.sum()
    held_out_totals = [(state.row_losses.value[is_held_out] * held_out_weights).sum()]
    steps: list[_BoostingStep] = []
    with progress_bar(iterations, "Boosting") as advance:
        while len(steps) < iterations:
            steps.append(state.step(selector))
            held_out_totals.append((state.row_losses.value[is_held_out] * held_out_weights).sum())
            advance(1)
            if patience and held_out_count and len(steps) - np.argmin(held_out_totals) >= patience:
                break
    held_out_loss = np.empty(0)
    if held_out_count:
        steps = steps[: np.argmin(held_out_totals)]
        held_out_loss = np.array(held_out_totals) / held_out_count
    return _accumulate_steps(theta[_MAIN_FIT], len(state.boosted), steps, selector, held_out_loss)


class _SelectedLearners(NamedTuple):
    """The best base learner for each boosted linear predictor of each fit.

    Attributes:
        learner: the index of the learner, of shape (boosted, fits).
        coefficients: the learner's coefficients, keyed by (linear predictor, fit).
        fitted: the learner's fitted values, of shape (boosted, fits, rows).
    """

    learner: np.ndarray
    coefficients: dict[tuple[int, ...], np.ndarray]
    fitted: np.ndarray


class _LearnerGroup(NamedTuple):
    """Base learners with the same number of columns, for which bᵀQb is computed in one product.

    `_LearnerSelector` defines b and Q.

    Attributes:
        learners: the indices of the learners, of shape (learners,).
        columns: the positions of their columns among the concatenated columns of all learners, of
            shape (learners, columns).
        quadratic_forms: the matrices Q, of shape (fits, learners, columns, columns).
    """

    learners: np.ndarray
    columns: np.ndarray
    quadratic_forms: np.ndarray


class _LearnerSelector:
    """A solver that finds the base learner that best predicts a target, for all fits at once.

    A *target* is the vector to be regressed, which is a scaled negative gradient of the loss.

    Let a learner have the columns X and the diagonal penalty Λ, and let a fit have the row weights
    W. With G = XᵀWX, M = (G + Λ)⁻¹ and b = XᵀWr, the ridge regression of a target r has the
    coefficients Mb. It lowers the weighted sum of squares by bᵀQb, where Q = 2M − MGM. Neither M
    nor Q depends on the target, so both are computed once.

    Attributes:
        design: the transposed columns of all learners, of shape (learner columns, rows).
        column_slices: the slice of the first axis of `design` that belongs to each learner.
    """

    def __init__(self, learners: Sequence[BaseLearner], weights: np.ndarray) -> None:
        """Precompute M and Q for every learner, given row weights of shape (fits, rows)."""
        column_counts = np.array([len(learner.penalty) for learner in learners])
        # `predictor_slices` turns any sequence of lengths into consecutive slices.
        self.column_slices = predictor_slices(tuple(column_counts.tolist()))
        self.design = np.ascontiguousarray(np.hstack([learner.columns for learner in learners]).T)

        self._inverses = []  # Each learner's M has the shape (fits, columns, columns).
        quadratic_forms = []
        for learner, columns in zip(learners, self.column_slices, strict=True):
            gram = (self.design[columns] * weights[:, None]) @ learner.columns
            # The penalty is scaled with the mean weight, to preserve the degrees of freedom.
            penalty = learner.penalty * weights.mean() + _JITTER_PER_ROW * len(learner.columns)
            inverse = np.linalg.inv(gram + np.diag(penalty))
            self._inverses.append(inverse)
            quadratic_forms.append(2 * inverse - inverse @ gram @ inverse)

        self._groups = []
        # This is the position of each learner's first column among the columns of all learners.
        first_columns = starts_from_lengths(column_counts)
        for column_count in np.unique(column_counts):
            indices = np.flatnonzero(column_counts == column_count)
            group = _LearnerGroup(
                learners=indices,
                columns=first_columns[indices, None] + np.arange(column_count),
                quadratic_forms=np.stack([quadratic_forms[index] for index in indices], axis=1),
            )
            self._groups.append(group)

    def select(self, weighted_targets: np.ndarray) -> _SelectedLearners:
        """Fit the learner that lowers the weighted sum of squares of each target the most.

        Args:
            weighted_targets: the targets times the row weights, Wr, of shape (boosted, fits, rows).
        """
        predictor_count, fit_count, row_count = weighted_targets.shape
        cross_products = (self.design @ weighted_targets.reshape(-1, row_count).T).T
        cross_products = cross_products.reshape(predictor_count, fit_count, -1)
        best = self._explained_sum_of_squares(cross_products).argmax(axis=2)
        coefficients: dict[tuple[int, ...], np.ndarray] = {}
        fitted = np.empty_like(weighted_targets)
        for (predictor, fit), learner in np.ndenumerate(best):
            columns = self.column_slices[learner]
            solution = self._inverses[learner][fit] @ cross_products[predictor, fit, columns]
            coefficients[predictor, fit] = solution
            fitted[predictor, fit] = solution @ self.design[columns]
        return _SelectedLearners(best, coefficients, fitted)

    def _explained_sum_of_squares(self, cross_products: np.ndarray) -> np.ndarray:
        """Compute bᵀQb for every learner, with shape (boosted, fits, learners).

        Args:
            cross_products: the vectors b, of shape (boosted, fits, learner columns).
        """
        predictor_count, fit_count, _ = cross_products.shape
        explained = np.empty((predictor_count, fit_count, len(self.column_slices)))
        for group in self._groups:
            # The axes of `b` are (fits, learners, boosted, columns).
            b = cross_products[:, :, group.columns].transpose(1, 2, 0, 3)
            explained[:, :, group.learners] = np.einsum(
                "flpw,flpw->pfl", b @ group.quadratic_forms, b
            )
        return explained


class _BoostingStep(NamedTuple):
    """One iteration of the main fit. The defaults describe a step that changed nothing.

    Attributes:
        predictor: the index of the boosted linear predictor to which the base learner was added.
        learner: the index of the base learner.
        theta_change: the change in the coefficients of the formula's columns.
        effect_change: the change in the coefficients of the base learner's columns.
        gain: the decrease in the training loss.
    """

    predictor: int
    learner: int
    theta_change: np.ndarray | float = 0.0
    effect_change: np.ndarray | float = 0.0
    gain: float = 0.0


class _BoostingState:
    """The linear predictors, losses and learning rates of all fits, which `step` updates in place.

    Attributes:
        boosted: the indices of the linear predictors to which base learners are added.
        eta: the linear predictors, of shape (predictors, fits, rows).
        row_losses: the loss of each row (`value`), of shape (fits, rows), and its first derivatives
            with respect to `eta` (`first`), which have the shape of `eta`.
        learning_rates: the current learning rate of each fit, of shape (fits,).
        matrices: the formula's columns for each linear predictor, each of shape (rows, columns).
        mean_squares: the mean square of those columns, of shape (predictors,).
    """

    def __init__(
        self,
        loss: Loss,
        rows: RegressionData,
        residual_scale: float,
        theta: np.ndarray,
        weights: np.ndarray,
        learning_rate: float,
    ) -> None:
        """Start at `theta`. The arguments are those of `boost`, with `weights` as (fits, rows)."""
        self.loss = loss
        self.boosted = boosted_predictors(loss.family)
        self.y = rows.y
        self.residual_scale = residual_scale
        self.weights = weights
        self.total_weights = weights.sum(axis=1)
        column_slices = predictor_slices(rows.sizes)
        self.matrices = [rows.x[:, columns] for columns in column_slices]
        self.mean_squares = np.ones(len(column_slices))
        self.mean_squares[LOCATION] = residual_scale**2
        self.eta = self._linear_predictors([theta[:, columns] for columns in column_slices])
        # `Loss` uses `residual_scale` for a small penalty that keeps the scale away from zero.
        self.row_losses = row_gradients(loss, rows.y, residual_scale, self.eta)
        self.learning_rates = np.full(len(weights), learning_rate)

    def step(self, selector: _LearnerSelector) -> _BoostingStep:
        """Run one iteration of every fit, and return the step that the main fit took."""
        targets = self._weighted_pseudo_residuals()
        theta_changes = self._regress_on_formula(targets)
        selected = selector.select(targets[self.boosted])
        candidates = self._candidate_predictors(theta_changes, selected.fitted)
        best_predictors, gains = self._accept_best_candidates(candidates)

        predictor = best_predictors[_MAIN_FIT]
        learner = selected.learner[predictor, _MAIN_FIT]
        if gains[_MAIN_FIT] <= 0:
            return _BoostingStep(predictor, learner)
        return _BoostingStep(
            predictor,
            learner,
            theta_change=np.concatenate([change[_MAIN_FIT] for change in theta_changes]),
            effect_change=selected.coefficients[predictor, _MAIN_FIT],
            gain=gains[_MAIN_FIT],
        )

    def _linear_predictors(self, coefficients: list[np.ndarray]) -> np.ndarray:
        """Multiply the formula's columns by coefficients, giving shape (predictors, fits, rows).

        Args:
            coefficients: one array of shape (fits, columns) for each linear predictor.
        """
        return np.stack([theta @ x.T for theta, x in zip(coefficients, self.matrices, strict=True)])

    def _weighted_pseudo_residuals(self) -> np.ndarray:
        """Return this iteration's weighted targets, of shape (predictors, fits, rows).

        The targets are the pseudo-residuals to which the base learners are fitted, and are returned
        multiplied by the row weights. A row's value is −weight × gradient × learning rate /
        information, where the Fisher information is estimated by the mean squared gradient.
        Dividing by it makes the steps of the location and of the log scale comparable.
        """
        gradients = self.row_losses.first
        information = (gradients**2 * self.weights).sum(axis=2) / self.total_weights
        information = np.maximum(information, _MIN_INFORMATION / self.mean_squares[:, None])
        return -gradients * self.weights * (self.learning_rates / information)[..., None]

    def _regress_on_formula(self, weighted_targets: np.ndarray) -> list[np.ndarray]:
        """Regress each linear predictor's targets on its columns of the formula.

        The columns are treated as orthogonal, so least squares needs no matrix inverse. The result
        has one array of coefficients, of shape (fits, columns), for each linear predictor.
        """
        return [
            targets @ x / (self.total_weights[:, None] * mean_square)
            for targets, x, mean_square in zip(
                weighted_targets, self.matrices, self.mean_squares, strict=True
            )
        ]

    def _candidate_predictors(
        self, theta_changes: list[np.ndarray], fitted: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictors after each candidate step.

        All candidates apply `theta_changes`. Candidate k also adds a base learner's values,
        `fitted[k]`, to the k-th boosted linear predictor. The result has the shape
        (predictors, boosted, fits, rows).
        """
        eta = self.eta + self._linear_predictors(theta_changes)
        candidates = np.stack([eta] * len(self.boosted), axis=1)
        for candidate, predictor in enumerate(self.boosted):
            candidates[predictor, candidate] += fitted[candidate]
        return candidates

    def _accept_best_candidates(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each fit to the candidate that has the lowest training loss.

        If no candidate lowers a fit's loss, that fit stays where it is and its learning rate
        is halved.

        Returns:
            The index of each fit's best candidate, and the decrease in loss that it gives. Both
            have the shape (fits,).
        """
        candidate_losses = row_gradients(self.loss, self.y, self.residual_scale, candidates)
        gains = ((self.row_losses.value - candidate_losses.value) * self.weights).sum(axis=2)
        gains = np.nan_to_num(gains, nan=-np.inf)
        best = gains.argmax(axis=0)
        best_gains = gains.max(axis=0)
        improved = np.flatnonzero(best_gains > 0)
        self.eta[:, improved] = candidates[:, best[improved], improved]
        self.row_losses.value[improved] = candidate_losses.value[best[improved], improved]
        self.row_losses.first[:, improved] = candidate_losses.first[:, best[improved], improved]
        self.learning_rates[best_gains <= 0] /= 2
        return best, best_gains


def _accumulate_steps(
    initial_theta: np.ndarray,
    boosted_count: int,
    steps: list[_BoostingStep],
    selector: _LearnerSelector,
    held_out_loss: np.ndarray,
) -> BoostingResult:
    """Sum the steps of the main fit to obtain its final coefficients."""
    theta = initial_theta.copy()
    effects = np.zeros((boosted_count, len(selector.design)))
    for step in steps:
        theta += step.theta_change
        effects[step.predictor, selector.column_slices[step.learner]] += step.effect_change
    chosen = np.array([(step.predictor, step.learner) for step in steps], dtype=int).reshape(-1, 2)
    gains = np.array([step.gain for step in steps])
    return BoostingResult(theta, effects, chosen, gains, held_out_loss)
