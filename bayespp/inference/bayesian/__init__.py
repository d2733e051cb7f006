"""Bayesian inference for distributional regression, built on NumPyro.

- `priors` parses the priors that users write as text.
- `structure` holds the named tuples that describe a regression and its data.
- `hyperparameters` samples the standard deviations, spatial ranges, timescales and correlations in
  the priors of the penalized terms, such as splines and random effects.
- `block_tridiagonal` factorizes the precision matrix of random effects, random walks and
  autoregressions.
- `numpyro_model` defines the priors and the likelihood as a NumPyro model.
- `reparameterization` finds coordinates in which the posterior is nearly standard normal.
- `posterior` gives the potential energy (the negative log posterior density) in those coordinates.
- `nuts` samples the posterior with the No-U-Turn Sampler, and `variational` approximates it.
- `numpyro_kernel` compiles functions that run NumPyro models, safely on several threads.
- `diagnostics` checks the convergence of the posterior draws, and exports them to ArviZ.

NumPyro is slow to import, so only `priors` and `diagnostics`, which do not load it until it is
needed, should be imported when bayespp starts.

The regression's likelihood, the priors and any NumPyro function with which the user extends the
regression define one log density, which is reparameterized before it is sampled. The new
coordinates are based on a penalized maximum likelihood estimate of the coefficients.
"""
