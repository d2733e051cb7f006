"""Parametric families of distributions for the variable that is forecast, written in JAX.

A family is a type of distribution, such as the normal. The module `base` defines the interface of a
family, and the module `registry` finds a family by its name.
"""
