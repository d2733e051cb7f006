"""Time-adaptive models, which keep learning from the observations that precede each forecast.

- `sliding_window` refits a regression on recent days, and `windows` selects its training rows.
  `window_data` measures how much those rows hold, and `weak_windows` corrects the forecasts of
  windows that hold too little.
- `adaptive` corrects the forecasts of another model with a Kalman filter, and `error_series`
  prepares its input.
"""
