"""Loading saved fits, migrating older model files, and checkpoints of unfinished work."""
