"""Maximum-likelihood fits of many small distributional regressions at once.

A distributional regression predicts the location, the scale and any shape parameters of the
response's distribution. Fitting uses four modules. `batch` arranges the data of the regressions in
arrays and standardizes it, `kernels` computes the loss (the function to minimize, such as the
negative log-likelihood) with its gradient and Hessian, `newton` minimizes it, and `solver` is the
entry point that chooses a weak prior for the coefficients and handles regressions without a finite
optimum.

`loss` defines the loss of one observation. `lbfgs` is the optimizer for losses that JAX cannot
differentiate twice. `regularized_window` updates a regression each day by taking one gradient step
on the observations of the most recent days. `small_sample` fits a regression to few observations,
and widens its forecast distributions to allow for the error in the estimated coefficients.
"""
