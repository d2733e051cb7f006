"""The numerical algorithms that estimate the parameters of statistical models.

This code works on arrays. The model classes in `bayespp.methods` turn tables into those arrays.

- `likelihood` fits linear regressions by minimizing the negative log-likelihood or the continuous
  ranked probability score (CRPS).
- `penalized` fits regressions with splines, random effects and other penalized terms.
- `bayesian` samples or approximates the posterior distribution of a regression.
- `neural` trains small neural networks.
- `boosting` does gradient boosting of a distribution's location and scale.
- `error_filter` uses Kalman filters to predict the error of a forecast from the errors of earlier
  forecasts.
- `error_correlation` predicts what those filters leave of an error from the latest known error.

The data are centred and scaled before a model is fitted, so that tolerances and priors mean the
same in any units.
"""
