"""The `SlidingWindow` model, a regression that is refitted every day on recent observations.

A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
is known, the matching observation. The model implements three training schemes of Lang et al.
(2020), which the class docstring describes. The regression is distributional: the observed column
(the *response*) follows a parametric family of distributions, whose location and log scale each
have a linear predictor. `theta` is the vector of all their coefficients, followed by any constant
shape parameters.

Fitting only stores the training table, which is called the *history*, and which the base class
`Fit` keeps as `kept_rows`, and in a compact form as `_history`. The regressions are fitted during
prediction, when it is known which are needed. This module also uses the following terms:

- A *run* is one start of the weather model, at the row's `init_time`. The row is a forecast for its
  `valid_time`, which is `lead_hours` later.
- A *target* is a row that is to be predicted. Its *window* is the set of rows on which its
  regression is trained. They may come from the history or from the table to predict, but they must
  have been observed by the time of the target's run.
- A row is *complete* if it has the response and all regressors of the formula. A *factor* is a
  categorical regressor, and its *levels* are its categories.
- A *group* is the rows that share their values in the columns of the model's `by` option. Each
  group has its own fit. A `GroupBatch` holds the rows of several groups, one group after another.
- A `Stack` holds one forecast distribution for each row of a table, or the reason why it has none.

The base classes call the methods that are not called here. `Regression` also supplies the parsed
`_formula`, which names the response and the regressors, and the `_family`. Its `_observations`
reads the response from a table, and its `_distribution` turns linear predictors into forecasts. The
`context` argument holds the settings of the user's call, and is not needed here. The mixin
`Batched` marks a model that can handle many groups at once, and `SupportsColdStart` one that can
forecast a group that it was not trained on. `Count` is a positive integer.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import split_by_total, starts_from_lengths
from bayespp.engine.abilities import HasCoefficients, SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import Count
from bayespp.engine.fit import Fit, issue_concerns
from bayespp.engine.groups.batches import Batched, GroupBatch
from bayespp.engine.requirements import Requirements
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import ConvergenceWarning, warn
from bayespp.families.base import Family
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.formula.design import FormulaDesign, complete_rows, factor_variables
from bayespp.inference.likelihood.batch import RegressionBatch, RegressionData, Tiling, standardize
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.regularized_window import fit_first_window, step_through_windows
from bayespp.inference.likelihood.solver import BATCH_ROWS, solve
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.windows import NO_WINDOW, Timeline, TrainingWindows, WindowAssignment
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity_warnings,
    parameter_count,
)
from bayespp.runtime import map_with_progress, merge_warnings_and_limit_threads
from bayespp.table.columns import get_column
from bayespp.table.history import join_histories
from bayespp.table.labels import encode_levels
from bayespp.table.merging import replace_rows
from bayespp.table.roles import TIME_ROLES, observation_cutoff, run_and_valid_seconds
from bayespp.table.rows import find_duplicate_forecasts, hash_rows

_DEFAULT_MIN_ROWS = 10


class _WindowEstimates(NamedTuple):
    """The regression that applies to each target.

    Attributes:
        design: the formula with its factor levels, which defines the columns of the design matrix.
        target_data: the design matrix `x` and the response `y` of the targets.
        theta: the coefficients, of shape (targets, columns). They are NaN for a target whose window
            has too few rows, or lacks the target's level of a factor.
        window_sizes: the number of rows in each target's window.
    """

    design: FormulaDesign
    target_data: RegressionData
    theta: np.ndarray
    window_sizes: np.ndarray


@dataclass(frozen=True)
class SlidingWindow(Regression, Batched, SupportsColdStart[Fit]):
    """A distributional regression that is refitted for each forecast on a window of recent days.

    The three training schemes are those of Lang et al. (2020). All of them use the likelihood.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        scheme: the training scheme. "classic" trains on the valid times in the `days` up to the
            forecast's `init_time`. "plus" adds the `days` on either side of the same date in
            earlier years. "regularized" uses the classic window, but takes only one optimizer step
            per day from the previous day's coefficients, so that they change smoothly.
        days: the length of the window, in days.
        years: the number of earlier years that the "plus" scheme uses.
        min_rows: the number of rows that a window needs to give a forecast. The default is 10, or
            `days` if that is less. A window always needs more rows than there are coefficients.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature()
        >>> fit = bpp.SlidingWindow("obs ~ ens_mean | ens_sd").fit(data[:1000])
        >>> fit.predict(data[1000:])
        <Forecast of 96 rows, 0 missing>
    """

    kind = "sliding_window"  # The name of this type of model in saved files.
    learns_over_time = True  # This makes the base class attach the history to the fit.

    formula: str
    _: KW_ONLY
    scheme: Literal["classic", "regularized", "plus"] = "classic"
    days: Count = 40
    years: Count = 4
    min_rows: Count | None = None

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Validate the training rows of one group, and return its fit."""
        return self._fit_batch(GroupBatch(table, np.array([len(table)])))[0]

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit. The loader attaches the history afterwards."""
        return WindowFit(self)

    def _declare_requirements(self) -> Requirements:
        """Require `init_time`, `valid_time` and `lead_hours`, and fit up to 256 groups at once."""
        # `roles` lists the standard columns that a table must have.
        return replace(super()._declare_requirements(), roles=TIME_ROLES, groups_per_task=256)

    def _fit_batch(self, groups: GroupBatch) -> Sequence[Fit]:
        """Validate the training rows of several groups, and count the complete rows of each.

        Each fit records that count as `rows`, and the number of other rows as `left_out`. A group
        without complete rows is accepted, because its observations can still arrive later.
        """
        table = groups.table
        run_and_valid_seconds(table)  # This raises an error if the times are missing or invalid.
        regressors = self._formula.regressors
        is_complete = complete_rows(regressors, table) & ~np.isnan(self._observations(table))
        # `ens_sd` is the standard deviation of the ensemble members. If it is missing in every row,
        # the table is faulty, and waiting for observations will not help.
        if not is_complete.any() and "ens_sd" in regressors and table["ens_sd"].isna().all():
            raise self._no_usable_rows_error(table)
        # Building the design matrix reports invalid values now, instead of at the first prediction.
        FormulaDesign.from_table(self._formula_text, table).matrix(table)
        counts = np.add.reduceat(is_complete.astype(int), starts_from_lengths(groups.lengths))
        return [
            WindowFit(self, rows=count, left_out=length - count)
            for count, length in zip(counts.tolist(), groups.lengths.tolist(), strict=True)
        ]

    def _predict_batch(self, fits: Sequence[Fit], groups: GroupBatch) -> Stack | None:
        """Forecast several groups together, or return None if they must be predicted one by one."""
        if factor_variables(self._formula, groups.table):
            return None  # The groups may have different factor levels, and so different designs.
        return self._forecast_targets(self._estimate_coefficients(fits, groups.table))

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit:
        """Return a fit without history, for a group that did not occur in training."""
        return WindowFit(self)

    def _estimate_coefficients(self, fits: Sequence[Fit], table: pd.DataFrame) -> _WindowEstimates:
        """Fit a regression to the window of each row of `table`.

        `fits` are the fits of the groups in `table`, which supply their histories.
        """
        # The times are checked before merging, so that an error names the rows of the user's table.
        run_and_valid_seconds(table)
        history = join_histories(fit._history for fit in fits if fit._history is not None)
        # The merged table holds the history, without rows that `table` repeats, and then `table`.
        merged = replace_rows(history, table, self.response_column, self.by or ())
        merged = omit_zero_weights(self, merged)
        targets = np.arange(len(merged) - len(table), len(merged))
        design = FormulaDesign.from_table(self._formula_text, merged)
        y = self._observations(merged)
        # `sizes` is the number of columns of each linear predictor. Each shape parameter of the
        # family adds a column of ones.
        data = RegressionData.with_shape_intercepts(
            design.matrix(merged), y, design.layout.sizes, self._family
        )
        min_rows = self.min_rows or min(_DEFAULT_MIN_ROWS, self.days)
        min_rows = max(min_rows, parameter_count(design, self._family) + 1)

        assignment = self._assign_windows(merged, data, targets, min_rows)
        if self.weights:
            windows = assignment.windows._replace(row_weights=self.row_weights(merged))
            assignment = assignment._replace(windows=windows)
        has_window = assignment.window_of_target != NO_WINDOW
        window_numbers = assignment.window_of_target[has_window]
        theta = np.full((len(table), data.x.shape[1]), np.nan)
        theta[has_window] = self._fit_windows(design, data, assignment, min_rows)[window_numbers]
        # A window cannot estimate the effect of a factor level that it does not contain.
        for name, values in factor_variables(self._formula, merged).items():
            level_codes = encode_levels(values, design.levels[name])
            theta[~assignment.contains_target_level(level_codes, targets)] = np.nan
        window_sizes = np.zeros(len(table), dtype=int)
        window_sizes[has_window] = assignment.windows.sizes[window_numbers]
        return _WindowEstimates(design, data.take(targets), theta, window_sizes)

    def _assign_windows(
        self, merged: pd.DataFrame, data: RegressionData, targets: np.ndarray, min_rows: int
    ) -> WindowAssignment:
        """Select the window of each target from the complete rows of its group.

        Args:
            merged: the history followed by the targets.
            data: the design matrix and the response of `merged`.
            targets: the positions of the targets in `merged`.
            min_rows: the number of rows that a window needs.
        """
        init_time, valid_time = run_and_valid_seconds(merged)
        # The table may spell the names of these columns with other capitals or spaces.
        by = [str(get_column(merged, name).name) for name in self.by or ()]
        group = pd.factorize(hash_rows(merged, by))[0]  # This numbers the groups from 0.
        can_train = ~np.isnan(data.y + data.x.sum(axis=1))
        # A duplicated target is predicted like any other, but must not count twice in a window.
        complete_targets = targets[can_train[targets]]
        can_train[complete_targets] = ~find_duplicate_forecasts(merged.take(complete_targets), by)
        # The timeline sorts the training rows by group and valid time. A target's cutoff is the
        # time of the last observation that it may use.
        timeline = Timeline.from_rows(np.flatnonzero(can_train), group, valid_time)
        cutoff = observation_cutoff(init_time, valid_time)[targets]
        if self.scheme == "regularized":
            return timeline.daily_windows(group[targets], cutoff, self.days, min_rows)
        years = self.years if self.scheme == "plus" else 0
        return timeline.sliding_windows(
            group[targets], cutoff, valid_time[targets], self.days, years
        )

    def _fit_windows(
        self,
        design: FormulaDesign,
        data: RegressionData,
        assignment: WindowAssignment,
        min_rows: int,
    ) -> np.ndarray:
        """Return the coefficients of every window, of shape (windows, columns).

        The classic and "plus" schemes warn about terms that are collinear in every window.
        """
        if self.scheme == "regularized":
            return _fit_regularized(self._family, data, assignment.windows, assignment.sequences)
        theta, is_aliased = _maximize_likelihood(self._family, data, assignment.windows, min_rows)
        collinear_terms = aliased_names(design, is_aliased)
        issue_concerns(collinearity_warnings(collinear_terms))  # This issues the warnings.
        return theta

    def _forecast_targets(self, estimates: _WindowEstimates) -> Stack:
        """Return each target's distribution, and warn about targets without coefficients."""
        is_fitted = ~np.isnan(estimates.theta[:, 0])
        fitted_data = estimates.target_data.take(is_fitted)
        linear_predictors = fitted_data.predictors(estimates.theta[is_fitted])
        # Each piece pairs row positions with their distributions. `missing_piece` pairs them with a
        # reason instead, and issues the warning.
        fitted = (np.flatnonzero(is_fitted), self._distribution(linear_predictors))
        missing = missing_piece(np.flatnonzero(~is_fitted), "the window has too little history")
        return Stack.from_pieces(len(is_fitted), [fitted, missing])


