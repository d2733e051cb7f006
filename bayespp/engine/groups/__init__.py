"""Fit and predict separately for each group of rows that share their values in some columns."""
