"""The `Anomalies` model, which fits any other model to standardized anomalies.

A standardized anomaly is a value minus its climatological mean, divided by its climatological
standard deviation. The module `climatology` estimates that mean and standard deviation, and
converts the columns of a table to anomalies. The module `anomalies` defines the model and the class
of the fitted model.
"""
