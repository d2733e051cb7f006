"""Load fitted models from disk, convert older file formats, and save checkpoints of training."""
