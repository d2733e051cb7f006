"""Scores, calibration and significance for any Forecast."""

from bayespp.verify.calibration import (
    pit_histogram,
    quantile_residuals,
    rank_histogram,
    reliability,
)
from bayespp.verify.comparison import Comparison, score
from bayespp.verify.export import write_verif
from bayespp.verify.observed import observations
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
from bayespp.verify.significance import diebold_mariano

__all__ = [
    "Comparison",
    "Overview",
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
