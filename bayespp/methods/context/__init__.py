"""Predictors that come from other rows of a table, which users reach through `bayespp.WithContext`.

The *context* of a weather forecast is what else is known when it is issued: the same run of the
weather model at other lead times, earlier runs, nearby stations, and recent observations.

- `rows` converts a table to arrays, and `series` looks up values in them by station and time.
- `neighbours` finds the stations near each other.
- `forecast_columns` derives predictors from other forecasts, and `error_columns` from observations.
- `builder` learns the constants that those need, and calls them.
- `with_context` has the model that adds the predictors to the table of any other model.
"""
