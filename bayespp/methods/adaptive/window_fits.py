"""Fitting many windows: each to its optimum, or one step a window."""

from typing import NamedTuple

import numpy as np

from bayespp.arrays import split_by_total
from bayespp.errors import ConvergenceWarning, warn
from bayespp.families.base import Family
from bayespp.inference.likelihood.batch import RegressionBatch, RegressionData, Tiling, standardize
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.regularized_window import fit_first_window, step_through_windows
from bayespp.inference.likelihood.solver import BATCH_ROWS, solve
from bayespp.methods.adaptive.windows import Windows
from bayespp.runtime import map_with_progress


class Solved(NamedTuple):
    theta: np.ndarray  # (windows, columns); NaN for a window with too few rows
    aliased: np.ndarray  # (columns,): collinear in every window that was fitted


def solve_windows(family: Family, rows: RegressionData, windows: Windows, least: int) -> Solved:
    """The maximum likelihood fit of each window that has at least `least` rows."""
    enough = np.flatnonzero(windows.sizes >= least)
    theta = np.full((len(windows.sizes), rows.x.shape[1]), np.nan)

    def fit(some: np.ndarray) -> np.ndarray:
        batch, scaling = standardize(rows, _tiling(windows, enough[some]), family)
        solution = solve(Loss(family), batch, scaling, tolerance=1e-6).solution
        theta[enough[some]] = scaling.coefficients(solution.coefficients)
        warn(
            "the window's fit did not converge. Look for outliers, or raise `days`.",
            ConvergenceWarning,
            rows=int((~solution.converged).sum()),
        )
        return np.logical_and.reduce(scaling.aliased)

    batches = split_by_total(windows.sizes[enough], BATCH_ROWS)
    aliased = map_with_progress(fit, batches, "Fitting windows")
    return Solved(theta, np.all(aliased, axis=0) if aliased else np.zeros(theta.shape[1], bool))


def step_windows(
    family: Family, rows: RegressionData, windows: Windows, chains: list[np.ndarray]
) -> np.ndarray:
    """One step on each window of a chain, from the one before. Shape (windows, columns)."""
    loss = Loss(family)
    paths = [np.empty((0, rows.x.shape[1]))]
    for chain in chains:
        latest = None
        for some in split_by_total(windows.sizes[chain], BATCH_ROWS):
            raw = RegressionBatch.gather(rows, _tiling(windows, chain[some]))
            batch, scaling = standardize(rows, raw.tiling, family)
            start = fit_first_window(loss, batch, scaling) if latest is None else latest
            path = step_through_windows(loss, raw, batch.unit, scaling, start)
            latest = path[-1]
            paths.append(path)
    return np.vstack(paths)


def _tiling(windows: Windows, chosen: np.ndarray) -> Tiling:
    return Tiling.from_lengths(windows.sizes[chosen], windows.rows(chosen))
