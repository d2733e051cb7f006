"""Time-adaptive models, which keep learning from the observations that precede each forecast.

- `sliding_window` refits a regression on recent days, and `windows` selects its training rows.
- `adaptive` corrects the forecasts of another model with a Kalman filter, and `error_series`
  prepares its input.
"""
