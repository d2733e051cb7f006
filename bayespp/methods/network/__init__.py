"""The `Network` model: an ensemble of neural networks that forecasts a probability distribution.

A linear regression first predicts the parameters of the distribution, such as its location and
scale. The networks learn adjustments to those parameters. The modules of this package are:

- `network` defines the model, and fits it to a DataFrame, or to a table that is too large for
  memory.
- `settings` defines the model's options and the default hyperparameters.
- `baseline` fits the linear regression.
- `inputs` converts the columns of a table to the arrays that a network takes.
- `training` prepares the training data, trains the ensemble and writes checkpoints.
- `network_fit` forecasts with the trained ensemble, and reports the importance and the partial
  dependence of the predictors.

The architecture, the loss functions and the optimizer are in `bayespp.inference.neural`.
"""
