"""Posterior inference by NUTS and by variational approximation."""
