"""Distributional regressions that are described by one formula.

- `emos`, `program` and `boosting` define the models `EMOS` (ensemble model output statistics),
  `Program` (a regression that a user extends with a NumPyro function) and `Boosting`.
- `base` holds the base classes of all methods that have a formula and a distribution family.
- `additive_fit` is the base class of the fits of `EMOS` and `Program`. `bayesian_fit` and
  `program_fit` extend it for fits that consist of posterior draws.
- `penalized_mode` optimizes a formula that has penalized terms, and `bayesian_problem` builds the
  posterior around that optimum and samples it.
- `draws` and `program_draws` turn draws of the parameters into linear predictors.
- `predictive_checks` compares prior or posterior draws with the training data.
"""
