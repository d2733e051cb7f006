"""Statistical models that keep learning from the observations that precede each forecast.

- `sliding_window` refits a regression for each forecast on a training window, which consists of the
  data of recent days. `windows` selects the rows of each window, and `window_data` counts the days
  on which a window's observations show the size of a forecast error, which excludes dry days and
  repeated values. If there are too few, `weak_windows` refits the regression under a prior, on a
  longer window if necessary, and widens the forecast distribution.
- `adaptive` adjusts the forecasts of another statistical model, by predicting that model's errors
  with a Kalman filter. `error_series` arranges the past errors as time series for the filter.
"""
