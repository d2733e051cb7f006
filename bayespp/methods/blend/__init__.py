"""The `Blend` model, which combines several weather models (Kirkwood et al. 2021).

- `blend` defines the model and its fit, and chooses between averaging and mixing.
- `runs` holds the rows of one station as arrays.
- `station` selects the rows for the time at which a forecast is issued, and carries out the stages
  of the paper.
- `error_forest` learns the errors of each weather model with a quantile regression forest.
- `averaging` weights and averages the quantiles of the weather models, and corrects their spread.
- `mixture` replaces that average for a variable with a point mass, such as rain.
"""
