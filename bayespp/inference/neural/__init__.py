"""The small neural networks of the `Network` model, which correct a linear regression.

- `network` defines the architecture, the input arrays and the training hyperparameters.
- `heads` turns a network's outputs into a forecast distribution and a loss.
- `training` trains an ensemble of networks.
"""
