"""Regressions refitted each day on a window of recent observations."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import HasCoefficients, SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import Count
from bayespp.engine.fit import Fit, issue_concerns
from bayespp.engine.groups.batches import Batched, GroupBatch
from bayespp.engine.requirements import Requirements
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.formula.design import FormulaDesign, complete_rows, factor_variables
from bayespp.inference.likelihood.batch import RegressionData
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.window_fits import solve_windows, step_windows
from bayespp.methods.adaptive.windows import NO_WINDOW, Choice, Timeline
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
    parameter_count,
)
from bayespp.runtime import public_call
from bayespp.table.columns import get_column
from bayespp.table.history import join_histories, replace_rows
from bayespp.table.labels import encode_levels
from bayespp.table.roles import TIME_ROLES, observation_cutoff, run_and_valid_seconds
from bayespp.table.rows import find_duplicate_forecasts, hash_rows

_MIN_ROWS = 10


class Track(NamedTuple):
    """What the windows say of the rows to predict."""

    design: FormulaDesign
    rows: RegressionData
    theta: np.ndarray  # (rows, columns); NaN where the window has too little history
    sizes: np.ndarray  # (rows,): the observations in each one's window


@dataclass(frozen=True)
class SlidingWindow(Regression, Batched, SupportsColdStart[Fit]):
    """The three window schemes of Lang et al. (2020), by maximum likelihood.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        scheme: "classic" trains on the valid times in (init − `days`, init]. "plus" adds `days`
            either side of the same date in earlier years. "regularized" takes one step a day
            from yesterday's coefficients.
        days: the window's length.
        years: how many earlier years "plus" uses.
        min_rows: a window with fewer rows gives no forecast. By default 10, or `days` if that
            is less.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature()
        >>> fit = bpp.SlidingWindow("obs ~ ens_mean | ens_sd").fit(data[:1000])
        >>> fit.predict(data[1000:])
        <Forecast of 96 rows, 0 missing>
    """

    kind = "sliding_window"
    learns_over_time = True

    formula: str
    _: KW_ONLY
    scheme: Literal["classic", "regularized", "plus"] = "classic"
    days: Count = 40
    years: Count = 4
    min_rows: Count | None = None

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        return self._fit_batch(GroupBatch(table, np.array([len(table)])))[0]

    def restore(self, state: State) -> Fit:
        return WindowFit(self)

    def _declare_requirements(self) -> Requirements:
        return replace(super()._declare_requirements(), roles=TIME_ROLES, groups_per_task=256)

    def _fit_batch(self, groups: GroupBatch) -> Sequence[Fit]:
        table = groups.table
        run_and_valid_seconds(table)
        used = complete_rows(self._formula.regressors, table) & ~np.isnan(self._observations(table))
        if not used.any() and "ens_sd" in self._formula.regressors and table["ens_sd"].isna().all():
            raise self._nothing_to_fit(table)
        FormulaDesign.from_table(self._text, table).matrix(
            table
        )  # bad values are an error now, not tomorrow
        used_counts = np.add.reduceat(
            used.astype(int), starts_from_lengths(groups.lengths)
        ).tolist()
        return [
            WindowFit(self, rows=rows, left_out=length - rows)
            for rows, length in zip(used_counts, groups.lengths.tolist(), strict=True)
        ]

    def _predict_batch(self, fits: Sequence[Fit], groups: GroupBatch) -> Stack | None:
        if factor_variables(self._formula, groups.table):
            return None  # levels are each group's own
        return self._from_track(self._track(fits, groups.table))

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit:
        return WindowFit(self)

    def _track(self, fits: Sequence[Fit], table: pd.DataFrame) -> Track:
        """The coefficients for each row of `table`, from the observations known at its run."""
        run_and_valid_seconds(table)
        history = join_histories(fit._history for fit in fits if fit._history is not None)
        merged = replace_rows(history, table, self.response_column, self.by or ())
        targets = np.arange(len(merged) - len(table), len(merged))
        design = FormulaDesign.from_table(self._text, merged)
        y = self._observations(merged)
        rows = RegressionData.with_shape_intercepts(
            design.matrix(merged), y, design.layout.sizes, self._family
        )
        least = self.min_rows or min(_MIN_ROWS, self.days)
        least = max(least, parameter_count(design, self._family) + 1)
        choice = self._choose_windows(merged, rows, targets, least)
        has_window = choice.window != NO_WINDOW
        own = choice.window[has_window]
        theta = np.full((len(table), rows.x.shape[1]), np.nan)
        theta[has_window] = self._fit_windows(design, rows, choice, least)[own]
        for name, values in factor_variables(self._formula, merged).items():
            theta[~choice.holds_own(encode_levels(values, design.levels[name]), targets)] = np.nan
        sizes = np.zeros(len(table), dtype=int)
        sizes[has_window] = choice.windows.sizes[own]
        return Track(design, rows.take(targets), theta, sizes)

    def _choose_windows(
        self, merged: pd.DataFrame, rows: RegressionData, targets: np.ndarray, least: int
    ) -> Choice:
        run, valid = run_and_valid_seconds(merged)
        by = [str(get_column(merged, name).name) for name in self.by or ()]
        group = pd.factorize(hash_rows(merged, by))[0]
        is_known = ~np.isnan(rows.y + rows.x.sum(axis=1))
        arrived = targets[is_known[targets]]
        # A repeat is not learned from, but is predicted all the same.
        is_known[arrived] = ~find_duplicate_forecasts(merged.take(arrived), by)
        known = np.flatnonzero(is_known)
        run = observation_cutoff(run, valid)
        timeline = Timeline.of(known, group, valid)
        if self.scheme == "regularized":
            return timeline.daily(group[targets], run[targets], self.days, least)
        years = self.years if self.scheme == "plus" else 0
        return timeline.around(group[targets], run[targets], valid[targets], self.days, years)

    def _fit_windows(
        self, design: FormulaDesign, rows: RegressionData, choice: Choice, least: int
    ) -> np.ndarray:
        if self.scheme == "regularized":
            return step_windows(self._family, rows, choice.windows, choice.chains)
        solved = solve_windows(self._family, rows, choice.windows, least)
        issue_concerns(collinearity(aliased_names(design, solved.aliased)))
        return solved.theta

    def _from_track(self, track: Track) -> Stack:
        ready = ~np.isnan(track.theta[:, 0])
        forecast = self._distribution(track.rows.take(ready).predictors(track.theta[ready]))
        short = missing_piece(np.flatnonzero(~ready), "the window has too little history")
        return Stack.from_pieces(len(ready), [(np.flatnonzero(ready), forecast), short])


@dataclass(frozen=True, eq=False, repr=False)
class WindowFit(Fit, HasCoefficients):
    """Only keeps the rows; the windows are fitted when `predict` says which are needed."""

    model: SlidingWindow
    _has_coefficient_paths = True

    def training_rows(self, data: Source) -> np.ndarray:
        """Count the observations in each row's window.

        Args:
            data: the rows, as for `predict`.

        Returns:
            One whole number a row.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=102)
            >>> bpp.SlidingWindow("obs ~ ens_mean").fit(data[:100]).training_rows(data[100:])
            array([40, 40])
        """
        with public_call():
            return self.model._track([self], self._add_statistics(self._prepare(data))).sizes

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        return self.model._from_track(self.model._track([self], table))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        track = self.model._track([self], table)
        return coefficient_table(track.design, track.theta)

    def state(self) -> State:
        return {}

    def details(self) -> list[str]:
        times = self.kept_rows["valid_time"]
        span = f"{times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"
        return [f"Scheme {self.model.scheme}, {self.model.days} days; history from {span}"]
