"""Figures of forecasts, fitted models and verification scores, and HTML reports of them.

`report` writes an HTML file that compares the scores of several forecasting methods, and
`fit_report` writes one about a single fitted model. Every other function returns a matplotlib
Figure, which you can save with its `savefig` method.

To draw in a figure of your own, pass Matplotlib Axes as `ax`. A plot with several panels takes a
sequence or array with one Axes per panel, in reading order. It also takes a single empty subplot,
which it replaces by a grid of panels. The function then returns your figure, and changes nothing in
it but those Axes. Create the figure with `layout="constrained"` so that the labels have room.

Some names need a word of explanation. `by_lead` and `by_station` plot scores against the lead time
and the weather station. `skill` plots the improvement in score over a forecasting method that is
chosen as the baseline. `pit` is a histogram of the probability integral transform, and `qq` a
quantile-quantile plot. `coefficient_paths` shows regression coefficients over time, `effects` the
splines and other penalized terms of a regression, and `conditional_effects` its whole prediction as
one column varies. `dependence` shows partial dependence, and `importance` the importance of each
predictor. `traces` plots the draws of each MCMC chain. `tree` draws a decision tree, and `leaves`
the data in each of its leaves. `embeddings` shows the vectors that a neural network learned for the
values of a categorical column. `out_of_bag_coverage` shows how often the out-of-bag prediction
intervals of a random forest contained the errors of a weather model. `rose` compares forecast and
observed compass directions.
"""

from bayespp.plots.chains import traces
from bayespp.plots.coefficients import coefficient_paths
from bayespp.plots.comparison_page import report
from bayespp.plots.conditional import conditional_effects
from bayespp.plots.effects import effects
from bayespp.plots.fan import fan_chart, out_of_bag_coverage
from bayespp.plots.fit_page import fit_report
from bayespp.plots.maps import forecast_map, skill_map
from bayespp.plots.networks import embeddings, learning_curve
from bayespp.plots.posterior import predictive_check
from bayespp.plots.predictors import dependence, importance
from bayespp.plots.reliability_diagram import reliability
from bayespp.plots.rose import rose
from bayespp.plots.trees import leaves, tree
from bayespp.plots.verification import by_lead, by_station, pit, qq, skill

__all__ = [
    "by_lead",
    "by_station",
    "coefficient_paths",
    "conditional_effects",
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
    "rose",
    "skill",
    "skill_map",
    "traces",
    "tree",
]
