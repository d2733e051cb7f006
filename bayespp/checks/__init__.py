"""Checks that warn about suspicious data, such as implausible values or a change of units.

Such data does not prevent a statistical model from being fitted, but may spoil its forecasts. The
module `runner` lists the checks of a training table, and runs them.
"""
