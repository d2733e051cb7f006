"""Inference and prediction for the NumPyro function that a user gives to the model `Program`.

The function reads columns of a table, samples parameters, and returns for each row either a
location and a log scale, or a NumPyro distribution of the response.

- `user_function` runs the function, on a whole table or on one row at a time.
- `effects` defines the group effects and random walks that the function can ask for.
- `response` evaluates the distribution that the function returns.
- `tracing` finds the function's parameters and what they depend on, without running it on data.
- `validation` runs it on the training data, to find mistakes that would otherwise be silent.
- `link` finds the scale on which the function uses the formula's location, for the default priors.
- `sampling` adds the function to the posterior density, in coordinates that are easy to sample.
- `draws` evaluates the priors under posterior draws, and `rows` evaluates the rows to be forecast.
- `new_levels` draws the parameters of groups and times that did not occur in training.

All these modules load NumPyro, which is slow, so they are imported only when they are needed.
"""
