"""Penalized regression, for models with smooth terms and random effects."""
