"""The machinery that every model shares: preparing tables, groups, parallel tasks and saving.

A forecasting method subclasses `Model` (in `model.py`) and `Fit` (in `fit.py`), and only has to fit
and predict one prepared table. This package does the rest. See `docs/architecture.md`.
"""
