"""Distributional regressions that are described by one formula, such as `obs ~ ens_mean`.

- `emos`, `program` and `boosting` define the statistical models `EMOS` (ensemble model output
  statistics), `Program` (a regression that a user extends with a NumPyro function) and `Boosting`.
- `base` holds the base classes of all statistical models that have a formula and a parametric
  family of distributions.
- `additive_fit` holds the base class of fitted `EMOS` and `Program` models. `bayesian_fit` and
  `program_fit` extend it for fitted models that consist of posterior draws.
- `penalized_mode` finds the posterior mode for a formula that has penalized terms, such as splines.
  `bayesian_problem` sets up the posterior distribution around that mode, and samples from it.
  `bayesian_structure` describes the regression and its priors for the sampler.
- `program_columns` converts the data's columns to arrays for the function of a `Program`, and
  `program_problem` chooses that model's default priors and its parameterization for the sampler.
- `draws` and `program_draws` turn posterior draws of the parameters into linear predictors, and
  `joint_simulation` simulates the response from them.
- `predictive_checks` compares data simulated from the prior or posterior with the training data.
- `posterior_summary` and `effective_df` summarize posterior draws. `prior_table` and `used_priors`
  report the priors, and `input_columns` lists the columns that a fitted model reads.
- `correlated_effects` converts the random intercepts of a term such as `(1 + x | station)` from the
  training mean of x, where they are fitted, to x = 0, where they are reported.
"""
