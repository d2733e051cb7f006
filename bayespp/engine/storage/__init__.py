"""Load fitted models from disk, convert older file formats, and checkpoint unfinished fits."""
