"""Small neural networks that adjust the forecasts of a linear regression.

Users fit them with the model class `bayespp.Network`. The modules are:

- `network`, which defines the architecture, the input arrays and the training hyperparameters.
- `heads`, which turns the outputs of a network's last layer into a forecast distribution and a
  loss, and `softmax_heads`, which does so for classes and for directions.
- `training`, which trains several networks, whose forecasts `bayespp.Network` later combines into
  one.

The rows of each mini-batch are sampled with NumPy, outside JAX, so that the training loop need not
be compiled again for another number of training rows. The networks' weights are float32. The loss
of a parametric distribution, such as the normal, is computed in float64, because float32 is not
accurate enough in the distribution's tails.
"""
