"""Regressions refitted each day on a window of recent observations."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import ranges, split_by_total
from bayespp.errors import ConvergenceWarning, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import Stack, missing
from bayespp.formula.design import Design, complete_rows, factors_in
from bayespp.inference.batch import Batch, Rows, Tiling, standardise
from bayespp.inference.loss import Loss
from bayespp.inference.one_step import first_coefficients, step_through
from bayespp.inference.solver import BATCH_ROWS, solve
from bayespp.methods.adaptive.windows import Timeline, Windows
from bayespp.methods.base import Fit
from bayespp.methods.fields import Count
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
    parameter_count,
)
from bayespp.runtime import map_with_progress
from bayespp.table.columns import column, encode
from bayespp.table.history import History, merge_history
from bayespp.table.modelfile import storable
from bayespp.table.roles import row_keys, run_and_valid_seconds


@storable("sliding_window")
@dataclass(frozen=True)
class SlidingWindow(Regression):
    """The three window schemes of Lang et al. (2020), by maximum likelihood.

    `classic` trains on the valid times in (init − `days`, init]. `plus` adds `days` either side
    of the same date in each of the last `years`. `regularized` takes one step a day from
    yesterday's coefficients. A window with fewer than `min_rows` rows gives no forecast.

    >>> from bayespp import simulate
    >>> data = simulate.temperature()
    >>> fit = SlidingWindow("obs ~ ens_mean | ens_sd").fit(data[:1000])
    >>> fit.training_rows(data[1000:1002])
    array([40, 40])
    """

    kind = "sliding_window"
    _groups_a_task = 256
    _learns_over_time = True

    formula: str
    _: KW_ONLY
    scheme: Literal["classic", "regularized", "plus"] = "classic"
    days: Count = 40
    years: Count = 4
    min_rows: Count = 10

    def _fit(self, table: pd.DataFrame) -> Fit:
        return self._fit_together(table, [np.arange(len(table))])[0]

    def _fit_together(self, table: pd.DataFrame, groups: list[np.ndarray]) -> Sequence[Fit]:
        run_and_valid_seconds(table)
        used = complete_rows(self._formula, table) & ~np.isnan(self._observations(table))
        if not used.any() and "ens_sd" in self._formula.regressors and table["ens_sd"].isna().all():
            raise self._nothing_to_fit(table)
        Design.learn(self._text, table).matrix(table)  # bad values are an error now, not tomorrow
        history = History(table.reset_index(drop=True))
        return [
            WindowFit(self, int(used[rows].sum()), int((~used[rows]).sum()), history, int(rows[0]))
            for rows in groups
        ]

    def _blank_fit(self) -> Fit:
        return WindowFit(self, 0, 0, History(pd.DataFrame()), 0)

    def _track(self, history: pd.DataFrame, table: pd.DataFrame) -> "Track":
        """The coefficients for each row of `table`, from the observations known at its run."""
        run, valid = run_and_valid_seconds(table)
        merged = merge_history(history, table, self._response, self.by or ())
        design, y = Design.learn(self._text, merged), self._observations(merged)
        rows = Rows.of(design.matrix(merged), y, design.layout.sizes, self._family)
        known = np.flatnonzero(~np.isnan(y + rows.x.sum(axis=1)))
        group = pd.factorize(row_keys(merged, [_own(merged, name) for name in self.by or ()]))[0]
        timeline = Timeline.of(known, group, run_and_valid_seconds(merged)[1])
        targets = np.arange(len(merged) - len(table), len(merged))
        least = min(self.min_rows, self.days)
        least = max(least, parameter_count(design, self._family) + 1)
        if self.scheme == "regularized":
            windows, chains, which = timeline.daily(group[targets], run, self.days, least)
            theta = np.vstack(
                [np.empty((0, rows.x.shape[1])), *(self._step(rows, windows, c) for c in chains)]
            )
        else:
            years = self.years if self.scheme == "plus" else 0
            windows, which = timeline.around(group[targets], run, valid, self.days, years)
            theta = self._solve(design, rows, windows, least)
        theta = np.vstack([theta, np.full(rows.x.shape[1], np.nan)])[which]  # −1 picks the NaN
        for name, values in factors_in(self._formula, merged).items():
            theta[~windows.hold(encode(values, design.levels[name]), which, targets)] = np.nan
        return Track(design, rows.take(targets), theta, np.append(windows.sizes, 0)[which])

    def _solve(self, design: Design, rows: Rows, windows: Windows, least: int) -> np.ndarray:
        enough = np.flatnonzero(windows.sizes >= least)
        theta = np.full((len(windows.sizes), rows.x.shape[1]), np.nan)
        aliased = np.ones(rows.x.shape[1], dtype=bool)

        def fit(some: np.ndarray) -> np.ndarray:
            batch, scaling = standardise(_gather(rows, windows, enough[some]), self._family)
            solution = solve(Loss(self._family), batch, scaling, tolerance=1e-6).solution
            theta[enough[some]] = scaling.coefficients(solution.coefficients)
            failed = int((~solution.converged).sum())
            warn(
                "the window's fit did not converge. Look for outliers, or raise `days`.",
                ConvergenceWarning,
                failed,
            )
            return np.logical_and.reduce(scaling.aliased)

        for part in map_with_progress(
            fit, split_by_total(windows.sizes[enough], BATCH_ROWS), "Fitting windows"
        ):
            aliased &= part
        for concern in collinearity(aliased_names(design, aliased)) if len(enough) else []:
            warn(*concern)
        return theta

    def _step(self, rows: Rows, windows: Windows, chain: np.ndarray) -> np.ndarray:
        loss = Loss(self._family)
        path: list[np.ndarray] = []
        for some in split_by_total(windows.sizes[chain], BATCH_ROWS):
            raw = _gather(rows, windows, chain[some])
            batch, scaling = standardise(raw, self._family)
            start = path[-1][-1] if path else first_coefficients(loss, batch, scaling)
            path.append(step_through(loss, raw, batch.unit, scaling, start))
        return np.vstack(path)

    def _forecast_rows(self, history: pd.DataFrame, table: pd.DataFrame) -> Distribution:
        _, rows, theta, _ = self._track(history, table)
        ready = ~np.isnan(theta[:, 0])
        forecast = self._distribution(rows.take(ready).predictors(theta[ready]))
        short = missing(np.flatnonzero(~ready), "the window has too little history")
        return Stack.of(len(table), [(np.flatnonzero(ready), forecast), short])


def _own(table: pd.DataFrame, name: str) -> str:
    return str(column(table, name).name)


def _gather(rows: Rows, windows: Windows, chosen: np.ndarray) -> Batch:
    return Batch.gather(rows, Tiling.of(windows.sizes[chosen], windows.rows(chosen)))


class Track(NamedTuple):
    design: Design
    rows: Rows
    theta: np.ndarray
    sizes: np.ndarray


@storable("window_fit")
@dataclass(frozen=True, eq=False, repr=False)
class WindowFit(Fit):
    """Holds the history; the windows are fitted when `predict` says which are needed."""

    shared: History
    first_row: int

    def training_rows(self, data: Any) -> np.ndarray:
        """How many observations each row's window holds."""
        table = self.model._derive(self._table(data))
        return self.model._track(self._history(), table).sizes

    def _history(self) -> pd.DataFrame:
        return self.shared.table[self.first_row : self.first_row + self.rows + self.left_out]

    def _stored_history(self) -> pd.DataFrame:
        return self.shared.table

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        return self.model._forecast_rows(self._history(), table)

    @classmethod
    def _predict_together(
        cls, fits: Sequence[Any], table: pd.DataFrame, groups: list[np.ndarray]
    ) -> Distribution | None:
        model = fits[0].model
        if factors_in(model._formula, table):
            return None
        parts = []
        for shared in {
            id(fit.shared): fit.shared for fit in fits if fit.rows + fit.left_out
        }.values():
            spans = [
                (fit.first_row, fit.rows + fit.left_out) for fit in fits if fit.shared is shared
            ]
            parts.append(shared.table.take(ranges(*np.array(spans).T)))
        return model._forecast_rows(pd.concat(parts or [pd.DataFrame()], ignore_index=True), table)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        track = self.model._track(self._history(), table)
        return coefficient_table(track.design, track.theta)

    def _details(self) -> list[str]:
        times = self._history()["valid_time"]
        span = f"{times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"
        return [f"Scheme {self.model.scheme}, {self.model.days} days; history from {span}"]
