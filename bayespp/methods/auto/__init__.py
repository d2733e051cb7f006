"""From a table to the best forecast, with nothing to choose."""
