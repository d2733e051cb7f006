"""Response distributions in JAX."""
