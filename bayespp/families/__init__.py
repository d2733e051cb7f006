"""Parametric families of distributions for the variable that is forecast, written in JAX.

`base` defines the interface of a family, and `registry` finds a family by its name.
"""
