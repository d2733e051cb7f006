"""Maximum-likelihood fits of many small regressions at once."""
