"""Estimation: Newton, L-BFGS, smoothness, posteriors, boosting, networks and filters."""
