"""The built-in statistical methods that turn weather-model output into probability forecasts.

Each method consists of a `Model` subclass, which holds its settings, and a `Fit` subclass, which
holds the result of training and makes forecasts. Both base classes are defined in the subpackage
`bayespp.engine`, and a user's method is written in the same way. The module `catalogue` imports all
the `Model` subclasses.
"""
