"""Estimation: Newton, L-BFGS, smoothness selection, NUTS, boosting and filters."""
