"""The model `Recalibrated`, which corrects the width and the tails of another model's forecasts.

- `recalibrated.py` has the model and its fit.
- `shape.py` learns and applies the fixed correction, which is a width and a power for each tail.
- `recent_width.py` follows the width over time, from the observations that precede each forecast.
"""
