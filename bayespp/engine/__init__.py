"""The code that all statistical models share, for converting input, running tasks and saving.

A forecasting method subclasses `Model` (in `model.py`), which holds its settings, and `Fit` (in
`fit.py`), which is the result of fitting it. The method only has to fit and predict one DataFrame
that already has standard column names (such as `station` and `valid_time`), times in UTC and NumPy
dtypes. This package converts the user's data to that form, and saves and loads fitted models. If
the model's option `by` names columns, such as `station`, it also fits the model separately, and in
parallel, for each combination of their values. See `docs/architecture.md`.
"""
