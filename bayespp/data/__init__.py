"""Tables, files and simulators. Nothing here imports JAX."""
