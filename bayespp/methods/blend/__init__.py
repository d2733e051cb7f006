"""The statistical model `Blend`, which combines the forecasts of several weather models.

The method is that of Kirkwood et al. (2021), and has three stages. It turns each weather model's
forecast into quantiles, averages those quantiles, and interpolates them to a full distribution.

- The module `blend` defines `Blend` and the result of fitting it, and chooses which of the modules
  `averaging` and `mixture` is used.
- `runs` stores the weather models' forecasts for one station as arrays.
- `station` selects the data that is available when a forecast is issued, and carries out the three
  stages.
- `error_forest` learns the errors of each weather model with a quantile regression forest.
- `averaging` computes a weighted average of the weather models' quantiles, and adjusts the spread
  of the result.
- `mixture` uses a mixture distribution instead of that average, for a variable with a point mass,
  such as rain at 0.
"""
