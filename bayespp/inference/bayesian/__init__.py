"""Bayesian inference for distributional regression, built on NumPyro.

- `priors` parses the priors that users write as text.
- `structure` holds the named tuples that describe a regression and its data.
- `hyperparameters` samples the parameters of the priors of the penalized terms.
- `block_tridiagonal` factorizes the precision of random effects and of random walks.
- `numpyro_model` defines the priors and the likelihood as a NumPyro model.
- `reparameterization` finds coordinates in which the posterior is nearly standard normal.
- `posterior` gives the potential energy (the negative log posterior density) in those coordinates.
- `nuts` samples the posterior with the No-U-Turn Sampler, and `variational` approximates it.
- `diagnostics` checks the posterior draws, and exports them to ArviZ.

NumPyro is slow to import, so only `priors` and `diagnostics`, which do not load it until it is
needed, should be imported when bayespp starts.

The regression's design matrix, the priors and any function of the user's form one log density,
which is reparameterized before it is sampled. The new coordinates are based on a penalized maximum
likelihood estimate of the coefficients.
"""
