"""Probability forecasts, which hold one distribution for each row of a table.

`forecast.Forecast` is the class that users see. It checks arguments and passes them to a
`stack.Stack`, which sends each row to a subclass of `distribution.Distribution`.
"""
