"""Penalized regression, for models with splines, random effects and spatial Gaussian processes.

The module `problem` rescales the design matrix, so that the coefficients do not depend on the units
of the data. `smoothness` estimates them together with the strength of each penalty. It uses
Newton's method from `sparse_newton`, whose Hessian is computed in `cross_products` and inverted in
`arrowhead`. `spatial_range` estimates the distance over which the correlation of a Gaussian process
decays.

The estimation alternates Newton steps for the coefficients with updates of the penalties.

Correlated random effects, random walks and autoregressions have the priors in `dependent_priors`,
whose parameters `dependent_updates` estimates. `linked_levels` inverts the part of the Hessian that
belongs to their times. `shared_errors` allows for rows whose errors are not independent.
"""
