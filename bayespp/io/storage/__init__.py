"""The file format of saved models, and atomic file writes."""
