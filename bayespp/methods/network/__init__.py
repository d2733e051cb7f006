"""Neural networks over all stations."""