@dataclass(frozen=True, eq=False, repr=False)
class WindowFit(Fit, HasCoefficients):
    """A fitted `SlidingWindow`. It holds only the history, and fits its windows on demand."""

    model: SlidingWindow
    _is_time_varying = True  # The coefficients change with time, so a report plots them.

    def training_rows(self, data: Source) -> np.ndarray:
        """Count the observations in each row's training window.

        Args:
            data: the rows, as for `predict`.

        Returns:
            An array with one integer per row.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=102)
            >>> bpp.SlidingWindow("obs ~ ens_mean").fit(data[:100]).training_rows(data[100:])
            array([40, 40])
        """
        with merge_warnings_and_limit_threads():
            # Read and check the table, and add ensemble statistics such as `ens_mean`.
            table = self._add_statistics(self._prepare(data))
            return self.model._estimate_coefficients([self], table).window_sizes

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Fit the window of each row of the table, and return the rows' forecasts."""
        return self.model._forecast_targets(self.model._estimate_coefficients([self], table))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients of each row's window, with one column per coefficient."""
        estimates = self.model._estimate_coefficients([self], table)
        return coefficient_table(estimates.design, estimates.theta)

    def state(self) -> State:
        """Return no values to save, because the base class saves the history."""
        return {}

    def details(self) -> list[str]:
        """Return the line of the fit's summary that describes the window and the history."""
        times = self.kept_rows["valid_time"]
        return [
            f"Scheme: {self.model.scheme}, with a {self.model.days}-day window. "
            f"The history runs from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}."
        ]


