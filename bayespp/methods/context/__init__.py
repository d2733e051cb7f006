"""Predictors that come from other rows of a table, which users reach through `bayespp.WithContext`.

A table is a pandas DataFrame with one row per weather forecast, and a *run* is one start of the
weather model. The *context* of a forecast is what else is known when it is issued: the same run at
other lead times, earlier runs, nearby stations, and recent observations.

- `rows` converts a table to arrays, and `series` looks up values in them by station and time.
- `neighbours` finds the stations near each other.
- `forecast_columns` derives predictors from other forecasts, and `error_columns` from observations.
- `builder` estimates what those two modules need from the training table, such as each station's
  mean forecast, and calls them.
- `with_context` has the statistical model that adds the predictors to the table of another one.
"""
