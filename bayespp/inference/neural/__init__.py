"""Small neural networks that correct a linear regression. Users fit them with `Network`.

- `network` defines the architecture, the input arrays and the training hyperparameters.
- `heads` turns a network's outputs into a forecast distribution and a loss.
- `training` trains an ensemble of networks.
"""
