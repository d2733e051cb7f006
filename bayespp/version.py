"""The version number of bayespp."""

__version__ = "1.1.0"
