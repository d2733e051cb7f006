"""The `Anomalies` model, which fits any other model to standardized anomalies.

A standardized anomaly is a value minus its climatological mean, divided by its climatological
standard deviation. `climatology` estimates those two quantities and transforms a table, and
`anomalies` holds the model and its fit.
"""
