"""Inference and prediction for the NumPyro function that a user gives to the model `Program`.

`Program` is a Bayesian regression. Its *formula*, such as `obs ~ ens_mean`, gives linear predictors
for the location and the log scale of the response. The user's function receives those and some
columns of a data frame, and samples parameters of its own. It returns for each row either a new
location and log scale, or a NumPyro distribution of the response.

- `user_function` runs the function, on all training rows together or on one row at a time.
- `effects` defines the random effects and random walks that the function can create.
- `response` evaluates the distribution that the function returns.
- `tracing` finds the function's parameters and what they depend on, without running it on data.
- `validation` runs it on the training data, to find mistakes that raise no error in JAX.
- `link` finds out whether the function applies an inverse link, such as `exp`, to the location, so
  that the default priors can be scaled to match.
- `sampling` adds the function's priors and likelihood to the posterior density, and reparameterizes
  its random effects and random walks for faster sampling.
- `draws` evaluates the function's priors for each posterior draw.
- `rows` evaluates its results for each posterior draw and each row to be forecast.
- `new_levels` draws the parameters for stations, other groups or times that were not in training.

All these modules load NumPyro, which is slow, so they are imported only when they are needed.
"""
