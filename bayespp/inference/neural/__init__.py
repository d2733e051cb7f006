"""Small neural networks that correct a linear regression. Users fit them with `Network`.

- `network` defines the architecture, the input arrays and the training hyperparameters.
- `heads` turns a network's outputs into a forecast distribution and a loss.
- `training` trains an ensemble of networks.

NumPy draws the mini-batches, so that one compiled loop serves tables of any length. The weights are
float32, but a family's loss is computed in float64, which its tails need.
"""
