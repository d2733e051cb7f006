"""Penalized regression, for models with splines, random effects and spatial Gaussian processes.

The module `problem` rescales the design matrix, so that the coefficients do not depend on the units
of the data. `smoothness` estimates them together with the strength of each penalty, by alternating
Newton steps for the coefficients with updates of the penalties. Newton's method is in
`sparse_newton`, and its Hessian is computed in `cross_products` and inverted in `arrowhead`.
`spatial_range` estimates the distance over which the correlation of a Gaussian process decays.

Correlated random effects, random walks and autoregressions have the priors in `dependent_priors`,
whose parameters `dependent_updates` estimates. `linked_levels` inverts the block tridiagonal part
of the Hessian that a random walk or an autoregression produces. `shared_errors` accounts for
observations whose errors are correlated, within a day and between days.
"""