def _maximize_likelihood(
    family: Family, data: RegressionData, windows: TrainingWindows, min_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each window by maximum likelihood, as the classic and "plus" schemes do.

    The solver works on batches of windows, which have about `BATCH_ROWS` rows in all. A warning
    counts the windows whose fit did not converge.

    Returns:
        The coefficients, of shape (windows, columns), which are NaN for a window with fewer than
        `min_rows` rows; and a mask of the columns that were aliased (collinear with earlier
        columns) in every window that was fitted.
    """
    fitted_windows = np.flatnonzero(windows.sizes >= min_rows)
    n_columns = data.x.shape[1]
    theta = np.full((len(windows.sizes), n_columns), np.nan)

    def fit_batch(positions: np.ndarray) -> np.ndarray:
        """Store one batch's coefficients in `theta`, and return its mask of aliased columns."""
        window_numbers = fitted_windows[positions]
        # The solver works on standardized columns, and `scaling` converts its coefficients back.
        # `Loss` is the negative log-likelihood of one row, and `scaling.aliased` marks the aliased
        # columns of each window.
        batch, scaling = standardize(data, _tile_windows(windows, window_numbers), family)
        solution = solve(Loss(family), batch, scaling, tolerance=1e-6).solution
        theta[window_numbers] = scaling.coefficients(solution.coefficients)
        # `rows` is the count that the warning reports, and no warning is issued if it is 0. Users
        # can turn the warning off by its `code`.
        warn(
            "The regression on the training window did not converge. Look for outliers in the "
            "data, or increase `days`.",
            ConvergenceWarning,
            rows=int((~solution.converged).sum()),
            code="window_not_converged",
        )
        return np.logical_and.reduce(scaling.aliased)

    batches = split_by_total(windows.sizes[fitted_windows], BATCH_ROWS)
    aliased_by_batch = map_with_progress(fit_batch, batches, "Fitting windows")
    if not aliased_by_batch:
        return theta, np.zeros(n_columns, dtype=bool)
    return theta, np.all(aliased_by_batch, axis=0)


def _fit_regularized(
    family: Family, data: RegressionData, windows: TrainingWindows, sequences: list[np.ndarray]
) -> np.ndarray:
    """Take one optimizer step on each window, starting from the previous window's coefficients.

    Args:
        family: the response distribution.
        data: the rows that the windows refer to.
        windows: the windows, which are numbered by group and then by time.
        sequences: the numbers of each group's windows, in time order. The starting coefficients of
            a group come from a few iterations on its first window.

    Returns:
        The coefficients, of shape (windows, columns).
    """
    loss = Loss(family)
    coefficients = [np.empty((0, data.x.shape[1]))]  # This lets `vstack` work without any windows.
    for sequence in sequences:
        theta = None
        for positions in split_by_total(windows.sizes[sequence], BATCH_ROWS):
            # These are the same windows, first with their original and then standardized columns.
            # A batch's `tiling` lists the rows of its windows.
            original = RegressionBatch.gather(data, _tile_windows(windows, sequence[positions]))
            standardized, scaling = standardize(data, original.tiling, family)
            if theta is None:
                theta = fit_first_window(loss, standardized, scaling)
            residual_sizes = standardized.unit  # This is a typical residual of each window.
            coefficients.append(
                step_through_windows(loss, original, residual_sizes, scaling, theta)
            )
            theta = coefficients[-1][-1]  # The next batch starts from the last window's result.
    return np.vstack(coefficients)


def _tile_windows(windows: TrainingWindows, window_numbers: np.ndarray) -> Tiling:
    """List the rows of some windows in the form that the solver needs.

    A `Tiling` cuts the rows of each window into blocks of equal size (tiles), and pads the last.
    """
    rows = windows.table_rows(window_numbers)
    weights = None if windows.row_weights is None else windows.row_weights[rows]
    return Tiling.from_lengths(windows.sizes[window_numbers], rows, weights)
