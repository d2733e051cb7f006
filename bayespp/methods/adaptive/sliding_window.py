"""The `SlidingWindow` model, a regression that is refitted every day on recent observations.

A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
is known, the matching observation. The model implements three training schemes of Lang et al.
(2020), which the class docstring describes. The regression is distributional: the observed column
(the *response*) follows a parametric family of distributions, whose location and log scale each
have a linear predictor. `theta` is the vector of all their coefficients, followed by any constant
shape parameters. A window is *weak* if it has too few days to estimate the coefficients well, if
its observations hardly vary, or if the forecast lies far outside its range. `correct_weak_windows`
then widens the forecast or refits the regression on a longer window.

Fitting only stores the training table, which is called the *history*. The base class of fitted
models, `Fit`, has it as the DataFrame `kept_rows`, and in a compact form as `_history`. The
regressions are fitted during prediction, when it is known which are needed. This module also uses
the following terms:

- A *run* is one start of the weather model, at the row's `init_time`. The row is a forecast for its
  `valid_time`, which is `lead_hours` later.
- A *target* is a row that is to be predicted. Its *window* is the set of rows on which its
  regression is trained. They may come from the history or from the table to predict, but their
  observations must have arrived by the time of the target's run. An observation arrives
  `_delay_seconds` after its valid time. An *extended* window reaches back a year further.
- A row is *complete* if it has the response and all regressors of the formula. A *factor* is a
  categorical regressor, and its *levels* are its categories.
- The *type* of the response is continuous, binary, ordinal, count, categorical (unordered
  categories) or circular (a compass direction). For all but the first, the location is on a *link
  scale*, such as a log odds or a log mean, and the family's `has_link_scale` is true.
- A *group* is the rows that share their values in the columns of the model's `by` option. Each
  group has its own *fit*, which is the fitted model. A `GroupBatch` holds the rows of several
  groups, one group after another.
- A `Stack` holds one forecast distribution for each row of a table, or the reason why it has none.

The base classes provide the public `fit`, `predict`, `save` and `summary`, which call `fit_table`,
`distribution`, `state` and `details`, or `_fit_batch` and `_predict_batch` for many groups at once.
`Regression` also supplies the parsed `_formula`, which names the response and the regressors, and
the `_family`. Its `_observations` reads the response from a table, and its `_distribution` turns
linear predictors into forecasts. The `context` argument holds the settings of the user's call, and
is not needed here. The mixin `Batched` marks a model that can handle many groups at once, and
`SupportsColdStart` one that can forecast a group that it was not trained on. `Count` is a positive
integer.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, cast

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
from bayespp.errors import ConvergenceWarning, SpecError, warn
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.formula.design import FormulaDesign, complete_rows, factor_variables
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import RegressionData, standardize
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.regularized_window import Restarts, follow_windows
from bayespp.inference.likelihood.solver import BATCH_ROWS, fallback_prior_precision, solve
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.discrete_windows import extend_uninformative_windows
from bayespp.methods.adaptive.weak_windows import WindowRegressions, correct_weak_windows
from bayespp.methods.adaptive.window_data import WindowData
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
# A weak window is extended by a year, to cover every season, if widening its forecast is not
# enough.
_EXTENSION_DAYS = 365


class _TargetTimes(NamedTuple):
    """The group and the times of each target. The times are in seconds since 1970.

    Attributes:
        group: the number of the target's group, from 0.
        cutoff: the time of the latest observation that the target's window may contain. It is the
            start of the target's run minus the delay of the observations, and always precedes the
            valid time.
        valid_time: the time that the target is a forecast for.
    """

    group: np.ndarray
    cutoff: np.ndarray
    valid_time: np.ndarray


class _WindowEstimates(NamedTuple):
    """The regression that applies to each target.

    Attributes:
        design: the formula with its factor levels, which defines the columns of the design matrix.
        window_data: the rows from which the windows are taken.
        assignment: the `windows`, and the index of each target's window among them
            (`window_of_target`).
        target_times: the groups and times of the targets.
        target_data: the design matrix `x` and the response `y` of the targets.
        regressions: the regression of each target. Its coefficients `theta` are NaN if the window
            has too few rows, or lacks the target's level of a factor.
        window_sizes: the number of rows in each target's window.
    """

    design: FormulaDesign
    window_data: WindowData
    assignment: WindowAssignment
    target_times: _TargetTimes
    target_data: RegressionData
    regressions: WindowRegressions
    window_sizes: np.ndarray


@dataclass(frozen=True)
class SlidingWindow(Regression, Batched, SupportsColdStart[Fit]):
    """A distributional regression that is refitted for each forecast on a window of recent days.

    The three training schemes are those of Lang et al. (2020). All of them maximize the likelihood,
    or take steps toward its maximum. If a window has few days per coefficient, the forecast is
    widened to allow for the estimation error of the coefficients. If the window's observations
    hardly vary or the forecast lies far outside their range, as when rain is forecast after a dry
    season, the window is extended by the preceding year.

    The response may also be binary, ordinal or a count, except in the "regularized" scheme. Each
    window is then fitted under a weak prior instead of being widened.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        scheme: the training scheme. "classic" trains on the valid times in the `days` up to the
            forecast's `init_time` minus any `observation_delay`. "plus" adds the `days` on either
            side of the same date in earlier years. "regularized" uses the classic window, but takes
            only one optimizer step per day from the previous day's coefficients, so that they
            change smoothly.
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
    # A categorical or circular response needs too many coefficients for a window of recent days.
    _response_types = ("continuous", "binary", "ordinal", "count")
    learns_over_time = True  # This makes the base class attach the history to the fit.

    formula: str
    _: KW_ONLY
    scheme: Literal["classic", "regularized", "plus"] = "classic"
    days: Count = 40
    years: Count = 4
    min_rows: Count | None = None

    def __post_init__(self) -> None:
        """Raise a `SpecError` if the scheme does not suit the type of the response."""
        super().__post_init__()
        if self.scheme == "regularized" and self._family.has_link_scale:
            raise SpecError(
                'The scheme "regularized" needs a continuous response, but this one is '
                f'{self._family_type}. Use `scheme="classic"` or `scheme="plus"`.'
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Validate the training rows of one group, and return its fit."""
        return self._fit_batch(GroupBatch(table, np.array([len(table)])))[0]

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit. The function that loads it adds the history afterwards."""
        return WindowFit(self, corrects_weak_windows=state.get("corrects_weak_windows", False))

    def _declare_requirements(self) -> Requirements:
        """Require `init_time`, `valid_time` and `lead_hours`, and fit up to 256 groups at once."""
        # `roles` lists the columns that a table must have, here the three in `TIME_ROLES`.
        return replace(super()._declare_requirements(), roles=TIME_ROLES, groups_per_task=256)

    def _fit_batch(self, groups: GroupBatch) -> Sequence[Fit]:
        """Validate the training rows of several groups, and count the complete rows of each.

        Each fit records that count as `rows`, and the number of other rows as `left_out`. A group
        without complete rows is accepted, because its observations can still arrive later.
        """
        table = groups.table
        run_and_valid_seconds(table)  # This raises an error if the times are missing or invalid.
        regressors = self._formula.regressors
        # `_unneeded_in_calm` names the wind directions that may be missing if there is no wind,
        # because the formula uses only their sine and cosine, which are then taken to be 0.
        is_complete = complete_rows(regressors, table, self._unneeded_in_calm)
        is_complete &= ~np.isnan(self._observations(table))
        # `ens_sd` is the standard deviation of the ensemble members. If it is missing in every row,
        # no row can become complete when observations arrive.
        if not is_complete.any() and "ens_sd" in regressors and table["ens_sd"].isna().all():
            raise self._no_usable_rows_error(table)
        # Building the design matrix reports invalid values now, instead of at the first prediction.
        self._learn_design(table, None).matrix(table)
        counts = np.add.reduceat(is_complete.astype(int), starts_from_lengths(groups.lengths))
        return [
            WindowFit(self, rows=count, left_out=length - count)
            for count, length in zip(counts.tolist(), groups.lengths.tolist(), strict=True)
        ]

    def _predict_batch(self, fits: Sequence[Fit], groups: GroupBatch) -> Stack | None:
        """Forecast several groups together, or return None if they must be predicted one by one."""
        if factor_variables(self._formula, groups.table):
            return None  # The groups' factor levels, and so their design matrices, may differ.
        window_fits = cast(Sequence[WindowFit], fits)
        if len({fit.corrects_weak_windows for fit in window_fits}) > 1:
            # Some fits were saved by release 1.0.0 or 1.1.0, and the others were made just now for
            # groups that did not occur in training.
            return None
        return self._forecast_targets(window_fits, groups.table)

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit:
        """Return a fit without history, for a group that did not occur in training."""
        return WindowFit(self)

    def _estimate_coefficients(
        self, fits: Sequence["WindowFit"], table: pd.DataFrame
    ) -> _WindowEstimates:
        """Fit a regression to the window of each row of `table`.

        `fits` are the fits of the groups in `table`, which supply their histories.
        """
        # The times are checked before merging, so that an error names the rows of the user's table.
        run_and_valid_seconds(table)
        history = join_histories(fit._history for fit in fits if fit._history is not None)
        # The merged table holds the history, without the rows that also occur in `table`, and then
        # `table`.
        merged = replace_rows(history, table, self.response_column, self.by or ())
        # A row whose case weight is 0 stays in the table, but its observation is set to missing.
        merged = omit_zero_weights(self, merged)
        targets = np.arange(len(merged) - len(table), len(merged))
        design = self._learn_design(merged, None)
        y = self._observations(merged)
        # `sizes` is the number of columns of each linear predictor. Each shape parameter of the
        # family adds a column of ones.
        data = RegressionData.with_shape_intercepts(
            design.matrix(merged), y, design.layout.sizes, self._family
        )
        min_rows = self.min_rows or min(_DEFAULT_MIN_ROWS, self.days)
        min_rows = max(min_rows, parameter_count(design, self._family) + 1)

        # The timeline lists the rows that are available for training, by group and valid time.
        timeline, target_times = self._build_timeline(merged, data, targets)
        # The inherited option `weights` names a column of case weights, if there is one.
        weights = self.row_weights(merged) if self.weights else None
        window_data = WindowData(
            self._family, self._formula.response.transform, data, timeline, weights
        )
        if self.scheme == "regularized":
            group, cutoff, _ = target_times
            # This scheme needs a window for each day, and not only for the days of the targets.
            assignment = timeline.daily_windows(group, cutoff, self.days, min_rows)
            can_restart = fits[0].corrects_weak_windows
            by_window, is_aliased = _fit_regularized(window_data, assignment, can_restart)
        else:
            assignment = timeline.sliding_windows(*target_times, self.days, self._earlier_years)
            by_window, is_aliased = _maximize_likelihood(window_data, assignment.windows, min_rows)
        issue_concerns(collinearity_warnings(aliased_names(design, is_aliased)))

        has_window = assignment.window_of_target != NO_WINDOW
        window_numbers = assignment.window_of_target[has_window]
        regressions = WindowRegressions.empty(len(table), data.x.shape[1])
        for target_values, window_values in zip(regressions, by_window, strict=True):
            target_values[has_window] = window_values[window_numbers]
        # A window cannot estimate the effect of a factor level that it does not contain.
        for name, values in factor_variables(self._formula, merged).items():
            # This gives each row the position of its level in the factor's list of levels.
            level_indices = encode_levels(values, design.levels[name])
            regressions.theta[~assignment.contains_target_level(level_indices, targets)] = np.nan
        window_sizes = np.zeros(len(table), dtype=int)
        window_sizes[has_window] = assignment.windows.sizes[window_numbers]
        target_data = data.take(targets)
        return _WindowEstimates(
            design, window_data, assignment, target_times, target_data, regressions, window_sizes
        )

    @property
    def _earlier_years(self) -> int:
        """The number of earlier years from which a window includes the days around its date."""
        return self.years if self.scheme == "plus" else 0

    def _build_timeline(
        self, merged: pd.DataFrame, data: RegressionData, targets: np.ndarray
    ) -> tuple[Timeline, _TargetTimes]:
        """Sort the complete rows by group and valid time, and find the times of the targets.

        Args:
            merged: the history followed by the targets.
            data: the design matrix and the response of `merged`.
            targets: the positions of the targets in `merged`.
        """
        init_time, valid_time = run_and_valid_seconds(merged)
        # The table may spell the names of these columns with other capitals or spaces.
        by = [str(get_column(merged, name).name) for name in self.by or ()]
        group = pd.factorize(hash_rows(merged, by))[0]  # This numbers the groups from 0.
        can_train = ~np.isnan(data.y + data.x.sum(axis=1))
        # A duplicated target is predicted like any other, but must not count twice in a window.
        complete_targets = targets[can_train[targets]]
        can_train[complete_targets] = ~find_duplicate_forecasts(merged.take(complete_targets), by)
        timeline = Timeline.from_rows(np.flatnonzero(can_train), group, valid_time)
        cutoff = observation_cutoff(init_time, valid_time, self._delay_seconds)
        return timeline, _TargetTimes(group[targets], cutoff[targets], valid_time[targets])

    def _forecast_targets(self, fits: Sequence["WindowFit"], table: pd.DataFrame) -> Stack:
        """Return the distribution of each row of `table`, and warn about rows that have none."""
        estimates = self._estimate_coefficients(fits, table)
        theta, converged = estimates.regressions.theta, estimates.regressions.converged
        is_fitted = ~np.isnan(theta[:, 0])
        # These are the linear predictors. They are NaN if a target has no coefficients, or if one
        # of its regressors is missing.
        eta = estimates.target_data.predictors(theta)
        rows = np.flatnonzero(~np.isnan(eta).any(axis=0))

        def extend(positions: np.ndarray) -> WindowAssignment:
            """Return longer windows for the targets at the given positions in `rows`."""
            group, cutoff, valid_time = (times[rows[positions]] for times in estimates.target_times)
            return estimates.window_data.timeline.sliding_windows(
                group, cutoff, valid_time, self.days + _EXTENSION_DAYS, self._earlier_years
            )

        def fit_windows(windows: TrainingWindows) -> WindowRegressions:
            return _maximize_likelihood(estimates.window_data, windows, min_rows=1)[0]

        if fits[0].corrects_weak_windows and len(rows):
            # `extend_uninformative_windows` extends a window if its response hardly ever changes or
            # its regressors are far from the target's. It does not widen any forecast.
            correct = (
                partial(extend_uninformative_windows, fit_windows=fit_windows)
                if self._family.has_link_scale
                else correct_weak_windows
            )
            eta[:, rows], converged[rows] = correct(
                estimates.window_data,
                estimates.assignment.take(rows),
                estimates.target_data.take(rows),
                array_tuples.take(estimates.regressions, rows),
                extend,
            )
        _warn_if_not_converged(converged[rows])
        # `Stack.from_pieces` takes pairs of row positions and their distributions. `missing_piece`
        # makes a pair with the reason why the rows have none, and issues the warning.
        fitted = (np.flatnonzero(is_fitted), self._distribution(eta[:, is_fitted]))
        missing = missing_piece(np.flatnonzero(~is_fitted), "the window has too little history")
        return Stack.from_pieces(len(is_fitted), [fitted, missing])


@dataclass(frozen=True, eq=False, repr=False)
class WindowFit(Fit, HasCoefficients):
    """A fitted `SlidingWindow`. It holds only the history, and fits its windows on demand.

    Attributes:
        corrects_weak_windows: whether a window with few days or hardly varying observations gives a
            wider forecast or is extended by a year, and whether the regularized scheme may reset
            its coefficients to those estimated from the current window alone. It is false in a fit
            that release 1.0.0 or 1.1.0 saved, which gives the same forecasts as in that release
            until `update` is called.
    """

    model: SlidingWindow
    corrects_weak_windows: bool = True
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
        return self.model._forecast_targets([self], table)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients of each row's window, with one column per coefficient."""
        estimates = self.model._estimate_coefficients([self], table)
        _warn_if_not_converged(estimates.regressions.converged)
        return coefficient_table(estimates.design, estimates.regressions.theta)

    def state(self) -> State:
        """Return the values to save besides the history, which the base class saves."""
        return {"corrects_weak_windows": self.corrects_weak_windows}

    def details(self) -> list[str]:
        """Return the line of the fit's summary that describes the window and the history."""
        times = self.kept_rows["valid_time"]
        return [
            f"Scheme: {self.model.scheme}, with a {self.model.days}-day window. "
            f"The history runs from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}."
        ]


def _warn_if_not_converged(converged: np.ndarray) -> None:
    """Warn about the targets whose regression did not converge, if there are any."""
    warn(
        "The regression on the training window did not converge. Look for outliers in the data, or "
        "increase `days`.",
        ConvergenceWarning,
        rows=int((~converged).sum()),
        code="window_not_converged",  # A user can silence the warning by this identifier.
    )


def _maximize_likelihood(
    window_data: WindowData, windows: TrainingWindows, min_rows: int
) -> tuple[WindowRegressions, np.ndarray]:
    """Fit each window of at least `min_rows` rows, as the classic and "plus" schemes do.

    The solver works on batches of windows, which have about `BATCH_ROWS` rows in all. A location on
    a link scale, such as a log odds, always gets a weak prior.

    Returns:
        The regression of each window, and a mask of the columns that were aliased (collinear with
        earlier columns) in every window that was fitted.
    """
    fitted_windows = np.flatnonzero(windows.sizes >= min_rows)
    n_columns = window_data.data.x.shape[1]
    regressions = WindowRegressions.empty(len(windows.sizes), n_columns)

    family, sizes = window_data.family, window_data.data.sizes
    # This is the precision matrix of the weak prior on the coefficients.
    precision = fallback_prior_precision(family).diagonal(sizes) if family.has_link_scale else 0.0

    def fit_batch(positions: np.ndarray) -> np.ndarray:
        """Store one batch's results, and return its mask of aliased columns."""
        window_numbers = fitted_windows[positions]
        # The solver works on standardized columns, and `scaling` converts its coefficients back.
        # `Loss` is the negative log-likelihood of one row, and `scaling.aliased` marks the aliased
        # columns of each window. `tile` arranges the windows' row positions and case weights in
        # padded arrays of fixed size.
        batch, scaling = standardize(
            window_data.data, windows.tile(window_numbers, window_data.weights), family
        )
        solution = solve(Loss(family), batch, scaling, precision=precision, tolerance=1e-6).solution
        regressions.theta[window_numbers] = scaling.coefficients(solution.coefficients)
        regressions.converged[window_numbers] = solution.converged
        regressions.n_coefficients[window_numbers] = (~scaling.aliased).sum(axis=1)
        regressions.residual_size[window_numbers] = batch.unit  # The size of a typical residual.
        return np.logical_and.reduce(scaling.aliased)

    batches = split_by_total(windows.sizes[fitted_windows], BATCH_ROWS)
    aliased_by_batch = map_with_progress(fit_batch, batches, "Fitting windows")
    if not aliased_by_batch:
        return regressions, np.zeros(n_columns, dtype=bool)
    return regressions, np.all(aliased_by_batch, axis=0)


def _fit_regularized(
    window_data: WindowData, assignment: WindowAssignment, can_restart: bool
) -> tuple[WindowRegressions, np.ndarray]:
    """Fit each group's daily windows in order, by one optimizer step from the day before.

    Args:
        window_data: the rows from which the windows are taken.
        assignment: the `windows`, and the `sequences` of each group's window numbers in time order.
        can_restart: whether the coefficients may restart from a window's optimum, which is the
            estimate from that window alone. They are set to it on the first days, as long as no row
            has yet left the window. Later they are moved toward it whenever a likelihood-ratio test
            on the window rejects them.

    Returns:
        The regression of each window, and a mask of the columns that are aliased in every window.
    """
    windows = assignment.windows
    n_columns = window_data.data.x.shape[1]
    regressions = WindowRegressions.empty(len(windows.sizes), n_columns)
    if not assignment.sequences:
        return regressions, np.zeros(n_columns, dtype=bool)
    # A weak prior keeps the optimum of a small window finite.
    optima = window_data.fit_with_prior(windows)
    regressions.n_coefficients[:] = (~optima.aliased).sum(axis=1)
    regressions.residual_size[:] = optima.residual_size
    for sequence in assignment.sequences:
        # A window that starts where the first one does holds the rows of all the earlier windows.
        is_growing = windows.starts[sequence, 0] == windows.starts[sequence[0], 0]
        restarts = Restarts.from_test(array_tuples.take(optima, sequence), is_forced=is_growing)
        if not can_restart:
            # The test rejects coefficients whose mean loss exceeds that of the optimum by more than
            # `max_excess_loss`, so an infinite value turns it off.
            restarts = restarts._replace(max_excess_loss=np.full(len(sequence), np.inf))
        batches = split_by_total(windows.sizes[sequence], BATCH_ROWS)
        # `tile` arranges the row positions and case weights of some windows in padded arrays of
        # fixed size. `follow_windows` then takes one optimizer step on each window in turn.
        tilings = (windows.tile(sequence[positions], window_data.weights) for positions in batches)
        path = follow_windows(window_data.family, window_data.data, tilings, restarts)
        regressions.theta[sequence] = path.theta
        # This is the variance of the coefficients' estimation error, as a fraction of the variance
        # for the window's optimum.
        regressions.error_share[sequence] = path.remaining_error_share()
    return regressions, np.logical_and.reduce(optima.aliased)
