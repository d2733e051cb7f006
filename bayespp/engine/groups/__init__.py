"""Fit a statistical model, and predict with it, separately for each group of rows of a table.

A group consists of the rows that share their values in the columns that the model's option `by`
names. For example, `by="station"` gives one group for each weather station.
"""
