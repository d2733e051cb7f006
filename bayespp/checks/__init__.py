"""Checks for data that can be fitted but looks wrong. `runner.py` lists and runs them."""
