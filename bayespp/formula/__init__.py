"""The formula language, which turns text such as "obs ~ ens_mean | log(ens_sd)" into matrices.

A formula describes a regression in R's notation. In this example, `obs` is the observed column, the
ensemble mean predicts the location of its distribution, and the term after `|` predicts the log of
the scale.

A formula passes through three modules. `expressions` parses the text, `terms` expands it into the
terms of each linear predictor, and `design` builds the design matrix for a DataFrame.

The other modules implement the penalized terms, whose coefficients a prior shrinks. These are
`spline`, `cyclic`, `increasing`, `decreasing`, `tensor`, `random`, `(1 + x | g)`, `walk`, `ar`,
`spatial` and `shrink`. The module `smooth_terms` parses their options. `basis`, `splines`,
`random_effects`, `time_terms` and `spatial` compute their columns, and `matrix` stores those
columns compactly.
"""
