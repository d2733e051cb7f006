"""Parametric families of distributions for the response, written in JAX.

`base` defines the interface of a family, and `registry` finds a family by its name.
"""
