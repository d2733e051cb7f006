"""Readers and writers. Nothing here imports JAX."""
