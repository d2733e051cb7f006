"""The `Network` model: an ensemble of neural networks that corrects a linear regression.

- `network` defines the model, and fits it to a table in memory or to one that is read in chunks.
- `settings` defines the model's options and the default hyperparameters.
- `baseline` fits the linear regression that the networks correct.
- `inputs` converts the columns of a table to the arrays that a network takes.
- `training` prepares the training data, trains the ensemble and writes checkpoints.
- `network_fit` forecasts with the trained ensemble, and describes what it has learned.

The architecture, the loss functions and the optimizer are in `bayespp.inference.neural`.
"""
