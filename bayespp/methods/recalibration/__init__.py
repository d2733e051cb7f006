"""The model `Recalibrated`, which corrects the width and the tails of another model's forecasts.

- `recalibrated.py` has the model and its fit.
- `shape.py` learns and applies a correction that is the same for all forecasts. It multiplies their
  width by a factor, and raises large distances from the median to a separate power in each tail.
- `recent_width.py` follows the width over time, from the observations that precede each forecast.
"""
