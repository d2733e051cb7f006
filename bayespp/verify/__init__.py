"""Forecast verification: scores, calibration diagnostics and significance tests.

The functions work with any `Forecast`, which holds one probability distribution for each row of a
table, where a row is, for example, one station at one time. `score` compares several forecasts for
the same rows, and returns a `Comparison`, which tabulates their scores. `Overview` is the result of
`bayespp.check`, which summarizes a table of input data and lists what looks wrong in it.
`observations` looks up the observed value for each row of a forecast, and `write_verif` writes a
file for the external verification program verif.

If the forecast variable is binary, ordinal or categorical, its categories are called classes, and
the observations may be given as their labels, such as "snow". A function raises an error if it has
no meaning for the variable, as the coverage of an interval has none for unordered classes.
"""

from bayespp.verify.calibration import (
    pit_histogram,
    quantile_residuals,
    rank_histogram,
    reliability,
)
from bayespp.verify.comparison import Comparison
from bayespp.verify.events import brier_decomposition
from bayespp.verify.matching import observations, write_verif
from bayespp.verify.overview import Overview
from bayespp.verify.scores import (
    brier_score,
    coverage,
    energy_score,
    interval_score,
    median_error,
    quantile_score,
    threshold_weighted_crps,
    variogram_score,
)
from bayespp.verify.scoring import score
from bayespp.verify.significance import diebold_mariano

__all__ = [
    "Comparison",
    "Overview",
    "brier_decomposition",
    "brier_score",
    "coverage",
    "diebold_mariano",
    "energy_score",
    "interval_score",
    "median_error",
    "observations",
    "pit_histogram",
    "quantile_residuals",
    "quantile_score",
    "rank_histogram",
    "reliability",
    "score",
    "threshold_weighted_crps",
    "variogram_score",
    "write_verif",
]
