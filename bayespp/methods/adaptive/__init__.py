"""Methods that follow recent observations: windows, and a filter of errors."""
