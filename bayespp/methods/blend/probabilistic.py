"""Quantiles of the models that are already probabilistic, and so skip the forest."""

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.methods.blend.panel import LEVELS
from bayespp.methods.blend.runs import Runs


def given_quantiles(
    runs: Runs, rows: np.ndarray, stated_levels: np.ndarray, wanted: np.ndarray = LEVELS
) -> np.ndarray:
    """Each row gets its whole case's quantiles: (rows, levels).

    A case whose `stated_levels` are not all between 0 and 1 holds equally likely draws.
    """
    cases_by_levels: dict[tuple[float, ...], list[np.ndarray]] = {}
    for case in positions_by_code(runs.case[rows]):
        case = case[np.argsort(runs.rank[rows[case]])]
        stated = np.sort(stated_levels[rows[case]])
        are_levels = ((stated > 0) & (stated < 1)).all()
        own_levels = stated if are_levels else runs.rank[rows[case]]
        cases_by_levels.setdefault(tuple(own_levels), []).append(case)

    result = np.empty((len(rows), len(wanted)))
    for levels, cases in cases_by_levels.items():
        positions = np.array(cases)  # (cases, members)
        values = runs.forecast[rows[positions]]
        if len(levels) > 1:
            values = QuantileDistribution(np.array(levels), values).quantile(wanted[None])
        result[positions] = values[:, None]
    return result
