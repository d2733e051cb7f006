"""Figures of forecasts, fitted models and verification scores, and HTML reports of them.

`report` and `fit_report` write a file. Every other function returns a matplotlib Figure, which
you can save with its `savefig` method.
"""

from bayespp.plots.coefficients import coefficient_paths
from bayespp.plots.comparison_page import report
from bayespp.plots.effects import effects
from bayespp.plots.fan import fan_chart, out_of_bag_coverage
from bayespp.plots.fit_page import fit_report
from bayespp.plots.maps import forecast_map, skill_map
from bayespp.plots.networks import embeddings, learning_curve
from bayespp.plots.posterior import predictive_check
from bayespp.plots.predictors import dependence, importance
from bayespp.plots.reliability_diagram import reliability
from bayespp.plots.trees import leaves, tree
from bayespp.plots.verification import by_lead, by_station, pit, qq, skill

__all__ = [
    "by_lead",
    "by_station",
    "coefficient_paths",
    "dependence",
    "effects",
    "embeddings",
    "fan_chart",
    "fit_report",
    "forecast_map",
    "importance",
    "learning_curve",
    "leaves",
    "out_of_bag_coverage",
    "pit",
    "predictive_check",
    "qq",
    "reliability",
    "report",
    "skill",
    "skill_map",
    "tree",
]
