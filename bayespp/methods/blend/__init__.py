"""The `Blend` model, which combines several weather models (Kirkwood et al. 2021).

- `blend` defines the model and its fit, and chooses the method that suits the response.
- `runs` holds the rows of one station as arrays.
- `station` selects the rows for an issue time, and carries out the stages of the paper.
- `error_forest` learns the errors of each weather model with a quantile regression forest.
- `averaging` weights and averages the quantiles of the weather models, and corrects their spread.
- `mixture` replaces that average for a response with a point mass, such as rain.
"""
