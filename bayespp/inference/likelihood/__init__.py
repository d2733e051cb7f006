"""Maximum-likelihood fits of many small distributional regressions at once.

A distributional regression predicts the location, the scale and any shape parameters of the
response's distribution. A fit passes through four modules. `batch` lays out and standardizes the
data, `kernels` computes the loss with its gradient and Hessian, `newton` minimizes it, and `solver`
is the entry point that chooses the prior and handles fits without a finite optimum.

`loss` defines the loss of one row. `lbfgs` is the optimizer for losses without an exact Hessian,
and `regularized_window` updates a sliding-window regression by one gradient step per day.
`small_sample` fits a regression to few rows, and widens its forecasts for the estimation error.
"""
