"""Figures and the report. Each function returns a matplotlib Figure; call its `savefig`."""

from bayespp.plots.coefficients import coefficient_paths, dependence, effects, importance
from bayespp.plots.fan import fan_chart, out_of_bag_coverage
from bayespp.plots.page import report
from bayespp.plots.trees import leaves, tree
from bayespp.plots.verification import by_lead, by_station, pit, qq, reliability, skill

__all__ = [
    "by_lead",
    "by_station",
    "coefficient_paths",
    "dependence",
    "effects",
    "fan_chart",
    "importance",
    "leaves",
    "out_of_bag_coverage",
    "pit",
    "qq",
    "reliability",
    "report",
    "skill",
    "tree",
]
