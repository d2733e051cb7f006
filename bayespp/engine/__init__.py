"""The machinery that every model shares: preparing tables, groups, parallel tasks and saving.

A forecasting method subclasses `Model` (in `model.py`) and `Fit` (in `fit.py`), and only has to fit
and predict one table that already has standard column names, times and dtypes. This package does
the rest, including a separate fit for each group of rows, such as a station. See
`docs/architecture.md`.
"""
