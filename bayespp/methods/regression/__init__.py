"""Distributional regressions that are described by one formula, such as `obs ~ ens_mean`.

- `emos`, `program` and `boosting` define the statistical models `EMOS` (ensemble model output
  statistics), `Program` (a regression that a user extends with a NumPyro function) and `Boosting`.
- `base` holds the base classes of all statistical models that have a formula and a parametric
  family of distributions.
- `additive_fit` holds the base class of fitted `EMOS` and `Program` models. `bayesian_fit` and
  `program_fit` extend it for fitted models that consist of posterior draws.
- `penalized_mode` finds the posterior mode for a formula that has penalized terms, such as splines.
  `bayesian_problem` sets up the posterior distribution around that mode, and samples from it.
- `program_columns` converts columns for the function of a `Program`, and `program_problem` chooses
  that model's default priors and the coordinates in which it is sampled.
- `draws` and `program_draws` turn posterior draws of the parameters into linear predictors.
- `predictive_checks` compares data simulated from the prior or posterior with the training data.
"""
