"""Quantile forecasts from gradient-boosted trees.

The module `boosted_quantiles` defines the statistical model `BoostedQuantiles` and the result of
fitting it. `features` converts a DataFrame to the inputs of the trees. `stages` trains and
evaluates two sets of trees, of which the first predicts the centre of the distribution and the
second its quantiles.

For classes, counts and directions, `newton` trains trees for the parameters of one of the
`likelihoods`, and `likelihood_fit` holds the result. `base_fit` has what both kinds of fit share.
"""
