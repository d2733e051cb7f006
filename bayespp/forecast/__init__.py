"""Probability forecasts, which hold one distribution for each row of a table.

A row is one value to be predicted, such as the temperature at one station and time.

`forecast.Forecast` is the class that users see. It checks arguments and passes them to a
`stack.Stack`, which is a container in which different rows can have different types of
distribution, or none if their forecast is missing. Each type, such as `ParametricDistribution`,
`QuantileDistribution` or `EnsembleDistribution`, is a subclass of `distribution.Distribution`, and
computes the probabilities, quantiles and scores of its rows.
"""
