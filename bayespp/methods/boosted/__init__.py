"""Gradient-boosted trees for quantiles."""
