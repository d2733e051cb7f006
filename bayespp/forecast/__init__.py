"""Probability forecasts, which hold one distribution for each row of a table.

A row is one forecast case, such as a station at a certain time.

`forecast.Forecast` is the class that users see. It checks arguments and passes them to a
`stack.Stack`. A stack lets different rows have different types of distribution, or none at all.
Each type is a subclass of `distribution.Distribution`, and does the computations for its rows.
"""
