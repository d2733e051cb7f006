"""The built-in forecasting methods.

Each method consists of a `Model` subclass, which holds its settings, and a `Fit` subclass, which
holds what it learned and makes forecasts. Both base classes are defined in `bayespp.engine`, and a
user's method is written in the same way. `catalogue` imports all the model classes.
"""
