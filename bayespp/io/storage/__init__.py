"""The file format in which fitted models are saved, and atomic file writes."""
