"""The code that all statistical models share, for converting input, parallel work and saving.

A forecasting method subclasses `Model` (in `model.py`), which holds its settings, and `Fit` (in
`fit.py`), which is the result of fitting it. The method only has to fit and predict one DataFrame
that has times in UTC and NumPy dtypes, and in which any columns that identify a row are named
`station`, `model` (the weather model), `init_time`, `valid_time`, `lead_hours` and `member`. This
package converts the user's data to that form, and saves and loads fitted models. If the statistical
model's option `by` names columns, such as `station`, it also fits the model separately, and in
parallel, for each combination of their values. See `docs/architecture.md`.
"""
