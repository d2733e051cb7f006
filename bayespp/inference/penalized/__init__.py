"""Penalized regression, for models with splines, random effects and spatial fields.

`problem` standardizes the coefficients, and `smoothness` fits them together with the strength of
each penalty. It uses Newton's method from `sparse_newton`, whose Hessian is computed in
`cross_products` and inverted in `arrowhead`. `spatial_range` estimates the range of a spatial
field.

The fit alternates Newton steps for the coefficients with updates of the penalties.
"""
